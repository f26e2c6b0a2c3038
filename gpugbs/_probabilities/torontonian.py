"""The probability of a click pattern: the torontonian.

    P(C) = p(0)·Σ_{Y ⊆ C} (−1)^|C∖Y| · exp(bᵀ·O_Y⁻¹·b)/√det O_Y

with O = (I + excess)⁻¹ and b = O·centre, both restricted to the quadratures of the modes Y. The sum
cancels heavily, so it is repeated in decimal arithmetic where double precision is not enough.
"""

import decimal
import math

import numpy as np

from gpugbs._contract.batch import photon_positions
from gpugbs._errors import CapacityError
from gpugbs._states.state import GaussianState
from gpugbs._types import Array

MAX_CLICKS = 20
_RELATIVE_ERROR = 1e-9
_TERMS_AT_ONCE = 1 << 16


def click_probabilities(state: GaussianState, patterns: Array) -> Array:
    totals = patterns.sum(axis=1)
    if totals.max(initial=0) > MAX_CLICKS:
        raise CapacityError(f"a pattern has {totals.max()} clicks, and the limit is {MAX_CLICKS}")
    nu, axes = state._moments.principal_axes
    deficit = (axes * (nu / (1 + nu))) @ axes.T  # I − O, with its small entries accurate
    b = axes @ (axes.T @ state._moments.centre / (1 + nu))
    bordered = np.block([[-deficit, b[:, None]], [b[None], np.zeros((1, 1))]])
    result = np.empty(len(patterns))
    for clicks in np.unique(totals).tolist():
        rows = np.flatnonzero(totals == clicks)
        for part in np.array_split(
            rows, min(len(rows), 1 + (len(rows) << clicks) // _TERMS_AT_ONCE)
        ):
            modes = photon_positions(patterns[part], clicks)
            own = np.stack([modes, modes + state.modes], axis=2).reshape(len(part), 2 * clicks)
            own = np.pad(own, ((0, 0), (0, 1)), constant_values=2 * state.modes)
            matrices = bordered[own[:, :, None], own[:, None, :]]
            result[part] = _accurate_sums(matrices, state._totals.log_vacuum)
    return np.clip(result, 0, 1)


def _accurate_sums(matrices: Array, log_vacuum: float) -> Array:
    sums, sizes = _alternating_sums(matrices, log_vacuum)
    clicks = matrices.shape[1] // 2
    doubtful = np.abs(sums) * _RELATIVE_ERROR < 1e-15 * (clicks + 1) * sizes
    if doubtful.any():
        # Each click is about as unlikely as its mode is dim, and costs that many digits.
        chosen = matrices[doubtful]
        brightness = np.abs(chosen[:, :-1, :-1]).max(axis=2) ** 2 + chosen[:, :-1, -1] ** 2
        lost = -np.log10(np.clip(brightness[:, ::2] + brightness[:, 1::2], 1e-30, 1)).sum(axis=1)
        with decimal.localcontext(decimal.Context(prec=30 + clicks + math.ceil(lost.max()))):
            exact = np.frompyfunc(decimal.Decimal, 1, 1)(chosen)
            sums[doubtful] = _alternating_sums(exact, decimal.Decimal(log_vacuum))[0]
    return sums


def _alternating_sums(matrices: Array, log_vacuum: float | decimal.Decimal) -> tuple[Array, Array]:
    """Each matrix's sum, and the sum of its terms' sizes. Subsets share their elimination steps."""
    count, size, _ = matrices.shape
    remainders = matrices + np.diag([1] * (size - 1) + [0])
    determinants, signs = 0 * matrices[:, 0, 0] + 1, np.ones(count, dtype=int)  # of their type
    while remainders.shape[1] > 1:
        left_out, taken, product = remainders[:, 2:, 2:], remainders, determinants
        for _ in range(2):
            pivots = taken[:, :1, :1]
            product = product * pivots[:, 0, 0]
            taken = taken[:, 1:, 1:] - taken[:, 1:, :1] / pivots * taken[:, :1, 1:]
        remainders = np.concatenate([left_out, taken])
        determinants = np.concatenate([determinants, product])
        signs = np.concatenate([-signs, signs])
    exponents = -remainders[:, 0, 0]
    largest = np.exp(exponents[-count:] + log_vacuum)  # the last terms have Y = C
    terms = np.exp(exponents.reshape(-1, count) - exponents[-count:])
    terms = terms / np.sqrt(determinants).reshape(-1, count)
    return (terms * signs.reshape(-1, count)).sum(axis=0) * largest, terms.sum(axis=0) * largest
