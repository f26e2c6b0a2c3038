"""Compile every kernel as CuPy would. NVRTC needs no driver and no GPU."""

import ctypes
import functools
import os
import re
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import slow

from gpugbs._backends import selfcheck
from gpugbs._backends.cuda import sources
from gpugbs._backends.cuda.team import open_gpus

ARCHITECTURES = [75, 80, 86, 89, 90, 120]
CUPY_OPTIONS = ["--std=c++17", "-ftz=true", "--device-as-default-execution-space"]
FILES = sorted(set(sources.kernel_files().values()))
# These are each kernel's budgets. All shared memory is dynamic, and the launcher bounds it.
MAX_STACK_BYTES, MAX_REGISTERS = 0, 128
GLYNN_REGISTERS = 168  # its 16 chains of products take 64, and are doubles in both precisions
# A cell of doubles takes 32, and a thread holds one for its sums and one for its operands.
DOUBLE_SWEEP_REGISTERS = {"run_programs": 176}
# A warp's tile keeps its operands in registers, and each of its kernels has launch bounds for that.
MOST_TILE_REGISTERS = 255


@functools.cache
def nvrtc(major):
    others = os.environ.get("GPUGBS_NVRTC", "").split(os.pathsep)
    folders = map(Path, filter(None, [sysconfig.get_path("purelib"), *others]))
    found = [path for each in folders for path in each.glob(f"nvidia/*/lib/libnvrtc.so.{major}")]
    if not found:
        assert not os.environ.get("CI"), "CI must compile the kernels"
        pytest.skip(f"needs NVRTC {major}, installed as in .ci/run")
    for builtins in found[0].parent.glob("libnvrtc-builtins.so.*"):
        ctypes.CDLL(str(builtins))
    return ctypes.CDLL(str(found[0]))


def compile_source(library, code, architecture):
    """The log and the PTX."""
    program = ctypes.c_void_p()
    assert (
        library.nvrtcCreateProgram(ctypes.byref(program), code.encode(), b"k.cu", 0, None, None)
        == 0
    )
    options = [*CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    packed = (ctypes.c_char_p * len(options))(*map(str.encode, options))
    status = library.nvrtcCompileProgram(program, len(options), packed)

    def fetch(what):
        size = ctypes.c_size_t()
        getattr(library, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value)
        getattr(library, f"nvrtcGet{what}")(program, text)
        return text.value.decode()

    log, ptx = fetch("ProgramLog"), fetch("PTX")
    library.nvrtcDestroyProgram(ctypes.byref(program))
    assert status == 0, log
    return log, ptx


@functools.cache
def compile_all(major, architecture, precision):
    library = nvrtc(major)
    with ThreadPoolExecutor() as pool:
        codes = [sources.source(file, precision) for file in FILES]
        results = list(pool.map(lambda code: compile_source(library, code, architecture), codes))
    return "".join(log for log, _ in results), "".join(ptx for _, ptx in results)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize(
    "architecture",
    [a if a == 89 else slow(a) for a in ARCHITECTURES],
)
@pytest.mark.parametrize("major", [slow(12), 13])
def test_kernels_compile_within_their_budgets(major, architecture, precision):
    log, _ = compile_all(major, architecture, precision)
    assert re.findall(".*warning.*", log) == []
    reports = re.split(r"Compiling entry function '(\w+)'", log)[1:]
    assert set(reports[::2]) == set(sources.kernel_files())
    for kernel, report in zip(reports[::2], reports[1::2], strict=True):
        frame = re.search(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes", report)
        assert int(frame[1]) <= MAX_STACK_BYTES and frame[2] == frame[3] == "0", (kernel, report)
        own = DOUBLE_SWEEP_REGISTERS.get(kernel) if precision == "double" else None
        own = MOST_TILE_REGISTERS if kernel.startswith("sweep_layer_") else own
        own = GLYNN_REGISTERS if kernel == "glynn_sums" else own
        assert int(re.search(r"Used (\d+) registers", report)[1]) <= (own or MAX_REGISTERS), kernel
        assert "smem" not in report, (kernel, report)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("major", [slow(12), 13])
def test_the_launchers_arguments_match_the_ptx(host_gpu, major, precision):
    _, ptx = compile_all(major, 89, precision)
    widths = {"b8": 1, "u32": 4, "f32": 4, "u64": 8, "f64": 8}
    declared = {
        kernel: [
            widths[kind] * int(count or 1)
            for kind, count in re.findall(r"\.([bfu]\d+) [^,\[]*(?:\[(\d+)\])?", parameters)
        ]
        for kernel, parameters in re.findall(r"\.entry (\w+)\(([^)]*)\)", ptx)
    }
    gpu = host_gpu()
    for check in selfcheck.CHECKS:
        selfcheck.run(check, open_gpus((0,), precision).members[0])
    for launch in gpu.launches:
        assert launch.sizes == declared[launch.kernel], launch.kernel
    assert {launch.kernel for launch in gpu.launches} == declared.keys()
