"""The sweep: a hafnian and all its cofactors, without subtraction.

    D[T + pair of v][v] = Σ_{w ∈ T + sources} edges[partner of v, w] · D[T][w]

The h pairs are split into *inner* and *outer* ones. A *tile* takes one subset of the outer pairs
in each SIMD lane, and runs through all subsets of the inner pairs while they stay in cache. The
lanes may belong to one shot or to several. Outer subsets of one size form a *layer*, whose tiles
are independent, and only the outer pairs' cofactors pass from one layer to the next.

Every sum runs over the sources, then over the pairs from the highest down, wherever the split
falls. So a shot's bits do not depend on its lane-mates or on the number of threads.
"""

import numpy as np

from gpugbs._backends.cpu.lanes import (
    add_product,
    finish,
    gather,
    lanes_of,
    load,
    product,
    scatter,
    store,
)
from gpugbs._backends.cpu.subsets import lowest, rank_of, size_of, unrank
from gpugbs._backends.cpu.workspace import MAX_INNER, ROW_PADDING, Pack, TileScratch
from gpugbs._compiled.jit import helper, inlined
from gpugbs._contract.program import FRESH, LOOP, REUSE, SWEEP, Step
from gpugbs._contract.ranks import BINOMIAL
from gpugbs._types import Array

# Inside a tile, bit i of a subset stands for the i-th highest inner pair, and the subset's row
# holds only its own vertices. EARLIER[T] counts those in the rows before T.
EARLIER = np.concatenate([[0], 2 * np.bitwise_count(np.arange(1 << MAX_INNER)).cumsum()])
EARLIER = EARLIER.astype(np.int32)
REVERSED = np.array([int(f"{t:0{MAX_INNER}b}"[::-1], 2) for t in range(1 << MAX_INNER)], np.int16)

# The planes of TileScratch.indices.
COLUMN, ROW, ORIGIN, TARGET, SHOT = range(5)
IN_COFACTORS, IN_TABLE = range(2)  # the rows of the plane SHOT


@inlined
def _two_sums(
    weights: Array, first: int, rows: Array, row: int, given: int, subset: int
) -> tuple[Array, Array]:
    """Both vertices of a pair against one row: its `given` entries, then those of `subset`."""
    entry = load(rows, row)
    a, b = product(load(weights, first), entry), product(load(weights, first + 1), entry)
    for column in range(1, given):
        entry = load(rows, row + column)
        a = add_product(a, load(weights, first + 2 * column), entry)
        b = add_product(b, load(weights, first + 2 * column + 1), entry)
    row += given
    while subset:
        at = first + 2 * given + 4 * lowest(subset)
        entry = load(rows, row)
        a = add_product(a, load(weights, at), entry)
        b = add_product(b, load(weights, at + 1), entry)
        entry = load(rows, row + 1)
        a = add_product(a, load(weights, at + 2), entry)
        b = add_product(b, load(weights, at + 3), entry)
        row += 2
        subset &= subset - 1
    return finish(a), finish(b)


@helper
def _extend_rows(
    weights: Array, rows: Array, leaving: Array, inner: int, given: int, absent: int
) -> None:
    """The hot loop: extend each inner subset by every pair that it lacks, inner or outer."""
    subsets, pitch = 1 << inner, 2 * (given + 2 * inner)
    for subset in range(subsets):
        row = given * subset + EARLIER[np.uint64(subset)]
        missing = subsets - 1 - subset
        while missing:
            bit = missing & -missing
            a, b = _two_sums(weights, pitch * lowest(missing), rows, row, given, subset)
            grown = subset | bit
            slot = given * (grown + 1) + EARLIER[np.uint64(grown)] + 2 * size_of(subset & (bit - 1))
            store(rows, slot, a)
            store(rows, slot + 1, b)
            missing ^= bit
        for pair in range(absent):
            a, b = _two_sums(weights, pitch * (inner + pair), rows, row, given, subset)
            store(leaving, 2 * (absent * subset + pair), a)
            store(leaving, 2 * (absent * subset + pair) + 1, b)


@inlined
def _position(bit: int, own_pair: int) -> int:
    """The first position of the bit-th pair, not counting u's own."""
    return 2 * (bit + (bit >= own_pair))


@inlined
def _table_index(subset: int, own_pair: int) -> int:
    """Insert a zero bit for u's own pair."""
    return subset + (subset >> own_pair << own_pair)


@inlined
def _inner_index(subset: int, inner: int, own_pair: int) -> int:
    return _table_index(REVERSED[np.uint64(subset)] >> (MAX_INNER - inner), own_pair)


@helper
def _locate(
    pack: Pack, indices: Array, op: int, u: int, h: int, sources: int, layer: int, tile: int
) -> None:
    """Find each lane's shot and outer subset, and from them all its offsets."""
    shots, size, _ = pack.edges.shape
    inner, own = pack.inner[h], u >> 1
    outer, pitch = h - inner, (1 << inner) + ROW_PADDING
    here, ahead = BINOMIAL[outer, layer], BINOMIAL[outer, layer + 1]
    lanes = lanes_of(pack.edges)
    for lane in range(lanes):
        item = min(tile * lanes + lane, shots * here - 1)  # spare lanes repeat the last item
        shot = item if outer == 0 else item // here
        subset = 0 if outer == 0 else unrank(item - shot * here, layer, outer)
        indices[SHOT, IN_COFACTORS, lane] = shot * size
        indices[SHOT, IN_TABLE, lane] = shot * pack.table.shape[1] + _table_index(
            subset << inner, own
        )
        indices[COLUMN, 0, lane] = size - 1 if op == LOOP else u
        indices[COLUMN, 1, lane] = size - 1
        present, absent = 0, 0
        for bit in range(h - 1, -1, -1):
            position = _position(bit, own)
            is_inner = bit < inner
            if is_inner or (subset >> (bit - inner)) & 1:
                for side in range(2):
                    indices[COLUMN, sources + present, lane] = position + side
                    indices[ORIGIN, present, lane] = (item * 2 * layer + present) * pitch
                    present += 1
                if not is_inner:
                    continue
                output = 2 * (inner - 1 - bit)
            else:
                grown = shot * ahead + rank_of(subset | 1 << (bit - inner))
                target = (grown * 2 * (layer + 1) + present) * pitch
                indices[TARGET, absent, lane] = target
                indices[TARGET, absent + 1, lane] = target + pitch
                output = 2 * inner + absent
                absent += 2
            indices[ROW, output, lane] = (shot * size + position + 1) * size
            indices[ROW, output + 1, lane] = (shot * size + position) * size
        indices[ROW, 2 * inner + absent, lane] = (shot * size + (u ^ (op != LOOP))) * size


@helper
def _stored_offset(pack: Pack, h: int, sources: int, layer: int, tile: int) -> int:
    inner, lanes, offset = pack.inner[h], lanes_of(pack.edges), 0
    for size in range(layer):
        tiles = -(-len(pack.edges) * BINOMIAL[h - inner, size] // lanes)
        offset += tiles * (sources + 2 * size + inner)
    return lanes * (offset + tile * (sources + 2 * layer + inner)) << inner


@helper
def sweep_tile(pack: Pack, scratch: TileScratch, step: Step, layer: int, tile: int) -> None:
    """One tile of a LOOP, SWEEP or CLOSE."""
    op, u, h = step.op, step.u, step.h
    storage = step.storage if h <= pack.keeps else FRESH
    inner, own = pack.inner[h], u >> 1
    sources = 2 if pack.loops and op != LOOP else 1
    given, absent = sources + 2 * layer, h - inner - layer
    columns, subsets = given + 2 * inner, 1 << inner
    weights, indices, rows = scratch.weights, scratch.indices, scratch.rows
    if storage != FRESH:
        rows = pack.kept[sources - 1, _stored_offset(pack, h, sources, layer, tile) :]
    _locate(pack, indices, op, u, h, sources, layer, tile)
    in_table = indices[SHOT, IN_TABLE]

    if storage != REUSE:
        for output in range(2 * (inner + absent)):
            first = 2 * columns * (output >> 1) + (output & 1)
            for column in range(columns):
                edge = gather(pack.edges, indices[ROW, output], indices[COLUMN, column])
                store(weights, first + 2 * column, edge)
        arriving = pack.layers[layer & 1]
        for subset in range(subsets):
            row = given * subset + EARLIER[np.uint64(subset)]
            index = _inner_index(subset, inner, own)
            for source in range(sources):
                store(rows, row + source, gather(pack.table, in_table, index + (source << own)))
        for entry in range(2 * layer):
            origin = indices[ORIGIN, entry]
            for subset in range(subsets):
                row = given * subset + EARLIER[np.uint64(subset)]
                store(rows, row + sources + entry, gather(arriving, origin, subset))
        _extend_rows(weights, rows, scratch.leaving, inner, given, absent)
        departing = pack.layers[~layer & 1]
        for entry in range(2 * absent):
            target = indices[TARGET, entry]
            for subset in range(subsets):
                scatter(
                    departing, target, subset, load(scratch.leaving, 2 * absent * subset + entry)
                )

    if op != SWEEP:
        last_vertex = indices[ROW, 2 * (inner + absent)]
        for column in range(columns):
            store(weights, 2 * column, gather(pack.edges, last_vertex, indices[COLUMN, column]))
        for subset in range(subsets):
            row = given * subset + EARLIER[np.uint64(subset)]
            closed, _ = _two_sums(weights, 0, rows, row, given, subset)
            scatter(pack.table, in_table, _inner_index(subset, inner, own) + (1 << own), closed)
    elif absent == 0:
        row = given * (subsets - 1) + EARLIER[subsets - 1]
        for column in range(columns):
            cofactor = load(rows, row + column)
            scatter(pack.cofactors, indices[SHOT, IN_COFACTORS], indices[COLUMN, column], cofactor)
