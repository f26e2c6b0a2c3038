"""A stand-in for CuPy that runs the kernels' text on the host, under the real launcher and driver.

It is as strict as a GPU where that is possible: device arrays are not numpy arrays, new memory
holds garbage, arguments are passed by their own width, and the launch limits are enforced.
"""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
import threading
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np

HEADER = Path(__file__).with_name("cuda_on_host.h")
SANITIZE = "libasan" in os.environ.get("LD_PRELOAD", "")
_ERRORS = {1: "not all threads reached a barrier", 2: "a warp call in a block of several warps"}
_one_grid_at_a_time = threading.Lock()


@functools.cache
def _library(code):
    kernels = re.findall(r"__global__ void (?:__launch_bounds__\([\d, ]+\) )?(\w+)", code)
    exports = "".join(f"EXPORT_KERNEL({kernel})\n" for kernel in kernels)
    text = (
        f"{HEADER.read_text()}\n{code}\ncdouble shared_memory[host::SHARED_BYTES / 16];\n{exports}"
    )
    flags = ["-O1", "-g", "-fsanitize=address"] if SANITIZE else ["-O2"]
    folder = Path(tempfile.gettempdir()) / f"gpugbs-host-kernels-{os.getuid()}"
    folder.mkdir(exist_ok=True, mode=0o700)
    path = folder / f"{hashlib.sha256(f'{flags}{text}'.encode()).hexdigest()[:24]}.so"
    if not path.exists():
        building = path.with_suffix(f".{os.getpid()}")
        command = [
            "g++",
            "-std=c++17",
            "-shared",
            "-fPIC",
            "-fno-strict-aliasing",
            "-Wl,-Bsymbolic",
        ]
        subprocess.run(
            [*command, *flags, "-x", "c++", "-", "-o", building],
            input=text.encode(),
            check=True,
            env={name: value for name, value in os.environ.items() if name != "LD_PRELOAD"},
        )
        building.replace(path)
    return ctypes.CDLL(str(path))


class DeviceArray:
    def __init__(self, data, device):
        self._data, self.device = data, SimpleNamespace(id=device)
        self.shape, self.dtype, self.size = data.shape, data.dtype, data.size
        self.ndim, self.flags = data.ndim, data.flags

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._data)

    def __getitem__(self, index):
        return DeviceArray(self._data[index], self.device.id)

    def reshape(self, *shape):
        return DeviceArray(self._data.reshape(*shape), self.device.id)

    def diagonal(self, **axes):
        return DeviceArray(self._data.diagonal(**axes), self.device.id)

    def get(self):
        return self._data.copy()


class Kernel:
    max_dynamic_shared_size_bytes = 48 * 1024

    def __init__(self, gpu, library, name):
        self.gpu, self.name, self.run = gpu, name, getattr(library, f"run_{name}")
        sizes = (ctypes.c_int * 64)()
        getattr(library, f"sizes_{name}")(sizes)
        self.sizes = [size for size in sizes if size]

    def __call__(self, grid, block, args, *, shared_mem=0):
        (blocks,), (threads,) = grid, block
        assert 0 < blocks < 2**31 and 0 < threads <= 256
        assert shared_mem <= self.max_dynamic_shared_size_bytes
        values = [
            np.array(each._data.ctypes.data, np.uint64)
            if isinstance(each, DeviceArray)
            else np.array(each)
            for each in args
        ]
        assert [value.itemsize for value in values] == self.sizes
        self.gpu.launches.append(
            SimpleNamespace(
                kernel=self.name,
                device=self.gpu.current,
                args=["pointer" if isinstance(each, DeviceArray) else type(each) for each in args],
                blocks=blocks,
                shared=shared_mem,
            )
        )
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        with _one_grid_at_a_time:
            error = self.run(blocks, threads, shared_mem, int(self.gpu.reverse), pointers)
        if error:
            raise RuntimeError(f"{self.name}: {_ERRORS[error]}")


class HostCupy:
    """Put one in sys.modules["cupy"]. `edit` changes each file's text before it is compiled."""

    __version__ = "host"
    ndarray = DeviceArray

    def __init__(self, *, reverse=False, devices=2, memory=1 << 30, edit=str):
        self.reverse, self.memory, self.edit = reverse, memory, edit
        self.launches, self.used, self._thread = [], [0] * devices, threading.local()
        self.cuda = SimpleNamespace(
            Device=functools.partial(_Device, self),
            get_current_stream=lambda: SimpleNamespace(synchronize=lambda: None),
            runtime=SimpleNamespace(
                getDeviceCount=lambda: devices, deviceGetPCIBusId="0000:0{}:00.0".format
            ),
        )

    @property
    def current(self):
        return getattr(self._thread, "device", 0)

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0)

    def RawModule(self, *, code):
        library = _library(self.edit(code))
        return SimpleNamespace(get_function=functools.partial(Kernel, self, library))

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
        array._data.view(np.uint8)[:] = 0xFF
        return array

    def asarray(self, array, dtype=None, order=None):
        data = array._data if isinstance(array, DeviceArray) else array
        return self._own(np.array(data, dtype=dtype, order=order))


class _Device:
    def __init__(self, gpu, index):
        self.gpu, self.index = gpu, index

    def __enter__(self):
        self.previous, self.gpu._thread.device = self.gpu.current, self.index

    def __exit__(self, *_):
        self.gpu._thread.device = self.previous

    @property
    def mem_info(self):
        return self.gpu.memory - self.gpu.used[self.index], self.gpu.memory
