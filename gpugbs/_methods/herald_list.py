"""The method `herald-list`, for a rare herald that leaves few detectors free.

A herald fixes the readings of some detectors, and the others are *free*.

The free detectors are read one after another. Given the herald and the readings so far, the next
has the distribution P(these readings, n)/P(these readings), and both are exact probabilities of a
few detectors alone. A shot goes up through n = 0, 1, 2, … until their sum passes its random number,
so nothing is cut off. Each probability is computed once, for all the shots that need it.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._core import random
from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import setting
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import Herald
from gpugbs._measurement.measurement import MAX_FIXED_TOTAL
from gpugbs._methods.method import Cost, Method
from gpugbs._methods.options import Options
from gpugbs._probabilities.herald import log_herald_chance, readings_work
from gpugbs._probabilities.readings import Machine, log_readings
from gpugbs._states.state import State

# `auto` considers this method with at most so many free detectors, and a herald rarer than this.
_MOST_FREE, _COMMONEST = 32, 1e-3
_USUAL_SHOTS = 1000  # `auto` spreads the work of computing the probabilities over so many shots
# `auto` adds this to a shot's work, and so keeps any other method that draws thousands a second.
_LEAST_WORK = 1e6
_CALL_WORK, _READING_WORK = 2e6, 1500.0  # the work of asking for probabilities, and of a reading
_TOLERANCE = 1e-5  # how far from 1 a sum of probabilities may be, if each has six digits
_NEGLIGIBLE = 1e-17  # a term that does not change a sum near 1

Readings = tuple[int, ...]


class HeraldList(Method):
    """Draw the free detectors' readings from a growing list of exact probabilities."""

    name = "herald-list"
    meets = (Herald,)

    def __init__(self, state: State, options: Options, seed: int) -> None:
        state.require_strength(f"{setting('method', 'herald-list')} needs")
        super().__init__(state, options, seed)
        herald = self.measurement.find(Herald)
        assert herald is not None
        self._herald = herald
        self._free = np.setdiff1d(np.arange(state.detectors), herald.modes)
        # The log probability of the herald together with the first free detectors' readings.
        self._known: dict[Readings, float] = {}

    @classmethod
    def refusal(cls, state: State, options: Options) -> str | None:
        measurement = options.measurement
        if measurement.find(Herald) is None:
            return "needs a herald"
        is_on_readings = all(each.on_readings for each in measurement.conditions)
        if not (is_on_readings or measurement.detector.counts_photons):
            return "draws only what these detectors read, so it takes no condition on the photons"
        return None

    @classmethod
    def is_automatic(cls, state: State, options: Options) -> bool:
        herald = options.measurement.find(Herald)
        if herald is None or state.unstated or state.detectors - len(herald.modes) > _MOST_FREE:
            return False
        options.measurement.check(state)
        return log_herald_chance(state, options.measurement) < math.log(_COMMONEST)

    @property
    def precision(self) -> str:
        return "double"

    def explanation(self) -> str:
        return "each free detector's reading is drawn from its probabilities, given the herald"

    def expected_work(self, enough: float) -> float:
        return _LEAST_WORK + self._list_work(_USUAL_SHOTS) / _USUAL_SHOTS

    def cost(self, start: int, stop: int) -> Cost:
        shots, each = stop - start, _READING_WORK * (1 + len(self._free))
        once = self._list_work(shots) if shots and not self._known else 0.0
        return Cost(range(start, stop), work=shots * each, once=once)

    @cached_property
    def _means(self) -> Array:
        """Roughly the mean readings of the free detectors, given the herald.

        Each heralded photon is taken to bring one more, unless the chance that the free detectors
        all stay dark shows that they get less light.
        """
        readout, heralded = self.measurement.detector, self._herald.readings
        means = np.abs(self.state.detected_means()) + readout.dark_counts(self.state.detectors)
        means = means[self._free] * (1 + heralded.sum() / (means.sum() + 1e-300)) + 1e-300
        pattern = np.zeros((1, self.state.detectors), dtype=np.int64)
        pattern[0, self._herald.modes] = heralded
        try:
            log_dark = log_readings(self.state, pattern, readout, self._machine)
        except CapacityError:  # a price must not refuse a run that another method could draw
            return means
        depth = self.log_herald_chance - log_dark
        return np.fmin(means, np.expm1(depth.clip(0, 600) * (means / means.sum())) + 1e-300)

    @property
    def _machine(self) -> Machine:
        return "cpu", self.options.memory

    def _list_work(self, shots: int) -> float:
        """Estimate the work of computing the probabilities that so many shots will need.

        Each reading is modelled as geometric. `widths` holds the largest reading that each detector
        is likely to show, and `branches` counts the distinct sequences of readings.
        """
        readout, heralded, means = self.measurement.detector, self._herald.readings, self._means
        widths = np.minimum(math.log(shots + 1) / np.log1p(1 / means), readout.most or np.inf)
        means, work, branches = np.minimum(means, widths), 0.0, 1.0
        # All but the last detector's probabilities are those of a mixed state, which cost more.
        light = self.state.at_detectors(self._kept(max(0, len(means) - 1)))
        for level, (mean, width) in enumerate(zip(means, widths, strict=True)):
            branches = min(branches * (1 + width), shots * (1 + mean))
            typical = np.concatenate([heralded, means[:level], [width / 2]])
            each = readings_work(light, readout, typical)
            work += branches * each + (2 + width) * _CALL_WORK
        return float(work)

    @cached_property
    def _states(self) -> list[State]:
        """The light at the herald's detectors and at none, one, two, … of the free ones."""
        return [self.state.at_detectors(self._kept(level)) for level in range(len(self._free) + 1)]

    def _kept(self, level: int) -> Array:
        """Return the herald's detectors, followed by the first `level` free ones."""
        return np.append(self._herald.modes, self._free[:level])

    def _log_chances(self, starts: list[Readings]) -> Array:
        """Return the log probability of the herald with each of these equally long readings."""
        if missing := [each for each in starts if each not in self._known]:
            level = len(missing[0])
            patterns = np.array([(*self._herald.readings, *each) for each in missing])
            readout = self.measurement.detector.at(self._kept(level))
            logs = log_readings(self._states[level], patterns, readout, self._machine)
            self._known.update(zip(missing, logs.tolist(), strict=True))
        return np.array([self._known[each] for each in starts])

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Return the readings themselves, since the probabilities include the detectors."""
        readings = np.zeros((len(shots), self.state.detectors), dtype=np.int32)
        readings[:, self._herald.modes] = self._herald.readings
        uniforms = random.uniforms(self.key, shots, numbers, random.COUNTS, len(self._free))
        # `starts` lists the distinct readings so far. The attempt `rows[i]` is still valid, and has
        # the readings `starts[branches[i]]`.
        starts: list[Readings] = [()]
        rows, branches = np.arange(len(shots)), np.zeros(len(shots), dtype=np.int64)
        for level, detector in enumerate(self._free):
            found = self._next_readings(starts, branches, uniforms[rows, level])
            rows, branches, found = rows[found >= 0], branches[found >= 0], found[found >= 0]
            readings[rows, detector], base = found, int(found.max(initial=0)) + 1
            # Coding a branch and its new reading as one integer lets `unique` find the new
            # branches.
            grown, branches = np.unique(branches * base + found, return_inverse=True)
            starts = [(*starts[each // base], each % base) for each in grown.tolist()]
        return readings, np.isin(np.arange(len(shots)), rows)

    def _next_readings(self, starts: list[Readings], branches: Array, uniforms: Array) -> Array:
        """Read the next detector. Shot i has the readings `starts[branches[i]]` so far.

        Rounding may leave the sum of the probabilities just below a shot's random number. That
        shot gets −1, and starts again.
        """
        found, waiting = np.full(len(branches), -1), np.arange(len(branches))
        log_norms, (sums, idle) = self._log_chances(starts), np.zeros((2, len(starts)))
        # Interference can forbid about as many counts in a row as photons have been found.
        longest_gap = 2 + self._herald.readings.sum() + np.array([sum(each) for each in starts])
        for reading in self._possible_readings():
            if not len(waiting):
                break
            live = np.flatnonzero(np.bincount(branches[waiting]))
            logs = self._log_chances([(*starts[each], reading) for each in live])
            terms = np.exp(logs - log_norms[live])
            sums[live] += terms
            # Count the negligible terms in a row. After too many, a branch has no probability left,
            # and its sum must have come to 1.
            idle[live] = (idle[live] + 1) * ((terms < _NEGLIGIBLE) & (sums[live] > 0.5))
            is_spent = (idle > longest_gap) | (reading == self.measurement.detector.most)
            if not (np.where(is_spent, np.abs(sums - 1), sums - 1)[live] < _TOLERANCE).all():
                raise CapacityError(
                    f"the probabilities given {self._herald.name} cannot be computed to six digits"
                )
            is_found = uniforms[waiting] < sums[branches[waiting]]
            found[waiting[is_found]] = reading
            waiting = waiting[~is_found & ~is_spent[branches[waiting]]]
        return found

    def _possible_readings(self) -> Iterator[int]:
        """Yield 0, 1, 2, …, and raise CapacityError if the caller goes past the limit."""
        for reading in range(MAX_FIXED_TOTAL + 2):
            stop_if_abandoned()
            yield reading
        raise CapacityError(
            f"a detector reads over {MAX_FIXED_TOTAL}, which is the limit of "
            f"{setting('method', self.name)}"
        )

    def read(self, counts: Array, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Check the other conditions. `attempt` has already applied the detectors."""
        meets = np.ones(len(counts), dtype=bool)
        for condition in self.filters.conditions:
            meets &= condition.accepts(counts)
        return counts, meets
