"""Add up the terms of a split sweep, and make sure that the sum has nine digits.

The *sweep* is the algorithm that finds at once all *cofactors*, the hafnians with one vertex left
out. A sweep that is too large for the memory is *split*, by taking q pairs of vertices out of the
hafnian. A Gaussian integral removes them, and leaves a function of x in which the power of xⱼ says
how often pair j is used. The hafnian uses each pair once.

The wanted value is the coefficient of x₁·…·x_q in a power series (see `terms.py`), which is
evaluated at xⱼ = ±ε. The mean over the signs, weighted by their product, keeps the powers of ε that
are q, q + 2, q + 4 …, and a Fourier transform over K phases of ε tells the first K of them apart.
The first is wanted. The others show how fast the series falls, and so how much the later ones add
to it. A small ε makes that small, but magnifies rounding by ε^−q.

A *term* is the smaller hafnian problem for one choice of x. Terms come divided by ∏xⱼ, so their
mean over the signs is a series in ε², and *power k* below is its part with ε^(2k). Power 0 is the
result. That is a vector of cofactors. Their product with the *last row*, the edges and the loop of
one more vertex, is the hafnian with that vertex.

A `Problem` has the matrix `edges` and the vector `loops` (or None), and its `vertices` index those,
with the 2q removed ones first. `within_q` is the edges among those 2q. `terms(problem, x)` takes x
as terms × q, and returns a row of cofactors for each term.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from gpugbs._backends.split.terms import Problem
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array

Terms = Callable[[Problem, Array], Array]  # as `Problem.terms`, on some device

# This is K for each q, at the first try. It grows with q, since a larger q needs a larger ε to hold
# rounding down, and the series then falls more slowly. The values are starting guesses: a larger K
# costs more terms, and one that is too small costs another try.
PHASES = (1, 3, 3, 4, 5, 6, 8, 9, 11, 13, 15)
_TOLERANCE = 1e-9  # the relative error that is accepted
# A hafnian gets nine digits if it is at most this chosen factor below the norm of the products
# row[w]·cofactors[w] that add up to it.
_CANCELLING = 30
LAST_ROW_ERROR = _TOLERANCE / _CANCELLING  # the error of a smaller one, as a share of that norm
# This is the relative rounding error that one term is assumed to have, some twenty times the
# spacing of doubles.
_ROUNDING = 4e-15
_SAFETY = 4.0  # a chosen margin on the extrapolated size of the later powers
_TRIES, _MOST_PHASES = 4, 48  # chosen limits, which bound the time before a refusal


def cofactors(problem: Problem, terms: Terms, row: Array | None) -> Array:
    """Return the problem's cofactors to nine digits, or raise a `CapacityError`.

    With a `row`, the nine digits are those of the hafnian row·cofactors. If a try falls short, the
    next one has a better `radius` |ε| and more phases.

    The result and the `row` have an entry for each of the problem's vertices, and a last one for
    the loop, whose cofactor is the loop hafnian of all those vertices. With q = 0 nothing was taken
    out, and the one term is the result.
    """
    if (q := problem.q) == 0:
        return terms(problem, np.zeros((1, 0)))[0]
    edges, phases = problem.edges[np.ix_(problem.vertices, problem.vertices)], PHASES[q]
    # Each xⱼ comes with an edge or with two loops, so the series is roughly one in ε·strength.
    strength = np.linalg.norm(edges - np.diag(edges.diagonal()), 2)
    if problem.loops is not None:
        strength += np.mean(np.abs(problem.loops[problem.vertices]) ** 2)
    # The series converges while |ε| times the norm of the edges among the removed vertices is below
    # 1, since a term inverts I − S·`within_q`, for a matrix S of the norm |ε|. That product is held
    # to 0.6, a choice well within that limit, and |ε| is held to 1.
    widest = 0.6 / max(float(np.linalg.norm(problem.within_q, 2)), 0.6)
    # With K phases, the higher powers add about ε^(2K), and rounding adds about 10⁻¹⁶/ε^q. The
    # first radius makes the two about equal. The 1.4 is a chosen factor, and the check below does
    # not rely on it.
    radius = min(1.4 * 1e-16 ** (1 / (2 * phases + q)) / max(float(strength), 1.0), widest)
    signs, weights = np.array(list(itertools.product((1, -1), repeat=q))), 1 if row is None else row
    for _ in range(_TRIES):
        # The phases of ε cover half a circle, so those of ε² cover a whole one.
        turns = np.exp(1j * np.pi * np.arange(phases) / phases)
        values = terms(problem, (radius * turns[:, None, None] * signs).reshape(-1, q))
        series = np.fft.fft(values.reshape(phases, len(signs), -1).mean(axis=1), axis=0) / phases
        # `series` is powers × cofactors. `sizes` has the norm of each power, and `typical` the root
        # mean square of the terms' norms. Both weigh each cofactor by its entry of the row.
        sizes = np.linalg.norm(series * weights, axis=1)
        typical = float(np.linalg.norm(values * weights)) / math.sqrt(len(values))
        if not math.isfinite(typical):
            break
        if typical == 0:
            return series[0]
        # The terms' errors are taken as independent, so their mean has 1/√(their number) of one.
        rounding = _ROUNDING * typical / math.sqrt(len(values))
        # The small addition only keeps the sizes from being 0, since `_trend` divides by them.
        last, fall = _trend(sizes + rounding / 1000, rounding)
        # The transform cannot tell power K from power 0, which is the result. The size of power K
        # is extrapolated from the last power that stands clear of the rounding.
        leak = _SAFETY * sizes[last] * min(fall, 1.0) ** (phases - last)
        # If the later powers have sunk below 4·rounding, power K is taken to be below that too.
        error = rounding + (leak if last == phases - 1 else min(leak, 4 * rounding))
        size = sizes[0] if row is None else max(abs(series[0] @ row), sizes[0] / _CANCELLING)
        if error <= _TOLERANCE * size:
            return series[0]
        # A value within ten errors of 0 may truly be 0, and could never get nine digits. It is
        # judged against `nothing` instead, a hundredth of the size that it would have without
        # cancelling. The factor radius^q undoes the terms' division by ∏xⱼ.
        nothing = 0.0
        if size <= 10 * error:
            nothing = max(typical * radius**q, _uncancelled(problem, terms, row)) / 100
        if error <= _TOLERANCE * nothing:
            return 0 * series[0]  # nothing is left of terms that cancel to eleven digits
        # Take the radius at which rounding is just small enough, and the phases that it needs. The
        # goal is a tenth of the tolerance, as a margin. If the radius grows by the factor `change`,
        # rounding shrinks by change^q, and power k grows by change^(2k). The radius must stay
        # within `widest`, and each power must still be at most half of the one before.
        goal = _TOLERANCE / 10 * max(size, nothing)
        change = min((rounding / goal) ** (1 / q), widest / radius, math.sqrt(0.5 / fall))
        # `tail` is the power `last` at the new radius, and it falls to the goal at the power
        # `needed`.
        tail = _SAFETY * (sizes[last] + rounding) * change ** (2 * last)
        needed = last + math.ceil(math.log(goal / tail) / math.log(fall * change**2))
        radius, phases = radius * change, min(max(needed, phases + 1), _MOST_PHASES)
    raise CapacityError(
        f"a hafnian that is split {1 << q} ways cannot be computed to nine digits; "
        "it needs more memory"
    )


def _uncancelled(problem: Problem, terms: Terms, row: Array | None) -> float:
    """Return the size that a term would have if its matchings had random phases.

    The squared moduli of the matchings would then add up, and their sum is the hafnian of the
    entries' squared moduli. The term is that at x = 0, which just lacks the 2q removed vertices.
    """
    loops = None if problem.loops is None else np.abs(problem.loops) ** 2 + 0j
    # The last argument is q, which is 0 since nothing more is taken out.
    rest = Problem(np.abs(problem.edges) ** 2 + 0j, loops, problem.vertices[2 * problem.q :], 0)
    squares = np.abs(terms(rest, np.zeros((1, 0)))[0])
    return math.sqrt(squares.sum() if row is None else squares @ np.abs(row[2 * problem.q :]) ** 2)


def _trend(sizes: Array, rounding: float) -> tuple[int, float]:
    """Return the last power that stands clear of the rounding, and the ratio of adjacent powers.

    `sizes` has the positive size of each power, and at least three of them. A power is clear if it
    is over 4 times the rounding, which is a chosen margin, and the powers 0 and 1 always count as
    clear. The ratio is that of the last step or the geometric mean of all steps, whichever shows
    the slower fall.
    """
    last = int(np.flatnonzero(np.append([1, 1], sizes[2:] > 4 * rounding))[-1])
    first = int(sizes[1] > sizes[0])  # the wanted one may be small by chance
    last = max(last, first + 1)
    overall = (sizes[last] / sizes[first]) ** (1 / (last - first))
    return last, max(sizes[last] / sizes[last - 1], overall)
