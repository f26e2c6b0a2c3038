"""Tell by how much published numbers have been rounded.

The mean of 10⁷ shots is known to about four decimals, so a table with three would fail any model if
it were taken literally.
"""

import numpy as np

from gpugbs._core.types import Array

# These numbers of digits are tried. Values with fewer, like 0.5, are read as if they had three,
# like 0.500, since they may just be round. Values with more are as good as exact.
_DIGITS = range(3, 10)
# Means count as rounded if the odds against exact ones looking so round by chance exceed this
# chosen number.
_ODDS = 1000


def rounding_of(means: Array, shots: float) -> Array:
    """Return the most by which each of these means over so many shots can have been rounded.

    It looks for the fewest decimals, and the fewest significant digits, that all of them share.
    A step of 1/shots or less is no rounding, since a mean of whole numbers has such steps anyway.

    The result is half of the step in each mean's last digit, or 0 if there is no evident rounding.
    """
    # `sizes` counts the digits before the decimal point, as 2 for 31.4 and −1 for 0.0314. A zero
    # has no significant digits, and gets a negligible step. Sizes of 0 make `_grid` count decimals.
    sizes = np.floor(np.log10(np.where(means > 0, means, 1e-100))) + 1
    # Either way of rounding could have been used, so each mean is allowed the larger step.
    steps = np.maximum(_grid(means, 0 * sizes), _grid(means, sizes))
    # This is the step in units of 1/shots. The 1.001 keeps a step of exactly 1/shots from passing
    # for a larger one through the error of floating point.
    coarseness = np.where(steps * shots > 1.001, steps * shots, 1)
    # An exact mean is a multiple of 1/shots, and about one in `coarseness` of those is also a
    # multiple of the step. The odds against all means being so by chance are the product.
    is_evident = np.log(coarseness).sum() > np.log(_ODDS)
    return np.where(is_evident & (coarseness > 1), steps / 2, 0)


def _grid(values: Array, sizes: Array) -> Array:
    """Return the coarsest steps 10^(sizes − digits) of which the values are multiples, or zeros.

    A value counts as a multiple within 10⁻⁵ of a step. That is chosen above the error of a double
    with nine digits, about 10⁻⁷ of a step.
    """
    for digits in _DIGITS:
        multiples = values / (steps := 10.0 ** (sizes - digits))
        if np.abs(multiples - np.rint(multiples)).max(initial=0) < 1e-5:
            return steps
    return 0 * values
