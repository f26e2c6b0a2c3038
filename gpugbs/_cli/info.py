"""gpugbs info"""

import platform
from argparse import Namespace
from importlib import metadata

from gpugbs import DeviceError, __version__
from gpugbs._backends.cpu.lanes import VECTOR_BYTES
from gpugbs._backends.cpu.threads import default_threads
from gpugbs._backends.cuda import discovery, selfcheck
from gpugbs._memory import available_memory, format_bytes
from gpugbs._types import COMPLEX_TYPES


def run(flags: Namespace) -> int:
    libraries = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba")
    )
    print(f"gpugbs {__version__} on Python {platform.python_version()}, with {libraries}")
    print(
        f"cpu: {platform.machine()}, {default_threads()} threads, {VECTOR_BYTES // 8} lanes in "
        f"double precision, {format_bytes(available_memory())} free"
    )
    try:
        for gpu in discovery.list_gpus():
            load = "load unknown" if gpu.load is None else f"{gpu.load}% load"
            print(
                f"{gpu.device}: {gpu.name}, {format_bytes(gpu.free)} of {format_bytes(gpu.memory)} "
                f"free, {load}, compute capability {gpu.capability[0]}.{gpu.capability[1]}"
            )
        discovery.import_cupy()
    except DeviceError as error:
        print(f"cuda: {error}")
    if flags.check:
        _check_all()
    return 0


def _check_all() -> None:
    for index in range(discovery.import_cupy()[1]):
        for precision in COMPLEX_TYPES:
            (gpu,) = discovery.open_backend((index,), precision).members
            for check in selfcheck.CHECKS:
                selfcheck.run(check, gpu)
                print(f"{gpu.name}, {precision} precision, {check}: agrees with the CPU")
