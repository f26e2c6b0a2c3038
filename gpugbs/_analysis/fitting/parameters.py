"""The parameters that a fit varies, as one vector, with their priors and their limits."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpugbs._core import checks
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._states.linalg import generic
from gpugbs._states.sources import Setup

DEFAULT = ("squeezing", "transmission", "phases", "thermalisation")
NAMES = (*DEFAULT, "indistinguishability", "dark_counts")
# The priors' standard deviations. The first is relative for the squeezing and the transmission. For
# the dark counts it is relative to the mean reading, and for the two shares it is absolute.
_WIDTH, _PHASE_WIDTH = 0.2, 1.0
_NUDGE = 0.02  # in radians; behind a real matrix, real squeezing is a saddle of χ²
FACTORS = ("squeezing", "transmission")  # these move by factors, and so stay positive


@dataclass(frozen=True, eq=False)
class Kind:
    """The parameters of one name. Those of unlit sources and blocked detectors stay as given."""

    name: str
    given: Array  # for every source or detector, or else one number
    places: Array  # the entries of `given` that vary
    span: slice  # where those are in the vector

    def filled(self, varied: Array, rest: float | None = None) -> Array:
        """Return a value for every source or detector. The others get `rest`, or stay as given."""
        values = np.array(self.given) if rest is None else np.full(len(self.given), float(rest))
        values[self.places] = varied
        return values


class Parameters:
    """The varied parameters of some set-ups and their detectors, with the mean readings `means`.

    The sources of all set-ups are numbered one after another. The set-ups share their other
    parameters: the transmission changes by the same factors in all, and the thermalisation and the
    indistinguishability by the same amount for every source.

    `kinds` says where each name's parameters lie in the vector. `given` is the vector before the
    fit, `widths` holds the priors' standard deviations, and `lower` and `upper` hold the limits.
    Each of the `gauges` lists some phases whose common part has no effect.
    """

    def __init__(self, setups: Sequence[Setup], dark: Array, means: Array, vary: Any) -> None:
        self.setups, self._dark = setups, dark
        each_source = [each.sources.arguments()["squeezing"] for each in setups]
        self._squeezing = np.concatenate(each_source)
        self._owners = np.repeat(np.arange(len(setups)), [len(each) for each in each_source])
        self._transmission = np.max([each.transmission for each in setups], axis=0)
        is_lit, lights = self._squeezing != 0, np.array([each.sources.light for each in setups])
        lost = [
            np.broadcast_to(each.sources.thermalisation, len(lit))[lit]
            for each in setups
            if (lit := each.sources.squeezing != 0).any() and each.sources.light == "squeezed"
        ]
        shares = {
            "thermalisation": np.concatenate([np.zeros(0), *lost]),
            "indistinguishability": np.array([s.sources.indistinguishability for s in setups]),
        }
        # For each name, these are its given values, and which of them can vary.
        candidates = {
            "squeezing": (np.abs(self._squeezing), is_lit),
            "transmission": (self._transmission, (self._transmission > 0) & is_lit.any()),
            "phases": (
                np.angle(self._squeezing + 0j),  # the sum turns −0 into 0, and so −π into π
                is_lit & (lights != "thermal")[self._owners],
            ),
            "dark_counts": (dark, np.ones(len(dark), bool)),
        }
        for name, each in shares.items():
            mean = each.mean() if np.unique(each).size > 1 else each[:1].sum()
            candidates[name] = (np.array([mean]), np.array([len(each) > 0 and is_lit.any()]))

        self.kinds: dict[str, Kind] = {}
        end = 0
        for name in _checked_names(vary, [name for name in NAMES if candidates[name][1].any()]):
            given, places = candidates[name][0], np.flatnonzero(candidates[name][1])
            self.kinds[name] = Kind(name, given, places, slice(end, end := end + len(places)))
        self.given = np.concatenate([kind.given[kind.places] for kind in self.kinds.values()])
        self.widths = np.full(end, _WIDTH)
        self.lower, self.upper = np.zeros(end), np.full(end, np.inf)
        for name, kind in self.kinds.items():
            if name in FACTORS:
                self.widths[kind.span] *= self.given[kind.span]
            elif name == "phases":
                self.widths[kind.span], self.lower[kind.span] = _PHASE_WIDTH, -np.inf
            elif name == "dark_counts":
                self.widths[kind.span] *= np.maximum(dark, means) + means.mean()
            else:
                self.lower[kind.span] = kind.given - shares[name].min()
                self.upper[kind.span] = kind.given + 1 - shares[name].max()

        # Without a displacement, a phase that all sources of a set-up share has no effect.
        self.gauges: list[Array] = []
        if (phases := self.kinds.get("phases")) is not None:
            for index, setup in enumerate(setups):
                own = np.flatnonzero(self._owners[phases.places] == index)
                if len(own) and not setup.amplitude.any():
                    self.gauges.append(phases.span.start + own)

    def start(self) -> Array:
        """Return the vector at which the search begins."""
        step = np.zeros(len(self.given))
        if (phases := self.kinds.get("phases")) is not None:
            step[phases.span] = _NUDGE * generic(len(phases.places), 1)[:, 0]
        return self.moved(self.given, step)

    def precision(self) -> Array:
        """Return the inverse of the prior's covariance matrix.

        The parameters of a kind may all be off together, by as much as each may be off alone. With
        independent priors, a hundred detectors would pin their mean transmission to 2%.
        """
        # In units of the widths, a kind's covariance is I + 1·1ᵀ, with the inverse I − 1·1ᵀ/(count
        # + 1).
        matrix = np.eye(len(self.given))
        for kind in self.kinds.values():
            if (count := len(kind.places)) > 1:
                matrix[kind.span, kind.span] -= 1 / (count + 1)
        matrix /= self.widths
        matrix /= self.widths[:, None]
        return matrix

    def without_gauges(self, changes: Array) -> Array:
        """Remove from changes of the vector, along the first axis, the phases without effect."""
        changes = changes.copy()
        for places in self.gauges:
            changes[places] -= changes[places].mean(axis=0)
        return changes

    def moved(self, vector: Array, step: Array) -> Array:
        """Return the vector after a step, within all limits.

        More squeezing with less transmission changes the moments very little. That valley of χ² is
        curved, but nearly straight in the logarithms of sinh r and of the transmission. So those
        two move by factors.
        """
        moved = vector + self.without_gauges(step)
        # A parameter that a limit has stopped is to lie exactly on it, in spite of rounding.
        moved = np.where(moved < self.lower + 1e-10 * self.widths, self.lower, moved)
        moved = np.where(moved > self.upper - 1e-10 * self.widths, self.upper, moved)
        if (kind := self.kinds.get("squeezing")) is not None:
            r = vector[kind.span]
            # d ln sinh r = dr/tanh r. One step changes it by a factor of e at most.
            growth = (step[kind.span] / np.tanh(r)).clip(-1, 1)
            moved[kind.span] = np.arcsinh(np.sinh(r) * np.exp(growth))
        if (kind := self.kinds.get("transmission")) is not None:
            kept = vector[kind.span]
            moved[kind.span] = kept * np.exp((step[kind.span] / kept).clip(-1, 1))
        if len(gains := self._amplifying(moved)[0]):
            moved[self.kinds["transmission"].span] /= gains.max()
        return moved

    def broken_limits(self, vector: Array) -> tuple[Array, Array]:
        """Return the limits that this vector breaks, as `rows` @ vector ≤ `bounds`."""
        slack = 1e-11 * self.widths
        low = np.flatnonzero(vector < self.lower - slack)
        high = np.flatnonzero(vector > self.upper + slack)
        gains, intensities = self._amplifying(vector)
        intensities = intensities[gains > 1 + 1e-7]
        rows = np.zeros((len(low) + len(high) + len(intensities), len(vector)))
        rows[np.arange(len(low)), low] = -1
        rows[len(low) + np.arange(len(high)), high] = 1
        if len(intensities):
            rows[-len(intensities) :, self.kinds["transmission"].span] = intensities
        return rows, np.concatenate([-self.lower[low], self.upper[high], np.ones(len(intensities))])

    def _amplifying(self, vector: Array) -> tuple[Array, Array]:
        """Find the light at the inputs that these transmissions would amplify.

        Return the gain of each such mode, and a row with its intensity at each detector for a
        transmission of 1.
        """
        kind = self.kinds.get("transmission")
        if kind is None or vector[kind.span].max() <= 1:
            return np.zeros(0), np.zeros((0, 0))
        gains, intensities = [], []
        for setup in self.setups:
            matrix = setup.transfer[kind.places] / np.sqrt(kind.given[kind.places, None])
            values, modes = np.linalg.eigh((matrix.conj().T * vector[kind.span]) @ matrix)
            gains.append(values[values > 1])
            intensities.append(np.abs(matrix @ modes[:, values > 1]).T ** 2)
        return np.concatenate(gains), np.vstack(intensities)

    def dark_counts(self, vector: Array) -> Array:
        """Return each detector's mean dark counts at these parameters."""
        kind = self.kinds.get("dark_counts")
        return self._dark if kind is None else kind.filled(vector[kind.span])

    def setups_at(self, vector: Array) -> list[Setup]:
        """Return the set-ups with these parameters. A transmission above 1 joins the matrix."""
        values = {name: kind.filled(vector[kind.span]) for name, kind in self.kinds.items()}
        changes = {name: values[name] - kind.given for name, kind in self.kinds.items()}
        squeezing = self._squeezing * np.exp(1j * changes.get("phases", 0))
        if "squeezing" in values:
            squeezing = np.exp(1j * np.angle(squeezing)) * values["squeezing"]
        factors = np.ones(len(self._dark))
        if (kind := self.kinds.get("transmission")) is not None:
            factors[kind.places] = vector[kind.span] / kind.given[kind.places]

        setups = []
        for index, (sources, matrix, transmission, amplitude) in enumerate(self.setups):
            own = squeezing[self._owners == index]
            # A two-mode squeezer has one parameter r, and is stored as two squeezers of −r and r.
            own = np.outer(own, [-1, 1]).ravel() if sources.two_mode else own
            fields: dict[str, Any] = {"squeezing": own}
            for name in changes.keys() & {"thermalisation", "indistinguishability"}:
                if name != "thermalisation" or sources.light == "squeezed":
                    fields[name] = np.clip(getattr(sources, name) + changes[name].item(), 0, 1)
            setup = Setup(replace(sources, **fields), matrix, factors * transmission, amplitude)
            if setup.transmission.max() > 1:
                setup = setup._replace(matrix=setup.transfer, transmission=np.ones(len(matrix)))
            setups.append(setup)
        return setups


def _checked_names(vary: Any, possible: list[str]) -> list[str]:
    """Return the names to vary. The default leaves out those that this light does not have."""
    names = [vary] if isinstance(vary, str) else vary
    if not isinstance(names, Collection) or not len(names):
        raise ValueError(f"{named('vary')} must list one or more of {', '.join(NAMES)}")
    names = [checks.choice("vary", name, NAMES) for name in names]
    if tuple(names) == DEFAULT and set(names) & set(possible):
        names = [name for name in names if name in possible]
    if missing := [name for name in names if name not in possible]:
        raise ValueError(
            f"{named('vary')} names {missing[0]}, which this state's light does not have; "
            f"it has {', '.join(possible)}"
        )
    return [name for name in NAMES if name in names]
