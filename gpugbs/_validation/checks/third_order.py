"""The third cumulants of all triples, by their slope. Of many modes, it takes the brightest."""

import numpy as np

from gpugbs._validation import slopes
from gpugbs._validation.check import Check
from gpugbs._validation.trial import Trial

_MODES_IN_TRIPLES = 320


def check_third_order(trial: Trial) -> Check:
    name, shots, moments = "third order", len(trial.patterns), trial.state.moments
    if shots < slopes.LEAST_SHOTS:
        return Check(name, None, "too few shots")
    if not trial.is_free and trial.reference is None:
        return trial.left_out(name)
    modes = np.sort((-moments.mean_counts()).argsort(kind="stable")[:_MODES_IN_TRIPLES])
    moments = moments.reduced(modes)
    expected = trial.detector.third_cumulants(moments)
    means, covariance = trial.detector.moments(moments)
    if not slopes.can_be_fitted(expected, means, 3):
        return Check(name, None, "the unconditioned state has no such cumulants")
    detail = f"over {len(expected)} triple{'s' * (len(expected) > 1)}"
    if len(modes) < trial.state.modes:
        detail += f" of the {len(modes)} brightest modes"
    line = slopes.Line(trial, modes if len(modes) < trial.state.modes else slice(None), 3, expected)
    if trial.is_free:
        fit = line.against(means, covariance)
    else:
        assert trial.reference is not None
        fit, detail = line.against_reference(), detail + trial.reference.described()
    return slopes.with_slope(
        Check(name, fit.sigma, detail, fit.observed, fit.expected).over(shots), fit
    )
