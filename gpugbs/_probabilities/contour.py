"""The probability of many photons in few modes, as a contour integral of the generating function.

Σ p(s)·∏zᵢ^sᵢ/p(0) = exp(bᵀ·(Z⁻¹ − A)⁻¹·b)/√det(I − Z·A), with each zᵢ twice in Z. Cauchy's formula
takes the coefficient from its values on circles. Their radii make the pattern a nearly typical one,
so little cancels.

Here p(s) is the probability of the counts s, and Z is diagonal. With ħ = 2, let d be half the
state's mean, and X = (cov − I)/2 its covariance above the vacuum's. The state's matrix and vector
are then A = X·(I + X)⁻¹ and b = (I + X)⁻¹·d. A pattern is *typical* if its counts are the mean
ones. A circle's radius is the tilt of its mode: each photon there is reweighted by that factor (see
`tilts.py`).

G(z) is the sum above. With the radii r, the mean of G(z)·∏(zᵢ/rᵢ)^(−sᵢ)/G(r) over equally spaced
points on the circles is the probability of the counts s in the tilted state. No term of that mean
has a modulus above 1. Multiplying it by G(r)/∏rᵢ^sᵢ, which is *Chernoff's bound* on p(s)/p(0),
undoes the tilt. p(0) is the probability of the vacuum.

An empty mode needs no circle, since putting its z to 0 selects the count 0. That only removes its
rows and columns from A and b.
"""

import math
from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np

from gpugbs._core.memory import available_memory
from gpugbs._core.types import Array
from gpugbs._probabilities.tilts import log_bounds, tilted, totals_of, typical_tilts
from gpugbs._states.moments import Moments

_MOST_MODES = 5  # the points on all circles multiply, so each further mode is costly
# This limits the points of all circles together, to about a hundred seconds of one core.
_MOST_POINTS = 1 << 28
# Evaluating the generating function at one point takes as long as so many complex multiply-adds.
# The figure is empirical.
POINT_WORK = 1500.0
_POINT_BYTES = 64  # the memory that `table` is allowed for each point
# So many points are evaluated in one array, which bounds the memory.
_POINTS_AT_ONCE = 1 << 14
# A circle of K points cannot tell a count s from s ± K, which is called aliasing. This is the log
# of the share that such other patterns may add, and is about as small as the rounding.
_LOG_ALIASING = -33.0
# Smaller circles need fewer points, since they lie farther from G's singularities and large counts
# then fade sooner. But they raise Chernoff's bound, to which the error is proportional. It may grow
# by e to this chosen power.
_LOG_LOSS = 5.0
# These trial changes of a radius's logarithm stand in for a continuous search. The range is chosen
# wide, and neighbouring steps differ by about 30%.
_STEPS = np.geomspace(1e-9, 40, 96)


class Contour:
    """The circles for one pattern, with their radii and their numbers of points."""

    def __init__(self, form: Moments, counts: Array) -> None:
        """`form` is the occupied modes' A and b, which a `Moments` holds in place of X and d.

        `counts` has the photons in each of those modes, and must be at least 1 everywhere.
        """
        self._form, self._counts = form, counts

    @property
    def work(self) -> float:
        """The estimated time of `evaluate` in multiply-adds, or infinity if it is out of reach."""
        if len(self._counts) > _MOST_MODES or (points := math.prod(self._sizes)) > _MOST_POINTS:
            return math.inf
        return POINT_WORK * points

    def evaluate(self) -> tuple[float, float]:
        """Return the logarithms of p(s)/p(0) and of its error."""
        circles = list(zip(self._counts.tolist(), self._sizes, strict=True))
        value = size = 0.0
        for terms in _terms(self._bordered(), circles):
            value, size = value + terms.real.sum(), size + np.abs(terms).sum()
        # `value` becomes the mean of the terms, whose imaginary parts cancel between conjugate
        # points, and `size` that of their moduli. `log_unit` is the log of Chernoff's bound.
        value, size = value / math.prod(self._sizes), size / math.prod(self._sizes)
        log_unit = self._log_peak - self._counts @ self._radii
        log_error = log_unit + math.log(self._error(size))
        return log_unit + math.log(value) if value > 0 else -math.inf, log_error

    def table_work(self, cutoff: int) -> float:
        """Estimate the work of `table`. It is infinite if the points would not fit into memory."""
        if len(self._counts) > _MOST_MODES:
            return math.inf
        points = math.prod(self._table_sizes(cutoff))
        return POINT_WORK * points if _POINT_BYTES * points < available_memory() else math.inf

    def table(self, cutoff: int) -> tuple[Array, Array]:
        """Return log p(s)/p(0) and its log error for all patterns below a cut-off, by one FFT.

        The error is small only for patterns near the one for which the circles were chosen.

        Both arrays have an axis of length `cutoff` for each mode.
        """
        sizes = self._table_sizes(cutoff)
        # With the count 0, the terms are just G(z)/G(r). The transform supplies the phases of every
        # pattern j, and `log_units` is log G(r)/∏rᵢ^jᵢ for each of them.
        circles = [(0, size) for size in sizes]
        values = np.concatenate(list(_terms(self._bordered(), circles))).reshape(sizes)
        error = self._error(float(np.abs(values).mean()))
        values = np.fft.fftn(values, norm="forward")[(slice(cutoff),) * len(sizes)].real
        log_units = self._log_peak - reduce(np.add.outer, np.outer(self._radii, range(cutoff)))
        with np.errstate(divide="ignore"):
            return log_units + np.log(values.clip(0)), log_units + math.log(error)

    def _table_sizes(self, cutoff: int) -> list[int]:
        """Return enough points for each circle to pass every count that has any weight on it.

        Counts from count + size on are negligible (see `_sizes`), so none can alias into the table.
        """
        return [
            max(cutoff, count + size)
            for count, size in zip(self._counts.tolist(), self._sizes, strict=True)
        ]

    @cached_property
    def _log_peak(self) -> float:
        """log G(r), the value where the circles cross the positive real axes and |G| is largest."""
        return float(self._log_bounds(self._radii[None])[0] + self._counts @ self._radii)

    def _bordered(self) -> Array:
        """Return [[A, b], [bᵀ, −log peak]] on the circles, with each mode's x and p adjacent.

        A and b are tilted by the radii, so `_terms` needs only unit circles. The corner divides
        every term by G(r). The result is a complex stack of this one matrix.
        """
        # `tilted` multiplies each mode's x and p by the root of its radius, in b and on both sides
        # of A.
        a, b = tilted(self._form, self._radii)
        # This turns x₁ … x_m, p₁ … p_m into x₁, p₁, x₂, …, and leaves the border last.
        order = np.append(np.arange(len(b)).reshape(2, -1).T, len(b))
        return np.block([[a, b[:, None]], [b, -self._log_peak]])[np.ix_(order, order)][None] + 0j

    def _error(self, size: float) -> float:
        """Estimate the error of a mean of terms that have this mean size."""
        # A term is an exponential, so its rounding of 2·10⁻¹⁶ grows with the size of its exponent.
        # That is taken to be |log G(r)| plus the total count, with an allowance of 10 for the other
        # steps. Each circle also lets in aliased patterns from above and from below.
        rounding = 2e-16 * size * (10 + abs(self._log_peak) + self._counts.sum())
        return float(rounding + 2 * len(self._counts) * math.exp(_LOG_ALIASING))

    def _log_bounds(self, log_radii: Array) -> Array:
        """Return the log of Chernoff's bound for each row of log radii, or inf if G diverges."""
        return log_bounds(self._form, self._counts, log_radii)

    @cached_property
    def _radii(self) -> Array:
        """The circles' log radii, a little within those that make the pattern typical."""
        # The search starts from the one tilt for all modes that makes the mean total right, which
        # `tilt_for` finds from the distribution of the total. `typical_tilts` then goes by Newton's
        # method to the log radii at which Chernoff's bound is least and the pattern is typical.
        total = math.log(totals_of(self._form).tilt_for(self._counts.sum()))
        radii = typical_tilts(self._form, self._counts, np.full(len(self._counts), total))
        # Shrink all circles together, as far as Chernoff's bound rises by at most _LOG_LOSS.
        # The bound rises steadily from its minimum, so the trials that pass are the first ones.
        bounds = self._log_bounds(trials := radii - np.append(0, _STEPS)[:, None])
        return trials[np.count_nonzero(bounds <= bounds[0] + _LOG_LOSS) - 1]

    @cached_property
    def _sizes(self) -> list[int]:
        """The number of points on each circle.

        With K points, the patterns that have K photons more or fewer in that mode add to the error.
        K is chosen so that Chernoff's bound makes them negligible.

        If moving that mode's log radius outwards by δ raises the log bound by Δ, the tilted chance
        of K or more extra photons is at most exp(Δ − δ·K). So K = (Δ − _LOG_ALIASING)/δ is enough
        for any δ, and `above` is the least such K. Moving inwards gives `below` likewise.
        """
        here, sizes = self._log_bounds(self._radii[None])[0], []
        for count, axis in zip(self._counts, np.eye(len(self._counts)), strict=True):
            above, below = (
                np.min((self._log_bounds(self._radii + moves) - here - _LOG_ALIASING) / _STEPS)
                for moves in (np.outer(_STEPS, axis), np.outer(_STEPS, -axis))
            )
            # No count is negative, so count + 1 points always keep out the patterns below.
            # The cap keeps the size finite, and is large enough for `work` to refuse it.
            sizes.append(math.ceil(min(max(above, min(below, count + 1)), 2 * _MOST_POINTS)))
        return sizes


def _terms(bordered: Array, circles: list[tuple[int, int]]) -> Iterator[Array]:
    """Yield the terms on the circles, in order, for a stack of matrices [[A, b], [bᵀ, log factor]].

    A circle is the count of its mode and its number of points. G is a Gaussian integral over the
    quadratures, and they are integrated out one by one, which is Gaussian elimination on I − Z·A. G
    converges on the circles, so the tilted A has a norm below 1, and each step keeps that true of
    what is left. Each pivot 1 − z·a thus has a positive real part, so the principal logarithms give
    the right root of the determinant.

    A term is the factor times G(z)·∏zᵢ^(−sᵢ), at a point z on the unit circles. The last circle's
    point varies fastest. Each call deals with the first circle, whose x and p are the first two
    rows, and passes on a matrix without those rows for each of its points.
    """
    if not circles:
        yield np.exp(bordered[:, 0, 0])
        return
    count, size = circles[0]
    points = len(bordered) * size
    for first in range(0, points, _POINTS_AT_ONCE):
        # Each matrix of the stack is combined with each point z = exp(2πi·step/size).
        rows, steps = np.divmod(np.arange(first, min(first + _POINTS_AT_ONCE, points)), size)
        z, rest = np.exp(2j * np.pi / size * steps), bordered[rows]
        # The corner collects the term's logarithm, and this is the phase of z^(−count).
        rest[:, -1, -1] -= 2j * np.pi / size * (steps * count % size)
        # For a quadrature with the diagonal entry a and the column c, the integral adds
        # c·cᵀ·z/(1 − z·a) to the rest, and gives the factor 1/√(1 − z·a).
        for _ in range(2):
            pivots, column = 1 - z * rest[:, 0, 0], rest[:, 1:, :1]
            rest = rest[:, 1:, 1:] + column * (z / pivots)[:, None, None] * rest[:, :1, 1:]
            rest[:, -1, -1] -= np.log(pivots) / 2
        yield from _terms(rest, circles[1:])
