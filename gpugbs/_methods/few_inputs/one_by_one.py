"""Take the photons out of the state's vector one by one, in time polynomial in their number.

The orthonormal columns of U are the inputs, written in the output modes. Each input has a squeezing
λ and a *loop* c, which is its linear coefficient below (see `total_first/method.py`).

The state is ∏ exp(λ·a†²/2 + c·a†)|0⟩ over those inputs, and aⱼ removes a photon from input j. A
*group* is a set of modes that the state couples, and a *total* is its number n of photons.

With r occupied inputs, the n-photon part of a pure state is a vector v of C(n + r − 1, n)
amplitudes (`_states/lowering.py`). A shot draws the inputs' counts t from |v|², and then repeats:

1. Remove a random photon from t. What is left is an exact sample of the other photons' inputs.
2. Draw the photon's output l, with the weight |Σⱼ U[l, j]·⟨t|aⱼ|v⟩|².
3. Replace v by Σⱼ U[l, j]·aⱼ·v, which has one photon less.

Steps 1 and 2 together measure one photon among the outputs and all others among the inputs. The
others' inputs have the same distribution however that one is measured, which is why step 1 is
exact. Given l, what is left of t is a sample of the new |v|², so t is drawn only once. The sum in
step 3 cancels heavily only for an output that is correspondingly unlikely, so hardly any digits are
lost.
"""

import math
from bisect import bisect
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.batch import OUT_OF_RANGE, UNPLACED, Batch
from gpugbs._backends.tasks.task import SURELY_FITS
from gpugbs._core.compiled.jit import helper, kernel
from gpugbs._core.compiled.threads import cancelled, claim, share, useful_threads
from gpugbs._core.types import Array
from gpugbs._core.units import counted
from gpugbs._measurement.measurement import MAX_FIXED_TOTAL
from gpugbs._methods.sizes import host_room
from gpugbs._methods.total_first.group import Group, GroupShots
from gpugbs._states import lowering
from gpugbs._states.lowering import Vectors
from gpugbs._states.mixture import Mixture


class _Sources(NamedTuple):
    """The inputs that hold light. All that are not squeezed count as one."""

    squeezing: Array  # λ > 0 of the squeezed inputs, and a 0 if others hold displaced light
    others: Array  # those others × modes: their columns of U


class _Scratch(NamedTuple):
    """One thread's memory for one shot."""

    unitary: Array  # modes × inputs. The shot's light in the other inputs is its last column.
    c: Array  # the loops of those inputs
    row: Array  # ⟨t|aⱼ|v⟩ for each input j
    counts: Array  # t


@helper
def _merge_others(sources: _Sources, c: Array, scratch: _Scratch) -> None:
    """Merge the unsqueezed inputs into one, and write the loops and its column to `scratch`.

    Coherent light in several inputs is coherent light in one superposition of them.

    `c` has the loops of the squeezed inputs first, and then those of the others. Since
    Σ cⱼ·aⱼ† = ‖c‖·Σ (cⱼ/‖c‖)·aⱼ†, the merged input has the loop ‖c‖ and the column
    Σ cⱼ·U[:, j]/‖c‖, with j and the norm running over the others. A mixed state has new loops in
    each shot, so this is done for each.
    """
    squeezed, size = len(c) - len(sources.others), 0.0
    for index in range(squeezed):
        scratch.c[index] = c[index]
    if len(sources.others):
        for other in range(squeezed, len(c)):
            size = math.hypot(size, abs(c[other]))
        scratch.c[squeezed] = size
        for mode in range(len(scratch.unitary)):
            total = 0j
            for other in range(len(sources.others)):
                total += sources.others[other, mode] * c[squeezed + other]
            scratch.unitary[mode, squeezed] = total * (1 / size) if size else 0


@helper
def _draw_output(unitary: Array, row: Array, uniform: float) -> tuple[int, float]:
    """Draw a photon's output mode, and return it with its weight.

    U's columns are orthonormal, so the weights add up to ‖row‖², and one pass is enough.

    Mode l has the weight |Σⱼ U[l, j]·row[j]|². If rounding leaves the sum short of its target, the
    last mode with any weight is taken. If no mode has any, the result is (UNPLACED, 0), where
    UNPLACED is the −1 that marks a photon without a mode.
    """
    remaining, chosen, chosen_weight = 0.0, UNPLACED, 0.0
    for entry in row:
        remaining += uniform * (entry.real**2 + entry.imag**2)
    for mode in range(len(unitary)):
        amplitude = 0j
        for column in range(len(row)):
            amplitude += unitary[mode, column] * row[column]
        weight = amplitude.real**2 + amplitude.imag**2
        if weight > 0:
            chosen, chosen_weight = mode, weight
            remaining -= weight
            if remaining < 0:
                break
    return chosen, chosen_weight


@helper
def _draw_shot(
    b: Array, vectors: Vectors, scratch: _Scratch, uniforms: Array, out: Array, counter: Array
) -> None:
    """Write the modes of one shot's photons to `out`, from its last entry to its first.

    If a weight leaves the floating-point range, out[0] is left as it was, which marks the failure.

    `b` holds the squeezing λ of each input, and `vectors` is the memory for v. Photon i uses
    `uniforms[2i]` for its input and `uniforms[2i + 1]` for its output, and the last number draws t.
    The shared `counter` tells whether the run was cancelled, which also ends the shot early.
    """
    unitary, c, row, counts = scratch
    # Make v, and draw the counts t from |v|². `fill` returns ‖v‖² and the log of v's scale, which
    # does not matter here. `find_counts` writes the t at which the running sum of |v|² passes its
    # argument.
    norm, _ = lowering.fill(vectors, b, c)
    lowering.find_counts(vectors, uniforms[2 * len(out)] * norm, counts)
    for left in range(len(out) - 1, -1, -1):
        # This is step 1. Pick one of the left + 1 photons of t, and find the input that holds it.
        photon, source = int(uniforms[2 * left] * (left + 1)), 0
        while photon >= counts[source]:
            photon -= counts[source]
            source += 1
        counts[source] -= 1
        # This is step 2, with row[j] = ⟨t|aⱼ|v⟩. Here t has `left` photons, and v has one more.
        lowering.lowered_at(vectors, counts, left, row)
        mode, weight = _draw_output(unitary, row, uniforms[2 * left + 1])
        if not 0 < weight < math.inf or cancelled(counter):
            return
        out[left] = mode
        # This is step 3, for which `row` is reused to hold U[l, :]. Dividing by the root of the
        # weight gives ⟨t|v⟩ the size 1, which keeps v within the floating-point range.
        for column in range(len(row)):
            row[column] = unitary[mode, column] * (1 / math.sqrt(weight))
        lowering.lower(vectors, row, left)


@kernel
def _draw_shots(
    sources: _Sources, vectors: Vectors, scratch: _Scratch, shots: Any, counter: Array
) -> None:
    """Claim shots from the shared `counter`, and draw them, until none is left.

    `shots` holds the loops c (one row may serve all), the uniform numbers, and the array for the
    result, which is shots × photons.
    """
    c, uniforms, positions = shots
    shot = claim(counter)
    while shot < len(positions):
        _merge_others(sources, c[min(shot, len(c) - 1)], scratch)
        _draw_shot(sources.squeezing, vectors, scratch, uniforms[shot], positions[shot], counter)
        shot = claim(counter)


class OneByOne(Group):
    """Places a group's photons as described above. `rank` is the number r of occupied inputs.

    Each shot's total has already been drawn. The caller asks what a total would cost, and then has
    `place` draw the modes. `Group` in `total_first/group.py` and `Stage` in `_methods/sizes.py`
    state the contracts of these methods.
    """

    def __init__(self, mixture: Mixture, index: int) -> None:
        """Take the coupled modes number `index` of a mixture of pure states.

        `_states/mixture.py` describes its members. `place` needs each shot's loops if there can be
        any. Without loops, the inputs that are not squeezed are empty, and are left out.
        """
        # `_coupling` is the group's pairing matrix U·diag(λ)·Uᵀ. `inputs` is the group's slice of
        # the state's inputs, and `values` has their λ.
        self.modes, self._coupling = mixture.coupled[index]
        self.inputs, self.needs_inputs = mixture.inputs.groups[index], mixture.has_loops
        values = mixture.inputs.values[self.inputs]
        self._squeezed = np.flatnonzero(values > 0)
        self._others = np.flatnonzero((values == 0) & mixture.has_loops)
        self._squeezing = np.append(values[self._squeezed], [0.0] if len(self._others) else [])
        # Without loops, each amplitude of n photons is a product of n/2 of the λ, so a common
        # factor drops out. A largest λ of 1 keeps the amplitudes within the floating-point range.
        if not mixture.has_loops:
            self._squeezing /= values.max()
        self.rank = len(self._squeezing)
        # The limit is the largest total whose work is finite, which means that v is short enough.
        # The key is False up to that total and True beyond it, and `bisect` counts the False ones.
        # MAX_FIXED_TOTAL is the largest total that a user may ask for.
        self.limit = bisect(
            range(1, MAX_FIXED_TOTAL + 1), False, key=lambda total: self.work(total) == math.inf
        )

    def task(self, total: int) -> None:
        """Return None in place of a task for the device, since the host does all the work."""
        return None

    def random_numbers(self, total: int) -> int:
        """Return two for each photon's input and output, and one more for the counts t."""
        return 2 * total + 1

    def work(self, total: int) -> float:
        """Estimate the complex multiply-adds of a shot, with empirical weights.

        The terms are the lowering of v, the sums of `_draw_output` and `_merge_others` for every
        mode, and an overhead for each photon.
        """
        outputs = len(self.modes) * (3 * total * (self.rank + 1) + 6 * len(self._others))
        return lowering.work(self.rank, total) + outputs + 300 * total

    def footprint(self, backend: Bounded, total: int) -> int:
        """Return the bytes of two vectors of 16-byte amplitudes: v before and after a step."""
        return 32 * lowering.states(self.rank, total)

    def strategy(self, total: int) -> str:
        """Describe the method to the user. `counted` writes "1 input" or "3 inputs"."""
        return f"the amplitudes of {counted(self.rank, 'input')}"

    def place(self, backend: Bounded, shots: GroupShots) -> Batch:
        """Draw the modes of these shots' photons on the host's threads, and return them as a batch.

        A shot whose weights have left the floating-point range gets the status OUT_OF_RANGE.

        The shots have one total. `shots` supplies their loops `c`, as (shots or 1) × inputs, and
        `stream.count` uniform numbers for each, as `random_numbers` asks. Of the `backend`, only
        the user's `bound` on memory is used.
        """
        # `takagi` is the decomposition (λ, U) of the pairing matrix.
        unitary, total, rank = self._coupling.takagi[1], shots.total, self.rank
        sources = _Sources(self._squeezing, np.ascontiguousarray(unitary[:, self._others].T))
        c = np.zeros((1, rank), dtype=complex)
        if self.needs_inputs:
            c = np.ascontiguousarray(shots.c[:, np.append(self._squeezed, self._others)])
        uniforms = shots.uniforms(shots.stream.count)
        positions = np.full((len(uniforms), total), UNPLACED, dtype=np.int32)

        def take_shots(_: int, counter: Array) -> None:
            """Allocate one thread's memory, and draw shots on it. `share` passes its number too."""
            own = np.zeros((len(unitary), rank), dtype=complex)
            own[:, : len(self._squeezed)] = unitary[:, self._squeezed]
            merged, row = np.empty((2, rank), dtype=complex)
            scratch = _Scratch(own, merged, row, np.empty(rank, dtype=np.int64))
            vectors = Vectors.of(rank, total)
            _draw_shots(sources, vectors, scratch, (c, uniforms, positions), counter)

        work, needed = len(positions) * self.work(total), self.footprint(backend, total)
        # `room` counts the threads that there is memory for. The system is asked only if a thread
        # needs more than SURELY_FITS bytes, which any machine is taken to have.
        # `host_room` gives the free bytes within the bound.
        room = shots.threads
        if needed > SURELY_FITS:
            room = host_room(backend.bound) // needed
        # `useful_threads` gives at least one thread, and no more than the shots and their work pay
        # for. `share` runs `take_shots` on each, and waits for them.
        share(take_shots, useful_threads(min(shots.threads, room), len(positions), work), work)
        # `placed` also marks the shots with two photons in one mode, if that is forbidden.
        batch = shots.placed(positions)
        batch.status[positions[:, 0] == UNPLACED] = OUT_OF_RANGE
        return batch
