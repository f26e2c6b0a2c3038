"""Compute one tiny hafnian or permanent by expanding it along a row, in a single compiled call.

Going through a back end would take several times as long. With aⱼ copies of each kind of vertex j,
and one more of the kind i,

    lHaf(a + i) = loopᵢ·lHaf(a) + Σⱼ aⱼ·A[i, j]·lHaf(a − j)

A permanent is expanded along its last row, and a says which columns are left. If i is always the
rarest kind that is left, a hafnian meets few of the subsets a, such as 1,597 of those of 16
distinct rows. A *schedule* lists the products that are needed, and serves every matrix that has
the same numbers of copies.

Equal rows are of one kind. The argument `kind` means something else: it says which function is
wanted, HAFNIAN, LOOP_HAFNIAN or PERMANENT.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from gpugbs._backends.survey import (
    is_certain,
    is_well_scaled,
    modulus,
    permanent_size,
    reach_for,
    survey,
)
from gpugbs._core.compiled.jit import inlined, kernel
from gpugbs._core.types import Array
from gpugbs._matrices.structure import list_kinds
from gpugbs._states.symmetry import DOUBLE_ROUNDING

HAFNIAN, LOOP_HAFNIAN, PERMANENT = range(3)
HOST = ("auto", "cpu")  # the devices that leave a tiny job to the CPU
# Within these limits the expansion is at least twice as fast as the general algorithms. The last
# is that of ∏(aⱼ + 1), for a matrix with equal rows.
MOST_HAFNIAN_ROWS, MOST_PERMANENT_ROWS, _MOST_SUBSETS = 16, 10, 100_000
_MOST_REACH = 9e15  # just below 2⁵³; a larger whole number may have been rounded on its way in


class _Schedule(NamedTuple):
    """The products for one list of copies, in an order in which each can be made."""

    # Each row is (subset, row, column, factor aⱼ, smaller subset). Subset 0 is the empty one, and
    # subset 1 is the whole. `row` and `column` point into a table of `edges`, which for n vertices
    # has the loop of kind i at [i, i], and the edge between the kinds i and j at [i, n + j]. The
    # two are kept apart because the edge between two twins is not their loop.
    products: Array
    room: int  # for the subsets' values, or for the scratch of `survey` if that is larger
    reach: float  # how far from 1 the entries may be


def of_distinct_rows(matrix: Array, kind: int) -> complex | None:
    """Return the value, or None for a matrix that needs more care.

    That is one that is asymmetric or badly scaled, or whose terms cancel too heavily.
    """
    products, room, reach = _distinct(len(matrix), kind)
    matrix, values = matrix.astype(complex, "C"), np.empty(room, complex)
    value = _evaluate(matrix, kind, matrix, products, reach, values)
    return value if value == value else None  # only NaN differs from itself


def of_repeated_rows(matrix: Array, kind: int) -> complex | None:
    """Return a hafnian, or None if the matrix has too many distinct rows or needs more care."""
    matrix, n = matrix.astype(complex, "C"), len(matrix)
    table, edges = np.empty((4, n), np.int64), np.empty((n, 2 * n), complex)
    if not (kinds := _few_kinds(matrix, kind == LOOP_HAFNIAN, table, edges)):
        return None
    products, room, reach = _schedule(tuple(table[2, :kinds].tolist()), kind)
    value = _evaluate(matrix, kind, edges, products, reach, np.empty(room, complex))
    return value if value == value else None


@cache
def _distinct(n: int, kind: int) -> _Schedule:
    """Return the schedule of n distinct rows, whose table of edges is the matrix itself."""
    schedule = _schedule((1,) * n, kind)
    products = schedule.products.copy()
    products[products[:, 2] >= n, 2] -= n
    return schedule._replace(products=products)


@lru_cache(maxsize=128)
def _schedule(copies: tuple[int, ...], kind: int) -> _Schedule:
    """Make the schedule for kinds of vertex with so many copies, the smallest subsets first."""
    n, places = sum(copies), np.full(math.prod(each + 1 for each in copies), -1, dtype=np.int32)
    products = np.empty((len(places) * (len(copies) + 1), 5), dtype=np.uint16)
    listed, subsets = _list_products(kind, np.array([copies] * 3, dtype=np.int64), places, products)
    return _Schedule(
        products[:listed][::-1].copy(), max(subsets, n), min(reach_for(n), _MOST_REACH)
    )


@kernel
def _few_kinds(matrix: Array, has_loops: bool, table: Array, edges: Array) -> int:
    """List the kinds in `table`, the rarest first, and fill in the `edges` of a `_Schedule`.

    The first three rows of `table` get each kind's first vertex, its last one, and its copies.
    Return the number of kinds, or 0 if there are too many.
    """
    for vertex in range(len(matrix)):
        table[3, vertex] = vertex
    kinds, copies, subsets = list_kinds(matrix, has_loops, table[3], table, 0), table[2], 1
    for kind in range(kinds):
        subsets *= copies[kind] + 1
    if subsets > _MOST_SUBSETS:
        return 0
    for kind in range(kinds):
        while kind and copies[kind] < copies[kind - 1]:
            for row in table:
                row[kind], row[kind - 1] = row[kind - 1], row[kind]
            kind -= 1
    for i in range(kinds):
        edges[i, i] = matrix[table[0, i], table[0, i]]
        for j in range(kinds):
            edges[i, len(matrix) + j] = matrix[table[0, i], table[1, j]]
    return kinds


@kernel
def _list_products(kind: int, counts: Array, places: Array, products: Array) -> tuple[int, int]:
    """List the products from the whole set down. Return their number, and that of the subsets met.

    Each row of `counts` starts as the kinds' copies. `places` has an entry for every subset, in
    mixed radix, which is −1 until the subset is met and numbered.
    """
    copies, held, strides = counts[0], counts[1], counts[2]
    n, stride, listed, subsets = 0, 1, 0, 2
    for j in range(len(copies)):
        n, strides[j], stride = n + copies[j], stride, stride * (copies[j] + 1)
    places[-1], places[0] = 1, 0
    for subset in range(len(places) - 1, 0, -1):
        if places[subset] < 0:
            continue
        digits, size, i = subset, 0, 0
        for j in range(len(held) - 1, -1, -1):
            held[j], digits = divmod(digits, strides[j])
            size, i = size + held[j], j if held[j] else i
        row, rest = (size - 1, subset) if kind == PERMANENT else (i, subset - strides[i])
        held[i] -= kind != PERMANENT
        for j in range(-1 if kind == LOOP_HAFNIAN else 0, len(held)):  # −1 stands for the loop
            column, factor, smaller = (i, 1, rest) if j < 0 else (n + j, held[j], rest - strides[j])
            if factor:
                if places[smaller] < 0:
                    places[smaller], subsets = subsets, subsets + 1
                product, listed = products[listed], listed + 1
                product[0], product[1], product[2] = places[subset], row, column
                product[3], product[4] = factor, places[smaller]
    return listed, subsets


@kernel
def _evaluate(
    matrix: Array, kind: int, edges: Array, products: Array, reach: float, values: Array
) -> complex:
    """Return the value, or NaN if the matrix needs more care.

    If the quick bound on the terms' size leaves doubt, expanding the moduli gives the true size.
    """
    if kind == PERMANENT:
        asymmetry, size = 0.0, permanent_size(matrix)
    else:
        asymmetry, size = survey(matrix, kind == LOOP_HAFNIAN, DOUBLE_ROUNDING, values)
    if asymmetry or not is_well_scaled(matrix, reach):
        return complex(math.nan)
    value = _expand(edges, products, values, False)
    if is_certain(value, size, matrix):
        return value
    size = _expand(edges, products, values, True).real
    return value if is_certain(value, size, matrix) else complex(math.nan)


@inlined
def _expand(edges: Array, products: Array, values: Array, of_moduli: bool) -> complex:
    """Carry out a schedule on the entries, or on their moduli, and return the whole set's value."""
    for at in range(len(values)):
        values[at] = at == 0
    # Without twins every factor is 1, and `edges` is the square matrix itself.
    total, before, has_twins = 0j, 0, edges.shape[1] > len(edges)
    for at in range(len(products)):
        subset, factor = products[at, 0], products[at, 3]
        entry = edges[products[at, 1], products[at, 2]]
        entry = complex(modulus(entry)) if of_moduli else entry
        if has_twins:
            entry = complex(factor * entry.real, factor * entry.imag)
        term = entry * values[products[at, 4]]
        total = (total if subset == before else 0j) + term  # a subset's products are adjacent
        values[subset], before = total, subset
    return values[min(1, len(edges))]
