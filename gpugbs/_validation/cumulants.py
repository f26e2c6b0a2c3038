"""Cumulants over distinct modes, of a state and of samples.

Pairs i < j are listed row by row. Triples i < j < k are listed by j, then by i, then by k.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpugbs._background import stop_if_abandoned
from gpugbs._states.moments import Moments
from gpugbs._types import Array

_ROWS_AT_ONCE = 4096  # they stay in cache, and sums of small counts are exact in single precision


def _around(modes: int) -> Iterator[tuple[slice, int, slice]]:
    return ((slice(j), j, slice(j + 1, modes)) for j in range(1, modes - 1))


def _listed(blocks: Iterator[Array]) -> Array:
    return np.concatenate([np.zeros(0), *(block.ravel() for block in blocks)])


def _central(triples: Iterator[Array], pairs: Array, means: Array) -> Array:
    """From the means of the products of three modes, and the covariances."""
    return _listed(
        block
        - means[j] * pairs[i, k]
        - np.outer(means[i], pairs[j, k] + means[j] * means[k])
        - np.outer(pairs[i, j], means[k])
        for block, (i, j, k) in zip(triples, _around(len(means)), strict=True)
    )


def products_of_three(values: Array) -> Array:
    return _listed(values[j] * np.outer(values[i], values[k]) for i, j, k in _around(len(values)))


def of_counts(moments: Moments) -> Array:
    """tr(Xᵢⱼ·Xⱼₖ·Xₖᵢ) + 2·(dᵢᵀ·Xᵢⱼ·Xⱼₖ·dₖ and its two rotations), for the excess X and centre d."""
    m = len(moments.amplitude)
    x = moments.excess.reshape(2, m, 2, m).transpose(0, 2, 1, 3)
    reach = np.einsum("ap,abpq->bpq", moments.centre.reshape(2, m), x)

    def block(i: slice, j: int, k: slice) -> Array:
        path = np.einsum("abi,bck->acik", x[:, :, i, j], x[:, :, j, k])
        beats = np.einsum("bi,bk->ik", reach[:, i, j], reach[:, k, j])
        beats += np.einsum("bi,bki->ik", reach[:, j, i], reach[:, k, i])
        beats += np.einsum("bik,bk->ik", reach[:, i, k], reach[:, j, k])
        return (path * x[:, :, i, k]).sum(axis=(0, 1)) + 2 * beats

    return _listed(block(*each) for each in _around(m))


def of_clicks(moments: Moments) -> Array:
    """They are those of the dark modes, with the other sign."""
    modes = np.arange(len(moments.amplitude))
    sets = (np.broadcast_arrays(modes[i, None], j, modes[k]) for i, j, k in _around(len(modes)))
    all_dark = moments.dark_chances(np.stack(each, axis=-1) for each in sets)
    return -_central(all_dark, moments.click_covariance(), 1 - moments.click_probabilities())


class Sums(NamedTuple):
    """Over some shots: of 1, of each count, and of the products of two and of three."""

    shots: int
    counts: Array
    pairs: Array
    triples: list[Array]

    @classmethod
    def of(cls, patterns: Array, rows: Array, usual: Array, order: int) -> "Sums":
        """Cumulants do not feel a shift, so the `usual` counts become zeros, which are skipped."""
        m = patterns.shape[1]
        around = list(_around(m)) if order == 3 else []
        counts, pairs = np.zeros(m), np.zeros((m, m))
        triples = [np.zeros((j, m - j - 1)) for _, j, _ in around]
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            stop_if_abandoned()
            chunk = (patterns[rows[first : first + _ROWS_AT_ONCE]] - usual).astype(np.float32)
            counts += chunk.sum(axis=0)
            pairs += chunk.T @ chunk
            for total, (i, j, k) in zip(triples, around, strict=True):
                lit = chunk[chunk[:, j] != 0]
                lit[:, i if 2 * j < m else k] *= lit[:, j, None].copy()
                total += lit[:, i].T @ lit[:, k]
        return cls(len(rows), counts, pairs, triples)

    def joined(self, other: "Sums") -> "Sums":
        triples = [own + more for own, more in zip(self.triples, other.triples, strict=True)]
        return Sums(
            self.shots + other.shots, self.counts + other.counts, self.pairs + other.pairs, triples
        )

    def cumulants(self, order: int) -> Array:
        """Fisher's k-statistics, which have no bias."""
        n, means = self.shots, self.counts / self.shots
        pairs = self.pairs / n - np.outer(means, means)
        if order == 2:
            return pairs[np.triu_indices(len(means), 1)] * n / (n - 1)
        central = _central((block / n for block in self.triples), pairs, means)
        return central * n**2 / ((n - 1) * (n - 2))
