"""Compare the hypotheses on whole patterns, for one total C after another.

A pattern s lists the readings of all detectors in one shot, and C is their sum. P(s | C) is
P(s)/P(C). It judges how the readings are spread over the detectors, and leaves aside how likely
their sum is. The probability P(s) of a pattern is always exact. P(C) is exact where that is cheap,
as it is for photon counts or for few modes, and is otherwise estimated. All shots of a total share
that one estimate, so its error does not average out, and is added to that of the result ΔH.

ΔH is the mean over the shots of ln P(s | C) under the state, less that under a rival. A
*hypothesis* is the state or one of its rivals, such as the same device with thermal sources.

A `Subsystem` (`likelihoods.py`) holds the distinct patterns of some shots, here on all modes. Fewer
than 100 shots are not worth judging unless there are no more, and `fewest` is the number of
distinct patterns among the first 100. A `Law` holds the probabilities of the totals 0, 1, 2 … and
their standard errors.

*Work* is modelled time in complex multiply-adds. `TooCostly` says that a total cannot be judged in
a reasonable time, and its message gives the reason. A `Readout` describes the detectors.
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

# These limits are chosen. The two budgets of work are for one hypothesis.
_TOTALS_WORK = 2e10  # for the probabilities of all its totals
_MOST_WORK = 5e11  # for the fewest shots of one total that are worth judging; about two minutes
_MOST_DRAWS = 10**6  # random points for an estimate of P(C) in phase space
_MOST_ENTRIES = 1 << 26  # shots × modes, over all totals
# An estimated probability must reach so many of its standard errors. The number is chosen, and
# keeps the error of ln P(C) below 0.1.
_RESOLVED = 10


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
    """Return the patterns of each total that occurs, and refuse shots that have none of them.

    Each total keeps a random choice of its shots, up to an equal share of `_MOST_ENTRIES`.
    `shots.order` is a fixed shuffle of the shots' indices, `shots.totals` has each shot's C, and
    `shots.rows` fetches the patterns with some indices.
    """
    most, shuffled = _MOST_ENTRIES // shots.modes // len(totals) + 1, shots.totals[shots.order]
    rows = {total: shots.order[shuffled == total][:most] for total in totals}
    if not (rows := {total: own for total, own in rows.items() if len(own)}):
        raise ValueError(
            f"no shot has one of these {named('totals')}; theirs lie between {shuffled.min()} and "
            f"{shuffled.max()}"
        )
    # The rows of all totals are fetched together, since each call reads through all samples.
    patterns = shots.rows(np.concatenate(list(rows.values())))
    parts = np.split(patterns, np.cumsum([len(own) for own in rows.values()])[:-1])
    # `ALL` selects every mode. Without `by_tables`, the probabilities are computed pattern by
    # pattern, and are not looked up in a table of all possible patterns.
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

    `readout` describes the detectors, and `machine` is a pair of a device's name and a bound on its
    memory. Each hypothesis must have its own `stream`, the number of a sequence of random numbers.
    Their estimates are then independent, so that the squares of their errors add.

    `prepare` must be called before `require_norm` and `scores`.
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
        """Find P(C) for as many of these totals as possible, each in the most accurate way.

        The results go into `norms`. The exact sum is tried first, then an estimate in phase space,
        and last the histogram of simulated shots. A total that none of them resolves is left out.
        """
        state, readout, cheap = self.state, self.readout, np.array(totals, dtype=np.int64)
        # `log_totals` gives the exact ln P(C) of some totals, and `work_for_totals` estimates its
        # work. If the totals cost too much together, only those within an equal share are summed
        # exactly. Totals that `log_totals` refuses as too large a job are left to the estimates.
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
                        # The error of a logarithm is the relative error of its argument.
                        self.norms[total] = Norm(math.log(chance), error / chance)

    def _in_phase_space(self) -> Law | None:
        """Estimate P(C) by averaging over random amplitudes of the light, or return None.

        That needs detectors that read how many of their pixels click, and whose `max_count` does
        not clip that number. A threshold detector is one pixel. The result is also None if
        `_TOTALS_WORK` allows too few draws, or if heavy tails make the errors unreliable.
        """
        found = estimate_in_phase_space(
            self.state, self.readout, _MOST_DRAWS, _TOTALS_WORK, self.stream
        )
        return None if found is None else Law(found.probabilities, found.errors)

    def _simulated(self) -> Law | None:
        """Estimate P(C) from the histogram of simulated shots, or return None if those are slow."""
        options = Options(detector=self.readout.detector, device=self.machine[0])
        # `MOST_SHOTS` is the usual limit on simulated shots. `simulate` draws as many exact ones as
        # its work allows, and raises `Unsound` if those would be too few. `Law.counted` turns their
        # histogram into shares with binomial errors.
        shots = min(MOST_SHOTS, _MOST_ENTRIES // self.state.detectors)
        with suppress(Unsound):
            # `FULL_WORK` is about 20 seconds. The offset of the seed gives each hypothesis its own
            # shots, and none those of the reference of `validate`, which has the offset 0.
            drawn = simulate(self.state, options, shots, FULL_WORK, offset=1 + self.stream)
            return Law.counted(np.bincount(drawn.patterns.sum(axis=1)))
        return None

    def require_norm(self, total: int) -> None:
        """Raise `TooCostly` unless `prepare` has found P(C) for this total."""
        if total not in self.norms:
            raise TooCostly("the total's own probability is too small or too costly to estimate")

    def scores(self, total: int, patterns: Subsystem, budget: float) -> Scores:
        """Return ln P(s | C) for as many patterns as the budget allows, or for the fewest.

        The patterns are in the order in which shuffled shots first show them. So a leading part of
        them covers all shots up to the first that has a later pattern, and those shots are a fair
        sample. The result also has the work that was spent, and the error of ln P(C).
        """
        count = max(int(budget / self._work(total)), patterns.fewest)
        log, error = self.norms[total]
        # This is the exact ln P(s) of each pattern.
        logs = log_readings(self.state, patterns.patterns[:count], self.readout, self.machine)
        # If P(C) is 0, every P(s) is 0 too. The hypothesis then forbids these shots, and must score
        # −∞. Subtracting +∞ gives that, where subtracting −∞ would give NaN.
        return Scores(
            logs - (log if log > -np.inf else np.inf), len(logs) * self._work(total), error
        )
