"""A run: a method's shots, priced, checked against the machine and cut into batches.

`_planning/` does the pricing and the checking. *Work* is a model of time in complex multiply-adds,
and to *price* shots is to estimate it. A shot is the first of its *attempts* that meets the
conditions. A `Span` is a range of shots, with the work of one attempt at each of them added up. A
`Cost` has that work for the whole run, with the `spans` of any first shots that were priced one by
one, and the range of the `rest`. `Needs` has the memory of the largest shot and the mean attempts
at a shot.

A shot whose hafnians do not fit in memory is *split* into independent *terms* that do, by
`_backends/split`. A *back end* (`_backends/bounded.py`) computes on the CPU or a GPU. With an
executor, the run is `remote`: other processes, the *workers*, draw its batches for this one, the
*client* (`workers.py`). *Patterns* are arrays of shots × detectors.

A *method* is a sampling algorithm, and `choose_method` makes the one that the options name, or else
the one with the least work. `open_backend` likewise opens the named or the faster device.
`workers_for` gives the `Workers` that do the calls, in this process if there is no executor. Their
`call` makes one call, and their `map` makes many and yields the results in order. `count()` is how
many calls can run at once, and `machines()` how many workers share the run.

`draw_typed` draws some shots as patterns of the user's integer `dtype`, into an array of zeros if
it is given one. If a count does not fit, it returns a wider type. `until_too_large` then passes on
the shots before that one, and raises an error.
"""

import itertools
import sys
import threading
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from gpugbs._backends.bounded import Bounded, Elsewhere, NeedsSplit
from gpugbs._backends.select import select_backend
from gpugbs._backends.split.terms import Problem
from gpugbs._backends.tasks.counting import Counts
from gpugbs._backends.tasks.task import GPU_THREADS, SURELY_FITS
from gpugbs._core.background import in_threads
from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.types import Array
from gpugbs._methods.method import Method
from gpugbs._methods.options import Options
from gpugbs._methods.registry import METHODS
from gpugbs._planning.advice import Tradeoff, tradeoffs
from gpugbs._planning.choice import choose_method
from gpugbs._planning.cost import Cost, Span, cost_of, spans_of
from gpugbs._planning.device import open_backend
from gpugbs._planning.exact_shots import exact_shots
from gpugbs._planning.needs import Needs, check_run
from gpugbs._runs.patterns import draw_typed, until_too_large
from gpugbs._runs.workers import workers_for
from gpugbs._states.state import State

# These sizes are chosen. Larger batches have less overhead, but report their progress less often.
_BATCH_WORK = 2e9  # the work of a batch for each thread: about half a second
# On a GPU, all shots of a batch share its launches, whose number is set by the largest shot. More
# shots spread that overhead, so a GPU's batch may have this many times the *rows*, or attempts.
_GPU_BATCH_SCALE = 4
_PIECE_SECONDS = 0.6  # the time that `_paced` aims at for each batch
_LEADER_BYTES = 1 << 28  # the memory for the hafnians that an executor's client computes itself
# Among a worker's threads, only one makes its semaphore. And only one computes terms at a time,
# since those may take all of the device's memory.
_opening, _whole_device = threading.Lock(), threading.Lock()


class Device(NamedTuple):
    """The device that a run uses, such as "cpu" or "cuda:0", and the CPU threads that it has."""

    name: str
    threads: int


@dataclass
class _Worker:
    """The object that draws shots. Each process has its own copy, and opens its own back end.

    `Run` calls its methods through `Workers`, as in `workers.call(_Worker.check, …)`, which
    supplies the copy as `self`. The back end is opened on first use, so that the object can be
    pickled before that.
    """

    method: Method
    cost: Cost
    turns: threading.Semaphore | None = None  # made by `_turn`, since it cannot be pickled

    @cached_property
    def backend(self) -> Bounded:
        return open_backend(self.method, self.cost)

    def check(self, quickly: bool, machines: int) -> tuple[Device, Needs]:
        """Check the run on this worker's device, given that so many machines share it.

        If the answer is wanted `quickly`, checks that would take long are left out.
        """
        backend = replace(self.backend, machines=machines)
        device = Device(backend.name, self.method.threads)
        return device, check_run(self.method, backend, self.cost, quickly)

    def draw(
        self, span: Span, memory: int, may_split: bool, out: Array | None = None
    ) -> tuple[Span, Array | None]:
        """Return the span and its patterns, or None for those if a shot needs a forbidden split.

        `memory` is the bytes that the run's largest shot needs. `out` has rows for the whole run.
        """
        backend = replace(self.backend, may_split=may_split)
        # The back end raises `NeedsSplit` for a shot that does not fit, if it may not split it.
        with self._turn(memory), suppress(NeedsSplit):
            zeros = None if out is None else out[span.start : span.stop]
            return span, draw_typed(self.method, backend, range(span.start, span.stop), zeros)
        return span, None

    def stated_error(self) -> dict[str, float]:
        """Return the method's error figures, for which it may draw `exact_shots` to compare."""
        # `exact_shots` is a function that draws from an exact method, where that is quick.
        return self.method.stated_error(self.backend, exact_shots)

    def tradeoffs(self, needs: Needs) -> list[Tradeoff]:
        """Return the error, work and memory of an approximate method at other settings."""
        return tradeoffs(self.method, self.backend, self.cost, needs)

    def room(self) -> int:
        """Return the bytes that this worker's device has for shots."""
        return self.backend.memory()

    def halvings(self, counts: Counts, loops: bool, room: int) -> int:
        """Return how often a hafnian's table must be halved by splitting to fit in `room` bytes.

        `counts` tells how often each distinct pair of the hafnian's rows occurs, and `loops`
        whether it is a loop hafnian.
        """
        return self.backend.halvings(counts, loops, room)

    def terms(self, problem: Problem, x: Array, memory: int) -> Array:
        """Compute some terms of a split hafnian, for a shot that the client draws.

        `problem` is the hafnian, and each row of `x` selects one term (`_backends/split/terms.py`).
        `memory` is as for `draw`.
        """
        with self._turn(memory), _whole_device:
            return self.backend.terms(problem, x)

    def _turn(self, memory: int) -> threading.Semaphore:
        """Return the semaphore that admits only as many tasks of `memory` bytes as fit at once.

        Only the CPU's memory is shared out in this way, and only if a task needs more than the few
        bytes of `SURELY_FITS`. The first call decides, since all calls of a run give the same
        `memory`.
        """
        with _opening:
            if self.turns is None:
                on_host = self.backend.name == "cpu" and memory > SURELY_FITS
                room = max(1, self.backend.memory() // memory) if on_host else sys.maxsize
                self.turns = threading.Semaphore(room)
            return self.turns


class Run:
    """A run of the shots start … shots − 1. Making it raises every error that can be foreseen.

    A `dry` run is only described, so it skips any check that would take long.
    """

    device: Device
    needs: Needs

    # The decorator keeps BLAS to one thread if the state's matrices are of middling size.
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
        self.method = choose_method(state, options, seed)
        self.cost = cost_of(self.method, range(start, shots))
        self._workers = workers_for(_Worker(self.method, self.cost), executor)
        self.device, self.needs = self._workers.call(_Worker.check, dry, self._workers.machines())
        # These are the bytes that a worker has for shots. The client needs them to plan a split.
        self._room = self._workers.call(_Worker.room) if self.remote else 0

    @property
    def work(self) -> float:
        """The work of the whole run, with its rejected attempts, its splitting and its set-up."""
        return self.needs.work(self.cost)

    @property
    def may_split(self) -> bool:
        """Whether shots may be split. If so, their modelled work says little about their time.

        They may if splitting is expected to add over 1% to the work, or if the user bounds the
        memory. A method that asks for a least number of rows in a batch, as the approximate ones
        do, is exempt, since `_paced` would cut its batches too small to keep the device busy. This
        only decides how the run is paced and timed, and forbids no split.
        """
        is_bounded = self.needs.slowdown > 1.01 or self.method.options.memory is not None
        return is_bounded and not self.needs.batch_rows

    def stated_error(self) -> dict[str, float]:
        """Return an approximate method's figures for its error, by name. An exact one has none."""
        is_approximate = METHODS[self.method.name].is_approximate
        return self._workers.call(_Worker.stated_error) if is_approximate else {}

    def tradeoffs(self) -> list[Tradeoff]:
        """Return what an approximate method would take with other values of its parameter."""
        return self._workers.call(_Worker.tradeoffs, self.needs)

    def _spans(self) -> Iterator[list[Span]]:
        """Yield the shots as ranges with their work, pricing the later ones only as they come."""
        scale = 1 if self.device.name == "cpu" else _GPU_BATCH_SCALE
        # `spans_of` prices a batch's worth of shots at a time, and yields each lot as a list of
        # spans. Where the shots' sizes can be foreseen, a lot has `scale` times the usual rows.
        rest = spans_of(self.method.sizes, self.cost.rest, scale)
        return itertools.chain([self.cost.spans], rest)

    def shots_within(self, work: float) -> int:
        """Return the number of the shot that the run reaches with this much work.

        The answer is rounded down to the start of a span, and rejected attempts count as work.
        """
        for span in itertools.chain.from_iterable(self._spans()):
            work -= span.work * self.needs.attempts
            if work <= 0:
                return span.start
        return self.shots

    def work_after(self, shot: int) -> float:
        """Return the part of `cost.work` that falls on the shots from this one on."""
        spans, rest = self.cost.spans, self.cost.rest
        # The first shots have their own prices, and the rest share the remaining work equally.
        each = (self.cost.work - sum(span.work for span in spans)) / max(1, len(rest))
        priced = sum(span.work for span in spans if span.start >= shot)
        return priced + each * min(len(rest), self.shots - shot)

    def batches(
        self, stop: int | None = None, out: Array | None = None
    ) -> Iterator[tuple[Span, Array]]:
        """Yield the batches before the shot `stop` in order, each as its span and its patterns.

        If `out` is given, it must hold zeros, and its row i receives shot i.
        """
        drawn = self._drawn(self.shots if stop is None else stop, out)
        with closing(drawn):
            yield from until_too_large(drawn, self.method.options.dtype)

    def _drawn(self, stop: int, out: Array | None) -> Generator[tuple[Span, Array], None, None]:
        """Draw the batches before the shot `stop`, here or on the executor's workers.

        A batch gets `_BATCH_WORK` for each thread, and at least the rows that the method asks for.
        It may be cut smaller if there is an executor, or if shots may be split.
        """
        # A GPU counts as `GPU_THREADS` threads. `work` is a batch's limit in the spans' own
        # measure, which has one attempt at each shot, and `least` is the mean work of the rows that
        # the method asks for. Rejected attempts take time and fill rows too, so both limits are
        # divided by the attempts at a shot.
        lanes = self.device.threads if self.device.name == "cpu" else GPU_THREADS
        rows = self.needs.batch_rows + 0.5  # the half keeps rounding from losing a span
        least = self.cost.work / max(1, len(self.cost.shots)) * rows
        work = max(lanes * _BATCH_WORK, least) / self.needs.attempts
        if self.remote:
            # Make at least four batches for each worker, so that all of them stay busy.
            work = min(work, self.cost.work / (4 * self._workers.count()))
        merged = (batch for spans in self._spans() for batch in _merge(spans, work))
        wanted = itertools.takewhile(lambda span: span.start < stop, merged)
        spans: Iterator[Span] = (span._replace(stop=min(span.stop, stop)) for span in wanted)
        spans = _paced(spans) if self.may_split else spans
        if not self.remote:
            # In this process a shot may always be split, which is the `True`.
            draw = partial(self._workers.call, _Worker.draw)
            draws = (partial(draw, span, self.needs.memory, True, out) for span in spans)
            # With a GPU, two threads draw, so the host's work on one batch overlaps the GPU's on
            # another. `in_threads` yields their results in order.
            yield from (
                (call() for call in draws) if self.device.name == "cpu" else in_threads(draws, 2)
            )
            return
        # A worker may not split a shot alone, which is the `False`. It hands the batch back, with
        # None for its patterns, so that all can share the terms.
        calls = ((span, self.needs.memory, False) for span in spans)
        for span, drawn in self._workers.map(_Worker.draw, calls):
            patterns = self._lead(span) if drawn is None else drawn
            if out is not None:
                out[span.start : span.stop] = patterns
            yield span, patterns

    def _lead(self, span: Span) -> Array:
        """Draw these shots in this process, and spread their large hafnians over the workers.

        The client keeps the hafnians that fit in its own small room. For any other, `Elsewhere`
        asks a worker how far it must be split, and then sends out its terms in portions, each a
        tuple (problem, x).
        """
        workers, memory, threads = self._workers, self.needs.memory, self.method.options.threads
        own = min(self._room, _LEADER_BYTES)
        # This is a back end on the client's CPU that may use `own` bytes. `machines` tells it how
        # many calls can run at once, so that it cuts the terms into enough portions.
        backend = select_backend("cpu", self.method.precision, threads=threads, memory=own)
        backend.machines = workers.count()
        backend.elsewhere = Elsewhere(
            lambda counts, loops: workers.call(_Worker.halvings, counts, loops, self._room),
            lambda tasks: workers.map(_Worker.terms, ((*task, memory) for task in tasks)),
        )
        return draw_typed(self.method, backend, range(span.start, span.stop))


def _paced(spans: Iterable[Span]) -> Iterator[Span]:
    """Cut the spans into pieces of under a second each, judging by the time of the piece before.

    The clock runs while the caller draws a piece. A piece has at most twice the shots of the last.

    This is for shots that may be split, whose work says little about their time. Short pieces keep
    the progress bar moving, and lose little if the run is interrupted.
    """
    shots = 1
    for start, stop, work in spans:
        each = work / (stop - start)
        while start < stop:
            size, began = min(shots, stop - start), time.monotonic()
            yield Span(start, start + size, size * each)
            # `pace` is how many such pieces would fill the time that is aimed at.
            pace = _PIECE_SECONDS / max(time.monotonic() - began, 1e-6)
            start, shots = start + size, max(1, int(min(size * pace, 2 * shots)))


def _merge(spans: Iterable[Span], work: float) -> Iterator[Span]:
    """Join consecutive spans into batches of at most this much work. A larger span stands alone."""
    batch = None
    for span in spans:
        if batch and batch.work + span.work > work:
            yield batch
            batch = None
        batch = Span(batch.start, span.stop, batch.work + span.work) if batch else span
    if batch:
        yield batch
