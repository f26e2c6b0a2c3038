"""Work on the sweep, written once as a list of steps that any back end can run.

A shot is a row of vertices, and positions 2p and 2p + 1 form pair p. The table holds the (loop)
hafnian of every subset of the pairs, with bit p for pair p. docs/methods.md derives the steps.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpugbs._types import Array

BALANCE = 0  # choose each vertex's scale so that a hafnian stays in floating-point range
START = 1  # collect the edges between the vertices placed so far
ADD = 2  # put photon u in mode i with probability (sᵢ + 1)/(m + Σs)
LOOP = 3  # tabulate E[S] = lHaf(S + u), in the half of the table that holds u's pair
SWEEP = 4  # find the cofactors lHaf(all + u − v)
DRAW = 5  # put photon u in mode l with weight |lHaf(all + l + u's partner)|²
CLOSE = 6  # tabulate lHaf(S + u + u's partner)
READ = 7  # report the (loop) hafnian of all vertices, of which u is the last

# A sweep that is repeated with another last vertex can be stored instead. Back ends may recompute.
FRESH, KEEP, REUSE = 0, 1, 2


class Step(NamedTuple):
    """It concerns the position u, and the h pairs among 0 … h that do not hold u."""

    op: int
    u: int
    h: int
    storage: int = FRESH

    @property
    def sweeps(self) -> bool:
        return self.op in (LOOP, SWEEP, CLOSE)

    @property
    def work(self) -> float:
        h = self.h
        if not self.sweeps:
            return 40.0 * (h + 2)
        per_subset = 4 * h if self.storage == REUSE else h * h
        return (per_subset + 8) * 2.0 ** min(h, 500) + 30.0 * h * h


_STEP_RECORD = np.dtype([(name, np.int64) for name in Step._fields])


@dataclass(frozen=True, eq=False)
class Program:
    """What to do for each shot of one size.

    `kinds` is set where equal pairs are counted instead of tabulated bit by bit. It bounds the
    number of distinct vertices. Each SWEEP then starts afresh, and LOOP and CLOSE are skipped.
    """

    steps: tuple[Step, ...]
    pairs: int
    loops: bool
    kinds: int | None = None

    @cached_property
    def array(self) -> Array:
        """The steps as records, for compiled code."""
        return np.array(list(self.steps), dtype=_STEP_RECORD)

    @cached_property
    def table_size(self) -> int:
        """Entries in one shot's table."""
        if self.kinds is not None:
            return repeated_table_bound(self.pairs - 1, self.kinds)
        return max((2 << step.h for step in self.steps if step.op in (LOOP, CLOSE)), default=1)

    @property
    def counted_size(self) -> int:
        """With counted pairs, the entries in L, E and the rows of cofactors together."""
        return self.table_size * (2 + 2 * (self.kinds or 0) * (1 + self.loops))

    @cached_property
    def work(self) -> float:
        """Time for one shot, in units of a vectorised complex multiply-add."""
        if self.kinds is None:
            return sum(step.work for step in self.steps)
        sweeps = [step.h for step in self.steps if step.op == SWEEP]
        return (1 + self.loops) * sum(_repeated_work(h, self.kinds) for h in sweeps)


def repeated_table_bound(pairs: int, kinds: int) -> int:
    """The largest ∏(c + 1) over ways to split `pairs` into at most `kinds` counts c."""
    even, extra = divmod(pairs, kinds)
    return int((even + 2) ** extra * (even + 1) ** (kinds - extra))


def _repeated_work(pairs: int, kinds: int) -> float:
    """Counting is scalar code, but its tables are mostly well under their bound."""
    typical_rows = float(min(repeated_table_bound(pairs, kinds), 2**500)) ** 0.85
    return 1000.0 + 25.0 * (min(kinds, pairs) + 1) ** 2 * typical_rows


def cheapest(steps: list[Step], pairs: int, loops: bool, kinds: int) -> Program:
    """Count repeated pairs where photons so outnumber the kinds of vertex that it pays."""
    tabulated = Program(tuple(steps), pairs, loops)
    if kinds >= pairs:
        return tabulated
    return min(tabulated, Program(tuple(steps), pairs, loops, kinds), key=lambda p: p.work)


def tabulate(pairs: int, loops: bool) -> list[Step]:
    """Fill the table for the first `pairs` pairs, one pair after another."""
    ops = (LOOP, CLOSE) if loops else (CLOSE,)
    return [Step(op, 2 * pair, pair) for pair in range(pairs) for op in ops]


@lru_cache(maxsize=256)
def hafnian(pairs: int, loops: bool, kinds: int | None = None) -> Program:
    """The (loop) hafnian of 2·pairs vertices, which form at most `kinds` distinct pairs."""
    h = pairs - 1
    steps = [Step(BALANCE, 0, h), Step(START, 0, h), *tabulate(pairs, loops)]
    read = Step(READ, 2 * h + 1, h)
    tabulated = Program((*steps, read), pairs, loops)
    if kinds is None or kinds >= pairs:
        return tabulated
    counted = Program((Step(SWEEP, 2 * h, h), read), pairs, loops, kinds)
    return min(tabulated, counted, key=lambda program: program.work)
