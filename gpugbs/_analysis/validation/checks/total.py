"""Check the distribution of a shot's total, which is the sum of its readings.

Classical light can match this distribution closely too, so the check cannot show interference.

A *reading* is the number that one detector reports, and a *law* is a distribution of the total. The
`Model` or `Trial` holds what the state predicts for `count` shots (`model.py`). Its *reference* is
a set of simulated shots. An *estimate in phase space* finds the law of the number of clicks from
random amplitudes, without drawing shots (`evidence/whole_total.py`). The G-test compares two
histograms, much as a χ² test does (`statistics.py`).

A `Law` has the probabilities of the totals and their standard errors. A `Check` is a row of the
report. It has a name, a deviation `sigma`, a text, a function that gives the numbers of its figure
(`total_panel`), and the flag `too_few` for a pass that means little. It fails if `sigma` reaches
THRESHOLD, which is 5, and `sigma` is None if it could not be made.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpugbs._analysis.evidence.panel import Law, total_panel
from gpugbs._analysis.evidence.reference import MOST_SHOTS
from gpugbs._analysis.evidence.whole_total import estimate_in_phase_space
from gpugbs._analysis.validation import expectations, statistics
from gpugbs._analysis.validation.check import THRESHOLD, Check
from gpugbs._analysis.validation.checks.means import mean_total
from gpugbs._analysis.validation.model import Model
from gpugbs._analysis.validation.trial import Trial
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import TotalClicks, TotalPhotons
from gpugbs._probabilities import vacuum
from gpugbs._probabilities.totals import MAX_LISTED_TOTAL

# The estimated chance of a condition must reach so many of its standard errors. The law is divided
# by that chance, so this chosen number keeps the divisor's error below 5%.
_RESOLVED = 20
# This chosen limit on the random draws in phase space bounds the time.
_MOST_DRAWS = 200_000


def check_total(trial: Trial) -> Check:
    """Compare the histogram of the totals with the state's, or at least the mean total.

    Totals beyond MAX_LISTED_TOTAL share its bin. If no law can be had, only the mean total is
    compared. That needs the modes' exact means, `trial.exact_singles`.
    """
    histogram = np.bincount(trial.totals.clip(max=MAX_LISTED_TOTAL))
    # The G-test of two sampled histograms needs equally many shots in both. The first of
    # `equal_sets` has just that many of the samples, so the function can ignore its argument.
    check = compare_totals(trial, histogram, lambda _: np.bincount(trial.equal_sets[0].totals))
    if check.sigma is not None or trial.exact_singles is None:
        return check
    # `exact_singles` has the modes' means and then their variances. `mean_total` gives first the
    # mean total's deviation in σ, and `over` sets `too_few` if the shots are very few.
    due = trial.exact_singles[0].sum()
    detail = f"mean {trial.totals.mean():.5g} for {due:.5g}; too large to compare in full"
    return Check("total", mean_total(trial)[0], detail, check.panel).over(trial.count)


def compare_totals(
    model: Model,
    histogram: Array,
    thinned: Callable[[int], Array],
    rounding: Array | None = None,
) -> Check:
    """Compare a histogram of the totals with the best distribution that can be had.

    That is an exact one, an estimate in phase space, or the histogram of simulated shots. For the
    last, `thinned(n)` gives the histogram of n of the shots. For a histogram from a published
    table, `rounding` says by how much each total's share may have been rounded, and so much of its
    difference is forgiven.

    `histogram` counts the shots of each total from 0 on. In each case below, `observed` holds
    counts and `expected` probabilities. `simulated` is the number of shots that `expected` is
    worth, or None if it is exact, and `origin` names its source for the report.
    """
    shots, detector, simulated, origin = model.count, model.detector, None, ""
    # These are the conditions that the exact law of the total cannot allow for. It can allow for
    # one on the photons only if the readings are the photon counts. In that case the list holds
    # `TotalPhotons` once, so that `without` drops it, and otherwise the list is empty.
    others = model.measurement.without(*[TotalPhotons] * detector.counts_photons).conditions

    def g_test(observed: Array, expected: Array, both_sampled: bool = False) -> float | None:
        # Each count moves towards the expected one, as far as rounding allows. Bins beyond the end
        # of `rounding` take its last entry.
        if rounding is not None:
            slack = observed.sum() * np.pad(rounding, (0, len(observed)), "edge")[: len(observed)]
            observed = expected.clip(observed - slack, observed + slack)
        return statistics.histogram_sigma(observed, expected, both_sampled=both_sampled)

    # Readings without an upper limit add up to all photons and dark counts, whose law is known
    # exactly. The appended bin stands for all totals above the largest that was seen.
    if detector.most is None and not others:
        observed = np.append(histogram, 0)
        expected = expectations.total_distribution(model.state, model.options, len(histogram))
        sigma, law = g_test(observed, expected * shots), Law.exact(expected)
        # A pure state without displacement emits its photons in pairs.
        if model.state.holds_pairs_only and detector.counts_photons and observed[1::2].any():
            sigma, origin = np.inf, ", and odd totals are impossible"
    elif (known := _click_numbers(model)) is not None:
        law, draws = known
        observed, expected = _padded(histogram, law.probabilities)
        # The estimate is as noisy as a histogram of `draws` shots, and the variances of both add.
        # Scaling the counts by `weight` leaves 1/(1/shots + 1/draws) shots, which have that larger
        # variance.
        weight = 1 / (1 + shots / draws)
        sigma = g_test(weight * observed, weight * shots * expected)
        if draws < np.inf:
            simulated, origin = round(draws), ", against an estimate in phase space"
    elif model.reference is not None:
        simulation = model.reference.patterns.sum(axis=1)
        shots, law = min(shots, len(simulation)), Law.counted(np.bincount(simulation))
        observed, counts = _padded(thinned(shots), np.bincount(simulation[:shots]))
        if (sigma := g_test(observed, counts, both_sampled=True)) is None:
            # The test of the tails below needs no equal sets, so it gets all simulated shots.
            observed, counts = _padded(observed, np.bincount(simulation))
        simulated = int(counts.sum())
        expected, origin = counts / simulated, model.reference.described(simulated)
    else:
        # `left_out` gives a check without a verdict, which says why there is no reference.
        return model.left_out("total")._replace(panel=partial(total_panel, histogram, None))
    # With too few shots to fill two bins of the G-test, the tails are tested instead. That test
    # asks whether too many shots lie at or below some total, or at or above it.
    too_few = False
    if sigma is None:
        sigma = statistics.tail_sigma(np.rint(observed).astype(int), expected, simulated)
        too_few = sigma < THRESHOLD and expected.max() < 1  # a fixed total has one bin anyway
    # The variation distance is half the sum of the differences between the shares.
    detail = f"{np.abs(observed / shots - expected).sum() / 2:.2%} variation distance{origin}"
    return Check("total", sigma, detail, partial(total_panel, histogram, law), too_few)


def _padded(first: Array, second: Array) -> tuple[Array, Array]:
    """Lengthen the shorter of two histograms with zeros."""
    size = max(len(first), len(second))
    return np.pad(first, (0, size - len(first))), np.pad(second, (0, size - len(second)))


def _click_numbers(model: Model) -> tuple[Law, float] | None:
    """Return the distribution of the number of clicks, and how many shots it is worth.

    An exact distribution is worth infinitely many. The result is None if the distribution cannot be
    found, or if simulated shots would serve as well.
    """
    measurement, state, shots = model.measurement, model.state, model.count
    readout = model.detector
    # The exact law and the estimate in phase space both need detectors that count their clicked
    # pixels without clipping that number, and allow for no condition but one on the total clicks.
    # `pixels` is 1 for a threshold detector, and None for one that counts photons.
    if readout.pixels is None or readout.clips or measurement.without(TotalClicks).conditions:
        return None
    if (most := state.detectors * readout.pixels) > MAX_LISTED_TOTAL:
        return None
    # `accepted_clicks` is the range of totals that the condition allows, or of all if there is
    # none.
    accepted = np.isin(np.arange(most + 1), measurement.accepted_clicks(most))
    # The exact law is for threshold detectors without dark counts, where the state allows it.
    if readout.only_clicks and not readout.has_dark and vacuum.has_exact_click_numbers(state):
        # These chances have an absolute rounding error, which a very rare condition would magnify.
        # The 10⁻⁶ is a chosen limit against that.
        chances = vacuum.click_numbers(state) * accepted
        return (Law.exact(chances / chances.sum()), np.inf) if chances.sum() > 1e-6 else None
    # A reference with as many shots as the samples serves as well. None has over MOST_SHOTS shots,
    # so for more samples it is not even drawn.
    if shots <= MOST_SHOTS and model.reference and len(model.reference.patterns) >= shots:
        return None
    # The draws grow with the shots, by a chosen rule, so that the estimate's noise keeps pace.
    draws = min(10_000 + 2 * shots, _MOST_DRAWS)
    if (estimate := estimate_in_phase_space(state, readout, draws)) is None:
        return None
    # This is the estimated chance of all accepted totals together, with its standard error.
    chance, error = estimate.within(measurement.accepted_clicks(most))
    if not chance > _RESOLVED * error:
        return None
    chances = estimate.probabilities.clip(0) * accepted
    chances, listed = chances / chances.sum(), len(estimate.covariance)
    # This is the noise of the accepted entries, once they are divided by their sum. With aᵢ = 1 for
    # an accepted total and else 0, qᵢ = aᵢ·pᵢ/chance has the derivatives ∂qᵢ/∂pⱼ = (δᵢⱼ −
    # qᵢ)·aⱼ/chance, which are `scaling`. The estimate's covariance covers only the first `listed`
    # totals.
    scaling = (np.eye(listed) - chances[:listed, None]) * accepted[:listed] / chance
    covariance = scaling @ estimate.covariance @ scaling.T
    errors = np.pad(np.sqrt(covariance.diagonal().clip(0)), (0, len(chances) - listed))
    # The estimate is worth as many shots as would be equally noisy, where it is at its worst. That
    # is judged with the bins merged as for a test of `shots` shots.
    return Law(chances, errors), statistics.worth_in_shots(chances[:listed], covariance, shots)
