"""A state as independent parts, each in no more dimensions than its light occupies.

A part is a *core*, perhaps behind an interferometer. There are three kinds of core. A `Product` is
a set of independent single modes, a `Correlated` is a mixed state of coupled modes, and a pure
state of coupled modes is a `Mixture` without noise. In general a `Mixture` is a pure state
exp(a†·B·a†/2)|0⟩ with a random displacement, which is the form that samplers use. A mode is *lone*
if it is independent of all others. The amplifiers are the phase-insensitive ones of
`amplifiers.py`, which can be split off a lossy state to leave a purer and dimmer one. The photons
that they add need no hafnian, so they are cheap.

`Moments` holds ⟨a†a⟩ as `normal`, ⟨aa⟩ as `anomalous` and ⟨a⟩ as `amplitude`, and its `pairing` is
the B of a pure state. `Totals` is the distribution of the total photon number. `Moments.behind` and
`Mixture.embedded` send a state through an interferometer, and `Mixture.joined` puts independent
mixtures together, each on its own modes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.amplifiers import NO_AMPLIFIER, Amplifiers
from gpugbs._states.correlated import Correlated
from gpugbs._states.linalg import without_noise
from gpugbs._states.mixture import Mixture
from gpugbs._states.moments import Moments, SingleModes
from gpugbs._states.product import Product
from gpugbs._states.totals import Totals


@dataclass(frozen=True, eq=False)
class Part:
    """The state of some modes, as a smaller *core* behind an interferometer.

    The interferometer `basis` has orthonormal columns. If it is None, the core is the state itself.
    """

    modes: Array  # their numbers in the whole state
    core: Product | Correlated | Mixture  # a mixture only if it is pure
    basis: Array | None = None  # the part's modes × the core's modes

    @classmethod
    def of(cls, modes: Array, moments: Moments, basis: Array | None = None) -> "Part":
        """Make the part with these moments, which are the core's if a `basis` is given."""
        # If the light fills only a few dimensions, `subspace` has their basis and the moments in
        # it.
        if basis is None and moments.subspace is not None:
            basis, moments = moments.subspace
        if not moments.is_pure:
            return cls(modes, Correlated.of(moments), basis)
        pairing = moments.pairing()
        # Entries of B below this chosen share of the largest are taken for the solver's rounding.
        # They become 0, so that they couple no modes. `without_noise` also makes B exactly
        # symmetric.
        pairing = without_noise(pairing, 1e-13 * np.abs(pairing).max())
        return cls(modes, Mixture.pure(pairing, moments.amplitude), basis)

    @property
    def is_uncoupled(self) -> bool:
        """Whether the part's modes are all independent of each other."""
        return isinstance(self.core, Product) and self.basis is None

    @cached_property
    def totals(self) -> Totals:
        return self.core.totals()

    @cached_property
    def mixture(self) -> Mixture:
        """The part as displaced pure states, in its own modes and not those of the core."""
        mixture = self.core if isinstance(self.core, Mixture) else self.core.mixture()
        return mixture if self.basis is None else mixture.embedded(self.basis)

    def dimmest_mixture(self) -> Mixture:
        """Return the mixture whose pure state, undisplaced, has the fewest photons.

        Only a `Correlated` core has several mixtures to choose from, which divide its light
        differently between the pure state and the random displacement. The approximate samplers
        take the dimmest, since they treat the displacement exactly.
        """
        if not isinstance(self.core, Correlated):
            return self.mixture
        mixture = self.core.dimmest_mixture()
        return mixture if self.basis is None else mixture.embedded(self.basis)

    def moments(self) -> Moments:
        moments = self.core.moments()
        return moments if self.basis is None else moments.behind(self.basis)

    def before_amplifier(self) -> tuple[Array, "Part"]:
        """Return g for each mode, and the part that amplifiers of gain 1 + g turn into this one.

        An amplifier adds noise in every dimension, so none can be split off a pure part, or off one
        that leaves a dimension in the vacuum. Modes behind an interferometer must share one gain,
        since only that commutes with it.
        """
        core, none = self.core, (np.zeros(len(self.modes)), self)
        has_vacuum = self.basis is not None and self.basis.shape[1] < len(self.modes)
        if isinstance(core, Mixture) or has_vacuum:
            return none
        # Without a basis each mode may have its own gain. With one, the core has as many modes as
        # the part, and all entries of g are equal. `largest_g` gives the g of the strongest
        # amplifier that can be split off, and 0 for classical light. That is a mixture of coherent
        # states, which needs no hafnian anyway.
        if isinstance(core, Product):
            g = core.largest_g(each=self.basis is None)
            return (g, Part(self.modes, core.before_amplifier(g), self.basis)) if g.any() else none
        if not (common := core.largest_g()):
            return none
        inner = Part(self.modes, core.before_amplifier(common), self.basis)
        return np.full(len(self.modes), common), inner


@dataclass(frozen=True, eq=False)
class Parts:
    """A whole state as independent parts, which between them hold every mode once."""

    modes: int
    parts: list[Part]

    @classmethod
    def of(cls, moments: Moments) -> "Parts":
        """Split a state that is given by its moments into its independent groups of modes."""
        m, groups = len(moments.amplitude), moments.groups
        coupled = [
            Part.of(group, moments if len(group) == m else moments.reduced(group))
            for group in groups
            if len(group) > 1
        ]
        return cls.completed(coupled, moments.single_modes())

    @classmethod
    def completed(cls, coupled: list[Part], single_modes: SingleModes) -> "Parts":
        """Add to the coupled parts one more, which holds all the modes that they leave out.

        `single_modes` has ⟨a†a⟩, ⟨aa⟩ and ⟨a⟩ of every mode of the state. If no mode is left out,
        no part is added.
        """
        n, m, amplitude = single_modes
        is_lone = np.ones(len(n), dtype=bool)
        for part in coupled:
            is_lone[part.modes] = False
        lone = Product.of(SingleModes(n[is_lone], m[is_lone], amplitude[is_lone]))
        return cls(len(n), coupled + [Part(np.flatnonzero(is_lone), lone)] * bool(is_lone.any()))

    @property
    def is_pure(self) -> bool:
        return all(part.core.is_pure for part in self.parts)

    def totals(self) -> Totals:
        """Return the distribution of the total photon number.

        `Totals` holds a generating function ∝ ∏ (1 − q·z)^(−1/2)·exp(e·z/(1 − q·z)), with q and e
        as arrays of 2 × modes, which have an entry for each principal quadrature. The functions of
        independent parts multiply, so their columns are put side by side.
        """
        each = [part.totals for part in self.parts]
        return Totals(np.hstack([own.q for own in each]), np.hstack([own.e for own in each]))

    def mixture(self) -> Mixture:
        if len(self.parts) == 1:
            return self.parts[0].mixture
        return Mixture.joined(self.modes, [(part.modes, part.mixture) for part in self.parts])

    def dimmest_mixture(self) -> Mixture:
        """Return the mixture whose pure state, undisplaced, has the fewest photons."""
        each = [(part.modes, part.dimmest_mixture()) for part in self.parts]
        return Mixture.joined(self.modes, each)

    def moments(self) -> Moments:
        normal, anomalous = np.zeros((2, self.modes, self.modes), dtype=complex)
        amplitude = np.zeros(self.modes, dtype=complex)
        for part in self.parts:
            own, square = part.moments(), np.ix_(part.modes, part.modes)
            normal[square], anomalous[square] = own.normal, own.anomalous
            amplitude[part.modes] = own.amplitude
        return Moments(normal, anomalous, amplitude)

    def before_amplifiers(self) -> tuple["Amplifiers", "Parts"]:
        """Return the amplifiers that can be split off, and the state that enters them.

        Each coupled part may have an amplifier of its own, and so may each lone mode.
        """
        # `gains` collects the g of each amplifier, and `index` gives each mode its place in that
        # list. `Amplifiers` takes d = 1 − 1/gain, which is g/(1 + g).
        index, inner = np.full(self.modes, NO_AMPLIFIER), []
        gains: list[float] = []
        for part in self.parts:
            g, before = part.before_amplifier()
            inner.append(before)
            if part.is_uncoupled:
                index[part.modes[g > 0]] = len(gains) + np.arange(np.count_nonzero(g))
                gains.extend(g[g > 0])
            elif g[0]:  # all modes of a coupled part have the same g
                index[part.modes] = len(gains)
                gains.append(g[0])
        return Amplifiers(index, np.divide(gains, np.add(gains, 1))), Parts(self.modes, inner)
