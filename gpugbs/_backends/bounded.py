"""Keep a back end within a bound on memory.

The *sweep* is the algorithm for hafnians (docs/sweep.md). It puts a shot's vertices, one for each
photon, into pairs, and its tables double with each pair. A `Program` is a list of steps with
sweeps, which a device takes for each shot of a `Batch`. *Workers* are other processes or machines
that share a run (`_runs/workers.py`).

A shot whose sweep does not fit is split into many smaller sweeps, its *terms* (see `split/`),
unless that would take too long and the user has set no bound. A shot that fails in single precision
is done again in double. Throughout, `room` is the memory that may be used, in bytes, and *work* is
the cost model's measure of computing, which `CORE_RATE` turns into seconds.

To split a sweep, some of its pairs are *taken out*, and each of them gets a number xⱼ. A Gaussian
integral removes those pairs, and leaves a matrix on the others that depends on the xⱼ. A term is
the sweep of that smaller matrix for one choice of the numbers, which is one row of the array `x`.
The whole sweep's result is the terms' coefficient of ∏xⱼ, and `split/series.py` finds it as a
weighted sum of terms at small xⱼ of all signs.

A `Problem` holds the matrix of a sweep that is to be split. A `Graph` holds the matrix from which
the shots take their entries, either one for all shots or one for each.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.split import shot
from gpugbs._backends.split.halvings import MOST_HALVINGS, least_halvings, split_work, term_fits
from gpugbs._backends.split.terms import NoRoom, Problem, term_program
from gpugbs._backends.tasks import program as programs
from gpugbs._backends.tasks.batch import OUT_OF_RANGE, TOO_LARGE, Batch, Graph
from gpugbs._backends.tasks.bundle import Batches, Bundle
from gpugbs._backends.tasks.counting import Counts
from gpugbs._backends.tasks.program import SAFE_PAIRS, Program
from gpugbs._backends.tasks.task import CORE_RATE, GPU_THREADS, SURELY_FITS, Backend, Task
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import keyword
from gpugbs._core.types import Array
from gpugbs._core.units import DAY, format_bytes, format_seconds

# This is the work of the terms that go to a device together, which is an eighth of a second on one
# core. It is a choice: smaller portions would take more calls, and larger ones more memory.
_TASK_WORK = 5e8
# A device's speed is measured for at least so many seconds, on hafnians of at most so many pairs,
# with at most so many of them in a batch. These are chosen to keep the measurement brief.
_TIMED_SECONDS, _TIMED_PAIRS, _MOST_TIMED = 0.05, 14, 1 << 16


class NeedsSplit(Exception):
    """A worker has met a shot that must be split, and whose terms all workers should share."""


class Elsewhere(NamedTuple):
    """The methods `Bounded.halvings` and `Bounded.terms`, as workers run them.

    `halvings` takes the counts of equal pairs, and whether there are loops. `terms` takes many
    tuples (problem, x), and yields their results in order.
    """

    halvings: Callable[[Counts, bool], int]
    terms: Callable[[Iterable[tuple[Problem, Array]]], Iterator[Array]]


@dataclass(eq=False)
class Bounded:
    """A device that runs tasks within a bound on memory, and can tell beforehand what fits.

    It can stand in for the device, since it has the methods of `Backend` in `tasks/task.py`.
    """

    device: Backend
    precise: Callable[[], Backend]  # the same device, in double precision
    bound: int | None = None  # in bytes, as the user gave it
    reserved: int = 0  # bytes of the device's memory that the state's matrices take
    machines: int = 1  # how many machines share the terms
    may_split: bool = True  # if not, a shot that does not fit raises `NeedsSplit`
    elsewhere: Elsewhere | None = None  # the workers, if the terms are to be sent to them
    patience: float = DAY  # the modelled seconds that a split shot may take, if there is no bound
    threads: int = 1  # how many threads the CPU works with
    # Inside `gathering`, this holds the programs that wait to be run, with their batches.
    gathered: dict[Graph, list[tuple[Program, Batch]]] | None = None

    @property
    def name(self) -> str:
        """This is "cpu", or lists the GPUs with commas between them, as "cuda:0,1" does."""
        return self.device.name

    def memory(self) -> int:
        """Return the bytes that tasks may use. Below, 2⁶² stands for no bound."""
        return min(max(0, self.device.memory() - self.reserved), self.bound or 1 << 62)

    def for_advice(self) -> tuple["Bounded", int]:
        """Return this device and its room with margins, since the next run may find less.

        A size that a message advises should not be refused when the user tries it. The margins, a
        third of the time and 95% of the memory, are simply chosen.
        """
        return replace(self, patience=self.patience / 3), int(0.95 * self.memory())

    def footprint(self, task: Task) -> int:
        """Return the most bytes that one shot of this task needs, if it is not split."""
        return self.device.footprint(task)

    def room_for(self, needed: int) -> int:
        """Return the bytes that may be used, but ask the system only if much is needed.

        Any device is assumed to have the few bytes of `SURELY_FITS` free.
        """
        if needed > SURELY_FITS:
            return self.memory()
        return min(SURELY_FITS, self.bound or SURELY_FITS)

    def fits(self, needed: int) -> bool:
        return needed <= self.room_for(needed)

    def execute(self, task: Task, shared: Any, rows: Any) -> None:
        """Do the task for every row, as `Backend.execute` does, within this object's bound.

        For a program, `shared` is a `Graph` and `rows` is a `Batch`. Inside `gathering` it is only
        noted down, provided that all its shots share the graph's one matrix, since it will run
        together with the other programs of that graph.
        """
        if not isinstance(task, Program):  # the one kind of task that can be split
            self.device.execute(task, shared, rows, self.bound)
        elif self.gathered is not None and len(shared.edges) == 1:
            self.gathered.setdefault(shared, []).append((task, rows))
        else:
            self._execute_programs(shared, [(task, rows)])

    @contextmanager
    def gathering(self) -> Iterator["Bounded"]:
        """Yield a back end whose programs may have their results only when the block has ended.

        A GPU then gets all programs of a graph at once, and has their shots in flight together.
        """
        gathered: dict[Graph, list[tuple[Program, Batch]]] = {}
        yield self if self.name == "cpu" else replace(self, gathered=gathered)
        for graph, jobs in gathered.items():
            self._execute_programs(graph, jobs)

    def _execute_programs(self, graph: Graph, jobs: list[tuple[Program, Batch]]) -> None:
        """Run each program on its batch, and then mend the shots that have failed.

        A shot that left the floating-point range or lost its digits is done again in double
        precision, unless it had that already. A shot that did not fit is split. Any failure that
        remains is left in the batch's `status` for the caller.
        """
        (program, batch), *others = jobs
        # So small a sweep always fits, and keeps its digits. This saves the copies below.
        if not others and program.pairs <= SAFE_PAIRS and self.bound is None and self.name == "cpu":
            self.device.execute(program, graph, batch, None)
            assert TOO_LARGE not in batch.status
            return
        # A device overwrites the vertices and their scales, so a second try needs copies. A scale
        # is a factor on a vertex's entries that keeps the sums in the floating-point range.
        givens = [(batch.vertices.copy(), batch.scales.copy()) for _, batch in jobs]
        if others:
            # A `Bundle` and its `Batches` hand all the jobs to the device as one task.
            bundle = Bundle(tuple(program for program, _ in jobs))
            self.device.execute(bundle, graph, Batches([batch for _, batch in jobs]), self.bound)
        else:
            self.device.execute(program, graph, batch, self.bound)
        for (program, batch), given in zip(jobs, givens, strict=True):
            # The statuses from OUT_OF_RANGE on are the failures (see `tasks/batch.py`).
            for row in np.flatnonzero(batch.status >= OUT_OF_RANGE).tolist():
                # `own` is the graph of this shot. `restart()` puts its copies back, clears its
                # status, and returns it as a batch of one shot that writes into `batch`.
                own, restart = graph.part(slice(row, row + 1)), partial(batch.restart, row, *given)
                # The same random numbers give the same shot, wherever single precision was enough.
                if batch.status[row] != TOO_LARGE and self.precise() is not self.device:
                    self.precise().execute(program, own, restart(), self.bound)
                if batch.status[row] == TOO_LARGE:
                    self._split(program, own, restart)

    def _split(self, program: Program, graph: Graph, restart: Callable[[], Batch]) -> None:
        """Take the shot that `restart` returns through the program, with its sweeps split.

        `shot.run` takes the cheap steps itself. For each sweep it asks `_halvings` how many pairs
        to take out, and `_all_terms` for the terms. A nearly full GPU may give less memory than it
        reports, which raises `NoRoom`. The shot is then split further, by halving the bound until
        it fits or `halvings` refuses it. That cannot help if the terms run on workers, since they
        have bounds of their own.
        """
        if not self.may_split:
            raise NeedsSplit
        try:
            shot.run(program, graph, restart(), self._halvings, self._all_terms)
        except NoRoom:
            if self.elsewhere is not None:
                raise
            replace(self, bound=max(1, self.memory() // 2))._split(program, graph, restart)

    def terms(self, problem: Problem, x: Array) -> Array:
        """Evaluate one term for each row of x on this device.

        A term's row of the result has, for each vertex, its share of the hafnian with that vertex
        left out, and last its share of the loop hafnian. These are what a sweep is for: their sum,
        weighted by the edges and the loop of one more vertex, gives the hafnian with that vertex.
        Terms cancel in their sum, so they always take double precision.
        """
        return problem.terms(self.precise(), x, self.memory())

    def _all_terms(self, problem: Problem, x: Array) -> Array:
        """Evaluate the terms for all rows of x in portions, here or on the workers.

        `problem.q` is the number of pairs that were taken out. If it is 0, the only term is the
        whole sweep, which is not worth sending away if it fits here.
        """
        # `program` is that of one term, and `term_fits` tells whether it fits with a margin.
        program, room = problem.program, self.memory()
        is_here = problem.q == 0 and term_fits(self.precise(), program, room)
        # A GPU counts as `GPU_THREADS` cores.
        work = _TASK_WORK * (1 if self.name == "cpu" else GPU_THREADS)
        # The terms' matrices, and their copies on the way, must stay small beside the tables. An
        # entry has 16 bytes, so 1000 bytes for each is a generous allowance.
        most = min(room, SURELY_FITS) // (1000 * problem.edges.size)
        # This is the number of terms in a portion, which several GPUs share out among them.
        size = max(1, int(min(work / program.work, most))) * len(self.name.split(","))
        if self.elsewhere and not is_here:
            # With about four portions or more for each machine, all finish at a similar time.
            size = max(1, min(size, len(x) // (4 * self.machines)))
            run_all = self.elsewhere.terms
        else:
            run_all = partial(itertools.starmap, self.terms)
        return np.vstack(
            list(run_all((problem, x[at : at + size]) for at in range(0, len(x), size)))
        )

    def _halvings(self, counts: Counts, loops: bool) -> int:
        """Return how many pairs to take out of a sweep, for the device that will do its terms.

        `counts` tells how often each distinct pair occurs, and `loops` whether it is a loop
        hafnian. With workers, a sweep that fits here stays whole, and any other is fitted to their
        memory.
        """
        if self.elsewhere is None:
            return self.halvings(counts, loops, self.memory())
        # Given all the pairs, `term_program` makes the program of the whole sweep.
        is_small = term_fits(self.precise(), term_program(counts, loops), self.memory())
        return 0 if is_small else self.elsewhere.halvings(counts, loops)

    def halvings(self, counts: Counts, loops: bool, room: int) -> int:
        """Return how many pairs to take out of a sweep so that it fits, or refuse it."""
        # `found` has the fewest such pairs, and then the program of a term. Each pair makes at
        # least twice as many terms, in return for smaller tables. At most MOST_HALVINGS are taken
        # out.
        if (found := least_halvings(self.precise(), counts, loops, room)) is None:
            raise CapacityError(
                f"a hafnian of {2 * sum(counts)} rows does not fit in {format_bytes(room)}, "
                f"even if it is split into parts of 1/{1 << MOST_HALVINGS} of its size"
            )
        return found[0]

    def _split_work(self, program: Program, room: int) -> float:
        """Return the work of a split shot, 0 if it needs no split, or inf if none is enough."""
        return 0.0 if self.footprint(program) <= room else split_work(self.precise(), program, room)

    def work(self, program: Program, room: int) -> float:
        """Estimate the work of a typical shot in so much memory, with any splitting."""
        return self._split_work(program, room) or program.work

    def objection(self, task: Task | int, room: int, times: float = 1) -> str:
        """Return a clause that says why a shot should not start in `room` bytes, or "" if it may.

        The shot is a task, or just the bytes that it needs. A program, which the shot runs so many
        `times`, may be split to fit.
        """
        shortage = f"{self.name} has {format_bytes(room)} free"
        if not isinstance(task, Program):
            needed = task if isinstance(task, int) else self.footprint(task)
            # A string times False is empty.
            return shortage * (needed > max(room, SURELY_FITS))
        if (work := self._split_work(task, room)) == math.inf:
            return f"{shortage}, which is too little even if it is split"
        # A user who has set a bound has asked for splitting, so there is no limit on its time.
        if not work or self.bound is not None:
            return ""
        if (seconds := self.modelled_seconds(times * work)) <= self.patience:
            return ""
        # `keyword` gives "memory=" or "--memory", by which the user can set a bound.
        duration = format_seconds(seconds)
        return (
            f"{shortage}. Split, it would take about {duration}, which {keyword('memory')} allows"
        )

    def modelled_seconds(self, work: float) -> float:
        """Return the time that this work takes on typical hardware of this size.

        Every limit on time uses this figure. It reads no clock, so a busy machine refuses just
        the jobs that an idle one does.
        """
        cores = self.threads if self.name == "cpu" else GPU_THREADS * len(self.name.split(","))
        return work / (CORE_RATE["double"] * cores * self.machines)

    def seconds(self, work: float) -> float:
        """Return the time that this work takes at the measured speed. It is for messages only."""
        return work / (self._speed * self.machines)

    @cached_property
    def _speed(self) -> float:
        """Measure the work per second, on ever more hafnians until the time is long enough.

        They are of a middle size, or of the largest size that fits in half of the device's memory.
        """
        # These are hafnians without loops, of a matrix whose entries do not matter for the time.
        tasks = (programs.hafnian(pairs, False) for pairs in range(_TIMED_PAIRS, 1, -1))
        room, least = self.device.memory() // 2, programs.hafnian(1, False)
        task, count = next((each for each in tasks if self.footprint(each) <= room), least), 1
        vertices = np.arange(2 * task.pairs)
        graph = Graph(np.full((1, len(vertices), len(vertices)), 0.2 + 0j))
        while True:
            # `placed` makes a batch of plain hafnians, whose vertices are given and not drawn.
            batch, started = Batch.placed(np.tile(vertices, (count, 1))), time.perf_counter()
            self.device.execute(task, graph, batch)
            seconds = time.perf_counter() - started
            # The first batch never counts, since its time may include compilation.
            if (seconds > _TIMED_SECONDS and count > 1) or count >= _MOST_TIMED:
                return count * task.work / seconds
            count *= 4
