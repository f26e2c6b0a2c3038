"""Check the third cumulants of all triples by their slope, among the brightest modes.

The slope is that of a line through the origin, fitted to the samples' cumulants against the state's
(`slopes.py`). The `Trial` holds the samples and what the state predicts (`trial.py`).
`trial.is_free` says that no condition changes the distribution, and `trial.reference` is a set of
simulated shots, or None if none can be drawn.
"""

from functools import partial

from gpugbs._analysis.validation import panels, slopes
from gpugbs._analysis.validation.check import Check
from gpugbs._analysis.validation.trial import Trial
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.moments import ReadingMoments

# These chosen numbers limit the modes, whose triples number 5.4 million at most, and the complex
# multiply-adds for their exact cumulants.
_MODES_IN_TRIPLES, _MOST_WORK = 320, 1.5e10


def _affordable(trial: Trial) -> tuple[Array, ReadingMoments]:
    """Return as many of the brightest modes as the budget of work allows, and their moments."""
    count = _MODES_IN_TRIPLES
    while True:
        moments = trial.moments_of(modes := trial.brightest(count))
        if moments.work(3) <= _MOST_WORK:
            return modes, moments
        # Four fifths of the modes have about half as many triples.
        count = len(modes) * 4 // 5


def check_third_order(trial: Trial) -> Check:
    """Fit the samples' third cumulants to the state's, and test whether the slope is 1.

    The exact cumulants ignore conditions. So if a condition changes the distribution, the samples'
    slope is compared with the slope of simulated shots instead (see `slopes.py`).
    """
    name, shots = "third order", len(trial.shots)
    if shots < slopes.LEAST_SHOTS:
        return Check(name, None, "too few shots")
    if not trial.is_free and trial.reference is None:
        return trial.left_out(name)
    modes, moments = _affordable(trial)
    if len(modes) < min(3, trial.state.detectors):
        return Check(name, None, "the state's own cumulants take too long")
    expected, (means, covariance) = moments.triples(), moments.pairs()
    if not slopes.can_be_fitted(expected, means, 3):
        return Check(name, None, "the unconditioned state has no such cumulants")
    detail = f"over {len(expected)} triple{'s' * (len(expected) > 1)}"
    line, detail = slopes.Line(trial, modes, 3, expected), detail + trial.which(modes)
    if trial.is_free:
        fit = line.against(means, covariance)
    else:
        assert trial.reference is not None
        fit, detail = line.against_reference(), detail + trial.reference.described()
    panel = partial(panels.of_triples, modes, fit.observed, fit.expected)
    return slopes.with_slope(Check(name, fit.sigma, detail, panel).over(shots), fit)
