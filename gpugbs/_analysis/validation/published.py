"""The checks of a `Statistics`, which has means, products and totals but not the shots themselves.

The checks of shots learn from the shots how widely each quantity scatters. Here the state has to
tell that, by its formulas (`scatter.py`) or by simulated shots. Nor can it be seen whether one rare
shot made a mean large, so each score allows for the largest *jump* that a shot plausibly gives.

A *gap* is a measured moment less the expected one, and its *score* is its deviation in σ. The
*reference* is a set of simulated shots, which stands in where a moment has no formula (`model.py`).

A `Statistics` is what a paper publishes in place of its shots (`evidence/statistics.py`). A
*reading* is the number that one detector reports in a shot, a *product* is that of two readings,
and the *total* is the sum of all. A *condition*, such as a fixed total, keeps only some shots.

The `Model` has what the state predicts for `model.count` shots. `model.paired` lists the modes
whose pairs are compared, which are all or the brightest. `model.exact` holds their exact means and
mean products, and `model.exact_singles` every mode's mean and variance. Either is None if it has no
affordable formula. `model.is_free` says that no condition changes the distribution.

`model.pair_moments` has the paired modes' means and covariance matrix, under the conditions if
there is a formula for that, and otherwise without them. `model.moments_of(modes)` is an object that
computes exact moments of those modes' readings, without the conditions. `model.reference` is None
if no trustworthy shots can be drawn, and `model.left_out(name)` is then the skipped check. The
reference's `patterns` are its readings, as shots × modes.

`model.detector` describes the detectors. `most` is their largest reading or None, and `has_dark`
says that they have dark counts. `only_clicks` says that every reading is 0 or 1, and
`counts_photons` that a reading is exactly the number of photons.

A `Check` is one row of the report. It is made from a name, a deviation in σ or None if it was
skipped, a text, and a function that gives the `Panel` of numbers for its figure. Its `left_out` is
the reason for skipping it. `check.over(shots)` marks a pass that rests on too few shots to mean
much. `relative_error` words ‖observed − expected‖/‖expected‖ as a percentage for the text.

The safety margins here are chosen and not derived. Larger ones would fail right data less often,
and reveal fewer errors.
"""

import math
from functools import partial

import numpy as np

from gpugbs._analysis.evidence.order import require_same_order
from gpugbs._analysis.evidence.panel import Panel, standard_errors
from gpugbs._analysis.evidence.reference import scattered_shots
from gpugbs._analysis.evidence.statistics import Statistics
from gpugbs._analysis.validation import scatter, slopes, statistics
from gpugbs._analysis.validation.check import NEEDS_SHOTS, NO_SHOTS, Check
from gpugbs._analysis.validation.checks.correlations import (
    click_pair_scores,
    of_all_pairs,
    with_pairs,
)
from gpugbs._analysis.validation.checks.means import of_all_means
from gpugbs._analysis.validation.checks.total import compare_totals
from gpugbs._analysis.validation.influence import Influence
from gpugbs._analysis.validation.model import Model, relative_error
from gpugbs._analysis.validation.rounding import rounding_of
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import TotalPhotons
from gpugbs._probabilities.totals import MAX_LISTED_TOTAL

_ROUNDING = 1e-9  # the relative error of an exact moment


def check_statistics(model: Model, data: Statistics) -> list[Check]:
    """Return the same checks as for shots, with those marked that cannot be made."""
    # Numbers that would fit the state in another order of the modes are refused as a mistake in the
    # input, and not reported as a failure of the experiment.
    if model.exact is not None and len(model.paired) == model.state.detectors:
        require_same_order(data, *model.pair_moments)
    checks = [
        _absent("means", "means") if data.means is None else _means(model, data.means),
        _absent("correlations", "products") if data.products is None else _pairs(model, data),
        _needs_shots("third order"),
        _needs_shots("fourth order"),
        _absent("total", "totals") if data.totals is None else _total(model, data),
        _needs_shots("log-probability"),
    ]
    return [_conditions(model, data), *checks] if model.measurement.conditions else checks


def _absent(name: str, argument: str) -> Check:
    """Return a skipped check, for which the user did not give this argument of `Statistics`."""
    # `named` spells the argument as the user writes it, in Python or as a flag.
    return Check(name, None, f"it needs {named(argument)}", left_out="for want of data")


def _needs_shots(name: str) -> Check:
    """Return a skipped check, which no published statistics would allow."""
    return Check(name, None, NEEDS_SHOTS, left_out=NO_SHOTS)


def _conditions(model: Model, data: Statistics) -> Check:
    """Fail a histogram that has a total which the conditions forbid. Only shots can pass.

    A histogram cannot show that every shot met the conditions, so the check is skipped otherwise.
    """
    if data.totals is not None:
        totals, readout = np.flatnonzero(data.totals), model.detector
        # `accepted_clicks` lists the totals, up to this one, that a condition on the clicks
        # accepts, or all of them if there is none. `find` returns the condition of a class, or
        # None.
        is_allowed = np.isin(totals, model.measurement.accepted_clicks(totals[-1]))
        # Dark counts hide the number of photons. Without them, `accepts` tests a total of photon
        # counts exactly, and `allows` tests whether saturated readings could have come from an
        # accepted number of photons. Each total is passed as a shot of a single mode.
        if (photons := model.measurement.find(TotalPhotons)) and not readout.has_dark:
            test = photons.accepts if readout.counts_photons else photons.allows
            is_allowed &= test(totals[:, None])
        if not is_allowed.all():
            return Check("conditions", np.inf, f"the total {totals[~is_allowed][0]} breaks them")
    return _needs_shots("conditions")


class _Noise:
    """The noise in the difference between the data's moments and those that are expected.

    The expected ones are exact, or else they are the means of the reference. Its own noise then
    counts too, and so does the risk that it has missed rare events.

    `shots` is the effective number of shots, so that a gap has one shot's variance over `shots`.
    With a reference, the variances of both means add, and 1/shots is the sum of their reciprocal
    sizes. `origin` holds the words that name the reference in the report.
    """

    def __init__(self, model: Model, is_exact: bool) -> None:
        self.model, self.shots, self.origin = model, float(model.count), ""
        self.reference = None if is_exact else model.reference
        if self.reference is not None:
            self.shots = 1 / (1 / model.count + 1 / len(self.reference.patterns))
            self.origin = self.reference.described()

    def simulated(self) -> Array | None:
        """Return shots that show the scatter, or None if none can be drawn."""
        if self.reference is not None:
            return self.reference.patterns
        # These shots are never compared with the data, so they may come from an approximate method.
        return scattered_shots(self.model.state, self.model.options)

    def largest(self, means: Array, variances: Array, bursts: Array, detectors: int = 1) -> Array:
        """Return the largest sums of so many detectors' readings that are likely in any shot.

        `means`, `variances` and `bursts` have an entry for each sum. `bursts` is the number of
        counts over which the chance of a large count falls by e.

        The result is a margin of two counts and two standard deviations above the mean, plus the
        length of the tail that so many shots reach. About N = shots·min(mean, 1) shots have any
        count, and the largest of N values with such a tail is about bursts·ln N. The detectors and
        the conditions may limit it further.
        """
        readout, photons = self.model.detector, self.model.measurement.most_photons
        largest = 2 + means + 2 * np.sqrt(variances.clip(0))
        largest += bursts * np.log1p(self.model.count * means.clip(0, 1))
        # `photons` is the conditions' limit on the total, which dark counts can exceed, and
        # `readout.most` is one detector's largest reading. Either is None if there is no limit.
        most = math.inf if photons is None or readout.has_dark else photons
        return largest.clip(max=min(most, detectors * (readout.most or math.inf)))

    def scores(
        self, gaps: Array, variances: Array, rises: Array, falls: Array | float = 0
    ) -> Array:
        """Score the gaps, given that one shot may add up to `rises` or take away `falls`.

        `variances` are those of one shot. `statistics.bounded_scores` adds jump·|gap|/3 to them, by
        Bernstein's inequality, where the jump is the one in the direction of the gap.
        """
        jumps = np.where(gaps > 0, rises, falls)
        # A jump in the reference moves the gap the other way, so either direction counts. The
        # reference may also have missed the rare events, and then its variance lacks them. Events
        # of the size J that make up a gap g have a variance of about J·|g|. The factor 3 cancels
        # Bernstein's 1/3, so that this variance is added in full.
        if self.reference is not None:
            jumps = 3 * np.maximum(rises, falls)
        return statistics.bounded_scores(gaps, variances.clip(0), jumps, self.shots)


def _forgiven(gaps: Array, rounding: Array | float) -> Array:
    """Return what is left of the gaps, once as much as possible is put down to rounding."""
    return np.sign(gaps) * (np.abs(gaps) - rounding).clip(0)


def _means(model: Model, observed: Array) -> Check:
    """Compare the mean of each mode, and the mean total.

    `rounding` is the most by which each published number can have been rounded (`rounding.py`).
    `reach` describes roughly the error in the mean total that would just have failed the check. It
    ignores rounding, so it is not stated for rounded numbers.
    """
    noise = _Noise(model, model.exact_singles is not None)
    if model.exact_singles is not None:
        means, variances = model.exact_singles
    elif noise.reference is not None:
        means, variances = (
            noise.reference.patterns.mean(axis=0),
            noise.reference.patterns.var(axis=0),
        )
    else:
        return model.left_out("means")
    # `rounding_of` takes the number of shots, since steps of up to 1/shots are no rounding.
    rounding = rounding_of(observed, model.count)
    gaps = _forgiven(observed - means, rounding + _ROUNDING * means)
    # `bursts` has the length of each mode's tail, as `_Noise.largest` takes it. A reading cannot be
    # negative, so that tail points upwards, and no `falls` are given below.
    bursts = scatter.bursts(model.moments_of(np.arange(len(means))))
    if model.detector.only_clicks and noise.reference is None:
        # The clicks of one detector are exactly binomial, so they need no allowance for jumps.
        each = statistics.binomial_scores(means + gaps, means, model.count)
    else:
        each = noise.scores(gaps, variances, noise.largest(means, variances, bursts))
    gap = _forgiven(observed.sum() - means.sum(), rounding.sum() + _ROUNDING * means.sum())
    # `of_all_means` joins the worst mode's score, reduced for the number of modes, with the score
    # of the mean total into one deviation. The variances tell it which modes can vary, and the
    # means and the shots give `reach`.
    sigma, reach = of_all_means(each, means, variances, _mean_total(noise, means, gap), noise.shots)
    detail = relative_error(observed, means) + noise.origin + _remark(rounding)
    # A rounding error is spread evenly over ±rounding, so its variance is rounding²/3.
    # `standard_errors` is √(variance/shots), but at least the 1/shots of a single event.
    errors = np.hypot(standard_errors(variances, noise.shots), rounding / math.sqrt(3))
    panel = partial(Panel, np.arange(len(means)), observed, means, errors)
    reach = "" if rounding.any() else reach
    return Check("means", sigma, detail, panel, reach=reach).over(model.count)


def _mean_total(noise: _Noise, means: Array, gap: Array) -> tuple[float, float]:
    """Return the score of the mean total and one shot's variance, or zeros if that is unknown.

    `means` holds the expected mean of every mode, and `gap` is that of their sum. The total's
    variance is the sum of all covariances if those are exact, and else comes from simulated shots.
    """
    model = noise.model
    if model.exact is not None and len(model.paired) == len(means):
        variance = model.pair_moments[1].sum()
    elif (simulated := noise.simulated()) is not None:
        variance = _cautious_variance(simulated.sum(axis=1))
    else:
        return 0.0, 0.0
    # The chance of a large total n falls as qⁿ, for the largest q of `Totals`
    # (`_states/totals.py`). So it falls by e over −1/ln q counts. The floor on q serves laser
    # light, which has q = 0.
    burst = -1 / math.log(max(model.state.totals.q.max(initial=0), 1e-9))
    mean, variances, bursts = np.array([[means.sum()], [max(variance, 0)], [burst]])
    rises = noise.largest(mean, variances, bursts, len(means)) - mean
    # A free total of unlimited readings has its long tail upwards. It may lean either way if the
    # detectors saturate or a condition cuts it off, and a fall of one standard deviation is then
    # allowed for.
    falls = 0 if model.is_free and model.detector.most is None else np.sqrt(variances)
    return float(noise.scores(gap, variances, rises, falls)[0]), float(variance)


def _cautious_variance(values: Array) -> float:
    """Return the variance of simulated values, plus two of its own standard errors."""
    squares = (values - values.mean()) ** 2
    return float(squares.mean() + 2 * squares.std() / math.sqrt(len(values)))


def _pairs(model: Model, data: Statistics) -> Check:
    """Compare the mean product of each pair, and the slope of all covariances.

    Arrays over pairs list those with i < j row by row. The slope is that of the measured
    covariances against the state's, and should be 1 (`slopes.py`). `reach`, roughly the error in
    the slope that would just have failed the check, ignores rounding and is dropped for rounded
    numbers.
    """
    assert data.means is not None and data.products is not None
    noise, modes = _Noise(model, model.exact is not None), model.paired
    if model.exact is not None:
        means, products = model.exact
    elif noise.reference is not None:
        patterns = noise.reference.patterns[:, modes]
        means = patterns.mean(axis=0)
        # `simulated_moments` is the matrix ⟨((sᵢ − cᵢ)·(sⱼ − cⱼ))^power⟩ of the readings s. With
        # the centres c = 0 and the power 1, these are the plain mean products.
        products = scatter.simulated_moments(patterns, 0 * means, 1)
    else:
        return model.left_out("correlations")
    i, j = pairs = np.triu_indices(len(modes), 1)
    own_means, own_products = data.means[modes], data.products[modes[i], modes[j]]
    rounding = rounding_of(own_products, model.count)
    gaps = _forgiven(own_products - products[pairs], rounding + _ROUNDING * products[pairs])
    covariance = products - np.outer(means, means)
    scores = _pair_scores(noise, gaps, means, products)
    # These are the measured covariances, with Bessel's factor against bias. To first order, their
    # rounding is that of the product plus each mean times the rounding of the other.
    observed = (own_products - own_means[i] * own_means[j]) * model.count / (model.count - 1)
    of_means = rounding_of(data.means, model.count)[modes]
    rounding = rounding + own_means[i] * of_means[j] + own_means[j] * of_means[i]
    fit = _slope(noise, observed, rounding, means, covariance)
    if scores is None and fit is None and len(i):
        return Check("correlations", None, "their errors take too long", left_out=NO_SHOTS)
    scores = np.zeros(0) if scores is None else scores
    # `of_all_pairs` joins the worst pair's score, reduced for the number of pairs, with the slope's
    # score into one deviation.
    sigma = of_all_pairs(scores, len(i), None if fit is None else fit.sigma)
    detail = relative_error(observed, covariance[pairs]) + noise.origin + _remark(rounding)
    check = Check("correlations", sigma, detail).over(model.count)
    # Simulated shots serve only the error bars of the plot. Exact moments without a condition need
    # none, so none are drawn for them.
    simulated = None if model.is_free and model.exact else noise.simulated()
    # `with_pairs` adds the panel of the covariances, and says which pairs were taken if not all
    # were. `with_slope` adds the slope to the text, and sets `reach`. The panel's errors are those
    # of `noise.shots` shots.
    check = with_pairs(check, model, (observed, covariance[pairs]), noise.shots, simulated)
    check = slopes.with_slope(check, fit)
    return check._replace(reach="") if rounding.any() else check


def _pair_scores(noise: _Noise, gaps: Array, means: Array, products: Array) -> Array | None:
    """Score the gaps in the mean products, or return None if their scatter cannot be found.

    `gaps` lists the pairs i < j of the paired modes. `means` and the matrix `products` are the
    expected ones. A product's variance needs its mean square, `squares`, which is exact if that is
    affordable, and else simulated. For clicks, only the pairs farthest off get a score, since the
    check uses only the worst.
    """
    model, pairs = noise.model, np.triu_indices(len(means), 1)
    # `due` holds the expected mean products.
    due, moments = products[pairs], model.moments_of(model.paired)
    if model.detector.only_clicks and noise.reference is None:
        # Whether a pair clicks is binomial, so this scores the observed shares by exact tails.
        return click_pair_scores(due + gaps, due, model.count)
    squares = None
    if model.is_free and model.exact is not None:
        # With the centres 0, this is ⟨(sᵢ·sⱼ)²⟩ for each pair, or None if it would take too long.
        squares = scatter.exact_squares(moments, np.column_stack(pairs), 0 * means)
    if squares is None:
        if (simulated := noise.simulated()) is None:
            return None
        second, fourth = (
            scatter.simulated_moments(simulated[:, model.paired], 0 * means, power)[pairs]
            for power in (2, 4)
        )
        # Among many pairs, some have had too few large products by chance. So each simulated mean
        # square is raised by three of its own standard errors.
        squares = second + 3 * np.sqrt((fourth - second**2).clip(0) / len(simulated))
    largest = noise.largest(means, products.diagonal() - means**2, scatter.bursts(moments))
    rises = np.outer(largest, largest)[pairs]
    # A product is a whole number, so its mean square is at least its mean. It cannot be negative,
    # so one shot lies at most `due` below the mean.
    return noise.scores(gaps, np.maximum(squares, due) - due**2, rises, due)


def _slope(
    noise: _Noise, observed: Array, rounding: Array, means: Array, covariance: Array
) -> slopes.Fit | None:
    """Fit the observed covariances to the state's, or return None if that cannot be done.

    Under a condition with no closed form, `covariance` is the reference's. As for shots, both are
    then fitted to the covariances without the condition, and the two slopes are divided. A direct
    fit to the reference's covariances would come out too flat, since their noise adds to ‖shape‖²
    below.

    `observed` lists the measured covariances of the pairs i < j, and `rounding` their largest
    rounding errors. `means` and the matrix `covariance` are the expected ones.

    `shape` holds the covariances that are fitted to. The slope of any covariances c against them is
    shape·c/‖shape‖², which is `own` for the data and `due` for the expected ones. With exact
    moments, `due` is 1.
    """
    model, pairs = noise.model, np.triu_indices(len(means), 1)
    shape, expected = model.pair_moments[1][pairs], covariance[pairs]
    # A slope needs enough shots to tell its error, and some covariance that is more than rounding
    # noise. Here and below, the 2 is the order of the cumulants, which are covariances. The means
    # set the size of the rounding noise.
    if model.count < slopes.LEAST_SHOTS or not slopes.can_be_fitted(shape, means, 2):
        return None
    if (simulated := noise.simulated()) is None:
        return None
    weights = shape / (shape @ shape)
    own, due = float(weights @ observed), float(weights @ expected)
    # `values` is what each simulated shot adds to the slope, less its expected mean
    # (`influence.py`). It shows the slope's variance and its jumps, and `least` is a floor for that
    # variance. A shot adds Σ weightᵢⱼ·xᵢ·xⱼ, where x is its readings less the means, and
    # `in_chunks` only cuts the shots into pieces of a handy size. The floor is the variance that
    # independent modes would give, plus that of events too rare to have been seen. `Influence`
    # needs the covariance only at the order 3.
    influence = Influence(2, weights, means, covariance)
    values = influence.of(slopes.in_chunks(simulated[:, model.paired])) - due
    least = slopes.least_variance(2, shape, covariance.diagonal().clip(0))
    gap = _forgiven(np.array([own - due]), np.abs(weights) @ rounding)
    one_pair = np.abs(weights).max()  # the jump of a coincidence that was too rare to be simulated
    jumps = max(values.max(), one_pair), max(-values.min(), one_pair)
    # The score takes the cautious variance, and the error that is shown takes the plain one.
    variance = max(_cautious_variance(values), least)
    sigma = float(noise.scores(gap, np.array([variance]), np.array(jumps[0]), jumps[1])[0])
    error = math.sqrt(max(values.var(), least) / noise.shots)
    # A `Fit` holds the slope, its error, its score and the two sets of covariances. If `due`
    # vanishes, the slopes cannot be divided, and only the score is of use.
    if abs(due) < _ROUNDING:
        return slopes.Fit(math.nan, math.nan, sigma, observed, expected)
    return slopes.Fit(own / due, error / abs(due), sigma, observed, expected)


def _total(model: Model, data: Statistics) -> Check:
    """Compare the histogram of the totals.

    It may have been published as shares or as counts, so its sum as given, `whole`, should be 1 or
    the number of shots. The entry that is appended stands for all totals beyond its end.
    """
    assert data.totals is not None
    shares = np.trim_zeros(data.totals, "b")
    # The totals beyond the largest one that can be listed are merged into its bin.
    shares = np.bincount(np.arange(len(shares)).clip(max=MAX_LISTED_TOTAL), shares)
    whole, padded = data.sum_of_totals, np.append(shares, 0)
    # Rounding is sought in the numbers as they were published, in which one shot is a step of
    # whole/shots. It is then turned back into shares.
    rounding = rounding_of(padded * whole, model.count / whole) / whole
    # `lacking` is the share by which the sum misses 1 or the number of shots, whichever is nearer.
    # Shots that the histogram lacks may lie beyond its end, as may all that rounding can hide, so
    # the last entry is forgiven both. The shares were scaled to add up to 1 without them, and so
    # may all be too large by that share.
    if (lacking := min(abs(whole - 1), abs(whole / model.count - 1))) > _ROUNDING or rounding.any():
        rounding[-1] = lacking + rounding.sum()
        rounding += lacking * padded
    # `compare_totals` tests the counts against the total's exact, estimated or simulated
    # distribution, and forgives each share its `rounding`. The lambda scales the histogram to fewer
    # shots, for a comparison with a smaller reference.
    check = compare_totals(model, shares * model.count, lambda shots: shares * shots, rounding)
    return check._replace(detail=check.detail + _remark(rounding))


def _remark(rounding: Array) -> str:
    return ", allowing for rounded numbers" if rounding.any() else ""
