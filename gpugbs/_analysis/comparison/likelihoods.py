"""Compute ln P(s | C) for the shots on one subsystem, within a budget of work.

s is a shot's pattern on the subsystem's modes, and C is the sum of its readings there.

Work is counted in complex multiply-adds. A `Machine` is a device and its bound on memory.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._analysis.evidence.shots import Modes, Shots
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._probabilities.probability import log_probabilities
from gpugbs._probabilities.readings import Machine, log_readings, pattern_work
from gpugbs._probabilities.table import Table, table_work
from gpugbs._probabilities.totals import log_totals, ways, work_for_totals
from gpugbs._states.state import State

_MOST_SHOTS = 10**6  # that are judged one by one
_LEAST_SHOTS = 100
# A table's entry is computed again if it could move the mean, or itself be off, by more than this.
_MEAN_ERROR, _MOST_ERROR = 1e-8, 1e-2


class TooCostly(CapacityError):
    """A subsystem is beyond the budget."""


class Scores(NamedTuple):
    """The values of ln P(s | C) under one hypothesis, and the work that they took."""

    logs: Array  # for as many of the distinct patterns as the budget allowed
    work: float
    error: float = 0.0  # the standard error that all of them share, if P(C) is an estimate


class Subsystem:
    """The distinct patterns that the shots have on some modes.

    With `by_tables`, the probabilities are looked up in a table of all possible patterns, and every
    shot is used. Otherwise they are computed one by one. The patterns are then listed in the order
    in which they first occur among the shuffled shots, so that the list can be cut off anywhere and
    still covers a fair sample.
    """

    def __init__(self, shots: Shots, modes: Modes, readout: Readout, by_tables: bool) -> None:
        self.readout, self.by_tables = readout, by_tables
        if by_tables:
            shape = ((readout.most or 0) + 1,) * len(shots.means[modes])
            counts = np.zeros(math.prod(shape), dtype=np.int64)
            for chunk in shots.in_any_order(modes, _MOST_SHOTS):
                counts += np.bincount(
                    np.ravel_multi_index(tuple(chunk.T), shape), minlength=len(counts)
                )
            self.patterns = np.column_stack(
                [each.astype(np.int16) for each in np.unravel_index(np.flatnonzero(counts), shape)]
            )
            self._counts = counts[counts > 0]
        else:
            rows = np.ascontiguousarray(shots.rows(shots.order[:_MOST_SHOTS], modes))
            _, firsts, inverse = np.unique(
                rows.view(f"V{rows.strides[0]}").ravel(), return_index=True, return_inverse=True
            )
            self.patterns = rows[np.sort(firsts)].astype(np.int32)
            # `_firsts` has the shot in which each pattern first occurs, and then the number of
            # shots. `_kinds` has the index of each shot's pattern.
            self._firsts = np.append(np.sort(firsts), len(rows))
            self._kinds = firsts.argsort().argsort()[inverse]
        self.totals = self.patterns.sum(axis=1, dtype=np.int64)

    @property
    def fewest(self) -> int:
        """The number of distinct patterns among the fewest leading shots that are worth judging."""
        return int(self._firsts.searchsorted(min(_LEAST_SHOTS, self._firsts[-1])))

    def counts(self, distinct: int) -> Array:
        """Count each pattern among the leading shots, which hold only the first `distinct` ones."""
        return (
            self._counts if self.by_tables else np.bincount(self._kinds[: self._firsts[distinct]])
        )

    def scores(self, state: State | None, machine: Machine, budget: float) -> Scores:
        """Compute ln P(s | C) under a state, or under the uniform hypothesis if it is None.

        Raise `TooCostly` if the budget does not cover the `fewest` patterns, or if the
        probabilities P(C) of their totals need over twice the budget.
        """
        if state is None:
            return self.uniform_scores()
        if self.by_tables:
            return self._from_table(state, machine, budget)
        work = pattern_work(state, self.readout, self.totals).cumsum()
        count = int(work.searchsorted(budget, side="right"))
        norms = work_for_totals(state, self.readout, self.totals)
        if count < self.fewest or norms > 2 * budget:
            raise TooCostly("its probabilities take too long")
        logs = log_probabilities(
            state, self.patterns[:count], given_total=True, detector=self.readout, machine=machine
        )
        return Scores(logs, work[count - 1] + norms)

    def uniform_scores(self) -> Scores:
        """Return ln P(s | C) if all patterns of a total are equally likely."""
        totals, inverse = np.unique(self.totals, return_inverse=True)
        modes, most = self.patterns.shape[1], self.readout.most
        each_total = [-math.log(ways(modes, most, each)) for each in totals.tolist()]
        return Scores(np.array(each_total)[inverse], 0)

    def _from_table(self, state: State, machine: Machine, budget: float) -> Scores:
        """Look the scores up in a table, and compute again those that it has too roughly.

        The table gives NaN for an entry that it cannot compute within the error that is asked of
        it. A pattern that few shots have may have a larger error, since it moves the mean less.
        """
        table, shares = Table(state, self.readout), self._counts / self._counts.sum()
        logs = table.logs(self.patterns, np.minimum(_MEAN_ERROR / shares, _MOST_ERROR))
        by_total = np.bincount(self.totals, shares, state.detectors * (self.readout.most or 0) + 1)
        norms = table.log_totals(np.minimum(_MEAN_ERROR / (by_total + 1e-100), _MOST_ERROR))[
            self.totals
        ]
        is_rough, is_open = np.isnan(logs), np.isnan(norms)
        work = pattern_work(state, self.readout, self.totals[is_rough]).sum()
        if (work := work + work_for_totals(state, self.readout, self.totals[is_open])) > 2 * budget:
            raise TooCostly(
                "its rare patterns cancel too heavily, and take too long in more digits"
            )
        if is_rough.any():
            logs[is_rough] = log_readings(
                state, self.patterns[is_rough].astype(np.int32), self.readout, machine
            )
        if is_open.any():
            norms[is_open] = log_totals(state, self.totals[is_open], self.readout, machine)
        return Scores(
            logs - np.where(np.isfinite(logs), norms, 0), work + table_work(state, self.readout)
        )

    def difference(self, own: Scores, rival: Scores) -> tuple[float, float, int]:
        """Return ΔH, its standard error, and the number of shots behind it.

        A shot that one hypothesis rules out makes ΔH infinite. If both are ruled out, it is NaN.
        """
        counts = self.counts(distinct := min(len(own.logs), len(rival.logs)))
        shots, first, second = int(counts.sum()), own.logs[:distinct], rival.logs[:distinct]
        if np.isinf(first).any() or np.isinf(second).any():
            sign = int(np.isinf(second).any()) - int(np.isinf(first).any())
            return sign * math.inf if sign else math.nan, 0.0, shots
        mean = float(counts @ (first - second)) / shots
        variance = counts @ (first - second - mean) ** 2 / max(shots - 1, 1)
        error = math.hypot(math.sqrt(variance / shots), own.error, rival.error)
        return mean, error if shots > 1 else math.inf, shots
