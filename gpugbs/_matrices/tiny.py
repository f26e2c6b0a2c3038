"""Compute one tiny hafnian, permanent or torontonian in a single compiled call. Going through a
back end would take longer.

Expanding along the first row meets only some subsets, 1,597 of those of 16 rows. A *schedule* lists
the products as (subset, row, column, smaller subset), in an order in which each can be made.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from gpugbs._backends.survey import is_certain, is_well_scaled, modulus, permanent_size, survey
from gpugbs._core.compiled.jit import inlined, kernel
from gpugbs._core.types import Array
from gpugbs._states.symmetry import DOUBLE_ROUNDING

MAX_TINY_HAFNIAN, MAX_TINY_PERMANENT, MAX_TINY_CLICKS = 16, 12, 7
HAFNIAN, LOOP_HAFNIAN, PERMANENT = range(3)
HOST = ("auto", "cpu")  # the devices that leave a tiny job to the CPU
# With entries within this of 1, no product leaves the floating-point range, and no whole number has
# been rounded on its way in.
_RANGE = 9e15


@cache
def schedule(n: int, kind: int) -> tuple[Array, int]:
    """Return the products and the number of subsets, from the empty one to the whole set.

    There are at least n subsets, so a table of them also has room for `survey`.
    """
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


def takes(array: Any, most: int, device: str) -> bool:
    """Tell whether this is one numpy matrix of at most `most` rows that the CPU may compute."""
    is_small = type(array) is np.ndarray and array.ndim == 2 and len(array) <= most
    return is_small and device in HOST


def evaluate(matrix: Array, kind: int) -> complex | None:
    """Return the value, or None for a matrix that needs more care.

    That is one that is asymmetric or badly scaled, or whose terms cancel too heavily.
    """
    products, subsets = schedule(len(matrix), kind)
    value = _evaluate(matrix.astype(complex, "C"), kind, products, np.empty(subsets, complex))
    return value if value == value else None


@kernel
def _evaluate(matrix: Array, kind: int, products: Array, values: Array) -> complex:
    """Return the value, or NaN if the matrix needs more care.

    If the quick bound on the terms' size leaves doubt, expanding the moduli gives the true size.
    """
    if kind == PERMANENT:
        asymmetry, size = 0.0, permanent_size(matrix)
    else:
        asymmetry, size = survey(matrix, kind == LOOP_HAFNIAN, DOUBLE_ROUNDING, values)
    if asymmetry or not is_well_scaled(matrix, _RANGE):
        return complex(math.nan)
    value = _expand(matrix, products, values, False)
    if is_certain(value, size, matrix):
        return value
    size = _expand(matrix, products, values, True).real
    return value if is_certain(value, size, matrix) else complex(math.nan)


@inlined
def _expand(matrix: Array, products: Array, values: Array, of_moduli: bool) -> complex:
    """Carry out a schedule on the entries, or on their moduli, and return the whole set's value."""
    for at in range(len(values)):
        values[at] = at == 0
    for at in range(len(products)):
        subset, row, column, smaller = products[at]
        entry = matrix[row, column]
        values[subset] += (complex(modulus(entry)) if of_moduli else entry) * values[smaller]
    return values[-1]


@kernel
def torontonian(inverse: Array, b: Array, own: Array, work: Array) -> tuple[float, float]:
    """Return Σ term and Σ|term| of P(C)/p(0) = Σ_{S ⊆ C} ±exp(b_Sᵀ·W_S⁻¹·b_S)/√det W_S.

    `inverse` is W = (I + X)⁻¹, and `own` has the two quadratures of each mode in C. Each subset
    eliminates its last mode from what `work` holds for the subset without it: W bordered by b in
    the lower triangle, and in the upper corner the sign over the determinant's root.
    """
    size, clicks = len(own), len(own) // 2
    for i in range(size):
        work[0, size, i] = b[own[i]]
        for j in range(i + 1):
            work[0, i, j] = inverse[own[i], own[j]]
    work[0, size, size], work[0, 0, size], total, magnitude = 0, 1 - 2 * (clicks & 1), 0.0, 0.0
    for subset in range(1 << clicks):
        rest, last = work[subset], 0
        while subset >> last + 1:
            last += 1
        for pivot in range(2 * last, 2 * last + 2 * (subset > 0)):
            before = rest if pivot & 1 else work[subset ^ 1 << last]
            rest[0, size] = (
                before[0, size] * (1 - 2 * (pivot & 1)) / math.sqrt(before[pivot, pivot])
            )
            for i in range(pivot + 1, size + 1):
                for j in range(pivot + 1, i + 1):
                    rest[i, j] = (
                        before[i, j] - before[i, pivot] * before[j, pivot] / before[pivot, pivot]
                    )
        term = rest[0, size] * math.exp(-rest[size, size])
        total, magnitude = total + term, magnitude + abs(term)
    return total, magnitude
