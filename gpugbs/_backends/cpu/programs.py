"""Run a `Program`: share its batch out among the threads, and give each the memory that it needs.

A *program* (`tasks/program.py`) is the list of steps that computes the hafnian of a shot, or draws
its photons. It keeps a *table* of the hafnians of all subsets of the shot's pairs of vertices, and
its costly steps *sweep* through that table. A *plain* table treats every pair as distinct. If
`program.counts_pairs`, a shot may instead *count* its equal pairs, which makes the table smaller.
`counts` then has the size of each class of equal pairs. It leaves out one pair, which a sweep keeps
aside, so a plain table has pairs − 1 ones. *Work* is time, in complex multiply-adds.

There are two ways to share out a batch. Usually each thread takes shots of its own. If the shots
are few and large, or if their tables are too large for each thread to have one, all threads work on
one shot at a time. A single shot that outgrows its thread's memory starts again in that second way.

A *pack* is the shots that run together, which are one in each SIMD *lane* or a single one. Its
*arena* is the array that holds its tables and sweeps. A sweep proceeds in *layers*, each of which
consists of independent *tiles*. `workspace.py` says more. A `Footprint` (`plan.py`) has the bytes
of arena that are needed at `least`, the bytes `with_kept` sweeps, which are stored to save
computing them twice, and the entries of a buffer for one `tile`.

A `Graph` holds the edges' weights, and a `Batch` each shot's vertices, the *scales* that multiply
their edges, and its results. A sweep's results are the *cofactors*, the hafnians with one vertex
left out. `program.typical` has the counts of a usual shot, and `program.work` its work.
`program.precision(asked)` is double if the photons are so crowded that they may cancel, and
otherwise the one that was asked for.

`useful_threads(most, items, work)` is the number of threads, up to `most`, that leaves each an item
and enough work to pay for it. `share(task, threads, work)` calls task(thread, counter) on so many
threads, with one counter for all, and waits for them. Its `work` only tells it whether the job is
so long that the caller must stay free for Ctrl-C. Any machine is assumed to have SURELY_FITS bytes
(16 MiB) free.
"""

import os
import time
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cpu.backend import PRIVATE_BYTES, CpuBackend
from gpugbs._backends.cpu.interpreter import Scratch, run_packs, take_one_step
from gpugbs._backends.cpu.plan import Footprint, footprint_for
from gpugbs._backends.cpu.workspace import Job, Pack, TileScratch, draw_scratch, made_uniforms
from gpugbs._backends.tasks import counting
from gpugbs._backends.tasks.batch import TOO_LARGE, Batch, Graph
from gpugbs._backends.tasks.program import TOLERANCE, Program
from gpugbs._backends.tasks.task import SURELY_FITS
from gpugbs._core.compiled.lanes import aligned_empty, lane_count, mapped_empty, to_bundles
from gpugbs._core.compiled.threads import dismiss, share, useful_threads
from gpugbs._core.types import COMPLEX_TYPES, Array
from gpugbs._core.units import format_bytes

# From this much work on, in complex multiply-adds, a sweep gains from several threads, although
# they wait for each other after every layer. A plain sweep passes it at 14 pairs. This constant and
# those below are tuning values, which trade time against memory or against idle cores.
_WORTH_SHARING = 1.6e6
_THREAD_BYTES = 1 << 18  # an allowance for each thread's plan, stack and small arrays
_PAUSE = 5e-5  # the shortest time, in seconds, for which an idle thread sleeps
# Where equal pairs are counted, shots differ in cost. Each thread then needs this many of them for
# the threads to finish at about the same time.
_SHOTS_TO_EVEN_OUT = 4
# Allocating a thread's memory takes as long as a hafnian of 20 rows. So the memory of the last few
# jobs that compute hafnians in at most this much work is kept, for a caller that comes back.
_BRIEF_WORK, _MOST_SPARES = 1e7, 4
# This is that memory. Its key is the program, the precision and the division of the batch.
_spares: dict[object, tuple[Pack, Scratch]] = {}


class _Grant(NamedTuple):
    """The threads and the memory that a batch may use."""

    threads: int
    room: int  # bytes for the arenas of all threads together
    dtype: np.dtype[Any]
    is_bounded: bool  # whether the memory must go back to the system as soon as it is freed

    def allocate(self, size: int) -> Array:
        """Return an uninitialised array of so many complex entries, aligned to a cache line."""
        return (_mapped if self.is_bounded else aligned_empty)(size, self.dtype)


class _Private(NamedTuple):
    """How threads with separate shots and tables divide a batch."""

    threads: int
    members: int  # the shots in one pack
    arena: int  # the entries of each thread's arena
    needs: Footprint


def footprint(cpu: CpuBackend, program: Program) -> int:
    """Return the bytes that the worst shot needs, with room for the sweeps that it stores."""
    return _needs(program, COMPLEX_TYPES[program.precision(cpu.precision)]).with_kept


def execute(
    cpu: CpuBackend, program: Program, graph: Graph, batch: Batch, limit: int | None
) -> None:
    """Take every shot of the batch through the program, in at most `limit` bytes.

    This follows `Backend.execute` in `tasks/task.py`. The results go into the batch.
    """
    dtype = COMPLEX_TYPES[program.precision(cpu.precision)]
    needs = _needs(program, dtype)
    # `room` is the bytes that the job may take, at most `limit`. The first argument only decides
    # whether the system is asked for its free memory. It is a rough figure: an arena for each
    # thread, doubled as a margin.
    room = cpu.room(2 * cpu.threads * needs.with_kept, limit)
    # The threads' own scratch may take a quarter of the room, which can limit their number. A very
    # small room, of at most SURELY_FITS, is taken to be meant for the tables alone. The quarter is
    # a choice, and so is that this rule always allows two threads. The + 1 avoids a division by
    # zero. `per_thread` is a rough allowance, which counts only one of the two buffers for a tile.
    per_thread = needs.tile * dtype.itemsize + _THREAD_BYTES if room > SURELY_FITS else 0
    threads = min(cpu.threads, max(2, room // (4 * per_thread + 1)))
    room -= min(threads * per_thread, room // 4)
    # A run overwrites the vertices and scales, so they are saved if a shot may have to start again.
    given = (batch.vertices.copy(), batch.scales.copy()) if program.counts_pairs else ()
    job = _job(cpu, graph, batch, dtype)
    # Memory that malloc keeps for reuse saves page faults, but it would count against a bound. A
    # limit within SURELY_FITS is exempt, since any machine is assumed to have that to spare.
    grant = _Grant(threads, room, dtype, is_bounded=limit is not None and limit > SURELY_FITS)
    if (private := _private(program, len(job.vertices), grant)) is None:
        _run_together(program, job, grant)
        return
    _run_privately(program, job, grant, private)
    # A shot with unusually few equal pairs may not fit in one thread's share of the memory. It
    # starts again with all of it. `restart` resets it to the saved input, and returns it as a batch
    # of its own that writes into this one.
    for row in (batch.status == TOO_LARGE).nonzero()[0].tolist() if given else ():
        job = _job(cpu, graph.part(slice(row, row + 1)), batch.restart(row, *given), dtype)
        _run_together(program, job, grant)


def _mapped(size: int, dtype: np.dtype[Any]) -> Array:
    """Return an array whose memory goes back to the system as soon as it is freed.

    A lack of memory is reported as numpy's own allocations report it.
    """
    try:
        return mapped_empty(size, dtype)
    except OSError as error:
        raise MemoryError(f"Unable to allocate {format_bytes(size * dtype.itemsize)}") from error


def take_step(cpu: CpuBackend, step: Array, graph: Graph, shot: Batch) -> None:
    """Do one step that is not a sweep, for a single shot whose cofactors are already known.

    `step` is a slice of `Program.array` with one record. This serves `_backends/split/`, which
    computes the sweeps of a very large shot in parts.
    """
    job = _job(cpu, graph, shot, cpu.dtype)
    take_one_step(job, step, draw_scratch(job))


def _job(cpu: CpuBackend, graph: Graph, batch: Batch, dtype: np.dtype[Any]) -> Job:
    """Collect the arrays of a graph and a batch for compiled code.

    `Job` describes each field. `made_uniforms` generates the shots' random numbers if the batch has
    only the recipe for them. While a shot draws photons, its amplitude is scaled to 1, and some
    draws compute that again from their cofactors. If it is off by more than TOLERANCE, the shot
    counts as having lost its digits. An entry of 8 bytes is in single precision.
    """
    return Job(
        graph.edges,
        _output_bundles(cpu, graph, dtype),
        graph.outputs,
        graph.unitary,
        graph.rank,
        batch.vertices,
        batch.scales,
        made_uniforms(batch.uniforms),
        batch.loops,
        batch.loops_by_position,
        batch.collision_free,
        batch.status,
        batch.amplitudes,
        batch.cofactors,
        TOLERANCE["single" if dtype.itemsize == 8 else "double"],
    )


def _output_bundles(cpu: CpuBackend, graph: Graph, dtype: np.dtype[Any]) -> Array:
    """Return the weights to the output modes as bundles, which are made once for each graph.

    Bundles are the layout for SIMD arithmetic (see `_core/compiled/lanes.py`). A graph without
    outputs serves only hafnians, and gets an empty array of the right type.
    """
    if not graph.outputs:
        return np.empty((0, 0), dtype)
    # `cpu.prepared` is the back end's cache, with an entry for each graph.
    prepared = cpu.prepared.setdefault(graph, {})
    if dtype not in prepared:
        prepared[dtype] = to_bundles(graph.to_outputs, dtype)
    return prepared[dtype]


@lru_cache(maxsize=1024)
def _needs(program: Program, dtype: np.dtype[Any]) -> Footprint:
    """Return the memory that the worst shot needs, with the smaller of its two kinds of table.

    `program.worst` has the counts with the largest counted table. The last argument of
    `footprint_for` is the number of shots in a pack, and `min` compares footprints by `least`.
    """
    plain = footprint_for(program, (1,) * (program.pairs - 1), dtype, 1)
    return (
        min(plain, footprint_for(program, program.worst, dtype, 1))
        if program.counts_pairs
        else plain
    )


def _ample(program: Program, needs: Footprint) -> int:
    """Return the bytes to reserve for an arena if there is room.

    That can be more than the shot needs, since it may find a plain table faster although that is
    larger than any counted one.

    The factor 8 and the extra mebibyte are an empirical margin.
    """
    return 8 * needs.with_kept + (1 << 20) if program.counts_pairs else needs.with_kept


def _scratch(program: Program, job: Job, grant: _Grant, needs: Footprint) -> Scratch:
    """Allocate one thread's own memory: two buffers for a tile, and the arrays for a draw."""
    tile = TileScratch.of(program, grant.allocate(needs.tile), grant.allocate(needs.tile))
    return Scratch(tile, draw_scratch(job))


@lru_cache(maxsize=1024)
def _private(program: Program, shots: int, grant: _Grant) -> _Private | None:
    """Divide the shots among the threads, or return None if those should rather work together.

    They work together if a sweep is worth sharing and there are too few shots to occupy them all,
    or if a typical shot does not fit in one thread's share of the memory. That share is `room`, and
    `takers` is the number of threads for which there are enough shots and enough work.
    """
    work, plain, dtype = shots * program.work, program.pairs - 1, grant.dtype
    counts, threads = program.typical if program.counts_pairs else (1,) * plain, grant.threads
    is_large = counting.sweep_work(counts) >= _WORTH_SHARING
    is_few = shots < threads * (_SHOTS_TO_EVEN_OUT if program.counts_pairs else 1)
    takers = useful_threads(threads, shots, work)
    # No thread takes more than PRIVATE_BYTES (40 MiB), a chosen limit. Beyond it, one shared table
    # is preferred, which takes less memory and cache.
    room = min(grant.room // takers, PRIVATE_BYTES)
    is_cramped = footprint_for(program, counts, dtype, 1).least > room
    if (is_large and is_few and threads > 1) or is_cramped:
        return None
    needs, members, lanes = _needs(program, dtype), 1, lane_count(dtype)
    # A shot in each lane is fastest, if there are enough shots and their tables stay in cache.
    # "Enough" is taken to mean that they fill more than half of each thread's lanes. All lanes must
    # do the same operations, which rules out counted pairs.
    if not program.counts_pairs and 2 * shots > lanes * takers:
        side_by_side = footprint_for(program, counts, dtype, lanes)
        if side_by_side.with_kept <= room:
            needs, members = side_by_side, lanes
    arena = min(room, _ample(program, needs)) // dtype.itemsize
    # -(-shots // members) is the number of packs, rounded up.
    return _Private(useful_threads(threads, -(-shots // members), work), members, arena, needs)


def _run_privately(program: Program, job: Job, grant: _Grant, private: _Private) -> None:
    """Run the job with separate shots and tables for each thread."""
    work, key = len(job.vertices) * program.work, (program, grant.dtype, private)
    # `is_kept` says whether the memory goes into `_spares` afterwards. The scratch for drawing
    # depends on the graph's outputs, and on its rank if its weights are given as F·Fᵀ. The key
    # holds neither. Under a bound, no memory may outlast the job.
    is_kept = work <= _BRIEF_WORK and not (job.outputs or job.rank or grant.is_bounded)

    def take_packs(_: int, counter: Array) -> None:
        # A spare is taken out while it is in use, so no two threads can have the same one.
        memory = _spares.pop(key, None) if is_kept else None
        if memory is None:
            pack = Pack.of(program, private.members, grant.allocate(private.arena), is_shared=False)
            memory = pack, _scratch(program, job, grant, private.needs)
        # With shots of its own, every thread leads, which is what the True says. A leader claims
        # packs through the shared `counter`, and takes each through all the steps.
        run_packs(job, *memory, program.array, True, counter)
        if is_kept:
            if len(_spares) >= _MOST_SPARES:
                _spares.clear()
            _spares[key] = memory

    share(take_packs, private.threads, work)


def _run_together(program: Program, job: Job, grant: _Grant) -> None:
    """Run one shot after another, with all threads sharing the tiles of each layer.

    Thread 0 leads: it does the steps, and offers tiles to the others. The arena can be generous,
    since pages that are never written take no memory.
    """
    needs, work = _needs(program, grant.dtype), len(job.vertices) * program.work
    counts = program.typical if program.counts_pairs else (1,) * (program.pairs - 1)
    # Every layer waits for its slowest thread, so there are no more threads than cores, and no more
    # than the work of a single sweep pays for.
    cores = os.cpu_count() or grant.threads
    threads = useful_threads(grant.threads, cores, counting.sweep_work(counts))
    # The table's first entry is written before any test of the room, so the arena is never empty.
    # Its least size of 64 bytes is one cache line.
    arena = grant.allocate(max(min(grant.room, _ample(program, needs)), 64) // grant.dtype.itemsize)
    pack = Pack.of(program, shots=1, arena=arena, is_shared=threads > 1)

    def take_part(thread: int, counter: Array) -> None:
        # The leader stays in `run_packs` until all shots are done, and then gets −1. Any other
        # thread comes back whenever it is idle, with the number of times that it found tiles. A
        # thread that ends, for whatever reason, dismisses the rest, so that none waits for ever.
        try:
            own, pause = (job, pack, _scratch(program, job, grant, needs), program.array), 0.0
            while (found := run_packs(*own, thread == 0, counter)) >= 0:
                # If no tiles have come, the leader may be waiting for a core, so sleep longer.
                # The pause about doubles each time, up to a chosen limit of 2 ms.
                pause = _PAUSE if found else min(2 * pause + _PAUSE, 40 * _PAUSE)
                time.sleep(pause)
        finally:
            dismiss(counter)

    share(take_part, threads, work)
