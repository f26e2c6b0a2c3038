"""Compute what each shot adds to a slope of cumulants, which is called its influence.

The slope is that of the samples' cumulants ĉ against the state's cumulants c (`slopes.py`). It is
Σ c·ĉ/Σ c², and so a weighted sum of the samples' cumulants. Written as the mean of one number for
each shot, it scatters like any plain mean, which gives its standard error.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from gpugbs._core.background import in_threads
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.compiled.threads import default_threads
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.triples import triples_around


class Influence:
    """The influence of a shot on a weighted sum of the cumulants of order 2 or 3.

    With x for the shot's readings less their means, and C for their covariance, it is

        Σ wᵢⱼ·xᵢ·xⱼ   or   Σ wᵢⱼₖ·(xᵢ·xⱼ·xₖ − Cᵢⱼ·xₖ − Cᵢₖ·xⱼ − Cⱼₖ·xᵢ).

    Its mean is the weighted sum of the cumulants. The weights w are one flat array, in the
    following order, which is that of `power_sums.py`.

    Pairs i < j go row by row, and triples i < j < k by j, then i, then k. The terms with C allow
    for the noise of the estimated means, which moves a third cumulant to first order. `means` and
    `covariance` describe the modes that the weights refer to.
    """

    def __init__(self, order: int, weights: Array, means: Array, covariance: Array) -> None:
        modes, self.order, self.means = len(means), order, means
        self.scale = np.abs(weights).max()  # so that single precision has the range
        weights = (weights / self.scale).astype(np.float32)
        if order == 2:
            self.pairs = np.zeros((modes, modes), dtype=np.float32)
            self.pairs[np.triu_indices(modes, 1)] = weights
            return
        # `around` has each middle mode j, with the slices i and k of the modes before and after it.
        # `blocks` holds the weights of each j as a matrix i × k. The terms with C are linear in x,
        # so they are gathered once into the vector `linear`, and add up to −linear·x.
        self.around, self.linear = list(triples_around(modes)), np.zeros(modes)
        # The middle mode j runs from 1 to modes − 2, and has j·(modes − j − 1) triples.
        ends = np.cumsum([j * (modes - j - 1) for _, j, _ in self.around])
        self.blocks = [
            each.reshape(j, -1) for j, each in enumerate(np.split(weights, ends[:-1]), 1)
        ]
        for block, (i, j, k) in zip(self.blocks, self.around, strict=True):
            self.linear[i] += block @ covariance[j, k]
            self.linear[j] += np.sum(block * covariance[i, k])
            self.linear[k] += covariance[i, j] @ block

    def of(self, chunks: Iterable[Array]) -> Array:
        """Return the influence of every shot in these chunks of shots × modes."""
        tasks = (partial(self._of_some, chunk) for chunk in chunks)
        # `in_threads` runs the tasks on a thread for each core, and yields their results in order.
        # BLAS is held to one thread meanwhile, so that its own threads do not compete with those.
        with one_blas_thread():
            return self.scale * np.concatenate(list(in_threads(tasks, default_threads())))

    def _of_some(self, patterns: Array) -> Array:
        """Return the influences of one chunk, in units of `scale`. Here x is modes × shots."""
        x = np.ascontiguousarray((patterns - self.means).T, dtype=np.float32)
        if self.order == 2:
            return np.einsum("is,is->s", self.pairs @ x, x).astype(float)
        values = -self.linear @ x
        for block, (i, j, k) in zip(self.blocks, self.around, strict=True):
            # The matrix product sums over the longer side of j, which leaves the smaller array.
            shorter, product = (i, block @ x[k]) if 2 * j < len(x) else (k, block.T @ x[i])
            values += x[j] * np.einsum("is,is->s", product, x[shorter])
        return values
