"""Suggest a cap, which is an option such as `max_photons` that limits the size of a shot.

A shot's time grows exponentially with its size. So a cap can rescue a run that was refused, or a
long one whose time goes to a few large shots.
"""

import math
from collections.abc import Callable

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._core.types import Array
from gpugbs._core.units import format_seconds
from gpugbs._methods.method import Cap

_LONG_SECONDS = 600.0  # a shorter run needs no cap
_MOST_LEFT_OUT = 0.5  # a cap that leaves out more probability than this makes it another job
# A cap for a long run may leave out this share of the shots, or this many if that is more.
_FEW_SHARE, _FEW_SHOTS = 0.05, 3


def for_long_run(
    backend: Bounded, shots: Array, work: Array, cap: Callable[[int], tuple[str, float]]
) -> Cap | None:
    """Return a cap that would at least halve a long run by leaving out a few shots, or None.

    `shots[n]` is the number of shots of size n, and `work[n]` is their work together. Given a size,
    `cap` returns the option that keeps shots within it, and the probability that it leaves out.
    """
    total = float(work.sum())
    if not _LONG_SECONDS < (seconds := backend.modelled_seconds(total)) < math.inf:
        return None
    shares, beyond = work.cumsum() / total, shots.sum() - shots.cumsum()
    # Take the largest cap that makes the run quick, but raise it until it leaves out few shots.
    quick = np.flatnonzero(shares <= max(_LONG_SECONDS / 2 / seconds, 0.1))
    few = np.flatnonzero(beyond <= min(max(_FEW_SHARE * shots.sum(), _FEW_SHOTS), shots.sum() / 2))
    size = max(quick.max(initial=0), few[0])
    if shares[size] > 0.5:
        return None
    option, left_out = cap(int(size))
    return Cap(option, float(shares[size]), left_out, seconds)


def offer(option: str, left_out: float, seconds: Callable[[], float]) -> str:
    """Return a clause that offers a cap which fits, or nothing if the cap leaves out too much."""
    if left_out > _MOST_LEFT_OUT:
        return ""
    return (
        f"; {option} would fit and take about {format_seconds(seconds())}, and leaves out a "
        f"probability of about {left_out:.3g}"
    )
