"""Decompose a mixed state of coupled modes into a pure part, classical noise and an amplifier.

With X the excess of `moments.py`, A = X·(I + X)⁻¹ has a phase-insensitive part C ⪰ 0 and a part B₀
that pairs photons. The state is a mixture of displaced pure states in many ways. This module
chooses those whose pure part is cheapest to sample, by having the lowest rank or the fewest
photons.

The pure part is exp(a†·B·a†/2 + γ·a†)|0⟩, as in `mixture.py`, and λ stands for the singular values
of B. The amplifiers are those of `amplifiers.py`. They are worth splitting off because the photons
that they add need no hafnian.

X is half the covariance above the vacuum's, so a quadrature with a negative eigenvalue ν of X is
squeezed. C and B₀ are the matrices that `bargmann.py` calls C and B. The vector γ holds the
*loops*, which displace the pure part, and a `Mixture` draws them at random.

`eigh` is numpy's, made so that Ctrl-C works. `positive_eigenpairs` keeps the eigenpairs above a
floor, in a repeatable basis. `without_noise` symmetrises a matrix, and sets its entries up to a
floor to zero. `Moments.from_quadratures` turns an excess and a centre into ⟨a†a⟩ (`normal`), ⟨aa⟩
(`anomalous`) and ⟨a⟩.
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

# This is the relative noise in a matrix that has been through a decomposition. A decision that
# changes the kind of the state asks for ten times as much, as a chosen margin.
_ROUNDING = 1e-13
# Up to so many squeezed quadratures, their number decides the cost of sampling, since it is the
# rank of the pure part's B. Beyond this chosen limit, it matters more to have few photons.
_FEW_SQUEEZED = 6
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
    axes: Array  # the eigenvectors, as columns over the quadratures x₁ … x_m, p₁ … p_m
    amplitude: Array

    @classmethod
    def of(cls, moments: Moments) -> "Correlated":
        return cls(*moments.principal_axes, moments.amplitude)

    @property
    def is_pure(self) -> bool:
        """Always False, since a pure state of coupled modes is held as a `Mixture` instead."""
        return False

    @property
    def _centre(self) -> Array:
        """The centre d of `moments.py`, which is half the mean of the quadratures."""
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
        # `normal` has ⟨a†ᵢaⱼ⟩ at (i, j), but Cᵢⱼ goes with ⟨a†ⱼaᵢ⟩, hence the transpose.
        return _Split(*eigh(split.normal.T), split.anomalous)

    def moments(self) -> Moments:
        return Moments.from_quadratures((self.axes * self.nu) @ self.axes.T, self._centre)

    def totals(self) -> Totals:
        """Return the distribution of the total photon number.

        `Totals` takes the eigenvalues q of A, and the squared components e of (I + X)⁻¹·d along
        their axes. It sums the powers of q, and wants two rows so that the odd powers of a pure
        state's q = ±λ cancel exactly. Any order will do for a mixed state.
        """
        e = (self.axes.T @ self._centre / (1 + self.nu)) ** 2
        return Totals(self._q.reshape(2, -1), e.reshape(2, -1))

    def mixture(self) -> Mixture:
        """Return the mixture whose pure part has the lowest rank."""
        return self._mixture_of(self._least_pairing)

    def dimmest_mixture(self) -> Mixture:
        """Return the mixture whose pure part has the fewest photons."""
        return self._mixture_of(self._dimmest_pairing)

    def _mixture_of(self, find_pairing: Callable[[], Array]) -> Mixture:
        """Take the pure part's B from `find_pairing`. The remaining covariance becomes noise.

        Light without a squeezed quadrature is classical. Its pure part is a coherent state, with
        B = 0, and all of X is noise.
        """
        m, floor = len(self.amplitude), _ROUNDING * np.abs(self.nu).max()
        pairing = find_pairing() if self._squeezed else np.zeros((m, m), dtype=complex)
        # A `Mixture` has γ = loops + noise·ξ, for standard normal numbers ξ. `gets_noise` prepares
        # it for loops in every mode, even if its mean is 0.
        pure = Mixture.pure(pairing, self.amplitude, gets_noise=True)
        if self._squeezed:
            spread = self.moments().excess - pure.moments().excess
            variances, axes = positive_eigenpairs(*eigh(spread), floor)
        else:
            variances, axes = positive_eigenpairs(self.nu, self.axes, floor)
        # Each principal axis of the noise is a random displacement α. That turns a† into a† − ᾱ and
        # brings a factor exp(α·a†), so it adds α − B·ᾱ to γ. A displacement of variance v along an
        # axis adds 2·v to X there, hence the division by 2.
        kicks = (axes[:m] + 1j * axes[m:]) * np.sqrt(variances / 2)
        return replace(pure, noise=kicks - pairing @ kicks.conj())

    def _freedom(self) -> tuple[Array, Array]:
        """With C = L·Lᴴ, every B₀ + L·Z·Lᵀ with a symmetric ‖Z‖₂ ≤ 1 is a pure part's B.

        Return L, and the Z that cancels all of B₀ that it can. That leaves a rank of one for each
        squeezed quadrature. No lower rank is possible, since noise can only widen the pure part's
        quadratures.

        To see why every such B is possible, average the unnormalised pure states over loops with
        the random part L·u, for a complex normal u. If ⟨u·uᴴ⟩ = I and ⟨u·uᵀ⟩ = −Z, that gives the
        mixture this C, and adds −L·Z·Lᵀ to B. Such a u exists exactly if ‖Z‖₂ ≤ 1.
        """
        (values, vectors, pairing), floor = self._split, _ROUNDING * np.abs(self._q).max()
        roots, vectors = np.sqrt(values[values > floor]), vectors[:, values > floor]
        # L is vectors·roots, without the eigenvalues that are noise. With its pseudo-inverse L⁺,
        # Z = −L⁺·B₀·L⁺ᵀ would cancel B₀ within the range of C. `clipped` cuts the singular values
        # of that Z down to 1.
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

        The search starts from the B of the lowest rank, and `clipped` projects each Z back onto
        ‖Z‖₂ ≤ 1. Every Z that it tries is valid, so stopping early costs only some extra photons.
        """
        root, z = self._freedom()
        earlier, best, fewest = z, self._pairing_for(root, z), np.inf
        for step in range(_MOST_STEPS):
            stop_if_abandoned()  # which raises if nobody waits for this work any more
            # Nesterov's method looks ahead along the last move, by the usual share k/(k + 3) at
            # step k.
            ahead = clipped(z + step / (step + 3) * (z - earlier))
            pairing = self._pairing_for(root, ahead)
            # The eigenvalues of B·B̄ are the λ², in rising order, so s is the largest.
            squares, vectors = eigh(pairing @ pairing.conj())
            photons, s = np.sum(squares / (1 - squares)), squares[-1]
            if photons > fewest * (1 - _SETTLED):
                break
            best, fewest = pairing, photons
            # This is (I − B·B̄)⁻²·B, half the gradient of the photon number with respect to B. The
            # step below turns it into the gradient for Z, which is Lᴴ·gradient·L̄.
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

        Here d is a number, and not the centre. Splitting off the amplifier turns each eigenvalue q
        of A or C into (q − d)/(1 − d).
        """
        if not self._squeezed:
            return 0.0
        # C must keep no negative eigenvalue, so d is at most its smallest one.
        d = self._split.values[0]
        if self._squeezed <= _FEW_SQUEEZED:
            # This is the smallest eigenvalue of A that is not squeezed, and a larger d would make
            # it negative.
            d = min(d, self._q[self._squeezed])
        return float(d / (1 - d)) if d > 10 * _ROUNDING * np.abs(self._q).max() else 0.0

    def before_amplifier(self, g: float) -> "Correlated | Mixture":
        """Return the state that an amplifier of gain 1 + g turns into this one.

        The amplifier turns X into (1 + g)·X + g·I, and multiplies ⟨a⟩ by √(1 + g). Before it, C is
        therefore (1 + g)·C − g·I, and B₀ is (1 + g)·B₀. If nothing is left of C, the state is pure,
        and is returned as a `Mixture` without noise.
        """
        values, vectors, pairing = self._split
        split = _Split(values * (1 + g) - g, vectors, pairing * (1 + g))
        amplitude, floor = self.amplitude / np.sqrt(1 + g), _ROUNDING * np.abs(self._q).max()
        if split.values[-1] <= 10 * floor:
            return Mixture.pure(without_noise(split.pairing, floor), amplitude)
        inner = Correlated((self.nu - g) / (1 + g), self.axes, amplitude)
        vars(inner)["_split"] = split  # fill its cache, which saves a decomposition
        return inner
