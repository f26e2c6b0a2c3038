"""The gradient of a hafnian, from the cofactors that its sweeps report.

The *cofactor* of the edge (i, j) is the hafnian without the vertices i and j. That of the loop i is
the loop hafnian without i. A sweep (docs/sweep.md) ends with the cofactors of all edges of its last
vertex, and of its loop. So the gradient takes one sweep for each vertex, all in one batch. Twins
(see `structure.py`) have the same cofactors, and need only one sweep for each kind.

A cofactor is computed as a hafnian of its own if it may have lost its digits, or if the matrix has
a structure that makes all of those quicker than the sweeps.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.tasks import program
from gpugbs._backends.tasks.batch import Batch, Graph
from gpugbs._backends.tasks.digits import ACCURACY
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

# The work of beginning a hafnian that has structure, and that for each entry of its matrix.
_MINOR_WORK, _ENTRY_WORK = 1e6, 100


class Kinds(NamedTuple):
    """The kinds of vertex in a matrix."""

    labels: Array  # the kind of each vertex
    firsts: Array  # the first vertex of each kind
    lasts: Array

    @classmethod
    def of(cls, matrix: Array, has_loops: bool) -> "Kinds":
        vertices = np.arange(len(matrix))
        _first_twins(matrix, has_loops, vertices, twins := vertices.copy())
        firsts, labels = np.unique(twins, return_inverse=True)
        np.maximum.at(lasts := firsts.copy(), labels, vertices)
        return cls(labels, firsts, lasts)


def hafnian_gradients(function: Hafnian, matrix: Any) -> Array:
    """Return ∂Haf/∂A[i, j]. An edge's cofactor is shared equally between its two entries."""
    if function.machine.device == "auto" and (gpu := gpu_of(matrix)) is not None:
        function = replace(function, machine=replace(function.machine, device=f"cuda:{gpu}"))
    stack = complex_stack(to_numpy(matrix))
    stack, n = (stack + stack.mT) / 2, stack.shape[1]
    gradients, is_plain = np.zeros_like(stack), np.ones(len(stack), dtype=bool)
    if not stack.size or (n % 2 and not function.has_loops):
        return gradients.reshape(matrix.shape)
    for at in range(len(stack) if n >= COUNTED_SIZE else 0):
        kinds = Kinds.of(stack[at], function.has_loops)
        is_swept = _are_sweeps_quicker(function, stack[at], kinds)
        if not is_swept or len(kinds.firsts) < n:
            gradients[at] = _gradients(function, stack[at, None], kinds, is_swept)[0]
            is_plain[at] = False
    plain, distinct = np.flatnonzero(is_plain), Kinds(*[np.arange(n)] * 3)
    for own in pieces(len(plain), n**3):
        gradients[plain[own]] = _gradients(function, stack[plain[own]], distinct, True)
    return gradients.reshape(matrix.shape)


def _are_sweeps_quicker(function: Hafnian, matrix: Array, kinds: Kinds) -> bool:
    """Compare one sweep with half a row of cofactors that are hafnians of their own."""
    n, (labels, firsts, lasts) = len(matrix), kinds
    loops = matrix.diagonal()[firsts] * function.has_loops
    graph = Repeated(np.ascontiguousarray(matrix[firsts][:, lasts]), loops, np.bincount(labels))
    each = 2 * Swept(graph, function.machine).work / len(firsts) - _MINOR_WORK - _ENTRY_WORK * n**2
    return n <= MAX_SIZE and (each < 0 or each <= least_work(graph, function.machine))


def _gradients(function: Hafnian, stack: Array, kinds: Kinds, is_swept: bool) -> Array:
    """Return the gradients of matrices that have the same kinds of vertex."""
    (count, n, _), (labels, firsts, lasts) = stack.shape, kinds
    # A row has the cofactors of one kind's edges to all kinds, and then that of its loop.
    cofactors = np.full((count, len(firsts), len(firsts) + 1), np.nan, dtype=complex)
    edges, loops = cofactors[..., :-1], cofactors[..., -1]
    doubts = np.arange(count)
    if is_swept:
        log_values = _sweep_all(function, stack, kinds, cofactors)
        doubts = _doubts(function, stack, cofactors, log_values)
    if len(doubts):
        a, b = np.nonzero(np.tri(len(firsts), dtype=bool) & (firsts[:, None] != lasts))
        removed = np.column_stack([firsts[a], lasts[b]])
        found = _mended(function, stack[doubts], removed, edges[doubts[:, None], a, b])
        edges[doubts[:, None], a, b] = edges[doubts[:, None], b, a] = found
        if function.has_loops:
            loops[doubts] = _mended(function, stack[doubts], firsts[:, None], loops[doubts])
    gradients = edges[:, labels[:, None], labels]
    gradients = (gradients + gradients.mT) / 4
    gradients[:, np.arange(n), np.arange(n)] = loops[:, labels] if function.has_loops else 0
    return gradients


def _sweep_all(function: Hafnian, stack: Array, kinds: Kinds, cofactors: Array) -> Array:
    """Fill in the cofactors, and return log|hafnian| of each matrix."""
    (count, n, _), (labels, firsts, lasts) = stack.shape, kinds
    size, has_loops, machine = len(firsts), function.has_loops, function.machine
    # One more kind, with no edges and a loop of 1, pads an odd number of vertices.
    edges, loops = padded(stack[:, firsts[:, None], lasts]), np.ones((count, size + 1), complex)
    loops[:, :-1], listed = stack[:, firsts, firsts], np.append(labels, np.full(n % 2, size))
    # Each kind's first vertex changes places with the last. Without loops or twins, the last row of
    # cofactors is the last column, and needs no sweep.
    rows = size - int(size == n and not has_loops)
    orders = np.tile(listed, (rows, 1))
    orders[np.arange(rows), firsts[:rows]], orders[:, -1] = listed[-1], np.arange(rows)

    cofactors[:] = 0
    for own in [np.arange(rows)] if size == n else np.arange(rows)[:, None]:
        task = task_for(orders[own[0]].tolist(), has_loops)
        if size == n:
            task = program.hafnian(len(listed) // 2, has_loops)
        backend = machine.backend(task, count * rows * task.work)
        check_fits(backend, task, f"the gradient of a hafnian of size {n}")
        shots = 1 if count == 1 else len(own)  # that have a copy of each matrix
        vertices = np.tile(orders[own], (count, 1))
        batch = Batch.placed(vertices, loops.repeat(shots, axis=0) if has_loops else None)
        batch.cofactors = np.zeros((len(batch), len(listed) + 1), dtype=complex)
        backend.execute(task, Graph(edges.repeat(shots, axis=0)), batch)
        if not backend.fits(2 * backend.footprint(task)):
            batch.cofactors[batch.amplitudes == 0] = np.nan  # a split sweep may have skipped them
        _collect(vertices, batch.scales, batch.cofactors, cofactors)
    cofactors[..., :-1] *= 1 / (np.bincount(labels) - np.eye(size)).clip(1)
    if rows < size:
        cofactors[:, -1, :-1] = cofactors[..., -2]
    return batch.log_sizes()[:: len(own)]


def _doubts(function: Hafnian, stack: Array, cofactors: Array, log_values: Array) -> Array:
    """Return the matrices whose cofactors need a closer look.

    Those are the ones whose own hafnian cancels heavily, or in which an edge has got different
    cofactors from the sweeps of its two ends. Such a cofactor becomes NaN.
    """
    edges, (count, n, _) = cofactors[..., :-1], stack.shape
    is_sound = np.ones(count, dtype=bool)
    if function.promises_digits:
        with np.errstate(invalid="ignore"):
            edges[abs(edges - edges.mT) > ACCURACY * np.minimum(abs(edges), abs(edges.mT))] = np.nan
        loops = stack.diagonal(0, 1, 2) if function.has_loops else None
        is_suspect = suspects(stack, loops, np.tile(np.arange(n), (count, 1)), log_values)
        is_sound = ~is_suspect & (log_values > -np.inf)
    return np.flatnonzero(~(is_sound & np.isfinite(cofactors).all(axis=(1, 2))))


def _mended(function: Hafnian, stack: Array, removed: Array, given: Array) -> Array:
    """Return the hafnians without each row of vertices in `removed`, as matrices × rows.

    The `given` values are kept unless they are NaN or may have lost their digits.
    """
    n, found = stack.shape[1], given.flatten()
    at, removed = np.arange(len(stack)).repeat(len(removed)), np.tile(removed, (len(stack), 1))
    is_lost = ~np.isfinite(found) | (removed.shape[1] == n)
    known = np.flatnonzero(~is_lost)
    for own in (known[piece] for piece in pieces(len(known), n * n)):
        matrices = stack[at[own]] if len(stack) > 1 else stack
        loops = matrices.diagonal(0, 1, 2) if function.has_loops else None
        with np.errstate(divide="ignore"):
            logs = np.log(abs(found[own]))
        is_lost[own] = suspects(matrices, loops, without(n, removed[own]), logs)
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
def _collect(vertices: Array, scales: Array, reported: Array, cofactors: Array) -> None:
    """Divide the scales out of each shot's cofactors, and add them up by the kinds of their edges.

    A cofactor holds the scales of all vertices but those of its own edge or loop.
    """
    last, size = vertices.shape[1] - 1, cofactors.shape[1]
    for shot in range(len(vertices)):
        row = cofactors[shot * len(cofactors) // len(vertices), vertices[shot, last]]
        factor, exponent = 1.0, 0
        for scale in scales[shot, :last]:
            fraction, power = math.frexp(scale)
            factor, exponent = factor / fraction, exponent - power
        row[size] = shifted(factor * reported[shot, last + 1], exponent)
        for position in range(last):
            kind = vertices[shot, position]
            if kind < size:  # the padding has none
                fraction, power = math.frexp(scales[shot, position])
                row[kind] += shifted(factor * fraction * reported[shot, position], exponent + power)
