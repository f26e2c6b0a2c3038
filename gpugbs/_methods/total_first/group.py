"""A group of modes that the state couples. Each group's photons are placed on their own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from gpugbs import _random
from gpugbs._backends.bounded import Bounded
from gpugbs._states.mixture import Mixture
from gpugbs._tasks.batch import COLLIDED, Batch, Stream
from gpugbs._tasks.marginals import Marginals
from gpugbs._tasks.program import Program
from gpugbs._tasks.task import Task
from gpugbs._types import Array


@dataclass(frozen=True)
class GroupShots:
    """Shots that have the same number of photons in a group."""

    total: int
    stream: Stream  # Group.random_numbers(total) for each shot
    # The next three are empty unless the group `needs_inputs`.
    counts: Array  # shots × the group's inputs: their photons
    c: Array  # (shots or 1) × the group's inputs: their loops
    gamma: Array  # (shots or 1) × the group's modes: their loops
    collision_free: bool
    threads: int  # for work on the host

    def uniforms(self, count: int) -> Array:
        """The first numbers of the stream, for the host."""
        stream = self.stream
        return _random.uniforms(stream.key, stream.shots, stream.attempts, stream.purpose, count)

    def placed(self, positions: Array) -> Batch:
        """The batch for photons that the host has placed."""
        batch = Batch.placed(positions)
        if self.collision_free:
            batch.status[(np.diff(np.sort(positions)) == 0).any(axis=1)] = COLLIDED
        return batch


class Group(ABC):
    modes: Array
    inputs: slice
    limit = 600  # photons; more could leave the floating-point range
    needs_inputs = False

    @abstractmethod
    def task(self, total: int) -> Task | None:
        """What the back end runs for one shot, if anything."""

    @abstractmethod
    def place(self, backend: Bounded, shots: GroupShots) -> Batch:
        """A batch whose first `total` vertices are the photons' modes, counted within the group."""

    def random_numbers(self, total: int) -> int:
        return total

    @abstractmethod
    def work(self, total: int) -> float: ...

    def price(self, total: int) -> float:
        """The work with the host's share, for any total."""
        return self.work(min(total, self.limit)) + 100 * min(total, self.limit + 1)

    def listing_work(self, total: int) -> float:
        """Work that only the first shot of each total brings."""
        return 0.0

    @abstractmethod
    def footprint(self, backend: Bounded, total: int) -> int: ...

    def objection(self, backend: Bounded, total: int, room: int) -> str:
        """Why such a shot cannot be drawn in so many bytes. It is empty if it can."""
        return backend.objection(self.footprint(backend, total), room)

    def device_work(self, backend: Bounded, total: int, room: int) -> float:
        """`price` on this device, in so many bytes."""
        if not isinstance(task := self.task(total), Program):
            return self.price(total)
        return self.price(total) * backend.work(task, room) / task.work

    def strategy(self, total: int) -> str:
        """The name of what places so many photons, for the user."""
        return "hafnians"


class TaskGroup(Group):
    """A back end does all its work."""

    @abstractmethod
    def task(self, total: int) -> Program | Marginals: ...

    def work(self, total: int) -> float:
        return self.task(total).work

    def footprint(self, backend: Bounded, total: int) -> int:
        return backend.footprint(self.task(total))

    def objection(self, backend: Bounded, total: int, room: int) -> str:
        return backend.objection(self.task(total), room)


Maker: TypeAlias = Callable[[Mixture, int], Group]  # for the mixture's group of that index
_made: WeakKeyDictionary[Mixture, dict[object, list[Group]]] = WeakKeyDictionary()


def coupled_groups(mixture: Mixture, make: Maker) -> list[Group]:
    """One for each coupled group. They live as long as the state, and so do back ends' copies."""
    made = _made.setdefault(mixture, {})
    if make not in made:
        made[make] = [make(mixture, index) for index in range(len(mixture.coupled))]
    return made[make]
