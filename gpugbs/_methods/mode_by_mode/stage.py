"""The work and memory of the loop hafnians that measuring mode by mode needs.

Given the modes that a shot has measured so far, the next mode's state follows from a polynomial.
Its values are loop hafnians, with a row for each photon or click so far (`by_hafnians.py`).

Work is time in complex multiply-adds. The constants are empirical weights. The planning of a run
asks a `Stage` (`_methods/sizes.py`) for its time and memory.

A *stage* is a part of a shot whose cost grows with its *size*, which is its number of photons or
clicks. A *price* is an estimate of work. A hafnian's *vertices* are its rows, and its *task* is the
program that a back end, that is, a CPU or GPU, runs for it.

A shot is the first of its *attempts* that meets the run's conditions. A `Bounded` is a back end
that keeps within a bound on memory.
"""

from functools import lru_cache

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks import program
from gpugbs._core.types import Array
from gpugbs._methods.sizes import Stage

LARGEST_PRICED = 120  # vertices; a larger hafnian is priced as this one, which no machine can do
_LISTING_WORK = 2500.0  # to list, scale and read one hafnian, apart from computing it


def hafnian_task(vertices: int) -> program.Program:
    """Return the program for a loop hafnian of this many vertices, padded to whole pairs."""
    # The arguments are the number of pairs, and that the hafnian has loops.
    return program.hafnian(max(1, (vertices + 1) // 2), True)


@lru_cache(maxsize=512)
def hafnian_prices(count: int) -> Array:
    """Return the work of one hafnian for each number of vertices below `count`."""
    # The hafnian of no vertices is 1, and costs nothing.
    sizes = (min(size, LARGEST_PRICED) for size in range(1, count))
    return np.array([0.0, *(hafnian_task(size).work + _LISTING_WORK for size in sizes)])


class Hafnians(Stage):
    """A stage that needs loop hafnians with one vertex for each of its photons or clicks."""

    # This share of the work stays on the host even with a GPU. It is for the steps between the
    # hafnians, and the waits for each small batch.
    host_share = 0.45

    def prices(self, count: int) -> Array:
        """Return the `price` of each size below `count`.

        Here that is the price of a single hafnian. A subclass that needs more of them overrides
        this.
        """
        return hafnian_prices(count)

    def vertices(self, size: int) -> int:
        """Return the vertices of the largest hafnian that an attempt of this size needs."""
        return min(size, LARGEST_PRICED)

    def price(self, size: int) -> float:
        """Return the work of this stage in one attempt of this size."""
        return float(self.prices(size + 1)[size])

    def is_underpriced(self, size: int) -> bool:
        """Say whether the hafnians have reached the size beyond which their price stops growing."""
        return self.vertices(size) == LARGEST_PRICED

    def mean_price(self, chances: Array, enough: float) -> float:
        """Return Σ chances[n]·price(n). All prices come at once, so `enough` would save nothing.

        `chances[n]` is the probability of the size n. Other stages may stop the sum once it exceeds
        `enough`.
        """
        return float(chances @ self.prices(len(chances)))

    def task(self, size: int) -> program.Program | None:
        """Return the program for this size's largest hafnian, or None if it needs none."""
        return hafnian_task(vertices) if (vertices := self.vertices(size)) else None

    def footprint(self, backend: Bounded, size: int) -> int:
        """Return the bytes that the largest hafnian of this size needs on the back end."""
        return backend.footprint(task) if (task := self.task(size)) else 0

    def objection(self, backend: Bounded, size: int, room: int) -> str:
        """Say why this size cannot be drawn in `room` bytes, or return "" if it can.

        A back end can split a hafnian that does not fit into many smaller ones, and objects if that
        would take too long. A mode's polynomial is interpolated from up to about one value for each
        vertex. So for that time, a shot is taken to need three hafnians of nearly the full size for
        each vertex, which is a rough allowance for its last few modes.
        """
        task = self.task(size)
        return backend.objection(task, room, times=3 * self.vertices(size)) if task else ""
