"""The interface of a sampling method. A run knows nothing else about one.

Work is time, in units of a vectorised complex multiply-add.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpugbs import _random
from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._compiled.threads import default_threads
from gpugbs._measurement.conditions import Condition, Herald, TotalPhotons
from gpugbs._measurement.measurement import Measurement
from gpugbs._measurement.reading import measure
from gpugbs._methods import attempts
from gpugbs._methods.options import Options
from gpugbs._probabilities.herald import log_herald_chance
from gpugbs._probabilities.rough import rough_acceptance
from gpugbs._states.state import State
from gpugbs._tasks.task import Task
from gpugbs._types import Array
from gpugbs._units import format_figures

RAREST_PRICED = 1e-10  # `auto` leaves out shots this rare, which hardly any run meets
_BATCH_BYTES = 1 << 26
_SMALLEST_SPAN = 5e7  # units of work, about 15 ms of one core
_LARGEST_SPAN = 2e9


class Span(NamedTuple):
    """Consecutive shots, and their estimated work."""

    start: int
    stop: int
    work: float


@dataclass
class Cost:
    """What one attempt at each of a run's shots takes. It does not depend on the machine.

    The first shots are priced one by one. The rest, however many, go by their distribution.
    """

    shots: range
    spans: list[Span] = field(default_factory=list)  # the first shots
    totals: Counter[int] = field(default_factory=Counter)  # of the first shots, or as expected
    sizes: list[Array] = field(default_factory=list)  # the first shots' histogram, in each part
    largest: list[int] = field(default_factory=list)  # the first shots' largest size, in each part
    work: float = 0.0  # of all shots
    once: float = 0.0  # further work that does not grow with the number of shots

    @property
    def rest(self) -> range:
        return range(self.spans[-1].stop, self.shots.stop) if self.spans else self.shots


class Tradeoff(NamedTuple):
    """What an approximate run would take with some value of its parameter."""

    setting: str  # the parameter and that value
    error: str  # a clause about its error
    work: float
    memory: int


class Proposal(NamedTuple):
    """How an approximate method would do on a run that has been refused or would take too long."""

    changes: dict[str, Any]  # to the options
    error: str  # a clause about its error
    serves: bool = True  # whether that error is small enough for the method to be offered


class Cap(NamedTuple):
    """A cap that would make a long run quick."""

    option: str
    share: float  # of the run's time that would be left
    left_out: float  # the probability of the shots beyond it
    seconds: float  # of the run without it, from its work alone


class Needs(NamedTuple):
    """What a run takes on one device."""

    memory: int  # bytes for the largest shot
    attempts: float  # for each shot
    risk: float = 0.0  # the chance of a shot that is too large, where that is left open
    slowdown: float = 1.0  # by which splitting multiplies the work
    cap: Cap | None = None
    notice: str = ""  # for the user, before the run
    batch_rows: int = 0  # the fewest attempts for a batch, if each has a set-up of its own


class Method(ABC):
    """A way to sample one state under one set of options. Workers are sent a copy.

    Shot i may depend on the state, the options, the seed and i, and on nothing else. The defaults
    suit a method whose shots all cost the same, and need little memory.
    """

    name: ClassVar[str]
    sizes_count: ClassVar[str] = "photons"  # what `Cost.totals` counts
    runs_on_gpu: ClassVar[bool] = True

    pilot_successes: ClassVar[int] = 8  # that a pilot run waits for, if they come quickly
    # The conditions that every attempt meets. `draw` checks the others, and starts a shot again.
    meets: tuple[type[Condition], ...] = ()

    def __init__(self, state: State, options: Options, seed: int) -> None:
        self.state, self.options, self.seed = state, options, seed
        self.key, self.measurement = _random.key_of(seed), options.measurement
        self.measurement.check(state)
        self.log_herald_chance = log_herald_chance(state, self.measurement)

    @cached_property
    def filters(self) -> Measurement:
        """The detector, and the conditions that it does not meet on its own."""
        return self.measurement.without(*self.meets)

    @classmethod
    def refusal(cls, state: State, options: Options) -> str | None:
        """Why it does not take this state or these options, worded to follow its name."""
        if not cls.runs_on_gpu and options.device.startswith("cuda"):
            return "runs on the CPU only, so device must be cpu or auto"
        return None

    @classmethod
    def is_automatic(cls, state: State, options: Options) -> bool:
        """Whether `auto` should consider it."""
        return False

    @classmethod
    def proposal(cls, state: State, options: Options) -> Proposal | None:
        """Say how well it would do on a run that is beyond another method, or None if unknown.

        The modelled work of finding out must be bounded, since no clock cuts it short.
        """
        return None

    def stated_error(self) -> dict[str, float]:
        """An approximate method's figures, by name. They may take as long as the set-up."""
        return {}

    def describe_error(self, figures: dict[str, float], attempts: float) -> str:
        """Those figures as a clause, for a run with so many attempts at each shot."""
        return format_figures(figures, "the {} is {}")

    def tradeoffs(self, backend: Bounded, cost: Cost, needs: Needs) -> Iterable[Tradeoff]:
        """For a dry run: what its own value of its parameter gives, and a smaller and a larger."""
        return ()

    @abstractmethod
    def expected_work(self, enough: float) -> float:
        """The work of one attempt at a shot, tail included. Past `enough`, it need not be exact.

        `auto` takes the least, so it may depend on neither the seed nor the machine.
        """

    def handicap(self) -> float:
        """Roughly the attempts for a herald and a total of photons, where methods differ most."""
        return 1 / rough_acceptance(self.state, self.filters.only(Herald, TotalPhotons))

    @abstractmethod
    def explanation(self) -> str:
        """A clause that tells the user how this state is sampled."""

    def typical_work(self) -> tuple[float, bool]:
        """The work of an attempt of the median size, and whether that is only a lower bound."""
        return self.expected_work(math.inf), False

    def rough_work(self, shots: int) -> float:
        """That of a whole run with its restarts, without a pilot."""
        cost = self.cost(0, shots)
        others = rough_acceptance(self.state, self.filters.without(Herald, TotalPhotons))
        return cost.work * self.handicap() / others + cost.once

    def cpu(self) -> Bounded:
        """The back end by which a run that has none is judged."""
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
        """Fewer attempts at once would be no quicker."""
        return 1

    @property
    def max_rows(self) -> int:
        """The most shots that one `draw` should hold in memory."""
        return max(16, _BATCH_BYTES // (64 * self.state.modes + 400))

    def cost(self, start: int, stop: int) -> Cost:
        """What the shots start … stop − 1 will take, found within seconds."""
        return Cost(range(start, stop), work=(stop - start) * self.expected_work(math.inf))

    def spans(self, shots: range) -> Iterator[list[Span]]:
        """Price shots just before they are drawn, at most `max_rows` at a time."""
        rows, each = self.max_rows, self.cost(shots.start, shots.stop).work / max(1, len(shots))
        for first in shots[::rows]:
            yield cut_into_spans(first, np.full(min(rows, shots.stop - first), each))

    def tasks(self, cost: Cost) -> Iterable[Task]:
        """What a back end will be asked to do, so that a GPU can be checked first."""
        return ()

    def host_share(self, cost: Cost) -> float:
        """The part of the CPU's time that stays on the host if a GPU does the tasks."""
        return 0.0

    def check(self, backend: Bounded, cost: Cost, quickly: bool) -> Needs:
        """Raise CapacityError if the run is too large for this back end, or too rare to finish.

        If it must answer `quickly`, it may report a risk that it would otherwise look into.
        """
        return Needs(0, self.pilot(backend) if self.filters.conditions and cost.shots else 1.0)

    def rehearsal(self, cost: Cost, work: float) -> tuple[State, Options]:
        """The state and options of a run of the same kind, with no shot over this much work."""
        return self.state, self.options

    @abstractmethod
    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """The int32 counts of the state's own modes in these attempts, and which are valid."""

    def attempt_into(
        self, zeros: Array, backend: Bounded, shots: Array, numbers: Array
    ) -> tuple[Array, Array]:
        """The same, in an array of zeros. A method may spare the host a copy that way."""
        zeros[:], is_valid = self.attempt(backend, shots, numbers)
        return zeros, is_valid

    def read(self, counts: Array, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Return what the detectors read in these attempts, and which meet the other conditions."""
        return measure(self.filters, self.state.routing, counts, (self.key, shots, numbers))

    def _measured(self, backend: Bounded, zeros: Array | None = None) -> attempts.Attempt:
        """Its attempts, behind the detector and the conditions that it does not meet."""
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
        """The readings of these shots, as int32. They go into `zeros`, if that is given."""
        is_direct = self.state.routing is None
        first = self._measured(backend, zeros if is_direct else None)
        later = self._measured(backend)
        rows, name = (self.least_rows, self.max_rows), self.filters.name or "a valid shot"
        readings = attempts.first_successes(first, later, shots, rows, name)
        if zeros is not None and not is_direct:
            zeros[:] = readings
        return readings


def cut_into_spans(first: int, work: Array) -> list[Span]:
    """Spans for the shots from `first` on, given each one's work. A large shot stands alone."""
    target = max(_SMALLEST_SPAN, min(work.sum() / 16, _LARGEST_SPAN))
    marks = np.minimum(work, target).cumsum() // target
    starts = np.flatnonzero(np.diff(marks, prepend=-1))
    stops = [*starts[1:].tolist(), len(work)]
    sums = np.add.reduceat(work, starts).tolist()
    return [
        Span(first + start, first + stop, total)
        for start, stop, total in zip(starts.tolist(), stops, sums, strict=True)
    ]
