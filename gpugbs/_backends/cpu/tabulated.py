"""Run a program whose table has one bit for each pair."""

import time
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cpu.lanes import lane_count, lanes_of
from gpugbs._backends.cpu.photons import add_photon, balance, collect_edges, draw_photon
from gpugbs._backends.cpu.sweep import sweep_tile
from gpugbs._backends.cpu.workspace import (
    DrawScratch,
    Job,
    Layout,
    Pack,
    TileScratch,
    draw_scratch,
    layout,
)
from gpugbs._compiled.jit import helper, kernel
from gpugbs._compiled.threads import (
    await_done,
    cancelled,
    claim,
    report_done,
    share,
    useful_threads,
)
from gpugbs._contract.batch import FINISHED, UNPLACED
from gpugbs._contract.program import (
    ADD,
    BALANCE,
    CLOSE,
    DRAW,
    LOOP,
    READ,
    START,
    SWEEP,
    Program,
    Step,
)
from gpugbs._contract.ranks import BINOMIAL
from gpugbs._types import Array

_PRIVATE_BYTES = 40 << 20  # above this, threads share one shot's tables instead of one each
_WORTH_SHARING = 2e5  # units of work in a sweep that outweigh a wait after each layer
_NONE = -1


class Phase(NamedTuple):
    """A layer of a large sweep, whose items are its tiles, or a run of small steps as one item."""

    first_item: int
    first_step: int
    layer: int = _NONE


_PHASE_RECORD = np.dtype([(name, np.int64) for name in Phase._fields])


class Scratch(NamedTuple):
    tile: TileScratch
    draw: DrawScratch


@helper
def _shot_step(
    job: Job, shot: int, pack: Pack, member: int, step: Step, scratch: DrawScratch
) -> None:
    op, u, h = step.op, step.u, step.h
    if op == BALANCE:
        balance(job, shot, scratch.sums, 1.5 if pack.table.itemsize == 8 else 1e3)
    elif op == START:
        pack.table[member, 0] = 1
        for position in range(job.vertices.shape[1]):
            if job.vertices[shot, position] != UNPLACED:
                collect_edges(job, shot, pack.edges[member], position, position)
    elif op == READ:
        job.amplitudes[shot] = pack.table[member, (2 << h) - 1]
    elif op == ADD:
        add_photon(job, shot, u)
        collect_edges(job, shot, pack.edges[member], u, u)
    elif op == DRAW:
        draw_photon(job, shot, u, h, pack.cofactors[member], scratch)
        if job.status[shot] == FINISHED:
            collect_edges(job, shot, pack.edges[member], u, 2 * h + 2)


@helper
def _take_steps(
    job: Job, start: int, pack: Pack, scratch: Scratch, steps: Array, counter: Array
) -> None:
    """Take the pack of shots that begins at `start` through the steps, on this thread alone."""
    members, lanes = len(pack.edges), lanes_of(pack.edges)
    for index in range(len(steps)):
        step = steps[index]
        if step.op == LOOP or step.op == SWEEP or step.op == CLOSE:
            outer = step.h - pack.inner[step.h]
            for layer in range(outer + 1):
                for tile in range(-(-members * BINOMIAL[outer, layer] // lanes)):
                    sweep_tile(pack, scratch.tile, step, layer, tile)
            continue
        alive = False
        for shot in range(start, min(start + members, len(job.vertices))):
            if job.status[shot] == FINISHED:
                _shot_step(job, shot, pack, shot - start, step, scratch.draw)
                alive |= job.status[shot] == FINISHED
        if not alive or cancelled(counter):
            return


@kernel
def _run_packs(job: Job, pack: Pack, scratch: Scratch, steps: Array, counter: Array) -> None:
    """Each thread has shots and tables of its own."""
    while not cancelled(counter):
        start = claim(counter) * len(pack.edges)
        if start >= len(job.vertices):
            return
        _take_steps(job, start, pack, scratch, steps, counter)


@kernel
def _run_phases(
    job: Job, pack: Pack, scratch: Scratch, steps: Array, phases: Array, item: int, counter: Array
) -> int:
    """All threads work on one shot after another, and a phase starts when the last has ended.

    Return the item whose phase is slow to start, to go on from later, or _NONE at the end.
    """
    if item == _NONE:
        item = claim(counter)
    per_shot = phases[len(phases) - 1].first_item
    while item < len(job.vertices) * per_shot and not cancelled(counter):
        shot, phase = item // per_shot, 0
        while shot * per_shot + phases[phase + 1].first_item <= item:
            phase += 1
        before, first_step = shot * per_shot + phases[phase].first_item, phases[phase].first_step
        if not await_done(counter, before):
            return item
        if job.status[shot] == FINISHED:
            if phases[phase].layer == _NONE:
                small = steps[first_step : phases[phase + 1].first_step]
                _take_steps(job, shot, pack, scratch, small, counter)
            else:
                sweep_tile(
                    pack, scratch.tile, steps[first_step], phases[phase].layer, item - before
                )
        report_done(counter)
        item = claim(counter)
    return _NONE


def _phases(sizes: Layout) -> Array:
    """The phases as records. The last only marks the end."""
    phases: list[Phase] = []
    items = 0
    for index, step in enumerate(sizes.program.steps):
        if step.work >= _WORTH_SHARING:
            for layer in range(step.h - sizes.inner[step.h] + 1):
                phases.append(Phase(items, index, layer))
                items += sizes.tiles(step.h, layer)
        elif not phases or phases[-1].layer != _NONE:
            phases.append(Phase(items, index))
            items += 1
    return np.array([*phases, Phase(items, len(sizes.program.steps))], dtype=_PHASE_RECORD)


def run(program: Program, job: Job, dtype: np.dtype[Any], threads: int) -> None:
    shots, work = len(job.vertices), len(job.vertices) * program.work
    sizes, lanes = layout(program, dtype, 1), lane_count(dtype)
    is_large = Step(SWEEP, 0, program.pairs - 1).work >= 8 * _WORTH_SHARING
    if is_large and (shots < threads or sizes.bytes > _PRIVATE_BYTES):
        pack, phases = sizes.pack(), _phases(sizes)

        def take_items(_: int, counter: Array) -> None:
            shared = (job, pack, Scratch(sizes.scratch(), draw_scratch(job)), program.array, phases)
            item = _NONE
            while (item := _run_phases(*shared, item, counter)) != _NONE:
                time.sleep(5e-5)

        widest = int(np.diff(phases["first_item"]).max())
        share(take_items, useful_threads(threads, widest // 4, work), work)
        return

    # A shot in each lane is fastest, if there are enough shots and their tables stay in cache.
    side_by_side = layout(program, dtype, lanes)
    takers = useful_threads(threads, shots, work)
    if 2 * shots > lanes * takers and side_by_side.bytes <= _PRIVATE_BYTES:
        sizes = side_by_side

    def take_packs(_: int, counter: Array) -> None:
        scratch = Scratch(sizes.scratch(), draw_scratch(job))
        _run_packs(job, sizes.pack(), scratch, program.array, counter)

    share(take_packs, useful_threads(threads, -(-shots // sizes.shots), work), work)
