"""The hafnian of a sparse graph, in time that is exponential only in its frontier."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from gpugbs import _frontier
from gpugbs._compiled.jit import inlined, kernel
from gpugbs._compiled.threads import cancelled, share
from gpugbs._frontier import Frontier
from gpugbs._memory import available_memory
from gpugbs._probabilities.ordering import Order, narrow_order
from gpugbs._probabilities.repeated import Neighbours, Repeated, Scaled
from gpugbs._tasks.task import SURELY_FITS
from gpugbs._types import Array

_ENTRY_WORK = 30.0
_MOST_COPIES = 150  # more could leave the floating-point range within one step
_SAFE_COPIES = 8  # so few cannot cancel much
_GAUGE = 1.1
# An entry this far below the table's largest could underflow, although it may matter later.
_FAINT = 1e-140


class Sparse:
    def __init__(self, graph: Repeated, memory: int | None) -> None:
        self._graph, self._memory = graph, memory

    @cached_property
    def _order(self) -> Order:
        return narrow_order(self._graph)

    @cached_property
    def work(self) -> float:
        needed = 16 * self._order.largest
        room = SURELY_FITS if needed <= SURELY_FITS else available_memory()
        if needed > min(room, self._memory or room) or self._graph.counts.max() > _MOST_COPIES:
            return math.inf
        return _ENTRY_WORK * self._order.entries

    def value(self) -> Scaled | None:
        """Where digits are at risk, a second pass has other roundings and raises faint entries."""
        counts = self._graph.counts
        value, is_faint = self._pass(1.0, 0.0)
        if is_faint or counts.max() > _SAFE_COPIES:
            again = self._pass(_GAUGE, _FAINT)[0].times(
                Scaled.of_log(-len(counts) * math.log(_GAUGE))
            )
            if not value.agrees_with(again):
                return None
        log_roots = sum(map(math.lgamma, counts[counts > 1] + 1)) / 2
        return value.times(Scaled.of_log(log_roots))

    def _pass(self, gauge: float, floor: float) -> tuple[Scaled, bool]:
        graph, frontier = self._graph, Frontier.of(round(self._order.largest))
        weights = graph.edges, graph.loops, graph.counts, graph.exponents
        found: list[Any] = []
        path = self._order.vertices, graph.neighbours, np.diff(graph.neighbours.starts)

        def walk(_: int, counter: Array) -> None:
            found.extend(_walk(frontier, *weights, *path, gauge, floor, counter))

        share(walk, 1, self.work)
        return Scaled(complex(frontier.table[0]), found[0]), found[1]


@inlined
def _scaled(weight: complex, exponent: int) -> complex:
    return complex(math.ldexp(weight.real, exponent), math.ldexp(weight.imag, exponent))


@kernel
def _walk(
    frontier: Frontier,
    edges: Array,
    loops: Array,
    counts: Array,
    exponents: Array,
    order: Array,
    near: Neighbours,
    left: Array,
    gauge: float,
    floor: float,
    counter: Array,
) -> tuple[int, bool]:
    """Return the power of two that the table's one entry lacks, and whether any was faint."""
    _frontier.clear(frontier)
    exponent, is_faint, table = 0, False, frontier.table
    for vertex in order:
        own = exponents[vertex]
        for axis in range(frontier.extent[0]):
            other = frontier.vertices[axis]
            frontier.links[axis] = _scaled(edges[vertex, other], own + exponents[other])
        _frontier.add(frontier, vertex, counts[vertex], _scaled(edges[vertex, vertex], 2 * own))
        for other in near.listed[near.starts[vertex] : near.starts[vertex + 1]]:
            left[other] -= 1
        for axis in range(frontier.extent[0] - 1, -1, -1):
            held = frontier.vertices[axis]
            if left[held] == 0:
                _frontier.close(frontier, axis, _scaled(loops[held], exponents[held]))
        exponent += _frontier.normalise(table[: frontier.extent[1]], gauge) - own * counts[vertex]
        for at in range(frontier.extent[1]):
            if 0 < abs(table[at].real) + abs(table[at].imag) < _FAINT:
                table[at], is_faint = table[at] + floor, True
        if cancelled(counter):
            break
    return exponent, is_faint
