"""Describe this machine's devices, and test its GPUs."""

import platform
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from typing import NamedTuple

from gpugbs._backends import selfcheck
from gpugbs._backends.cpu.lanes import VECTOR_BYTES
from gpugbs._backends.cuda import discovery
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._compiled.threads import default_threads
from gpugbs._errors import DeviceError
from gpugbs._memory import available_memory
from gpugbs._types import COMPLEX_TYPES
from gpugbs._units import format_bytes
from gpugbs._version import __version__


def describe() -> Iterator[str]:
    """A line for the CPU and for each GPU, and the reason if CUDA cannot be used."""
    yield (
        f"cpu: {platform.machine()}, {default_threads()} threads, {VECTOR_BYTES // 8} lanes in "
        f"double precision, {format_bytes(available_memory())} free"
    )
    try:
        yield from map(_describe_gpu, discovery.list_gpus())
        discovery.import_cupy()
    except DeviceError as error:
        yield f"cuda: {error}"


def _describe_gpu(gpu: discovery.Gpu) -> str:
    facts = [
        gpu.name,
        "memory unknown",
        "load unknown" if gpu.load is None else f"{gpu.load}% load",
    ]
    if gpu.free is not None and gpu.memory is not None:
        facts[1] = f"{format_bytes(gpu.free)} of {format_bytes(gpu.memory)} free"
    if gpu.capability is not None:
        facts.append("compute capability {}.{}".format(*gpu.capability))
    return f"{gpu.device}: {', '.join(facts)}"


def versions() -> dict[str, str]:
    found = {"gpugbs": __version__, "Python": platform.python_version()}
    return found | {name: metadata.version(name) for name in ("numpy", "scipy", "numba")}


def cuda_versions() -> dict[str, str]:
    """It raises DeviceError, with the reason, if there is no GPU to use."""
    cupy, _ = discovery.import_cupy()
    found = {"CuPy": cupy.__version__}
    with suppress(AttributeError, ImportError, RuntimeError):
        driver = cupy.cuda.runtime.driverGetVersion()
        found["driver"] = f"CUDA {driver // 1000}.{driver % 1000 // 10}"
        found["NVRTC"] = "{}.{}".format(*cupy.cuda.nvrtc.getVersion())
    return found


class Verdict(NamedTuple):
    device: str
    precision: str
    kernels: str
    failure: str | None

    def __str__(self) -> str:
        result = self.failure or "agrees with the CPU"
        return f"{self.device}, {self.precision} precision, {self.kernels}: {result}"


def verdicts(indices: tuple[int, ...]) -> Iterator[Verdict]:
    """Run every self-check on these GPUs. One that fails does not stop the others."""
    for precision in COMPLEX_TYPES:
        team = open_gpus(indices, precision)
        for check in selfcheck.CHECKS:
            try:
                selfcheck.verify_one(team, check)
            except DeviceError as error:
                yield Verdict(team.name, precision, check, str(error))
            else:
                yield Verdict(team.name, precision, check, None)


def check_all() -> Iterator[str]:
    """A line for each self-check on every GPU, up to the first that fails."""
    for index in range(discovery.import_cupy()[1]):
        for verdict in verdicts((index,)):
            if verdict.failure:
                raise DeviceError(verdict.failure)
            yield str(verdict)
