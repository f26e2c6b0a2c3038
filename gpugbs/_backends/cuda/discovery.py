"""Find GPUs, and say why there is none. Importing this does not import CuPy."""

import ctypes
import sys
from dataclasses import dataclass
from typing import Any

from gpugbs._errors import DeviceError

_INSTALL = (
    'install the extra that suits your driver, with pip install ".[cuda12]" or ".[cuda13]" in '
    "the gpugbs folder"
)
_NO_DRIVER = "no NVIDIA driver was found; install one from nvidia.com/drivers"
FORK_ADVICE = "CUDA does not survive a fork, so start worker processes with 'spawn'"


def _driver() -> Any:
    try:
        return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return None


def gpu_is_present() -> bool:
    """Whether the driver sees a GPU, with or without CuPy. 100 is its code for "no device"."""
    driver = _driver()
    return driver is not None and driver.cuInit(0) != 100


def import_cupy() -> tuple[Any, int]:
    """CuPy and the number of GPUs, which is at least one."""
    try:
        import cupy
    except ImportError as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "CuPy is not installed" if missing else f"CuPy fails to load ({error})"
        also = "" if _driver() else f". Also, {_NO_DRIVER}"
        raise DeviceError(f"{cause}; {_INSTALL}{also}") from None
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        status = getattr(error, "status", None)
        if status == 100:
            count = 0
        elif _driver() is None:
            raise DeviceError(f"CuPy is installed, but {_NO_DRIVER}") from None
        elif status == 35:
            raise DeviceError(
                f"the NVIDIA driver is too old for this CuPy; update it, or {_INSTALL}"
            ) from None
        else:
            raise DeviceError(f"CUDA failed to start ({error}). {FORK_ADVICE}") from None
    if count == 0:
        raise DeviceError("the NVIDIA driver sees no GPU; check CUDA_VISIBLE_DEVICES")
    return cupy, count


@dataclass(frozen=True)
class Gpu:
    device: str  # the name for device=, or why there is none
    name: str
    memory: int
    free: int
    load: int | None  # per cent
    capability: tuple[int, int]


def list_gpus() -> list[Gpu]:
    """Every GPU that NVML knows. It numbers them differently from CUDA, so PCI ids match them."""
    try:
        import pynvml
    except ImportError:
        also = "" if _driver() else f". Also, {_NO_DRIVER}"
        raise DeviceError(f"nvidia-ml-py is not installed; {_INSTALL}{also}") from None
    try:
        pynvml.nvmlInit()
    except pynvml.NVMLError_LibraryNotFound:
        raise DeviceError(_NO_DRIVER) from None
    except pynvml.NVMLError as error:
        raise DeviceError(f"the NVIDIA driver does not answer: {error}") from None
    try:
        names = _device_names(pynvml)
        return [_describe(pynvml, index, names) for index in range(pynvml.nvmlDeviceGetCount())]
    except pynvml.NVMLError as error:
        raise DeviceError(f"the NVIDIA driver does not answer: {error}") from None
    finally:
        pynvml.nvmlShutdown()


def _device_names(pynvml: Any) -> dict[int, str]:
    try:
        cupy, count = import_cupy()
    except DeviceError:
        return {}
    buses = (cupy.cuda.runtime.deviceGetPCIBusId(index) for index in range(count))
    handles = (pynvml.nvmlDeviceGetHandleByPciBusId(bus) for bus in buses)
    return {pynvml.nvmlDeviceGetIndex(handle): f"cuda:{i}" for i, handle in enumerate(handles)}


def _describe(pynvml: Any, index: int, names: dict[int, str]) -> Gpu:
    handle = pynvml.nvmlDeviceGetHandleByIndex(index)
    memory = pynvml.nvmlDeviceGetMemoryInfo(handle)
    try:
        load = pynvml.nvmlDeviceGetUtilizationRates(handle).gpu
    except pynvml.NVMLError_NotSupported:
        load = None
    return Gpu(
        device=names.get(index, "not usable"),
        name=pynvml.nvmlDeviceGetName(handle),
        memory=memory.total,
        free=memory.free,
        load=load,
        capability=pynvml.nvmlDeviceGetCudaComputeCapability(handle),
    )
