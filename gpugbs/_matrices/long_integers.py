"""Whole numbers above 2⁵³ are rounded on their way in. Refuse a value that this may have spoilt.

WHOLE_LIMIT is that 2⁵³, and ACCURACY is the relative error that a hafnian or permanent may have.
"""

import cmath
from collections.abc import Callable
from typing import Any

import numpy as np

from gpugbs._backends.tasks.digits import ACCURACY, WHOLE_LIMIT
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array

_MOVE = 1e-13  # a share of an entry, about a thousand times the most that its rounding can be


def check_long_integers(
    given: Any, array: Array, values: Array, compute: Callable[[Array], Array]
) -> None:
    """Compute again with the rounded entries moved, and refuse if the values follow them.

    `given` is the user's argument, and `array` is what numpy has made of it.

    `values` are the results for `array`, and `compute` returns those for another array of its
    shape. Each rounded entry is moved by about a thousand times its rounding, so a thousandth of a
    value's change estimates the error that the rounding has caused.
    """
    is_integer = array.dtype.kind in "iu"
    # Only an array of integers, or Python's own numbers, can have held more digits than a double.
    # The latter come in a list, a tuple or an array of objects.
    if not array.size or not (is_integer or isinstance(given, list | tuple) or _has_objects(given)):
        return
    if max(float(array.real.max()), -float(array.real.min())) < WHOLE_LIMIT:
        return
    # Adding 0.0 makes floats, since the modulus of the most negative integer would overflow.
    is_long = np.abs(array + 0.0) >= WHOLE_LIMIT
    entries = np.array(array if is_integer else given, dtype=object)[is_long]
    moves = np.array(list(map(_move, entries)), dtype=complex)
    if not moves.any():
        return
    moved = array.astype(complex)
    moved[is_long] += moves
    # The moves are a thousand times the rounding. A value that a double could hold exactly, which
    # is one up to about 2⁵³, must not move at all, since a user who gives whole numbers would take
    # it for exact. The 2 is a margin on that limit, since a complex value has two parts that may
    # each reach it.
    errors, sizes = np.abs(compute(moved) - values) / 1000, np.abs(values)
    if (errors > ACCURACY * sizes * (sizes > 2 * WHOLE_LIMIT)).any():
        raise CapacityError(
            "matrix has whole numbers above 2⁵³, which double precision cannot hold, and the "
            "result depends on their last digits"
        )


def _move(entry: Any) -> complex:
    """Return 0 unless the entry was rounded. Its last digits choose the direction of the move.

    The angle is the entry modulo 1009, an arbitrary prime, in radians. Entries that round to the
    same double thus tend to move apart, while equal ones move alike.
    """
    if not isinstance(entry, int | np.integer) or int(entry) == int(float(entry)):
        return 0j
    return _MOVE * float(entry) * cmath.exp(1j * (abs(int(entry)) % 1009))


def _has_objects(given: Any) -> bool:
    return isinstance(given, np.ndarray) and given.dtype == object
