"""Draw one mode's reading, which is its count or its click, once its polynomial is known.

A *shot* is one sample. It starts from a pure state exp(a†Ba†/2 + γ·a†)|0⟩, whose γ is random if the
light is mixed, and from a heterodyne outcome for every mode. One mode after another then has that
outcome replaced by a reading, which is drawn given all the other modes' outcomes.

Part of the way through a shot, its amplitude is ∂_C exp(zᵀBz/2 + γᵀz), where ∂_C takes one
derivative by zᵢ for each entry i of a list C. Those entries are the *vertices*: one for each photon
that has been counted, and one for each click. B holds the *edges* between modes. z is 0 in dark and
counted modes, and elsewhere the conjugate of a heterodyne outcome. The *loops* are g = γ + B·z, and
z and g together are the shot's *fields*. For m modes, an array of fields has 2m complex entries:
first every z, and then every g.

A click needs only one vertex, however many photons lie behind it. A threshold detector can be taken
to absorb light until its first photon, which is one derivative. The light that it leaves may be
measured in any way without changing the clicks, so it is heterodyned, which gives the mode a new z.

To measure mode k, its z is set to 0. With w for its a†, its state is then
φ(w) = p(w)·exp(B_kk·w²/2 + g_k·w). The *polynomial* is the loop hafnian p(w) = lHaf(B_CC with the
loops g_C + w·B_Ck). The degree of p is the number of vertices with an edge to k. `one_mode.py`
expands φ in Fock amplitudes, and draws from them.

A *group* is a set of modes that edges connect. A *herald* is the condition that some modes have
given readings, and a *tilt* t weighs n photons in a mode by tⁿ, to make the herald likelier. That
is a constant factor if the herald fixes n. A heralded click leaves n free, so its photons are
counted too, and the shot is kept with a chance that undoes the tilt.

`norm(z)` is |z|². A `helper` is a compiled function that only compiled code calls. `setting` spells
an option with its value as the user would, such as "--method rotation".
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

# These are the statuses of a shot. They are negative, so that a step can return one in place of a
# count. A LIVE shot waits to be measured, a MEASURED one has been, and a REJECTED one has broken a
# condition. NEEDS_MORE_TERMS asks for room for more Fock amplitudes, and OUTGROWN for more vertices
# or for more entries in the table from which `chain/by_frontier.py` finds p. LOST_DIGITS reports
# cancellation. NEEDS_HAFNIANS hands the shot to `by_hafnians.py`.
LIVE, MEASURED, REJECTED, NEEDS_MORE_TERMS, LOST_DIGITS, OUTGROWN, NEEDS_HAFNIANS = range(-7, 0)
ANY_COUNT = 1 << 62  # stands for no upper limit
# A *term* is a Fock amplitude. Both numbers are chosen, and an array of the most takes 64 MiB.
MAX_TERMS = 1 << 22  # the most Fock amplitudes of one mode
FIRST_TERMS = 1 << 11  # those that there is room for at first

# A rule says what is asked of one mode. Modes are numbered in the order of measurement.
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
    """Return each mode's `RULE` for threshold detectors without a herald.

    `pairing` is B. Every mode counts as linked to itself, so that its range from `first` to `end`
    is never empty. No mode is marked `is_last`, which is left to the caller.
    """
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
    circle: Array  # roots of unity; a caller interpolates p from its values on a circle
    coefficients: Array  # of p
    uniforms: Array  # room for four random numbers, as many as the generator makes at a time

    @classmethod
    def of(cls, terms: int, degree: int) -> "Scratch":
        """Allocate room for so many Fock amplitudes, and for a polynomial up to this degree."""
        long, short = np.empty((2, terms), dtype=complex), np.empty((2, degree + 1), dtype=complex)
        return cls(
            np.sqrt(np.arange(terms + 1.0)), long[0], long[1], short[0], short[1], np.empty(4)
        )


def more_terms(terms: int, method: str) -> int:
    """Return the next larger number of Fock amplitudes to try, or refuse the run.

    The number grows eightfold, so that a bright mode is tried only a few times. Near the limit it
    only doubles, since the memory then matters. `method` is the name that the error gives.
    """
    if terms >= MAX_TERMS:
        raise CapacityError(
            f"a mode is too bright for {setting('method', method)}: it needs over {MAX_TERMS} terms"
        )
    return terms * (2 if terms > MAX_TERMS // 16 else 8)


def lost_digits(method: str) -> CapacityError:
    """Return the error for a shot whose terms cancel too heavily.

    The method `rotation` is suggested because it does not use the polynomial p.
    """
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

    The first result is the count for a counted mode, 0 or 1 for any other, or a negative status.

    Unless the degree is 0, `scratch` must hold p's coefficients. The caller scales p to about 1, so
    if φ's weight is below `least_weight` times the weight without p, its terms have cancelled and
    it has lost its digits. The fields change only with a click, which sets z to the outcome of
    heterodyning the light that is left.

    `degree` is that of p, and the mode's z must already be 0. The coefficients are those of the
    powers of w/R, for R = `one_mode.radius`. `source` selects the random numbers: it holds the key,
    the shot, the attempt and the purpose (`_core/random.py`). A *weight* is a sum of |amplitude|².

    The chance serves only to check p's digits: a caller may draw the shot again with other
    roundings, and compare the chances. So it is given as 1 where a constant p is not expanded.
    """
    rule, u = ordered.rules[mode], scratch.uniforms
    b, g = ordered.pairing[mode, mode], fields[len(ordered.pairing) + mode]
    # `fill_uniform` fills u with the numbers in [0, 1) that the source selects.
    # u[0] draws the count, u[1] the light that a click leaves, and u[2] keeps or rejects a click
    # that was tilted.
    fill_uniform(u, source[0], source[1], source[2], source[3])
    # With a constant p, the chance of no photon has a closed form, which spares the expansion. If
    # the mode is not dark, the same u[0] falls on a count of at least 1 below.
    if degree == 0:
        if u[0] < one_mode.dark_chance(b, g):
            return REJECTED if rule.least else 0, 1.0
        # Nothing depends on the count behind this click, or on the light that it leaves. A heralded
        # mode is marked as counted, so there is no herald to check.
        if rule.is_last and not rule.is_counted:
            return 1, 1.0
        scratch.coefficients[0] = 1
    # R is about as far from 0 as the Gaussian's weight lies, or further for a high degree. The
    # expansion writes the amplitudes of φ without p, and gives the index of the `first` that
    # matters, their number, and their weight `plain`. The number is 0 if the room is too small.
    radius, roots = one_mode.radius(b, g, degree), scratch.roots
    first, terms, plain = one_mode.expand_gaussian(b, g, radius, degree, roots, scratch.gaussian)
    if terms == 0:
        return NEEDS_MORE_TERMS, 0.0
    # p(a†) adds up to `degree` photons, so the Gaussian's amplitudes are padded with so many zeros.
    gaussian, amplitudes = scratch.gaussian[: terms + degree], scratch.amplitudes[: terms + degree]
    for n in range(terms, terms + degree):
        gaussian[n] = 0
    # Applying p(a†) to those fills in φ's `amplitudes`, and gives their weight. The count is the
    # one at which their running weight passes the share u[0] of the whole.
    coefficients = scratch.coefficients[: degree + 1]
    weight = one_mode.apply_polynomial(coefficients, radius, gaussian, first, roots, amplitudes)
    if not least_weight * plain < weight < math.inf:
        return LOST_DIGITS, 0.0
    count = one_mode.draw_count(amplitudes, first, u[0] * weight)
    chance = norm(amplitudes[count]) / weight
    # The count must be one that the herald accepts. A heralded click was also tilted by t for each
    # photon. `kept` is 1/t, so keeping it with the chance t^(1 − count) weighs all counts alike
    # again.
    if not rule.least <= count <= rule.most or (rule.kept < 1 and u[2] >= rule.kept ** (count - 1)):
        return REJECTED, 0.0
    if count == 0 or rule.is_counted:
        return count, chance
    # The mode has clicked. The light that its detector has left is heterodyned, and gives the z on
    # which later modes depend.
    if not rule.is_last:
        # `share` is the part of the light that is left when the first of the `count` photons is
        # absorbed. `draw_remainder` draws the outcome of heterodyning it, with further numbers
        # from the source, for which it reuses u, and returns NaN if it fails.
        share = one_mode.surviving_share(count, u[1])
        z = one_mode.draw_remainder(amplitudes, first, count, share, roots, source, u)
        if math.isnan(z.real):
            return LOST_DIGITS, 0.0
        set_z(ordered, fields, mode, z)
    return 1, chance
