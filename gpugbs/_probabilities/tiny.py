"""One tiny hafnian or permanent, in a single compiled call. Setting up a sweep would take longer.

Expanding along the first row meets only some subsets, 1,597 of those of 16 rows. A *schedule* lists
the products as (subset, row, column, smaller subset), in an order in which each can be made.
"""

import math
from functools import cache

import numpy as np

from gpugbs._compiled.jit import kernel
from gpugbs._types import Array

MAX_TINY_HAFNIAN, MAX_TINY_PERMANENT = 16, 10
HAFNIAN, LOOP_HAFNIAN, PERMANENT = range(3)
_RANGE = 1e18  # with entries within this of 1, no product leaves the floating-point range
_ROUNDING = 1e-9


@cache
def schedule(n: int, kind: int) -> tuple[Array, int]:
    """With the number of its subsets. The empty one is the first, and the whole the last."""
    places = {0: 0}
    products: list[tuple[int, ...]] = []

    def place(subset: int) -> int:
        if subset not in places:
            held = [at for at in range(n) if subset >> at & 1]
            row = len(held) - 1 if kind == PERMANENT else held[0]
            rest = subset if kind == PERMANENT else subset & ~(1 << row)
            smaller = [(column, place(rest & ~(1 << column))) for column in held[kind == HAFNIAN :]]
            places[subset] = len(places)
            products.extend((places[subset], row, *each) for each in smaller)
        return places[subset]

    place((1 << n) - 1)
    return np.array(products, dtype=np.uint16).reshape(-1, 4), len(places)


def evaluate(matrix: Array, kind: int) -> complex | None:
    """It is None for a matrix that needs more care: an asymmetric or a badly scaled one."""
    products, subsets = schedule(len(matrix), kind)
    own = np.array(matrix, dtype=complex, order="C")
    value = _checked(own, kind != PERMANENT, products, np.empty(subsets, dtype=complex))
    return value if value == value else None


@kernel
def _checked(matrix: Array, is_symmetric: bool, products: Array, values: Array) -> complex:
    largest = defect = 0.0
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            entry, gap = matrix[i, j], matrix[i, j] - matrix[j, i]
            size = abs(entry.real) + abs(entry.imag)
            if not (size == 0 or 1 / _RANGE < size < _RANGE):
                return complex(math.nan)
            largest, defect = max(largest, size), max(defect, abs(gap.real) + abs(gap.imag))
    if is_symmetric and defect > _ROUNDING * largest:
        return complex(math.nan)
    for at in range(len(values)):
        values[at] = at == 0
    for at in range(len(products)):
        subset, row, column, smaller = products[at]
        values[subset] += matrix[row, column] * values[smaller]
    return values[-1]
