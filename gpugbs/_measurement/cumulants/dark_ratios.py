"""Compute how much more often the pixels of a few detectors are dark together than by chance.

One pixel of each of the detectors is dark with the chance F = det(A/N)^(−1/2)·exp(−dᵀ·A⁻¹·d).
Here N is the number of pixels, A = N·I + X holds the excess X of the quadratures, and d holds half
their means. This is the vacuum probability of the share 1/N of the light, which has X/N and d/√N. A
change of variables within each detector turns A into I + K, where K links only different detectors,
and d into c. The ratio of F to the product of the single detectors' chances is then

    det(I + K)^(−1/2)·exp(cᵀ·c − cᵀ·(I + K)⁻¹·c).

This module computes that ratio less 1 without ever adding the 1. Its rounding error is therefore
a share of the correlations, however weak they are, and not a share of the chances themselves. The
cumulants of clicks need that, since they are small differences of these ratios.

*Dark* means that no photon arrives. With ħ = 2, X is (covariance − I)/2 and d is half the mean of
the quadratures x₁ … x_m, p₁ … p_m (see `_states/moments.py`). Dark counts multiply F and the
product by the same factor, and so drop out of the ratio.

A detector spreads its light evenly over its N *pixels*, each of which is a threshold detector.
Several modes of the state, such as colours, may reach one detector. `kernel` and `pasted` compile a
function with numba, and the latter inlines it into its compiled caller.
"""

import math
from typing import Any

import numpy as np

from gpugbs._core.compiled.jit import kernel, pasted
from gpugbs._core.compiled.threads import claim, default_threads, share, useful_threads
from gpugbs._core.types import Array
from gpugbs._states.state import State

# A thread takes so many tuples at a time, so that the threads seldom meet at their shared counter.
_TUPLES_PER_CLAIM = 64


def dark_ratios(state: State, pixels: int, tuples: Array) -> Array:
    """Return the ratio less 1 for every subset of each tuple, as subsets × tuples.

    Every mode of the state must send its photons to one detector only, so that each detector has
    quadratures of its own.

    `tuples` is tuples × order, and each row lists distinct detectors. Bit i of a subset's index
    says whether it has the tuple's detector i. The empty subset gets 0.
    """
    # `residents` lists each detector's modes, padded with −1. A matrix has two quadratures for
    # each, and one more row for the changes of c. `generating.light` is the pair X, d.
    residents, order = state.layout.residents, tuples.shape[1]
    size = 2 * order * residents.shape[1] + 1
    inputs = (*state.generating.light, residents, float(pixels), np.ascontiguousarray(tuples))
    # The work only decides which threads take part. It is an empirical 200 multiply-adds a subset.
    out, work = np.zeros((1 << order, len(tuples))), 200.0 * (len(tuples) << order)

    def take_tuples(_: int, counter: Array) -> None:
        scratch = np.empty((1 << order, size, size)), np.empty(size), np.empty(size, np.int64)
        _fill(inputs, scratch, np.empty(1 << order), out, counter)

    # `useful_threads` takes no more threads than there are cores or claims, or than the work pays
    # for. `share` runs `take_tuples` on each, with one counter for them all.
    threads = useful_threads(default_threads(), len(tuples) // _TUPLES_PER_CLAIM, work)
    share(take_tuples, threads, work)
    return out


@pasted
def _separate(matrix: Array, means: Array, pixels: float, width: int) -> None:
    """Turn X into K and d into c, by a Cholesky factor of A within each detector's quadratures.

    Both change in place. Each detector has `width` consecutive quadratures, and the last row of
    `matrix` is not used. Each quadrature in turn is scaled so that its diagonal entry of A is 1,
    and is then subtracted from the detector's later ones so that their links to it vanish. The
    diagonal holds A − N·I before a quadrature's turn, and A − I, which is 0, after it.
    """
    size = len(matrix) - 1
    for axis in range(size):
        scale = 1 / math.sqrt(pixels + matrix[axis, axis])
        means[axis] *= scale
        for other in range(size):
            matrix[axis, other] = matrix[other, axis] = scale * matrix[axis, other]
        matrix[axis, axis] = 0
        for later in range(axis + 1, axis - axis % width + width):
            link, own = matrix[axis, later], matrix[later, later]
            means[later] -= link * means[axis]
            for other in range(size):
                matrix[later, other] -= link * matrix[axis, other]
                matrix[other, later] = matrix[later, other]
            matrix[later, later] = own - link * link
            matrix[axis, later] = matrix[later, axis] = 0


@pasted
def _integrate(before: Array, after: Array, means: Array, first: int, end: int) -> float:
    """Integrate out the quadratures from `first` to `end`, and return the change of ln(ratio).

    The lower triangle of `after` receives the remaining K, and its last row the changes of c.

    `before` holds the same two things for the detectors that have been integrated out so far, and
    is left as it is. `means` is the original c.

    This is Gaussian elimination of I + K. A quadrature has the pivot 1 + change, and its entry of c
    has become mean + shift. It multiplies the determinant by the pivot, and `widening` is that
    product less 1. It adds mean² − (mean + shift)²/(1 + change) to the exponent, which is written
    so that the two terms mean² cancel beforehand.
    """
    size, widening, exponent = len(before) - 1, 0.0, 0.0
    for axis in range(first, end):
        change, shift, mean = before[axis, axis], before[size, axis], means[axis]
        inverse = 1 / (1 + change)
        widening += change + change * widening
        exponent -= (shift * (2 * mean + shift) - change * mean * mean) * inverse
        for column in range(axis + 1, size):
            factor = before[column, axis] * inverse
            for row in range(column, size):
                after[row, column] = before[row, column] - factor * before[row, axis]
            after[size, column] = before[size, column] - factor * (mean + shift)
        # The later quadratures work in place on the result of the first.
        before = after
    return exponent - math.log1p(widening) / 2


@kernel
def _fill(inputs: Any, scratch: Any, logs: Array, out: Array, counter: Array) -> None:
    """Write the ratio less 1 of every subset of each tuple to out[subset, tuple].

    A subset is a bit mask. Its logarithm is that of the subset without its last detector, plus the
    change from integrating that detector out. matrices[subset] keeps what is left of K. `residents`
    lists the modes of each detector, padded with −1, and `axes` maps the rows of K to the state's
    quadratures. Each thread claims a few tuples at a time.
    """
    (excess, centre, residents, pixels, tuples), (matrices, means, axes) = inputs, scratch
    width, size, modes = 2 * residents.shape[1], len(means) - 1, len(centre) >> 1
    # `claim` returns 0, 1, 2, … in turn, and gives each number to one thread only. `excess` is X
    # and `centre` is d, in which a mode's p lies `modes` entries after its x.
    first, logs[0] = _TUPLES_PER_CLAIM * claim(counter), 0
    while first < len(tuples):
        for at in range(first, min(first + _TUPLES_PER_CLAIM, len(tuples))):
            for row in range(size):
                # Gather the tuple's X and d, detector by detector and with each mode's x and p side
                # by side. A padding mode gets zeros, which is the vacuum.
                mode = residents[tuples[at, row // width], row % width >> 1]
                axes[row] = mode + (row & 1) * modes if mode >= 0 else -1
                means[row], matrices[0, size, row] = centre[axes[row]] * (mode >= 0), 0
                for column in range(row + 1):
                    entry = excess[axes[row], axes[column]] * (mode >= 0 and axes[column] >= 0)
                    matrices[0, row, column] = matrices[0, column, row] = entry
            _separate(matrices[0], means, pixels, width)
            # In this order, the subset `earlier` is always done before it is needed. A detector
            # outside a subset is ignored by never being integrated.
            for last in range(tuples.shape[1]):
                for earlier in range(1 << last):
                    subset, start = earlier | 1 << last, last * width
                    before, after = matrices[earlier], matrices[subset]
                    change = _integrate(before, after, means, start, start + width)
                    logs[subset] = logs[earlier] + change
                    out[subset, at] = math.expm1(logs[subset])
        first = _TUPLES_PER_CLAIM * claim(counter)
