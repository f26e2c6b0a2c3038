"""Permanents of matrices and of stacks of them."""

import math
from typing import Any

import numpy as np

from gpugbs import _checks
from gpugbs._compiled.survey import ACCURACY, WHOLE_LIMIT
from gpugbs._errors import CapacityError, explains_memory_errors
from gpugbs._probabilities import tiny
from gpugbs._probabilities.blocks import may_have_blocks, triangular_blocks
from gpugbs._probabilities.dense import are_whole, moduli
from gpugbs._probabilities.exact import MAX_WHOLE_ROWS, Exact, exact_permanents
from gpugbs._probabilities.glynn import Glynn, LongPermanent
from gpugbs._probabilities.hafnian import in_range, scaled_hafnians, square_stack
from gpugbs._probabilities.repeated import Scaled
from gpugbs._probabilities.structure import as_given
from gpugbs._tasks.batch import host_stack
from gpugbs._tasks.permanent import MAX_PERMANENT
from gpugbs._types import Array

_PLAIN_WORK = 4e7  # up to which Glynn's formula takes less time than a search for structure
_MOST_PLAIN_ROWS = 16  # up to which the same holds for Glynn's formula in exact arithmetic
_MOST_UNSPLIT_ROWS = 18  # in a stack, up to which it takes less time than a search for blocks
_ENTRIES_AT_ONCE = 1 << 21


@explains_memory_errors
def permanent(matrix: Any, *, device: str = "auto") -> Any:
    """The permanent of an n × n matrix, or of each matrix in a stack … × n × n.

    Per A = Σ ∏ A[i, σ(i)], over all permutations σ. A matrix that can be permuted to triangular
    blocks takes only as long as those blocks do.

    A value has at least six digits, however heavily its terms cancel. One that is zero by
    interference comes out as zero or as rounding noise. One matrix of whole numbers with up to 24
    rows gets its exact value, if that is below 2⁵³.

    Args:
        matrix: anything that numpy can read, or a CuPy array.
        device: "auto", "cpu", "cuda", "cuda:1" or "cuda:0,1".

    Returns:
        A complex number, or a complex128 numpy array for a stack.

    Raises:
        CapacityError: if a value is too costly to find to six digits, or no double can hold it.

    >>> gpugbs.permanent([[1, 2], [3, 4]])
    (10+0j)
    >>> gpugbs.permanent(np.ones((2, 3, 3)))
    array([6.+0.j, 6.+0.j])
    """
    array, device = square_stack(matrix), _checks.device("device", device)
    n, stack_shape = array.shape[-1], array.shape[:-2]
    if tiny.takes(array, tiny.MAX_TINY_PERMANENT, device):
        value = tiny.evaluate(array, tiny.PERMANENT)
        if value is not None:
            return value
    values = np.ones(math.prod(stack_shape), dtype=complex)
    if array.size:
        stack, step = host_stack(array).reshape(-1, n, n), max(1, _ENTRIES_AT_ONCE // n**2)
        if not np.isfinite(stack).all():
            _checks.finite("matrix", stack.reshape(array.shape))
        for rows in (slice(at, at + step) for at in range(0, len(stack), step)):
            values[rows] = in_range(*_scaled(stack[rows], device, len(stack) == 1), "permanent")
    return values.reshape(stack_shape) if stack_shape else complex(values[0])


def _scaled(stack: Array, device: str, is_alone: bool) -> tuple[Array, Array]:
    """Return each permanent as a mantissa and a power of two, from its blocks if it has several."""
    split = []
    if is_alone or stack.shape[1] > _MOST_UNSPLIT_ROWS:
        split = [at for at, matrix in enumerate(stack) if may_have_blocks(matrix)]
    if not split:
        return _unsplit(stack, device, is_alone)
    mantissas, exponents = np.empty(len(stack), dtype=complex), np.empty(len(stack), dtype=np.int64)
    for at in split:
        mantissas[at], exponents[at] = _by_blocks(stack[at], device, is_alone)
    if len(rest := np.setdiff1d(np.arange(len(stack)), split)):
        mantissas[rest], exponents[rest] = _unsplit(stack[rest], device, is_alone)
    return mantissas, exponents


def _by_blocks(matrix: Array, device: str, is_alone: bool) -> Scaled:
    """Multiply the blocks' permanents, the small ones first, since a zero spares the others."""
    if (stacks := triangular_blocks(matrix)) is None:
        return Scaled(0j, 0)
    product = Scaled(1 + 0j, 0)
    for blocks in stacks:
        if product.mantissa:
            mantissas, exponents = _unsplit(np.ascontiguousarray(blocks), device, is_alone)
            for factor in map(Scaled, mantissas.tolist(), exponents.tolist()):
                product = product.times(factor)
    return product


def _unsplit(stack: Array, device: str, wants_whole: bool) -> tuple[Array, Array]:
    """Take Glynn's formula where it is quick, and compute again what it leaves in doubt.

    If `wants_whole`, a matrix of whole numbers gets its exact value wherever a double can hold it.
    """
    count, n, _ = stack.shape
    glynn = Glynn(stack) if n <= MAX_PERMANENT else None
    if glynn is not None and glynn.work <= count * _PLAIN_WORK:
        mantissas, exponents, is_sound, errors = glynn.sums(device)
    else:
        mantissas, exponents = np.zeros(count, dtype=complex), np.zeros(count, dtype=np.int64)
        is_sound, errors = np.zeros(count, dtype=bool), np.full(count, math.inf)
    wants_whole = wants_whole and n <= MAX_WHOLE_ROWS and bool(are_whole(stack).any())
    if not wants_whole and is_sound.all():
        return mantissas, exponents

    rows = np.flatnonzero(~is_sound | wants_whole)
    rows = _round_whole(stack, mantissas, exponents, errors, rows)
    if len(doubtful := rows[~is_sound[rows]]):
        mantissas[doubtful], exponents[doubtful] = _with_care(stack[doubtful], device)
    if wants_whole:
        errors = np.abs(mantissas) * ACCURACY * 10
        rows = _round_whole(stack, mantissas, exponents, errors, rows)
        is_held = moduli(mantissas[rows], exponents[rows]) <= 2 * WHOLE_LIMIT
        for at in rows[is_held & are_whole(stack[rows])]:
            graph = as_given(_bipartite(stack[at][None])[0], has_loops=False)
            mantissas[at], exponents[at] = Exact(graph, None).value()
    return mantissas, exponents


def _round_whole(
    stack: Array, mantissas: Array, exponents: Array, errors: Array, rows: Array
) -> Array:
    """Round those of these rows whose value is whole and known to within ½. Return the others."""
    is_known = (moduli(errors[rows], exponents[rows]) < 0.5) & are_whole(stack[rows])
    known = rows[is_known]
    parts = np.ldexp(mantissas[known].view(float).reshape(-1, 2), exponents[known, None])
    mantissas[known], exponents[known] = (parts.round() + 0.0).view(complex)[:, 0], 0
    return rows[~is_known]


def _with_care(stack: Array, device: str) -> tuple[Array, Array]:
    """Small permanents take exact arithmetic. Large ones go as hafnians, to find any structure."""
    if (n := stack.shape[1]) <= _MOST_PLAIN_ROWS:
        return exact_permanents(stack)
    try:
        return scaled_hafnians(_bipartite(stack), False, device)
    except LongPermanent:
        raise
    except CapacityError as error:
        cause = "has no structure that makes it quick, or cancels too heavily for that"
        raise CapacityError(f"a permanent of size {n} {cause}, and {error}") from None


def _bipartite(stack: Array) -> Array:
    """Return [[0, A], [Aᵀ, 0]] for each matrix A, whose hafnian is the permanent of A."""
    count, n, _ = stack.shape
    whole = np.zeros((count, 2 * n, 2 * n), dtype=complex)
    whole[:, :n, n:], whole[:, n:, :n] = stack, stack.swapaxes(1, 2)
    return whole
