"""The interface for placing photons in a group of modes that the state couples.

The state is a mixture of pure states, each of which is a product over the groups. A shot first
draws one of those and the groups' totals, so each group's photons can then be placed on their own.
*Work* is an estimate of time, in complex multiply-adds.

A group's pure state is exp(a†Ba†/2 + γ·a†)|0⟩, where the *loops* γ displace it. With
B = U·diag(λ)·Uᵀ, it is a product in its *inputs*, the columns of U, whose loops are c = Uᴴγ
(`method.py`). A *back end* is the CPU or GPU that runs a *task*, such as a hafnian. A `Batch` holds
its shots, with the mode of each photon in `vertices`. The planner sees a group as a `Stage`, whose
size is its number of photons, and `_methods/sizes.py` states those contracts.

A `Bounded` is a back end with a bound on its memory. A `Program` places photons by hafnians, and
`Marginals` is the task of the methods that use marginal probabilities instead.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.batch import COLLIDED, Batch, Stream
from gpugbs._backends.tasks.marginals import Marginals
from gpugbs._backends.tasks.program import Program
from gpugbs._core import random
from gpugbs._core.types import Array
from gpugbs._methods.sizes import Stage
from gpugbs._states.mixture import Mixture
from gpugbs._states.state import State


@dataclass(frozen=True)
class GroupShots:
    """Shots that have the same number of photons in a group."""

    total: int
    # This is a recipe for `Group.random_numbers(total)` uniform numbers for each shot. They are
    # fixed by the seed's key, the numbers of the shot and of the attempt at it, and their purpose.
    stream: Stream
    # The next three are empty unless the group `needs_inputs`.
    counts: Array  # shots × the group's inputs: their photons
    c: Array  # (shots or 1) × the group's inputs: their loops
    gamma: Array  # (shots or 1) × the group's modes: their loops
    collision_free: bool  # whether a shot with two photons in one mode is to be rejected
    threads: int  # for work on the host

    def uniforms(self, count: int) -> Array:
        """Return each shot's first `count` random numbers, for use on the host."""
        stream = self.stream
        return random.uniforms(stream.key, stream.shots, stream.attempts, stream.purpose, count)

    def placed(self, positions: Array) -> Batch:
        """Wrap the modes that the host has drawn in a batch, and mark forbidden collisions.

        `positions` is shots × photons. A collision is two photons in one mode, which sorting makes
        neighbours.
        """
        batch = Batch.placed(positions)
        if self.collision_free:
            batch.status[(np.diff(np.sort(positions)) == 0).any(axis=1)] = COLLIDED
        return batch


class Group(Stage):
    """A way to place a given number of photons in one group of modes, and what it costs.

    `modes` lists the group's output modes, and `inputs` selects its inputs among the state's.
    """

    modes: Array
    inputs: slice
    needs_inputs = False  # whether `place` needs the inputs' counts and loops

    @abstractmethod
    def place(self, backend: Bounded, shots: GroupShots) -> Batch:
        """Draw the photons' modes, as indices into `modes`.

        They are the first `total` vertices in each row of the batch that is returned. The back end
        may be `gathering` tasks to run them together later, so this must not read their results.
        """

    def random_numbers(self, total: int) -> int:
        """Return how many uniform numbers one shot of this total uses."""
        return total

    @abstractmethod
    def work(self, total: int) -> float:
        """Estimate the work of placing one shot's photons."""

    def price(self, size: int) -> float:
        """Return `work`, plus an empirical 100 for what the host spends on each photon.

        `limit` is the largest size that can be drawn. All larger ones get one price, which is only
        a lower bound. It counts one more photon for the host, and so lies above that of `limit`.
        """
        if not size:
            return 0.0
        return self.work(min(size, self.limit)) + 100 * min(size, self.limit + 1)

    def strategy(self, total: int) -> str:
        """Name what places this many photons, in words for the user."""
        return "hafnians"


class TaskGroup(Group):
    """A group whose photons are placed by a task that runs on a back end."""

    @abstractmethod
    def task(self, total: int) -> Program | Marginals:
        """Return the task that places so many photons."""

    def work(self, total: int) -> float:
        return self.task(total).work

    def footprint(self, backend: Bounded, total: int) -> int:
        """Return the bytes that this back end needs for one shot of this total."""
        return backend.footprint(self.task(total))

    def objection(self, backend: Bounded, total: int, room: int) -> str:
        """Say why this total cannot be placed in `room` bytes, or return "" if it can."""
        return backend.objection(self.task(total), room)


def coupled_groups(
    state: State, mixture: Mixture, make: Callable[..., Group], *arguments: Hashable
) -> list[Group]:
    """Return make(mixture, index, *arguments) for each set of coupled modes in a state's mixture.

    The groups of the plain mixture and of the latest tilted one are kept with the state, and so are
    the back ends' copies of their matrices.

    `mixture` is the state as a mixture of pure states, perhaps *tilted*, which weighs n photons by
    tⁿ to make a wanted total likely (`inputs.py`). So the cache has two slots for each kind of
    group, which the last entry of the slot's name tells apart. A slot is filled again if it was
    made for another mixture.
    """

    def groups() -> list[Group]:
        return [make(mixture, index, *arguments) for index in range(len(mixture.coupled))]

    # `get` takes the slot's name, the function that fills it, and the object that it is made for.
    return state.cache.get((make, *arguments, mixture is state.mixture), groups, mixture)
