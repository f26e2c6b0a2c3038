"""Statistical tests that stay valid for rare events and for many comparisons.

Each test's result is stated in σ: it is the deviation that a normal variable exceeds as rarely as
right samples give such a result. A *score* is such a deviation for one single comparison.

The *model* is the state under test, and *right* samples are ones that were really drawn from it. A
*shot* is one sample, and a *law* is a probability distribution. A *false alarm* is a failure of
right samples. A *gap* is a measured mean less the expected one.

Tiny terms such as 10⁻³⁰⁰, 10⁻²⁴ and 10⁻¹⁸ keep a logarithm, a quotient or a special function
defined, and keep rounding noise from scoring where the variance is 0. The limits and safety factors
are chosen, unless a comment derives them. A more cautious one gives fewer false alarms, and needs
more shots to reveal an error.

Among scipy's special functions, `ndtr` is the standard normal distribution function Φ. `log_ndtr`
is ln Φ, and `ndtri` and `ndtri_exp` are the inverses of those two. `stdtr(ν, t)` is Student's
distribution function, `chdtrc(ν, x)` is the upper tail of the χ² law, and `kl_div(O, E)` is
O·ln(O/E) − O + E. `expit` is 1/(1 + exp(−x)), and `logit` is its inverse.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy import special

from gpugbs._core.types import Array

# `scores` trusts the samples' own variance from _FEW_SHOTS + _SHOTS_PER_SPREAD·spread shots on. The
# spread is a variable's variance over its squared mean.
_FEW_SHOTS, _SHOTS_PER_SPREAD = 200, 300
# A mean counts as nearly normal from so many shots for each unit of the values' kurtosis, which is
# ⟨x⁴⟩/⟨x²⟩² for centred values x.
_SHOTS_PER_KURTOSIS = 100
# This is the relative rounding error of values that were found in single precision.
_ROUNDING = 1e-6
# The permutation test rounds its values to so many steps for each unit of `compressed`. Near the
# median, that unit is about one standard deviation.
_BINS = 200
_NEVER = 1e-13  # a mean or a chance below this may be rounding noise


def _sigma_of(log_p: float) -> float:
    """Return the two-sided normal deviation whose probability has this logarithm.

    It is the σ for which P(|Z| > σ) = p, with a standard normal Z. Logarithms serve because p
    underflows for grossly wrong samples.
    """
    return abs(float(special.ndtri_exp(min(log_p, 0.0) - math.log(2))))


def largest_sigma(scores: Array, comparisons: float | None = None) -> float:
    """Return the largest score, reduced for the chance that one of so many is large (Šidák).

    `comparisons` is the number of scores that were open to choice. It defaults to those given, and
    is larger if the caller passes only the best candidates. The scores' signs are ignored. The
    reduction is exact for independent scores, and cautious for correlated normal ones.
    """
    if not scores.size:
        return 0.0
    log_p = float(special.log_ndtr(-np.abs(scores).max())) + math.log(2)
    comparisons = max(comparisons or scores.size, 1)
    # The best score has the two-sided chance p. One of c comparisons has so small a p with the
    # chance 1 − (1 − p)ᶜ. Below p = e⁻³⁰ that is practically c·p, whose logarithm cannot underflow.
    if log_p < -30:
        return _sigma_of(log_p + math.log(comparisons))
    return _sigma_of(math.log1p(-((-math.expm1(min(log_p, 0))) ** comparisons)))


def combined_sigma(*parts: tuple[float, float]) -> float:
    """Combine several tests into one deviation.

    Each part is a test's deviation and its share of the false alarms. The shares add up to 1.

    A test with the share w is treated as the best of 1/w comparisons, which multiplies a small
    chance by 1/w. The chances that the tests raise a false alarm then add up to that of one test.
    """
    return max(largest_sigma(np.array([sigma]), 1 / share) for sigma, share in parts)


def binomial_scores(shares: Array, chances: Array, shots: int) -> Array:
    """Score the shares of the shots that have some events, by the exact binomial tails.

    `shares` holds the observed share for each event, such as a click, and `chances` the model's
    probability of it. The scores have no sign.
    """
    events, chances = np.rint(shares * shots), chances.clip(_NEVER, 1 - _NEVER)
    flip = events < chances * shots  # count the other outcome, which is then in excess
    events, chances = np.where(flip, shots - events, events), np.where(flip, 1 - chances, chances)
    # The tails are the chances of so many events or more, and of one more than that. For a binomial
    # X of n shots with the chance p, the incomplete beta function gives P(X ≥ k) = I_p(k, n − k +
    # 1).
    tails = (
        special.betainc(first + 1e-300, shots - first + 1 + 1e-300, chances)
        for first in (events, events + 1)
    )
    plain = (events - chances * shots) / np.sqrt(shots * chances * (1 - chances))
    return _middle_scores(tails, otherwise=plain)


def count_scores(mean: Array, square: Array, expected: Array, variance: Array, shots: int) -> Array:
    """Score the means of counts, by laws for their sums that have the model's variance.

    `mean` and `square` are the samples' mean count and mean squared count. `expected` and
    `variance` are the model's. Each has an entry for every count, and the scores have no sign.

    The sum of a rare count over the shots is far from normal. A deficit is therefore judged by a
    Poisson number of equal *bursts*, which are groups of photons that arrive together, and an
    excess by the negative binomial law, since each has the heavier tail there. A far larger
    variance among the samples widens the law too, so that a gap counts for less if it comes from a
    few shots with very large counts.
    """
    expected = np.maximum(expected, _NEVER)
    # `scatter` is the samples' ⟨(count − expected)²⟩ over the larger of the two means. It replaces
    # the model's ratio of variance to mean only if it is over twice as large, and then counts half.
    scatter = (square - 2 * mean * expected + expected**2) / np.maximum(mean, expected)
    fano = np.maximum(np.maximum(variance, _NEVER) / expected, scatter / 2)
    # `fano` is the variance over the mean. Counting in bursts of that size makes it 1, as for
    # Poisson's law. For an excess that is done only if `fano` is below 1. A larger one is left as
    # it is, and becomes that of the negative binomial law.
    burst = np.where(mean > expected, np.minimum(fano, 1), fano)
    # `events` and `due` are the observed and the expected sum over all shots, in bursts. The 10⁻⁶
    # keeps `fano` above 1, which the negative binomial law needs.
    events, due, fano = mean * shots / burst, expected * shots / burst, fano / burst + 1e-6
    # For an excess, `betainc` is P(X ≥ first) for the negative binomial X with the mean `due` and
    # the variance due·fano. For a deficit, `gammaincc` is P(X < first) for Poisson's X. The two
    # values of `first` give each tail with and without the observed sum.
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

    `both` yields the two arrays of one-sided probabilities, in either order. A mid-p value above
    1/2 gives the score 0. `otherwise` is the plain gap over its standard error.
    """
    tails = np.minimum(np.add(*both) / 2, 0.5)
    return np.where(tails > 1e-300, -special.ndtri(tails), np.abs(otherwise))


def mean_sigma(values: Array, simulated: Array, expected: float, least_variance: float) -> float:
    """Return the deviation of a mean from its exact value, allowing for skewed values.

    If the values have so heavy a tail that a few shots could rule the mean, the mean is far from
    normal. They are then compared with the simulated ones by a permutation test instead. If there
    are too few simulated ones, or if all values scatter far too little, they may have missed the
    tail of their law and so understate its variance. The result is then at most what
    `least_variance` gives.

    `values` has a number for each shot, whose mean should be `expected`. `simulated` has the same
    quantity for simulated shots of the model, and may be empty. `least_variance` is a positive
    floor for the variance of one value.
    """
    # The pool holds both sets, each about its own mean, and shows the shape of their law. It is
    # *backed* if there are at least half as many simulated values as measured ones.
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
    # This is the skewness of the mean, which is that of one value over √shots.
    skew = float(np.mean(squares * scores)) / math.sqrt(shots)
    # Hall's transformation t + b·t² + b²·t³/3 + skew/6 makes a skewed score t nearly normal (J. R.
    # Stat. Soc. B 54, 221, 1992). The bend b is −skew/6 if the variance is known, and skew/3 if it
    # comes from the same values as the mean. Here b goes linearly from one to the other, with the
    # samples' share of the pool. The expansion fails far out, so it may raise the score by at most
    # 1.
    score = gap / math.sqrt((variance or 1e-100) / shots)
    bend = skew * (shots / len(pool) / 2 - 1 / 6)
    sigma = min(
        abs(score * (1 + bend * score + (bend * score) ** 2 / 3) + skew / 6), abs(score) + 1
    )
    # The variance is trusted if the simulation backs it and it reaches half of the floor.
    if is_backed and 2 * variance > least_variance:
        return sigma
    # The variance is itself uncertain, so Student's law applies. A heavy tail leaves it fewer
    # degrees of freedom ν: the variance of N values has the relative variance (kurtosis − 1)/N, and
    # setting that equal to the 2/ν of a χ² law gives ν. It is limited to the N − 1 of normal
    # values. The 2 more are a chosen addition, which makes the test less cautious with very few
    # shots.
    chance = 2 * special.stdtr(min(len(pool) - 1, 2 * len(pool) / max(kurtosis - 1, 1)) + 2, -sigma)
    sigma = _sigma_of(math.log(chance)) if chance > 0 else sigma
    # The result is at most the plain score that the floor of the variance would give.
    return min(sigma, abs(gap) / math.sqrt(least_variance / shots))


def compressed(values: Array) -> Array:
    """Centre and scale the values, and draw far ones inwards, so that no few of them rule a mean.

    The result is arcsinh((value − median)/scale), where the scale is the rms distance from the
    median. That is linear within about one scale, and logarithmic beyond. The result is zero if the
    values differ by rounding alone.
    """
    centred = values - np.median(values).astype(float)
    if not (scale := math.sqrt(np.mean(centred**2))) > _ROUNDING * np.abs(values).max():
        return np.zeros(len(values))
    return np.arcsinh(centred / scale, out=centred)


def permutation_sigma(values: Array, others: Array) -> float:
    """Return by how many σ the first values are larger or smaller than the others, without a sign.

    A permutation test asks how rarely a random choice of so many values from both sets together
    would have so extreme a sum. It holds for any law that both sets share. Far values are
    compressed first, so that no single one decides the result.

    No permutations are drawn. Skovgaard's approximation to the test fits a logistic regression, in
    which a value x belongs to the first set with the chance

        1/(1 + exp(−a − b·x)).

    If the sets share their law, b is 0. With the log-likelihood ℓ, the result is the root r of the
    deviance, with a correction for few or skewed values:

        |r + ln(u/r)/r|,   r² = 2·(the best ℓ − the best ℓ with b = 0),   u = |b|·√(det J/J₀).

    J is the information matrix of (a, b) at the best fit, and J₀ is the information of a at b = 0.
    """
    # Rounding leaves few distinct `levels`, so the fit's cost does not grow with the shots. `both`
    # counts all values at each level, and `own` those of the first set.
    pool = np.rint(_BINS * compressed(np.concatenate([values, others]))).astype(np.int32)
    pool -= pool.min()
    if len(levels := np.flatnonzero(both := np.bincount(pool))) == 1:
        return 0.0
    both, own = both[levels], np.bincount(pool[: len(values)], minlength=len(both))[levels]
    # The two rows are 1 and the centred x, so that `fit @ design` is a + b·x at each level.
    design = np.stack([np.ones(len(levels)), (levels - both @ levels / len(pool)) / _BINS])
    share = len(values) / len(pool)

    def likelihood(fit: Array) -> float:
        return float(own @ (fit @ design) - both @ np.logaddexp(0, fit @ design))

    fit = start = np.array([special.logit(share), 0.0])
    # This is Newton's method from the best fit with b = 0, with shorter steps where they overshoot.
    # The limit of 40 steps ends it if the sets do not overlap, since b then grows without bound.
    # The 10⁻⁹ keeps the matrix invertible there.
    for _ in range(40):
        chances = special.expit(fit @ design)
        information = (design * both * chances * (1 - chances)) @ design.T + 1e-9 * np.eye(2)
        step = np.linalg.solve(information, design @ (own - both * chances))
        while likelihood(fit + step) < likelihood(fit) and np.abs(step).max() > 1e-7:
            step /= 2
        fit = fit + step
        if np.abs(step).max() < 1e-6:
            break
    # `root` is r, and `wald` is u.
    root = math.sqrt(max(0, 2 * (likelihood(fit) - likelihood(start))))
    wald = abs(fit[1]) * math.sqrt(np.linalg.det(information) / (len(pool) * share * (1 - share)))
    # The correction has no limit where the sets do not overlap, so u/r is kept within a factor of 5
    # of 1. It is skipped for a small r, where it tends to 0/0 and the result is no alarm anyway.
    # The 5 and the 0.7 are chosen.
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

    `mean` and `square` are the samples' ⟨x⟩ and ⟨x²⟩, with an entry for each variable x. `expected`
    is the model's ⟨x⟩, and `least_square` is an estimate of its ⟨x²⟩. The score is the signed gap
    over its standard error, for the largest of several estimates of the variance.

    The variance of a rare event grows with its rate. So the samples' variance is the larger,
    cautious one where events are in excess. Where they are missing, the model's is, which follows
    from `least_square`.

    A few shots of a skewed variable miss its tail, and so understate its variance too. `spread`
    estimates the model's variance over its mean squared. It counts in full until there are enough
    shots (see `_FEW_SHOTS`), and then fades as 1/shots.
    """
    variance = np.maximum(square - mean**2, least_square - expected**2)
    # Shots that happen to be all alike show no variance. So the standard error is at least
    # √2·√⟨x²⟩/shots, which is about what one typical shot adds to the mean.
    variance = np.maximum(variance, 2 * np.maximum(square, least_square) / shots)
    caution = np.minimum(1, _SHOTS_PER_SPREAD * np.maximum(spread, 0) / shots + _FEW_SHOTS / shots)
    variance = np.maximum(variance, caution * spread * expected**2)
    return (mean - expected) / np.sqrt(variance / shots + 1e-18 * (1 + expected**2))


def bounded_scores(gaps: Array, variances: Array, jumps: Array, shots: float) -> Array:
    """Score by how much means are off, where nothing is known of the single shots.

    One rare shot could then have made the whole gap. Bernstein's inequality allows for that, given
    the `jumps` by which a shot may plausibly move each variable in the direction of its gap. With
    many shots, the score is the plain gap over its standard error.

    For a gap g, a variance v of one shot and a jump J, the inequality bounds the chance of such a
    gap by exp(−score²/2), with score² = shots·g²/(v + J·|g|/3). The 3 is part of that theorem.
    """
    return np.abs(gaps) / np.sqrt((variances + jumps * np.abs(gaps) / 3) / shots + 1e-24)


def two_sample_scores(
    mean: Array, square: Array, other: Array, other_square: Array, shots: int
) -> Array:
    """Score the differences between two equally large sets, with their pooled variance.

    Each set is given by its means and the means of its squares, over so many `shots`.

    `mean` and `square` belong to one set, and `other` and `other_square` to the second. The
    difference of two such means has the variance 2·variance/shots. The scores are signed.
    """
    variance = (square + other_square) / 2 - ((mean + other) / 2) ** 2
    return (mean - other) / np.sqrt(2 * np.maximum(variance, 0) / shots + 1e-18 * (1 + other**2))


def _merged_bins(weight: Array) -> list[int]:
    """Return where the bins start, once neighbours are merged until each expects 20 shots.

    `weight` holds the expected shots in each bin. A new bin starts only if 20 more remain for it,
    so a thin tail joins the last bin. That number is a cautious choice, from which the G-test's
    statistic follows its χ² law well.
    """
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

    The estimate is a list of probabilities with their covariance matrix, found by other means than
    counting shots. A histogram of n shots has the covariance (diag(p) − p·pᵀ)/n. The result is
    limited to 10⁹.
    """
    starts = _merged_bins(chances * shots)
    merged = np.add.reduceat(np.add.reduceat(covariance, starts, axis=0), starts, axis=1)
    scales = np.add.reduceat(chances, starts) ** -0.5
    # For n shots, the largest eigenvalue of this scaled covariance would be 1/n. It belongs to the
    # noisiest combination of the bins, which is the histogram at its worst.
    return 1 / max(np.linalg.eigvalsh(merged * np.outer(scales, scales))[-1], 1e-9)


def histogram_sigma(
    observed: Array, expected: Array, *, both_sampled: bool = False
) -> float | None:
    """Compare two histograms of counts by a G-test. Return None if two bins cannot be filled.

    With `both_sampled`, `expected` is itself a histogram of equally many random shots.

    The statistic is G = 2·Σ [O·ln(O/E) − O + E] over the bins, for observed and expected counts O
    and E. For right samples it follows a χ² law with one degree of freedom fewer than there are
    bins. If both histograms are sampled, E is their average and each of them adds such a sum.
    Otherwise E is `expected`, and the second sum is 0.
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

    `observed` holds the number of shots in each bin. The number at or below a bin is binomial.
    Against simulated shots it is hypergeometric, since the samples are then a random choice from
    both sets together (Fisher's exact test). The smallest tail of all bins is multiplied by the
    2·shots comparisons, which is Bonferroni's bound.

    There are at most so many because the number at or below a bin changes only at a bin that has a
    shot. So the smallest tail lies at such a bin or just before it.
    """
    from scipy import stats

    shots, below, share = int(observed.sum()), observed.cumsum(), np.clip(expected.cumsum(), 0, 1)
    law = stats.binom(shots, np.clip(share, 1e-300, 1 - 1e-15))
    if simulated is not None:
        law = stats.hypergeom(shots + simulated, below + np.rint(share * simulated), shots)
    chance = np.minimum(law.cdf(below), law.sf(below - 1)).min()
    return _sigma_of(math.log(max(2 * shots * chance, 1e-300)))
