"""As much of CuPy as plain `pytest` needs to run the kernels on the host, under the real launcher.

It is as strict as a GPU where that is possible: device arrays are not numpy arrays, new memory
holds garbage, arguments are passed by their own width, and the launch limits are enforced.
"""

import ctypes
import functools
import threading
import weakref
from types import SimpleNamespace

import numpy as np

from host_gpu import runner


class DriverError(RuntimeError):
    pass


class Cublas:
    """numpy in its place, on raw addresses and by columns, as the library's manual says."""

    CUBLAS_OP_N, CUBLAS_OP_T = 0, 1

    def __init__(self, rounded=lambda matrix: matrix):
        self.handles, self.products, self.rounded = 0, [], rounded
        self.cgemm = functools.partial(self._gemm, np.dtype(np.complex64))
        self.zgemm = functools.partial(self._gemm, np.dtype(np.complex128))

    def create(self):
        self.handles += 1
        return self.handles

    def _gemm(self, dtype, handle, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
        def at(address, rows, columns, pitch, op=0):
            rows, columns = (columns, rows) if op else (rows, columns)
            assert pitch >= rows
            memory = (
                ctypes.c_char * (((columns - 1) * pitch + rows) * dtype.itemsize)
            ).from_address(address)
            matrix = np.ndarray(
                (rows, columns), dtype, memory, 0, (dtype.itemsize, pitch * dtype.itemsize)
            )
            return matrix.T if op else matrix

        assert 0 < handle <= self.handles and at(beta, 1, 1, 1) == 0
        self.products.append(m * n * k)
        left, right = self.rounded(at(a, m, k, lda, op_a)), self.rounded(at(b, k, n, ldb, op_b))
        at(c, m, n, ldc)[:] = at(alpha, 1, 1, 1) * (left @ right)


class DeviceArray:
    def __init__(self, values, device):
        self._values = values
        self.data = SimpleNamespace(ptr=values.ctypes.data, device_id=device)
        self.shape, self.dtype, self.size = values.shape, values.dtype, values.size
        self.ndim, self.flags, self.nbytes = values.ndim, values.flags, values.nbytes

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._values)

    def __getitem__(self, index):
        return DeviceArray(self._values[index], self.data.device_id)

    def reshape(self, *shape):
        return DeviceArray(self._values.reshape(*shape), self.data.device_id)

    def diagonal(self, **axes):
        return DeviceArray(self._values.diagonal(**axes), self.data.device_id)

    def set(self, values):
        assert (values.shape, values.dtype) == (self.shape, self.dtype)
        self._values[:] = values

    def get(self, out=None):
        if out is None:
            return self._values.copy()
        assert (out.shape, out.dtype) == (self.shape, self.dtype) and out.flags.c_contiguous
        out[:] = self._values
        return out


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
        self.gpu.launches.append(SimpleNamespace(**about, threads=threads, sizes=self.sizes))
        pointers = (ctypes.c_void_p * len(args))(*(record.ctypes.data for record in args))
        runner.launch(self.code, self.name, blocks, threads, shared_mem, pointers, self.gpu.reverse)


class HostCupy:
    """Put one in sys.modules["cupy"]. `edit` changes each file's text before it is compiled."""

    __version__ = "host"
    ndarray = DeviceArray

    def __init__(self, *, reverse=False, devices=2, memory=1 << 30, edit=str):
        self.reverse, self.memory, self.edit = reverse, memory, edit
        self.launches, self.used, self._thread = [], [0] * devices, threading.local()
        runtime = SimpleNamespace(
            CUDARuntimeError=DriverError,
            deviceGetPCIBusId="0000:0{}:00.0".format,
            getDevice=lambda: self.current,
            getDeviceCount=lambda: devices,
            setDevice=functools.partial(setattr, self._thread, "device"),
        )
        self.cuda = SimpleNamespace(
            Device=lambda index: SimpleNamespace(
                attributes={"MultiProcessorCount": 8}, mem_info=(memory - self.used[index], memory)
            ),
            cublas=Cublas(),
            driver=SimpleNamespace(CUDADriverError=DriverError),
            get_current_stream=lambda: SimpleNamespace(ptr=0, synchronize=lambda: None),
            memory=SimpleNamespace(OutOfMemoryError=MemoryError),
            runtime=runtime,
        )

    @property
    def current(self):
        return getattr(self._thread, "device", 0)

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0, get_limit=lambda: 0)

    def RawModule(self, *, code):
        return SimpleNamespace(get_function=functools.partial(Kernel, self, self.edit(code)))

    def _own(self, data):
        if self.used[self.current] + data.nbytes > self.memory:
            raise MemoryError("out of device memory")
        self._count(self.current, data.nbytes)
        weakref.finalize(data, self._count, self.current, -data.nbytes)
        return DeviceArray(data, self.current)

    def _count(self, device, change):
        self.used[device] += change

    def zeros(self, size, dtype):
        return self._own(np.zeros(size, dtype))

    def empty(self, size, dtype):
        array = self.zeros(size, dtype)
        array._values.view(np.uint8)[:] = 0xFF
        return array

    def asarray(self, array, dtype=None, order=None):
        data = array._values if isinstance(array, DeviceArray) else array
        return self._own(np.array(data, dtype=dtype, order=order))
