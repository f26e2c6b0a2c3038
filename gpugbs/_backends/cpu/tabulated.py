"""Run a program whose table has one bit for each pair."""

from typing import Any

import numpy as np

from gpugbs._backends.cpu.jit import helper, kernel
from gpugbs._backends.cpu.lanes import lanes_of
from gpugbs._backends.cpu.photons import add_photon, balance, collect_edges, draw_photon
from gpugbs._backends.cpu.subsets import BINOMIAL
from gpugbs._backends.cpu.sweep import sweep_block
from gpugbs._backends.cpu.threads import cancelled, claim, share, useful_threads
from gpugbs._backends.cpu.workspace import (
    BlockScratch,
    DrawScratch,
    Group,
    Job,
    Layout,
    draw_scratch,
    group_size,
    layout,
)
from gpugbs._backends.interface import FINISHED, UNPLACED
from gpugbs._methods.program import (
    ADD,
    BALANCE,
    CLOSE,
    DRAW,
    LOOP,
    READ,
    START,
    SWEEP,
    Program,
    step_work,
)
from gpugbs._types import Array

_PRIVATE_BYTES = 1 << 25  # above this, threads share one shot's tables instead of one each
_WORTH_SHARING = 8e6  # units of work in a sweep that outweigh a wait after each layer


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


@kernel
def _run_steps(
    job: Job,
    group: Group,
    blocks: BlockScratch,
    draws: DrawScratch,
    steps: Array,
    first: int,
    last: int,
    counter: Array,
) -> None:
    """Take groups of the shots first … last − 1 through the steps, until none is left."""
    members, lanes = len(group.edges), lanes_of(group.edges)
    while not cancelled(counter):
        start = first + claim(counter) * members
        if start >= last:
            return
        for index in range(len(steps)):
            step = steps[index]
            if step[0] == LOOP or step[0] == SWEEP or step[0] == CLOSE:
                outer = step[2] - group.inner[step[2]]
                for layer in range(outer + 1):
                    for block in range(-(-members * BINOMIAL[outer, layer] // lanes)):
                        sweep_block(group, blocks, step, layer, block)
                continue
            alive = False
            for shot in range(start, min(start + members, last)):
                if job.status[shot] == FINISHED:
                    _shot_step(job, shot, group, shot - start, step, draws)
                    alive |= job.status[shot] == FINISHED
            if not alive or cancelled(counter):
                break


@kernel
def _run_layer(
    group: Group, scratch: BlockScratch, step: Array, layer: int, blocks: int, counter: Array
) -> None:
    block = claim(counter)
    while block < blocks:
        sweep_block(group, scratch, step, layer, block)
        block = claim(counter)


def _shot_by_shot(job: Job, plan: Layout, threads: int) -> None:
    """All threads work on one shot: they share the blocks of each layer of its large sweeps."""
    program, group, draws = plan.program, plan.group(), draw_scratch(job)
    scratch = [plan.scratch() for _ in range(threads)]
    large = [i for i, step in enumerate(program.steps) if step_work(step) >= _WORTH_SHARING]

    def sweep_layer(index: int, layer: int) -> None:
        step, h = program.array[index], program.steps[index][2]
        blocks = plan.blocks(h, layer)
        work = step_work(program.steps[index]) * blocks / (1 << (h - plan.inner[h]))
        work *= scratch[0].indices.shape[2]
        share(
            lambda thread, counter: _run_layer(
                group, scratch[thread], step, layer, blocks, counter
            ),
            useful_threads(threads, blocks, work),
            work,
        )

    for shot in range(len(job.vertices)):
        done = 0
        for index in [*large, len(program.steps)]:
            small, counter = program.array[done:index], np.zeros(16, dtype=np.int64)
            _run_steps(job, group, scratch[0], draws, small, shot, shot + 1, counter)
            if index == len(program.steps) or job.status[shot] != FINISHED:
                break
            h, done = program.steps[index][2], index + 1
            for layer in range(h - plan.inner[h] + 1):
                sweep_layer(index, layer)


def run(program: Program, job: Job, dtype: np.dtype[Any], threads: int) -> None:
    shots = len(job.vertices)
    plan = layout(program, dtype, group_size(program, dtype, shots))
    has_large_sweeps = step_work((SWEEP, 0, program.pairs - 1, 0)) >= _WORTH_SHARING
    if has_large_sweeps and (shots < threads or plan.bytes > _PRIVATE_BYTES):
        _shot_by_shot(job, plan, threads)
        return

    def take_groups(_: int, counter: Array) -> None:
        scratch = (plan.group(), plan.scratch(), draw_scratch(job))
        _run_steps(job, *scratch, program.array, 0, shots, counter)

    work = shots * program.work
    share(take_groups, useful_threads(threads, -(-shots // plan.shots), work), work)
