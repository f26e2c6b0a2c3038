"""Run the real CuPy with no GPU: its arrays, pools, compiler and argument packing.

CuPy's compiled modules call CUDA through the function tables of two of its modules. `install`
points the entries that gpugbs needs at the methods of a `Driver`, whose device memory is host
memory. CuPy's own kernels cannot run on it. It needs g++ and Python's headers.
"""

import ctypes
import mmap
import os
import re
import subprocess
import sys
import sysconfig
import tempfile
import threading
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

_OUT_OF_MEMORY, _NOT_READY = 2, 600
_HOST_TO_DEVICE, _DEVICE_TO_HOST = 1, 2
_LEGACY_STREAM = 1  # another name for the default stream, which is 0
_ATTRIBUTES = {16: 46, 75: 8, 76: 6}  # an RTX 3070's multiprocessors and compute capability

# A launch takes the source, the kernel's name, the numbers of blocks, threads and shared bytes, and
# the address of the parameters. It copies those, and returns a function that runs the kernel.
Launch = Callable[[str, str, int, int, int, int], Callable[[], None]]


class Driver:
    """A CUDA driver in Python, which counts what it is asked to do and can be told to fail.

    Its methods in camel case stand for CuPy's functions of those names. `launch` runs a kernel.
    If it is None, launches and copies are dropped, so that only the use of memory is real.
    `streams` holds the work until it is waited for, as `tests/host_gpu/streams.py` describes.
    """

    def __init__(
        self, launch: Launch | None, streams: Any, devices: int = 2, memory: int = 8 << 30
    ) -> None:
        self.launch, self.streams, self.devices, self.memory = launch, streams, devices, memory
        self.errors: dict[int, int] = {}  # the status with which a GPU answers every call
        self.launch_error: Callable[[str], int] = lambda kernel: 0
        self.contexts: set[int] = set()
        self.used: Counter[int] = Counter()
        self.launches: list[str] = []
        self.sent: list[int] = []  # the size of each copy to a device
        self.fetched: list[int] = []  # and of each copy from one
        self.pageable = 0  # the bytes of those copies whose memory on the host was not pinned
        self.allocations = 0
        self.compiled: dict[bytes, str] = {}
        self._blocks: dict[int, tuple[int | None, mmap.mmap]] = {}
        self._handles: list[Any] = [None] * 3  # CUDA reserves the streams 0, 1 and 2
        self._thread = threading.local()

    def _enter(self, device: int | None = None) -> int:
        """Raise the device's injected error, or note its context, which most CUDA calls create."""
        device = self.getDevice() if device is None else device
        if device in self.errors:
            raise sys.modules["cupy"].cuda.runtime.CUDARuntimeError(self.errors[device])
        self.contexts.add(device)
        return device

    def _allocate(self, size: int, device: int | None) -> int:
        block = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        address = ctypes.addressof(ctypes.c_char.from_buffer(block))
        self._blocks[address] = device, block
        if self.launch and size < 1 << 26:
            ctypes.memset(address, 0xFF, size)  # so that nothing can rely on zeros
        return address

    def _handle(self, value: Any) -> int:
        with self.streams.lock:
            self._handles.append(value)
            return len(self._handles) - 1

    def _key(self, stream: int) -> int:
        """Return the stream's number in `streams`. Each GPU has a default stream of its own."""
        return stream if stream > _LEGACY_STREAM else -self.getDevice()

    def enqueue(self, stream: int, action: Callable[[], Any]) -> None:
        self.streams.enqueue(self._key(stream), action if self.launch else None)

    def _is_pinned(self, address: int) -> bool:
        blocks = list(self._blocks.items())
        return any(on is None and 0 <= address - at < len(block) for at, (on, block) in blocks)

    def getDevice(self) -> int:
        return getattr(self._thread, "device", 0)

    def setDevice(self, device: int) -> None:
        self._thread.device = self._enter(device)

    def getDeviceCount(self) -> int:
        return self.devices

    def deviceGetAttribute(self, attribute: int, device: int) -> int:
        return _ATTRIBUTES.get(attribute, 0)

    def driverGetVersion(self) -> int:
        return 12090

    def memGetInfo(self) -> tuple[int, int]:
        return self.memory - self.used[self._enter()], self.memory

    def malloc(self, size: int) -> int:
        if size > self.memGetInfo()[0]:
            raise sys.modules["cupy"].cuda.runtime.CUDARuntimeError(_OUT_OF_MEMORY)
        self.used[self.getDevice()] += size
        self.allocations += 1
        return self._allocate(size, self.getDevice())

    def hostAlloc(self, size: int, flags: int) -> int:
        self._enter()
        return self._allocate(size, None)

    def free(self, address: int) -> None:
        """Wait for all work, as CUDA does, and free the block."""
        self.streams.synchronize_all()
        device, block = self._blocks.pop(address)
        if device is not None:
            self.used[device] -= len(block)

    def memcpy(self, target: int, origin: int, size: int, kind: int, stream: int = 0) -> None:
        """Queue a copy. Memory that is not pinned is read at once, or written before returning."""
        self._enter()
        source: int | bytes = origin
        if kind == _HOST_TO_DEVICE:
            self.sent.append(size)
            if not self._is_pinned(origin):
                self.pageable, source = self.pageable + size, ctypes.string_at(origin, size)
        self.enqueue(stream, partial(ctypes.memmove, target, source, size))
        if kind == _DEVICE_TO_HOST:
            self.fetched.append(size)
            if not self.launch:
                ctypes.memset(target, 0, size)
            if not self._is_pinned(target):
                self.pageable += size
                self.streamSynchronize(stream)

    def memsetAsync(self, target: int, value: int, size: int, stream: int) -> None:
        self.enqueue(stream, partial(ctypes.memset, target, value, size))

    def streamCreateWithPriority(self, flags: int, priority: int) -> int:
        return self._handle(self._enter())

    def streamSynchronize(self, stream: int) -> None:
        self._enter()
        self.streams.synchronize(self._key(stream))

    def eventCreateWithFlags(self, flags: int) -> int:
        return self._handle(None)

    def eventRecord(self, event: int, stream: int) -> None:
        self._handles[event] = self.streams.mark(self._key(stream))

    def eventQuery(self, event: int) -> int:
        return 0 if self.streams.has_reached(self._handles[event]) else _NOT_READY

    def _ensure_context(self) -> None:
        self._enter()

    def _succeed(self, *_: int) -> int:
        return 0

    def moduleLoadData(self, image: bytes) -> int:
        self._enter()
        return self._handle(self.compiled[image])

    def moduleGetFunction(self, module: int, name: str) -> int:
        return self._handle((self._handles[module], name))

    def launchKernel(self, function: int, *sizes: int) -> None:
        blocks, _, _, threads, _, _, shared, stream, parameters, _ = sizes
        source, kernel = self._handles[function]
        self._enter()
        if status := self.launch_error(kernel):
            raise sys.modules["cupy"].cuda.runtime.CUDARuntimeError(status)
        self.launches.append(kernel)
        run = self.launch and self.launch(source, kernel, blocks, threads, shared, parameters)
        self.enqueue(stream, run)

    runtimeGetVersion, freeHost, memcpyAsync = driverGetVersion, free, memcpy
    streamDestroy = eventDestroy = moduleUnload = funcSetAttribute = _succeed
    streamIsCapturing = pointerGetMemoryType = deviceCanAccessPeer = _succeed


def _forwarder(name: str, signature: str) -> str:
    """Return C++ for a function with this signature, which calls the driver's method `name`."""
    ((result, listed),) = re.findall(r"(.*)\((.*)\)", signature)
    kinds = [kind for kind in listed.split(", ") if kind != "void" and "__pyx" not in kind]
    formats = "".join("O" if "PyObject" in kind else "L" for kind in kinds)
    parameters = ", ".join(f"{kind} a{at}" for at, kind in enumerate(kinds))
    values = "".join(f", {'(long long)' * (code == 'L')}a{at}" for at, code in enumerate(formats))
    call = f'PyObject_CallMethod(driver, "{name}", "({formats})"{values})'
    if "PyObject" not in result:
        call = f"number({call}, {-1 if result.strip() == 'int' else 0})"
    return f'extern "C" {result} forward_{name}({parameters}) {{ return {call}; }}\n'


_PRELUDE = """#include <Python.h>
static PyObject* driver;
extern "C" void set_driver(PyObject* own) { Py_INCREF(driver = own); }
static long long number(PyObject* result, long long if_raised) {
    const long long value = result ? PyLong_AsLongLong(result) : if_raised;
    Py_XDECREF(result);
    return value;
}
"""


def install(driver: Driver) -> None:
    """Send the CUDA calls of CuPy to `driver`.

    This must come before `import cupy`, and cannot be undone.
    """
    assert "cupy" not in sys.modules
    os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
    from cupy_backends.cuda.api import driver as driver_calls
    from cupy_backends.cuda.api import runtime

    name_of, point = ctypes.pythonapi.PyCapsule_GetName, ctypes.pythonapi.PyCapsule_SetPointer
    name_of.argtypes, name_of.restype = [ctypes.py_object], ctypes.c_char_p
    point.argtypes = [ctypes.py_object, ctypes.c_void_p]
    tables = runtime.__pyx_capi__ | driver_calls.__pyx_capi__
    entries = {name: entry for name, entry in tables.items() if hasattr(driver, name)}
    code = "".join(_forwarder(name, name_of(entry).decode()) for name, entry in entries.items())
    with tempfile.TemporaryDirectory() as folder:
        built, headers = Path(folder, "forwarders.so"), sysconfig.get_path("include")
        command = ["g++", "-shared", "-fPIC", f"-I{headers}", "-x", "c++", "-", "-o", str(built)]
        subprocess.run(command, input=(_PRELUDE + code).encode(), check=True)
        library = ctypes.PyDLL(str(built))
    library.set_driver(ctypes.py_object(driver))
    for name, entry in entries.items():
        point(entry, ctypes.cast(library[f"forward_{name}"], ctypes.c_void_p))
        if hasattr(runtime, name):
            setattr(runtime, name, getattr(driver, name))
    _remember_sources(driver)


def _remember_sources(driver: Driver) -> None:
    """Make CuPy record the source of each binary, since `launch` runs a kernel from its source."""
    from cupy.cuda import compiler

    compile_source = compiler._compile_using_nvrtc_no_warning

    def compile_and_remember(source: str, *arguments: Any, **options: Any) -> Any:
        result = compile_source(source, *arguments, **options)
        driver.compiled[result[0]] = source
        return result

    compiler._compile_using_nvrtc_no_warning = compile_and_remember
