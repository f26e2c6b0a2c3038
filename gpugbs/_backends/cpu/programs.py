"""Take shots through a program's steps."""

import os
import time
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cpu.lanes import lane_count
from gpugbs._backends.cpu.pairing import count_if_cheaper, use_plain
from gpugbs._backends.cpu.photons import add_photon, amplitude, balance, collect_edges, draw_photon
from gpugbs._backends.cpu.plan import Sizes, plan_sweep, sizes, tiles_in
from gpugbs._backends.cpu.sweep import sweep_tile
from gpugbs._backends.cpu.workspace import DrawScratch, Job, Pack, TileScratch, draw_scratch
from gpugbs._compiled import threads as team
from gpugbs._compiled.jit import helper, kernel, pasted
from gpugbs._compiled.threads import cancelled, claim, share, useful_threads
from gpugbs._contract import counting
from gpugbs._contract.batch import FINISHED, LOST_DIGITS, TOO_LARGE, UNPLACED
from gpugbs._contract.program import (
    ADD,
    BALANCE,
    CLOSE,
    DRAW,
    FRESH,
    LOOP,
    READ,
    REUSE,
    START,
    SWEEP,
    TABULATE,
    Program,
    Step,
)
from gpugbs._types import Array

PRIVATE_BYTES = 40 << 20  # above this, threads share one shot's tables instead of one each
_WORTH_SHARING = 1.6e6  # the work of a sweep that outweighs a wait after each layer
_PAUSE = 5e-5  # seconds
_SHOTS_TO_EVEN_OUT = 4  # for each thread, where counted pairs make them differ in cost


class Scratch(NamedTuple):
    tile: TileScratch
    draw: DrawScratch


@pasted
def _tile(pack: Pack, scratch: TileScratch, tile: int) -> None:
    plan = pack.plan[0]
    for is_early in range(pack.loops and plan.is_fused, -1, -1):
        sweep_tile(pack, scratch, LOOP if is_early else plan.op, tile)


@pasted
def _take_tiles(pack: Pack, scratch: TileScratch, counter: Array) -> bool:
    """Return whether there were any."""
    ticket = first = team.take(counter)
    while ticket >= 0:
        _tile(pack, scratch, ticket - pack.plan[0].first_ticket)
        team.report_done(counter)
        ticket = team.take(counter)
    return first >= 0


@helper
def _sweep(pack: Pack, scratch: TileScratch, counter: Array) -> None:
    plan = pack.plan[0]
    for layer in range(plan.layers):
        if cancelled(counter):
            return
        plan.layer, tiles = layer, tiles_in(pack, layer)
        if pack.is_shared and tiles > 1:
            plan.first_ticket = team.offered(counter)
            team.offer(counter, tiles)
            _take_tiles(pack, scratch, counter)
            team.await_offered(counter)
        else:
            for tile in range(tiles):
                if not cancelled(counter):
                    _tile(pack, scratch, tile)


@pasted
def _tabulate(pack: Pack, scratch: TileScratch, table_size: int, counter: Array) -> bool:
    """Close one class after another. Return whether there was room."""
    plan = pack.plan[0]
    for index in range(plan.classes):
        plan.count[index] -= 1
        is_fused = plan.count[index] > 0
        plan.used, plan.is_fused = index + is_fused, is_fused
        if cancelled(counter) or not plan_sweep(pack, table_size):
            return False
        plan.u, plan.closer, plan.target = plan.first[index], plan.second[index], plan.stride[index]
        plan.storage = FRESH
        for is_early in range(pack.loops and not is_fused, -1, -1):
            plan.op = LOOP if is_early else CLOSE
            _sweep(pack, scratch, counter)
        plan.count[index] += 1
    return True


@pasted
def _prepare_table(
    job: Job, start: int, pack: Pack, scratch: TileScratch, steps: Array, counter: Array
) -> bool:
    """For the steps from a TABULATE up to the next. Return whether there was room."""
    plan, step, sweeps, closes = pack.plan[0], steps[0], 0, False
    for later in steps[1:]:
        if later.op == TABULATE:
            break
        sweeps += (later.op == LOOP or later.op == SWEEP) and later.storage != REUSE
        closes |= later.op == CLOSE
    was_plain = plan.is_plain = plan.is_plain and step.storage == REUSE
    is_counted = pack.counts_pairs and count_if_cheaper(job, start, pack, step, float(sweeps))
    if not (is_counted or use_plain(plan, step)):
        return False
    if is_counted:
        table_size = plan.own_stride << pack.loops
    else:
        has_upper_half = pack.loops or closes or step.u // 2 < step.h
        table_size = (1 + has_upper_half) << step.h
    plan.is_plain = not is_counted
    if (is_counted or not was_plain) and not _tabulate(pack, scratch, table_size, counter):
        return False
    plan.target, plan.used, plan.is_fused = plan.own_stride, plan.classes, False
    return not cancelled(counter) and plan_sweep(pack, table_size)


@pasted
def _shot_step(job: Job, shot: int, step: Step, cofactors: Array, scratch: DrawScratch) -> None:
    op, u, h = step.op, step.u, step.h
    if op == BALANCE:
        balance(job, shot, scratch.sums, 1.5 if cofactors.itemsize == 8 else 1e3)
    elif op == ADD:
        add_photon(job, shot, u)
    elif op == READ:
        job.amplitudes[shot] = amplitude(job, shot, u, h, cofactors)
        if len(job.cofactors):
            for position in range(u):
                job.cofactors[shot, position] = cofactors[position]
            job.cofactors[shot, u + 1] = cofactors[len(cofactors) - 1]
    elif op == DRAW:
        size = abs(amplitude(job, shot, u, h, cofactors)) if step.storage == REUSE else 1.0
        if abs(size - 1) > job.tolerance:
            job.status[shot] = LOST_DIGITS
        else:
            draw_photon(job, shot, u, h, cofactors, scratch)


@pasted
def _update_edges(job: Job, shot: int, local: Array, step: Step) -> None:
    first, end = step.u, step.u + (step.op == ADD or step.op == DRAW)
    if step.op == START:
        first, end = 0, job.vertices.shape[1]
    for position in range(first, end):
        if job.vertices[shot, position] != UNPLACED:
            others = 2 * step.h + 2 if step.op == DRAW else position
            collect_edges(job, shot, local, position, others)


@pasted
def _take_steps(
    job: Job, start: int, pack: Pack, scratch: Scratch, steps: Array, counter: Array
) -> None:
    """Take the pack of shots that begins at `start` through the steps."""
    plan, shots = pack.plan[0], range(start, min(start + len(pack.edges), len(job.vertices)))
    plan.is_plain = True
    for member in range(len(pack.edges)):
        pack.arena[member * plan.table_pitch] = 1
    for index in range(len(steps)):
        step, alive = steps[index], True
        if step.op == TABULATE:
            alive = _prepare_table(job, start, pack, scratch.tile, steps[index:], counter)
            for shot in shots:
                job.status[shot] = job.status[shot] if alive else TOO_LARGE
        elif step.op == LOOP or step.op == SWEEP or step.op == CLOSE:
            plan.op, plan.u, plan.closer = step.op, step.u, step.u ^ 1
            is_stored = plan.kept_size and (plan.is_plain or step.op == LOOP)
            plan.storage = step.storage if is_stored else FRESH
            if plan.is_plain or step.op != CLOSE:
                _sweep(pack, scratch.tile, counter)
        else:
            alive = False
            for shot in shots:
                if job.status[shot] == FINISHED:
                    if step.op != START:
                        _shot_step(job, shot, step, pack.cofactors[shot - start], scratch.draw)
                    _update_edges(job, shot, pack.edges[shot - start], step)
                    alive |= job.status[shot] == FINISHED
        if not alive or cancelled(counter):
            return


@kernel
def _run_packs(
    job: Job, pack: Pack, scratch: Scratch, steps: Array, leads: bool, counter: Array
) -> int:
    """Take packs of shots until none is left, or else help the thread that does.

    A helper with nothing to do must not keep a core for long. It returns how often it has found
    tiles, or −1 at the end.
    """
    spins, found = 0, 0
    while not cancelled(counter) and spins < team.SPINS:
        if leads:
            start = claim(counter) * len(pack.edges)
            if start >= len(job.vertices):
                return -1
            _take_steps(job, start, pack, scratch, steps, counter)
        elif _take_tiles(pack, scratch.tile, counter):
            spins, found = 0, found + 1
        else:
            spins += 1
    return -1 if cancelled(counter) else found


@kernel
def _take_step(job: Job, steps: Array, scratch: DrawScratch) -> None:
    _shot_step(job, 0, steps[0], job.cofactors[0], scratch)


def take_step(job: Job, step: Array) -> None:
    """One that is no sweep, for a single shot with the cofactors that the job holds."""
    _take_step(job, step, draw_scratch(job))


def footprint(program: Program, dtype: np.dtype[Any]) -> Sizes:
    """For the worst shot."""
    plain = sizes(program, (1,) * (program.pairs - 1), dtype, 1)
    return min(plain, sizes(program, program.worst, dtype, 1)) if program.counts_pairs else plain


def _ample(program: Program, needs: Sizes) -> int:
    """Bytes to reserve. A shot may prefer a plain table that is larger than any counted one."""
    return 8 * needs.with_kept + (1 << 20) if program.counts_pairs else needs.with_kept


def _scratch(program: Program, job: Job, dtype: np.dtype[Any], needs: Sizes) -> Scratch:
    return Scratch(TileScratch.of(program, dtype, needs.tile), draw_scratch(job))


def run_privately(
    program: Program, job: Job, dtype: np.dtype[Any], threads: int, room: int
) -> bool:
    """Give each thread shots and tables of its own, if that is best. Some may end as TOO_LARGE."""
    shots, work, plain = len(job.vertices), len(job.vertices) * program.work, program.pairs - 1
    counts = program.typical if program.counts_pairs else (1,) * plain
    is_large = counting.sweep_work(counts) >= _WORTH_SHARING
    is_few = shots < threads * (_SHOTS_TO_EVEN_OUT if program.counts_pairs else 1)
    takers = useful_threads(threads, shots, work)
    room = min(room // takers, PRIVATE_BYTES)
    if (is_large and is_few and threads > 1) or sizes(program, counts, dtype, 1).least > room:
        return False
    needs, members, lanes = footprint(program, dtype), 1, lane_count(dtype)
    # A shot in each lane is fastest, if there are enough shots and their tables stay in cache.
    if not program.counts_pairs and 2 * shots > lanes * takers:
        side_by_side = sizes(program, counts, dtype, lanes)
        if side_by_side.with_kept <= room:
            needs, members = side_by_side, lanes
    arena = min(room, _ample(program, needs))

    def take_packs(_: int, counter: Array) -> None:
        pack = Pack.of(program, dtype, members, arena, is_shared=False)
        _run_packs(job, pack, _scratch(program, job, dtype, needs), program.array, True, counter)

    share(take_packs, useful_threads(threads, -(-shots // members), work), work)
    return True


def run_together(program: Program, job: Job, dtype: np.dtype[Any], threads: int, room: int) -> None:
    """All threads work on one shot after another. Room that is not used costs nothing."""
    needs, work = footprint(program, dtype), len(job.vertices) * program.work
    counts = program.typical if program.counts_pairs else (1,) * (program.pairs - 1)
    threads = useful_threads(threads, os.cpu_count() or threads, counting.sweep_work(counts))
    arena = min(room, _ample(program, needs))
    pack = Pack.of(program, dtype, 1, max(arena, 64), is_shared=threads > 1)

    def take_part(thread: int, counter: Array) -> None:
        try:
            own, pause = (job, pack, _scratch(program, job, dtype, needs), program.array), 0.0
            while (found := _run_packs(*own, thread == 0, counter)) >= 0:
                # If no tiles come, the leader may be waiting for a core.
                pause = _PAUSE if found else min(2 * pause + _PAUSE, 40 * _PAUSE)
                time.sleep(pause)
        finally:
            team.dismiss(counter)

    share(take_part, threads, work)
