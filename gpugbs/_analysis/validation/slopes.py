"""Fit the samples' cumulants to the state's, by a line through the origin.

Samples of the state give the slope 1. Where its cumulants have no formula, the slope is first
divided by that of simulated shots. One slope over all pairs or triples reveals errors that are too
small to see in any single cumulant.

For the state's cumulants c and the measured ones ĉ, least squares give the slope Σ w·ĉ with the
*weights* w = c/‖c‖². The *order* is 2 for the covariances of all pairs of distinct modes, and 3 for
the third cumulants of all triples. They are flat lists, arranged as in `power_sums.py`.

To first order, the slope is the mean of one number for each shot, which is called that shot's
*influence* (`influence.py`). So the scatter of the influences gives the slope's error.

A `Trial` holds the samples and what the state predicts (`trial.py`). Its *reference* is a set of
simulated shots of the state, or None if none can be drawn.

The samples are `trial.shots`, which may be too large for memory. They have each mode's mean in
`means`. Their method `in_any_order(modes, n)` yields those modes' readings in chunks of about n
shots, and `rows(indices, modes)` returns those of the given shots. `Influence.of` takes such
chunks, and returns one influence for each shot. A *sigma* is the deviation that a normal variable
exceeds as rarely as samples of the state give so extreme a result.
"""

import math
from collections.abc import Iterable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from gpugbs._analysis.evidence.reference import MOST_SHOTS
from gpugbs._analysis.validation import statistics
from gpugbs._analysis.validation.check import THRESHOLD, Check
from gpugbs._analysis.validation.influence import Influence
from gpugbs._analysis.validation.power_sums import PowerSums
from gpugbs._analysis.validation.trial import Trial
from gpugbs._core.background import in_threads
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.compiled.threads import default_threads
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.triples import products_of_three

# No slope is fitted to fewer shots than this chosen number, since they say too little of its error.
LEAST_SHOTS = 12
# These chosen limits bound the memory. They are the threads, each of which has sums for all
# cumulants, the shots in one chunk, and the shots × modes that `against_reference` holds at once.
_THREADS, _ROWS_AT_ONCE, _MOST_ENTRIES = 8, 2048, 1 << 26
_ROUNDING = 1e-13  # a cumulant or a slope below this may be rounding noise
_SPARE_PRODUCTS = 2e10  # multiplications, for simulated shots that only show the scatter
# For each order, this is shots × the slope's variance for one bright squeezer. All of its counts
# are then proportional to one χ² variable of one degree of freedom. Less its mean, that is a d with
# ⟨d²⟩ = 2, ⟨d³⟩ = 8, ⟨d⁴⟩ = 60 and ⟨d⁶⟩ = 6040. The influences are d²/⟨d²⟩ and
# (d³ − 3·⟨d²⟩·d)/⟨d³⟩, where the term in d arises because the mean is estimated from the same
# shots. Their variances are 14 and 83.25. Rare bright shots make most of that, and a small sample
# tends to miss them, so this serves as a floor for the variance. By a chosen rule, the floor is
# lowered where the total fluctuates less, and as 1/shots beyond _FEW_SHOTS.
_SKEWED_VARIANCE, _FEW_SHOTS = {2: 14, 3: 83}, 1000


class Fit(NamedTuple):
    """A slope with its standard error, and the two sets of cumulants that it was fitted to."""

    slope: float
    error: float
    sigma: float  # of the slope from 1
    observed: Array
    expected: Array


def can_be_fitted(expected: Array, means: Array, order: int) -> bool:
    """Tell whether the state has any cumulant that is more than rounding noise.

    A cumulant is a difference of terms of about the size meanᵒʳᵈᵉʳ, so its rounding grows with
    that.
    """
    return bool(np.abs(expected).max(initial=0) > _ROUNDING * max(1, means.max()) ** order)


def least_variance(order: int, expected: Array, variances: Array) -> float:
    """Return a floor for the variance of one shot's influence on the slope.

    It is the variance for independent modes, plus that of events too rare to have been seen.

    `expected` lists the state's cumulants, and `variances` has the variance of each mode. For
    independent modes, a product of centred readings has the product of their variances, which is
    `by_chance`, and different products are uncorrelated.
    """
    if order == 2:
        by_chance = np.outer(variances, variances)[np.triu_indices(len(variances), 1)]
    else:
        # This has the product of the three variances for each triple, in the order of `expected`.
        by_chance = products_of_three(variances)
    # The slope weighs each cumulant by expected/‖expected‖². Rare events count as Poisson's, whose
    # variance equals their mean. In dim light a cumulant is about the mean number of its modes'
    # coincidences, so those add |expected| to the variance.
    return float((expected / (expected @ expected)) ** 2 @ (by_chance + np.abs(expected)))


class Line:
    """The slope of measured cumulants of these modes against the `expected` ones.

    `simulated` holds the reference's readings of these modes, and has no rows without a reference.
    """

    def __init__(self, trial: Trial, modes: Array, order: int, expected: Array) -> None:
        self.order, self.expected, self.weights = order, expected, expected / (expected @ expected)
        self.shots, self.modes, self.simulated = trial.shots, modes, np.zeros((0, len(modes)))
        if trial.reference is not None:
            self.simulated = trial.reference.patterns[:, modes]

    def against(self, means: Array, covariance: Array) -> Fit:
        """Fit the samples to a state with these moments, whose cumulants are the expected ones.

        `means` and the matrix `covariance` are the exact ones of the line's modes. The deviation is
        that of the mean influence from 1. It takes a more cautious variance than the error that is
        shown.
        """
        shots, variances = len(self.shots), covariance.diagonal().clip(0)
        chunks = partial(self.shots.in_any_order, self.modes)
        # Each chunk yields a sum for every cumulant. So chunks grow with the number of cumulants,
        # by a chosen ratio, lest making and adding those arrays rule the time.
        observed = self._cumulants(
            chunks(max(_ROWS_AT_ONCE, len(self.weights) // 1000)), self.shots.means[self.modes]
        )
        # An influence is taken about these means, and at order 3 the covariance corrects it for the
        # noise of the estimated means.
        influence = Influence(self.order, self.weights, means, covariance)
        # Simulated shots show the tails that the samples may have missed. Twice as many as the
        # samples are taken if there are so many, and more if they are cheap, at about one
        # multiplication for each shot and cumulant.
        spare = self.simulated[: max(2 * shots, int(_SPARE_PRODUCTS / len(self.weights)))]
        values = influence.of(chunks(_ROWS_AT_ONCE))
        least = least_variance(self.order, self.expected, variances)
        # The first factor is the total's variance over its squared mean, up to 1. That ratio is 2
        # for the bright squeezer of `_SKEWED_VARIANCE`, and small for many independent sources.
        caution = min(1, covariance.sum() / means.sum() ** 2) * min(1, _FEW_SHOTS / shots)
        cautious = max(least, caution * _SKEWED_VARIANCE[self.order])
        # `mean_sigma` tests whether the values have the mean 1, and allows for their skew. It
        # learns their law from the simulated values too. If those are too few, or all scatter far
        # too little, it takes the variance to be at least `cautious`.
        sigma = statistics.mean_sigma(values, influence.of(in_chunks(spare)), 1, cautious)
        error = math.sqrt(max(values.var(ddof=1), least) / shots)
        return Fit(float(self.weights @ observed), error, sigma, observed, self.expected)

    def against_reference(self) -> Fit:
        """Return the samples' slope divided by that of the simulated shots.

        This serves if the shots were selected by a condition, such as a fixed total, under which
        the cumulants have no closed form. Both slopes are then taken against the cumulants of the
        state without the condition, so neither need be 1. But the simulated shots meet the same
        condition, so the ratio should be 1.
        """
        # `shots.order` is a random order of the rows, so its first `most` are a fair sample.
        # MOST_SHOTS is the most shots that a reference has.
        simulated, most = self.simulated, min(MOST_SHOTS, _MOST_ENTRIES // len(self.modes))
        patterns = self.shots.rows(self.shots.order[:most], self.modes)
        observed, expected = (
            self._cumulants(in_chunks(each), each.mean(axis=0)) for each in (patterns, simulated)
        )
        # The influences need means and covariances. Both sets get those of the pool, so that each
        # shot is scored by the same function, as a permutation test requires.
        pool = np.vstack([patterns, simulated])
        covariance = np.cov(pool, rowvar=False, dtype=np.float32)
        influence = Influence(self.order, self.weights, pool.mean(axis=0), covariance)
        values, others = influence.of(in_chunks(patterns)), influence.of(in_chunks(simulated))
        own, other = float(self.weights @ observed), float(self.weights @ expected)
        # The test asks how rarely a random split of the pool would part the two sets so far.
        sigma = statistics.permutation_sigma(values, others)
        if abs(other) <= _ROUNDING:
            return Fit(math.nan, math.nan, sigma, observed, expected)
        # This is the error of the ratio own/other, to first order.
        variance = values.var() / len(values) + (own / other) ** 2 * others.var() / len(others)
        return Fit(own / other, math.sqrt(variance) / abs(other), sigma, observed, expected)

    def _cumulants(self, chunks: Iterable[Array], means: Array) -> Array:
        """Estimate all cumulants from chunks of shots × modes, given those shots' `means`.

        `PowerSums.of` sums a chunk's readings and their products in twos, and for order 3 in
        threes. `joined` adds the sums of two chunks, and `cumulants` turns the sums into the
        estimates. The rounded means are subtracted first, which changes no cumulant, but makes many
        entries zero and so saves work.
        """
        tasks = (partial(PowerSums.of, chunk, np.rint(means), self.order) for chunk in chunks)
        # `in_threads` runs the tasks on so many threads, and yields their results in order. The
        # matrix products are kept to one thread each, so that they do not compete for the cores.
        with one_blas_thread():
            sums = reduce(PowerSums.joined, in_threads(tasks, min(_THREADS, default_threads())))
        return sums.cumulants(self.order)


def in_chunks(patterns: Array) -> list[Array]:
    """Cut some shots into chunks of a size that suits `Influence`."""
    return np.array_split(patterns, 1 + len(patterns) // _ROWS_AT_ONCE)


def with_error(slope: float, error: float, sign: str = "+-") -> str:
    """Write a slope with three decimals, or with as many as show its error.

    The error's first digit is shown, within a limit of six decimals.
    """
    digits = int(np.clip(-math.floor(math.log10(max(error, 1e-9))), 3, 6))
    return f"{slope:.{digits}f} {sign} {error:.{digits}f}"


def with_slope(check: Check, fit: Fit | None) -> Check:
    """Return the check with the fitted slope added to it, if there is one.

    A `Check` is the named tuple that reports one test, and it fails at a sigma of THRESHOLD. Its
    `detail` is text for the user, and its `reach` names THRESHOLD standard errors of the slope.
    That is only about the error that would fail the check, since the deviation allows for skew and
    may share its false alarms with other tests.
    """
    if fit is None or math.isnan(fit.slope):
        return check
    return check._replace(
        detail=f"slope {with_error(fit.slope, fit.error)}, {check.detail}",
        slope=(fit.slope, fit.error),
        reach=f"{THRESHOLD * fit.error:.2g} in the slope of the {check.name}",
    )
