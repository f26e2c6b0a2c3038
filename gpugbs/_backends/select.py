"""Choose the back end for `device=`."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache, partial

from gpugbs._backends import selfcheck
from gpugbs._backends.bounded import Bounded
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cuda import discovery
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._contract.backend import Backend, Task
from gpugbs._errors import CapacityError, DeviceError, notify

GPU_WORK = 4e9  # units of work, about a second of one core, that outweigh starting CUDA

_reported: set[str] = set()


def parse_device(device: object) -> tuple[int, ...]:
    """The GPUs that a device name lists."""
    if device in ("auto", "cpu", "cuda"):
        return (0,)
    if isinstance(device, str) and re.fullmatch(r"cuda:[0-9]+(,[0-9]+)*", device):
        indices = tuple(int(index) for index in device[5:].split(","))
        if len(set(indices)) == len(indices):
            return indices
    raise ValueError(f"device must be auto, cpu, cuda, cuda:1 or like cuda:0,1, not {device!r}")


@lru_cache(maxsize=16)
def cpu_backend(precision: str = "double", threads: int | None = None) -> CpuBackend:
    return CpuBackend(precision, threads)


def _fits(backend: Backend, tasks: Iterable[Task]) -> bool:
    try:
        return max(map(backend.footprint, tasks), default=0) <= backend.memory()
    except CapacityError:
        return False


def select_backend(
    device: str,
    precision: str,
    *,
    work: float = 0,
    tasks: Callable[[], Iterable[Task]] = tuple,
    threads: int | None = None,
    memory: int | None = None,
) -> Bounded:
    """A back end that has passed its self-check for the job's largest `tasks`."""
    indices, cpu = parse_device(device), cpu_backend(precision, threads)
    on_cpu = Bounded(cpu, partial(cpu_backend, "double", threads), memory)
    if device == "cpu" or (
        device == "auto" and (work < GPU_WORK or not discovery.gpu_is_present())
    ):
        return on_cpu
    try:
        gpu = open_gpus(indices, precision)
        if device == "auto" and not _fits(gpu, tasks()) and _fits(cpu, tasks()):
            return on_cpu
        selfcheck.verify(gpu, tasks())
    except DeviceError as error:
        if device != "auto":
            raise
        if str(error) not in _reported:
            _reported.add(str(error))
            notify(f"using the CPU, because the GPU cannot be used: {error}")
        return on_cpu
    return Bounded(gpu, partial(_precise_gpus, indices), memory)


def _precise_gpus(indices: tuple[int, ...]) -> Backend:
    gpus = open_gpus(indices, "double")
    selfcheck.verify_sweeps(gpus)
    return gpus
