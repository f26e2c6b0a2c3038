"""The last digits of a permanent of whole numbers, whose leading digits floating point has given.

Integers of 64 bits wrap around when they overflow, so Glynn's sum comes out of them exactly modulo
2⁶³. That sum is 2ⁿ⁻¹ times the permanent, which is then known modulo 2^(64 − n). For 24 rows that
leaves 40 bits, and they cost about as much as the first evaluation did.
"""

from functools import cache
from typing import Any

import numpy as np

from gpugbs._core.compiled.jit import kernel
from gpugbs._core.types import Array

_LISTED_ROWS = 7  # the column sums for all their signs are listed once, and fill the SIMD lanes


def whole_permanent(matrix: Array, estimate: float) -> int:
    """Return the permanent of real whole numbers, given an estimate that is within 2^(63 − n)."""
    n, listed = len(matrix), min(_LISTED_ROWS, len(matrix) - 1)
    # The columns are multiplied four at a time. The spare ones get the sum 1, from the fixed row.
    rows = np.zeros((n, n + -n % 4), dtype=np.int64)
    rows[:, :n], rows[-1, n:] = np.fmod(matrix, 2.0**63), 1
    signs, weights = _signs(listed)
    sums = rows[:listed].T @ signs, rows[listed:].sum(axis=0)
    # Overflow is undefined for signed integers, so the kernel gets the same bits without a sign.
    given = (each.view(np.uint64) for each in (rows[listed:-1], *sums, weights, weights.copy()))
    total = _wrapped_sum(*given)
    period, near = 1 << 64 - n, round(estimate)
    # This is the number nearest to the estimate that has the right remainder.
    return near + ((total >> n - 1) - near + period // 2) % period - period // 2


@cache
def _signs(rows: int) -> tuple[Array, Array]:
    """Return a column for each choice of so many signs, and the product of each column."""
    signs = 1 - 2 * (np.arange(1 << rows) >> np.arange(rows)[:, None] & 1)
    return signs, signs.prod(axis=0)


@kernel
def _wrapped_sum(rows: Array, listed: Array, shifts: Array, signs: Array, terms: Array) -> Any:
    """Run through the signs of `rows` in a Gray code. `shifts` is their part of each column."""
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
        total = total + own if step & 1 else total - own
        flipped = 0
        while not step >> flipped & 1:
            flipped += 1
        change = np.uint64(2 if step >> flipped & 2 else -2)
        for column in range(len(shifts) if flipped < len(rows) else 0):
            shifts[column] += change * rows[flipped, column]
    return total
