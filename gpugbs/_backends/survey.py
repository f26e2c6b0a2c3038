"""Compiled looks at the entries of one matrix, which cost far less than its hafnian or permanent.

The *size* of a hafnian or permanent is a bound on the sum of its terms' moduli. An algorithm that
only adds and multiplies rounds partial sums that are no larger. So its error is taken to be at most
10⁻¹⁵ of that size, which allows for a few roundings of a double.

Digits are therefore lost only where the value is much smaller than its size. `tasks/digits.py` has
the constants by which that is judged.

`@helper` compiles a function that only compiled code calls, and `@inlined` also merges it into its
callers.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from gpugbs._backends.tasks.digits import ACCURACY, LEAST_SIZE, ROUNDING, WHOLE_LIMIT
from gpugbs._core.compiled.jit import helper, inlined
from gpugbs._core.types import Array


@inlined
def modulus(z: complex) -> float:
    """Return |z|, or up to 9% more. That is exact for real numbers, and needs no square root.

    The factor is √2 − 1, rounded up, which makes the bound tight where both parts are equally
    large.
    """
    real, imag = abs(z.real), abs(z.imag)
    return max(real, imag) + 0.4143 * min(real, imag)


@inlined
def row_bound(total: float, largest: float) -> float:
    """Return a row's factor in a bound on the permanent of a matrix without negative entries.

    `total` is the row's sum. Brégman's bound, as Huber and Law extended it to any entries, takes
    largest·(x + ½·ln x + e − 1)/e with x = total/largest. This is the tangent to that at x = 8.

    The function is concave, so its tangent lies above it and is still a bound, which needs no
    logarithm. The slope is (1 + 1/16)/e and the intercept is (½·ln 8 + e − 3/2)/e, both rounded up.
    The point 8 is a choice. The plain product of the rows' sums is a bound too, and each row takes
    the smaller factor. Mixing the two is sound, since expanding along a row gives its sum times a
    bound on the minors, and dropping a column raises no other row's factor.
    """
    return min(total, 0.391 * total + 0.831 * largest)


@inlined
def _times(size: float, factor: float) -> float:
    """Return size·factor, which is 0 only if one of them is, and never by underflow."""
    # LEAST_SIZE is a tiny positive floor. A size that underflowed to 0 would vouch for any value.
    return max(size * factor, LEAST_SIZE) if (size != 0) & (factor != 0) else 0.0


@helper
def permanent_size(matrix: Array) -> float:
    """Return a bound on the permanent of the entries' moduli."""
    size = 1.0
    for i in range(len(matrix)):
        total = largest = 0.0
        for j in range(len(matrix)):
            entry = modulus(matrix[i, j])
            total, largest = total + entry, max(largest, entry)
        size = _times(size, row_bound(total, largest))
    return size


@helper
def survey(matrix: Array, has_loops: bool, rounding: Any, rows: Array) -> tuple[float, float]:
    """Return a matrix's asymmetry, and a bound on the hafnian of its entries' moduli.

    The asymmetry is the largest gap between an entry and its mirror image that `rounding` does not
    explain (it is a `Rounding` of `_states/symmetry.py`), and is infinite if an entry is not
    finite. A hafnian needs a finite, symmetric matrix, so this checks the input in the same pass.

    The bound rests on Haf(B)² ≤ Per(B), so each row gives the root of its `row_bound`. If the
    hafnian `has_loops`, a vertex may take its diagonal entry instead, which adds to that factor.
    `rows` is room for one complex number for each row. Its real part holds the row's sum, and its
    imaginary part the row's largest entry, both without the diagonal.
    """
    # One pass over the lower triangle serves the rows i and j of each entry. `excess` is a cheap
    # first test: unless it is positive, every gap is small beside its own entry. 0·x is NaN just if
    # x is not finite, so `nan_if_infinite` finds such entries without a branch.
    excess = nan_if_infinite = 0.0
    for i in range(len(matrix)):
        total = largest = 0.0
        for j in range(i):
            entry, gap = modulus(matrix[i, j]), matrix[i, j] - matrix[j, i]
            difference = abs(gap.real) + abs(gap.imag) - rounding.of_entry * entry
            excess, nan_if_infinite = max(excess, difference), nan_if_infinite + 0.0 * difference
            total, largest = total + entry, max(largest, entry)
            rows[j] = complex(rows[j].real + entry, max(rows[j].imag, entry))
        rows[i] = complex(total, largest)
        nan_if_infinite += 0.0 * matrix[i, i].real + 0.0 * matrix[i, i].imag
    size = 1.0
    for i in range(len(matrix)):
        loop = modulus(matrix[i, i]) if has_loops else 0.0
        size = _times(size, loop + math.sqrt(row_bound(rows[i].real, rows[i].imag)))
    if nan_if_infinite != 0:
        return math.inf, size
    return _asymmetry(matrix, rounding) if excess > 0 else 0.0, size


@helper
def _asymmetry(matrix: Array, rounding: Any) -> float:
    """Return the largest gap between an entry and its mirror image that is more than rounding.

    A gap is rounding if it is within the share `of_entry` of its entry, or within the share
    `of_rows` of the largest entry in each of its two rows. It is rounding too if it is below both
    the absolute size `of_one` and the share `of_largest` of the matrix's largest entry. The result
    is 0 if all gaps are.
    """
    worst = largest = 0.0
    for i in range(len(matrix)):
        row_worst = row_largest = 0.0
        for j in range(len(matrix)):
            entry, gap = modulus(matrix[i, j]), modulus(matrix[i, j] - matrix[j, i])
            row_largest = max(row_largest, entry)
            row_worst = max(row_worst, gap if gap > rounding.of_entry * entry else 0.0)
        largest = max(largest, row_largest)
        worst = max(worst, row_worst if row_worst > rounding.of_rows * row_largest else 0.0)
    return worst if worst > min(rounding.of_one, rounding.of_largest * largest) else 0.0


def reach_for(n: int) -> float:
    """Return how far from 1 the entries may be if any product of n of them is to stay in range.

    Such a product lies within 10^±250, which leaves over 50 powers of ten for the number of terms.
    """
    return 10.0 ** (250 / max(n, 1))


@cache
def small_reach(n: int) -> float:
    """Return `reach_for(n)`, capped just below 2⁵³, for a value that is returned with no more ado.

    A larger whole number may have been rounded when it became a double, so its matrix must go on to
    the check in `_matrices/long_integers.py`.
    """
    return min(reach_for(n), 9e15)


@helper
def is_well_scaled(matrix: Array, reach: float) -> bool:
    """Tell whether every entry is zero or within a factor `reach` of 1."""
    least, is_within = 1 / reach, True
    for i in range(len(matrix)):
        for j in range(len(matrix)):  # without branches, which scattered zeros would make slow
            size = abs(matrix[i, j].real) + abs(matrix[i, j].imag)
            is_within &= (size == 0) | ((least < size) & (size < reach))
    return is_within


@helper
def loses_nothing(matrix: Array, reach: float) -> bool:
    """Tell whether the terms of a symmetric matrix can neither cancel nor leave the range.

    That is so if every entry is zero, or is positive and within a factor `reach` of 1. The hafnian
    then keeps its digits, however far it lies below the bound that `survey` gives.
    """
    least, is_safe = 1 / reach, True
    for i in range(len(matrix)):
        for j in range(i + 1):
            real, imag = matrix[i, j].real, matrix[i, j].imag
            is_safe &= (imag == 0) & ((real == 0) | ((least < real) & (real < reach)))
        if not is_safe:
            break
    return is_safe


@helper
def is_whole(matrix: Array) -> bool:
    """Tell whether the real and the imaginary part of every entry are whole numbers."""
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            real, imag = matrix[i, j].real, matrix[i, j].imag
            if real != np.floor(real) or imag != np.floor(imag):
                return False
    return True


@helper
def is_certain(value: complex, size: float, matrix: Array) -> bool:
    """Tell whether a value that was found by adding and multiplying can be returned as it is.

    It needs its digits. For whole numbers it must also be exact, unless it is too large for that.

    `size` is the value's size, as defined above. Its error ROUNDING·size must be within the share
    ACCURACY of the value. WHOLE_LIMIT is 2⁵³, up to which a double holds every whole number.
    """
    has_digits = ROUNDING * size <= ACCURACY * modulus(value) < math.inf
    # With so small a size, no sum or product of whole numbers has been rounded.
    if size < WHOLE_LIMIT:
        return has_digits or is_whole(matrix)
    # Beyond it, a whole matrix may have been rounded, although its value could be held exactly. The
    # 2 is a margin, since `modulus` overestimates and a complex number has two parts.
    return has_digits and (modulus(value) > 2 * WHOLE_LIMIT or not is_whole(matrix))
