"""The probability of counts with internal modes or dark counts, as a Taylor coefficient.

F(z) = ⟨∏ zᵢ^nᵢ⟩ is the generating function of the counts nᵢ (`near_vacuum.py`). *Internal modes*,
such as colours, are modes that share the detectors. With ħ = 2, let X be (covariance − I)/2 and d
half the mean of their quadratures. Then A = X·(I + X)⁻¹ and b = (I + X)⁻¹·d. Z is a diagonal
matrix, in which a quadrature's entry is Σ zᵢ·(the chance that a photon of its mode reaches detector
i). A `NearVacuum` holds A, b, those chances and the dark counts, for the detectors whose count is
not 0.

The coefficient of ∏ zᵢ^sᵢ in F/F(0) is p(s)/p(0), the probability of the counts s over that of no
count. Z is linear in the zᵢ. With the mean dark counts darkᵢ, and sums over k ≥ 1,

    log F − log F(0) = Σₖ tr (Z·A)ᵏ/(2k) + Σₖ bᵀ·(Z·A)ᵏ⁻¹·Z·b + Σ darkᵢ·zᵢ.

The coefficients of those powers follow from each other, for all counts j ≤ s, and then so do those
of the exponential. Neither step subtracts, so terms cancel only through the signs of A and b, which
is interference. All terms of a coefficient have the same power of each zᵢ, so dimming a detector
scales them alike. A bright beside a dim detector therefore costs no digits.

The *degree* |j| of a coefficient is the sum of its counts j. A splits into independent *parts*,
whose log F add up. A *gauge* is a factor near 1 that cancels exactly but changes every rounding.
"""

import math

import numpy as np

from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.compiled import jit
from gpugbs._core.compiled.threads import cancelled, share
from gpugbs._core.errors import CapacityError
from gpugbs._core.memory import require_memory
from gpugbs._core.types import Array
from gpugbs._matrices.twice import is_steady, shaken
from gpugbs._probabilities.near_vacuum import NearVacuum
from gpugbs._probabilities.waiting import announce

_MOST_WORK = 2e11  # in complex multiply-adds, which is about a minute
_LARGE = 1e200  # when a coefficient passes this, all coefficients are divided by it
# A value is computed in two gauges (see `_matrices/twice.py`), which must agree to the relative
# _TOLERANCE. Unless they agree to _SURE, a third gauge must confirm it.
_TOLERANCE, _SURE = 1e-8, 1e-11


def work(counts: Array, sizes: Array) -> float:
    """Estimate the work of `log_coefficient`, where `sizes` has each part's quadratures.

    The unit is the time of a complex multiply-add. Each of the ∏(sᵢ + 1) coefficients takes, for
    each part, a matrix product, a pass over the matrix for each detector, and a fixed overhead, all
    with empirical weights. `_sums` adds the exponential, and all is done in two gauges.
    """
    each = np.sum(sizes**3 / 4 + 10 * len(counts) * sizes**2 + 300)
    return float(2 * (np.prod(counts + 1.0) * each + _sums(counts)))


def _sums(counts: Array) -> float:
    """Estimate the work of `_exponential`, which takes a product for each pair l ≤ j ≤ s.

    One detector has (s + 1)·(s + 2)/2 such pairs. The 4 is an empirical weight.
    """
    return 4 * float(np.prod((counts + 1.0) * (counts + 2) / 2))


def log_coefficient(near_vacuum: NearVacuum, counts: Array) -> float:
    """Return log p(s)/p(0), or NaN if two gauges disagree, as where interference gives zero.

    `counts` has the count of each detector of `near_vacuum`, and none of them is 0.
    """
    if not len(counts):
        return 0.0
    if (needed := work(counts, near_vacuum.sizes)) > _MOST_WORK:
        raise CapacityError(
            f"the probability of {counts.sum()} counts in {len(counts)} coupled detectors "
            "takes too long with internal modes or dark counts: its series has "
            f"{np.prod(counts + 1.0):.3g} terms"
        )
    # This tells the user how long the work will take, if the wait is noticeable.
    announce(needed)

    def in_gauge(gauge: float) -> float:
        table, log_unit = coefficients(near_vacuum, counts, gauge)
        value = float(table.flat[-1])
        # A value that is negative or close to underflow has no digits. The bound is chosen some way
        # above the least normal double, which is about 10⁻³⁰⁸.
        return math.log(value) + log_unit if 1e-290 < value < math.inf else math.nan

    log = in_gauge(1)
    # `is_steady` calls `in_gauge` with one or two other gauges, and tells whether they agree with
    # `log` as _TOLERANCE and _SURE demand.
    return log if not math.isnan(log) and is_steady(log, in_gauge, _TOLERANCE, _SURE) else math.nan


def coefficients(near_vacuum: NearVacuum, counts: Array, gauge: float) -> tuple[Array, float]:
    """Return p(j)/p(0) for all j ≤ s, and the logarithm of their unit, which keeps them in range.

    A gauge other than 1 changes the rounding of every step, and that of the matrix A as well.

    The array has an axis of length sᵢ + 1 for each detector, and is to be multiplied by the unit.
    """
    with np.errstate(all="ignore"):
        weighted = _logarithm(near_vacuum, counts, gauge)
    shape, rescalings = weighted.shape, np.zeros(1)
    # Lay the table out in rows along the last detector, as `_exponential` describes. The copies
    # make the arrays contiguous for the compiled code.
    places = np.indices(shape[:-1]).reshape(len(shape) - 1, weighted.size // shape[-1]).T.copy()
    weighted, f = weighted.reshape(-1, shape[-1]), np.zeros((len(places), shape[-1]))
    strides = np.cumprod([1, *shape[-2:0:-1]])[::-1][: places.shape[1]].copy()
    # Every coefficient is proportional to this first one, so the gauge is divided out at the end.
    f[0, 0] = gauge
    arrays = weighted, places, strides, np.empty_like(strides), f, rescalings
    # Only one thread works. Going through `share` lets the user interrupt it. `share` takes the
    # number of threads and the work, and runs long work on another thread. After Ctrl-C, it makes
    # `cancelled(counter)` true.
    share(lambda _, counter: _exponential(*arrays, counter), 1, _sums(counts))
    return f.reshape(shape) / gauge, float(rescalings[0]) * math.log(_LARGE)


def _logarithm(near_vacuum: NearVacuum, counts: Array, gauge: float) -> Array:
    """Return each Taylor coefficient of log F times its degree.

    The coefficients are computed in *levels* of equal degree, each from the level before.

    The result has an axis of length sᵢ + 1 for each detector. The gauge multiplies every zᵢ, and is
    divided out at the end. With a gauge other than 1, the entries of A and b are also `shaken` by
    some tens of roundings.
    """
    shape = tuple(counts + 1)
    # The table is flat. `places` has the counts j of each entry, and one more count in detector i
    # lies strides[i] entries further on.
    places = np.indices(shape).reshape(len(shape), -1).T
    degrees, strides = places.sum(axis=1), np.cumprod([1, *shape[:0:-1]])[::-1]
    # This allows for four arrays of doubles, with each part's matrix for each j of the widest
    # level. `require_memory` raises CapacityError if so many bytes are not free.
    require_memory(
        32 * np.bincount(degrees).max() * np.sum(near_vacuum.sizes**2), "a pattern's series"
    )
    found = np.zeros(len(places))
    # The entry at strides[i] is the coefficient of zᵢ alone.
    found[strides] = gauge * near_vacuum.dark
    for block in near_vacuum.blocks:
        # A block is a stack of equally large parts. `bordered` has [[A, b], [bᵀ, 0]] for each, and
        # `chances` is detectors × parts × quadratures.
        bordered, chances = block.bordered if gauge == 1 else shaken(block.bordered), block.chances
        a, b = bordered[:, :-1, :-1], bordered[:, -1, :-1]
        # For each j of the last level: the coefficients of (A·Z)ᵏ·A, and beside them of (A·Z)ᵏ·b.
        level, ahead = np.zeros(1, dtype=int), bordered[None, :, :-1]
        for degree in range(1, counts.sum() + 1):
            # This raises an error if the call is background work that has been given up.
            stop_if_abandoned()
            before, level = level, np.flatnonzero(degrees == degree)
            # With k = degree, `powers` gets the coefficients of (Z·A)ᵏ, and in a last column those
            # of (Z·A)ᵏ⁻¹·Z·b. Z = Σ zᵢ·diag(own), where `own` has each quadrature's chance to reach
            # detector i. So the coefficient j collects `own` times that of `ahead` with one count
            # fewer in detector i. The axes are j × parts × rows × columns.
            powers = np.zeros((len(level), *ahead.shape[1:]))
            for detector, (stride, own) in enumerate(zip(strides, gauge * chances, strict=True)):
                rows = np.flatnonzero(places[level, detector])
                powers[rows] += own[..., None] * ahead[before.searchsorted(level[rows] - stride)]
            # The factor of the degree cancels the 1/k of the trace, and remains in the term with b.
            found[level] += np.einsum("jpaa->j", powers[..., :-1]) / 2
            found[level] += degree * np.einsum("jpa,pa->j", powers[..., -1], b)
            ahead = a @ powers
    return (found / gauge**degrees).reshape(shape)


@jit.kernel
def _exponential(
    weighted: Array,
    places: Array,
    strides: Array,
    digits: Array,
    f: Array,
    rescalings: Array,
    counter: Array,
) -> None:
    """Fill `f` with F's coefficients, by |j|·fⱼ = Σ |l|·cₗ·f_{j−l}, where log F = Σ cₗ·zˡ.

    `weighted` has |l|·cₗ. In it and in `f`, the last detector's count runs along a row. `places`
    has the other detectors' counts for each row, and `strides` the rows between neighbouring
    counts. `digits` is scratch for l, and `rescalings` counts the divisions by _LARGE.

    That identity is the derivative of F = exp(log F), and the sum runs over 0 ≠ l ≤ j. `f` comes
    with its first entry set and zeros elsewhere. `counter` tells when the user has interrupted.
    """
    for row in range(len(f)):
        out, degree, lower = f[row], 0, 0
        for axis in range(len(digits)):
            degree, digits[axis] = degree + places[row, axis], 0
        while lower < row and not cancelled(counter):  # through all l ≤ j of the other detectors
            # Step `digits` to the next l like an odometer, whose wheels end at j. `lower` is the
            # row of l, so row − lower is that of j − l. It is convolved with l's row along the last
            # detector.
            axis = len(digits) - 1
            while digits[axis] == places[row, axis]:
                lower, digits[axis], axis = lower - digits[axis] * strides[axis], 0, axis - 1
            lower, digits[axis] = lower + strides[axis], digits[axis] + 1
            for step in range(len(out)):
                factor, source, target = weighted[lower, step], f[row - lower], out[step:]
                for last in range(len(target)):
                    target[last] += factor * source[last]
        # The terms that are left have l = 0 in the other detectors, and so need the earlier entries
        # of this same row. The very first entry of `f` is given, and is skipped.
        for last in range(row == 0, len(out)):
            for step in range(1, last + 1):
                out[last] += weighted[0, step] * out[last - step]
            out[last] /= degree + last
            # The identity is linear in f, so it still holds if all entries so far are scaled alike.
            if abs(out[last]) > _LARGE:
                rescalings[0] += 1
                for earlier in range(row + 1):
                    for at in range(len(out)):
                        f[earlier, at] /= _LARGE
