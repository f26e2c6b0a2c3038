"""Exact samples are more probable, on average, than those of a mock-up."""

import numpy as np

from gpugbs._probabilities.probability import probabilities
from gpugbs._states.state import State
from gpugbs._types import Array
from gpugbs._validation.check import Check
from gpugbs._validation.trial import Trial

_SCORED_SHOTS = 2000
_SCORED_TOTALS = {"pure": 20, "mixed": 10, "clicks": 18}
_SCORED_TERMS = 1 << 23  # in all torontonians of the samples together


def check_log_probability(trial: Trial) -> Check:
    name, options, only_clicks = "log-probability", trial.options, trial.detector.only_clicks
    kind = "pure" if trial.state.is_pure else "mixed"
    top = _SCORED_TOTALS["clicks" if only_clicks else kind]
    rows = trial.order[((trial.totals > 0) & (trial.totals <= top))[trial.order]][:_SCORED_SHOTS]
    if only_clicks:
        rows = rows[(2.0 ** trial.totals[rows]).cumsum() <= _SCORED_TERMS]
    pool = None
    if len(rows) and only_clicks:
        pool = trial.reference
    elif len(rows) and (options.photons or 0) <= top:
        small = options.replace(max_photons=min(top, trial.measurement.most_photons or top))
        pool = trial.simulate(
            small, min(4 * _SCORED_SHOTS, 200 + 8 * len(trial.patterns)), needed=False
        )
    if pool is None:
        cause = "the state is too large to simulate" if len(rows) else f"no totals of 1 to {top}"
        return Check(name, None, cause)
    scores = _scores(trial, trial.patterns[rows])
    impossible = np.isinf(scores)
    if impossible.any() and not only_clicks:
        first = rows[impossible].min() + 1
        return Check(
            name, np.inf, f"{impossible.sum()} patterns are impossible, first in row {first}"
        )
    # Each pattern is paired with a simulated one of the same total.
    own, simulated, pool_totals = [], [], pool.sum(axis=1)
    for total in np.unique(trial.totals[rows]):
        mine, theirs = scores[trial.totals[rows] == total], pool[pool_totals == total]
        own.append(mine[: len(theirs)])
        simulated.append(_scores(trial, theirs[: len(mine)]))
    observed, expected = (np.maximum(np.concatenate(part), -700) for part in (own, simulated))
    if not len(observed):
        return Check(name, None, "too few shots: no simulated pattern has the same total")
    gaps = observed - expected
    sigma = abs(gaps.sum()) / np.sqrt((gaps**2).sum() + 1e-12 * len(gaps))
    detail = f"{gaps.mean():+.3f} per pattern, over {len(gaps)} with totals up to {top}"
    return Check(name, float(sigma), detail, observed, expected).over(len(gaps))


def _scores(trial: Trial, patterns: Array) -> Array:
    state, detector = trial.state, trial.detector
    if state.unstated is not None and detector.only_clicks:
        state = State(state.given)  # any strength gives a fair score
    with np.errstate(divide="ignore"):
        return np.log(
            probabilities(state, patterns, detector.counts_photons, detector, ("auto", None))
        )
