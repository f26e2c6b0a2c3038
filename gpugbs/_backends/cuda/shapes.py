"""The subsets of a sweep's middle classes, listed for all counts. See `kernels/plan.cuh`."""

import bisect
import itertools
from collections import defaultdict
from functools import cache

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._tasks.counting import Counts, table_size
from gpugbs._types import COMPLEX_TYPES, Array


@cache
def all_counts() -> list[Counts]:
    """Every list of counts that the middle classes can have. Those of single pairs come first."""
    most, found = sources.constant("MOST_MIDDLE"), list[Counts]([()])
    for counts in found:
        found += [(*counts, count) for count in range(1, most // table_size(counts))]
    return sorted(found, key=lambda counts: max(counts, default=0) > 1)


@cache
def _layers(counts: Counts) -> list[list[tuple[int, list[int]]]]:
    """The index and the digits of each subset, by its number of pairs."""
    digits = np.indices([count + 1 for count in reversed(counts)])[::-1]
    layers: list[list[tuple[int, list[int]]]] = [[] for _ in range(sum(counts) + 1)]
    for index, own in enumerate(digits.reshape(len(counts), table_size(counts)).T.tolist()):
        layers[sum(own)].append((index, own))
    return layers


@cache
def layer_sizes(most_subsets: int, is_plain: bool) -> frozenset[tuple[int, int]]:
    """For each layer that can occur: its subsets, and the most classes that one of them holds."""
    return frozenset(
        (len(layer), min(pairs, len(counts)))
        for counts in all_counts()
        if table_size(counts) <= most_subsets and not (is_plain and sum(counts) > len(counts))
        for pairs, layer in enumerate(_layers(counts))
    )


@cache
def grown_shapes() -> Array:
    numbers = {counts: number for number, counts in enumerate(all_counts())}
    grown = np.zeros((len(numbers), sources.constant("MOST_MIDDLE")), dtype=np.int16)
    for counts in all_counts()[1:]:
        grown[numbers[counts[:-1]], counts[-1]] = numbers[counts]
    return grown


@cache
def table(precision: str) -> Array:
    cell_chunks = COMPLEX_TYPES[precision].itemsize // 2  # eight entries, in chunks of 16 bytes
    shapes = np.zeros(len(all_counts()), sources.struct("Shape"))
    for number, counts in enumerate(all_counts()):
        for name, values in _list(counts, cell_chunks).items():
            shapes[name][number, : len(values)] = values
    return shapes


def _list(counts: Counts, cell_chunks: int) -> dict[str, list[int]]:
    layers, inner = [*_layers(counts), [], []], sources.constant("INNER")
    ranks = {index: rank for layer in layers for rank, (index, _) in enumerate(layer)}
    fields = defaultdict[str, list[int]](list)
    for layer, following in itertools.pairwise([*layers, []]):
        fields["first_subset"].append(len(fields["index"]))
        fields["first_extension"].append(len(fields["rank"]))
        for index, digits in layer:
            held = [j for j, digit in enumerate(digits) if digit]
            fields["index"].append(index)
            fields["classes"].append(sum(inner + j << 4 * slot for slot, j in enumerate(held)))
            for j in (j for j, count in enumerate(counts) if digits[j] < count):
                rank, slot = ranks[index + table_size(counts[:j])], bisect.bisect_left(held, j)
                fields["rank"].append(ranks[index])
                fields["added"].append(inner + j)
                fields["copies"].append(digits[j] + 1)
                fields["grown"].append(fields["first_subset"][-1] + len(layer) + rank)
                fields["place"].append(slot * cell_chunks * len(following) + rank)
    return fields
