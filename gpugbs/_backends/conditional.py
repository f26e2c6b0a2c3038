"""Build the state of one mode, given all the others, and draw its photon count.

That state, the *conditional*, is p(a† − w₀)·exp(E·a†²/2 + ℓ·a†)|0⟩ with a polynomial p. It is
stored as `tasks/cavity.py` lays it out. The cavity method and its audit both end a step here.
Given the conditional, the draw is exact.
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

    If the other modes add δ to its field, the mode's amplitude changes by the factor
    exp(μ_s·δ + χ·δ²/2) to second order (docs/cavity.md). The μ obey μ_j = j/(G + Λ·μ_{j−1}), and χ
    is the product of the two returned values. LEAST_DENOMINATOR keeps them finite at a zero.
    """
    last = before = 0j
    for j in range(1, photons + 1):
        ratio = field + edge * last
        before, last = last, times(ratio.conjugate(), j / (norm(ratio) + LEAST_DENOMINATOR))
    return last, before - last


@helper
def set_conditional(out: Array, edges: Array, loops: Array, photons: int, table: Array) -> None:
    """Fill `out` from the edges and loops of some photons and, last, of the mode at hand.

    `out` comes with w₀, and with the mode's own B_kk as E. The loops are those at w = w₀, so p(δ)
    is the loop hafnian of the photons with the loops + δ·(their edges to the mode). The caller
    must keep the size of the mode's self-edge below 1.
    """
    own, edge = out[SELF_EDGE], edges[photons, photons]
    out[SELF_EDGE], out[FIELD] = edge, loops[photons] - (edge - own) * out[CENTRE]
    out[DEGREE] = photons
    # For each subset of the photons: its loop hafnian, and the product of its edges to the mode.
    size = 1 << photons
    hafnians, links = table[:size], table[size : 2 * size]
    hafnians[0] = links[0] = 1
    for new in range(photons):
        half, loop, link = 1 << new, loops[new], edges[photons, new]
        grown, linked = hafnians[half:], links[half:]
        for subset in range(half):
            grown[subset], linked[subset] = loop * hafnians[subset], link * links[subset]
        for partner in range(new):
            bit, edge = 1 << partner, edges[new, partner]
            for rank in range(half >> 1):
                without = np.uint64(rank + (rank & -bit))
                grown[without + np.uint64(bit)] += edge * hafnians[without]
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
    """Return ‖p(a† − w₀)|G⟩‖² for the normalised Gaussian G with the mean α.

    G is the vacuum of a mode b with a† = conj α + (b† + conj E·b)/√(1 − |E|²), so Horner's rule
    needs only degree + 1 Fock states of b.
    """
    edge, degree = conditional[SELF_EDGE], int(conditional[DEGREE].real)
    shift, gain = alpha.conjugate() - conditional[CENTRE], 1 / math.sqrt(1 - norm(edge))
    back = times(edge.conjugate(), gain)
    for n in range(degree + 2):
        v[n] = 0  # the coefficient of b†ⁿ|G⟩
    for power in range(degree, -1, -1):
        below = conditional[COEFFICIENTS + power]
        for n in range(degree - power + 1):
            below, v[n] = times(v[n], gain), below + shift * v[n] + times(back * v[n + 1], n + 1)
    weight = 0.0
    for n in range(degree, -1, -1):
        weight = weight * (n + 1) + norm(v[n])
    return weight


@helper
def find_count(conditional: Array, target: float, chances: Array, scratch: Array) -> int:
    """Return the count at which the cumulative probability passes `target`.

    The state's norm has a closed form, so no cut-off is needed. The probabilities up to that count
    are listed in `chances`, as far as it reaches. The result is TOO_HARD if p cancels too heavily
    against a bright mode.
    """
    edge, field, centre = conditional[SELF_EDGE], conditional[FIELD], conditional[CENTRE]
    degree, p, gap = int(conditional[DEGREE].real), conditional[COEFFICIENTS:], 1 - norm(edge)
    alpha = times(field + edge * field.conjugate(), 1 / gap)
    weight = _polynomial_weight(conditional, alpha, scratch)
    size = math.sqrt(norm(alpha))
    bound = 0.0
    # `bound` adds up the sizes of p's terms, as far from w₀ as the mode's light lies.
    reach = size + math.sqrt(norm(centre)) + 2
    for power in range(degree, -1, -1):
        bound, scratch[power] = bound * reach + abs(p[power].real) + abs(p[power].imag), 0
    if not (bound / MOST_CANCELLATION) ** 2 < weight < math.inf:
        return TOO_HARD
    # Without p, the state has the squared norm exp(Re(conj ℓ·α))/√(1 − |E|²).
    exponent, factor = (field.conjugate() * alpha).real, math.sqrt(gap) / weight
    unit = factor * math.exp(-exponent)
    farthest = (size + (TAIL_WIDTHS + degree) / math.sqrt(gap)) ** 2
    previous, current, root, cumulative, likeliest, largest = 0j, 1 + 0j, 0.0, 0.0, 0, 0.0
    for count in range(int(min(farthest, 2.0**31 - 1))):
        # Horner's rule on amplitudes. `scratch` has each of its stages for the count before.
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
        last_root, root = root, math.sqrt(count + 1)
        previous, current = current, next_amplitude(edge, field, previous, current, last_root, root)
        if norm(current) > 1e100:  # the norm overflows for bright modes
            previous, current = times(previous, 1e-50), times(current, 1e-50)
            for power in range(degree + 1):
                scratch[power] = times(scratch[power], 1e-50)
            exponent -= math.log(1e100)
            unit = factor * math.exp(-exponent)
    return likeliest  # rounding has left the sum short of the target
