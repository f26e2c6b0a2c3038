"""Compute a value twice with different roundings, and compare the two.

A *gauge* is a factor near 1 that is put into a computation and divided out of its result. It
cancels in exact arithmetic, but it changes every rounding on the way. If the value comes out the
same, rounding has not spoilt it. A gauge need not show whether the value hangs on the last digits
of its input, which are rounded too. *Shaking* the entries of a matrix shows that.

Two values agree if their relative *gap* is within a tolerance. Spoilt ones can do so by luck,
roughly with the chance tolerance/error. So a gap that only just passes is weaker evidence than one
far below the tolerance.

Values are compared as logarithms, since they may lie beyond the floating-point range. A logarithm
is complex if the value has a phase.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpugbs._core.types import Array

# The number is arbitrary. It must not be a power of two, which would change no rounding, and it is
# near 1 so that its high powers stay in range.
GAUGE = 1.0137


def gaps(logs: Any, again: Any) -> Any:
    """Return how much the second values differ from the first, as shares of the first.

    Two zeros have no gap. A gap is NaN if either value is, so it is within no tolerance.
    """
    with np.errstate(all="ignore"):
        # This is |second/first − 1|. Equal logarithms are set apart, since −inf less −inf is NaN.
        return np.abs(np.expm1(np.where(logs == again, 0, again - logs)))


def is_steady(
    logs: Any, evaluate: Callable[[float], Any], tolerance: float, sure: float | None = None
) -> Any:
    """Compute the values again in another gauge, and tell for each whether it has stayed the same.

    Args:
        logs: the logarithms of the values, as they were first computed.
        evaluate: a function that returns them for a given gauge.
        tolerance: the largest gap that a value may have.
        sure: if given, a gap above this may have passed by luck, and must pass in a third gauge.
    """
    found = gaps(logs, evaluate(GAUGE))
    if sure is not None and np.any((sure < found) & (found <= tolerance)):
        found = np.maximum(found, gaps(logs, evaluate(GAUGE**2)))
    return found <= tolerance


def shaken(matrices: Array, seed: int = 0) -> Array:
    """Change each entry of a stack of symmetric matrices by some tens of roundings, at random.

    The relative change is about 7·10⁻¹⁵, where one rounding is up to 10⁻¹⁶. That size is chosen to
    change the last few bits and no more. The noise is symmetric, so the matrices stay so. It is the
    same for every matrix of the stack, and in every call with this `seed`.
    """
    noise = np.random.default_rng(seed).standard_normal(matrices.shape[-2:])
    # Off the diagonal the sum has the standard deviation √2, and 5·√2 is the 7 above.
    return matrices * (1 + 5e-15 * (noise + noise.T))
