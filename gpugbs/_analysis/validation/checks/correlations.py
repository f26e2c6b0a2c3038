"""Check the covariance of each pair of modes: one by one, and all at once by their slope."""

import numpy as np

from gpugbs._analysis.validation import slopes, statistics
from gpugbs._analysis.validation.check import Check
from gpugbs._analysis.validation.trial import Averages, Trial
from gpugbs._core.types import Array

_SLOPES_SHARE = 0.8  # the slope's share of the false alarms; the single pairs get the rest
_JUDGED_EXACTLY = 10_000  # with clicks, only so many of the pairs farthest off are scored


def check_correlations(trial: Trial) -> Check:
    if trial.averages is None:
        return trial.left_out("correlations")
    (own, model), pairs = trial.averages, np.triu_indices(len(trial.paired), 1)
    if trial.exact is None:
        both = own.products, own.squares, model.products, model.squares
        scores = statistics.two_sample_scores(*both, own.shots)[pairs]
    elif trial.detector.only_clicks:
        seen, due = own.products[pairs], model.products[pairs]
        farthest = ((seen - due) ** 2 / (due * (1 - due) + 1e-13)).argsort()[-_JUDGED_EXACTLY:]
        scores = statistics.binomial_scores(seen[farthest], due[farthest], own.shots)
    else:
        scores = _count_scores(own, model)[pairs]
    covariances = (
        (each.products - np.outer(each.means, each.means))[pairs] for each in (own, model)
    )
    sigma = statistics.largest_sigma(scores, len(pairs[0]))
    if (fit := _fit(trial)) is not None:
        sigma = statistics.combined_sigma((fit.sigma, _SLOPES_SHARE), (sigma, 1 - _SLOPES_SHARE))
    check = trial.moment_check("correlations", sigma, *covariances)
    if which := trial.which(trial.paired):
        check = check._replace(detail=f"{check.detail}, over the pairs{which}")
    return slopes.with_slope(check, fit)


def _count_scores(own: Averages, model: Averages) -> Array:
    """Score the mean product of each pair of counts against its exact value."""
    lit = model.means > 1e-10 * model.means.max()
    scales = lit / np.where(lit, model.means, 1)
    bursts = np.maximum(model.products.diagonal() * scales, 1)  # photons that come at once
    relative = (model.products - np.outer(model.means, model.means)) * np.outer(scales, scales)
    # To first order, relative fluctuations add.
    spreads = np.add.outer(relative.diagonal(), relative.diagonal()) + 2 * relative
    least_squares = model.products * np.outer(bursts, bursts)
    return statistics.scores(
        own.products, own.squares, model.products, least_squares, own.shots, spreads
    )


def _fit(trial: Trial) -> slopes.Fit | None:
    """Fit the slope of the covariances. Return None with too few shots, or nothing to fit."""
    means, covariance = trial.pair_moments
    expected = covariance[np.triu_indices(len(trial.paired), 1)]
    if len(trial.shots) < slopes.LEAST_SHOTS or not slopes.can_be_fitted(expected, means, 2):
        return None
    line = slopes.Line(trial, trial.paired, 2, expected)
    return line.against_reference() if trial.exact is None else line.against(means, covariance)
