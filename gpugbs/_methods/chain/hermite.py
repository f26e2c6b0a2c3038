"""Draw a number x whose density is F(x)·exp(−x²/2), for a polynomial F that is nowhere negative.

The density is a finite sum of the Hermite functions ψₙ(x) = hₙ(x)·exp(−x²/2), which are
orthonormal. Its coefficients therefore follow from F's values by a quadrature, with no
ill-conditioned system to solve as for powers of x. Its integral has a closed form, which is
inverted by Newton's method.

Here hₙ is the Hermite polynomial of degree n, scaled so that ∫hₙ²·exp(−x²) = 1. F need not be
normalised. `subtraction.py` draws its numbers so.

`kernel` and `helper` compile a function with numba, the latter for calls from compiled code only.
Such code cannot allocate arrays, and a division by zero raises no error in it.
"""

import math
from functools import cache

import numpy as np

from gpugbs._core.compiled.jit import helper, kernel
from gpugbs._core.types import Array

_H0 = math.pi**-0.25  # the constant polynomial h₀
_FAR = 40.0  # beyond this, exp(−x²/2) is zero in double precision
# The search for x ends once the integral is within the share _CLOSE of the whole from its target,
# which is not far above rounding. The chosen limit on its steps ensures that it ends in any case.
_MOST_STEPS, _CLOSE = 100, 1e-13


@cache
def _rule(degree: int) -> tuple[Array, Array]:
    """Return Gauss's nodes, and the matrix that turns F's values there into the coefficients.

    F = Σ cₙ·hₙ has cₙ = ∫F·hₙ·exp(−x²). The product has at most twice F's degree, so Gauss and
    Hermite's rule with degree + 1 nodes is exact for it: cₙ = Σⱼ weightⱼ·hₙ(xⱼ)·F(xⱼ).
    """
    nodes, weights = np.polynomial.hermite.hermgauss(degree + 1)
    # The list starts with h₋₁ = 0 and h₀, and grows by the polynomials' three-term recurrence.
    h = [0 * nodes, _H0 + 0 * nodes]
    for n in range(degree):
        h.append(math.sqrt(2 / (n + 1)) * nodes * h[-1] - math.sqrt(n / (n + 1)) * h[-2])
    return nodes, np.array(h[1:]) * weights


def nodes(degree: int) -> Array:
    """Return the points at which `draw` needs the values of a polynomial of this degree."""
    return _rule(degree)[0]


def draw(values: Array, uniforms: Array) -> Array:
    """Draw one x for each row of F's values at the nodes.

    The result has three rows: x, F(x), and the mean of F for a standard normal argument. The last
    two let the caller check its digits. It draws several numbers in turn, and each F is a mean over
    the later ones, so one draw's F(x) must reappear as the next draw's mean.

    `values` is draws × (degree + 1), and `uniforms` has a uniform number for each draw. The result
    has a column for each.
    """
    degree, out = values.shape[1] - 1, np.empty((3, len(values)))
    roots, coefficients = np.sqrt(np.arange(degree + 2.0)), np.empty(degree + 1)
    _draw_rows(values, np.ascontiguousarray(uniforms), _rule(degree)[1], roots, coefficients, out)
    return out


@helper
def _density_and_integral(coefficients: Array, roots: Array, x: float) -> tuple[float, float]:
    """Return Σ cₙ·ψₙ(x) and its integral from −∞, by the recurrences of ψₙ and of ψₙ′.

    `roots` holds √n. In the loop, `psi` is ψₙ(x) and `area` is its integral up to x, while
    `earlier` and `earlier_area` are the same for ψₙ₋₁.
    """
    earlier, psi = 0.0, _H0 * math.exp(-x * x / 2)
    earlier_area, area = 0.0, _H0 * math.sqrt(math.pi / 2) * math.erfc(-x / math.sqrt(2))
    density = integral = 0.0
    for n in range(len(coefficients)):
        density += coefficients[n] * psi
        integral += coefficients[n] * area
        # ψₙ₊₁ = up·x·ψₙ − down·ψₙ₋₁, and also ψₙ₊₁ = down·ψₙ₋₁ − up·ψₙ′, which integrates.
        down, up = roots[n] / roots[n + 1], math.sqrt(2) / roots[n + 1]
        earlier_area, area = area, down * earlier_area - up * psi
        earlier, psi = psi, up * x * psi - down * earlier
    return density, integral


@kernel
def _draw_rows(
    values: Array, uniforms: Array, transform: Array, roots: Array, coefficients: Array, out: Array
) -> None:
    """Fill `out` as `draw` describes, by solving integral(x) = uniform·whole for each row.

    `transform` is the matrix of `_rule`, `roots` holds √n, and `coefficients` is scratch memory.
    """
    for row in range(len(values)):
        for n in range(len(coefficients)):
            coefficients[n] = 0
            for node in range(len(coefficients)):
                coefficients[n] += transform[n, node] * values[row, node]
        # `whole` is the integral over all x. The solution always lies between `low` and `high`, and
        # a step that would leave them is replaced by a bisection.
        _, whole = _density_and_integral(coefficients, roots, _FAR)
        low, high, x, density = -_FAR, _FAR, 0.0, 0.0
        for _ in range(_MOST_STEPS):
            density, integral = _density_and_integral(coefficients, roots, x)
            excess = integral - uniforms[row] * whole
            # Written in this way, the test also ends the search if `excess` is NaN.
            if not abs(excess) > _CLOSE * whole:
                break
            low, high = (low, x) if excess > 0 else (x, high)
            # Newton's step is kept short, since the density may nearly vanish between its peaks.
            # The limit of 1 is chosen, and is the width of exp(−x²/2).
            x -= math.copysign(min(abs(excess / density), 1.0), excess)
            if not low < x < high:
                x = (low + high) / 2
        # The density is F(x)·exp(−x²/2), and the standard normal one is exp(−x²/2)/√(2π).
        out[0, row], out[1, row] = x, density * math.exp(x * x / 2)
        out[2, row] = whole / math.sqrt(2 * math.pi)
