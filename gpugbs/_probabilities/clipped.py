"""The probability of a pattern with clipped counts, by inclusion and exclusion.

A count is *clipped* if it is the detector's largest, which also stands for all higher counts. Each
such detector contributes the probability without that detector, less the probabilities with each
of its lower counts.

For one clipped detector with the largest count M, that is P(n ≥ M, rest) = P(rest) − Σ P(n = j,
rest), summed over j < M. For k of them the differences multiply out to (M + 1)ᵏ terms.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._states.state import State

# This chosen limit is the most patterns of counts that are summed for one with clipped readings.
_MOST_LOWER = 1 << 16
# The sum of the terms' moduli may be so many times the result. The terms have about twelve digits,
# so this leaves seven.
_MOST_CANCELLATION = 1e5
# All those patterns together may take so much work, in complex multiply-adds. It is about a minute.
_MOST_CLIPPED_WORK = 3e11


def log_clipped(
    state: State,
    pattern: Array,
    readout: Readout,
    log_counts: Callable[[State, Array, Array], Array],
) -> float:
    """Return the pattern's log probability, or NaN if that takes too long or cancels too heavily.

    `log_counts(state, patterns, dark)` must return the log probabilities of unclipped counts,
    where `dark` has each detector's mean dark count. `readout.most` is the largest count.

    `pattern` has a reading for each detector, and at least one must be clipped. After a NaN,
    `readings.py` goes on to the slower sum of `differences.py`.

    `readout` describes the detectors, and their dark counts add to the photons before the clipping.
    """
    clipped, most = np.flatnonzero(pattern == readout.most), int(pattern.max())
    if (lower_patterns := (most + 1) ** len(clipped)) > _MOST_LOWER:
        return math.nan
    # Beyond 24 photons, each pattern takes a few milliseconds, and more with each photon. The two
    # weights for that are empirical. Smaller patterns are taken to be quick, so only their number
    # is limited.
    total = int(pattern.sum())
    if total > 24 and lower_patterns * (1e7 + 1e4 * total) > _MOST_CLIPPED_WORK:
        return math.nan
    logs, signs = [], []
    # The `counted` detectors run through their lower counts, and the other clipped ones are
    # ignored.
    for count in range(len(clipped) + 1):
        for counted in itertools.combinations(clipped.tolist(), count):
            # Ignoring a detector means tracing it out, which `at_detectors` does to all but the
            # `kept`. With none kept, the probability is 1.
            kept = np.union1d(np.flatnonzero(pattern < most), np.array(counted, dtype=int))
            lower = np.tile(pattern, (most**count, 1))
            lower[:, counted] = list(itertools.product(range(most), repeat=count))
            dark = readout.dark_counts(state.detectors)[kept]
            own = log_counts(state.at_detectors(kept), lower[:, kept], dark) if len(kept) else [0.0]
            logs += list(own)
            signs += [(-1) ** count] * len(own)
    # The result is NaN if any term is, and −inf if all terms are zero. Otherwise the terms are
    # added in units of the largest, so that they do not underflow.
    if not np.isfinite(top := np.max(logs)):
        return float(top)
    terms = np.exp(np.array(logs) - top)
    left = float(terms @ signs)
    return float(top + math.log(left)) if left * _MOST_CANCELLATION > terms.sum() else math.nan
