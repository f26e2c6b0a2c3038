"""Compute again those entries of a table of probabilities whose digits are in doubt."""

import math

import numpy as np

from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Detector, Readout
from gpugbs._probabilities.contour import POINT_WORK, Contour
from gpugbs._probabilities.readings import log_readings
from gpugbs._probabilities.waiting import announce
from gpugbs._states.moments import Moments
from gpugbs._states.state import State

_LOG_TOLERANCE, _LOG_UNDERFLOW = math.log(1e-7), math.log(1e-305)
_TYPICAL_CIRCLES = 30  # sets of circles, which between them cover a table
_ENTRY_WORK = 3e7  # of one crowded pattern by itself
# The most entries that are computed one by one, and the most wasted sets of circles in a row.
_MOST_SINGLY, _MOST_MISSES = 20_000, 4


def work_by_circles(state: State, cutoff: int) -> float:
    """Estimate the work of computing every entry of a table from its generating function."""
    if state.routing is not None:
        return math.inf
    return _TYPICAL_CIRCLES * POINT_WORK * (2.0 * cutoff) ** state.modes


def complete(table: Array, state: State) -> Array:
    """Fill in the entries of the table that are NaN, each to six digits, or refuse."""
    if state.routing is None:
        _by_circles(table, state)
    if len(patterns := np.argwhere(np.isnan(table))) > _MOST_SINGLY:
        raise CapacityError(
            f"{len(patterns)} entries of this table cancel too heavily for six digits; "
            "lower the cutoff, or take fewer modes with state.reduced"
        )
    if len(patterns):
        announce(len(patterns) * _ENTRY_WORK)
        logs = log_readings(state, patterns, Readout(Detector()), ("cpu", None))
        table[tuple(patterns.T)] = np.exp(logs)
    return table


def _by_circles(table: Array, state: State) -> None:
    """Take Fourier transforms on circles that make one missing pattern after another typical.

    Each gives all patterns near that one. This stops when it no longer beats taking them singly.
    """
    form, log_vacuum, misses = state.expansion.whole, state.expansion.log_vacuum, 0
    matrices, picks = Moments(form.mixing.T, form.pairing, form.loops), np.random.default_rng(0)
    while misses < _MOST_MISSES and len(missing := np.argwhere(np.isnan(table))):
        stop_if_abandoned()
        contour = Contour(matrices, picks.choice(missing).clip(1))
        if (work := contour.table_work(len(table))) > _ENTRY_WORK * len(missing):
            misses += 1
            continue
        announce(work)
        logs, errors = (each + log_vacuum for each in contour.table(len(table)))
        is_settled = (errors < logs + _LOG_TOLERANCE) | (np.maximum(logs, errors) < _LOG_UNDERFLOW)
        is_settled &= np.isnan(table)
        table[is_settled] = np.exp(logs[is_settled])
        misses = misses + 1 if _ENTRY_WORK * np.count_nonzero(is_settled) < work else 0
