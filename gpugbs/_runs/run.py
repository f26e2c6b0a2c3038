"""A run that has been priced, checked against the machine and cut into batches."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from gpugbs._backends.select import parse_device, select_backend
from gpugbs._compiled.threads import default_threads
from gpugbs._contract.backend import Backend
from gpugbs._methods.method import Cost, Method, Needs, Span
from gpugbs._methods.options import Options
from gpugbs._methods.registry import choose_method
from gpugbs._runs.workers import workers_for
from gpugbs._states.state import GaussianState
from gpugbs._types import Array

_BATCH_WORK = 2e9  # for each thread: about half a second
_GPU_THREADS = 64  # a GPU gets batches as large as this many threads would


class Device(NamedTuple):
    name: str
    threads: int


@dataclass
class _Worker:
    """Each process that draws shots has a copy, and opens its own back end."""

    method: Method
    cost: Cost

    @cached_property
    def backend(self) -> Backend:
        options = self.method.options
        return select_backend(
            options.device if self.method.runs_on_gpu else "cpu",
            options.precision,
            work=self.cost.work,
            tasks=lambda: self.method.tasks(self.cost),
            threads=options.threads,
        )

    def check(self) -> tuple[Device, Needs]:
        device = Device(self.backend.name, self.method.options.threads or default_threads())
        return device, self.method.check(self.backend, self.cost)

    def draw(self, start: int, stop: int) -> Array:
        return self.method.draw(self.backend, start, stop)


class Run:
    """The shots start … shots − 1. Making a run raises every error that can be foreseen."""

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
    ) -> None:
        self.shots, self.start, self.remote = shots, start, executor is not None
        parse_device(options.device)
        self.method = choose_method(state, options)(state, options, seed)
        self.cost = self.method.cost(start, shots)
        self._workers = workers_for(_Worker(self.method, replace(self.cost, spans=[])), executor)
        self.device, self.needs = self._workers.call(_Worker.check)

    @property
    def work(self) -> float:
        return self.cost.work * self.needs.attempts + self.cost.once

    def shots_within(self, work: float) -> int:
        """How far this much work takes the run."""
        for span in self.cost.spans:
            work -= span.work * self.needs.attempts
            if work <= 0:
                return span.start
        return self.shots

    def batches(self, stop: int | None = None) -> Iterator[tuple[Span, Array]]:
        """The patterns in order, each batch with its share of `cost.work`."""
        stop = self.shots if stop is None else stop
        lanes = self.device.threads if self.device.name == "cpu" else _GPU_THREADS
        work = lanes * _BATCH_WORK / self.needs.attempts
        if self.remote:
            work = min(work, self.cost.work / (4 * self._workers.count()))
        merged = _merge(self.cost.spans, work, self.method.max_rows)
        spans = [span._replace(stop=min(span.stop, stop)) for span in merged if span.start < stop]
        patterns = self._workers.map(_Worker.draw, ((span.start, span.stop) for span in spans))
        yield from zip(spans, patterns, strict=True)


def _merge(spans: Iterable[Span], work: float, max_rows: int) -> Iterator[Span]:
    """Batches of about this much work."""
    batch = None
    for span in spans:
        if batch and (batch.work + span.work > work or span.stop - batch.start > max_rows):
            yield batch
            batch = None
        batch = Span(batch.start, span.stop, batch.work + span.work) if batch else span
    if batch:
        yield batch
