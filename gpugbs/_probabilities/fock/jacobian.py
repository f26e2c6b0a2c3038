"""A heralded density matrix as a function of its bordered matrix M, with the partial derivatives.

The entries are Taylor coefficients of exp(xᵀ·M·x/2), where x is the variables followed by a 1. So
M's corner holds twice the logarithm of a common factor, and the derivative by M[i, j] multiplies
the function by xᵢ·xⱼ/2. Multiplying by a variable turns G[n] into √nᵢ·G[n − eᵢ].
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
    """Return the rule for a matrix whose first modes are heralded with these counts."""
    shape, rows = cutoffs * 2, 2 * (len(counts) + len(cutoffs)) + 1
    value = partial(_for_each, partial(_value, counts, cutoffs), shape)
    jacobian = partial(_for_each, partial(_jacobian, counts, cutoffs), (*shape, rows, rows))
    return Rule("autodiff.density_matrix", value, jacobian, shape)


def _for_each(function: Callable[[Array], Array], shape: tuple[int, ...], matrix: Any) -> Array:
    """Apply a function whose result has this shape to each matrix of a stack."""
    stack = complex_stack(to_numpy(matrix))
    require_room((*matrix.shape[:-2], *shape), 48, "this takes an array of {} numbers, which")
    if not np.isfinite(stack).all():
        raise ValueError(f"{named('herald')} is impossible, or the state is not finite")
    return np.array([function(each) for each in stack]).reshape(*matrix.shape[:-2], *shape)


def _value(counts: Array, cutoffs: tuple[int, ...], bordered: Array) -> Array:
    return given_counts(bordered, Detection.direct(counts), cutoffs * 2, bordered[-1, -1].real / 2)


def _jacobian(counts: Array, cutoffs: tuple[int, ...], bordered: Array) -> Array:
    """Return the derivatives, from the table's last three indices along each heralded axis.

    A derivative multiplies by at most two variables, so it reaches at most two below a herald's
    count.
    """
    ends, variables = (*(counts + 1).tolist(), *cutoffs) * 2, len(bordered) - 1
    is_heralded = np.tile(np.arange(variables // 2) < len(counts), 2)
    window = tuple(slice(-3 if each else None, None) for each in is_heralded)
    table = checked_part(bordered, ends, window, 2, bordered[-1, -1].real / 2)
    jacobian = np.empty((*cutoffs, *cutoffs, *bordered.shape), dtype=complex)
    for i, j in itertools.combinations_with_replacement(range(variables + 1), 2):
        index: list[int | slice] = []
        factor = 0.5
        times = np.bincount([i, j], minlength=variables + 1)[:-1].tolist()
        for axis, power in enumerate(times):
            if is_heralded[axis]:
                # If the count is below `power`, the factor is 0, and any valid index will do.
                index.append(max(-1 - power, -table.shape[axis]))
                factor *= math.sqrt(math.perm(ends[axis] - 1, power))
            else:
                index.append(slice(None))
        values = factor * table[tuple(index)]
        for axis, power in enumerate(np.compress(~is_heralded, times)):
            for _ in range(power):
                roots = np.sqrt(np.arange(values.shape[axis]))
                values = (np.roll(values, 1, axis).swapaxes(axis, -1) * roots).swapaxes(axis, -1)
        jacobian[..., i, j] = jacobian[..., j, i] = values
    return jacobian
