"""Grow a loop hafnian vertex by vertex. `hafnian` and the method `chain` share this code.

A vertex is *open* while it has an edge to one that is yet to come, and is *closed* after that.
Vertex i comes in nᵢ equal copies. The table T has an entry for each choice of aᵢ ≤ nᵢ copies of the
open vertices. That is the hafnian of those, without loops, and of all copies of the closed
vertices, with their loops. It is divided by √∏aᵢ! and by the closed vertices' √∏nᵢ!, as a Fock
amplitude is. docs/structure.md derives the steps.

A new vertex can be matched only with open ones, so the table needs no axis for a closed one. A
vertex's loop enters only when it closes. `chain` relies on that, since measuring a mode changes the
loops of the vertices that have an edge to it.

The table is a flat array with one *axis* for each open vertex, in the order in which they were
opened. The first open vertex's index runs fastest. An axis's *stride* is the distance between two
entries that differ by one copy of its vertex, and is ∏(nᵢ + 1) over the earlier axes.

A *loop* is the weight that a copy contributes if it is matched with no other. `@helper` and
`@inlined` compile a function with numba for other compiled code to call, and the second merges it
into its callers.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._core.compiled.jit import helper, inlined
from gpugbs._core.types import Array

# This is the most open vertices. Each at least doubles the table, so more would need over 2⁶²
# entries.
MAX_OPEN = 62
# This is the most copies of a vertex. It is chosen, and sets the length of the table of roots.
MAX_COPIES = 1024
_ROOTS = np.sqrt(np.arange(MAX_COPIES + 1.0))


class Frontier(NamedTuple):
    """The open vertices and their table, with room to grow."""

    table: Array
    extent: Array  # the number of open vertices, and that of the table's entries
    # The next three have an entry for each axis. They say which vertex it is, how many copies that
    # has, and what its edge to the next new vertex is. The caller fills in `links`.
    vertices: Array
    copies: Array
    links: Array
    roots: Array  # roots[k] is √k

    @classmethod
    def of(cls, entries: int) -> "Frontier":
        """Allocate a frontier whose table can hold so many entries."""
        vertices, copies = np.empty((2, MAX_OPEN), dtype=np.int64)
        table, links = np.empty(entries, dtype=complex), np.empty(MAX_OPEN, dtype=complex)
        return cls(table, np.empty(2, dtype=np.int64), vertices, copies, links, _ROOTS)


@inlined
def clear(frontier: Frontier) -> None:
    """Reset the frontier to the empty graph, whose hafnian is 1."""
    frontier.extent[0], frontier.extent[1], frontier.table[0] = 0, 1, 1


@inlined
def _add_multiple(table: Array, to: int, source: int, length: int, factor: complex) -> None:
    """Add `factor` times the `length` entries from `source` on to those from `to` on."""
    # Unsigned indices spare numba its test for negative ones.
    for at in range(length):
        table[np.uint64(to + at)] += factor * table[np.uint64(source + at)]


@helper
def add(frontier: Frontier, vertex: int, count: int, self_edge: complex) -> None:
    """Open a vertex that has `count` copies, with the edge `self_edge` between any two of them.

    The vertex becomes the last axis, so the table as it stands is the block with none of its
    copies, and each copy appends a block of the same size. A new copy is matched with one of the h
    earlier ones, or along one of `links` with one of the aᵢ copies of an open vertex. With the
    factorials that T is divided by, that gives

        T[a, h + 1] = (√h·self_edge·T[a, h − 1] + Σᵢ √aᵢ·links[i]·T[a − eᵢ, h])/√(h + 1)

    Here a − eᵢ has one copy fewer on the axis i. In the code h is `held`, and the blocks for h and
    h + 1 begin at `last` and `new`. The caller must have allocated room for the larger table.
    """
    table, roots, (opened, size) = frontier.table, frontier.roots, frontier.extent
    for held in range(count):
        last, new, stride, inverse = held * size, (held + 1) * size, 1, 1 / roots[held + 1]
        for at in range(new, new + size):
            table[at] = 0
        if held:
            _add_multiple(table, new, last - size, size, roots[held] * inverse * self_edge)
        for axis in range(opened):
            # In each `span` of entries, those with a copies on this axis form one run of the length
            # `stride`. An axis without an edge to the new vertex is skipped.
            span, link = stride * (frontier.copies[axis] + 1), frontier.links[axis] * inverse
            for start in range(0, size if link != 0 else 0, span):
                for a in range(1, frontier.copies[axis] + 1):
                    at = start + a * stride
                    _add_multiple(table, new + at, last + at - stride, stride, roots[a] * link)
            stride = span
    frontier.vertices[opened], frontier.copies[opened] = vertex, count
    frontier.extent[0], frontier.extent[1] = opened + 1, size * (count + 1)


@helper
def close(frontier: Frontier, axis: int, loop: complex) -> None:
    """Remove the open vertex at place `axis`, and sum the table over its copies.

    The copies that an entry leaves out take their loop. If the vertex has n copies, the a that do
    not can be chosen in C(n, a) ways. With the factorials that T is divided by, that gives

        T′ = Σₐ loopⁿ⁻ᵃ·√(n!/a!)/(n − a)!·T[a]

    The weight of T[a − 1] is loop·√a/(n − a + 1) times that of T[a], so Horner's rule applies. It
    works in place, since the index `to` that is written never passes the one that is read.
    """
    table, (opened, size), count, stride = frontier.table, frontier.extent, frontier.copies[axis], 1
    for earlier in range(axis):
        stride *= frontier.copies[earlier] + 1
    to = 0
    for start in range(0, size, stride * (count + 1)):
        for at in range(start, start + stride):
            total = table[np.uint64(at)]
            for a in range(1, count + 1):
                share = frontier.roots[a] / (count - a + 1)
                total = total * (loop * share) + table[np.uint64(at + a * stride)]
            table[np.uint64(to)] = total
            to += 1
    for later in range(axis + 1, opened):
        frontier.vertices[later - 1] = frontier.vertices[later]
        frontier.copies[later - 1] = frontier.copies[later]
    frontier.extent[0], frontier.extent[1] = opened - 1, to


@helper
def normalise(values: Array, gauge: float) -> int:
    """Divide the values by a power of two that brings them near 1, and return its exponent.

    They are also multiplied by `gauge`, a factor near 1 that changes all later rounding. A caller
    can thus test for rounding errors, by comparing its answers with two gauges.

    The largest |Re| + |Im| comes to lie between ½ and 1, before the gauge. The exponent is at least
    −1000, so that the factor 2^−exponent cannot overflow. A gauge of 1 rounds nothing.
    """
    largest = 0.0
    for value in values:
        largest = max(largest, abs(value.real) + abs(value.imag))
    exponent = max(math.frexp(largest)[1], -1000)
    factor = math.ldexp(gauge, -exponent)
    for at in range(len(values)):
        values[at] = complex(values[at].real * factor, values[at].imag * factor)
    return exponent


@helper
def polynomial(frontier: Frontier, loops: Array, radius: float, buffers: Array, out: Array) -> None:
    """Expand the hafnian of all copies in w, where the loops are `loops[vertex]` + w·`links`.

    The coefficients of the powers of w/`radius` go to `out`. `buffers` is room for two tables. That
    is enough, since closing a vertex of n copies divides the entries by n + 1, and multiplies the
    coefficients of each by no more than that.

    This closes all open vertices as `close` does, one axis after another, but leaves the frontier
    as it is. Each entry of the shrinking table is a polynomial, stored as `terms` consecutive
    coefficients from the constant on. The two buffers hold that table in turn.

    Each copy of a vertex whose link is not zero raises the degree by one, and `out` needs room for
    the last degree plus one. The caller chooses `radius` to keep the coefficients in range.
    """
    # For `chain`, `links` has the edges to the mode that is to be drawn, and w is that mode's
    # variable. The derivatives in w match its photons with the copies of the open vertices.
    source, (opened, size), terms = frontier.table, frontier.extent, 1
    for axis in range(opened):
        count = frontier.copies[axis]
        link = frontier.links[axis] * radius
        target = buffers[axis & 1]
        loop, grows, size = loops[frontier.vertices[axis]], int(link != 0), size // (count + 1)
        width = terms + grows * count
        for entry in range(size):
            to, at, filled = entry * width, entry * (count + 1) * terms, terms
            for power in range(terms):
                target[to + power] = source[at + power]
            for a in range(1, count + 1):
                share, below = frontier.roots[a] / (count - a + 1), 0j
                # This is a step of Horner's rule. The `filled` coefficients so far are multiplied
                # by constant + slope·w/radius, and the entry for a copies is added. `below` carries
                # a coefficient's product with the slope to the next power.
                constant, slope = loop * share, link * share
                for power in range(filled):
                    own = target[to + power]
                    target[to + power], below = own * constant + below, own * slope
                if grows:
                    target[to + filled] = below
                    filled += 1
                for power in range(terms):
                    target[to + power] += source[at + a * terms + power]
        source, terms = target, width
    for power in range(terms):
        out[power] = source[power]
