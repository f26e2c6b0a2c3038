"""How widely the product of two detectors' readings scatters from shot to shot.

That sets the error of a measured product or covariance. It is a moment of the fourth order,
⟨(sᵢ − cᵢ)²·(sⱼ − cⱼ)²⟩, where sᵢ is the *reading* of detector i, the whole number that it reports
in a shot. The centres c are 0 for a product and the means for a covariance.

The moment comes from the state, or else from simulated shots. `ReadingMoments` holds a state with
its detectors (`_measurement/cumulants/moments.py`).
"""

import numpy as np

from gpugbs._analysis.validation.expectations import MOST_WORK
from gpugbs._core.types import Array
from gpugbs._measurement.cumulants.moments import ReadingMoments
from gpugbs._states.generating import Functional

# The t of `_square` is this chosen number over 1 + the largest typical size of a reading, where the
# 1 keeps t small for dim light. The result is then right to about 1%. A smaller step would lose
# more digits to cancellation.
_STEP = 0.1
# So many simulated shots are converted to floats at once, which bounds the memory.
_ROWS_AT_ONCE = 4096


def exact_squares(moments: ReadingMoments, pairs: Array, centres: Array) -> Array | None:
    """Return that moment for each row of two modes, or None if it would take too long.

    `pairs` is pairs × 2, and `centres` has a c for every detector. `layout.work` estimates the
    complex multiply-adds for one set of 2 detectors.

    The moment is "exact" in that it comes from the state and not from simulated shots, although
    `_square` approximates it for counts with no limit. It is the mean over all shots, and ignores
    any condition that would keep only some of them, such as a herald.
    """
    functional, state = _square(moments, centres), moments.state
    # MOST_WORK is the chosen limit on those multiply-adds for all pairs together.
    if len(pairs) * state.layout.work(functional, 2) > MOST_WORK:
        return None
    # For the function f that the functional stands for, this is ⟨f(nᵢ)·f(nⱼ)⟩ of each pair.
    # Rounding could make it negative.
    return state.generating.mean_products(functional, pairs).clip(0)


def _square(moments: ReadingMoments, centres: Array) -> Functional:
    """Return the functional of (s − c)², as a weighted sum of the generating function F.

    F(z) = ⟨zⁿ⟩ for a detector's photon count n. A `Functional` stands for Σₚ weights[i, p]·F(1 −
    losses[p]), with a row of weights for each detector i. The loss 0 gives F(1) = 1, and so a
    constant term.

    For a count with no limit, x² is taken as (eᵗˣ + e⁻ᵗˣ − 2)/t² with a small t, for x = s − c.
    That is x² + t²·x⁴/12 + …, so it is never too low, and it needs F at only three points.
    """
    if moments.readout.most is not None:
        # A reading with a limit has exact functionals, `first` for y = s − offset and `second` for
        # y². With the shift d = c − offset, (s − c)² is y² − 2·d·y + d². The limit `most` is the
        # largest reading. The functionals include the dark counts, and their offset is `most` or 0,
        # whichever lets them do with fewer points.
        offset, first, second = moments.functions
        shifts = (centres - offset)[:, None]
        losses = np.concatenate([second.losses, first.losses, [0]])
        return Functional(
            losses, np.hstack([second.weights, -2 * shifts * first.weights, shifts**2])
        )
    # These are the means of all readings, and their covariance matrix.
    means, covariance = moments.pairs()
    # `reach` is the rms of x plus two lengths of its tail. Keeping t·reach small makes the
    # approximation good, and keeps e^(t·n) from outgrowing the tail, where F would diverge.
    reach = np.sqrt(covariance.diagonal().clip(0) + (means - centres) ** 2) + 2 * bursts(moments)
    steps = _STEP / (1 + reach.max()) * np.array([1, -1, 0])
    # ⟨eᵗˣ⟩ is e^(−t·c)·F(eᵗ), times exp(−dark·loss) for Poisson dark counts, whose means are in
    # `moments.dark`. The losses are 1 − eᵗ for the three steps t, −t and 0.
    losses = -np.expm1(steps)
    weights = np.exp(-np.outer(centres, steps) - np.outer(moments.dark, losses))
    return Functional(losses, weights * np.array([1, 1, -2]) / steps[0] ** 2)


def bursts(moments: ReadingMoments) -> Array:
    """Return for each detector the counts over which the chance of a large count falls by e.

    A mode whose widest quadrature has the excess ν = ⟨a†a⟩ + |⟨aa⟩| has a tail (ν/(1 + ν))ⁿ.

    So the result is 1/ln(1 + 1/ν). Where several modes feed a detector, it is only an estimate,
    which treats them as one mode: `routes.applied` adds up their ν, weighted by their chances of
    reaching the detector. The 10⁻⁹ avoids a division by zero.
    """
    # `n` and `m` are each mode's ⟨a†a⟩ and ⟨aa⟩ about its mean.
    modes = moments.state.single_modes
    widest = moments.state.routes.applied(np.abs(modes.n) + np.abs(modes.m))
    return 1 / np.log1p(1 / (widest + 1e-9))


def simulated_moments(patterns: Array, centres: Array, power: int) -> Array:
    """Return the matrix ⟨((sᵢ − cᵢ)·(sⱼ − cⱼ))^power⟩ over simulated shots.

    `patterns` holds the readings as shots × modes, and `centres` has a c for each of those modes.
    """
    sums = np.zeros((len(centres),) * 2)
    for first in range(0, len(patterns), _ROWS_AT_ONCE):
        values = (patterns[first : first + _ROWS_AT_ONCE] - centres.astype(float)) ** power
        sums += values.T @ values
    return sums / len(patterns)
