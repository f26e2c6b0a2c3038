"""The method `chain`: the exact chain rule, for heralds and for shallow circuits.

A shot is drawn as follows (docs/methods.md, and `mode_by_mode/reading.py` for the formulas):

1. Heterodyne all modes, which is one draw from a normal distribution.
2. For one mode after another, take its heterodyne outcome back, and draw its count given all the
   other outcomes. That takes a polynomial whose values are loop hafnians of the earlier photons.
3. Find that polynomial from a table over the *open* photons, which still have an edge to a mode
   that is not yet measured (`by_frontier.py`). In a shallow circuit they are few (`shallow.py`). In
   a dense state, a shot whose table grows too large starts over with hafnians from a back end, and
   the same random numbers (`mode_by_mode/by_hafnians.py`).

A herald is met in one of two ways, between which `plan.py` chooses. Either the state is *tilted*,
which reweights each photon so that the herald becomes typical (`set_up.py`), or the herald's
photons are taken out of the state first (`subtraction.py`).
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.task import Task
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import setting
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes
from gpugbs._measurement.conditions import Herald, TotalPhotons
from gpugbs._measurement.measurement import MAX_FIXED_TOTAL, Measurement
from gpugbs._methods.chain.by_frontier import ENTRY_BYTES, ByFrontier, host_room
from gpugbs._methods.chain.plan import HeraldPlan, herald_plan
from gpugbs._methods.chain.prices import Prices
from gpugbs._methods.chain.set_up import Prepared, own_herald, prepare
from gpugbs._methods.chain.shallow import band_of
from gpugbs._methods.chain.subtraction import subtraction_task
from gpugbs._methods.method import RAREST_PRICED, Cost, Method, Needs
from gpugbs._methods.mode_by_mode.by_hafnians import HOST_SHARE, ByHafnians, hafnian_task, objection
from gpugbs._methods.mode_by_mode.head_start import HeadStart
from gpugbs._methods.mode_by_mode.reading import MEASURED, NEEDS_HAFNIANS
from gpugbs._methods.options import Options
from gpugbs._probabilities.rough import rough_acceptance
from gpugbs._states.state import State

# `auto` considers a shallow circuit that connects at least the first of these numbers of modes, and
# a herald on a state with few inputs up to the second.
_LEAST_LONGEST, _MOST_NARROW_MODES = 12, 2048
_MOST_DISPLACED = 30.0  # photons in a mode; twice as many can cancel all digits
_MOST_RISK = 0.01  # the accepted chance of a shot that is too large, in the whole run
_BATCH_BYTES = 1 << 26
_RAREST_TOTAL = 1e-4  # the chance of a fixed total, once it has been tilted, that `auto` accepts


class Chain(Method):
    name = "chain"

    @classmethod
    def is_automatic(cls, state: State, options: Options) -> bool:
        """Say whether the run has a herald or a shallow circuit that suits this method.

        Elsewhere it is never the cheapest, and pricing it would only take time.
        """
        if own_herald(state, options.measurement) is not None:
            is_of_use = state.modes <= _MOST_NARROW_MODES or not state.is_narrow
            is_of_use = is_of_use and not _has_elusive_total(state, options.photons)
        else:
            band = band_of(state) if state.modes >= _LEAST_LONGEST else None
            is_of_use = band is not None and band.longest >= max(_LEAST_LONGEST, 2 * band.width)
        return is_of_use and np.abs(state.single_modes.amplitude).max() ** 2 <= _MOST_DISPLACED

    @property
    def precision(self) -> str:
        return "double"

    @property
    def least_rows(self) -> int:
        return min(self.max_rows, 1 + int(3e6 / self._usual_work))

    @cached_property
    def filters(self) -> Measurement:
        """A herald whose photons are counted and subtracted is met by every attempt."""
        is_met = self._plan.subtracts and self.measurement.detector.counts_photons
        return self.measurement.without(Herald) if is_met else self.measurement

    @cached_property
    def _prices(self) -> Prices:
        return Prices(self.state, self.measurement, self._plan.subtracts)

    @cached_property
    def _usual_work(self) -> float:
        return self._attempt_work(1e-4)

    def _attempt_work(self, rarest: float) -> float:
        return self._plan.attempt_work(self._prices, rarest)

    @cached_property
    def _plan(self) -> HeraldPlan:
        return herald_plan(self.state, self.measurement)

    def expected_attempts(self) -> float:
        others, total = self.filters.only(Herald, TotalPhotons), self.filters.find(TotalPhotons)
        attempts = self._plan.attempts
        if own_herald(self.state, self.measurement) is not None:
            others = others.without(Herald)
        if total and total.least == total.most:
            others, attempts = others.without(TotalPhotons), attempts * (1 + 3 * total.most**0.5)
        return attempts / rough_acceptance(self.state, others)

    def expected_work(self, enough: float) -> float:
        return self._attempt_work(RAREST_PRICED)

    def typical_work(self) -> tuple[float, bool]:
        return self._prices.work(0.5), False

    def explanation(self) -> str:
        clause = "modes are measured one by one"
        if band := self._prices.band:
            clause += f", each linked to at most the next {band.width}"
        if self._plan.subtracts:
            return f"{clause}, after the herald's photons have been taken out"
        if own_herald(self.state, self.measurement) is not None:
            return f"{clause}, with the herald made typical"
        return clause

    def cost(self, start: int, stop: int) -> Cost:
        rarest = min(0.5 / max(1, stop - start), 1e-4)
        return Cost(range(start, stop), work=(stop - start) * self._attempt_work(rarest))

    def tasks(self, cost: Cost) -> Iterator[Task]:
        if self._prices.band is None:
            yield hafnian_task(min(self._prices.largest(0.5 / max(1, len(cost.shots)))[1], 120))
        if self._plan.subtracts and (herald := self.measurement.find(Herald)):
            yield subtraction_task(herald.readings)

    def host_share(self, cost: Cost) -> float:
        return HOST_SHARE if self._prices.largest(0.5 / max(1, len(cost.shots)))[1] else 1.0

    def check(self, backend: Bounded, cost: Cost, quickly: bool) -> Needs:
        if not cost.shots:
            return Needs(0, 1.0)
        entries, photons = self._prices.largest(_MOST_RISK / len(cost.shots))
        needed, room = ENTRY_BYTES * entries, host_room(backend)
        cause = f"{format_bytes(room)} is free" if needed > room else ""
        if photons and not cause:
            needed = max(needed, backend.footprint(hafnian_task(min(photons, 120))))
            cause = objection(backend, min(photons, 120), backend.room_for(needed))
        if cause:
            raise CapacityError(
                f"with {setting('method', 'chain')}, a shot may have so many photons in linked "
                f"modes that it needs {format_bytes(needed)}, and {cause}"
            )
        _ = self._prepared  # part of the set-up, which a dry run times
        return super().check(backend, cost, quickly)._replace(memory=min(needed, room))

    def rehearsal(self, cost: Cost, work: float) -> tuple[State, Options]:
        """A costly run is rehearsed with fewer modes, and without its conditions."""
        smaller, free = self, self.options.unconditioned().replace(detector="pnr")
        while smaller._prices.work(1e-4) > max(work, 1e7) and smaller.state.modes > 1:
            state = smaller.state.at_some_strength.reduced(np.arange(smaller.state.modes * 3 // 4))
            smaller = Chain(state, free, seed=0)
        return smaller.state, smaller.options

    @cached_property
    def _prepared(self) -> Prepared:
        """Return the state as `prepare` sets it up. The latest is cached for each state."""
        key = self.measurement.name, self.measurement.detector.detector
        make = partial(prepare, self.state, self.measurement, self._plan.subtracts)
        return self.state.cache.get("chain", make, (*key, self._plan.subtracts))

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        order, ordered, graph, subtraction = self._prepared
        ordered, machine = ordered._replace(key=self.key), (backend, self.threads)
        walk = ByFrontier(ordered, graph is not None, *machine, self._usual_work)
        if subtraction is None:
            start = HeadStart.none(len(shots), len(order))
        else:
            start = subtraction.head_start(backend, self.key, shots, numbers)
        counts, status = walk.attempt(shots, numbers, start)
        is_valid, large = status == MEASURED, np.flatnonzero(status == NEEDS_HAFNIANS)
        step = max(16, _BATCH_BYTES // (64 * len(order) + 40_000))
        for rows in (large[at : at + step] for at in range(0, len(large), step)):
            assert graph is not None
            unamplified = np.zeros((len(rows), len(order)), dtype=bool)
            by_hafnians = ByHafnians(self.name, ordered, graph, *machine)
            counts[rows], is_valid[rows] = by_hafnians.attempt(
                shots[rows], numbers[rows], unamplified, start.part(rows)
            )
        if subtraction is not None:
            counts += start.copies
            is_valid &= subtraction.keeps(self.key, shots, numbers, counts)
        return counts.take(order.argsort(), axis=1), is_valid


def _has_elusive_total(state: State, photons: int | None) -> bool:
    """Say whether no tilt makes this total likely, as with an odd one in paired light.

    The methods that draw the total first have a way to meet such a total.
    """
    if not photons or photons > MAX_FIXED_TOTAL or not (totals := state.totals).mean():
        return False
    tilt = totals.tilt_for(photons)
    log_weight = totals.log_probabilities(photons)[-1] + photons * math.log(tilt)
    return bool(log_weight - totals.log_generating(tilt).real < math.log(_RAREST_TOTAL))
