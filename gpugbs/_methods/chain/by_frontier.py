"""Take each shot through all modes in compiled code, with the table of its open photons.

A photon is *open* while its mode has an edge to one that is not yet measured. The *frontier*
(docs/structure.md) is a table with one axis for each mode that holds open photons. It has a hafnian
for each choice of how many of them are already paired, among themselves or with closed ones. The
coefficients of each mode's polynomial (see below) follow from it directly, whereas
`mode_by_mode/by_hafnians.py` interpolates them from the values of whole hafnians.

*Work* is time in complex multiply-adds. `method.py` outlines a whole shot.

An *edge* is an entry of the matrix B that pairs photons (`ordered.pairing`). A shot's *fields* are
each mode's conjugate heterodyne outcome z and its *loop* g. `_matrices/frontier.py` has the table's
operations, and `mode_by_mode/reading.py` the statuses and the `rules`. There `rules[i].end` is the
mode after the last that i has an edge to.

A shot starts by heterodyning all modes. One mode after another then has that outcome *taken back*,
and its count or click drawn given all other outcomes. That is exact, since the other outcomes have
the same distribution however this mode is measured. With w for the mode's a†, its state is
p(w)·exp(b·w²/2 + g·w), where b is its diagonal entry of B. The *polynomial* p is the loop hafnian
of the earlier photons, with each one's loop raised by w times its edge to the mode. The loops are
g = γ + B·z, where γ displaces the state, and taking an outcome back sets its z to 0.

A *herald* demands given readings in some modes. It can be met by *taking out* their photons, which
is to apply those modes' lowering operators to the state beforehand (`subtraction.py`). Such photons
stand in every hafnian from the start. A mode whose whole count has been taken out is *settled*: it
must hold no further photon.

The statuses are negative numbers, of which LIVE is the lowest. A shot is LIVE until it is MEASURED,
or is REJECTED by a condition. It is OUTGROWN if its table lacks room, NEEDS_MORE_TERMS if a mode's
Fock amplitudes do, and has LOST_DIGITS if its sums cancel too heavily. NEEDS_HAFNIANS leaves it to
the caller, which draws it with hafnians.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.task import SURELY_FITS
from gpugbs._core.compiled.jit import helper, inlined, kernel
from gpugbs._core.compiled.threads import cancelled, claim, share, useful_threads
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import setting
from gpugbs._core.random import NOISE, PLACEMENT, fill_normal
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes
from gpugbs._matrices import frontier as frontiers
from gpugbs._matrices.frontier import MAX_COPIES, Frontier
from gpugbs._methods.mode_by_mode import one_mode
from gpugbs._methods.mode_by_mode.fields import draw_fields
from gpugbs._methods.mode_by_mode.head_start import HeadStart
from gpugbs._methods.mode_by_mode.reading import (
    FIRST_TERMS,
    LIVE,
    LOST_DIGITS,
    MEASURED,
    NEEDS_HAFNIANS,
    NEEDS_MORE_TERMS,
    OUTGROWN,
    REJECTED,
    OrderedState,
    Scratch,
    draw_reading,
    lost_digits,
    more_terms,
    set_z,
)
from gpugbs._methods.sizes import host_room

# Each entry of the table is a complex number of 16 bytes, with one more in each of the two buffers
# for its polynomial.
ENTRY_BYTES = 48
FIRST_ENTRIES = 1 << 11  # the room for a table at first
# For each number n of open photons, this is the size of a table beyond which hafnians are taken to
# be cheaper. It is half of n²·2^(n/2), which is how the cost of those grows, or FIRST_ENTRIES if
# that is more. The half is a chosen weight, and affects only the speed. MAX_COPIES is the most
# photons that a table can take.
MOST_ENTRIES = np.array(
    [max(FIRST_ENTRIES, n**2 * 2 ** (n / 2 - 1)) for n in range(MAX_COPIES + 1)]
)
_TOO_MANY_OPEN = LIVE - 1  # the status of a shot with over MAX_COPIES open photons
# In a large batch, a thread takes so many shots at a time, which spares the shared counter.
_ROWS_PER_CLAIM = 4
# A table with no more open photons than this is trusted not to lose many digits. The limit is
# chosen, and a lower one would only draw more shots twice.
_SAFE_PHOTONS = 24
# A shot with more open photons is drawn again with its table scaled by _GAUGE. A common factor
# cancels from every probability, but changes the rounding unless it is a power of two. The two log
# probabilities must agree to within _TOLERANCE, that is, to six digits. Both numbers are chosen.
_GAUGE, _TOLERANCE = 1.1, 1e-6


class _Memory(NamedTuple):
    """One thread's memory for one shot."""

    frontier: Frontier
    buffers: Array  # two more tables, in which a mode's polynomial is expanded
    fields: Array  # z of every mode, and then g of every mode
    reals: Array  # the memory of `fields`, as pairs of reals
    normals: Array  # the standard normal numbers from which the fields are made
    scratch: Scratch  # one mode's Fock amplitudes, and the `coefficients` of its polynomial

    @classmethod
    def of(cls, ordered: OrderedState, entries: int, terms: int) -> "_Memory":
        """Allocate room for a table of so many `entries`, and for so many Fock amplitudes.

        The fields' *law* is their normal distribution: its `centre`, plus a standard normal number
        times each of its `axes`. Those numbers are made in pairs, so their count is rounded up to
        an even one. `Scratch.of` also takes the highest degree of a polynomial.
        """
        reals, axes = np.empty(len(ordered.law.centre)), len(ordered.law.axes)
        tables = Frontier.of(entries), np.empty((2, entries), dtype=complex)
        fields = reals.view(complex), reals, np.empty(axes + axes % 2)
        return cls(*tables, *fields, Scratch.of(terms, MAX_COPIES))


class ByFrontier(NamedTuple):
    """Draws attempts for one prepared state, on the host's threads."""

    ordered: OrderedState  # the state, with its modes in the order of measurement
    # Whether B's edges reach far beyond nearby modes, so that most photons stay open. If so, a shot
    # whose hafnians would be cheaper than its table ends as NEEDS_HAFNIANS.
    is_dense: bool
    backend: Bounded  # the device, of which only the bound on memory is used here
    threads: int
    work: float  # the estimate for one attempt, which decides how many threads are used

    def attempt(self, shots: Array, attempts: Array, start: HeadStart) -> tuple[Array, Array]:
        """Return the counts in the order of measurement, and each shot's status.

        Shots that run out of room for their table or their Fock amplitudes are drawn again with
        more, and with the same random numbers.

        Row i is attempt `attempts[i]` at the shot `shots[i]`. `start` has the photons that a herald
        has taken out of the state beforehand.
        """
        counts = np.zeros((len(shots), len(self.ordered.pairing)), dtype=np.int32)
        status, entries, terms = np.full(len(shots), LIVE), FIRST_ENTRIES, FIRST_TERMS
        rows, threads = np.arange(len(shots)), self.threads

        def take_rows(_: int, counter: Array) -> None:
            memory = _Memory.of(self.ordered, entries, terms)
            results = counts, status, memory, counter
            _take_rows(self.ordered, self.is_dense, start, rows, shots, attempts, *results)

        while len(rows):
            # A shot that has outgrown the first table is taken to cost at least 300 multiply-adds
            # for each entry, which is an empirical weight. `share` runs `take_rows` on each thread,
            # with the thread's number and a fresh counter that all have in common.
            # `useful_threads` allows only as many as have a row and enough work to pay for them.
            work = len(rows) * max(self.work, 300.0 * entries if entries > FIRST_ENTRIES else 0)
            share(take_rows, useful_threads(threads, len(rows), work), work)
            if (status == LOST_DIGITS).any():
                raise lost_digits("chain")
            if (status == _TOO_MANY_OPEN).any():
                raise CapacityError(
                    f"a shot has over {MAX_COPIES} photons in nearby modes, which is the limit of "
                    f"{setting('method', 'chain')}"
                )
            if (status == NEEDS_MORE_TERMS).any():
                # This multiplies the number, or refuses the run if it has reached its limit.
                terms = more_terms(terms, "chain")
            if (status == OUTGROWN).any():
                entries, threads = self._grown(entries)
            rows = np.flatnonzero((status == NEEDS_MORE_TERMS) | (status == OUTGROWN))
        return counts, status

    def _grown(self, entries: int) -> tuple[int, int]:
        """Return the entries of a larger table, and the threads that there is memory for.

        Each thread has a table of its own. It grows sixteenfold, so that a large shot starts over
        only a few times. The run is refused if even one table has no room to double.
        """
        room = table_room(self.backend)
        if entries >= room // ENTRY_BYTES // 2:
            raise CapacityError(
                f"a shot has so many photons in nearby modes that {setting('method', 'chain')} "
                f"needs over {format_bytes(ENTRY_BYTES * entries)}, and {format_bytes(room)} is "
                "free"
            )
        entries = min(16 * entries, room // ENTRY_BYTES)
        return entries, min(self.threads, room // (ENTRY_BYTES * entries))


def table_room(backend: Bounded) -> int:
    """Return the bytes that the tables may use. They are on the host with every device.

    `backend.bound` is the user's limit on memory. Any machine is taken to have SURELY_FITS free.

    `host_room` is the host's free memory within that limit.
    """
    return max(host_room(backend.bound), SURELY_FITS)


@kernel
def _take_rows(
    ordered: OrderedState,
    is_dense: bool,
    start: HeadStart,
    rows: Array,
    shots: Array,
    attempts: Array,
    counts: Array,
    status: Array,
    memory: _Memory,
    counter: Array,
) -> None:
    """Claim some of `rows` from the shared `counter`, and draw them, until none is left.

    The results go to `counts`, which is shots × modes, and to `status`. A shot that may have lost
    digits is drawn twice, with different rounding.

    `claim` returns 0, 1, 2, … in turn to whichever thread asks.
    """
    # In a small batch the rows are claimed singly, so that a few slow shots are shared out evenly.
    step = _ROWS_PER_CLAIM if len(rows) > 1000 else 1
    first = step * claim(counter)
    while first < len(rows):
        for row in rows[first : first + step]:
            identity, earlier = (shots[row], attempts[row]), math.nan
            # The second walk is made only if the first was finished and is not safe. It has the
            # same random numbers, so it must give the same probability. `not <` also catches NaN.
            for gauge in (1.0, _GAUGE):
                status[row], log_chance, is_safe = _walk(
                    ordered, is_dense, start, row, identity, gauge, counts[row], memory, counter
                )
                if gauge != 1 and not abs(log_chance - earlier) < _TOLERANCE:
                    status[row] = LOST_DIGITS
                if is_safe or status[row] != MEASURED:
                    break
                earlier = log_chance
        first = step * claim(counter)


@inlined
def _link(ordered: OrderedState, frontier: Frontier, mode: int) -> tuple[int, int, bool]:
    """Store each open mode's edge to `mode` in the frontier.

    Return the number of open photons, the number with an edge to `mode`, which is the degree of its
    polynomial, and whether any of them stays open after it.

    The frontier's `extent` holds its number of open modes and its number of entries. Each open mode
    has an axis of the table, a mode number in `vertices`, and a number of photons in `copies`.
    """
    photons, degree, stays_open = 0, 0, False
    for axis in range(frontier.extent[0]):
        vertex, copies = frontier.vertices[axis], frontier.copies[axis]
        frontier.links[axis] = ordered.pairing[mode, vertex]
        photons, degree = photons + copies, degree + copies * (frontier.links[axis] != 0)
        stays_open |= ordered.rules[vertex].end > mode + 1
    return photons, degree, stays_open


@inlined
def _open(
    ordered: OrderedState, is_dense: bool, frontier: Frontier, mode: int, photons: int, added: int
) -> int:
    """Add a mode's photons to the open ones. Return LIVE, or the status that prevents it.

    `_link` must have been called for this mode. `photons` are open so far, and the `added` ones
    give the table a new axis of the length added + 1.
    """
    entries = frontier.extent[1] * (added + 1)
    if is_dense and entries > MOST_ENTRIES[min(photons + added, MAX_COPIES)]:
        return NEEDS_HAFNIANS
    if photons + added > MAX_COPIES:
        return _TOO_MANY_OPEN
    if entries > len(frontier.table):
        return OUTGROWN
    # Two photons of one mode have B's diagonal entry as their edge.
    frontiers.add(frontier, mode, added, ordered.pairing[mode, mode])
    return LIVE


@helper
def _walk(
    ordered: OrderedState,
    is_dense: bool,
    start: HeadStart,
    row: int,
    identity: tuple[int, int],
    gauge: float,
    counts: Array,
    memory: _Memory,
    counter: Array,
) -> tuple[int, float, bool]:
    """Draw one attempt into `counts`, mode by mode.

    Return its status, a log probability, and whether it had so few open photons that its digits are
    safe. The probability is that of the counts from the first unsafe mode on, given the fields.

    `identity` holds the shot and the attempt, which select the random numbers, and `row` is the
    attempt's row in `start`. The table is multiplied by `gauge` whenever it is brought back into
    range. `counter` serves only to notice that the run has been cancelled.
    """
    shot, attempt = identity
    frontier, fields, scratch = memory.frontier, memory.fields, memory.scratch
    # The run's `key`, the shot, the attempt and a purpose select a sequence of random numbers. The
    # purpose is NOISE for the fields, and PLACEMENT + mode for a mode's reading.
    fill_normal(memory.normals, ordered.key, shot, attempt, NOISE)
    draw_fields(ordered.law, memory.normals, memory.reals)
    frontiers.clear(frontier)  # no mode is open, and the table is the single entry 1
    loops, total, log_chance, is_safe = fields[len(counts) :], 0, 0.0, True
    # Taking out a herald's photons multiplies the fields' normal density by the squared loop
    # hafnian of those photons. The part of the fields on which that depends is therefore left out
    # of `ordered.law`, and has been drawn beforehand as `start.shifts`.
    for index in range(start.shifts.shape[1]):
        fields[index] += start.shifts[row, index]
    for mode in range(len(counts)):
        # Photons that a herald has taken out are open from the start.
        if start.copies[mode]:
            photons, _, _ = _link(ordered, frontier, mode)
            status = _open(ordered, is_dense, frontier, mode, photons, start.copies[mode])
            if status != LIVE:
                return status, log_chance, True
            # This brings the largest entry near 1 by a power of two, and multiplies by the gauge.
            frontiers.normalise(frontier.table[: frontier.extent[1]], gauge)
    for mode in range(len(counts)):
        # Take the mode's heterodyne outcome back. `set_z` also updates the neighbours' loops.
        # Nothing is drawn for a settled mode.
        set_z(ordered, fields, mode, 0j)
        edge = ordered.pairing[mode, mode]
        photons, degree, stays_open = _link(ordered, frontier, mode)
        added, chance = 0, 1.0
        if not start.is_settled[mode]:
            if degree:
                # `draw_reading` wants the polynomial in powers of w/radius, at any scale. The
                # radius is about the |w| at which the mode's light lies.
                radius = one_mode.radius(edge, loops[mode], degree)
                frontiers.polynomial(frontier, loops, radius, memory.buffers, scratch.coefficients)
                frontiers.normalise(scratch.coefficients[: degree + 1], 1.0)
            # Each mode has its own random numbers. `draw_reading` can take a small sum of the
            # mode's |Fock amplitude|² as a sign of cancellation. The 0.0 turns that test off, since
            # drawing the shot twice does it here. `chance` is the drawn count's share of the sum.
            source = ordered.key, shot, attempt, PLACEMENT + mode
            added, chance = draw_reading(ordered, fields, mode, degree, 0.0, source, scratch)
        # `added` is the count, 1 for a click, or else a negative status. After a click, z is the
        # outcome of heterodyning the light that the detector has left.
        if added < 0:
            return added, log_chance, True
        # `ordered.most` is the largest total that is accepted, of photons or else of clicks.
        total += added if ordered.totals_photons else min(added, 1)
        if total > ordered.most or cancelled(counter):
            return REJECTED, log_chance, True
        counts[mode], is_safe = added, is_safe and photons <= _SAFE_PHOTONS
        log_chance += 0.0 if is_safe else math.log(chance)
        is_open = added > 0 and ordered.rules[mode].end > mode + 1
        # If nothing stays open, the earlier photons give only a constant factor, which can be
        # dropped.
        if not (is_open or stays_open):
            frontiers.clear(frontier)
            continue
        # New photons with no edge to a later mode can still pair with open ones. They then join the
        # table, and are closed at once below.
        if is_open or (added > 0 and degree > 0):
            status = _open(ordered, is_dense, frontier, mode, photons, added)
            if status != LIVE:
                return status, log_chance, True
        # Close the modes that have no edge to a later one. Their loops are final, since only a
        # neighbour's z changes a loop. Closing an axis renumbers the later ones, so the last goes
        # first. To close an axis is to sum over it, with its left-over photons taking their loops.
        for axis in range(frontier.extent[0] - 1, -1, -1):
            if ordered.rules[frontier.vertices[axis]].end <= mode + 1:
                frontiers.close(frontier, axis, loops[frontier.vertices[axis]])
        frontiers.normalise(frontier.table[: frontier.extent[1]], gauge)
    return MEASURED, log_chance, is_safe
