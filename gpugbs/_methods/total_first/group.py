"""A group of modes that the state couples. Each group's photons are placed on their own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from gpugbs._contract.backend import Backend, Task
from gpugbs._contract.batch import Batch
from gpugbs._states.mixture import Mixture
from gpugbs._types import Array


@dataclass(frozen=True)
class Shots:
    """Shots that have the same number of photons in a group."""

    total: int
    uniforms: Array  # shots × Group.random_numbers(total)
    counts: Array | None  # shots × modes: the photons in each input
    loops: Array  # (shots or 1) × (c of each input, then γ of each output)
    collision_free: bool


class Group(ABC):
    modes: Array
    limit = 600  # photons; more could leave the floating-point range
    needs_inputs = False

    @abstractmethod
    def task(self, total: int) -> Task:
        """What the back end runs for one shot."""

    @abstractmethod
    def place(self, backend: Backend, shots: Shots) -> Batch:
        """A batch whose first `total` vertices are the photons' modes, counted within the group."""

    def random_numbers(self, total: int) -> int:
        return total

    def work(self, total: int) -> float:
        return self.task(total).work

    def price(self, total: int) -> float:
        """The work with the host's share, for any total."""
        return self.work(min(total, self.limit)) + 100 * min(total, self.limit + 1)

    def listing_work(self, total: int) -> float:
        """Work that only the first shot of each total brings."""
        return 0.0

    def footprint(self, backend: Backend, total: int) -> int:
        return backend.footprint(self.task(total))


_made: WeakKeyDictionary[Mixture, dict[object, list[Group]]] = WeakKeyDictionary()


def coupled_groups(mixture: Mixture, make: Callable[[Mixture, Array], Group]) -> list[Group]:
    """They live as long as the state, and with them the copies that back ends have prepared."""
    made = _made.setdefault(mixture, {})
    if make not in made:
        made[make] = [make(mixture, modes) for modes in mixture.groups if len(modes) > 1]
    return made[make]
