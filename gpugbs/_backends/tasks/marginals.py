"""The task of the paper's samplers, which draw each photon from its marginal distribution.

The paper is arXiv:1908.10070. For n photons in m modes with the symmetric unitary W, its Theorem 1
gives the probability that the first k photons, the *prefix* X, are in the modes x₁ … x_k. With four
of its six sums done in closed form (docs/methods.md), it reads

    qₙ(x₁ … x_k) = (n−k)!/fₙ · Σ_μ G(k, μ) · Σ_{|A|=|B|=μ} Per(S_AB) · Haf(X∖A) · conj Haf(X∖B)
    G(k, μ)      = C((n+k−μ+m)/2 − 1, (n−k−μ)/2),    μ ≡ k (mod 2),  μ ≤ min(k, n−k)
    fₙ           = n!·C((m+n)/2 − 1, n/2)

A and B are subsets of the prefix, and S_AB is 1 where a photon of A and one of B share a mode. This
module computes the factors and the numbers of subsets, and the back ends do the sums.

Here Haf(X∖A) is the hafnian of W's entries between the modes of the prefix's photons outside A, and
Per is the permanent. C is the binomial coefficient.

W = U·Uᵀ for the interferometer U, which has equal squeezers at all inputs and no loss. The photons
of a pattern are thought of as listed in a random order. Given the first k − 1, the next one takes
the mode x with a chance proportional to qₙ(x₁ … x_{k−1}, x).

A *task* describes by its sizes alone what a *back end*, that is, a CPU or GPU, is to do for each
shot. So its time and memory are known before any data exist.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpugbs._backends.tasks.task import Task
from gpugbs._core.types import Array

MAX_PREFIX = 62  # the longest prefix, since its subsets are stored as 64-bit masks


def log_binomial(upper: float, lower: int) -> float:
    """Return log C(upper, lower), where `upper` may be a half-integer."""
    if lower == 0:
        return 0.0
    return math.lgamma(upper + 1) - math.lgamma(lower + 1) - math.lgamma(upper - lower + 1)


def log_patterns_norm(photons: int, modes: int) -> float:
    """Return log Σ_s |Haf(s)|²/∏sᵢ!, over an ideal state's patterns s with this even total.

    An *ideal* state has equal squeezers at all inputs, and no loss. Haf(s) is the hafnian of W with
    its row and column i taken sᵢ times.
    """
    return log_binomial((modes + photons) / 2 - 1, photons // 2)


@dataclass(frozen=True, eq=False)
class Marginals(Task):
    """The task of drawing the first `length` of `photons` photons, one by one from their marginals.

    Its data are a `Graph`, which holds W, and a `Batch`, which lists the mode of each photon in
    each shot. The photons that are marked UNPLACED have no mode yet, and are drawn in order. Unless
    `polyspace` is set, a shot keeps a table of Haf(X∖A) for all subsets A of the sizes μ that the
    sum has. Every back end orders that table by the size of A, and colexicographically within one
    size.

    On the CPU, single precision concerns only W and the table, and all sums are taken in double
    precision.
    """

    # Each back end carries the task out in its module of this name.
    family = "marginals"

    photons: int
    modes: int
    length: int  # how many of the photons are drawn
    polyspace: bool  # compute each small hafnian when it is needed, and store no table

    @property
    def self_checks(self) -> tuple[str, ...]:
        """The names of the tests that a GPU must pass before it is given this task."""
        return "random numbers", "marginal-polyspace" if self.polyspace else "marginal"

    @property
    def graph_size(self) -> int:
        """The number of entries in W, which all shots share and which stays on a GPU."""
        return self.modes**2

    @property
    def edge_scale(self) -> float:
        """The factor by which W is multiplied, to keep the hafnians in floating-point range.

        The rows of W have the norm 1. So a dense W needs √m to bring its entries near 1, and a
        sparse one needs 1. A task does not know which it gets, and takes their geometric mean.
        """
        return float(self.modes**0.25)

    def sizes(self, k: int) -> range:
        """Return the sizes μ that the subsets A of a prefix of k photons can have."""
        return range(k % 2, min(k, self.photons - k) + 1, 2)

    def subsets(self, k: int) -> int:
        """Return the number of subsets A in the sum for a prefix of k photons."""
        return sum(math.comb(k, size) for size in self.sizes(k))

    @cached_property
    def table_size(self) -> int:
        """The number of entries in the largest table that a shot needs.

        The last photon is drawn from the table of the prefix before it, so k stays below `length`.
        That table is enough, since a hafnian with the new photon is a sum over that photon's
        partners, of an entry of W times the hafnian of the rest.
        """
        return 1 if self.polyspace else max(self.subsets(k) for k in range(self.length))

    @cached_property
    def starts(self) -> Array:
        """starts[k, μ] is where the subsets of size μ begin in the table of a prefix of k."""
        # Each size's number of subsets goes one column further on, so that the running sum at μ
        # counts the smaller sizes. A size that cannot occur takes no room. That needs `length` + 2
        # columns. One more is spare, but the GPU's kernels rely on this width.
        counts = np.zeros((self.length + 1, self.length + 3), dtype=np.int64)
        for k in range(self.length + 1):
            for size in self.sizes(k):
                counts[k, size + 1] = math.comb(k, size)
        return counts.cumsum(axis=1)

    @cached_property
    def _log_factors(self) -> Array:
        """The logarithm of (n−k)!/fₙ·G(k, μ) at [k, μ], with the effect of `edge_scale` removed."""
        n, m = self.photons, self.modes
        logs = np.full((self.length + 1, self.length + 3), -np.inf)
        for k in range(self.length + 1):
            prefactor = math.lgamma(n - k + 1) - math.lgamma(n + 1) - log_patterns_norm(n, m)
            for size in self.sizes(k):
                g = log_binomial((n + k - size + m) / 2 - 1, (n - k - size) // 2)
                # The two hafnians have (k − μ)/2 edges each, so together k − μ factors of the
                # scale.
                logs[k, size] = prefactor + g - (k - size) * math.log(self.edge_scale)
        return logs

    @cached_property
    def factors(self) -> Array:
        """factors[k, μ] is G(k, μ) for the scaled W, divided by the largest entry of its row.

        A draw needs only the ratios of the weights, and these factors cannot overflow.
        """
        return np.exp(self._log_factors - self._log_factors.max(axis=1, keepdims=True))

    def probabilities(self, weights: Array) -> Array:
        """Convert the weights of the last photon's candidate modes to the probabilities qₙ.

        This puts back the largest entry of the last row, which `factors` has divided out.
        """
        return weights * np.exp(self._log_factors[self.length].max())

    @cached_property
    def work(self) -> float:
        """The estimated time of one shot, in vectorised complex multiply-adds.

        With a table, photon k takes of the order of k² operations for each subset, and a quarter as
        many for each candidate mode. Without one, each candidate needs a hafnian of size k − μ for
        every subset, which is taken as a sum of 2^(k − μ − 1) terms, one for each way to give its
        photons signs with the last sign fixed. The numerical factors are empirical weights.
        """
        prefixes = range(1, self.length + 1)
        if not self.polyspace:
            return sum((self.subsets(k) + self.modes / 4) * (12.0 * k * k + 100) for k in prefixes)
        return self.modes * sum(
            math.comb(k, size) * (8.0 * (k - size) * 2.0 ** (k - size - 1) + 20 * k + 100)
            for k in prefixes
            for size in self.sizes(k)
        )
