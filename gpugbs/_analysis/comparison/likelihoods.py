"""Compute ln P(s | C) for the shots on one subsystem, within a budget of work.

s is a shot's pattern on the subsystem's modes, and C is the sum of its readings there. Given C, a
hypothesis is judged by how it shares the light out, and not by how likely it makes that total.

Work is counted in complex multiply-adds. A `Machine` is a device and its bound on memory.

A *hypothesis* is the state under test or one of its rivals, and its *scores* are its values of ln
P(s | C) = ln P(s) − ln P(C). The second term is called the *norm*. ΔH is the mean over the shots of
the state's score less a rival's. A `Readout` describes the detectors, and its `most` is their
largest reading or None.

`Shots` holds the samples, and `Modes` selects some of their columns, as indices or as a slice.
`pattern_work` estimates the work of P(s) for one pattern of each given total, `work_for_totals`
that of P(C) for all given totals together, and `table_work` that of making a `Table`, which has the
probabilities of all possible patterns.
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
# A subsystem is not worth judging by fewer shots than this, unless there are no more. Both limits
# on the shots are chosen.
_LEAST_SHOTS = 100
# A table's entry is computed again if its error could move the mean score by more than the first
# number, or its own logarithm by more than the second. The first is chosen far below any
# statistical error.
_MEAN_ERROR, _MOST_ERROR = 1e-8, 1e-2


class TooCostly(CapacityError):
    """A subsystem is beyond the budget."""


class Scores(NamedTuple):
    """The values of ln P(s | C) under one hypothesis, and the work that they took."""

    logs: Array  # for as many of the distinct patterns as the budget allowed
    work: float
    # This is the standard error that all of them share if P(C) is an estimate, as it may be in
    # `whole_patterns.py`. In this file P(C) is always computed.
    error: float = 0.0


class Subsystem:
    """The distinct patterns that the shots have on some modes.

    With `by_tables`, the probabilities are looked up in a table of all possible patterns, and every
    shot is used. Otherwise they are computed one by one. The patterns are then listed in the order
    in which they first occur among the shuffled shots, so that the list can be cut off anywhere and
    still covers a fair sample.

    `patterns` is distinct patterns × modes, and `totals` holds their sums. `by_tables` needs
    detectors that have a largest reading.
    """

    def __init__(self, shots: Shots, modes: Modes, readout: Readout, by_tables: bool) -> None:
        self.readout, self.by_tables = readout, by_tables
        if by_tables:
            # A pattern is an index into an array with an axis for each mode, where it is counted.
            # `shots.means` has an entry for each mode, and serves only to count the chosen ones.
            # `in_any_order` yields all shots, in chunks of about `_MOST_SHOTS` rows.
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
            # `shots.order` is a fixed shuffle of the shots. Viewing each row as one string of bytes
            # lets `unique` compare whole patterns quickly.
            rows = np.ascontiguousarray(shots.rows(shots.order[:_MOST_SHOTS], modes))
            _, firsts, inverse = np.unique(
                rows.view(f"V{rows.strides[0]}").ravel(), return_index=True, return_inverse=True
            )
            self.patterns = rows[np.sort(firsts)].astype(np.int32)
            # `_firsts` has the shot in which each pattern first occurs, and then the number of
            # shots. `_kinds` has the index of each shot's pattern. `unique` numbers the patterns in
            # sorted order, and the two `argsort`s renumber them by first occurrence.
            self._firsts = np.append(np.sort(firsts), len(rows))
            self._kinds = firsts.argsort().argsort()[inverse]
        self.totals = self.patterns.sum(axis=1, dtype=np.int64)

    @property
    def fewest(self) -> int:
        """The number of distinct patterns among the first `_LEAST_SHOTS` shots, or among all.

        At least so many must be computed. It is not defined with `by_tables`.
        """
        return int(self._firsts.searchsorted(min(_LEAST_SHOTS, self._firsts[-1])))

    def counts(self, distinct: int) -> Array:
        """Return how often each of the first `distinct` patterns occurs among the shots used.

        Those are the shots before the first that has a later pattern. With `by_tables`, all
        patterns and all shots are used.
        """
        return (
            self._counts if self.by_tables else np.bincount(self._kinds[: self._firsts[distinct]])
        )

    def scores(self, state: State | None, machine: Machine, budget: float) -> Scores:
        """Compute ln P(s | C) under a state, or under the uniform hypothesis if it is None.

        Raise `TooCostly` if the budget does not cover the `fewest` patterns, or if the
        probabilities P(C) of their totals need over twice the budget. That work comes on top of the
        patterns' own and is not cut short, so it has a limit of its own, whose factor is chosen.
        """
        if state is None:
            return self.uniform_scores()
        if self.by_tables:
            return self._from_table(state, machine, budget)
        # `count` is the number of leading patterns that the budget pays for, and `norms` is the
        # work of P(C).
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
        # `ways` counts the patterns that have a total.
        each_total = [-math.log(ways(modes, most, each)) for each in totals.tolist()]
        return Scores(np.array(each_total)[inverse], 0)

    def _from_table(self, state: State, machine: Machine, budget: float) -> Scores:
        """Look the scores up in a table, and compute again those that it has too roughly.

        The table gives NaN for an entry that it cannot compute within the error that is asked of
        it. A pattern that few shots have may have a larger error, since it moves the mean less. The
        errors are relative ones of P, and so absolute ones of ln P.

        The table's sums have terms of both signs, so it is the rare patterns that lose their
        digits. Raise `TooCostly` if computing them again takes over twice the budget.
        """
        table, shares = Table(state, self.readout), self._counts / self._counts.sum()
        logs = table.logs(self.patterns, np.minimum(_MEAN_ERROR / shares, _MOST_ERROR))
        # The norms are treated in the same way, by the share of the shots that has each possible
        # total. The 10⁻¹⁰⁰ avoids a division by 0 for a total that no shot has.
        by_total = np.bincount(self.totals, shares, state.detectors * (self.readout.most or 0) + 1)
        norms = table.log_totals(np.minimum(_MEAN_ERROR / (by_total + 1e-100), _MOST_ERROR))[
            self.totals
        ]
        # These mark the patterns whose P(s), and those whose P(C), must be computed again.
        is_rough, is_open = np.isnan(logs), np.isnan(norms)
        work = pattern_work(state, self.readout, self.totals[is_rough]).sum()
        if (work := work + work_for_totals(state, self.readout, self.totals[is_open])) > 2 * budget:
            raise TooCostly(
                "its rare patterns cancel too heavily, and take too long in more digits"
            )
        # `log_readings` gives ln P(s) and `log_totals` gives ln P(C) without the table, by
        # algorithms that keep their digits.
        if is_rough.any():
            logs[is_rough] = log_readings(
                state, self.patterns[is_rough].astype(np.int32), self.readout, machine
            )
        if is_open.any():
            norms[is_open] = log_totals(state, self.totals[is_open], self.readout, machine)
        # An impossible pattern keeps its −∞, which an impossible total would turn into NaN.
        return Scores(
            logs - np.where(np.isfinite(logs), norms, 0), work + table_work(state, self.readout)
        )

    def difference(self, own: Scores, rival: Scores) -> tuple[float, float, int]:
        """Return ΔH, its standard error, and the number of shots behind it.

        A shot that one hypothesis rules out makes ΔH infinite. If both rule out some, it is NaN.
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
