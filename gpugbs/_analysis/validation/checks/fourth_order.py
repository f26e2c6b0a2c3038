"""Fit the slope of the fourth cumulants. It is reported, and takes no part in the verdict.

That is because its standard error comes from the samples' own scatter, and is too small if they
happen to lack the rare bright shots.

The checks end at this order, because the noise of the shots swamps higher cumulants.

The slope is that of a line through the origin, fitted to the samples' cumulants against the
state's, and should be 1. A *tuple* is a quadruple of distinct modes. The `Trial` holds the samples
and what the state predicts (`trial.py`). All limits here are chosen, and trade time against the
slope's error.

A `Check` is a row of the report, with a name, a deviation in σ and a text. The deviation is None
here, which keeps it out of the verdict. A `Panel` holds the points for the report's figure.
`ReadingMoments` pairs a state with its detectors, the `readout`, and gives the exact moments of
what they report. An argument 4 is always the cumulants' order or the size of a tuple.
"""

import itertools
import math
from functools import partial

import numpy as np

from gpugbs._analysis.evidence.panel import Panel
from gpugbs._analysis.evidence.reference import REFERENCE_SEED
from gpugbs._analysis.evidence.sample_cumulants import estimates, jackknife_error
from gpugbs._analysis.evidence.shots import Shots
from gpugbs._analysis.validation import slopes
from gpugbs._analysis.validation.check import Check
from gpugbs._analysis.validation.trial import Trial
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.decimals import LongCumulants
from gpugbs._measurement.cumulants.moments import ReadingMoments
from gpugbs._measurement.cumulants.tuples import exact_cumulants, quick_cumulants, quick_work

_MODES = 320  # the quadruples are taken from so many of the brightest modes
# The state's cumulants are computed for at most _CANDIDATES tuples. The samples' are estimated for
# the largest of those, as many as _PRODUCTS allows between the two other limits.
_CANDIDATES, _MOST_TUPLES, _LEAST_TUPLES = 100_000, 5000, 300
# These limit the complex multiply-adds for the candidates' cumulants, and shots × tuples.
_EXACT_WORK, _PRODUCTS = 4e9, 2e9
# Fewer shots say too little about a fourth cumulant for a slope to be shown.
_LEAST_SHOTS = 100
_ROUGHNESS = 0.01  # the estimated error that a cumulant may have, as a share of the largest one


def _candidates(modes: int, most: int) -> Array:
    """Return all quadruples of distinct modes, or up to `most` random ones if there are more."""
    if math.comb(modes, 4) <= most:
        return np.array(list(itertools.combinations(range(modes), 4)))
    # The seed is fixed, so that the report is repeatable. Draws that repeat a mode, and second
    # copies of a quadruple, are dropped.
    drawn = np.sort(np.random.default_rng(REFERENCE_SEED).integers(modes, size=(most, 4)))
    return np.unique(drawn[np.diff(drawn).all(axis=1)], axis=0)


def _affordable_cumulants(moments: ReadingMoments) -> tuple[Array, Array] | None:
    """Return as many quadruples as a second or so allows, with the state's cumulants for them.

    The quadruples are rows of indices into the modes of `moments`. The result is None if not even
    one is affordable.

    Only the largest cumulants enter the slope, so double precision serves unless its rounding shows
    even in those. It does with many pixels, where the moments are those of the nearly constant
    shares of unlit pixels, and the cumulant is a tiny difference of them. `exact_cumulants` then
    computes an evenly thinned list more accurately, at the far higher cost that `LongCumulants`
    estimates.
    """
    state, readout = moments.state, moments.readout
    # `quick_work` estimates the work for one tuple of `quick_cumulants`, which gives the cumulants
    # in double precision, with their likely rounding errors.
    if (affordable := int(_EXACT_WORK / quick_work(moments, 4))) < 1:
        return None
    # Some random draws are dropped, so twice the affordable number are asked for. Where few are
    # dropped, the work can thus reach twice its limit.
    tuples = _candidates(state.detectors, min(_CANDIDATES, 2 * affordable))
    values, errors = quick_cumulants(moments, tuples)
    if errors.max(initial=0) <= _ROUGHNESS * np.abs(values).max(initial=0):
        return tuples, values
    # `log_work` is the natural logarithm of one tuple's work in long decimals.
    affordable = int(_EXACT_WORK * math.exp(-LongCumulants(state, readout, 4).log_work()))
    if affordable < 1:
        return None
    tuples = tuples[:: math.ceil(len(tuples) / affordable)]
    return tuples, exact_cumulants(state, readout, tuples)


def check_fourth_order(trial: Trial) -> Check:
    """Fit the slope over the quadruples with the largest cumulants, among many candidates.

    Most quadruples have tiny cumulants, and would add only noise. The exact cumulants ignore
    conditions. So if a condition changes the distribution (`trial.is_free` is false), the slope is
    divided by that of the reference, which is a set of simulated shots.
    """
    name, shots, modes = "fourth order", trial.shots, trial.brightest(_MODES)
    if len(shots) < _LEAST_SHOTS or len(modes) < 4:
        return Check(name, None, "too few shots" if len(modes) >= 4 else "too few modes")
    if not trial.is_free and trial.reference is None:
        # This row says that the check cannot be made, and why there is no reference.
        return trial.left_out(name)
    moments = trial.moments_of(modes)
    if (found := _affordable_cumulants(moments)) is None:
        return Check(name, None, "the state's own cumulants take too long")
    tuples, expected = found
    # A slope needs a cumulant that stands out from the rounding of terms of the size mean⁴.
    if not slopes.can_be_fitted(expected, moments.state.detected_means(), 4):
        return Check(name, None, "the unconditioned state has no such cumulants")
    count = int(np.clip(_PRODUCTS / len(shots), _LEAST_TUPLES, _MOST_TUPLES))
    largest = (-np.abs(expected)).argsort(kind="stable")[:count]
    tuples, expected = modes[tuples[largest]], expected[largest]
    # By least squares, the slope of measured cumulants ĉ against the state's c is Σ c·ĉ/Σ c².
    weights = expected / (expected @ expected)
    detail = f"over {len(tuples)} quadruple{'s' * (len(tuples) > 1)}"

    def fit(some: Shots) -> tuple[Array, Array, float, float]:
        """Return the cumulants of these shots and then their slope, each with standard errors."""
        # The jackknife splits the shots into groups, and finds an error from how the estimates vary
        # when each group is left out in turn. `without_each` is tuples × groups.
        values, without_each = estimates(some, tuples)
        error = float(jackknife_error(weights @ without_each))
        return values, jackknife_error(without_each), float(weights @ values), error

    observed, errors, slope, error = fit(shots)
    if not trial.is_free and trial.reference is not None:
        expected, other_errors, other, other_error = fit(Shots(trial.reference.patterns))
        errors = np.hypot(errors, other_errors)
        # A ratio means nothing if its denominator may be 0. Otherwise its error follows to first
        # order from those of the two independent slopes. The chosen 10⁻⁹ serves if the error is 0.
        if abs(other) <= max(other_error, 1e-9):
            return Check(name, None, "the reference's slope is lost in its noise")
        slope, error = slope / other, math.hypot(error, slope / other * other_error) / abs(other)
        # This adds words such as ", against 5000 simulated shots".
        detail += trial.reference.described()
    detail = f"slope {slopes.with_error(slope, error)}, {detail}"
    panel = partial(Panel, tuples, observed, expected, errors)
    return Check(name, None, detail, panel, slope=(slope, error))
