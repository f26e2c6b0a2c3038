"""The compiled steps that take a batch of shots through one mode, before and after its hafnians.

`by_hafnians.py` calls them, and `reading.py` defines the fields, the vertices and the polynomial p.
A kernel with a `counter` runs on several threads, which claim rows from it until none is left.

In short, a shot has a vertex for each photon or click so far, and the matrix B (`ordered.pairing`)
holds the edges between them. Its fields are each mode's conjugate heterodyne outcome z and its loop
g. An *amplifier* is the part of a mixed state's light that needs no hafnian. NOISE and PLACEMENT
name sequences of random numbers (`_core/random.py`).

A shot starts by heterodyning all modes. One mode after another then has that outcome replaced by a
count or a click. With w for the mode's a†, its state is p(w)·exp(b·w²/2 + g·w), where b is its
diagonal entry of B and `list_hafnians` states p. The loops are g = γ + B·z, where γ displaces the
state, so `set_z` updates the neighbours' loops along with a z.

That form comes from the shot's amplitude, which is exp(zᵀBz/2 + γᵀz) differentiated once by the z
of each vertex. Heterodyning a mode replaces its a† by the number z. So an outcome is *taken back*
by setting its z to 0 in the fields, and putting the variable w in its place. The derivatives bring
down a loop hafnian, which is p. A click gives one vertex, because its detector absorbs light only
until the first photon.

`ordered` is the state with its modes in the order of measurement. It also has the run's random
`key`, the normal distribution of the fields (`law`), and the `least` and `most` total that is
accepted. That total counts photons if `totals_photons`, and otherwise clicks.

The statuses are negative numbers. A LIVE shot waits for this mode, a MEASURED one has had it, and a
REJECTED one has broken a condition. NEEDS_MORE_TERMS asks for room for more Fock amplitudes, and
OUTGROWN for more vertices. `claim` returns 0, 1, 2, … in turn to whichever thread asks, and
`cancelled` says that the threads have been told to stop.
"""

import cmath
import math
from typing import NamedTuple

from gpugbs._core.compiled.jit import helper, kernel
from gpugbs._core.compiled.threads import cancelled, claim
from gpugbs._core.random import NOISE, PLACEMENT, fill_normal
from gpugbs._core.types import Array
from gpugbs._methods.mode_by_mode import one_mode
from gpugbs._methods.mode_by_mode.fields import draw_fields
from gpugbs._methods.mode_by_mode.reading import (
    LIVE,
    MEASURED,
    NEEDS_MORE_TERMS,
    OUTGROWN,
    REJECTED,
    OrderedState,
    Scratch,
    draw_reading,
    set_z,
)

# A thread takes so many shots at a time. Fewer would make the threads contend for the counter.
ROWS_PER_CLAIM = 16
# A mode's weight is the sum of its |Fock amplitude|². p is interpolated from values on a circle,
# which are scaled to at most about 1, and so have errors of about 10⁻¹⁶. If p shrinks the weight to
# this share, the amplitudes have shrunk by 10⁻⁸, and have lost eight of their sixteen digits.
_MOST_CANCELLATION = 1e-16


class Attempts(NamedTuple):
    """The progress of a batch of attempts, with one row for each."""

    shots: Array  # the shot's number, which with `attempts` selects the row's random numbers
    attempts: Array  # which try at that shot this is, since a rejected shot is tried again
    status: Array
    fields: Array  # shots × (z, then g)
    amplified: Array  # shots × modes: those that an amplifier makes click. They stay heterodyned.
    counts: Array  # shots × modes: the result
    total: Array  # of the photons or of the clicks so far, an amplifier's included
    unsettled: Array  # at least the number of modes that are still to be measured
    listed: Array  # how many vertices the shot has so far
    vertices: Array  # the mode of each of those vertices
    # For the mode at hand:
    linked: Array  # the vertices that edges link to it. The others only scale p.
    size: Array  # how many those are
    degree: Array  # of p: how many of them are its neighbours
    first_value: Array  # where p's values begin, in the list of all shots' values


@kernel
def heterodyne_all(
    ordered: OrderedState, shots: Attempts, fields: Array, normals: Array, counter: Array
) -> None:
    """Draw every shot's fields, that is, its pure state and its heterodyne outcomes together.

    `fields` is `shots.fields`, viewed as pairs of reals. `normals` is room for one shot's normal
    numbers, and must have an even length.
    """
    first = ROWS_PER_CLAIM * claim(counter)
    while first < len(fields):
        for row in range(first, min(first + ROWS_PER_CLAIM, len(fields))):
            fill_normal(normals, ordered.key, shots.shots[row], shots.attempts[row], NOISE)
            draw_fields(ordered.law, normals, fields[row])
        first = ROWS_PER_CLAIM * claim(counter)


@kernel
def open_mode(ordered: OrderedState, shots: Attempts, mode: int) -> None:
    """Take back the mode's heterodyne outcome, and find the vertices of its hafnians.

    Shots whose total cannot be accepted any more are rejected first.

    A shot that is to be measured becomes LIVE, with the mode's z set to 0, and with its `linked`,
    `size` and `degree` filled in. The others get the size 0, and so no hafnians.
    """
    for row in range(len(shots.status)):
        shots.size[row] = shots.degree[row] = 0
        # Each mode that is left adds at most one click. It could add any number of photons, so a
        # least total of those is checked after the shot, and `least` is then 0. `total` has had the
        # amplified modes from the start, and `unsettled` leaves them out.
        if not ordered.least - shots.unsettled[row] <= shots.total[row] <= ordered.most:
            shots.status[row] = REJECTED
        if shots.status[row] == REJECTED or shots.amplified[row, mode]:
            continue
        shots.status[row] = LIVE
        shots.unsettled[row] -= 1
        set_z(ordered, shots.fields[row], mode, 0j)
        linked, listed = shots.linked[row], shots.listed[row]
        for index in range(listed):
            linked[index] = shots.vertices[row, index]
        # This is a breadth-first search from the mode, which sorts `linked` in place. Its first
        # `size` entries have been reached, and the first `visited` of those have had their edges
        # followed. The first pass finds the mode's own neighbours, whose number is p's degree.
        size, visited, vertex = 0, 0, mode
        while True:
            for index in range(size, listed):
                if ordered.pairing[vertex, linked[index]] != 0:
                    linked[size], linked[index] = linked[index], linked[size]
                    size += 1
            if visited == 0:
                shots.degree[row] = size
            if visited == size or size == listed:
                break
            vertex, visited = linked[visited], visited + 1
        shots.size[row] = size


@kernel
def list_hafnians(
    ordered: OrderedState, shots: Attempts, mode: int, rows: Array, vertices: Array, loops: Array
) -> None:
    """Write out the loop hafnians that give p at degree + 1 points of a circle, for these rows.

    p(w) is lHaf(B_CC with the loops g_C + w·B_Ck), for the mode k and its linked vertices C.
    `vertices` and `loops` get one row for each point, with one shot after another.
    """
    modes, at = len(ordered.pairing), 0
    for row in rows:
        g, linked, size = shots.fields[row, modes:], shots.linked[row], shots.size[row]
        points = shots.degree[row] + 1
        # The circle lies about as far out in w as the mode's light does, so that p is accurate
        # where it matters. A high degree widens it, since an error in the values reaches the
        # amplitudes magnified by √degree!/radius^degree.
        radius = one_mode.radius(ordered.pairing[mode, mode], g[mode], points - 1)
        for point in range(points):
            w = cmath.rect(radius, 2 * math.pi * point / points)
            for position in range(size):
                vertex = vertices[at, position] = linked[position]
                loops[at, position] = g[vertex] + w * ordered.pairing[mode, vertex]
            # An odd number of vertices is padded with one of the index `modes`, for which the
            # caller has extended B. It has no edges and gets the loop 1, so it leaves the hafnian
            # as it is.
            if size < vertices.shape[1]:
                vertices[at, size], loops[at, size] = modes, 1
            at += 1


@helper
def _measure(
    ordered: OrderedState, shots: Attempts, row: int, mode: int, values: Array, scratch: Scratch
) -> int:
    """Measure one shot's mode, and return its new status.

    After NEEDS_MORE_TERMS the shot is unchanged, so it can be measured again.

    `values` holds all shots' values of p, at the points of `list_hafnians`.
    """
    degree, start = shots.degree[row], shots.first_value[row]
    if degree:
        for point in range(degree + 1):
            scratch.circle[point] = cmath.rect(1.0, 2 * math.pi * point / (degree + 1))
        # A Fourier transform of the values gives p's coefficients in powers of w/radius.
        one_mode.interpolate(
            values[start : start + degree + 1], scratch.circle, scratch.coefficients
        )
    # These select the random numbers, of which each mode has its own.
    source = ordered.key, shots.shots[row], shots.attempts[row], PLACEMENT + mode
    # This expands the mode's state in Fock amplitudes, and draws its count or click. It reports
    # lost digits if p shrinks the weight to _MOST_CANCELLATION or less. After a click, z is the
    # outcome of heterodyning the light that the detector has left.
    added, _ = draw_reading(
        ordered, shots.fields[row], mode, degree, _MOST_CANCELLATION, source, scratch
    )
    # `added` is the number of new vertices, or a status if it is negative. It is the count of a
    # mode whose photons are counted, and otherwise 1 for a click and 0 for none.
    if added < 0:
        return added
    shots.total[row] += added if ordered.totals_photons else min(added, 1)
    if shots.total[row] > ordered.most:
        return REJECTED
    shots.counts[row, mode] = added
    # A group is a set of modes that edges connect. No later mode depends on the last of a group, so
    # its vertices need not be listed.
    if not ordered.rules[mode].is_last:
        if shots.listed[row] + added > shots.vertices.shape[1]:
            return OUTGROWN
        for _ in range(added):
            shots.vertices[row, shots.listed[row]] = mode
            shots.listed[row] += 1
    return MEASURED


@kernel
def measure_mode(
    ordered: OrderedState,
    shots: Attempts,
    mode: int,
    values: Array,
    scratch: Scratch,
    counter: Array,
) -> None:
    """Measure this mode in every shot that waits for it. `values` holds the values of their p."""
    first = ROWS_PER_CLAIM * claim(counter)
    while first < len(shots.status):
        for row in range(first, min(first + ROWS_PER_CLAIM, len(shots.status))):
            if shots.status[row] in (LIVE, NEEDS_MORE_TERMS) and not cancelled(counter):
                shots.status[row] = _measure(ordered, shots, row, mode, values, scratch)
        first = ROWS_PER_CLAIM * claim(counter)
