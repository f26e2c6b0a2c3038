"""Lay a program out for the GPU: which kernels run it, its steps, and a block's memory.

A program (`tasks/program.py`) is a list of steps for hafnians or shots of one size. Its long steps
are *sweeps* (docs/sweep.md), which add one vertex u and find cofactors for all subsets of h other
pairs of vertices. They read a *table* of those subsets' hafnians, which a TABULATE step makes.

A large program *flies* (`flights.py`): its shots go in groups, called *flights*, and each sweep is
spread over many launches and blocks. A shot of a small program stays within one block. For those,
this module computes how much memory `kernels/sweep/programs.cu` will need, so its sizes must follow
the kernel's own rules, which `kernels/sweep/plan.cuh` has. There each pair is a *class*, on one of
three levels:

  inner   The cofactors of two pairs stay in a thread's registers.
  middle  Those of up to six more stay in the block's shared memory.
  top     Those of the rest pass through global memory. Middle and top classes are *outer*.

A *tile* is one subset of the top classes with all subsets of the others. A *cell* is eight complex
numbers, the cofactors of one class's two vertices in the four inner subsets of an outer subset. The
two inner classes share one cell, since each is in only two of those four subsets. A *pack* is the
shots that share a block. An *arena* is one shot's global memory, with its table and then its cells.
*Work* is time in complex multiply-adds.

A DRAW step places a photon by the *amplitudes* of the modes, which are hafnians made from a sweep's
cofactors. LOOP and CLOSE steps extend the table, by u alone and by u with its partner. *Balancing*
scales the vertices so that the hafnians stay in range. The *graph* is the matrix of edges, a
vertex's *kind* is its row there, and a *factored* graph is stored as F·Fᵀ, with `rank` columns in
F.

`sources.constant` reads a number from the kernels' text, and `sources.struct` gives the numpy type
of one of their structs. INNER is the two inner classes, and CELL the eight numbers of a cell.
CELLS_BYTES is a block's shared memory for cells, and MOST_CLASSES the most classes in a sweep.
"""

import itertools
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.cuda.launcher import WARP, Launcher
from gpugbs._backends.tasks import ops
from gpugbs._backends.tasks.program import TOLERANCE, Program
from gpugbs._core.types import COMPLEX_TYPES, Array

# Programs of so many pairs fly. On an H100, a prototype of the flights' sweep was twice as fast as
# a block's for stacks of 20 rows in double precision. In single precision it was 12% slower at 28
# rows, and faster from 32 on. So in single precision the number is the first that is too large for
# a block, which takes MOST_PAIRS pairs and that of u.
_FLYING_PAIRS = {"double": 10, "single": sources.constant("MOST_PAIRS") + 2}
# So do programs of more work than this, which would keep one block busy for several milliseconds.
_FLYING_WORK = 1e7

_INNER, _CELL = sources.constant("INNER"), sources.constant("CELL")
_PACK_BYTES = 48 * 1024  # the most shared memory for a pack; two such fit in a multiprocessor
_CELLS_BYTES = sources.constant("CELLS_BYTES")
# The threads of the sweep's kernel for which one multiprocessor has registers.
# Its 65,536 registers give each of them 128 in single precision, and about 170 in double.
_RESIDENT_THREADS = {"single": 512, "double": 384}
# `kernels/sweep/tile.cuh` needs so many threads in a block, since one group of LAYER_THREADS
# finishes a layer's inner cells while another finishes its middle ones. A layer is a tile's middle
# subsets of one size.
_LEAST_THREADS = 2 * sources.constant("LAYER_THREADS")
_FEW_TILES = 16  # a small table is cut into about so many tiles
_LEAST_MIDDLE = 8  # but not into tiles of fewer middle subsets than this
_BANK_ROW = 8  # how many entries of 16 bytes shared memory serves at once


class Sizing(NamedTuple):
    """The sizes at which a sweep changes its path.

    The self-check, which tests a GPU before it gets a task, changes them, so that a small input
    takes every path.
    """

    # A block may store a sweep of up to so many subsets for reuse. A larger one would spill out of
    # the cache.
    kept_subsets: int = 1 << 11
    # A block's tile has at most so many middle subsets.
    most_middle: int = 64
    # If this is set, it replaces the number of pairs from which programs fly.
    flying_pairs: int | None = None
    # The kernels for programs that fly come in versions, by the number of small matrix products in
    # a tile (`kernels/flights/tile.cuh`). No version for fewer than this is used.
    least_products: int = 1


def flies(program: Program, precision: str, sizing: Sizing) -> bool:
    """Return whether the program runs on flights. Only those can count equal pairs.

    The two paths add in different orders, and so round differently. A shot must come out the same
    whatever the batch or the memory, so the choice must not depend on those.

    A program that `counts_pairs` merges equal pairs, which shortens its sweeps. Its `plain_work` is
    the work of one shot without that.
    """
    is_large = program.pairs >= (sizing.flying_pairs or _FLYING_PAIRS[precision])
    return is_large or program.counts_pairs or program.plain_work > _FLYING_WORK


@lru_cache(maxsize=1024)
def steps(program: Program, confirms_all: bool = False) -> Array:
    """Return the program's steps as records of the kernels' struct `Step`.

    A TABULATE step learns whether the steps that use its table need the half of it that holds u's
    pair. With `confirms_all`, every draw confirms the amplitude that an earlier one has left.

    The table needs that half with loops, since a LOOP step writes there, and for a CLOSE step,
    which does so too. It also needs it if u's pair is not the highest, since that pair's bit then
    lies in the midst of the index. A draw scales the shot so that the chosen mode's amplitude is 1.
    To *confirm* it is to compute that amplitude again from the next sweep's cofactors, as a check
    on rounding.
    """
    records, has_drawn = [], False
    for index, step in enumerate(program.steps):
        # `served` is the steps that use a TABULATE's table, which are those up to the next one.
        after = program.steps[index + 1 :] if step.op == ops.TABULATE else ()
        served = itertools.takewhile(lambda later: later.op != ops.TABULATE, after)
        closes = any(later.op == ops.CLOSE for later in served)
        confirms = step.confirms or (confirms_all and has_drawn and step.op == ops.DRAW)
        has_upper_half = program.loops or closes or step.u // 2 < step.h
        records.append((*step._replace(confirms=confirms), has_upper_half))
        has_drawn |= step.op == ops.DRAW
    return np.array(records, sources.struct("Step"))


def program_arguments(
    gpu: Launcher, program: Program, precision: str, confirms_all: bool = False
) -> dict[str, Any]:
    """Return the fields of the kernels' struct `Program` that do not depend on the shots.

    `gpu.constant` calls `steps` with these arguments, and keeps the result on the GPU for later
    calls. The tolerance is how far an amplitude that is confirmed may be from the expected 1.
    """
    return {
        "steps": gpu.constant(steps, program, confirms_all),
        "length": len(program.steps),
        "counts_pairs": program.counts_pairs,
        "tolerance": TOLERANCE[precision],
    }


def step_bytes(pairs: int, precision: str, rank: int) -> int:
    """Return the shared memory that a shot needs for the steps between its sweeps.

    Balancing needs a double for each vertex. A draw needs its terms, and a cofactor and a kind for
    each vertex of the sweep. `rank` is that of a factored graph, or 0.
    """
    # The vertices are u and two for each class. A draw has a term for each, or for each column of a
    # factored graph, and pads them to whole groups.
    vertices = 2 * min(pairs - 1, sources.constant("MOST_CLASSES")) + 1
    terms = _rounded_up(rank or vertices, sources.constant("TERMS_AT_ONCE"))
    # A cofactor takes 16 bytes and a kind 4. A term has a coefficient and a pointer, in the room of
    # two complex numbers. Balancing takes 8 bytes for each of the 2·pairs vertices.
    draw = 20 * vertices + 2 * COMPLEX_TYPES[precision].itemsize * terms
    return _rounded_up(max(16 * pairs, draw), 16)


@lru_cache(maxsize=1024)
def keeps(program: Program) -> bool:
    """Return whether the program asks for any sweep to be stored for a later step."""
    return bool((steps(program)["storage"] == ops.KEEP).any())


@lru_cache(maxsize=1024)
def arena_size(program: Program) -> int:
    """Return the complex entries in a shot's arena, which has room for all cells of a sweep."""
    h, tables = program.pairs - 1, steps(program)[steps(program)["op"] == ops.TABULATE]
    # A table has 2ʰ entries, or twice as many with the half that holds u's pair.
    table = int(((1 + tables["has_upper_half"]) << tables["h"]).max())
    # Each of the 2^(h − 2) outer subsets has room for h − 1 cells: one for each outer class, and
    # the inner one. With loops, a LOOP step sweeps too, and its cells may be kept beside those of a
    # draw's sweep.
    cells = max(1, h - 1) << max(0, h - _INNER) << (keeps(program) and program.loops)
    return _CELL * (math.ceil(table / _CELL) + cells)


def fitted(sizing: Sizing, program: Program, precision: str) -> Sizing:
    """Return the sizing with the size of tile that suits this program and precision.

    Smaller tiles leave room for more shots in a block, but send more cells through the cache. The
    size of a tile sets the order of the sums, so it must not depend on the batch or the memory.
    """
    # This is 2^(h − 2), for the h = pairs − 1 pairs of the largest sweep.
    outer_subsets = 1 << program.pairs - 1 >> _INNER
    middle = min(sizing.most_middle, max(_LEAST_MIDDLE, outer_subsets // _FEW_TILES))
    while _cells(middle) > _room_for_cells(precision):
        middle //= 2
    return sizing._replace(most_middle=middle)


def _cells(middle: int) -> int:
    """Return the cells in shared memory for a tile with so many middle subsets.

    Each subset has an inner cell, and on average holds half of the middle classes.

    `middle` is a power of two, so there are log₂(middle) such classes.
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

    A pack has up to eight shots, or one if `is_alone` is set. `rank` is that of a factored graph,
    or 0.
    """
    most_bits = 0 if is_alone else 3
    blocks = (_block(program, precision, rank, sizing, bits) for bits in range(most_bits, -1, -1))
    # A pack of one shot is never refused, so there is always a block.
    return next(each for each in blocks if each is not None)


def _block(
    program: Program, precision: str, rank: int, sizing: Sizing, pack_bits: int
) -> Block | None:
    """Return the block for packs of 2^pack_bits shots, or None if so many do not fit in one.

    Shared memory begins with the block's own records, and its *scratch* part follows. That holds a
    tile's cells and weights during a sweep, and the room for the draws between sweeps. A *pitch* is
    the distance from one shot's share of it to the next shot's.
    """
    h, itemsize = program.pairs - 1, COMPLEX_TYPES[precision].itemsize
    outer = max(0, h - _INNER)
    # `outer` and `middle` count classes here, and not subsets.
    middle = min(outer, sizing.most_middle.bit_length() - 1)
    # A tile's weights are the edges that it needs, in r rows of 2c + 1 entries. There is a row for
    # each class that a subset can gain, and one for the vertex that completes the hafnian. There
    # are two columns for each class that it can hold, two for u and the loops, and a spare one that
    # puts neighbouring rows into different banks. So both r and c start at 1 plus the number of
    # inner and middle classes. A top class adds 1 to c if the tile holds it, and otherwise to r. So
    # r and c always have the mean `rows`, and the weights are largest when the top classes divide
    # evenly between the two.
    rows = 1 + _INNER + (outer + middle) / 2
    weights = (2 * math.floor(rows) + 1) * math.ceil(rows)
    cells = _room_for_cells(precision) >> pack_bits
    # These are the block's own records: the state of its work, and a copy of the kernel's
    # parameters.
    notes = sum(sources.struct(name).itemsize for name in ("Notes", "Arguments"))
    # Shared memory serves threads at once only if they read different *banks*. So the shots of a
    # pack are shifted against each other by equal parts of a row of banks, and a lone one by 0.
    stagger = (_BANK_ROW >> pack_bits) % _BANK_ROW  # puts a pack's shots into different banks
    places = {
        "scratch_at": _rounded_up(notes, 16),
        "cells_pitch": cells + stagger,
        "weights_pitch": _rounded_up(weights, _BANK_ROW) + stagger,
        "draw_size": step_bytes(program.pairs, precision, rank),  # it shares the tiles' memory
    }
    # An entry of the weights is two complex numbers, one for each vertex of its row's class.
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
    # The divisor is the number of such blocks in 96 KiB of shared memory, but at least two.
    threads = _RESIDENT_THREADS[precision] // max(2, 2 * _PACK_BYTES // shared_bytes)
    return max(_LEAST_THREADS, threads // WARP * WARP)


def _rounded_up(value: int, unit: int) -> int:
    return unit * math.ceil(value / unit)
