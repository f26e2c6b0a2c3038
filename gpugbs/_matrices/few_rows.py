"""Compute one hafnian of a few repeated rows in a single compiled call, as `tiny.py` does.

With aⱼ copies of each vertex j, and one more of i,
    lHaf(a + i) = loopᵢ·lHaf(a) + Σⱼ aⱼ·A[i, j]·lHaf(a − j)
"""

import math

import numpy as np

from gpugbs._backends.survey import is_certain, is_well_scaled, modulus, reach_for, survey
from gpugbs._core.compiled.jit import helper, inlined, kernel
from gpugbs._core.types import Array
from gpugbs._matrices.repeated import are_twins
from gpugbs._states.symmetry import DOUBLE_ROUNDING

_MOST_ENTRIES = 1 << 14  # ∏(aⱼ + 1); a larger table takes longer than the sweep and its set-up


def evaluate(matrix: Array, has_loops: bool) -> complex | None:
    """Return the value, or None if the matrix has too many distinct rows or needs more care."""
    matrix, scratch = np.ascontiguousarray(matrix, complex), np.empty((6, len(matrix)), np.int64)
    if not (entries := _find_kinds(matrix, has_loops, scratch)):
        return None
    value = _evaluate(
        matrix, has_loops, reach_for(len(matrix)), scratch, np.empty(entries, complex)
    )
    return value if value == value else None


@kernel
def _find_kinds(matrix: Array, has_loops: bool, scratch: Array) -> int:
    """Group equal vertices into kinds, and return the table's size, or 0 if it is too large.

    `scratch` gets each kind's first and last vertex, and its number of copies.
    """
    firsts, lasts, copies, vertices = scratch[0], scratch[1], scratch[2], scratch[3]
    kinds, entries = 0, 1
    for vertex in range(len(matrix)):
        vertices[vertex], copies[vertex] = vertex, 0
    for vertex in range(len(matrix)):
        kind = 0
        while kind < kinds and not are_twins(matrix, has_loops, vertex, firsts[kind], vertices):
            kind += 1
        if kind == kinds:
            firsts[kind], kinds = vertex, kinds + 1
        lasts[kind], copies[kind] = vertex, copies[kind] + 1
        entries = entries // copies[kind] * (copies[kind] + 1)
        if entries > _MOST_ENTRIES:
            return 0
    return entries


@kernel
def _evaluate(
    matrix: Array, has_loops: bool, reach: float, scratch: Array, table: Array
) -> complex:
    """Return the hafnian, or NaN if the matrix needs more care.

    If the quick bound on the terms' size leaves doubt, the hafnian of the moduli gives the true
    size.
    """
    asymmetry, size = survey(matrix, has_loops, DOUBLE_ROUNDING, table)
    if asymmetry or not is_well_scaled(matrix, reach):
        return complex(math.nan)
    value = _expand(matrix, has_loops, scratch, table, False)
    if is_certain(value, size, matrix):
        return value
    size = _expand(matrix, has_loops, scratch, table, True).real
    return value if is_certain(value, size, matrix) else complex(math.nan)


@inlined
def _commonest(held: Array, kinds: int) -> int:
    """Return the kind with the most copies, along which the recurrence takes its last step.

    Filling one kind after another would be unstable.
    """
    best = 0
    for kind in range(1, kinds):
        if held[kind] > held[best]:
            best = kind
    return best


@inlined
def _weight(entry: complex, of_moduli: bool) -> complex:
    return complex(modulus(entry)) if of_moduli else entry


@helper
def _expand(
    matrix: Array, has_loops: bool, scratch: Array, table: Array, of_moduli: bool
) -> complex:
    """Run the recurrence on the entries, or on their moduli, and return the whole hafnian.

    The table has an entry for each choice a of copies, which `held` counts through.
    """
    firsts, lasts, copies = scratch[0], scratch[1], scratch[2]
    held, strides, kinds, stride, size = scratch[4], scratch[5], 0, 1, 0
    while stride < len(table):
        held[kinds], strides[kinds] = 0, stride
        kinds, stride = kinds + 1, stride * (copies[kinds] + 1)
    table[0] = 1
    for entry in range(1, len(table)):
        digit = 0
        while held[digit] == copies[digit]:
            size, held[digit], digit = size - held[digit], 0, digit + 1
        size, held[digit], table[entry] = size + 1, held[digit] + 1, 0
        if size % 2 and not has_loops:
            continue
        i = _commonest(held, kinds)
        rest, row = entry - strides[i], firsts[i]
        total = _weight(matrix[row, row], of_moduli) * table[rest] if has_loops else 0j
        for j in range(kinds):
            others = held[j] - int(j == i)
            if others:
                edge = _weight(matrix[row, lasts[j]], of_moduli)
                total += others * edge * table[rest - strides[j]]
        table[entry] = total
    return table[-1]
