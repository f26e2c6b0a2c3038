"""Check the digits of a state's entries, and try another recurrence if they have lost them."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._probabilities.fock.recurrence import SAFE_PHOTONS, Entries, entries
from gpugbs._probabilities.fock.request import require_room

# A check may move an entry by this share of the largest, and by the rounding of a normalised state.
_TOLERANCE, _NOISE = 1e-7, 1e-15


def trusted(ways: Iterable[Callable[[bool], Array]]) -> Array:
    """Return the result of the first way that agrees with its check, or else refuse.

    A way takes `is_check`, and returns part of a normalised state. A *check* is the same
    computation with other roundings (see `rounded_anew` in `recurrence.py`).
    """
    for way in ways:
        with np.errstate(over="ignore", invalid="ignore"):
            values, gaps = way(False), way(True)
            gaps -= values
        if _largest(gaps) <= _TOLERANCE * _largest(values) + _NOISE < math.inf:
            return values
    raise CapacityError(
        "the entries of this state cancel too heavily for six digits; take a displacement out of "
        "the state, or ask for fewer photons"
    )


def _largest(values: Array) -> float:
    parts = values.view(np.float64)
    return float(np.maximum(parts.max(), -parts.min()))


def checked_part(
    bordered: Array, shape: tuple[int, ...], index: tuple[Any, ...], groups: int, log_factor: float
) -> Array:
    """Return exp(log_factor)·G[index] for a table G of this shape, with its digits checked.

    The axes form so many groups. If that loses the digits, each axis gets a group of its own.
    """
    require_room(shape, 16, "this takes a table of {} entries, which")

    def way(groups: int, is_check: bool) -> Array:
        table, log_unit = entries(bordered, shape, groups, is_check)
        return Entries(table[index].copy() if index else table, log_unit).in_range(log_factor)

    # A part of a table is always checked, since it may be far smaller than the rest.
    if not index and sum(shape) - len(shape) <= SAFE_PHOTONS:
        return way(groups, False)
    return trusted(partial(way, each) for each in sorted({groups, len(shape)}))


def hermitian(table: Array) -> Array:
    """Make a density matrix exactly Hermitian, in place."""
    matrix = table.reshape(math.isqrt(table.size), -1)
    matrix += matrix.conj().T
    matrix /= 2
    return table
