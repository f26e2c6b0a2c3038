"""Tell the user of a long run whose time goes mostly to a few shots."""

import math
from collections.abc import Callable

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._types import Array
from gpugbs._units import format_seconds

_LONG_SECONDS = 600.0
_SURELY_SHORT = 1e11  # work that no device takes so long for
_FEW_SHARE, _FEW_SHOTS = 0.05, 3


def notice(
    backend: Bounded, shots: Array, work: Array, cap: Callable[[int], tuple[str, float]]
) -> str:
    """`shots` and their `work` are listed by size.

    `cap` gives the option that keeps shots within a size, and the probability that it leaves out.
    """
    total = float(work.sum())
    if not _SURELY_SHORT < total < math.inf or (seconds := backend.seconds(total)) <= _LONG_SECONDS:
        return ""
    shares, beyond = work.cumsum() / total, shots.sum() - shots.cumsum()
    quick = np.flatnonzero(shares <= max(_LONG_SECONDS / 2 / seconds, 0.1))
    few = np.flatnonzero(beyond <= min(max(_FEW_SHARE * shots.sum(), _FEW_SHOTS), shots.sum() / 2))
    size = max(quick.max(initial=0), few[0])
    if shares[size] > 0.5:
        return ""
    option, left_out = cap(int(size))
    return (
        f"this run will take about {format_seconds(seconds)}, mostly for its largest shots. "
        f"{option} would take about {format_seconds(seconds * shares[size])}, and leaves out "
        f"a probability of {left_out:.2g}"
    )
