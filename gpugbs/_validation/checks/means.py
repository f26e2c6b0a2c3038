"""The mean reading of each mode, and that of all together."""

import math

import numpy as np

from gpugbs._validation import statistics
from gpugbs._validation.check import THRESHOLD, Check
from gpugbs._validation.trial import Trial

_ROUNDING = 1e-10


def check_means(trial: Trial) -> Check:
    if trial.averages is None:
        return trial.left_out("means")
    own, (_, means, products, _) = trial.averages
    squares, variances = own.products.diagonal(), products.diagonal() - means**2
    total, variance = means.sum(), max(products.sum() - means.sum() ** 2, 0)
    if trial.exact is None:
        each = statistics.two_sample_scores(
            own.means, squares, means, products.diagonal(), own.shots
        )
        whole = statistics.permutation_sigma(*(part.sum(axis=1) for part in trial.equal_sets()))
    else:
        if trial.detector.only_clicks:
            each = statistics.binomial_scores(own.means, means, own.shots)
        else:
            each = statistics.count_scores(own.means, squares, means, variances, own.shots)
        mean, square, due, spread = np.array([own.means.sum(), own.products.sum(), total, variance])
        whole = float(statistics.count_scores(mean, square, due, spread, own.shots))
    sigma = statistics.largest_sigma(each, int(np.count_nonzero(variances > _ROUNDING)))
    if variance <= _ROUNDING * (1 + total) ** 2:  # the total is fixed
        return trial.moment_check("means", sigma, own.means, means)
    sigma = statistics.combined_sigma((sigma, 0.5), (whole, 0.5))
    error = math.sqrt(variance * (1 + (trial.exact is None)) / own.shots) / total
    reach = f"{float(f'{100 * THRESHOLD * error:.2g}'):g}% in the mean total"
    return trial.moment_check("means", sigma, own.means, means)._replace(reach=reach)
