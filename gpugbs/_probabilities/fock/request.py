"""Check a herald, its detectors and the cut-offs of the other modes.

This module also finds the herald's probability, and refuses a job that is too large or too slow.

A *herald* is the condition that some modes have given readings. A *reading* is what a detector
reports, which pixels, a largest reading or dark counts can make differ from its count of photons.
The cut-off of a mode is its number of Fock states in the result.

A `Measurement` joins the detectors, as a `Readout`, with conditions such as a `Herald`. In
messages, `named` gives an argument's name as the user knows it, from Python or from the command
line.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpugbs._core import checks
from gpugbs._core.errors import CapacityError
from gpugbs._core.memory import require_memory
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._matrices.twice import gaps
from gpugbs._measurement.conditions import Herald
from gpugbs._measurement.detectors import DETECTOR, Detector, Readout
from gpugbs._measurement.measurement import Measurement, measurement_options
from gpugbs._probabilities.fock.levels import Detection, log_levels
from gpugbs._probabilities.fock.recurrence import of_kets_and_bras
from gpugbs._probabilities.herald import log_herald_chance
from gpugbs._probabilities.readings import log_readings
from gpugbs._probabilities.waiting import announce
from gpugbs._states.state import State

# This is the `machine` argument of `log_readings`: the device, with no bound of its own on memory.
CPU = "cpu", None
# These are ideal photon counters without a condition. They are made once, as making them takes
# longer than a small table does.
_PLAIN = Measurement(Readout(Detector()), ())
# An array of fewer bytes is taken to fit, which saves preparing the message for its refusal.
_LITTLE = 1 << 20
_MOST_AXES = 64  # of a numpy array
# A rarer herald could be one that only rounding allows, and gets a further test. The value is
# chosen, and a larger one would only run that test more often.
_LOG_RARE = math.log(1e-12)
_TOLERANCE = 1e-7  # the share by which other roundings may move a rare herald's probability
MOST_WORK = 1e13  # in complex multiply-adds, which is about an hour


@dataclass(frozen=True)
class Request:
    """Which modes are heralded with which readings, and which are *kept* with which cut-offs."""

    measurement: Measurement
    heralded: Array  # the heralded modes, in rising order
    readings: Array  # one for each heralded mode
    kept: Array  # all other modes, in rising order
    cutoffs: tuple[int, ...]  # one for each kept mode

    @classmethod
    def checked(cls, modes: int, cutoff: Any, herald: Any, detector: Any) -> "Request":
        """Check the user's arguments for a state of so many modes, and raise if one is wrong."""
        measurement = _PLAIN
        if herald is not None or not isinstance(detector, str) or detector != "pnr":
            # A `Measurement` is made from the values of all its options, so the others get their
            # defaults.
            values = {option.name: option.default for option in measurement_options()}
            # The option `herald` is the first of `Herald`, and DETECTOR is the option `detector`.
            # An option's `checked` returns the user's value in its standard form, or raises.
            values |= {"herald": Herald.options[0].checked(herald)}
            measurement = Measurement.of(values | {"detector": DETECTOR.checked(detector)})
            # This call only refuses a list of dark counts of the wrong length.
            measurement.detector.dark_counts(modes)
        heralded = readings = np.zeros(0, dtype=np.int64)
        kept = np.arange(modes)
        # `find` gives the herald, or None if there is none. `distinct_modes` returns its modes, and
        # refuses any that is repeated or out of range.
        if condition := measurement.find(Herald):
            heralded = checks.distinct_modes("the herald's modes", condition.modes, modes)
            readings, kept = condition.readings, np.delete(kept, heralded)
        if len(heralded) == modes:
            raise ValueError(f"{named('herald')} must leave at least one mode, but names all")
        return cls(measurement, heralded, readings, kept, _checked_cutoffs(cutoff, len(kept)))

    @property
    def readout(self) -> Readout:
        return self.measurement.detector

    def log_factor(self, state: State) -> float:
        """Return the logarithm of the factor that turns a level of counts into the heralded state.

        A *level* is the kept modes' density matrix for given counts at the heralded detectors, and
        its trace is proportional to the chance of those counts. `levels.py` scales all levels
        alike, so that the entry without any photon or dark count is 1. The factor is therefore the
        chance of the vacuum and of no dark count, over the chance of the herald. Dark counts of the
        mean ν are absent with the chance exp(−ν).
        """
        dark = self.readout.dark_counts(state.detectors)[self.heralded].sum()
        # `log_vacuum` is the log probability that all modes of the state are empty.
        return float(state.expansion.log_vacuum - dark - self.log_chance(state))

    @property
    def occupied(self) -> Array:
        """The heralded modes whose reading is not 0."""
        return self.heralded[self.readings > 0]

    def log_chance(self, state: State) -> float:
        """Return the herald's log probability, and refuse an impossible herald."""
        log_chance = log_chance_of(state, self.readout, self.heralded, self.readings)
        if log_chance < _LOG_RARE:
            try:
                log_herald_chance(state, self.measurement)
            except ValueError:
                # `log_herald_chance` is the samplers' test. It also refuses a herald whose chance
                # a loss of 10⁻⁹ would raise severalfold, as too rare to sample. That may be a true
                # herald which a still smaller loss allows, and whose state can be computed here. So
                # the refusal stands only if the probability is 0 or changes with rounding.
                if log_chance == -math.inf or not self._is_steady(state):
                    raise
        return log_chance

    def _is_steady(self, state: State) -> bool:
        """Tell whether the herald's readings, taken as counts, have more than rounding noise.

        Their probability is computed twice with different roundings, and the two must agree. Pixels
        and dark counts can be left out: if the light can have these counts, the detectors can
        report them, and so the herald is possible.
        """
        # This matrix describes the light at the heralded detectors alone (see `recurrence.py`). Its
        # density matrix has the Bargmann form exp(uᵀ·A·u/2 + bᵀ·u), with a variable in u for each
        # ket and each bra, and this is [[A, b], [bᵀ, 0]]. `direct` gives each mode a counter of its
        # own, without dark counts.
        bordered = of_kets_and_bras(state.at_detectors(self.heralded).expansion.whole)
        detection = Detection.direct(self.readings)
        # The last level is that of the readings themselves. `gaps` takes two logarithms, and gives
        # the relative difference of their values. `log_levels` gives log p(k)/p(0) for all counts k
        # up to the readings, and its last argument asks for the other roundings. It shakes the last
        # digits of the matrix, and starts from a factor near 1 that is divided out at the end.
        first, again = (log_levels(bordered, detection, each).flat[-1] for each in (False, True))
        return bool(first > -math.inf and gaps(first, again) < _TOLERANCE)


def log_chance_of(state: State, readout: Readout, detectors: Array, readings: Array) -> float:
    """Return the log probability of some detectors' readings, whatever the others read."""
    if not len(detectors):
        return 0.0
    # `at_detectors` and `at` keep only these detectors of the state and of the readout.
    own = state.at_detectors(detectors)
    return float(log_readings(own, readings[None], readout.at(detectors), CPU)[0])


def _checked_cutoffs(cutoff: Any, modes: int) -> tuple[int, ...]:
    """Return a cut-off for each of so many kept modes, from one number or from a list."""
    given = cutoff.tolist() if isinstance(cutoff, np.ndarray) else cutoff
    if isinstance(given, str) or not isinstance(given, Sequence):
        return (checks.count("cutoff", given, minimum=1),) * modes
    if len(given) != modes:
        raise ValueError(
            f"{named('cutoff')} must be one number or one for each of the {modes} modes that are "
            f"not heralded, but has {len(given)}"
        )
    return tuple(checks.count("cutoff", each, minimum=1) for each in given)


def require_room(shape: Sequence[int], entry_bytes: int, subject: str) -> None:
    """Refuse an array that has too many axes or entries, or does not fit in memory.

    `entry_bytes` is the memory that the caller needs for each entry. `subject` begins the message,
    and has "{}" in place of the number of entries.
    """
    if len(shape) <= _MOST_AXES and entry_bytes * math.prod(shape) < _LITTLE:
        return
    # Axes of equal length are shown as a power, such as 10^4.
    is_even = len(set(shape)) == 1 and len(shape) > 1
    subject = subject.format(f"{shape[0]}^{len(shape)}" if is_even else " × ".join(map(str, shape)))
    # The limit of 2⁶² entries stays within numpy's signed 64-bit sizes.
    if len(shape) > _MOST_AXES or math.prod(shape) > 2**62:
        raise CapacityError(f"{subject} is too large for any array")
    # This raises a CapacityError if so many bytes are not free.
    require_memory(entry_bytes * math.prod(shape), subject)


def require_time(work: float, subject: str) -> None:
    """Refuse a computation that would take hours, and announce one that takes long.

    `work` is in complex multiply-adds, and `subject` begins the message.
    """
    if work > MOST_WORK:
        raise CapacityError(
            f"{subject} would take hours; lower the {named('cutoff')}, or take fewer modes with "
            "state.reduced"
        )
    # This prints the expected time on a terminal if it is noticeable, and warns if it is long.
    announce(work)
