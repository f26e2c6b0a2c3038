"""Compute one small hafnian in a single compiled call, with no back end around it.

The algorithm is the sweep of docs/sweep.md. A back end cuts a sweep into tiles, so that large ones
stay in cache and threads can share them. For one small matrix, setting that up takes several times
as long as the arithmetic. Here everything fits in the cache as it is, and one thread does it all.

The vertices are put in fixed pairs, and w′ is the partner of w. Write H for the (loop) hafnian, A
for the edges and γ for the loops, which are zero in a plain hafnian. For a subset T of the pairs, a
vertex u outside it, and any further vertex x, asking whom x is matched with gives

    H(T + x)     = γₓ·H(T)                     + Σ A[x, w]·H(T − pair of w + w′)
    H(T + u + x) = γₓ·H(T + u) + A[x, u]·H(T)  + Σ A[x, w]·H(T − pair of w + u + w′)

The sums run over the vertices w in T. Each left side is a *row* of values, one for every x, and the
SIMD lanes hold those (`_core/compiled/lanes.py` has the arithmetic on such lanes). A row needs
only the rows of smaller subsets. The entry x = u′ of the second row is H(T + pair of u), so one
pass over all T extends the table of H by one pair. The first row is needed only with loops.

Vertices with the same loop and the same edges to all others are called equal, as are their rows of
the matrix. They are of one *kind*, and pairs of the same two kinds form a *class*. A subset only
counts how many pairs it holds of each class, and is numbered with those counts as its digits. A
class that it holds k times gives k equal terms, so it stands once in the sums, with k times its
edges. Where T or u already holds a vertex of x's kind, x stands for a further one of that kind. If
the matrix has no further one, that entry is computed but never used.

In the first formula, x takes its loop or an edge to some w. That leaves the partner w′ as the
further vertex of a smaller subset. In the second, x may also be matched with u. A *bundle* is as
many complex numbers as one SIMD instruction works on, which is 4 or 8.

A bundle holds its real parts apart from its imaginary parts. `load` and `store` read and write an
array of bundles, and their index counts bundles. `gather(array, offsets, start)` makes a bundle of
the ordinary complex numbers at start + offsets, and `scatter` writes one back in that way.
`broadcast` puts one number into every lane.

`@kernel`, `@helper` and `@inlined` compile a function with numba. Python can call only the first
kind, and none of them can allocate an array.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from gpugbs._backends.survey import is_certain, is_well_scaled, modulus, small_reach, survey
from gpugbs._backends.tasks import counting
from gpugbs._core.compiled.bits import lowest
from gpugbs._core.compiled.jit import helper, inlined, kernel
from gpugbs._core.compiled.lanes import (
    add_product,
    broadcast,
    finish,
    gather,
    lane_count,
    load,
    product,
    scatter,
    store,
)
from gpugbs._core.types import Array
from gpugbs._matrices.structure import list_kinds
from gpugbs._states.symmetry import DOUBLE_ROUNDING

# Up to this many rows, equal ones are not looked for, since the search would save no time.
FEW_ROWS = 16
# The rows of a small sweep hold at most so many complex numbers, which take 800 kB. That admits 24
# distinct rows, or 22 with loops. Beyond it, tiles and threads were measured to be about as fast.
_MOST_VALUES = 50_000
_COMPLEX = np.dtype(complex)  # numpy takes this faster than Python's own type
_LANES = lane_count(_COMPLEX)
_ADJACENT = np.arange(_LANES)  # the offsets at which `gather` and `scatter` take one whole bundle
_NO_KIND = -1  # the kind of the vertex that pads an odd number. It has no edges, and a loop of 1.
# This is the array `kinds` of `_sorted_kinds` for a matrix whose rows are all taken as distinct.
# Kind k then has the vertex k as both its first and its last.
_IN_ORDER = np.arange(FEW_ROWS)[None].repeat(2, 0)


@dataclass(frozen=True, slots=True)
class _Layout:
    """What the sweep needs to know of a matrix, given only the number of rows of each kind."""

    classes: Array  # one row for each class: the kinds of its two vertices, and its number of pairs
    room: int  # the complex numbers of scratch memory that `_evaluate` needs
    reach: float  # the factor by which an entry may differ from 1 (see `survey.small_reach`)


def small_hafnian(matrix: Array, has_loops: bool) -> complex | None:
    """Return the hafnian of one square matrix, or None if it needs the general algorithms.

    That is so if it has too many distinct rows, if it is asymmetric or badly scaled, or if its
    terms cancel too heavily.
    """
    matrix, n = matrix.astype(_COMPLEX, "C"), len(matrix)
    if n <= FEW_ROWS:
        kinds, layout = _IN_ORDER, _distinct_layout(n, has_loops)
    else:
        kinds = np.empty((4, n), dtype=np.int64)
        count = _sorted_kinds(matrix, has_loops, kinds)
        layout = _layout(tuple(kinds[2, :count].tolist()), has_loops)
    if layout is None:
        return None
    scratch = np.empty(layout.room, _COMPLEX)
    value = _evaluate(matrix, has_loops, kinds, layout.classes, layout.reach, scratch)
    return value if value == value else None  # only NaN differs from itself


@cache
def _distinct_layout(n: int, has_loops: bool) -> _Layout | None:
    """Return the layout of n distinct rows, which is quicker to look up by n than by a tuple."""
    return _layout((1,) * n, has_loops)


@lru_cache(maxsize=1024)
def _layout(copies: tuple[int, ...], has_loops: bool) -> _Layout | None:
    """Pair up kinds of vertex with so many copies, or return None if their sweep is not small.

    copies[k] is the number of rows of the kind k. `subsets` is ∏(c + 1) over the classes, where c
    is a class's number of pairs. A row has a value for both vertices of each class, and with loops
    a subset has two rows. Each class reuses the memory of the rows, and the last needs the most.
    """
    vertices = [kind for kind, count in enumerate(copies) for _ in range(count)]
    n = len(vertices)
    # `pair_up` chooses the pairs so that many are equal, and lists each class as (kind, kind,
    # pairs).
    classes = counting.pair_up(vertices + [_NO_KIND] * (n % 2))
    subsets = counting.table_size(tuple(count for _, _, count in classes))
    # No row is made for a subset that has all pairs of the last class.
    rows = (1 + has_loops) * (subsets - subsets // (classes[-1][2] + 1)) if classes else 0
    if (values := rows * 2 * len(classes)) > _MOST_VALUES:
        return None
    # `_hafnian` lists the parts of the room. The edges have at most n + 2 rows, each padded to
    # whole bundles. Two more bundles allow for aligning them, and for the last row's spare lanes.
    edges = (n + 2) * (2 * len(classes) + _LANES)
    room = subsets + 2 * len(classes) + edges + values + 2 * _LANES
    return _Layout(np.array(classes, dtype=np.int64).reshape(-1, 3), room, small_reach(n))


@kernel
def _sorted_kinds(matrix: Array, has_loops: bool, kinds: Array) -> int:
    """List the kinds of vertex, the rarest first, and return their number.

    The first three rows of `kinds` get each kind's first vertex, its last one, and its copies. The
    fourth is scratch memory. Sorting lets matrices whose rows come in another order share a layout.
    """
    for vertex in range(len(matrix)):
        kinds[3, vertex] = vertex
    # `list_kinds` takes the vertices from the fourth row, and fills the first three from the column
    # 0 on.
    count, copies = list_kinds(matrix, has_loops, kinds[3], kinds, 0), kinds[2]
    # This is an insertion sort of the columns by their copies.
    for kind in range(count):
        while kind and copies[kind] < copies[kind - 1]:
            for row in kinds:
                row[kind], row[kind - 1] = row[kind - 1], row[kind]
            kind -= 1
    return count


@kernel
def _evaluate(
    matrix: Array, has_loops: bool, kinds: Array, classes: Array, reach: float, scratch: Array
) -> complex:
    """Return the hafnian, or NaN if the matrix needs more care.

    The *size* bounds the sum of the terms' moduli, and so the rounding error. If the survey's quick
    bound leaves a doubt, the hafnian of the entries' moduli gives a closer one.

    `kinds` is as `_sorted_kinds` fills it, `classes` and `reach` are those of `_Layout`, and
    `scratch` has its `room`. `survey` returns the largest asymmetry that the rounding of doubles
    cannot explain, or 0, and the quick bound. A matrix `is_well_scaled` if each entry is 0 or
    within the factor `reach` of 1, so that no product of entries can overflow or underflow.
    `is_certain` tells whether a value is large enough beside its size to have its digits. For a
    matrix of whole numbers it asks that no rounding has occurred, unless the value is too large for
    a double to hold exactly.
    """
    asymmetry, size = survey(matrix, has_loops, DOUBLE_ROUNDING, scratch)
    if asymmetry or not is_well_scaled(matrix, reach):
        return complex(math.nan)
    # An odd number of vertices cannot be paired up.
    if len(matrix) % 2 and not has_loops:
        return 0j
    value = _hafnian(matrix, has_loops, kinds, classes, scratch, False)
    if is_certain(value, size, matrix):
        return value
    size = _hafnian(matrix, has_loops, kinds, classes, scratch, True).real
    return value if is_certain(value, size, matrix) else complex(math.nan)


@helper
def _hafnian(
    matrix: Array, has_loops: bool, kinds: Array, classes: Array, scratch: Array, of_moduli: bool
) -> complex:
    """Return the hafnian of the matrix, or that of its entries' moduli.

    `scratch` is divided into the table of H, two numbers for each class that serve as its integers
    in `_add_class`, the edges, and the rows.
    """
    subsets, vertices = 1, len(matrix) + len(matrix) % 2
    for index in range(len(classes)):
        subsets *= classes[index, 2] + 1
    table, start = scratch[:subsets], subsets + 2 * len(classes)
    integers = scratch[subsets:start].view(np.int64)
    # Bundles load fastest from whole cache lines, which hold four complex numbers of 16 bytes. So
    # `start` moves on to the next address that is a multiple of 64.
    start += -(int(scratch.ctypes.data // 16) + start) % 4
    # The edges take one row for the loops, and two for each pair.
    end = start + (1 + vertices) * _width(len(classes)) * _LANES
    edges, rows = scratch[start:end], scratch[end:]
    _lay_out_edges(matrix, has_loops, kinds, classes, edges, of_moduli)
    table[0] = 1  # the hafnian of the empty set
    for newest in range(len(classes)):
        _add_class(classes, newest, has_loops, edges, rows, table, integers)
    return table[subsets - 1]


@inlined
def _lay_out_edges(
    matrix: Array, has_loops: bool, kinds: Array, classes: Array, edges: Array, of_moduli: bool
) -> None:
    """Write the loops and the edges as rows of bundles, whose lanes run over x.

    Row 0 has the loops. Then come, for each class and for k = 1, 2, … up to its number of pairs,
    two rows with k times the edges to the class's two vertices.

    The lanes x = 2i and x = 2i + 1 stand for the two vertices of the class i, and spare lanes are
    zero. `pitch` is here the length of a row in complex numbers.
    """
    pitch = _LANES * _width(len(classes))
    for at in range(len(edges)):
        edges[at] = 0
    # The indices are unsigned to spare numba's test for negative ones, which shows in tiny calls.
    for x in range(2 * len(classes)):
        kind, at = classes[x >> 1, x & 1], x
        if kind == _NO_KIND:
            edges[at] = 1
            continue
        # The first vertex of one kind is taken with the last of the other. Within one kind that
        # gives the edge between two equal rows, or else the diagonal, which enters no term.
        own = matrix[kinds[0, kind]]
        if has_loops:
            edges[at] = own[kinds[0, kind]]
        for index in range(len(classes)):
            for side in range(2):
                other = classes[index, side]
                if other != _NO_KIND:
                    edge = own[np.uint64(kinds[1, np.uint64(other)])]
                    edges[np.uint64(at + (1 + side) * pitch)] = edge
                    for copies in range(2, classes[index, 2] + 1):
                        edges[at + (2 * copies - 1 + side) * pitch] = copies * edge
            at += 2 * pitch * classes[index, 2]
    # `modulus` is a quick bound on |z|, which is at most 9% too large.
    for at in range(len(edges) if of_moduli else 0):
        edges[at] = modulus(edges[at])
    # So far these are ordinary complex numbers. A bundle has its real parts apart from the others.
    for bundle in range(len(edges) // _LANES):
        store(edges, bundle, gather(edges, _ADJACENT, bundle * _LANES))


@inlined
def _add_class(
    classes: Array,
    newest: int,
    has_loops: bool,
    edges: Array,
    rows: Array,
    table: Array,
    integers: Array,
) -> None:
    """Extend the table to the subsets that hold pairs of the class `newest`.

    u is that class's first vertex. T runs in rising order over the subsets of this class and the
    earlier ones that still lack a pair of this class, so H(T) is in the table when it is needed.
    Their rows follow one another in `rows`, and with loops each T has both kinds of row in turn.

    The three lists in `integers` have an entry for each class, at its *bit* in the mask `held`. The
    bits run backwards, from 0 for the newest class, and the sums go by rising bit. So class 0 comes
    last. Its term needs the row of the subset just before T, which the processor may still be
    computing, and the other terms need not wait for that.

    T's index in `table` is `subset`, and one more pair of the newest class adds `stride` to it. A
    row has 2·count entries, since x runs only over the classes so far, and `row` is where the next
    one begins. Rows hold ordinary complex numbers, and `edges` holds bundles.
    """
    count, pitch = newest + 1, _width(len(classes))
    # For each class, `digits` has T's number of its pairs, and `edges_at` the bundle at which the
    # edges for that number begin. `values_at` leads from the start of T's row to the class's two
    # entries in the row of T less one such pair.
    digits, edges_at, values_at = integers[:count], integers[count:], integers[2 * count :]
    stride, pairs = 1, 0  # the place value of a class's digit, and the pairs of earlier classes
    for index in range(count):
        bit = newest - index
        # The edges for k pairs begin at row 2·pairs + 2k − 1, and k starts at 0.
        digits[bit], edges_at[bit] = 0, (2 * pairs - 1) * pitch
        # That subset lies `stride` subsets back, and each has 1 + has_loops rows.
        values_at[bit] = 2 * index - stride * (1 + has_loops) * 2 * count
        if index < newest:
            stride, pairs = stride * (classes[index, 2] + 1), pairs + classes[index, 2]
    u_at, held, row = (2 * pairs + 1) * pitch, 0, 0  # `held` has the bits of the classes in T
    for subset in range(stride * classes[newest, 2]):
        # `looped` is the value that a row's loops are multiplied by. It starts as H(T). Entry u of
        # the first row makes it H(T + u), and entry u′ of the second row makes it H(T + u + u′).
        # Without loops the first row is skipped, since it would only be multiplied by zeros.
        looped = table[subset]
        for has_u in range(not has_loops, 2):
            joined = table[subset] if has_u else 0j
            _make_row(
                edges, pitch, rows, row, count, looped, joined, u_at, held, edges_at, values_at
            )
            looped, row = rows[row + 2 * newest + has_u], row + 2 * count
        table[subset + stride] = looped
        # Count up to the next subset. The newest class is never full, so it takes the last carry.
        bit = newest
        while digits[bit] == classes[newest - bit, 2]:
            edges_at[bit] -= 2 * pitch * digits[bit]
            digits[bit], held, bit = 0, held ^ 1 << bit, bit - 1
        edges_at[bit] += 2 * pitch
        digits[bit], held = digits[bit] + 1, held | 1 << bit


@inlined
def _make_row(
    edges: Array,
    pitch: int,
    rows: Array,
    row: int,
    count: int,
    looped: complex,
    joined: complex,
    u_at: int,
    held: int,
    edges_at: Array,
    values_at: Array,
) -> None:
    """Write γₓ·looped + A[x, u]·joined + the sum over T, for the x of `count` classes, at `row`.

    `pitch` is the number of bundles in a row of `edges`, and u's edges begin at the bundle `u_at`.
    `_add_class` explains the last three arguments.

    Up to three bundles a, b and c are summed together, so that they share the loads of the earlier
    rows. Spare lanes of the last one spill into the next row, which is written afterwards.
    """
    # `left` is the number of bundles from this one to the row's end. Where b or c does not exist,
    # it is only a copy of a that is never stored.
    for bundle in range(0, _width(count), 3):
        left, terms = _width(count) - bundle, (edges, bundle, u_at + bundle, looped, joined)
        a = _start(0, *terms)
        b = _start(1, *terms) if left > 1 else a
        c = _start(2, *terms) if left > 2 else a
        # Go through the classes that T holds. `lowest` gives the index of the lowest bit that is
        # set, and `remaining &= remaining - 1` drops that bit.
        remaining = held
        while remaining:
            bit = np.uint64(lowest(remaining))  # unsigned, to spare numba's test for a negative
            at, edge = row + values_at[bit], edges_at[bit] + bundle
            # The edges to each of the class's two vertices are multiplied by its partner's entry.
            terms = edges, edge, edge + pitch, rows[np.uint64(at + 1)], rows[np.uint64(at)]
            a = _extend(a, 0, *terms)
            b = _extend(b, 1, *terms) if left > 1 else b
            c = _extend(c, 2, *terms) if left > 2 else c
            remaining &= remaining - 1
        scatter(rows, _ADJACENT, row + bundle * _LANES, finish(a))
        if left > 1:
            scatter(rows, _ADJACENT, row + (bundle + 1) * _LANES, finish(b))
        if left > 2:
            scatter(rows, _ADJACENT, row + (bundle + 2) * _LANES, finish(c))


@inlined
def _start(shift: int, edges: Array, first: int, second: int, y: complex, z: complex) -> Any:
    """Start a sum with y and z times the bundles `first` + `shift` and `second` + `shift`.

    The result is a running sum of `_core/compiled/lanes.py`, which `finish` turns into a bundle.
    """
    total = product(load(edges, first + shift), broadcast(y))
    return add_product(total, load(edges, second + shift), broadcast(z))


@inlined
def _extend(
    total: Any, shift: int, edges: Array, first: int, second: int, y: complex, z: complex
) -> Any:
    """Add two terms like those of `_start` to a sum."""
    total = add_product(total, load(edges, first + shift), broadcast(y))
    return add_product(total, load(edges, second + shift), broadcast(z))


@inlined
def _width(classes: int) -> int:
    """Return the number of bundles in a row that has a lane for both vertices of each class."""
    # This divides and rounds up.
    return -(-2 * classes // _LANES)
