"""Patterns of a narrow state, as those of small states. The time then follows the rank."""

from collections.abc import Iterator

import numpy as np

from gpugbs._memory import available_memory
from gpugbs._states.state import State
from gpugbs._types import Array

_LEAST_MODES = 64  # that a small state may take, so that several patterns share its set-up
_PART_WORK = 2e6  # of any small state, in the units of a cube of modes
_WHOLE_BYTES = 600  # for each pair of modes, to treat the state as a whole


def in_few_modes(state: State, patterns: Array) -> Iterator[tuple[slice, State, Array]]:
    """Some rows at a time, with a state in which they are as probable, and their patterns there."""
    if (subspace := state.subspace) is None or not len(patterns):
        yield slice(None), state, patterns
        return
    rank = subspace.basis.shape[1]
    most = max(rank, _LEAST_MODES)
    bands = np.count_nonzero(patterns, axis=1).cumsum() // most
    starts = np.flatnonzero(np.diff(bands, prepend=-1)).tolist()
    work = len(starts) * ((rank + most) ** 3 + state.modes * rank**2 + _PART_WORK)
    if work > state.modes**3 and _WHOLE_BYTES * state.modes**2 < available_memory():
        yield slice(None), state, patterns
        return
    for rows in map(slice, starts, [*starts[1:], len(patterns)]):
        occupied = np.flatnonzero(patterns[rows].any(axis=0))
        smaller = State(subspace.gathered(occupied))
        padding = (0, 0), (0, smaller.modes - len(occupied))
        yield rows, smaller, np.pad(patterns[rows, occupied], padding)
