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
from pathlib import Path
from typing import Any

_OUT_OF_MEMORY, _DEVICE_TO_HOST = 2, 2
_ATTRIBUTES = {16: 46, 75: 8, 76: 6}  # an RTX 3070's multiprocessors and compute capability

# A launch takes the source, the kernel's name, the numbers of blocks, threads and shared bytes, and
# the address of the parameters.
Launch = Callable[[str, str, int, int, int, int], None]


class Driver:
    """A CUDA driver in Python, which counts what it is asked to do and can be told to fail.

    Its methods in camel case stand for CuPy's functions of those names. `launch` runs a kernel.
    If it is None, launches and copies are dropped, so that only the use of memory is real.
    """

    def __init__(self, launch: Launch | None, devices: int = 2, memory: int = 8 << 30) -> None:
        self.launch, self.devices, self.memory = launch, devices, memory
        self.errors: dict[int, int] = {}  # the status with which a GPU answers every call
        self.launch_error: Callable[[str], int] = lambda kernel: 0
        self.contexts: set[int] = set()
        self.used: Counter[int] = Counter()
        self.launches: list[str] = []
        self.sent: list[int] = []  # the size of each copy to a device
        self.compiled: dict[bytes, str] = {}
        self._blocks: dict[int, tuple[int | None, mmap.mmap]] = {}
        self._handles: list[Any] = [None]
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
        self._handles.append(value)
        return len(self._handles) - 1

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
        return self._allocate(size, self.getDevice())

    def hostAlloc(self, size: int, flags: int) -> int:
        self._enter()
        return self._allocate(size, None)

    def free(self, address: int) -> None:
        device, block = self._blocks.pop(address)
        if device is not None:
            self.used[device] -= len(block)

    def memcpy(self, target: int, origin: int, size: int, kind: int, stream: int = 0) -> None:
        self._enter()
        if kind != _DEVICE_TO_HOST:
            self.sent.append(size)
        if self.launch:
            ctypes.memmove(target, origin, size)
        elif kind == _DEVICE_TO_HOST:
            ctypes.memset(target, 0, size)

    def memsetAsync(self, target: int, value: int, size: int, stream: int) -> None:
        if self.launch:
            ctypes.memset(target, value, size)

    def streamSynchronize(self, *_: int) -> None:
        self._enter()

    def eventQuery(self, *_: int) -> int:
        return 0

    def eventCreateWithFlags(self, flags: int) -> int:
        return 1

    def moduleLoadData(self, image: bytes) -> int:
        self._enter()
        return self._handle(self.compiled[image])

    def moduleGetFunction(self, module: int, name: str) -> int:
        return self._handle((self._handles[module], name))

    def launchKernel(self, function: int, *sizes: int) -> None:
        blocks, _, _, threads, _, _, shared, _, parameters, _ = sizes
        source, kernel = self._handles[function]
        self._enter()
        if status := self.launch_error(kernel):
            raise sys.modules["cupy"].cuda.runtime.CUDARuntimeError(status)
        self.launches.append(kernel)
        if self.launch:
            self.launch(source, kernel, blocks, threads, shared, parameters)

    runtimeGetVersion, freeHost, memcpyAsync = driverGetVersion, free, memcpy
    _ensure_context = streamSynchronize
    eventRecord = eventDestroy = moduleUnload = funcSetAttribute = eventQuery
    streamIsCapturing = pointerGetMemoryType = deviceCanAccessPeer = eventQuery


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
