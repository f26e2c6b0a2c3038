"""Estimate what a run will cost.

The first shots' totals are drawn, so their cost is known one by one. The rest are priced by the
distribution of their *sizes*, the numbers of photons that each group has to place (`sizes.py`).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._core.types import Array
from gpugbs._methods.method import RAREST_PRICED, Cost, cut_into_spans
from gpugbs._methods.options import Options
from gpugbs._methods.total_first.drawing import Drawing, FirstHalves, positive_values
from gpugbs._methods.total_first.group import Group
from gpugbs._methods.total_first.sizes import Sizes
from gpugbs._states.state import State

_BATCH_BYTES = 1 << 25
_PRICING_WORK = 2e9  # the most work for the first halves that are drawn at once
_TYPICAL_SHOTS = 301  # the shots over which the median work is taken
RARELY = 0.01  # how often a pilot or a rehearsal may pass the size that it can afford
# A size that a run's first attempts meet with less than this chance is safe to ignore: not one of
# a thousand attempts for each shot is expected to reach it.
UNMET = 1e-5


class Pricing:
    """Answers the questions of `Method` about work, for a method that draws totals first."""

    def __init__(self, drawing: Drawing, restarts: bool) -> None:
        self.drawing, self.restarts = drawing, restarts  # whether a condition starts shots again
        self.state, self.inputs, self.groups = drawing.state, drawing.inputs, drawing.groups

    @property
    def max_rows(self) -> int:
        per_mode = 12 if self.inputs.mixture.is_pure else 100
        return max(16, _BATCH_BYTES // (per_mode * self.state.modes + 400))

    def cost(self, start: int, stop: int) -> Cost:
        cost = Cost(range(start, stop), largest=[0] * len(self.groups))
        if not cost.shots:
            return cost
        halves, work = next(self.prices(cost.shots))
        totals, counts = np.unique(halves.totals, return_counts=True)
        cost.totals.update(dict(zip(totals.tolist(), counts.tolist(), strict=True)))
        cost.spans, cost.largest = cut_into_spans(start, work), halves.largest
        cost.sizes = [np.bincount(sizes * halves.viable) for sizes in halves.group_totals.T]
        each, likely = float(work.mean()), self.likely_largest(cost)
        if cost.rest and self.sizes.exact:  # the first shots say little about the tail
            each = self.first_half_work + self.sizes.mean_work(likely)
        for group, sizes, largest in zip(self.groups, halves.group_totals.T, likely, strict=True):
            met = np.minimum(np.append(sizes * halves.viable, largest), group.limit)
            cost.once += sum(map(group.listing_work, positive_values(met)))
        cost.work = float(work.sum()) + each * len(cost.rest)
        if self.restarts:
            cost.largest = list(map(max, cost.largest, self.sizes.reached(UNMET / stop)))
        return cost

    def expected_work(self, enough: float) -> float:
        if (work := self.first_half_work) > enough or not self.groups:
            return work
        return work + self.sizes.mean_work(self.sizes.reached(RAREST_PRICED), enough)

    def typical_work(self) -> tuple[float, bool]:
        """Return the median work of some shots, and whether that shot is too large to price."""
        halves, work = next(self.prices(range(_TYPICAL_SHOTS)))
        middle = work.argsort()[len(work) // 2]
        limits = [group.limit for group in self.groups]
        return float(work[middle]), bool((halves.group_totals[middle] > limits).any())

    @property
    def first_half_work(self) -> float:
        """Estimate the work of one shot, apart from placing its groups' photons."""
        return 300 + 4 * self.state.modes + self.inputs.work

    @cached_property
    def sizes(self) -> Sizes:
        most = None
        if self.drawing.options.collision_free:  # more photons are turned down at no cost
            most = [
                len(group.modes) if self.drawing.stops_at_collisions else self.state.detectors
                for group in self.groups
            ]
        return Sizes(self.inputs, self.groups, most)

    def largest(self, cost: Cost, count: float) -> list[int]:
        """Return each group's largest size in the run.

        It is the largest among the first shots, or the size that `count` of the remaining shots are
        expected to reach, whichever is more.
        """
        if not cost.rest:
            return cost.largest
        return list(map(max, cost.largest, self.sizes.reached(count / len(cost.rest))))

    def likely_largest(self, cost: Cost) -> list[int]:
        """Return the largest size that each group will probably meet in the run."""
        return self.largest(cost, 0.5) if cost.rest and self.sizes.exact else cost.largest

    def prices(self, shots: range) -> Iterator[tuple[FirstHalves, Array]]:
        """Yield the first halves of these shots in batches, with the work of each shot."""
        rows = min(self.max_rows, max(16, int(_PRICING_WORK / self.inputs.work)))
        for first in shots[::rows]:
            some = np.arange(first, min(first + rows, shots.stop))
            halves = self.drawing.begin(
                some, np.zeros_like(some), self.drawing.totals_need_no_counts
            )
            self.drawing.priced = None if self.drawing.totals_need_no_counts else halves
            work = np.full(len(some), self.first_half_work)
            for group, totals in zip(self.groups, halves.group_totals.T, strict=True):
                sizes = np.minimum(totals * halves.viable, group.limit + 1)
                costs = np.zeros(sizes.max() + 1)
                for size in positive_values(sizes):
                    costs[size] = group.price(size)
                work += costs[sizes]
            yield halves, work

    def work_by_size(self, backend: Bounded, cost: Cost, room: int) -> tuple[Array, Array, float]:
        """Return the expected shots of each size, their work on this device, and the unsplit work.

        The second includes the splitting of tasks that do not fit into `room` bytes, and its entry
        0 holds all first halves. The third is the sum of all work as `cost` prices it.
        """
        likely = self.likely_largest(cost)
        (shots, work), unsplit = np.zeros((2, max(likely) + 1)), 0.0
        for group, first, chances in zip(self.groups, cost.sizes, self.sizes.chances, strict=True):
            counts = np.zeros(len(shots))
            counts[: len(first)] = first
            if self.sizes.exact:
                counts[: len(chances)] += len(cost.rest) * chances[: len(shots)]
            else:
                counts *= len(cost.shots) / first.sum()
            shots += counts / len(self.groups)
            for size in (np.flatnonzero(counts[1 : group.limit + 1] > 1e-3) + 1).tolist():
                work[size] += counts[size] * group.device_work(backend, size, room)
                unsplit += counts[size] * group.price(size)
        work[0] = len(cost.shots) * self.first_half_work
        return shots, work, unsplit + work[0]

    def rehearsal(self, cost: Cost, work: float) -> tuple[State, Options]:
        size, total = max(cost.largest, default=0), max(cost.totals)
        if (affordable := self.affordable_size(size, work)) == size:
            return self.state, self.drawing.options
        fewer = self.sizes.total_for(affordable, RARELY)
        fewer -= (total - fewer) % 2 * (fewer > 2)  # the other parity may be impossible
        return self.state, with_fewer_photons(self.drawing.options, total, fewer)

    def explanation(self) -> str:
        if not self.groups:
            return "no modes are coupled, so every count is drawn directly"
        strategies = [
            group.strategy(size)
            for group, chances in zip(self.groups, self.sizes.chances, strict=True)
            for size in (np.flatnonzero(chances[1 : group.limit + 1] > 1e-6) + 1).tolist()
        ]
        placing = " or ".join(dict.fromkeys(strategies or ["hafnians"]))
        if not self.inputs.amplifiers:
            return f"photons are placed by {placing}"
        share = self.inputs.inner.totals.mean() / self.state.totals.mean()
        return f"an amplifier adds {1 - share:.0%} of the light, and {placing} place the rest"

    def affordable_size(self, total: int, work: float) -> int:
        """Return the largest of total, total − 2, … that costs no group more than `work`."""

        def price(group: Group) -> float:
            photons = min(total, group.limit)
            return group.listing_work(photons) + group.work(photons)

        while total > 2 and max(map(price, self.groups), default=0) > work:
            total -= 2
        return total


def with_fewer_photons(options: Options, largest: int, fewer: int) -> Options:
    """Return options under which shots of up to `largest` photons have at most `fewer`.

    Heralds, and conditions on clicks that so few photons might not meet, are dropped.
    """
    if fewer >= largest:
        return options
    if options.herald or max(options.clicks or 0, options.min_clicks or 0) > fewer:
        freer = options.replace(clicks=None, min_clicks=None, herald=None)
        return with_fewer_photons(freer, largest, fewer)
    if options.photons is None:
        return options.replace(max_photons=fewer)
    return options.replace(photons=options.photons - (largest - fewer))
