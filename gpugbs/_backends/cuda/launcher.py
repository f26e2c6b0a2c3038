"""The one way to a GPU: its context, its memory, and the launches of its kernels.

`Kernel` checks every argument against the kernel's source. It also cuts a grid into launches that
each take a fraction of a second, since a GPU that drives a display ends any kernel that runs too
long. So callers estimate the *work* of a block, which is its time in complex multiply-adds.

Launches, uploads and downloads are only queued (`transfers.py`), and the host goes on meanwhile.

A kernel runs as a *grid* of *blocks* of threads. Each block stays on one of the GPU's
*multiprocessors*, its threads have some fast *shared memory* in common, and they move in *warps* of
32.

`sources` reads the kernels' CUDA text. It finds a constant's value, a kernel's file and parameters,
and a file's text in a *precision*, "single" or "double". A `Queue` is one thread's CUDA stream,
with a buffer of *pinned* (page-locked) host memory through which its copies pass. The *pool* keeps
freed GPU memory for later arrays, since the driver is slow to allocate.
"""

import itertools
import math
import os
import struct
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.cuda.discovery import FORK_ADVICE
from gpugbs._backends.cuda.pool import pool_of
from gpugbs._backends.cuda.transfers import Queue, aligned, as_bytes
from gpugbs._core.background import in_threads, stop_if_abandoned
from gpugbs._core.errors import CapacityError, DeviceError
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes

Result = TypeVar("Result")

WARP = sources.constant("WARP")
DEFAULT_SHARED_BYTES = 48 * 1024  # of shared memory for a block; a kernel must opt in to more
MAX_SHARED_BYTES = 64 * 1024  # what every supported GPU offers a block
_MOST_MERGED = 1 << 18  # an array of up to so many bytes is packed into one copy with others
# A launch may hold so many times more work in single precision. That is a cautious choice, since
# the consumer cards that set `launch_work` are 32 to 64 times faster in it.
_SINGLE_GAIN = 4


class Launcher:
    """One GPU, with its compiled kernels. Use its other methods only inside `call`."""

    max_blocks = 2**31 - 1  # CUDA's limit for one launch
    # Complex multiply-adds for each multiprocessor in one launch. A GPU that drives a display ends
    # a kernel after about two seconds, and a consumer card does these in 0.3 s in double precision.
    launch_work = 2e8
    pinned_bytes = 1 << 24  # for the copies of each thread that uses the GPU

    def __init__(self, cupy: Any, index: int) -> None:
        self.cupy, self.index, self._process = cupy, index, os.getpid()
        self.pool = pool_of(cupy, index)
        # These hold the compiled files and their kernels, by name and precision.
        self._modules: dict[tuple[str, str], Any] = {}
        self._kernels: dict[tuple[str, str], Any] = {}
        # The tables of `constant` stay on the GPU, up to a chosen number of the latest ones.
        self._constant = lru_cache(maxsize=256)(self._upload_constant)
        # cuBLAS multiplies matrices (`products.py`). Its handle is made on first use, and the
        # shallow copies of this launcher that `selfcheck.py` makes share it. All threads may share
        # it too, since a lock in `team.py` makes jobs take turns, and no job uses it from two
        # threads.
        self.cublas_handle = cache(lambda: cupy.cuda.cublas.create())
        # Queues are kept for later calls, since their streams and pinned memory are slow to make.
        self._idle: list[Queue] = []
        self._thread = threading.local()  # which has the `queue` of a thread that is inside `call`

    def call(self, function: Callable[[], Result]) -> Result:
        """Call the function with this as the current GPU. CUDA's errors become `DeviceError`.

        The function has a queue of its own, so several threads may call at once. All that it has
        queued is finished when this returns.

        If the caller's thread has another current GPU, the function runs in a new thread. Switching
        the caller's thread here and back again would make a context on that other GPU.
        """
        if os.getpid() != self._process:
            raise DeviceError(f"cuda:{self.index} was opened by another process. {FORK_ADVICE}")
        cuda = self.cupy.cuda
        try:
            if cuda.runtime.getDevice() == self.index:
                return self._call_here(function)
            # `in_threads` runs the list's calls on so many new threads, and yields their results.
            (result,) = in_threads([partial(self._switch_and_call, function)], 1)
            return result
        except cuda.memory.OutOfMemoryError as error:
            raise DeviceError(f"cuda:{self.index} ran out of memory: {error}") from None
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            raise DeviceError(f"cuda:{self.index} failed: {error}") from None

    def _switch_and_call(self, function: Callable[[], Result]) -> Result:
        self.cupy.cuda.runtime.setDevice(self.index)
        return self._call_here(function)

    def _call_here(self, function: Callable[[], Result]) -> Result:
        """Call the function on the current GPU, with a queue that is lent to this thread.

        A call within a call goes on with the queue that the thread has.
        """
        if hasattr(self._thread, "queue"):
            return function()
        try:
            queue = self._idle.pop()
        except IndexError:
            # The answer is not needed. If another process has the GPU to itself, this question
            # fails more cleanly than making a stream would.
            self.free_memory()
            queue = Queue(self.cupy, self.pinned_bytes)
        self._thread.queue = queue
        try:
            with queue.stream:
                return function()
        finally:
            del self._thread.queue
            queue.wait()  # also after an error, since the GPU may still use the arrays
            queue.held.clear()
            self._idle.append(queue)

    @property
    def queue(self) -> Queue:
        """The queue of the calling thread, which must be inside `call`."""
        return self._thread.queue

    def wait(self) -> None:
        """Wait for all work that this call has queued, and fill the arrays of its downloads."""
        self.queue.wait()

    @cached_property
    def multiprocessors(self) -> int:
        """The number of multiprocessors, but at least eight, so that launches never get tiny."""
        return max(8, self.cupy.cuda.Device(self.index).attributes["MultiProcessorCount"])

    def budget(self, precision: str) -> float:
        """Return the most work that one launch may give each multiprocessor."""
        return self.launch_work * (_SINGLE_GAIN if precision == "single" else 1)

    def free_memory(self) -> int:
        """Return the bytes that new arrays may take."""
        return self.pool.available()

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

    def empty(self, size: int | tuple[int, ...], dtype: Any) -> Any:
        """Return an uninitialised array from gpugbs's own pool. `size` is a length or a shape."""
        shape = size if isinstance(size, tuple) else (size,)
        memory = self.pool.allocate(math.prod(map(int, shape)) * np.dtype(dtype).itemsize)
        return self.cupy.ndarray(shape, dtype, memory)

    def zeros(self, size: int | tuple[int, ...], dtype: Any) -> Any:
        array = self.empty(size, dtype)
        array.data.memset_async(0, array.nbytes)
        return array

    def upload(self, array: Any, dtype: Any = None) -> Any:
        """Return a contiguous copy of a host array on the GPU. Structs go as their bytes.

        An array that is on the GPU already is returned as it is.
        """
        if isinstance(array, self.cupy.ndarray):
            return array
        array = _contiguous(array, dtype)
        self.queue.send(array, copy := self.empty(array.shape, array.dtype))
        return copy

    def upload_all(self, arrays: Mapping[str, Any]) -> dict[str, Any]:
        """Upload several arrays by name. The small ones share one allocation and one copy."""
        small = {
            name: _contiguous(array)
            for name, array in arrays.items()
            if isinstance(array, np.ndarray) and 0 < array.nbytes <= _MOST_MERGED
        }
        # Each array begins at an aligned offset, and the last offset is the total size.
        offsets = [0, *itertools.accumulate(aligned(each.nbytes) for each in small.values())]
        packed = np.zeros(offsets[-1], np.uint8)
        for array, offset in zip(small.values(), offsets, strict=False):
            packed[offset : offset + array.nbytes] = as_bytes(array)
        memory = self.upload(packed).data
        merged = {
            name: self.cupy.ndarray(array.shape, array.dtype, memory + offset)
            for (name, array), offset in zip(small.items(), offsets, strict=False)
        }
        return merged | {name: self.upload(arrays[name]) for name in arrays if name not in small}

    def write(self, values: Array, target: Any) -> None:
        """Overwrite a contiguous array on the GPU with as many values from the host."""
        values = _contiguous(values, target.dtype)
        _check_copy(target, values)
        self.queue.send(values, target)

    def download(self, array: Any, out: Any) -> None:
        """Queue a copy of a device array into `out`, which has it only after the next `wait`.

        Both are contiguous, and have the same type and size. `out` may also be on this GPU.
        """
        _check_copy(array, out)
        if not isinstance(out, self.cupy.ndarray):
            self.queue.receive(array, out)
        elif out.data.ptr != array.data.ptr:
            out.data.copy_from_device_async(array.data, array.nbytes)

    def fetch(self, array: Any) -> Array:
        """Wait for all queued work, and return a copy of a device array on the host."""
        self.download(array, out := np.empty(array.shape, array.dtype))
        self.wait()
        return out

    def constant(self, make: Callable[..., Any], *arguments: Hashable) -> Any:
        """Return the small table make(*arguments) on the GPU, where it stays for later calls."""
        table = self._constant(make, *arguments)
        # `held` keeps the table alive until `call` ends, since others may push it out of the cache.
        self.queue.held.append(table)
        return table

    def _upload_constant(self, make: Callable[..., Any], *arguments: Hashable) -> Any:
        table = self.upload(make(*arguments))
        self.wait()  # so that other threads' streams may read it
        return table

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
        stop_if_abandoned()  # which raises if nobody waits for this work any more
        # `work` counts the full launches that have been queued since the last wait.
        self.queue.work += share
        # Three full launches take about a second on a consumer card (see `launch_work`).
        if self.queue.work > 3:
            self.wait()


def _contiguous(array: Array, dtype: Any = None) -> Array:
    """Return a contiguous array of this type. An array of records is viewed as its bytes."""
    return np.ascontiguousarray(array.view(np.uint8) if array.dtype.names else array, dtype)


def _check_copy(first: Any, second: Any) -> None:
    """Refuse a copy that would not be one of whole arrays, byte for byte."""
    is_alike = (first.dtype, first.size) == (second.dtype, second.size)
    if not (is_alike and first.flags.c_contiguous and second.flags.c_contiguous):
        raise TypeError("a copy needs two contiguous arrays of the same type and size")


class _Place(NamedTuple):
    """Where one argument goes: its parameter's index, its offset there in bytes, and its format."""

    parameter: int
    offset: int
    packing: struct.Struct
    elements: np.dtype[Any] | None  # the type of a pointer's array, or None for a number


@cache
def _places(kernel: str, precision: str) -> tuple[list[int], dict[str, _Place]]:
    """Return the bytes of each of a kernel's parameters, and each argument's place by name."""
    # Each parameter comes as its fields and as a numpy record type, `layout`, with their formats
    # and offsets. A number or a pointer counts as a struct with one field.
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
        # Every kernel's first parameter is `first_block`, the index in the whole grid of a launch's
        # first block. `launch` sets it.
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
        # A block counts for at least one unit of work for each thread, and a launch gives every
        # multiprocessor at least one block, however long that takes.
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
        # Any modest size of block would do, since the threads do not work together.
        threads = 4 * WARP
        self.set(count=count).launch(math.ceil(count / threads), threads, threads * work)


def threads_for(items: int, most: int = 256) -> int:
    """Return the threads for a block: whole warps with a thread for each item, up to `most`."""
    return min(most, WARP * math.ceil(max(items, 1) / WARP))
