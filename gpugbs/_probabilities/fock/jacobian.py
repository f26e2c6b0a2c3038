"""A heralded density matrix as a function of its bordered matrix M, with the partial derivatives.

The entries are Taylor coefficients of exp(xᵀ·M·x/2), where x is the variables followed by a 1. So
M's corner holds twice the logarithm of a common factor, and the derivative by M[i, j] multiplies
the function by xᵢ·xⱼ/2.

M is [[A, b], [bᵀ, corner]], where A pairs the state's photons and mixes it, and b displaces it. Its
variables are the kets of all modes and then their bras, and in each half the heralded modes come
before the *kept* ones. G[n] is the coefficient of ∏ xᵢ^nᵢ times ∏√nᵢ! (see `recurrence.py`), and eᵢ
is a step of 1 along axis i. Multiplying by the variable xᵢ turns G[n] into √nᵢ·G[n − eᵢ]. The
density matrix is the part of G in which each heralded ket and bra has its mode's count as its
index.

To *herald* is to measure some modes and demand given counts there. Nothing here normalises the
density matrix. The caller does that through the corner, which is real, so that the normalisation is
differentiated too.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpugbs._core.arrays import to_numpy
from gpugbs._core.derivatives import Rule
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._matrices.surveyed import complex_stack
from gpugbs._probabilities.fock.accuracy import checked_part
from gpugbs._probabilities.fock.levels import Detection
from gpugbs._probabilities.fock.request import require_room
from gpugbs._probabilities.fock.states import given_counts


def density_rule(counts: Array, cutoffs: tuple[int, ...]) -> Rule:
    """Return the rule for a matrix whose first modes are heralded with these counts.

    A `Rule` gives torch or JAX a function of M and its derivatives by the entries of M. `cutoffs`
    has the number of Fock states of each kept mode, and so `shape` is that of the density matrix.
    """
    shape, rows = cutoffs * 2, 2 * (len(counts) + len(cutoffs)) + 1
    value = partial(_for_each, partial(_value, counts, cutoffs), shape)
    jacobian = partial(_for_each, partial(_jacobian, counts, cutoffs), (*shape, rows, rows))
    # The first argument is the function's name in messages.
    return Rule("autodiff.density_matrix", value, jacobian, shape)


def _for_each(function: Callable[[Array], Array], shape: tuple[int, ...], matrix: Any) -> Array:
    """Apply a function whose result has this shape to each matrix of a stack."""
    # This flattens the leading axes into one, and makes the entries complex128.
    stack = complex_stack(to_numpy(matrix))
    # The 48 bytes allow for three complex copies of each number. `require_room` raises a
    # CapacityError if an array of this shape would not fit, and puts the shape in place of the
    # braces.
    require_room((*matrix.shape[:-2], *shape), 48, "this takes an array of {} numbers, which")
    # The corner is not finite if the caller has divided by a herald's probability of 0.
    if not np.isfinite(stack).all():
        # `named` spells the argument as the user knows it.
        raise ValueError(f"{named('herald')} is impossible, or the state is not finite")
    return np.array([function(each) for each in stack]).reshape(*matrix.shape[:-2], *shape)


def _value(counts: Array, cutoffs: tuple[int, ...], bordered: Array) -> Array:
    """Return the density matrix of the kept modes, for one matrix M."""
    # `Detection.direct` gives each heralded mode an ideal detector of its own. The last argument is
    # the logarithm of the common factor.
    return given_counts(bordered, Detection.direct(counts), cutoffs * 2, bordered[-1, -1].real / 2)


def _jacobian(counts: Array, cutoffs: tuple[int, ...], bordered: Array) -> Array:
    """Return the derivatives, from the table's last three indices along each heralded axis.

    A derivative multiplies by at most two variables, so it reaches at most two below a herald's
    count.

    The result has the axes of the density matrix, and then the row and the column of M. M[i, j] and
    M[j, i] count as separate entries.
    """
    # `ends` is the shape of G. A heralded axis ends at its count, so the index −1 picks that count.
    ends, variables = (*(counts + 1).tolist(), *cutoffs) * 2, len(bordered) - 1
    is_heralded = np.tile(np.arange(variables // 2) < len(counts), 2)
    window = tuple(slice(-3 if each else None, None) for each in is_heralded)
    # `checked_part` computes G, checks its digits, and returns G[window] times the common factor,
    # whose logarithm is its last argument. Each axis gives a recurrence for G, and the mean over a
    # group of axes is taken to keep rounding errors from growing. The 2 makes one such group of the
    # kets and one of the bras.
    table = checked_part(bordered, ends, window, 2, bordered[-1, -1].real / 2)
    jacobian = np.empty((*cutoffs, *cutoffs, *bordered.shape), dtype=complex)
    for i, j in itertools.combinations_with_replacement(range(variables + 1), 2):
        index: list[int | slice] = []
        factor = 0.5
        # This is the power of each variable in xᵢ·xⱼ. The last x is the constant 1, and is left
        # out.
        times = np.bincount([i, j], minlength=variables + 1)[:-1].tolist()
        for axis, power in enumerate(times):
            if is_heralded[axis]:
                # Each factor x steps down by one, and brings the root of the index it leaves. If
                # the count is below `power`, the factor is 0, and any valid index will do.
                index.append(max(-1 - power, -table.shape[axis]))
                factor *= math.sqrt(math.perm(ends[axis] - 1, power))
            else:
                index.append(slice(None))
        values = factor * table[tuple(index)]
        # Along a kept axis, each factor x moves all entries up by one and multiplies them by √n.
        # The entry that `roll` wraps round to n = 0 is thereby erased.
        for axis, power in enumerate(np.compress(~is_heralded, times)):
            for _ in range(power):
                roots = np.sqrt(np.arange(values.shape[axis]))
                values = (np.roll(values, 1, axis).swapaxes(axis, -1) * roots).swapaxes(axis, -1)
        jacobian[..., i, j] = jacobian[..., j, i] = values
    return jacobian
