"""The last digits of a permanent of whole numbers, whose leading digits floating point has given.

Integers of 64 bits wrap around when they overflow, so Glynn's sum comes out of them exactly modulo
2⁶³. For n rows that sum is 2ⁿ⁻¹ times the permanent, which is then known modulo 2^(64 − n). For 24
rows that leaves 40 bits, and they cost about as much as the first evaluation did.

Glynn's sum is Σ (∏ᵢ δᵢ)·∏ⱼ Σᵢ δᵢ·A[i, j], over the signs δᵢ = ±1 of the rows. Here the last row's
sign is fixed at +1. The first few rows are *listed*: their share of each column sum is tabulated
for all their signs. The signs of the rows between are run through one flip at a time.

The arithmetic itself is modulo 2⁶⁴. The top bit is lost because the entries are first reduced
modulo 2⁶³, to fit in signed integers. The decorator `kernel` compiles a function with numba.
"""

from functools import cache
from typing import Any

import numpy as np

from gpugbs._core.compiled.jit import kernel
from gpugbs._core.types import Array

# The column sums for all signs of so many rows are listed once. The number is chosen: its 128 terms
# fill the SIMD lanes, and their table stays in the cache.
_LISTED_ROWS = 7


def whole_permanent(matrix: Array, estimate: float) -> int:
    """Return the permanent of real whole numbers, given an estimate that is within 2^(63 − n)."""
    n, listed = len(matrix), min(_LISTED_ROWS, len(matrix) - 1)
    # The columns are multiplied four at a time. The spare ones get the sum 1, from the fixed row.
    rows = np.zeros((n, n + -n % 4), dtype=np.int64)
    # Taking the entries modulo 2⁶³ is exact, and makes them fit in 64 bits.
    rows[:, :n], rows[-1, n:] = np.fmod(matrix, 2.0**63), 1
    signs, weights = _signs(listed)
    sums = rows[:listed].T @ signs, rows[listed:].sum(axis=0)
    # Overflow is undefined for signed integers, so the kernel gets the same bits without a sign.
    given = (each.view(np.uint64) for each in (rows[listed:-1], *sums, weights, weights.copy()))
    total = _wrapped_sum(*given)
    # The period is 2^(64 − n), and `total >> n - 1` below is the sum divided by 2ⁿ⁻¹.
    period, near = 1 << 64 - n, round(estimate)
    # This is the number nearest to the estimate that has the right remainder.
    return near + ((total >> n - 1) - near + period // 2) % period - period // 2


@cache
def _signs(rows: int) -> tuple[Array, Array]:
    """Return a column for each choice of so many signs, and the product of each column."""
    # Bit i of a column's index says whether row i has a minus sign.
    signs = 1 - 2 * (np.arange(1 << rows) >> np.arange(rows)[:, None] & 1)
    return signs, signs.prod(axis=0)


@kernel
def _wrapped_sum(rows: Array, listed: Array, shifts: Array, signs: Array, terms: Array) -> Any:
    """Return Glynn's sum modulo 2⁶⁴. All arrays hold unsigned integers.

    `rows` are the rows whose signs are run through. They start at +1 and follow a Gray code, in
    which each step flips one sign. `shifts` is their part of each column sum, together with the
    fixed row's, and is kept up to date. `listed` is columns × choices, and holds the listed rows'
    part for each choice of their signs. `signs` is the product of those signs for each choice, and
    `terms` is scratch memory of the same length.
    """
    total = np.uint64(0)
    for step in range(1, (1 << len(rows)) + 1):
        for at in range(len(terms)):
            terms[at] = signs[at]
        for first in range(0, len(shifts), 4):
            a, b, c, d = listed[first], listed[first + 1], listed[first + 2], listed[first + 3]
            p, q, r, s = shifts[first], shifts[first + 1], shifts[first + 2], shifts[first + 3]
            for at in range(len(terms)):
                terms[at] *= ((a[at] + p) * (b[at] + q)) * ((c[at] + r) * (d[at] + s))
        own = np.uint64(0)
        for at in range(len(terms)):
            own += terms[at]
        # Each step flips one sign, so the product of the signs of `rows` alternates.
        total = total + own if step & 1 else total - own
        # The row to flip is given by the lowest set bit of `step`. Its sign goes back to +1 if the
        # next bit is set too, and otherwise to −1. After the last step there is no such row.
        flipped = 0
        while not step >> flipped & 1:
            flipped += 1
        change = np.uint64(2 if step >> flipped & 2 else -2)
        for column in range(len(shifts) if flipped < len(rows) else 0):
            shifts[column] += change * rows[flipped, column]
    return total
