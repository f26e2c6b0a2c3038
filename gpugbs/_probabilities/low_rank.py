"""A loop hafnian of low rank, in time polynomial in its size: ⟨0|∏aₗ|v⟩ for v in few inputs."""

import math
from functools import cached_property

import numpy as np

from gpugbs._compiled.jit import kernel
from gpugbs._states import lowering
from gpugbs._states.linalg import takagi
from gpugbs._states.lowering import Vectors
from gpugbs._states.totals import Totals
from gpugbs._types import Array

_MOST_WORK = 1e12
_ROUNDING = 1e-13


@kernel
def _fill(vectors: Vectors, squeezing: Array, c: Array) -> tuple[float, float]:
    return lowering.fill(vectors, squeezing, c)


@kernel
def _lower(vectors: Vectors, row: Array, photons: int) -> float:
    return lowering.lower(vectors, row, photons)


class LowRank:
    def __init__(self, edges: Array, loops: Array, counts: Array, power: int) -> None:
        """For p(s)/p(0) = |lHaf|^power/∏sᵢ!, where vertex i is repeated counts[i] times."""
        self._edges, self._loops, self._counts, self._power = edges, loops, counts, power
        self._size = int(counts.sum())

    @cached_property
    def work(self) -> float:
        rank = int(np.linalg.matrix_rank(self._edges, _ROUNDING * np.linalg.norm(self._edges)))
        rank = min(rank + bool(self._loops.any()), len(self._edges))
        work = 2 * (lowering.work(max(1, rank), self._size) + 2e4 * self._size)
        return work if work < _MOST_WORK else math.inf

    def evaluate(self) -> tuple[float, float]:
        """The logarithms of p(s)/p(0) and of its error, which two orders of the photons show."""
        values, unitary = takagi(self._edges)
        c, rank = unitary.conj().T @ self._loops, int(np.count_nonzero(values))
        if rest := np.linalg.norm(c[rank:]):  # coherent light in several inputs is that in one
            unitary[:, rank], c[rank] = unitary[:, rank:] @ c[rank:] / rest, rest
        rank = max(1, rank + bool(rest))
        inputs = values[:rank], c[:rank], np.ascontiguousarray(unitary[:, :rank])
        first, second = sorted(self._log_size(*inputs, offset) for offset in (0.25, 0.75))
        if second == -math.inf:
            return second, second
        log_factorials = self._power / 2 * sum(map(math.lgamma, self._counts + 1))
        log_weight = self._power * second - log_factorials
        return log_weight, log_weight + math.log(1e-16 - 10 * math.expm1(first - second))

    def _log_size(self, values: Array, c: Array, unitary: Array, offset: float) -> float:
        """Each vertex's photons are spread evenly through the order, so the rest stays typical."""
        totals = Totals(np.stack([values, -values]), np.stack([c.real**2, c.imag**2]))
        if totals.mean(1e-9 / max(1, values.max())) == 0:
            return -math.inf
        tilt = totals.tilt_for(self._size + offset)
        times = np.concatenate([(np.arange(count) + offset) / count for count in self._counts])
        order = np.repeat(np.arange(len(unitary)), self._counts)[times.argsort(kind="stable")]
        vectors = Vectors.of(len(values), self._size)
        norm, log_size = _fill(vectors, tilt * values, math.sqrt(tilt) * c)
        for left, vertex in zip(reversed(range(self._size)), order.tolist(), strict=True):
            if norm > 0:
                log_size += math.log(norm) / 2
                norm = _lower(vectors, unitary[vertex] / math.sqrt(norm), left)
        return log_size + (math.log(norm) - self._size * math.log(tilt)) / 2 if norm else -math.inf
