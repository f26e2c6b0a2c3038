"""The sizes and costs of a sweep in which equal pairs of vertices are counted.

The sweep (docs/sweep.md) is the algorithm for hafnians. A hafnian's *vertices* are the rows of its
matrix, one for each photon of a shot. The sweep puts them in pairs, and fills a table with one
entry for each subset of the pairs. Where photons share modes, some pairs are equal, and those form
a *class*. It matters only how many of a class's c pairs a subset holds, 0 … c, so the table has
∏(c + 1) entries in place of 2^Σc.

`Counts` lists the c of each class, in falling order.
"""

import math
from collections import Counter
from collections.abc import Iterable
from typing import TypeAlias

Counts: TypeAlias = tuple[int, ...]


def pair_up(vertices: Iterable[int]) -> list[tuple[int, int, int]]:
    """Pair the vertices so that many pairs are equal, and return each class as (kind, kind, count).

    A vertex is given by its *kind*, such as its photon's mode. The two commonest kinds are paired
    first. The commonest is paired with itself if that gives more pairs. Of an odd number of
    vertices, one is left over.
    """
    copies, classes = Counter(vertices), []
    while copies.total() > 1:
        # The (0, 0) stands in for the second kind if there is only one.
        (a, most), (b, count) = [*copies.most_common(2), (0, 0)][:2]
        if most // 2 > count:
            b, count = a, most // 2
        copies[a] -= count
        copies[b] -= count
        classes.append((a, b, count))
    return classes


def counts_of(vertices: Iterable[int]) -> Counts:
    """Return the number of pairs in each class that `pair_up` forms."""
    return tuple(count for _, _, count in pair_up(vertices))


def worst_counts(pairs: int, kinds: int) -> Counts:
    """Return the counts with the largest table, given at most `kinds` distinct vertices.

    Each class of `pair_up` usually uses up a kind, so this assumes at most `kinds` classes, whose
    table is largest if they are equally full. `pair_up` can exceed that where a kind that is paired
    with itself has a copy left over, which makes a further class.
    """
    even, extra = divmod(pairs, kinds)
    return (even + 1,) * extra + (even,) * ((kinds - extra) * (even > 0))


def typical_counts(pairs: int, modes: float) -> Counts:
    """Estimate the counts of a typical shot of 2·pairs bosons in `modes` equally bright modes.

    With n photons in m modes and x = n/(n + m), a share xʲ of the modes holds j photons or more. So
    the mode of rank r, counted from the fullest, holds about log(r/m)/log x. Each class takes the
    next two modes in that ranking.
    """
    log_x = -math.log1p(modes / max(1, 2 * pairs))
    counts: list[int] = []
    # `left` pairs are still to be placed. The classes take the ranks 1, 3, 5 and so on, and each
    # has as many pairs as that mode has photons, but at least one. The last rank may lie just
    # beyond the modes, so there is a class even if `modes`, which need not be whole, is below 1.
    while (left := pairs - sum(counts)) and (rank := 2 * len(counts) + 1) < modes + 2:
        counts.append(min(left, max(1, int(math.log(rank / modes) / log_x))))
    # If the modes have run out, the remaining pairs are dealt out among the classes.
    for index in range(left):
        counts[index % len(counts)] += 1
    return tuple(sorted(counts, reverse=True))


def table_size(counts: Counts) -> int:
    """Return the number of entries in the sweep's table, which is ∏(c + 1)."""
    return math.prod(count + 1 for count in counts)


def sweep_work(counts: Counts) -> float:
    """Estimate the work of one sweep, in complex multiply-adds.

    A subset takes as many multiply-adds as the number of vertices that it holds, times the number
    that can join it. Equal pairs are dealt with together, so a class adds just two vertices to the
    first number if the subset has any of its pairs, and two to the second if it lacks any. Each is
    so for a share c/(c + 1) of the subsets, so both numbers average Σ 2c/(c + 1). The estimate is
    the product of those averages.
    """
    held = sum(2 * count / (count + 1) for count in counts)
    # The 8 is an empirical weight for each subset's overhead, and the cap keeps a hopeless size
    # within a float's range.
    return (held**2 + 8) * float(min(table_size(counts), 2**500))
