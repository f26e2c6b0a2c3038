"""Compare shots with exact marginal distributions. This is the stated error's second source.

Nothing here shares an approximation with the sampler, or knows how the shots were drawn. For single
modes, pairs, the total and its parity, it looks for the range of values whose share of the shots is
furthest from its exact probability. That gap is Kuiper's statistic, and the variation distance is
at least as large. These features show only a part of the distance, so the estimate supposes that
the same share of the other shots is wrong in ways that they miss. The rule is chosen, and is no
bound.

    estimate = gap + (1 − gap)·gap = 1 − (1 − gap)²

The *stated error* is the cavity method's estimate of the variation distance between its samples and
exact ones (`error.py`). Its first source is an approximate audit of the shots' steps, and the
larger of the two is stated. A *table* is the exact distribution of one or two counts, and
`distance_between` takes exact shots in its place. The sizes and thresholds below are chosen, and
not derived.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from gpugbs._core.types import Array
from gpugbs._states.generating import Functional
from gpugbs._states.moments import Moments
from gpugbs._states.state import State

_MODES, _PAIRS = 16, 8  # how many single modes and pairs are compared
_WIDTHS, _LEAST_POINTS = 8, 8  # a table spans so many standard deviations, and so many counts more
_MOST_POINTS = 1 << 14  # a shorter table is still exact, but tells less
_MOST_ENTRIES = 1 << 19  # in the tables of all pairs together
# Noise gives any one range so large a log-likelihood ratio with a probability of about e⁻²⁰. That
# must be tiny, since the worst of very many ranges is picked.
_SIGNIFICANT = 20.0
# An exact table is treated as a sample of so many shots, which allows for its rounding.
_TABLE_SHOTS = 1e12


class Comparison(NamedTuple):
    """The values that one or two counts took in some shots, beside their exact distribution.

    An *entry* is one possible value of those counts. Entries may repeat, so a list of exact shots
    with equal chances serves too.
    """

    observed: Array  # shots × counts
    values: Array  # entries × counts
    chances: Array  # of each entry


def distance_from_state(state: State, counts: Array) -> tuple[float, float]:
    """Estimate the shots' distance from the state's photon counts, and its standard error.

    `counts` is shots × modes, and holds the photons in the state's modes, before any detector. Both
    results are 0 if the shots show nothing beyond their noise.
    """
    return _estimate(_with_tables(state, counts), np.array([len(counts), _TABLE_SHOTS]))


def distance_between(shots: Array, exact: Array) -> tuple[float, float]:
    """Estimate the distance of shots from exact ones, as `distance_from_state` does.

    Both arrays are shots × detectors. They are compared in every detector, in the most correlated
    pairs, in the total and in its parity.
    """
    chances, covariance = np.full(len(exact), 1 / len(exact)), np.atleast_2d(np.cov(exact.T))
    subsets = [[mode] for mode in range(exact.shape[1])] + _strongest_pairs(covariance)
    totals, exact_totals = (each.sum(axis=1, keepdims=True) for each in (shots, exact))
    comparisons = [Comparison(shots[:, modes], exact[:, modes], chances) for modes in subsets]
    comparisons += [Comparison(totals, exact_totals, chances)]
    comparisons += [Comparison(totals % 2, exact_totals % 2, chances)]
    return _estimate(comparisons, np.array([len(shots), len(exact)]))


def _estimate(comparisons: Iterable[Comparison], shots: Array) -> tuple[float, float]:
    """Return the distance and its standard error, from the largest gap that noise cannot explain.

    `shots` has two numbers: those of the shots behind the observed and behind the exact shares. The
    result is (0, 0) if no gap is significant.
    """
    # `shares` is ranges × 2, with the observed and the exact share of each range. `pooled` is the
    # best common value of the two. It is kept off 0 and 1, where the logarithms would diverge.
    shares = np.array([pair for each in comparisons for pair in _worst_ranges(each)]).clip(0, 1)
    pooled = (shares @ shots / shots.sum()).clip(1e-15, 1 - 1e-15)[:, None]
    # This is the log-likelihood ratio of two separate shares against a common one. Each side adds
    # its shots times the relative entropy of its share from the pooled one.
    evidence = (rel_entr(shares, pooled) + rel_entr(1 - shares, 1 - pooled)) @ shots
    gaps = np.ptp(shares, axis=1) * (evidence > _SIGNIFICANT)
    if not (gap := float(gaps.max())):
        return 0.0, 0.0
    worst = shares[gaps.argmax()]
    # The estimate is 1 − (1 − gap)². Its error is that of the gap, from two binomial shares, times
    # the slope 2·(1 − gap).
    return gap * (2 - gap), 2 * (1 - gap) * math.sqrt(np.sum(worst * (1 - worst) / shots))


def _worst_ranges(comparison: Comparison) -> Iterator[tuple[float, float]]:
    """Yield the observed and the exact share of the range of values in which they differ most.

    It does so for one count, or for three combinations of two: their sum, their difference, and
    what the first leaves unexplained of the second. Strongly correlated counts lie along a narrow
    ridge, and the last combination runs across it.
    """
    observed, values, chances = comparison
    directions = [[1.0]]
    if values.shape[1] == 2:
        # The slope is that of the regression of the second count on the first, in the exact
        # distribution. The floor serves a first count that does not vary.
        first, second = (values - chances @ values).T
        slope = chances @ (first * second) / max(chances @ first**2, 1e-9)
        directions = [[1, 1], [1, -1], [-slope, 1]]
    # Each row has one combination, rounded to whole numbers, for the shots and then for the
    # entries. It is shifted to start at 0, so that `bincount` can make both histograms.
    for combined in np.rint(np.array(directions) @ np.vstack([observed, values]).T):
        seen, listed = np.split((combined - combined.min()).astype(int), [len(observed)])
        size = int(np.ptp(combined)) + 1
        found = np.bincount(seen, minlength=size).cumsum() / len(seen)
        exact = np.bincount(listed, chances, size).cumsum()
        # `found` and `exact` are cumulative distributions. The range with the largest gap lies
        # between the lowest and the highest point of their difference.
        low, high = sorted([(found - exact).argmin(), (found - exact).argmax()])
        yield found[high] - found[low], exact[high] - exact[low]


def _strongest_pairs(covariance: Array) -> list[list[int]]:
    """Return the pairs of counts that are most strongly correlated, the strongest first.

    There are at most _PAIRS of them, each as [i, j] with i < j. The correlations are rounded to
    nine digits, so that rounding errors do not decide between pairs that are equal by symmetry.
    """
    spreads = np.sqrt(covariance.diagonal().clip(1e-30))
    pairs = np.tril_indices(len(covariance), -1)
    correlations = np.abs(covariance / np.outer(spreads, spreads))[pairs].round(9)
    return np.column_stack(pairs[::-1])[(-correlations).argsort(kind="stable")[:_PAIRS]].tolist()


def _with_tables(state: State, counts: Array) -> Iterator[Comparison]:
    """Compare the total, its parity, and the modes that scatter most, alone and in pairs.

    Each table comes from the generating function F(z) = ⟨zⁿ⟩ at the roots of unity (see `_folded`).
    """
    totals = counts.sum(axis=1, keepdims=True)
    # A table of two points holds the total modulo 2, which is its parity. Light that comes in pairs
    # favours even totals, which a range of neighbouring totals hardly shows. The result of
    # `log_generating` is log F up to a constant, which F(1) = 1 fixes. `state.totals` is the exact
    # distribution of the total number of photons.
    for points in (2, _points(float(totals.std()))):
        logs = np.array([state.totals.log_generating(z) for z in (1, *_circle(points))])
        generating = np.exp(logs[1:] - logs[0])
        yield _folded(totals, generating.real + generating.imag, np.array([state.totals.mean()]))
    chosen = np.sort((-counts.var(axis=0)).argsort(kind="stable")[:_MODES])
    # `linear_form` holds either the moments or the optics that make the state. Reducing it first
    # spares computing the moments of all modes. From here on, `modes` are indices into `chosen`.
    # `reduced` keeps the given modes, and traces the others out. `Moments` are the means and the
    # covariances of the modes' amplitudes, which define a Gaussian state.
    moments = state.linear_form.reduced(chosen)
    moments = moments if isinstance(moments, Moments) else moments.moments()
    covariance, room = moments.count_covariance(), _MOST_ENTRIES
    for modes in [[mode] for mode in range(len(chosen))] + _strongest_pairs(covariance):
        points = _points(math.sqrt(abs(covariance.diagonal()[modes].max())))
        # A pair's table has points² entries. Pairs are compared until those have used up the room.
        if len(modes) == 1 or (room := room - points**2) >= 0:
            own = moments.reduced(np.array(modes))
            yield _folded(counts[:, chosen[modes]], _transform(own, points), own.mean_counts())


def _points(spread: float) -> int:
    """Return the length of the table for a count with this standard deviation."""
    return min(int(_WIDTHS * spread) + _LEAST_POINTS, _MOST_POINTS)


def _circle(points: int) -> Array:
    """Return the roots of unity exp(2πi·k/points), for k from 0 to points − 1."""
    return np.exp(2j * np.pi * np.arange(points) / points)


def _transform(moments: Moments, points: int) -> Array:
    """Return Re F + Im F for the generating function F, with each mode's argument on a circle.

    F is ⟨∏ zᵢ^nᵢ⟩, and the result has an axis for each mode. `grid` (see `_states/generating.py`)
    takes the values of 1 − z and a weight for each mode and point. It returns the real part of F
    times the modes' weights. So it cannot give the complex F, but the real numbers Re F + Im F
    determine the distribution just as well (see `_folded`).
    """
    # `amplitude` has each mode's ⟨a⟩, and gives only the number of modes here.
    weights = np.ones((len(moments.amplitude), points), dtype=complex)
    # The real part of (1 − i)·F is Re F + Im F.
    weights[0] = 1 - 1j
    return State(moments).generating.grid(Functional(1 - _circle(points), weights))


def _folded(observed: Array, transform: Array, means: Array) -> Comparison:
    """Compare counts modulo the length of `transform`, which is their exact Hartley transform.

    A transform on so many points gives the distribution of the remainders with no cut-off. Each
    remainder is listed as the count near the mean that has it, so that neighbours stay together.

    For N points, that transform is H_k = Σₙ pₙ·(cos + sin)(2π·k·n/N), which is Re F + Im F at the
    roots of unity. `observed` is shots × counts, and `transform` has an axis for each count. In the
    result, all values are measured from `lowest`, the start of a window of N counts about the mean.
    """
    spectrum, points = np.fft.fftn(transform) / transform.size, len(transform)
    lowest = (means - points / 2).clip(0).astype(int)
    remainders = np.indices(transform.shape).reshape(transform.ndim, -1).T
    # The Hartley transform is its own inverse, apart from the division by its size. It is the real
    # part of the Fourier transform minus the imaginary part.
    chances = (spectrum.real - spectrum.imag).ravel()
    return Comparison((observed - lowest) % points, (remainders - lowest) % points, chances)
