"""The CPU path on other processors than the one at hand."""

import platform
import re

import pytest
from helpers import run_python, slow

# The hot loop's LLVM code, compiled for another processor.
CROSS_COMPILE = """
import llvmlite.binding as llvm, numpy as np, numba
from gpugbs._backends.cpu import sweep, workspace
array = numba.typeof(np.zeros(1, np.{dtype}))
signature = (numba.from_dtype(workspace.PLAN),) + (array,) * 4 + (numba.int64,) * 2
sweep._extend_rows.compile(signature)
module = llvm.parse_assembly(sweep._extend_rows.inspect_llvm(signature))
llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
machine = llvm.Target.from_triple("{triple}").create_target_machine(cpu="{cpu}", opt=3)
module.triple, module.data_layout = "{triple}", str(machine.target_data)
print(machine.emit_assembly(module))
"""
AGAINST_THE_REFERENCE = """
import numpy as np, gpugbs
from gpugbs._core.compiled import lanes
v = np.linspace(0.5, 1.5, 26) * np.exp(1j * np.arange(26))
for precision in ("double", "single"):
    for copies in (1, 19):
        found = gpugbs.hafnian([np.outer(v, v)[:20, :20]] * copies, precision=precision)
        assert np.allclose(found, v[:20].prod() * np.arange(1.0, 20, 2).prod(), rtol=1e-4)
    found = gpugbs.hafnian(np.outer(v, v), precision=precision)
    assert np.allclose(found, v.prod() * np.arange(1.0, 26, 2).prod(), rtol=1e-4)
for n in range(2, 26, 2):  # one small matrix, whose rows have ever more bundles
    found = gpugbs.hafnian(np.outer(v, v)[:n, :n])
    assert np.allclose(found, v[:n].prod() * np.arange(1.0, n, 2).prod(), rtol=1e-12)
u = gpugbs.haar_unitary(50, seed=1)
state = gpugbs.GaussianState.from_interferometer(u, 0.4, displacement=0.1)
print(gpugbs.sample(state, 100, seed=1).tolist())
"""


@pytest.mark.parametrize(
    ("triple", "cpu", "features", "dtype", "instruction"),
    [
        ("x86_64-linux-gnu", "haswell", "", "complex128", r"vfmadd\d+pd.*ymm"),
        slow("x86_64-linux-gnu", "skylake-avx512", "+avx512f", "complex64", r"vfmadd\d+ps.*zmm"),
        slow("aarch64-linux-gnu", "neoverse-n1", "", "complex128", r"fmla\s+v\d+\.2d"),
    ],
    ids=["AVX2", "AVX-512", "ARM"],
)
def test_the_hot_loop_is_vectorised(triple, cpu, features, dtype, instruction):
    if features and platform.machine() != "x86_64":
        pytest.skip("AVX-512 can only be asked for on x86")
    code = CROSS_COMPILE.format(triple=triple, cpu=cpu, dtype=dtype)
    assembly = run_python(code, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=features)
    assert len(re.findall(instruction, assembly)) >= 32


@pytest.mark.slow
@pytest.mark.parametrize("vector_bytes", [32, 64])
def test_every_lane_width_is_correct_without_wide_registers(tmp_path, vector_bytes):
    """LLVM splits the vectors, as it does for ARM."""
    prelude = f"from gpugbs._core.compiled import lanes; lanes.VECTOR_BYTES = {vector_bytes}\n"
    generic = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    assert run_python(prelude + AGAINST_THE_REFERENCE, **generic) == run_python(
        AGAINST_THE_REFERENCE
    )
