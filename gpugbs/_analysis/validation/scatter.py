"""How widely the product of two detectors' readings scatters from shot to shot, by the state.

That sets the error of a measured product or covariance. It is a moment of the fourth order,
⟨(sᵢ − cᵢ)²·(sⱼ − cⱼ)²⟩, where the centres c are 0 for a product and the means for a covariance.
"""

import numpy as np

from gpugbs._analysis.validation.expectations import MOST_WORK
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.moments import ReadingMoments
from gpugbs._states.generating import Functional

_STEP = 0.1  # the t of `_square`, times the widest reading; the result is then right to about 1%
_ROWS_AT_ONCE = 4096


def exact_squares(moments: ReadingMoments, pairs: Array, centres: Array) -> Array | None:
    """Return that moment for each row of two modes, or None if it would take too long."""
    functional, state = _square(moments, centres), moments.state
    if len(pairs) * state.layout.work(functional, 2) > MOST_WORK:
        return None
    return state.generating.mean_products(functional, pairs).clip(0)


def _square(moments: ReadingMoments, centres: Array) -> Functional:
    """Return the functional of (s − c)², as a weighted sum of the generating function F.

    For a count with no limit, x² is taken as (eᵗˣ + e⁻ᵗˣ − 2)/t² with a small t. That is never too
    low, and needs F at only three points.
    """
    if moments.readout.most is not None:
        offset, first, second = moments.functions
        shifts = (centres - offset)[:, None]
        losses = np.concatenate([second.losses, first.losses, [0]])
        return Functional(
            losses, np.hstack([second.weights, -2 * shifts * first.weights, shifts**2])
        )
    means, covariance = moments.pairs()
    reach = np.sqrt(covariance.diagonal().clip(0) + (means - centres) ** 2) + 2 * bursts(moments)
    steps = _STEP / (1 + reach.max()) * np.array([1, -1, 0])
    losses = -np.expm1(steps)
    weights = np.exp(-np.outer(centres, steps) - np.outer(moments.dark, losses))
    return Functional(losses, weights * np.array([1, 1, -2]) / steps[0] ** 2)


def bursts(moments: ReadingMoments) -> Array:
    """Return for each detector the counts over which the chance of a large count falls by e.

    A mode whose widest quadrature has the excess ν = ⟨a†a⟩ + |⟨aa⟩| has a tail (ν/(1 + ν))ⁿ.
    """
    modes = moments.state.single_modes
    widest = moments.state.routes.applied(np.abs(modes.n) + np.abs(modes.m))
    return 1 / np.log1p(1 / (widest + 1e-9))


def simulated_moments(patterns: Array, centres: Array, power: int) -> Array:
    """Return the matrix ⟨((sᵢ − cᵢ)·(sⱼ − cⱼ))^power⟩ over simulated shots."""
    sums = np.zeros((len(centres),) * 2)
    for first in range(0, len(patterns), _ROWS_AT_ONCE):
        values = (patterns[first : first + _ROWS_AT_ONCE] - centres.astype(float)) ** power
        sums += values.T @ values
    return sums / len(patterns)
