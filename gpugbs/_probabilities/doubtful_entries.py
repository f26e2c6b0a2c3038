"""Compute those entries of a table of probabilities that are missing or in doubt.

The quick algorithms for a whole table (`probability_table.py`) can lose an entry's digits where its
terms cancel. Such entries are left as NaN, and slower algorithms compute them here. A *reading* is
what one detector reports, and a *herald* is the condition that some detectors show given readings.
Work is time, counted in complex multiply-adds, of which a core does about 4·10⁹ in a second.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._probabilities.contour import Contour
from gpugbs._probabilities.fock.request import CPU, log_chance_of, require_time
from gpugbs._probabilities.fock.response import staying_chances
from gpugbs._probabilities.readings import log_readings, pattern_work
from gpugbs._probabilities.waiting import announce
from gpugbs._states.state import State

# An entry is accepted if its relative error is below the first of these, a tenth of what six digits
# allow, or if it and its error are both below the second, where doubles are about to underflow.
_LOG_TOLERANCE, _LOG_UNDERFLOW = math.log(1e-7), math.log(1e-305)
# This is a rough figure for the work of one pattern by itself that has many photons in few modes.
_ENTRY_WORK = 3e7
# At most so many patterns of counts are computed one by one, which takes a few minutes. And
# `_by_circles` gives up after so many tries in a row that were not worth their work. Both are
# chosen.
_MOST_SINGLY, _MOST_MISSES = 20_000, 4


@dataclass(eq=False)
class Window:
    """The patterns of a table: each detector reads `first` … `first` + `lengths` − 1.

    The table holds their probabilities over that of the herald. It has no axis for a detector that
    always reads 0.

    `first` and `lengths` have an entry for every detector. A heralded one has its reading as
    `first` and the length 1, and any other begins at 0. `readout` describes the detectors, and
    `log_herald` is the herald's log probability, or 0 if there is none.
    """

    state: State
    readout: Readout
    first: Array
    lengths: Array
    log_herald: float

    def __post_init__(self) -> None:
        self.ends = self.first + self.lengths
        self.axes = (self.ends > 1).nonzero()[0]  # the detector of each axis
        self.shape = tuple(self.lengths[self.axes].tolist())
        # The shape of the table whose axes begin with the reading 0, and where this one lies in it.
        self.whole_shape = tuple(self.ends[self.axes].tolist())
        self.slices = tuple(slice(-length, None) for length in self.shape)

    @property
    def has_counts(self) -> bool:
        """Whether every reading stands for just one count, dark counts included.

        That holds if one more photon always raises a reading of the window, so that it can neither
        hit a pixel that has already clicked, nor pass the largest reading `most`.
        """
        readout = self.readout
        # `staying_chances` has, for each reading up to the given one, the chance that one more
        # photon leaves it unchanged.
        return readout.most is None or not staying_chances(readout, self.ends.max() - 1).any()

    def given(self, heralded: Array) -> "Window":
        """Return the same patterns, given the first readings of these detectors.

        `heralded` lists detectors, and the herald is that each of them shows its reading `first`.
        Only `log_herald` changes. This serves the window of one independent group of detectors,
        whose table must be divided by the probability of its own part of the herald.
        """
        log_herald = log_chance_of(self.state, self.readout, heralded, self.first[heralded])
        return replace(self, log_herald=log_herald)

    def patterns(self, is_chosen: Array) -> Array:
        """Return the patterns of the chosen entries, with a reading for every detector.

        `is_chosen` is a mask of the table's shape. The rows come in the order of
        `table[is_chosen]`.
        """
        patterns = np.tile(self.first, (int(np.count_nonzero(is_chosen)), 1))
        patterns[:, self.axes] += np.argwhere(is_chosen)
        return patterns


def work_singly(table: Array, window: Window) -> float:
    """Estimate the work of computing the entries that are NaN one by one."""
    totals = window.patterns(np.isnan(table)).sum(axis=1)
    if window.has_counts:
        return _ENTRY_WORK * len(totals)
    return float(np.sum(pattern_work(window.state, window.readout, totals)))


def complete(table: Array, window: Window) -> Array:
    """Fill in the entries of the table that are NaN, each to six digits, or refuse.

    The table is changed in place, and returned.
    """
    if not math.isnan(table.sum()):
        return table
    state, readout = window.state, window.readout
    # The contour integral needs each reading to be the count of one mode, without dark counts. A
    # state has a `routing` if its modes do not each have a detector of their own.
    if window.has_counts and table.ndim and state.routing is None and not readout.has_dark:
        _by_circles(table, window)
    if (
        missing := np.count_nonzero(is_missing := np.isnan(table))
    ) > _MOST_SINGLY and window.has_counts:
        raise CapacityError(
            f"{missing} entries of this table cancel too heavily for six digits; "
            f"lower the {named('cutoff')}, or take fewer modes with state.reduced"
        )
    if missing:
        # This refuses work that would take hours, and tells the user of a long wait.
        require_time(work_singly(table, window), f"a table of {table.size:,} such readings")
        # These are the patterns' log probabilities, computed on the CPU with no bound on memory.
        logs = log_readings(state, window.patterns(is_missing), readout, CPU)
        table[is_missing] = np.exp(logs - window.log_herald)
    return table


def _by_circles(table: Array, window: Window) -> None:
    """Take Fourier transforms on circles that make one missing pattern after another typical.

    Each gives all patterns near that one. This stops when it no longer beats taking them singly.

    The generating function of the counts is evaluated on a circle for each mode, and its Fourier
    coefficients are the probabilities (see `contour.py`). A radius ρ multiplies the probability of
    n photons in its mode by ρⁿ. The transform's rounding is a share of the largest such product, so
    the entries that keep their digits are those that are *typical*, which means likely after this
    reweighting.
    """
    # The state's `expansion` gives the matrices whose hafnians are its probabilities.
    expansion, axes, cutoff = window.state.expansion, window.axes, int(window.ends.max())
    # `form` has the matrices of the axes' modes. The contour gives p(s)/p(0), where p(0) is the
    # vacuum's probability, and `log_factor` turns that into p(s)/P(herald).
    form, log_factor, misses = expansion.at(axes), expansion.log_vacuum - window.log_herald, 0
    # The missing patterns are picked at random, with a fixed seed so that the table is repeatable.
    # `as_moments` only repacks the matrices in the type that `Contour` takes.
    matrices, picks = form.as_moments(), np.random.default_rng(0)
    # The contour's table has the counts 0 … `cutoff` − 1 on every axis, and this is the window
    # within it.
    part = tuple(map(slice, window.first[axes], window.ends[axes]))
    while misses < _MOST_MISSES and len(missing := np.argwhere(np.isnan(table))):
        # This raises an error if the work runs in the background and nobody waits for it any more.
        stop_if_abandoned()
        # A count of 0 is aimed at as 1, since only a circle of radius 0 would make it typical. The
        # contour chooses its circles so that the given counts are typical.
        contour = Contour(matrices, (window.first[axes] + picks.choice(missing)).clip(1))
        if (work := contour.table_work(cutoff)) > _ENTRY_WORK * len(missing):
            misses += 1
            continue
        # This tells the user how long the wait will be, if it is noticeable.
        announce(work)
        # The contour gives the logarithms of the entries, and those of their absolute errors.
        logs, errors = (each[part] + log_factor for each in contour.table(cutoff))
        is_settled = (errors < logs + _LOG_TOLERANCE) | (np.maximum(logs, errors) < _LOG_UNDERFLOW)
        is_settled &= np.isnan(table)
        table[is_settled] = np.exp(logs[is_settled])
        misses = misses + 1 if _ENTRY_WORK * np.count_nonzero(is_settled) < work else 0
