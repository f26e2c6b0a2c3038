"""Compute the memory that a large shot needs on a GPU. All sizes are in bytes.

A shot's hafnians come from *sweeps* (docs/sweep.md), which put its vertices in pairs and visit
every subset of the pairs. The shot's *arena* holds a table of those subsets' hafnians, and the
cofactors that are on their way from one subset to the next. `kernels/flights/pass.cuh` explains
these words in full:

  class   Pairs that are equal. `counts` has the number of pairs in each class, in falling order.
  inner   Up to four single pairs are the inner classes, and all other classes are *outer*. The
          pair of u, the vertex that the sweep adds, counts as one more outer class, the last.
  tile    One subset of the outer classes, together with all subsets of the inner ones.
  layer   The tiles that have equally many outer pairs. Two layers are in memory at once.
  cell    The cofactors of one outer class's two vertices, for all subsets of one tile.
  slow    To save memory, the highest classes can be made slow. A *pass* then does only the tiles
          that agree in those, so the layers span only the other, *fast* classes.

The sizes here follow the rules of `kernels/flights/course.cuh`. The kernel checks the size again,
and ends a shot that does not fit as TOO_LARGE.

A *cofactor* is the hafnian of a subset together with u and without one vertex. Pairs are equal
where photons share modes, which is called a *collision*. `sources.constant` reads the integer
constant of that name from the CUDA source, so that both sides use one value. `table_size(counts)`
is ∏(c + 1) over the counts c, the number of subsets of those classes.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.tasks.counting import Counts, table_size
from gpugbs._backends.tasks.program import Program
from gpugbs._core.types import COMPLEX_TYPES, Array

# Larger classes are split until there are at least two inner classes, and there are at most four.
LEAST_INNER, MOST_INNER = sources.constant("LEAST_INNER"), sources.constant("MOST_INNER")
# The most classes that are made slow to save memory. Further ones would save little, since the
# table and the slow classes' own cells then take most of the arena.
MOST_SLOW = 5
CHUNK = 16  # the bytes that one instruction loads
LINE = CHUNK * sources.constant("LINE")  # the bytes in a line of the cache, from its chunks


def levels(counts: Counts) -> tuple[int, Counts]:
    """Return the number of inner classes, and the counts of the outer ones in the kernel's order.

    Single pairs are split off as in `split_off_singles` of `kernels/flights/pairing.cuh`.

    Inner classes must be single pairs. So a class of several pairs gives one up, the smallest such
    class first, until there are LEAST_INNER single ones. More of them keep more of a warp's threads
    busy, but each split enlarges the table. So only classes of two are split further, up to
    MOST_INNER, and not if some class is so large that the table takes most of the memory.
    """
    several, singles = [count for count in counts if count > 1], counts.count(1)
    is_crowded = max(counts, default=0) > sources.constant("CROWDED_CLASS")
    while several and singles < (LEAST_INNER if several[-1] > 2 or is_crowded else MOST_INNER):
        left = several.pop() - 1
        # A class that is left with one pair has become a single too.
        singles += 1 + (left == 1)
        several += [left] * (left > 1)
    inner = min(singles, MOST_INNER)
    return inner, (1,) * (singles - inner) + tuple(several)


@lru_cache(maxsize=1024)
def layer_widths(counts: Counts) -> Array:
    """Return how many subsets of these classes hold 0, 1, 2 … pairs.

    They are the coefficients of the product of 1 + x + … + xᶜ over the classes' counts c.
    """
    widths = np.ones(1)
    for count in counts:
        widths = np.convolve(widths, np.ones(count + 1))
    return widths


@lru_cache(maxsize=4096)
def size(counts: Counts, loops: bool, precision: str, most_slow: int) -> int:
    """Return the least arena for a sweep with these counts, if `most_slow` classes may be slow.

    `loops` says whether the hafnians have loops, and `precision` is "single" or "double".
    """
    inner, outer = levels(counts)
    # The table has ∏(c + 1) tiles, and `last` is the number of the class that holds u.
    tiles, last = table_size(outer), len(outer)
    # A tile has an entry for each inner subset, and at least the two that a thread stores at once.
    tile = COMPLEX_TYPES[precision].itemsize << max(1, inner)
    if tiles > sources.constant("MOST_TILES"):
        # The kernel cannot index such a table, so ask for more memory than a GPU has. Any large
        # factor would do.
        return 64 * tiles * tile
    # These are the five parts, as `begin_table` in course.cuh lays them out:
    #
    #   1. The sweep's result has a chunk for each vertex's cofactor.
    #   2. The "ways" are ints that count how many subsets of the lowest c classes hold s pairs.
    #      They have rows for c = 0 … last + 1, and columns for s = 0 … sum(outer) + 2. The classes
    #      hold sum(outer) + 1 pairs with that of u, and the kernel reads one column further.
    #   3. The weights take a line for the edges between each two classes, that of u included. The
    #      inner classes keep MOST_INNER places, however few they are.
    #   4. The table of hafnians has all tiles.
    #   5. The cells are as few as any allowed number of slow classes makes them. A cell has a
    #      tile's numbers for two vertices, and twice that with loops. Those are the edges to one
    #      more vertex, and each tile is also swept with that vertex in the place of u.
    parts = [
        CHUNK * sources.constant("MOST_VERTICES"),
        4 * (last + 2) * (sum(outer) + 3),
        LINE * (MOST_INNER + last + 1) ** 2,
        tiles * tile,
        min(_cells(outer, slow) for slow in range(min(most_slow, last + 1) + 1))
        * (2 * tile << loops),
    ]
    # Each part begins at the start of a line.
    return sum(LINE * math.ceil(part / LINE) for part in parts)


def _cells(outer: Counts, slow: int) -> int:
    """Return how many cells a sweep needs if its `slow` highest classes are slow.

    `outer` has the counts of the outer classes without the pair of u, which is the first to be made
    slow, and has no cells. A tile without that pair helps to make the table, and a pair of its
    highest class then takes the role of u's. A tile of layer k has k fast pairs besides the one in
    that role. It needs a cell for each class among them, so it has room for min(k, fast outer
    classes) cells. Both layers get the room of the fullest.

    A slow class's cell is read only by the tile with one more pair of that class, in a later pass.
    It waits in a *ring*, whose places are reused in turn. That reader comes as many tiles later as
    there are subsets of the classes below, so the ring has that many cells.
    """
    fast = len(outer) + 1 - slow
    # If `slow` is 0, the pair in u's role is always fast too, so layer k has k + 1 fast pairs. The
    # slice then drops the tile with no pairs.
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
    """Return the sizes of arena for a program's largest sweep, which covers all pairs but u's.

    Unless the program counts equal pairs, every class is a single pair. Otherwise the program
    (`tasks/program.py`) gives the counts of a typical shot and of the worst one.

    A *program* is the list of steps for one shot, whose hafnians have up to `program.pairs` pairs.
    """
    usual = worst = (1,) * (program.pairs - 1)
    if program.counts_pairs:
        usual, worst = program.typical, program.worst
    cases = (usual, 0), (worst, 0), (worst, MOST_SLOW)
    return Sizes(*(size(counts, program.loops, precision, slow) for counts, slow in cases))
