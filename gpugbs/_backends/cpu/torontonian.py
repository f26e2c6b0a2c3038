"""Σ_S (−1)^|S|·exp(−d_Sᵀ·(I + X_S)⁻¹·d_S)/√det(I + X_S), over all subsets S of some modes.

Subsets share their Cholesky steps, depth first, so a term takes about 35 operations and the memory
is polynomial. A lane takes one matrix and one subset of its top modes, and runs through all subsets
of the others.

A matrix is a packed lower triangle. Index 0 borders it with d, and its corner gathers the exponent.
Mode t has the indices 2t + 1 and 2t + 2, so eliminating it leaves the triangle before them.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpugbs._backends.cpu.lanes import aligned_empty
from gpugbs._backends.cpu.subsets import lowest, size_of
from gpugbs._backends.cpu.wide import (
    HALF,
    LANES,
    ONE,
    RECIPROCALS,
    SHRINK,
    ZERO,
    add_product,
    inverse_root,
    times_exp,
    widen,
)
from gpugbs._compiled.jit import helper, inlined, kernel
from gpugbs._compiled.threads import cancelled, claim, share, useful_threads
from gpugbs._contract import widths
from gpugbs._types import Array

_MOST_INNER = 16  # modes whose subsets one lane runs through
_SERIES_RANGE = 2.0**-4


class Sums(NamedTuple):
    matrices: Array  # X bordered by d, as packed triangles
    outer: int  # the top modes, whose subsets go to different lanes
    inner: int
    displaced: bool
    terms: int  # of the exponential's series
    squarings: int
    results: Array  # lanes' items × limbs
    sizes: Array  # the same sums without their signs
    # The places of numbers in a thread's memory:
    total: int  # then the unsigned total, a root, a term, and a column
    slots: Array  # for each inner mode and then for the root: the product of roots, then a triangle


@inlined
def _triangle(rows: int) -> int:
    return rows * (rows + 1) // 2


@helper
def _eliminate(sums: Sums, memory: Array, mode: int, source: int, target: int) -> None:
    """Take a mode into the subset. `source` and `target` are slots, and may be the same."""
    root, column, first = sums.total + 2, sums.total + 4, 0 if sums.displaced else 1
    for pivot in (2 * mode + 2, 2 * mode + 1):
        row = source + 1 + _triangle(pivot)
        inverse_root(memory, root, row + pivot)
        add_product(memory, target, ZERO, 1.0, source, root)
        for i in range(first, pivot):
            add_product(memory, column + i, ZERO, 1.0, row + i, root)
            at = 1 + _triangle(i)
            for j in range(first, i + 1):
                add_product(memory, target + at + j, source + at + j, -1.0, column + i, column + j)
        source = target


@helper
def _add_term(sums: Sums, memory: Array, slot: int, sign: float) -> None:
    term = slot
    if sums.displaced:
        term = sums.total + 3
        times_exp(memory, term, slot, slot + 1, sums.terms, sums.squarings)
    add_product(memory, sums.total, sums.total, sign, term, ONE)
    add_product(memory, sums.total + 1, sums.total + 1, 1.0, term, ONE)


@helper
def _load(sums: Sums, memory: Array, first_item: int) -> None:
    """A top mode that is not in a lane's subset becomes the vacuum, whose factor is 1."""
    root, size = sums.slots[sums.inner], 2 * (sums.inner + sums.outer) + 1
    for lane in range(LANES):
        item = min(first_item + lane, len(sums.results) - 1)  # spare lanes repeat the last item
        matrix, at = sums.matrices[item >> sums.outer], 0
        taken = (item << sums.inner | (1 << sums.inner) - 1) << 1 | 1  # bit 0 is for the border
        for i in range(size):
            for j in range(i + 1):
                is_taken = (taken >> ((i + 1) >> 1)) & (taken >> ((j + 1) >> 1)) & 1
                memory[root + 1 + at, 0, lane] = matrix[at] if is_taken else 0.0
                at += 1
    for at in range(_triangle(size)):
        widen(memory, root + 1 + at)
    for i in range(1, size):
        diagonal = root + 1 + _triangle(i) + i
        add_product(memory, diagonal, diagonal, 1.0, ONE, ONE)
    add_product(memory, root, ZERO, 1.0, ONE, ONE)
    add_product(memory, sums.total, ZERO, 1.0, ZERO, ZERO)
    add_product(memory, sums.total + 1, ZERO, 1.0, ZERO, ZERO)


@kernel
def _sum_items(sums: Sums, memory: Array, counter: Array) -> None:
    root, items = sums.slots[sums.inner], len(sums.results)
    first = LANES * claim(counter)
    while first < items:
        _load(sums, memory, first)
        for mode in range(sums.inner + sums.outer - 1, sums.inner - 1, -1):
            _eliminate(sums, memory, mode, root, root)
        _add_term(sums, memory, root, 1.0)
        # In rising order, the slot of the subset without its lowest mode is still intact.
        for subset in range(1, 1 << sums.inner):
            mode, parent = lowest(subset), subset & (subset - 1) | 1 << sums.inner
            _eliminate(sums, memory, mode, sums.slots[lowest(parent)], sums.slots[mode])
            _add_term(sums, memory, sums.slots[mode], 1.0 - 2 * (size_of(subset) & 1))
            if mode > 5 and cancelled(counter):
                return
        for item in range(first, min(first + LANES, items)):
            sign = 1.0 - 2 * (size_of(item & (1 << sums.outer) - 1) & 1)
            for limb in range(memory.shape[1]):
                sums.results[item, limb] = sign * memory[sums.total, limb, item - first]
                sums.sizes[item, limb] = memory[sums.total + 1, limb, item - first]
        first = items if cancelled(counter) else LANES * claim(counter)


def _outer_modes(count: int, modes: int, threads: int) -> int:
    """Enough to fill the lanes and threads, though each lane then repeats the top modes' steps."""

    def operations(outer: int) -> float:
        rounds = math.ceil((count << outer) / (LANES * threads))
        return rounds * ((3 * outer + 30) * modes**2 + 35 * 2.0 ** (modes - outer))

    return min(range(max(0, modes - _MOST_INNER), modes + 1), key=operations)


def _constants(width: int, squarings: int, terms: int) -> Array:
    values = [Fraction(0)] * RECIPROCALS + [
        Fraction(1, math.factorial(n)) for n in range(terms + 1)
    ]
    values[ONE], values[HALF], values[SHRINK] = (
        Fraction(1),
        Fraction(1, 2),
        Fraction(1, 2**squarings),
    )
    return np.array([widths.encode(value, width) for value in values])


def run(excess: Array, centre: Array, width: int, threads: int) -> tuple[Array, Array]:
    count, modes = len(centre), centre.shape[1] // 2
    bordered = np.pad(excess, ((0, 0), (1, 0), (1, 0)))
    bordered[:, 1:, 0] = centre
    largest = 2 * float((centre**2).sum(axis=1).max())  # no exponent is larger, as I + X ≥ I/2
    squarings, terms = math.ceil(math.log2(max(largest / _SERIES_RANGE, 1))), 2
    bits = 53 * width if width <= widths.DOUBLE_DOUBLE else widths.LIMB_BITS * width
    while largest and math.log2(math.factorial(terms)) - terms * math.log2(_SERIES_RANGE) < bits:
        terms += 1
    constants, outer = _constants(width, squarings, terms), _outer_modes(count, modes, threads)
    # A slot holds a mode's first step too, which leaves one more row.
    rows = [*(2 * mode + 2 for mode in range(modes - outer)), 2 * modes + 1]
    slots = np.cumsum([len(constants) + 2 * modes + 5, *(1 + n * (n + 1) // 2 for n in rows)])
    results, sizes = np.empty((2, count << outer, width))
    lower = np.tril_indices(2 * modes + 1)
    matrices = np.ascontiguousarray(bordered[:, lower[0], lower[1]])
    sums = Sums(
        matrices,
        outer,
        modes - outer,
        largest > 0,
        terms,
        squarings,
        results,
        sizes,
        len(constants),
        slots,
    )

    def take_items(_: int, counter: Array) -> None:
        memory = aligned_empty(slots[-1] * width * LANES, np.dtype(float)).reshape(-1, width, LANES)
        memory[: len(constants)] = constants[:, :, None]
        _sum_items(sums, memory, counter)

    work = count * 2.0**modes * widths.work_of(width)
    share(take_items, useful_threads(threads, math.ceil(len(results) / LANES), work), work)
    values = widths.limb_values(width)
    exact = [math.fsum(row) for row in (results * values).reshape(count, -1)]
    return np.array(exact), (sizes @ values).reshape(count, -1).sum(axis=1)
