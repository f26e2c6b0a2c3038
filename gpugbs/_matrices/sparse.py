"""Compute a sparse graph's hafnian in time that is exponential only in its frontier.

The graph is a `Repeated` (`repeated.py`), whose vertex v comes in counts[v] equal copies. Its
vertices are taken one at a time. A vertex is *opened* when its turn comes, and *closed* once all
its neighbours have come. A table has an entry for each choice of copies of the open vertices. That
is the hafnian of those copies, without loops, together with all closed vertices, which may take
theirs. A closed vertex has no edge to a later one, so nothing more need be known of it. The table
is rescaled after each step so that its largest entry is near 1.

The *frontier* is the open vertices, which still have a neighbour to come (see
`_matrices/frontier.py`). An entry of the table is *faint* if it is so far below the largest that it
could underflow.

The *edges* are the matrix's entries, and a vertex's *loop* is its weight if it stays unmatched. A
`Scaled` number is a mantissa with a separate power of two, so that it cannot overflow.
"""

import math
from functools import cached_property
from typing import Any

from gpugbs._backends.tasks.task import SURELY_FITS
from gpugbs._core.compiled.jit import inlined, kernel
from gpugbs._core.compiled.threads import cancelled, share
from gpugbs._core.memory import available_memory
from gpugbs._core.types import Array
from gpugbs._matrices import frontier as frontiers
from gpugbs._matrices.checked import Rounded
from gpugbs._matrices.frontier import Frontier
from gpugbs._matrices.ordering import Order, narrow_order
from gpugbs._matrices.repeated import Neighbours, Repeated
from gpugbs._matrices.scaled import Scaled, shifted

_ENTRY_WORK = 30.0  # the time of a table's entry in complex multiply-adds, an empirical weight
# A vertex may have at most so many copies. All of them are added before the table is rescaled, so
# more could leave the floating-point range within one step. The number itself is chosen.
_MOST_COPIES = 150
# An entry this far below the table's largest could underflow, although it may matter later. The
# limit is chosen so that the product of two such numbers is still a normal double.
_FAINT = 1e-140


class Sparse(Rounded):
    """The frontier algorithm. Later passes raise the faint entries, to show whether they matter.

    `Rounded` in `checked.py` states the methods' contracts. `memory` is the user's bound in bytes.

    The first pass only notes whether anything was faint. If so, its value is not plainly accurate,
    and `Rounded` computes it again for a slightly changed graph. That pass adds `_FAINT` to every
    faint number, which is more than underflow could have taken from it. So the two values differ if
    any of those has an effect on the result, and `Rounded` then rejects it.
    """

    def __init__(self, graph: Repeated, memory: int | None) -> None:
        super().__init__(graph)
        self._memory = memory

    @cached_property
    def _order(self) -> Order:
        """The order in which the vertices are taken, with the sizes of the tables that it needs."""
        return narrow_order(self.graph)

    @cached_property
    def work(self) -> float:
        """The work for the entries of all tables, or infinity if the graph is beyond the limits."""
        # An entry takes 16 bytes. The system is not asked about an amount that surely fits.
        # `largest` counts the entries of the largest table, and `entries` those of all steps'
        # tables.
        needed = 16 * self._order.largest
        room = SURELY_FITS if needed <= SURELY_FITS else available_memory()
        if needed > min(room, self._memory or room) or self.graph.counts.max() > _MOST_COPIES:
            return math.inf
        return _ENTRY_WORK * self._order.entries

    def compute(self, graph: Repeated) -> Scaled:
        """Return the unchecked hafnian of this object's graph, or of a slightly changed copy."""
        return self._own_pass[0] if graph is self.graph else self._pass(graph, _FAINT)[0]

    def is_plainly_accurate(self) -> bool:
        """Tell whether nothing can have underflowed, and no terms can have cancelled."""
        value, is_faint = self._own_pass
        # A usable value is finite and not 0. A graph has no signs if all its weights are real and
        # not negative.
        return value.is_usable and not is_faint and self.graph.has_no_signs()

    @cached_property
    def _own_pass(self) -> tuple[Scaled, bool]:
        """The result of `_pass` for the graph itself, with no faint entry raised."""
        return self._pass(self.graph, 0.0)

    def _pass(self, graph: Repeated, floor: float) -> tuple[Scaled, bool]:
        """Return the hafnian, and whether any entry or weight was faint.

        `floor` is added to each faint one.

        `graph` is this object's own, or one with the same zero entries, so the same order of the
        vertices and the same lists of neighbours serve.
        """
        counts, near = graph.counts, self.graph.neighbours
        # This allocates a frontier with room for the largest table.
        frontier = Frontier.of(round(self._order.largest))
        weights = graph.edges, graph.loops, counts, graph.exponents
        path = self._order.vertices, near, near.degrees()
        found: list[Any] = []

        def walk(_: int, counter: Array) -> None:
            found.extend(_walk(frontier, *weights, *path, floor, counter))

        # There is only one thread. `share` runs it in such a way that Ctrl-C can stop a long walk.
        # It calls walk(thread, counter), and uses the work to tell whether the walk is long.
        share(walk, 1, self.work)
        # The table holds the hafnian divided by √∏ counts[v]!, as a Fock amplitude is.
        roots = Scaled.of_log(sum(map(math.lgamma, counts[counts > 1] + 1)) / 2)
        return Scaled(complex(frontier.table[0]), found[0]).times(roots), found[1]


@inlined
def _scaled(weight: complex, exponent: int, floor: float) -> tuple[complex, bool]:
    """Return weight·2^exponent, which is raised by `floor` if it is faint, and whether it is.

    A weight is an edge or a loop. One that is exactly zero is not faint.
    """
    scaled = shifted(weight, exponent)
    is_faint = weight != 0 and abs(scaled.real) + abs(scaled.imag) < _FAINT
    return scaled + floor * is_faint, is_faint


@inlined
def _raise_faint(values: Array, floor: float) -> bool:
    """Add `floor` to the faint entries, and return whether there were any."""
    is_faint = False
    for at in range(len(values)):
        if 0 < abs(values[at].real) + abs(values[at].imag) < _FAINT:
            values[at], is_faint = values[at] + floor, True
    return is_faint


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
    floor: float,
    counter: Array,
) -> tuple[int, bool]:
    """Take the frontier through the vertices in order, which leaves one entry in its table.

    Return the power of two that this entry lacks, and whether anything was faint.

    `edges`, `loops` and `counts` are the graph's, and `near` lists each vertex's neighbours. Vertex
    v is scaled by 2^exponents[v], which brings its largest weight near 1. `left` starts as each
    vertex's number of neighbours, and counts those that are yet to come. `floor` is added to faint
    numbers, and `counter` tells whether the user has interrupted.

    `frontier.extent` holds the number of open vertices and the number of entries in the table. The
    table has an *axis* for each open vertex. `frontier.vertices` says which vertex that is, and
    `frontier.links` takes its edge to the vertex that `add` opens next.
    """
    # This leaves the table of the empty graph, whose one entry is 1.
    frontiers.clear(frontier)
    exponent, is_faint, table = 0, False, frontier.table
    for vertex in order:
        # Open the vertex, with its edges to the open ones and the edge between its own copies.
        own = exponents[vertex]
        for axis in range(frontier.extent[0]):
            other = frontier.vertices[axis]
            link, faint = _scaled(edges[vertex, other], own + exponents[other], floor)
            frontier.links[axis], is_faint = link, is_faint or faint
        own_edge, faint = _scaled(edges[vertex, vertex] * (counts[vertex] > 1), 2 * own, floor)
        frontiers.add(frontier, vertex, counts[vertex], own_edge)
        is_faint |= faint
        for other in near.listed[near.starts[vertex] : near.starts[vertex + 1]]:
            left[other] -= 1
        # Close the vertices that await no neighbour. Going backwards keeps the places of those that
        # are still to be looked at.
        for axis in range(frontier.extent[0] - 1, -1, -1):
            held = frontier.vertices[axis]
            if left[held] == 0:
                loop, faint = _scaled(loops[held], exponents[held], floor)
                # Closing multiplies the entries by the loop, which could make faint ones underflow.
                is_faint |= faint | (loop != 0 and _raise_faint(table[: frontier.extent[1]], floor))
                frontiers.close(frontier, axis, loop)
        # Keep account of the table's rescaling, and of the factor 2^own from each new copy.
        # `normalise` divides by a power of two and returns its exponent. The 1.0 is a further
        # factor, which is not needed here.
        exponent += frontiers.normalise(table[: frontier.extent[1]], 1.0) - own * counts[vertex]
        is_faint |= _raise_faint(table[: frontier.extent[1]], floor)
        if cancelled(counter):
            break
    return exponent, is_faint
