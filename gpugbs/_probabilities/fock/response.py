"""How the count of a detector, with its dark counts, turns into a reading."""

import math

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.clipping import log_excess_norms
from gpugbs._measurement.detectors import Readout
from gpugbs._states.state import State

_ENDS_TRIED = np.unique(np.geomspace(1, 1e10, 300).astype(np.int64))


def staying_chances(readout: Readout, largest: int) -> Array:
    """Return for the readings 0 … largest the chance that one more photon leaves them unchanged.

    The photon does so if it hits one of the pixels that have clicked, or if the reading is already
    the largest.
    """
    readings = np.arange(largest + 1)
    return np.where(readings == readout.most, 1.0, readings / (readout.pixels or math.inf))


def response(readout: Readout, counts: int, readings: int) -> Array:
    """Return the chance of each reading for each count, as counts × readings."""
    stays, chances = staying_chances(readout, readings - 1), np.zeros((counts, readings))
    chances[0, 0] = 1
    for count in range(1, counts):
        chances[count] = chances[count - 1] * stays
        chances[count, 1:] += (chances[count - 1] * (1 - stays))[:-1]
    return chances


def count_ends(state: State, readout: Readout, log_tail: float) -> Array:
    """Return a count for each detector. The chance that any is reached is below exp(log_tail)."""
    # The chance of n ≥ end is at most ⟨max(n − (end − 1), 0)⟩. Each detector gets an equal share of
    # the tail.
    log_bounds = log_excess_norms(state, readout, _ENDS_TRIED[:, None, None] - 1, 1)
    too_low = np.count_nonzero(log_bounds > log_tail - math.log(state.detectors), axis=0)
    return _ENDS_TRIED[too_low.clip(max=len(_ENDS_TRIED) - 1)]
