"""The gradient of a hafnian, from the cofactors that its sweeps report.

The *cofactor* of the edge (i, j) is the hafnian without the vertices i and j. That of the loop i is
the loop hafnian without i. A sweep (docs/sweep.md) ends with the cofactors of all edges of its last
vertex, and of its loop. So the gradient takes one sweep for each vertex, all in one batch. *Twins*
are vertices with the same edges and the same loop (see `structure.py`). They have the same
cofactors, and so share one sweep.

A cofactor is computed as a hafnian of its own if it may have lost its digits, or if the matrix has
a structure that makes all of those quicker than the sweeps.

The hafnian is linear in each edge and each loop, so the cofactors are its derivatives. A *kind* is
a set of twins. A *shot* is one sweep of a `Batch`, given as the kind of the vertex at each position
(see `_backends/tasks/batch.py`). A `Hafnian` holds the user's options, and *work* is time in
complex multiply-adds.

A *sweep* is the algorithm that builds a hafnian up over the subsets of its pairs of vertices. A
`Program` is the task that a *back end*, the CPU or a GPU, runs for it, and a `Graph` holds the
edges between the kinds. `function.machine` is the user's choice of device, memory and precision.
`pieces(count, entries)` cuts `count` items of so many entries each into slices that take little
memory.
"""

import cmath
import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.survey import modulus
from gpugbs._backends.tasks import program
from gpugbs._backends.tasks.batch import Batch, Graph
from gpugbs._backends.tasks.digits import ACCURACY
from gpugbs._backends.tasks.program import Program
from gpugbs._core.arrays import gpu_of, to_numpy
from gpugbs._core.compiled.jit import kernel
from gpugbs._core.types import Array
from gpugbs._matrices.dispatch import COUNTED_SIZE, Hafnian, least_work
from gpugbs._matrices.gradients.minors import minors, pieces, without
from gpugbs._matrices.repeated import Repeated
from gpugbs._matrices.scaled import shifted
from gpugbs._matrices.sizes import suspects
from gpugbs._matrices.structure import are_twins
from gpugbs._matrices.surveyed import complex_stack
from gpugbs._matrices.sweeps import MAX_SIZE, Swept, check_fits, padded, task_for

# A cofactor that is computed as a hafnian of its own takes so many complex multiply-adds to set up,
# and so many more for each entry of its matrix. Both are empirical weights.
_MINOR_WORK, _ENTRY_WORK = 1e6, 100


class Kinds(NamedTuple):
    """The kinds of vertex in a matrix."""

    labels: Array  # the kind of each vertex
    firsts: Array  # the first vertex of each kind
    # This is the last vertex of each kind. The entry [first, last] is the edge between two twins.
    lasts: Array

    @classmethod
    def of(cls, matrix: Array, has_loops: bool) -> "Kinds":
        """Sort the vertices of a symmetric matrix into kinds, numbered by their first vertices."""
        vertices = np.arange(len(matrix))
        _first_twins(matrix, has_loops, vertices, twins := vertices.copy())
        firsts, labels = np.unique(twins, return_inverse=True)
        # This raises each kind's entry to the highest vertex that has its label.
        np.maximum.at(lasts := firsts.copy(), labels, vertices)
        return cls(labels, firsts, lasts)


def hafnian_gradients(function: Hafnian, matrix: Any) -> Array:
    """Return ∂Haf/∂A[i, j]. An edge's cofactor is shared equally between its two entries.

    `matrix` is one matrix or a stack, and the result is a numpy array of its shape. With the device
    "auto", the sweeps of an array that lies on a GPU run on that GPU.
    """
    if function.machine.device == "auto" and (gpu := gpu_of(matrix)) is not None:
        function = replace(function, machine=replace(function.machine, device=f"cuda:{gpu}"))
    stack = complex_stack(to_numpy(matrix))
    stack, n = (stack + stack.mT) / 2, stack.shape[1]
    gradients, plain = np.zeros(stack.shape, dtype=complex), list(range(len(stack)))
    # Without loops, the hafnian of an odd number of rows is 0 whatever its entries are.
    if not stack.size or (n % 2 and not function.has_loops):
        return gradients.reshape(matrix.shape)
    # Only from this size on does it pay to look for twins and other structure. A matrix that has
    # any is taken by itself, and the indices of the others stay in `plain`.
    if n >= COUNTED_SIZE:
        plain = []
        for at, own in enumerate(stack):
            kinds = Kinds.of(own, function.has_loops)
            is_swept = _are_sweeps_quicker(function, own, kinds)
            if is_swept and len(kinds.firsts) == n:
                plain.append(at)
            else:
                gradients[at] = _gradients(function, own[None], kinds, is_swept)[0]
    # The `plain` matrices are swept together, with each vertex as a kind of its own.
    # A matrix is copied for each of its n sweeps, which makes n³ entries.
    for piece in pieces(len(plain), n**3):
        rows = np.array(plain[piece])
        gradients[rows] = _gradients(
            function, stack[rows], Kinds(*[np.arange(n)] * 3), is_swept=True
        )
    return gradients.reshape(matrix.shape)


def _are_sweeps_quicker(function: Hafnian, matrix: Array, kinds: Kinds) -> bool:
    """Tell whether sweeps give the gradient sooner than a hafnian for each cofactor would.

    With k kinds, the choice is between k sweeps and about k²/2 hafnians, so one sweep stands
    against k/2 of those. Each is priced like the whole matrix's hafnian by its cheapest algorithm,
    which is `least_work`. No sweep takes more than MAX_SIZE rows.
    """
    n, (labels, firsts, lasts) = len(matrix), kinds
    loops = matrix.diagonal()[firsts] * function.has_loops
    # A `Repeated` is the edges and loops of the kinds, with the number of copies of each.
    # `Swept(…).work` below is the work of one sweep of it.
    graph = Repeated(np.ascontiguousarray(matrix[firsts][:, lasts]), loops, np.bincount(labels))
    # `each` is the work that one such hafnian may take, beyond its set-up, if it is to beat the
    # sweep.
    each = 2 * Swept(graph, function.machine).work / len(firsts) - _MINOR_WORK - _ENTRY_WORK * n**2
    return n <= MAX_SIZE and (each < 0 or each <= least_work(graph, function.machine))


def _gradients(function: Hafnian, stack: Array, kinds: Kinds, is_swept: bool) -> Array:
    """Return the gradients of matrices that have the same kinds of vertex.

    `stack` and the result are matrices × n × n. If `is_swept`, the cofactors come from sweeps, and
    only doubtful ones are computed again. Otherwise they all stay NaN at first, which makes
    `_mended` compute each as a hafnian of its own.
    """
    (count, n, _), (labels, firsts, lasts) = stack.shape, kinds
    # A row has the cofactors of one kind's edges to all kinds, and then that of its loop.
    cofactors = np.full((count, len(firsts), len(firsts) + 1), np.nan, dtype=complex)
    edges, loops = cofactors[..., :-1], cofactors[..., -1]
    doubts = np.arange(count)
    if is_swept:
        log_values = _sweep_all(function, stack, kinds, cofactors)
        doubts = _doubts(function, stack, cofactors, log_values)
    if len(doubts):
        # Each two kinds are taken once. A kind has an edge to itself only if it has two vertices.
        a, b = np.nonzero(np.tri(len(firsts), dtype=bool) & (firsts[:, None] != lasts))
        removed = np.column_stack([firsts[a], lasts[b]])
        found = _mended(function, stack[doubts], removed, edges[doubts[:, None], a, b])
        edges[doubts[:, None], a, b] = edges[doubts[:, None], b, a] = found
        if function.has_loops:
            loops[doubts] = _mended(function, stack[doubts], firsts[:, None], loops[doubts])
    gradients = np.empty((count, n, n), dtype=complex)
    _spread(cofactors, labels, function.has_loops, gradients)
    return gradients


@lru_cache(maxsize=64)
def _sweeps(labels: tuple[int, ...], has_loops: bool) -> list[tuple[Program, Array]]:
    """Return the batches of sweeps for vertices of these kinds, each as its task and its vertices.

    In each sweep, the first vertex of one kind has changed places with the last vertex. One more
    kind, with no edges and a loop of 1, pads an odd number of vertices. That vertex can only take
    its loop, so it leaves a loop hafnian as it is.

    The vertices of a batch are sweeps × positions, and are given by their kinds. With twins (`size`
    < n), the task depends on which vertices are in the last pair, so each sweep is a batch of its
    own. Without twins, one task serves for all. `task_for` makes a task that uses the twins among
    the given vertices, and `program.hafnian` makes one for so many pairs of distinct vertices.
    """
    n, size = len(labels), max(labels) + 1
    orders = np.tile(np.array(labels + (size,) * (n % 2), dtype=np.int32), (size, 1))
    for kind, order in enumerate(orders):
        order[labels.index(kind)], order[-1] = order[-1], kind
    if size < n:
        return [(task_for(order.tolist(), has_loops), order[None]) for order in orders]
    # Without loops, the other sweeps hold all cofactors of the last vertex.
    return [(program.hafnian((n + 1) // 2, has_loops), orders if has_loops else orders[:-1])]


def _sweep_all(function: Hafnian, stack: Array, kinds: Kinds, cofactors: Array) -> Array:
    """Fill in the cofactors, and return log|hafnian| of each matrix.

    `cofactors` is matrices × kinds × (kinds + 1), as `_gradients` lays it out.
    """
    (count, n, _), (labels, firsts, lasts) = stack.shape, kinds
    edges = stack if len(firsts) == n else stack[:, firsts[:, None], lasts]
    # An odd number of vertices is padded with one that has no edges and a loop of 1.
    edges, loops = padded(edges) if n % 2 else edges, None
    if function.has_loops:
        loops = np.ones(edges.shape[:2], dtype=complex)
        loops[:, : len(firsts)] = stack[:, firsts, firsts]
    cofactors[:], copies = 0, np.bincount(labels)
    batches = _sweeps(tuple(labels.tolist()), function.has_loops)
    for task, orders in batches:
        # The device is chosen for the work of all sweeps. `check_fits` refuses a sweep that cannot
        # run in its memory even if it is split.
        backend = function.machine.backend(task, count * len(firsts) * task.work)
        check_fits(backend, task, f"the gradient of a hafnian of size {n}")
        # Each shot needs its own copy of its matrix, unless all shots share a single one.
        shots = 1 if count == 1 else len(orders)
        vertices = orders[None].repeat(count, axis=0).reshape(-1, orders.shape[1])
        batch = Batch.placed(vertices, None if loops is None else loops.repeat(shots, axis=0))
        # Giving the batch this array asks the back end to report the cofactors.
        batch.cofactors = np.zeros((len(batch), orders.shape[1] + 1), dtype=complex)
        backend.execute(task, Graph(edges.repeat(shots, axis=0)), batch)
        # A sweep that does not fit in the memory is split into smaller ones, and then reports only
        # zeros if it sees that the hafnian has no term. The cofactors need not be zero then, so NaN
        # has them computed again. `amplitudes` holds the hafnians, and `footprint` is the bytes of
        # a whole sweep. The 2 is a chosen margin for the threads' own memory.
        if not backend.fits(2 * backend.footprint(task)):
            batch.cofactors[batch.amplitudes == 0] = np.nan
        _collect(vertices, copies, batch.scales, batch.cofactors, cofactors)
    # If `_sweeps` has left out the last vertex, its row is the last column of edges in the other
    # rows.
    if len(batches) * len(orders) < len(firsts):
        cofactors[:, -1, :-1] = cofactors[..., -2]
    # All sweeps of a matrix give the same hafnian, so the first is taken.
    return batch.log_sizes()[:: len(orders)]


def _doubts(function: Hafnian, stack: Array, cofactors: Array, log_values: Array) -> Array:
    """Return the matrices whose cofactors need a closer look.

    Those are the ones whose own hafnian cancels heavily, or in which an edge has got different
    cofactors from the sweeps of its two ends. Such a cofactor becomes NaN. The hafnian serves as a
    cheap warning: it comes from the same partial sums as the cofactors, and is one number to judge
    in place of n²/2.

    The result lists indices into the stack. `log_values` is log|hafnian| of each matrix, and
    `suspects` tells whether that is too small beside its terms to have its digits. Single precision
    promises no digits, so there only cofactors that are not finite count.

    The third argument of `suspects` lists the vertices of each hafnian, which here are all n.
    ACCURACY is the relative error that is accepted, a tenth of the one that is promised.
    """
    (count, n, _), is_checked = stack.shape, function.promises_digits
    is_in_doubt = np.zeros(count, dtype=bool)
    if is_checked:
        loops = stack.diagonal(0, 1, 2) if function.has_loops else None
        is_in_doubt = suspects(stack, loops, np.arange(n)[None].repeat(count, 0), log_values)
        # A hafnian with no term is not suspect, but says nothing of its cofactors, which may have
        # terms that cancel.
        is_in_doubt |= log_values == -np.inf
    _compare_ends(cofactors, ACCURACY if is_checked else math.inf, is_in_doubt)
    return is_in_doubt.nonzero()[0]


def _mended(function: Hafnian, stack: Array, removed: Array, given: Array) -> Array:
    """Return the hafnians without each row of vertices in `removed`, as matrices × rows.

    The `given` values are kept unless they are NaN or may have lost their digits.

    `removed` is rows × 2 for edges and rows × 1 for loops, and `given` has the shape of the result.
    Below, both are flattened, so that item k is the matrix at[k] without the vertices removed[k].
    """
    n, found = stack.shape[1], given.flatten()
    at, removed = np.arange(len(stack)).repeat(len(removed)), np.tile(removed, (len(stack), 1))
    # If no vertex is left, there are no terms to judge, and `minors` gives the empty hafnian.
    is_lost = ~np.isfinite(found) | (removed.shape[1] == n)
    known = np.flatnonzero(~is_lost)
    for own in (known[piece] for piece in pieces(len(known), n * n)):
        # A single matrix is shared by all items, and need not be copied.
        matrices = stack[at[own]] if len(stack) > 1 else stack
        loops = matrices.diagonal(0, 1, 2) if function.has_loops else None
        with np.errstate(divide="ignore"):
            logs = np.log(abs(found[own]))
        # `without` lists the vertices that each item keeps.
        is_lost[own] = suspects(matrices, loops, without(n, removed[own]), logs)
    # `minors` computes these hafnians anew. It takes the rows and the columns to leave out.
    found[is_lost] = minors(function, stack, at[is_lost], removed[is_lost], removed[is_lost])
    return found.reshape(given.shape)


@kernel
def _first_twins(matrix: Array, has_loops: bool, vertices: Array, twins: Array) -> None:
    """Lower each entry of `twins`, which starts as its own vertex, to that vertex's first twin."""
    for vertex in vertices:
        for other in range(vertex):
            if twins[other] == other and are_twins(matrix, has_loops, vertex, other, vertices):
                twins[vertex] = other
                break


@kernel
def _collect(
    vertices: Array, copies: Array, scales: Array, reported: Array, cofactors: Array
) -> None:
    """Divide the scales out of each shot's cofactors, and take their mean for each kind of edge.

    A cofactor holds the scales of all vertices but those of its own edge or loop.

    `vertices` and `scales` are shots × positions, and the shots of one matrix are consecutive. A
    scale is the factor by which the back end has multiplied a vertex's edges and loop.
    reported[shot, p] is the cofactor of the edge between the last vertex and the position p, and
    the extra last column is that of its loop. The means are added to the row of the last vertex's
    kind in `cofactors`, which must start as zeros. copies[k] is the number of vertices of the kind
    k. `shifted(value, e)` is value·2^e.
    """
    last, size = vertices.shape[1] - 1, cofactors.shape[1]
    for shot in range(len(vertices)):
        row = cofactors[shot * len(cofactors) // len(vertices), vertices[shot, last]]
        # factor·2^exponent becomes 1 over the product of all scales but the last vertex's. The
        # power of two is kept apart, since the product could overflow.
        factor, exponent = 1.0, 0
        for scale in scales[shot, :last]:
            fraction, power = math.frexp(scale)
            factor, exponent = factor / fraction, exponent - power
        row[size] = shifted(factor * reported[shot, last + 1], exponent)
        for position in range(last):
            kind = vertices[shot, position]
            if kind < size:  # the padding has none
                fraction, power = math.frexp(scales[shot, position])
                # The mean is over the copies of this kind, apart from the sweep's own vertex.
                share = fraction / (copies[kind] - (kind == vertices[shot, last]))
                row[kind] += shifted(factor * share * reported[shot, position], exponent + power)


@kernel
def _compare_ends(cofactors: Array, tolerance: float, is_in_doubt: Array) -> None:
    """Make an edge's cofactor NaN if its two values differ, and mark each matrix with a NaN.

    own[a, b] comes from the sweep of the kind a, and own[b, a] from that of b. They round
    differently, so a relative gap above `tolerance` shows that digits were lost. `modulus` is a
    quick |z|, which may be up to 9% too large.
    """
    for at, own in enumerate(cofactors):
        for a in range(len(own)):
            is_in_doubt[at] |= not cmath.isfinite(own[a, len(own)])
            for b in range(a + 1):
                gap = own[a, b] - own[b, a]
                if not cmath.isfinite(gap) or modulus(gap) > tolerance * modulus(own[a, b]):
                    own[a, b] = own[b, a] = math.nan
                    is_in_doubt[at] = True


@kernel
def _spread(cofactors: Array, labels: Array, has_loops: bool, gradients: Array) -> None:
    """Give each entry of the gradient the cofactor of its kinds, or half of it for an edge."""
    for at, own in enumerate(cofactors):
        for i, a in enumerate(labels):
            for j, b in enumerate(labels):
                # This is half the mean of the values from the edge's two ends.
                gradients[at, i, j] = 0.25 * (own[a, b] + own[b, a])
            gradients[at, i, i] = own[a, len(own)] if has_loops else 0
