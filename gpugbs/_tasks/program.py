"""Work on the sweep, written once as a list of steps that any back end can run.

A shot is a row of vertices, and positions 2p and 2p + 1 form pair p. The table holds the (loop)
hafnian of every subset of the pairs, with bit p for pair p. docs/methods.md derives the steps.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpugbs._tasks import counting, ops
from gpugbs._tasks.counting import Counts
from gpugbs._tasks.task import Task
from gpugbs._types import Array

TOLERANCE = {"double": 1e-6, "single": 1e-3}  # of an amplitude that should be 1
SAFE_PAIRS = 12  # so few cannot lose that many digits

TABLE_SWEEPS = 0.8  # a table costs this many sweeps over all its pairs
COUNTING_OVERHEAD, COUNTING_SET_UP = 1.2, 2e4  # a factor, and the work for each sweep
WHOLE_PAIRS = 32  # up to so many, scales stay powers of two, and whole numbers stay exact
_ALONE_PAIRS = 17  # so large a shot never shares the SIMD lanes, so it loses nothing by looking
_ALONE_OVERHEAD = 1.3


class Step(NamedTuple):
    """An operation on the vertex at position u, over the h pairs among 0 … h without u."""

    op: int
    u: int
    h: int
    storage: int = ops.FRESH
    # For DRAW: the steps before have left the shot's amplitude at 1, and the new cofactors must
    # confirm that. If they do not, the shot ends as LOST_DIGITS.
    confirms: bool = False

    @property
    def sweeps(self) -> bool:
        return self.op in (ops.LOOP, ops.SWEEP, ops.CLOSE)

    @property
    def work(self) -> float:
        h = self.h
        if not self.sweeps:
            return 40.0 * (h + 2)
        per_subset = 4 * h if self.storage == ops.REUSE else h * h
        return (per_subset + 8) * 2.0 ** min(h, 500) + 30.0 * h * h


_STEP_RECORD = np.dtype([(name, np.int64) for name in Step._fields])


@dataclass(frozen=True, eq=False)
class Program(Task):
    """What to do for each shot of one size. Work is in units of a vectorised complex multiply-add.

    It takes a `Graph` and a `Batch`. A shot that does not fit in the memory ends as TOO_LARGE.

    If `kinds` bounds the number of distinct vertices, equal pairs may be counted. `typical` then
    has the counts of a usual shot's largest sweep, and `is_known` says that no shot has others.
    """

    family = "programs"

    steps: tuple[Step, ...]
    pairs: int
    loops: bool
    kinds: int | None = None
    typical: Counts = ()
    is_known: bool = False
    graph_size: int = 0

    @property
    def self_checks(self) -> tuple[str, ...]:
        return "random numbers", "sweep", "repeated pairs"  # a split shot may need either kind

    def precision(self, asked: str) -> str:
        return "double" if self.is_crowded else asked

    @cached_property
    def array(self) -> Array:
        """The steps as records, for compiled code."""
        return np.array(list(self.steps), dtype=_STEP_RECORD)

    @cached_property
    def plain_steps(self) -> tuple[Step, ...]:
        """The steps with each TABULATE spelt out, for a table with one bit for each pair."""
        steps: list[Step] = []
        for step in self.steps:
            if step.op != ops.TABULATE:
                steps.append(step)
            elif step.storage == ops.FRESH:
                each = (ops.LOOP, ops.CLOSE) if self.loops else (ops.CLOSE,)
                steps += [Step(op, 2 * pair, pair) for pair in range(step.h) for op in each]
        return tuple(steps)

    @cached_property
    def plain_table_size(self) -> int:
        closes = (2 << step.h for step in self.plain_steps if step.op in (ops.LOOP, ops.CLOSE))
        return max(closes, default=1)

    @cached_property
    def plain_work(self) -> float:
        return sum(step.work for step in self.plain_steps)

    @cached_property
    def _counted_work(self) -> float:
        """A sweep over fewer pairs is taken to have the same growth for each."""
        largest, work = counting.sweep_work(self.typical) * COUNTING_OVERHEAD, 0.0
        for step in self.steps:
            sweeps = float(step.op in (ops.LOOP, ops.SWEEP) and step.storage != ops.REUSE)
            sweeps += (step.op == ops.TABULATE) * TABLE_SWEEPS * (1 + self.loops)
            share = (step.h + 1) / self.pairs
            work += sweeps * (share**2 * largest**share + COUNTING_SET_UP) + 40.0 * (step.h + 2)
        return work

    @cached_property
    def counts_pairs(self) -> bool:
        """Whether each shot looks for equal pairs. It then counts them wherever that pays."""
        if self.kinds is None:
            return False
        return self.pairs >= _ALONE_PAIRS or _ALONE_OVERHEAD * self._counted_work < self.plain_work

    @cached_property
    def work(self) -> float:
        return min(self.plain_work, self._counted_work) if self.counts_pairs else self.plain_work

    @property
    def worst(self) -> Counts:
        """The counts with the largest table that any shot can have."""
        if self.is_known:
            return self.typical
        return counting.worst_counts(self.pairs - 1, self.kinds or self.pairs)

    @cached_property
    def is_crowded(self) -> bool:
        """Whether photons far outnumber the kinds. That always takes double precision."""
        if self.kinds is None or self.kinds >= self.pairs:
            return False
        return self._crowded_work < self.plain_work

    @cached_property
    def _crowded_work(self) -> float:
        """A high estimate for counted pairs, which only a crowded shot brings below plain work."""
        assert self.kinds is not None
        work = 0.0
        for h in (step.h for step in self.steps if step.op == ops.SWEEP):
            rows = float(min(counting.table_size(counting.worst_counts(h, self.kinds)), 2**500))
            work += 1000.0 + 25.0 * (min(self.kinds, h) + 1) ** 2 * rows**0.85
        return (1 + self.loops) * work


def sampling(
    steps: list[Step], pairs: int, loops: bool, kinds: int, spread: float, graph_size: int = 0
) -> Program:
    """The program of these steps, for photons that fall into about `spread` modes."""
    typical = counting.typical_counts(pairs - 1, spread)
    return Program(tuple(steps), pairs, loops, kinds, typical, graph_size=graph_size)


@lru_cache(maxsize=1024)
def hafnian(
    pairs: int,
    loops: bool,
    kinds: int | None = None,
    counts: Counts | None = None,
    balance: bool = True,
) -> Program:
    """The (loop) hafnian of 2·pairs vertices, which form at most `kinds` distinct pairs.

    `counts` are those of all pairs but the last, where they are known.
    """
    h = pairs - 1
    steps = [Step(ops.BALANCE, 0, h)] * balance + [
        Step(ops.START, 0, h),
        Step(ops.TABULATE, 2 * h, h),
    ]
    steps += [Step(ops.LOOP, 2 * h, h)] * loops + [
        Step(ops.SWEEP, 2 * h, h),
        Step(ops.READ, 2 * h + 1, h),
    ]
    if kinds is None or (kinds > 2 * h and counts is None):
        return Program(tuple(steps), pairs, loops)
    if counts is not None:
        return Program(tuple(steps), pairs, loops, kinds, counts, is_known=True)
    spread = 2 * pairs * kinds / (2 * pairs - kinds)  # in which so many modes are occupied
    return sampling(steps, pairs, loops, kinds, spread)
