"""The covariance of each pair of modes: one by one, all at once, and by their slope."""

import numpy as np

from gpugbs._types import Array
from gpugbs._validation import slopes, statistics
from gpugbs._validation.check import Check
from gpugbs._validation.trial import Trial, chunks


def check_correlations(trial: Trial) -> Check:
    (own, model), pairs = trial.averages, np.triu_indices(trial.state.modes, 1)
    if trial.exact is None:
        both = own.products, own.squares, model.products, model.squares
        scores = statistics.two_sample_scores(*both, own.shots)[pairs]
    else:
        # ⟨s²⟩/⟨s⟩ is how many photons come at once.
        bursts = model.products.diagonal() / np.maximum(model.means, 1e-300)
        least_squares = np.abs(model.products) * np.outer(bursts, bursts)
        spreads: Array | float = 0.0  # a product of clicks is its own square
        if not trial.detector.only_clicks:  # to first order, relative fluctuations add
            relative = _relative_covariance(*trial.exact)
            spreads = np.add.outer(relative.diagonal(), relative.diagonal()) + 2 * relative
        both = own.products, own.squares, model.products, least_squares
        scores = statistics.scores(*both, own.shots, spreads)
        scores = np.append(scores[pairs], _matched_score(trial, *trial.exact))
    covariances = (
        (each.products - np.outer(each.means, each.means))[pairs] for each in (own, model)
    )
    return slopes.with_slope(trial.moment_check("correlations", scores, *covariances), _fit(trial))


def _relative_covariance(means: Array, products: Array) -> Array:
    lit = means > 1e-100
    scales = np.where(lit, 1 / np.where(lit, means, 1), 0)
    return (products - np.outer(means, means)) * np.outer(scales, scales)


def _matched_score(trial: Trial, means: Array, products: Array) -> Array:
    """All pairs at once, each weighted by how much more it should fire than chance would have
    it. This finds missing interference long before any single pair shows it.
    """
    weights = np.maximum(1 - np.outer(means, means) / np.maximum(products, 1e-300), 0)
    weights[np.diag_indices_from(weights)] = 0
    weights **= 2
    sums = np.concatenate([((c @ weights) * c).sum(axis=1) for c in chunks(trial.patterns)])
    expected, least_square = (weights * products).sum(), 2 * (weights**2 * products).sum()
    shares = (weights * products).sum(axis=1) / max(expected, 1e-300)
    spread = 4 * shares @ _relative_covariance(means, products) @ shares
    squares = (sums**2).mean()
    return statistics.scores(sums.mean(), squares, expected, least_square, len(sums), spread)


def _fit(trial: Trial) -> slopes.Fit | None:
    if trial.exact is None:
        _, covariance = trial.detector.moments(trial.state.moments)  # without the conditions
    else:
        covariance = trial.exact[1] - np.outer(trial.exact[0], trial.exact[0])
    expected = covariance[np.triu_indices(trial.state.modes, 1)]
    if len(trial.patterns) < slopes.LEAST_SHOTS or not slopes.can_be_fitted(expected):
        return None
    if trial.exact is None:
        assert trial.reference is not None
        return slopes.against_reference(trial.patterns, trial.order, 2, expected, trial.reference)
    return slopes.against_state(trial.patterns, trial.order, 2, expected, covariance.diagonal())
