"""The one way to a GPU: its memory, and launches that are checked and kept short."""

import math
import numbers
import operator
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._contract.ranks import BINOMIAL
from gpugbs._errors import CapacityError

WARP = 32
DEFAULT_SHARED_BYTES = 48 * 1024  # a kernel must opt in to more
MAX_SHARED_BYTES = 64 * 1024  # what every supported GPU offers a block


class Launcher:
    max_blocks = 2**31 - 1
    # Complex multiply-adds in one launch. A GPU that drives a display ends a kernel after about two
    # seconds, and at 50 GFLOP/s, a slow card's rate in double precision, this takes a sixth of one.
    launch_work = 1e9

    def __init__(self, cupy: Any, index: int) -> None:
        self.cupy, self.index = cupy, index
        self._modules: dict[tuple[str, str], Any] = {}
        self._kernels: dict[tuple[str, str], Any] = {}
        self._queued_work = 0.0

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make this the calling thread's GPU. Every other method needs that."""
        try:
            with self.cupy.cuda.Device(self.index):
                yield
        except MemoryError as error:
            raise CapacityError(f"cuda:{self.index} ran out of memory: {error}") from None

    def free_memory(self) -> int:
        """What the driver and CuPy's pool have free, less a margin for fragmentation."""
        free, _ = self.cupy.cuda.Device(self.index).mem_info
        return int(0.9 * (free + self.cupy.get_default_memory_pool().free_bytes()))

    def chunks(self, shots: int, bytes_each: int, limit: int | None = None) -> Iterator[slice]:
        """Runs of shots that fit in the free memory together."""
        free = self.free_memory()
        if bytes_each > free:
            raise CapacityError(
                f"a shot needs {bytes_each} bytes, and cuda:{self.index} has {free}"
            )
        # Half is left to the display and other programs.
        size = max(1, min(free // 2, limit or free) // bytes_each)
        return (slice(start, min(start + size, shots)) for start in range(0, shots, size))

    def empty(self, size: int, dtype: Any) -> Any:
        return self.cupy.empty(size, dtype)

    def zeros(self, size: int, dtype: Any) -> Any:
        return self.cupy.zeros(size, dtype)

    def upload(self, array: Any, dtype: Any = None) -> Any:
        return self.cupy.asarray(array, dtype=dtype, order="C")

    @cached_property
    def binomials(self) -> Any:
        return self.upload(BINOMIAL)

    def launch(
        self,
        kernel: str,
        precision: str,
        arguments: Mapping[str, Any],
        *,
        blocks: int,
        threads: int,
        work: float,
        shared: int = 0,
    ) -> None:
        """Run `blocks` blocks of `work` each. The kernel's parameters are looked up by name."""
        if shared > MAX_SHARED_BYTES:
            raise CapacityError(
                f"{kernel} needs {shared} bytes of shared memory for a shot this large"
            )
        parameters = sources.signature(kernel, precision)[1:]
        packed = [self._pack(kernel, each, arguments[each.name]) for each in parameters]
        function = self._function(kernel, precision)
        if shared > DEFAULT_SHARED_BYTES:
            function.max_dynamic_shared_size_bytes = MAX_SHARED_BYTES
        at_once = int(min(self.max_blocks, max(1, self.launch_work / max(work, threads))))
        for first in range(0, blocks, at_once):
            grid = min(at_once, blocks - first)
            function((grid,), (threads,), (np.int64(first), *packed), shared_mem=shared)
            self._queued_work += grid * work
            if self._queued_work > 4 * self.launch_work:  # a short queue lets Ctrl-C through
                self.cupy.cuda.get_current_stream().synchronize()
                self._queued_work = 0

    def launch_each(
        self, kernel: str, precision: str, arguments: Mapping[str, Any], *, count: int, work: float
    ) -> None:
        """Run one thread for each of `count` items of `work` each."""
        threads = 4 * WARP
        blocks, named = math.ceil(count / threads), {**arguments, "count": count}
        self.launch(kernel, precision, named, blocks=blocks, threads=threads, work=threads * work)

    def _function(self, kernel: str, precision: str) -> Any:
        if (kernel, precision) not in self._kernels:
            key = sources.kernel_files()[kernel], precision
            if key not in self._modules:
                self._modules[key] = self.cupy.RawModule(code=sources.source(*key))
            self._kernels[kernel, precision] = self._modules[key].get_function(kernel)
        return self._kernels[kernel, precision]

    def _pack(self, kernel: str, parameter: sources.Parameter, value: Any) -> Any:
        """CuPy checks nothing: it would pass an int as 64 bits, and ignore an array's strides."""
        name, dtype = f"{kernel}'s {parameter.name}", parameter.dtype
        if parameter.is_pointer:
            if not isinstance(value, self.cupy.ndarray) or value.dtype != dtype:
                raise TypeError(f"{name} must be a device array of {dtype}")
            if not value.flags.c_contiguous or (value.size and value.device.id != self.index):
                raise TypeError(f"{name} must be contiguous and on cuda:{self.index}")
            return value
        kind: Any = numbers.Integral if dtype.kind == "i" else numbers.Real
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be a number of type {dtype}, not {value!r}")
        return dtype.type(operator.index(value) if dtype.kind == "i" else value)  # overflow raises


def threads_for(items: int, most: int = 256) -> int:
    """Whole warps, enough for the items."""
    return min(most, WARP * math.ceil(max(items, 1) / WARP))
