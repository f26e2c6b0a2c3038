"""Compute a table of counts by a recurrence or a series, without checking its digits.

A pure state's table is the square of its amplitudes (`fock/recurrence.py`), unless it has internal
modes, dark counts or a rare herald, or the amplitudes leave the range of a double. Any other table
comes from the *levels* of `fock/levels.py`, or from `series.py` if that applies and is quicker. A
`Window` (`doubtful_entries.py`) says which patterns the table has. B and C are the pairing and
mixing parts of the state's matrix (see `_states/bargmann.py`).

A level is the result for one pattern of counts, which a recurrence builds from the levels of
lower counts. Each is held in a unit of its own, so that it cannot underflow. A *herald* is the
condition that some detectors show given readings, and the table is divided by its probability.
`__init__.py` defines internal modes, dark counts, gauge and work.

In short, the *internal modes* are the state's own, of which several may feed one detector, and
`state.routing` is None if each has its own. *Dark counts* are a detector's false counts. A *gauge*
is a factor near 1 that cancels exactly but changes every rounding.

A window has an axis for each detector that may read more than 0, and `axes` lists those detectors.
Each detector's readings end before its entry of `ends`. `shape` is the window's own shape,
`whole_shape` that of the table whose axes all begin at 0, and `slices` cuts the one from the other.
`log_herald` is the herald's log probability, or 0 if there is none.

`state.expansion` gives the Bargmann form of all modes as `whole`, or of some with `at`, and the log
probability of no photon as `log_vacuum`. In such a form, a pure state is exp(a†Ba†/2 + γ·a†)|0⟩,
where γ is the *loops*. C couples the kets to the bras, and is 0 for a pure state. `of_kets` makes
the recurrence's matrix for the amplitudes, and `of_kets_and_bras` that for the density matrix. Each
is *bordered* by the loops, as its last row and column.
"""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from gpugbs._core.types import Array
from gpugbs._matrices.twice import GAUGE
from gpugbs._probabilities import series
from gpugbs._probabilities.doubtful_entries import Window
from gpugbs._probabilities.fock import levels
from gpugbs._probabilities.fock.levels import Detection
from gpugbs._probabilities.fock.recurrence import (
    SAFE_PHOTONS,
    Entries,
    TooBright,
    entries,
    of_kets,
    of_kets_and_bras,
)
from gpugbs._probabilities.fock.request import require_room
from gpugbs._probabilities.near_vacuum import NearVacuum
from gpugbs._states.bargmann import Bargmann

# The three thresholds below are chosen, and not derived. A mixed, displaced state's table with a
# higher cut-off than this is computed twice, since the terms with loops can cancel the others.
_SAFE_DISPLACED = 12
# So is the table of a state in which a mode's Cᵢᵢ is below this share of its largest |Bᵢⱼ|. The
# series works with the sum of B and C, in which so small a C loses digits. Yet some entries rest on
# C alone, such as the odd totals of nearly lossless light, whose photons B makes only in pairs.
_AMPLE_MIXING = 0.01
# Behind a herald with a lower log probability, only the levels are safe from underflow. The wanted
# entries may then be far below the others, and the other two algorithms hold all entries in one
# unit.
_LOG_RARE = -20.0


class Counts:
    """The table of a window, with its readings taken as counts.

    That is, an entry is the chance of so many counts. If the detectors saturate or only click, the
    caller converts the table.

    There are three algorithms. If `pure_form` is set, the amplitudes are computed and squared.
    Otherwise the cheaper of the levels and `series.py` is taken. All three start from the vacuum,
    so they fill the window's `whole_shape`, from which the window is then cut.
    """

    def __init__(self, window: Window) -> None:
        self.window, state = window, window.state
        self.pure_form: Bargmann | None = None  # of the axes' modes, if they have amplitudes
        # Amplitudes need each reading to be the count of one mode. Modes without an axis are empty,
        # so only the Bargmann form (B, C and the loops) of the axes' modes matters.
        if state.routing is None and not window.readout.has_dark and window.log_herald > _LOG_RARE:
            is_whole = len(window.axes) == state.modes
            form = state.expansion.whole if is_whole else state.expansion.at(window.axes)
            self.pure_form = form if form.is_pure else None

    def is_at_risk(self) -> bool:
        """Tell whether a recurrence could cancel, or the series round away a C far below B.

        If so, the caller computes the table a second time and compares the two.
        """
        window, state = self.window, self.window.state
        # The difference is the largest total in the table. A narrow state has too many modes to
        # form the whole matrices that the tests below need, so it is always checked. Up to
        # SAFE_PHOTONS, a chosen limit, rounding errors have too few steps to grow.
        if sum(window.shape) - len(window.shape) > SAFE_PHOTONS or state.expansion.is_narrow:
            return True
        # A window that does not begin at 0, as behind a herald, may be far below the entries from
        # which it is built, and so be lost in their rounding.
        if window.shape != window.whole_shape:
            return True
        if (form := state.expansion.whole).is_pure and state.routing is None:
            return False
        is_slight = form.mixing.diagonal().real < _AMPLE_MIXING * np.abs(form.pairing).max(axis=1)
        return bool(is_slight.any() or (form.loops.any() and max(window.shape) > _SAFE_DISPLACED))

    @property
    def work(self) -> float:
        """The estimated time of one call of `table`, in complex multiply-adds."""
        shape = self.window.whole_shape
        if self.pure_form:
            # An amplitude is the mean of one recurrence for each axis, and each of those has a term
            # for every axis. The 20 is a weight for its overhead.
            return float(math.prod(shape)) * (len(shape) ** 2 + 20)
        return min(levels.work(self._detection[1]), self._series_work)

    @cached_property
    def _detection(self) -> tuple[Array, Detection]:
        """The internal modes that reach the window's axes, and how they are detected."""
        window, state = self.window, self.window.state
        # This is the chance that a mode's photon reaches a detector, as axes × internal modes.
        chances = state.routes.rows(window.axes)
        modes = np.flatnonzero(chances.any(axis=0))
        dark = window.readout.dark_counts(state.detectors)[window.axes]
        # The second argument is the largest count on each axis.
        return modes, Detection(chances[:, modes], window.ends[window.axes] - 1, dark)

    @property
    def _series_work(self) -> float:
        """The work by `series.py`, which takes partly distinguishable sources one by one.

        The levels take all internal modes together, which is far slower if there are many sources.
        """
        state, counts = self.window.state, self._detection[1].readings
        # Such sources show as modes that *spread*, whose photons can reach several detectors.
        # `layout.sizes` gives the number of quadratures in each independent part. It needs the
        # number of axes, since the last part gains the modes that reach only one axis's detector.
        if not state.routes.spreads or self.window.log_herald < _LOG_RARE:
            return math.inf
        return series.work(counts, state.layout.sizes(len(counts)))

    def table(self, is_check: bool) -> Array:
        """Return the window's probabilities given the herald, in the window's shape.

        With `is_check`, the same table is computed with other roundings, for a comparison.
        """
        window, state = self.window, self.window.state
        # The algorithms give p(s)/p(0), and this turns that into p(s)/P(herald).
        log_factor = state.expansion.log_vacuum - window.log_herald
        if self.pure_form:
            # If the amplitudes span more than the range of a double, go on to the algorithms below.
            # The levels each have a unit of their own.
            with suppress(TooBright):
                return self._squared(self.pure_form, log_factor, is_check)
        (modes, detection), dark = self._detection, window.readout.dark_counts(state.detectors)
        with np.errstate(over="ignore", divide="ignore"):
            if self._series_work < levels.work(detection):
                # The gauge is 1 for the table itself, and GAUGE for the check.
                near_vacuum, gauge = NearVacuum.of(state, dark, window.axes), GAUGE**is_check
                # `NearVacuum` holds the generating function of the counts, whose Taylor
                # coefficients are the p(s)/p(0). They come in the unit exp(log_unit).
                values, log_unit = series.coefficients(near_vacuum, detection.readings, gauge)
                logs = np.log(np.abs(values)) + log_unit
            else:
                bordered = of_kets_and_bras(state.expansion.at(modes))
                logs = levels.log_levels(bordered, detection, is_check)
            # The vacuum's probability still lacks exp(−Σ dark), the chance of no dark count.
            return np.exp(logs[window.slices] + (log_factor - dark.sum()))

    def _squared(self, form: Bargmann, log_factor: float, is_check: bool) -> Array:
        """Return |amplitude|²·exp(log_factor) for the window, where the vacuum's amplitude is 1."""
        window = self.window
        # A complex amplitude takes 16 bytes. This raises a CapacityError if the table does not fit,
        # with the number of entries in place of the {}.
        require_room(window.whole_shape, 16, "this takes a table of {} amplitudes, which")
        # An amplitude follows from lower ones along any axis in which it has a photon, and
        # `entries` averages those recurrences over a group of axes. The 1 puts all axes into one
        # group. The amplitudes come in the unit exp(log_unit).
        amplitudes, log_unit = entries(of_kets(form), window.whole_shape, 1, is_check)
        # Each amplitude takes the root of the factor. Viewed as floats, its real and imaginary
        # parts are neighbours, which are squared in place to save a copy. `in_range` multiplies by
        # the unit and by the exponential of its argument, and returns a plain array.
        parts = Entries(amplitudes[window.slices], log_unit).in_range(log_factor / 2).view(float)
        parts *= parts
        parts = parts.reshape(-1, 2)
        return (parts[:, 0] + parts[:, 1]).reshape(window.shape)
