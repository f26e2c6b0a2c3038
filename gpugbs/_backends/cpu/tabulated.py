"""Run a program whose table has one bit for each pair."""

import time
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cpu.jit import helper, kernel
from gpugbs._backends.cpu.lanes import lane_count, lanes_of
from gpugbs._backends.cpu.photons import add_photon, balance, collect_edges, draw_photon
from gpugbs._backends.cpu.subsets import BINOMIAL
from gpugbs._backends.cpu.sweep import sweep_block
from gpugbs._backends.cpu.threads import (
    await_done,
    cancelled,
    claim,
    report_done,
    share,
    useful_threads,
)
from gpugbs._backends.cpu.workspace import (
    BlockScratch,
    DrawScratch,
    Group,
    Job,
    Layout,
    draw_scratch,
    layout,
)
from gpugbs._backends.interface import FINISHED, UNPLACED
from gpugbs._methods.program import (
    ADD,
    BALANCE,
    CLOSE,
    DRAW,
    FRESH,
    LOOP,
    READ,
    START,
    SWEEP,
    Program,
    step_work,
)
from gpugbs._types import Array

_PRIVATE_BYTES = 40 << 20  # above this, threads share one shot's tables instead of one each
_WORTH_SHARING = 2e5  # units of work in a sweep that outweigh a wait after each layer
_NONE = -1


class Scratch(NamedTuple):
    block: BlockScratch
    draw: DrawScratch


@helper
def _shot_step(
    job: Job, shot: int, group: Group, member: int, step: Array, scratch: DrawScratch
) -> None:
    op, u, h = step[0], step[1], step[2]
    if op == BALANCE:
        balance(job, shot, scratch.sums, 1.5 if group.table.itemsize == 8 else 1e3)
    elif op == START:
        group.table[member, 0] = 1
        for position in range(job.vertices.shape[1]):
            if job.vertices[shot, position] != UNPLACED:
                collect_edges(job, shot, group.edges[member], position, position)
    elif op == READ:
        job.amplitudes[shot] = group.table[member, (2 << h) - 1]
    elif op == ADD:
        add_photon(job, shot, u)
        collect_edges(job, shot, group.edges[member], u, u)
    elif op == DRAW:
        draw_photon(job, shot, u, h, group.cofactors[member], scratch)
        if job.status[shot] == FINISHED:
            collect_edges(job, shot, group.edges[member], u, 2 * h + 2)


@helper
def _take_steps(
    job: Job, start: int, group: Group, scratch: Scratch, steps: Array, counter: Array
) -> None:
    """Take the group of shots that begins at `start` through the steps, on this thread alone."""
    members, lanes = len(group.edges), lanes_of(group.edges)
    for index in range(len(steps)):
        step = steps[index]
        if step[0] == LOOP or step[0] == SWEEP or step[0] == CLOSE:
            outer = step[2] - group.inner[step[2]]
            for layer in range(outer + 1):
                for block in range(-(-members * BINOMIAL[outer, layer] // lanes)):
                    sweep_block(group, scratch.block, step, layer, block)
            continue
        alive = False
        for shot in range(start, min(start + members, len(job.vertices))):
            if job.status[shot] == FINISHED:
                _shot_step(job, shot, group, shot - start, step, scratch.draw)
                alive |= job.status[shot] == FINISHED
        if not alive or cancelled(counter):
            return


@kernel
def _run_groups(job: Job, group: Group, scratch: Scratch, steps: Array, counter: Array) -> None:
    """Each thread has shots and tables of its own."""
    while not cancelled(counter):
        start = claim(counter) * len(group.edges)
        if start >= len(job.vertices):
            return
        _take_steps(job, start, group, scratch, steps, counter)


@kernel
def _run_phases(
    job: Job, group: Group, scratch: Scratch, steps: Array, phases: Array, item: int, counter: Array
) -> int:
    """All threads work on one shot after another, and a phase starts when the last has ended.

    Return the item whose phase is slow to start, to go on from later, or _NONE at the end.
    """
    if item == _NONE:
        item = claim(counter)
    per_shot = phases[len(phases) - 1, 0]
    while item < len(job.vertices) * per_shot and not cancelled(counter):
        shot, phase = item // per_shot, 0
        while shot * per_shot + phases[phase + 1, 0] <= item:
            phase += 1
        before, first_step = shot * per_shot + phases[phase, 0], phases[phase, 1]
        if not await_done(counter, before):
            return item
        if job.status[shot] == FINISHED:
            if phases[phase, 2] == _NONE:
                small = steps[first_step : phases[phase + 1, 1]]
                _take_steps(job, shot, group, scratch, small, counter)
            else:
                sweep_block(
                    group, scratch.block, steps[first_step], phases[phase, 2], item - before
                )
        report_done(counter)
        item = claim(counter)
    return _NONE


def _phases(plan: Layout) -> Array:
    """Rows of (first item, first step, layer). The items of a large sweep's layer are its blocks;
    a run of small steps is a single item, and has no layer. The last row marks the end.
    """
    phases: list[tuple[int, int, int]] = []
    items = 0
    for index, step in enumerate(plan.program.steps):
        if step_work(step) >= _WORTH_SHARING:
            for layer in range(step[2] - plan.inner[step[2]] + 1):
                phases.append((items, index, layer))
                items += plan.blocks(step[2], layer)
        elif not phases or phases[-1][2] != _NONE:
            phases.append((items, index, _NONE))
            items += 1
    return np.array([*phases, (items, len(plan.program.steps), _NONE)], dtype=np.int64)


def run(program: Program, job: Job, dtype: np.dtype[Any], threads: int) -> None:
    shots, work = len(job.vertices), len(job.vertices) * program.work
    plan, lanes = layout(program, dtype, 1), lane_count(dtype)
    is_large = step_work((SWEEP, 0, program.pairs - 1, FRESH)) >= 8 * _WORTH_SHARING
    if is_large and (shots < threads or plan.bytes > _PRIVATE_BYTES):
        group, phases = plan.group(), _phases(plan)

        def take_items(_: int, counter: Array) -> None:
            shared = (job, group, Scratch(plan.scratch(), draw_scratch(job)), program.array, phases)
            item = _NONE
            while (item := _run_phases(*shared, item, counter)) != _NONE:
                time.sleep(5e-5)

        widest = int(np.diff(phases[:, 0]).max())
        share(take_items, useful_threads(threads, widest // 4, work), work)
        return

    # A shot in each lane is fastest, if there are enough shots and their tables stay in cache.
    side_by_side = layout(program, dtype, lanes)
    takers = useful_threads(threads, shots, work)
    if 2 * shots > lanes * takers and side_by_side.bytes <= _PRIVATE_BYTES:
        plan = side_by_side

    def take_groups(_: int, counter: Array) -> None:
        scratch = Scratch(plan.scratch(), draw_scratch(job))
        _run_groups(job, plan.group(), scratch, program.array, counter)

    share(take_groups, useful_threads(threads, -(-shots // plan.shots), work), work)
