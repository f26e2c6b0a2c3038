"""Compute the memory that a large shot needs on a GPU.

A shot's *arena* holds its table of hafnians and two layers of cofactors. The sizes here follow the
rules of `kernels/flights/course.cuh`, and `pass.cuh` beside it explains classes, tiles, layers and
cells. The kernel checks the size again, and ends a shot that does not fit as TOO_LARGE. All sizes
are in bytes.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.tasks.counting import Counts, table_size
from gpugbs._backends.tasks.program import Program
from gpugbs._core.types import COMPLEX_TYPES, Array

LEAST_INNER, MOST_INNER = sources.constant("LEAST_INNER"), sources.constant("MOST_INNER")
# The most classes that are made slow to save memory. Further ones would save little, since the
# table and the slow classes' own cells then take most of the arena.
MOST_SLOW = 5
CHUNK = 16  # the bytes that one instruction loads
LINE = CHUNK * sources.constant("LINE")  # the bytes in a line of the cache


def levels(counts: Counts) -> tuple[int, Counts]:
    """Return the number of inner classes, and the counts of the outer ones in the kernel's order.

    Single pairs are split off as in `split_off_singles` of `kernels/flights/pairing.cuh`.
    """
    several, singles = [count for count in counts if count > 1], counts.count(1)
    is_crowded = max(counts, default=0) > sources.constant("CROWDED_CLASS")
    while several and singles < (LEAST_INNER if several[-1] > 2 or is_crowded else MOST_INNER):
        left = several.pop() - 1
        singles += 1 + (left == 1)
        several += [left] * (left > 1)
    inner = min(singles, MOST_INNER)
    return inner, (1,) * (singles - inner) + tuple(several)


@lru_cache(maxsize=1024)
def layer_widths(counts: Counts) -> Array:
    """Return how many subsets of these classes hold 0, 1, 2 … pairs."""
    widths = np.ones(1)
    for count in counts:
        widths = np.convolve(widths, np.ones(count + 1))
    return widths


@lru_cache(maxsize=4096)
def size(counts: Counts, loops: bool, precision: str, most_slow: int) -> int:
    """Return the least arena for a sweep with these counts, if so many classes may be slow."""
    inner, outer = levels(counts)
    tiles, last = table_size(outer), len(outer)
    tile = COMPLEX_TYPES[precision].itemsize << max(1, inner)
    if tiles > sources.constant("MOST_TILES"):
        # The kernel cannot index such a table, so ask for more memory than a GPU has.
        return 64 * tiles * tile
    # These are the cofactors, the ways, the weights, the table and the cells, as `begin_table` in
    # course.cuh lays them out. A cell has a tile's numbers for two vertices, and twice with loops.
    parts = [
        CHUNK * sources.constant("MOST_VERTICES"),
        4 * (last + 2) * (sum(outer) + 3),
        LINE * (MOST_INNER + last + 1) ** 2,
        tiles * tile,
        min(_cells(outer, slow) for slow in range(min(most_slow, last + 1) + 1))
        * (2 * tile << loops),
    ]
    return sum(LINE * math.ceil(part / LINE) for part in parts)


def _cells(outer: Counts, slow: int) -> int:
    """Return the cells of the rings and the two layers. The pair of u is the first slow class.

    A tile of layer k has room for min(k, fast outer classes) cells, and both layers get the room of
    the fullest. A slow class's ring has a cell for each subset of the classes below it.
    """
    fast = len(outer) + 1 - slow
    widths = layer_widths((*outer, 1)[:fast])[slow == 0 :]
    slots = np.minimum(np.arange(len(widths)), min(fast, len(outer)))
    rings = sum(table_size(outer[:each]) for each in range(fast, len(outer)))
    return rings + 2 * int((widths * slots).max())


class Sizes(NamedTuple):
    """Three sizes of arena for the shots of a program."""

    usual: int  # for a shot with typical collisions, in one pass
    ample: int  # for the worst shot, in one pass
    least: int  # for the worst shot, in as many passes as help


@lru_cache(maxsize=1024)
def sizes(program: Program, precision: str) -> Sizes:
    usual = worst = (1,) * (program.pairs - 1)
    if program.counts_pairs:
        usual, worst = program.typical, program.worst
    cases = (usual, 0), (worst, 0), (worst, MOST_SLOW)
    return Sizes(*(size(counts, program.loops, precision, slow) for counts, slow in cases))
