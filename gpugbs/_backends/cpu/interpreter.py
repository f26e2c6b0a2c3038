"""The compiled interpreter that takes a pack of shots through a program's steps.

`tasks/ops.py` lists the steps, and `workspace.py` defines the words pack, class, tile, layer and
arena. Throughout, `counter` is the array through which the threads share out work and learn that
they should stop (see `_core/compiled/threads.py`).

A step acts on the vertex at position u, and runs over h pairs of other vertices. `pairing.py`
explains *plain* and *counted* tables, and `_core/compiled/jit.py` the decorators.
"""

from typing import NamedTuple

from gpugbs._backends.cpu.pairing import count_if_cheaper, use_plain
from gpugbs._backends.cpu.photons import add_photon, amplitude, balance, collect_edges, draw_photon
from gpugbs._backends.cpu.plan import plan_sweep, tiles_in
from gpugbs._backends.cpu.sweep import sweep_tile
from gpugbs._backends.cpu.workspace import DrawScratch, Job, Pack, TileScratch
from gpugbs._backends.tasks import ops
from gpugbs._backends.tasks.batch import FINISHED, LOST_DIGITS, TOO_LARGE, UNPLACED
from gpugbs._backends.tasks.program import Step
from gpugbs._core.compiled import threads as team
from gpugbs._core.compiled.jit import helper, kernel, pasted
from gpugbs._core.compiled.threads import cancelled, claim
from gpugbs._core.types import Array


class Scratch(NamedTuple):
    """The memory that one thread has to itself."""

    tile: TileScratch
    draw: DrawScratch


@pasted
def _tile(pack: Pack, scratch: TileScratch, tile: int) -> None:
    """Do one tile of the current layer."""
    plan = pack.plan[0]
    # A *fused* sweep adds several equal pairs to the table in one pass. For a loop hafnian it does
    # the tile twice, first as LOOP and then as the plan's operation.
    # Writing that with `for` leaves a single call to compile.
    for is_early in range(pack.loops and plan.is_fused, -1, -1):
        sweep_tile(pack, scratch, ops.LOOP if is_early else plan.op, tile)


@pasted
def _take_tiles(pack: Pack, scratch: TileScratch, counter: Array) -> bool:
    """Sweep tiles until none is left, and return whether this thread got one.

    Tiles are handed out by *tickets*, whose numbers run on from one layer to the next.
    """
    ticket = first = team.take(counter)
    while ticket >= 0:
        _tile(pack, scratch, ticket - pack.plan[0].first_ticket)
        team.report_done(counter)
        ticket = team.take(counter)
    return first >= 0


@helper
def _sweep(pack: Pack, scratch: TileScratch, counter: Array) -> None:
    """Do the planned sweep layer by layer, with the help of other threads if the pack is shared."""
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
    """Build the table from the empty set, by adding one class after another.

    Return False if a sweep does not fit in the arena, or if the run is cancelled.
    """
    plan = pack.plan[0]
    for index in range(plan.classes):
        # The sweep runs over the earlier classes and all but one pair of this class, and is closed
        # with that last pair. If the class has several pairs, one fused sweep adds them all.
        plan.count[index] -= 1
        is_fused = plan.count[index] > 0
        plan.used, plan.is_fused = index + is_fused, is_fused
        if cancelled(counter) or not plan_sweep(pack, table_size):
            return False
        plan.u, plan.closer, plan.target = plan.first[index], plan.second[index], plan.stride[index]
        plan.storage = ops.FRESH
        # With loops, a LOOP comes before the CLOSE. A fused sweep does both in `_tile`.
        for is_early in range(pack.loops and not is_fused, -1, -1):
            plan.op = ops.LOOP if is_early else ops.CLOSE
            _sweep(pack, scratch, counter)
        plan.count[index] += 1
    return True


@pasted
def _prepare_table(
    job: Job, start: int, pack: Pack, scratch: TileScratch, steps: Array, counter: Array
) -> bool:
    """Do the TABULATE in `steps[0]`: choose the classes, make the table and plan its sweeps.

    `start` is the pack's first shot. Return False if the table and its sweeps do not fit in the
    arena, or if the run is cancelled.
    """
    plan, step, sweeps, closes = pack.plan[0], steps[0], 0, False
    # Look ahead to see how many sweeps will use this table, and whether one of them extends it.
    for later in steps[1:]:
        if later.op == ops.TABULATE:
            break
        sweeps += (later.op == ops.LOOP or later.op == ops.SWEEP) and later.storage != ops.REUSE
        closes |= later.op == ops.CLOSE
    # If the earlier steps have left the plain table, it need not be made again.
    was_plain = plan.is_plain = plan.is_plain and step.storage == ops.REUSE
    is_counted = pack.counts_pairs and count_if_cheaper(job, start, pack, step, float(sweeps))
    if not (is_counted or use_plain(plan, step)):
        return False
    if is_counted:
        table_size = plan.own_stride << pack.loops
    else:
        # The table doubles if it must also have entries for subsets that hold u's pair.
        has_upper_half = pack.loops or closes or step.u // 2 < step.h
        table_size = (1 + has_upper_half) << step.h
    plan.is_plain = not is_counted
    if (is_counted or not was_plain) and not _tabulate(pack, scratch, table_size, counter):
        return False
    plan.target, plan.used, plan.is_fused = plan.own_stride, plan.classes, False
    return not cancelled(counter) and plan_sweep(pack, table_size)


@pasted
def _shot_step(job: Job, shot: int, step: Step, cofactors: Array, scratch: DrawScratch) -> None:
    """Do a step that concerns one shot alone: BALANCE, ADD, READ or DRAW."""
    op, u, h = step.op, step.u, step.h
    if op == ops.BALANCE:
        # Single precision has a narrow range, so its rows must be balanced much more closely.
        balance(job, shot, scratch.sums, 1.5 if cofactors.itemsize == 8 else 1e3)
    elif op == ops.ADD:
        add_photon(job, shot, u)
    elif op == ops.READ:
        job.amplitudes[shot] = amplitude(job, shot, u, h, cofactors)
        if len(job.cofactors):
            for position in range(u):
                job.cofactors[shot, position] = cofactors[position]
            job.cofactors[shot, u + 1] = cofactors[len(cofactors) - 1]
    elif op == ops.DRAW:
        # `draw_photon` scales each photon so that the shot's amplitude has the modulus 1. If the
        # next sweep finds another value, rounding has spoilt one of the two.
        size = abs(amplitude(job, shot, u, h, cofactors)) if step.confirms else 1.0
        if abs(size - 1) > job.tolerance:
            job.status[shot] = LOST_DIGITS
        else:
            draw_photon(job, shot, u, h, cofactors, scratch)


@pasted
def _update_edges(job: Job, shot: int, local: Array, step: Step) -> None:
    """Bring the shot's own matrix `local` up to date after a step.

    START copies the edges of all placed vertices, and ADD and DRAW those of the vertex that they
    have placed. Other steps copy nothing.
    """
    first, end = step.u, step.u + (step.op == ops.ADD or step.op == ops.DRAW)
    if step.op == ops.START:
        first, end = 0, job.vertices.shape[1]
    for position in range(first, end):
        if job.vertices[shot, position] != UNPLACED:
            others = 2 * step.h + 2 if step.op == ops.DRAW else position
            collect_edges(job, shot, local, position, others)


@pasted
def _take_steps(
    job: Job, start: int, pack: Pack, scratch: Scratch, steps: Array, counter: Array
) -> None:
    """Take the pack of shots that begins at `start` through the steps."""
    plan, shots = pack.plan[0], range(start, min(start + len(pack.edges), len(job.vertices)))
    # Each table starts with the empty set, whose hafnian is 1.
    plan.is_plain = True
    for member in range(len(pack.edges)):
        pack.arena[member * plan.table_pitch] = 1
    for index in range(len(steps)):
        step, alive = steps[index], True
        if step.op == ops.TABULATE:
            alive = _prepare_table(job, start, pack, scratch.tile, steps[index:], counter)
            for shot in shots:
                job.status[shot] = job.status[shot] if alive else TOO_LARGE
        elif step.op == ops.LOOP or step.op == ops.SWEEP or step.op == ops.CLOSE:
            plan.op, plan.u, plan.closer = step.op, step.u, step.u ^ 1
            is_stored = plan.kept_size and (plan.is_plain or step.op == ops.LOOP)
            plan.storage = step.storage if is_stored else ops.FRESH
            # A counted table is not extended, since the next TABULATE makes a new one.
            if plan.is_plain or step.op != ops.CLOSE:
                _sweep(pack, scratch.tile, counter)
        else:
            alive = False
            for shot in shots:
                if job.status[shot] == FINISHED:
                    if step.op != ops.START:
                        _shot_step(job, shot, step, pack.cofactors[shot - start], scratch.draw)
                    _update_edges(job, shot, pack.edges[shot - start], step)
                    alive |= job.status[shot] == FINISHED
        if not alive or cancelled(counter):
            return


@kernel
def run_packs(
    job: Job, pack: Pack, scratch: Scratch, steps: Array, leads: bool, counter: Array
) -> int:
    """Run a program on one thread. This is the entry point of the compiled code.

    A thread that `leads` claims packs of shots until none is left. Any other thread helps the
    leader with the tiles of the pack that they share. It must not occupy a core for long while
    idle, so it returns when it has found nothing to do for a while, and its caller sleeps.

    Return how often this thread found tiles, or −1 once all shots are done or cancelled.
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
def take_one_step(job: Job, steps: Array, scratch: DrawScratch) -> None:
    """Do `steps[0]` for the job's only shot, with the cofactors that the job holds."""
    _shot_step(job, 0, steps[0], job.cofactors[0], scratch)
