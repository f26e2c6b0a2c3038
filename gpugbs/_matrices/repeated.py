"""Describe a loop hafnian by its distinct vertices, for the algorithms that use structure.

A symmetric matrix is read as a graph. Its rows are the *vertices*, its entries the *edges*, and its
diagonal entries the *loops*, which let a vertex stay unpaired. A *weight* is an edge or a loop.
Equal vertices, such as the photons in one mode, are stored once, with their number of *copies*.

numba compiles the functions that are marked `kernel` or `inlined`. They cannot allocate arrays, so
their callers supply all memory.
"""

import copy
import math
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from gpugbs._backends.tasks.digits import ACCURACY
from gpugbs._core.compiled.jit import inlined, kernel
from gpugbs._core.types import Array
from gpugbs._matrices.scaled import Scaled
from gpugbs._states.linalg import components

# `_balance` stops after so many rounds at the latest. The number is chosen. Any scales give the
# same hafnian, so stopping early costs only floating-point range.
_BALANCING_ROUNDS = 64
_DIRECTIONS = np.exp(2j * np.pi * np.arange(1024) / 1024)  # in which a weight can be shaken


class Neighbours(NamedTuple):
    """A graph's adjacency lists. The neighbours of v are listed[starts[v] : starts[v + 1]]."""

    starts: Array
    listed: Array

    def degrees(self) -> Array:
        """Return each vertex's number of neighbours, among which it does not count itself."""
        return self.starts[1:] - self.starts[:-1]


class Repeated:
    """A graph whose vertex i comes in counts[i] copies, between which the edge is edges[i, i].

    `accuracy` is the relative error that its hafnian may have.

    `edges` is a complex matrix with a row for each distinct vertex, and `loops` has an entry for
    each, which is 0 in a plain hafnian. `size` is the number of vertices with all their copies.
    """

    def __init__(
        self, edges: Array, loops: Array, counts: Array, accuracy: float = ACCURACY
    ) -> None:
        self.edges, self.loops, self.counts, self.accuracy = edges, loops, counts, accuracy
        self.size: int = sum(counts.tolist())
        self.has_loops = any(loops.tolist())

    @classmethod
    def of(cls, matrix: Array, has_loops: bool) -> "Repeated":
        """Return the graph of a matrix, with every row as a vertex of its own."""
        return cls(matrix, matrix.diagonal() * has_loops, np.ones(len(matrix), dtype=np.int64))

    def parts(self) -> list["Repeated"]:
        """Return the graph of each connected part.

        `components` lists the vertices of each. The parts have the default `accuracy`. Their
        relative errors add up in the product, so the caller that forms it divides that among them.
        """
        return [
            Repeated(self.edges[np.ix_(own, own)], self.loops[own], self.counts[own])
            for own in components((self.edges != 0) | (self.edges.T != 0))
        ]

    @property
    def own_edges(self) -> Array:
        """The edge between two copies of each vertex, or 0 if it has only one."""
        return self.edges.diagonal() * (self.counts > 1)

    @cached_property
    def neighbours(self) -> Neighbours:
        """The adjacency lists, in which two vertices are neighbours if their edge is not zero."""
        starts = np.zeros(len(self.edges) + 1, dtype=np.int64)
        listed = np.empty(self.edges.size, dtype=np.int32)
        if not _list_neighbours(self.edges, starts, listed):
            # A matrix that is symmetric only to rounding may have a zero on one side of an edge.
            _list_neighbours(
                np.ascontiguousarray((self.edges != 0) | (self.edges.T != 0), complex),
                starts,
                listed,
            )
        return Neighbours(starts, listed[: starts[-1]])

    @cached_property
    def exponents(self) -> Array:
        """For each vertex, the power of two that scales its largest weight to about 1.

        To scale vertex v is to multiply its loop, its row and its column by 2^exponents[v].
        """
        exponents = np.zeros(len(self.edges), dtype=np.int64)
        _balance(self.edges, self.loops, self.counts, self.neighbours, exponents)
        return exponents

    @cached_property
    def edge_list(self) -> tuple[Array, Array]:
        """The rows and the columns of the edges, in the order of `neighbours`."""
        near = self.neighbours
        return np.arange(len(self.edges)).repeat(near.degrees()), near.listed

    @cached_property
    def sides(self) -> tuple[Array, Array] | None:
        """The two sides with their vertices' copies, if the graph is connected and bipartite.

        Each side lists its vertices, once for every copy, and all edges run between the two sides.
        A graph with a loop, or with an edge between two copies, does not count as bipartite.
        """
        sides, queue = np.zeros((2, len(self.edges)), dtype=np.int64)
        if self.has_loops or self.own_edges.any() or not _colour(self.neighbours, sides, queue):
            return None
        first, second = (np.flatnonzero(sides == side) for side in (1, -1))
        return first.repeat(self.counts[first]), second.repeat(self.counts[second])

    def weights(self) -> Array:
        """Return all edges and loops that can be part of a term, in one list."""
        return np.concatenate([self.edges[self.edge_list], self.own_edges, self.loops])

    def log_weight(self, log_size: float, power: int) -> float:
        """Return log(|lHaf|^power/∏sᵢ!) for the pattern s that has this graph, given log|lHaf|.

        `power` is 2 for a pure state. It is 1 for a mixed one, whose graph has every mode twice.

        lHaf is the loop hafnian, and sᵢ the number of photons in mode i. The result is the
        logarithm of the pattern's probability over that of the vacuum. The sum over `counts` is log
        ∏sᵢ! for a pure state and twice that for a mixed one, so power/2 times it is right for both.
        """
        return power * (log_size - sum(map(math.lgamma, self.counts + 1)) / 2)

    def has_no_signs(self) -> bool:
        """Tell whether every weight is real and not negative, so that no terms can cancel."""
        weights = self.weights()
        return not (weights.imag.any() or (weights.real < 0).any())

    def pattern(self) -> "Repeated":
        """Return the graph with 1 in the place of every weight that is not zero.

        Its hafnian counts the terms of this one's, and so is zero only if there are none.
        """
        return Repeated((self.edges != 0) + 0j, (self.loops != 0) + 0j, self.counts)

    def shaken(self, share: float, gauge: complex) -> "Repeated":
        """Return the graph with each weight changed by this share, in a direction of its own.

        The directions are scattered over the complex plane, and are the same in every call. Each
        vertex is also scaled by `gauge`.

        That multiplies a loop by `gauge` and an edge by its square. `checked.py` compares the
        hafnians of the two graphs. It takes a share so small that a sound value hardly moves, while
        every rounding falls anew, so a large difference shows that the digits are lost. The gauge,
        which it divides out again, keeps two results that are mere rounding from being equal by
        chance.
        """
        # The copy keeps what is cached. The zeros stay where they are, so the structure holds for
        # both graphs, and `exponents` need only be roughly right.
        shaken = copy.copy(self)
        shaken.edges, shaken.loops = np.zeros(self.edges.shape, complex), gauge * self.loops
        _shake(self.edges, self.neighbours, share, gauge, shaken.edges, shaken.loops)
        return shaken


class Algorithm(Protocol):
    """A way to the hafnian of a `Repeated`, which may need some structure."""

    @property
    def work(self) -> float:
        """The time in complex multiply-adds, or infinity if the graph lacks the structure."""

    def value(self) -> Scaled | None:
        """Return the hafnian as mantissa·2^exponent, or None if too many digits were lost."""


@inlined
def _nudge(share: float, angle: float) -> complex:
    """Return about 1 + share·exp(i·angle), from a table."""
    return 1 + share * _DIRECTIONS[int(angle * len(_DIRECTIONS) / (2 * math.pi)) % len(_DIRECTIONS)]


@kernel
def _shake(
    edges: Array, near: Neighbours, share: float, gauge: complex, shaken: Array, loops: Array
) -> None:
    """Fill in the shaken edges that are not zero, and shake the loops in place.

    Each vertex has a *mark*, and the product of two marks is the angle of their edge's direction.
    That keeps the matrix symmetric, and needs no random numbers. The 1000 and the 321 are
    arbitrary, and only make the angles large and irregular. `shaken` must start as zeros, and
    `loops` must already hold the gauge.
    """
    for vertex in range(len(edges)):
        mark = math.sqrt(1e3 * vertex + 321)
        loops[vertex] *= _nudge(share, mark)
        shaken[vertex, vertex] = gauge * gauge * edges[vertex, vertex] * _nudge(share, mark * mark)
        for other in near.listed[near.starts[vertex] : near.starts[vertex + 1]]:
            nudge = _nudge(share, mark * math.sqrt(1e3 * other + 321))
            shaken[vertex, other] = gauge * gauge * edges[vertex, other] * nudge


@kernel
def _colour(near: Neighbours, sides: Array, queue: Array) -> bool:
    """Give neighbours opposite sides, from vertex 0 on. Return whether that reaches them all.

    `sides` starts as zeros and receives ±1, and `queue` is room for a breadth-first search. The
    result is also False if two neighbours fall on one side, since the graph is then not bipartite.
    """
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
def _list_neighbours(edges: Array, starts: Array, listed: Array) -> bool:
    """Fill in the adjacency lists from the rows. Return whether each edge has its mirror image."""
    found, is_mirrored = 0, True
    for vertex in range(len(edges)):
        for other in range(len(edges)):
            if edges[vertex, other] != 0 and other != vertex:
                listed[found], found = other, found + 1
                is_mirrored &= edges[other, vertex] != 0
        starts[vertex + 1] = found
    return is_mirrored


@kernel
def _balance(edges: Array, loops: Array, counts: Array, near: Neighbours, exponents: Array) -> None:
    """Find the powers of two that bring each vertex's largest weight near 1.

    A vertex moves only half of the way at a time, so that the two ends of an edge share its size.

    `exponents` starts as zeros and receives the result. `largest` is the binary exponent of a
    vertex's largest weight under the present scales, or `absent` if it has no weight. The vertex
    stays as it is if that is between −1 and 2, which means a weight between ¼ and 4.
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
