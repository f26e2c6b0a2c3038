"""As much of CuPy as plain `pytest` needs to run the kernels on the host, under the real launcher.

It is as strict as a GPU where that is possible: device arrays are not numpy arrays, new memory
holds garbage, arguments are passed by their own width, and the launch limits are enforced. Work
runs as late as its streams allow (`streams.py`), and a freed array is overwritten as early as its
own stream allows. So a missing wait, a wrong stream or a buffer that is reused too soon gives a
wrong result.
"""

import ctypes
import functools
import itertools
import math
import sys
import threading
import weakref
from collections import Counter
from types import SimpleNamespace

import numpy as np

from host_gpu import runner
from host_gpu.streams import Streams


class DriverError(RuntimeError):
    pass


class Cublas:
    """numpy in its place, on raw addresses and by columns, as the library's manual says."""

    CUBLAS_OP_N, CUBLAS_OP_T = 0, 1

    def __init__(self, rounded=lambda matrix: matrix, enqueue=None):
        """`enqueue` puts a function on the current stream, where CuPy puts every product."""
        self.enqueue, self.modes = enqueue, {}
        self.handles, self.products, self.rounded = 0, [], rounded
        self.cgemm = functools.partial(self._gemm, np.dtype(np.complex64))
        self.zgemm = functools.partial(self._gemm, np.dtype(np.complex128))

    def create(self):
        self.handles += 1
        return self.handles

    def setMathMode(self, handle, mode):
        self.modes[handle] = mode

    def _gemm(self, dtype, handle, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
        assert 0 < handle <= self.handles and _matrix(dtype, beta) == 0
        self.products.append(m * n * k)
        factor, at = _matrix(dtype, alpha).copy(), functools.partial(_matrix, dtype)

        def multiply():
            left, right = at(a, m, k, lda, op_a), at(b, k, n, ldb, op_b)
            at(c, m, n, ldc)[:] = factor * (self.rounded(left) @ self.rounded(right))

        (self.enqueue or sys.modules["cupy"].enqueue)(multiply)

    def gemmEx(self, handle, op_a, op_b, m, n, k, alpha, *others):
        """Factors in half precision, sums in single, and a result in either.

        Tensor cores need the alignment that is asserted. Without the math mode 16, partial sums may
        be kept in the result's type.
        """
        a, a_type, lda, b, b_type, ldb, beta, c, c_type, ldc, compute, algorithm = others
        assert (a_type, b_type, compute, algorithm, self.modes[handle]) == (2, 2, 68, -1, 16)
        assert min(m, n, k) > 0 and not (a | b | c) % 16 and not (m | k | lda | ldb | ldc) % 8
        self.products.append(m * n * k)
        factor, keep = (_matrix("f4", each).item() for each in (alpha, beta))

        def multiply():
            left, right = _matrix("f2", a, m, k, lda, op_a), _matrix("f2", b, k, n, ldb, op_b)
            out = _matrix({0: "f4", 2: "f2"}[c_type], c, m, n, ldc)
            with np.errstate(all="ignore"):  # a GPU gives infinities without a word
                sums = factor * (right.T.astype("f4") @ left.T.astype("f4")).T
                out[:] = sums + keep * out.astype("f4") if keep else sums

        (self.enqueue or sys.modules["cupy"].enqueue)(multiply)


def _matrix(dtype, address, rows=1, columns=1, pitch=1, op=0):
    """The matrix that is stored by columns at this address, or with `op` its transpose."""
    (rows, columns), size = (columns, rows) if op else (rows, columns), np.dtype(dtype).itemsize
    assert pitch >= rows
    memory = (ctypes.c_char * (((columns - 1) * pitch + rows) * size)).from_address(address)
    matrix = np.ndarray((rows, columns), dtype, memory, 0, (size, pitch * size))
    return matrix.T if op else matrix


class Memory:
    """One allocation, which belongs to the stream that was current when it was made."""

    def __init__(self, gpu, size):
        self.gpu, self.device, self.bytes = gpu, gpu.current, np.full(size, 0xFF, np.uint8)
        spoil = functools.partial(self.bytes.fill, 0xFF)
        weakref.finalize(self, gpu.streams.retire, gpu.stream.ptr, spoil).atexit = False


class Pointer:
    """CuPy's MemoryPointer."""

    def __init__(self, memory, offset=0):
        self.memory, self.offset, self.device_id = memory, offset, memory.device
        self.ptr, self.gpu = memory.bytes.ctypes.data + offset, memory.gpu

    def __add__(self, offset):
        return Pointer(self.memory, self.offset + offset)

    def _bytes(self, size):
        assert self.offset + size <= len(self.memory.bytes) and self.device_id == self.gpu.current
        return self.memory.bytes[self.offset : self.offset + size]

    def _copy(self, target, source):
        self.gpu.enqueue(functools.partial(np.copyto, target, source))

    def copy_from_host_async(self, address, size):
        self.gpu.sent.append(size)
        self._copy(self._bytes(size), self.gpu.pinned_bytes(address, size))

    def copy_to_host_async(self, address, size):
        self.gpu.fetched.append(size)
        self._copy(self.gpu.pinned_bytes(address, size), self._bytes(size))

    def copy_from_device_async(self, source, size):
        self._copy(self._bytes(size), source._bytes(size))

    def memset_async(self, value, size):
        self._copy(self._bytes(size), np.uint8(value))


class DeviceArray:
    def __init__(self, shape, dtype, memptr, strides=None):
        values = np.ndarray(shape, dtype, memptr.memory.bytes, memptr.offset, strides)
        self._values, self.data, self.strides = values, memptr, values.strides
        self.shape, self.dtype, self.size = values.shape, values.dtype, values.size
        self.ndim, self.flags, self.nbytes = values.ndim, values.flags, values.nbytes

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._values)

    @property
    def device(self):
        return Device(self.data.gpu, self.data.device_id)

    def _view(self, values):
        assert not values.size or np.may_share_memory(values, self._values), "CuPy would copy"
        offset = values.ctypes.data - self.data.ptr if values.size else 0
        strides = values.strides if values.size else None
        return DeviceArray(values.shape, values.dtype, self.data + offset, strides)

    def __getitem__(self, index):
        return self._view(self._values[index])

    def reshape(self, *shape):
        return self._view(self._values.reshape(*shape))

    def swapaxes(self, *axes):
        return self._view(self._values.swapaxes(*axes))

    def get(self, out=None):
        self.data.gpu.fetched.append(self.nbytes)
        self.data.gpu.stream.synchronize()
        if out is None:
            return self._values.copy()
        assert (out.shape, out.dtype) == (self.shape, self.dtype) and out.flags.c_contiguous
        out[:] = self._values
        return out


class Device:
    def __init__(self, gpu, index):
        self.gpu, self.id, self.attributes = gpu, index, {"MultiProcessorCount": 8}
        self.mem_info = gpu.memory - gpu.used[index], gpu.memory

    def __enter__(self):
        self._before = self.gpu.current
        self.gpu.cuda.runtime.setDevice(self.id)

    def __exit__(self, *_):
        self.gpu.cuda.runtime.setDevice(self._before)


class Stream:
    def __init__(self, gpu, *, non_blocking):
        assert non_blocking, "a stream that waits for the default one is not imitated"
        self.gpu, self.device, self.ptr = gpu, gpu.current, next(gpu.numbers)

    def __enter__(self):
        assert self.device == self.gpu.current
        self.gpu.entered.append(self)
        return self

    def __exit__(self, *_):
        self.gpu.entered.pop()

    def synchronize(self):
        self.gpu.streams.synchronize(self.ptr)


class MemoryPool:
    """It keeps no freed block, so that AddressSanitizer knows where each array ends."""

    def __init__(self, gpu):
        self.gpu, self._used, self._limits = gpu, Counter(), Counter()

    def malloc(self, size):
        gpu, device = self.gpu, self.gpu.current
        is_over_limit = 0 < self.get_limit() < self.used_bytes() + size
        if size and (is_over_limit or gpu.used[device] + size > gpu.memory):
            raise MemoryError("out of device memory")
        memory = Memory(gpu, size)
        self._count(device, size)
        weakref.finalize(memory, self._count, device, -size)
        return Pointer(memory)

    def _count(self, device, change):
        with self.gpu.streams.lock:
            self._used[device] += change
            self.gpu.used[device] += change

    def used_bytes(self):
        return self._used[self.gpu.current]

    total_bytes = used_bytes

    def free_bytes(self):
        return 0

    def free_all_blocks(self):
        pass

    def set_limit(self, size):
        self._limits[self.gpu.current] = size

    def get_limit(self):
        return self._limits[self.gpu.current]


class Kernel:
    max_dynamic_shared_size_bytes = 48 * 1024

    def __init__(self, gpu, code, name):
        self.gpu, self.code, self.name = gpu, code, name
        self.sizes = runner.parameter_sizes(code, name)

    def __call__(self, grid, block, args, *, shared_mem=0):
        (blocks,), (threads,) = grid, block
        assert shared_mem <= self.max_dynamic_shared_size_bytes
        assert [record.nbytes for record in args] == self.sizes
        about = {"kernel": self.name, "device": self.gpu.current, "blocks": blocks}
        about["first_block"] = int(args[0].view(np.int64)[0])
        about["stream"] = self.gpu.stream.ptr
        self.gpu.launches.append(SimpleNamespace(**about, threads=threads, sizes=self.sizes))
        pointers = (ctypes.c_void_p * len(args))(*(record.ctypes.data for record in args))
        sizes = blocks, threads, shared_mem, ctypes.addressof(pointers)
        self.gpu.enqueue(deferred_launch(self.code, self.name, *sizes, self.gpu.reverse))


def deferred_launch(code, kernel, blocks, threads, shared, parameters, reverse=False):
    """Copy the parameters, as the driver does at a launch, and return a function that runs it."""
    sizes = _parameter_sizes(code, kernel)
    addresses = (ctypes.c_void_p * len(sizes)).from_address(parameters)
    copies = [
        np.frombuffer(ctypes.string_at(address, size), np.uint8).copy()
        for address, size in zip(addresses, sizes, strict=True)
    ]

    def run():
        pointers = (ctypes.c_void_p * len(copies))(*(each.ctypes.data for each in copies))
        runner.launch(code, kernel, blocks, threads, shared, pointers, reverse)

    return run


_parameter_sizes = functools.cache(runner.parameter_sizes)


class HostCupy:
    """Put one in sys.modules["cupy"]. `edit` changes each file's text before it is compiled.

    It lists its `launches`, and the bytes of each copy that was `sent` or `fetched`.
    """

    __version__ = "host"
    ndarray = DeviceArray

    def __init__(self, *, reverse=False, devices=2, memory=1 << 30, edit=str):
        self.reverse, self.memory, self.edit = reverse, memory, edit
        self.launches, self.used, self._thread = [], [0] * devices, threading.local()
        self.streams, self.numbers = Streams(), itertools.count(1)
        self.sent, self.fetched, self._pinned, self._pool = [], [], [], MemoryPool(self)
        self._default_streams = [Stream(self, non_blocking=True) for _ in range(devices)]
        runtime = SimpleNamespace(
            CUDARuntimeError=DriverError,
            deviceGetPCIBusId="0000:0{}:00.0".format,
            getDevice=lambda: self.current,
            getDeviceCount=lambda: devices,
            setDevice=functools.partial(setattr, self._thread, "device"),
        )
        self.cuda = SimpleNamespace(
            Device=functools.partial(Device, self),
            MemoryPool=functools.partial(MemoryPool, self),
            PinnedMemory=self._pin,
            PinnedMemoryPointer=lambda memory, offset: memory[offset:],
            Stream=functools.partial(Stream, self),
            cublas=Cublas(),
            driver=SimpleNamespace(CUDADriverError=DriverError),
            get_current_stream=lambda: self.stream,
            memory=SimpleNamespace(OutOfMemoryError=MemoryError),
            runtime=runtime,
        )

    @property
    def current(self):
        return getattr(self._thread, "device", 0)

    @property
    def entered(self):
        """The streams whose `with` blocks this thread is in."""
        return vars(self._thread).setdefault("streams", [])

    @property
    def stream(self):
        own = [stream for stream in self.entered if stream.device == self.current]
        return own[-1] if own else self._default_streams[self.current]

    @property
    def waits(self):
        """How often the host has waited for work that was not yet done."""
        return self.streams.waits

    def enqueue(self, action):
        self.streams.enqueue(self.stream.ptr, action)

    def _pin(self, size):
        self._pinned.append(np.empty(size, np.uint8))
        return self._pinned[-1]

    def pinned_bytes(self, address, size):
        for buffer in self._pinned:
            if 0 <= (offset := address - buffer.ctypes.data) <= len(buffer) - size:
                return buffer[offset : offset + size]
        raise AssertionError("a copy that does not wait needs pinned memory")

    def get_default_memory_pool(self):
        return self._pool

    def RawModule(self, *, code):
        return SimpleNamespace(get_function=functools.partial(Kernel, self, self.edit(code)))

    def empty(self, size, dtype):
        shape = size if isinstance(size, tuple) else (size,)
        memory = self._pool.malloc(math.prod(shape) * np.dtype(dtype).itemsize)
        return DeviceArray(shape, dtype, memory)

    def zeros(self, size, dtype):
        return self.asarray(np.zeros(size, dtype))

    def asarray(self, array, dtype=None, order=None):
        values = array._values if isinstance(array, DeviceArray) else np.array(array)
        copy = self.empty(values.shape, dtype or values.dtype)
        self.enqueue(functools.partial(np.copyto, copy._values, values))
        return copy
