"""A shot in two halves: its totals, at polynomial cost, and then the places of its photons."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from gpugbs import _random
from gpugbs._backends.bounded import Bounded
from gpugbs._compiled.jit import kernel
from gpugbs._contract.backend import Task
from gpugbs._contract.batch import COLLIDED, LOST_DIGITS, OUT_OF_RANGE, Stream
from gpugbs._errors import CapacityError, tell_terminal
from gpugbs._methods import long_runs
from gpugbs._methods.attempts import first_successes, pilot
from gpugbs._methods.method import RAREST_PRICED, Cost, Method, Needs, Span, cut_into_spans
from gpugbs._methods.options import Options
from gpugbs._methods.total_first import limits
from gpugbs._methods.total_first.counts import Drawn
from gpugbs._methods.total_first.group import Group, Shots
from gpugbs._methods.total_first.inputs import Inputs
from gpugbs._methods.total_first.sizes import Sizes
from gpugbs._methods.total_first.urn import add_photons
from gpugbs._states.state import GaussianState
from gpugbs._types import Array

_BATCH_BYTES = 1 << 25
_PILOT_WORK = 2e7  # the costliest attempt that a pilot run makes
_PRICING_WORK = 2e9  # for the shots that are priced at once
_LONG_WAIT = 2e10
_PHOTONS_AT_ONCE = 1 << 22
_RARELY = 0.01  # how often a pilot or a rehearsal may pass the size that it can afford
# The expected number of shots that are too large: above the first a run is refused unseen, since
# it would fail 999 times in 1,000. Below the second it starts unseen.
_HOPELESS, _UNLIKELY = 7.0, 1e-6


@dataclass(frozen=True)
class FirstHalves:
    """One attempt at each of some shots, up to the point where their totals are known."""

    shots: Array
    numbers: Array
    drawn: Drawn  # it has no counts or loops where the totals alone are needed
    group_totals: Array  # shots × groups
    totals: Array
    viable: Array  # False where a condition is already sure to fail

    @property
    def largest(self) -> list[int]:
        """The most photons that each group has to place."""
        return (self.group_totals * self.viable[:, None]).max(axis=0).tolist()

    def part(self, rows: slice) -> "FirstHalves":
        counts, added, loops = self.drawn
        drawn = Drawn(counts[rows], added[rows], loops[rows] if len(loops) > 1 else loops)
        sums = self.group_totals[rows], self.totals[rows], self.viable[rows]
        return FirstHalves(self.shots[rows], self.numbers[rows], drawn, *sums)


class TotalFirst(Method):
    """A subclass says only how a given number of photons is placed in a group of modes."""

    uses_amplifiers: ClassVar[bool] = True
    # The first attempts that were priced last. `draw` takes them over, and need not repeat them.
    _priced: FirstHalves | None = None

    def __init__(self, state: GaussianState, options: Options, seed: int) -> None:
        super().__init__(state, options, seed)
        self.key, self.inputs = _random.key_of(seed), Inputs(state, options, self.uses_amplifiers)
        self.accepted = options.accepted_clicks(state)
        self.groups = [] if self.inputs.photons == 0 else self.make_groups()
        # A mode that is coupled to no other is its own input, so it needs no hafnian.
        self.lone = np.ones(len(self.inputs.mixture.inputs.homes), dtype=bool)
        for group in self.groups:
            self.lone[group.inputs] = False
        self.totals_need_no_counts = self.inputs.photons == 0 or (
            self.inputs.is_direct and len(self.groups) == 1 and not self.lone.any()
        )

    @abstractmethod
    def make_groups(self) -> list[Group]: ...

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_priced": None}

    @property
    def max_rows(self) -> int:
        per_mode = 12 if self.inputs.mixture.is_pure else 100
        return max(16, _BATCH_BYTES // (per_mode * self.state.modes + 400))

    def cost(self, start: int, stop: int) -> Cost:
        cost = Cost(range(start, stop), largest=[0] * len(self.groups))
        if not cost.shots:
            return cost
        halves, work = next(self._prices(cost.shots))
        totals, counts = np.unique(halves.totals, return_counts=True)
        cost.totals.update(dict(zip(totals.tolist(), counts.tolist(), strict=True)))
        cost.spans, cost.largest = cut_into_spans(start, work), halves.largest
        cost.sizes = [np.bincount(sizes * halves.viable) for sizes in halves.group_totals.T]
        each, likely = float(work.mean()), self._likely_largest(cost)
        if cost.rest and self._sizes.exact:  # the first shots say little about the tail
            each = self._first_half_work + self._sizes.mean_work(likely)
        for group, sizes, largest in zip(self.groups, halves.group_totals.T, likely, strict=True):
            met = np.minimum(np.append(sizes * halves.viable, largest), group.limit)
            cost.once += sum(map(group.listing_work, _positive_values(met)))
        cost.work = float(work.sum()) + each * len(cost.rest)
        if self.options.condition:
            cost.largest = list(map(max, cost.largest, self._sizes.reached(limits.UNMET / stop)))
        return cost

    def expected_work(self, enough: float) -> float:
        if (work := self._first_half_work) > enough or not self.groups:
            return work
        return work + self._sizes.mean_work(self._sizes.reached(RAREST_PRICED), enough)

    def spans(self, shots: range) -> Iterator[list[Span]]:
        for halves, work in self._prices(shots):
            yield cut_into_spans(int(halves.shots[0]), work)

    @property
    def _first_half_work(self) -> float:
        return 300 + 4 * self.state.modes + self.inputs.work

    @cached_property
    def _sizes(self) -> Sizes:
        return Sizes(self.inputs, self.groups, self.options.collision_free)

    def _largest(self, cost: Cost, count: float) -> list[int]:
        """The first shots' largest sizes, or those that `count` of the rest should reach."""
        if not cost.rest:
            return cost.largest
        return list(map(max, cost.largest, self._sizes.reached(count / len(cost.rest))))

    def _likely_largest(self, cost: Cost) -> list[int]:
        return self._largest(cost, 0.5) if cost.rest and self._sizes.exact else cost.largest

    def _prices(self, shots: range) -> Iterator[tuple[FirstHalves, Array]]:
        """The first attempts at some shots after another, and the work of each."""
        rows = min(self.max_rows, max(16, int(_PRICING_WORK / self.inputs.work)))
        for first in shots[::rows]:
            some = np.arange(first, min(first + rows, shots.stop))
            halves = self._begin(some, np.zeros_like(some), self.totals_need_no_counts)
            self._priced = None if self.totals_need_no_counts else halves
            work = np.full(len(some), self._first_half_work)
            for group, totals in zip(self.groups, halves.group_totals.T, strict=True):
                sizes = np.minimum(totals * halves.viable, group.limit + 1)
                costs = np.zeros(sizes.max() + 1)
                for size in _positive_values(sizes):
                    costs[size] = group.price(size)
                work += costs[sizes]
            yield halves, work

    def tasks(self, cost: Cost) -> Iterator[Task]:
        for group, largest in zip(self.groups, self._largest(cost, _UNLIKELY), strict=True):
            yield from filter(None, map(group.task, range(min(largest, group.limit), 0, -1)))

    def check(self, backend: Bounded, cost: Cost, quickly: bool) -> Needs:
        memory, risk = self._check_capacity(backend, cost, quickly)
        attempts = self._attempts(backend, cost) if self.options.condition and cost.work else 1.0
        if not (cost.work and self.groups):
            return Needs(memory, attempts, risk)
        shots, work, unsplit = self._work_by_size(backend, cost, backend.room_for(memory))
        notice = ""
        if self.inputs.photons is None:
            cap = partial(self._cap, len(cost.shots))
            notice = long_runs.notice(backend, shots, work * attempts, cap)
        return Needs(memory, attempts, risk, 1 + (work.sum() - unsplit) / cost.work, notice)

    def _work_by_size(self, backend: Bounded, cost: Cost, room: int) -> tuple[Array, Array, float]:
        """The shots of each size, their work on this device, and all work as `cost` prices it."""
        likely = self._likely_largest(cost)
        (shots, work), unsplit = np.zeros((2, max(likely) + 1)), 0.0
        for group, first, chances in zip(self.groups, cost.sizes, self._sizes.chances, strict=True):
            counts = np.zeros(len(shots))
            counts[: len(first)] = first
            if self._sizes.exact:
                counts[: len(chances)] += len(cost.rest) * chances[: len(shots)]
            else:
                counts *= len(cost.shots) / first.sum()
            shots += counts / len(self.groups)
            for size in (np.flatnonzero(counts[1 : group.limit + 1] > 1e-3) + 1).tolist():
                work[size] += counts[size] * group.device_work(backend, size, room)
                unsplit += counts[size] * group.price(size)
        work[0] = len(cost.shots) * self._first_half_work
        return shots, work, unsplit + work[0]

    def _cap(self, shots: int, size: int) -> tuple[str, float]:
        most = self._sizes.total_for(size, 1 / shots)
        return f"max_photons={most}", self.state._totals.probability_above(most)

    def _attempts(self, backend: Bounded, cost: Cost) -> float:
        """For each shot, under a condition."""
        size = max(cost.largest, default=0)
        affordable = self._affordable_size(size, _PILOT_WORK)
        if affordable == size or self.options.most_clicks is not None:
            return self._pilot(backend)
        total, fewer = size, self._sizes.total_for(affordable, _RARELY)
        if self.inputs.amplifiers:
            total = self.inputs.most or self.state.modes
        if fewer >= total:
            return self._pilot(backend)
        smaller = type(self)(self.state, self.options.with_fewer_photons(total, fewer), seed=0)
        attempts = smaller._pilot(backend, f", even with only {smaller.inputs.most} photons")
        return limits.extrapolate_attempts(self.inputs, attempts, fewer, total)

    def _check_capacity(self, backend: Bounded, cost: Cost, quickly: bool) -> tuple[int, float]:
        """The bytes for the largest shot, and the risk that is left open.

        The distribution settles most runs. Otherwise all totals are drawn, up to the first that
        is too large.
        """

        def total_for(size: int, chance: float) -> int:
            return self._sizes.total_for(size, chance)

        about = self.name, self.inputs, self.groups, total_for, backend, max(1, cost.shots.stop)
        check = partial(limits.check_capacity, *about)
        memory = check(cost.largest)
        if not cost.rest or self.options.condition:  # its bounds hold for all shots
            return memory, 0.0
        if self._sizes.exact:
            memory = check(self._largest(cost, _HOPELESS))
        with suppress(CapacityError):
            memory = check(self._likely_largest(cost))
            check(self._largest(cost, _UNLIKELY))
            return memory, 0.0
        if quickly:
            available = backend.memory()
            fits = [limits.most_that_fit(group, backend, available) for group in self.groups]
            return memory, -math.expm1(-len(cost.rest) * self._sizes.beyond(fits))
        if len(cost.rest) * self._first_half_work > _LONG_WAIT:
            tell_terminal("a shot may be too large, so every shot's total is drawn first")
        largest = cost.largest
        for halves, _ in self._prices(cost.rest):
            if (larger := list(map(max, largest, halves.largest))) != largest:
                memory, largest = check(larger), larger
        return memory, 0.0

    def _pilot(self, backend: Bounded, remark: str = "") -> float:
        return pilot(partial(self._attempt, backend), self.max_rows, self.options.condition, remark)

    def rehearsal(self, cost: Cost, work: float) -> tuple[GaussianState, Options]:
        size, total = max(cost.largest, default=0), max(cost.totals)
        if (affordable := self._affordable_size(size, work)) == size:
            return self.state, self.options
        fewer = self._sizes.total_for(affordable, _RARELY)
        fewer -= (total - fewer) % 2 * (fewer > 2)  # the other parity may be impossible
        return self.state, self.options.with_fewer_photons(total, fewer)

    def explanation(self) -> str:
        if not self.groups:
            return "no modes are coupled, so every count is drawn directly"
        ways = [
            group.way(size)
            for group, chances in zip(self.groups, self._sizes.chances, strict=True)
            for size in (np.flatnonzero(chances[1 : group.limit + 1] > 1e-6) + 1).tolist()
        ]
        placing = " or ".join(dict.fromkeys(ways or ["hafnians"]))
        if not self.inputs.amplifiers:
            return f"photons are placed by {placing}"
        share = self.inputs.inner._totals.mean() / self.state._totals.mean()
        return f"an amplifier adds {1 - share:.0%} of the light, and {placing} place the rest"

    def _affordable_size(self, total: int, work: float) -> int:
        """The largest of total, total − 2, … for which a group takes at most this much work."""

        def price(group: Group) -> float:
            photons = min(total, group.limit)
            return group.listing_work(photons) + group.work(photons)

        while total > 2 and max(map(price, self.groups), default=0) > work:
            total -= 2
        return total

    def draw(self, backend: Bounded, start: int, stop: int) -> Array:
        return self.draw_into(backend, start, np.zeros((stop - start, self.state.modes), np.int32))

    def draw_into(self, backend: Bounded, start: int, zeros: Array) -> Array:
        attempt, shots = partial(self._attempt, backend), (start, start + len(zeros))
        first = partial(attempt, zeros=zeros)
        return first_successes(attempt, *shots, self.max_rows, self.options.condition, first)

    def _attempt(
        self, backend: Bounded, shots: Array, numbers: Array, zeros: Array | None = None
    ) -> tuple[Array, Array]:
        if zeros is None:
            zeros = np.zeros((len(shots), self.state.modes), dtype=np.int32)
        if (priced := self._priced) is not None and not numbers.any():
            first = shots[0] - priced.shots[0]
            if 0 <= first <= len(priced.shots) - len(shots):
                return self._finish(backend, priced.part(slice(first, first + len(shots))), zeros)
        skips = self.totals_need_no_counts and not any(each.needs_inputs for each in self.groups)
        return self._finish(backend, self._begin(shots, numbers, skips), zeros)

    def _begin(self, shots: Array, numbers: Array, skip_counts: bool) -> FirstHalves:
        if skip_counts:
            added = self.inputs.draw_added(self.key, shots, numbers)
            drawn = Drawn(np.zeros((len(shots), 0), dtype=np.int32), added, np.zeros((1, 0)))
            totals = np.full(len(shots), self.inputs.photons)
            group_totals = np.repeat(totals[:, None], len(self.groups), axis=1)
            group_totals -= added.sum(axis=1, keepdims=True)
        else:
            drawn = self.inputs.draw(self.key, shots, numbers, self.threads)
            group_totals = np.empty((len(shots), len(self.groups)), dtype=np.int64)
            for index, group in enumerate(self.groups):
                group_totals[:, index] = drawn.counts[:, group.inputs].sum(axis=1)
            others = drawn.counts[:, self.lone].sum(axis=1) + drawn.added.sum(axis=1)
            totals = group_totals.sum(axis=1) + others
        viable = totals >= self.accepted.start
        if self.options.collision_free:
            viable &= totals <= self.state.modes
            viable &= (group_totals <= [len(group.modes) for group in self.groups]).all(axis=1)
            if not skip_counts:
                viable &= (drawn.counts[:, self.lone] <= 1).all(axis=1)
        return FirstHalves(shots, numbers, drawn, group_totals, totals, viable)

    def _finish(
        self, backend: Bounded, halves: FirstHalves, patterns: Array
    ) -> tuple[Array, Array]:
        """Fill in the patterns, which are zero. Return them, and which meet the conditions."""
        viable, (counts, added, _) = halves.viable.copy(), halves.drawn
        if counts.size and self.lone.any():
            patterns[:, self.inputs.mixture.inputs.homes[self.lone]] = counts[:, self.lone]
        for index in range(len(self.groups)):
            totals = halves.group_totals[:, index] * viable
            for total in _positive_values(totals):
                rows = np.flatnonzero(totals == total)
                for some in np.array_split(rows, 1 + len(rows) * total // _PHOTONS_AT_ONCE):
                    viable[some] = self._place(backend, halves, some, index, patterns)
        if added.any():
            identities, most = (self.key, halves.shots, halves.numbers), int(halves.totals.max())
            add_photons(self.inputs.amplifiers, patterns, added, *identities, most)
            if self.options.collision_free:
                viable &= patterns.max(axis=1) <= 1
        if self.options.detector == "threshold":
            np.minimum(patterns, 1, out=patterns)
        if self.options.most_clicks is not None:
            viable &= np.isin(patterns.sum(axis=1), self.accepted)
        return patterns, viable

    def _place(
        self, backend: Bounded, halves: FirstHalves, rows: Array, index: int, patterns: Array
    ) -> Array:
        """Add one group's photons to rows that have equally many. Return which had no collision."""
        group, total = self.groups[index], int(halves.group_totals[rows[0], index])
        identities = self.key, halves.shots[rows], halves.numbers[rows]
        stream = Stream(*identities, _random.PLACEMENT + index, group.random_numbers(total))
        counts = c = gamma = np.zeros((1, 0))
        if group.needs_inputs:
            counts, _, loops = halves.drawn
            counts, loops = counts[rows, group.inputs], loops[rows] if len(loops) > 1 else loops
            c, gamma = loops[:, : len(self.lone)][:, group.inputs], loops[:, len(self.lone) :]
            gamma = gamma if len(group.modes) == self.state.modes else gamma[:, group.modes]
        shots = Shots(total, stream, counts, c, gamma, self.options.collision_free, self.threads)
        batch = group.place(backend, shots)
        if (batch.status == OUT_OF_RANGE).any():
            raise CapacityError(
                f"a shot with {total} photons left the range of numbers; use a lower max_photons"
                + ", or double precision" * (self.options.precision == "single")
            )
        if (batch.status == LOST_DIGITS).any():
            raise CapacityError(
                f"a shot with {total} photons in few modes cancels too heavily for double "
                "precision; use a lower max_photons"
            )
        kept = batch.status != COLLIDED
        _count_photons(patterns, rows, kept, batch.vertices, total, group.modes)
        return kept


def _positive_values(sizes: Array) -> list[int]:
    return (np.flatnonzero(np.bincount(sizes)[1:]) + 1).tolist()


@kernel
def _count_photons(
    patterns: Array, rows: Array, kept: Array, vertices: Array, total: int, modes: Array
) -> None:
    for shot in range(len(rows)):
        for photon in range(total if kept[shot] else 0):
            patterns[rows[shot], modes[vertices[shot, photon]]] += 1
