"""The host runner: the kernels' own text, built with g++."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
import threading
from pathlib import Path

HEADER = Path(__file__).with_name("cuda_on_host.h")
SANITIZE = "libasan" in os.environ.get("LD_PRELOAD", "")
_one_grid_at_a_time = threading.Lock()
_ERRORS = {1: "not all threads reached a barrier", 2: "an address is misaligned"}
_ASSEMBLY = re.compile(r'asm(?: volatile)?\(\s*((?:"[^"]*"\s*)+)(:[^;]*)\);')
_MMA = re.compile(r"mma\.sync\.aligned\.m(\d+)n8k(\d+)\.row\.col\.([\w.]+) (.*);")
# The C++ types of an mma's factors and sums, and the letters of their registers' constraints.
_MMA_TYPES = {
    "f64.f64.f64.f64": ("double, double", "dddd"),
    "f32.tf32.tf32.f32": ("unsigned, float", "frrf"),
}
# The function that stands for each conversion, and the constraints of its two registers.
_CONVERSIONS = {
    "cvt.rn.f16.f32 %0, %1;": ("to_half", "=hf"),
    "cvt.f32.f16 %0, %1;": ("from_half", "=fh"),
}


def _emulated(statement):
    """Turn an `asm` into a call, with the operands in the instruction's own order."""
    instruction = "".join(re.findall(r'"([^"]*)"', statement[1]))
    operands = re.findall(r'"([+=]?)(\w)"\((.*?)\)\s*(?:[,:]|$)', statement[2])
    if instruction in _CONVERSIONS:
        (function, constraints), (result, given) = _CONVERSIONS[instruction], operands
        assert "".join(result[:2] + given[:2]) == constraints, instruction
        return f"{result[2]} = host::{function}({given[2]});"
    m, k, types, lists = _MMA.fullmatch(instruction).groups()
    (classes, letters), arguments = _MMA_TYPES[types], []
    for role, letter, listed in zip("dabc", letters, re.findall("{(.*?)}", lists), strict=True):
        own = [operands[int(number)] for number in re.findall(r"%(\d+)", listed)]
        modifiers = ("+", "=") if role == "d" else ("+", "")
        assert all(each[0] in modifiers and each[1] == letter for each in own), instruction
        arguments.append(", ".join("&" * (role == "d") + each[2] for each in own))
    return f"host::mma<{m}, {k}, {classes}>({{{'}, {'.join(arguments)}}}, __LINE__);"


@functools.cache
def library(code):
    kernels = re.findall(r"__global__ void (?:__launch_bounds__\([^)]+\) )?(\w+)", code)
    exports = "".join(f"EXPORT_KERNEL({kernel})\n" for kernel in kernels)
    code = _ASSEMBLY.sub(_emulated, code)
    text = (
        f"{HEADER.read_text()}\n{code}\ncdouble shared_memory[host::SHARED_BYTES / 16];\n{exports}"
    )
    flags = ["-O1", "-g", "-fsanitize=address"] if SANITIZE else ["-O2"]
    flags += ["-mfma"] * (" fma " in Path("/proc/cpuinfo").read_text())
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


def parameter_sizes(code, kernel):
    sizes = (ctypes.c_int * 64)()
    getattr(library(code), f"sizes_{kernel}")(sizes)
    return [size for size in sizes if size]


def launch(code, kernel, blocks, threads, shared, parameters, reverse=False):
    """`parameters` points to the addresses of the arguments, as in the driver's own call."""
    assert 0 < blocks < 2**31 and 0 < threads <= 256 and threads % 32 == 0
    run = getattr(library(code), f"run_{kernel}")
    with _one_grid_at_a_time:
        if error := run(blocks, threads, shared, int(reverse), parameters):
            raise RuntimeError(f"{kernel}: {_ERRORS[error]}")
