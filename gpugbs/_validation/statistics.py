"""Deviations in σ that stay honest for rare events and for many comparisons."""

import math

import numpy as np
from scipy import special

from gpugbs._types import Array

# A variable's own variance can be trusted from _FEW_SHOTS + _SHOTS_PER_SPREAD·spread shots on.
_FEW_SHOTS, _SHOTS_PER_SPREAD = 200, 300


def _sigma_of(log_p: float) -> float:
    """The two-sided normal deviation with this probability."""
    return abs(float(special.ndtri_exp(min(log_p, 0.0) - math.log(2))))


def largest_sigma(scores: Array) -> float:
    """The largest of many scores, reduced for the chance that one of so many is large."""
    if not scores.size:
        return 0.0
    return _sigma_of(special.log_ndtr(-np.abs(scores).max()) + math.log(2 * scores.size))


def student_sigma(gap: float, error: float, groups: int) -> float:
    """For an error that comes from the scatter of a few groups."""
    chance = 2 * special.stdtr(groups - 1, -abs(gap) / max(error, 1e-100))
    return _sigma_of(math.log(chance)) if chance > 0 else math.inf


def scores(
    mean: Array,
    square: Array,
    expected: Array,
    least_square: Array,
    shots: int,
    spread: Array | float = 0.0,
) -> Array:
    """Scores of the means of non-negative variables, given the means of their squares.

    The samples' variance is the cautious one where events are in excess. Where they are missing,
    the model's is, for which `least_square` stands in.

    A few shots of a skewed variable miss its tail, and so understate its variance too. `spread`
    estimates the model's variance over its mean squared, and counts until there are enough shots.
    """
    variance = np.maximum(square - mean**2, least_square - expected**2)
    variance = np.maximum(variance, 2 * np.maximum(square, least_square) / shots)
    caution = np.minimum(1, _SHOTS_PER_SPREAD * np.maximum(spread, 0) / shots + _FEW_SHOTS / shots)
    variance = np.maximum(variance, caution * spread * expected**2)
    return (mean - expected) / np.sqrt(variance / shots + 1e-18 * (1 + expected**2))


def two_sample_scores(
    mean: Array, square: Array, other: Array, other_square: Array, shots: int
) -> Array:
    """Scores of the differences between two equally large sets, with their pooled variance."""
    variance = (square + other_square) / 2 - ((mean + other) / 2) ** 2
    return (mean - other) / np.sqrt(2 * np.maximum(variance, 0) / shots + 1e-18 * (1 + other**2))


def _merged_bins(weight: Array) -> list[int]:
    """Where bins start, once neighbours are merged until each expects at least 20."""
    starts, gathered = [0], 0.0
    for index, remaining in enumerate(weight[::-1].cumsum()[::-1]):
        if gathered >= 20 and remaining >= 20:
            starts.append(index)
            gathered = 0.0
        gathered += weight[index]
    return starts


def worth_in_shots(chances: Array, covariance: Array, shots: int) -> float:
    """How many shots would be as noisy as this estimate of a histogram, in its worst direction."""
    starts = _merged_bins(chances * shots)
    merged = np.add.reduceat(np.add.reduceat(covariance, starts, axis=0), starts, axis=1)
    scales = np.add.reduceat(chances, starts) ** -0.5
    return 1 / max(np.linalg.eigvalsh(merged * np.outer(scales, scales))[-1], 1e-9)


def histogram_sigma(
    observed: Array, expected: Array, *, both_sampled: bool = False
) -> float | None:
    """A G-test of counts. None if there are too few for two bins."""
    weight = (observed + expected) / 2 if both_sampled else expected
    starts = _merged_bins(weight)
    if len(starts) < 2:
        return None
    observed, expected, weight = (np.add.reduceat(a, starts) for a in (observed, expected, weight))
    g = 2 * float(special.kl_div(observed, weight).sum() + special.kl_div(expected, weight).sum())
    p = special.chdtrc(len(starts) - 1, g)
    return _sigma_of(math.log(p)) if p > 0 else math.sqrt(g - len(starts) + 1)


def tail_sigma(observed: Array, expected: Array, simulated: int | None = None) -> float:
    """For too few shots to fill bins: whether too many lie at or below some bin, or above it.

    `expected` holds probabilities, or the shares of so many `simulated` shots. The tails are exact,
    and each shot can bring two comparisons.
    """
    from scipy import stats

    shots, below, share = int(observed.sum()), observed.cumsum(), np.clip(expected.cumsum(), 0, 1)
    law = stats.binom(shots, np.clip(share, 1e-300, 1 - 1e-15))
    if simulated is not None:
        law = stats.hypergeom(shots + simulated, below + np.rint(share * simulated), shots)
    chance = np.minimum(law.cdf(below), law.sf(below - 1)).min()
    return _sigma_of(math.log(max(2 * shots * chance, 1e-300)))
