"""The method `clicks`: draw what threshold detectors read, without counting photons.

If every group of coupled modes is small, all click patterns are listed once, and shots are drawn
from the list (`table.py`). Otherwise a shot follows the chain rule (`heterodyne.py`):

1. Let each amplifier make its modes click with its chance d. Those need no further measurement.
2. Heterodyne all modes, which is one draw from a normal distribution.
3. For one mode after another, take its heterodyne outcome back, and draw whether it clicks, given
   all the other outcomes. That takes loop hafnians with one vertex for each earlier click.

`mode_by_mode/` holds those steps, and docs/methods.md derives them. A shot's cost is not known
until it has been drawn, so most of this file judges a run by a model of its clicks (`prices.py`).
"""

import math
from collections import Counter
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.task import Task
from gpugbs._core.errors import CapacityError, TooRare
from gpugbs._core.names import keyword, setting
from gpugbs._core.types import Array
from gpugbs._core.units import format_seconds
from gpugbs._measurement.conditions import TotalClicks
from gpugbs._measurement.measurement import Measurement
from gpugbs._methods import attempts, caps
from gpugbs._methods.clicks import prices
from gpugbs._methods.clicks.heterodyne import Heterodyne
from gpugbs._methods.clicks.table import Tables
from gpugbs._methods.method import RAREST_PRICED, Cost, Method, Needs
from gpugbs._methods.mode_by_mode.by_hafnians import HOST_SHARE, hafnian_task, most_vertices
from gpugbs._methods.mode_by_mode.reading import MAX_TERMS
from gpugbs._methods.options import Options
from gpugbs._probabilities import phase_space, vacuum
from gpugbs._probabilities.rough import modelled_clicks
from gpugbs._states.state import State

_BATCH_BYTES = 1 << 26
_MOST_NARROW_MODES = 4096  # beyond this, `auto` leaves a state with few inputs to other methods
_MOST_RISK = 0.01  # the accepted chance of a shot that is too large, in the whole run
_CHEAP_PILOT = 2e7  # work for each attempt, up to which a pilot run needs no second opinion
_MODEL_ERROR = 1e3  # a factor by which the model's chance of a rare condition might be off


class Clicks(Method):
    name = "clicks"
    sizes_count = "clicks, roughly"

    def __init__(self, state: State, options: Options, seed: int) -> None:
        super().__init__(state, options, seed)
        # Whether the clicks of its modes are the readings. If not, only their cap is of use.
        self.is_plain = state.routing is None and not self.measurement.detector.has_dark
        self.accepted = self.measurement.accepted_clicks(state.detectors)
        if not self.is_plain:
            most = self.accepted[-1] * state.routes.residents.shape[1]
            self.accepted = range(min(most, state.modes) + 1)

    @cached_property
    def is_listed(self) -> bool:
        """Say whether the groups are small enough to list all their click patterns."""
        return vacuum.can_be_listed(self.state)

    @classmethod
    def refusal(cls, state: State, options: Options) -> str | None:
        if not options.measurement.detector.only_clicks:
            return f"does not count photons, so it needs {setting('detector', 'threshold')}"
        if state.routes.spreads:
            return (
                "does not count photons, and those of distinguishable sources go to the detectors "
                "one by one. Use another method"
            )
        if not all(each.on_readings for each in options.measurement.conditions):
            return (
                "does not count photons, so it takes no condition on them. Use "
                f"{keyword('clicks')} or {keyword('max_clicks')}, or another method"
            )
        return None

    @classmethod
    def is_automatic(cls, state: State, options: Options) -> bool:
        """Rule out very many modes with few inputs.

        This method needs modes × modes matrices for them, and counting photons does not.
        """
        return state.modes <= _MOST_NARROW_MODES or not state.is_narrow

    @property
    def precision(self) -> str:
        return "double"  # interpolation costs up to five digits

    @property
    def max_rows(self) -> int:
        if self.is_listed:
            return max(16, _BATCH_BYTES // (32 * self.state.modes + 400))
        largest = min(self.accepted.stop, self._reached(0.1) + 2)
        return max(16, _BATCH_BYTES // (64 * self.state.modes + 32 * largest**2 + 400))

    @cached_property
    def _tables(self) -> Tables:
        tables = Tables(self.state, self.accepted)
        if not tables.is_possible:
            raise ValueError(f"{self.measurement.name} is impossible: its probability is 0")
        return tables

    @cached_property
    def _heterodyne(self) -> Heterodyne:
        state = self.state
        return state.cache.get(
            "clicks", lambda: Heterodyne(state.inner, state.amplifiers.d_by_mode)
        )

    @cached_property
    def _prices(self) -> list[prices.GroupPrice]:
        return prices.group_prices(self.state)

    @cached_property
    def _modelled(self) -> Array:
        """Return the distribution of the total clicks. It is a model unless `is_listed`."""
        if self.is_listed:
            return vacuum.click_numbers(self.state.unrouted)
        whole = [price.chances for price in self._prices if price.state is self.state]
        return whole[0] if whole else modelled_clicks(self.state.unrouted)

    def _reached(self, chance: float) -> int:
        """Return the most clicks that one group reaches with more than this chance."""
        tails = (price.chances[::-1].cumsum() for price in self._prices)
        reached = max((int(np.count_nonzero(tail > chance)) - 1 for tail in tails), default=0)
        holds_all = len(self._prices) == 1 and not self.state.amplifiers
        return min(max(reached, self.accepted.start * holds_all), self.accepted[-1])

    def _attempt_work(self, rarest: float) -> float:
        """Estimate the work of one attempt, without the tail beyond the chance `rarest`."""
        if self.is_listed:
            return 40.0 * self.state.modes + 200 * len(self.state.moments.groups)
        groups = sum(price.work(self.accepted[-1], rarest) for price in self._prices)
        return prices.set_up_work(self.state) + groups

    def expected_work(self, enough: float) -> float:
        is_possible = self.is_listed or not self._is_too_bright()
        return self._attempt_work(RAREST_PRICED) if is_possible else math.inf

    def typical_work(self) -> tuple[float, bool]:
        if self.is_listed:
            return super().typical_work()
        most = self._reached(0.5)
        work = sum(price.work_of_median(self.accepted[-1]) for price in self._prices)
        return prices.set_up_work(self.state) + work, most > prices.LARGEST_PRICED

    def explanation(self) -> str:
        if self.is_listed:
            return "clicks are drawn from a list of all patterns"
        if not self.state.amplifiers:
            return "each click adds a row to the hafnians"
        share = (
            self.state.amplifiers.d_by_mode.sum()
            / self.state.single_modes.click_probabilities().sum()
        )
        return f"an amplifier settles {share:.0%} of the clicks, and hafnians the rest"

    def _is_too_bright(self) -> bool:
        """Say whether a coupled mode could need more than `MAX_TERMS` Fock amplitudes."""
        for price in self._prices:
            moments = price.state.moments
            spread = moments.normal.diagonal().real + np.abs(moments.anomalous.diagonal())
            if ((np.abs(moments.amplitude) + 9 * np.sqrt(1 + spread)) ** 2).max() > MAX_TERMS:
                return True
        return False

    def cost(self, start: int, stop: int) -> Cost:
        cost, shots = Cost(range(start, stop)), stop - start
        if shots:
            cost.work = shots * self._attempt_work(min(0.5 / shots, 1e-4))
            cost.largest = [] if self.is_listed else [self._reached(0.5 / shots)]
            chances = self._modelled[self.accepted.start : self.accepted.stop] + 1e-300
            counts = np.rint(chances / chances.sum() * min(max(shots, 100), 1e15)).astype(int)
            cost.totals = +Counter(dict(zip(self.accepted, counts.tolist(), strict=True)))
        return cost

    def tasks(self, cost: Cost) -> Iterator[Task]:
        if cost.largest:
            yield hafnian_task(cost.largest[0])

    def host_share(self, cost: Cost) -> float:
        return HOST_SHARE

    def check(self, backend: Bounded, cost: Cost, quickly: bool) -> Needs:
        if self.is_listed:
            memory = 24 * sum(1 << len(group) for group in self._tables.groups)
            return super().check(backend, cost, quickly)._replace(memory=memory)
        if not cost.shots:
            return Needs(0, 1.0)
        if self._is_too_bright():
            raise CapacityError(
                f"a mode is too bright for {setting('method', 'clicks')} among over "
                f"{vacuum.MAX_LISTED_MODES} coupled modes: it needs more than {MAX_TERMS} Fock "
                "amplitudes"
            )
        risk = self._check_capacity(backend, len(cost.shots))
        _ = self._heterodyne  # part of the set-up, which a dry run times
        largest, shots = min(cost.largest[0], self._largest_hafnian), len(cost.shots)
        memory = backend.footprint(hafnian_task(largest))
        room, attempts_each = backend.room_for(memory), self._attempts(backend, quickly)
        work, split = self._work_by_size(backend, largest, shots, room)
        cap = None
        if self.options.clicks is None and self.is_plain:
            counts = shots * self._modelled[: largest + 1]
            cap = caps.for_long_run(backend, counts, split * attempts_each, self._cap)
        return Needs(min(memory, room), attempts_each, risk, split.sum() / work.sum(), cap)

    def _work_by_size(
        self, backend: Bounded, largest: int, shots: int, room: int
    ) -> tuple[Array, Array]:
        """Return what each further click adds to the run's work, without splitting and with it.

        A hafnian is split if it does not fit into `room` bytes.
        """
        sizes, rarest = range(largest + 1), min(0.5 / shots, 1e-4)
        up_to = [sum(price.work(size, rarest) for price in self._prices) for size in sizes]
        work = shots * np.diff(up_to, prepend=-prices.set_up_work(self.state))
        return work, work * [
            backend.work(each, room) / each.work for each in map(hafnian_task, sizes)
        ]

    def _cap(self, clicks: int) -> tuple[str, float]:
        """Return the option that caps the clicks here, and the probability that it leaves out."""
        return setting("max_clicks", clicks), float(self._modelled[clicks + 1 :].sum())

    @property
    def _largest_hafnian(self) -> int:
        """Return the most vertices that any hafnian of this run could have."""
        return min(
            max((price.state.modes - 1 for price in self._prices), default=0), self.accepted[-1]
        )

    def _check_capacity(self, backend: Bounded, shots: int) -> float:
        """Return the chance of a shot that is too large, and refuse the run if that is high."""
        largest = self._largest_hafnian
        if largest < 40 and backend.fits(backend.footprint(hafnian_task(largest))):
            return 0.0
        if largest <= (fit := most_vertices(backend)):
            return 0.0
        chances = self._modelled
        groups = [(price.state, price.chances) for price in self._prices]
        beyond = min(1.0, sum(_chance_beyond(*group, fit, shots) for group in groups))
        attempts_made = shots / max(float(chances[self.accepted].sum()), 1e-100)
        risk = -math.expm1(attempts_made * math.log1p(-min(beyond, 1 - 1e-16)))
        if risk <= _MOST_RISK:
            return risk if risk > 1e-6 else 0.0
        holds_all = len(self._prices) == 1 and not self.state.amplifiers
        left_out = beyond if holds_all else _chance_beyond(self.state, chances, fit, shots)
        advice = self._smaller_run(backend, shots, fit, left_out)
        raise CapacityError(
            f"with a chance of {risk:.0%}, a shot has more clicks in coupled modes than "
            f"{backend.name} has memory and time for{advice}"
        )

    def _smaller_run(self, backend: Bounded, shots: int, fit: int, left_out: float) -> str:
        """Return the end of a refusal, which offers `fit` clicks and their time, or else ""."""
        is_fixed, chances = self.options.clicks is not None, self._modelled

        def seconds() -> float:
            work = self._work_by_size(backend, fit, shots, backend.memory())[1].sum()
            kept = chances[fit if is_fixed else self.accepted.start : fit + 1].sum()
            return backend.seconds(work / max(kept, 1e-100))

        if not self.is_plain or fit < (self.options.min_clicks or 0):
            return ""
        if not is_fixed:
            return caps.offer(setting("max_clicks", fit), left_out, seconds)
        if chances[fit] < 1 / attempts.PILOT_ATTEMPTS:
            return ""
        return f"; up to {fit} clicks would fit, and take about {format_seconds(seconds())}"

    def _attempts(self, backend: Bounded, quickly: bool) -> float:
        """Estimate the attempts that a shot takes to meet its conditions.

        A pilot run measures them, unless the model or an estimate in phase space is clear enough.
        """
        if (self.filters.without(TotalClicks) if self.is_plain else self.filters).conditions:
            return self.pilot(backend)
        if len(self.accepted) > self.state.modes:
            return 1.0
        modelled, rarest = float(self._modelled[self.accepted].sum()), 1 / attempts.PILOT_ATTEMPTS
        is_costly = self._attempt_work(RAREST_PRICED) > _CHEAP_PILOT
        if modelled > (_MODEL_ERROR * rarest if is_costly else 0.5):
            return 1 / modelled
        if is_costly:
            estimate = _quick_estimate(self.state)
            chance, error = estimate.within(self.accepted)
            if estimate.is_reliable and chance > 5 * error + rarest:
                return 1 / chance
            is_confirmed = estimate.is_reliable and chance + 5 * error < rarest
            if modelled < (rarest if is_confirmed else rarest / _MODEL_ERROR):
                raise TooRare(
                    f"{self.measurement.name} is too rare to finish: its probability is "
                    f"estimated to be below {rarest:g}"
                )
            if quickly:
                return 1 / modelled
        return self.pilot(backend)

    def rehearsal(self, cost: Cost, work: float) -> tuple[State, Options]:
        """Take fewer modes, and leave out the rare large shots that would swamp the timing."""
        if self.is_listed:
            return self.state, self.options
        free = self.options.unconditioned().replace(detector="threshold")
        smaller = Clicks(self.state.unrouted, free, seed=0)
        while smaller._attempt_work(1e-2) > work / 10 and smaller.state.modes > 20:
            kept = np.arange(max(20, smaller.state.modes * 7 // 8))
            smaller = Clicks(smaller.state.reduced(kept), free, seed=0)
        most = int(smaller._modelled.cumsum().searchsorted(0.99))
        return smaller.state, free.replace(max_clicks=most)

    @cached_property
    def filters(self) -> Measurement:
        """Return the conditions that are left to check. The tables meet those on total clicks."""
        return (
            self.measurement.without(TotalClicks)
            if self.is_listed and self.is_plain
            else self.measurement
        )

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Draw these attempts. Counts stop at 1, which is all that the detectors can tell."""
        if self.is_listed:
            return self._tables.draw(self.key, shots, numbers), np.ones(len(shots), dtype=bool)
        return self._heterodyne.attempt(
            backend, self.threads, self.key, self.accepted, shots, numbers
        )


def _quick_estimate(state: State) -> phase_space.Estimate:
    """Estimate the distribution of the clicks in phase space, with about a second's draws."""
    draws = min(20_000, max(2000, 400_000_000 // state.modes**2))
    return phase_space.estimate(state.unrouted, draws, seed=0)


def _chance_beyond(state: State, modelled: Array, clicks: int, shots: int) -> float:
    """Estimate the chance that a shot has more than this many clicks.

    The estimate in phase space is used if it resolves the chance, and otherwise the model.
    """
    if state.modes <= clicks:
        return 0.0
    bound = state.totals.probability_above(clicks)  # a click needs a photon
    if bound * shots < _MOST_RISK / 100:
        return bound
    estimate = _quick_estimate(state)
    chance, error = estimate.within(range(clicks + 1, state.modes + 1))
    is_resolved = estimate.is_reliable and chance > 4 * error
    return min(bound, chance if is_resolved else float(modelled[clicks + 1 :].sum()))
