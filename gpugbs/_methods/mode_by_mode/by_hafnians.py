"""Take a batch of shots through the modes together, with loop hafnians from a back end.

In each shot, the state of the next mode is a polynomial p times a Gaussian (see below, and
`reading.py`). The polynomials are evaluated on a circle, as batches of loop hafnians. The host then
interpolates each p and draws the mode's reading (`steps.py`).

A *back end* is the CPU or GPU that computes the hafnians. Their *vertices* are their rows, of which
a shot has one for each photon or click so far. One serves for a click, since the detector is taken
to absorb light only until its first photon, and the rest is heterodyned. An *amplifier* adds the
part of a mixed state's light that needs no hafnian (`_states/amplifiers.py`).

A *shot* is one sample, and an *attempt* is one try at it, which a condition may reject. It starts
from a pure state exp(a†Ba†/2 + γ·a†)|0⟩ and a heterodyne outcome for every mode. One mode after
another has that outcome replaced by a *reading*, which is its count or its click. A shot's *fields*
are each mode's conjugate outcome z, and then each mode's *loop* g = γ + B·z. How the other modes
are measured does not change a mode's statistics, so the readings are exact. Heterodyning the later
modes just leaves the mode at hand in a pure state.

To measure mode k, its z is set to 0. With w for its a†, its state is then p(w)·exp(B_kk·w²/2 +
g_k·w). Here p is the loop hafnian of B on the vertices, with the loops gᵢ + w·B_ik. Only the
vertices that are *linked* to k, by a path of nonzero entries of B, are needed, since the others
just scale p.

A *herald* is the condition that some modes have given readings. So that no attempt misses it, its
photons can be *taken out* beforehand, by applying a mode's lowering operator once for each photon
or click (`chain/subtraction.py`). Each is a derivative of the amplitude by that mode's z, just as a
counted photon is, and so is a vertex from the start.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks import program
from gpugbs._backends.tasks.batch import Batch, Graph
from gpugbs._core.compiled.threads import share, useful_threads
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes
from gpugbs._methods.mode_by_mode import steps
from gpugbs._methods.mode_by_mode.head_start import HeadStart
from gpugbs._methods.mode_by_mode.reading import (
    FIRST_TERMS,
    LOST_DIGITS,
    MEASURED,
    NEEDS_MORE_TERMS,
    OUTGROWN,
    REJECTED,
    OrderedState,
    Scratch,
    lost_digits,
    more_terms,
)
from gpugbs._methods.mode_by_mode.stage import Hafnians, hafnian_task
from gpugbs._methods.mode_by_mode.steps import ROWS_PER_CLAIM

# Where photons are counted, a shot has room for so many vertices beyond one for each mode. That is
# far more than any hafnian could take, were they all linked.
_MOST_VERTICES = 256
# One mode of one shot takes so many complex multiply-adds, apart from its hafnians. The figure is
# empirical.
_STEP_WORK = 3000.0


class ByHafnians(NamedTuple):
    """Draws attempts for one prepared state. `method` is the name that error messages give.

    `ordered` is the state with its modes in the order of measurement, and `ordered.pairing` is B. A
    vertex's *kind* is its row in the graph, which is its mode. `Bounded` is a back end that keeps
    within a bound on memory, by splitting a hafnian into parts if need be. `threads` is the most
    CPU threads that may be used.
    """

    method: str
    ordered: OrderedState
    graph: Graph  # B, with a last kind of vertex that pads an odd number
    backend: Bounded
    threads: int

    def attempt(
        self, shots: Array, attempts: Array, amplified: Array, start: HeadStart | None = None
    ) -> tuple[Array, Array]:
        """Return the counts in the order of measurement, and which attempts were finished.

        `amplified` is shots × modes, and marks the modes that an amplifier has made click. They
        click whatever else they hold, so they stay heterodyned and get no vertex. If `amplified`
        has fewer columns than the state has modes, only so many of the first modes are measured. An
        attempt stops once it cannot be accepted.

        Row i is attempt `attempts[i]` at the shot `shots[i]`. `start` has the photons that a herald
        has taken out of the state beforehand, which the counts do not include.
        """
        ordered, (count, measured) = self.ordered, amplified.shape
        start = start or HeadStart.none(count, measured)
        # `start.copies` counts the photons taken out of each mode, and `HeadStart.none` has none.
        taken = np.arange(measured).repeat(start.copies)
        # `is_counted` marks the modes whose photons are counted. Any other mode only clicks, and
        # adds at most one vertex.
        most = len(ordered.pairing) + (_MOST_VERTICES if ordered.rules["is_counted"].any() else 0)
        # MEASURED means that a shot is ready for its next mode. `total` counts its photons or
        # clicks so far. `unsettled` bounds the clicks still to come, by the modes not yet measured,
        # and serves to reject a shot early that cannot reach its least total. It also counts the
        # modes of `start.is_settled`, which are skipped below. That does no harm, since the least
        # total is 0 wherever photons are taken out.
        # The first `listed` entries of `vertices` hold each vertex's mode. The last four arrays are
        # filled anew for each mode: the linked vertices, their number (`size`), the degree of p,
        # and where p's values begin.
        batch = steps.Attempts(
            shots,
            attempts,
            status=np.full(count, MEASURED),
            fields=np.empty((count, 2 * len(ordered.pairing)), dtype=complex),
            amplified=amplified,
            counts=amplified.astype(np.int32),
            total=amplified.sum(axis=1),
            unsettled=measured - amplified.sum(axis=1),
            listed=np.full(count, len(taken), dtype=np.int64),
            vertices=np.empty((count, most), dtype=np.int32),
            linked=np.empty((count, most), dtype=np.int32),
            size=np.empty(count, dtype=np.int64),
            degree=np.empty(count, dtype=np.int64),
            first_value=np.empty(count, dtype=np.int64),
        )
        # The fields are Gaussian. `heterodyne_all` draws them as their mean plus a combination of
        # the rows of `axes`, with one normal number for each row (`fields.py`).
        axes = ordered.law.axes

        def begin(_: int, counter: Array) -> None:
            # Normal numbers are made in pairs, so their count is rounded up to an even one.
            normals = np.empty(len(axes) + len(axes) % 2)
            steps.heterodyne_all(ordered, batch, batch.fields.view(np.float64), normals, counter)

        # Two real entries of the axes count as one complex multiply-add. `share` runs `begin` on
        # each thread, with a counter from which the threads claim rows. They claim ROWS_PER_CLAIM
        # at a time, and `useful_threads` takes no more threads than there are claims, or than the
        # work pays for.
        work = count * axes.size / 2
        share(begin, useful_threads(self.threads, count // ROWS_PER_CLAIM, work), work)
        # Taking out photons multiplies the fields' normal density by the squared loop hafnian of
        # those vertices. That depends on only a few of the normal numbers, so those were drawn
        # separately, and `shifts` is what they add to the fields. It has no columns if there is no
        # shift.
        batch.fields[:, : start.shifts.shape[1]] += start.shifts
        batch.vertices[:, : len(taken)] = taken
        # The herald fixes the count of a *settled* mode, as it does if the mode is dark. So that
        # holds no photon beyond those taken out, and its z is 0 already.
        for mode in np.flatnonzero(~start.is_settled).tolist():
            # This rejects the shots whose total can no longer be accepted. In those that are to be
            # measured, it sets the mode's z to 0 and finds the linked vertices.
            steps.open_mode(ordered, batch, mode)
            self._measure(batch, mode, self._polynomials(batch, mode))
            if (batch.status == REJECTED).all():
                break
        return batch.counts, batch.status != REJECTED

    def _polynomials(self, shots: steps.Attempts, mode: int) -> Array:
        """Return the values of every shot's p, from one batch of loop hafnians for each size.

        It sets `shots.first_value` to where each shot's values begin.
        """
        # `pairs` is each shot's number of linked vertices, halved and rounded up. A shot with none
        # needs no hafnian, so `[1:]` cuts off that bin. The loop's `size` is an index into the
        # other bins, and so is the number of pairs less 1, whereas `shots.size` counts vertices.
        # `gathering` lets a GPU run all batches together, so their results exist only after the
        # block.
        pairs, batches, done = (shots.size + 1) // 2, [], 0
        with self.backend.gathering() as gathering:
            for size in np.flatnonzero(np.bincount(pairs)[1:]).tolist():
                # A task is the back end's list of steps for a loop hafnian of so many vertices.
                rows, task = np.flatnonzero(pairs == size + 1), hafnian_task(2 * size + 2)
                self._check_fits(task)
                # A polynomial takes degree + 1 values, and each is one row of the batch.
                ends = (shots.degree[rows] + 1).cumsum()
                shots.first_value[rows] = done + ends - shots.degree[rows] - 1
                shape = int(ends[-1]), 2 * task.pairs
                vertices, loops = np.empty(shape, dtype=np.int32), np.empty(shape, dtype=complex)
                # This fills a row of `vertices` and of `loops` for each point w on the circle.
                steps.list_hafnians(self.ordered, shots, mode, rows, vertices, loops)
                # A hafnian needs no random numbers, and all its vertices start with the scale 1.
                # The loops are given for each row's own vertices (`loops_by_position`), and not for
                # every kind.
                unused = np.zeros((shape[0], 0))
                batch = Batch(vertices, np.ones(shape), unused, loops, loops_by_position=True)
                gathering.execute(task, self.graph, batch)
                batches.append(batch)
                done += shape[0]
        # The back end has scaled each vertex to keep the numbers in range, which is undone here.
        # The empty array lets `concatenate` work if there was no batch. `amplitudes` holds the
        # scaled hafnians.
        values = [batch.amplitudes / batch.scales.prod(axis=1) for batch in batches]
        return np.concatenate([np.empty(0, dtype=complex), *values])

    def _check_fits(self, task: program.Program) -> None:
        """Refuse the run if this hafnian does not fit in the back end's memory, even in parts."""
        # `objection` gives the reason why a hafnian of so many vertices cannot be done, or "" if it
        # can. The last vertex may be padding, so the message names the odd number before it.
        # `footprint` is the bytes of one unsplit hafnian, and `room_for` gives the bytes that may
        # be used. `most_that_fit` is the largest number of vertices that can be done.
        free = self.backend.room_for(needed := self.backend.footprint(task))
        if reason := Hafnians().objection(self.backend, 2 * task.pairs, free):
            kind = "photons" if self.ordered.totals_photons else "clicks"
            raise CapacityError(
                f"a shot has reached {2 * task.pairs - 1} {kind} in coupled modes, which need "
                f"{format_bytes(needed)}, and {reason}; "
                f"the most that fit are {Hafnians().most_that_fit(self.backend)}"
            )

    def _measure(self, shots: steps.Attempts, mode: int, values: Array) -> None:
        """Draw this mode's reading in every shot, given the values of their polynomials.

        Shots that need more Fock amplitudes than there was room for are measured again.

        `terms` is that room, which starts at FIRST_TERMS. `more_terms` enlarges it, or raises an
        error at its limit. `Scratch.of` allocates one thread's memory for the amplitudes and for p,
        whose degree is at most the number of vertices. `measure_mode` takes only the shots that
        still wait, and sets their status. LOST_DIGITS says that the amplitudes have cancelled too
        heavily, and OUTGROWN that `vertices` is full.
        """
        terms, count = FIRST_TERMS, len(shots.status)

        def take_rows(_: int, counter: Array) -> None:
            scratch = Scratch.of(terms, shots.vertices.shape[1])
            steps.measure_mode(self.ordered, shots, mode, values, scratch, counter)

        while True:
            # _STEP_WORK holds for FIRST_TERMS amplitudes, and is taken to grow in proportion.
            work = count * _STEP_WORK * terms / FIRST_TERMS
            share(take_rows, useful_threads(self.threads, count // ROWS_PER_CLAIM, work), work)
            if (shots.status == LOST_DIGITS).any():
                raise lost_digits(self.method)
            if (shots.status == OUTGROWN).any():
                raise CapacityError(f"a shot has over {_MOST_VERTICES} photons in coupled modes")
            if not (shots.status == NEEDS_MORE_TERMS).any():
                return
            terms = more_terms(terms, self.method)
