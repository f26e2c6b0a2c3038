"""Check the digits of a state's entries, and try another recurrence if they have lost them.

The entries are those of a state vector or a density matrix in the Fock basis. `recurrence.py`
computes them as a table G, from the *bordered* matrix [[A, b], [bᵀ, 0]] of a Gaussian. G[n] is the
Taylor coefficient of ∏ uᵢ^nᵢ in exp(uᵀ·A·u/2 + bᵀ·u), times ∏ √(nᵢ!). The table has an axis for
each variable uᵢ, and so one for each mode of a state vector, or two for a density matrix.

Each axis has a recurrence. They are equal in exact arithmetic, but magnify rounding errors
differently. The axes are put into *groups*, and each entry takes the mean of the recurrences of the
group whose indices have the largest sum. Modes that a beam splitter mixes need the mean over all of
them, so the first choice is one group for the kets and, in a density matrix, one for the bras.
Separate bright modes are safest with the recurrence along the largest index alone, which is what a
group for each axis gives.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._probabilities.fock.recurrence import SAFE_PHOTONS, Entries, entries
from gpugbs._probabilities.fock.request import require_room

# A check may move an entry by _TOLERANCE times the largest entry. That is a tenth of the 10⁻⁶ that
# users are promised, as a check only estimates the error. It may move it by _NOISE besides, which
# is a few roundings of the norm 1, so that a result that should be all zeros can pass.
_TOLERANCE, _NOISE = 1e-7, 1e-15


def trusted(ways: Iterable[Callable[[bool], Array]]) -> Array:
    """Return the result of the first way that agrees with its check, or else refuse.

    A way takes `is_check`, and returns part of a normalised state. A *check* is the same
    computation with other roundings, for which the matrix is changed in its last few bits
    (`rounded_anew` in `recurrence.py`). Digits that it changes are not to be trusted.
    """
    for way in ways:
        with np.errstate(over="ignore", invalid="ignore"):
            values, gaps = way(False), way(True)
            gaps -= values
        # A result that has overflowed to infinity or NaN fails one of the two comparisons.
        if _largest(gaps) <= _TOLERANCE * _largest(values) + _NOISE < math.inf:
            return values
    # A displacement brings in the terms with b, which can cancel against those with A.
    raise CapacityError(
        "the entries of this state cancel too heavily for six digits; take a displacement out of "
        "the state, or ask for fewer photons"
    )


def _largest(values: Array) -> float:
    """Return the largest modulus of any real or imaginary part, without making a copy."""
    parts = values.view(np.float64)
    return float(np.maximum(parts.max(), -parts.min()))


def checked_part(
    bordered: Array, shape: tuple[int, ...], index: tuple[Any, ...], groups: int, log_factor: float
) -> Array:
    """Return exp(log_factor)·G[index] for a table G of this shape, with its digits checked.

    `index` has integers or slices for the table's first axes, and is () for the whole table. The
    axes are divided evenly into so many `groups`, which selects the recurrence. If that loses the
    digits, each axis gets a group of its own.
    """
    # This refuses a table that does not fit in memory, at 16 bytes for a complex entry. The text
    # begins the message, with the table's size in place of {}.
    require_room(shape, 16, "this takes a table of {} entries, which")

    def way(groups: int, is_check: bool) -> Array:
        # G is table·exp(log_unit), which could overflow. `in_range` multiplies the values by
        # exp(log_unit + log_factor), and returns them as a plain array.
        table, log_unit = entries(bordered, shape, groups, is_check)
        # A part is copied, so that the memory of the whole table can be freed.
        return Entries(table[index].copy() if index else table, log_unit).in_range(log_factor)

    # A whole table needs no check if the largest sum of its indices is at most SAFE_PHOTONS, a
    # chosen limit, since rounding errors need many steps to grow. A part of a table is always
    # checked, since it may be far smaller than the entries whose rounding errors it inherits.
    if not index and sum(shape) - len(shape) <= SAFE_PHOTONS:
        return way(groups, False)
    return trusted(partial(way, each) for each in sorted({groups, len(shape)}))


def hermitian(table: Array) -> Array:
    """Make a density matrix exactly Hermitian, in place.

    The table is contiguous, and has the kets' axes and then the bras'.
    """
    matrix = table.reshape(math.isqrt(table.size), -1)
    matrix += matrix.conj().T
    matrix /= 2
    return table
