"""Describe this machine's devices, and test its GPUs."""

import platform
from collections.abc import Iterator

from gpugbs._backends import selfcheck
from gpugbs._backends.cpu.lanes import VECTOR_BYTES
from gpugbs._backends.cuda import discovery
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._compiled.threads import default_threads
from gpugbs._errors import DeviceError
from gpugbs._memory import available_memory
from gpugbs._types import COMPLEX_TYPES
from gpugbs._units import format_bytes


def describe() -> Iterator[str]:
    """A line for the CPU and for each GPU, and the reason if CUDA cannot be used."""
    yield (
        f"cpu: {platform.machine()}, {default_threads()} threads, {VECTOR_BYTES // 8} lanes in "
        f"double precision, {format_bytes(available_memory())} free"
    )
    try:
        for gpu in discovery.list_gpus():
            load = "load unknown" if gpu.load is None else f"{gpu.load}% load"
            yield (
                f"{gpu.device}: {gpu.name}, {format_bytes(gpu.free)} of {format_bytes(gpu.memory)} "
                f"free, {load}, compute capability {gpu.capability[0]}.{gpu.capability[1]}"
            )
        discovery.import_cupy()
    except DeviceError as error:
        yield f"cuda: {error}"


def check_all() -> Iterator[str]:
    """Run every self-check on every GPU, with a line for each that passes."""
    for index in range(discovery.import_cupy()[1]):
        for precision in COMPLEX_TYPES:
            (gpu,) = open_gpus((index,), precision).members
            for check in selfcheck.CHECKS:
                selfcheck.run(check, gpu)
                yield f"{gpu.name}, {precision} precision, {check}: agrees with the CPU"
