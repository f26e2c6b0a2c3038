"""Estimate the cumulants of all pairs or triples of distinct modes, from sums over the shots.

Pairs i < j are listed row by row, and triples as in `_measurement/cumulants/triples.py`.
That is by the middle mode j of i < j < k, then by i, then by k. `triples_around` yields each j with
the slices i and k of the modes before and after it.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.triples import from_products, triples_around

# So many shots are summed at once. They stay in cache, and sums of small counts over them are exact
# in single precision, which holds whole numbers up to 2²⁴.
_ROWS_AT_ONCE = 4096


class PowerSums(NamedTuple):
    """The sums over some shots of each count, and of the products of two and of three counts.

    `triples` has one matrix i × k for each middle mode j.

    `counts` has an entry for each mode, and `pairs` is modes × modes. All are sums of the counts
    less a fixed shift (see `of`).
    """

    shots: int
    counts: Array
    pairs: Array
    triples: list[Array]

    @classmethod
    def of(cls, patterns: Array, usual: Array, order: int) -> "PowerSums":
        """Sum over these patterns. The triples are summed only if `order` is 3.

        A shift does not change these cumulants, so each mode's `usual` count is subtracted. That
        makes many entries zero, and the triples skip the shots whose middle mode has a zero.

        `patterns` is shots × modes, and `usual` is a whole number near each mode's mean.
        """
        m = patterns.shape[1]
        around = list(triples_around(m)) if order == 3 else []
        counts, pairs = np.zeros(m), np.zeros((m, m))
        triples = [np.zeros((j, m - j - 1)) for _, j, _ in around]
        for first in range(0, len(patterns), _ROWS_AT_ONCE):
            # This raises an error if the sums are background work that nobody waits for any more.
            stop_if_abandoned()
            chunk = (patterns[first : first + _ROWS_AT_ONCE] - usual).astype(np.float32)
            counts += chunk.sum(axis=0)
            pairs += chunk.T @ chunk
            for total, (i, j, k) in zip(triples, around, strict=True):
                # The sum of sᵢ·sⱼ·sₖ is one matrix product, once the counts of j have been
                # multiplied into either side. The side with fewer modes is the cheaper one. The
                # column is copied because it lies in the array that is being changed.
                lit = chunk[chunk[:, j] != 0]
                lit[:, i if 2 * j < m else k] *= lit[:, j, None].copy()
                total += lit[:, i].T @ lit[:, k]
        return cls(len(patterns), counts, pairs, triples)

    def joined(self, other: "PowerSums") -> "PowerSums":
        """Return the sums over both sets of shots, which must have had the same shift."""
        triples = [own + more for own, more in zip(self.triples, other.triples, strict=True)]
        return PowerSums(
            self.shots + other.shots, self.counts + other.counts, self.pairs + other.pairs, triples
        )

    def cumulants(self, order: int) -> Array:
        """Return Fisher's k-statistics of this order, which estimate cumulants without bias.

        They are the central moments of the n shots, times n/(n − 1) for pairs and n²/((n − 1)·(n −
        2)) for triples.
        """
        n, means = self.shots, self.counts / self.shots
        pairs = self.pairs / n - np.outer(means, means)
        if order == 2:
            return pairs[np.triu_indices(len(means), 1)] * n / (n - 1)
        # This turns the means of the triple products into central moments, and lists those.
        central = from_products((block / n for block in self.triples), pairs, means)
        return central * n**2 / ((n - 1) * (n - 2))
