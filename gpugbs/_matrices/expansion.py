"""Compute one tiny permanent by expanding it along its rows, in a single compiled call.

Going through a back end would take several times as long. For a set S of k columns of the matrix A,
let P(S) be the permanent of those columns and the first k rows. Asking which column the last of
these rows takes gives

    P(S) = Σ_{j ∈ S} A[k − 1, j]·P(S − j)

This adds up only the permanent's own terms, so it loses digits only where those cancel.

A *back end* is the general machinery that runs a job on the CPU's threads or on a GPU. The tests of
scale and accuracy that are used here are those of `_backends/survey.py`.

numba compiles the functions that are marked `kernel` or `inlined`, and merges the latter into their
callers.
"""

import math

import numpy as np

from gpugbs._backends.survey import (
    is_certain,
    is_well_scaled,
    modulus,
    permanent_size,
    small_reach,
)
from gpugbs._core.compiled.bits import lowest, size_of
from gpugbs._core.compiled.jit import inlined, kernel
from gpugbs._core.types import Array

# These values of the option `device` allow the CPU. Callers take a shortcut such as this module's
# only with one of them.
HOST = ("auto", "cpu")
# Up to this many rows, the expansion was measured to be at least twice as fast as Glynn's formula.
MOST_PERMANENT_ROWS = 10


def small_permanent(matrix: Array) -> complex | None:
    """Return the permanent, or None if the matrix is badly scaled or its terms cancel heavily."""
    n = len(matrix)
    # `small_reach` is how far from 1 the entries may be, as a factor, if products of n of them are
    # to stay in range. It is also below 2⁵³, since a larger whole number may have been rounded
    # on becoming a double, and whole numbers are to give exact results where they can.
    value = _evaluate(matrix.astype(complex, "C"), small_reach(n), np.empty(1 << n, complex))
    return value if value == value else None  # only NaN differs from itself


@kernel
def _evaluate(matrix: Array, reach: float, values: Array) -> complex:
    """Return the permanent, or NaN if the matrix needs more care.

    The matrix `is_well_scaled` if each entry is 0 or within the factor `reach` of 1, so that no
    term can leave the floating-point range. The *size* bounds the sum of the terms' moduli, and so
    the rounding error. If the quick bound `permanent_size` leaves a doubt, the permanent of the
    entries' moduli gives a closer one.

    `values` is scratch memory for 2ⁿ numbers. `is_certain` tells whether a value is large enough
    beside its size to have its digits. For a matrix of whole numbers it asks instead that the value
    be exact, unless that is too large for a double to hold exactly.
    """
    if not is_well_scaled(matrix, reach):
        return complex(math.nan)
    value = _expand(matrix, values, of_moduli=False)
    if is_certain(value, permanent_size(matrix), matrix):
        return value
    size = _expand(matrix, values, of_moduli=True).real
    return value if is_certain(value, size, matrix) else complex(math.nan)


@inlined
def _expand(matrix: Array, values: Array, of_moduli: bool) -> complex:
    """Fill `values` with P(S), for S as the bits of the index, and return that of all columns.

    With `of_moduli`, each entry is replaced by its modulus, or by a slight overestimate of that.
    Removing a column lowers the index, so each P(S − j) is ready when it is needed.
    """
    values[0] = 1
    for columns in range(1, len(values)):
        # `size_of` counts the bits. `left` holds the columns j that are still to be taken: `lowest`
        # gives the first of them, `left & -left` is its bit, and `left &= left - 1` drops it.
        row, total, left = matrix[size_of(columns) - 1], 0j, columns
        while left:
            # An unsigned index spares numba its test for negative ones.
            entry, smaller = row[np.uint64(lowest(left))], np.uint64(columns ^ (left & -left))
            total += (complex(modulus(entry)) if of_moduli else entry) * values[smaller]
            left &= left - 1
        values[columns] = total
    return values[len(values) - 1]
