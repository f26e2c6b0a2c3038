"""A back end within a bound on memory. What does not fit is split, unless that is hopeless."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.split import shot
from gpugbs._backends.split.series import MOST_HALVINGS, PHASES
from gpugbs._backends.split.terms import Problem, term_program
from gpugbs._contract import program as programs
from gpugbs._contract.backend import SURELY_FITS, Backend, Task
from gpugbs._contract.batch import OUT_OF_RANGE, TOO_LARGE, Batch, Graph
from gpugbs._contract.chain import Chain
from gpugbs._contract.counting import Counts
from gpugbs._contract.program import SAFE_PAIRS, SWEEP, Program
from gpugbs._errors import CapacityError
from gpugbs._types import Array
from gpugbs._units import DAY, format_bytes, format_seconds

_MARGIN = 0.72  # of the memory, for the tables of a term; a quarter may go to the threads
_TASK_WORK = 5e8  # of the terms that go to a device together
_UNLUCKY = 2  # more halvings than a usual shot with counted pairs needs, for the worst of a run
_TIMED_SECONDS = 0.05


class NeedsSplit(Exception):
    """A worker has met a shot whose terms all workers should share."""


class Elsewhere(NamedTuple):
    """Workers that run these two methods of `Bounded`, the second for many arguments in order."""

    halvings: Callable[[Counts, bool], int]
    terms: Callable[[Iterable[tuple[Problem, Array]]], Iterator[Array]]


@dataclass(eq=False)
class Bounded:
    device: Backend
    precise: Callable[[], Backend]  # the same device, in double precision
    bound: int | None = None  # as the user gave it
    machines: int = 1  # that share the terms
    may_split: bool = True
    elsewhere: Elsewhere | None = None

    @property
    def name(self) -> str:
        return self.device.name

    def memory(self) -> int:
        return min(self.device.memory(), self.bound or 1 << 62)

    def footprint(self, task: Task) -> int:
        return self.device.footprint(task)

    def room_for(self, needed: int) -> int:
        """As `memory`, but the system is asked only about large amounts."""
        return (
            self.memory() if needed > SURELY_FITS else min(SURELY_FITS, self.bound or SURELY_FITS)
        )

    def fits(self, needed: int) -> bool:
        return needed <= self.room_for(needed)

    def stack(self, matrices: Any) -> Any:
        return self.device.stack(matrices)

    def run_chain(self, chain: Chain, graph: Graph, batch: Batch) -> Array:
        return self.device.run_chain(chain, graph, batch, self.bound)

    def run(self, program: Program, graph: Graph, batch: Batch) -> None:
        is_safe = program.pairs <= SAFE_PAIRS and self.bound is None and self.name == "cpu"
        given = () if is_safe else (batch.vertices.copy(), batch.scales.copy())
        self.device.run(program, graph, batch, self.bound)
        assert given or TOO_LARGE not in batch.status
        for row in np.flatnonzero(batch.status >= OUT_OF_RANGE).tolist() if given else []:
            own = graph.part(slice(row, row + 1))
            # The same random numbers give the same shot, wherever single precision was enough.
            if batch.status[row] != TOO_LARGE and self.precise() is not self.device:
                self.precise().run(program, own, batch.restart(row, *given), self.bound)
            if batch.status[row] == TOO_LARGE:
                if not self.may_split:
                    raise NeedsSplit
                shot.run(program, own, batch.restart(row, *given), self._halvings, self._all_terms)

    def terms(self, problem: Problem, x: Array) -> Array:
        return problem.terms(self.precise(), x, self.memory())

    def _all_terms(self, problem: Problem, x: Array) -> Array:
        work, gpus = self.precise().work(problem.program), self.name.count(",") + 1
        room = min(self.memory(), SURELY_FITS) // (1000 * problem.edges.size) + 1
        size = gpus * max(
            1, int(min(_TASK_WORK * (1 if self.name == "cpu" else 64) / work, room, 256))
        )
        if self.elsewhere is None or (problem.q == 0 and self._fits_here(problem.program)):
            return np.vstack(
                [self.terms(problem, x[at : at + size]) for at in range(0, len(x), size)]
            )
        size = max(1, min(size, len(x) // (4 * self.machines)))
        tasks = ((problem, x[at : at + size]) for at in range(0, len(x), size))
        return np.vstack(list(self.elsewhere.terms(tasks)))

    def _fits_here(self, program: Program, room: int | None = None) -> bool:
        return self.precise().footprint(program) <= _MARGIN * (room or self.memory())

    def _least_halvings(self, counts: Counts, loops: bool, room: int) -> tuple[int, Counts] | None:
        """And the counts that are left."""
        for q in range(MOST_HALVINGS + 1):
            if self._fits_here(term_program(counts, loops), max(1, room)):
                return q, counts
            if not counts:
                break
            counts = counts[:-1] + (counts[-1] - 1,) * (counts[-1] > 1)
        return None

    def _halvings(self, counts: Counts, loops: bool) -> int:
        if self.elsewhere is None:
            return self.halvings(counts, loops, self.memory())
        is_small = self._fits_here(term_program(counts, loops))
        return 0 if is_small else self.elsewhere.halvings(counts, loops)

    def halvings(self, counts: Counts, loops: bool, room: int) -> int:
        if (found := self._least_halvings(counts, loops, room)) is None:
            raise CapacityError(
                f"a sweep over {sum(counts)} pairs does not fit in {format_bytes(room)}, "
                f"even if it is split {1 << MOST_HALVINGS} ways"
            )
        return found[0]

    def work(self, task: Task, room: int) -> float:
        """For a usual shot in so much memory, or inf if it cannot be split far enough."""
        if isinstance(task, Chain):
            return task.work if self.footprint(task) <= room else math.inf
        if self.footprint(task) <= room:
            return self.device.work(task)
        counts = task.typical if task.counts_pairs else (1,) * (task.pairs - 1)
        is_uncertain = not task.is_known and max(counts, default=1) > 1
        if not self._least_halvings(counts, task.loops, room >> _UNLUCKY * is_uncertain):
            return math.inf
        q, left = self._least_halvings(counts, task.loops, room) or (0, counts)
        if q == 0:
            return self.device.work(task)
        sweeps = sum(0.4 ** (task.pairs - 1 - step.h) for step in task.steps if step.op == SWEEP)
        return sweeps * (PHASES[q] << q) * self.precise().work(term_program(left, task.loops))

    def objection(self, task: Task, room: int, times: float = 1) -> str | None:
        """Why a shot that does the task so many times should not start, beyond its footprint."""
        if self.footprint(task) <= room:
            return None
        if (work := self.work(task, room)) == math.inf:
            return "" if isinstance(task, Chain) else ", which is too little even if it is split"
        if self.bound is not None or isinstance(task, Chain) or work == self.device.work(task):
            return None
        if (seconds := self.seconds(times * work)) <= DAY:
            return None
        return (
            f". Split into parts it would take about {format_seconds(seconds)}, "
            "which memory= allows"
        )

    def seconds(self, work: float) -> float:
        return work / (self._speed * self.machines)

    @cached_property
    def _speed(self) -> float:
        """Work in a second, on ever more hafnians of a middle size."""
        task, count = programs.hafnian(14, False), 1
        graph = Graph(np.full((1, 28, 28), 0.2 + 0j))
        while True:
            batch, started = Batch.placed(np.tile(np.arange(28), (count, 1))), time.perf_counter()
            self.device.run(task, graph, batch)
            if (seconds := time.perf_counter() - started) > _TIMED_SECONDS and count > 1:
                return count * task.work / seconds
            count *= 4
