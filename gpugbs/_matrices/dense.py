"""Compute the hafnians of a stack of matrices without structure, in one batch of sweeps.

The survey has bounded the size of each matrix's terms, and nearly every value is large enough
beside that. The others pass through ever more costly tests, and only a few are computed again.
"""

import math
from typing import Any

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.survey import ACCURACY, ROUNDING, WHOLE_LIMIT
from gpugbs._backends.tasks.batch import Batch, Graph, to_host
from gpugbs._backends.tasks.program import Program
from gpugbs._core.types import Array
from gpugbs._matrices.exact import MAX_WHOLE_ROWS, exact_hafnians
from gpugbs._matrices.repeated import Scaled
from gpugbs._matrices.sizes import suspects
from gpugbs._matrices.structure import Machine, as_given, first_trusted
from gpugbs._matrices.sweeps import LEAST_AMPLITUDE, Swept, sweep


def moduli(mantissas: Array, exponents: Array) -> Array:
    """Return |mantissa|·2^exponent, which may be 0 or inf beyond the floating-point range."""
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(np.abs(mantissas), exponents)


def dense_hafnians(
    stack: Any, sizes: Array, task: Program, machine: Machine
) -> tuple[Array, Array]:
    """Return each hafnian as a mantissa and a power of two. `sizes` are those of the survey."""
    backend, (count, n, _) = machine.backend(), stack.shape
    graph, batch = _batch(backend, task, stack)
    if machine.precision != "double":
        backend.execute(task, graph, batch)
        return _scaled(batch)
    is_split = sweep(backend, task, graph, batch)
    values, exponents = _scaled(batch)
    found = moduli(values, exponents)
    is_sound = (found >= sizes * (ROUNDING / ACCURACY)) & (found < math.inf)
    if np.count_nonzero(is_sound) < count:
        _mend(to_host(stack), values, exponents, np.flatnonzero(~is_sound), task, machine)
        found = moduli(values, exponents)
    is_rounded = count == 1 and n <= MAX_WHOLE_ROWS and (is_split or sizes[0] >= WHOLE_LIMIT)
    if is_rounded and found[0] <= 2 * WHOLE_LIMIT:
        parts = (stack := to_host(stack)).view(float)
        if not np.count_nonzero(parts != np.rint(parts)):
            return exact_hafnians(stack, task.loops)
    return values, exponents


def _batch(backend: Bounded, task: Program, stack: Any) -> tuple[Graph, Batch]:
    """Return the stack as a graph and a batch, with one shot for each matrix.

    An odd number of vertices is padded with one that has no edges, and a loop of 1.
    """
    shots, n, _ = stack.shape
    loops = None
    if task.loops:
        loops = np.ones((shots, n + n % 2), dtype=complex)
        loops[:, :n] = to_host(stack.diagonal(axis1=1, axis2=2))
    if n % 2:
        stack = backend.stack(np.pad(to_host(stack), ((0, 0), (0, 1), (0, 1))))
    vertices = np.arange(n + n % 2, dtype=np.int32)[None].repeat(shots, 0)
    return Graph(stack), Batch.placed(vertices, loops)


def _scaled(batch: Batch) -> tuple[Array, Array]:
    """Return mantissas and exponents. The scales are powers of two, so that is exact."""
    exponents = np.einsum("ij->i", np.frexp(batch.scales)[1])
    return batch.amplitudes, batch.scales.shape[1] - exponents


def _mend(
    stack: Array, values: Array, exponents: Array, rows: Array, task: Program, machine: Machine
) -> None:
    """Take a closer look at these rows, and replace the values that have lost their digits."""
    own, n = values[rows], stack.shape[1]
    own[(own != 0) & ~(np.abs(own) > LEAST_AMPLITUDE)] = np.nan
    with np.errstate(divide="ignore"):
        values[rows], logs = own, np.log(np.abs(own)) + math.log(2) * exponents[rows]
    matrices, vertices = stack[rows], np.arange(n, dtype=np.int32)[None].repeat(len(rows), 0)
    loops = matrices.diagonal(0, 1, 2) if task.loops else None
    if not len(rows := rows[suspects(matrices, loops, vertices, logs)]):
        return

    # A value that has vanished is right if the zero entries leave the hafnian no term.
    vanished = rows[~(np.abs(values[rows]) > 0)]
    if len(vanished := vanished[(stack[vanished] == 0).any(axis=(1, 2))]):
        graph, batch = _batch(backend := machine.backend(), task, (stack[vanished] != 0) + 0j)
        backend.execute(task, graph, batch)
        empty = vanished[batch.amplitudes == 0]
        values[empty], exponents[empty], rows = 0, 0, np.setdiff1d(rows, empty)

    if n > MAX_WHOLE_ROWS:
        for row in rows.tolist():
            matrix = as_given(stack[row], task.loops)
            swept = Swept(matrix, machine.backend, machine.precision)
            swept.first = Scaled(complex(values[row]), int(exponents[row]))
            values[row], exponents[row] = first_trusted(matrix, [swept], machine.memory)
    elif len(rows):
        values[rows], exponents[rows] = exact_hafnians(stack[rows], task.loops)
