"""Evaluate a Gaussian integral one quadrature at a time, in doubles or in many decimal digits.

The generating function F of `generating.py` is such an integral. Probabilities and moments of
clicks are alternating sums of its values, which can cancel any number of digits. So the callers may
hold the numbers as `Decimal` objects in numpy arrays.

F = exp(−dᵀ·W·(I + X·W)⁻¹·d)/√det(I + X·W). The excess X is (covariance − I)/2 and the centre d is
half the mean, where the vacuum has the covariance I, as in `moments.py`. The diagonal matrix W
holds a *loss* for each quadrature, which is 1 − z if each photon of its mode is weighted by z.
"""

import decimal
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gpugbs._core.types import Array

# This converts every entry of an array to a `Decimal`, without rounding.
as_decimals: Callable[[Array], Array] = np.frompyfunc(decimal.Decimal, 1, 1)


def with_digits(digits: int) -> AbstractContextManager[decimal.Context]:
    """Run a block whose decimal arithmetic has so many digits, and no limit on its range."""
    context = decimal.Context(digits, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
    return decimal.localcontext(context)


def integrated(bordered: Array, losses: Iterable[Array]) -> tuple[Array, Any]:
    """Integrate out as many leading quadratures as there are losses, in a stack of matrices.

    Each matrix is X with the centre d as its last row and column. With W = diag(losses), the steps
    multiply up det(I + X·W), and subtract dᵀ·W·(I + X·W)⁻¹·d from the last corner. Return the rest
    of the matrices, and the determinants.

    `bordered` has the shape (…, n + 1, n + 1), and each loss is broadcast against its leading axes.
    If the corner starts at 0, it ends as the exponent of F once all n quadratures are gone. A step
    with the loss w is one of Gaussian elimination: its pivot is 1 + w·X₀₀, and it takes
    w·Xᵢ₀·X₀ⱼ/pivot from each remaining entry Xᵢⱼ.
    """
    determinants: Any = 1
    for loss in losses:
        pivots, links = 1 + loss * bordered[..., 0, 0], bordered[..., 0, 1:]
        scaled = links * (loss / pivots)[..., None]
        bordered = bordered[..., 1:, 1:] - scaled[..., None] * links[..., None, :]
        determinants = determinants * pivots
    return bordered, determinants
