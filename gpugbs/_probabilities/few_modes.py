"""Compute a pattern's probability from its occupied modes alone, if the state is narrow.

A state is *narrow* if the light of a few inputs is spread over very many modes. The matrices of all
modes then need not be formed, so the time depends mainly on the number of inputs. They are still
formed for any other state, and for so many patterns that this is quicker.

This works because the Bargmann form of some modes, which is their part of the matrices B and C and
of the vector γ (`_states/bargmann.py`), decides every pattern that leaves the other modes empty. An
`Expansion` gives that form for any modes by `at`, and for all as `whole`. Its `log_vacuum` is log
p(0), the log probability that all modes are empty.

A pattern's probability is p(0) times a loop hafnian of that form, over the factorials of its
counts. In it B pairs photons, C makes the state mixed, and γ displaces it.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.bargmann import Bargmann, Expansion

Modes: TypeAlias = Array | slice

# Several patterns share the set-up of about this many modes. The number is chosen: the set-up of a
# few modes is mostly overhead, and that of many grows as their cube.
_MODES_AT_ONCE = 64
# Up to this chosen number of modes, the matrices of all modes are formed after all if there are so
# many patterns that this is quicker. The limit bounds their memory.
_WHOLE_MODES = 2048
# A piece is a run of patterns that share a set-up. This is an empirical figure for the time of that
# set-up, in the unit in which the set-up of all m modes takes m³.
_PIECE_WORK = 2.3e6


def in_few_modes(
    state: Expansion, patterns: Array, log_weights: Callable[[Bargmann, Modes, Array], Array]
) -> Array:
    """Return the log probability of each pattern.

    `log_weights(form, modes, counts)` must return log p(s)/p(0) for some patterns, given the
    Bargmann form of some modes, the indices of those modes, and the patterns' counts in them. It
    gets all modes at once unless the state is narrow.

    `patterns` is shots × modes, and holds counts or clicks.
    """
    occupied = np.count_nonzero(patterns, axis=1) if state.is_narrow else None
    if occupied is None or _is_quicker_as_a_whole(state.modes, int(occupied.sum())):
        return log_weights(state.whole, slice(None), patterns) + state.log_vacuum
    logs = np.full(len(patterns), state.log_vacuum)
    # A new piece starts wherever the running sum of the occupied modes passes a multiple of
    # _MODES_AT_ONCE. A mode counts once for each pattern that occupies it.
    starts = np.flatnonzero(np.diff(occupied.cumsum() // _MODES_AT_ONCE, prepend=-1)).tolist()
    for first, end in zip(starts, [*starts[1:], len(patterns)], strict=False):
        # Mode 0 is always included, so that a piece of empty patterns still has a mode.
        modes = np.union1d(np.flatnonzero(patterns[first:end].any(axis=0)), [0])
        logs[first:end] += log_weights(state.at(modes), modes, patterns[first:end, modes])
    return logs


def _is_quicker_as_a_whole(modes: int, occupied: int) -> bool:
    """Return whether one set-up for all modes beats the many that these occupied modes need.

    `occupied` is summed over all patterns, so there are about occupied/_MODES_AT_ONCE pieces.
    """
    return modes <= _WHOLE_MODES and modes**3 < _PIECE_WORK * occupied / _MODES_AT_ONCE
