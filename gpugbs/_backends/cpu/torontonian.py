"""Torontonians in SIMD lanes, as `_tasks/torontonian.py` plans them."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cpu.lanes import aligned_empty
from gpugbs._backends.cpu.subsets import lowest, size_of
from gpugbs._backends.cpu.wide import LANES, add_product, inverse_root, times_exp, widen
from gpugbs._compiled.jit import helper, inlined, kernel
from gpugbs._compiled.threads import cancelled, claim, share, useful_threads
from gpugbs._tasks.task import Shared
from gpugbs._tasks.torontonian import StateStack, Sums, Torontonian, add_up, plan
from gpugbs._tasks.widths import ONE, ZERO, work_of
from gpugbs._types import Array

MOST_INNER = 16  # modes whose subsets one lane runs through


@inlined
def _triangle(rows: int) -> int:
    return rows * (rows + 1) // 2


@helper
def _eliminate(sums: Sums, memory: Array, mode: int, source: int, target: int) -> None:
    """Take a mode into the subset. `source` and `target` are slots, and may be the same."""
    root, column, first = sums.total + 2, sums.total + 4, 0 if sums.displaced else 1
    for pivot in (2 * mode + 2, 2 * mode + 1):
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
    """The place of the term of the subset in this slot."""
    if not sums.displaced:
        return slot
    times_exp(memory, sums.total + 3, slot, slot + 1, sums.terms, sums.squarings)
    return sums.total + 3


@helper
def _add_term(sums: Sums, memory: Array, slot: int, sign: float) -> None:
    term = term_of(sums, memory, slot)
    add_product(memory, sums.total, sums.total, sign, term, ONE)
    add_product(memory, sums.total + 1, sums.total + 1, 1.0, term, ONE)


@helper
def _load(sums: Sums, memory: Array, first_item: int) -> None:
    """A top mode that is not in a lane's subset becomes the vacuum, whose factor is 1."""
    root, size = sums.slots[sums.inner], 2 * (sums.inner + sums.outer) + 1
    for lane in range(LANES):
        item = min(first_item + lane, len(sums.results) - 1)  # spare lanes repeat the last item
        matrix, at = sums.matrices[item >> sums.outer], 0
        taken = (item << sums.inner | (1 << sums.inner) - 1) << 1 | 1  # bit 0 is for the border
        for i in range(size):
            for j in range(i + 1):
                is_taken = (taken >> ((i + 1) >> 1)) & (taken >> ((j + 1) >> 1)) & 1
                memory[root + 1 + at, 0, lane] = matrix[at] if is_taken else 0.0
                at += 1
    for at in range(_triangle(size)):
        widen(memory, root + 1 + at)
    for i in range(1, size):
        diagonal = root + 1 + _triangle(i) + i
        add_product(memory, diagonal, diagonal, 1.0, ONE, ONE)
    add_product(memory, root, ZERO, 1.0, ONE, ONE)
    add_product(memory, sums.total, ZERO, 1.0, ZERO, ZERO)
    add_product(memory, sums.total + 1, ZERO, 1.0, ZERO, ZERO)


@inlined
def begin_items(sums: Sums, memory: Array, first_item: int) -> int:
    """Take in each lane's top modes, and return the slot of its empty subset of the others."""
    root = sums.slots[sums.inner]
    _load(sums, memory, first_item)
    for mode in range(sums.inner + sums.outer - 1, sums.inner - 1, -1):
        _eliminate(sums, memory, mode, root, root)
    return root


@inlined
def step_to(sums: Sums, memory: Array, subset: int) -> int:
    """Make a subset's slot. In rising order, that without its lowest mode is still intact."""
    mode, parent = lowest(subset), subset & (subset - 1) | 1 << sums.inner
    _eliminate(sums, memory, mode, sums.slots[lowest(parent)], sums.slots[mode])
    return sums.slots[mode]


@kernel
def _sum_items(sums: Sums, memory: Array, counter: Array) -> None:
    items, first = len(sums.results), LANES * claim(counter)
    while first < items:
        _add_term(sums, memory, begin_items(sums, memory, first), 1.0)
        for subset in range(1, 1 << sums.inner):
            _add_term(sums, memory, step_to(sums, memory, subset), 1.0 - 2 * (size_of(subset) & 1))
            if subset % 64 == 0 and cancelled(counter):
                return
        for item in range(first, min(first + LANES, items)):
            sign = 1.0 - 2 * (size_of(item & (1 << sums.outer) - 1) & 1)
            for limb in range(memory.shape[1]):
                sums.results[item, limb] = sign * memory[sums.total, limb, item - first]
                sums.sizes[item, limb] = memory[sums.total + 1, limb, item - first]
        first = items if cancelled(counter) else LANES * claim(counter)


def footprint(cpu: CpuBackend, task: Torontonian) -> int:
    return 0  # a few triangles for each thread


def execute(
    cpu: CpuBackend, task: Torontonian, _: Shared, stack: StateStack, __: int | None
) -> None:
    sums = plan(stack, task.width, LANES * cpu.threads, MOST_INNER)
    share_items(cpu, sums, task.width, partial(_sum_items, sums))
    add_up(sums, stack)


def share_items(
    cpu: CpuBackend, sums: Sums, width: int, take: Callable[[Array, Array], None]
) -> None:
    """Call take(memory, counter) on each thread. The memory has spare numbers after the slots."""

    def take_items(_: int, counter: Array) -> None:
        size = (sums.slots[-1] + MOST_INNER + 1) * width * LANES
        memory = aligned_empty(size, np.dtype(float)).reshape(-1, width, LANES)
        memory[: sums.total] = sums.constants[:, :, None]
        take(memory, counter)

    work = len(sums.results) * 2.0**sums.inner * work_of(width)
    share(take_items, useful_threads(cpu.threads, math.ceil(len(sums.results) / LANES), work), work)
