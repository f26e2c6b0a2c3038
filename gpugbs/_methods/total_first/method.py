"""The methods that draw a shot's total first."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._measurement.conditions import TotalPhotons
from gpugbs._methods.method import Cost, Method, Needs, Span, cut_into_spans
from gpugbs._methods.options import Options
from gpugbs._methods.total_first.drawing import Drawing
from gpugbs._methods.total_first.group import Group
from gpugbs._methods.total_first.inputs import Inputs
from gpugbs._methods.total_first.limits import UNLIKELY, check_run
from gpugbs._methods.total_first.pricing import Pricing
from gpugbs._states.state import State
from gpugbs._tasks.task import Task
from gpugbs._types import Array


class TotalFirst(Method):
    """A subclass says only how a given number of photons is placed in a group of modes."""

    meets = (TotalPhotons,)
    uses_amplifiers: ClassVar[bool] = True

    def __init__(self, state: State, options: Options, seed: int) -> None:
        super().__init__(state, options, seed)
        self.inputs = Inputs(state, options, self.uses_amplifiers)
        groups = [] if self.inputs.photons == 0 else self.make_groups()
        self.drawing = Drawing(self.inputs, groups, options, self.key)
        self.pricing = Pricing(self.drawing, restarts=bool(self.filters.conditions))

    @abstractmethod
    def make_groups(self) -> list[Group]: ...

    @property
    def max_rows(self) -> int:
        return self.pricing.max_rows

    def expected_work(self, enough: float) -> float:
        return self.pricing.expected_work(enough)

    def typical_work(self) -> tuple[float, bool]:
        return self.pricing.typical_work()

    def explanation(self) -> str:
        return self.pricing.explanation()

    def cost(self, start: int, stop: int) -> Cost:
        return self.pricing.cost(start, stop)

    def spans(self, shots: range) -> Iterator[list[Span]]:
        for halves, work in self.pricing.prices(shots):
            yield cut_into_spans(int(halves.shots[0]), work)

    def tasks(self, cost: Cost) -> Iterator[Task]:
        for group, most in zip(
            self.drawing.groups, self.pricing.largest(cost, UNLIKELY), strict=True
        ):
            yield from filter(None, map(group.task, range(min(most, group.limit), 0, -1)))

    def host_share(self, cost: Cost) -> float:
        """The first half of each shot, and the sizes of the first shots that need no task."""
        priced = self.pricing.first_half_work * (len(cost.shots) - len(cost.rest))
        hosted = priced
        for group, shots in zip(self.drawing.groups, cost.sizes, strict=True):
            for size in (np.flatnonzero(shots[1 : group.limit + 1]) + 1).tolist():
                priced += (work := shots[size] * group.price(size))
                hosted += work * (group.task(size) is None)
        return hosted / max(priced, 1)

    def check(self, backend: Bounded, cost: Cost, quickly: bool) -> Needs:
        return check_run(self, self.pricing, backend, cost, quickly)

    def rehearsal(self, cost: Cost, work: float) -> tuple[State, Options]:
        return self.pricing.rehearsal(cost, work)

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        zeros = np.zeros((len(shots), self.state.modes), dtype=np.int32)
        return self.attempt_into(zeros, backend, shots, numbers)

    def attempt_into(
        self, zeros: Array, backend: Bounded, shots: Array, numbers: Array
    ) -> tuple[Array, Array]:
        return self.drawing.attempt(zeros, backend, shots, numbers)
