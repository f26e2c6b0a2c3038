"""Sum torontonians on the CPU, with one item in each SIMD lane.

For a state with the covariance I + 2X and the mean 2d, the probability that all modes click is a
sum over their subsets S:

    Σ_S (−1)^|S|·exp(−d_Sᵀ·(I + X_S)⁻¹·d_S)/√det(I + X_S)

Apart from its sign, a term is the probability that the modes of S are all empty, and the sum is
inclusion and exclusion. It can be far smaller than its terms, so it may need more digits than a
double has.

Each term comes from a Cholesky decomposition of M, which is I + X with a *border*: a row and column
0 that hold d, with a zero in the *corner* M[0, 0]. Eliminating the rows of S leaves the exponent in
the corner, and the product of their pivots is the determinant. The modes are eliminated from the
highest down, so that subsets with the same high modes share those steps.

An *item* is one state with one subset of its highest modes, the *outer* ones. Its index has that
subset in its low bits, and the state's index above them. A lane takes an item, and runs through all
subsets of the other, *inner* modes.

`wide.py` does the arithmetic, in which a number is an index into a thread's `memory`, as are the
constants ZERO and ONE. `add_product(memory, out, c, sign, a, b)` sets out = c + sign·a·b in all
lanes. A *slot* is a run of such numbers: the product of 1/√pivot so far, and then the lower
triangle of what is left of M, row by row. `Sums` in `tasks/torontonian.py` gives the layout.

A number consists of `width` doubles, its *limbs*, and more of them give more digits.
`inverse_root(memory, out, a)` sets out = 1/√a, and `times_exp(memory, out, a, b, …)` sets
out = a·exp(b). `sums` holds the input, the results and the layout. Its `inner` and `outer` count
those modes, and its `matrices` has each state's bordered X as a packed triangle. Its `slots` has
the index of each inner mode's slot, then that of a slot for the whole matrix, and last the end of
the slots. Of a subset's bit mask, `lowest` gives the lowest member and `size_of` the number of
members.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cpu.wide import LANES, add_product, inverse_root, times_exp, widen
from gpugbs._backends.tasks.task import Shared
from gpugbs._backends.tasks.torontonian import StateStack, Sums, Torontonian, add_up, plan
from gpugbs._backends.tasks.widths import ONE, ZERO, work_of
from gpugbs._core.compiled.bits import lowest, size_of
from gpugbs._core.compiled.jit import helper, inlined, kernel
from gpugbs._core.compiled.lanes import aligned_empty
from gpugbs._core.compiled.threads import cancelled, claim, share, useful_threads
from gpugbs._core.types import Array

# This is the most modes whose subsets one lane runs through. It is a choice: with fewer, there
# would be more items, each of which repeats the loading and the steps of its outer modes.
MOST_INNER = 16


@inlined
def _triangle(rows: int) -> int:
    """Return the number of entries in the first `rows` rows of a lower triangle."""
    return rows * (rows + 1) // 2


@helper
def _eliminate(sums: Sums, memory: Array, mode: int, source: int, target: int) -> None:
    """Add a mode to a subset, by doing the Cholesky steps of its two quadratures.

    `source` is the slot of the subset without the mode, and `target` receives the result. They may
    be the same. A step with the pivot p multiplies the slot's first number by 1/√M[p, p], and
    subtracts M[p, i]·M[p, j]/M[p, p] from each earlier entry M[i, j].

    The numbers from `sums.total` on are the signed total, the unsigned one, the pivot's inverse
    root, a term, and then the pivot's scaled column.
    """
    # Without a displacement the border is zero, so row and column 0 are skipped.
    root, column, first = sums.total + 2, sums.total + 4, 0 if sums.displaced else 1
    # Row 0 is the border, so mode t has the rows 2t + 1 and 2t + 2.
    for pivot in (2 * mode + 2, 2 * mode + 1):
        # M[i, j] lies at slot + 1 + _triangle(i) + j. Only the rows before the pivot are carried
        # on, which drops any higher modes that the subset has passed over.
        row = source + 1 + _triangle(pivot)
        inverse_root(memory, root, row + pivot)
        add_product(memory, target, ZERO, 1.0, source, root)
        for i in range(first, pivot):
            add_product(memory, column + i, ZERO, 1.0, row + i, root)
            at = 1 + _triangle(i)
            for j in range(first, i + 1):
                add_product(memory, target + at + j, source + at + j, -1.0, column + i, column + j)
        source = target


@helper
def term_of(sums: Sums, memory: Array, slot: int) -> int:
    """Compute the unsigned term of the subset in this slot, and return its index in `memory`.

    The term is the slot's first number, 1/√det, times the exponential of its second, the corner.
    Without a displacement the corner is 0. Otherwise the term is put at `sums.total + 3`, where the
    next call overwrites it.
    """
    if not sums.displaced:
        return slot
    # The exponential is a Taylor series of exp(b/2^squarings) up to the power `terms`, which is
    # then squared `squarings` times.
    times_exp(memory, sums.total + 3, slot, slot + 1, sums.terms, sums.squarings)
    return sums.total + 3


@helper
def _add_term(sums: Sums, memory: Array, slot: int, sign: float) -> None:
    """Add a slot's term to the signed total, and to the total without signs."""
    term = term_of(sums, memory, slot)
    add_product(memory, sums.total, sums.total, sign, term, ONE)
    add_product(memory, sums.total + 1, sums.total + 1, 1.0, term, ONE)


@helper
def _load(sums: Sums, memory: Array, first_item: int) -> None:
    """Load the bordered I + X of each lane's item into the root slot, and clear the totals.

    The *root slot* follows those of the inner modes, and has room for the whole matrix. An outer
    mode that is not in the item's subset is replaced by the vacuum, which has X = d = 0 and gives
    the factor 1. All lanes can then eliminate the same modes.
    """
    root, size = sums.slots[sums.inner], 2 * (sums.inner + sums.outer) + 1
    for lane in range(LANES):
        item = min(first_item + lane, len(sums.results) - 1)  # spare lanes repeat the last item
        matrix, at = sums.matrices[item >> sums.outer], 0
        # Bit t + 1 says whether mode t is kept, and bit 0 stands for the border. All inner modes
        # are kept, and the item's bits follow theirs. Row i belongs to the bit (i + 1) >> 1.
        taken = (item << sums.inner | (1 << sums.inner) - 1) << 1 | 1
        for i in range(size):
            for j in range(i + 1):
                is_taken = (taken >> ((i + 1) >> 1)) & (taken >> ((j + 1) >> 1)) & 1
                memory[root + 1 + at, 0, lane] = matrix[at] if is_taken else 0.0
                at += 1
    # So far each entry is a plain double in the first limb of its number. `widen` converts it in
    # place to the form with all limbs.
    for at in range(_triangle(size)):
        widen(memory, root + 1 + at)
    # The identity is added in wide arithmetic, so that a small X keeps its digits.
    for i in range(1, size):
        diagonal = root + 1 + _triangle(i) + i
        add_product(memory, diagonal, diagonal, 1.0, ONE, ONE)
    # The product over the pivots starts at 1, and the signed and the unsigned total start at 0.
    add_product(memory, root, ZERO, 1.0, ONE, ONE)
    add_product(memory, sums.total, ZERO, 1.0, ZERO, ZERO)
    add_product(memory, sums.total + 1, ZERO, 1.0, ZERO, ZERO)


@inlined
def begin_items(sums: Sums, memory: Array, first_item: int) -> int:
    """Load the items from `first_item` on, one for each lane, and eliminate their outer modes.

    Return the root slot, which then stands for the empty subset of the inner modes.
    """
    root = sums.slots[sums.inner]
    _load(sums, memory, first_item)
    for mode in range(sums.inner + sums.outer - 1, sums.inner - 1, -1):
        _eliminate(sums, memory, mode, root, root)
    return root


@inlined
def step_to(sums: Sums, memory: Array, subset: int) -> int:
    """Compute the slot of a non-empty subset of the inner modes, and return it.

    The subset is a bit mask. It is kept in the slot of its lowest mode, and is made from its
    parent, the subset without that mode. The subsets must be visited in rising order. All those
    between the parent and the subset then add only lower modes to the parent, so its slot is still
    intact.
    """
    # The extra bit gives the empty parent the root slot.
    mode, parent = lowest(subset), subset & (subset - 1) | 1 << sums.inner
    _eliminate(sums, memory, mode, sums.slots[lowest(parent)], sums.slots[mode])
    return sums.slots[mode]


@kernel
def _sum_items(sums: Sums, memory: Array, counter: Array) -> None:
    """Claim one item for each lane and write their sums into `sums`, until no item is left.

    `sums.results` receives each item's signed sum, and `sums.sizes` its sum without signs, from
    which the caller bounds the rounding error. Both are items × limbs, where the limbs are the
    doubles that make up one number.
    """
    # `claim` returns the next of 0, 1, 2 … that no thread has taken from the shared `counter`.
    # `cancelled` reads a flag in it, which an error or an interrupt sets.
    items, first = len(sums.results), LANES * claim(counter)
    while first < items:
        # The empty inner subset comes first. Each inner mode of a subset gives its term a −1.
        _add_term(sums, memory, begin_items(sums, memory, first), 1.0)
        for subset in range(1, 1 << sums.inner):
            _add_term(sums, memory, step_to(sums, memory, subset), 1.0 - 2 * (size_of(subset) & 1))
            # Look for the signal to stop only now and then. The interval is arbitrary.
            if subset % 64 == 0 and cancelled(counter):
                return
        for item in range(first, min(first + LANES, items)):
            # The low bits of an item are its subset of the outer modes, each of which gives a −1.
            sign = 1.0 - 2 * (size_of(item & (1 << sums.outer) - 1) & 1)
            for limb in range(memory.shape[1]):
                sums.results[item, limb] = sign * memory[sums.total, limb, item - first]
                sums.sizes[item, limb] = memory[sums.total + 1, limb, item - first]
        # After an error `claim` returns 2⁶² or more, whose product with LANES would overflow.
        first = items if cancelled(counter) else LANES * claim(counter)


def footprint(cpu: CpuBackend, task: Torontonian) -> int:
    """Return the bytes that must be free for the task to run."""
    return 0  # each thread needs only a few triangles, which is negligible


def execute(
    cpu: CpuBackend, task: Torontonian, _: Shared, stack: StateStack, __: int | None
) -> None:
    """Compute the sum over the subsets for each state of the stack, and write it into the stack.

    The arguments are those of `Backend.execute` in `tasks/task.py`. The task has no shared input
    and needs hardly any memory, so that input and the limit in bytes are ignored.
    """
    # `plan` divides the modes into outer and inner ones to suit the lanes of all threads, and
    # `add_up` adds the items of each state.
    sums = plan(stack, task.width, LANES * cpu.threads, MOST_INNER)
    share_items(cpu, sums, task.width, partial(_sum_items, sums))
    add_up(sums, stack)


def share_items(
    cpu: CpuBackend, sums: Sums, width: int, take: Callable[[Array, Array], None]
) -> None:
    """Call take(memory, counter) on each of as many threads as are worth starting.

    Each thread gets its own `memory` of numbers × `width` limbs × lanes, which begins with the
    constants. After the slots it has MOST_INNER + 1 spare numbers, which `dark_sums.py` uses for
    its totals. The threads claim their items through the one `counter`.
    """

    def take_items(_: int, counter: Array) -> None:
        size = (sums.slots[-1] + MOST_INNER + 1) * width * LANES
        memory = aligned_empty(size, np.dtype(float)).reshape(-1, width, LANES)
        memory[: sums.total] = sums.constants[:, :, None]
        take(memory, counter)

    # This estimates the time as the items, times the terms of each, times the time of a term.
    work = len(sums.results) * 2.0**sums.inner * work_of(width)
    # `useful_threads` allows only as many threads as have a group of items and enough work to pay
    # for their start. `share` calls take_items(thread, counter) on each and waits. It uses the work
    # to decide whether this thread joins in, or stays free to notice Ctrl-C.
    share(take_items, useful_threads(cpu.threads, math.ceil(len(sums.results) / LANES), work), work)
