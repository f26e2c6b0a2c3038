"""Compute hafnians and permanents exactly, where floating point cannot give six digits.

They take from ten to several hundred times as long. Their code is compiled on demand.

The arithmetic is modulo primes (`modular.py`), and `_backends/tasks/residues.py` describes the
three algorithms. Glynn's formula gives a permanent. The *sweep* puts the vertices in pairs and goes
through all subsets of those. The *frontier* takes a sparse graph one vertex at a time, with a table
over the vertices that still await a neighbour. *Work* is time in complex multiply-adds.

A *task* names one of those algorithms together with the shape of its input, and `Weights` holds the
entries in the order in which that task reads them. A graph is a `Repeated` (`repeated.py`), whose
vertex i comes in counts[i] equal copies. A *kind* is such a distinct vertex. A matrix may be
symmetric only to rounding, so the sweep and the frontier take its lower triangle. Glynn's formula
takes the block between the two sides of a bipartite graph as it stands.

The fields of `Weights` are the entries as graphs × entries, the two vertices at the `ends` of each
entry, and each vertex's number of copies. Every double is a whole number times a power of two. So
`Modular` can make all entries whole by scaling each vertex with a power of two, for which it needs
the `ends` and the copies. It then runs the task for enough primes to fix the whole result, and
rebuilds the `values` as mantissas and powers of two.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from gpugbs._backends.select import cpu_backend
from gpugbs._backends.tasks import counting
from gpugbs._backends.tasks.permanent import MAX_PERMANENT
from gpugbs._backends.tasks.residues import (
    FrontierResidues,
    GlynnResidues,
    ResidueTask,
    SweepResidues,
)
from gpugbs._backends.tasks.task import SURELY_FITS
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes
from gpugbs._matrices.modular import Modular, Weights
from gpugbs._matrices.ordering import narrow_order
from gpugbs._matrices.repeated import Repeated
from gpugbs._matrices.scaled import Scaled
from gpugbs._matrices.sweeps import MAX_SIZE

MOST_WORK = 3e14  # about a day of one core
# A stack is taken in pieces of about so many entries. The number is chosen, to bound the memory.
_ENTRIES_AT_ONCE = 1 << 16


def exact_hafnians(stack: Array, has_loops: bool) -> tuple[Array, Array]:
    """Return the hafnians of small dense matrices, as mantissas and powers of two."""
    counts, loops = np.ones(stack.shape[1], dtype=np.int64), stack.diagonal(0, 1, 2) * has_loops
    task = _sweep_task(counts, has_loops)
    return _in_pieces(task, stack, lambda own: _sweep_weights(stack[own], loops[own], counts))


def exact_permanents(stack: Array) -> tuple[Array, Array]:
    """Return the permanents of small dense matrices, as mantissas and powers of two."""
    n = stack.shape[1]
    # Equal rows are not sought, so each row has one copy.
    task, copies = GlynnResidues((1,) * n), np.ones(n, dtype=np.int64)
    mantissas, exponents = _in_pieces(task, stack, lambda own: _glynn_weights(stack[own], copies))
    # Glynn's sum is 2ⁿ⁻¹ times the permanent.
    return mantissas, exponents - (n - 1)


def _in_pieces(
    task: ResidueTask, stack: Array, weights: Callable[[slice], Weights]
) -> tuple[Array, Array]:
    """Evaluate the task for a few matrices at a time, which bounds the memory.

    `weights` lays out the matrices in a slice of the stack. The result is the mantissas and the
    powers of two for the whole stack.
    """
    step = max(1, _ENTRIES_AT_ONCE // stack[0].size)
    pieces = (weights(slice(at, at + step)) for at in range(0, len(stack), step))
    mantissas, exponents = zip(
        *(Modular(task, own).values(memory=None) for own in pieces), strict=True
    )
    return np.concatenate(mantissas), np.concatenate(exponents)


class Exact:
    """The exact hafnian of one graph, by the cheapest of Glynn's formula, frontier and sweep."""

    def __init__(self, graph: Repeated, memory: int | None) -> None:
        """Choose the algorithm, but compute nothing yet. `memory` is the user's bound in bytes.

        Each of the `ways` is a task with a function that lays out its weights, so that only the
        chosen one's are made. A way that fits in the memory is preferred, and then the least work.
        """
        self._graph, self._memory = graph, memory
        # `narrow_order` seeks an order of the vertices that keeps the frontier's tables small.
        near, order = graph.neighbours, narrow_order(graph)
        # `near` gives the adjacency lists, and order[:2] the entries of all tables and of the
        # largest.
        frontier = FrontierResidues(order.vertices, graph.counts, *near, *order[:2])
        ways: list[tuple[ResidueTask, Callable[[], Weights]]] = [(frontier, self._frontier_weights)]
        # `size` counts every copy, and MAX_SIZE is the limit that the sweep has in floating point.
        if graph.size <= MAX_SIZE:
            weights = partial(_sweep_weights, graph.edges[None], graph.loops[None], graph.counts)
            ways.append((_sweep_task(graph.counts, graph.has_loops), weights))
        # Each side of a connected bipartite graph lists its vertices, once for every copy. Any
        # other graph has no `sides`. Glynn's formula takes at most MAX_PERMANENT rows.
        sides = graph.sides or ()
        if sides and len(sides[0]) == len(sides[1]) <= MAX_PERMANENT:
            # A bipartite graph's hafnian is a permanent, and either side may serve as its rows.
            # Both are tried, since only equal rows save work, and equal columns do not.
            for rows, columns in (sides, sides[::-1]):
                kinds, copies = np.unique(rows, return_counts=True)
                weights = partial(_glynn_weights, graph.edges[np.ix_(kinds, columns)][None], copies)
                ways.append((GlynnResidues(tuple(copies.tolist())), weights))
        self._task, self._weights = min(ways, key=lambda way: (not self._fits(way[0]), way[0].work))

    def _fits(self, task: ResidueTask) -> bool:
        """Tell whether the task fits in the free memory and the user's bound. A tiny one does."""
        # `footprint` is the bytes that it needs, and SURELY_FITS bytes are assumed to be free.
        needed, cpu = cpu_backend().footprint(task), cpu_backend()
        return needed <= SURELY_FITS or needed <= min(cpu.memory(), self._memory or needed)

    @cached_property
    def _modular(self) -> Modular:
        return Modular(self._task, self._weights())

    @cached_property
    def work(self) -> float:
        """The work, which is infinite if the tables do not fit or it would take over a day."""
        # The task's work is that for one prime. Testing it first spares a hopeless graph the scan
        # of its entries, by which `Modular` finds the number of primes.
        if self._task.work > MOST_WORK or not self._fits(self._task):
            return math.inf
        return self._modular.work if self._modular.work <= MOST_WORK else math.inf

    def value(self) -> Scaled:
        """Return the hafnian, or refuse with the cause."""
        if self.work == math.inf:
            cost = "would take over a day"
            if self._task.work <= MOST_WORK and not self._fits(self._task):
                needed = format_bytes(cpu_backend().footprint(self._task))
                cost = f"needs {needed}, which is more memory than it may use"
            raise CapacityError(
                f"a hafnian of size {self._graph.size} cannot be computed to six digits: it "
                f"cancels too heavily for double precision, and exact arithmetic {cost}"
            )
        (mantissa,), (exponent,) = self._modular.values(self._memory)
        # Glynn's sum over n rows is 2ⁿ⁻¹ times the permanent.
        halvings = self._graph.size // 2 - 1 if isinstance(self._task, GlynnResidues) else 0
        return Scaled(complex(mantissa), int(exponent) - halvings)

    def _frontier_weights(self) -> Weights:
        """Lay out the weights in the order in which `FrontierResidues` reads them.

        First come the edges in the order of the adjacency lists, then each vertex's edge between
        its own copies, and then the loops. `ends` has the two vertices of each of those, and a
        loop's second end is the number of vertices.
        """
        graph, vertices = self._graph, np.arange(len(self._graph.counts))
        rows, columns = graph.edge_list
        edges = graph.edges[np.maximum(rows, columns), np.minimum(rows, columns)]
        values = np.concatenate([edges, graph.own_edges, graph.loops])
        loop_ends = np.full_like(vertices, len(vertices))
        ends = np.hstack([[rows, columns], [vertices, vertices], [vertices, loop_ends]])
        return Weights(values[None], ends, graph.counts)


def _sweep_task(counts: Array, has_loops: bool) -> SweepResidues:
    """Return the task of the exact sweep over vertices with so many copies.

    An odd number of vertices gets one more, of a kind of its own. The last kind is ⋆, whose edges
    are the loops.
    """
    vertices = np.arange(len(counts) + 1).repeat(np.append(counts, counts.sum() % 2))
    # The kinds are numbered from 0, and ⋆ adds one more.
    kinds = int(vertices[-1]) + 2
    # `pair_up` makes many pairs equal, and gives each set of equal ones as (kind, kind, count).
    # That shortens the sweep, whose subsets only count how many pairs of each set they hold.
    return SweepResidues(tuple(counting.pair_up(vertices.tolist())), kinds, has_loops)


def _sweep_weights(edges: Array, loops: Array, counts: Array) -> Weights:
    """Lay out the weights for the sweep. A vertex that pads has no edges, and a loop of 1.

    `edges` is graphs × given × given, and `loops` is graphs × given. Each graph becomes a symmetric
    matrix of kinds × kinds, flattened. Its rows are the given vertices, then the padding if there
    is any, and last the vertex ⋆, whose edges are the loops. The diagonal has the edge between two
    copies of a vertex, or 0 if there is only one, since no term then holds that entry. The padding
    can only stay unmatched, so it leaves the hafnian as it is.
    """
    given, padding = len(counts), int(counts.sum() % 2)
    kinds, own = given + padding + 1, np.arange(given)
    lower = np.zeros((len(edges), kinds, kinds), dtype=complex)
    lower[:, :given, :given] = np.tril(edges, -1)
    lower[:, -1, :given], lower[:, -1, given:-1] = loops, 1
    values = lower + lower.swapaxes(1, 2)
    values[:, own, own] = edges[:, own, own] * (counts > 1)
    ends, counts = np.indices((kinds, kinds)).reshape(2, -1), np.append(counts, [1] * padding)
    return Weights(values.reshape(len(edges), -1), ends, counts.astype(np.int64))


def _glynn_weights(rows: Array, copies: Array) -> Weights:
    """Lay out the weights for Glynn's formula. The vertices are the distinct rows, then columns.

    `rows` is matrices × distinct rows × n, and `copies` says how often each of those rows occurs.
    The entry [i, j] is an edge between the vertices i and kinds + j.
    """
    _, kinds, n = rows.shape
    ends = np.indices((kinds, n)).reshape(2, -1) + np.array([[0], [kinds]])
    return Weights(rows.reshape(len(rows), -1), ends, np.append(copies, np.ones(n, dtype=np.int64)))
