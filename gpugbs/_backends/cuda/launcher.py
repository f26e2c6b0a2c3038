"""The one way to a GPU: its context, its memory, and the launches of its kernels.

`Kernel` checks every argument against the kernel's source. It also cuts a grid into launches that
each take a fraction of a second, since a GPU that drives a display ends any kernel that runs too
long. So callers estimate the *work* of a block, which is its time in complex multiply-adds.
"""

import math
import os
import struct
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.cuda.discovery import FORK_ADVICE
from gpugbs._core.background import in_threads, stop_if_abandoned
from gpugbs._core.errors import CapacityError, DeviceError
from gpugbs._core.units import format_bytes

Result = TypeVar("Result")

WARP = sources.constant("WARP")
DEFAULT_SHARED_BYTES = 48 * 1024  # of shared memory for a block; a kernel must opt in to more
MAX_SHARED_BYTES = 64 * 1024  # what every supported GPU offers a block
MOST_CACHED = 1 << 24  # the bytes of freed memory that CuPy's pool may keep for later arrays
_SINGLE_GAIN = 4  # how much more work a launch may hold in single precision


class Launcher:
    """One GPU, with its compiled kernels. Use its other methods only inside `call`."""

    max_blocks = 2**31 - 1  # CUDA's limit for one launch
    # Complex multiply-adds for each multiprocessor in one launch. A GPU that drives a display ends
    # a kernel after about two seconds, and a consumer card does these in 0.3 s in double precision.
    launch_work = 2e8

    def __init__(self, cupy: Any, index: int) -> None:
        self.cupy, self.index, self._process = cupy, index, os.getpid()
        self._modules: dict[tuple[str, str], Any] = {}
        self._kernels: dict[tuple[str, str], Any] = {}
        # constant(make, *arguments) uploads the small table make(*arguments), and keeps it for
        # later calls.
        self.constant = lru_cache(maxsize=256)(self._constant)
        # One handle serves all threads, since they take turns, and all copies of this launcher.
        self.cublas_handle = cache(lambda: cupy.cuda.cublas.create())
        self.most_cached = MOST_CACHED  # a job with a limit on its memory lowers this
        self._queued = 0.0  # the work since the last wait for the GPU, counted in full launches

    def call(self, function: Callable[[], Result]) -> Result:
        """Call the function with this as the current GPU. CUDA's errors become `DeviceError`.

        If the caller's thread has another current GPU, the function runs in a new thread. Switching
        the caller's thread here and back again would make a context on that other GPU.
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
        """The number of multiprocessors, but at least eight, so that launches never get tiny."""
        return max(8, self.cupy.cuda.Device(self.index).attributes["MultiProcessorCount"])

    def budget(self, precision: str) -> float:
        """Return the most work that one launch may give each multiprocessor."""
        return self.launch_work * (_SINGLE_GAIN if precision == "single" else 1)

    def free_memory(self) -> int:
        """Return the bytes that the driver and CuPy's pool can give, less 10% for fragmentation."""
        pool = self.cupy.get_default_memory_pool()
        free = self.cupy.cuda.Device(self.index).mem_info[0] + pool.free_bytes()
        if limit := pool.get_limit():
            free = min(free, max(0, limit - pool.used_bytes()))
        return int(0.9 * free)

    def chunks(self, shots: int, bytes_each: int, room: int) -> Iterator[slice]:
        """Divide the shots into consecutive slices that each fit in `room` bytes.

        A shot that is larger than the room goes alone. If it is larger than all the free memory
        too, this raises `CapacityError`.
        """
        if bytes_each > room and bytes_each > (free := self.free_memory()):
            raise CapacityError(
                f"a shot needs {format_bytes(bytes_each)}, and cuda:{self.index} has "
                f"{format_bytes(free)}"
            )
        size = max(1, room // bytes_each)
        return (slice(start, min(start + size, shots)) for start in range(0, shots, size))

    def trim_pool(self) -> None:
        """Give the freed memory in CuPy's pool back to the driver, if there is much of it.

        CuPy would keep it until an allocation fails, which on Windows never happens. It would also
        cut a small array from a large freed block, which then pins the whole block.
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
        """Return the array as a contiguous one on the GPU. Structs go as their bytes."""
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
        """Return a compiled kernel. Its whole file is compiled on first use."""
        if (kernel, precision) not in self._kernels:
            key = sources.kernel_files()[kernel], precision
            if key not in self._modules:
                self._modules[key] = self.cupy.RawModule(code=sources.source(*key))
            self._kernels[kernel, precision] = self._modules[key].get_function(kernel)
        return self._kernels[kernel, precision]

    def note_launch(self, share: float) -> None:
        """Record a launch that held this share of the budget, and wait for the GPU after a few.

        The queue of launches thus stays short, which lets Ctrl-C take effect soon.
        """
        stop_if_abandoned()
        self._queued += share
        if self._queued > 3:
            self.cupy.cuda.get_current_stream().synchronize()
            self._queued = 0


class _Place(NamedTuple):
    """Where one argument goes: its parameter's index, its offset there in bytes, and its format."""

    parameter: int
    offset: int
    packing: struct.Struct
    elements: np.dtype[Any] | None  # the type of a pointer's array, or None for a number


@cache
def _places(kernel: str, precision: str) -> tuple[list[int], dict[str, _Place]]:
    """Return the bytes of each of a kernel's parameters, and each argument's place by name."""
    parameters, places = sources.signature(kernel, precision), {}
    for index, (fields, layout) in enumerate(parameters):
        for name, dtype, is_pointer in fields:
            packing = struct.Struct(layout[name].char)
            offset = layout.fields[name][1]  # type: ignore[index]
            places[name] = _Place(index, offset, packing, dtype if is_pointer else None)
    return [each.layout.itemsize for each in parameters], places


class Kernel:
    """A kernel with its arguments, which are set by name and checked when they are set.

    Each field of a struct parameter is an argument of its own. The constructor takes those of
    `arguments` that the kernel has and ignores the rest, so several kernels can share one mapping.
    """

    def __init__(
        self, gpu: Launcher, name: str, precision: str, arguments: Mapping[str, Any]
    ) -> None:
        self.gpu, self.name, self.precision = gpu, name, precision
        sizes, self._places = _places(name, precision)
        # The parameters are plain bytes, since CuPy would describe every field of a record at each
        # launch.
        self._parameters = tuple(np.zeros(1, f"V{size}") for size in sizes)
        self._buffers = [memoryview(each.view(np.uint8).data) for each in self._parameters]
        self._values: dict[str, Any] = {"first_block": 0}  # this keeps the arrays alive
        self.set(**{name: arguments[name] for name in self._places.keys() & arguments.keys()})

    def set(self, **values: Any) -> "Kernel":
        """Set some arguments, and return this kernel.

        They are checked and packed here, since CuPy would pass every int as 64 bits, and would
        ignore an array's strides.
        """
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
        """Return an array's address, after checking that it can serve as a plain pointer."""
        if not isinstance(array, self.gpu.cupy.ndarray) or array.dtype != dtype:
            raise TypeError(f"{self.name}'s {name} must be a device array of {dtype}")
        if not array.flags.c_contiguous or (array.size and array.data.device_id != self.gpu.index):
            raise TypeError(f"{self.name}'s {name} must be contiguous and on cuda:{self.gpu.index}")
        return array.data.ptr

    def launch(self, blocks: int, threads: int, work: float, shared: int = 0) -> None:
        """Run `blocks` blocks, in as many launches as their work needs.

        Each block has `threads` threads and `shared` bytes of shared memory, and does about `work`.
        """
        if len(self._values) < len(self._places):
            raise TypeError(f"{self.name} lacks {sorted(self._places.keys() - self._values)}")
        if shared > MAX_SHARED_BYTES:
            raise CapacityError(
                f"a shot this large needs {shared} bytes of the GPU's shared memory, and the "
                f"limit is {MAX_SHARED_BYTES} bytes (in the kernel {self.name})"
            )
        gpu, function = self.gpu, self.gpu.function(self.name, self.precision)
        if shared > DEFAULT_SHARED_BYTES:
            function.max_dynamic_shared_size_bytes = MAX_SHARED_BYTES
        in_budget = gpu.multiprocessors * max(1, gpu.budget(self.precision) / max(work, threads))
        at_once = int(min(gpu.max_blocks, in_budget))  # the blocks in one launch
        for first in range(0, blocks, at_once):
            grid = min(at_once, blocks - first)
            self.set(first_block=first)
            function((grid,), (threads,), self._parameters, shared_mem=shared)
            gpu.note_launch(grid / in_budget)

    def launch_each(self, count: int, work: float) -> None:
        """Run one thread for each of `count` items, which each take `work`.

        The kernel must have a parameter `count`, and ignore the threads beyond it.
        """
        threads = 4 * WARP
        self.set(count=count).launch(math.ceil(count / threads), threads, threads * work)


def threads_for(items: int, most: int = 256) -> int:
    """Return the threads for a block: whole warps with a thread for each item, up to `most`."""
    return min(most, WARP * math.ceil(max(items, 1) / WARP))
