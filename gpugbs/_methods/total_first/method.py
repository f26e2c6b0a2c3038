"""A shot in two halves: its totals, at polynomial cost, and then the places of its photons."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpugbs import _random
from gpugbs._compiled.threads import default_threads
from gpugbs._contract.backend import Backend, Task
from gpugbs._contract.batch import COLLIDED, OUT_OF_RANGE
from gpugbs._errors import CapacityError, tell_terminal
from gpugbs._methods.attempts import first_successes, pilot
from gpugbs._methods.method import RAREST_PRICED, Cost, Method, Needs, Span, cut_into_spans
from gpugbs._methods.options import Options
from gpugbs._methods.total_first import limits
from gpugbs._methods.total_first.group import Group, Shots
from gpugbs._methods.total_first.inputs import Inputs
from gpugbs._methods.total_first.sizes import Sizes
from gpugbs._states.state import GaussianState
from gpugbs._types import Array

_BATCH_BYTES = 1 << 25
_PILOT_WORK = 2e7  # the costliest attempt that a pilot run makes
_PRICING_WORK = 2e9  # for the shots that are priced at once
_LONG_WAIT = 2e10
# The expected number of shots that are too large: above the first a run is refused unseen, since
# it would fail 999 times in 1,000. Below the second it starts unseen.
_HOPELESS, _UNLIKELY = 7.0, 1e-6


@dataclass(frozen=True)
class FirstHalves:
    """One attempt at each of some shots, up to the point where their totals are known."""

    shots: Array
    numbers: Array
    counts: Array | None  # None where the method needs only a total that is fixed anyway
    loops: Array
    group_totals: Array  # shots × groups
    totals: Array
    viable: Array  # False where a condition is already sure to fail

    @property
    def largest(self) -> list[int]:
        """The most photons that each group has to place."""
        return (self.group_totals * self.viable[:, None]).max(axis=0).tolist()

    def part(self, rows: slice) -> "FirstHalves":
        counts = None if self.counts is None else self.counts[rows]
        loops = self.loops[rows] if len(self.loops) > 1 else self.loops
        sums = self.group_totals[rows], self.totals[rows], self.viable[rows]
        return FirstHalves(self.shots[rows], self.numbers[rows], counts, loops, *sums)


class TotalFirst(Method):
    """A subclass says only how a given number of photons is placed in a group of modes."""

    # The first attempts that were priced last. `draw` takes them over, and need not repeat them.
    _priced: FirstHalves | None = None

    def __init__(self, state: GaussianState, options: Options, seed: int) -> None:
        super().__init__(state, options, seed)
        self.key, self.inputs = _random.key_of(seed), Inputs(state, options)
        photons, self.accepted = self.inputs.photons, options.accepted_clicks(state)
        self.groups = [] if photons == 0 else self.make_groups()
        # A mode that is coupled to no other is its own input, so it needs no hafnian.
        self.lone = np.ones(state.modes, dtype=bool)
        for group in self.groups:
            self.lone[group.modes] = False
        self.totals_are_fixed = photons == 0 or (
            photons is not None and len(self.groups) == 1 and not self.lone.any()
        )

    @abstractmethod
    def make_groups(self) -> list[Group]: ...

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_priced": None}

    @property
    def max_rows(self) -> int:
        per_mode = 12 if self.inputs.tilted._mixture.is_pure else 100
        return max(16, _BATCH_BYTES // (per_mode * self.state.modes + 400))

    def cost(self, start: int, stop: int) -> Cost:
        cost = Cost(range(start, stop), largest=[0] * len(self.groups))
        if not cost.shots:
            return cost
        halves, work = next(self._prices(cost.shots))
        totals, counts = np.unique(halves.totals, return_counts=True)
        cost.totals.update(dict(zip(totals.tolist(), counts.tolist(), strict=True)))
        cost.spans, cost.largest = cut_into_spans(start, work), halves.largest
        each = float(work.mean())
        if cost.rest and self._sizes.exact:  # the first shots say little about the tail
            each = self._first_half_work + self._sizes.mean_work(self._likely_largest(cost))
        for group, largest in zip(self.groups, self._likely_largest(cost), strict=True):
            sizes = {*cost.totals, min(largest, group.limit)} - {0}
            cost.once += sum(map(group.listing_work, sizes))
        cost.work = float(work.sum()) + each * len(cost.rest)
        if self.options.condition:
            bounds = limits.bounds_of_attempts(
                self.inputs, self.groups, stop, self.options.collision_free
            )
            cost.largest = list(map(max, cost.largest, bounds))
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
            halves = self._begin(some, np.zeros_like(some), self.totals_are_fixed)
            self._priced = None if self.totals_are_fixed else halves
            work = np.full(len(some), self._first_half_work)
            for group, totals in zip(self.groups, halves.group_totals.T, strict=True):
                sizes = np.minimum(totals * halves.viable, group.limit + 1)
                costs = np.zeros(sizes.max() + 1)
                for size in np.unique(sizes[sizes > 0]).tolist():
                    costs[size] = group.price(size)
                work += costs[sizes]
            yield halves, work

    def tasks(self, cost: Cost) -> Iterator[Task]:
        for group, largest in zip(self.groups, self._largest(cost, _UNLIKELY), strict=True):
            yield from map(group.task, range(min(largest, group.limit), 0, -1))

    def check(self, backend: Backend, cost: Cost, quickly: bool) -> Needs:
        memory, risk = self._check_capacity(backend, cost, quickly)
        if not (self.options.condition and cost.work):
            return Needs(memory, 1.0, risk)
        total = max(cost.largest, default=0)
        fewer = self._affordable_total(total, _PILOT_WORK)
        if fewer == total or self.options.most_clicks is not None:
            return Needs(memory, self._pilot(backend), risk)
        smaller = type(self)(self.state, self.options.with_fewer_photons(total, fewer), seed=0)
        attempts = smaller._pilot(backend, f", even with only {smaller.inputs.most} photons")
        return Needs(memory, limits.extrapolate_attempts(self.inputs, attempts, fewer, total), risk)

    def _check_capacity(self, backend: Backend, cost: Cost, quickly: bool) -> tuple[int, float]:
        """The bytes for the largest shot, and the risk that is left open.

        The distribution settles most runs. Otherwise all totals are drawn, up to the first that
        is too large.
        """
        check = partial(limits.check_capacity, self.name, self.inputs, self.groups, backend)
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

    def _pilot(self, backend: Backend, remark: str = "") -> float:
        return pilot(partial(self._attempt, backend), self.max_rows, self.options.condition, remark)

    def rehearsal(self, cost: Cost, work: float) -> tuple[GaussianState, Options]:
        largest = max(cost.totals)
        fewer = self._affordable_total(largest, work)
        return self.state, self.options.with_fewer_photons(largest, fewer)

    def _affordable_total(self, total: int, work: float) -> int:
        """The largest of total, total − 2, … for which a shot takes at most this much work."""

        def price(group: Group) -> float:
            photons = min(total, group.limit)
            return group.listing_work(photons) + group.work(photons)

        while total > 2 and max(map(price, self.groups), default=0) > work:
            total -= 2
        return total

    def draw(self, backend: Backend, start: int, stop: int) -> Array:
        attempt = partial(self._attempt, backend)
        return first_successes(attempt, start, stop, self.max_rows, self.options.condition)

    def _attempt(self, backend: Backend, shots: Array, numbers: Array) -> tuple[Array, Array]:
        if (priced := self._priced) is not None and not numbers.any():
            first = shots[0] - priced.shots[0]
            if 0 <= first <= len(priced.shots) - len(shots):
                return self._finish(backend, priced.part(slice(first, first + len(shots))))
        skips = self.totals_are_fixed and not any(group.needs_inputs for group in self.groups)
        return self._finish(backend, self._begin(shots, numbers, skips))

    def _begin(self, shots: Array, numbers: Array, skip_inputs: bool) -> FirstHalves:
        counts, loops = None, np.zeros((1, 0))
        if skip_inputs:
            totals = np.full(len(shots), self.inputs.photons)
            group_totals = np.repeat(totals[:, None], len(self.groups), axis=1)
        else:
            threads = self.options.threads or default_threads()
            counts, loops = self.inputs.draw(self.key, shots, numbers, threads)
            totals = counts.sum(axis=1)
            group_totals = np.empty((len(shots), len(self.groups)), dtype=np.int64)
            for index, group in enumerate(self.groups):
                whole = len(group.modes) == self.state.modes
                group_totals[:, index] = totals if whole else counts[:, group.modes].sum(axis=1)
        viable = totals >= self.accepted.start
        if self.options.collision_free:
            viable &= (group_totals <= [len(group.modes) for group in self.groups]).all(axis=1)
            if counts is not None:
                viable &= (counts[:, self.lone] <= 1).all(axis=1)
        return FirstHalves(shots, numbers, counts, loops, group_totals, totals, viable)

    def _finish(self, backend: Backend, halves: FirstHalves) -> tuple[Array, Array]:
        """The patterns, and which of them meet the conditions."""
        modes, viable = self.state.modes, halves.viable.copy()
        patterns = np.zeros((len(halves.shots), modes), dtype=np.int32)
        if halves.counts is not None and self.lone.any():
            patterns[:, self.lone] = halves.counts[:, self.lone]
        for index, group in enumerate(self.groups):
            totals = halves.group_totals[:, index] * viable
            for total in np.unique(totals[totals > 0]).tolist():
                rows = np.flatnonzero(totals == total)
                batch = group.place(backend, self._shots(halves, rows, index, total))
                if (batch.status == OUT_OF_RANGE).any():
                    raise CapacityError(
                        f"a shot with {total} photons left the range of {self.options.precision} "
                        "precision; use double precision, or a lower max_photons"
                    )
                viable[rows] = kept = batch.status != COLLIDED
                cells = rows[kept, None] * modes + group.modes[batch.vertices[kept, :total]]
                np.add.at(patterns.reshape(-1), cells.ravel(), np.int32(1))
        if self.options.detector == "threshold":
            np.minimum(patterns, 1, out=patterns)
        if self.options.most_clicks is not None:
            viable &= np.isin(patterns.sum(axis=1), self.accepted)
        return patterns, viable

    def _shots(self, halves: FirstHalves, rows: Array, index: int, total: int) -> Shots:
        group, counts, loops = self.groups[index], None, halves.loops
        uniforms = _random.uniforms(
            self.key,
            halves.shots[rows],
            halves.numbers[rows],
            _random.PLACEMENT + index,
            group.random_numbers(total),
        )
        if group.needs_inputs and halves.counts is not None:
            counts, loops = halves.counts[rows], loops[rows] if len(loops) > 1 else loops
        return Shots(total, uniforms, counts, loops, self.options.collision_free)
