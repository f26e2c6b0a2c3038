"""Lay out a sweep: its tiles, its layers, and their places in the arena.

A *sweep* (docs/sweep.md) runs through all subsets of a shot's pairs of vertices. It reads each
subset's hafnian from a *table*, and computes the subset's *row* of cofactors, which are hafnians
with one vertex left out. The cofactors of a pair's two vertices are made from the row of the subset
without that pair. Equal pairs may be *counted* as one *class*. In a *plain* table each pair is a
class of its own. The classes are always in falling order of their numbers of pairs.

The first classes are *inner* and the rest *outer*. A *tile* has one outer subset in each SIMD
*lane*, together with all inner subsets, whose number is called `states`. The *inner cofactors*,
those of the inner classes' vertices, thus come from the same tile, and stay in the cache. The
*outer cofactors* come from the layer before, through buffers in main memory. A *layer* is the outer
subsets with equally many pairs. A *pack* is the shots that run together, which are one or as many
as there are lanes, and the *arena* is its one large array.

`workspace.py` describes the `PLAN` record that `plan_sweep` fills in. `footprint_for` predicts the
memory of that layout before anything is allocated. An *entry* is one complex number, and a *bundle*
is one for each lane.

The subsets of the inner classes are numbered in mixed radix, and so are those of the outer ones.
Each digit is the number of pairs taken from one class, and the class with the highest index has the
lowest digit. Likewise, bit i of a mask stands for the i-th highest inner class.

With i inner and o outer classes of one pair each, the table has 2^(i+o) entries, or twice as many
if a LOOP or CLOSE (see below) extends it. Each of the two buffers for the layers has about
o·C(o, o/2)·2ⁱ entries, and a tile has about (i + o)·2ⁱ for each lane.

A *program* is the list of `steps` that a shot of so many `pairs` goes through. It has `loops` if a
vertex may stay unpaired. For a subset S and a further vertex u, the step LOOP tabulates the
hafnians of S with u, and CLOSE those of S with u and its partner. `pack.edges` has a matrix for
each shot, so its length is their number. `lanes_of(array)` and `lane_count(dtype)` both give the
number of lanes at that precision. The plan's `count` and `stride` are each class's number of pairs
and its place value in the table's index.

MAX_STATES is the most inner subsets, MAX_CLASSES the most classes, and MAX_LAYERS the length of the
plan's arrays over layers. ROW_PADDING spare entries follow each table, and each run of `states`
entries in a buffer, lest lengths that are powers of two compete for the same cache sets. `@helper`,
`@inlined` and `@pasted` all compile a function for other compiled code, and differ in how it is
merged into its callers.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cpu.workspace import MAX_CLASSES, MAX_LAYERS, MAX_STATES, ROW_PADDING, Pack
from gpugbs._backends.tasks import counting, ops
from gpugbs._backends.tasks.counting import Counts
from gpugbs._backends.tasks.program import Program
from gpugbs._core.compiled.bits import size_of
from gpugbs._core.compiled.jit import helper, inlined, pasted
from gpugbs._core.compiled.lanes import lane_count, lanes_of
from gpugbs._core.types import Array

# The bits that `plan.digits` has for each inner class with several pairs. Those classes have the
# lowest indices, and a tile has at most five of them, so their digits fit in one integer. Both
# bounds follow from _COUNTED_STATES: a digit is below 512, and six such classes have 3⁶ subsets or
# more.
DIGIT_BITS = 10
# The next three values are chosen. A *stored* or *kept* sweep leaves all its rows in the arena, so
# that a later step need not compute them again. A higher _KEEP_BYTES would spend memory on that.
_KEEP_BYTES = 1 << 28  # larger sweeps are recomputed rather than stored
_COUNTED_STATES = 512  # the most inner subsets in a tile when equal pairs are counted
_ALIGNMENT = 16  # each part of the arena begins at a multiple of this many entries


@inlined
def _inner_classes(counts: Array, classes: int, shots: int, lanes: int) -> int:
    """Return how many of the first classes should be inner ones.

    A larger tile moves less data through main memory. But if the pack is a single shot, enough
    outer subsets must remain to fill the lanes.

    `counts` has the number of pairs in each of the `classes`, and `shots` is the size of the pack.
    `wanted` is the number of inner subsets that is aimed for. Its bounds are empirical. With a shot
    in each lane, the whole sweep is one tile if it can be. A single shot aims to leave 16 outer
    subsets for each lane, since the last tile of every layer may have idle lanes.
    """
    subsets = 1.0
    for index in range(classes):
        subsets *= counts[index] + 1
    if shots > 1:
        wanted = float(MAX_STATES if subsets <= MAX_STATES else MAX_STATES // 2)
    else:
        wanted = max(8.0, min(subsets / (16 * max(lanes, 4)), 256.0))
    inner, states = 0, 1
    while inner < classes:
        grown = states * (counts[inner] + 1)
        # Stop at the size whose ratio to `wanted` is nearest to 1. The first test says that
        # grown/wanted exceeds wanted/states. The second keeps a class of many pairs from making the
        # tile larger than the memory that `footprint_for` allows it.
        if states * grown > wanted * wanted or grown > max(wanted, _COUNTED_STATES):
            break
        inner, states = inner + 1, grown
    return inner


@inlined
def _aligned(entries: int) -> int:
    """Round up to a multiple of _ALIGNMENT, which must be a power of two."""
    return (entries + _ALIGNMENT - 1) & -_ALIGNMENT


@pasted
def _plan_tile(plan: Any) -> None:
    """Fill in the plan's arrays that describe each inner subset.

    Each class extends the list of subsets so far by one copy of it for each of its pairs. If every
    class has one pair, only `offset` differs from sweep to sweep, and the other arrays are reused.

    For each subset, `held` and `full` are the masks of the classes of which it has some pairs and
    all pairs, and `digits` packs its numbers of pairs. `offset` is its part of the index into the
    table, and `earlier` counts the inner cofactors of the subsets before it. `steps[bit]` is what
    one more pair of that class adds to a subset's number.
    """
    # Class 0 has the most pairs, so if it has one, all have. `known_bits` is the number of such
    # classes for which an earlier sweep has left the arrays. Counted classes overwrite them.
    is_plain = plan.inner == 0 or plan.count[0] == 1
    is_known = is_plain and plan.inner <= plan.known_bits
    plan.held[0] = plan.full[0] = plan.digits[0] = plan.offset[0] = plan.earlier[0] = 0
    plan.known_bits, states = plan.known_bits if is_known else plan.inner * is_plain, 1
    for bit in range(plan.inner):
        index = plan.inner - 1 - bit
        count, plan.steps[bit] = plan.count[index], states
        for copies in range(1, count + 1):
            # Subset number first + s is subset s with `copies` pairs of this class added.
            offset, first = copies * plan.stride[index], copies * states
            for subset in range(states):
                # An unsigned index spares numba its test for negative ones.
                plan.offset[np.uint64(first + subset)] = plan.offset[np.uint64(subset)] + offset
            digit = copies << DIGIT_BITS * index if count > 1 else 0
            for subset in range(0 if is_known else states):
                before, after = np.uint64(subset), np.uint64(first + subset)
                plan.held[after] = plan.held[before] | 1 << bit
                plan.full[after] = plan.full[before] | (copies == count) << bit
                plan.digits[after] = plan.digits[before] + digit
        states *= count + 1
    plan.states, entries = states, 0
    for subset in range(0 if is_known else states):  # a subset's row holds only its own vertices
        # `size_of` counts the set bits, and a class has a cofactor for each vertex of its pair.
        entries += 2 * size_of(plan.held[np.uint64(subset)])
        plan.earlier[np.uint64(subset + 1)] = entries


@pasted
def _plan_layers(plan: Any, order: Array, place: Array) -> int:
    """Sort the outer subsets into layers by their number of pairs.

    `order` receives the sorted subsets, and `place` the index of each subset's first outer cofactor
    within its layer. Return the number of outer cofactors in the largest layer.

    A subset has two outer cofactors for each class of which it holds a pair. For each layer, the
    plan receives its start in `order` as `first_item`, its number of outer cofactors as `entries`,
    and the most that one subset has as `widest`.
    """
    # At first, `place` holds 64 times the subset's layer plus the number of classes that it holds.
    # There are fewer than 64 classes, so `>> 6` and `& 63` separate the two again.
    place[0], subsets, plan.layers = 0, 1, 1
    for index in range(plan.used - 1, plan.inner - 1, -1):
        for copies in range(1, plan.count[index] + 1):
            for subset in range(subsets):
                place[copies * subsets + subset] = place[subset] + 64 * copies + 1
        subsets *= plan.count[index] + 1
        plan.layers += plan.count[index]
    # This is a counting sort. Layer l is counted in `first_item[l + 2]`, so the running sums leave
    # its start in `first_item[l + 1]`. The last loop advances that to the layer's end, which is the
    # start of layer l + 1.
    for layer in range(plan.layers + 2):
        plan.first_item[layer] = plan.entries[layer] = plan.widest[layer] = 0
    for subset in range(subsets):
        plan.first_item[(place[subset] >> 6) + 2] += 1
    for layer in range(plan.layers):
        plan.first_item[layer + 2] += plan.first_item[layer + 1]
    largest = 0
    for subset in range(subsets):
        layer, entries = place[subset] >> 6, 2 * (place[subset] & 63)
        order[plan.first_item[layer + 1]] = subset
        plan.first_item[layer + 1] += 1
        place[subset] = plan.entries[layer]
        plan.entries[layer] += entries
        plan.widest[layer] = max(plan.widest[layer], entries)
        largest = max(largest, plan.entries[layer])
    return largest


@inlined
def tiles_in(pack: Pack, layer: int) -> int:
    """Return the number of tiles in a layer. Each lane takes one outer subset of one shot."""
    plan = pack.plan[0]
    items = len(pack.edges) * (plan.first_item[layer + 1] - plan.first_item[layer])
    return -(-items // lanes_of(pack.edges))  # the quotient, rounded up


@inlined
def kept_bundles(pack: Pack, layer: int) -> int:
    """Return the number of bundles that each tile of this layer takes in a stored sweep.

    Every inner subset's row has one entry from the table, or two with loops, and at most `widest`
    outer cofactors. `earlier[states]` is the number of inner cofactors in all rows together.
    """
    plan = pack.plan[0]
    return (1 + pack.loops + plan.widest[layer]) * plan.states + plan.earlier[plan.states]


@helper
def plan_sweep(pack: Pack, table_size: int) -> bool:
    """Lay out a sweep after a table of this size, and return whether it fits in the arena.

    The arena holds the tables, two integers for each outer subset, the layers' buffers, and last a
    stored sweep if there is room for one.

    The caller has set the plan's classes, and the sweep runs over the first `plan.used` of them.
    `table_size` counts the entries of one shot's table. A layer reads only the layer before it, so
    two buffers take turns.

    A *fused* sweep adds several pairs of its highest class to the table, and each layer writes the
    entries that the next one reads. So that class must be an outer one. With loops, its LOOP and
    its CLOSE (see `tasks/ops.py`) advance together, and need four buffers in place of two.
    """
    plan, shots, lanes = pack.plan[0], len(pack.edges), lanes_of(pack.edges)
    used, is_fused = plan.used, plan.is_fused
    plan.inner = min(_inner_classes(plan.count, used, shots, lanes), used - is_fused)
    # One complex entry of the arena has room for `integers` 64-bit integers.
    subsets, layers, integers = 1, 1, pack.arena.itemsize // 8
    for index in range(plan.inner, used):
        subsets, layers = subsets * (plan.count[index] + 1), layers + plan.count[index]
    if layers + 2 > MAX_LAYERS:  # `_plan_layers` needs two more entries than there are layers
        return False
    # Several shots have their tables `table_pitch` apart. For a single shot that pitch is 0.
    table_end = max(shots * plan.table_pitch, table_size)
    # These two are indices into `pack.integers`, which is the arena viewed as integers.
    plan.order_at = table_end * integers
    plan.place_at = plan.order_at + subsets
    plan.layers_at = _aligned(table_end + 2 * subsets // integers)
    if plan.layers_at > len(pack.arena):
        return False
    _plan_tile(plan)
    entries = _plan_layers(plan, pack.integers[plan.order_at :], pack.integers[plan.place_at :])
    # A buffer holds each outer cofactor once for every inner subset.
    plan.layer_size = shots * entries * (plan.states + ROW_PADDING)
    plan.kept_at = _aligned(plan.layers_at + (2 << is_fused * pack.loops) * plan.layer_size)
    # `kept[layer]` is where that layer begins in a stored sweep, which itself begins at `kept_at`.
    size = 0
    for layer in range(plan.layers):
        plan.kept[layer] = size
        size += tiles_in(pack, layer) * kept_bundles(pack, layer) * lanes
    # With loops, two sweeps are stored: that of LOOP, and the one that follows it. Storing only
    # saves time, so the sweep fits even if there is no room for that.
    has_room = plan.kept_at + (1 + pack.loops) * size <= len(pack.arena)
    plan.kept_size = size if has_room and size * pack.arena.itemsize <= _KEEP_BYTES else 0
    return plan.kept_at <= len(pack.arena)


class Footprint(NamedTuple):
    """The memory that a program's sweeps need."""

    least: int  # bytes of arena, if no sweep is stored
    with_kept: int  # bytes of arena, with room to store the sweeps that are used again
    # A thread holds its tile's rows in one array, and the new outer cofactors in another.
    tile: int  # entries in each of those, `TileScratch.rows` and `TileScratch.leaving`


@lru_cache(maxsize=4096)
def footprint_for(program: Program, counts: Counts, dtype: np.dtype[Any], shots: int) -> Footprint:
    """Return the memory for a pack of `shots` shots whose largest sweep has these counts.

    `counts` has the number of pairs in each class. It covers all pairs of a shot but that of the
    further vertex u, which is in none of the sweep's subsets, so the table is plain if there are
    pairs − 1 classes.

    `counting.table_size` is the number of subsets, ∏(count + 1). `program.plain_table_size` is the
    number of entries that the steps reach in a plain table, and `program.counts_pairs` says whether
    equal pairs may be counted. A step whose `storage` is KEEP asks to be stored.
    """
    # `sources` is the number of table entries that a subset has: its hafnian, and with loops the
    # result of LOOP. It is also the number of sweeps that are stored.
    subsets, sources = counting.table_size(counts), 1 + program.loops
    # This is the most entries that one inner subset has in a tile: in each lane, two for each class
    # and two from the table. It is multiplied by the most inner subsets at the end.
    tile = lane_count(dtype) * (2 * min(program.pairs, MAX_CLASSES) + 2)
    if subsets >> MAX_CLASSES:  # far beyond any memory, so a rough figure will do
        return Footprint(8 * subsets * dtype.itemsize, 8 * subsets * dtype.itemsize, tile)
    is_plain = len(counts) == program.pairs - 1
    table = program.plain_table_size if is_plain else sources * subsets
    # `plan_sweep` rounds up to the alignment twice.
    table = shots * (table + ROW_PADDING) + 2 * _ALIGNMENT
    states, layers, _ = _sweep_sizes(counts, program.loops, dtype, shots)
    least = with_kept = table + layers
    # The sweeps that make a counted table have other tiles. A quarter is a chosen margin for that.
    if not is_plain:
        least = with_kept = least + least // 4
    # Find the stored sweep that needs the most room. Each runs over h pairs, and the largest may be
    # too large to store. On a counted table only a LOOP is stored. Any other sweep would be stored
    # for a CLOSE, which is skipped there, since the next table is made anew. `own` is the size of
    # the table at that step, which for a single shot's plain table is only 2^(h + 1).
    for h in {step.h for step in program.steps if step.storage == ops.KEEP}:
        if is_plain or program.loops:
            _, layers, kept = _sweep_sizes(counts[:h], program.loops, dtype, shots)
            own = table if shots > 1 or not is_plain else (2 << h) + 2 * _ALIGNMENT
            if kept * dtype.itemsize <= _KEEP_BYTES:
                with_kept = max(with_kept, own + layers + sources * kept)
    tile *= _COUNTED_STATES if program.counts_pairs else MAX_STATES if shots > 1 else states
    return Footprint(least * dtype.itemsize, with_kept * dtype.itemsize, tile)


@lru_cache(maxsize=4096)
def _sweep_sizes(
    counts: Counts, loops: bool, dtype: np.dtype[Any], shots: int
) -> tuple[int, int, int]:
    """Predict three sizes of the layout that `plan_sweep` will choose.

    They are the number of inner subsets, the arena's entries for the layers' buffers and the outer
    subsets' integers, and its entries for one stored sweep.
    """
    lanes = lane_count(dtype)
    # `py_func` is the same function in plain Python, which needs no compilation.
    inner = _inner_classes.py_func(counts, len(counts), shots, lanes)  # type: ignore[attr-defined]
    states = counting.table_size(counts[:inner])
    # `items[l]` counts the outer subsets of layer l, and `entries[l]` their outer cofactors. A
    # further class moves each subset up by 0 … count layers, which is a convolution. `held[j]` is
    # the number of cofactors that j pairs of the class add.
    items, entries = np.ones(1), np.zeros(1)
    for count in counts[inner:]:
        held = np.append(0, np.full(count, 2))
        entries = np.convolve(entries, np.ones(count + 1)) + np.convolve(items, held)
        items = np.convolve(items, np.ones(count + 1))
    # Four buffers are allowed for only if the last class has several pairs. Otherwise a fused sweep
    # leaves that class out, and so runs over at most half of the subsets. The room of two buffers
    # then serves for its four.
    is_fused = loops and min(counts[-2:], default=0) > 1
    layers = (2 << is_fused) * shots * int(entries.max()) * (states + ROW_PADDING)
    # The share count/(count + 1) of the subsets holds a class, and has its two cofactors.
    inside = math.ceil(sum(2 * count / (count + 1) for count in counts[:inner]))
    # As in `kept_bundles`, a row has the entries from the table, the outer cofactors and the inner
    # ones. The latter two are means here. Each outer subset also takes two integers, or 16 bytes.
    rows = 1 + loops + np.ceil(entries / items) + inside
    # This sums, over the layers, the number of tiles times the length of a row.
    kept = int(np.ceil(shots * items / lanes) @ rows) * lanes * states
    return states, layers + 16 * int(items.sum()) // dtype.itemsize, kept
