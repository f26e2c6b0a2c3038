"""The probability of counts behind a routing or with dark counts, as a Taylor coefficient of F.

log F − log F(0) = Σₖ tr (Z·A)ᵏ/2k + Σₖ bᵀ·(Z·A)ᵏ·Z·b + Σ darkᵢ·zᵢ. The coefficients of those powers
follow from each other, for all counts j ≤ s, and then so do those of the exponential. No sum
alternates, and the scale of each zᵢ drops out. So a bright beside a dim detector costs no digits.
"""

import itertools
import math

import numpy as np

from gpugbs._background import stop_if_abandoned
from gpugbs._memory import require_memory
from gpugbs._probabilities.kernel import Kernel
from gpugbs._types import Array

_GAUGE = 1.37  # a scale of z that changes every rounding, and nothing else
_TOLERANCE = 1e-8


def work(counts: Array, sizes: Array) -> float:
    entries, sums = np.prod(counts + 1.0), np.prod((counts + 1.0) * (counts + 2) / 2)
    each = np.sum(sizes**3 / 4 + 4 * len(counts) * sizes**2 + 300) + 3e4
    return float(2 * (entries * each + 4 * sums))


def log_coefficient(kernel: Kernel, counts: Array) -> float | None:
    """log p(s)/p(0). It is None if two roundings disagree, as where interference gives zero."""
    with np.errstate(all="ignore"):
        first, second = (_exponential(_logarithm(kernel, counts, each)) for each in (1, _GAUGE))
        second /= _GAUGE ** float(counts.sum())
    if 1e-290 < first < math.inf and abs(first - second) <= _TOLERANCE * first:
        return math.log(first)
    return None


def _logarithm(kernel: Kernel, counts: Array, gauge: float) -> Array:
    """Each coefficient of log F times its degree, level by level."""
    shape = tuple(counts + 1)
    places = np.indices(shape).reshape(len(shape), -1).T
    degrees, strides = places.sum(axis=1), np.cumprod([1, *shape[:0:-1]])[::-1]
    require_memory(32 * np.bincount(degrees).max() * np.sum(kernel.sizes**2), "a pattern's series")
    found = np.zeros(len(places))
    found[strides] = gauge * kernel.dark
    for bordered, chances in kernel.blocks:
        a, b = bordered[:, :-1, :-1], bordered[:, -1, :-1]
        # For each j of the last level: the coefficients of (A·Z)ᵏ·A, and beside them of (A·Z)ᵏ·b.
        level, ahead = np.zeros(1, dtype=int), bordered[None, :, :-1]
        for degree in range(1, counts.sum() + 1):
            stop_if_abandoned()
            before, level = level, np.flatnonzero(degrees == degree)
            powers = np.zeros((len(level), *ahead.shape[1:]))
            for detector, (stride, own) in enumerate(zip(strides, gauge * chances, strict=True)):
                rows = np.flatnonzero(places[level, detector])
                powers[rows] += own[..., None] * ahead[before.searchsorted(level[rows] - stride)]
            found[level] += np.einsum("jpaa->j", powers[..., :-1]) / 2
            found[level] += degree * np.einsum("jpa,pa->j", powers[..., -1], b)
            ahead = a @ powers
    return found.reshape(shape)


def _exponential(weighted: Array) -> float:
    """The last coefficient of F, by |j|·fⱼ = Σ |l|·cₗ·f_{j−l}."""
    f = np.zeros(weighted.shape)
    f.flat[0] = 1
    for place in itertools.islice(np.ndindex(f.shape), 1, None):
        stop_if_abandoned()
        below = tuple(slice(j + 1) for j in place)
        f[place] = np.sum(weighted[below] * np.flip(f[below])) / sum(place)
    return float(f.flat[-1])
