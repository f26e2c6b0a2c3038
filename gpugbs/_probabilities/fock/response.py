"""How the count of a detector, with its dark counts, turns into a reading.

A detector with pixels reads how many of them were hit, and each photon hits one at random.
`readout.pixels` is None for a detector that counts every photon. `readout.most` is the largest
reading, or None if there is no limit.

A *count* here is the number of photons and dark counts together. `count_ends` says where a sum over
the counts may stop. `state.detectors` is the number of detectors.
"""

import math

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.clipping import log_excess_norms
from gpugbs._measurement.detectors import Readout
from gpugbs._states.state import State

# The counts that `count_ends` chooses from. The large ones lie 8% apart, which is by how much a
# result can exceed what its bound asks for.
_ENDS_TRIED = np.unique(np.geomspace(1, 1e10, 300).astype(np.int64))


def staying_chances(readout: Readout, largest: int) -> Array:
    """Return for the readings 0 … largest the chance that one more photon leaves them unchanged.

    The photon does so if it hits one of the pixels that have clicked, or if the reading is already
    the largest.
    """
    readings = np.arange(largest + 1)
    return np.where(readings == readout.most, 1.0, readings / (readout.pixels or math.inf))


def response(readout: Readout, counts: int, readings: int) -> Array:
    """Return the chance of each reading for each count, as counts × readings.

    The counts run over 0 … counts − 1 and the readings over 0 … readings − 1. Each row follows from
    the one before by one more photon, which leaves the reading as it is or raises it by 1.
    """
    stays, chances = staying_chances(readout, readings - 1), np.zeros((counts, readings))
    chances[0, 0] = 1
    for count in range(1, counts):
        chances[count] = chances[count - 1] * stays
        chances[count, 1:] += (chances[count - 1] * (1 - stays))[:-1]
    return chances


def count_ends(state: State, readout: Readout, log_tail: float) -> Array:
    """Return for each detector the count at which a sum over its counts may be cut off.

    The chance that any detector reaches its end is below exp(log_tail).
    """
    # The chance of n ≥ end is at most ⟨max(n − (end − 1), 0)⟩. `log_excess_norms` with the power 1
    # bounds the logarithm of that mean, here as ends × detectors. It needs the two added axes for
    # the detectors and for a search of its own. Each detector gets an equal share of the tail.
    log_bounds = log_excess_norms(state, readout, _ENDS_TRIED[:, None, None] - 1, 1)
    # The bound falls as the end grows, so the number of ends that fail is the index of the first
    # that serves. If none does, the largest is taken.
    too_low = np.count_nonzero(log_bounds > log_tail - math.log(state.detectors), axis=0)
    return _ENDS_TRIED[too_low.clip(max=len(_ENDS_TRIED) - 1)]
