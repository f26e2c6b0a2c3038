"""Choose the back end for the user's `device=` argument.

A *back end* is the CPU or some GPUs, and a *task* describes what it does for each shot or matrix.
Its `footprint` is the bytes that one shot of a task needs, and its `memory` is the bytes that are
free. A *self-check* tests a GPU's kernels before they are trusted.

`Bounded(device, precise, memory)` keeps a device within that memory, by splitting shots that do not
fit. `precise` returns the same device in double precision. `reserved` bytes are set aside, and
`threads` serves to estimate times on the CPU. `Fallback(open_gpu, cpu)` acts as the GPU that
`open_gpu` returns until that fails, and as the CPU from then on.
"""

from collections.abc import Callable, Iterable
from functools import cache, lru_cache, partial

from gpugbs._backends import fallback, selfcheck, worth
from gpugbs._backends.bounded import Bounded
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cuda import discovery
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._backends.fallback import Fallback
from gpugbs._backends.tasks import program
from gpugbs._backends.tasks.task import Backend, Task
from gpugbs._core import checks
from gpugbs._core.errors import CapacityError, DeviceError
from gpugbs._core.units import format_bytes

# For a job with less work than this, which is about a second on one core, `device="auto"` does not
# even look for a GPU.
GPU_WORK = 4e9


@lru_cache(maxsize=16)
def cpu_backend(precision: str = "double", threads: int | None = None) -> CpuBackend:
    """Return the CPU back end. Callers share it, and with it the input that it has prepared."""
    return CpuBackend(precision, threads)


def _fits(backend: Backend, tasks: list[Task], reserved: int = 0) -> bool:
    """Return whether one shot of each task fits on the device, beside `reserved` bytes.

    A device may raise `CapacityError` for a task that is beyond it with any amount of memory.
    """
    try:
        return max(map(backend.footprint, tasks), default=0) + reserved <= backend.memory()
    except CapacityError:
        return False


def select_backend(
    device: str,
    precision: str,
    *,
    work: float = 0,
    tasks: Iterable[Task] = (),
    threads: int | None = None,
    memory: int | None = None,
    on_host: Callable[[], float] = lambda: 0.0,
    has_mixed_totals: bool = False,
) -> Bounded:
    """Return the back end for a job, wrapped so that it keeps within `memory` bytes.

    `work` is the whole job's estimated time in complex multiply-adds, and `tasks` are its largest
    tasks. `on_host` returns the share of the work that stays on the CPU even if there is a GPU,
    and `has_mixed_totals` says that the job has small shots of many different photon numbers, for
    which the devices have other rates. `tasks` is read only if a GPU is considered, so a generator
    spares a CPU job the cost of making them.

    A GPU is returned only once it has passed its self-check for those tasks. `device="auto"` takes
    one if it should be faster and the job fits it no worse than the CPU, and falls back to the CPU
    if it fails. If the user named a GPU, its failures are raised.
    """
    # `indices` are the GPUs that a name such as "cuda:0,1" lists, or else just GPU 0.
    indices, cpu = checks.gpus(device), cpu_backend(precision, threads)
    on_cpu = Bounded(cpu, partial(cpu_backend, "double", threads), memory, threads=cpu.threads)
    if device == "cpu" or (
        device == "auto" and (work < GPU_WORK or not discovery.gpu_is_present())
    ):
        return on_cpu
    listed = list(tasks)
    if device == "auto" and not worth.is_faster(
        work, listed, precision, cpu.threads, on_host(), has_mixed_totals
    ):
        return on_cpu
    try:
        gpus = open_gpus(indices, precision)
        # These are the bytes of the state's matrices, which stay on the GPU throughout the job.
        matrices = max(map(gpus.matrix_bytes, listed), default=0)
        # This is the free memory. A GPU that is too full for its self-checks raises DeviceError. A
        # shot that fits neither device must be split on either, so it does not speak for the CPU.
        free = selfcheck.usable_memory(gpus)
        is_cpu_job = matrices > free or (not _fits(gpus, listed, matrices) and _fits(cpu, listed))
        if device == "auto" and is_cpu_job:
            return on_cpu
        if matrices > free:
            raise CapacityError(
                f"the state's matrices need {format_bytes(matrices)}, and {gpus.name} has "
                f"{format_bytes(free)}"
            )
        # The self-checks compile their kernels. Those that are new are noted on disk, for this
        # precision and the first GPU's architecture, so that later processes can expect a shorter
        # start.
        earlier = set(gpus.verified)
        selfcheck.verify(gpus, listed)
        worth.note_compiled(gpus.verified - earlier, precision, indices[0])
    except DeviceError as error:
        if device != "auto":
            raise
        # This tells the user that the CPU takes over, once for each distinct error.
        fallback.report(error)
        return on_cpu
    # `Bounded` also needs a device in double precision, for shots that lose digits, and for split
    # shots, whose parts cancel in their sum. That one is opened only when it is first needed.
    precise = partial(_precise_gpus, indices)
    if device != "auto":
        return Bounded(gpus, precise, memory, reserved=matrices)
    # With "auto", the CPU takes over from a GPU that fails, in either precision, and only then do
    # the `threads` matter. `cache` keeps one `Fallback`, so that it remembers a failure.
    guarded = Fallback(lambda: gpus, cpu)
    if precision == "double":
        return Bounded(guarded, lambda: guarded, memory, reserved=matrices, threads=cpu.threads)
    precise_or_cpu = cache(partial(Fallback, precise, on_cpu.precise()))
    return Bounded(guarded, precise_or_cpu, memory, reserved=matrices, threads=cpu.threads)


def _precise_gpus(indices: tuple[int, ...]) -> Backend:
    """Open these GPUs in double precision, and check that they run programs correctly.

    A *program* is a task that computes hafnians (`tasks/program.py`), and the only kind that
    `Bounded` gives to this device.
    """
    gpus = open_gpus(indices, "double")
    # All programs have the same checks, so a hafnian of one pair without loops stands for them.
    selfcheck.verify(gpus, [program.hafnian(1, False)])
    return gpus
