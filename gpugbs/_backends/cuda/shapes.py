"""List the subsets of a sweep's middle classes in advance, so that no kernel has to rank them.

A *class* is a set of equal pairs of vertices, and its *count* is their number. The middle classes
are those whose cofactors stay in shared memory, and they have at most 64 subsets. So there are few
enough lists of counts to make a *shape* for each. `kernels/sweep/plan.cuh` describes the struct
`Shape`.
"""

import itertools
from collections import defaultdict
from functools import cache
from typing import Any

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.tasks.counting import Counts, table_size
from gpugbs._core.types import Array


@cache
def all_counts() -> list[Counts]:
    """Return every list of counts that the middle classes can have. Its index numbers its shape.

    The lists of single pairs come first, so that shape k is that of k single pairs.
    """
    most, found = sources.constant("MOST_MIDDLE"), list[Counts]([()])
    for counts in found:  # the list grows meanwhile, so longer ones are extended in their turn
        found += [(*counts, count) for count in range(1, most // table_size(counts))]
    return sorted(found, key=lambda counts: max(counts, default=0) > 1)


@cache
def _layers(counts: Counts) -> list[list[tuple[int, list[int]]]]:
    """Return the subsets, grouped by how many pairs they hold.

    Each is given as its index in mixed radix, and its digits, which are its pairs of each class.
    """
    digits = np.indices([count + 1 for count in reversed(counts)])[::-1]
    layers: list[list[tuple[int, list[int]]]] = [[] for _ in range(sum(counts) + 1)]
    for index, own in enumerate(digits.reshape(len(counts), table_size(counts)).T.tolist()):
        layers[sum(own)].append((index, own))
    return layers


@cache
def grown_shapes() -> Array:
    """Return the table whose entry [shape, count] is that shape with one more such class."""
    numbers = {counts: number for number, counts in enumerate(all_counts())}
    grown = np.zeros((len(numbers), sources.constant("MOST_MIDDLE")), dtype=np.int16)
    for counts in all_counts()[1:]:
        grown[numbers[counts[:-1]], counts[-1]] = numbers[counts]
    return grown


@cache
def table() -> Array:
    """Return all shapes, as records of the kernels' struct `Shape`."""
    shapes = np.zeros(len(all_counts()), sources.struct("Shape"))
    for number, counts in enumerate(all_counts()):
        for name, values in _list(counts).items():
            shapes[name][number, : len(values)] = values
    return shapes


def _list(counts: Counts) -> dict[str, list[Any]]:
    """Return the fields of the `Shape` for these counts, as lists."""
    layers, inner = _layers(counts), sources.constant("INNER")
    fields = defaultdict[str, list[Any]](list)
    # By a subset's index, these give its number in the order of the layers, and the place of its
    # first cell in shared memory. The inner cells, one for each subset, take the first places.
    numbers, first_places, place = {}, {}, table_size(counts)
    for number, (index, digits) in enumerate(itertools.chain(*layers)):
        held = [j for j, digit in enumerate(digits) if digit]
        fields["index"].append(index)
        # The weights' columns come in pairs. The sources have the first, and the inner classes the
        # next.
        columns = (1 + inner + j for j in held)
        fields["held"].append(
            place + sum(pair << 8 + 4 * slot for slot, pair in enumerate(columns))
        )
        numbers[index], first_places[index], place = number, place, place + len(held)
    for layer in layers:
        first = len(fields["extensions"])
        for index, digits in layer:
            for j in (j for j, count in enumerate(counts) if digits[j] < count):
                grown = index + table_size(counts[:j])
                place = first_places[grown] + sum(map(bool, digits[:j]))
                fields["extensions"].append((numbers[index], inner + j, digits[j] + 1, place))
                fields["grown"].append(numbers[grown])
        extensions = len(fields["extensions"]) - first
        fields["layers"].append((numbers[layer[0][0]], len(layer), first, extensions))
    return fields
