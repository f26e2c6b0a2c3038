"""Measure one mode whose state is φ(w) = p(w)·exp(b·w²/2 + g·w), for a polynomial p.

φ(a†)|0⟩ is the state, b is the mode's own edge, and g its loop. `reading.py` says where they and p
come from. `norm(z)` is |z|², and `times(z, x)` multiplies by a real number.

The Fock amplitudes fₙ of φ are defined by φ(w) = Σ fₙ·wⁿ/√n!. They are not normalised, and their
*weight* is Σ|fₙ|².

Probabilities are hafnians of a graph with a *vertex* for each photon that has been found. Its
*edges* are the quadratic coefficients in the state's exponent, and its *loops* the linear ones.

A counting detector's count is drawn from the Fock amplitudes. A threshold detector absorbs light
until its first photon, and what is left is heterodyned. Only an absorbed photon differentiates the
state and so adds a vertex to later hafnians. A click thus adds one, however many photons lie behind
it. See docs/methods.md.

`helper` and `inlined` compile a function for other compiled code to call. `fill_uniform` fills an
array with the uniform numbers in [0, 1) that a `Source` determines. In that, the key comes from the
seed, the attempt counts the tries at the shot, and each mode has a purpose of its own.
"""

import cmath
import math
from typing import TypeAlias

from gpugbs._backends.conditional import norm, times
from gpugbs._core.compiled.jit import helper, inlined
from gpugbs._core.random import fill_uniform
from gpugbs._core.types import Array
from gpugbs._states.fock import next_amplitude

# The purpose names one sequence of numbers within an attempt (see `_core/random.py`).
Source: TypeAlias = tuple[Array, int, int, int]  # of random numbers: key, shot, attempt and purpose

_TAIL = 1e-24  # the share of the weight that may be dropped: below rounding, even if terms cancel
_LARGE = 1e100  # the weight at which amplitudes are scaled down, so that they cannot overflow
# A rejection loop needs a fresh *round* of four random numbers for each try. Round k has the mode's
# purpose plus k times this step, which is too large to reach another mode's purpose. Round 0 is
# used by `reading.draw_reading`.
_NEXT_ROUND = 1 << 32


@helper
def radius(b: complex, g: complex, degree: int) -> float:
    """Return the radius R of the circle on which p is interpolated.

    The interpolation errs by a share of p's largest value on the circle. A smaller circle would
    have to be extrapolated, and a larger one would swamp the values that matter. So R is about as
    far out as the Gaussian's weight lies. An error in the coefficient of (w/R)^degree grows by
    √degree!/R^degree, the norm of (a†/R)^degree|0⟩, so a high degree widens the circle.
    """
    # `spread` is twice the variance of the Gaussian's Husimi function along its widest axis, plus
    # the square of its mean amplitude (g + b·conj g)/(1 − |b|²). Since √degree! is about
    # (degree/e)^(degree/2), an R² of degree/e would cancel the growth, and 3 stands in for e.
    spread = 1 / (1 - abs(b)) + norm(g + b * g.conjugate()) / (1 - norm(b)) ** 2
    return math.sqrt(max(spread, degree / 3))


@helper
def dark_chance(b: complex, g: complex) -> float:
    """Return the probability of no photon, for p = 1.

    It is 1 over the Gaussian's weight, exp((|g|² + Re(conj b·g²))/(1 − |b|²))/√(1 − |b|²).
    """
    gap = 1 - norm(b)
    return math.sqrt(gap) * math.exp(-(norm(g) + (b.conjugate() * g * g).real) / gap)


@helper
def interpolate(values: Array, roots: Array, coefficients: Array) -> None:
    """Find p's coefficients in powers of w/R, by a Fourier transform of its values at R·roots.

    For N values, `roots` must begin with the N roots of unity ωʲ = exp(2πi·j/N). The coefficient of
    the power k is then Σⱼ values[j]·ω^(−jk)/N. p is scaled so that its largest value is about 1,
    which changes no probability.
    """
    points, largest = len(values), 0.0
    for value in values:
        largest = max(largest, abs(value.real) + abs(value.imag))
    for power in range(points):
        total, at = 0j, 0
        for value in values:
            total += times(value, 1 / largest) * roots[at].conjugate()
            at += power - points * (at + power >= points)  # (at + power) mod points
        coefficients[power] = times(total, 1 / points)


@helper
def expand_gaussian(
    b: complex, g: complex, r: float, degree: int, roots: Array, out: Array
) -> tuple[int, int, float]:
    """Write the Fock amplitudes of exp(b·w²/2 + g·w) to `out`, as far as they can matter.

    That depends on p's degree and on its radius r, since p(a†) magnifies the tail. `roots` holds
    √n. The amplitudes may be scaled by a common factor.

    Return the index of the first that is not negligible, their number, and their weight Σ|aₙ|². The
    number is 0 if `out` is too short.
    """
    first, previous, current, weight = 0, 0j, 1 + 0j, 1.0
    # Far out, the weights fall geometrically, by about |b| for each photon. The whole tail is thus
    # about 1/(1 − |b|) times its first terms, which must therefore be below this share.
    floor = _TAIL * (1 - abs(b))
    out[0] = current
    # The last `degree` entries of `out` are left free for the photons that p adds.
    for n in range(1, len(out) - degree):
        # This is aₙ = (g·aₙ₋₁ + √(n − 1)·b·aₙ₋₂)/√n.
        previous, current = current, next_amplitude(b, g, previous, current, roots[n - 1], roots[n])
        out[n], weight = current, weight + norm(current)
        if weight > _LARGE:
            # Scale all amplitudes down, and move `first` past those that have become negligible.
            for earlier in range(first, n + 1):
                out[earlier] = times(out[earlier], _LARGE**-0.5)
            previous, current, weight = out[n - 1], out[n], weight / _LARGE
            while norm(out[first]) + norm(out[first + 1]) < 1 / _LARGE:
                first += 1
        # Two terms are tested together, since every other one is 0 if g is. By the choice of the
        # radius, r² is about the Gaussian's mean count or more.
        last = norm(current) + norm(previous)
        if n > r * r and last < floor * weight:  # beyond the peak, the amplitudes only fall
            # Each power of a†/r multiplies the weight at n by at most (n + degree)/r². The cap
            # keeps that factor finite.
            growth = min(((n + degree) / (r * r)) ** degree, 1e300)
            if last * growth < floor * weight:
                return first, n + 1, weight
    return 0, 0, 0.0


@helper
def apply_polynomial(
    coefficients: Array, r: float, gaussian: Array, first: int, roots: Array, out: Array
) -> float:
    """Compute out = p(a†)·gaussian by Horner's rule, from `first` on, and return its weight.

    The coefficients are those of the powers of a†/r, and `roots` holds √n. a† turns the amplitudes
    fₙ into √n·fₙ₋₁, so each pass runs downwards and can work in place. The amplitudes before
    `first` count as 0, and `gaussian` must end in as many zeros as p's degree.
    """
    degree, size = len(coefficients) - 1, len(gaussian)
    for n in range(first, size):
        out[n] = coefficients[degree] * gaussian[n]
    for power in range(degree - 1, -1, -1):
        coefficient = coefficients[power]
        for n in range(size - 1, first, -1):
            out[n] = times(out[n - 1], roots[n] * (1 / r)) + coefficient * gaussian[n]
        out[first] = coefficient * gaussian[first]
    weight = 0.0
    for n in range(first, size):
        weight += norm(out[n])
    return weight


@helper
def draw_count(amplitudes: Array, first: int, target: float) -> int:
    """Return the count at which the sum of |amplitude|² from `first` on passes `target`.

    If rounding leaves the sum short, the result is the last count whose amplitude is not 0.
    """
    count = first
    for n in range(first, len(amplitudes)):
        weight = norm(amplitudes[n])
        if weight > 0:
            count = n
            if weight > target:
                break
            target -= weight
    return count


@helper
def _draw_gamma(shape: int, source: Source, u: Array) -> float:
    """Draw from the distribution Gamma(shape), as Marsaglia and Tsang do (ACM TOMS 26, 363).

    It uses the odd rounds of random numbers, and leaves the even ones to `draw_remainder`. `u` is
    room for one round. The candidate is d·(1 + x/√(9d))³, for d = shape − 1/3 and a standard normal
    x, which comes from Box and Muller's formula. The test that accepts it is the paper's.
    """
    d, (key, shot, attempt, purpose) = shape - 1 / 3, source
    while True:
        fill_uniform(u, key, shot, attempt, purpose + _NEXT_ROUND)
        normal = math.sqrt(-2 * math.log(1 - u[0])) * math.cos(2 * math.pi * u[1])
        cube = (1 + normal / math.sqrt(9 * d)) ** 3
        if cube > 0 and math.log(1 - u[2]) < normal**2 / 2 + d * (1 - cube + math.log(cube)):
            return d * cube
        purpose += 2 * _NEXT_ROUND


@inlined
def surviving_share(count: int, uniform: float) -> float:
    """Draw η, the share of the light that is left when the first of `count` photons is absorbed.

    Each photon survives down to a uniform share, so η is the largest of `count` uniform numbers.
    Its cumulative distribution is η^count, which is inverted here.
    """
    return (1 - uniform) ** (1 / count)


@helper
def draw_remainder(
    amplitudes: Array, first: int, count: int, share: float, roots: Array, source: Source, u: Array
) -> complex:
    """Draw the z at which the light after a click is heterodyned, or return NaN on failure.

    If the first photon is absorbed when the share η of the light is left, the mode's state becomes
    φ′(√η·w), since taking a photon gives the derivative φ′, and losing no other scales w by √η.
    Heterodyning that gives z = √η·w with the density |φ′(z)|²·exp(−|z|²/η).

    Averaged over the angle, this is a mixture over the count, which has been drawn already. Given
    η, which is `share`, the count − 1 photons that remain make |z|²/η a Gamma(count) number, and
    `size` is that |z|. The angle then has the density |φ′(z)|², to which all counts contribute, and
    is drawn by rejection.

    `amplitudes` holds φ's Fock amplitudes fₙ from the index `first` on, and is overwritten. `roots`
    holds √n, and `u` is room for four uniform numbers.
    """
    size, (key, shot, attempt, purpose) = math.sqrt(share * _draw_gamma(count, source, u)), source
    # φ′(z) = Σ fₙ·n·zⁿ⁻¹/√n!. Each amplitude is replaced by its term at z = |z|, divided by the
    # `factor` |z|ⁿ⁻¹/√n! of n = count. The factors are built outward from there, so that none
    # overflows. The terms outside `low` … `high` are under 10⁻¹⁷ of the sum, and are lost in
    # rounding.
    low, high, bound = count, count, abs(amplitudes[count]) * count
    amplitudes[count], factor = times(amplitudes[count], count), 1.0
    for n in range(count + 1, len(amplitudes)):
        factor *= size / roots[n]
        amplitudes[n] = times(amplitudes[n], factor * n)
        term = math.sqrt(norm(amplitudes[n]))
        if term > 1e-17 * bound:
            high, bound = n, bound + term
    factor = 1.0
    for n in range(count - 1, max(first, 1) - 1, -1):
        factor *= roots[n + 1] / size
        amplitudes[n] = times(amplitudes[n], factor * n)
        term = math.sqrt(norm(amplitudes[n]))
        if term > 1e-17 * bound:
            low, bound = n, bound + term
    # `bound` is the sum of the terms' sizes, so |φ′| exceeds it at no angle. An angle is kept with
    # the chance |φ′/bound|², which Horner's rule gives in powers of `turn`. A round tries two
    # angles.
    while 0 < bound < math.inf:
        purpose += 2 * _NEXT_ROUND
        fill_uniform(u, key, shot, attempt, purpose)
        for at in (0, 2):
            turn, total = cmath.rect(1.0, 2 * math.pi * u[at]), 0j
            for n in range(high, low - 1, -1):
                total = total * turn + amplitudes[n]
            if norm(times(total, 1 / bound)) >= u[at + 1]:
                return times(turn, size)
    return complex(math.nan, 0)
