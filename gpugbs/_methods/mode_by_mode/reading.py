"""One mode's reading, once its polynomial is known.

A shot is ∂_C exp(zᵀBz/2 + γᵀz), where C lists the counted photons and the clicks. z is 0 in dark
and counted modes, and elsewhere the conjugate of a heterodyne outcome. g = γ + B·z holds the loops.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._compiled.jit import helper
from gpugbs._conditional import norm
from gpugbs._errors import CapacityError
from gpugbs._methods.mode_by_mode import one_mode
from gpugbs._methods.mode_by_mode.fields import FieldLaw
from gpugbs._methods.mode_by_mode.one_mode import Source
from gpugbs._random import fill_uniform
from gpugbs._types import Array

# Where a shot stands. They are negative, so that a step can return one in place of a count.
LIVE, MEASURED, REJECTED, NEEDS_MORE_TERMS, LOST_DIGITS, OUTGROWN, NEEDS_HAFNIANS = range(-7, 0)
ANY_COUNT = 1 << 62
MAX_TERMS = 1 << 22  # Fock amplitudes of one mode
FIRST_TERMS = 1 << 11

# What is asked of one mode.
RULE = np.dtype(
    [
        ("first", np.int64),  # its edges go to the modes from `first` to just before `end`
        ("end", np.int64),
        ("is_last", np.bool_),  # of its group, so that nothing depends on what it leaves
        ("is_counted", np.bool_),  # if not, it only clicks
        ("least", np.int64),  # the counts that its herald accepts
        ("most", np.int64),
        ("kept", np.float64),  # n photons pass with this chance to the power n − 1
    ],
    align=True,
)


class OrderedState(NamedTuple):
    """The state, with its modes in the order of measurement."""

    pairing: Array  # B
    law: FieldLaw
    rules: Array
    key: Array
    least: int  # the totals that are accepted
    most: int
    totals_photons: bool  # whether those are of photons, and not of clicks


def plain_rules(pairing: Array) -> Array:
    """Those for threshold detectors without a herald."""
    rules, modes = np.zeros(len(pairing), dtype=RULE), len(pairing)
    is_linked = (pairing != 0) | np.eye(modes, dtype=bool)
    rules["first"] = is_linked.argmax(axis=1)
    rules["end"] = modes - is_linked[:, ::-1].argmax(axis=1)
    rules["most"], rules["kept"] = ANY_COUNT, 1
    return rules


class Scratch(NamedTuple):
    """One thread's memory for one mode."""

    roots: Array  # √n
    gaussian: Array  # the Fock amplitudes without p
    amplitudes: Array  # and with it
    circle: Array  # the roots of unity at which p is known
    coefficients: Array  # of p
    uniforms: Array

    @classmethod
    def of(cls, terms: int, degree: int) -> "Scratch":
        long, short = np.empty((2, terms), dtype=complex), np.empty((2, degree + 1), dtype=complex)
        return cls(
            np.sqrt(np.arange(terms + 1.0)), long[0], long[1], short[0], short[1], np.empty(4)
        )


def more_terms(terms: int, method: str) -> int:
    if terms >= MAX_TERMS:
        raise CapacityError(
            f"a mode is too bright for method={method!r}: it needs over {MAX_TERMS} terms"
        )
    return terms * (2 if terms > MAX_TERMS // 16 else 8)


def lost_digits(method: str) -> CapacityError:
    return CapacityError(
        f"a shot cancels too heavily for double precision with method={method!r}; "
        "method='rotation' may do better"
    )


@helper
def set_z(ordered: OrderedState, fields: Array, mode: int, z: complex) -> None:
    first, end = ordered.rules[mode].first, ordered.rules[mode].end
    change, edges = z - fields[mode], ordered.pairing[mode, first:end]
    fields[mode], loops = z, fields[len(ordered.pairing) + first :]
    for other in range(len(edges)):
        loops[other] += edges[other] * change


@helper
def draw_reading(
    ordered: OrderedState,
    fields: Array,
    mode: int,
    degree: int,
    least_weight: float,
    source: Source,
    scratch: Scratch,
) -> tuple[int, float]:
    """The vertices that the mode adds, or a status, and the chance of its count.

    Unless the degree is 0, `scratch` has p's coefficients. A weight below `least_weight` times that
    without p has lost its digits. The fields change only with a click.
    """
    rule, u = ordered.rules[mode], scratch.uniforms
    b, g = ordered.pairing[mode, mode], fields[len(ordered.pairing) + mode]
    fill_uniform(u, source[0], source[1], source[2], source[3])
    if degree == 0:
        if u[0] < one_mode.dark_chance(b, g):
            return REJECTED if rule.least else 0, 1.0
        if rule.is_last and not rule.is_counted:
            return 1, 1.0
        scratch.coefficients[0] = 1
    radius, roots = one_mode.radius(b, g, degree), scratch.roots
    first, terms, plain = one_mode.expand_gaussian(b, g, radius, degree, roots, scratch.gaussian)
    if terms == 0:
        return NEEDS_MORE_TERMS, 0.0
    gaussian, amplitudes = scratch.gaussian[: terms + degree], scratch.amplitudes[: terms + degree]
    for n in range(terms, terms + degree):
        gaussian[n] = 0
    coefficients = scratch.coefficients[: degree + 1]
    weight = one_mode.apply_polynomial(coefficients, radius, gaussian, first, roots, amplitudes)
    if not least_weight * plain < weight < math.inf:
        return LOST_DIGITS, 0.0
    count = one_mode.draw_count(amplitudes, first, u[0] * weight)
    chance = norm(amplitudes[count]) / weight
    if not rule.least <= count <= rule.most or (rule.kept < 1 and u[2] >= rule.kept ** (count - 1)):
        return REJECTED, 0.0
    if count == 0 or rule.is_counted:
        return count, chance
    if not rule.is_last:
        share = one_mode.surviving_share(count, u[1])
        z = one_mode.draw_remainder(amplitudes, first, count, share, roots, source, u)
        if math.isnan(z.real):
            return LOST_DIGITS, 0.0
        set_z(ordered, fields, mode, z)
    return 1, chance
