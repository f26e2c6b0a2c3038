"""The method `herald-list`, for a rare herald that leaves few detectors free.

A herald fixes the readings of some detectors, and the others are *free*.

The free detectors are read one after another. Given the herald and the readings so far, the next
has the distribution P(these readings, n)/P(these readings), and both are exact probabilities of a
few detectors alone. A shot goes up through n = 0, 1, 2, … until their sum passes its random number,
so nothing is cut off. Each probability is computed once, for all the shots that need it.

No shot is thrown away for missing the herald, so its rarity costs nothing. But with many free
detectors the shots would seldom share their readings, and each would need probabilities of its own.

A detector's *reading* is the whole number that it reports, such as a count or a click. A *branch*
is one sequence of the free detectors' readings so far, which several shots may share.

An *attempt* is one try at a shot, which is made again if it fails or breaks a condition.
`self.measurement` has the `detector` and the conditions, and its `find` returns the condition of
one class, or None. `self.filters` is the same without the classes in `meets`. `setting` writes an
argument as the user gives it, in Python or on the command line.
"""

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
from gpugbs._methods.herald_list.sizes import ListSizes
from gpugbs._methods.method import Method
from gpugbs._methods.options import Options
from gpugbs._probabilities.readings import log_readings
from gpugbs._states.state import State

_TOLERANCE = 1e-5  # how far from 1 a sum of probabilities may be, if each has six digits
_NEGLIGIBLE = 1e-17  # a term that does not change a sum near 1

Readings = tuple[int, ...]


class HeraldList(Method):
    """Draw the free detectors' readings from a growing list of exact probabilities.

    `Method` in `_methods/method.py` states its members' contracts.
    """

    name = "herald-list"
    # Every attempt meets the herald, so it needs no check afterwards.
    meets = (Herald,)

    def __init__(self, state: State, options: Options, seed: int) -> None:
        # A graph's state may leave its amount of squeezing unstated, since that drops out at a
        # fixed total of photons. The probabilities here have no fixed total, so such a state is
        # refused. The text ends the message.
        state.require_strength(f"{setting('method', 'herald-list')} needs")
        super().__init__(state, options, seed)
        herald = self.measurement.find(Herald)
        assert herald is not None
        self._herald = herald
        self._free = np.setdiff1d(np.arange(state.detectors), herald.modes)
        # The log probability of the herald together with the first free detectors' readings.
        # This is the *list*. `sizes` is given the same dictionary, since it counts the work of the
        # probabilities as done once there is an entry.
        self._known: dict[Readings, float] = {}

    @classmethod
    def refusal(cls, state: State, options: Options) -> str | None:
        """Refuse a run without a herald, or with a condition that the readings cannot decide.

        A condition that is not `on_readings` concerns the photons before the detectors. Those are
        never drawn here, so it can be checked only if the detectors report the true counts.
        """
        measurement = options.measurement
        if measurement.find(Herald) is None:
            return "needs a herald"
        is_on_readings = all(each.on_readings for each in measurement.conditions)
        if not (is_on_readings or measurement.detector.counts_photons):
            return "draws only what these detectors read, so it takes no condition on the photons"
        return None

    @property
    def precision(self) -> str:
        """The probabilities are always computed in double precision, whatever the options say."""
        return "double"

    def explanation(self) -> str:
        return "each free detector's reading is drawn from its probabilities, given the herald"

    @cached_property
    def sizes(self) -> ListSizes:
        """The model of this method's work, from which a run's time is estimated."""
        return ListSizes(self.state, self.options, self._herald, self._free, self._known)

    @cached_property
    def _states(self) -> list[State]:
        """The light at the herald's detectors and at none, one, two, … of the free ones."""
        return [self.state.at_detectors(self._kept(level)) for level in range(len(self._free) + 1)]

    def _kept(self, level: int) -> Array:
        """Return the herald's detectors, followed by the first `level` free ones."""
        return np.append(self._herald.modes, self._free[:level])

    def _log_chances(self, starts: list[Readings]) -> Array:
        """Return the log probability of the herald with each of these equally long readings.

        Each entry of `starts` has the readings of the first few free detectors, and the later ones
        are summed out by leaving them out of the state. Those that are not yet known are computed
        in one call, on the CPU and within the user's bound on memory.
        """
        if missing := [each for each in starts if each not in self._known]:
            level = len(missing[0])
            patterns = np.array([(*self._herald.readings, *each) for each in missing])
            readout = self.measurement.detector.at(self._kept(level))
            # This gives each pattern's log probability at the detectors that `readout` describes.
            logs = log_readings(
                self._states[level], patterns, readout, ("cpu", self.options.memory)
            )
            self._known.update(zip(missing, logs.tolist(), strict=True))
        return np.array([self._known[each] for each in starts])

    def attempt(self, backend: Bounded, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Make attempt `numbers[i]` at the shot `shots[i]`, and say which attempts are valid.

        The result has the readings and not the counts, since the probabilities include the
        detectors. They are computed on the host, so `backend` is not used.
        """
        readings = np.zeros((len(shots), self.state.detectors), dtype=np.int32)
        readings[:, self._herald.modes] = self._herald.readings
        # Each attempt gets a uniform number for each free detector. They depend only on the seed's
        # key, the shot and the attempt, and COUNTS names the stream.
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
        shot gets −1, and starts again. The sum is within `_TOLERANCE` of 1, so this is rare.

        `uniforms` has one random number for each shot, and the result has one reading. All branches
        go through the readings 0, 1, 2, … together. `sums` holds each branch's cumulative
        probability, `waiting` lists the shots that have no reading yet, and `live` lists their
        branches.
        """
        found, waiting = np.full(len(branches), -1), np.arange(len(branches))
        log_norms, (sums, idle) = self._log_chances(starts), np.zeros((2, len(starts)))
        # A run of negligible terms need not be the distribution's end. Finding s photons can leave
        # a state like |0⟩ + |s⟩, so about s counts in a row may be forbidden. The 2 is a chosen
        # margin, which also covers the missing odd counts of squeezed light.
        longest_gap = 2 + self._herald.readings.sum() + np.array([sum(each) for each in starts])
        for reading in self._possible_readings():
            if not len(waiting):
                break
            live = np.flatnonzero(np.bincount(branches[waiting]))
            logs = self._log_chances([(*starts[each], reading) for each in live])
            terms = np.exp(logs - log_norms[live])
            sums[live] += terms
            # Count the negligible terms in a row. They count only once the sum has passed a half,
            # since a bright detector's lowest readings are negligible too. After too many of them,
            # or at the detector's largest reading `most`, a branch is *spent* and has no
            # probability left.
            idle[live] = (idle[live] + 1) * ((terms < _NEGLIGIBLE) & (sums[live] > 0.5))
            is_spent = (idle > longest_gap) | (reading == self.measurement.detector.most)
            # The sum of a spent branch must have come to 1, and no sum may exceed 1.
            if not (np.where(is_spent, np.abs(sums - 1), sums - 1)[live] < _TOLERANCE).all():
                raise CapacityError(
                    f"the probabilities given {self._herald.name} cannot be computed to six digits"
                )
            is_found = uniforms[waiting] < sums[branches[waiting]]
            found[waiting[is_found]] = reading
            waiting = waiting[~is_found & ~is_spent[branches[waiting]]]
        return found

    def _possible_readings(self) -> Iterator[int]:
        """Yield 0, 1, 2, …, and raise CapacityError if the caller goes past the limit.

        It yields one value beyond the limit, since the caller notices that it has finished only at
        the start of its next round.
        """
        # The limit is the chosen one that a fixed total of photons has too.
        for reading in range(MAX_FIXED_TOTAL + 2):
            stop_if_abandoned()  # raises an error if nobody waits for this work any more
            yield reading
        raise CapacityError(
            f"a detector reads over {MAX_FIXED_TOTAL}, which is the limit of "
            f"{setting('method', self.name)}"
        )

    def read(self, counts: Array, shots: Array, numbers: Array) -> tuple[Array, Array]:
        """Check the other conditions. `attempt` has already applied the detectors.

        Here `counts` holds those readings. They are returned as they are, with whether each row
        meets the conditions. No random numbers are needed, so `shots` and `numbers` are not used.
        """
        meets = np.ones(len(counts), dtype=bool)
        for condition in self.filters.conditions:
            meets &= condition.accepts(counts)
        return counts, meets
