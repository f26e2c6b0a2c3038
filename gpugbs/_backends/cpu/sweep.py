"""The sweep, which finds a hafnian and all its cofactors without any subtraction.

docs/sweep.md derives it. A *shot* is a list of vertices, one for each photon. The vertices are in
fixed pairs, in which each is the other's *partner*, and one vertex u is kept aside. For a subset T
of the other pairs, the *table* holds the hafnian of T. The cofactor D[T][w] is the hafnian of T and
u, with w taken out. So D[T][u] is the table's entry. Asking whom v's partner is matched with gives

    D[T + pair of v][v] = k · Σ_{w ∈ T + sources} edges[partner of v, w] · D[T][w]

The *sources* are the vertices whose cofactors are read from the table: u, and for a loop hafnian
one more vertex ⋆ whose edges are the loops. Equal pairs may be *counted* as one *class*, and D then
holds the sum of the cofactors of all copies of a vertex in its class. k is the number of those
copies in the grown subset. If pairs are not counted, each is a class of its own, and k is 1.

With loops, all these hafnians are loop hafnians. The term of ⋆ is then the case that v's partner
stays unmatched, so D[T][⋆] is the loop hafnian of all that remains: T and u, or T alone in a sweep
that has no u.

To *close* a sweep with a vertex c is to form Σ_w edges[c, w] · D[T][w] for every T. A sweep serves
three operations, of which the first and the last write `plan.target` places above T's table entry:

    LOOP   has ⋆ in the place of u, and closes with u. That gives the loop hafnian of T + u, which
           the other two operations read as D[T][⋆].
    SWEEP  reports D for the set of all pairs.
    CLOSE  closes with u's partner. That gives the table's entry for T with u's pair added.

Since both write to the same place, CLOSE reads LOOP's result and then overwrites it.

The classes are split into *inner* and *outer* ones. A *tile* takes one subset of the outer classes
in each SIMD lane, and runs through all subsets of the inner ones while they stay in cache. The
lanes may belong to one shot or to several. Outer subsets of one size form a *layer*, whose tiles
are independent, and only the outer classes' cofactors pass from one layer to the next.

Within a tile, each inner subset has a *row* of cofactors, each a bundle of one number for each
lane. It begins with the `given` entries, those of the sources and of the outer vertices, which come
from outside the tile. Two entries follow for each inner class that the subset holds.

Every sum runs over the sources, and then over the classes from the highest down, wherever the split
falls. So a shot's result is the same to the last bit, whichever shots share its lanes and however
many threads there are. The factor k is rounded differently in inner and in outer classes. But a
shot with counted pairs never shares its lanes, so its split does not depend on other shots.

`workspace.py` describes the `Pack`, which holds the shots that run together, and every field of its
`plan`. The pack's *arena* is the one array that holds the tables and the layers.
`_core/compiled/lanes.py` has the arithmetic on bundles, in which `finish(product(a, b))` is simply
a·b.

`load` and `store` move the bundle with a given index, and `add_product(sum, a, b)` adds a·b to an
unfinished product. `gather(array, offsets, shift)` makes a bundle of each lane's
array.flat[offsets[lane] + shift], and `scatter` is its reverse. `broadcast` puts one number into
all lanes. For a bit mask, `lowest` is the index of its lowest set bit and `size_of` its number of
set bits.

In the plan, a sweep covers the first `used` classes. The first `inner` of them are the inner ones,
which have `states` subsets. Each class has `count` pairs, one of which has its vertices at the
positions `first` and `second`, and each of its pairs adds `stride` to an index into the table. For
each inner subset, `held` is the mask of the classes that it has a pair of, and `full` the mask of
those that it has all pairs of. `u` and `closer` are the positions of u and its partner.
"""

from typing import Any

import numpy as np

from gpugbs._backends.cpu.plan import DIGIT_BITS, kept_bundles
from gpugbs._backends.cpu.workspace import ROW_PADDING, Pack, TileScratch
from gpugbs._backends.tasks import ops
from gpugbs._core.compiled.bits import lowest, size_of
from gpugbs._core.compiled.jit import helper, inlined
from gpugbs._core.compiled.lanes import (
    add_product,
    broadcast,
    finish,
    gather,
    lanes_of,
    load,
    product,
    scatter,
    store,
)
from gpugbs._core.types import Array

# The lanes work on different subsets or shots, so each needs its own offsets into the pack's
# arrays. They are kept in TileScratch.indices[plane, entry, lane], which has these planes:
#   COLUMN  For each vertex w of the sum, its column in the edges.
#   ROW     For each vertex v that can join, where its partner's row of the edges begins.
#   ORIGIN  For each outer cofactor that the tile reads, its place in this layer's buffer.
#   TARGET  For each outer cofactor that the tile makes, its place in the next layer's buffer.
#   COPIES  For each of the latter, its factor k.
#   LANE    The six single entries below.
# COLUMN lists the sources, the outer vertices and then the inner ones. ROW lists the inner vertices
# first. Each class has two entries in such a list, for its `first` and its `second` vertex.
COLUMN, ROW, ORIGIN, TARGET, COPIES, LANE = range(6)
# The first three say where the lane begins in the pack's cofactors, table and edges. CLOSER is the
# row of edges of the vertex that closes the sweep. HELD and LACKING are the numbers of outer
# vertices that the lane's subset holds, and that can still join it.
IN_COFACTORS, IN_TABLE, IN_EDGES, CLOSER, HELD, LACKING = range(6)


@inlined
def _two_sums(
    weights: Array, first: int, rows: Array, row: int, given: int, held: int
) -> tuple[Array, Array]:
    """Return the recurrence's sums for both vertices of a joining pair, over one row of cofactors.

    The row begins at bundle `row` of `rows`, and `held` is the mask of its inner classes. The two
    vertices' edges alternate in `weights` from bundle `first` on, and cover every inner class, held
    or not. Doing both sums at once loads each cofactor only once.
    """
    entry = load(rows, row)
    a, b = product(load(weights, first), entry), product(load(weights, first + 1), entry)
    for column in range(1, given):
        entry = load(rows, row + column)
        a = add_product(a, load(weights, first + 2 * column), entry)
        b = add_product(b, load(weights, first + 2 * column + 1), entry)
    # The row has two entries for each class that is held, while `weights` has four bundles for
    # every inner class. Each round takes the lowest set bit of `held`, and then clears it.
    row += given
    while held:
        at = first + 2 * given + 4 * lowest(held)
        entry = load(rows, row)
        a = add_product(a, load(weights, at), entry)
        b = add_product(b, load(weights, at + 1), entry)
        entry = load(rows, row + 1)
        a = add_product(a, load(weights, at + 2), entry)
        b = add_product(b, load(weights, at + 3), entry)
        row += 2
        held &= held - 1
    return finish(a), finish(b)


@inlined
def _row_of(plan: Any, given: int, subset: int) -> int:
    """Return the bundle at which an inner subset's row begins.

    Each row before it has `given` entries, and `plan.earlier` counts their inner cofactors. Here
    and below, an unsigned index spares numba its test for negative ones.
    """
    return given * subset + plan.earlier[np.uint64(subset)]


@helper
def _extend_rows(
    plan: Any, naturals: Array, weights: Array, rows: Array, leaving: Array, given: int, absent: int
) -> None:
    """Extend each inner subset by every pair that it lacks. This is the hot loop.

    An inner pair's two new cofactors go into the row of the grown subset, which comes later in the
    loop. Those of the `absent` outer pairs go into `leaving`, for the next layer.

    Counted in bundles, `leaving` is inner subsets × `absent` × 2, and `weights` is joining pairs ×
    columns × 2. The joining pairs are the inner classes and then the absent outer ones, the columns
    are the vertices w of the sum, and the last axis has the pair's two vertices. `naturals[k]` is k
    as a complex number. Bit i of a mask stands for inner class number `inner` − 1 − i.
    """
    inner = plan.inner
    pitch = 2 * (given + 2 * inner)
    for subset in range(plan.states):
        row, held = _row_of(plan, given, subset), plan.held[np.uint64(subset)]
        # This is the mask of the inner classes that have a pair left to add. Each round takes its
        # lowest set bit, which has the value `bit` and the number `index`.
        missing = (1 << inner) - 1 ^ plan.full[np.uint64(subset)]
        while missing:
            bit, index = missing & -missing, lowest(missing)
            a, b = _two_sums(weights, pitch * index, rows, row, given, held)
            if held & bit:  # the subset has pairs of this class already, so k exceeds 1
                # `plan.digits` has k − 1 in a field of DIGIT_BITS bits for each class.
                digits = plan.digits[np.uint64(subset)] >> DIGIT_BITS * (inner - 1 - index)
                copies = broadcast(naturals[np.uint64(1 + (digits & (1 << DIGIT_BITS) - 1))])
                a, b = finish(product(a, copies)), finish(product(b, copies))
            # `plan.steps` is what one more pair of each class adds to a subset's number.
            grown = subset + plan.steps[np.uint64(index)]
            # In the grown subset's row, this class follows the held classes that have lower bits.
            slot = _row_of(plan, given, grown) + given + 2 * size_of(held & (bit - 1))
            store(rows, slot, a)
            store(rows, slot + 1, b)
            missing ^= bit
        for pair in range(absent):
            a, b = _two_sums(weights, pitch * (inner + pair), rows, row, given, held)
            store(leaving, 2 * (absent * subset + pair), a)
            store(leaving, 2 * (absent * subset + pair) + 1, b)


@helper
def _locate(pack: Pack, indices: Array, op: int, sources: int, tile: int) -> tuple[int, int]:
    """Find each lane's shot and outer subset, and write all its offsets into `indices`.

    Return the most outer vertices that any lane holds, and the most that any lane lacks. All lanes
    must do the same operations, so one that holds fewer is padded with edges of zero, and one that
    lacks fewer computes its last pair again.

    `sources` is the number of sources, and `tile` the tile's number within the current layer. An
    *item* is one outer subset of one shot, and each tile takes as many items as there are lanes.
    A layer's buffer has the axes shot, outer cofactor and inner subset, of which the last is padded
    to the length `pitch`, lest the lanes compete for the same cache sets. `place[subset]` is the
    number of an outer subset's first cofactor there.
    """
    plan, (shots, size, _), lanes = pack.plan[0], pack.edges.shape, lanes_of(pack.edges)
    layer, inner, pitch = plan.layer, plan.inner, plan.states + ROW_PADDING
    # The outer subsets are listed by layer in `pack.integers`, from `order_at` on, and `first_item`
    # is where each layer begins in that list. A shot has `entries[layer]` outer cofactors in a
    # layer, and `table_pitch` entries of the table. The buffers begin at `layers_at` in the arena,
    # and have `layer_size` entries each.
    items = shots * (plan.first_item[layer + 1] - plan.first_item[layer])
    # In a *fused* sweep, which adds several equal pairs to the table at once, LOOP and CLOSE
    # advance together. LOOP then has two buffers of its own, after those of CLOSE.
    buffers = plan.layers_at + 2 * plan.layer_size * (plan.is_fused and op == ops.LOOP)
    place, most_held, most_lacking = pack.integers[plan.place_at :], 0, 0
    for lane in range(lanes):
        item = min(tile * lanes + lane, items - 1)  # spare lanes repeat the last item
        # A pack has either one shot, or one for each lane. `rank` counts the layer's subsets.
        rank, shot = (item, 0) if shots == 1 else (item // lanes, item % lanes)
        subset = pack.integers[plan.order_at + plan.first_item[layer] + rank]
        # Even and odd layers take turns in two buffers. `arriving` is where this subset's cofactors
        # begin in this layer's buffer, and `departing` is where the shot begins in the next one's.
        arriving = buffers + (layer & 1) * plan.layer_size
        arriving += (shot * plan.entries[layer] + place[subset]) * pitch
        departing = buffers + (~layer & 1) * plan.layer_size
        departing += shot * plan.entries[layer + 1] * pitch
        in_table, in_edges = shot * plan.table_pitch, shot * size * size
        # Read the outer subset's digits, which are its numbers of pairs from each outer class. The
        # digit of a class of `count` pairs has the base count + 1 and the place value `step`. For
        # the base 2, bit operations save a division.
        held, lacking, digits, step = 0, 0, subset, 1
        for index in range(plan.used - 1, inner - 1, -1):
            count, first, second = plan.count[index], plan.first[index], plan.second[index]
            copies = digits & 1 if count == 1 else digits % (count + 1)
            digits = digits >> 1 if count == 1 else digits // (count + 1)
            in_table += copies * plan.stride[index]
            # If a pair of this class can join, it makes two cofactors of the subset numbered
            # subset + step. There they follow the `held` cofactors of the higher classes. Side 0 is
            # the vertex `first`, whose sum takes the edges of its partner `second`.
            for side in range(2 if copies < count else 0):
                indices[TARGET, lacking, lane] = (
                    departing + (place[subset + step] + held + side) * pitch
                )
                indices[ROW, 2 * inner + lacking, lane] = (
                    in_edges + (first if side else second) * size
                )
                indices[COPIES, lacking, lane] = copies + 1
                lacking += 1
            # If the subset holds a pair of this class, its two vertices are terms of every sum.
            for side in range(2 if copies else 0):
                indices[COLUMN, sources + held, lane] = second if side else first
                indices[ORIGIN, held, lane] = arriving + held * pitch
                held += 1
            step *= count + 1
        indices[LANE, IN_COFACTORS, lane], indices[LANE, IN_TABLE, lane] = shot * size, in_table
        indices[LANE, IN_EDGES, lane] = in_edges
        indices[LANE, CLOSER, lane] = in_edges + (plan.u if op == ops.LOOP else plan.closer) * size
        indices[LANE, HELD, lane], indices[LANE, LACKING, lane] = held, lacking
        most_held, most_lacking = max(most_held, held), max(most_lacking, lacking)

    # Pad the lanes to equal length, and add the sources and the inner classes. Column size − 2 of
    # the edges holds zeros, and column size − 1 holds the loops, which are the edges of ⋆. There is
    # always an entry to repeat: only the first layer holds nothing and only the last lacks nothing,
    # and each of those has a single outer subset.
    for lane in range(lanes):
        for entry in range(indices[LANE, HELD, lane], most_held):
            indices[COLUMN, sources + entry, lane] = size - 2
            indices[ORIGIN, entry, lane] = indices[ORIGIN, 0, lane]
        for entry in range(indices[LANE, LACKING, lane], most_lacking):
            indices[ROW, 2 * inner + entry, lane] = indices[ROW, 2 * inner + entry - 2, lane]
            indices[TARGET, entry, lane] = indices[TARGET, entry - 2, lane]
            indices[COPIES, entry, lane] = indices[COPIES, entry - 2, lane]
        indices[COLUMN, 0, lane] = size - 1 if op == ops.LOOP else plan.u
        if sources == 2:
            indices[COLUMN, 1, lane] = size - 1
        in_edges, column = indices[LANE, IN_EDGES, lane], sources + most_held
        for bit in range(inner):
            first, second = plan.first[inner - 1 - bit], plan.second[inner - 1 - bit]
            indices[COLUMN, column + 2 * bit, lane] = first
            indices[COLUMN, column + 2 * bit + 1, lane] = second
            indices[ROW, 2 * bit, lane] = in_edges + second * size
            indices[ROW, 2 * bit + 1, lane] = in_edges + first * size
    return most_held, most_lacking


@helper
def sweep_tile(pack: Pack, scratch: TileScratch, op: int, tile: int) -> None:
    """Compute one tile of a LOOP, SWEEP or CLOSE, in the plan's current layer.

    All three find the cofactors of the tile's subsets, unless those are stored. LOOP and CLOSE then
    multiply each row by the edges of one more vertex, which gives a new entry of the table. SWEEP
    instead reports the cofactors of the full set.

    `tile` is the tile's number within the layer. `plan.storage` is FRESH if the rows are needed
    only here, KEEP if they are to be stored for a later step, and REUSE if they have been stored.
    """
    plan, arena, weights, indices = pack.plan[0], pack.arena, scratch.weights, scratch.indices
    inner, subsets, target, rows = plan.inner, plan.states, plan.target, scratch.rows
    sources = 2 if pack.loops and op != ops.LOOP else 1
    if plan.storage != ops.FRESH:
        # The rows of a stored sweep lie in the arena, and not in the thread's scratch. With loops
        # there is room for two such sweeps: LOOP's, and after it the one with two sources. They
        # begin at `kept_at` and take `kept_size` entries each. `kept` is where each layer begins in
        # one, and `kept_bundles` is the bundles of each of its tiles.
        start = plan.kept_at + (sources - 1) * plan.kept_size + plan.kept[plan.layer]
        rows = arena[start + tile * kept_bundles(pack, plan.layer) * lanes_of(arena) :]
    held, lacking = _locate(pack, indices, op, sources, tile)
    given, in_table = sources + held, indices[LANE, IN_TABLE]
    columns = given + 2 * inner

    if plan.storage != ops.REUSE:
        # Gather the edges that this tile needs into bundles. Those of an outer pair take up its
        # factor k, which is the same for all inner subsets. The classes' counts are in falling
        # order, so if the first outer class has a single pair, every such k is 1. An `output` is a
        # vertex that can join, and `_extend_rows` describes the layout of `weights`.
        is_counted = inner < plan.used and (plan.count[inner] > 1)
        for output in range(2 * inner + lacking):
            first = 2 * columns * (output >> 1) + (output & 1)
            for column in range(columns):
                edge = gather(pack.edges, indices[ROW, output], indices[COLUMN, column])
                store(weights, first + 2 * column, edge)
            if is_counted and output >= 2 * inner:
                copies = gather(pack.naturals, indices[COPIES, output - 2 * inner], 0)
                for at in range(first, first + 2 * columns, 2):
                    store(weights, at, finish(product(load(weights, at), copies)))
        # Begin each row with the sources' cofactors from the table, and with the outer vertices'
        # cofactors from the layer before. A subset's place in the table is the sum of its outer
        # part `in_table` and its inner part `plan.offset`.
        for subset in range(subsets):
            row, index = _row_of(plan, given, subset), plan.offset[np.uint64(subset)]
            for source in range(sources):
                store(rows, row + source, gather(arena, in_table, index + source * target))
        for entry in range(held):
            origin = indices[ORIGIN, entry]
            for subset in range(subsets):
                row = _row_of(plan, given, subset)
                store(rows, row + sources + entry, gather(arena, origin, subset))
        _extend_rows(plan, pack.naturals, weights, rows, scratch.leaving, given, lacking >> 1)
        # Pass the new outer cofactors on to the next layer.
        for entry in range(lacking):
            places = indices[TARGET, entry]
            for subset in range(subsets):
                scatter(arena, places, subset, load(scratch.leaving, lacking * subset + entry))

    if op != ops.SWEEP:
        # Close every row. The closing vertex's edges take the place of a pair's first vertex in
        # `weights`. The second sum of `_two_sums` then has no meaning, and is thrown away.
        for column in range(columns):
            edge = gather(pack.edges, indices[LANE, CLOSER], indices[COLUMN, column])
            store(weights, 2 * column, edge)
        for subset in range(subsets):
            row, inside = _row_of(plan, given, subset), plan.held[np.uint64(subset)]
            closed, _ = _two_sums(weights, 0, rows, row, given, inside)
            scatter(arena, in_table, plan.offset[np.uint64(subset)] + target, closed)
    elif lacking == 0:  # this is the last layer, and its last inner subset is the full set
        row = _row_of(plan, given, subsets - 1)
        for column in range(columns):
            cofactor = load(rows, row + column)
            scatter(pack.cofactors, indices[LANE, IN_COFACTORS], indices[COLUMN, column], cofactor)
