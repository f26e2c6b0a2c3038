"""States of independent single modes, whose moments and decompositions have closed forms.

B is the matrix of a pure state exp(a†·B·a†/2)|0⟩, which for one mode is a number. The *excess* of a
quadrature is ν if its variance is 1 + 2ν times the vacuum's, as in `moments.py`.

Below, λ is |B|, and the moments ⟨a†a⟩ and ⟨aa⟩ are taken about the mean. The pure state has the
excess λ/(1 − λ) in its wide quadrature, which lies at half the phase of B, and −λ/(1 + λ) in its
narrow one. An amplifier of gain 1 + g turns an excess ν into (1 + g)·ν + g.
"""

from dataclasses import dataclass

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.mixture import Mixture
from gpugbs._states.moments import Moments, SingleModes
from gpugbs._states.totals import Totals

# A relative difference below this counts as rounding. It is the chosen tolerance with which
# `optics.py` takes the column of an interferometer to be lossless.
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Product:
    """Independent modes, each a pure state with B = `pairing` behind an amplifier of gain 1 + g.

    Every Gaussian state of one mode can be written so.
    """

    pairing: Array  # B of each mode
    g: Array
    amplitude: Array  # ⟨a⟩ of each mode, after its amplifier

    @classmethod
    def of(cls, modes: SingleModes) -> "Product":
        """Make the modes from n = ⟨a†a⟩ and m = ⟨aa⟩: B = m/(1 + n), and g = n − |m|²/(1 + n).

        A g that is no more than the rounding of n becomes 0, so that a pure mode stays pure.
        """
        n, m, amplitude = modes
        # This is n·(n + 1) − |m|², which is about ε·n for a pure mode that has lost the share ε. So
        # a loss below _ROUNDING is dropped. The chosen factor 10⁻³ adds 10⁻¹⁴·n² to the limit, for
        # the rounding of the squares of a bright mode.
        impurity = n + (n - np.abs(m)) * (n + np.abs(m))
        impurity[impurity <= _ROUNDING * n * (1 + 1e-3 * n)] = 0
        return cls(m / (1 + n), impurity / (1 + n), amplitude)

    @classmethod
    def lossy(cls, r: Array, kept: Array, coherence: Array, amplitude: Array) -> "Product":
        """Make the inputs of `Optics`, with ⟨aa⟩ ≥ 0, after each has `kept` a share of light.

        `Optics` describes an experiment by its sources and its interferometer, which takes up the
        phases of their ⟨aa⟩. A source has the squeezing `r`, and so sinh² r photons apart from its
        displacement. `coherence` is its |⟨aa⟩| over that of squeezed light, and `amplitude` is ⟨a⟩
        after the loss. The formulas are those of `of`, rearranged so that a small loss is not the
        difference of large moments.
        """
        n = kept * np.sinh(r) ** 2
        pairing = kept * np.sinh(2 * r) / 2 * coherence / (1 + n)
        # This is (n·(n + 1) − |⟨aa⟩|²)/n.
        impurity = 1 - kept + kept * np.cosh(r) ** 2 * (1 - coherence**2)
        return cls(pairing + 0j, impurity * n / (1 + n), amplitude)

    @property
    def is_pure(self) -> bool:
        return not self.g.any()

    @property
    def _is_squeezed(self) -> Array:
        """For each mode, whether its narrow quadrature is narrower than the vacuum's."""
        return self.g < np.abs(self.pairing) * (1 - _ROUNDING)

    @property
    def _excesses(self) -> Array:
        """The excess of the wide and of the narrow quadrature of each mode, as 2 × modes.

        They are (g + λ)/(1 − λ) and (g − λ)/(1 + λ).
        """
        values = np.abs(self.pairing) * [[1], [-1]]
        return (self.g + values) / (1 - values)

    def moments(self) -> Moments:
        """Return the moments, which are ⟨a†a⟩ = (λ² + g)/(1 − λ²) and ⟨aa⟩ = B·(1 + g)/(1 − λ²)."""
        values = np.abs(self.pairing)
        widening = 1 / ((1 - values) * (1 + values))
        n, m = (values**2 + self.g) * widening, self.pairing * (1 + self.g) * widening
        return Moments(np.diag(n + 0j), np.diag(m), self.amplitude)

    def totals(self) -> Totals:
        """Return the distribution of the total photon number.

        For a quadrature with the excess ν, `Totals` takes q = ν/(1 + ν) = (g ± λ)/(1 + g), and the
        square of d/(1 + ν), where d is the part of ⟨a⟩ along that quadrature. `turned` has those
        parts as its real and imaginary ones. With e for that square, each quadrature gives the
        factor (1 − q·z)^(−1/2)·exp(e·z/(1 − q·z)) to the generating function Σ P(n)·zⁿ.
        """
        turned = self.amplitude * np.exp(-0.5j * np.angle(self.pairing))
        values = np.abs(self.pairing) * [[1], [-1]]
        damped = np.stack([turned.real, turned.imag]) * (1 - values) / (1 + self.g)
        return Totals((self.g + values) / (1 + self.g), damped**2)

    def mixture(self) -> Mixture:
        """Return the modes as a mixture of displaced pure states.

        The pure part has the narrow quadrature's variance, or the vacuum's if that is less. A
        random displacement only adds variance, so no pure part can be squeezed less. This one thus
        leaves the fewest photons that need hafnians.

        The variance that is left over, in `wide` and `narrow`, becomes a random displacement α,
        which adds α − B·ᾱ to the mixture's *loops*. Those are the γ of its pure states
        exp(a†·B·a†/2 + γ·a†)|0⟩. `Mixture.uncoupled` takes each mode's B, its mean γ, and what each
        normal random number adds to γ.
        """
        values, turns = np.abs(self.pairing), np.exp(0.5j * np.angle(self.pairing))
        g, squeezed, (wide, narrow) = self.g, self._is_squeezed, self._excesses
        # The pure state with λ′ = (λ − g)/(1 + g) has the same narrow quadrature as the mode. What
        # is left of the wide one is (g + λ)/(1 − λ) − λ′/(1 − λ′), written below without a
        # subtraction of nearly equal terms. A squeezed mode has a negative `narrow`, which becomes
        # 0.
        pairing = np.where(squeezed, (values - g) / (1 + g), 0) * turns**2
        wide[squeezed] = (2 * g * (1 + g) / (1 - values))[squeezed] / (1 - values + 2 * g)[squeezed]
        narrow[narrow <= _ROUNDING * wide] = 0
        # A random α of variance v along a quadrature adds 2·v to its excess. `sizes` holds α for
        # one standard deviation, along the wide and the narrow axis. Each that is not 0 gets a
        # column in `noise`, which stands for one normal random number.
        sizes = np.sqrt(np.stack([wide, narrow]) / 2) * [[1], [1j]] * turns
        axes, modes = np.nonzero(sizes)
        noise = np.zeros((len(g), len(modes)), dtype=complex)
        kicks = sizes[axes, modes]
        noise[modes, np.arange(len(modes))] = kicks - pairing[modes] * kicks.conj()
        return Mixture.uncoupled(pairing, self.amplitude - pairing * self.amplitude.conj(), noise)

    def largest_g(self, each: bool) -> Array:
        """Return g of the strongest amplifier for `each` mode, or else of one that all can share.

        The sampler splits such an amplifier off. It adds a random number of photons whose
        distribution depends only on the count that enters it, so those need no hafnian. At most a
        mode's own g can be split off, so a shared amplifier has the smallest of those. Classical
        light, which is not squeezed, is a mixture of coherent states and needs no hafnian anyway,
        so its g is 0.
        """
        g = self.g * self._is_squeezed
        return g if each else np.full(len(g), g.min())

    def before_amplifier(self, g: Array) -> "Product":
        """Return the modes that amplifiers of gain 1 + g turn into these.

        Gains multiply, so each mode keeps an amplifier of gain (1 + self.g)/(1 + g). A remainder
        that is only rounding becomes 0, so that the mode is exactly pure. It is judged beside g +
        λ², which is about the photon number of a dim mode.
        """
        left = (self.g - g) / (1 + g)
        left[(g > 0) & (left <= _ROUNDING * (g + np.abs(self.pairing) ** 2))] = 0
        return Product(self.pairing, left, self.amplitude / np.sqrt(1 + g))
