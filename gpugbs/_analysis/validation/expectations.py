"""The exact means and pair products of the counts, under a condition on the total photons.

sᵢ is the count of mode i, and a shot's total is the sum of its counts.
"""

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.conditions import TotalPhotons
from gpugbs._methods.options import Options
from gpugbs._probabilities.totals import log_total_counts
from gpugbs._states.state import State

MOST_WORK = 6e10  # complex multiply-adds, for the exact moments of one order


def total_distribution(state: State, options: Options, top: int) -> Array:
    """Return P(0) … P(top) of the total under the conditions. P(top) includes larger totals."""
    most = effective_limit(state, options)
    if options.photons is not None:
        return (np.arange(top + 1) == min(options.photons, top)).astype(float)
    logs = log_total_counts(state, options.measurement.detector, max(top, most or 0))
    if most is not None:
        logs[most + 1 :] = -np.inf
        logs -= np.logaddexp.reduce(logs)
    chances = np.exp(logs[: top + 1])
    chances[top] += max(0.0, 1 - chances.sum())
    return chances


def effective_limit(state: State, options: Options) -> int | None:
    """Return the limit on the total, or None if there is none or it is too far out to matter."""
    most = options.measurement.most_photons
    far_out = (
        options.photons is None and most is not None and most > 100 * state.totals.mean() + 100
    )
    return None if far_out else most


def is_free(state: State, options: Options) -> bool:
    """Tell whether the samples are free, which means that no condition changes their law."""
    others = options.measurement.without(TotalPhotons).conditions
    return not others and effective_limit(state, options) is None


def exact_moments(state: State, options: Options) -> tuple[Array, Array] | None:
    """Return ⟨sᵢ⟩ and ⟨sᵢsⱼ⟩ under a condition on the total photons, and None for any other."""
    most = effective_limit(state, options)
    measurement, detector = options.measurement, options.measurement.detector
    if most is None or measurement.without(TotalPhotons).conditions or not detector.counts_photons:
        return None
    if most == 0 or state.totals.mean() == 0:
        means, products = np.zeros(state.modes), np.zeros((state.modes, state.modes))
    elif state.ideal is not None:
        means, products = _ideal_moments(state, total_distribution(state, options, most))
    else:
        means, products = _conditional_moments(state, most, exactly=options.photons is not None)
    if state.routing is not None:
        means, products = state.routing.moments(means, products)
    return means.clip(0), products.clip(0)  # a mode with no light has rounding noise


def _ideal_moments(state: State, chances: Array) -> tuple[Array, Array]:
    """Return the moments of an ideal state whose totals have these probabilities.

    An ideal state has the same squeezing λ = tanh r in all inputs of a unitary U, so that its
    matrix `pairing` is λ·W with W = U·Uᵀ. The moments follow from Theorem 1 of arXiv:1908.10070,
    for the positions of one and of two photons.
    """
    m, n = state.modes, np.arange(len(chances))
    w, identity = state.mixture.pairing / state.ideal, np.eye(m)
    mean = chances @ n / m
    # Given the total n, the mean count is n/m, and ⟨sᵢsⱼ⟩ − δᵢⱼ·n/m is
    # [n·(n + m)·|Wᵢⱼ|² + n·(n − 2)·(1 + δᵢⱼ)]/(m·(m + 2)).
    paired, apart = chances @ (n * (n + m)), chances @ (n * (n - 2))
    products = (paired * np.abs(w) ** 2 + apart * (1 + identity)) / (m * (m + 2))
    return np.full(m, mean), products + mean * identity


def _conditional_moments(state: State, most: int, exactly: bool) -> tuple[Array, Array]:
    """Return the moments of any state, given that its total n is exactly, or at most, `most`.

    Weighting each pattern by zⁿ gives another Gaussian state, which is called tilted. ⟨f·zⁿ⟩ is the
    generating function times ⟨f⟩ in that state, and Wick's theorem gives the latter. A sum over a
    circle of complex z picks out the totals that are wanted.
    """
    m, points = state.modes, 4 * most + 8
    radius = state.totals.tilt_for(most) if exactly else min(1, state.totals.tilt_for(most))
    radius *= 1e-12 ** (1 / points)  # how much of the totals beyond `points` folds back
    circle = radius * np.exp(2j * np.pi * (np.arange(points // 2) + 0.5) / points)
    wanted = np.arange(most if exactly else 0, most + 1)
    logs = np.array([state.totals.log_generating(z) for z in circle])[:, None]
    logs = logs - np.outer(np.log(circle), wanted)
    # By Cauchy's formula, a point z has the weight G(z)·Σ z⁻ⁿ over the wanted totals n, where G is
    # the generating function.
    weights = np.exp(logs - logs.real.max()).sum(axis=1)
    means, products = np.zeros(m), np.zeros((m, m))
    for z, weight in zip(circle, weights / weights.sum().real, strict=True):
        excess, centre = state.principal_axes.tilted(z)
        mean = (excess.diagonal() / 2 + centre**2).reshape(2, m).sum(axis=0)
        wick = excess * (excess / 2 + 2 * np.outer(centre, centre))
        product = wick.reshape(2, m, 2, m).sum(axis=(0, 2)) + np.outer(mean, mean) + np.diag(mean)
        means += (weight * mean).real  # the lower half of the circle gives the conjugates
        products += (weight * product).real
    return means, products
