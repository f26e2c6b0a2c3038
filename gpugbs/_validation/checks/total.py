"""The distribution of a shot's total reading."""

import numpy as np

from gpugbs._measurement.conditions import TotalClicks, TotalPhotons
from gpugbs._probabilities import phase_space, vacuum
from gpugbs._probabilities.probability import MAX_LISTED_TOTAL
from gpugbs._types import Array
from gpugbs._validation import expectations, statistics
from gpugbs._validation.check import THRESHOLD, Check
from gpugbs._validation.trial import LEAST_REFERENCE_SHOTS, REFERENCE_SEED, Trial

_TAIL_SHOTS = 1000  # simulated to judge the totals of a small set
_MOST_DRAWS = 200_000  # in phase space


def check_total(trial: Trial) -> Check:
    totals, simulated, origin = np.minimum(trial.totals, MAX_LISTED_TOTAL), None, ""
    if trial.detector.counts_photons and not trial.measurement.without(TotalPhotons).conditions:
        observed = np.append(np.bincount(totals), 0)
        expected = expectations.total_distribution(trial.state, trial.options, len(observed) - 1)
        sigma = statistics.histogram_sigma(observed, expected * len(totals))
        if trial.state.holds_pairs_only and observed[1::2].any():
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
        totals, reference = totals[trial.order[: len(trial.reference)]], trial.reference
        observed, counts = _histograms(totals, reference.sum(axis=1))
        sigma = statistics.histogram_sigma(observed, counts, both_sampled=True)
        if sigma is None and len(totals) < LEAST_REFERENCE_SHOTS:
            more = trial.simulate(trial.options, _TAIL_SHOTS, needed=False)
            reference = reference if more is None else more
            observed, counts = _histograms(totals, reference.sum(axis=1))
        simulated = len(reference)
        expected, origin = counts / simulated, f", against {simulated} simulated shots"
    else:
        assert trial.exact is not None
        mean, square = trial.exact[0].sum(), trial.exact[1].sum()
        z = statistics.scores(totals.mean(), (totals**2.0).mean(), mean, square, len(totals))
        detail = f"mean {totals.mean():.4g} for {mean:.4g}; too large to compare in full"
        return Check("total", statistics.largest_sigma(np.array(z)), detail).over(len(totals))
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
    """The distribution of the clicks and the shots that it is worth, if it beats a simulation."""
    measurement, moments, shots = trial.measurement, trial.state.moments, len(trial.patterns)
    if not trial.detector.only_clicks or measurement.without(TotalClicks).conditions:
        return None
    accepted = np.isin(
        np.arange(trial.state.modes + 1), measurement.accepted_clicks(trial.state.modes)
    )
    if vacuum.can_be_listed(moments):
        chances = vacuum.click_numbers(moments) * accepted
        return (chances / chances.sum(), np.inf) if chances.sum() > 1e-6 else None
    if not accepted.all() or (trial.reference is not None and len(trial.reference) >= shots):
        return None
    estimate = phase_space.estimate(moments, min(10_000 + 2 * shots, _MOST_DRAWS), REFERENCE_SEED)
    if not estimate.is_reliable:
        return None
    chances = estimate.probabilities.clip(0)
    return chances / chances.sum(), statistics.worth_in_shots(chances, estimate.covariance, shots)
