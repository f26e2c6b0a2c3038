"""The interface of a sampling method. A run knows nothing else about one.

Work is time, in units of a vectorised complex multiply-add.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from gpugbs._contract.backend import Task
from gpugbs._methods.options import Options
from gpugbs._states.state import GaussianState
from gpugbs._types import Array

if TYPE_CHECKING:  # it loads numba, which --help must not wait for
    from gpugbs._backends.bounded import Bounded

RAREST_PRICED = 1e-10  # `auto` leaves out shots this rare, which hardly any run meets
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
    """What an approximate run would take with some bond."""

    bond: int
    worst_cut: float
    work: float
    memory: int


class Needs(NamedTuple):
    """What a run takes on one device."""

    memory: int  # bytes for the largest shot
    attempts: float  # for each shot
    risk: float = 0.0  # the chance of a shot that is too large, where that is left open
    slowdown: float = 1.0  # by which splitting multiplies the work
    notice: str = ""  # about a long run that a cap would make quick
    batch_rows: int = 0  # the fewest attempts for a batch, if each has a set-up of its own
    tradeoffs: tuple[Tradeoff, ...] = ()  # for a dry run


class Method(ABC):
    """A way to sample one state under one set of options. Workers are sent a copy.

    Shot i may depend on the state, the options, the seed and i, and on nothing else.
    """

    name: ClassVar[str]
    sizes_count: ClassVar[str] = "photons"  # what `Cost.totals` counts
    runs_on_gpu: ClassVar[bool] = True

    def __init__(self, state: GaussianState, options: Options, seed: int) -> None:
        self.state, self.options, self.seed = state, options, seed

    @classmethod
    def refusal(cls, state: GaussianState, options: Options) -> str | None:
        """Why it does not take this state or these options, worded to follow its name."""
        if not cls.runs_on_gpu and options.device.startswith("cuda"):
            return "runs on the CPU only, so device must be cpu or auto"
        return None

    @classmethod
    def is_automatic(cls, state: GaussianState) -> bool:
        """Whether `auto` should consider it."""
        return False

    @classmethod
    def advice(cls, state: GaussianState, options: Options) -> str:
        """A clause that recommends it for a run that another method has refused, if it should."""
        return ""

    def discarded_weight(self) -> float | None:
        """The error of an approximate method. It may take as long as the set-up."""
        return None

    @abstractmethod
    def expected_work(self, enough: float) -> float:
        """For one attempt at a shot, tail included. `auto` takes the least, so it may depend on
        neither the seed nor the machine. Once it passes `enough`, it need not be exact.
        """

    @abstractmethod
    def explanation(self) -> str:
        """A clause that tells the user how this state is sampled."""

    @property
    def precision(self) -> str:
        return self.options.precision

    @property
    def threads(self) -> int:
        from gpugbs._compiled.threads import default_threads  # it loads numba

        return self.options.threads or default_threads()

    @property
    @abstractmethod
    def max_rows(self) -> int:
        """The most shots that one `draw` should hold in memory."""

    @abstractmethod
    def cost(self, start: int, stop: int) -> Cost:
        """What the shots start … stop − 1 will take, found within seconds."""

    @abstractmethod
    def spans(self, shots: range) -> Iterator[list[Span]]:
        """Price shots just before they are drawn, at most `max_rows` at a time."""

    @abstractmethod
    def tasks(self, cost: Cost) -> Iterator[Task]:
        """What a back end will be asked to do, so that a GPU can be checked first."""

    @abstractmethod
    def check(self, backend: "Bounded", cost: Cost, quickly: bool) -> Needs:
        """Raise CapacityError if the run is too large for this back end, or too rare to finish.

        If it must answer `quickly`, it may report a risk that it would otherwise look into.
        """

    @abstractmethod
    def rehearsal(self, cost: Cost, work: float) -> tuple[GaussianState, Options]:
        """For a run of the same kind in which no shot takes over this much work."""

    @abstractmethod
    def draw(self, backend: "Bounded", start: int, stop: int) -> Array:
        """The patterns of the shots start … stop − 1, as int32."""

    def draw_into(self, backend: "Bounded", start: int, zeros: Array) -> Array:
        """The same, in an array of zeros. A method may spare the host a copy that way."""
        zeros[:] = self.draw(backend, start, start + len(zeros))
        return zeros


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
