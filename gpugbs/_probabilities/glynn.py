"""Permanents by Glynn's formula: scale each matrix, collapse its equal rows, and judge the sum."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._backends.select import select_backend
from gpugbs._compiled.jit import helper, kernel
from gpugbs._errors import CapacityError
from gpugbs._probabilities.repeated import Neighbours, Repeated, Scaled
from gpugbs._tasks.permanent import FACTOR_WORK, MAX_PERMANENT, Permanents, PermanentStack
from gpugbs._tasks.task import Shared
from gpugbs._types import Array
from gpugbs._units import DAY, format_seconds

_TOLERANCE = 1e-10  # of the estimated error
_QUICK_SWEEP = 20  # rows, up to which the sweep takes under a second
_SCALING_ROUNDS, _SCALED = 30, 0.05
_SURELY_SHORT = 1e13  # work


class LongPermanent(CapacityError):
    """Glynn's formula would take too long."""


class Sums(NamedTuple):
    mantissas: Array
    exponents: Array
    is_sound: Array


class Glynn:
    def __init__(self, matrices: Array) -> None:
        """`matrices` is a contiguous complex stack, of at most MAX_PERMANENT rows."""
        count, n, _ = matrices.shape
        copies, terms = np.zeros((count, n), dtype=np.int32), np.empty(count, dtype=np.int64)
        results = np.empty(count, dtype=complex), np.empty(count)
        self._stack = PermanentStack(np.zeros_like(matrices), copies, terms, *results)
        self._exponents, self._typical = np.empty(count, dtype=np.int64), np.empty(count)
        scratch = np.empty((2, n, n), dtype=complex), np.empty((n + 2, n)), np.empty((2, n), int)
        outputs = self._stack.rows, copies, terms, self._exponents, self._typical
        _prepare(matrices, *outputs, *scratch)
        self.work = FACTOR_WORK * n * float(terms.sum(dtype=float))

    def sums(self, device: str) -> Sums:
        """A large permanent that cancels gets ten digits of the size that random phases give."""
        stack, n = self._stack, self._stack.rows.shape[1]
        backend = select_backend(device, "double", work=self.work, tasks=[Permanents()])
        each = self.work / len(stack)
        if each > _SURELY_SHORT and (seconds := backend.seconds(each)) > DAY:
            raise LongPermanent(
                f"a permanent of size {n} would take about {format_seconds(seconds)} on "
                f"{backend.name}, and the limit is a day"
            )
        backend.execute(Permanents(), Shared(), stack)
        errors = 4e-16 * n * np.sqrt(stack.squares)
        floors = self._typical * 2.0 ** (n - 1) * (n > _QUICK_SWEEP)
        is_sound = errors <= _TOLERANCE * np.maximum(np.abs(stack.sums), floors)
        return Sums(stack.sums, self._exponents - (n - 1), is_sound)


class Bipartite:
    """The hafnian of [[0, A], [Aᵀ, 0]], in any order of the rows, is the permanent of A."""

    def __init__(self, graph: Repeated, device: str) -> None:
        self._graph, self._device = graph, device

    @cached_property
    def _sides(self) -> tuple[Array, Array] | None:
        """Each with its vertices' copies, if the graph is connected and bipartite."""
        graph, (sides, queue) = self._graph, np.zeros((2, len(self._graph.edges)), dtype=np.int64)
        has_own_edges = graph.loops.any() or graph.edges.diagonal()[graph.counts > 1].any()
        if has_own_edges or not _colour(graph.neighbours, sides, queue):
            return None
        first, second = (np.flatnonzero(sides == side) for side in (1, -1))
        return first.repeat(graph.counts[first]), second.repeat(graph.counts[second])

    @cached_property
    def _glynn(self) -> Glynn:
        assert self._sides is not None
        return Glynn(self._graph.edges[np.ix_(*self._sides)][None])

    @property
    def work(self) -> float:
        if self._sides is None:
            return math.inf
        if (size := len(self._sides[0])) != len(self._sides[1]):
            return 0.0
        return self._glynn.work if size <= MAX_PERMANENT else math.inf

    def value(self) -> Scaled | None:
        if not self.work:
            return Scaled(0j, 0)
        (mantissa,), (exponent,), (is_sound,) = self._glynn.sums(self._device)
        return Scaled(complex(mantissa), int(exponent)) if is_sound else None


@kernel
def _colour(near: Neighbours, sides: Array, queue: Array) -> bool:
    sides[0], queue[0], found, visited = 1, 0, 1, 0
    while visited < found:
        vertex, visited = queue[visited], visited + 1
        for other in near.listed[near.starts[vertex] : near.starts[vertex + 1]]:
            if sides[other] == sides[vertex]:
                return False
            if sides[other] == 0:
                sides[other], queue[found], found = -sides[vertex], other, found + 1
    return found == len(sides)


@helper
def _shift_rows(matrix: Array, out: Array) -> int:
    """Bring each row's largest entry near 1, and transpose. Return the power of two taken out."""
    total = 0
    for i in range(len(matrix)):
        largest = 0.0
        for entry in matrix[i]:
            largest = max(largest, abs(entry.real), abs(entry.imag))
        exponent = max(math.frexp(largest)[1], -1000)
        factor, total = math.ldexp(1.0, -exponent), total + exponent
        for j in range(len(matrix)):
            out[j, i] = complex(matrix[i, j].real * factor, matrix[i, j].imag * factor)
    return total


@helper
def _scale(matrix: Array, reals: Array) -> tuple[int, float]:
    """Make |A|² nearly doubly stochastic, by powers of two (Sinkhorn). The terms are then small.

    Return the power taken out, and the size √(n!/nⁿ) that the permanent has at least with random
    phases. That is 0 if the scaling does not settle.
    """
    n, is_settled = len(matrix), False
    squares, down, across = reals[:n], reals[n], reals[n + 1]
    for i in range(n):
        down[i] = across[i] = 1
        for j in range(n):
            squares[i, j] = matrix[i, j].real ** 2 + matrix[i, j].imag ** 2
    for _ in range(_SCALING_ROUNDS):
        is_settled = True
        for own, other, is_row in ((down, across, True), (across, down, False)):
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += (squares[i, j] if is_row else squares[j, i]) * other[j]
                is_settled &= is_row or abs(total * own[i] - 1) < _SCALED
                own[i] = 1 / max(total, 1e-100)
        if is_settled:
            break
    exponent, typical = 0, 1.0
    for i in range(n):
        for own in (down, across):
            root = math.sqrt(own[i])
            power = math.frexp(root * 0.5**0.5)[1]
            own[i], exponent = math.ldexp(1.0, power), exponent - power
            typical *= own[i] / root
        typical *= math.sqrt((i + 1) / n)
    for i in range(n):
        for j in range(n):
            factor = down[i] * across[j]
            matrix[i, j] = complex(matrix[i, j].real * factor, matrix[i, j].imag * factor)
    return exponent, typical * is_settled


@helper
def _count_rows(matrix: Array, counts: Array) -> int:
    """Count the copies at the first of each kind of row. Return the number of terms."""
    n, terms, rarest = len(matrix), 1, 0
    for i in range(n):
        counts[i] = 1
        for earlier in range(i):
            same = 0
            while same < n and matrix[i, same] == matrix[earlier, same]:
                same += 1
            if same == n:
                counts[earlier], counts[i] = counts[earlier] + 1, 0
                break
    for i in range(n):
        terms *= counts[i] + 1
        rarest = i if 0 < counts[i] < counts[rarest] else rarest
    return terms // (counts[rarest] + 1) * counts[rarest]


@kernel
def _prepare(
    matrices: Array,
    rows: Array,
    copies: Array,
    terms: Array,
    exponents: Array,
    typical: Array,
    both: Array,
    reals: Array,
    counts: Array,
) -> None:
    """`both` holds a scaled matrix and its transpose. The one with fewer terms is taken."""
    n = matrices.shape[1]
    for at in range(len(matrices)):
        shift = _shift_rows(matrices[at], both[1]) + _shift_rows(both[1], both[0])
        exponents[at], typical[at] = _scale(both[0], reals)
        exponents[at] += shift
        for i in range(n):
            for j in range(n):
                both[1, j, i] = both[0, i, j]
        by_rows, by_columns = _count_rows(both[0], counts[0]), _count_rows(both[1], counts[1])
        side, terms[at], digit = int(by_columns < by_rows), min(by_rows, by_columns), 0
        for count in range(1, n + 1):
            for i in range(n):
                left = count * (counts[side, i] == count)
                while left:  # twice for the first kind, of which one copy has the fixed sign
                    for j in range(n):
                        rows[at, digit, j] = both[side, i, j]
                    copies[at, digit] = left * (digit > 0)
                    left, digit = (left - 1) * (digit == 0), digit + 1
