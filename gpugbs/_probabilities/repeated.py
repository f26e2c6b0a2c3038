"""A loop hafnian by its distinct vertices, and what its shortcuts have in common."""

import cmath
import math
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from gpugbs._compiled.jit import kernel
from gpugbs._types import Array

TOLERANCE = 1e-9  # relative; a shortcut that cannot show so much gives way to the sweep
_BALANCING_ROUNDS = 64


class Scaled(NamedTuple):
    """mantissa·2^exponent"""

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
    def log_size(self) -> float:
        size = abs(self.mantissa)
        return math.log(size) + self.exponent * math.log(2) if size else -math.inf


class Neighbours(NamedTuple):
    """Those of vertex v are listed[starts[v] : starts[v + 1]]."""

    starts: Array
    listed: Array


class Repeated:
    """Vertex i comes in counts[i] copies, between which the edge is edges[i, i]."""

    def __init__(self, edges: Array, loops: Array, counts: Array) -> None:
        self.edges, self.loops, self.counts = edges, loops, counts

    @cached_property
    def neighbours(self) -> Neighbours:
        starts = np.zeros(len(self.edges) + 1, dtype=np.int64)
        listed = np.empty(self.edges.size, dtype=np.int32)
        _list_neighbours(self.edges, starts, listed)
        return Neighbours(starts, listed[: starts[-1]])

    @cached_property
    def exponents(self) -> Array:
        """With each vertex scaled by this power of two, its largest weight is about 1."""
        exponents = np.zeros(len(self.edges), dtype=np.int64)
        _balance(self.edges, self.loops, self.counts, self.neighbours, exponents)
        return exponents


class Shortcut(Protocol):
    """A way to the hafnian of a `Repeated` that has some structure."""

    @property
    def work(self) -> float:
        """It is infinite if the structure is not there."""

    def value(self) -> Scaled | None:
        """It is None if too many digits were lost."""


@kernel
def _list_neighbours(edges: Array, starts: Array, listed: Array) -> None:
    """Both ways, since a matrix that is symmetric only to rounding may have a zero on one side."""
    found = 0
    for vertex in range(len(edges)):
        for other in range(len(edges)):
            if (edges[vertex, other] != 0 or edges[other, vertex] != 0) and other != vertex:
                listed[found] = other
                found += 1
        starts[vertex + 1] = found


@kernel
def _balance(edges: Array, loops: Array, counts: Array, near: Neighbours, exponents: Array) -> None:
    """All steps are half steps, so that the two ends of an edge share its size."""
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
