"""Check the samples' log-probabilities against those of simulated shots with the same totals.

Exact samples are usually more probable, on average, than those of a classical imitation, but a
difference of either sign counts. Only patterns of small totals are compared. A single pattern that
is found to be impossible fails the check.

A *pattern* is one shot's row of readings, and its *total* is their sum. Its *score* here is its
log-probability under the state, which for photon counts is conditional on the total. The `Trial`
holds the samples, the state and the detector (`trial.py`). `detector.counts_photons` says that a
reading is the plain photon count. All limits here are chosen, and trade the time of the check
against its power.

A `Check` is one row of the report. It has a name, a deviation in σ, a text, and perhaps a function
that makes its panel of the figure. It fails at THRESHOLD, which is 5σ. A deviation of None means
that it was skipped, and `left_out` can give the report the reason.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from gpugbs._analysis.evidence.reference import FULL_WORK, Unsound, simulate
from gpugbs._analysis.validation import panels
from gpugbs._analysis.validation.check import NO_REFERENCE, THRESHOLD, Check
from gpugbs._analysis.validation.impossible import impossible_rows
from gpugbs._analysis.validation.trial import Trial
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._probabilities.probability import log_probabilities
from gpugbs._probabilities.readings import pattern_work

# At most so many of the samples are scored.
_SCORED_SHOTS = 2000
# This is the largest total whose probability is computed, for each kind of state or detector. The
# work grows exponentially with the total, and a mixed state's matrix has twice the rows of a pure
# one's.
_SCORED_TOTALS = {"pure": 20, "mixed": 10, "clicks": 18}
_SCORED_WORK = 2.5e9  # complex multiply-adds, for all the scored samples together


def check_log_probability(trial: Trial) -> Check:
    """Make the check, or skip it with the reason if a probability cannot be computed."""
    try:
        return _check(trial)
    except CapacityError as refusal:
        return Check("log-probability", None, str(refusal))


def _check(trial: Trial) -> Check:
    """Look for impossible patterns, and then compare the mean log-probability of small ones.

    The rows are taken in random order as far as the budget of work allows, and none may need over a
    twentieth of it. `reach` is THRESHOLD standard errors of the mean difference, which is about the
    least error that would have failed the check.
    """
    name = "log-probability"
    # A detector has `pixels` if it reports clicks, whether of one pixel or of several.
    kind = "clicks" if trial.detector.pixels else "pure" if trial.state.is_pure else "mixed"
    top = _SCORED_TOTALS[kind]
    # All rows get quick tests, and those with totals up to `top` may have their probability
    # computed.
    if len(impossible := impossible_rows(trial, top)):
        detail = f"{len(impossible)} patterns are impossible, first in row {impossible[0] + 1}"
        return Check(name, np.inf, detail)
    # `trial.order` lists the rows in random order. The empty pattern is skipped, since it is the
    # only one of its total and so tells nothing.
    rows = trial.order[((trial.totals > 0) & (trial.totals <= top))[trial.order]][:_SCORED_SHOTS]
    # This estimates the work of each row's probability from its total.
    work = pattern_work(trial.state, trial.detector, trial.totals[rows])
    rows, work = rows[work <= _SCORED_WORK / 20], work[work <= _SCORED_WORK / 20]
    rows = rows[work.cumsum() <= _SCORED_WORK]
    if not len(rows):
        return Check(name, None, f"no totals of 1 to {top} that are quick to compute")
    if (pool := _exact_shots(trial, top)) is None:
        return Check(name, None, "exact shots take too long", left_out=NO_REFERENCE)
    scores = _scores(trial, trial.shots.rows(rows))
    # Each pattern is paired with a simulated one of the same total, so that the totals themselves
    # add no noise. Patterns that find no partner are dropped.
    own, simulated, pool_totals = [], [], pool.sum(axis=1)
    for total in np.unique(trial.totals[rows]):
        mine, theirs = scores[trial.totals[rows] == total], pool[pool_totals == total]
        own.append(mine[: len(theirs)])
        simulated.append(_scores(trial, theirs[: len(mine)]))
    # The floor keeps a probability of 0 from making the sums infinite.
    observed, expected = (np.maximum(np.concatenate(part), -1e9) for part in (own, simulated))
    if not len(observed):
        return Check(name, None, "too few shots: no simulated pattern has the same total")
    gaps = observed - expected
    # For right samples the two patterns of a pair have the same distribution, so each gap is as
    # likely to have either sign. Given their sizes, their sum then has the variance Σ gap². The
    # 10⁻¹² treats gaps below about 10⁻⁶ as rounding, which is all that remains if the patterns of a
    # total are equally likely. No reach is stated then.
    sigma = abs(gaps.sum()) / np.sqrt((gaps**2).sum() + 1e-12 * len(gaps))
    detail = f"{gaps.mean():+.3f} per pattern, over {len(gaps)} with totals up to {top}"
    reach = f"{THRESHOLD * gaps.std() / np.sqrt(len(gaps)):.2g} in the mean log-probability"
    panel = partial(panels.of_histograms, observed, expected)
    # `over` marks a check that passed with so few patterns that it could hardly have failed.
    check = Check(name, float(sigma), detail, panel).over(len(gaps))
    return check._replace(reach=reach if gaps.std() > 1e-6 else "")


def _exact_shots(trial: Trial, top: int) -> Array | None:
    """Return exact shots to compare with those of totals up to `top`, or None if too costly.

    Other readings than photon counts take the *reference*, the simulated shots that all checks
    share, unless an approximate method drew it. Photon counts get shots of their own, under the
    further condition that the total is at most `top`. That makes them cheap, and does not change
    the distribution within a total. For other readings it would, since one total of theirs can come
    from many totals of photons. The result is None too if the conditions demand more photons.
    """
    if not trial.detector.counts_photons:
        reference = trial.reference
        return None if reference is None or reference.approximation else reference.patterns
    # The run's conditions may fix the total at `photons`, and keep it between `least_photons` and
    # `most_photons`. The first and the last are None if they are not set.
    if max(trial.options.photons or 0, trial.measurement.least_photons) > top:
        return None
    small = trial.options.replace(max_photons=min(top, trial.measurement.most_photons or top))
    # Several times as many shots are drawn as are scored, so that most samples find a partner.
    shots = min(4 * _SCORED_SHOTS, 200 + 8 * len(trial.shots))
    # `simulate` draws as many of them as FULL_WORK allows, which is about 20 seconds of one core.
    # It raises `Unsound` if that is too few.
    with suppress(Unsound):
        return simulate(trial.state, small, shots, FULL_WORK).patterns
    return None


def _scores(trial: Trial, patterns: Array) -> Array:
    """Return the patterns' log-probabilities, for photon counts conditional on their total."""
    state, detector = trial.state, trial.detector
    # A user may leave the squeezing's strength unstated if the total is fixed, since photon counts
    # of a given total do not depend on it. Other readings need a strength. If none was stated, an
    # arbitrary one is taken. The scores are then not the true log-probabilities, but the check
    # holds for any score that both sets of shots share.
    state = state if detector.counts_photons else state.at_some_strength
    # `machine` is the device and the bound on memory, for which None is the default.
    return log_probabilities(
        state,
        patterns,
        given_total=detector.counts_photons,
        detector=detector,
        machine=(trial.options.device, None),
    )
