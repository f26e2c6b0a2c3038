"""The paper's Theorem 1 in its folded form, as the back ends need it.

qₙ(x₁ … x_k) = (n−k)!/fₙ · Σ_μ G(k, μ) · Σ_{|A|=|B|=μ} Per(S_AB) · Haf(X∖A) · conj Haf(X∖B)
G(k, μ)      = C((n+k−μ+m)/2 − 1, (n−k−μ)/2),    μ ≡ k (mod 2),  μ ≤ min(k, n−k)
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpugbs._tasks.task import Task
from gpugbs._types import Array

MAX_PREFIX = 62  # subsets of the prefix are 64-bit masks


def log_binomial(upper: float, lower: int) -> float:
    """log C(upper, lower), where `upper` may be a half-integer."""
    if lower == 0:
        return 0.0
    return math.lgamma(upper + 1) - math.lgamma(lower + 1) - math.lgamma(upper - lower + 1)


def log_patterns_norm(photons: int, modes: int) -> float:
    """log Σ_s |Haf(s)|²/∏sᵢ! over an ideal state's patterns with this even total."""
    return log_binomial((modes + photons) / 2 - 1, photons // 2)


@dataclass(frozen=True, eq=False)
class Marginals(Task):
    """The first `length` photons of `photons`, drawn one by one from their marginals.

    It takes a `Graph` and a `Batch`, whose UNPLACED photons it draws in order. Every back end ranks
    the subsets of one size in colexicographic order.
    """

    family = "marginals"

    photons: int
    modes: int
    length: int
    polyspace: bool  # compute each small hafnian when it is needed, and store no table

    @property
    def self_checks(self) -> tuple[str, ...]:
        return "random numbers", "marginal-polyspace" if self.polyspace else "marginal"

    @property
    def graph_size(self) -> int:
        return self.modes**2

    @property
    def edge_scale(self) -> float:
        """W is multiplied by this: halfway between what dense and sparse W need to be near 1."""
        return float(self.modes**0.25)

    def sizes(self, k: int) -> range:
        """The sizes μ of the subsets A of a prefix of k photons."""
        return range(k % 2, min(k, self.photons - k) + 1, 2)

    def subsets(self, k: int) -> int:
        return sum(math.comb(k, size) for size in self.sizes(k))

    @cached_property
    def table_size(self) -> int:
        return 1 if self.polyspace else max(self.subsets(k) for k in range(self.length))

    @cached_property
    def starts(self) -> Array:
        """starts[k, μ]: the rank of the first subset of size μ among all those of prefix k."""
        counts = np.zeros((self.length + 1, self.length + 3), dtype=np.int64)
        for k in range(self.length + 1):
            for size in self.sizes(k):
                counts[k, size + 1] = math.comb(k, size)
        return counts.cumsum(axis=1)

    @cached_property
    def _log_factors(self) -> Array:
        n, m = self.photons, self.modes
        logs = np.full((self.length + 1, self.length + 3), -np.inf)
        for k in range(self.length + 1):
            prefactor = math.lgamma(n - k + 1) - math.lgamma(n + 1) - log_patterns_norm(n, m)
            for size in self.sizes(k):
                g = log_binomial((n + k - size + m) / 2 - 1, (n - k - size) // 2)
                logs[k, size] = prefactor + g - (k - size) * math.log(self.edge_scale)
        return logs

    @cached_property
    def factors(self) -> Array:
        """factors[k, μ] ∝ G(k, μ) for the scaled W, with the largest of each row 1."""
        return np.exp(self._log_factors - self._log_factors.max(axis=1, keepdims=True))

    def probabilities(self, weights: Array) -> Array:
        """qₙ from the weights of the last photon's candidates."""
        return weights * np.exp(self._log_factors[self.length].max())

    @cached_property
    def work(self) -> float:
        """Time for one shot, in units of a vectorised complex multiply-add."""
        prefixes = range(1, self.length + 1)
        if not self.polyspace:
            return sum((self.subsets(k) + self.modes / 4) * (12.0 * k * k + 100) for k in prefixes)
        return self.modes * sum(
            math.comb(k, size) * (8.0 * (k - size) * 2.0 ** (k - size - 1) + 20 * k + 100)
            for k in prefixes
            for size in self.sizes(k)
        )
