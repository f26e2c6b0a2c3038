"""Check the distribution of a shot's total, which is the sum of its readings."""

import numpy as np

from gpugbs._analysis.evidence.whole_total import estimate_in_phase_space
from gpugbs._analysis.validation import expectations, statistics
from gpugbs._analysis.validation.check import THRESHOLD, Check
from gpugbs._analysis.validation.checks.means import mean_total
from gpugbs._analysis.validation.trial import Trial
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import TotalClicks, TotalPhotons
from gpugbs._probabilities import vacuum
from gpugbs._probabilities.totals import MAX_LISTED_TOTAL

_RESOLVED = 20  # standard errors, that the estimated chance of a condition must reach


def check_total(trial: Trial) -> Check:
    """Compare the histogram of the totals with the best distribution that can be had.

    That is an exact one, an estimate in phase space, or the histogram of simulated shots. With none
    of them, only the mean total is tested.
    """
    totals, simulated, origin = np.minimum(trial.totals, MAX_LISTED_TOTAL), None, ""
    others = trial.measurement.without(*[TotalPhotons] * trial.detector.counts_photons).conditions
    if trial.detector.most is None and not others:
        observed = np.append(np.bincount(totals), 0)
        expected = expectations.total_distribution(trial.state, trial.options, len(observed) - 1)
        sigma = statistics.histogram_sigma(observed, expected * len(totals))
        if trial.state.holds_pairs_only and trial.detector.counts_photons and observed[1::2].any():
            sigma, origin = np.inf, ", and odd totals are impossible"
    elif (known := _click_numbers(trial)) is not None:
        expected, draws = known
        observed = np.bincount(totals, minlength=len(expected))
        # The estimate's own noise counts like that of so many more shots.
        weight = 1 / (1 + len(totals) / draws)
        sigma = statistics.histogram_sigma(weight * observed, weight * len(totals) * expected)
        if draws < np.inf:
            simulated, origin = round(draws), ", against an estimate in phase space"
    elif trial.reference is not None:
        own, simulation = (part.totals for part in trial.equal_sets)
        observed, counts = _histograms(own, simulation)
        sigma = statistics.histogram_sigma(observed, counts, both_sampled=True)
        if sigma is None:
            observed, counts = _histograms(own, trial.reference.patterns.sum(axis=1))
        totals, simulated = own, int(counts.sum())
        expected, origin = counts / simulated, trial.reference.described(simulated)
    elif trial.exact_singles is None:
        return trial.left_out("total")
    else:
        due = trial.exact_singles[0].sum()
        detail = f"mean {totals.mean():.5g} for {due:.5g}; too large to compare in full"
        return Check("total", mean_total(trial)[0], detail).over(len(totals))
    too_few = False
    if sigma is None:
        sigma = statistics.tail_sigma(observed, expected, simulated)
        too_few = sigma < THRESHOLD and expected.max() < 1  # a fixed total has one bin anyway
    observed = observed / len(totals)
    detail = f"{np.abs(observed - expected).sum() / 2:.2%} variation distance{origin}"
    return Check("total", sigma, detail, observed, expected, too_few)


def _histograms(first: Array, second: Array) -> tuple[Array, Array]:
    size = max(first.max(), second.max()) + 1
    return np.bincount(first, minlength=size), np.bincount(second, minlength=size)


def _click_numbers(trial: Trial) -> tuple[Array, float] | None:
    """Return the distribution of the number of clicks, and how many shots it is worth.

    An exact distribution is worth infinitely many. The result is None if the distribution cannot be
    found, or if simulated shots would serve as well.
    """
    measurement, state, shots = trial.measurement, trial.state, len(trial.shots)
    readout = trial.detector
    if readout.pixels is None or readout.clips or measurement.without(TotalClicks).conditions:
        return None
    if (most := state.detectors * readout.pixels) > MAX_LISTED_TOTAL:
        return None
    accepted = np.isin(np.arange(most + 1), measurement.accepted_clicks(most))
    if readout.only_clicks and not readout.has_dark and vacuum.has_exact_click_numbers(state):
        chances = vacuum.click_numbers(state) * accepted
        return (chances / chances.sum(), np.inf) if chances.sum() > 1e-6 else None
    if trial.reference is not None and len(trial.reference.patterns) >= shots:
        return None
    if (estimate := estimate_in_phase_space(state, readout, 10_000 + 2 * shots)) is None:
        return None
    chance, error = estimate.within(measurement.accepted_clicks(most))
    if not chance > _RESOLVED * error:
        return None
    chances = estimate.probabilities.clip(0) * accepted
    chances, listed = chances / chances.sum(), len(estimate.covariance)
    # The noise of the accepted entries, once they are divided by their sum.
    scaling = (np.eye(listed) - chances[:listed, None]) * accepted[:listed] / chance
    covariance = scaling @ estimate.covariance @ scaling.T
    return chances, statistics.worth_in_shots(chances[:listed], covariance, shots)
