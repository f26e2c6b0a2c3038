"""The compiled steps that take a batch of shots through one mode, before and after its hafnians.

A shot is ∂_C exp(zᵀBz/2 + γᵀz), for the modes C that have clicked. z is 0 in dark modes, and
elsewhere the conjugate of a heterodyne outcome. g = γ + B·z holds the loops.
"""

import cmath
import math
from typing import NamedTuple

from gpugbs._compiled.jit import helper, kernel
from gpugbs._compiled.threads import cancelled, claim
from gpugbs._methods.clicks import one_mode
from gpugbs._random import NOISE, PLACEMENT, fill_normal, fill_uniform
from gpugbs._types import Array

# Where a shot stands. A step leaves it MEASURED, and it is LIVE again for the next mode.
LIVE, MEASURED, REJECTED, NEEDS_MORE_TERMS, LOST_DIGITS = range(5)
ROWS_PER_CLAIM = 16
_MOST_CANCELLATION = 1e-16  # of a weight, which leaves half of its digits


class OrderedState(NamedTuple):
    """The state, with its modes in the order of measurement."""

    pairing: Array  # B
    centre: Array  # the mean of z and then of g, as pairs of reals
    axes: Array  # what each standard normal number adds to them
    is_last: Array  # for each mode that is measured: whether it is the last of its group
    least: int  # the numbers of clicks that are accepted
    most: int
    key: Array


class ClickBatch(NamedTuple):
    """One row for each attempt."""

    shots: Array  # with `attempts`, they name its random numbers
    attempts: Array
    status: Array
    fields: Array  # shots × (z, then g)
    amplified: Array  # shots × modes: those that an amplifier makes click. They stay heterodyned.
    lit: Array  # how many modes click, for either reason
    unsettled: Array  # how many are still to be measured
    clicks: Array  # how many of the measured ones click
    clicked: Array  # shots × modes: which, in their order
    # For the mode at hand:
    linked: Array  # shots × modes: the clicks that edges link to it. The others only scale p.
    size: Array  # how many those are
    degree: Array  # of p: how many of them are its neighbours
    first_value: Array  # where p's values begin


class Scratch(NamedTuple):
    """One thread's memory for one mode."""

    roots: Array  # √n
    gaussian: Array  # the Fock amplitudes without p
    amplitudes: Array  # and with it
    circle: Array  # the roots of unity at which p is known
    coefficients: Array  # of p
    uniforms: Array


@kernel
def heterodyne_all(
    ordered: OrderedState, shots: ClickBatch, fields: Array, normals: Array, counter: Array
) -> None:
    """Draw γ and z together. `fields` is `shots.fields` as pairs of reals."""
    first = ROWS_PER_CLAIM * claim(counter)
    while first < len(fields):
        for row in range(first, min(first + ROWS_PER_CLAIM, len(fields))):
            fill_normal(normals, ordered.key, shots.shots[row], shots.attempts[row], NOISE)
            out = fields[row]
            for index in range(len(out)):
                out[index] = ordered.centre[index]
            for axis in range(len(ordered.axes)):
                kick, normal = ordered.axes[axis], normals[axis]
                for index in range(len(out)):
                    out[index] += normal * kick[index]
        first = ROWS_PER_CLAIM * claim(counter)


@helper
def _set_z(ordered: OrderedState, fields: Array, mode: int, z: complex) -> None:
    modes = len(ordered.pairing)
    change, edges, loops = z - fields[mode], ordered.pairing[mode], fields[modes:]
    fields[mode] = z
    for other in range(modes):
        loops[other] += edges[other] * change


@kernel
def open_mode(ordered: OrderedState, shots: ClickBatch, mode: int) -> None:
    """Take back the mode's heterodyne outcome, and find the vertices of its hafnians."""
    for row in range(len(shots.status)):
        shots.size[row] = shots.degree[row] = 0
        if not ordered.least - shots.unsettled[row] <= shots.lit[row] <= ordered.most:
            shots.status[row] = REJECTED
        if shots.status[row] == REJECTED or shots.amplified[row, mode]:
            continue
        shots.status[row] = LIVE
        shots.unsettled[row] -= 1
        _set_z(ordered, shots.fields[row], mode, 0j)
        linked, clicks = shots.linked[row], shots.clicks[row]
        for index in range(clicks):
            linked[index] = shots.clicked[row, index]
        size, visited, vertex = 0, 0, mode  # a breadth-first search that sorts `linked` in place
        while True:
            for index in range(size, clicks):
                if ordered.pairing[vertex, linked[index]] != 0:
                    linked[size], linked[index] = linked[index], linked[size]
                    size += 1
            if visited == 0:
                shots.degree[row] = size
            if visited == size or size == clicks:
                break
            vertex, visited = linked[visited], visited + 1
        shots.size[row] = size


@kernel
def list_hafnians(
    ordered: OrderedState, shots: ClickBatch, mode: int, rows: Array, vertices: Array, loops: Array
) -> None:
    """p(w) = lHaf(B_CC with the loops g_C + w·B_Ck), at degree + 1 points of a circle."""
    modes, at = len(ordered.pairing), 0
    for row in rows:
        g, linked, size = shots.fields[row, modes:], shots.linked[row], shots.size[row]
        points = shots.degree[row] + 1
        radius = one_mode.radius(ordered.pairing[mode, mode], g[mode])
        for point in range(points):
            w = cmath.rect(radius, 2 * math.pi * point / points)
            for position in range(size):
                vertex = vertices[at, position] = linked[position]
                loops[at, position] = g[vertex] + w * ordered.pairing[mode, vertex]
            if size < vertices.shape[1]:  # the last kind of vertex pads an odd number
                vertices[at, size], loops[at, size] = modes, 1
            at += 1


@helper
def _measure(
    ordered: OrderedState, shots: ClickBatch, row: int, mode: int, values: Array, scratch: Scratch
) -> int:
    """Measure one shot's mode, and return its new status. Only MEASURED changes the shot."""
    modes, degree, u = len(ordered.pairing), shots.degree[row], scratch.uniforms
    b, g = ordered.pairing[mode, mode], shots.fields[row, modes + mode]
    source = ordered.key, shots.shots[row], shots.attempts[row], PLACEMENT + mode
    fill_uniform(u, source[0], source[1], source[2], source[3])
    if degree == 0 and u[0] < one_mode.dark_chance(b, g):
        return MEASURED
    if degree > 0 or not ordered.is_last[mode]:
        radius, coefficients = one_mode.radius(b, g), scratch.coefficients[: degree + 1]
        coefficients[0] = 1
        if degree:
            for point in range(degree + 1):
                scratch.circle[point] = cmath.rect(1.0, 2 * math.pi * point / (degree + 1))
            start = shots.first_value[row]
            one_mode.interpolate(values[start : start + degree + 1], scratch.circle, coefficients)
        first, terms, plain = one_mode.expand_gaussian(
            b, g, radius, degree, scratch.roots, scratch.gaussian
        )
        if terms == 0:
            return NEEDS_MORE_TERMS
        gaussian, amplitudes = (
            scratch.gaussian[: terms + degree],
            scratch.amplitudes[: terms + degree],
        )
        for n in range(terms, terms + degree):
            gaussian[n] = 0
        weight = one_mode.apply_polynomial(
            coefficients, radius, gaussian, first, scratch.roots, amplitudes
        )
        if not _MOST_CANCELLATION * plain < weight < math.inf:
            return LOST_DIGITS
        count = one_mode.draw_count(amplitudes, first, u[0] * weight)
        if count == 0:
            return MEASURED
        if not ordered.is_last[mode]:  # otherwise nothing depends on the light that is left
            share = one_mode.surviving_share(count, u[1])
            z = one_mode.draw_remainder(amplitudes, first, count, share, scratch.roots, source, u)
            if math.isnan(z.real):
                return LOST_DIGITS
            _set_z(ordered, shots.fields[row], mode, z)
    shots.clicked[row, shots.clicks[row]] = mode
    shots.clicks[row] += 1
    shots.lit[row] += 1
    return MEASURED


@kernel
def measure_mode(
    ordered: OrderedState,
    shots: ClickBatch,
    mode: int,
    values: Array,
    scratch: Scratch,
    counter: Array,
) -> None:
    first = ROWS_PER_CLAIM * claim(counter)
    while first < len(shots.status):
        for row in range(first, min(first + ROWS_PER_CLAIM, len(shots.status))):
            if shots.status[row] in (LIVE, NEEDS_MORE_TERMS) and not cancelled(counter):
                shots.status[row] = _measure(ordered, shots, row, mode, values, scratch)
        first = ROWS_PER_CLAIM * claim(counter)
