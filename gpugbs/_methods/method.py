"""The interface of a sampling method. A run knows nothing else about one.

A *shot* is one sample. A method makes numbered *attempts* at it, and the first attempt that meets
the run's conditions is the shot. A *pilot* is a series of trial attempts, which finds out how often
they succeed. *Work* is a model of time, in units of one vectorised complex multiply-add, and to
*price* something is to estimate its work. A *back end* does the heavy arithmetic on a CPU or GPU.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._backends.tasks.task import Task
from gpugbs._core import random
from gpugbs._core.compiled.threads import default_threads
from gpugbs._core.types import Array
from gpugbs._core.units import format_figures
from gpugbs._measurement.conditions import Condition, Herald, TotalPhotons
from gpugbs._measurement.measurement import Measurement
from gpugbs._measurement.reading import measure
from gpugbs._methods import attempts
from gpugbs._methods.options import Options
from gpugbs._probabilities.herald import log_herald_chance
from gpugbs._probabilities.rough import rough_acceptance
from gpugbs._states.state import State

RAREST_PRICED = 1e-10  # `auto` ignores the work of shots this rare, which hardly any run meets
_BATCH_BYTES = 1 << 26  # the host's memory for the shots of one call of `draw`
_SMALLEST_SPAN = 5e7  # units of work, about 15 ms of one core
_LARGEST_SPAN = 2e9


class Span(NamedTuple):
    """The consecutive shots start … stop − 1, and the estimated work of one attempt at each."""

    start: int
    stop: int
    work: float


@dataclass
class Cost:
    """The work of one attempt at each of a run's shots. It does not depend on the machine.

    The first shots are priced one by one. The rest, however many, are priced by the distribution of
    their sizes. A *part* is a piece of the state that is sampled on its own.
    """

    shots: range
    spans: list[Span] = field(default_factory=list)  # the first shots
    totals: Counter[int] = field(default_factory=Counter)  # shots by size, drawn or expected
    sizes: list[Array] = field(default_factory=list)  # the first shots' histogram, in each part
    largest: list[int] = field(default_factory=list)  # the first shots' largest size, in each part
    work: float = 0.0  # of all shots
    once: float = 0.0  # further work that does not grow with the number of shots

    @property
    def rest(self) -> range:
        """The shots that have not been priced one by one."""
        return range(self.spans[-1].stop, self.shots.stop) if self.spans else self.shots


class Tradeoff(NamedTuple):
    """What an approximate run would take with some value of its parameter."""

    setting: str  # the parameter and that value, as in "bond 200"
    error: str  # a clause about its error
    work: float
    memory: int  # bytes


class Proposal(NamedTuple):
    """How an approximate method would do on a run that has been refused or would take too long."""

    changes: dict[str, Any]  # the options that it needs, such as {"bond": 100}
    error: str  # a clause about its error
    serves: bool = True  # whether that error is small enough for the method to be offered


class Cap(NamedTuple):
    """A limit on the size of a shot that would make a long run quick."""

    option: str  # the option that sets the limit, with its value
    share: float  # the share of the run's time that would be left
    left_out: float  # the probability of the shots beyond it
    seconds: float  # the time of the run without the limit, modelled from its work


class Needs(NamedTuple):
    """What a run takes on one device."""

    memory: int  # bytes for the largest shot
    attempts: float  # the mean number of attempts at a shot
    risk: float = 0.0  # the chance of a shot that is too large, where that is left open
    slowdown: float = 1.0  # the factor on the work from splitting shots that do not fit in memory
    cap: Cap | None = None
    notice: str = ""  # a message to show the user before the run
    batch_rows: int = 0  # the fewest attempts for a batch, if each has a set-up of its own


class Method(ABC):
    """A way to sample one state under one set of options. Workers are sent a copy.

    Shot i may depend on the state, the options, the seed and i, and on nothing else. The defaults
    suit a method whose shots all cost the same, and need little memory.
    """

    name: ClassVar[str]
    sizes_count: ClassVar[str] = "photons"  # what `Cost.totals` counts
    runs_on_gpu: ClassVar[bool] = True

    pilot_successes: ClassVar[int] = 8  # a pilot waits for so many successes, if they come quickly
    # The conditions that every attempt meets. `draw` checks the others, and starts a shot again.
    meets: tuple[type[Condition], ...] = ()

    def __init__(self, state: State, options: Options, seed: int) -> None:
        self.state, self.options, self.seed = state, options, seed
        self.key, self.measurement = random.key_of(seed), options.measurement
        self.measurement.check(state)
        self.log_herald_chance = log_herald_chance(state, self.measurement)

    @cached_property
    def filters(self) -> Measurement:
        """The detector, and the conditions that must be checked after each attempt."""
        return self.measurement.without(*self.meets)

    @classmethod
    def refusal(cls, state: State, options: Options) -> str | None:
        """Return why the method does not take this state or these options, or None if it does.

        The text is worded to follow the method's name in a sentence.
        """
        if not cls.runs_on_gpu and options.device.startswith("cuda"):
            return "runs on the CPU only, so device must be cpu or auto"
        return None

    @classmethod
    def is_automatic(cls, state: State, options: Options) -> bool:
        """Return whether `method="auto"` should consider this method."""
        return False

    @classmethod
    def proposal(cls, state: State, options: Options) -> Proposal | None:
        """Say how well it would do on a run that is beyond another method, or None if unknown.

        The modelled work of finding out must be bounded, since no clock cuts it short.
        """
        return None

    def stated_error(self) -> dict[str, float]:
        """Return an approximate method's figures for its error, by name.

        Finding them may take as long as the method's set-up.
        """
        return {}

    def describe_error(self, figures: dict[str, float], attempts: float) -> str:
        """Word the figures of `stated_error` as a clause, given the mean attempts at a shot."""
        return format_figures(figures, "the {} is {}")

    def tradeoffs(self, backend: Bounded, cost: Cost, needs: Needs) -> Iterable[Tradeoff]:
        """For a dry run, describe its parameter's given value, a smaller one and a larger one."""
        return ()

    @abstractmethod
    def expected_work(self, enough: float) -> float:
        """Estimate the mean work of one attempt, rare large shots included.

        Once the result is known to exceed `enough`, a lower bound will do. `auto` takes the method
        with the least work, so the result may depend on neither the seed nor the machine.
        """

    def expected_attempts(self) -> float:
        """Estimate roughly how many attempts it takes to meet a herald and a total of photons.

        These are the conditions in which the methods differ most.
        """
        return 1 / rough_acceptance(self.state, self.filters.only(Herald, TotalPhotons))

    @abstractmethod
    def explanation(self) -> str:
        """Return a clause that tells the user how this state is sampled."""

    def typical_work(self) -> tuple[float, bool]:
        """Return the work of an attempt of median size, and whether that is only a lower bound."""
        return self.expected_work(math.inf), False

    def rough_work(self, shots: int) -> float:
        """Estimate the work of a whole run, rejected attempts included, without a pilot."""
        cost = self.cost(0, shots)
        others = rough_acceptance(self.state, self.filters.without(Herald, TotalPhotons))
        return cost.work * self.expected_attempts() / others + cost.once

    def cpu(self) -> Bounded:
        """Return the CPU's back end, on which times are estimated before a run has a device."""
        limits = {"threads": self.options.threads, "memory": self.options.memory}
        return select_backend("cpu", self.precision, **limits)

    @property
    def precision(self) -> str:
        return self.options.precision

    @property
    def threads(self) -> int:
        return self.options.threads or default_threads()

    @property
    def least_rows(self) -> int:
        """The fewest attempts worth making at once, since fewer would be no quicker."""
        return 1

    @property
    def max_rows(self) -> int:
        """The most shots that one `draw` should hold in memory."""
        return max(16, _BATCH_BYTES // (64 * self.state.modes + 400))

    def cost(self, start: int, stop: int) -> Cost:
        """Price the shots start … stop − 1. However many they are, this takes only seconds."""
        return Cost(range(start, stop), work=(stop - start) * self.expected_work(math.inf))

    def spans(self, shots: range) -> Iterator[list[Span]]:
        """Price shots just before they are drawn, at most `max_rows` at a time."""
        rows, each = self.max_rows, self.cost(shots.start, shots.stop).work / max(1, len(shots))
        for first in shots[::rows]:
            yield cut_into_spans(first, np.full(min(rows, shots.stop - first), each))

    def tasks(self, cost: Cost) -> Iterable[Task]:
        """Return what a back end will be asked to do, so that a GPU can be checked first."""
        return ()

    def host_share(self, cost: Cost) -> float:
        """Return the share of the CPU's time that stays on the host if a GPU does the tasks."""
        return 0.0

    def check(self, backend: Bounded, cost: Cost, quickly: bool) -> Needs:
        """Return what the run needs on this back end.

        It raises CapacityError if a shot is too large, or a condition too rare to finish. If it
        must answer `quickly`, it may report a risk that it would otherwise look into.
        """
        return Needs(0, self.pilot(backend) if self.filters.conditions and cost.shots else 1.0)

    def rehearsal(self, cost: Cost, work: float) -> tuple[State, Options]:
        """Return the state and options of a similar run, with no shot over this much work.

        That small run is timed in order to predict the time of the real one.
        """
        return self.state, self.options

    @abstractmethod
    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Make attempt `numbers[i]` at the shot `shots[i]`, for every i.

        Return the int32 counts in the state's own modes, before the detectors, with a row for each
        attempt. Return also which attempts are valid. An invalid one is rejected, like one that
        breaks a condition.
        """

    def attempt_into(
        self, zeros: Array, backend: Bounded, shots: Array, numbers: Array
    ) -> tuple[Array, Array]:
        """Do as `attempt`, but write the counts into an array of zeros.

        A method may override this to spare the host a copy.
        """
        zeros[:], is_valid = self.attempt(backend, shots, numbers)
        return zeros, is_valid

    def read(self, counts: Array, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Return what the detectors read in these attempts, and which meet the other conditions."""
        return measure(self.filters, self.state.routing, counts, (self.key, shots, numbers))

    def _measured(self, backend: Bounded, zeros: Array | None = None) -> attempts.Attempt:
        """Return a function that makes attempts, reads them and checks the other conditions."""
        attempt = self.attempt if zeros is None else partial(self.attempt_into, zeros)

        def measured(shots: Array, numbers: Array) -> tuple[Array, Array]:
            counts, is_valid = attempt(backend, shots, numbers)
            readings, meets = self.read(counts, shots, numbers)
            return readings, is_valid & meets

        return measured

    def pilot(self, backend: Bounded, remark: str = "") -> float:
        """Estimate the attempts that a shot takes. `remark` goes into a refusal."""
        rows, each = (max(16, self.least_rows), self.max_rows), self.expected_work(math.inf)

        def exceeds(count: int, work: float) -> bool:
            # The mean is quick to find, but includes large shots that so few attempts hardly meet.
            return count * each > work and self.cost(0, count).work > work

        return attempts.pilot(
            self._measured(backend), exceeds, rows, self.filters.name, remark, self.pilot_successes
        )

    def draw(self, backend: Bounded, shots: range, zeros: Array | None = None) -> Array:
        """Return the int32 readings of these shots. They go into `zeros`, if that is given."""
        # A routing adds up internal modes at the detectors. The counts then have another shape than
        # the readings, and cannot be written straight into `zeros`.
        is_direct = self.state.routing is None
        first = self._measured(backend, zeros if is_direct else None)
        later = self._measured(backend)
        rows, name = (self.least_rows, self.max_rows), self.filters.name or "a valid shot"
        readings = attempts.first_successes(first, later, shots, rows, name)
        if zeros is not None and not is_direct:
            zeros[:] = readings
        return readings


def cut_into_spans(first: int, work: Array) -> list[Span]:
    """Group the shots from `first` on into spans of similar work, given each shot's work."""
    target = max(_SMALLEST_SPAN, min(work.sum() / 16, _LARGEST_SPAN))
    # A span starts wherever the running sum passes a multiple of the target. A shot counts for at
    # most one target, so each large shot starts a span.
    marks = np.minimum(work, target).cumsum() // target
    starts = np.flatnonzero(np.diff(marks, prepend=-1))
    stops = [*starts[1:].tolist(), len(work)]
    sums = np.add.reduceat(work, starts).tolist()
    return [
        Span(first + start, first + stop, total)
        for start, stop, total in zip(starts.tolist(), stops, sums, strict=True)
    ]
