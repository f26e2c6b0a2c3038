"""Compute a table of counts by the recurrences in `fock/`, without checking its digits.

A pure state's table is the square of its amplitudes, and any other's comes from the *levels* of
`fock/levels.py`. A `Window` (`doubtful_entries.py`) says which patterns the table has. B and C are
the pairing and mixing parts of the state's matrix (see `_states/bargmann.py`).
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

_SAFE_DISPLACED = 12  # a mixed, displaced state's table with a higher cut-off is computed twice
_AMPLE_MIXING = 0.01  # and so is that of a state with a smaller C beside B
_LOG_RARE = -20.0  # behind a rarer herald, only the levels are safe from underflow


class Counts:
    """The table of a window, with its readings taken as counts."""

    def __init__(self, window: Window) -> None:
        self.window, state = window, window.state
        self.pure_form: Bargmann | None = None  # of the axes' modes, if they have amplitudes
        if state.routing is None and not window.readout.has_dark and window.log_herald > _LOG_RARE:
            is_whole = len(window.axes) == state.modes
            form = state.expansion.whole if is_whole else state.expansion.at(window.axes)
            self.pure_form = form if form.is_pure else None

    def is_at_risk(self) -> bool:
        """Tell whether a recurrence could cancel, or the series round away a C far below B."""
        window, state = self.window, self.window.state
        if sum(window.shape) - len(window.shape) > SAFE_PHOTONS or state.expansion.is_narrow:
            return True
        # A window that does not begin at 0, as behind a herald, may be far below the other entries.
        if window.shape != window.whole_shape:
            return True
        if (form := state.expansion.whole).is_pure and state.routing is None:
            return False
        is_slight = form.mixing.diagonal().real < _AMPLE_MIXING * np.abs(form.pairing).max(axis=1)
        return bool(is_slight.any() or (form.loops.any() and max(window.shape) > _SAFE_DISPLACED))

    @property
    def work(self) -> float:
        shape = self.window.whole_shape
        if self.pure_form:
            # An amplitude has a term for each two axes. The 20 is a weight for its overhead.
            return float(math.prod(shape)) * (len(shape) ** 2 + 20)
        return min(levels.work(self._detection[1]), self._series_work)

    @cached_property
    def _detection(self) -> tuple[Array, Detection]:
        """The internal modes that reach the window's axes, and how they are detected."""
        window, state = self.window, self.window.state
        chances = state.routes.rows(window.axes)
        modes = np.flatnonzero(chances.any(axis=0))
        dark = window.readout.dark_counts(state.detectors)[window.axes]
        return modes, Detection(chances[:, modes], window.ends[window.axes] - 1, dark)

    @property
    def _series_work(self) -> float:
        """The work by `series.py`, which takes partly distinguishable sources one by one.

        The levels take all internal modes together, which is far slower if there are many sources.
        """
        state, counts = self.window.state, self._detection[1].readings
        if not state.routes.spreads or self.window.log_herald < _LOG_RARE:
            return math.inf
        return series.work(counts, state.layout.sizes(len(counts)))

    def table(self, is_check: bool) -> Array:
        window, state = self.window, self.window.state
        log_factor = state.expansion.log_vacuum - window.log_herald
        if self.pure_form:
            with suppress(TooBright):  # the levels each have a unit of their own
                return self._squared(self.pure_form, log_factor, is_check)
        (modes, detection), dark = self._detection, window.readout.dark_counts(state.detectors)
        with np.errstate(over="ignore", divide="ignore"):
            if self._series_work < levels.work(detection):
                near_vacuum, gauge = NearVacuum.of(state, dark, window.axes), GAUGE**is_check
                values, log_unit = series.coefficients(near_vacuum, detection.readings, gauge)
                logs = np.log(np.abs(values)) + log_unit
            else:
                bordered = of_kets_and_bras(state.expansion.at(modes))
                logs = levels.log_levels(bordered, detection, is_check)
            return np.exp(logs[window.slices] + (log_factor - dark.sum()))

    def _squared(self, form: Bargmann, log_factor: float, is_check: bool) -> Array:
        window = self.window
        require_room(window.whole_shape, 16, "this takes a table of {} amplitudes, which")
        amplitudes, log_unit = entries(of_kets(form), window.whole_shape, 1, is_check)
        parts = Entries(amplitudes[window.slices], log_unit).in_range(log_factor / 2).view(float)
        parts *= parts
        parts = parts.reshape(-1, 2)
        return (parts[:, 0] + parts[:, 1]).reshape(window.shape)
