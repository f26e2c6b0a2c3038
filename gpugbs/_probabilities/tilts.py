"""Weigh each photon of mode i by tᵢ, so that a given pattern becomes a typical one.

A *form* is a `Moments` with A = X·(I + X)⁻¹ and b = (I + X)⁻¹·d in place of the excess X and the
centre d. Its generating function is G(t) = Σ p(s)·∏tᵢ^sᵢ/p(0).
"""

import math

import numpy as np

from gpugbs._states.moments import Moments
from gpugbs._states.totals import Totals
from gpugbs._types import Array


def totals_of(form: Moments) -> Totals:
    q, axes = np.linalg.eigh(form.excess)
    return Totals(q.reshape(2, -1), (form.centre @ axes).reshape(2, -1) ** 2)


def tilted(form: Moments, log_tilts: Array) -> tuple[Array, Array]:
    roots = np.tile(np.exp(log_tilts / 2), 2)
    return form.excess * roots[..., None] * roots[..., None, :], form.centre * roots


def log_bounds(form: Moments, counts: Array, log_tilts: Array) -> Array:
    """Chernoff's bound G(t)/∏tᵢ^sᵢ on p(s)/p(0) for each row, or inf where G diverges."""
    a, b = tilted(form, log_tilts)
    q, axes = np.linalg.eigh(a)
    gaps = np.maximum(1 - q, 1e-15)
    logs = np.einsum("rij,ri->rj", axes, b) ** 2 / gaps - np.log(gaps) / 2
    return np.where(q[:, -1] < 1 - 1e-15, logs.sum(axis=1) - log_tilts @ counts, np.inf)


def typical_tilts(
    form: Moments,
    counts: Array,
    logs: Array,
    low: Array | float = -math.inf,
    high: Array | float = math.inf,
) -> Array:
    """The log tilts with the least bound, and so with the means s. Newton starts at `logs`."""
    for _ in range(100):
        a, b = tilted(form, logs)
        husimi = np.linalg.inv(np.eye(len(a)) - a)
        state = Moments.from_quadratures(husimi @ a, husimi @ b)
        spread, missing = state.count_covariance(), counts - state.mean_counts()
        is_free = np.where(missing > 0, logs < high, logs > low)
        ridge = 1e-12 * (1 + spread.max()) * np.eye(len(spread))
        step = np.linalg.solve(spread * np.outer(is_free, is_free) + ridge, missing * is_free)
        lengths = np.append(0, 0.5 ** np.arange(24)) / max(1, np.abs(step).max() / 2)
        trials = (logs + lengths[:, None] * step).clip(low, high)
        bounds = log_bounds(form, counts, trials)
        logs = trials[bounds.argmin()]
        if bounds.min() > bounds[0] - 1e-2:
            break
    return logs
