"""Decompose a mixed state of coupled modes into a pure part, classical noise and an amplifier.

With X the excess of `moments.py`, A = X·(I + X)⁻¹ has a phase-insensitive part C ⪰ 0 and a part B₀
that pairs photons. The state is a mixture of displaced pure states in many ways. This module
chooses those whose pure part is cheapest to sample.

The pure part is exp(a†·B·a†/2 + γ·a†)|0⟩, as in `mixture.py`, and λ stands for the singular values
of B. The amplifiers are those of `amplifiers.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.types import Array
from gpugbs._states.linalg import clipped, eigh, positive_eigenpairs, without_noise
from gpugbs._states.mixture import Mixture
from gpugbs._states.moments import Moments
from gpugbs._states.totals import Totals

_ROUNDING = 1e-13  # relative noise in a matrix that has been through a decomposition
_FEW_SQUEEZED = 6  # up to so many squeezed quadratures, their number decides the cost
# The search for the fewest photons ends at this relative gain, or after so many steps.
_SETTLED, _MOST_STEPS = 1e-7, 200


class _Split(NamedTuple):
    """The two parts of A: the eigenvalues and eigenvectors of C, and B₀."""

    values: Array  # of C, rising
    vectors: Array
    pairing: Array  # B₀


@dataclass(frozen=True, eq=False)
class Correlated:
    """A mixed state, by the eigenvalues and eigenvectors of its excess and by its mean ⟨a⟩."""

    nu: Array  # the eigenvalues of X, rising
    axes: Array
    amplitude: Array

    @classmethod
    def of(cls, moments: Moments) -> "Correlated":
        return cls(*moments.principal_axes, moments.amplitude)

    @property
    def is_pure(self) -> bool:
        return False

    @property
    def _centre(self) -> Array:
        return np.concatenate([self.amplitude.real, self.amplitude.imag])

    @property
    def _q(self) -> Array:
        """The eigenvalues of A."""
        return self.nu / (1 + self.nu)

    @property
    def _squeezed(self) -> int:
        """How many quadratures are narrower than the vacuum's."""
        return int(np.count_nonzero(self.nu < -10 * _ROUNDING * np.abs(self.nu).max()))

    @cached_property
    def _split(self) -> _Split:
        """C and B₀. A splits into them in the same way as X splits into ⟨a†a⟩ and ⟨aa⟩."""
        split = Moments.from_quadratures((self.axes * self._q) @ self.axes.T, self._centre)
        return _Split(*eigh(split.normal.T), split.anomalous)

    def moments(self) -> Moments:
        return Moments.from_quadratures((self.axes * self.nu) @ self.axes.T, self._centre)

    def totals(self) -> Totals:
        """Return the distribution of the total photon number. `Totals` defines q and e."""
        e = (self.axes.T @ self._centre / (1 + self.nu)) ** 2
        return Totals(self._q.reshape(2, -1), e.reshape(2, -1))

    def mixture(self) -> Mixture:
        """Return the mixture whose pure part has the lowest rank."""
        return self._mixture_of(self._least_pairing)

    def dimmest_mixture(self) -> Mixture:
        """Return the mixture whose pure part has the fewest photons."""
        return self._mixture_of(self._dimmest_pairing)

    def _mixture_of(self, find_pairing: Callable[[], Array]) -> Mixture:
        """Take the pure part's B from `find_pairing`. The remaining covariance becomes noise."""
        m, floor = len(self.amplitude), _ROUNDING * np.abs(self.nu).max()
        pairing = find_pairing() if self._squeezed else np.zeros((m, m), dtype=complex)
        pure = Mixture.pure(pairing, self.amplitude)
        if self._squeezed:
            spread = self.moments().excess - pure.moments().excess
            variances, axes = positive_eigenpairs(*eigh(spread), floor)
        else:
            variances, axes = positive_eigenpairs(self.nu, self.axes, floor)
        # Each principal axis of the noise is a random displacement α, which adds α − B·ᾱ to γ.
        kicks = (axes[:m] + 1j * axes[m:]) * np.sqrt(variances / 2)
        return replace(pure, noise=kicks - pairing @ kicks.conj())

    def _freedom(self) -> tuple[Array, Array]:
        """With C = L·Lᴴ, every B₀ + L·Z·Lᵀ with a symmetric ‖Z‖₂ ≤ 1 is a pure part's B.

        Return L, and the Z that cancels all of B₀ that it can. That leaves a rank of one for each
        squeezed quadrature.
        """
        (values, vectors, pairing), floor = self._split, _ROUNDING * np.abs(self._q).max()
        roots, vectors = np.sqrt(values[values > floor]), vectors[:, values > floor]
        z = clipped(-(vectors / roots).conj().T @ pairing @ (vectors / roots).conj())
        return vectors * roots, z

    def _pairing_for(self, root: Array, z: Array) -> Array:
        """Return B₀ + L·Z·Lᵀ, with L = `root`."""
        floor = _ROUNDING * np.abs(self._q).max()
        return without_noise(self._split.pairing + root @ z @ root.T, floor)

    def _least_pairing(self) -> Array:
        """Return the B of the lowest rank."""
        return self._pairing_for(*self._freedom())

    def _dimmest_pairing(self) -> Array:
        """Find the B with the fewest photons, by projected gradient steps with momentum.

        The mean photon number Σλ²/(1 − λ²) is convex in the Z of `_freedom`.
        """
        root, z = self._freedom()
        earlier, best, fewest = z, self._pairing_for(root, z), np.inf
        for step in range(_MOST_STEPS):
            stop_if_abandoned()
            ahead = clipped(z + step / (step + 3) * (z - earlier))
            pairing = self._pairing_for(root, ahead)
            squares, vectors = eigh(pairing @ pairing.conj())
            photons, s = np.sum(squares / (1 - squares)), squares[-1]
            if photons > fewest * (1 - _SETTLED):
                break
            best, fewest = pairing, photons
            gradient = (vectors / (1 - squares) ** 2) @ vectors.conj().T @ pairing
            # The step is the inverse of the largest curvature. λ²/(1 − λ²) has the second
            # derivative 2·(1 + 3s)/(1 − s)³ at s = λ², and the factor 2 is left out of the gradient
            # too. Going from B to Z multiplies that by at most the square of C's largest
            # eigenvalue.
            size = (1 - s) ** 3 / ((1 + 3 * s) * self._split.values[-1] ** 2)
            earlier, z = z, clipped(ahead - size * root.conj().T @ gradient @ root.conj())
        return best

    def largest_g(self) -> float:
        """Return g of the strongest amplifier that can be split off the state.

        Its gain 1 + g = 1/(1 − d) takes d from the eigenvalues of A and C. Classical light needs no
        amplifier, and a state with few squeezed quadratures must not be left with more of them.
        """
        if not self._squeezed:
            return 0.0
        d = self._split.values[0]
        if self._squeezed <= _FEW_SQUEEZED:
            d = min(d, self._q[self._squeezed])
        return float(d / (1 - d)) if d > 10 * _ROUNDING * np.abs(self._q).max() else 0.0

    def before_amplifier(self, g: float) -> "Correlated | Mixture":
        """Return the state that an amplifier of gain 1 + g turns into this one."""
        values, vectors, pairing = self._split
        split = _Split(values * (1 + g) - g, vectors, pairing * (1 + g))
        amplitude, floor = self.amplitude / np.sqrt(1 + g), _ROUNDING * np.abs(self._q).max()
        if split.values[-1] <= 10 * floor:
            return Mixture.pure(without_noise(split.pairing, floor), amplitude)
        inner = Correlated((self.nu - g) / (1 + g), self.axes, amplitude)
        vars(inner)["_split"] = split  # fill its cache, which saves a decomposition
        return inner
