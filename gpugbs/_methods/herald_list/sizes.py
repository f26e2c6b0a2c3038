"""The work of `herald-list`. Nearly all of it goes to probabilities that the shots share.

Work is time in complex multiply-adds, and the constants here are empirical weights. `Sizes` in
`_methods/sizes.py` states the methods' contracts.

A *herald* fixes the readings of some detectors, and the others are *free*. The method reads the
free ones in turn, and keeps a *list* of the probability of each sequence of readings that a shot
has needed (`method.py`). `auto` is the choice of the method with the least `expected_work`.
"""

import math
from collections.abc import Sized
from functools import cached_property

import numpy as np

from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import Herald
from gpugbs._methods.options import Options
from gpugbs._methods.sizes import Sizes
from gpugbs._probabilities.herald import log_herald_chance, readings_work
from gpugbs._probabilities.readings import log_readings
from gpugbs._states.state import State

_USUAL_SHOTS = 1000  # `auto` spreads the work of computing the probabilities over so many shots
# `auto` adds this chosen handicap to a shot's work. It is about a quarter of a millisecond, so this
# method displaces no other that draws thousands of shots a second.
_LEAST_WORK = 1e6
_CALL_WORK, _READING_WORK = 2e6, 1500.0  # the work of asking for probabilities, and of a reading


class ListSizes(Sizes):
    """The work of a run, as the list's set-up and a small base work for each shot's readings.

    `free` lists the detectors that are not heralded, and `known` is the method's list so far.

    `herald.modes` lists the heralded detectors, and `herald.readings` what they must read. A
    `readout` describes the detectors, and its `dark_counts` gives the mean for each.
    """

    def __init__(
        self, state: State, options: Options, herald: Herald, free: Array, known: Sized
    ) -> None:
        # The number of modes serves to estimate a shot's memory. The second argument is the base
        # work of a shot. It counts a reading for each free detector, and one more as an overhead.
        super().__init__(state.modes, _READING_WORK * (1 + len(free)))
        self._state, self._options = state, options
        self._herald, self._free, self._known = herald, free, known

    def expected_work(self, enough: float = math.inf) -> float:
        """Return the work by which `auto` judges a shot, with its share of making the list.

        A method may cut its estimate short once that exceeds `enough`, but this one has no need to.
        """
        return _LEAST_WORK + self._list_work(_USUAL_SHOTS) / _USUAL_SHOTS

    def set_up_work(self, shots: int) -> float:
        """Estimate the work of the probabilities, which counts as done once the list has begun."""
        return 0.0 if self._known else self._list_work(shots)

    @cached_property
    def _means(self) -> Array:
        """Roughly the mean readings of the free detectors, given the herald.

        Squeezed light comes in pairs, so each heralded photon is taken to bring one more. Those are
        shared among all detectors, the heralded ones too. The result is lowered if the chance that
        the free detectors all stay dark shows that they get less light.
        """
        readout, heralded = self._options.measurement.detector, self._herald.readings
        # Rounding can leave a dark detector's mean slightly negative. Below, the additional photons
        # are shared out in proportion to the means, and 10⁻³⁰⁰ prevents divisions by zero.
        means = np.abs(self._state.detected_means()) + readout.dark_counts(self._state.detectors)
        means = means[self._free] * (1 + heralded.sum() / (means.sum() + 1e-300)) + 1e-300
        # In this pattern the herald is met, and all free detectors are dark.
        pattern = np.zeros((1, self._state.detectors), dtype=np.int64)
        pattern[0, self._herald.modes] = heralded
        try:
            # This is the pattern's log probability, computed on the CPU within the bound on memory.
            # It raises a `CapacityError` if that cannot be done.
            log_dark = log_readings(self._state, pattern, readout, ("cpu", self._options.memory))
        except CapacityError:  # a price must not refuse a run that another method could draw
            return means
        # This is −log P(all free detectors are dark | herald). A thermal mode of the mean n is dark
        # with the chance 1/(1 + n), so one that accounts for a part x of the depth has the mean
        # eˣ − 1. The parts are taken in proportion to the means. The clip prevents an overflow, and
        # `fmin` ignores the NaN that `log_herald_chance` gives if the herald's chance would take
        # too long to compute.
        depth = log_herald_chance(self._state, self._options.measurement) - log_dark
        return np.fmin(means, np.expm1(depth.clip(0, 600) * (means / means.sum())) + 1e-300)

    def _list_work(self, shots: int) -> float:
        """Estimate the work of computing the probabilities that so many shots will need.

        Each reading is modelled as geometric. `widths` holds the largest reading that each detector
        is likely to show, and `branches` counts the distinct sequences of readings.
        """
        readout, heralded, means = (
            self._options.measurement.detector,
            self._herald.readings,
            self._means,
        )
        # A geometric reading reaches k with the chance (1 + 1/mean)^−k. The width is the k at which
        # that is 1/(shots + 1), but no more than the detector's largest reading, if it has one.
        widths = np.minimum(math.log(shots + 1) / np.log1p(1 / means), readout.most or np.inf)
        means, work, branches = np.minimum(means, widths), 0.0, 1.0
        # The probability of the readings so far ignores the later detectors. Leaving those out
        # makes a state mixed, and its probabilities cost more. Only the last detector's step leaves
        # none out, so all are priced in the state without that detector.
        # `at_detectors` gives the state of the light that reaches the listed detectors, and
        # `readings_work` estimates the work of one probability in it.
        light = self._state.at_detectors(np.append(self._herald.modes, self._free[:-1]))
        for level, (mean, width) in enumerate(zip(means, widths, strict=True)):
            # Each sequence so far is continued by up to 1 + width readings. But a shot tries only
            # the readings up to its own, which are 1 + mean on average.
            branches = min(branches * (1 + width), shots * (1 + mean))
            # One probability is priced at the mean earlier readings, and halfway through this
            # detector's.
            typical = np.concatenate([heralded, means[:level], [width / 2]])
            each = readings_work(light, readout, typical)
            # There is one call for each reading from 0 to the width, and one for the sequences so
            # far.
            work += branches * each + (2 + width) * _CALL_WORK
        return float(work)
