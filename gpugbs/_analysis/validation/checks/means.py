"""Check the mean reading of each mode, and the mean total."""

import math

import numpy as np

from gpugbs._analysis.validation import statistics
from gpugbs._analysis.validation.check import THRESHOLD, Check
from gpugbs._analysis.validation.trial import Trial

_ROUNDING = 1e-10  # a variance below this counts as zero


def check_means(trial: Trial) -> Check:
    """Compare the samples' means with exact ones, or with simulated ones if there is no formula.

    `each` holds the deviation of each mode in σ, and `whole` that of the mean total. The worst mode
    and the total count equally, unless the total is fixed.
    """
    own = trial.shots
    if trial.exact_singles is None:
        if trial.reference is None:
            return trial.left_out("means")
        own, other = trial.equal_sets
        means, variances = other.means, other.squares - other.means**2
        each = statistics.two_sample_scores(own.means, own.squares, means, other.squares, len(own))
        whole = statistics.permutation_sigma(own.totals, other.totals)
        variance = 2 * other.totals.var()
    else:
        means, variances = trial.exact_singles
        if trial.detector.only_clicks:
            each = statistics.binomial_scores(own.means, means, len(own))
        else:
            each = statistics.count_scores(own.means, own.squares, means, variances, len(own))
        whole, variance = mean_total(trial)
    sigma = statistics.largest_sigma(each, int(np.count_nonzero(variances > _ROUNDING)))
    if variance <= _ROUNDING * (1 + means.sum()) ** 2:  # the total is fixed
        return trial.moment_check("means", sigma, own.means, means)
    sigma = statistics.combined_sigma((sigma, 0.5), (whole, 0.5))
    percent = 100 * THRESHOLD * math.sqrt(variance / len(own)) / means.sum()
    reach = f"{float(f'{percent:.2g}'):g}% in the mean total"
    return trial.moment_check("means", sigma, own.means, means)._replace(reach=reach)


def mean_total(trial: Trial) -> tuple[float, float]:
    """Return the mean total's deviation in σ from its exact value, and the total's variance."""
    assert trial.exact is not None and trial.exact_singles is not None
    (means, variances), totals = trial.exact_singles, trial.totals.astype(float)
    if len(trial.paired) < len(means):  # the variance would take all pairs
        least = max(variances.sum(), _ROUNDING)
        sigma = statistics.mean_sigma(totals, totals[:0], means.sum(), least)
        return sigma, max(totals.var(), least)
    variance = max(trial.exact[1].sum() - means.sum() ** 2, 0)
    mean, square, due, spread = np.array([totals.mean(), np.mean(totals**2), means.sum(), variance])
    return float(statistics.count_scores(mean, square, due, spread, len(totals))), variance
