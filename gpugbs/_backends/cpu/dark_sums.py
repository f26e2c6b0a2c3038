"""Add up a torontonian's terms without their signs, separately for each size of subset.

A term is the probability that its subset of the modes is dark. A shot with d dark modes has C(d, k)
dark subsets of size k, so the sum for that size is the mean of C(d, k). Those means determine the
distribution of d, and so of the number of clicks. The terms come from `torontonian.py` beside this
file. Each needs a Cholesky decomposition of (I + the subset's covariance)/2.

An *item* fixes the subset of the *outer* modes, and one SIMD lane runs through all subsets of the
other, *inner* modes. `Sums` in `tasks/torontonian.py` holds their numbers, `outer` and `inner`, and
the layout of a thread's `memory`, which is numbers × limbs × lanes. A *slot* there holds a subset's
partly decomposed matrix, from which its term follows.

A number is named by its index in `memory`, as are the constants ZERO and ONE. It consists of
`width` doubles, its *limbs* (`tasks/widths.py`). `add_product(memory, out, c, sign, a, b)` sets
out = c + sign·a·b in all lanes.
"""

from fractions import Fraction
from functools import partial

import numpy as np

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cpu.torontonian import MOST_INNER, begin_items, share_items, step_to, term_of
from gpugbs._backends.cpu.wide import LANES, add_product
from gpugbs._backends.tasks.task import Shared
from gpugbs._backends.tasks.torontonian import DarkSums, Sums, SumsBySize, plan
from gpugbs._backends.tasks.widths import ONE, ZERO, limb_values
from gpugbs._core.compiled.bits import size_of
from gpugbs._core.compiled.jit import kernel
from gpugbs._core.compiled.threads import cancelled, claim
from gpugbs._core.types import Array


@kernel
def _sum_items(sums: Sums, results: Array, memory: Array, counter: Array) -> None:
    """Claim items until none is left, and fill in results[item, size of inner subset, limb].

    Each claim takes LANES consecutive items from `first` on, one for each lane. An inner subset is
    a bit mask, and the empty one comes with the loading of the items.

    `begin_items` loads the items, and returns the slot of the empty inner subset. `step_to` makes
    the slot of any other from that of an earlier one, so the masks must rise. `term_of` computes a
    slot's term and returns its index, and `size_of` counts a mask's bits. All threads share
    `counter`: `claim` takes the next of 0, 1, 2, … from it, and `cancelled` reads whether they are
    to stop.
    """
    # The totals for each size are kept in the spare numbers after the slots. The last entry of
    # `sums.slots` is where the slots end.
    totals, first = sums.slots[-1], LANES * claim(counter)
    while first < len(results):
        for size in range(sums.inner + 1):
            add_product(memory, totals + size, ZERO, 1.0, ZERO, ZERO)
        for subset in range(1 << sums.inner):
            slot = step_to(sums, memory, subset) if subset else begin_items(sums, memory, first)
            total = totals + size_of(subset)
            add_product(memory, total, total, 1.0, term_of(sums, memory, slot), ONE)
            # Look for the signal to stop only now and then. The interval is arbitrary.
            if subset % 64 == 0 and cancelled(counter):
                return
        for item in range(first, min(first + LANES, len(results))):
            for size in range(sums.inner + 1):
                for limb in range(memory.shape[1]):
                    results[item, size, limb] = memory[totals + size, limb, item - first]
        first = len(results) if cancelled(counter) else LANES * claim(counter)


def footprint(cpu: CpuBackend, task: DarkSums) -> int:
    """Return the bytes that the task needs. A thread's few triangular matrices are negligible."""
    return 0


def execute(cpu: CpuBackend, task: DarkSums, _: Shared, stack: SumsBySize, __: int | None) -> None:
    """Fill in `stack.sums`, whose entry k is the sum of the terms of all subsets of k modes.

    The sums are fractions, which keep all the digits of the wide arithmetic. This follows
    `Backend.execute` in `tasks/task.py`. The task has no shared input and needs hardly any memory,
    so those two arguments are ignored.
    """
    # `plan` divides the modes into outer and inner ones to suit the lanes of all threads. Its own
    # `results`, with a row for each item, have no room for the sizes, so a larger array is made. At
    # most MOST_INNER modes become inner ones.
    sums = plan(stack, task.width, LANES * cpu.threads, MOST_INNER)
    results = np.empty((len(sums.results), sums.inner + 1, task.width))
    # Each thread calls this function with a `memory` of its own and the common `counter`.
    share_items(cpu, sums, task.width, partial(_sum_items, sums, results))
    stack.sums = [Fraction(0)] * (sums.inner + sums.outer + 1)
    # The stack holds a single state's matrix, so the bits of an item's index are its subset of the
    # outer modes. A number is the sum of its limbs times their place values, `limb_values`. Those
    # are powers of two, so multiplying by them is exact.
    for (item, size, _limb), value in np.ndenumerate(results * limb_values(task.width)):
        stack.sums[item.bit_count() + size] += Fraction(value)
