"""The subsets of a sweep's middle classes, listed for all counts. See `kernels/plan.cuh`."""

import math
from functools import cache

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._contract.counting import Counts, table_size
from gpugbs._types import Array


@cache
def all_counts() -> list[Counts]:
    """Those of single pairs come first, by their number."""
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
def table() -> Array:
    shapes = np.zeros(len(all_counts()), sources.struct("Shape"))
    numbers = {counts: number for number, counts in enumerate(all_counts())}
    for counts, number in numbers.items():
        if counts:
            shapes["with_class"][numbers[counts[:-1]], counts[-1]] = number
        for name, records in _list(counts).items():
            shapes[name][number, : len(records)] = records
    return shapes


def _list(counts: Counts) -> dict[str, list[tuple[int, ...]]]:
    ranks = {index: rank for layer in _layers(counts) for rank, (index, _) in enumerate(layer)}
    strides = [math.prod(count + 1 for count in counts[:j]) for j in range(len(counts))]
    subsets: list[tuple[int, ...]] = []
    extensions: list[tuple[int, ...]] = []
    layers: list[tuple[int, ...]] = []
    for layer in _layers(counts):
        first_subset, first_extension = len(subsets), len(extensions)
        for index, digits in layer:
            held = sum(1 << j for j, digit in enumerate(digits) if digit)
            subsets.append((index, held))
            for j in (j for j, count in enumerate(counts) if digits[j] < count):
                grown, slot = index + strides[j], (held % (1 << j)).bit_count()
                extensions.append(
                    (index, held, ranks[index], j, digits[j] + 1, grown, ranks[grown], slot)
                )
        layers.append(
            (first_subset, len(layer), first_extension, len(extensions) - first_extension)
        )
    return {"subsets": subsets, "extensions": extensions, "layers": layers}
