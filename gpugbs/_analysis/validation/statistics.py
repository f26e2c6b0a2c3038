"""Statistical tests that stay valid for rare events and for many comparisons.

Every result is stated in σ: it is the deviation that a normal variable exceeds as rarely as right
samples give such a result. A score is such a deviation for one single comparison.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy import special

from gpugbs._core.types import Array

# A variable's own variance can be trusted from _FEW_SHOTS + _SHOTS_PER_SPREAD·spread shots on.
_FEW_SHOTS, _SHOTS_PER_SPREAD = 200, 300
_SHOTS_PER_KURTOSIS = 100  # from which a mean is nearly normal
_ROUNDING = 1e-6  # of values that were found in single precision
_BINS = 200  # the permutation test rounds values to so many steps per standard deviation
_NEVER = 1e-13  # a mean or a chance below this may be rounding noise


def _sigma_of(log_p: float) -> float:
    """Return the two-sided normal deviation whose probability has this logarithm."""
    return abs(float(special.ndtri_exp(min(log_p, 0.0) - math.log(2))))


def largest_sigma(scores: Array, comparisons: float | None = None) -> float:
    """Return the largest score, reduced for the chance that one of so many is large (Šidák)."""
    if not scores.size:
        return 0.0
    log_p = float(special.log_ndtr(-np.abs(scores).max())) + math.log(2)
    comparisons = max(comparisons or scores.size, 1)
    # One of c comparisons has so small a p with the chance 1 − (1 − p)ᶜ, which tends to c·p.
    if log_p < -30:
        return _sigma_of(log_p + math.log(comparisons))
    return _sigma_of(math.log1p(-((-math.expm1(min(log_p, 0))) ** comparisons)))


def combined_sigma(*parts: tuple[float, float]) -> float:
    """Combine several tests into one deviation.

    Each part is a test's deviation and its share of the false alarms. The shares add up to 1.
    """
    return max(largest_sigma(np.array([sigma]), 1 / share) for sigma, share in parts)


def binomial_scores(shares: Array, chances: Array, shots: int) -> Array:
    """Score the shares of the shots that have some events, by the exact binomial tails."""
    events, chances = np.rint(shares * shots), chances.clip(_NEVER, 1 - _NEVER)
    flip = events < chances * shots  # count the other outcome, which is then in excess
    events, chances = np.where(flip, shots - events, events), np.where(flip, 1 - chances, chances)
    tails = (  # the chances of so many events or more, and of one more than that
        special.betainc(first + 1e-300, shots - first + 1 + 1e-300, chances)
        for first in (events, events + 1)
    )
    plain = (events - chances * shots) / np.sqrt(shots * chances * (1 - chances))
    return _middle_scores(tails, otherwise=plain)


def count_scores(mean: Array, square: Array, expected: Array, variance: Array, shots: int) -> Array:
    """Score the means of counts, by laws for their sums that have the model's variance.

    `mean` and `square` are the samples' mean count and mean squared count. `expected` and
    `variance` are the model's.

    A deficit is judged by a Poisson number of equal bursts, and an excess by the negative binomial
    law, since each has the heavier tail there. A far larger variance among the samples widens the
    law too.
    """
    expected = np.maximum(expected, _NEVER)
    scatter = (square - 2 * mean * expected + expected**2) / np.maximum(mean, expected)
    fano = np.maximum(np.maximum(variance, _NEVER) / expected, scatter / 2)
    # `fano` is the variance over the mean. Counting in bursts of that size makes it 1, as for
    # Poisson's law. An excess keeps a factor above 1, for the negative binomial law.
    burst = np.where(mean > expected, np.minimum(fano, 1), fano)
    events, due, fano = mean * shots / burst, expected * shots / burst, fano / burst + 1e-6
    tails = (
        np.where(
            mean > expected,
            special.betainc(first, due / (fano - 1), 1 - 1 / fano),
            special.gammaincc(first, due),
        )
        for first in (events + 1e-300, events + 1)
    )
    return _middle_scores(tails, otherwise=(events - due) / np.sqrt(due * fano))


def _middle_scores(both: Iterable[Array], otherwise: Array) -> Array:
    """Return scores from the tail probabilities with and without the observed value.

    The mean of the two, the mid-p value, is nearly uniform even for a discrete variable. Where it
    underflows, the score is taken from `otherwise`.
    """
    tails = np.minimum(np.add(*both) / 2, 0.5)
    return np.where(tails > 1e-300, -special.ndtri(tails), np.abs(otherwise))


def mean_sigma(values: Array, simulated: Array, expected: float, least_variance: float) -> float:
    """Return the deviation of a mean from its exact value, allowing for skewed values.

    While a few shots could rule the mean, the values are compared with the simulated ones instead.
    Without enough of those, or if all scatter far too little, `least_variance` stands in for a tail
    that they may have missed.
    """
    shots, sets = len(values), [each for each in (values, simulated) if len(each)]
    pool = np.concatenate([each - each.mean() for each in sets])
    variance, is_backed = float(np.mean(pool**2)), 2 * len(simulated) >= shots
    scores = pool / math.sqrt(variance or 1)
    squares = scores**2  # numpy's higher powers take many times as long as products of these
    kurtosis = float(np.mean(squares**2)) if variance else math.inf
    if is_backed and shots < _SHOTS_PER_KURTOSIS * kurtosis:
        return permutation_sigma(values, simulated)
    gap = float(values.mean()) - expected
    if abs(gap) <= _ROUNDING * abs(expected):
        return 0.0
    skew = float(np.mean(squares * scores)) / math.sqrt(shots)
    # Hall's transformation removes the skew, whose sign turns if the variance is their own.
    score = gap / math.sqrt((variance or 1e-100) / shots)
    bend = skew * (shots / len(pool) / 2 - 1 / 6)
    sigma = min(
        abs(score * (1 + bend * score + (bend * score) ** 2 / 3) + skew / 6), abs(score) + 1
    )
    if is_backed and 2 * variance > least_variance:
        return sigma
    # The variance is itself uncertain, so Student's law applies. A heavy tail, with a large
    # kurtosis, leaves it fewer degrees of freedom.
    chance = 2 * special.stdtr(min(len(pool) - 1, 2 * len(pool) / max(kurtosis - 1, 1)) + 2, -sigma)
    sigma = _sigma_of(math.log(chance)) if chance > 0 else sigma
    return min(sigma, abs(gap) / math.sqrt(least_variance / shots))


def compressed(values: Array) -> Array:
    """Centre and scale the values, and draw far ones inwards, so that no few of them rule a mean.

    The result is zero if the values differ by rounding alone.
    """
    centred = values - np.median(values).astype(float)
    if not (scale := math.sqrt(np.mean(centred**2))) > _ROUNDING * np.abs(values).max():
        return np.zeros(len(values))
    return np.arcsinh(centred / scale, out=centred)


def permutation_sigma(values: Array, others: Array) -> float:
    """Return by how many σ the first values are larger or smaller than the others.

    The test holds for any law that both sets share. It is Skovgaard's approximation to a
    permutation test: the signed root of the deviance of a logistic regression, with its correction.
    Far values are compressed, so that no single one decides the result.
    """
    pool = np.rint(_BINS * compressed(np.concatenate([values, others]))).astype(np.int32)
    pool -= pool.min()
    if len(levels := np.flatnonzero(both := np.bincount(pool))) == 1:
        return 0.0
    both, own = both[levels], np.bincount(pool[: len(values)], minlength=len(both))[levels]
    design = np.stack([np.ones(len(levels)), (levels - both @ levels / len(pool)) / _BINS])
    share = len(values) / len(pool)

    def likelihood(fit: Array) -> float:
        return float(own @ (fit @ design) - both @ np.logaddexp(0, fit @ design))

    fit = start = np.array([special.logit(share), 0.0])
    for _ in range(40):  # Newton's method, with shorter steps where they overshoot
        chances = special.expit(fit @ design)
        information = (design * both * chances * (1 - chances)) @ design.T + 1e-9 * np.eye(2)
        step = np.linalg.solve(information, design @ (own - both * chances))
        while likelihood(fit + step) < likelihood(fit) and np.abs(step).max() > 1e-7:
            step /= 2
        fit = fit + step
        if np.abs(step).max() < 1e-6:
            break
    root = math.sqrt(max(0, 2 * (likelihood(fit) - likelihood(start))))
    wald = abs(fit[1]) * math.sqrt(np.linalg.det(information) / (len(pool) * share * (1 - share)))
    # The correction has no limit where the sets do not overlap.
    return abs(root + math.log(min(max(wald / root, 0.2), 5)) / root) if root > 0.7 else root


def scores(
    mean: Array,
    square: Array,
    expected: Array,
    least_square: Array,
    shots: int,
    spread: Array | float = 0.0,
) -> Array:
    """Score the means of non-negative variables, given the means of their squares.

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


def bounded_scores(gaps: Array, variances: Array, jumps: Array, shots: float) -> Array:
    """Score by how much means are off, where nothing is known of the single shots.

    One rare shot could then have made the whole gap. Bernstein's inequality allows for that, given
    the `jumps` by which a shot may plausibly move each variable in the direction of its gap. With
    many shots, the score is the plain gap over its standard error.
    """
    return np.abs(gaps) / np.sqrt((variances + jumps * np.abs(gaps) / 3) / shots + 1e-24)


def two_sample_scores(
    mean: Array, square: Array, other: Array, other_square: Array, shots: int
) -> Array:
    """Score the differences between two equally large sets, with their pooled variance.

    Each set is given by its means and the means of its squares, over so many `shots`.
    """
    variance = (square + other_square) / 2 - ((mean + other) / 2) ** 2
    return (mean - other) / np.sqrt(2 * np.maximum(variance, 0) / shots + 1e-18 * (1 + other**2))


def _merged_bins(weight: Array) -> list[int]:
    """Return where the bins start, once neighbours are merged until each expects 20 shots."""
    starts, gathered = [0], 0.0
    for index, remaining in enumerate(weight[::-1].cumsum()[::-1]):
        if gathered >= 20 and remaining >= 20:
            starts.append(index)
            gathered = 0.0
        gathered += weight[index]
    return starts


def worth_in_shots(chances: Array, covariance: Array, shots: int) -> float:
    """Return how many shots would be as noisy as an estimated histogram is at its worst.

    `chances` and `covariance` describe the estimate. Its bins are merged as for a test of so many
    `shots`.
    """
    starts = _merged_bins(chances * shots)
    merged = np.add.reduceat(np.add.reduceat(covariance, starts, axis=0), starts, axis=1)
    scales = np.add.reduceat(chances, starts) ** -0.5
    # For n shots, the largest eigenvalue of this scaled covariance would be 1/n.
    return 1 / max(np.linalg.eigvalsh(merged * np.outer(scales, scales))[-1], 1e-9)


def histogram_sigma(
    observed: Array, expected: Array, *, both_sampled: bool = False
) -> float | None:
    """Compare two histograms of counts by a G-test. Return None if two bins cannot be filled.

    With `both_sampled`, `expected` is itself a histogram of equally many random shots.
    """
    weight = (observed + expected) / 2 if both_sampled else expected
    starts = _merged_bins(weight)
    if len(starts) < 2:
        return None
    observed, expected, weight = (np.add.reduceat(a, starts) for a in (observed, expected, weight))
    g = 2 * float(special.kl_div(observed, weight).sum() + special.kl_div(expected, weight).sum())
    p = special.chdtrc(len(starts) - 1, g)
    # Where p underflows, the excess of G over its degrees of freedom stands in for σ².
    return _sigma_of(math.log(p)) if p > 0 else math.sqrt(g - len(starts) + 1)


def tail_sigma(observed: Array, expected: Array, simulated: int | None = None) -> float:
    """Test whether too many shots lie at or below some bin, or at or above it.

    This serves where there are too few shots to fill the bins of a G-test. `expected` holds
    probabilities, or the shares of so many `simulated` shots. The tails are exact, and each shot
    can bring two comparisons.
    """
    from scipy import stats

    shots, below, share = int(observed.sum()), observed.cumsum(), np.clip(expected.cumsum(), 0, 1)
    law = stats.binom(shots, np.clip(share, 1e-300, 1 - 1e-15))
    if simulated is not None:
        law = stats.hypergeom(shots + simulated, below + np.rint(share * simulated), shots)
    chance = np.minimum(law.cdf(below), law.sf(below - 1)).min()
    return _sigma_of(math.log(max(2 * shots * chance, 1e-300)))
