"""A run that has been surveyed, checked against the machine and cut into batches."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from gpugbs._backends.cpu.threads import default_threads
from gpugbs._backends.interface import Backend
from gpugbs._backends.select import select_backend
from gpugbs._methods.program import Program
from gpugbs._methods.theorem import Chain
from gpugbs._plan import limits
from gpugbs._plan.options import Options
from gpugbs._plan.sampler import Sampler
from gpugbs._plan.survey import Span, survey
from gpugbs._plan.workers import workers_for
from gpugbs._states.model import Model
from gpugbs._types import Array

_BATCH_WORK = 2e9  # for each thread: about half a second
_GPU_THREADS = 64  # a GPU gets batches as large as this many threads would


class Fit(NamedTuple):
    """How a run suits the machine that will do it."""

    device: str
    threads: int
    memory: int  # bytes for the largest shot
    attempts: float  # for each shot


@dataclass
class Assignment:
    """What each worker is sent. It opens its own back end."""

    sampler: Sampler
    largest: list[int]
    work: float

    @cached_property
    def backend(self) -> Backend:
        options = self.sampler.options
        return select_backend(
            "cpu" if self.sampler.method == "brute-force" else options.device,
            options.precision,
            work=self.work,
            tasks=self._tasks,
            threads=options.threads,
        )

    def _tasks(self) -> Iterator[Program | Chain]:
        for block, largest in zip(self.sampler.blocks, self.largest, strict=True):
            yield from map(block.task, range(min(largest, block.limit), 0, -1))

    def check(self) -> Fit:
        sampler, backend = self.sampler, self.backend
        memory = limits.check_capacity(sampler, backend, self.largest)
        attempts = 1.0
        if sampler.options.collision_free and self.work:
            attempts = limits.attempts_per_shot(sampler, backend, self.largest)
        return Fit(backend.name, sampler.options.threads or default_threads(), memory, attempts)

    def draw(self, start: int, stop: int) -> Array:
        return self.sampler.draw(self.backend, start, stop)


class Plan:
    """The shots start … shots − 1. Making a plan raises every error that can be foreseen."""

    def __init__(
        self,
        model: Model,
        options: Options,
        shots: int,
        seed: int,
        executor: Any = None,
        start: int = 0,
    ) -> None:
        self.model, self.shots, self.start = model, shots, start
        self.sampler = sampler = Sampler(model, options, seed)
        self.survey = survey(sampler, start, shots)
        largest = self.survey.largest
        if options.collision_free and shots > start:
            largest = list(map(max, largest, limits.collision_free_bounds(sampler, shots)))
        assignment = Assignment(sampler, largest, self.survey.work)
        self._workers = workers_for(assignment, executor)
        self.fit: Fit = self._workers.call(Assignment.check)
        self.remote = executor is not None

    def batches(self) -> Iterator[tuple[Span, Array]]:
        """The patterns in order, each batch with its share of `survey.work`."""
        lanes = self.fit.threads if self.fit.device == "cpu" else _GPU_THREADS
        work = lanes * _BATCH_WORK / self.fit.attempts
        if self.remote:
            work = min(work, self.survey.work / (4 * self._workers.count()))
        spans = list(self.survey.batches(work, self.sampler.max_rows))
        patterns = self._workers.map(Assignment.draw, (span[:2] for span in spans))
        yield from zip(spans, patterns, strict=True)
