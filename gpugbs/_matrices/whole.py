"""The last digits of a permanent of whole numbers, whose leading digits floating point has given.

Integers of 64 bits wrap around when they overflow, so Glynn's sum comes out of them exactly modulo
2⁶³. That sum is 2ⁿ⁻¹ times the permanent, which is then known modulo 2^(64 − n). For 24 rows that
leaves 40 bits, and they cost about as much as the first evaluation did.
"""

from typing import Any

import numpy as np

from gpugbs._core.compiled.jit import kernel
from gpugbs._core.types import Array

_LISTED_ROWS = 6  # the column sums for all their signs are listed once, and fill the SIMD lanes


def whole_permanent(matrix: Array, estimate: float) -> int:
    """Return the permanent of real whole numbers, given an estimate that is within 2^(63 − n)."""
    n, rows = len(matrix), np.fmod(matrix, 2.0**63).astype(np.int64)
    listed = min(_LISTED_ROWS, n - 1)
    signs = 1 - 2 * (np.arange(1 << listed)[:, None] >> np.arange(listed) & 1)
    sums = np.ascontiguousarray((signs @ rows[:listed]).T), rows[listed:].sum(axis=0)
    weights, terms = signs.prod(axis=1), np.empty(len(signs), dtype=np.int64)
    # Overflow is undefined for signed integers, so the kernel gets the same bits without a sign.
    given = (each.view(np.uint64) for each in (rows[listed:-1], *sums, weights, terms))
    total = _wrapped_sum(*given)
    period, near = 1 << 64 - n, round(estimate)
    return near + ((total >> n - 1) - near + period // 2) % period - period // 2


@kernel
def _wrapped_sum(rows: Array, listed: Array, shifts: Array, signs: Array, terms: Array) -> Any:
    """Run through the signs of `rows` in a Gray code. `shifts` is their part of each column."""
    total = np.uint64(0)
    for step in range(1, (1 << len(rows)) + 1):
        for at in range(len(terms)):
            terms[at] = signs[at]
        for column in range(len(shifts)):
            shift, sums = shifts[column], listed[column]
            for at in range(len(terms)):
                terms[at] *= sums[at] + shift
        for at in range(len(terms)):
            total = total + terms[at] if step & 1 else total - terms[at]
        flipped = 0
        while not step >> flipped & 1:
            flipped += 1
        change = np.uint64(2 if step >> flipped & 2 else -2)
        for column in range(len(shifts) if flipped < len(rows) else 0):
            shifts[column] += change * rows[flipped, column]
    return total
