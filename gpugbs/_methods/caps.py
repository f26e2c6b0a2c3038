"""Caps on the size of a shot: for a long run whose time goes to a few, and for a refused one."""

import math
from collections.abc import Callable

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._methods.method import Cap
from gpugbs._types import Array
from gpugbs._units import format_seconds

_LONG_SECONDS = 600.0
_MOST_LEFT_OUT = 0.5  # a cap that leaves out more makes it another job
_FEW_SHARE, _FEW_SHOTS = 0.05, 3


def for_long_run(
    backend: Bounded, shots: Array, work: Array, cap: Callable[[int], tuple[str, float]]
) -> Cap | None:
    """`shots` and their `work` are listed by size.

    `cap` gives the option that keeps shots within a size, and the probability that it leaves out.
    """
    total = float(work.sum())
    if not _LONG_SECONDS < (seconds := backend.modelled_seconds(total)) < math.inf:
        return None
    shares, beyond = work.cumsum() / total, shots.sum() - shots.cumsum()
    quick = np.flatnonzero(shares <= max(_LONG_SECONDS / 2 / seconds, 0.1))
    few = np.flatnonzero(beyond <= min(max(_FEW_SHARE * shots.sum(), _FEW_SHOTS), shots.sum() / 2))
    size = max(quick.max(initial=0), few[0])
    if shares[size] > 0.5:
        return None
    option, left_out = cap(int(size))
    return Cap(option, float(shares[size]), left_out, seconds)


def offer(option: str, left_out: float, seconds: Callable[[], float]) -> str:
    """The clause that offers a cap which fits. It is empty if the cap would not serve."""
    if left_out > _MOST_LEFT_OUT:
        return ""
    return (
        f"; {option} would fit and take about {format_seconds(seconds())}, and leaves out a "
        f"probability of about {left_out:.3g}"
    )
