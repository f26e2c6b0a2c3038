"""The exact means and pair products of the counts, under a condition on the total photons.

sᵢ is the count of mode i, and a shot's total is the sum of its counts. The distribution of that
total is found here too, with or without the condition.

`options` holds the detectors and the *conditions*, which keep only some shots. `options.photons` is
the total if that is fixed, and `measurement.most_photons` is the largest total that is allowed.
Either is None if there is no such condition. `state.totals` is the distribution of the total
without conditions (`_states/totals.py`).

A *reading* is what a detector reports, and `detector.counts_photons` says that it is the plain
count, with no upper limit and no dark counts. `measurement.without(TotalPhotons).conditions` are
the conditions other than that on the total photons. `state.ideal` is None unless the state is
ideal, as `_ideal_moments` defines it.
"""

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.conditions import TotalPhotons
from gpugbs._methods.options import Options
from gpugbs._probabilities.totals import log_total_counts
from gpugbs._states.state import State

# Other files spend at most so many complex multiply-adds on the exact moments of one order, such as
# the products of all pairs of detectors. The limit is chosen, and trades the time of a test against
# what it can compare exactly.
MOST_WORK = 6e10


def total_distribution(state: State, options: Options, top: int) -> Array:
    """Return P(0) … P(top) of the total under the conditions. P(top) includes larger totals.

    It serves only for readings without an upper limit. Without a condition, the total includes any
    dark counts. The only condition that it takes into account is one on the total photons, and the
    detectors must then have no dark counts, so that the readings add up to those photons.
    """
    most = effective_limit(state, options)
    if options.photons is not None:
        return (np.arange(top + 1) == min(options.photons, top)).astype(float)
    # These are log P(0), log P(1), … without conditions, up to the total in the last argument.
    # Those up to the limit are all needed to normalise them.
    logs = log_total_counts(state, options.measurement.detector, max(top, most or 0))
    if most is not None:
        logs[most + 1 :] = -np.inf
        logs -= np.logaddexp.reduce(logs)
    chances = np.exp(logs[: top + 1])
    chances[top] += max(0.0, 1 - chances.sum())
    return chances


def effective_limit(state: State, options: Options) -> int | None:
    """Return the limit on the total, or None if there is none or it is too far out to matter.

    A limit counts as far out beyond 100·(mean + 1) photons, a chosen bound that practically no shot
    reaches. Ignoring it saves work that grows with the limit. A fixed total is never ignored.
    """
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
    """Return ⟨sᵢ⟩ and ⟨sᵢsⱼ⟩ under a condition on the total photons, and None for any other.

    The result is a vector and a matrix over the detectors. It is None too if the readings are not
    the plain photon counts, or if there is no effective limit.
    """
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
    # A state with a `routing` has internal modes, such as colours, whose photons are sent on to the
    # detectors at random (`_states/routing.py`). The moments so far are those of the internal
    # modes, and `routing.moments` turns them into the detectors'.
    if state.routing is not None:
        means, products = state.routing.moments(means, products)
    return means.clip(0), products.clip(0)  # a mode with no light has rounding noise


def _ideal_moments(state: State, chances: Array) -> tuple[Array, Array]:
    """Return the moments of an ideal state whose totals have these probabilities.

    An ideal state has the same squeezing λ = tanh r in all inputs of a unitary U, so that its
    matrix `pairing` is λ·W with W = U·Uᵀ. The moments follow from Theorem 1 of arXiv:1908.10070,
    which gives the joint law of the modes in which the n photons are found. ⟨sᵢ⟩ is n times the
    chance that one given photon is in mode i, and the products come likewise from two photons.
    """
    m, n = state.modes, np.arange(len(chances))
    # `state.ideal` is λ.
    w, identity = state.mixture.pairing / state.ideal, np.eye(m)
    mean = chances @ n / m
    # Given the total n, the mean count is n/m, and ⟨sᵢsⱼ⟩ − δᵢⱼ·n/m is
    # [n·(n + m)·|Wᵢⱼ|² + n·(n − 2)·(1 + δᵢⱼ)]/(m·(m + 2)).
    # These are the means over n of the two factors in that bracket.
    paired, apart = chances @ (n * (n + m)), chances @ (n * (n - 2))
    products = (paired * np.abs(w) ** 2 + apart * (1 + identity)) / (m * (m + 2))
    return np.full(m, mean), products + mean * identity


def _conditional_moments(state: State, most: int, exactly: bool) -> tuple[Array, Array]:
    """Return the moments of any state, given that its total n is exactly, or at most, `most`.

    Weighting each pattern by zⁿ gives another Gaussian state, which is called tilted. ⟨f·zⁿ⟩ is the
    generating function times ⟨f⟩ in that state, and Wick's theorem gives the latter. That mean is a
    power series in z, whose coefficient of zⁿ is the share of ⟨f⟩ from the total n. A sum over a
    circle of z picks out the wanted coefficients. A complex z gives no physical state, but the
    formulas are analytic in z and still hold.

    Here f is sᵢ or sᵢsⱼ, and the generating function is G(z) = ⟨zⁿ⟩. The weights are normalised at
    the end, which divides by the chance of the condition.

    A real z is called a *tilt*. `totals.tilt_for(n)` is the tilt that brings the mean total to n,
    `totals.log_generating(z)` is log G(z), and `principal_axes.tilted(z)` gives the tilted state's
    X and d, which the loop below defines.
    """
    # A circle of p points cannot tell the total n from n + p. Its radius starts from the tilt at
    # which the mean total is `most`, so that the wanted totals are the likely ones and the sum does
    # not cancel. Under an upper limit, the likely totals may be lower, and the tilt is at most 1.
    m, points = state.modes, 4 * most + 8
    radius = state.totals.tilt_for(most) if exactly else min(1, state.totals.tilt_for(most))
    # Shrinking the radius damps the totals n + p that fold back by 10⁻¹². It magnifies rounding by
    # up to 10^(12·most/p), which the choice of p > 4·most keeps below 10³. The points are offset by
    # half a step, so that they form conjugate pairs, and only the upper half is computed.
    radius *= 1e-12 ** (1 / points)
    circle = radius * np.exp(2j * np.pi * (np.arange(points // 2) + 0.5) / points)
    wanted = np.arange(most if exactly else 0, most + 1)
    logs = np.array([state.totals.log_generating(z) for z in circle])[:, None]
    logs = logs - np.outer(np.log(circle), wanted)
    # By Cauchy's formula, a point z has the weight G(z)·Σ z⁻ⁿ over the wanted totals n, where G is
    # the generating function.
    weights = np.exp(logs - logs.real.max()).sum(axis=1)
    means, products = np.zeros(m), np.zeros((m, m))
    for z, weight in zip(circle, weights / weights.sum().real, strict=True):
        # The excess X is (covariance − I)/2 and the centre d is half the mean, for the 2m
        # quadratures (x, p) with ħ = 2. In normal order a count is the sum of u² over its mode's
        # two quadratures, for Gaussian u with the mean d and the covariance X/2. So ⟨uₐ²⟩ = Xₐₐ/2 +
        # dₐ², and the squares of u for a and b have the covariance X²/2 + 2·X·dₐ·d_b, with X taken
        # at (a, b). That is `wick`. Undoing the normal order adds the mean to the diagonal.
        excess, centre = state.principal_axes.tilted(z)
        mean = (excess.diagonal() / 2 + centre**2).reshape(2, m).sum(axis=0)
        wick = excess * (excess / 2 + 2 * np.outer(centre, centre))
        product = wick.reshape(2, m, 2, m).sum(axis=(0, 2)) + np.outer(mean, mean) + np.diag(mean)
        means += (weight * mean).real  # the lower half of the circle gives the conjugates
        products += (weight * product).real
    return means, products
