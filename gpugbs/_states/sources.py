"""The light that a device's sources give, and the state that it makes behind the interferometer.

Partly distinguishable sources fill more modes than there are detectors. These are the *internal*
modes of `routing.py`: one for each output, and one more for each input that sends light.

A squeezing r·exp(iφ) gives an input ⟨a†a⟩ = sinh²|r|, whatever the kind of light. The kinds differ
in their |⟨aa⟩|. It is sinh|r|·cosh|r| for squeezed light and 0 for thermal light. *Squashed* light
has sinh²|r|, the most that classical light can have. An `amplitude` is the displacement ⟨a⟩ of each
output.

The functions of `checks` return a user's argument in a clean form or refuse it, and `named` and
`setting` spell an argument for a message. `checks.one_each` takes one number for all or one for
each, and returns an array of the given length. `checks.share` takes one number between 0 and 1.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpugbs._core import checks
from gpugbs._core.names import named, setting
from gpugbs._core.types import LIGHTS, Array
from gpugbs._states.optics import Optics
from gpugbs._states.routing import SPREAD, Routing
from gpugbs._states.state import State

# This balanced beam splitter turns the single-mode squeezers −r and r into a two-mode source.
_SOURCE_SPLITTER = np.array([[1, -1], [1, 1]]) / np.sqrt(2)


@dataclass(frozen=True, eq=False)
class Sources:
    """The light at the inputs, in the terms of `GaussianState.from_interferometer`."""

    squeezing: Array  # of each input. Two-mode sources have theirs before their beam splitters.
    two_mode: bool
    light: str  # "squeezed", "squashed" or "thermal"
    thermalisation: float | Array  # the lost share of ⟨aa⟩: one for all, or one for each input
    indistinguishability: float  # x, the Hong–Ou–Mandel visibility between any two inputs

    @classmethod
    def checked(cls, inputs: int, squeezing: ArrayLike, **given: Any) -> "Sources":
        """Check a user's arguments, and make the sources from them.

        `inputs` is the number of the matrix's columns, and `given` has the other four fields by
        name.
        """
        if two_mode := checks.flag("two_mode", given["two_mode"]):
            r = _two_mode_squeezers(squeezing, inputs)
        else:
            r = checks.one_each("squeezing", squeezing, inputs, "inputs (columns)")
        light = checks.choice("light", given["light"], LIGHTS)
        lost = _thermalisation(given["thermalisation"], inputs, two_mode)
        alike = checks.share("indistinguishability", given["indistinguishability"])
        if np.any(lost) and light != "squeezed":
            raise ValueError(
                f"{named('thermalisation')} is for squeezed light, not for "
                f"{setting('light', light)}"
            )
        return cls(r, two_mode, light, lost, alike)

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `from_interferometer` that give these sources."""
        # A two-mode source is stored as (−r, r), so every second entry gives the user's r.
        each_source = slice(1, None, 2) if self.two_mode else slice(None)
        lost = self.thermalisation
        return vars(self) | {
            "squeezing": self.squeezing[each_source],
            "thermalisation": lost[each_source] if isinstance(lost, np.ndarray) else lost,
        }

    @property
    def imperfection(self) -> str:
        """A word for what makes the sources less than pure, identical squeezers, or else ""."""
        if self.light != "squeezed":
            return self.light
        if np.any(self.thermalisation):
            return "thermalised"
        return "distinguishable" if self.indistinguishability < 1 else ""

    @property
    def impurity(self) -> Array:
        """1 − c² for each input, where c is its |⟨aa⟩| over that of squeezed light.

        It is 0 just for pure squeezed light, and is written so that a small value keeps its digits.
        """
        lost, r = self.thermalisation, np.abs(self.squeezing)
        # Squashed light has c = tanh r, thermal light has 0, and squeezed light has 1 − lost.
        if self.light == "squashed":
            return np.cosh(r) ** -2
        return np.full(len(r), 1.0 if self.light == "thermal" else lost * (2 - lost))

    def _spreading(self, transfer: Array) -> tuple[Array, Array]:
        """Return which inputs send light through this matrix, and the norms of their columns.

        These are the inputs that get an internal mode of their own, whose photons *spread* over
        several detectors.
        """
        norms = np.linalg.norm(transfer, axis=0)
        lit = (norms > 0) & (self.squeezing != 0)
        return lit, norms

    def internal_transfer(self, transfer: Array) -> Array:
        """Return the matrix that takes the single-mode squeezers to the internal modes.

        A share √x of each input is in a mode that all have in common, and the rest in its own.
        The wave packets of two inputs then have the overlap √x, whose square is the Hong–Ou–Mandel
        visibility x (Shi and Byrnes, arXiv:2105.09583).

        `transfer` is outputs × inputs. The result has the same columns, and for x < 1 a further row
        for each input that sends light. That row holds only the norm of the input's column, times
        √(1 − √x): such light interferes with no other, so the routing alone says where it goes.
        """
        if (alike := self.indistinguishability) < 1:
            common, (lit, norms) = math.sqrt(alike), self._spreading(transfer)
            # (1 − x)/(1 + √x) is 1 − √x, in a form that keeps its digits near x = 1.
            own = math.sqrt((1 - alike) / (1 + common)) * np.diag(norms)[lit]
            transfer = np.vstack([math.sqrt(common) * transfer, own])
        if self.two_mode:
            # Each pair of neighbouring columns is multiplied by its source's beam splitter.
            sources = transfer.reshape(len(transfer), transfer.shape[1] // 2, 2)
            transfer = (sources @ _SOURCE_SPLITTER).reshape(transfer.shape)
        return transfer

    def behind(self, transfer: Array, amplitude: Array) -> tuple[Optics, Routing | None]:
        """Return the light in the internal modes, and its way from those to the detectors.

        The way is None if the sources are indistinguishable, since each mode then has a detector of
        its own. A *coherence* is an input's |⟨aa⟩| over that of squeezed light.
        """
        routing, r = None, self.squeezing
        if self.indistinguishability < 1:
            lit, norms = self._spreading(transfer)
            # The common modes each go to their own detector. A photon in an input's own mode
            # reaches the detectors with the squared moduli of that input's normalised column.
            # `homes` has each internal mode's one detector, or the mark SPREAD if it has several. A
            # `Routing` holds those, and the chances of the detectors for each mode that spreads.
            homes = np.append(np.arange(len(transfer)), np.full(lit.sum(), SPREAD))
            routing = Routing(homes, np.abs(transfer[:, lit] / norms[lit]) ** 2)
            # A displacement is taken to lie wholly in the internal mode that all sources share.
            amplitude = np.pad(amplitude, (0, lit.sum()))
        coherences: dict[str, Any] = {
            "squeezed": 1 - self.thermalisation,
            "squashed": np.tanh(np.abs(r)),
            "thermal": 0.0,
        }
        transfer = self.internal_transfer(transfer)
        # `Optics` describes the light by its independent inputs, each with its squeezing, its
        # coherence and its column of the matrix. A column's squared norm is that input's
        # transmission.
        return Optics.of(transfer, r, amplitude, coherences[self.light]), routing


class Setup(NamedTuple):
    """Sources behind an interferometer, from which a state and its rivals can be made.

    A *rival* is the same device with other sources, such as thermal ones.
    """

    sources: Sources
    matrix: Array  # outputs × inputs, without the transmission
    transmission: Array  # of each output
    amplitude: Array  # at each output

    @property
    def transfer(self) -> Array:
        """The matrix with the transmission folded into its rows."""
        return np.sqrt(self.transmission)[:, None] * self.matrix

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `from_interferometer` that give this set-up."""
        optics = {"transmission": self.transmission, "displacement": self.amplitude}
        return {"matrix": self.matrix, **self.sources.arguments(), **optics}

    def at(self, kept: Array) -> "Setup":
        """Return the set-up with only these outputs."""
        return Setup(self.sources, self.matrix[kept], self.transmission[kept], self.amplitude[kept])

    def state(self, **changes: Any) -> State:
        """Return the state that results once these fields of the sources are changed."""
        optics, routing = replace(self.sources, **changes).behind(self.transfer, self.amplitude)
        return State(optics, routing=routing)


def looks_two_mode(squeezing: Array) -> bool:
    """Tell whether the squeezing comes in pairs (−r, r), as files give two-mode sources.

    The chosen tolerance of 10⁻⁹ lets the two numbers differ in their last digits.
    """
    if len(squeezing) % 2 or not squeezing.any():
        return False
    return bool(np.allclose(squeezing[::2], -squeezing[1::2], rtol=1e-9, atol=0))


def _thermalisation(given: ArrayLike, inputs: int, two_mode: bool) -> float | Array:
    """Return the one thermalisation of all sources, or else that of each input."""
    shares = checks.finite("thermalisation", given, real=True)
    if shares.size == 1:
        return checks.share("thermalisation", shares.item())
    width, sources = (2, "two-mode sources") if two_mode else (1, "inputs (columns)")
    if two_mode and shares.shape == (inputs,) and np.array_equal(shares[::2], shares[1::2]):
        shares = shares[::2]  # each source's is given twice, as its squeezing may be
    shares = checks.one_each("thermalisation", shares, inputs // width, sources, real=True)
    return np.repeat(within_0_and_1("thermalisation", shares), width)


def within_0_and_1(name: str, shares: Array) -> Array:
    """Return these shares, or refuse them if one is below 0 or above 1."""
    if not 0 <= shares.min() <= shares.max() <= 1:
        found = shares.min() if shares.min() < 0 else shares.max()
        raise ValueError(f"{named(name)} must lie between 0 and 1, not {found:g}")
    return shares


def _two_mode_squeezers(squeezing: ArrayLike, inputs: int) -> Array:
    """Return the squeezing of each input, from that of each two-mode source.

    A two-mode source is the squeezers −r and r behind _SOURCE_SPLITTER. The user gives either one
    number for each source, or two neighbouring ones of equal size. (r, r) and (−r, r) both mean the
    source r: the first repeats it for each arm, and the second lists the two squeezers.
    """
    if inputs % 2:
        raise ValueError(
            f"{named('two_mode')} needs an even number of inputs (columns), not {inputs}"
        )
    if np.size(squeezing) != inputs:
        r = checks.one_each("squeezing", squeezing, inputs // 2, "two-mode sources")
        return np.outer(r, [-1, 1]).ravel()
    first, r = checks.one_each("squeezing", squeezing, inputs, "inputs").reshape(-1, 2).T
    # Each pair must be (r, r) or (−r, r), to a chosen 10⁻⁹ of its size. The rest of this block only
    # chooses the message. `halves` are the first and the second half of the user's list, which
    # agree if each source was meant for the inputs i and i + inputs/2.
    if (differs := np.minimum(np.abs(first - r), np.abs(first + r)) > 1e-9 * np.abs(r)).any():
        halves = np.column_stack([first, r]).reshape(2, -1)
        if any(np.allclose(halves[0], sign * halves[1], rtol=1e-9, atol=0) for sign in (1, -1)):
            raise ValueError(
                f"{named('squeezing')} must give each two-mode source once, but its two halves are "
                "equal in size; give one half, and order the columns so that a source feeds two "
                f"neighbouring inputs, and not the inputs i and i + {inputs // 2}"
            )
        at = 2 * int(differs.argmax())
        raise ValueError(
            f"{named('squeezing')} must give each two-mode source as (r, r) or (−r, r), but its "
            f"entries {at} and {at + 1} differ in size"
        )
    return np.outer(r, [-1, 1]).ravel()
