"""The base class of the methods that draw a shot's total number of photons first.

Every Gaussian state is a mixture of pure states exp(a†Ba†/2 + γ·a†)|0⟩, with one matrix B and
normally distributed *loops* γ. With B = U·diag(λ)·Uᵀ, each of those is a product state in the
*input* modes, the columns of U. Since U conserves the number of photons, a shot has two halves:

1. Draw γ, each input's count, and the number of photons that amplifiers add (`inputs.py` and
   `counts.py`). An amplifier is the part of a mixed state's light that needs no hafnian. This half
   takes polynomial time.
2. Place the photons of each *group* of coupled modes in its outputs (`group.py`), and then the
   amplifiers' photons (`urn.py`). This half can take time exponential in the shot's *size*, which
   is its number of photons in the group.

`drawing.py` joins the halves. Since the sizes are known early, `pricing.py` can estimate a run's
cost and `limits.py` can refuse it before the long work. See docs/methods.md for the proofs.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.task import Task
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import TotalPhotons
from gpugbs._methods.method import Cost, Method, Needs, Span, cut_into_spans
from gpugbs._methods.options import Options
from gpugbs._methods.total_first.drawing import Drawing
from gpugbs._methods.total_first.group import Group
from gpugbs._methods.total_first.inputs import Inputs
from gpugbs._methods.total_first.limits import UNLIKELY, check_run
from gpugbs._methods.total_first.pricing import Pricing
from gpugbs._states.state import State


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
    def make_groups(self) -> list[Group]:
        """Return the objects that place photons, one for each group of coupled modes."""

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
        """Return the share of the work that stays on the host if a GPU does the tasks.

        That is the first half of each shot, and the sizes that need no task. It is judged by the
        run's first shots.
        """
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
