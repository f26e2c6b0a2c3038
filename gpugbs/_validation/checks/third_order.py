"""The third cumulants of all triples, by their slope. Of many modes, it takes the brightest."""

import numpy as np

from gpugbs._validation import expectations, slopes
from gpugbs._validation.check import Check
from gpugbs._validation.trial import Trial

_MODES_IN_TRIPLES = 320


def check_third_order(trial: Trial) -> Check:
    name, shots, moments = "third order", len(trial.patterns), trial.state.moments
    if shots < slopes.LEAST_SHOTS:
        return Check(name, None, "too few shots")
    modes = np.sort((-moments.mean_counts()).argsort(kind="stable")[:_MODES_IN_TRIPLES])
    patterns, origin = trial.patterns, ""
    if len(modes) < trial.state.modes:
        patterns, moments = patterns[:, modes], moments.reduced(modes)
        origin = f" of the {len(modes)} brightest modes"
    expected = trial.detector.third_cumulants(moments)
    if not slopes.can_be_fitted(expected):
        return Check(name, None, "the unconditioned state has no such cumulants")
    if expectations.is_free(trial.state, trial.options):
        _, covariance = trial.detector.moments(moments)
        fit = slopes.against_state(patterns, trial.order, 3, expected, covariance.diagonal())
    elif trial.reference is None:
        return Check(name, None, "too large to simulate under these conditions")
    else:
        shots, reference = len(trial.reference), trial.reference[:, modes]
        fit = slopes.against_reference(patterns, trial.order, 3, expected, reference)
        origin += f", against {shots} simulated shots"
    detail = f"over {len(expected)} triple{'s' * (len(expected) > 1)}{origin}"
    return slopes.with_slope(
        Check(name, fit.sigma, detail, fit.observed, fit.expected).over(shots), fit
    )
