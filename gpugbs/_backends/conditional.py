"""Build the state of one mode, given all the others, and draw its photon count.

The cavity method (docs/cavity.md) draws a shot one mode at a time, and it and its audit both end
such a step here. The state of the mode at hand, its *conditional*, is

    p(a† − w₀)·exp(E·a†²/2 + ℓ·a†)|0⟩

and is not normalised. Below, w stands for a†. The *self-edge* E squeezes the mode, and the *field*
ℓ displaces it. The photons that were drawn in earlier modes multiply the Gaussian state by their
loop hafnian, a polynomial in w whose work doubles with each photon. So only a few are treated
*exactly*, and they give p. The others are *mean fields*: the logarithm of their factor is expanded
to second order, so they only change E, ℓ and the exact photons' edges and loops.

That expansion is about the *centre* w₀. A shot begins by heterodyning every mode, and each step
replaces one outcome by a count. The sampler takes the conjugate of that outcome for w₀, since it
was drawn from the mode's own light, and so lies where the expansion has to be good.

A conditional is stored as one complex array, with E at the index SELF_EDGE, ℓ at FIELD, w₀ at
CENTRE, the degree of p at DEGREE, and p's coefficients in rising powers from COEFFICIENTS on. Given
the conditional, the draw is exact.

A *loop hafnian* sums over all ways to pair up some of the photons. Each pair gives a factor, its
*edge*, and each photon that stays unpaired gives its *loop*.

The *audit* estimates the method's error, by repeating its steps with far more exact photons. The
decorators `helper` and `inlined` have numba compile a function for other compiled code, and the
latter has it merged into each caller.
"""

import math

import numpy as np

from gpugbs._backends.tasks.cavity import (
    CENTRE,
    COEFFICIENTS,
    DEGREE,
    FIELD,
    LEAST_DENOMINATOR,
    MOST_CANCELLATION,
    SELF_EDGE,
    TAIL_WIDTHS,
    TOO_HARD,
)
from gpugbs._core.compiled.jit import helper, inlined
from gpugbs._core.types import Array
from gpugbs._states.fock import next_amplitude


@inlined
def norm(z: complex) -> float:
    """Return |z|²."""
    return z.real * z.real + z.imag * z.imag


@inlined
def times(z: complex, factor: float) -> complex:
    """Multiply by a real number, without the cost of a complex product."""
    return complex(z.real * factor, z.imag * factor)


@inlined
def response(field: complex, edge: complex, photons: int) -> tuple[complex, complex]:
    """Return μ_s and μ_{s−1} − μ_s for a mode with s photons, the field G and the self-edge Λ.

    The mode's amplitude is the loop hafnian H_s of s equal photons with the loop G and the edge Λ.
    It is a Hermite polynomial, with H_j = G·H_{j−1} + (j − 1)·Λ·H_{j−2}. Its logarithmic derivative
    by G is μ_j = j·H_{j−1}/H_j, so the μ obey μ_j = j/(G + Λ·μ_{j−1}). The next derivative χ is the
    product of the two returned values.

    If the other modes add δ to its field, the mode's amplitude thus changes by the factor
    exp(μ_s·δ + χ·δ²/2) to second order (docs/cavity.md). The tiny LEAST_DENOMINATOR keeps the μ
    finite at a zero of H.
    """
    last = before = 0j
    for j in range(1, photons + 1):
        ratio = field + edge * last
        before, last = last, times(ratio.conjugate(), j / (norm(ratio) + LEAST_DENOMINATOR))
    return last, before - last


@helper
def set_conditional(out: Array, edges: Array, loops: Array, photons: int, table: Array) -> None:
    """Fill in the conditional `out`, given the exact photons and the mean fields.

    `edges` and `loops` have the indices 0 … photons − 1 for the exact photons, and the index
    `photons` for the mode at hand, k. Only the lower triangle of `edges` is read. Both include the
    mean fields, and the loops are those at w = w₀. So p(δ) is the loop hafnian of the photons with
    the loops + δ·(their edges to the mode), where δ = w − w₀.

    On entry `out` must hold w₀, and in the place of E the self-edge B_kk that the mode has without
    mean fields. `table` is scratch for 2^(photons + 1) numbers. The caller must keep the size of
    the mode's self-edge in `edges` below 1, or else the state has no norm.
    """
    # Without mean fields the exponent is B_kk·w²/2 + g·w, with the mode's own loop g. They add
    # (L − g)·δ + R·δ²/2, where L = loops[photons] and R = edge − own. Collecting the powers of w
    # gives E = B_kk + R and ℓ = L − R·w₀.
    own, edge = out[SELF_EDGE], edges[photons, photons]
    out[SELF_EDGE], out[FIELD] = edge, loops[photons] - (edge - own) * out[CENTRE]
    out[DEGREE] = photons
    # For each subset of the photons, the table gets its loop hafnian and the product of its edges
    # to the mode. Bit i of the index says whether photon i is in the subset.
    size = 1 << photons
    hafnians, links = table[:size], table[size : 2 * size]
    hafnians[0] = links[0] = 1
    # Each new photon doubles the table. It either takes its loop or is paired with an earlier one.
    for new in range(photons):
        half, loop, link = 1 << new, loops[new], edges[photons, new]
        grown, linked = hafnians[half:], links[half:]
        for subset in range(half):
            grown[subset], linked[subset] = loop * hafnians[subset], link * links[subset]
        for partner in range(new):
            bit, edge = 1 << partner, edges[new, partner]
            for rank in range(half >> 1):
                # This inserts a 0 at the partner's bit, by doubling the part of `rank` from that
                # bit up. Unsigned indices spare numba its test for negative ones.
                without = np.uint64(rank + (rank & -bit))
                grown[without + np.uint64(bit)] += edge * hafnians[without]
    # In a term of p, each photon of some subset is linked to the mode and gives one factor δ. The
    # other photons, the subset size − 1 − subset, give their loop hafnian. `power` follows the
    # number of members as the subsets are counted through in binary.
    p = out[COEFFICIENTS:]
    for power in range(photons + 1):
        p[power] = 0
    power = 0
    for subset in range(size):
        p[np.uint64(power)] += links[subset] * hafnians[np.uint64(size - 1 - subset)]
        power += 1
        while subset & 1:  # the next subset lacks these members
            power, subset = power - 1, subset >> 1


@inlined
def _polynomial_weight(conditional: Array, alpha: complex, v: Array) -> float:
    """Return ‖p(a† − w₀)|G⟩‖², where G is the conditional without p, normalised, and α = ⟨a⟩ in G.

    G is the vacuum of a mode b with a† = conj α + (b† + conj E·b)/√(1 − |E|²), so Horner's rule
    needs only degree + 1 Fock states of b. `v` is scratch for degree + 2 numbers.
    """
    edge, degree = conditional[SELF_EDGE], int(conditional[DEGREE].real)
    shift, gain = alpha.conjugate() - conditional[CENTRE], 1 / math.sqrt(1 - norm(edge))
    back = times(edge.conjugate(), gain)
    for n in range(degree + 2):
        v[n] = 0  # the coefficient of b†ⁿ|G⟩
    for power in range(degree, -1, -1):
        # Multiply the vector by a† − w₀ = shift + gain·b† + back·b, and add p's coefficient to
        # v[0]. Since b·b†ⁿ|G⟩ = n·b†ⁿ⁻¹|G⟩, the new v[n] is
        # gain·v[n − 1] + shift·v[n] + (n + 1)·back·v[n + 1]. `below` carries the first of these
        # terms up from the last n.
        below = conditional[COEFFICIENTS + power]
        for n in range(degree - power + 1):
            below, v[n] = times(v[n], gain), below + shift * v[n] + times(back * v[n + 1], n + 1)
    # The squared norm is Σ n!·|v[n]|², which is summed by Horner's rule too.
    weight = 0.0
    for n in range(degree, -1, -1):
        weight = weight * (n + 1) + norm(v[n])
    return weight


@helper
def find_count(conditional: Array, target: float, chances: Array, scratch: Array) -> int:
    """Return the count at which the cumulative probability passes `target`.

    A uniform random `target` thus draws a count. The state's norm has a closed form, so no cut-off
    is needed. The probabilities up to that count are listed in `chances`, as far as that array
    reaches, and it may be empty. `scratch` needs room for degree + 2 complex numbers.

    The result is TOO_HARD, which is negative, if p cancels too heavily against a bright mode. That
    is, if the state's norm is MOST_CANCELLATION times smaller than p's terms, or is not finite.
    """
    edge, field, centre = conditional[SELF_EDGE], conditional[FIELD], conditional[CENTRE]
    degree, p, gap = int(conditional[DEGREE].real), conditional[COEFFICIENTS:], 1 - norm(edge)
    # The Gaussian part obeys a|G⟩ = (E·a† + ℓ)|G⟩, so its mean solves α = E·conj α + ℓ.
    alpha = times(field + edge * field.conjugate(), 1 / gap)
    weight = _polynomial_weight(conditional, alpha, scratch)
    size = math.sqrt(norm(alpha))
    bound = 0.0
    # `bound` adds up the sizes of p's terms, as far from w₀ as the mode's light lies. The 2 is a
    # chosen allowance for the light's width about α. The same loop clears `scratch`.
    reach = size + math.sqrt(norm(centre)) + 2
    for power in range(degree, -1, -1):
        bound, scratch[power] = bound * reach + abs(p[power].real) + abs(p[power].imag), 0
    if not (bound / MOST_CANCELLATION) ** 2 < weight < math.inf:
        return TOO_HARD
    # Without p, the state has the squared norm exp(Re(conj ℓ·α))/√(1 − |E|²).
    exponent, factor = (field.conjugate() * alpha).real, math.sqrt(gap) / weight
    unit = factor * math.exp(-exponent)
    # `unit` turns a squared amplitude into a probability. The search ends TAIL_WIDTHS widths of
    # about 1/√gap beyond |α|, and one more for each power of p, or at the largest 32-bit count.
    farthest = (size + (TAIL_WIDTHS + degree) / math.sqrt(gap)) ** 2
    # `current` and `previous` are the Fock amplitudes of the Gaussian part at this count and at the
    # one before, and `root` is √count.
    previous, current, root, cumulative, likeliest, largest = 0j, 1 + 0j, 0.0, 0.0, 0, 0.0
    for count in range(int(min(farthest, 2.0**31 - 1))):
        # This is Horner's rule on amplitudes, with ⟨n|a†|ψ⟩ = √n·⟨n − 1|ψ⟩. So each stage needs the
        # preceding stage's amplitude for the count before, which `scratch` has kept.
        before = amplitude = 0j
        for power in range(degree, -1, -1):
            amplitude = p[power] * current + times(before, root) - centre * amplitude
            before, scratch[power] = scratch[power], amplitude
        chance = norm(amplitude) * unit
        cumulative += chance
        if count < len(chances):
            chances[count] = chance
        if cumulative > target:
            return count
        if chance > largest:
            likeliest, largest = count, chance
        # `next_amplitude` is the recurrence aₙ₊₁ = (ℓ·aₙ + √n·E·aₙ₋₁)/√(n + 1), with n = count.
        last_root, root = root, math.sqrt(count + 1)
        previous, current = current, next_amplitude(edge, field, previous, current, last_root, root)
        # The amplitudes of a bright mode would overflow. So all that are carried along are scaled
        # down well before that, and `unit` makes up for it.
        if norm(current) > 1e100:
            previous, current = times(previous, 1e-50), times(current, 1e-50)
            for power in range(degree + 1):
                scratch[power] = times(scratch[power], 1e-50)
            exponent -= math.log(1e100)
            unit = factor * math.exp(-exponent)
    return likeliest  # rounding has left the sum short of the target, so take the likeliest count
