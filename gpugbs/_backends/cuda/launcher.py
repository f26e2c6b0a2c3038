"""The one way to a GPU: its context, its memory, and launches that are checked and kept short."""

import math
import os
import struct
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.cuda.discovery import FORK_ADVICE
from gpugbs._background import in_threads, stop_if_abandoned
from gpugbs._errors import CapacityError, DeviceError
from gpugbs._units import format_bytes

Result = TypeVar("Result")

WARP = sources.constant("WARP")
DEFAULT_SHARED_BYTES = 48 * 1024  # a kernel must opt in to more
MAX_SHARED_BYTES = 64 * 1024  # what every supported GPU offers a block
MOST_CACHED = 1 << 24
_SINGLE_GAIN = 4  # how much more work a launch may hold in single precision


class Launcher:
    max_blocks = 2**31 - 1
    # Complex multiply-adds for each multiprocessor in one launch. A GPU that drives a display ends
    # a kernel after about two seconds, and a consumer card does these in 0.3 s in double precision.
    launch_work = 2e8

    def __init__(self, cupy: Any, index: int) -> None:
        self.cupy, self.index, self._process = cupy, index, os.getpid()
        self._modules: dict[tuple[str, str], Any] = {}
        self._kernels: dict[tuple[str, str], Any] = {}
        self.constant = lru_cache(maxsize=256)(self._constant)  # small tables are sent once
        # One handle serves all threads, since they take turns, and all copies of this launcher.
        self.cublas_handle = cache(lambda: cupy.cuda.cublas.create())
        self.most_cached = MOST_CACHED  # bytes that the pool may hold for later arrays
        self._queued = 0.0  # full launches since the last wait

    def call(self, function: Callable[[], Result]) -> Result:
        """Run it with this as the current GPU, which every other method needs.

        Switching back to the caller's GPU would make a context there, so another thread switches.
        """
        if os.getpid() != self._process:
            raise DeviceError(f"cuda:{self.index} was opened by another process. {FORK_ADVICE}")
        cuda = self.cupy.cuda
        try:
            if cuda.runtime.getDevice() == self.index:
                return function()
            (result,) = in_threads([partial(self._switch_and_call, function)], 1)
            return result
        except cuda.memory.OutOfMemoryError as error:
            raise DeviceError(f"cuda:{self.index} ran out of memory: {error}") from None
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            raise DeviceError(f"cuda:{self.index} failed: {error}") from None

    def _switch_and_call(self, function: Callable[[], Result]) -> Result:
        self.cupy.cuda.runtime.setDevice(self.index)
        return function()

    @cached_property
    def multiprocessors(self) -> int:
        """Their number, though even the smallest card is given the work of eight."""
        return max(8, self.cupy.cuda.Device(self.index).attributes["MultiProcessorCount"])

    def budget(self, precision: str) -> float:
        """The work for one multiprocessor in one launch."""
        return self.launch_work * (_SINGLE_GAIN if precision == "single" else 1)

    def free_memory(self) -> int:
        """What the driver and CuPy's pool can give, less a margin for fragmentation."""
        pool = self.cupy.get_default_memory_pool()
        free = self.cupy.cuda.Device(self.index).mem_info[0] + pool.free_bytes()
        if limit := pool.get_limit():
            free = min(free, max(0, limit - pool.used_bytes()))
        return int(0.9 * free)

    def chunks(self, shots: int, bytes_each: int, room: int) -> Iterator[slice]:
        """Runs of shots that fit in the room together, or else alone in the free memory."""
        if bytes_each > room and bytes_each > (free := self.free_memory()):
            raise CapacityError(
                f"a shot needs {format_bytes(bytes_each)}, and cuda:{self.index} has "
                f"{format_bytes(free)}"
            )
        size = max(1, room // bytes_each)
        return (slice(start, min(start + size, shots)) for start in range(0, shots, size))

    def trim_pool(self) -> None:
        """CuPy would keep freed blocks until an allocation fails, which on Windows none does.

        A small array must not be cut from a large one either, since that pins all of it.
        """
        pool = self.cupy.get_default_memory_pool()
        if pool.free_bytes() > self.most_cached:
            pool.free_all_blocks()

    def empty(self, size: Any, dtype: Any) -> Any:
        self.trim_pool()
        return self.cupy.empty(size, dtype)

    def zeros(self, size: int, dtype: Any) -> Any:
        self.trim_pool()
        return self.cupy.zeros(size, dtype)

    def upload(self, array: Any, dtype: Any = None) -> Any:
        """A contiguous copy on the device. An array of structs goes as its bytes."""
        if isinstance(array, self.cupy.ndarray):
            self.trim_pool()
            return self.cupy.asarray(array, dtype=dtype, order="C")
        array = np.ascontiguousarray(array.view(np.uint8) if array.dtype.names else array, dtype)
        copy = self.empty(array.shape, array.dtype)
        if array.size:
            copy.set(array)
        return copy

    def _constant(self, make: Callable[..., Any], *arguments: Hashable) -> Any:
        return self.upload(make(*arguments))

    def function(self, kernel: str, precision: str) -> Any:
        if (kernel, precision) not in self._kernels:
            key = sources.kernel_files()[kernel], precision
            if key not in self._modules:
                self._modules[key] = self.cupy.RawModule(code=sources.source(*key))
            self._kernels[kernel, precision] = self._modules[key].get_function(kernel)
        return self._kernels[kernel, precision]

    def note_launch(self, share: float) -> None:
        """Wait for the GPU after a few full launches, since a short queue lets Ctrl-C through."""
        stop_if_abandoned()
        self._queued += share
        if self._queued > 3:
            self.cupy.cuda.get_current_stream().synchronize()
            self._queued = 0


class _Place(NamedTuple):
    parameter: int
    offset: int
    packing: struct.Struct
    elements: np.dtype[Any] | None  # of the array, for a pointer


@cache
def _places(kernel: str, precision: str) -> tuple[list[int], dict[str, _Place]]:
    """The size of each parameter, and where each argument goes."""
    parameters, places = sources.signature(kernel, precision), {}
    for index, (fields, layout) in enumerate(parameters):
        for name, dtype, is_pointer in fields:
            packing = struct.Struct(layout[name].char)
            offset = layout.fields[name][1]  # type: ignore[index]
            places[name] = _Place(index, offset, packing, dtype if is_pointer else None)
    return [each.layout.itemsize for each in parameters], places


class Kernel:
    """A kernel with its arguments, which are looked up by name and checked when they are set."""

    def __init__(
        self, gpu: Launcher, name: str, precision: str, arguments: Mapping[str, Any]
    ) -> None:
        self.gpu, self.name, self.precision = gpu, name, precision
        sizes, self._places = _places(name, precision)
        # As plain bytes, since CuPy would describe every field of a record at each launch.
        self._parameters = tuple(np.zeros(1, f"V{size}") for size in sizes)
        self._buffers = [memoryview(each.view(np.uint8).data) for each in self._parameters]
        self._values: dict[str, Any] = {"first_block": 0}  # this keeps the arrays alive
        self.set(**{name: arguments[name] for name in self._places.keys() & arguments.keys()})

    def set(self, **values: Any) -> "Kernel":
        """Set arguments, and check them: CuPy would pass an int as 64 bits, and ignore strides."""
        for name, value in values.items():
            parameter, offset, packing, elements = self._places[name]
            number = value if elements is None else self._address(name, value, elements)
            try:
                packing.pack_into(self._buffers[parameter], offset, number)
            except struct.error as error:
                kind = OverflowError if isinstance(value, int | np.integer) else TypeError
                raise kind(f"{self.name}'s {name} cannot be {value!r}: {error}") from None
        self._values |= values
        return self

    def _address(self, name: str, array: Any, dtype: np.dtype[Any]) -> int:
        if not isinstance(array, self.gpu.cupy.ndarray) or array.dtype != dtype:
            raise TypeError(f"{self.name}'s {name} must be a device array of {dtype}")
        if not array.flags.c_contiguous or (array.size and array.data.device_id != self.gpu.index):
            raise TypeError(f"{self.name}'s {name} must be contiguous and on cuda:{self.gpu.index}")
        return array.data.ptr

    def launch(self, blocks: int, threads: int, work: float, shared: int = 0) -> None:
        """Run `blocks` blocks of `work` each."""
        if len(self._values) < len(self._places):
            raise TypeError(f"{self.name} lacks {sorted(self._places.keys() - self._values)}")
        if shared > MAX_SHARED_BYTES:
            raise CapacityError(
                f"{self.name} needs {shared} bytes of shared memory for a shot this large"
            )
        gpu, function = self.gpu, self.gpu.function(self.name, self.precision)
        if shared > DEFAULT_SHARED_BYTES:
            function.max_dynamic_shared_size_bytes = MAX_SHARED_BYTES
        in_budget = gpu.multiprocessors * max(1, gpu.budget(self.precision) / max(work, threads))
        at_once = int(min(gpu.max_blocks, in_budget))
        for first in range(0, blocks, at_once):
            grid = min(at_once, blocks - first)
            self.set(first_block=first)
            function((grid,), (threads,), self._parameters, shared_mem=shared)
            gpu.note_launch(grid / in_budget)

    def launch_each(self, count: int, work: float) -> None:
        """Run one thread for each of `count` items of `work` each."""
        threads = 4 * WARP
        self.set(count=count).launch(math.ceil(count / threads), threads, threads * work)


def threads_for(items: int, most: int = 256) -> int:
    """Whole warps, enough for the items."""
    return min(most, WARP * math.ceil(max(items, 1) / WARP))
