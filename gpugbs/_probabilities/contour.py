"""A crowded pattern of few modes, as a coefficient of the generating function.

Σ p(s)·∏zᵢ^sᵢ/p(0) = exp(bᵀ·(Z⁻¹ − A)⁻¹·b)/√det(I − Z·A), with each zᵢ twice in Z. Cauchy's formula
takes the coefficient from its values on circles. Their radii make the pattern a typical one, so
little cancels.
"""

import math
from functools import cached_property

import numpy as np

from gpugbs._states.moments import Moments
from gpugbs._states.totals import Totals
from gpugbs._types import Array

_MOST_MODES = 5
_MOST_POINTS = 1 << 28
_POINT_WORK = 1500.0
_POINTS_AT_ONCE = 1 << 14
_LOG_ALIASING = -33.0  # as small as the rounding
_LOG_LOSS = 5.0  # smaller circles need fewer points, and may cost this much of the digits
_STEPS = np.geomspace(1e-9, 40, 96)  # of a logarithmic radius


class Contour:
    def __init__(self, kernel: Moments, counts: Array) -> None:
        """`kernel` has A and b in place of the excess and the centre, for the occupied modes."""
        self._kernel, self._counts = kernel, counts

    @property
    def work(self) -> float:
        if len(self._counts) > _MOST_MODES or (points := math.prod(self._sizes)) > _MOST_POINTS:
            return math.inf
        return _POINT_WORK * points

    def evaluate(self) -> tuple[float, float]:
        """The logarithms of p(s)/p(0) and of its error."""
        a, b = self._tilted(self._radii)
        log_peak = self._log_bounds(self._radii[None])[0] + self._counts @ self._radii
        order = np.append(np.arange(len(b)).reshape(2, -1).T, len(b))
        bordered = np.block([[a, b[:, None]], [b, -log_peak]])[np.ix_(order, order)]
        circles = list(zip(self._counts.tolist(), self._sizes, strict=True))
        value, size = _sums(bordered[None] + 0j, circles).real / math.prod(self._sizes)
        error = 2e-16 * size * (10 + abs(log_peak) + self._counts.sum())
        error += 2 * len(circles) * math.exp(_LOG_ALIASING)
        log_unit = log_peak - self._counts @ self._radii
        return log_unit + math.log(value) if value > 0 else -math.inf, log_unit + math.log(error)

    def _tilted(self, log_radii: Array) -> tuple[Array, Array]:
        roots = np.tile(np.exp(log_radii / 2), 2)
        a = self._kernel.excess * roots[..., None] * roots[..., None, :]
        return a, self._kernel.centre * roots

    def _log_bounds(self, log_radii: Array) -> Array:
        """Chernoff's bound on p(s)/p(0) for each row, or inf where the series diverges."""
        a, b = self._tilted(log_radii)
        q, axes = np.linalg.eigh(a)
        gaps = np.maximum(1 - q, 1e-15)
        logs = np.einsum("rij,ri->rj", axes, b) ** 2 / gaps - np.log(gaps) / 2
        return np.where(q[:, -1] < 1 - 1e-15, logs.sum(axis=1) - log_radii @ self._counts, np.inf)

    @cached_property
    def _radii(self) -> Array:
        """The circles' log radii. Newton's method finds the least bound, at the mean counts s."""
        q, axes = np.linalg.eigh(self._kernel.excess)
        totals = Totals(q.reshape(2, -1), (self._kernel.centre @ axes).reshape(2, -1) ** 2)
        radii = np.full(len(self._counts), math.log(totals.tilt_for(self._counts.sum())))
        for _ in range(100):
            a, b = self._tilted(radii)
            husimi = np.linalg.inv(np.eye(len(a)) - a)
            state = Moments.from_quadratures(husimi @ a, husimi @ b)
            spread, missing = state.count_covariance(), self._counts - state.mean_counts()
            ridge = 1e-12 * (1 + spread.max()) * np.eye(len(spread))
            step = np.linalg.solve(spread + ridge, missing)
            lengths = np.append(0, 0.5 ** np.arange(24)) / max(1, np.abs(step).max() / 2)
            bounds = self._log_bounds(trials := radii + lengths[:, None] * step)
            radii = trials[bounds.argmin()]
            if bounds.min() > bounds[0] - 1e-2:
                break
        bounds = self._log_bounds(trials := radii - np.append(0, _STEPS)[:, None])
        return trials[np.count_nonzero(bounds <= bounds[0] + _LOG_LOSS) - 1]

    @cached_property
    def _sizes(self) -> list[int]:
        """The points on each circle. K add the patterns with K photons more or fewer, as error."""
        here, sizes = self._log_bounds(self._radii[None])[0], []
        for count, axis in zip(self._counts, np.eye(len(self._counts)), strict=True):
            above, below = (
                np.min((self._log_bounds(self._radii + moves) - here - _LOG_ALIASING) / _STEPS)
                for moves in (np.outer(_STEPS, axis), np.outer(_STEPS, -axis))
            )
            sizes.append(math.ceil(min(max(above, min(below, count + 1)), 2 * _MOST_POINTS)))
        return sizes


def _sums(bordered: Array, circles: list[tuple[int, int]]) -> Array:
    """Σ term and Σ|term| over the circles, for a stack of matrices [[A, b], [bᵀ, log factor]].

    The quadratures are integrated out one by one. Each pivot has a positive real part, so the
    principal logarithms give the right root of the determinant.
    """
    if not circles:
        terms = np.exp(bordered[:, 0, 0])
        return np.array([terms.sum(), np.abs(terms).sum()])
    (count, size), sums = circles[0], np.zeros(2, dtype=complex)
    points = len(bordered) * size
    for first in range(0, points, _POINTS_AT_ONCE):
        rows, steps = np.divmod(np.arange(first, min(first + _POINTS_AT_ONCE, points)), size)
        z, rest = np.exp(2j * np.pi / size * steps), bordered[rows]
        rest[:, -1, -1] -= 2j * np.pi / size * (steps * count % size)
        for _ in range(2):
            pivots, column = 1 - z * rest[:, 0, 0], rest[:, 1:, :1]
            rest = rest[:, 1:, 1:] + column * (z / pivots)[:, None, None] * rest[:, :1, 1:]
            rest[:, -1, -1] -= np.log(pivots) / 2
        sums += _sums(rest, circles[1:])
    return sums
