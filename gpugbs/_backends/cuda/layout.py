"""How a program lies on the device: its steps, a block's shared memory, and a shot's workspace."""

import itertools
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.cuda.launcher import WARP
from gpugbs._tasks import ops
from gpugbs._tasks.counting import Counts, table_size
from gpugbs._tasks.program import Program
from gpugbs._types import COMPLEX_TYPES, Array

_INNER, _CELL = sources.constant("INNER"), sources.constant("CELL")
_PACK_BYTES = 48 * 1024  # of shared memory: two such blocks fit in a multiprocessor
_CELLS_BYTES = sources.constant("CELLS_BYTES")
_RESIDENT_THREADS = {"single": 512, "double": 384}  # for which a multiprocessor has registers
_LEAST_THREADS = 2 * sources.constant("LAYER_THREADS")
_LEAST_MIDDLE, _FEW_TILES = 8, 16  # of a table's middle subsets, and of its tiles
_BANK_ROW = 8  # entries of 16 bytes that shared memory serves at once
_MOST_ROWS = 22  # of a tile's weights, in the largest table


class Sizing(NamedTuple):
    """The self-check lowers these, so that a small input takes every path."""

    # A block does sweeps up to this size alone. A larger one is spread out, two layers at a time.
    block_subsets: int = 1 << 14
    # Up to this size a sweep is stored for reuse. A larger one would spill out of the cache.
    kept_subsets: int = 1 << 11
    most_middle: int = 64


@lru_cache(maxsize=1024)
def steps(program: Program) -> Array:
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
    return bool((steps(program)["storage"] == ops.KEEP).any())


def _in_device_order(counts: Counts) -> list[int]:
    """The counts of the classes as the kernel orders them: single pairs first, two at least."""
    counted, singles = [count for count in counts if count > 1], counts.count(1)
    while singles < _INNER and counted:
        counted[-1] -= 1
        singles += 1 + (counted[-1] == 1)
        counted = [count for count in counted if count > 1]
    return [1] * singles + counted


@lru_cache(maxsize=4096)
def arena_size(program: Program, counts: Counts, sizing: Sizing) -> int:
    """The entries for a shot whose largest sweep has these counts."""
    order = _in_device_order(counts)
    if (subsets := table_size(tuple(order))) > 1 << sources.constant("MOST_CLASSES"):
        return 64 * subsets
    table = subsets << program.loops
    if len(order) == program.pairs - 1:
        tables = steps(program)[steps(program)["op"] == ops.TABULATE]
        table = int(((1 + tables["has_upper_half"]) << tables["h"]).max())
    stored = min(subsets, max(sizing.block_subsets, sizing.most_middle << _INNER))
    slots = max(1, min(len(order), stored.bit_length() - 1) - 1)
    cells = math.ceil(stored / 4) * slots << (keeps(program) and program.loops)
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
    """Entries for a usual shot, for the worst, and for any choice that a shot can make."""

    usual: int
    worst: int
    ample: int


@lru_cache(maxsize=1024)
def arenas(program: Program, sizing: Sizing) -> Arenas:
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
    """The entries and the type of a shot's arrays, beside its arena."""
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
    """The sizing with this program's size of a tile. That sets the order of the sums, so it must
    not depend on the batch or the memory.

    Smaller tiles leave room for more shots in a block, but send more cells through the cache.
    """
    middle, outer_subsets = sizing.most_middle, 1 << program.pairs - 1 >> _INNER
    if not program.counts_pairs:
        middle = min(middle, max(_LEAST_MIDDLE, outer_subsets // _FEW_TILES))
    while _cells(middle) > _room_for_cells(precision):
        middle //= 2
    return sizing._replace(most_middle=middle)


def _cells(middle: int) -> int:
    """In a tile of so many subsets: each has an inner cell, and one for half of the classes."""
    return middle + middle * (middle.bit_length() - 1) // 2


def _room_for_cells(precision: str) -> int:
    return _CELLS_BYTES // (_CELL * COMPLEX_TYPES[precision].itemsize)


class Block(NamedTuple):
    pack_bits: int
    threads: int
    shared: int  # bytes
    places: dict[str, int]  # the fields of `Workspace` that divide them


@lru_cache(maxsize=1024)
def block(program: Program, precision: str, rank: int, sizing: Sizing, is_alone: bool) -> Block:
    """The layout with the largest packs that fit. Packs fill the warps of a small sweep."""
    most_bits = 0 if is_alone or program.counts_pairs else 3
    blocks = (_block(program, precision, rank, sizing, bits) for bits in range(most_bits, -1, -1))
    return next(each for each in blocks if each is not None)


def _block(
    program: Program, precision: str, rank: int, sizing: Sizing, pack_bits: int
) -> Block | None:
    """The layout for packs of 2^pack_bits shots, or None if so many do not fit in a block."""
    h, itemsize = program.pairs - 1, COMPLEX_TYPES[precision].itemsize
    outer = max(0, h - _INNER)
    middle = min(outer, sizing.most_middle.bit_length() - 1)
    classes = min(h, sources.constant("MOST_CLASSES"))
    if program.counts_pairs and program.kinds:
        classes = min(classes, 2 * program.kinds + _INNER)
    # A top class gives a row or a column, or both if it has several pairs.
    rows = min(1 + _INNER + (outer + middle) / 2, max(classes, _INNER) + 1, _MOST_ROWS)
    weights = (2 * math.floor(rows) + 1) * math.ceil(rows)
    cells = _room_for_cells(precision) >> pack_bits
    # The steps between the sweeps use the same memory.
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
    """The most threads with which shared memory, and not registers, limits the resident blocks.

    A block's warps often wait for each other, so one more block gains more than one more warp.
    """
    threads = _RESIDENT_THREADS[precision] // max(2, 2 * _PACK_BYTES // shared_bytes)
    return max(_LEAST_THREADS, threads // WARP * WARP)


def _rounded_up(value: int, unit: int) -> int:
    return unit * math.ceil(value / unit)
