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

`drawing.py` joins the halves. Since the first half is cheap, `sizes.py` can tell the planner each
shot's size before the long work. See docs/methods.md for the proofs.

Under `photons`, the state is first tilted (`inputs.py`). No tilt makes odd totals typical of a
state that holds mostly pairs. There one input is made to hold an odd count, and a shot with k odd
inputs is kept with the chance 1/k. Under `max_photons=N`, a total n is kept with the chance
t^(N−n), which undoes the tilt t.

A hafnian with loops can cancel by up to a digit for every ten photons that share modes. So from 26
photons on, each draw confirms the amplitude that the last one left (`_backends/tasks/program.py`).
"""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import TotalPhotons
from gpugbs._methods.method import Method
from gpugbs._methods.options import Options
from gpugbs._methods.total_first.drawing import Drawing
from gpugbs._methods.total_first.group import Group
from gpugbs._methods.total_first.inputs import Inputs
from gpugbs._methods.total_first.sizes import GroupSizes
from gpugbs._states.state import State


class TotalFirst(Method):
    """A subclass says only how a given number of photons is placed in a group of modes.

    A `strategy` overrules the choice of `few_inputs/cheapest.py`, in the methods that use it.

    `Method` in `_methods/method.py` states the contracts of the other members.
    """

    # The total is drawn under its condition, so that needs no check afterwards.
    meets = (TotalPhotons,)
    # If this is False, the state is taken as a whole, and no amplifier is split off.
    uses_amplifiers: ClassVar[bool] = True

    def __init__(
        self, state: State, options: Options, seed: int, strategy: str | None = None
    ) -> None:
        super().__init__(state, options, seed)
        self.inputs, self.strategy = Inputs(state, options, self.uses_amplifiers), strategy
        groups = [] if self.inputs.photons == 0 else self.make_groups()
        self.drawing = Drawing(self.inputs, groups, options, self.key)

    @abstractmethod
    def make_groups(self) -> list[Group]:
        """Return the objects that place photons, one for each group of coupled modes."""

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        zeros = np.zeros((len(shots), self.state.modes), dtype=np.int32)
        return self.attempt_into(zeros, backend, shots, numbers)

    def attempt_into(
        self, zeros: Array, backend: Bounded, shots: Array, numbers: Array
    ) -> tuple[Array, Array]:
        return self.drawing.attempt(zeros, backend, shots, numbers)

    @cached_property
    def sizes(self) -> GroupSizes:
        return GroupSizes(self.drawing)

    def explanation(self) -> str:
        if not self.drawing.groups:
            return "no modes are coupled, so every count is drawn directly"
        strategies = [
            group.strategy(size)
            for group, chances in zip(self.drawing.groups, self.sizes.chances, strict=True)
            for size in (np.flatnonzero(chances[1 : group.limit + 1] > 1e-6) + 1).tolist()
        ]
        placing = " or ".join(dict.fromkeys(strategies or ["hafnians"]))
        if not self.inputs.amplifiers:
            return f"photons are placed by {placing}"
        share = self.inputs.inner.totals.mean() / self.state.totals.mean()
        return f"an amplifier adds {1 - share:.0%} of the light, and {placing} place the rest"
