"""A crowded pattern of few modes, as a coefficient of the generating function.

Σ p(s)·∏zᵢ^sᵢ/p(0) = exp(bᵀ·(Z⁻¹ − A)⁻¹·b)/√det(I − Z·A), with each zᵢ twice in Z. Cauchy's formula
takes the coefficient from its values on circles. Their radii make the pattern a typical one, so
little cancels.
"""

import math
from functools import cached_property

import numpy as np

from gpugbs._probabilities.tilts import log_bounds, tilted, totals_of, typical_tilts
from gpugbs._states.moments import Moments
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
        a, b = tilted(self._kernel, self._radii)
        log_peak = self._log_bounds(self._radii[None])[0] + self._counts @ self._radii
        order = np.append(np.arange(len(b)).reshape(2, -1).T, len(b))
        bordered = np.block([[a, b[:, None]], [b, -log_peak]])[np.ix_(order, order)]
        circles = list(zip(self._counts.tolist(), self._sizes, strict=True))
        value, size = _sums(bordered[None] + 0j, circles).real / math.prod(self._sizes)
        error = 2e-16 * size * (10 + abs(log_peak) + self._counts.sum())
        error += 2 * len(circles) * math.exp(_LOG_ALIASING)
        log_unit = log_peak - self._counts @ self._radii
        return log_unit + math.log(value) if value > 0 else -math.inf, log_unit + math.log(error)

    def _log_bounds(self, log_radii: Array) -> Array:
        return log_bounds(self._kernel, self._counts, log_radii)

    @cached_property
    def _radii(self) -> Array:
        """The circles' log radii, a little within those that make the pattern typical."""
        total = math.log(totals_of(self._kernel).tilt_for(self._counts.sum()))
        radii = typical_tilts(self._kernel, self._counts, np.full(len(self._counts), total))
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
