"""Run the cavity method on a GPU. The host only queues the launches and fetches the counts.

The method heterodynes all modes, and then replaces each outcome by a photon count, one mode in each
*step*. A few earlier photons, the *focus*, are treated exactly. `tasks/cavity.py` defines the words
and the task's attributes, and `kernels/cavity/cavity.cu` has the kernels, in which a block of
threads takes one shot.

`named` holds the kernels' arguments by the names of their parameters. *Work* is time in complex
multiply-adds, by which `launcher.py` keeps each launch short.

The state is exp(a†·B·a†/2 + γ·a†)|0⟩, with B = U·diag(λ)·Uᵀ. The task's `inputs` counts the columns
of U, and `rank` the normal random numbers on which the displacement γ depends. `normals` counts all
those of a shot, which include two for each mode's outcome. `focus` is the most photons in the
focus, `photons` is a shot's mean total, and `brightest` is the largest mean count of a mode. An
*occupied* mode is an earlier one that has photons. Outside the focus it acts on the others through
a mean field, its *message*.

A mode's *field* is the coefficient of its a† in the exponent. It is γ, plus B times the outcomes of
the later modes, plus what the occupied modes add. The outcomes are held as their conjugates z.

`cuda.gpu` allocates, uploads and downloads the GPU's arrays. `sources.constant` reads a constant
from the CUDA sources. A `Kernel` takes its arguments from `named` or from `set`, and
`launch(blocks, threads, work, shared)` runs it, given the work and the bytes of shared memory of
one block. `threads_for` rounds a number of threads up to whole warps, but to at most 256.
"""

from typing import Any

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.cuda.backend import CudaBackend, batch_room
from gpugbs._backends.cuda.launcher import Kernel, threads_for
from gpugbs._backends.cuda.shots import device_uniforms
from gpugbs._backends.tasks.batch import Stream
from gpugbs._backends.tasks.cavity import Cavity, CavityBatch, CavityState
from gpugbs._core import random
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import setting
from gpugbs._core.types import COMPLEX_TYPES

# The most photons in a mode. One thread counts through them, and must finish before the driver's
# watchdog ends the launch. The limit is chosen.
_BRIGHTEST = 1e5
# A multiprocessor should have time for so many blocks in one launch. The number is chosen.
_BLOCKS_EACH = 8


def _planes_pitch(task: Cavity) -> int:
    """Return the complex numbers that a shot needs, as `kernels/cavity/cavity.cu` lays them out.

    A *plane* has a number for each mode. A shot has FIRST_ROW fixed planes, and two more for each
    of up to focus + 1 modes, those of the focus and the one at hand. Those two hold the mode's row
    of B, as it is and weighted by how strongly each occupied mode responds to a field. Behind the
    planes lies a table with an entry for each subset of the focus.
    """
    return (sources.constant("FIRST_ROW") + 2 * task.focus + 2) * task.modes + (1 << task.focus)


def footprint(cuda: CudaBackend, task: Cavity) -> int:
    """Return the bytes that one shot needs, or refuse a state with too bright a mode."""
    if task.brightest > _BRIGHTEST:
        raise CapacityError(
            f"{setting('method', 'cavity')} on a GPU has a limit of {_BRIGHTEST:.0e} photons in a "
            f"mode, not {task.brightest:.3g}; use {setting('device', 'cpu')}"
        )
    planes = _planes_pitch(task) * COMPLEX_TYPES[cuda.precision].itemsize
    # Each normal number is a double. A mode has a random double, an int for its count, and an int
    # in each of two lists. The 64 bytes allow for the shot's number, its attempt and the like.
    return planes + 8 * task.normals + 20 * task.modes + 64


def _matrices(cuda: CudaBackend, state: CavityState) -> dict[str, Any]:
    """Upload this state's matrices once, and evict those of other states.

    `state.law` is the distribution of the heterodyne outcomes (`_states/heterodyne.py`). Its
    `stretches` are two real numbers for each input, which the kernel reads as one complex number.
    They are the widths of the input's two quadratures in the outcomes, over the vacuum's, less 1.

    The law's `unitary` is U. Its `gamma` has the mean of γ and what each random number adds to
    that, and its `shifts` has the same for what squeezing adds to the inputs' mean outcomes.
    `cuda.resident` holds the arrays that stay on the GPU between batches, by their state.
    """
    if (resident := cuda.resident.get(state)) is None:
        cuda.resident.clear()
        law, dtype = state.law, state.pairing.dtype
        arrays = {name: array for name, array in vars(state).items() if name != "law"}
        arrays |= {"unitary": law.unitary, "transposed": law.unitary.T, "gamma": law.gamma}
        arrays |= {"shifts": law.shifts, "stretches": law.stretches.view(dtype)}
        resident = cuda.resident[state] = {
            name: cuda.gpu.upload(each) for name, each in arrays.items()
        }
    return resident


def execute(
    cuda: CudaBackend, task: Cavity, state: CavityState, batch: CavityBatch, limit: int | None
) -> None:
    """Fill in the batch's counts, for as many shots at once as fit in the memory.

    The `conditionals` are each step's state of its mode. They are shots × modes × entries. Only a
    batch for an audit, which estimates the method's error, has any entries. `limit` is the user's
    bound on memory in bytes, or None.
    """
    named = _matrices(cuda, state) | vars(task) | {"planes_pitch": _planes_pitch(task)}
    # These are properties, which `vars` misses. `rounds` is how often the messages are sent before
    # a step, and `threshold` is the change at which one is outdated and must be sent again. The
    # occupied modes outside the focus add to B between the modes that are treated exactly.
    # `second_orders` is for how many of the latter that includes the paths through two such modes,
    # and not just one. `most_surprise` guards against mean fields that have gone wrong: they may
    # make a mode's drawn outcome at most exp(most_surprise) times rarer than the likeliest.
    named |= {
        name: getattr(task, name)
        for name in ("normals", "rounds", "second_orders", "threshold", "most_surprise")
    }
    bytes_each = footprint(cuda, task) + batch.conditionals[0].nbytes
    # `batch_room` allows half of the free memory, within the limit, and `chunks` yields slices of
    # the shots that fit in that.
    for rows in cuda.gpu.chunks(len(batch), bytes_each, batch_room(cuda.gpu.free_memory(), limit)):
        _draw(cuda, task, dict(named), batch.part(rows))


def _draw(cuda: CudaBackend, task: Cavity, named: dict[str, Any], batch: CavityBatch) -> None:
    """Heterodyne all modes in one launch, then draw their counts in launches of bounded work."""
    # The key, a shot's number and its attempt fix its random numbers (`_core/random.py`). A
    # `Stream` adds their purpose and how many a shot gets, and `device_uniforms` makes them on the
    # GPU. The first kernel turns those for NOISE into normal ones, and COUNTS has one for each
    # step.
    gpu, count, identities = cuda.gpu, len(batch), (batch.key, batch.shots, batch.attempts)
    named["planes"] = gpu.empty(count * named["planes_pitch"], COMPLEX_TYPES[cuda.precision])
    named["uniforms"] = device_uniforms(gpu, Stream(*identities, random.NOISE, task.normals))
    # For each mode, the kernel sums over the later modes for its field, and over the random numbers
    # for its γ. It sums twice over the inputs, as it turns the vacuum's noise into their basis to
    # stretch it, and then back.
    work = task.modes * (task.modes / 2 + 2 * task.inputs + task.rank)
    Kernel(gpu, "cavity_begin", cuda.precision, named).launch(count, threads_for(task.modes), work)

    named["uniforms"] = device_uniforms(gpu, Stream(*identities, random.COUNTS, task.modes))
    # A shot lists its occupied modes and those whose messages are outdated, and keeps the length of
    # the first list for the next launch.
    named["lists"] = gpu.zeros(count * (2 * task.modes + 1), np.int32)
    named["counts"] = gpu.empty(batch.counts.size, np.int32)
    named["conditionals"] = gpu.zeros(batch.conditionals.size, np.complex128)
    # `reported` is how many entries of each conditional the kernel writes out.
    kernel = Kernel(gpu, "cavity_steps", cuda.precision, named).set(
        reported=batch.conditionals.shape[2]
    )
    # `occupied` is a mean over the steps, so the last and longest steps have about twice as many.
    # `step_work` estimates a step with so many, and `budget` is the most work that one launch may
    # give a multiprocessor.
    work, table = task.step_work(2 * task.occupied), 2 ** min(task.focus, task.photons)
    at_once = max(1, int(gpu.budget(cuda.precision) / _BLOCKS_EACH / work))
    # A block gets a thread for every two occupied modes or for every eight entries of the table,
    # whichever is more. These ratios are chosen. `at_once` is the number of steps in a launch.
    threads = threads_for(int(max(task.occupied / 2, table / 8)))
    for first in range(0, task.modes, at_once):
        kernel.set(first_mode=first, end_mode=(end := min(first + at_once, task.modes)))
        kernel.launch(count, threads, work * (end - first), sources.constant("SCRATCH_BYTES"))
    for name in ("counts", "conditionals"):
        gpu.download(named[name], getattr(batch, name))
