"""The distribution of a state's total photon number, which needs no hafnian.

To *tilt* the distribution by t is to reweight P(n) by tⁿ, which multiplies q and e below by t.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from gpugbs._core.types import Array

_POWERS_AT_ONCE = 1 << 15  # so many powers of q are held at a time, which then stay in cache
_NEGLIGIBLE = 1e-30  # a probability that no run could notice, at which `distribution` ends


@dataclass(frozen=True, eq=False)
class Totals:
    """The generating function Σ P(n)·zⁿ ∝ ∏ (1 − q·z)^(−1/2) · exp(e·z/(1 − q·z)).

    There is one (q, e) for each principal quadrature, in arrays of shape 2 × modes. For a pure
    state the rows of q are λ and −λ, so that odd terms cancel exactly. Without a displacement its
    odd totals then get the probability 0, and not rounding noise.

    For the covariance I + 2X and the mean 2d, q is an eigenvalue of A = X·(I + X)⁻¹, and e is the
    squared component of b = (I + X)⁻¹·d along its axis. These are the A and b of `bargmann.py`.

    In terms of the state, a quadrature whose variance is 1 + 2ν times the vacuum's has q = ν/(1 +
    ν). If its mean is 2d, with ħ = 2, it has e = (d/(1 + ν))². A pure squeezed mode has λ = tanh r.
    """

    q: Array
    e: Array
    _tilts: dict[float, float] = field(default_factory=dict)  # the results of `tilt_for`, by mean

    def log_generating(self, z: complex) -> complex:
        """Return the logarithm of the class's product, which is 0 at z = 0."""
        remainder = 1 - self.q * z
        return complex(np.sum(self.e * z / remainder - np.log(remainder) / 2))

    @property
    def log_vacuum(self) -> float:
        """log P(0). As the P(n) add up to 1, the class's product is 1/P(0) at z = 1."""
        return -self.log_generating(1).real

    def mean(self, tilt: float = 1.0) -> float:
        """Return the mean total once P(n) has been reweighted by tiltⁿ.

        It is Σ q/(2·(1 − q)) + e/(1 − q)². The two quadratures of a mode share a denominator, so
        that the λ and −λ of a dim pure state cancel exactly.
        """
        q, e = tilt * self.q, tilt * self.e
        squeezed = (q.sum(axis=0) - 2 * q.prod(axis=0)) / (2 * (1 - q).prod(axis=0))
        return float(squeezed.sum() + np.sum(e / (1 - q) ** 2))

    def odd_chance(self) -> float:
        """Return the chance of an odd total, which is (1 − G(−1)/G(1))/2 for the product G."""
        return -math.expm1((self.log_generating(-1) - self.log_generating(1)).real) / 2

    def tilted(self, tilt: float) -> "Totals":
        """Return the distribution in which P(n) has been reweighted by tiltⁿ."""
        return Totals(tilt * self.q, tilt * self.e)

    def tilt_for(self, mean: float) -> float:
        """Return the tilt that brings the mean total to `mean`, which must be positive."""
        if mean not in self._tilts:
            self._tilts[mean] = self._bisect(mean)
        return self._tilts[mean]

    def _bisect(self, mean: float) -> float:
        """Find the tilt for this mean by bisecting its logarithm, below the pole at 1/max |q|."""
        largest = float(np.abs(self.q).max(initial=0))
        # The search covers tilts from e⁻³⁰⁰ to e³⁰⁰, whose squares a double still holds, and stays
        # 10⁻¹² short of the pole. A q below 10⁻¹³⁰ ≈ e⁻³⁰⁰ puts the pole beyond that range. 70
        # halvings narrow a range of 600 to under 10⁻¹⁸.
        low, high = -300.0, -math.log(largest) - 1e-12 if largest > 1e-130 else 300.0
        for _ in range(70):
            middle = (low + high) / 2
            low, high = (middle, high) if self.mean(math.exp(middle)) < mean else (low, middle)
        return math.exp(low)

    def log_probabilities(self, max_photons: int) -> Array:
        """Return log P(0) … log P(max_photons).

        If the generating function has the logarithm Σ c_k·zᵏ, then n·P(n) = Σ k·c_k·P(n − k).

        The recurrence runs on the tilted distribution: scaled[max_photons − n] is
        P(n)·tiltⁿ/exp(offset).
        """
        logs = np.full(max_photons + 1, -np.inf)
        logs[0] = offset = self.log_vacuum
        if self.mean() == 0 or max_photons == 0:
            return logs
        # This tilt makes `max_photons` the mean, so the values tend to rise on the way there.
        # Without it, those far in the tail could underflow.
        tilt = self.tilt_for(max_photons)
        coefficients, scaled = self.tilted(tilt)._coefficients(max_photons), np.zeros(len(logs))
        scaled[max_photons] = 1  # in reverse order, so that the sum is a plain dot product
        for n in range(1, max_photons + 1):
            at = max_photons - n
            # Rounding can leave a probability that should be 0 slightly negative, so it is clipped.
            scaled[at] = value = max(float(coefficients[1 : n + 1] @ scaled[at + 1 :]) / n, 0.0)
            if value > 0:
                logs[n] = math.log(value) + offset - n * math.log(tilt)
            # The values are scaled down at this chosen limit, long before they could overflow.
            if value > 1e100:
                scaled /= value
                offset += math.log(value)
        return logs

    def _coefficients(self, most: int) -> Array:
        """Return k·c_k = Σ (qᵏ/2 + k·e·qᵏ⁻¹), summed over the quadratures, for k = 0 … most."""
        found, step = np.zeros(most + 1), min(most, max(1, _POWERS_AT_ONCE // self.q.size))
        room = np.ones((step + 1, *self.q.shape))
        for first in range(1, most + 1, step):
            k = np.arange(first, min(first + step, most + 1))
            # `powers` runs from q^(first − 1) to q to the last k, where the next round begins.
            powers, room[0] = room[: len(k) + 1], room[-1]
            for lower, higher in pairwise(powers):
                np.multiply(lower, self.q, out=higher)
            # The two rows of q are added first, so that λ and −λ cancel exactly.
            found[k] = (powers[1:, 0] + powers[1:, 1]).sum(axis=1) / 2
            found[k] += k * (powers[:-1] * self.e).reshape(len(k), -1).sum(axis=1)
        return found

    def distribution(self, most: int) -> Array:
        """Return P(0), P(1), … until they are negligible, but at most up to P(most).

        If the entry `most` is reached, it also holds the probability of all larger totals.
        """
        # The first length is only a guess, which doubles until it is enough. The last two entries
        # are tested, since every odd one may be 0.
        top = int(2 * self.mean()) + 64
        while True:
            chances = np.exp(self.log_probabilities(min(top, most)))
            if top >= most:
                chances[most] += self.probability_above(most)
            if top >= most or chances[-2:].sum() < _NEGLIGIBLE:
                return chances
            top *= 2

    def probability_above(self, photons: int) -> float:
        """Return P(n > photons). A tail too small to get by subtraction is summed term by term."""
        tail = 1 - float(np.exp(self.log_probabilities(photons)).sum())
        # The subtraction has an error of 10⁻¹⁶ or more, so a tail of 10⁻⁹ keeps at most seven
        # digits.
        if tail > 1e-9 or self.mean() == 0:
            return max(tail, 0.0)
        # The chances have fallen that far by `photons`, so those beyond four times it are left out.
        # The factor is chosen, and so are the 200 further terms, which provide for a small
        # `photons`.
        return float(np.exp(self.log_probabilities(4 * photons + 200)[photons + 1 :]).sum())
