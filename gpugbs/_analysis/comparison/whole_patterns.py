"""Compare the hypotheses on whole patterns, for one total C after another.

P(s | C) is P(s)/P(C). The probability P(s) of a pattern is always exact. P(C) is exact for photon
counts and for few modes, and is otherwise estimated. All shots of a total share that one estimate,
so its error does not average out, and is added to that of ΔH.

ΔH is the mean over the shots of ln P(s | C) under the state, less that under a rival. A
*hypothesis* is the state or one of its rivals, such as the same device with thermal sources.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpugbs._analysis.comparison.likelihoods import Scores, Subsystem, TooCostly
from gpugbs._analysis.evidence.panel import Law
from gpugbs._analysis.evidence.reference import FULL_WORK, MOST_SHOTS, Unsound, simulate
from gpugbs._analysis.evidence.shots import ALL, Shots
from gpugbs._analysis.evidence.whole_total import estimate_in_phase_space
from gpugbs._core import checks
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import named
from gpugbs._measurement.detectors import Readout
from gpugbs._methods.options import Options
from gpugbs._probabilities.readings import Machine, log_readings, pattern_work
from gpugbs._probabilities.totals import log_totals, work_for_totals
from gpugbs._states.state import State

# Budgets of work, in complex multiply-adds, for one hypothesis.
_TOTALS_WORK = 2e10  # for the probabilities of all its totals
_MOST_WORK = 5e11  # for the fewest shots of one total that are worth judging; about two minutes
_MOST_DRAWS = 10**6  # random points for an estimate of P(C) in phase space
_MOST_ENTRIES = 1 << 26  # shots × modes, over all totals
_RESOLVED = 10  # an estimated probability must reach so many of its standard errors


def checked_totals(totals: Any) -> list[int]:
    """Return a user's totals, which are one or more distinct whole numbers."""
    listed = list(totals) if isinstance(totals, Iterable) else [totals]
    found = checks.whole_numbers("totals", listed)
    if found.ndim != 1 or not 0 < len(found) == len(np.unique(found)):
        raise ValueError(
            f"{named('totals')} must be a list of one or more different totals, not {totals!r:.60}"
        )
    return found.tolist()


def by_total(shots: Shots, totals: list[int], readout: Readout) -> dict[int, Subsystem]:
    """Return the patterns of each total that occurs, and refuse shots that have none of them."""
    most, shuffled = _MOST_ENTRIES // shots.modes // len(totals) + 1, shots.totals[shots.order]
    rows = {total: shots.order[shuffled == total][:most] for total in totals}
    if not (rows := {total: own for total, own in rows.items() if len(own)}):
        raise ValueError(
            f"no shot has one of these {named('totals')}; theirs lie between {shuffled.min()} and "
            f"{shuffled.max()}"
        )
    patterns = shots.rows(np.concatenate(list(rows.values())))
    parts = np.split(patterns, np.cumsum([len(own) for own in rows.values()])[:-1])
    return {
        total: Subsystem(Shots(part), ALL, readout, by_tables=False)
        for total, part in zip(rows, parts, strict=True)
    }


class Norm(NamedTuple):
    """ln P(C) for one total, with its standard error."""

    log: float
    error: float


class WholePatterns:
    """One hypothesis, which gives ln P(s | C) for the patterns of some totals.

    Each hypothesis must have its own `stream` of random numbers, so that their errors add.
    """

    def __init__(self, state: State, readout: Readout, machine: Machine, stream: int) -> None:
        self.state, self.readout, self.machine, self.stream = state, readout, machine, stream
        self.norms: dict[int, Norm] = {}

    def require_affordable(self, total: int, patterns: Subsystem) -> None:
        """Raise `TooCostly` if even the fewest shots that are worth judging take too long."""
        if self._work(total) * patterns.fewest > _MOST_WORK:
            raise TooCostly("the probabilities of its patterns take too long")

    def _work(self, total: int) -> float:
        """Estimate the work of the probability of one pattern with this total."""
        return float(pattern_work(self.state, self.readout, np.array(total)))

    def prepare(self, totals: list[int]) -> None:
        """Find P(C) for as many of these totals as possible, each in the most accurate way."""
        state, readout, cheap = self.state, self.readout, np.array(totals, dtype=np.int64)
        if work_for_totals(state, readout, cheap) > _TOTALS_WORK:
            each = np.array([work_for_totals(state, readout, one) for one in cheap[:, None]])
            cheap = cheap[each < _TOTALS_WORK / len(totals)]
        with suppress(CapacityError):
            logs = log_totals(state, cheap, readout, self.machine)
            self.norms = {int(c): Norm(log, 0.0) for c, log in zip(cheap, logs, strict=True)}
        estimates: list[Callable[[], Law | None]] = [self._in_phase_space, self._simulated]
        for estimate in estimates:
            if (missing := set(totals) - set(self.norms)) and (law := estimate()) is not None:
                for total, (chance, error) in enumerate(zip(*law, strict=True)):
                    if total in missing and chance > _RESOLVED * error:
                        self.norms[total] = Norm(math.log(chance), error / chance)

    def _in_phase_space(self) -> Law | None:
        found = estimate_in_phase_space(
            self.state, self.readout, _MOST_DRAWS, _TOTALS_WORK, self.stream
        )
        return None if found is None else Law(found.probabilities, found.errors)

    def _simulated(self) -> Law | None:
        """Estimate P(C) from the histogram of simulated shots, or return None if those are slow."""
        options = Options(detector=self.readout.detector, device=self.machine[0])
        shots = min(MOST_SHOTS, _MOST_ENTRIES // self.state.detectors)
        with suppress(Unsound):
            drawn = simulate(self.state, options, shots, FULL_WORK, offset=1 + self.stream)
            return Law.counted(np.bincount(drawn.patterns.sum(axis=1)))
        return None

    def require_norm(self, total: int) -> None:
        """Raise `TooCostly` unless `prepare` has found P(C) for this total."""
        if total not in self.norms:
            raise TooCostly("the total's own probability is too small or too costly to estimate")

    def scores(self, total: int, patterns: Subsystem, budget: float) -> Scores:
        """Return ln P(s | C) for as many patterns as the budget allows, or for the fewest."""
        count = max(int(budget / self._work(total)), patterns.fewest)
        # If P(C) is 0, subtracting +∞ below makes the scores −∞, where subtracting −∞ would give
        # NaN.
        log, error = self.norms[total]
        logs = log_readings(self.state, patterns.patterns[:count], self.readout, self.machine)
        return Scores(
            logs - (log if log > -np.inf else np.inf), len(logs) * self._work(total), error
        )
