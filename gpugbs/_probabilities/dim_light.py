"""Refuse the probabilities of light that is too dim for double precision."""

from functools import lru_cache

import numpy as np

from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import Readout
from gpugbs._states.state import State

# This is the least amplitude that is accepted. It is chosen so that its square, 10⁻²⁸⁰, stays well
# above the 10⁻³⁰⁸ at which doubles begin to underflow.
_DIMMEST = 1e-140


def check_range(state: State, patterns: Array, readout: Readout) -> None:
    """Refuse a reading in a detector so dim that the square of its amplitude could underflow.

    That square is about the detector's mean number of photons, which bounds the chance of a reading
    above 0. If it underflowed, a possible pattern could get a log probability of −∞, or one with
    too few digits.

    `patterns` is shots × detectors. A detector that reads 0 in all of them needs no such square.
    """
    if not len(dim := _too_dim(state)):
        return
    # A detector with dark counts is let through, since those can account for its reading.
    # `dark_counts` gives each detector's mean number of them.
    dim = dim[patterns[:, dim].any(axis=0) & (readout.dark_counts(state.detectors)[dim] == 0)]
    if len(dim):
        raise CapacityError(
            f"mode {dim[0]} has a mean of under {_DIMMEST**2:.0e} photons, which is too few for "
            "double precision"
        )


@lru_cache(maxsize=1)
def _too_dim(state: State) -> Array:
    """Return the detectors that get light, but with an amplitude below _DIMMEST.

    The result is kept for the latest state, since users often ask for one pattern at a time.
    """
    # A mode's reach is about the root of its mean photon number, and so does not underflow where
    # the mean does (see `Factors.reach` in `_states/bargmann.py`). The state's independent sources
    # each hold some of its modes, in order. If several modes share the detectors, `routing` adds up
    # what each detector gets.
    reach = np.concatenate([source.reach() for source in state.expansion.sources])
    reach = reach if state.routing is None else state.routing.applied(reach)
    return np.flatnonzero((reach > 0) & (reach < _DIMMEST))
