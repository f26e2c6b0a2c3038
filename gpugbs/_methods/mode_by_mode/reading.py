"""Draw one mode's reading, once its polynomial is known.

Part of the way through a shot, its amplitude is ∂_C exp(zᵀBz/2 + γᵀz). C lists the *vertices*: one
for each photon that has been counted, and one for each click. B holds the *edges* between modes. z
is 0 in dark and counted modes, and elsewhere the conjugate of a heterodyne outcome. The *loops* are
g = γ + B·z, and z and g together are the shot's *fields*.

To measure mode k, its z is set to 0. Its state is then φ(w) = p(w)·exp(B_kk·w²/2 + g_k·w), with the
*polynomial* p(w) = lHaf(B_CC with the loops g_C + w·B_Ck). The degree of p is the number of
vertices with an edge to k. `one_mode.py` expands φ in Fock amplitudes, and draws from them.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._backends.conditional import norm
from gpugbs._core.compiled.jit import helper
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import setting
from gpugbs._core.random import fill_uniform
from gpugbs._core.types import Array
from gpugbs._methods.mode_by_mode import one_mode
from gpugbs._methods.mode_by_mode.fields import FieldLaw
from gpugbs._methods.mode_by_mode.one_mode import Source

# The statuses of a shot. They are negative, so that a step can return one in place of a count.
# NEEDS_MORE_TERMS asks for room for more Fock amplitudes, and OUTGROWN for more vertices or table
# entries. LOST_DIGITS reports cancellation. NEEDS_HAFNIANS hands the shot to `by_hafnians.py`.
LIVE, MEASURED, REJECTED, NEEDS_MORE_TERMS, LOST_DIGITS, OUTGROWN, NEEDS_HAFNIANS = range(-7, 0)
ANY_COUNT = 1 << 62  # stands for no upper limit
MAX_TERMS = 1 << 22  # the most Fock amplitudes of one mode
FIRST_TERMS = 1 << 11  # those that there is room for at first

# What is asked of one mode.
RULE = np.dtype(
    [
        ("first", np.int64),  # its edges go to the modes from `first` to just before `end`
        ("end", np.int64),
        ("is_last", np.bool_),  # in its group, so that no later mode depends on it
        ("is_counted", np.bool_),  # if not, it only clicks
        ("least", np.int64),  # the counts that its herald accepts
        ("most", np.int64),
        ("kept", np.float64),  # n photons are accepted with this chance to the power n − 1
    ],
    align=True,
)


class OrderedState(NamedTuple):
    """The state, with its modes in the order of measurement."""

    pairing: Array  # B
    law: FieldLaw  # the distribution of the fields before any mode is measured
    rules: Array  # a `RULE` for each mode
    key: Array  # the key of the run's random numbers
    least: int  # this and `most` are the smallest and the largest total that is accepted
    most: int
    totals_photons: bool  # whether those are of photons, and not of clicks


def plain_rules(pairing: Array) -> Array:
    """Return each mode's `RULE` for threshold detectors without a herald."""
    rules, modes = np.zeros(len(pairing), dtype=RULE), len(pairing)
    is_linked = (pairing != 0) | np.eye(modes, dtype=bool)
    rules["first"] = is_linked.argmax(axis=1)
    rules["end"] = modes - is_linked[:, ::-1].argmax(axis=1)
    rules["most"], rules["kept"] = ANY_COUNT, 1
    return rules


class Scratch(NamedTuple):
    """One thread's memory for one mode."""

    roots: Array  # √n
    gaussian: Array  # the Fock amplitudes of φ without the factor p
    amplitudes: Array  # those of φ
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
    """Return the next larger number of Fock amplitudes to try, or refuse the run."""
    if terms >= MAX_TERMS:
        raise CapacityError(
            f"a mode is too bright for {setting('method', method)}: it needs over {MAX_TERMS} terms"
        )
    return terms * (2 if terms > MAX_TERMS // 16 else 8)


def lost_digits(method: str) -> CapacityError:
    """Return the error for a shot whose terms cancel too heavily."""
    return CapacityError(
        f"a shot cancels too heavily for double precision with {setting('method', method)}; "
        f"{setting('method', 'rotation')} may do better"
    )


@helper
def set_z(ordered: OrderedState, fields: Array, mode: int, z: complex) -> None:
    """Set one mode's z, and update the loops g = γ + B·z of the modes that it has edges to."""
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
    """Measure one mode. Return the vertices that it adds, and the chance of its count.

    The first result is the count for a counted mode, 1 for a click, or a negative status.

    Unless the degree is 0, `scratch` must hold p's coefficients. If φ's weight is below
    `least_weight` times the weight without p, it has lost its digits. The fields change only with a
    click, which sets z to the outcome of heterodyning the light that is left.
    """
    rule, u = ordered.rules[mode], scratch.uniforms
    b, g = ordered.pairing[mode, mode], fields[len(ordered.pairing) + mode]
    fill_uniform(u, source[0], source[1], source[2], source[3])
    # With a constant p, the chance of no photon has a closed form, which spares the expansion.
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
    # A heralded click was tilted by t for each photon. `kept` is 1/t, and undoes that.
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
