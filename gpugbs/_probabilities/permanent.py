"""Permanents of matrices and of stacks of them."""

import math
from typing import Any

import numpy as np

from gpugbs import _checks
from gpugbs._errors import CapacityError, explains_memory_errors
from gpugbs._probabilities import tiny
from gpugbs._probabilities.glynn import Glynn, LongPermanent
from gpugbs._probabilities.hafnian import in_range, scaled_hafnians, square_stack
from gpugbs._tasks.batch import host_stack
from gpugbs._tasks.permanent import MAX_PERMANENT
from gpugbs._types import Array

_PLAIN_WORK = 4e7  # up to which Glynn's formula takes less time than a search for structure
_ENTRIES_AT_ONCE = 1 << 21


@explains_memory_errors
def permanent(matrix: Any, *, device: str = "auto") -> Any:
    """The permanent of an n × n matrix, or of each matrix in a stack … × n × n.

    Per A = Σ ∏ A[i, σ(i)], over all permutations σ.

    Args:
        matrix: anything that numpy can read, or a CuPy array.
        device: "auto", "cpu", "cuda", "cuda:1" or "cuda:0,1".

    Returns:
        A complex number, or a complex128 numpy array for a stack.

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
            values[rows] = in_range(*_scaled(stack[rows], device), "permanent")
    return values.reshape(stack_shape) if stack_shape else complex(values[0])


def _scaled(stack: Array, device: str) -> tuple[Array, Array]:
    """Large ones, and those that cancel, are hafnians. That finds their structure, or sweeps."""
    count, n, _ = stack.shape
    glynn = Glynn(stack) if n <= MAX_PERMANENT else None
    if glynn is not None and glynn.work <= count * _PLAIN_WORK:
        mantissas, exponents, is_done = glynn.sums(device)
    else:
        mantissas, exponents = np.empty(count, dtype=complex), np.empty(count, dtype=np.int64)
        is_done = np.zeros(count, dtype=bool)
    if len(rest := stack[~is_done]):
        whole = np.zeros((len(rest), 2 * n, 2 * n), dtype=complex)
        whole[:, :n, n:], whole[:, n:, :n] = rest, rest.swapaxes(1, 2)
        try:
            mantissas[~is_done], exponents[~is_done] = scaled_hafnians(whole, False, device)
        except LongPermanent:
            raise
        except CapacityError as error:
            cause = "has no structure that makes it quick, or cancels too heavily for that"
            raise CapacityError(f"a permanent of size {n} {cause}, and {error}") from None
    return mantissas, exponents
