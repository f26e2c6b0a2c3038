"""One hafnian of a few rows that are each repeated, in a single call like those of `tiny.py`.

With aⱼ copies of each vertex j, and one more of i,
    lHaf(a + i) = loopᵢ·lHaf(a) + Σⱼ aⱼ·A[i, j]·lHaf(a − j)
"""

import numpy as np

from gpugbs._compiled.jit import inlined, kernel
from gpugbs._probabilities.structure import are_twins
from gpugbs._probabilities.tiny import is_tame
from gpugbs._types import Array

_MOST_ENTRIES = 1 << 14  # ∏(aⱼ + 1); a larger table takes longer than the sweep and its set-up
_DECADES = 240  # that a product may span, which leaves room for the number of matchings


def evaluate(matrix: Array, has_loops: bool) -> complex | None:
    """It is None for a matrix with too many distinct rows, or one that needs more care."""
    matrix, scratch = np.ascontiguousarray(matrix, complex), np.empty((6, len(matrix)), np.int64)
    if not (entries := _find_kinds(matrix, has_loops, scratch)):
        return None
    return complex(_expand(matrix, has_loops, scratch, np.empty(entries, complex)))


@kernel
def _find_kinds(matrix: Array, has_loops: bool, scratch: Array) -> int:
    """List each kind's first and last vertex, and its copies. Return the table's size, or 0."""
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
    return entries * is_tame(matrix, True, 10.0 ** (_DECADES / len(matrix)))


@inlined
def _commonest(held: Array, kinds: int) -> int:
    """Filling one kind after another would be unstable, so a copy of this one comes last."""
    best = 0
    for kind in range(1, kinds):
        if held[kind] > held[best]:
            best = kind
    return best


@kernel
def _expand(matrix: Array, has_loops: bool, scratch: Array, table: Array) -> complex:
    """The table has an entry for each a, which `held` counts through."""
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
        total = matrix[row, row] * table[rest] if has_loops else 0j
        for j in range(kinds):
            others = held[j] - int(j == i)
            if others:
                total += others * matrix[row, lasts[j]] * table[rest - strides[j]]
        table[entry] = total
    return table[-1]
