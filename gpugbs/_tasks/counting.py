"""Equal pairs form a *class*. A subset holds 0 … c of its c pairs, so a table has ∏(c + 1) entries.

`Counts` lists the c of each class, falling.
"""

import math
from collections import Counter
from collections.abc import Iterable
from typing import TypeAlias

Counts: TypeAlias = tuple[int, ...]


def pair_up(vertices: Iterable[int]) -> list[tuple[int, int, int]]:
    """Each class as its two kinds and its count. The commonest kinds are matched first."""
    copies, classes = Counter(vertices), []
    while copies.total() > 1:
        (a, most), (b, count) = [*copies.most_common(2), (0, 0)][:2]
        if most // 2 > count:
            b, count = a, most // 2
        copies[a] -= count
        copies[b] -= count
        classes.append((a, b, count))
    return classes


def counts_of(vertices: Iterable[int]) -> Counts:
    return tuple(count for _, _, count in pair_up(vertices))


def worst_counts(pairs: int, kinds: int) -> Counts:
    """Those with the largest table, for so many distinct vertices."""
    even, extra = divmod(pairs, kinds)
    return (even + 1,) * extra + (even,) * ((kinds - extra) * (even > 0))


def typical_counts(pairs: int, modes: float) -> Counts:
    """For bosons spread evenly over so many modes, of which a share xʲ holds j photons or more."""
    log_x = -math.log1p(modes / max(1, 2 * pairs))
    counts: list[int] = []
    while (left := pairs - sum(counts)) and (rank := 2 * len(counts) + 1) < modes + 2:
        counts.append(min(left, max(1, int(math.log(rank / modes) / log_x))))
    for index in range(left):
        counts[index % len(counts)] += 1
    return tuple(sorted(counts, reverse=True))


def table_size(counts: Counts) -> int:
    return math.prod(count + 1 for count in counts)


def sweep_work(counts: Counts) -> float:
    """On average a share c/(c + 1) of the subsets holds a class, and as many lack a pair of it."""
    held = sum(2 * count / (count + 1) for count in counts)
    return (held**2 + 8) * float(min(table_size(counts), 2**500))
