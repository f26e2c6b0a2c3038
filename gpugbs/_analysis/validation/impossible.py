"""Find the patterns that cannot occur, in each independent group of modes.

Photons in an unlit mode, and odd counts of light that comes in pairs, are found directly. The rest
of the search computes probabilities. Rounding leaves noise in place of a zero, so a pattern's
probability is set against the one that independent photons or clicks would give it. The state draws
a ratio below ε with a chance below ε.

That is because those patterns together have less than ε times the other distribution's whole
probability. So a right sample is practically never called impossible. This is a proof only for
photon counts. For other readings the weights of comparison are not normalised, and `_is_noise`
makes up for that by a rule of thumb.

A *pattern* is one shot's row of readings, and its *total* is their sum. The `Trial` holds the
shots, the state and the detector (`trial.py`). `detector.counts_photons` says that a reading is the
plain photon count, without a limit or dark counts. The limits here are chosen, and a pattern that
they leave unsearched counts as possible.
"""

import math
from contextlib import suppress

import numpy as np
from scipy import special

from gpugbs._analysis.validation.trial import Trial
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._probabilities.probability import log_probabilities
from gpugbs._probabilities.readings import pattern_work
from gpugbs._states.state import State

# The logarithm of the ratio ε below which a probability counts as zero.
_LOG_NOISE = math.log(1e-12)
_MOST_ENTRIES = 1 << 26  # the readings, shots × modes, that are searched
# The complex multiply-adds for the whole search, and the least share of them that a group gets.
_MOST_WORK, _GROUP_WORK = 4e9, 2e7


def impossible_rows(trial: Trial, top: int) -> Array:
    """Return the indices of the rows that the state cannot give.

    Every row is tested for photons in an unlit mode, and for an odd count where they come only in
    pairs. Then the probabilities of each group's distinct patterns are computed, for totals up to
    `top` and the smallest first, as far as the budget of work allows. The work grows exponentially
    with the total, which is why the caller sets that limit.

    A user who fixes the number of photons need not state the *strength*, the overall size of the
    squeezing. Such a state is taken at an arbitrary one (`at_some_strength`). It has neither loss
    nor displacement, so the strength only gives each photon a positive factor, and makes no pattern
    possible or impossible.
    """
    state, detector = trial.state.at_some_strength, trial.detector
    # `means` has each detector's mean photon count, which rounding could make negative.
    # `dark_counts` gives the mean dark count of each of so many detectors.
    means, is_noisy = np.abs(state.detected_means()), detector.dark_counts(state.detectors) > 0
    # A mode counts as unlit at 10⁻²⁸ of the brightest one's light. That is an amplitude of 10⁻¹⁴,
    # which rounding can leave in place of a zero. `is_noisy` marks the detectors with dark counts.
    is_dead, is_paired = (means <= 1e-28 * means.max()) & ~is_noisy, np.zeros(len(means), bool)
    if detector.counts_photons and state.routing is None:
        # A mode that holds pure squeezed vacuum has |⟨aa⟩|² = n·(n + 1), and only even counts. Here
        # n is ⟨a†a⟩, m is ⟨aa⟩, and the 10⁻¹² allows for rounding. The test needs each detector to
        # see one mode, which a `routing` of internal modes to the detectors would spoil.
        n, m, amplitude = state.single_modes
        is_paired = (np.abs(n * (n + 1) - np.abs(m) ** 2) <= 1e-12 * n * (n + 1)) & (amplitude == 0)
    found = np.zeros(len(trial.shots), dtype=bool)
    if (is_dead | is_paired).any():
        found = np.concatenate(
            [
                own[:, is_dead].any(axis=1) | (own[:, is_paired] % 2).any(axis=1)
                for own in trial.shots.chunks()
            ]
        )
    # `holds_pairs_only` says that the state is pure and undisplaced, so that every total is even.
    if detector.counts_photons and state.holds_pairs_only:
        found |= trial.totals % 2 == 1
    # The rows are sorted by their totals, and those of one total keep the random `trial.order`. So
    # which patterns are searched does not depend on the order of the samples.
    smallest = trial.order[trial.totals[trial.order].argsort(kind="stable")]
    searched = smallest[trial.totals[smallest] > 0][: _MOST_ENTRIES // state.detectors]
    found[searched] |= _in_groups(trial, trial.shots.rows(searched), top)
    return np.flatnonzero(found)


def _in_groups(trial: Trial, searched: Array, top: int) -> Array:
    """Tell for each of these patterns whether its part in some group of modes is impossible.

    The groups are independent of each other. Each gets an equal share of the budget of work, and
    only its patterns with totals up to `top` are computed.

    `searched` is patterns × detectors. A group is a set of detectors whose counts are independent
    of all others, so a pattern's probability is the product of its groups'. Groups of one detector
    are left to the tests of `impossible_rows`.
    """
    state, detector = trial.state.at_some_strength, trial.detector
    found, is_noisy = np.zeros(len(searched), dtype=bool), detector.dark_counts(state.detectors) > 0
    # With dark counts in every detector, anything can occur.
    groups = [each for each in state.detector_groups if len(each) > 1 and not is_noisy[each].all()]
    for modes in groups[: int(_MOST_WORK / _GROUP_WORK)]:
        # `at_detectors` gives the state of this group alone, and `detector.at` its detectors.
        own = state if len(modes) == state.detectors else state.at_detectors(modes)
        patterns = searched if own is state else searched[:, modes]
        totals = patterns.sum(axis=1, dtype=np.int64)
        if own.holds_pairs_only and detector.counts_photons:
            found |= totals % 2 == 1
        rows = np.flatnonzero((totals > 0) & (totals <= top) & ~found)
        # A random hash of each pattern finds the distinct ones, so that each is computed once.
        salt = np.random.default_rng(0).integers(1 << 64, size=len(modes), dtype=np.uint64)
        keys = np.einsum("si,i->s", patterns, salt, dtype=np.uint64, casting="unsafe")
        firsts = rows[np.unique(keys[rows], return_index=True)[1]]
        firsts = firsts[totals[firsts].argsort(kind="stable")]
        # `firsts` has one row for each distinct pattern, by rising total. The 20 for each mode is a
        # chosen allowance for handling a pattern, however small its total. `pattern_work` estimates
        # the work of one probability at each of these totals.
        work = pattern_work(own, detector, totals[firsts]) + 20 * len(modes)
        firsts = firsts[work.cumsum() <= _MOST_WORK / len(groups)]
        if not len(firsts):
            continue
        # A group whose probabilities are refused as too large is left unsearched.
        with suppress(CapacityError):
            is_noise = _is_noise(own, patterns[firsts].astype(np.int32), detector.at(modes))
            found |= np.isin(keys, keys[firsts[is_noise]])
    return found


def _is_noise(state: State, patterns: Array, detector: Readout) -> Array:
    """Tell for each pattern whether its probability is zero, or only rounding noise.

    `state` and `detector` are those of one group, and `patterns` is patterns × its detectors.
    Photon counts are compared given their total, since a total may be rare without being
    impossible.
    """
    # `machine` is the device and the bound on memory, for which None is the default.
    logs = log_probabilities(
        state,
        patterns,
        given_total=detector.counts_photons,
        detector=detector,
        machine=("cpu", None),
    )
    # The 10⁻³⁰⁰ keeps the logarithm finite for a detector without light.
    means, totals = np.abs(state.detected_means()) + 1e-300, patterns.sum(axis=1, dtype=np.int64)
    # Independent photons give ∏ meanᵢ^sᵢ/sᵢ!, apart from the normalisation that follows.
    independent = patterns @ np.log(means) - special.gammaln(patterns + 1).sum(axis=1)
    # Given the total n, the factor n!/(Σ mean)ⁿ makes that a multinomial distribution. For other
    # readings, each mean becomes mean/(1 + mean), the chance that thermal light clicks.
    if detector.counts_photons:
        independent += special.gammaln(totals + 1) - totals * np.log(means.sum())
    else:  # a bright detector is no more than certain to click
        independent -= patterns @ np.log1p(means)
    ratios = logs - independent
    # Other readings are not given their total, and their weights lack the chance that the other
    # detectors read 0. So all patterns of a total may have small ratios, if it is rare or the light
    # is bright. The best ratio of each total therefore lowers the threshold, but never raises it.
    best = np.full(totals.max(initial=0) + 1, -np.inf)
    np.maximum.at(best, totals, ratios)
    scales = 0 if detector.counts_photons else np.minimum(best[totals], 0)
    return np.isinf(logs) | (ratios < _LOG_NOISE + scales)
