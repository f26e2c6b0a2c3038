"""Programs: computations with the sweep, written once as lists of steps that any back end can run.

The sweep is the algorithm behind every hafnian here, and docs/sweep.md derives it. A *shot* is one
sample to be drawn, or one hafnian to be found. It is a row of vertices, in which positions 2p and
2p + 1 form pair p. The *table* holds the (loop) hafnian of every subset of the pairs. In a *plain*
table, bit p of the index stands for pair p. In a *counted* table, equal pairs are merged as
`counting.py` describes. `ops.py` lists the operations.

A *sweep* is also the name of one pass through all subsets, which finds the hafnians with one vertex
left out. It runs over all pairs but one, which is *kept aside* and supplies the vertex u below.
*Work* is time, in vectorised complex multiply-adds. The factors and overheads in its formulas are
empirical weights. They only serve to estimate times and to choose between ways of computing.

A step acts on a vertex u. With S for any subset of its pairs, the operations named here are these:

    BALANCE    chooses each vertex's *scale*, a factor on all its edges, to avoid overflow
    START      collects the edges between the vertices
    TABULATE   makes the table for the sweeps that follow
    LOOP       tabulates the loop hafnians of S + u
    CLOSE      tabulates the hafnians of S + u + u's partner
    SWEEP      finds the *cofactors*, the hafnians of all pairs + u with one vertex left out
    READ       reports the hafnian of all vertices, of which u is the last
    DRAW       draws the mode of photon u, with the squared hafnians as weights

A vertex's *kind* is its row in the graph's matrix, such as its photon's mode. Pairs of the same two
kinds are equal, and `Counts` lists how many there are of each sort, in falling order. The counts c
give a table of ∏(c + 1) entries. A shot's *amplitude* is the hafnian of its vertices so far.
LOST_DIGITS and TOO_LARGE are statuses with which a shot can fail.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpugbs._backends.tasks import counting, ops
from gpugbs._backends.tasks.counting import Counts
from gpugbs._backends.tasks.task import Task
from gpugbs._core.types import Array

# This is how far an amplitude that should be 1 may be from it before the shot counts as LOST_DIGITS
# (see `Step.confirms`). The limits are chosen, and ask for six digits or for three.
TOLERANCE = {"double": 1e-6, "single": 1e-3}
# A sweep over this many pairs or fewer is trusted not to lose that many digits, so it is not
# checked.
SAFE_PAIRS = 12

TABLE_SWEEPS = 0.8  # making a table costs as much as this many sweeps over all its pairs
# Counting equal pairs makes a sweep slower by this factor, and adds this much work to set it up.
COUNTING_OVERHEAD, COUNTING_SET_UP = 1.2, 2e4
# In a hafnian of up to this many pairs the scales stay powers of two. Scaling then rounds nothing,
# so a matrix of whole numbers keeps its exact result.
WHOLE_PAIRS = 32
# A shot that looks for equal pairs gets a table of its own shape, so it cannot share the CPU's SIMD
# lanes with other shots. From this many pairs on, a table is so large that a shot would run alone
# anyway, and loses nothing by looking.
_ALONE_PAIRS = 17
_ALONE_OVERHEAD = 1.3  # the factor by which running alone slows a smaller shot down


class Step(NamedTuple):
    """One operation of `ops.py`, applied to the vertex at position u.

    The step runs over h pairs: those numbered 0 … h, except the one that holds u.
    """

    op: int
    u: int
    h: int
    # A sweep may be stored for later (KEEP), read from that store (REUSE), or neither (FRESH).
    storage: int = ops.FRESH
    # This is for DRAW. Each draw scales its photon so that the shot's amplitude has the modulus 1.
    # If this is set, the amplitude is first found again from the new cofactors. If its modulus is
    # not 1, rounding has spoilt one of the two sweeps, and the shot ends as LOST_DIGITS.
    confirms: bool = False

    @property
    def sweeps(self) -> bool:
        """Whether this step runs through all subsets of its pairs."""
        return self.op in (ops.LOOP, ops.SWEEP, ops.CLOSE)

    @property
    def work(self) -> float:
        """The estimated time of this step on a plain table, in complex multiply-adds."""
        h = self.h
        # A step that does not sweep only visits each vertex. A sweep takes h² operations for each
        # of its 2ʰ subsets, with an overhead for each subset and for its set-up. The cap at 500
        # keeps a hopeless size within a float's range.
        if not self.sweeps:
            return 40.0 * (h + 2)
        # A stored sweep only has to be multiplied by the edges of one more vertex.
        per_subset = 4 * h if self.storage == ops.REUSE else h * h
        return (per_subset + 8) * 2.0 ** min(h, 500) + 30.0 * h * h


_STEP_RECORD = np.dtype([(name, np.int64) for name in Step._fields])


@dataclass(frozen=True, eq=False)
class Program(Task):
    """The steps that a back end takes for each shot of one size.

    Its data are a `Graph`, with the matrix that all shots share, and a `Batch`, with each shot's
    vertices and results. A shot that does not fit in the memory ends as TOO_LARGE.
    A program also estimates its work, which is its time in vectorised complex multiply-adds.

    If `kinds` is given, it bounds the number of distinct vertices, and equal pairs may be counted.
    `typical` then holds the counts (see `counting.py`) of a usual shot's largest sweep, and
    `is_known` says that every shot has exactly those counts.
    """

    family = "programs"  # the name of the module in each back end that runs this task

    steps: tuple[Step, ...]
    pairs: int  # a shot has twice as many vertices
    loops: bool  # whether a vertex may stay unpaired, which makes the hafnians loop hafnians
    kinds: int | None = None
    typical: Counts = ()
    is_known: bool = False
    # This is the number of entries in the graph's matrix, which stays on a GPU.
    graph_size: int = 0

    @property
    def self_checks(self) -> tuple[str, ...]:
        # These name the tests that a GPU must pass before it gets this task.
        # A sweep that is too large for the memory is split into a sum of smaller ones. Those may be
        # plain or counted, so every program asks for the tests of both.
        return "random numbers", "sweep", "repeated pairs"

    def precision(self, asked: str) -> str:
        """Return the precision that was asked for, unless crowded photons need double."""
        return "double" if self.is_crowded else asked

    @cached_property
    def array(self) -> Array:
        """The steps as a structured array, which compiled code can read."""
        return np.array(list(self.steps), dtype=_STEP_RECORD)

    @cached_property
    def plain_steps(self) -> tuple[Step, ...]:
        """The steps for a plain table, with each TABULATE replaced by the sweeps that it needs.

        A fresh table is built pair by pair, since each CLOSE doubles it. A TABULATE that reuses the
        table needs no steps.
        """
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
        """The number of entries that a plain table reaches."""
        # A LOOP or a CLOSE over h pairs writes the subsets that also hold u's pair, which brings
        # the table to 2^(h + 1) entries.
        closes = (2 << step.h for step in self.plain_steps if step.op in (ops.LOOP, ops.CLOSE))
        return max(closes, default=1)

    @cached_property
    def plain_work(self) -> float:
        """The work of one shot if equal pairs are not counted."""
        return sum(step.work for step in self.plain_steps)

    @cached_property
    def _counted_work(self) -> float:
        """The work of a typical shot if equal pairs are counted.

        Only the largest sweep's counts are known. The smaller sweeps are priced as if each pair
        multiplied the work by the same factor.
        """
        largest, work = counting.sweep_work(self.typical) * COUNTING_OVERHEAD, 0.0
        for step in self.steps:
            # This is the number of sweeps that the step costs. One that is reused counts as free.
            # So does a CLOSE, which is skipped, since each TABULATE makes a counted table anew.
            sweeps = float(step.op in (ops.LOOP, ops.SWEEP) and step.storage != ops.REUSE)
            # With loops, a table is taken to cost twice as much.
            sweeps += (step.op == ops.TABULATE) * TABLE_SWEEPS * (1 + self.loops)
            # With this share of the pairs, the exponential part of the work is raised to the power
            # `share`, and the operations for each subset shrink by its square.
            share = (step.h + 1) / self.pairs
            work += sweeps * (share**2 * largest**share + COUNTING_SET_UP) + 40.0 * (step.h + 2)
        return work

    @cached_property
    def counts_pairs(self) -> bool:
        """Whether each shot looks for equal pairs. It then counts them wherever that pays.

        A small shot looks only if a typical one would gain, even though it then runs alone.
        """
        if self.kinds is None:
            return False
        return self.pairs >= _ALONE_PAIRS or _ALONE_OVERHEAD * self._counted_work < self.plain_work

    @cached_property
    def work(self) -> float:
        """The estimated work of one typical shot."""
        return min(self.plain_work, self._counted_work) if self.counts_pairs else self.plain_work

    @property
    def worst(self) -> Counts:
        """The counts with the largest table that any shot can have.

        Like `typical`, they cover all pairs but the one that the sweep keeps aside.
        """
        if self.is_known:
            return self.typical
        return counting.worst_counts(self.pairs - 1, self.kinds or self.pairs)

    @cached_property
    def is_crowded(self) -> bool:
        """Whether the photons far outnumber the kinds of vertex.

        Many photons in few modes interfere strongly, so that a hafnian can be far smaller than its
        terms. Such shots therefore always run in double precision.
        """
        if self.kinds is None or self.kinds >= self.pairs:
            return False
        return self._crowded_work < self.plain_work

    @cached_property
    def _crowded_work(self) -> float:
        """A generous overestimate of the work with counted pairs.

        It falls below the plain work only for very crowded shots, and so defines `is_crowded`.
        """
        assert self.kinds is not None
        work = 0.0
        for h in (step.h for step in self.steps if step.op == ops.SWEEP):
            rows = float(min(counting.table_size(counting.worst_counts(h, self.kinds)), 2**500))
            # `rows` is the size of the worst counted table. The weights, the power 0.85 and the
            # doubling for loops are empirical. They do not predict a time, and only set where
            # double precision takes over.
            work += 1000.0 + 25.0 * (min(self.kinds, h) + 1) ** 2 * rows**0.85
        return (1 + self.loops) * work


def sampling(
    steps: list[Step], pairs: int, loops: bool, kinds: int, spread: float, graph_size: int = 0
) -> Program:
    """Make a program whose photons collide as if they fell into `spread` equally bright modes.

    The other arguments are the fields of `Program`. The largest sweep keeps one pair aside, so the
    typical counts are those of pairs − 1.
    """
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
    """Return the program for the (loop) hafnian of 2·pairs vertices.

    If `kinds` is given, there are at most that many distinct vertices. `counts` are the counts of
    all pairs but the last, if the caller knows them. With `balance`, the program chooses the
    vertices' scales itself, to keep the hafnian in floating-point range. Without, they stay as the
    batch has them.
    """
    # The table covers the first h pairs. The sweep adds the vertex at 2h, and READ its partner.
    h = pairs - 1
    steps = [Step(ops.BALANCE, 0, h)] if balance else []
    steps += [Step(ops.START, 0, h), Step(ops.TABULATE, 2 * h, h)]
    if loops:
        steps += [Step(ops.LOOP, 2 * h, h)]
    steps += [Step(ops.SWEEP, 2 * h, h), Step(ops.READ, 2 * h + 1, h)]
    # With so many kinds at most one vertex can repeat, if all kinds occur, so no pairs are equal.
    if kinds is None or (kinds > 2 * h and counts is None):
        return Program(tuple(steps), pairs, loops)
    if counts is not None:
        return Program(tuple(steps), pairs, loops, kinds, counts, is_known=True)
    # n bosons in m modes occupy about n·m/(n + m) of them. This is the m that makes that `kinds`.
    spread = 2 * pairs * kinds / (2 * pairs - kinds)
    return sampling(steps, pairs, loops, kinds, spread)
