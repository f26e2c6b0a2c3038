"""Check the mean reading of each mode, and the mean total.

A *reading* is the number that a mode's detector reports in one shot, and the *total* is their sum.
A *score* is a deviation in σ (`statistics.py`). The `Trial` holds the samples and what the state
predicts (`trial.py`). Its `exact_singles` are every mode's exact mean and variance, or None if
there is no formula. The *reference*, a set of simulated shots, then stands in.

A set of shots has each mode's mean reading as `means`, its mean squared reading as `squares`, and
each shot's total as `totals`. A `Check` is one row of the report, and fails at THRESHOLD σ.
"""

import math
from functools import partial

import numpy as np

from gpugbs._analysis.evidence.panel import Panel, standard_errors
from gpugbs._analysis.validation import statistics
from gpugbs._analysis.validation.check import THRESHOLD, Check
from gpugbs._analysis.validation.trial import Trial
from gpugbs._core.types import Array

_ROUNDING = 1e-10  # a variance below this counts as zero


def check_means(trial: Trial) -> Check:
    """Compare the samples' means with exact ones, or with simulated ones if there is no formula.

    `each` holds the modes' scores, `whole` that of the mean total, and `variance` one shot's
    variance of the total. The total is tested besides, since a loss in all modes alike may be too
    small to show in any single one. `errors` serves only the figure.
    """
    own = trial.shots
    if trial.exact_singles is None:
        if trial.reference is None:
            return trial.left_out("means")  # a check that is marked as not made, with the reason
        # These are equally many of the samples and of the simulated shots, so that the skewness of
        # their means cancels in the difference. The modes are scored with the two sets' pooled
        # variance, and the totals by a permutation test.
        own, other = trial.equal_sets
        means, variances = other.means, other.squares - other.means**2
        each = statistics.two_sample_scores(own.means, own.squares, means, other.squares, len(own))
        whole = statistics.permutation_sigma(own.totals, other.totals)
        # Both sets are noisy, which doubles the variance of their difference.
        variance = 2 * other.totals.var()
        errors = standard_errors(variances + own.squares - own.means**2, len(own))
    else:
        means, variances = trial.exact_singles
        # Clicks are scored by their exact binomial tails. Counts are scored by skewed laws with the
        # state's mean and variance, since the sum of a rare count is far from normal. The samples'
        # own `squares` widen the law if they scatter far more, so that a gap counts for less if it
        # comes from a few very large counts.
        if trial.detector.only_clicks:
            each = statistics.binomial_scores(own.means, means, len(own))
        else:
            each = statistics.count_scores(own.means, own.squares, means, variances, len(own))
        whole, variance = mean_total(trial)
        errors = standard_errors(variances, len(own))
    sigma, reach = of_all_means(each, means, variances, (whole, variance), len(own))
    # The figure's numbers are put together on demand. `moment_check` makes the `Check`, whose text
    # is the relative error of the means.
    panel = partial(Panel, np.arange(len(means)), own.means, means, errors)
    return trial.moment_check("means", sigma, own.means, means)._replace(reach=reach, panel=panel)


def of_all_means(
    each: Array, means: Array, variances: Array, total: tuple[float, float], shots: float
) -> tuple[float, str]:
    """Return the check's deviation, and about the least error that would have failed it.

    `each` holds the modes' scores, and `total` the mean total's score and one shot's variance. The
    worst mode and the total count equally, unless the total is fixed.

    `means` and `variances` are the expected ones of each mode. Modes that cannot vary do not count
    as comparisons. The error is THRESHOLD standard errors of the mean total, in words and as a
    percentage with two digits. It is empty for a fixed total. Failing takes slightly more than that
    error, since the total gets only half of the false alarms.
    """
    # This is the largest score, reduced for the chance that one of so many is large.
    sigma = statistics.largest_sigma(each, int(np.count_nonzero(variances > _ROUNDING)))
    # The total's variance is a difference of terms of about its squared mean, so its rounding grows
    # with that.
    if total[1] <= _ROUNDING * (1 + means.sum()) ** 2:
        return sigma, ""
    percent = 100 * THRESHOLD * math.sqrt(total[1] / shots) / means.sum()
    reach = f"{float(f'{percent:.2g}'):g}% in the mean total"
    # Each of the two tests gets half of the false alarms, and the worse one decides.
    return statistics.combined_sigma((sigma, 0.5), (total[0], 0.5)), reach


def mean_total(trial: Trial) -> tuple[float, float]:
    """Return the mean total's deviation in σ from its exact value, and the total's variance."""
    assert trial.exact is not None and trial.exact_singles is not None
    (means, variances), totals = trial.exact_singles, trial.totals.astype(float)
    # `trial.exact` has the mean products of the `paired` modes alone, which are the brightest ones.
    # The total's exact variance would take all pairs, so if some are missing, the samples' own
    # serves. That is too small if they have missed rare large totals, so the variance of
    # independent modes is chosen as a floor. `mean_sigma` scores a mean, allowing for the skewness
    # of the values, and the empty array tells it that there are no simulated totals.
    if len(trial.paired) < len(means):
        least = max(variances.sum(), _ROUNDING)
        sigma = statistics.mean_sigma(totals, totals[:0], means.sum(), least)
        return sigma, max(totals.var(), least)
    # The total's mean square is Σᵢⱼ⟨sᵢsⱼ⟩, for the readings s, and `exact[1]` is that matrix.
    variance = max(trial.exact[1].sum() - means.sum() ** 2, 0)
    # `count_scores` takes the samples' mean and mean square, and then the state's mean and
    # variance. The square widens the law if the samples scatter far more than the state does.
    mean, square, due, spread = np.array([totals.mean(), np.mean(totals**2), means.sum(), variance])
    return float(statistics.count_scores(mean, square, due, spread, len(totals))), variance
