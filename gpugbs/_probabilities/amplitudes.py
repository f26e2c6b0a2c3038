"""The probability of a pattern as a loop hafnian.

A pure state has p(s) = p(0)·|lHaf(B_s)|²/∏sᵢ!, with an n × n matrix. A mixed state has
p(s) = p(0)·lHaf(A_s)/∏sᵢ!, where each photon in mode i brings the pair of vertices (i, i + m).
Here p(0) is the probability of the vacuum, m the number of modes, and n the pattern's total. B
pairs photons, C makes the state mixed, and A = [[B, C], [C̄, B̄]] has a row for each mode's ket and
then one for each mode's bra. B_s and A_s repeat the rows and columns of mode i sᵢ times, with the
displacement's vector γ on the diagonal. A vertex's *kind* is its row in B or A.

This module builds those matrices, and has a back end compute the hafnians of many patterns by
*sweeps*, the dynamic programme of docs/sweep.md. `readings.py` decides which patterns get one. A
single pattern can also go to the machinery of `hafnian`, or to `crowded.py`.

The matrices B and A are the graph's *edges*, and γ its *loops* (see `_states/bargmann.py`). A
*position list* names the mode of each photon, so the counts (2, 0, 1) become (0, 0, 2).
A pattern's *weight* is p(s)/p(0), and *work* is modelled time in complex multiply-adds. A *gauge*
is a factor near 1, such as GAUGE, that cancels exactly but changes every rounding. A value that
stays the same in another gauge has thus kept its digits.

A *program* is the list of steps of a sweep of one size (`_backends/tasks/program.py`). A *back end*
runs it on the CPU or a GPU, and is `Bounded` by the memory that it may use.

A `Graph` holds the edges between the kinds. `Batch.placed(vertices, loops)` holds a row of kinds
for each hafnian, and a back end writes the results into its `amplitudes`. Each vertex has a *scale*
that multiplies its edges and its loop, and `batch.log_sizes()` is log|hafnian| with the `scales`
divided out. MAX_SIZE is the largest total that is swept, since more could leave the floating-point
range. ACCURACY is the accepted relative error.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._backends.tasks import program
from gpugbs._backends.tasks.batch import Batch, Graph, photon_positions
from gpugbs._backends.tasks.digits import ACCURACY, ROUNDING
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._matrices.dispatch import Hafnian
from gpugbs._matrices.repeated import Repeated
from gpugbs._matrices.scaled import Scaled
from gpugbs._matrices.sizes import suspects
from gpugbs._matrices.sweeps import (
    MAX_SIZE,
    SAFE_SIZE,
    Machine,
    check_fits,
    padded,
    sweep,
    task_for,
)
from gpugbs._matrices.twice import GAUGE, gaps, is_steady
from gpugbs._probabilities.crowded import Pattern
from gpugbs._states.bargmann import Bargmann
from gpugbs._states.state import State

# Hafnians of up to so many pairs of vertices are not worth sorting by their *collisions*, that is,
# by how their photons share modes. They are sorted only by the number of occupied modes, from which
# a program estimates the collisions. The threshold is chosen, and affects only the speed.
_SMALL_PAIRS = 12
# A pattern that is e⁵⁰ ≈ 5·10²¹ times rarer than another of its total is in practice never drawn.
_LOG_UNSEEN = -50.0


class Alike(NamedTuple):
    """Patterns that one program can sweep together, within one group of coupled modes."""

    rows: Array  # their places in the stack of all patterns
    modes: Array
    counts: Array  # rows × modes
    total: int
    task: program.Program | None  # None if the total is too large for any sweep

    def check_fits(self, backend: Bounded) -> program.Program:
        """Return the program, or raise a `CapacityError` if the back end cannot run it."""
        if self.task is None:
            raise CapacityError(
                f"a pattern has {self.total} photons in coupled modes, and the limit is {MAX_SIZE} "
                "unless the modes or the inputs are very few, or the circuit is shallow"
            )
        what = (
            f"a pattern of {self.total} photons is a hafnian of size {2 * self.task.pairs}, which"
        )
        # This refuses a sweep that is too large even if split, and names the job by `what`.
        check_fits(backend, self.task, what)
        return self.task


class Amplitudes:
    """The weights p(s)/p(0) of the patterns of a state, or of some of its modes.

    `precision` is that of the sweeps, "double" or "single", and `memory` is the user's bound in
    bytes. `groups` lists the sets of modes that B or C couples. They are independent of each other,
    so a pattern's weight is the product of its groups' weights.
    """

    def __init__(
        self, state: State | Bargmann, precision: str = "double", memory: int | None = None
    ) -> None:
        # A `Bargmann` holds B as `pairing`, C as `mixing` and γ as `loops`. A state's
        # `expansion.whole` is that of all its modes.
        form = state.expansion.whole if isinstance(state, State) else state
        self.modes, self.pure, self.groups = form.modes, form.is_pure, form.groups
        self.precision, self.memory, edges, loops = precision, memory, form.pairing, form.loops
        if not self.pure:
            edges = np.block([[edges, form.mixing], [form.mixing.conj(), edges.conj()]])
            loops = np.append(loops, loops.conj())
        # The last kind of vertex pads an odd number: it has no edges, and a loop of 1. `padded`
        # appends its row and column of zeros. Both arrays get a first axis of length 1, which says
        # that all patterns share them.
        self.graph = Graph(padded(edges[None]))
        self.loops = np.append(loops, 1)[None] if loops.any() else None
        # This is the machinery of `gpugbs.hafnian`, with or without loops, bound to the CPU.
        self._hafnian = Hafnian(self.loops is not None, Machine("cpu", memory))

    def log_single_weight(self, counts: Array) -> float:
        """Return log p(s)/p(0) of one pattern, from the CPU and as `hafnian` would compute it."""
        listed = counts.tolist()
        # A photon brings 2 − pure vertices: one in a pure state, and two in a mixed one.
        vertices = np.arange(self.modes * (2 - self.pure)).repeat(listed * (2 - self.pure))
        matrix = self.graph.edges[0][vertices[:, None], vertices]
        if self.loops is not None:
            # This stride picks the diagonal, where a loop hafnian has its loops.
            matrix.flat[:: len(matrix) + 1] = self.loops[0][vertices]
        # `at_once` is a short cut for small matrices, and gives None if it does not apply. A
        # `Scaled` is a mantissa with a power of two, and its `log_size` is the log of its modulus.
        if (value := self._hafnian.at_once(matrix)) is not None:
            found = Scaled(value, 0)
        else:
            found = Scaled(*(each.item() for each in self._hafnian.scaled(matrix)))
        # A pure state's hafnian is squared, and the sum is log ∏sᵢ!.
        return (1 + self.pure) * found.log_size - sum(math.lgamma(n + 1) for n in listed if n > 1)

    def pattern(self, modes: Array, counts: Array) -> Pattern:
        """Return the graph whose loop hafnian belongs to these counts of these modes.

        Each occupied mode is listed once, with its count as the number of its copies. In a mixed
        state it is listed again as a bra, for which `np.resize` repeats the counts.

        A `Repeated` is such a graph with copies, and the `Pattern` adds the counts and the bound on
        memory, for the algorithms of `crowded.py`.
        """
        modes, counts = modes[counts > 0], counts[counts > 0].astype(np.int64)
        vertices = modes if self.pure else np.append(modes, modes + self.modes)
        edges = self.graph.edges[0][np.ix_(vertices, vertices)]
        loops = np.zeros(len(vertices), complex) if self.loops is None else self.loops[0, vertices]
        return Pattern(
            Repeated(edges, loops, np.resize(counts, len(vertices))), counts, self.memory
        )

    def sorted(self, patterns: Array) -> tuple[list[Alike], Array]:
        """Cut the patterns into groups of modes, and sort those into sets that are swept alike.

        `patterns` holds counts, as patterns × modes. A pattern is in at most one set for each
        group, and in none for a group that it leaves empty, whose weight is 1. Also return which
        patterns have an odd total in a group that holds only pairs, and so have the weight 0.
        """
        sets, is_odd = [], np.zeros(len(patterns), dtype=bool)
        for group in self.groups:
            counts = patterns if len(group) == self.modes else patterns[:, group]
            totals = counts.sum(axis=1, dtype=np.int64)
            # Without loops, a hafnian of odd size is zero, so it needs no sweep.
            if self.pure and self.loops is None:
                is_odd |= totals % 2 == 1
                totals[totals % 2 == 1] = 0
            for total in np.unique(totals[totals > 0]).tolist():
                for rows, task in self._by_collisions(
                    counts, np.flatnonzero(totals == total), total
                ):
                    sets.append(Alike(rows, group, patterns[np.ix_(rows, group)], total, task))
        return sets, is_odd

    def backend(self, device: str, sets: list[Alike]) -> Bounded:
        """Choose the back end for the sweeps of these patterns."""
        work = sum(len(each.rows) * each.task.work for each in sets if each.task)
        # Each program is told the number of entries of the graph, which takes memory too.
        tasks = (replace(each.task, graph_size=self.graph.edges.size) for each in sets if each.task)
        return select_backend(device, self.precision, work=work, tasks=tasks, memory=self.memory)

    def rough_log_weights(self, positions: Array) -> Array:
        """Return log p(s)/p(0) for sorted position lists of one length, well enough to draw one.

        A weight is NaN if it has lost its digits, unless its pattern is too rare to be drawn.

        `positions` is patterns × photons. This serves the brute-force sampler, and skips most
        checks of `swept_log_weights`. Only a large hafnian is swept again, in another gauge, and
        the two results must then agree to the relative error ACCURACY. A small weight needs no
        digits of its own for a draw, since only its share of the sum of all weights matters.
        """
        # One program serves all patterns, so it allows for every mode being occupied.
        task, backend = self.task(positions.shape[1], self.modes), self.backend("cpu", [])
        logs = again = self._evaluate(backend, task, positions)
        if _needs_second_sweep(task, logs):
            again = self._evaluate(backend, task, positions, GAUGE)
        is_unseen = np.maximum(logs, again) < np.nanmax(logs, initial=-np.inf) + _LOG_UNSEEN
        # `gaps` is the relative difference of the two weights, and is NaN if either is.
        return np.where((gaps(logs, again) <= ACCURACY) | is_unseen, logs, np.nan)

    def task(self, total: int, occupied: int) -> program.Program:
        """Return the sweep's program for any pattern of `total` photons in `occupied` modes."""
        # The copies of one vertex are of one kind. The vertex that pads an odd total is one more.
        kinds = occupied + total % 2 if self.pure else 2 * occupied
        # The arguments are the pairs of vertices, whether there are loops, and the most kinds.
        return program.hafnian(self._pairs(total), self.loops is not None, kinds)

    def _pairs(self, total: int) -> int:
        """Return half the size of the hafnian for so many photons."""
        return math.ceil(total / 2) if self.pure else total

    def _by_collisions(
        self, counts: Array, rows: Array, total: int
    ) -> Iterator[tuple[Array, program.Program | None]]:
        """Yield these rows of one total in sets, each with the program that suits its collisions.

        The program is None if the total is too large for any sweep.

        Where photons share modes, pairs of vertices are equal, and a sweep that counts the equal
        pairs has a smaller table (`_backends/tasks/counting.py`). `counts` has all patterns in the
        modes of one group, and `rows` are the indices of those with this total.
        """
        if total > MAX_SIZE:
            yield rows, None
        elif self._pairs(total) <= _SMALL_PAIRS:
            occupied = np.count_nonzero(counts[rows], axis=1)
            for modes in np.unique(occupied).tolist():
                yield rows[occupied == modes], self.task(total, modes)
        else:
            # `photon_positions` turns counts into position lists.
            vertices = self._vertices(photon_positions(counts[rows], total))
            # Patterns share a program if they have the same sorted counts, since it depends only on
            # how many pairs are equal, and not on their modes. The sweep's table leaves out the
            # last pair of vertices, so the copies of those two vertices are part of the key too.
            last = (vertices[:, :, None] == vertices[:, None, -2:]).sum(axis=1)
            is_double = vertices[:, -1:] == vertices[:, -2:-1]
            # `last` has those two numbers of copies, and `is_double` says whether the two are of
            # one kind. At most `total` modes are occupied, so the other sorted counts are all 0.
            keys = np.hstack([np.sort(counts[rows])[:, -total:], last, is_double])
            _, firsts, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            for index, first in enumerate(firsts):
                # This makes the program that counts the equal pairs among these vertices.
                task = task_for(vertices[first].tolist(), self.loops is not None)
                yield rows[inverse.ravel() == index], task

    def swept_log_weights(self, backend: Bounded, alike: Alike, chosen: Array) -> Array:
        """Return the chosen patterns' log weights, or NaN where they may have lost digits.

        `chosen` selects among the rows of `alike`. A weight is suspect if it is far smaller than
        its hafnian's terms, if another gauge changes it, or if it is zero although it has terms.
        """
        task = alike.check_fits(backend)
        positions = alike.modes[photon_positions(alike.counts[chosen], alike.total)]
        logs = self._evaluate(backend, task, positions)
        loops = None if self.loops is None else self.loops[0]
        # Most weights are above a bound that holds for every pattern of their total. The others,
        # and any NaN, go to `suspects`, which estimates the size of each hafnian's own terms. It
        # needs log|hafnian|, so the factorials and a pure state's square are undone.
        is_suspect = ~(logs >= self._least_safe_weight(2 * task.pairs))
        if len(rows := np.flatnonzero(is_suspect)):
            log_sizes = (logs[rows] + _log_factorials(positions[rows])) / (1 + self.pure)
            vertices = self._vertices(positions[rows])
            is_suspect[rows] = suspects(self.graph.edges[0], loops, vertices, log_sizes)
        if _needs_second_sweep(task, logs):
            in_gauge = partial(self._evaluate, backend, task, positions)
            # `is_steady` calls in_gauge(GAUGE), and tells which weights agree to within ACCURACY.
            is_suspect |= ~is_steady(logs, in_gauge, ACCURACY)
        if len(zeros := np.flatnonzero(logs == -np.inf)):
            # A zero is exact if the hafnian has no terms, so count them.
            batch = Batch.placed(
                self._vertices(positions[zeros]), None if loops is None else loops[None] != 0
            )
            # The count is the hafnian with 1 in place of every entry that is not zero.
            backend.execute(task, Graph((self.graph.edges != 0).astype(complex)), batch)
            is_suspect[zeros] = batch.amplitudes != 0
        return np.where(is_suspect, np.nan, logs)

    @cached_property
    def _largest_entries(self) -> tuple[float, float]:
        """The largest edge, and the largest loop. That of the padding vertex counts too."""
        loop = 0.0 if self.loops is None else float(np.abs(self.loops).max())
        return float(np.abs(self.graph.edges).max()), loop

    def _least_safe_weight(self, size: int) -> float:
        """Return a log weight above which no hafnian of this size can have lost its digits.

        The sum of its terms' moduli is at most that of a graph whose entries all are the largest.

        A hafnian's error is taken to be ROUNDING times that sum, so it has the relative error
        ACCURACY or less if it is above sum·ROUNDING/ACCURACY. Dividing by ∏sᵢ! only makes a weight
        smaller, so the bound is safe without the factorials.
        """
        edge, loop = self._largest_entries
        # A new vertex takes its loop, or an edge to one of the k earlier vertices. So the sum for k
        # vertices obeys h(k + 1) = loop·h(k) + k·edge·h(k − 1), with h(0) = 1.
        before, bound = 0.0, 1.0
        for vertex in range(size):
            before, bound = bound, loop * bound + vertex * edge * before
        # A bound that may have underflowed vouches for nothing. The limit is chosen, far above the
        # smallest double.
        is_usable = bound > 1e-200
        return (1 + self.pure) * math.log(bound * ROUNDING / ACCURACY) if is_usable else math.inf

    def _vertices(self, positions: Array) -> Array:
        """Return the kinds of the hafnian's vertices, an even number for each position list.

        In a pure state these are the photons' modes, followed by the padding vertex m if the total
        is odd. In a mixed state, a photon in mode i gives i and i + m side by side.
        """
        shots, total = positions.shape
        if self.pure:
            return np.pad(positions, ((0, 0), (0, total % 2)), constant_values=self.modes)
        return np.stack([positions, positions + self.modes], axis=2).reshape(shots, -1)

    def _evaluate(
        self, backend: Bounded, task: program.Program, positions: Array, gauge: float = 1.0
    ) -> Array:
        """Return the log weights by one sweep. They are NaN where a hafnian is out of range.

        The gauge multiplies each vertex, so it enters a loop once and an edge twice. Recording it
        in the vertices' scales divides it out of the result.
        """
        loops = None if self.loops is None else gauge * self.loops
        batch = Batch.placed(self._vertices(positions), loops)
        graph = self.graph if gauge == 1 else Graph(gauge**2 * self.graph.edges)
        # A sweep that is too large for the memory is split into parts, and can then lose more
        # digits. `sweep` gives NaN where such a result keeps fewer than seven. Single precision
        # never has so many, so it goes without that check.
        if self.precision == "double":
            sweep(backend, task, graph, batch)
        else:
            backend.execute(task, graph, batch)
        batch.scales *= gauge
        batch.amplitudes[~np.isfinite(batch.amplitudes)] = np.nan  # out of range
        return (2 if self.pure else 1) * batch.log_sizes() - _log_factorials(positions)


def _log_factorials(positions: Array) -> Array:
    """Return log ∏sᵢ! for each sorted list of the photons' modes."""
    # `run` numbers the photons of one mode 1, 2, …, sᵢ, so the product of its values is ∏sᵢ!.
    run, logs = np.ones(len(positions)), np.zeros(len(positions))
    for photon in range(1, positions.shape[1]):
        run = np.where(positions[:, photon] == positions[:, photon - 1], run + 1, 1)
        logs += np.log(run)
    return logs


def _needs_second_sweep(task: program.Program, logs: Array) -> bool:
    """Tell whether the hafnians are so large that they must be checked in a second gauge.

    SAFE_SIZE is the most vertices that are trusted without that check. If all hafnians are zero,
    there are no digits to compare.
    """
    return 2 * task.pairs > SAFE_SIZE and not np.isinf(logs).all()


@lru_cache(maxsize=1)
def amplitudes_of(form: Bargmann, memory: int | None) -> Amplitudes:
    """Return a form's `Amplitudes`. The latest is kept, as users often ask pattern by pattern."""
    return Amplitudes(form, memory=memory)
