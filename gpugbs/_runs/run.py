"""A run that has been priced, checked against the machine and cut into batches."""

import itertools
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from gpugbs._backends.bounded import Bounded, Elsewhere, NeedsSplit
from gpugbs._backends.select import select_backend
from gpugbs._backends.split.terms import Problem
from gpugbs._background import in_threads
from gpugbs._blas import blas_threads_by_state
from gpugbs._methods.choice import choose_method
from gpugbs._methods.method import Cost, Method, Needs, Span, Tradeoff
from gpugbs._methods.options import Options
from gpugbs._methods.registry import METHODS
from gpugbs._runs.workers import workers_for
from gpugbs._states.state import State
from gpugbs._tasks.counting import Counts
from gpugbs._tasks.task import GPU_THREADS, SURELY_FITS
from gpugbs._types import Array

_BATCH_WORK = 2e9  # for each thread: about half a second
_PIECE_SECONDS = 0.6
_LEADER_BYTES = 1 << 28  # for the sweeps that the client of an executor does itself
_opening, _whole_device = threading.Lock(), threading.Lock()


class Device(NamedTuple):
    name: str
    threads: int


@dataclass
class _Worker:
    """What draws shots in one process. Each has a copy, and opens its own back end."""

    method: Method
    cost: Cost
    turns: threading.Semaphore | None = None

    @cached_property
    def backend(self) -> Bounded:
        method, options = self.method, self.method.options
        work = self.cost.work * method.handicap()
        chosen = options.device if method.runs_on_gpu else "cpu", method.precision
        limits = {"threads": options.threads, "memory": options.memory}
        tasks, on_host = method.tasks(self.cost), partial(method.host_share, self.cost)
        return select_backend(*chosen, work=work, tasks=tasks, on_host=on_host, **limits)

    def check(self, quickly: bool, machines: int) -> tuple[Device, Needs]:
        backend = replace(self.backend, machines=machines)
        device = Device(backend.name, self.method.threads)
        return device, self.method.check(backend, self.cost, quickly)

    def draw(
        self, span: Span, memory: int, may_split: bool, out: Array | None = None
    ) -> tuple[Span, Array | None]:
        """The span and its patterns. They are None if a shot must be split, and it may not be."""
        backend = replace(self.backend, may_split=may_split)
        with self._turn(memory), suppress(NeedsSplit):
            zeros = None if out is None else out[span.start : span.stop]
            return span, self.method.draw(backend, range(span.start, span.stop), zeros)
        return span, None

    def stated_error(self) -> dict[str, float]:
        return self.method.stated_error()

    def tradeoffs(self, needs: Needs) -> list[Tradeoff]:
        return list(self.method.tradeoffs(self.backend, self.cost, needs))

    def room(self) -> int:
        return self.backend.memory()

    def halvings(self, counts: Counts, loops: bool, room: int) -> int:
        return self.backend.halvings(counts, loops, room)

    def terms(self, problem: Problem, x: Array, memory: int) -> Array:
        with self._turn(memory), _whole_device:
            return self.backend.terms(problem, x)

    def _turn(self, memory: int) -> threading.Semaphore:
        """A worker with several threads does only as many tasks at once as it has room for."""
        with _opening:
            if self.turns is None:
                on_host = self.backend.name == "cpu" and memory > SURELY_FITS
                room = max(1, self.backend.memory() // memory) if on_host else sys.maxsize
                self.turns = threading.Semaphore(room)
            return self.turns


class Run:
    """The shots start … shots − 1. Making a run raises every error that can be foreseen.

    A `dry` run is only described, so it skips any check that would take long.
    """

    device: Device
    needs: Needs

    @blas_threads_by_state
    def __init__(
        self,
        state: State,
        options: Options,
        shots: int,
        seed: int,
        executor: Any = None,
        start: int = 0,
        dry: bool = False,
    ) -> None:
        self.shots, self.start, self.remote = shots, start, executor is not None
        self.method = choose_method(state, options)(state, options, seed)
        self.cost = self.method.cost(start, shots)
        self._workers = workers_for(_Worker(self.method, self.cost), executor)
        self.device, self.needs = self._workers.call(_Worker.check, dry, self._workers.machines())
        self._room = self._workers.call(_Worker.room) if self.remote else 0

    @property
    def work(self) -> float:
        return self.cost.work * self.needs.attempts * self.needs.slowdown + self.cost.once

    @property
    def may_split(self) -> bool:
        """If so, a shot's time says little about its modelled work."""
        is_bounded = self.needs.slowdown > 1.01 or self.method.options.memory is not None
        return is_bounded and not self.needs.batch_rows

    def stated_error(self) -> dict[str, float]:
        """The method's figures, by name. An exact method has none."""
        is_approximate = METHODS[self.method.name].is_approximate
        return self._workers.call(_Worker.stated_error) if is_approximate else {}

    def tradeoffs(self) -> list[Tradeoff]:
        return self._workers.call(_Worker.tradeoffs, self.needs)

    def local_backend(self) -> Bounded:
        return _Worker(self.method, self.cost).backend

    def _spans(self) -> Iterator[list[Span]]:
        return itertools.chain([self.cost.spans], self.method.spans(self.cost.rest))

    def shots_within(self, work: float) -> int:
        """How far this much work takes the run."""
        for span in itertools.chain.from_iterable(self._spans()):
            work -= span.work * self.needs.attempts
            if work <= 0:
                return span.start
        return self.shots

    def work_after(self, shot: int) -> float:
        """The share of `cost.work` that falls on the shots from this one on."""
        spans, rest = self.cost.spans, self.cost.rest
        each = (self.cost.work - sum(span.work for span in spans)) / max(1, len(rest))
        priced = sum(span.work for span in spans if span.start >= shot)
        return priced + each * min(len(rest), self.shots - shot)

    def batches(
        self, stop: int | None = None, out: Array | None = None
    ) -> Iterator[tuple[Span, Array]]:
        """The patterns in order, each batch with its work. `out` is zero, and gets every shot's."""
        stop = self.shots if stop is None else stop
        lanes = self.device.threads if self.device.name == "cpu" else GPU_THREADS
        least = self.cost.work / max(1, len(self.cost.shots)) * self.needs.batch_rows
        work = max(lanes * _BATCH_WORK, least) / self.needs.attempts
        if self.remote:
            work = min(work, self.cost.work / (4 * self._workers.count()))
        merged = (batch for spans in self._spans() for batch in _merge(spans, work))
        wanted = itertools.takewhile(lambda span: span.start < stop, merged)
        spans: Iterator[Span] = (span._replace(stop=min(span.stop, stop)) for span in wanted)
        spans = _paced(spans) if self.may_split else spans
        if not self.remote:
            draw = partial(self._workers.call, _Worker.draw)
            draws = (partial(draw, span, self.needs.memory, True, out) for span in spans)
            # The host's work on one batch overlaps a GPU's on another.
            yield from (
                (call() for call in draws) if self.device.name == "cpu" else in_threads(draws, 2)
            )
            return
        calls = ((span, self.needs.memory, False) for span in spans)
        for span, drawn in self._workers.map(_Worker.draw, calls):
            patterns = self._lead(span) if drawn is None else drawn
            if out is not None:
                out[span.start : span.stop] = patterns
            yield span, patterns

    def _lead(self, span: Span) -> Array:
        """Draw these shots here, and send their large sweeps to the workers."""
        workers, memory, threads = self._workers, self.needs.memory, self.method.options.threads
        own = min(self._room, _LEADER_BYTES)
        backend = select_backend("cpu", self.method.precision, threads=threads, memory=own)
        backend.machines = workers.count()
        backend.elsewhere = Elsewhere(
            lambda counts, loops: workers.call(_Worker.halvings, counts, loops, self._room),
            lambda tasks: workers.map(_Worker.terms, ((*task, memory) for task in tasks)),
        )
        return self.method.draw(backend, range(span.start, span.stop))


def _paced(spans: Iterable[Span]) -> Iterator[Span]:
    """Pieces of the spans that take under a second each, judging by the piece before."""
    shots = 1
    for start, stop, work in spans:
        each = work / (stop - start)
        while start < stop:
            size, began = min(shots, stop - start), time.monotonic()
            yield Span(start, start + size, size * each)
            pace = _PIECE_SECONDS / max(time.monotonic() - began, 1e-6)
            start, shots = start + size, max(1, int(min(size * pace, 2 * shots)))


def _merge(spans: Iterable[Span], work: float) -> Iterator[Span]:
    """Batches of about this much work."""
    batch = None
    for span in spans:
        if batch and batch.work + span.work > work:
            yield batch
            batch = None
        batch = Span(batch.start, span.stop, batch.work + span.work) if batch else span
    if batch:
        yield batch
