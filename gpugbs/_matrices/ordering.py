"""Order the vertices of a sparse graph so that few are open at any time.

A vertex is *open* while one of its neighbours is yet to come. `_matrices/frontier.py` computes a
hafnian vertex by vertex, in such an order. It keeps a *table* of partial hafnians, with an entry
for each choice of how many copies of each open vertex are still unmatched. That table grows
exponentially with the open vertices.

The graph is a `Repeated` (`repeated.py`), whose vertex v has counts[v] copies, which are equal rows
and columns of the hafnian's matrix. The table has ∏(counts[v] + 1) entries, over the open vertices.
A vertex is *placed* when its turn has come, and *met* once it or a neighbour is placed. The
functions share these arguments:

    near   The neighbours of v are near.listed[near.starts[v] : near.starts[v + 1]].
    left   left[v] counts the neighbours of v that are not placed yet.
    times  times[v] is 0 until v is met, then the time of that, and −1 once v is placed.

`kernel` and `helper` compile a function with numba, and only compiled code can call a `helper`.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._core.compiled.jit import helper, kernel
from gpugbs._core.types import Array
from gpugbs._matrices.repeated import Neighbours, Repeated

# An order is given up once its table has so many entries, which would take 16 TB at 16 bytes each.
_HOPELESS = 1e12
# With at most so many entries for each vertex, no better order is worth a search. The limit is
# chosen, and affects only the speed.
_CHEAP = 200.0


class Order(NamedTuple):
    """An order of the vertices, with the sizes of the tables that it needs."""

    entries: float  # of the tables of all steps together
    largest: float  # the entries of the largest table
    vertices: Array


def narrow_order(graph: Repeated) -> Order:
    """Return the best of the given order and up to three greedy ones, stopping at a cheap one.

    Each greedy order starts at the vertex where the one before it ended.

    The first starts at a vertex with the fewest neighbours. Both that and the end of an order are
    likely to lie at the rim of the graph, from where few vertices are open at once. The best order
    is the one with the fewest entries in all, and those are infinite if every order is hopeless.
    """
    size, near = len(graph.counts), graph.neighbours
    left, times, waiting = np.empty((3, size), dtype=np.int64)

    def priced(vertices: Array) -> Order:
        return Order(*_price(vertices, graph.counts, near, left, times), vertices)

    best, first = priced(np.arange(size)), int(near.degrees().argmin())
    # Two searches break ties in favour of the oldest candidate, and the third of the newest. The
    # second differs from the first only by its better start.
    for is_deep in (False, False, True):
        if best.entries <= _CHEAP * size:
            break
        vertices = np.empty(size, dtype=np.int64)
        if not _order_greedily(first, is_deep, graph.counts, near, left, times, waiting, vertices):
            continue
        best, first = min(best, priced(vertices), key=lambda each: each.entries), int(vertices[-1])
    return best


@helper
def _begin(near: Neighbours, left: Array, times: Array) -> None:
    """Mark all vertices as unmet, with all their neighbours yet to come."""
    for vertex in range(len(left)):
        left[vertex], times[vertex] = near.starts[vertex + 1] - near.starts[vertex], 0


@helper
def _place(vertex: int, counts: Array, near: Neighbours, left: Array, times: Array) -> float:
    """Place a vertex, and return the factor by which the table shrinks as vertices close.

    `left` counts each vertex's neighbours that are yet to come. `times` is −1 for a placed one.

    The vertex itself closes at once if it has no neighbour to come. So does each placed neighbour
    that was waiting only for this one.
    """
    times[vertex], shrinks = -1, counts[vertex] + 1.0 if left[vertex] == 0 else 1.0
    for other in near.listed[near.starts[vertex] : near.starts[vertex + 1]]:
        left[other] -= 1
        if times[other] < 0 and left[other] == 0:
            shrinks *= counts[other] + 1
    return shrinks


@kernel
def _price(
    order: Array, counts: Array, near: Neighbours, left: Array, times: Array
) -> tuple[float, float]:
    """Return the entries of all of an order's tables together, and those of the largest.

    A step's table is counted when the new vertex has been added, and before any has closed.
    """
    _begin(near, left, times)
    size, entries, largest = 1.0, 0.0, 1.0
    for vertex in order:
        size *= counts[vertex] + 1
        if size > _HOPELESS:
            return math.inf, math.inf
        entries, largest = entries + size, max(largest, size)
        size /= _place(vertex, counts, near, left, times)
    return entries, largest


@kernel
def _order_greedily(
    first: int,
    is_deep: bool,
    counts: Array,
    near: Neighbours,
    left: Array,
    times: Array,
    waiting: Array,
    order: Array,
) -> bool:
    """Fill `order`, at each step with the candidate that leaves the smallest table.

    Return False if the table gets hopelessly large.

    Of equal ones it takes the one that has waited longest, which suits lattices, or if `is_deep`
    the newest, which suits trees. `times` says when a vertex was met.

    The order begins with the vertex `first`. The first `count` entries of `waiting` are the
    candidates, which are met but not placed. `size` is the table's present number of entries.
    """
    _begin(near, left, times)
    waiting[0], times[first], count, clock, unmet, size = first, 1, 1, 1, 0, 1.0
    for step in range(len(order)):
        if count == 0:  # another connected part
            while times[unmet] != 0:
                unmet += 1
            waiting[0], count = unmet, 1
        chosen, least, earliest = 0, math.inf, 0
        for at in range(count):
            vertex = waiting[at]
            # This is the factor by which placing the vertex would change the table. It stays open
            # if it has neighbours to come, and it closes those that wait only for it.
            growth = counts[vertex] + 1.0 if left[vertex] else 1.0
            for other in near.listed[near.starts[vertex] : near.starts[vertex + 1]]:
                if times[other] < 0 and left[other] == 1:
                    growth /= counts[other] + 1
            time = -times[vertex] if is_deep else times[vertex]
            if growth < least or (growth == least and time < earliest):
                chosen, least, earliest = at, growth, time
        order[step] = vertex = waiting[chosen]
        waiting[chosen], count = waiting[count - 1], count - 1
        size *= (counts[vertex] + 1) / _place(vertex, counts, near, left, times)
        if size > _HOPELESS:
            return False
        for other in near.listed[near.starts[vertex] : near.starts[vertex + 1]]:
            if times[other] == 0:
                clock += 1
                waiting[count], times[other], count = other, clock, count + 1
    return True
