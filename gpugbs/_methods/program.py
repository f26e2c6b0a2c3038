"""The methods built on the sweep, each written once as a list of steps that any back end can run.

A shot is a row of vertices, and positions 2p and 2p + 1 form pair p. The table holds the (loop)
hafnian of every subset of the pairs, with bit p for pair p. A step (op, u, h) concerns position u
and the h pairs among 0 … h that do not hold it. docs/methods.md derives the steps.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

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

Step = tuple[int, int, int, int]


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
        return np.array(self.steps, dtype=np.int64).reshape(-1, 4)

    @cached_property
    def table_size(self) -> int:
        """Entries in one shot's table."""
        if self.kinds is not None:
            return repeated_table_bound(self.pairs - 1, self.kinds)
        return max((2 << h for op, _, h, _ in self.steps if op in (LOOP, CLOSE)), default=1)

    @cached_property
    def work(self) -> float:
        """Time for one shot, in units of a vectorised complex multiply-add."""
        if self.kinds is None:
            return sum(step_work(step) for step in self.steps)
        sweeps = [h for op, _, h, _ in self.steps if op == SWEEP]
        return (1 + self.loops) * sum(_repeated_work(h, self.kinds) for h in sweeps)


def step_work(step: Step) -> float:
    op, _, h, storage = step
    if op not in (LOOP, SWEEP, CLOSE):
        return 40.0 * (h + 2)
    per_subset = 4 * h if storage == REUSE else h * h
    return (per_subset + 8) * 2.0 ** min(h, 500) + 30.0 * h * h


def repeated_table_bound(pairs: int, kinds: int) -> int:
    """The largest ∏(c + 1) over ways to split `pairs` into at most `kinds` counts c."""
    even, extra = divmod(pairs, kinds)
    return int((even + 2) ** extra * (even + 1) ** (kinds - extra))


def _repeated_work(pairs: int, kinds: int) -> float:
    """Counting is scalar code, but its tables are mostly well under their bound."""
    typical_rows = float(min(repeated_table_bound(pairs, kinds), 2**500)) ** 0.85
    return 1000.0 + 25.0 * (min(kinds, pairs) + 1) ** 2 * typical_rows


def _cheaper(steps: list[Step], pairs: int, loops: bool, kinds: int) -> Program:
    """Count repeated pairs where photons so outnumber the kinds of vertex that it pays."""
    tabulated = Program(tuple(steps), pairs, loops)
    if kinds >= pairs:
        return tabulated
    return min(tabulated, Program(tuple(steps), pairs, loops, kinds), key=lambda p: p.work)


def _tabulate(pairs: int, loops: bool) -> list[Step]:
    """Fill the table for the first `pairs` pairs, one pair after another."""
    ops = (LOOP, CLOSE) if loops else (CLOSE,)
    return [(op, 2 * pair, pair, FRESH) for pair in range(pairs) for op in ops]


@lru_cache(maxsize=256)
def hafnian(pairs: int, loops: bool, kinds: int | None = None) -> Program:
    """The (loop) hafnian of 2·pairs vertices, which form at most `kinds` distinct pairs."""
    h = pairs - 1
    steps = [(BALANCE, 0, h, FRESH), (START, 0, h, FRESH), *_tabulate(pairs, loops)]
    read = (READ, 2 * h + 1, h, FRESH)
    tabulated = Program((*steps, read), pairs, loops)
    if kinds is None or kinds >= pairs:
        return tabulated
    counted = Program(((SWEEP, 2 * h, h, FRESH), read), pairs, loops, kinds)
    return min(tabulated, counted, key=lambda program: program.work)


@lru_cache(maxsize=1024)
def pair_growth(photons: int, modes: int) -> Program:
    """An ideal state's photons, two at a time."""
    pairs = photons // 2
    steps = [(START, 0, 0, FRESH)]
    for h in range(pairs):
        u, last = 2 * h, h == pairs - 1
        steps += [(ADD, u, h, FRESH), (SWEEP, u, h, FRESH if last else KEEP)]
        steps += [(DRAW, u + 1, h, FRESH)]
        if not last:
            steps += [(CLOSE, u, h, REUSE)]
    return _cheaper(steps, pairs, False, modes)


@lru_cache(maxsize=1024)
def rotation(photons: int, kinds: int, loops: bool) -> Program:
    """Move each photon from its input to an output. An odd total ends with a padding vertex."""
    pairs = (photons + 1) // 2
    h = pairs - 1
    steps = [(START, 0, h, FRESH), *_tabulate(h, loops)]
    for pair in reversed(range(pairs)):
        moving = [photon for photon in (2 * pair + 1, 2 * pair) if photon < photons]
        for photon in moving:
            partner, closes = photon ^ 1, photon == moving[-1] and pair > 0
            if loops:
                steps += [(LOOP, partner, h, KEEP if photon == moving[0] else REUSE)]
            steps += [(SWEEP, partner, h, KEEP if closes else FRESH), (DRAW, photon, h, FRESH)]
            if closes:
                steps += [(CLOSE, partner, h, REUSE)]
    return _cheaper(steps, pairs, loops, kinds + photons % 2)
