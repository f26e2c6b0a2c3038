"""Check the third cumulants of all triples by their slope, among the brightest modes.

The slope is that of a line through the origin, fitted to the samples' cumulants against the state's
(`slopes.py`). One slope over all triples reveals errors that are too small to see in any single
cumulant. The `Trial` holds the samples and what the state predicts (`trial.py`). `trial.is_free`
says that no condition changes the distribution, and `trial.reference` is a set of simulated shots,
or None if none can be drawn.

A *condition* keeps only some shots, such as those with a given total. A `Check` is one row of the
report. It has a name, a deviation, a text, and perhaps a function that computes the numbers for its
*panel* of the figure. The deviation is the one that a standard normal variable exceeds as rarely as
true samples give so extreme a result, or None if the check is skipped.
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
        # `moments` can compute the exact cumulants of the modes that get the most light, and
        # `work(3)` estimates the cost of those of order 3.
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
        # This is a skipped check that says why no shots could be simulated.
        return trial.left_out(name)
    modes, moments = _affordable(trial)
    if len(modes) < min(3, trial.state.detectors):
        return Check(name, None, "the state's own cumulants take too long")
    # These are the state's third cumulants as a flat list, and its readings' means and covariance
    # matrix. A slope can be fitted unless all those cumulants are mere rounding noise, whose size
    # follows from the means. Fewer than three detectors have no triples, and are skipped here too.
    expected, (means, covariance) = moments.triples(), moments.pairs()
    if not slopes.can_be_fitted(expected, means, 3):
        return Check(name, None, "the unconditioned state has no such cumulants")
    detail = f"over {len(expected)} triple{'s' * (len(expected) > 1)}"
    # The 3 is the order. `which` adds words like "of the 320 brightest modes" if some are left out.
    line, detail = slopes.Line(trial, modes, 3, expected), detail + trial.which(modes)
    if trial.is_free:
        # The samples' slope is tested against 1. The state's exact means and covariance serve to
        # find what each shot adds to the slope, and so how much the slope scatters.
        fit = line.against(means, covariance)
    else:
        assert trial.reference is not None
        # The samples' slope is divided by that of the simulated shots, which the text then names.
        fit, detail = line.against_reference(), detail + trial.reference.described()
    # The panel sets the samples' cumulants against the expected ones. `over` marks a check that has
    # passed with too few shots to mean much, and `with_slope` adds the slope and its error.
    panel = partial(panels.of_triples, modes, fit.observed, fit.expected)
    return slopes.with_slope(Check(name, fit.sigma, detail, panel).over(shots), fit)
