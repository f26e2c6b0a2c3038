"""Compute a function of matrices with a row and a column left out, by its ordinary algorithms.

Such a value is a *minor*. The function is the hafnian or the permanent, whose derivatives by the
entries are minors. A hafnian's derivative by the edge (i, j) leaves out both vertices, and so two
rows and the same two columns. `MatrixFunction` in `entry.py` describes the function.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpugbs._core.arrays import to_numpy
from gpugbs._core.types import Array
from gpugbs._matrices.entry import MatrixFunction
from gpugbs._matrices.scaled import in_range
from gpugbs._matrices.surveyed import complex_stack

# A piece has about so many complex entries, which take 32 MiB. The number is chosen.
_ENTRIES_AT_ONCE = 1 << 21
_FEW_ROWS = 10  # up to so many, a search for equal rows takes longer than their minors


def pieces(count: int, entries: int) -> Iterator[slice]:
    """Cut so many items, each with so many entries, into pieces that take little memory."""
    step = max(1, _ENTRIES_AT_ONCE // max(1, entries))
    return (slice(start, start + step) for start in range(0, count, step))


def without(n: int, removed: Array) -> Array:
    """Return the indices 0 … n − 1 that are left, for each row of distinct `removed` ones.

    `removed` is items × k, and the result is items × (n − k), with each row in rising order.
    """
    is_left = (np.arange(n) != removed[:, :, None]).all(axis=1)
    return np.nonzero(is_left)[1].reshape(len(removed), n - removed.shape[1])


def minors(function: MatrixFunction, stack: Array, at: Array, rows: Array, columns: Array) -> Array:
    """Return the function of each matrix stack[at[k]] without its rows[k] and its columns[k].

    `rows` and `columns` are items × the number that is left out, which is 2 for an edge of a
    hafnian. A value beyond the range of a double is refused.
    """
    n, found = stack.shape[1], np.empty(len(at), dtype=complex)
    for own in pieces(len(at), n * n):
        down, across = without(n, rows[own]), without(n, columns[own])
        smaller = stack[at[own, None, None], down[:, :, None], across[:, None]]
        # `scaled` gives each value as a mantissa and a power of two. `in_range` multiplies those,
        # or raises an error that calls the value by this name.
        found[own] = in_range(*function.scaled(smaller), f"{function.name}'s gradient")
    return found


def permanent_gradients(function: MatrixFunction, matrix: Any) -> Array:
    """Return ∂Per/∂A[i, j], which is the permanent without the row i and the column j."""
    # The matrix may have leading axes, which become the one axis of a complex128 `stack`.
    stack = complex_stack(to_numpy(matrix))
    if (n := stack.shape[1]) <= _FEW_ROWS:
        # These list the matrix, the row and the column of every entry in the stack.
        at, rows, columns = np.indices(stack.shape).reshape(3, -1)
        return minors(function, stack, at, rows[:, None], columns[:, None]).reshape(matrix.shape)
    gradients = np.empty_like(stack)
    for index, own in enumerate(stack):  # equal rows share their minors, and so do equal columns
        # `rows` has the index of one row of each distinct sort, and `down` says for every row which
        # of those it equals. `columns` and `across` say the same for the columns.
        (_, rows, down), (_, columns, across) = (
            np.unique(own, return_index=True, return_inverse=True, axis=axis) for axis in (0, 1)
        )
        removed = (each.reshape(-1, 1) for each in np.meshgrid(rows, columns, indexing="ij"))
        found = minors(function, stack, np.full(len(rows) * len(columns), index), *removed)
        gradients[index] = found.reshape(len(rows), -1)[down.reshape(n, 1), across.ravel()]
    return gradients.reshape(matrix.shape)
