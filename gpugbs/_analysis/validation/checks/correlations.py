"""Check the covariance of each pair of modes: one by one, and all at once by their slope.

sᵢ is the *reading* of mode i, the number that its detector reports in a shot. Arrays over pairs
list those with i < j row by row. The slope is that of the samples' covariances against the state's,
and should be 1 (`slopes.py`). Without a formula, it should match that of simulated shots. It shows
an error that all pairs share, but that is too small to see in any one. `Averages` holds the means
⟨sᵢ⟩, the `products` ⟨sᵢsⱼ⟩ and the `squares` ⟨sᵢ²sⱼ²⟩ of some shots, or of the state (`trial.py`).

A `Model` holds what the state predicts, and a `Trial` is a model with the samples, `shots`. Its
*reference* is a set of simulated shots of the state, or None. A *condition*, such as a fixed total,
selects some of the shots, and `is_free` says that none changes their distribution. A `Check` is a
row of the report, with a deviation in σ, a text (`detail`) and a function that makes its figure's
numbers (`panel`).
"""

from functools import partial

import numpy as np

from gpugbs._analysis.validation import panels, slopes, statistics
from gpugbs._analysis.validation.check import Check
from gpugbs._analysis.validation.model import Model
from gpugbs._analysis.validation.trial import Averages, Trial
from gpugbs._core.types import Array

# A false alarm is a failure of right samples. The slope gets this chosen share of them, and the
# single pairs get the rest. A larger share makes its test a little more sensitive.
_SLOPES_SHARE = 0.8
# Exact binomial tails are slow, so with clicks only so many of the pairs farthest off are scored.
_JUDGED_EXACTLY = 10_000


def check_correlations(trial: Trial) -> Check:
    """Score each pair of `trial.paired`, the brightest modes, and then the slope of them all.

    A *score* is a deviation in σ. `trial.exact` is None if the pairs' moments have no formula under
    the conditions, or one that would take too long, and simulated shots then stand in for the state
    (see `model.py`).
    """
    # With neither a formula nor a reference there is nothing to compare, so the check is skipped.
    if trial.averages is None:
        return trial.left_out("correlations")
    # `own` holds the samples' moments, and `model` the state's.
    (own, model), pairs = trial.averages, np.triu_indices(len(trial.paired), 1)
    if trial.exact is None:
        # The two sets have equally many shots, and each gap is divided by its pooled standard
        # error.
        both = own.products, own.squares, model.products, model.squares
        scores = statistics.two_sample_scores(*both, own.shots)[pairs]
    elif trial.detector.only_clicks:
        scores = click_pair_scores(own.products[pairs], model.products[pairs], own.shots)
    else:
        scores = _count_scores(own, model)[pairs]
    observed, expected = (
        (each.products - np.outer(each.means, each.means))[pairs] for each in (own, model)
    )
    fit = _fit(trial)
    sigma = of_all_pairs(scores, len(observed), None if fit is None else fit.sigma)
    # The check's text is the relative error of the covariances. `with_slope` puts the slope first.
    check = trial.moment_check("correlations", sigma, observed, expected)
    # The figure's error bars have a formula if the moments are exact and no condition changes the
    # distribution. Otherwise they come from simulated shots.
    reference = None if trial.is_free and trial.exact else trial.reference
    simulated = None if reference is None else reference.patterns
    shots = own.shots / (1 + (trial.exact is None))  # both sets are noisy without a formula
    check = with_pairs(check, trial, (observed, expected), shots, simulated)
    return slopes.with_slope(check, fit)


def click_pair_scores(seen: Array, due: Array, shots: int) -> Array:
    """Score the shares of the shots in which pairs click, for the pairs that lie farthest off.

    `seen` and `due` hold each pair's observed and expected share. The pairs are ranked by their
    squared gap over its binomial variance, where the 10⁻¹³ avoids a division by zero. The result
    may have fewer entries than there are pairs, and is not in their order.

    `binomial_scores` turns each share's exact binomial tail into σ, without a sign.
    """
    farthest = ((seen - due) ** 2 / (due * (1 - due) + 1e-13)).argsort()[-_JUDGED_EXACTLY:]
    return statistics.binomial_scores(seen[farthest], due[farthest], shots)


def of_all_pairs(scores: Array, pairs: int, slope_sigma: float | None) -> float:
    """Return the check's deviation, from the scores of single pairs and that of their slope.

    `pairs` is the number of all pairs, including any without a score. The largest score is reduced
    for the chance that one of so many is large. `slope_sigma` is None if no slope was fitted.
    """
    sigma = statistics.largest_sigma(scores, pairs)
    if slope_sigma is None:
        return sigma
    # This is the larger of the two, once each is reduced as the best of 1/share comparisons.
    return statistics.combined_sigma((slope_sigma, _SLOPES_SHARE), (sigma, 1 - _SLOPES_SHARE))


def with_pairs(
    check: Check,
    model: Model,
    covariances: tuple[Array, Array],
    shots: float,
    simulated: Array | None,
) -> Check:
    """Add to the check its panel of observed and expected covariances, and which pairs it took.

    The panel's errors are those of so many `shots`. They follow from the `simulated` shots if there
    are any, and else from the state's formulas.
    """
    # `which` is " of the n brightest modes", or empty if the pairs cover all modes.
    if which := model.which(model.paired):
        check = check._replace(detail=f"{check.detail}, over the pairs{which}")
    # These exact moments of the readings ignore the conditions, so they serve only without any.
    moments = model.moments_of(model.paired) if model.is_free else None
    panel = partial(panels.of_pairs, model.paired, *covariances, shots, moments, simulated)
    return check._replace(panel=panel)


def _count_scores(own: Averages, model: Averages) -> Array:
    """Score the mean product of each pair of counts against its exact value.

    `statistics.scores` needs the state's ⟨sᵢ²sⱼ²⟩ and the relative variance of the product sᵢsⱼ.
    Both are only estimated here, from the second moments, as `least_squares` and `spreads`.

    With bᵢ = ⟨sᵢ²⟩/⟨sᵢ⟩, the first is taken as ⟨sᵢsⱼ⟩·bᵢ·bⱼ, which is exact for independent modes.
    bᵢ is the mean count of mode i as one of its photons sees it. Whole counts make it at least 1,
    which is also its value for a mode that is too faint to trust.
    The result is a matrix over all pairs.

    A score is the gap over its standard error. That error comes from the largest of several
    variances: the samples' own, and those that the two estimates imply.
    """
    # `scales` is 1/⟨sᵢ⟩, or 0 for a mode so faint that its moments may be rounding noise.
    # The threshold is chosen.
    lit = model.means > 1e-10 * model.means.max()
    scales = lit / np.where(lit, model.means, 1)
    bursts = np.maximum(model.products.diagonal() * scales, 1)  # photons that come at once
    relative = (model.products - np.outer(model.means, model.means)) * np.outer(scales, scales)
    # To first order, the relative fluctuation of a product is the sum of its factors'. With R for
    # `relative`, the covariances over the products of the means, it has the variance Rᵢᵢ + Rⱼⱼ +
    # 2·Rᵢⱼ.
    spreads = np.add.outer(relative.diagonal(), relative.diagonal()) + 2 * relative
    least_squares = model.products * np.outer(bursts, bursts)
    return statistics.scores(
        own.products, own.squares, model.products, least_squares, own.shots, spreads
    )


def _fit(trial: Trial) -> slopes.Fit | None:
    """Fit the slope of the covariances. Return None with too few shots, or nothing to fit.

    Without exact moments, the slope is compared with that of simulated shots, and not with 1.

    `pair_moments` are the state's means and covariance matrix. Without exact moments they ignore
    the conditions, so even right samples need not have the slope 1 against them. `can_be_fitted`
    asks whether any covariance is more than rounding noise. A `Line` fits the slope by least
    squares through the origin. Both also serve higher cumulants, and their 2 is the order of a
    covariance.
    """
    means, covariance = trial.pair_moments
    expected = covariance[np.triu_indices(len(trial.paired), 1)]
    if len(trial.shots) < slopes.LEAST_SHOTS or not slopes.can_be_fitted(expected, means, 2):
        return None
    line = slopes.Line(trial, trial.paired, 2, expected)
    return line.against_reference() if trial.exact is None else line.against(means, covariance)
