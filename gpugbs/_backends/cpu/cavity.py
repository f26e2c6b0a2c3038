"""Run the cavity method on the CPU: divide up the memory and the shots, and start the threads.

`tasks/cavity.py` defines the method's words. In short, a shot first draws a heterodyne outcome z
for every mode, and then replaces those by photon counts, one mode at a time. A few of the earlier
photons, the *focus*, are treated exactly, and the others as mean fields. B is the state's pairing
matrix, and a mode's *loop* g is the coefficient of its a† in the state's exponent.

Matrix products first give the heterodyne outcomes of many shots at once, a *panel*. Each thread
then takes whole shots through their modes, with the kernel of `cavity_steps.py`. The functions
`footprint` and `execute` follow `Backend` in `tasks/task.py`.

The `Cavity` task holds the sizes, among them `panel` for a panel's shots, `normals` for a shot's
normal random numbers, and `work` for its time in complex multiply-adds. The `CavityState` holds the
matrices, and a `CavityBatch` has a row for each attempt at a shot.
"""

from functools import partial
from typing import Any

import numpy as np

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cpu.cavity_fields import PLANES, SPARE_ROWS, Fields
from gpugbs._backends.cpu.cavity_steps import Focus, Settings, draw_shots
from gpugbs._backends.tasks.cavity import COEFFICIENTS, Cavity, CavityBatch, CavityState
from gpugbs._backends.tasks.task import panels
from gpugbs._core import random
from gpugbs._core.background import in_threads
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.compiled.lanes import aligned_zeros, lane_count
from gpugbs._core.compiled.threads import share, useful_threads
from gpugbs._core.types import Array


def _pitch(task: Cavity, dtype: np.dtype[Any]) -> int:
    """Return the number of SIMD bundles that are set aside for a row of B.

    A bundle holds one complex number for each SIMD lane, and there are enough for all modes. The
    `| 1` then rounds their number up to an odd one, which keeps rows in different cache sets.
    """
    return task.modes // lane_count(dtype) + 1 | 1


def _thread_bytes(task: Cavity, dtype: np.dtype[Any]) -> int:
    """Return the bytes that a thread needs if it keeps no row of B."""
    # `_draw` allocates arrays with an entry for each mode. The PLANES hold one quantity of the mean
    # fields each, the SPARE_ROWS take rows of B that are not kept, and 6 more are allowed for the
    # smaller arrays. `_pitch` pads each by at most two bundles, which together have at most 32
    # entries. The last term is the focus's table, with 2^(focus + 1) complex numbers of 16 bytes.
    return (PLANES + SPARE_ROWS + 6) * (task.modes + 32) * dtype.itemsize + (32 << task.focus)


def _panel_bytes(task: Cavity, dtype: np.dtype[Any]) -> int:
    """Return the bytes that `_begin` needs while it works on one panel.

    A shot's normal numbers have 8 bytes each. The 7 complex numbers for each mode and each squeezed
    input are an allowance for z, g and the temporary arrays of the products.
    """
    return task.panel * (8 * task.normals + 7 * (task.modes + task.inputs) * dtype.itemsize)


def footprint(cpu: CpuBackend, task: Cavity) -> int:
    """Return the least bytes for a run, which are those of one thread and one panel."""
    return _thread_bytes(task, cpu.dtype) + _panel_bytes(task, cpu.dtype)


def execute(
    cpu: CpuBackend, task: Cavity, state: CavityState, batch: CavityBatch, limit: int | None
) -> None:
    """Draw the batch within the limit on memory.

    Of the memory beyond the `footprint`, a third each goes to more threads, to more shots at once,
    and to rows of B that the threads keep. Such a row has a mode's entries for the modes with
    photons side by side. If it is not kept, they are gathered from B anew for each use.
    """
    itemsize, least = cpu.dtype.itemsize, footprint(cpu, task)
    # A run can use at most a `footprint` and a copy of B for every thread, and z and g for every
    # shot. It asks for three times that, so that each third of the spare memory suffices for its
    # purpose. `room` returns the bytes that may be taken, which can be more or fewer than those
    # asked for.
    wanted = cpu.threads * (least + itemsize * task.modes**2) + 2 * itemsize * batch.counts.size
    spare = max(0, cpu.room(3 * wanted, limit) - least) // 3
    threads = min(cpu.threads, 1 + spare // least)
    # A row of B is padded by at most 32 entries. A shot holds two numbers for each mode, z and g.
    kept = min(task.modes, spare // threads // (itemsize * (task.modes + 32)))
    at_once = task.panel * (1 + spare // (2 * itemsize * task.modes * task.panel))
    for first in range(0, len(batch), at_once):
        part = batch.part(slice(first, first + at_once))
        # These are the batch's shots, attempts, counts, conditionals and key, and then z and g.
        shots = (*vars(part).values(), *_begin(task, state, part, threads))
        work = len(part) * task.work
        draw = partial(_draw, task, state, shots, kept)
        # `share` calls `draw` on each thread and waits, and stays free for Ctrl-C if the `work` is
        # long. `useful_threads` leaves out threads that would get no shot, or too little work to
        # pay for their start.
        share(draw, useful_threads(threads, len(part), work), work)


def _begin(task: Cavity, state: CavityState, batch: CavityBatch, threads: int) -> Array:
    """Return the heterodyne outcomes z and the loops g of every shot, as 2 × shots × modes.

    BLAS's rounding may depend on its threads, on a product's shape and on the row. So that a shot
    comes out the same in any batch, BLAS gets one thread and whole panels, and the shot's row
    depends only on its number and on that of the attempt at it.
    """
    both = np.empty((2, *batch.counts.shape), state.pairing.dtype)

    def begin(panel: Array) -> None:
        # `panel` has the batch's index of the shot in each row, or −1 for a row that stays zero.
        own, normals = panel[panel >= 0], np.zeros((len(panel), task.normals))
        identities = batch.key, batch.shots[own], batch.attempts[own]
        # NOISE names the purpose of these numbers, which keeps them apart from the shot's others.
        # `state.begin` turns them into z and g.
        normals[panel >= 0] = random.normals(*identities, random.NOISE, task.normals)
        both[0, own], both[1, own] = (each[panel >= 0] for each in state.begin(normals))

    with one_blas_thread():
        # `panels` gives each shot the row (shot + attempt) modulo the panel's size. Shots that want
        # the same row go into different panels. Adding the attempt lets several attempts at one
        # shot share a panel.
        filled = panels(batch.shots + batch.attempts, task.panel)
        list(in_threads((partial(begin, panel) for panel in filled), threads))
    return both


def _draw(task: Cavity, state: CavityState, shots: Any, kept: int, _: int, counter: Array) -> None:
    """Allocate one thread's memory, with room for `kept` rows of B, and draw shots in it.

    `share` supplies the last two arguments: the thread's number, and the counter through which the
    threads claim shots.

    `Fields` is the memory for the mean fields, with the modes that have photons so far and their
    rows of B. `Focus` is that for the exact photons and for the state of the mode that is being
    drawn, its `conditional`. That has COEFFICIENTS numbers before those of its polynomial.
    `Settings` passes on the method's parameters and its limits for each mode. The three classes
    explain each member.
    """
    # `size` counts the photons of the focus and the mode that is being drawn.
    dtype, size = state.pairing.dtype, task.focus + 1
    pitch = _pitch(task, dtype)
    width = pitch * lane_count(dtype)
    bundles = aligned_zeros(PLANES * width, dtype)
    fields = Fields(
        bundles=bundles,
        reals=bundles.view(state.strengths.dtype),
        modes=np.zeros(width, dtype=np.int64),
        pairing=state.pairing,
        rows=aligned_zeros((kept + SPARE_ROWS) * width, dtype),
        pitch=pitch,
        gathered=np.zeros(kept, dtype=np.int64),
        weighted=aligned_zeros(2 * width, dtype),
    )
    focus = Focus(
        members=np.empty(size, dtype=np.int64),
        rows=np.empty(size, dtype=np.int64),
        responses=np.empty((size, size), dtype=complex),
        fields=np.empty(size, dtype=complex),
        owners=np.empty(size, dtype=np.int64),
        edges=np.empty((size, size), dtype=complex),
        loops=np.empty(size, dtype=complex),
        table=np.empty(1 << size, dtype=complex),
        conditional=np.zeros(COEFFICIENTS + size, dtype=complex),
        stages=np.empty(size + 1, dtype=complex),
        uniforms=np.empty(task.modes),
    )
    rules = task.focus, task.rounds, task.threshold, task.second_orders, task.most_surprise
    caps = state.stiffness, state.widest_edges, state.ceilings
    settings = Settings(*rules, state.diagonal, state.strengths, *caps)
    draw_shots(settings, fields, focus, shots, counter)
