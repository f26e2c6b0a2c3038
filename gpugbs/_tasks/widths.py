"""The arithmetic of a torontonian, by its *width*: the number of doubles in one number.

Width 1 is double precision, and width 2 double-double. A wider number is in fixed point: its first
double is its whole part, and each further one holds the next 24 bits as a signed integer. Products
of such limbs, and sums of over a hundred of those, are exact.
"""

from fractions import Fraction
from typing import cast

import numpy as np

from gpugbs._types import Array

DOUBLE, DOUBLE_DOUBLE = 1, 2
LIMB_BITS = 24
_LEAST_FIXED, _MOST_FIXED = 6, 100  # the first is the narrowest that beats double-double

# The numbers that a lane's memory begins with. RECIPROCALS + n holds 1/n!. They are numpy's
# integers, since numba would compile a function anew for each of Python's.
ZERO, ONE, HALF, SHRINK, FIRST, SECOND, THIRD, RECIPROCALS = cast(list[int], np.arange(8))


def rounding_of(widths: Array) -> Array:
    """The error of one operation: relative for the two floating-point widths, else absolute."""
    fixed = widths * np.exp2(-LIMB_BITS * (widths - 1.0))
    return np.select([widths == DOUBLE, widths == DOUBLE_DOUBLE], [2.0**-53, 2.0**-102], fixed)


def width_for(relative: Array, absolute: Array) -> Array:
    """The least width whose rounding stays within the relative or the absolute error."""
    limbs = 1 + np.ceil((6 - np.log2(np.maximum(absolute, 5e-324))) / LIMB_BITS).astype(int)
    suffice = [relative >= rounding_of(np.array(width)) for width in (DOUBLE, DOUBLE_DOUBLE)]
    return np.select(suffice, [DOUBLE, DOUBLE_DOUBLE], limbs.clip(_LEAST_FIXED, _MOST_FIXED))


def work_of(width: int) -> float:
    """For one term of the sum."""
    return {DOUBLE: 60.0, DOUBLE_DOUBLE: 250.0}.get(width, 15.0 * width * (width + 6))


def encode(value: Fraction, width: int) -> list[float]:
    limbs = []
    for _ in range(width):
        limbs.append(float(value if width <= DOUBLE_DOUBLE else round(value)))
        value = (value - Fraction(limbs[-1])) * (1 if width <= DOUBLE_DOUBLE else 2**LIMB_BITS)
    return limbs


def limb_values(width: int) -> Array:
    return np.exp2(-LIMB_BITS * np.arange(width) * float(width > DOUBLE_DOUBLE))
