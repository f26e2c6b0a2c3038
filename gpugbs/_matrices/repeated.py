"""Describe a loop hafnian by its distinct vertices, for the algorithms that use structure."""

import cmath
import copy
import math
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from gpugbs._backends.survey import ACCURACY
from gpugbs._core.compiled.jit import helper, kernel
from gpugbs._core.types import Array

TOLERANCE = 1e-9  # relative; a shortcut that cannot show so much gives way to the sweep
_BALANCING_ROUNDS = 64


class Scaled(NamedTuple):
    """The number mantissa·2^exponent, which may lie beyond the floating-point range."""

    mantissa: complex
    exponent: int

    @classmethod
    def of_log(cls, log: complex) -> "Scaled":
        exponent = round(log.real / math.log(2))
        return cls(cmath.exp(log - exponent * math.log(2)), exponent)

    def times(self, other: "Scaled") -> "Scaled":
        shift = math.frexp(abs(product := self.mantissa * other.mantissa))[1]
        return Scaled(product * 2.0**-shift, self.exponent + other.exponent + shift)

    def agrees_with(self, other: "Scaled", tolerance: float = TOLERANCE) -> bool:
        again = other.mantissa * 2.0 ** min(other.exponent - self.exponent, 999)
        return abs(self.mantissa - again) <= tolerance * abs(self.mantissa)

    @property
    def is_usable(self) -> bool:
        """Whether the value is finite and not zero, so that it can be compared with another."""
        return 0 < abs(self.mantissa) < math.inf

    @property
    def log_size(self) -> float:
        size = abs(self.mantissa)
        return math.log(size) + self.exponent * math.log(2) if size else -math.inf


class Neighbours(NamedTuple):
    """A graph's adjacency lists. The neighbours of v are listed[starts[v] : starts[v + 1]]."""

    starts: Array
    listed: Array


class Repeated:
    """A graph whose vertex i comes in counts[i] copies, between which the edge is edges[i, i].

    `accuracy` is the relative error that its hafnian may have.
    """

    def __init__(
        self, edges: Array, loops: Array, counts: Array, accuracy: float = ACCURACY
    ) -> None:
        self.edges, self.loops, self.counts, self.accuracy = edges, loops, counts, accuracy

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def own_edges(self) -> Array:
        """The edge between two copies of each vertex, or 0 if it has only one."""
        return self.edges.diagonal() * (self.counts > 1)

    @cached_property
    def neighbours(self) -> Neighbours:
        starts = np.zeros(len(self.edges) + 1, dtype=np.int64)
        listed = np.empty(self.edges.size, dtype=np.int32)
        _list_neighbours(self.edges, starts, listed)
        return Neighbours(starts, listed[: starts[-1]])

    @cached_property
    def exponents(self) -> Array:
        """For each vertex, the power of two that scales its largest weight to about 1."""
        exponents = np.zeros(len(self.edges), dtype=np.int64)
        _balance(self.edges, self.loops, self.counts, self.neighbours, exponents)
        return exponents

    @cached_property
    def edge_list(self) -> tuple[Array, Array]:
        """The rows and the columns of the edges, in the order of `neighbours`."""
        starts, listed = self.neighbours
        return np.arange(len(self.edges)).repeat(np.diff(starts)), listed

    @cached_property
    def sides(self) -> tuple[Array, Array] | None:
        """The two sides with their vertices' copies, if the graph is connected and bipartite."""
        sides, queue = np.zeros((2, len(self.edges)), dtype=np.int64)
        if self.loops.any() or self.own_edges.any() or not _colour(self.neighbours, sides, queue):
            return None
        first, second = (np.flatnonzero(sides == side) for side in (1, -1))
        return first.repeat(self.counts[first]), second.repeat(self.counts[second])

    def weights(self) -> Array:
        """Return all edges and loops that can be part of a term, in one list."""
        return np.concatenate([self.edges[self.edge_list], self.own_edges, self.loops])

    def has_no_signs(self) -> bool:
        """Tell whether every weight is real and not negative, so that no terms can cancel."""
        weights = self.weights()
        return not (weights.imag.any() or (weights.real < 0).any())

    def pattern(self) -> "Repeated":
        """Return the graph with 1 in the place of every weight that is not zero."""
        return Repeated((self.edges != 0) + 0j, (self.loops != 0) + 0j, self.counts)

    def shaken(self, share: float, gauge: complex) -> "Repeated":
        """Return the graph with each weight changed by this share, in a direction of its own.

        The directions are scattered over the complex plane, and are the same in every call. Each
        vertex is also scaled by `gauge`.
        """
        (rows, columns), marks = self.edge_list, np.sqrt(1e3 * np.arange(len(self.edges)) + 321)
        shaken, own = copy.copy(self), np.diag_indices(len(marks))  # it keeps what is cached
        shaken.edges = gauge**2 * self.edges
        shaken.loops = gauge * self.loops * (1 + share * np.exp(1j * marks))
        shaken.edges[rows, columns] *= 1 + share * np.exp(1j * (marks[rows] * marks[columns]))
        shaken.edges[own] *= 1 + share * np.exp(1j * marks**2)
        return shaken


class Shortcut(Protocol):
    """A way to the hafnian of a `Repeated` that has some structure."""

    @property
    def work(self) -> float:
        """The estimated work, which is infinite if the graph lacks the structure."""

    def value(self) -> Scaled | None:
        """Return the hafnian, or None if too many digits were lost."""


@helper
def are_twins(matrix: Array, has_loops: bool, a: int, b: int, members: Array) -> bool:
    """Tell whether swapping two vertices leaves all edges and any loops as they are."""
    if has_loops and matrix[a, a] != matrix[b, b]:
        return False
    for other in members:
        if other != a and other != b and matrix[a, other] != matrix[b, other]:
            return False
    return True


@kernel
def _colour(near: Neighbours, sides: Array, queue: Array) -> bool:
    """Give neighbours opposite sides, from vertex 0 on. Return whether that reaches them all."""
    sides[0], queue[0], found, visited = 1, 0, 1, 0
    while visited < found:
        vertex, visited = queue[visited], visited + 1
        for other in near.listed[near.starts[vertex] : near.starts[vertex + 1]]:
            if sides[other] == sides[vertex]:
                return False
            if sides[other] == 0:
                sides[other], queue[found], found = -sides[vertex], other, found + 1
    return found == len(sides)


@kernel
def _list_neighbours(edges: Array, starts: Array, listed: Array) -> None:
    """Fill in the adjacency lists.

    Both mirror entries are read, since a matrix that is symmetric only to rounding may have a zero
    on one side.
    """
    found = 0
    for vertex in range(len(edges)):
        for other in range(len(edges)):
            if (edges[vertex, other] != 0 or edges[other, vertex] != 0) and other != vertex:
                listed[found] = other
                found += 1
        starts[vertex + 1] = found


@kernel
def _balance(edges: Array, loops: Array, counts: Array, near: Neighbours, exponents: Array) -> None:
    """Find the powers of two that bring each vertex's largest weight near 1.

    A vertex moves only half of the way at a time, so that the two ends of an edge share its size.
    """
    absent = -(1 << 40)
    for _ in range(_BALANCING_ROUNDS):
        has_moved = False
        for vertex in range(len(edges)):
            own, largest = exponents[vertex], absent
            if loops[vertex] != 0:
                largest = math.frexp(abs(loops[vertex]))[1] + own
            if counts[vertex] > 1 and edges[vertex, vertex] != 0:
                largest = max(largest, math.frexp(abs(edges[vertex, vertex]))[1] + 2 * own)
            for other in near.listed[near.starts[vertex] : near.starts[vertex + 1]]:
                edge = edges[vertex, other]
                size = math.frexp(max(abs(edge.real), abs(edge.imag)))[1]
                largest = max(largest, size + own + exponents[other])
            if largest != absent and not -1 <= largest <= 2:
                exponents[vertex], has_moved = own - largest // 2, True
        if not has_moved:
            break
