"""Grow a loop hafnian vertex by vertex. `hafnian` and the method `chain` share this code.

A vertex is *open* while it has an edge to one that is yet to come, and comes in nᵢ equal copies.
The table has an entry for each choice of aᵢ ≤ nᵢ copies of the open vertices. That is the hafnian
of those, without loops, and of all closed vertices, with theirs, divided by √∏aᵢ!. The first open
vertex's index runs fastest. docs/structure.md derives the steps.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._core.compiled.jit import helper, inlined
from gpugbs._core.types import Array

MAX_OPEN = 62  # more would need over 2⁶² entries
MAX_COPIES = 1024
_ROOTS = np.sqrt(np.arange(MAX_COPIES + 1.0))


class Frontier(NamedTuple):
    """The open vertices and their table, with room to grow."""

    table: Array
    extent: Array  # the number of open vertices, and that of the table's entries
    vertices: Array  # of each open one: which it is, its copies, and its edge to the newcomer
    copies: Array
    links: Array
    roots: Array  # √k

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
    for at in range(length):
        table[np.uint64(to + at)] += factor * table[np.uint64(source + at)]


@helper
def add(frontier: Frontier, vertex: int, count: int, self_edge: complex) -> None:
    """Open a vertex. Each new copy is matched with an earlier one, or along one of `links`."""
    table, roots, (opened, size) = frontier.table, frontier.roots, frontier.extent
    for held in range(count):
        last, new, stride, inverse = held * size, (held + 1) * size, 1, 1 / roots[held + 1]
        for at in range(new, new + size):
            table[at] = 0
        if held:
            _add_multiple(table, new, last - size, size, roots[held] * inverse * self_edge)
        for axis in range(opened):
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

    The copies that an entry leaves out take their loop. This is Horner's rule, in place.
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

    They are also multiplied by `gauge`, a factor that serves to change the rounding.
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

    The coefficients of the powers of w/`radius` go to `out`. `buffers` is room for two tables.
    """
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
