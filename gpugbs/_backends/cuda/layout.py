"""Lay a program out for the GPU: its steps, a block's shared memory, and a shot's workspace.

A program (`tasks/program.py`) is a list of steps for hafnians or shots of one size. This module
computes on the host how much memory `kernels/sweep/programs.cu` will need for one, so its sizes
must follow the kernel's own rules. `kernels/sweep/plan.cuh` has those, and explains classes, tiles,
cells and the inner, middle and top levels. A *pack* is the shots that share a block. An *arena* is
one shot's global memory, with its table of hafnians and then its cells.
"""

import itertools
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.cuda.launcher import WARP
from gpugbs._backends.tasks import ops
from gpugbs._backends.tasks.counting import Counts, table_size
from gpugbs._backends.tasks.program import Program
from gpugbs._core.types import COMPLEX_TYPES, Array

_INNER, _CELL = sources.constant("INNER"), sources.constant("CELL")
_PACK_BYTES = 48 * 1024  # the most shared memory for a pack; two such fit in a multiprocessor
_CELLS_BYTES = sources.constant("CELLS_BYTES")
# The threads of the sweep's kernel for which one multiprocessor has registers.
_RESIDENT_THREADS = {"single": 512, "double": 384}
_LEAST_THREADS = 2 * sources.constant("LAYER_THREADS")
_FEW_TILES = 16  # a small table is cut into about so many tiles
_LEAST_MIDDLE = 8  # but not into tiles of fewer middle subsets than this
_BANK_ROW = 8  # how many entries of 16 bytes shared memory serves at once
_MOST_ROWS = 22  # the most rows that a tile's weights need room for, in the largest table


class Sizing(NamedTuple):
    """The numbers of subsets at which a sweep changes its path.

    The self-check lowers them, so that a small input takes every path.
    """

    # One block does a sweep of up to so many subsets alone. A larger sweep is spread over the GPU,
    # and stores only two layers of tiles at a time.
    block_subsets: int = 1 << 14
    # A sweep of up to so many subsets may be stored for reuse. A larger one would spill out of the
    # cache.
    kept_subsets: int = 1 << 11
    # A tile has at most so many middle subsets.
    most_middle: int = 64


@lru_cache(maxsize=1024)
def steps(program: Program) -> Array:
    """Return the program's steps as records of the kernels' struct `Step`.

    A TABULATE step learns two things about the steps that use its table: whether they need the half
    of the table that holds u's pair, and how many sweeps they make.
    """
    records = []
    for index, step in enumerate(program.steps):
        after = program.steps[index + 1 :] if step.op == ops.TABULATE else ()
        served = list(itertools.takewhile(lambda later: later.op != ops.TABULATE, after))
        closes = any(later.op == ops.CLOSE for later in served)
        sweeps = sum(
            later.op in (ops.LOOP, ops.SWEEP) and later.storage != ops.REUSE for later in served
        )
        records.append((*step, program.loops or closes or step.u // 2 < step.h, sweeps))
    return np.array(records, sources.struct("Step"))


@lru_cache(maxsize=1024)
def keeps(program: Program) -> bool:
    """Return whether the program asks for any sweep to be stored for a later step."""
    return bool((steps(program)["storage"] == ops.KEEP).any())


def _in_device_order(counts: Counts) -> list[int]:
    """Return the classes' counts as the kernel orders them, with the single pairs first.

    The two inner classes must be single pairs, so pairs are split off the last class until there
    are two, as in `pair_up` of `kernels/sweep/pairing.cuh`.
    """
    counted, singles = [count for count in counts if count > 1], counts.count(1)
    while singles < _INNER and counted:
        counted[-1] -= 1
        singles += 1 + (counted[-1] == 1)
        counted = [count for count in counted if count > 1]
    return [1] * singles + counted


@lru_cache(maxsize=4096)
def arena_size(program: Program, counts: Counts, sizing: Sizing) -> int:
    """Return the complex entries in the arena of a shot whose largest sweep has these counts."""
    order = _in_device_order(counts)
    if (subsets := table_size(tuple(order))) > 1 << sources.constant("MOST_CLASSES"):
        # The kernel cannot index such a table, so ask for more memory than a GPU has.
        return 64 * subsets
    table = subsets << program.loops
    if len(order) == program.pairs - 1:  # every pair is single, so the table is a plain one
        tables = steps(program)[steps(program)["op"] == ops.TABULATE]
        table = int(((1 + tables["has_upper_half"]) << tables["h"]).max())
    # A sweep that one block does has room for all its cells, and even a large table is built by
    # such sweeps at first. With loops, two sweeps may be kept at once.
    stored = min(subsets, max(sizing.block_subsets, sizing.most_middle << _INNER))
    slots = max(1, min(len(order), stored.bit_length() - 1) - 1)
    cells = math.ceil(stored / 4) * slots << (keeps(program) and program.loops)
    # A larger sweep needs room for two of its largest layers of tiles.
    if subsets > stored:
        middle, top = 1, order[_INNER:]
        while middle * (top[0] + 1) <= sizing.most_middle:
            middle *= top.pop(0) + 1
        widths = np.ones(1, dtype=np.int64)
        for count in top:
            widths = np.convolve(widths, np.ones(count + 1, dtype=np.int64))
        held = np.minimum(np.arange(len(widths)), len(top))
        cells = max(cells, 2 * middle * int((widths * held).max()))
    return _CELL * (math.ceil(table / _CELL) + cells)


class Arenas(NamedTuple):
    """Three sizes of a shot's arena, in complex entries. They differ if shots count equal pairs."""

    usual: int  # for a shot with typical collisions
    worst: int  # what the worst shot cannot do without
    ample: int  # for whichever table a shot may prefer


@lru_cache(maxsize=1024)
def arenas(program: Program, sizing: Sizing) -> Arenas:
    """Return the sizes of arena that this program's shots may need."""
    plain = arena_size(program, (1,) * (program.pairs - 1), sizing)
    if not program.counts_pairs:
        return Arenas(plain, plain, plain)
    worst = arena_size(program, program.worst, sizing)
    if program.is_known:
        return Arenas(worst, worst, worst)
    # A shot may prefer a plain table that is larger than any counted one.
    ample = min(2 * plain, 8 * worst + (1 << 16))
    return Arenas(arena_size(program, program.typical, sizing), min(worst, plain), ample)


def scratch(program: Program, dtype: np.dtype[Any]) -> dict[str, tuple[int, Any]]:
    """Return the length and type of each of a shot's arrays in `Workspace`, but for its arena."""
    n, classes = 2 * program.pairs, sources.constant("MOST_CLASSES")
    return {
        "matrices": ((n + 1) ** 2, dtype),
        "cofactors": (sources.constant("MOST_VERTICES"), dtype),
        "plans": (sources.struct("Plan").itemsize, np.uint8),
        "ways": ((classes + 1) * program.pairs, np.int32),
        "widths": (program.pairs, np.int32),
        "copies": (n, np.int32),
    }


@lru_cache(maxsize=1024)
def scratch_bytes(program: Program, dtype: np.dtype[Any]) -> int:
    return sum(size * np.dtype(kind).itemsize for size, kind in scratch(program, dtype).values())


def fitted(sizing: Sizing, program: Program, precision: str) -> Sizing:
    """Return the sizing with the size of tile that suits this program and precision.

    Smaller tiles leave room for more shots in a block, but send more cells through the cache. The
    size of a tile sets the order of the sums, so it must not depend on the batch or the memory.
    """
    middle, outer_subsets = sizing.most_middle, 1 << program.pairs - 1 >> _INNER
    if not program.counts_pairs:
        middle = min(middle, max(_LEAST_MIDDLE, outer_subsets // _FEW_TILES))
    while _cells(middle) > _room_for_cells(precision):
        middle //= 2
    return sizing._replace(most_middle=middle)


def _cells(middle: int) -> int:
    """Return the cells in shared memory for a tile with so many middle subsets of single pairs.

    Each subset has an inner cell, and on average holds half of the middle classes.
    """
    return middle + middle * (middle.bit_length() - 1) // 2


def _room_for_cells(precision: str) -> int:
    """Return how many cells fit in a block's shared memory."""
    return _CELLS_BYTES // (_CELL * COMPLEX_TYPES[precision].itemsize)


class Block(NamedTuple):
    """The shape of a block, which takes packs of 2^pack_bits shots."""

    pack_bits: int
    threads: int
    shared: int  # its shared memory, in bytes
    places: dict[str, int]  # the fields of the kernels' `Workspace` that divide that memory


@lru_cache(maxsize=1024)
def block(program: Program, precision: str, rank: int, sizing: Sizing, is_alone: bool) -> Block:
    """Return the block with the largest packs that fit. Packs fill the warps of a small sweep.

    A pack has up to eight shots. It has one if `is_alone` is set, or if shots count equal pairs,
    since each then needs its own plan. `rank` is that of a factored graph, or 0.
    """
    most_bits = 0 if is_alone or program.counts_pairs else 3
    blocks = (_block(program, precision, rank, sizing, bits) for bits in range(most_bits, -1, -1))
    return next(each for each in blocks if each is not None)


def _block(
    program: Program, precision: str, rank: int, sizing: Sizing, pack_bits: int
) -> Block | None:
    """Return the block for packs of 2^pack_bits shots, or None if so many do not fit in one."""
    h, itemsize = program.pairs - 1, COMPLEX_TYPES[precision].itemsize
    outer = max(0, h - _INNER)
    middle = min(outer, sizing.most_middle.bit_length() - 1)
    classes = min(h, sources.constant("MOST_CLASSES"))
    if program.counts_pairs and program.kinds:
        classes = min(classes, 2 * program.kinds + _INNER)
    # In a tile's weights, a top class gives a row or two columns, or both if it has several pairs.
    # The weights are largest when the top classes divide evenly between the two.
    rows = min(1 + _INNER + (outer + middle) / 2, max(classes, _INNER) + 1, _MOST_ROWS)
    weights = (2 * math.floor(rows) + 1) * math.ceil(rows)
    cells = _room_for_cells(precision) >> pack_bits
    # The steps between the sweeps use the same memory as the tiles. Balancing needs a double for
    # each vertex. A draw needs its terms, and a cofactor and a kind for each vertex.
    vertices = 2 * classes + 1
    terms = _rounded_up(rank or vertices, sources.constant("TERMS_AT_ONCE"))
    draw = max(16 * program.pairs, 20 * vertices + 2 * itemsize * terms)
    notes = sum(sources.struct(name).itemsize for name in ("Notes", "Arguments"))
    stagger = (_BANK_ROW >> pack_bits) % _BANK_ROW  # puts a pack's shots into different banks
    places = {
        "scratch_at": _rounded_up(notes, 16),
        "cells_pitch": cells + stagger,
        "weights_pitch": _rounded_up(weights, _BANK_ROW) + stagger,
        "draw_size": _rounded_up(draw, 16),
    }
    tile = _CELLS_BYTES + (2 * itemsize * places["weights_pitch"] << pack_bits)
    shared = places["scratch_at"] + max(tile, places["draw_size"] << pack_bits)
    if pack_bits and (shared > _PACK_BYTES or _cells(1 << middle) > cells):
        return None
    return Block(pack_bits, _even_share(shared, precision), shared, places)


def _even_share(shared_bytes: int, precision: str) -> int:
    """Return the most threads for a block with which registers keep no further block out.

    Shared memory then sets how many blocks a multiprocessor holds. A block's warps often wait for
    each other, so one more block gains more than one more warp.
    """
    threads = _RESIDENT_THREADS[precision] // max(2, 2 * _PACK_BYTES // shared_bytes)
    return max(_LEAST_THREADS, threads // WARP * WARP)


def _rounded_up(value: int, unit: int) -> int:
    return unit * math.ceil(value / unit)
