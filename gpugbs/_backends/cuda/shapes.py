"""List the subsets of a small sweep's middle pairs in advance, so that no block has to number them.

The vertices are the rows of a hafnian's matrix, whose entries are the *edges*. The *loops* are the
weights of vertices that stay unmatched. A sweep (docs/sweep.md) puts the vertices in fixed pairs,
and keeps one vertex of its own outside them. A subset of the pairs has *cofactors*, the hafnians of
its vertices and that extra one, with one vertex left out. The sweep finds them from those of the
subsets with one pair fewer. It is *small* if one *block*, a CUDA thread block, does all of it.

The kernel divides the pairs by the memory that holds their cofactors. A thread keeps the four
subsets of the first two, *inner* pairs in its registers. Up to six *middle* pairs use shared
memory, and any others use global memory. So middle pair j has the number 2 + j in the kernel.

Below, a subset holds only middle pairs. A *shape* lists the subsets for one number of middle
pairs, and `kernels/sweep/plan.cuh` describes its struct. A subset has a *cell* for each pair that
it holds, with the cofactors of that pair's two vertices in all four inner subsets. The inner pairs
share one more cell, since each is in only two of those. A cell's *place* is its index in shared
memory.
"""

from collections import defaultdict
from functools import cache
from typing import Any

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._core.types import Array


@cache
def table() -> Array:
    """Return the shapes of 0, 1, 2 … middle pairs, as records of the kernel's struct `Shape`."""
    # `sources` reads constants and the layouts of structs from the kernels' source text.
    # MOST_MIDDLE_LAYERS is 7, for 0 … 6 pairs. Each field is an array, whose unused end stays 0.
    shapes = np.zeros(sources.constant("MOST_MIDDLE_LAYERS"), sources.struct("Shape"))
    for pairs in range(len(shapes)):
        for name, values in _list(pairs).items():
            shapes[name][pairs, : len(values)] = values
    return shapes


def _list(pairs: int) -> dict[str, list[Any]]:
    """Return the fields of the `Shape` for so many pairs, as lists.

    The subsets are numbered by rising size, and a *layer* is those of one size. The fields are:

      index       Each subset as a bit mask.
      held        For each subset, the place of its first cell in the lowest byte. Each further
                  four bits give the pair of columns that one of its pairs has among the edges.
      extensions  For each subset and each pair that it lacks, the numbers of the subset, of the
                  grown subset and of the pair, and the place of that pair's cell in the grown one.
      layers      Each layer's first subset and number of subsets, and the same for extensions.
    """
    # INNER is the number of inner pairs, which is 2.
    masks, inner = sorted(range(1 << pairs), key=int.bit_count), sources.constant("INNER")
    fields = defaultdict[str, list[Any]](list, index=masks)
    # This is the place of each subset's first cell in shared memory. The inner cells, one for each
    # subset, come before them.
    first_places, place = {}, len(masks)
    for mask in masks:
        # The block copies the edges into a matrix with a column for each vertex. Columns 0 and 1
        # are for the sweep's own vertex and for the loops, and the kernel's pair p has the columns
        # 2·(1 + p) and the next. `columns` lists 1 + p for the subset's pairs.
        columns = [1 + inner + j for j in range(pairs) if mask >> j & 1]
        packed = sum(pair << 8 + 4 * slot for slot, pair in enumerate(columns))
        fields["held"].append(place + packed)
        first_places[mask], place = place, place + len(columns)
    for size in range(pairs + 1):
        layer = [mask for mask in masks if mask.bit_count() == size]
        first = len(fields["extensions"])
        for mask in layer:
            for j in (j for j in range(pairs) if not mask >> j & 1):
                grown = mask | 1 << j
                # A subset's cells go by rising pair, so the new one follows those of the pairs
                # below j.
                place = first_places[grown] + (mask % (1 << j)).bit_count()
                numbers = masks.index(mask), masks.index(grown)
                fields["extensions"].append((*numbers, inner + j, place))
        extensions = len(fields["extensions"]) - first
        fields["layers"].append((masks.index(layer[0]), len(layer), first, extensions))
    return fields
