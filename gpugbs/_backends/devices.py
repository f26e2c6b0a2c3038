"""Describe this machine's devices for the user, and test its GPUs against the CPU."""

import platform
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib import metadata
from typing import NamedTuple

from gpugbs._backends import selfcheck, worth
from gpugbs._backends.cuda import discovery, sources
from gpugbs._backends.cuda.launcher import Launcher
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._core.background import in_threads
from gpugbs._core.compiled.lanes import VECTOR_BYTES
from gpugbs._core.compiled.threads import default_threads
from gpugbs._core.errors import DeviceError
from gpugbs._core.memory import available_memory
from gpugbs._core.types import COMPLEX_TYPES
from gpugbs._core.units import counted, format_bytes
from gpugbs._version import __version__

# At most so many threads compile at once, since each takes memory. The number is simply chosen.
_MOST_COMPILERS = 8


def describe() -> Iterator[str]:
    """Yield a line about the CPU and one about each GPU, and the reason if CUDA cannot be used."""
    yield (
        # `counted` writes "1 thread" or "2 threads". A double takes 8 of a vector's bytes.
        f"cpu: {platform.machine()}, {counted(default_threads(), 'thread')}, "
        f"{VECTOR_BYTES // 8} SIMD lanes in double precision, "
        f"{format_bytes(available_memory())} free"
    )
    try:
        yield from map(_describe_gpu, discovery.list_gpus())
        discovery.import_cupy()
    except DeviceError as error:
        yield f"cuda: {error}"


def _describe_gpu(gpu: discovery.Gpu) -> str:
    """Return one GPU's line, with its name and as much else as the driver tells."""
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
    """Return the versions of gpugbs, of Python and of the libraries that the CPU code rests on."""
    found = {"gpugbs": __version__, "Python": platform.python_version()}
    return found | {name: metadata.version(name) for name in ("numpy", "scipy", "numba")}


def cuda_versions() -> dict[str, str]:
    """Return the version of CuPy, and those of the driver and its compiler NVRTC if they are known.

    Raise DeviceError, with the reason, if there is no GPU to use.
    """
    cupy, _ = discovery.import_cupy()
    found = {"CuPy": cupy.__version__}
    with suppress(AttributeError, ImportError, RuntimeError):
        driver = cupy.cuda.runtime.driverGetVersion()
        # The driver gives its version as 1000·major + 10·minor.
        found["driver"] = f"CUDA {driver // 1000}.{driver % 1000 // 10}"
        found["NVRTC"] = "{}.{}".format(*cupy.cuda.nvrtc.getVersion())
    return found


class Verdict(NamedTuple):
    """The result of one self-check, which runs a small task on a GPU and compares with the CPU."""

    device: str
    precision: str
    kernels: str  # the name of the check in `selfcheck.CHECKS`
    failure: str | None  # what went wrong, or None if the check passed

    def __str__(self) -> str:
        result = self.failure or "agrees with the CPU"
        return f"{self.device}, {self.precision} precision, {self.kernels}: {result}"


def compile_all(indices: tuple[int, ...], threads: int) -> None:
    """Compile every file of kernels in both precisions, on several threads at once.

    Further GPUs find the code in CuPy's cache. A failure is left for the self-checks to report.
    """

    def compile_file(gpu: Launcher, kernel: str, precision: str) -> None:
        with suppress(Exception):  # CuPy's compiler and driver errors have no common base
            # `call` makes this the current GPU, on which `function` fetches the compiled kernel.
            gpu.call(partial(gpu.function, kernel, precision))

    # Asking for any one kernel compiles its whole file. `open_gpus` returns a *team* with a member
    # for each GPU. `members[0].gpu` is the first GPU's launcher, which does that.
    one_of_each_file = {file: kernel for kernel, file in sources.kernel_files().items()}
    calls = [
        partial(compile_file, open_gpus(indices, precision).members[0].gpu, kernel, precision)
        for precision in COMPLEX_TYPES
        for kernel in one_of_each_file.values()
    ]
    list(in_threads(calls, min(threads, _MOST_COMPILERS)))


def verdicts(indices: tuple[int, ...]) -> Iterator[Verdict]:
    """Run every self-check on these GPUs in both precisions. A failure does not stop the rest."""
    compile_all(indices, default_threads())
    # The keys of COMPLEX_TYPES are "double" and "single".
    for precision in COMPLEX_TYPES:
        team = open_gpus(indices, precision)
        for check in selfcheck.CHECKS:
            try:
                selfcheck.verify_one(team, check)
            except DeviceError as error:
                yield Verdict(team.name, precision, check, str(error))
            else:
                # This leaves a note beside CuPy's cache. Later processes then know that these
                # kernels need no compiling, when they judge whether the GPU is worth using.
                worth.note_compiled({check}, precision, indices[0])
                yield Verdict(team.name, precision, check, None)


def check_all() -> Iterator[str]:
    """Yield a line for each self-check on every GPU, and raise DeviceError at the first failure."""
    # `import_cupy` returns the module and the number of GPUs.
    for index in range(discovery.import_cupy()[1]):
        for verdict in verdicts((index,)):
            if verdict.failure:
                raise DeviceError(verdict.failure)
            yield str(verdict)
