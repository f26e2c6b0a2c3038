"""Find the GPUs, or say why none can be used. Importing this module does not import CuPy."""

import ctypes
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from gpugbs._core.errors import DeviceError

# An "extra" is pip's word for optional dependencies. These two bring CuPy for CUDA 12 or 13.
_INSTALL = (
    'install the extra that suits your driver, with pip install ".[cuda12]" or ".[cuda13]" in '
    "the gpugbs folder"
)
_NO_DRIVER = "no NVIDIA driver was found; install one from nvidia.com/drivers"
# The driver's numbers (CUdevice_attribute) for the fields of `Card`, in their order.
_ATTRIBUTES = 16, 13, 75, 76, 87
FORK_ADVICE = "CUDA does not survive a fork, so start worker processes with 'spawn'"


def _driver() -> Any:
    """Return NVIDIA's driver library, or None if it is not installed."""
    try:
        return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return None


def gpu_is_present() -> bool:
    """Return whether a driver is installed and does not report "no device". This needs no CuPy.

    A driver that fails in another way counts as a GPU, so that the attempt to use it can say what
    is wrong.
    """
    driver = _driver()
    return driver is not None and driver.cuInit(0) != 100  # 100 is the code for "no device"


class Card(NamedTuple):
    """The properties that set a GPU's speed.

    The defaults are those of a small card, and stand in for whatever the driver does not tell.
    """

    multiprocessors: int = 28
    kilohertz: int = 1_700_000
    major: int = 8  # with `minor`, the compute capability
    minor: int = 6
    double_ratio: int = 64  # how many times slower double precision is than single

    @property
    def peak(self) -> float:
        """The most complex multiply-adds that the card does in a second, in single precision."""
        # A multiprocessor does `lanes` real multiply-adds in a cycle, and a complex one takes four.
        # Cards of compute capability 7.x and 8.0 have 64 lanes, and later ones 128.
        lanes = 64 if (self.major, self.minor) <= (8, 0) else 128
        return self.multiprocessors * lanes * 1e3 * self.kilohertz / 4


def card(index: int) -> Card:
    """Return the properties of the GPU with this index.

    It asks the driver itself, since importing CuPy and making a context would take a second.
    """
    driver, device, value, values = _driver(), ctypes.c_int(), ctypes.c_int(), []
    # The driver's functions return 0 if they succeed, and write their answer through a pointer.
    if driver is None or driver.cuInit(0) or driver.cuDeviceGet(ctypes.byref(device), index):
        return Card()
    for attribute, default in zip(_ATTRIBUTES, Card(), strict=True):
        has_failed = driver.cuDeviceGetAttribute(ctypes.byref(value), attribute, device)
        values.append(default if has_failed else value.value)
    return Card(*values)


def import_cupy() -> tuple[Any, int]:
    """Return CuPy and the number of GPUs, or raise a `DeviceError` that says why there is none."""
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
        if status == 100:  # cudaErrorNoDevice
            count = 0
        elif _driver() is None:
            raise DeviceError(f"CuPy is installed, but {_NO_DRIVER}") from None
        elif status == 35:  # cudaErrorInsufficientDriver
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
    """A GPU as `gpugbs info` lists it."""

    device: str  # what to pass as device=, or "not usable"
    name: str
    # Each of the following is None if the card does not tell it. Memory is in bytes.
    memory: int | None
    free: int | None
    load: int | None  # the share of the time that the card is busy, in per cent
    capability: tuple[int, int] | None  # the compute capability, as (major, minor)


def list_gpus() -> list[Gpu]:
    """Return every GPU that NVIDIA's management library NVML knows, usable or not."""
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
    """Return the name for device= of each usable GPU, by its index in NVML.

    NVML numbers the GPUs differently from CUDA, so they are matched by their PCI addresses.
    """
    try:
        cupy, count = import_cupy()
    except DeviceError:
        return {}
    buses = (cupy.cuda.runtime.deviceGetPCIBusId(index) for index in range(count))
    handles = [_if_told(pynvml, "HandleByPciBusId", bus) for bus in buses]
    # A single GPU needs no address to be matched.
    if None in handles and count == pynvml.nvmlDeviceGetCount() == 1:
        return {0: "cuda:0"}
    found = ((i, handle) for i, handle in enumerate(handles) if handle is not None)
    return {pynvml.nvmlDeviceGetIndex(handle): f"cuda:{i}" for i, handle in found}


def _if_told(pynvml: Any, query: str, subject: Any) -> Any:
    """Return NVML's answer to a query, or None if it has none.

    Virtual cards, and those that share the host's memory, do not answer every query.
    """
    try:
        return getattr(pynvml, f"nvmlDeviceGet{query}")(subject)
    except pynvml.NVMLError:
        return None


def _describe(pynvml: Any, index: int, names: dict[int, str]) -> Gpu:
    """Ask NVML about its GPU with this index. `names` comes from `_device_names`."""
    ask = partial(_if_told, pynvml, subject=pynvml.nvmlDeviceGetHandleByIndex(index))
    memory, rates = ask("MemoryInfo"), ask("UtilizationRates")
    return Gpu(
        device=names.get(index, "not usable"),
        name=ask("Name") or "a card of unknown name",
        memory=None if memory is None else memory.total,
        free=None if memory is None else memory.free,
        load=None if rates is None else rates.gpu,
        capability=ask("CudaComputeCapability"),
    )
