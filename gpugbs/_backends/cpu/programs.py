"""Share a batch out among the threads, and give each the memory that a program needs."""

import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cpu.backend import PRIVATE_BYTES, CpuBackend
from gpugbs._backends.cpu.interpreter import Scratch, run_packs, take_one_step
from gpugbs._backends.cpu.lanes import aligned_empty, lane_count, mapped_empty, to_bundles
from gpugbs._backends.cpu.plan import Footprint, footprint_for
from gpugbs._backends.cpu.workspace import Job, Pack, TileScratch, draw_scratch, made_uniforms
from gpugbs._compiled.threads import dismiss, share, useful_threads
from gpugbs._tasks import counting
from gpugbs._tasks.batch import TOO_LARGE, Batch, Graph
from gpugbs._tasks.program import TOLERANCE, Program
from gpugbs._tasks.task import SURELY_FITS
from gpugbs._types import COMPLEX_TYPES, Array
from gpugbs._units import format_bytes

_WORTH_SHARING = 1.6e6  # the work of a sweep that outweighs a wait after each layer
_THREAD_BYTES = 1 << 18  # its plan, its stack and its small arrays
_PAUSE = 5e-5  # seconds
_SHOTS_TO_EVEN_OUT = 4  # for each thread, where counted pairs make them differ in cost


class _Grant(NamedTuple):
    threads: int
    room: int
    allocate: Callable[[int], Array]  # so many entries


def footprint(cpu: CpuBackend, program: Program) -> int:
    return _needs(program, COMPLEX_TYPES[program.precision(cpu.precision)]).with_kept


def execute(
    cpu: CpuBackend, program: Program, graph: Graph, batch: Batch, limit: int | None
) -> None:
    dtype = COMPLEX_TYPES[program.precision(cpu.precision)]
    needs = _needs(program, dtype)
    room = cpu.room(2 * cpu.threads * needs.with_kept, limit)
    # The threads' tiles may take a quarter, unless the bound is too small to be meant for them.
    tiles = (needs.tile * dtype.itemsize + _THREAD_BYTES) * (room > SURELY_FITS)
    threads = min(cpu.threads, max(2, room // (4 * tiles + 1)))
    room -= min(threads * tiles, room // 4)
    given = (batch.vertices.copy(), batch.scales.copy()) if program.counts_pairs else None
    job = _job(cpu, graph, batch, dtype)
    # Memory that malloc keeps saves page faults, but would count against a bound.
    allocate = _mapped if limit is not None and limit > SURELY_FITS else aligned_empty
    grant = _Grant(threads, room, partial(allocate, dtype=dtype))
    if not _run_privately(program, job, dtype, grant):
        _run_together(program, job, dtype, grant)
    elif given:
        for row in np.flatnonzero(batch.status == TOO_LARGE).tolist():
            job = _job(cpu, graph.part(slice(row, row + 1)), batch.restart(row, *given), dtype)
            _run_together(program, job, dtype, grant)


def _mapped(size: int, dtype: np.dtype[Any]) -> Array:
    """Call `mapped_empty`, and report a lack of memory as numpy's own allocations do."""
    try:
        return mapped_empty(size, dtype)
    except OSError as error:
        raise MemoryError(f"Unable to allocate {format_bytes(size * dtype.itemsize)}") from error


def take_step(cpu: CpuBackend, step: Array, graph: Graph, shot: Batch) -> None:
    """Do one record of `Program.array` that is no sweep, for a shot whose cofactors are given."""
    job = _job(cpu, graph, shot, cpu.dtype)
    take_one_step(job, step, draw_scratch(job))


def _job(cpu: CpuBackend, graph: Graph, batch: Batch, dtype: np.dtype[Any]) -> Job:
    prepared = cpu.prepared.setdefault(graph, {})
    if dtype not in prepared:
        prepared[dtype] = to_bundles(graph.to_outputs, dtype)
    members = {**vars(graph), **vars(batch), "uniforms": made_uniforms(batch.uniforms)}
    members |= {"rank": graph.rank, "output_bundles": prepared[dtype]}
    members["tolerance"] = TOLERANCE["single" if dtype.itemsize == 8 else "double"]
    return Job(*map(members.__getitem__, Job._fields))


def _needs(program: Program, dtype: np.dtype[Any]) -> Footprint:
    """The memory of the worst shot."""
    plain = footprint_for(program, (1,) * (program.pairs - 1), dtype, 1)
    return (
        min(plain, footprint_for(program, program.worst, dtype, 1))
        if program.counts_pairs
        else plain
    )


def _ample(program: Program, needs: Footprint) -> int:
    """Bytes to reserve. A shot may prefer a plain table that is larger than any counted one."""
    return 8 * needs.with_kept + (1 << 20) if program.counts_pairs else needs.with_kept


def _scratch(program: Program, job: Job, grant: _Grant, needs: Footprint) -> Scratch:
    tile = TileScratch.of(program, grant.allocate(needs.tile), grant.allocate(needs.tile))
    return Scratch(tile, draw_scratch(job))


def _run_privately(program: Program, job: Job, dtype: np.dtype[Any], grant: _Grant) -> bool:
    """Give each thread shots and tables of its own, if that is best, and return whether it was."""
    shots, work, plain = len(job.vertices), len(job.vertices) * program.work, program.pairs - 1
    counts, threads = program.typical if program.counts_pairs else (1,) * plain, grant.threads
    is_large = counting.sweep_work(counts) >= _WORTH_SHARING
    is_few = shots < threads * (_SHOTS_TO_EVEN_OUT if program.counts_pairs else 1)
    takers = useful_threads(threads, shots, work)
    room = min(grant.room // takers, PRIVATE_BYTES)
    is_cramped = footprint_for(program, counts, dtype, 1).least > room
    if (is_large and is_few and threads > 1) or is_cramped:
        return False
    needs, members, lanes = _needs(program, dtype), 1, lane_count(dtype)
    # A shot in each lane is fastest, if there are enough shots and their tables stay in cache.
    if not program.counts_pairs and 2 * shots > lanes * takers:
        side_by_side = footprint_for(program, counts, dtype, lanes)
        if side_by_side.with_kept <= room:
            needs, members = side_by_side, lanes
    arena = min(room, _ample(program, needs))

    def take_packs(_: int, counter: Array) -> None:
        pack = Pack.of(program, members, grant.allocate(arena // dtype.itemsize), is_shared=False)
        run_packs(job, pack, _scratch(program, job, grant, needs), program.array, True, counter)

    share(take_packs, useful_threads(threads, -(-shots // members), work), work)
    return True


def _run_together(program: Program, job: Job, dtype: np.dtype[Any], grant: _Grant) -> None:
    """All threads work on one shot after another. Room that is not used costs nothing."""
    needs, work = _needs(program, dtype), len(job.vertices) * program.work
    counts = program.typical if program.counts_pairs else (1,) * (program.pairs - 1)
    cores = os.cpu_count() or grant.threads
    threads = useful_threads(grant.threads, cores, counting.sweep_work(counts))
    arena = grant.allocate(max(min(grant.room, _ample(program, needs)), 64) // dtype.itemsize)
    pack = Pack.of(program, 1, arena, is_shared=threads > 1)

    def take_part(thread: int, counter: Array) -> None:
        try:
            own, pause = (job, pack, _scratch(program, job, grant, needs), program.array), 0.0
            while (found := run_packs(*own, thread == 0, counter)) >= 0:
                # If no tiles come, the leader may be waiting for a core.
                pause = _PAUSE if found else min(2 * pause + _PAUSE, 40 * _PAUSE)
                time.sleep(pause)
        finally:
            dismiss(counter)

    share(take_part, threads, work)
