"""Compute the log probability of readings, by the algorithm that suits the state and detectors.

Plain photon counts are loop hafnians (`amplitudes.py`), and plain clicks are torontonians
(`torontonian.py`). Counts with internal modes or dark counts are Taylor coefficients (`series.py`),
and pixels become threshold detectors (`pixels.py`). Whatever those leave open goes to the slow but
general sum in `differences.py`. A reading is *clipped* if it is the detector's largest, which also
stands for all higher counts.
"""

import itertools
import math
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._probabilities import differences, series
from gpugbs._probabilities.amplitudes import Amplitudes, amplitudes_of
from gpugbs._probabilities.few_modes import in_few_modes
from gpugbs._probabilities.near_vacuum import NearVacuum
from gpugbs._probabilities.pixels import log_hit_probabilities
from gpugbs._probabilities.torontonian import log_click_probabilities
from gpugbs._probabilities.waiting import announce
from gpugbs._states.state import State

Machine: TypeAlias = tuple[str, int | None]  # the device, and its bound on memory

_DIMMEST = 1e-140  # the smallest amplitude whose square stays well within double precision
_MOST_SERIES_WORK = 2e11
_MOST_LOWER = 1 << 16  # the most patterns of counts that are summed for one with clipped readings
# The most that this sum may cancel, since its terms have about twelve digits.
_MOST_CANCELLATION = 1e5
_MOST_CLIPPED_WORK = 3e11  # the most work for all those patterns together
# The largest mean dark count that costs the torontonian of `pixels.py` no digits.
LOUDEST_DARK = 10.0


def log_readings(state: State, patterns: Array, readout: Readout, machine: Machine) -> Array:
    """Return the log probability of each row of readings, to six digits, or refuse."""
    _check_range(state, patterns, readout)
    if state.routing is None and readout.counts_photons:
        return _log_plain(state, patterns, machine)
    if state.routing is None and readout.only_clicks and not readout.has_dark:
        return log_click_probabilities(state, patterns, machine[0])
    logs = np.zeros(len(patterns))
    for group, own in state.independent_parts():
        distinct, inverse = np.unique(patterns[:, group], axis=0, return_inverse=True)
        each = _log_coupled(own, distinct.astype(np.int64), readout.at(group), machine)
        logs += each[inverse.ravel()]
    return logs


def log_listed_weights(amplitudes: Amplitudes, positions: Array) -> Array:
    """Return log p(s)/p(0) for sorted position lists of one length, well enough to draw one."""
    return amplitudes.log_weights(positions)


def pattern_work(state: State, readout: Readout, totals: Array) -> Array:
    """Estimate the work for one pattern of each total, if its detectors are all coupled."""
    totals, sizes = np.minimum(totals, 200), state.layout.sizes(int(readout.pixels is None) * 4)
    if state.routing is None and not readout.has_dark and readout.pixels is None:
        pairs = totals / (1 + state.is_pure)
        return 4 * pairs**2 * 2.0**pairs + 1e4 * 300**readout.clips
    if state.routing is None and readout.pixels is not None and not readout.clips:
        return 250 * 2.0**totals + (2e4 if readout.only_clicks else 5e6 + 10 * state.modes**3)
    evenly = (1 + totals / state.detectors) ** state.detectors  # a bound on ∏(sᵢ + 1)
    if readout.pixels is None:
        terms = np.minimum(1.8**totals, evenly)
        return np.sum(sizes**3 / 2 + 40 * sizes**2 + 600) * terms + 1e6 * (3 + totals + terms / 20)
    # Crowded readings have few terms, but need many digits.
    each = 30.0 * np.sum((sizes + 4) ** 3) + 3e4 * (not readout.only_clicks)
    return each * np.minimum(2.0**totals, 4 * evenly) + 5e6


def _check_range(state: State, patterns: Array, readout: Readout) -> None:
    """Refuse a reading in a detector whose light is so dim that its square would underflow."""
    if not len(dim := _too_dim(state)):
        return
    dim = dim[patterns[:, dim].any(axis=0) & (readout.dark_counts(state.detectors)[dim] == 0)]
    if len(dim):
        raise CapacityError(
            f"mode {dim[0]} has a mean of under {_DIMMEST**2:.0e} photons, which is too few for "
            "double precision"
        )


@lru_cache(maxsize=1)
def _too_dim(state: State) -> Array:
    """Return the detectors that get light, but with an amplitude below _DIMMEST."""
    reach = np.concatenate([source.reach() for source in state.expansion.sources])
    reach = reach if state.routing is None else state.routing.applied(reach)
    return np.flatnonzero((reach > 0) & (reach < _DIMMEST))


def _log_plain(state: State, patterns: Array, machine: Machine) -> Array:
    """Return the log probability of photon counts, without internal modes or dark counts."""
    device, memory = machine
    return in_few_modes(
        state.expansion,
        patterns,
        lambda form, _, own: amplitudes_of(form, memory).log_pattern_weights(own, device),
    )


def _log_coupled(state: State, patterns: Array, readout: Readout, machine: Machine) -> Array:
    """Return the log probabilities of the readings of one group of coupled detectors.

    NaN marks what a quick algorithm has left open, until the sum in many digits settles it.
    """
    logs, dark = np.full(len(patterns), np.nan), readout.dark_counts(state.detectors)
    is_clipped = (patterns == readout.most).any(axis=1) & readout.clips
    if readout.pixels is None:
        logs[~is_clipped] = _log_counts(state, patterns[~is_clipped], dark, machine)
        for row in np.flatnonzero(is_clipped):
            logs[row] = _log_clipped(state, patterns[row], readout, machine)
    elif state.routing is None and dark.max() <= LOUDEST_DARK:
        rows = ~is_clipped & (readout.only_clicks | (patterns.max(axis=1) <= 3))
        logs[rows] = log_hit_probabilities(state, readout, patterns[rows], machine[0])
    for row in np.flatnonzero(np.isnan(logs))[::-1]:
        near_vacuum, readings = _occupied(state, dark, patterns[row])
        logs[row] = near_vacuum.log_vacuum + (
            differences.log_sum(near_vacuum, readout, readings) if len(readings) else 0
        )
    return logs


def _occupied(state: State, dark: Array, pattern: Array) -> tuple[NearVacuum, Array]:
    """Return the generating function of the detectors with a reading, and those readings."""
    return NearVacuum.of(state, dark, np.flatnonzero(pattern)), pattern[pattern > 0]


def _log_counts(state: State, patterns: Array, dark: Array, machine: Machine) -> Array:
    """Return the log probabilities of unclipped counts, or NaN where the series loses digits."""
    if state.routing is None and not dark.any():
        return _log_plain(state, patterns, machine)
    logs = np.full(len(patterns), np.nan)
    has_pairs_only = not dark.any() and state.expansion.has_pairs_only
    for row, pattern in enumerate(patterns):
        if has_pairs_only and pattern.sum() % 2:
            logs[row] = -np.inf
            continue
        near_vacuum, counts = _occupied(state, dark, pattern)
        if series.work(counts, near_vacuum.sizes) > _MOST_SERIES_WORK:
            raise CapacityError(
                f"the probability of {counts.sum()} counts in {len(counts)} coupled detectors "
                "takes too long with internal modes or dark counts: its series has "
                f"{np.prod(counts + 1.0):.3g} terms"
            )
        announce(series.work(counts, near_vacuum.sizes))
        if (
            found := series.log_coefficient(near_vacuum, counts) if len(counts) else 0.0
        ) is not None:
            logs[row] = near_vacuum.log_vacuum + found
    return logs


def _log_clipped(state: State, pattern: Array, readout: Readout, machine: Machine) -> float:
    """Return the log probability of a pattern with clipped counts, by inclusion and exclusion.

    Each clipped detector contributes the probability without that detector, less the probabilities
    with each of its lower counts. The result is NaN if that takes too long or cancels too heavily.
    """
    clipped, most = np.flatnonzero(pattern == readout.most), int(pattern.max())
    if (lower_patterns := (most + 1) ** len(clipped)) > _MOST_LOWER:
        return math.nan
    # Each crowded pattern takes a few milliseconds, and more with each photon.
    total = int(pattern.sum())
    if total > 24 and lower_patterns * (1e7 + 1e4 * total) > _MOST_CLIPPED_WORK:
        return math.nan
    logs, signs = [], []
    for count in range(len(clipped) + 1):
        for counted in itertools.combinations(clipped.tolist(), count):
            kept = np.union1d(np.flatnonzero(pattern < most), np.array(counted, dtype=int))
            lower = np.tile(pattern, (most**count, 1))
            lower[:, counted] = list(itertools.product(range(most), repeat=count))
            dark = readout.dark_counts(state.detectors)[kept]
            own = (
                _log_counts(state.at_detectors(kept), lower[:, kept], dark, machine)
                if len(kept)
                else [0.0]
            )
            logs += list(own)
            signs += [(-1) ** count] * len(own)
    if not np.isfinite(top := np.max(logs)):
        return float(top)
    terms = np.exp(np.array(logs) - top)
    left = float(terms @ signs)
    return float(top + math.log(left)) if left * _MOST_CANCELLATION > terms.sum() else math.nan
