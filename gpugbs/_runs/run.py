"""A run that has been priced, checked against the machine and cut into batches."""

import itertools
import sys
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from gpugbs._backends.select import parse_device, select_backend
from gpugbs._compiled.threads import default_threads
from gpugbs._contract.backend import SURELY_FITS, Backend
from gpugbs._memory import available_memory
from gpugbs._methods.method import Cost, Method, Needs, Span
from gpugbs._methods.options import Options
from gpugbs._methods.registry import choose_method
from gpugbs._runs.workers import workers_for
from gpugbs._states.state import GaussianState
from gpugbs._types import Array

_BATCH_WORK = 2e9  # for each thread: about half a second
_GPU_THREADS = 64  # a GPU gets batches as large as this many threads would
_opening = threading.Lock()


class Device(NamedTuple):
    name: str
    threads: int


@dataclass
class _Worker:
    """Each process that draws shots has a copy, and opens its own back end."""

    method: Method
    cost: Cost
    turns: threading.Semaphore | None = None

    @cached_property
    def backend(self) -> Backend:
        options = self.method.options
        return select_backend(
            options.device if self.method.runs_on_gpu else "cpu",
            self.method.precision,
            work=self.cost.work,
            tasks=lambda: self.method.tasks(self.cost),
            threads=options.threads,
        )

    def check(self, quickly: bool) -> tuple[Device, Needs]:
        device = Device(self.backend.name, self.method.options.threads or default_threads())
        return device, self.method.check(self.backend, self.cost, quickly)

    def draw(self, span: Span, memory: int) -> tuple[Span, Array]:
        """A worker with several threads draws only as many batches at once as it has room for."""
        if self.turns is None:
            with _opening:
                on_host = self.backend.name == "cpu" and memory > SURELY_FITS
                room = max(1, available_memory() // memory) if on_host else sys.maxsize
                self.turns = self.turns or threading.Semaphore(room)
        with self.turns:
            return span, self.method.draw(self.backend, span.start, span.stop)


class Run:
    """The shots start … shots − 1. Making a run raises every error that can be foreseen.

    A `dry` run is only described, so it skips any check that would take long.
    """

    device: Device
    needs: Needs

    def __init__(
        self,
        state: GaussianState,
        options: Options,
        shots: int,
        seed: int,
        executor: Any = None,
        start: int = 0,
        dry: bool = False,
    ) -> None:
        self.shots, self.start, self.remote = shots, start, executor is not None
        parse_device(options.device)
        self.method = choose_method(state, options)(state, options, seed)
        self.cost = self.method.cost(start, shots)
        self._workers = workers_for(_Worker(self.method, self.cost), executor)
        self.device, self.needs = self._workers.call(_Worker.check, dry)

    @property
    def work(self) -> float:
        return self.cost.work * self.needs.attempts + self.cost.once

    def local_backend(self) -> Backend:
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

    def batches(self, stop: int | None = None) -> Iterator[tuple[Span, Array]]:
        """The patterns in order, each batch with its work."""
        stop = self.shots if stop is None else stop
        lanes = self.device.threads if self.device.name == "cpu" else _GPU_THREADS
        work = lanes * _BATCH_WORK / self.needs.attempts
        if self.remote:
            work = min(work, self.cost.work / (4 * self._workers.count()))
        merged = (batch for spans in self._spans() for batch in _merge(spans, work))
        wanted = itertools.takewhile(lambda span: span.start < stop, merged)
        calls = ((span._replace(stop=min(span.stop, stop)), self.needs.memory) for span in wanted)
        return self._workers.map(_Worker.draw, calls)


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
