"""The parameters that a fit varies, as one vector, with their priors and their limits.

The fit minimises χ², the weighted squared error of the detectors' means and covariances, plus the
term of a Gaussian *prior* that is centred on the given values. A *set-up* is a group of sources
behind an interferometer, and a source is *lit* if its squeezing is not 0. The thermalisation and
the indistinguishability are called the two *shares*, since they lie between 0 and 1. A state may
consist of several independent set-ups, such as spectral modes, whose light meets the same
detectors.

The *thermalisation* is the share of a squeezer's ⟨aa⟩ that is lost, and the *indistinguishability*
is the Hong–Ou–Mandel visibility between any two inputs. A `Setup` is the tuple of the `sources`,
the interferometer's `matrix`, and each output's `transmission` and displacement, or `amplitude`.
Its `transfer` is the matrix with the roots of the transmissions in its rows. The sources' `light`
is "squeezed", "squashed" or "thermal". Squashed light is classical, with more noise than the vacuum
in just one quadrature, and thermal light has no phase.
"""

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
# These are the priors' widths. The first is relative for the squeezing and the transmission. For
# the dark counts it is relative to the mean readings, and for the two shares it is absolute. The
# second is in radians. Both are chosen wide, so that they matter only where the data say little.
_WIDTH, _PHASE_WIDTH = 0.2, 1.0
# The search starts with phases that are off by about so many radians. Behind a real matrix,
# reversing all phases only conjugates the state, which no count can show. So χ² has the slope 0 at
# real squeezing, even if that is a saddle, and a search would never leave it. The size is chosen,
# and need only be small beside the prior's width.
_NUDGE = 0.02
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
    """The varied parameters of some set-ups and their detectors.

    `dark` holds each detector's given mean dark counts. `means` holds its measured mean reading,
    which only sets the prior of the dark counts. `vary` is the user's list of names.

    The sources of all set-ups are numbered one after another. The set-ups share their other
    parameters: the transmission changes by the same factors in all, and the thermalisation and the
    indistinguishability by the same amount for every source. In the vector, a detector's
    transmission is its largest in any set-up, and a share is the mean of its values.

    `kinds` says where each name's parameters lie in the vector. `given` is the vector before the
    fit, `widths` holds the priors' widths (see `precision`), and `lower` and `upper` hold the
    limits. Each of the `gauges` lists the places in the vector of some phases whose common part has
    no effect.
    """

    def __init__(self, setups: Sequence[Setup], dark: Array, means: Array, vary: Any) -> None:
        self.setups, self._dark = setups, dark
        # `arguments` gives one complex squeezing for each source, even if it is a two-mode one.
        # `_owners` holds the index of each source's set-up.
        each_source = [each.sources.arguments()["squeezing"] for each in setups]
        self._squeezing = np.concatenate(each_source)
        self._owners = np.repeat(np.arange(len(setups)), [len(each) for each in each_source])
        self._transmission = np.max([each.transmission for each in setups], axis=0)
        is_lit, lights = self._squeezing != 0, np.array([each.sources.light for each in setups])
        # These are the thermalisations of the lit squeezers. Other kinds of light have none.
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
            # Equal values are taken as they are, as their mean might be rounded. No values give 0.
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
                # The mean over all detectors keeps the width above 0 for one that never fired.
                self.widths[kind.span] *= np.maximum(dark, means) + means.mean()
            else:
                # All values of a share move together, and each must stay between 0 and 1.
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
        # `generic` gives normal random numbers that are the same in every call.
        step = np.zeros(len(self.given))
        if (phases := self.kinds.get("phases")) is not None:
            step[phases.span] = _NUDGE * generic(len(phases.places), 1)[:, 0]
        return self.moved(self.given, step)

    def precision(self) -> Array:
        """Return the inverse of the prior's covariance matrix.

        The parameters of a kind may all be off together, by as much as each may be off alone. With
        independent priors, a hundred detectors would pin their mean transmission to 20%/√100 = 2%.
        """
        # Each parameter has an error of its own and one that its kind shares, both of one width. So
        # in units of the widths, a kind's covariance is I + 1·1ᵀ, with the inverse
        # I − 1·1ᵀ/(count + 1). A kind with a single parameter has just the variance 1.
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
        curved, but nearly straight in the logarithms of sinh r and of the transmission η, since the
        mean counts go as η·sinh²r. So those two move by factors.
        """
        moved = vector + self.without_gauges(step)
        # A parameter that a limit has stopped is to lie exactly on it, in spite of rounding. So
        # whatever is beyond a limit, or within 10⁻¹⁰ widths of it, is put on it. That margin is
        # chosen.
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
        # The search chose the step so that adding it would amplify no light, but moving by factors
        # goes a little further. A common factor on the transmissions multiplies all gains, so this
        # brings the largest back to 1.
        if len(gains := self._amplifying(moved)[0]):
            moved[self.kinds["transmission"].span] /= gains.max()
        return moved

    def broken_limits(self, vector: Array) -> tuple[Array, Array]:
        """Return the limits that this vector breaks, as `rows` @ vector ≤ `bounds`.

        The rows are those of the lower limits, the upper limits, and then the input modes that
        would be amplified. Such a mode's intensities at the detectors, times the transmissions,
        must add up to at most 1. That holds for any input, so the row stays a true limit when the
        vector moves on. The small tolerances are chosen, so that a limit that a step has just met
        does not count as broken again through rounding.
        """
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

        A set-up's own matrix may hold a loss, which the data can show to be too high. So a
        transmission may exceed 1, as long as the whole transfer matrix T gives out no more light
        than it takes in. The modes that break this are the eigenvectors of T†·T whose eigenvalue,
        the *gain*, is above 1. There are none if no transmission exceeds 1, since a set-up's own
        matrix does not amplify.

        Return the gain of each such mode, and a row with its intensity at each varied detector for
        a transmission of 1.
        """
        kind = self.kinds.get("transmission")
        if kind is None or vector[kind.span].max() <= 1:
            return np.zeros(0), np.zeros((0, 0))
        gains, intensities = [], []
        for setup in self.setups:
            # This is T with the given transmissions divided out.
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
        # The complex squeezing is turned by the phases' changes, and then gets its new size.
        squeezing = self._squeezing * np.exp(1j * changes.get("phases", 0))
        if "squeezing" in values:
            squeezing = np.exp(1j * np.angle(squeezing)) * values["squeezing"]
        factors = np.ones(len(self._dark))
        if (kind := self.kinds.get("transmission")) is not None:
            factors[kind.places] = vector[kind.span] / kind.given[kind.places]

        setups = []
        for index, (sources, matrix, transmission, amplitude) in enumerate(self.setups):
            own = squeezing[self._owners == index]
            # A two-mode squeezer has one parameter r. It is stored as two squeezers of −r and r,
            # which a balanced beam splitter turns into it.
            own = np.outer(own, [-1, 1]).ravel() if sources.two_mode else own
            fields: dict[str, Any] = {"squeezing": own}
            for name in changes.keys() & {"thermalisation", "indistinguishability"}:
                # Only squeezed light has a thermalisation. The clipping removes rounding.
                if name != "thermalisation" or sources.light == "squeezed":
                    fields[name] = np.clip(getattr(sources, name) + changes[name].item(), 0, 1)
            setup = Setup(replace(sources, **fields), matrix, factors * transmission, amplitude)
            # `from_interferometer` refuses a transmission above 1, but accepts the same set-up with
            # the transmission folded into the rows of its matrix, which is `transfer`.
            if setup.transmission.max() > 1:
                setup = setup._replace(matrix=setup.transfer, transmission=np.ones(len(matrix)))
            setups.append(setup)
        return setups


def _checked_names(vary: Any, possible: list[str]) -> list[str]:
    """Return the names to vary, in the order of `NAMES`, or refuse the user's `vary`.

    `possible` lists the names that this light has parameters for. Any other name is refused, unless
    `vary` is the default, which just leaves it out.
    """
    # For the messages, `named` spells an argument as the user knows it, which on the command line
    # is a flag. `checks.choice` refuses a name that is not in `NAMES`.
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
