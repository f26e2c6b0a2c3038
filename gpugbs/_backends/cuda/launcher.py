"""The one way to a GPU: its context, its memory, and launches that are checked and kept short."""

import math
import numbers
import operator
import os
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.cuda.discovery import FORK_ADVICE
from gpugbs._background import in_threads, stop_if_abandoned
from gpugbs._errors import CapacityError, DeviceError
from gpugbs._units import format_bytes

Result = TypeVar("Result")

WARP = 32
DEFAULT_SHARED_BYTES = 48 * 1024  # a kernel must opt in to more
MAX_SHARED_BYTES = 64 * 1024  # what every supported GPU offers a block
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
        self._constants: dict[Callable[[], Any], Any] = {}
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
        """Even the smallest card is given the work of eight."""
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

    def empty(self, size: int, dtype: Any) -> Any:
        return self.cupy.empty(size, dtype)

    def zeros(self, size: int, dtype: Any) -> Any:
        return self.cupy.zeros(size, dtype)

    def upload(self, array: Any, dtype: Any = None) -> Any:
        """An array of structs goes as its bytes."""
        array = array.view(np.uint8) if array.dtype.names else array
        return self.cupy.asarray(array, dtype=dtype, order="C")

    def constant(self, make: Callable[[], Any]) -> Any:
        """A small table that is sent once."""
        if make not in self._constants:
            self._constants[make] = self.upload(make())
        return self._constants[make]

    def function(self, kernel: str, precision: str) -> Any:
        if (kernel, precision) not in self._kernels:
            key = sources.kernel_files()[kernel], precision
            if key not in self._modules:
                self._modules[key] = self.cupy.RawModule(code=sources.source(*key))
            self._kernels[kernel, precision] = self._modules[key].get_function(kernel)
        return self._kernels[kernel, precision]

    def note_launch(self, share: float) -> None:
        """A short queue lets Ctrl-C through."""
        stop_if_abandoned()
        self._queued += share
        if self._queued > 3:
            self.cupy.cuda.get_current_stream().synchronize()
            self._queued = 0


class Kernel:
    """A kernel with its arguments, which are looked up by name and checked when they are set."""

    def __init__(
        self, gpu: Launcher, name: str, precision: str, arguments: Mapping[str, Any]
    ) -> None:
        self.gpu, self.name, self.precision = gpu, name, precision
        parameters = sources.signature(name, precision)
        self._records = tuple(np.zeros(1, each.layout) for each in parameters)
        self._fields = {
            field.name: (field, record)
            for parameter, record in zip(parameters[1:], self._records[1:], strict=True)
            for field in parameter.fields
        }
        self._values: dict[str, Any] = {}  # this keeps the arrays alive
        self.set(**{name: arguments[name] for name in self._fields if name in arguments})

    def set(self, **values: Any) -> "Kernel":
        for name, value in values.items():
            field, record = self._fields[name]
            record[name], self._values[name] = self._checked(field, value), value
        return self

    def _checked(self, field: sources.Field, value: Any) -> Any:
        """CuPy checks nothing: it would pass an int as 64 bits, and ignore an array's strides."""
        name, dtype, index = f"{self.name}'s {field.name}", field.dtype, self.gpu.index
        if field.is_pointer:
            if not isinstance(value, self.gpu.cupy.ndarray) or value.dtype != dtype:
                raise TypeError(f"{name} must be a device array of {dtype}")
            if not value.flags.c_contiguous or (value.size and value.data.device_id != index):
                raise TypeError(f"{name} must be contiguous and on cuda:{index}")
            return value.data.ptr
        kind: Any = numbers.Real if dtype.kind == "f" else numbers.Integral
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be a number of type {dtype}, not {value!r}")
        return dtype.type(value if dtype.kind == "f" else operator.index(value))  # overflow raises

    def launch(self, blocks: int, threads: int, work: float, shared: int = 0) -> None:
        """Run `blocks` blocks of `work` each."""
        if len(self._values) < len(self._fields):
            raise TypeError(f"{self.name} lacks {sorted(self._fields.keys() - self._values)}")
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
            grid, self._records[0]["first_block"] = min(at_once, blocks - first), first
            function((grid,), (threads,), self._records, shared_mem=shared)
            gpu.note_launch(grid / in_budget)

    def launch_each(self, count: int, work: float) -> None:
        """Run one thread for each of `count` items of `work` each."""
        threads = 4 * WARP
        self.set(count=count).launch(math.ceil(count / threads), threads, threads * work)


def threads_for(items: int, most: int = 256) -> int:
    """Whole warps, enough for the items."""
    return min(most, WARP * math.ceil(max(items, 1) / WARP))
