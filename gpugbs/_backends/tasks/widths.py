"""The number formats of a torontonian, whose alternating sum can cancel very many digits.

A torontonian gives the chance that some modes all click. It has a term for each subset of them,
which is an exponential over the root of a determinant.

A format is named by its *width*, the number of doubles in one number, and each of those doubles is
a *limb*. Width 1 is double precision, and width 2 is double-double. A wider number is in fixed
point: its first limb is its whole part, and each further one holds the next 24 bits as a signed
integer. Products of such limbs, and sums of over a hundred of those, are exact in a double. That is
because a signed limb is at most about 2²³ in size, and 2⁷ products of 2⁴⁶ fill a double's 53 bits.
"""

from fractions import Fraction
from typing import cast

import numpy as np

from gpugbs._core.types import Array

DOUBLE, DOUBLE_DOUBLE = 1, 2
LIMB_BITS = 24
# This is the range of fixed-point widths. The least is the first that is more accurate than
# double-double. The most keeps a product's sum over the limbs exact, as described above.
_LEAST_FIXED, _MOST_FIXED = 6, 100

# A SIMD lane or a GPU thread keeps all its numbers in one array, and these are the first indices in
# it. ZERO, ONE and HALF hold those constants. SHRINK holds 2⁻ᵏ, since exp(x) is found by squaring
# the Taylor series of exp(x/2ᵏ) k times. FIRST to THIRD are temporaries, and RECIPROCALS + n holds
# 1/n!. They are numpy integers, since numba would compile a function anew for each Python integer
# constant.
ZERO, ONE, HALF, SHRINK, FIRST, SECOND, THIRD, RECIPROCALS = cast(list[int], np.arange(8))


def rounding_of(widths: Array) -> Array:
    """Return the error of one operation: relative for widths 1 and 2, and absolute for the rest.

    A double has 53 bits. Double-double has 106, of which four are allowed for the errors of its
    arithmetic. A fixed-point product drops parts beyond its last limb, so it is allowed one unit of
    that limb for each limb of the width.
    """
    fixed = widths * np.exp2(-LIMB_BITS * (widths - 1.0))
    return np.select([widths == DOUBLE, widths == DOUBLE_DOUBLE], [2.0**-53, 2.0**-102], fixed)


def width_for(relative: Array, absolute: Array) -> Array:
    """Return the least width that is accurate enough, for each entry of the arguments.

    A floating-point width must round to within `relative`, and a fixed-point one to within
    `absolute`. No double is so small as to need the widest format, so the cap at that is only a
    guard.
    """
    # This inverts `rounding_of`, with 2⁶ in place of its factor of the width. That is on the safe
    # side, since even the least `absolute` gives only 46 limbs. 5e-324 is the least positive
    # double, which keeps the logarithm finite.
    limbs = 1 + np.ceil((6 - np.log2(np.maximum(absolute, 5e-324))) / LIMB_BITS).astype(int)
    suffice = [relative >= rounding_of(np.array(width)) for width in (DOUBLE, DOUBLE_DOUBLE)]
    return np.select(suffice, [DOUBLE, DOUBLE_DOUBLE], limbs.clip(_LEAST_FIXED, _MOST_FIXED))


def work_of(width: int) -> float:
    """Estimate the time of one term of a torontonian at this width, in complex multiply-adds.

    The numbers are empirical weights. Fixed point multiplies limb by limb, so its time grows with
    the square of the width.
    """
    return {DOUBLE: 60.0, DOUBLE_DOUBLE: 250.0}.get(width, 15.0 * width * (width + 6))


def encode(value: Fraction, width: int) -> list[float]:
    """Return the limbs that represent an exact fraction at this width.

    Each limb takes the nearest value that it can hold, and passes the remainder on. In fixed point
    that is a whole number, and the remainder is shifted up by a limb's bits.
    """
    limbs = []
    for _ in range(width):
        limbs.append(float(value if width <= DOUBLE_DOUBLE else round(value)))
        value = (value - Fraction(limbs[-1])) * (1 if width <= DOUBLE_DOUBLE else 2**LIMB_BITS)
    return limbs


def limb_values(width: int) -> Array:
    """Return the place value of each limb. A number is the sum of its limbs times these.

    They are all 1 for the floating-point widths, whose limbs carry their own exponents.
    """
    return np.exp2(-LIMB_BITS * np.arange(width) * float(width > DOUBLE_DOUBLE))
