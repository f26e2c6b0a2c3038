"""The base class of the methods that draw a shot's total number of photons first.

Every Gaussian state is a mixture of pure states exp(a†Ba†/2 + γ·a†)|0⟩, with one matrix B and
normally distributed *loops* γ. With B = U·diag(λ)·Uᵀ, each of those is a product state in the
*input* modes, the columns of U. Since U conserves the number of photons, a shot has two halves:

1. Draw γ, each input's count, and the number of photons that amplifiers add (`inputs.py` and
   `counts.py`). This half takes polynomial time. A mixed state can often be written as a dimmer
   state followed by an *amplifier* in each mode. That adds photons by a classical process, so
   only the dimmer state is taken as a mixture, and only its photons need hafnians.
2. Place the photons of each *group* of coupled modes in its outputs (`group.py`), and then the
   amplifiers' photons (`urn.py`). This half can take time exponential in the shot's *size*, which
   is its number of photons in the group.

`drawing.py` joins the halves. Since the first half is cheap, `sizes.py` can tell the planner each
shot's size before the long work. See docs/methods.md for the proofs.

The option `photons` fixes the total. The state is then first *tilted*, which weighs n photons by tⁿ
so that this total becomes typical (`inputs.py`). That leaves the distribution at a fixed total as
it is. No tilt makes odd totals typical of a state that holds mostly pairs. There one input is made
to hold an odd count, and a shot with k odd inputs is kept with the chance 1/k, since any of the k
could have been that one. If `max_photons=N` is below the mean, most totals would be rejected, so
the state is tilted toward N with some t < 1. A total n ≤ N is then kept with the chance t^(N−n),
which undoes the tilt.

A hafnian with loops can cancel by up to a digit for every ten photons that share modes. So from 27
photons on, the step that places a photon also computes the amplitude that the last such step left,
in a second way, and stops the run if the two differ. The step sums over the subsets of all pairs of
photons but its own. A sum over up to 12 pairs is trusted without a check, which covers 26 photons
(SAFE_PAIRS in `_backends/tasks/program.py`).

A *shot* is one sample, and is the first of its numbered *attempts* that is valid and meets the
run's conditions. The *planner* chooses a method by its estimates of work and memory. A `Bounded`
back end does the arithmetic on a CPU or GPU, within a bound on memory.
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

    A group with few inputs can have its photons placed without hafnians, and some methods let
    `few_inputs/cheapest.py` choose the cheapest way. A `strategy` names one, and overrules that.

    `Method` in `_methods/method.py` states the contracts of the other members.
    """

    # `meets` lists the conditions that need no check after an attempt. `TotalPhotons` stands for
    # `photons` and `max_photons`, and the total is drawn under those.
    meets = (TotalPhotons,)
    # If this is False, the state is taken as a whole, and no amplifier is split off.
    uses_amplifiers: ClassVar[bool] = True

    def __init__(
        self, state: State, options: Options, seed: int, strategy: str | None = None
    ) -> None:
        super().__init__(state, options, seed)
        # `Inputs` splits off the amplifiers, tilts the state and draws the first half of a shot.
        # `Drawing` joins that to the second half. `key` is the random numbers' key, which the base
        # class makes from the seed.
        self.inputs, self.strategy = Inputs(state, options, self.uses_amplifiers), strategy
        # With a total that is fixed at 0, there is nothing to place.
        groups = [] if self.inputs.photons == 0 else self.make_groups()
        self.drawing = Drawing(self.inputs, groups, options, self.key)

    @abstractmethod
    def make_groups(self) -> list[Group]:
        """Return the objects that place photons, one for each group of coupled modes."""

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Make attempt `numbers[i]` at each `shots[i]`. Return the counts, and which are valid."""
        zeros = np.zeros((len(shots), self.state.modes), dtype=np.int32)
        return self.attempt_into(zeros, backend, shots, numbers)

    def attempt_into(
        self, zeros: Array, backend: Bounded, shots: Array, numbers: Array
    ) -> tuple[Array, Array]:
        """Do as `attempt`, but write the counts straight into `zeros`, which is shots × modes."""
        return self.drawing.attempt(zeros, backend, shots, numbers)

    @cached_property
    def sizes(self) -> GroupSizes:
        """The model of the shots' work and memory, which the planner reads."""
        return GroupSizes(self.drawing)

    def explanation(self) -> str:
        """Return a clause that tells the user how this state is sampled."""
        if not self.drawing.groups:
            return "no modes are coupled, so every count is drawn directly"
        # Name the strategy of every size from 1 to a group's `limit` that more than one shot in a
        # million has. `chances[n]` is the chance of n photons, and `dict.fromkeys` drops the
        # repeats. `limit` is the largest size that the group can draw, and `strategy` gives the
        # words for the way in which it places so many photons.
        strategies = [
            group.strategy(size)
            for group, chances in zip(self.drawing.groups, self.sizes.chances, strict=True)
            for size in (np.flatnonzero(chances[1 : group.limit + 1] > 1e-6) + 1).tolist()
        ]
        placing = " or ".join(dict.fromkeys(strategies or ["hafnians"]))
        if not self.inputs.amplifiers:
            return f"photons are placed by {placing}"
        # `inner` is the state before the amplifiers, so this is the share of the light that is
        # placed. A state's `totals` is the distribution of its total number of photons.
        share = self.inputs.inner.totals.mean() / self.state.totals.mean()
        return f"an amplifier adds {1 - share:.0%} of the light, and {placing} place the rest"
