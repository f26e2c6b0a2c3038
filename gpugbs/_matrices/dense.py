"""Compute the hafnians of a stack of matrices without structure, in one batch of sweeps.

A hafnian loses digits if its terms cancel. A first pass, the *survey* of `surveyed.py`, has bounded
the sum of their moduli for each matrix, and nearly every value is large enough beside that. The
others pass through ever more costly tests, and only a few remain in doubt. Values in single
precision are not tested.

A sweep is the algorithm of docs/sweep.md. A *row* here is the index of a matrix in the stack.

A matrix's *size* is that bound, or 0 if its terms have one sign and stay in range. Cancellation
causes an error of at most ROUNDING times the size, which is accepted up to the share ACCURACY of
the value. A *back end* runs the sweep's `Program` on the CPU or a GPU. It takes the matrices as a
`Graph`, and a `Batch` with one *shot* for each hafnian.
"""

import math

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.batch import Batch, Graph
from gpugbs._backends.tasks.digits import ACCURACY, LEAST_AMPLITUDE, ROUNDING
from gpugbs._backends.tasks.program import Program
from gpugbs._core.compiled.jit import kernel
from gpugbs._core.types import Array
from gpugbs._matrices.scaled import divide_out
from gpugbs._matrices.sizes import suspects
from gpugbs._matrices.surveyed import Surveyed
from gpugbs._matrices.sweeps import Machine, check_fits, check_size, padded, sweep


def dense_hafnians(given: Surveyed, task: Program, machine: Machine) -> tuple[Array, Array, Array]:
    """Return the hafnians as mantissas and powers of two, and the rows that are in doubt.

    `task` is the sweep of one matrix, and `machine` holds the user's device, memory and precision.
    A matrix that is too large for the sweep or for the memory is refused.

    `given` has the `stack` of matrices × n × n and their `sizes`. It has a `backend` only if the
    user has named a GPU. Otherwise `machine.backend` chooses one for the work of all matrices
    together. `task.loops` says whether these are loop hafnians, whose *loops* are the diagonal
    entries.
    """
    count, n, _ = given.stack.shape
    check_size(n)
    backend = given.backend or machine.backend(task, count * task.work)
    check_fits(backend, task, f"a hafnian of size {n}")
    graph, batch = _batch(task, given.stack)
    # Only double precision promises digits, so only its values are checked. Both branches write the
    # hafnians to `batch.amplitudes`. If `sweep` has to split them to fit the memory, it also puts
    # NaN where the split leaves too few digits.
    if is_checked := machine.precision == "double":
        sweep(backend, task, graph, batch)
    else:
        backend.execute(task, graph, batch)
    # The back end has scaled each vertex to keep the hafnians in range, which is undone here.
    # `divide_out` divides each value in place by the product of its scales, and puts the powers of
    # two into `exponents`, so that nothing overflows.
    values, exponents = batch.amplitudes, np.empty(count, dtype=np.int64)
    divide_out(values, batch.scales, exponents)
    rows = np.empty(count, dtype=np.int64)
    rows = rows[: _list_small(values, exponents, given.sizes, rows) if is_checked else 0]
    if len(rows):
        rows = _still_in_doubt(given.stack, values, exponents, rows, task, backend)
    return values, exponents, rows


def _batch(task: Program, stack: Array) -> tuple[Graph, Batch]:
    """Return the stack as a graph and a batch, with one shot for each matrix.

    The sweep takes the vertices in pairs, so an odd number is padded with one that has no edges,
    and a loop of 1. That leaves a loop hafnian as it is, and a plain one is 0 either way.

    A *vertex* is an index of a matrix, and its *edges* are its entries off the diagonal. `padded`
    adds a last row and column of zeros. `Batch.placed` takes the vertices of each shot, which here
    are all of them in order, and their loops.
    """
    shots, n, _ = stack.shape
    loops = None
    if task.loops:
        loops = np.ones((shots, n + n % 2), dtype=complex)
        loops[:, :n] = stack.diagonal(axis1=1, axis2=2)
    if n % 2:
        stack = padded(stack)
    vertices = np.arange(n + n % 2, dtype=np.int32)[None].repeat(shots, 0)
    return Graph(stack), Batch.placed(vertices, loops)


@kernel
def _list_small(values: Array, exponents: Array, sizes: Array, rows: Array) -> int:
    """List the values that are too small for their size to vouch for, and return their number.

    Their indices go to the start of `rows`. A value that is NaN or overflows is listed too.
    """
    found = 0
    for row in range(len(values)):
        value = math.ldexp(abs(values[row]), exponents[row])
        if not sizes[row] * (ROUNDING / ACCURACY) <= value < math.inf:
            rows[found], found = row, found + 1
    return found


def _still_in_doubt(
    stack: Array, values: Array, exponents: Array, rows: Array, task: Program, backend: Bounded
) -> Array:
    """Take a closer look at these rows, and return those that may have lost their digits.

    A value that may have underflowed becomes NaN, and one that has no term at all becomes 0.

    Both changes are made in place. The sweep scales each vertex's entries to about 1, so a mantissa
    below LEAST_AMPLITUDE may have underflowed. `suspects` then judges each value, from the
    logarithm of its modulus, by a closer estimate of its terms than the survey's bound. It returns
    True for those that may have lost their digits, or are NaN or infinite. Its `vertices` list the
    rows that each hafnian takes from its matrix, which here are all n.
    """
    own, n = values[rows], stack.shape[1]
    own[(own != 0) & ~(np.abs(own) > LEAST_AMPLITUDE)] = np.nan
    with np.errstate(divide="ignore"):
        values[rows], logs = own, np.log(np.abs(own)) + math.log(2) * exponents[rows]
    matrices, vertices = stack[rows], np.arange(n, dtype=np.int32)[None].repeat(len(rows), 0)
    loops = matrices.diagonal(0, 1, 2) if task.loops else None
    if not len(rows := rows[suspects(matrices, loops, vertices, logs)]):
        return rows

    # A value that has vanished, or is NaN, is truly 0 if the zero entries leave the hafnian no
    # term. A sweep with 1 in the place of each entry that is not zero counts the terms.
    vanished = rows[~(np.abs(values[rows]) > 0)]
    if len(vanished := vanished[(stack[vanished] == 0).any(axis=(1, 2))]):
        graph, batch = _batch(task, (stack[vanished] != 0) + 0j)
        backend.execute(task, graph, batch)
        empty = vanished[batch.amplitudes == 0]
        values[empty], exponents[empty], rows = 0, 0, np.setdiff1d(rows, empty)
    return rows
