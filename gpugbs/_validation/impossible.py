"""Find the patterns that cannot occur, in each independent group of modes.

Rounding leaves noise in place of a zero, so a pattern's probability is set against the one that
independent photons or clicks would give it. The state draws a ratio below ε with a chance below ε.
"""

import math
from contextlib import suppress

import numpy as np
from scipy import special

from gpugbs._errors import CapacityError
from gpugbs._measurement.detectors import Detector
from gpugbs._probabilities.probability import log_probabilities
from gpugbs._states.state import State
from gpugbs._types import Array
from gpugbs._validation.trial import Trial, chunks

_LOG_NOISE = math.log(1e-12)
_MOST_WORK, _PATTERN_WORK, _GROUP_WORK = 4e9, 1e4, 2e7


def impossible_rows(trial: Trial, top: int) -> Array:
    """It judges each group's distinct patterns of totals up to `top`, the smallest first."""
    state = State(trial.state.given) if trial.state.unstated else trial.state  # at any strength
    means = np.abs(state.single_modes.mean_counts())
    found = trial.patterns[:, means <= 1e-28 * means.max()].any(axis=1)
    n, m, amplitude = state.single_modes
    is_paired = (np.abs(n * (n + 1) - np.abs(m) ** 2) <= 1e-12 * n * (n + 1)) & (amplitude == 0)
    if trial.detector.counts_photons:
        found |= (trial.patterns[:, is_paired] % 2).any(axis=1)
    groups = [modes for modes in state.linear_form.groups if len(modes) > 1]
    for modes in groups[: int(_MOST_WORK / _GROUP_WORK)]:
        own = state if len(modes) == state.modes else state.reduced(modes)
        patterns = trial.patterns if own is state else trial.patterns[:, modes]
        totals = patterns.sum(axis=1, dtype=np.int64)
        if own.holds_pairs_only and trial.detector.counts_photons:
            found |= totals % 2 == 1
        rows = np.flatnonzero((totals > 0) & (totals <= top) & ~found)
        salt = np.random.default_rng(0).integers(1 << 64, size=len(modes), dtype=np.uint64)
        keys = np.concatenate([chunk @ salt for chunk in chunks(patterns, np.uint64)])
        firsts = rows[np.unique(keys[rows], return_index=True)[1]]
        firsts = firsts[totals[firsts].argsort(kind="stable")]
        pairs = totals[firsts] / (1 + (own.is_pure and trial.detector.counts_photons))
        work = _PATTERN_WORK + 20 * len(modes) + 4 * pairs**2 * 2.0**pairs
        firsts = firsts[work.cumsum() <= _MOST_WORK / len(groups)]
        with suppress(CapacityError):
            is_noise = _is_noise(own, patterns[firsts], trial.detector)
            found |= np.isin(keys, keys[firsts[is_noise]])
    return np.flatnonzero(found)


def _is_noise(state: State, patterns: Array, detector: Detector) -> Array:
    logs = log_probabilities(state, patterns, detector.counts_photons, detector, ("cpu", None))
    modes, totals = state.single_modes, patterns.sum(axis=1, dtype=np.int64)
    if detector.only_clicks:
        dark = modes.log_dark_chances()
        independent = dark.sum() + patterns @ (np.log(-np.expm1(dark) + 1e-300) - dark)
    else:
        shares = np.abs(modes.mean_counts()) / modes.mean_counts().sum()
        ways = special.gammaln(totals + 1) - special.gammaln(patterns + 1).sum(axis=1)
        independent = ways + patterns @ np.log(shares + 1e-300)
    ratios = logs - independent
    # A rare total of clicks may make all its patterns unlikely, so the best of each sets the scale.
    best = np.full(totals.max(initial=0) + 1, -np.inf)
    np.maximum.at(best, totals, ratios)
    return np.isinf(logs) | (
        ratios < _LOG_NOISE + np.minimum(best[totals], 0) * detector.only_clicks
    )
