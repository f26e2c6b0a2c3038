"""Fit the samples' cumulants to the state's, by a line through the origin."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gpugbs._background import in_threads
from gpugbs._blas import one_blas_thread
from gpugbs._compiled.threads import default_threads
from gpugbs._measurement.cumulants import products_of_three
from gpugbs._types import Array
from gpugbs._validation import statistics
from gpugbs._validation.check import Check
from gpugbs._validation.power_sums import PowerSums

LEAST_SHOTS = 12
_GROUPS = 32  # whose scatter gives a slope's error
_ROUNDING = 1e-13
# Shots × variance of the slope for one bright squeezer, which its shots tend to understate.
_SKEWED_VARIANCE = {2: 14, 3: 83}


class Fit(NamedTuple):
    slope: float
    error: float
    sigma: float  # of the slope from 1
    observed: Array
    expected: Array


def can_be_fitted(expected: Array) -> bool:
    return bool(np.abs(expected).max(initial=0) > _ROUNDING)


def _measure(patterns: Array, rows: Array, order: int, expected: Array) -> tuple[Array, Array]:
    """The cumulants of these rows, which are shuffled, and the slope in each group of them."""
    usual = np.median(patterns[rows[:1001]], axis=0).astype(np.int64)
    groups = np.array_split(rows, min(_GROUPS, len(rows) // 3))
    weights, whole, slopes = expected / (expected @ expected), None, []
    tasks = (partial(PowerSums.of, patterns, group, usual, order) for group in groups)
    with one_blas_thread():
        for sums in in_threads(tasks, min(_GROUPS // 4, default_threads())):
            slopes.append(weights @ sums.cumulants(order))
            whole = sums if whole is None else whole.joined(sums)
    assert whole is not None
    return whole.cumulants(order), np.array(slopes)


def _error(slopes: Array) -> float:
    return float(slopes.std(ddof=1)) / math.sqrt(len(slopes))


def against_state(
    patterns: Array, rows: Array, order: int, expected: Array, variances: Array
) -> Fit:
    """The modes' `variances` give a least error, for events too rare to show in the scatter."""
    observed, slopes = _measure(patterns, rows, order, expected)
    weights = expected / (expected @ expected)
    if order == 2:
        by_chance = np.outer(variances, variances)[np.triu_indices(len(variances), 1)]
    else:
        by_chance = products_of_three(variances)
    least = float(weights**2 @ (by_chance + np.abs(expected))) / len(rows)
    slope, error = float(weights @ observed), _error(slopes)
    sigma = min(
        statistics.student_sigma(slope - 1, error, len(slopes)),
        abs(slope - 1) / math.sqrt(max(least, _SKEWED_VARIANCE[order] / len(rows))),
    )
    return Fit(slope, max(error, math.sqrt(least)), sigma, observed, expected)


def against_reference(
    patterns: Array, rows: Array, order: int, free: Array, reference: Array
) -> Fit:
    """The ratio of two sets' slopes, each against the `free` state, which has no conditions."""
    observed, slopes = _measure(patterns, rows[: len(reference)], order, free)
    expected, others = _measure(reference, np.arange(len(reference)), order, free)
    own, other = (float(free @ each / (free @ free)) for each in (observed, expected))
    gaps = slopes - others
    sigma = statistics.student_sigma(gaps.mean(), _error(gaps) + _ROUNDING, len(gaps))
    if abs(other) <= _ROUNDING:
        return Fit(math.nan, math.nan, sigma, observed, expected)
    error = math.hypot(_error(slopes), own / other * _error(others)) / abs(other)
    return Fit(own / other, error, sigma, observed, expected)


def with_slope(check: Check, fit: Fit | None) -> Check:
    if fit is None or math.isnan(fit.slope):
        return check
    sigma = max(check.sigma or 0.0, fit.sigma)
    detail = f"slope {fit.slope:.3f} +- {fit.error:.3f}, {check.detail}"
    return check._replace(sigma=sigma, detail=detail, slope=(fit.slope, fit.error))
