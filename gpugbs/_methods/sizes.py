"""How a method describes its shots to the planner (`_planning/`), which does all the judging.

*Work* is a model of time, in units of one vectorised complex multiply-add, and to *price* something
is to estimate its work. Every attempt at a shot takes some base work. Beyond that it may have
*stages*, such as the groups of coupled modes, whose work and memory grow with their *size*. That is
the number of photons or clicks in the stage's hafnians. A method gives the distribution of each
stage's size, and the work and memory of a size.

The option `auto` takes the method with the least work, and different methods draw different samples
from one seed. So that its choice is the same everywhere, no work may depend on the seed or on the
machine.

A *shot* is one sample, and an *attempt* is one try at it, which a condition may reject. Attempts
are made in *batches*, with a *row* of the arrays for each. The *host* is the CPU with its memory,
and a *back end* (`Bounded`) runs the heavy *tasks* on a CPU or GPU. The constants in this file are
chosen, and not derived.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.task import Task
from gpugbs._core.memory import available_memory
from gpugbs._core.types import Array

BATCH_BYTES = 1 << 26  # the host's memory for the attempts that are made at once
RAREST_PRICED = 1e-10  # `auto` ignores the work of sizes this rare, which hardly any run meets


def host_room(bound: int | None) -> int:
    """Return the bytes that are free on the host, within the user's bound on memory, if any."""
    return min(available_memory(), bound or 1 << 62)


class Stage(ABC):
    """A part of a shot whose work and memory grow with its size."""

    limit = 600  # the largest size; more photons could leave the floating-point range
    host_share = 0.0  # the share of its work that stays on the host if a GPU does its tasks

    @abstractmethod
    def price(self, size: int) -> float:
        """Estimate the work of one attempt of this size, even if that is beyond `limit`."""

    def is_underpriced(self, size: int) -> bool:
        """Say whether `price` is only a lower bound, because the size is beyond its model."""
        return size > self.limit

    def mean_price(self, chances: Array, enough: float) -> float:
        """Return Σ chances[n]·price(n). The sum may stop once it exceeds `enough`.

        Sizes with a chance below 10⁻³⁰ are skipped, which saves pricing the far tail.
        """
        work = 0.0
        for size in np.flatnonzero(chances > 1e-30).tolist():
            if work <= enough:
                work += float(chances[size]) * self.price(size)
        return work

    def listing_work(self, size: int) -> float:
        """Return the work of listing patterns, which only the first shot of a size needs.

        Some methods, such as brute force, list the chances of all patterns with one total, and draw
        every shot of that size from the list. The others have no such work.
        """
        return 0.0

    @abstractmethod
    def task(self, size: int) -> Task | None:
        """Return what a back end runs for this size, or None if the host does the work."""

    @abstractmethod
    def footprint(self, backend: Bounded, size: int) -> int:
        """Return the bytes that one attempt of this size needs."""

    def objection(self, backend: Bounded, size: int, room: int) -> str:
        """Say why this size cannot be drawn in `room` bytes, or return "" if it can.

        By default the back end compares the footprint with the room, and its clause reads like "cpu
        has … free".
        """
        return backend.objection(self.footprint(backend, size), room)

    def most_that_fit(self, backend: Bounded) -> int:
        """Return the largest size that this back end can take, with a margin.

        The result is quoted to the user, whose next run may find less memory free. So `for_advice`
        gives a warier copy of the back end, and a little less than its room.
        """
        size, (wary, room) = 0, backend.for_advice()
        while size < self.limit and not self.objection(wary, size + 1, room):
            size += 1
        return size


class Memory(NamedTuple):
    """The bytes that a run needs apart from its stages."""

    wanted: int = 0  # what it takes of the device if there is room
    least: int = 0  # what the device must have
    on_host: int = 0  # what the host must have, whichever device draws the shots


class Sizes:
    """The sizes of a method's shots. This class itself suits shots that all cost the same.

    `base_work` is the work of an attempt apart from its stages. A subclass overrides the members
    that concern it, and the defaults describe a method with no stage and no set-up.
    """

    unit = "photons"  # what a size counts
    stages: Sequence[Stage] = ()
    tasks: Sequence[Task] = ()  # what a back end is asked to do at any size
    # An *amplifier* is the part of a mixed state's light that needs no hafnian.
    has_amplifiers = False  # if so, a shot has photons that are in no stage
    can_cap = False  # whether `max_photons` or `max_clicks`, by the unit, limits the sizes
    # These are the total numbers of clicks that the conditions allow, as indices into `totals`. The
    # range is used only by a method that has those.
    accepted = range(0)
    obstacle = ""  # if no shot can be drawn at all, the message that says why
    # The planner cuts a run into *spans* of shots, and joins those into batches. If this is not 0,
    # it is the length of a span, so batches are multiples of so many shots.
    span_rows = 0
    # A method may make a rare condition more likely. The method `chain` does so with a *herald*,
    # which demands given readings in some modes. These are the classes of such conditions, and the
    # mean number of attempts that meeting them then takes. The planner uses that number in place of
    # its own estimate from how rare those conditions are.
    eased: tuple[type, ...] = ()
    eased_attempts = 1.0

    def __init__(self, modes: int, base_work: float) -> None:
        self.modes, self.base_work = modes, base_work

    @cached_property
    def chances(self) -> list[Array]:
        """For each stage, an array whose entry n is the chance that an attempt has the size n."""
        return []

    @cached_property
    def is_exact(self) -> bool:
        """Whether `chances` describes the sizes themselves, and not just upper bounds on them."""
        return True

    @cached_property
    def totals(self) -> Array | None:
        """A model of the distribution of the total clicks, if the sizes are counted in those.

        Its entry n is the chance of n clicks in a whole attempt.
        """
        return None

    @cached_property
    def acceptance(self) -> float:
        """The chance that an attempt has an `accepted` total."""
        return 1.0

    @cached_property
    def least_rows(self) -> int:
        """The fewest attempts worth making at once, since fewer would be no quicker."""
        return 1

    @property
    def row_bytes(self) -> int:
        """The host's bytes for one attempt of a batch, as an empirical allowance."""
        return 64 * self.modes + 400

    @property
    def max_rows(self) -> int:
        """The most attempts that are made at once. It is at least 16, however large a row is."""
        return max(16, BATCH_BYTES // self.row_bytes)

    def batch_rows(self, backend: Bounded) -> int:
        """Return the fewest attempts that keep this back end busy, or 0 if their work decides."""
        return 0

    def timed_rows(self, backend: Bounded) -> int:
        """Return the fewest attempts whose time on this back end shows that of a long run.

        A dry run, which only forecasts a run's time, times so many. The default of an eighth of a
        batch is chosen to keep that short.
        """
        return self.batch_rows(backend) // 8

    def memory(self, backend: Bounded, shots: int) -> Memory:
        """Return the bytes that a run of so many shots needs apart from its stages."""
        return Memory()

    def set_up_work(self, shots: int) -> float:
        """Estimate the work that is still to be done once, for a run of so many shots."""
        return 0.0

    def run_work(self, shots: int) -> float:
        """Estimate the work of one attempt at each of so many shots, without unlikely sizes."""
        # The largest sizes are left out as long as the run would expect under half a shot of them
        # together, and their chance is below 10⁻⁴. They would dominate the mean, although the run
        # will probably meet none.
        return shots * self.mean_work(min(0.5 / max(1, shots), 1e-4))

    def expected_work(self, enough: float = math.inf) -> float:
        """Return the work by which `auto` compares the methods.

        It is the mean work of one attempt, rare large shots included. Once it is known to exceed
        `enough`, a lower bound will do.

        Only the tail of the chance RAREST_PRICED is left out. The work is infinite if there is an
        `obstacle`.
        """
        if self.obstacle:
            return math.inf
        return self.base_work if self.base_work > enough else self.mean_work(RAREST_PRICED, enough)

    def mean_work(self, rarest: float, enough: float = math.inf) -> float:
        """Return the mean work of an attempt, without each stage's largest and rarest sizes.

        Those that are left out have at most the chance `rarest` together. The sum may stop once it
        exceeds `enough`.
        """
        return self.base_work + self.work_up_to(self.reached(rarest), enough)

    def work_up_to(self, largest: list[int], enough: float = math.inf) -> float:
        """Return the mean work of all stages, without the sizes beyond each one's `largest`."""
        stages, work = zip(self.stages, self.chances, largest, strict=True), 0.0
        for stage, chances, top in stages:
            work += stage.mean_price(chances[: top + 1], enough - work)
        return work

    @cached_property
    def _tails(self) -> list[Array]:
        """For each stage, the chances P(size ≥ n), listed from the largest n down to 0."""
        return [chances[::-1].cumsum() for chances in self.chances]

    def reached(self, chance: float) -> list[int]:
        """Return for each stage the largest n for which P(size ≥ n) exceeds this chance."""
        # P(size ≥ n) falls with n, so it exceeds the chance for just the sizes from 0 to that n.
        return [max(0, int(np.count_nonzero(tail > chance)) - 1) for tail in self._tails]

    def chance_beyond(self, largest: list[int], shots: int) -> float:
        """Return the chance that an attempt exceeds `largest` in some stage, or a bound on it.

        The result needs to be accurate only if it matters to a run of so many shots. This default
        adds up the stages' chances, which is an upper bound, and has no use for `shots`.
        """
        pairs = zip(self.chances, largest, strict=True)
        return float(sum(chances[size + 1 :].sum() for chances, size in pairs))

    def total_for(self, size: int, chance: float) -> int:
        """Return the largest cap under which a stage exceeds `size` with at most this chance.

        A *cap* is a value of `max_photons` or `max_clicks`, which the planner suggests to the user.
        By default one stage may get all the photons, so the cap is the size itself.
        """
        return size


class Foreseeable(Sizes, ABC):
    """Sizes that can be found for each shot at little cost, long before the shot is drawn."""

    can_cap = True

    @abstractmethod
    def foresee(self, shots: Array) -> tuple[Array, Array]:
        """Return the totals of the first attempts at these shots, and their sizes by stage.

        The sizes are shots × stages. They are 0 in an attempt that is sure to be rejected.

        A shot's total is its number of photons or clicks, by the `unit`.
        """


def positive_values(sizes: Array) -> list[int]:
    """Return the distinct sizes above zero, in increasing order."""
    # Counting each value spares the sorting that `np.unique` may do.
    return (np.flatnonzero(np.bincount(sizes)[1:]) + 1).tolist()
