"""Multiply matrices by calling cuBLAS directly.

`cupy.dot` will not do, for three reasons. It rounds to TF32, a format of about three digits, if
CUPY_TF32 is set. It does a product of any size in one launch, and a GPU that drives a display ends
any kernel that runs too long. And it makes a handle, with memory outside CuPy's pool, in every
thread that calls it.

*Work* is time in complex multiply-adds. A `Launcher` stands for one GPU, and its `budget` is the
most work that one launch may give each multiprocessor.

cuBLAS's `gemm` computes C = alpha·op(A)·op(B) + beta·C, where op may transpose. It takes the two
ops, the three sizes, alpha's address, A and B, beta's address, and C. Each matrix is an address and
a *pitch*, the entries from one of its columns to the next.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpugbs._backends.cuda.launcher import Launcher
from gpugbs._core.errors import DeviceError

# The type of an array of complex numbers in half precision. An entry's real part comes first.
HALVES = np.dtype(np.uint32)

# A launch may hold so many times more work in half precision than in single. This is a chosen
# allowance for the speed of the tensor cores.
_HALF_GAIN = 8
# These are cuBLAS's constants CUDA_R_32F, CUDA_R_16F, CUBLAS_COMPUTE_32F, CUBLAS_GEMM_DEFAULT and
# CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION.
_SINGLE, _HALF, _SUMS_IN_SINGLE, _ANY_ALGORITHM, _NO_PARTIAL_SUMS_IN_HALF = 0, 2, 68, -1, 16


@contextmanager
def _cublas(gpu: Launcher) -> Iterator[tuple[Any, int]]:
    """Yield the library and its handle.

    cuBLAS is loaded only on first use, and has errors of its own. A failure in either becomes a
    DeviceError.
    """
    try:
        yield gpu.cupy.cuda.cublas, gpu.cublas_handle()
    except (ImportError, RuntimeError) as error:
        raise DeviceError(f"cuBLAS failed on cuda:{gpu.index}: {error}") from None


def _launches(
    gpu: Launcher, columns: int, each: int, budget: float, multiple: int = 1
) -> Iterator[tuple[int, int]]:
    """Yield each launch's first column and width, where a column takes the work `each`.

    `budget` is the work for one multiprocessor. All widths but the last are multiples of
    `multiple`.
    """
    budget *= gpu.multiprocessors
    step = multiple * max(1, int(budget / each / multiple))
    for first in range(0, columns, step):
        yield first, (width := min(step, columns - first))
        # This records the launch's share of the budget, and waits for the GPU after a few full
        # ones. The queue thus stays short, and Ctrl-C takes effect soon.
        gpu.note_launch(width * each / budget)


def product(gpu: Launcher, precision: str, left: Any, right: Any, out: Any) -> Any:
    """Return left·rightᵀ for contiguous matrices, in as many launches as its work needs.

    The result is written to `out`. If either factor is empty, every sum is 0, and cuBLAS is not
    called. The result is then a new flat array of as many zeros as `out` has entries.

    `left` is rows × inner, `right` is columns × inner, and `out` is rows × columns.
    """
    if not (left.size and right.size):
        return gpu.zeros(out.size, out.dtype)
    (rows, inner), columns, itemsize = left.shape, len(right), out.dtype.itemsize
    factors = np.array([1, 0], out.dtype)
    # `one` and `zero` are the addresses of alpha and beta. This `pitch` is in bytes.
    one, zero, pitch = factors.ctypes.data, factors[1:].ctypes.data, inner * itemsize
    with _cublas(gpu) as (cublas, handle):
        gemm = cublas.zgemm if precision == "double" else cublas.cgemm
        for first, width in _launches(gpu, columns, rows * inner, gpu.budget(precision)):
            # cuBLAS makes outᵀ = right·leftᵀ, since it reads by columns and so sees the transposes.
            shape = cublas.CUBLAS_OP_T, cublas.CUBLAS_OP_N, width, rows, inner
            operands = right.data.ptr + first * pitch, inner, left.data.ptr, inner
            gemm(handle, *shape, one, *operands, zero, out.data.ptr + first * itemsize, columns)
    return out


def half_product(gpu: Launcher, out: Any, left: Any, table: Any, scale: float, adds: bool) -> None:
    """Write scale·left·tableᵀ to `out`, or add it. The sums are in single precision.

    `left` holds HALVES, and `out` holds those or complex64. All three may be slices of larger
    arrays, at multiples of 8 entries, which keeps their addresses aligned for the tensor cores.
    Those multiply only real matrices, so each row of `table` is stored as two, which its last axis
    tells apart. The first has the conjugate entries, and gives a product's real part. The second
    has those times i, and gives its imaginary part. In memory the two rows follow each other, so
    the last axis has the stride of a whole row, and gives cuBLAS the pitch.

    `left` is rows × inner, `table` is columns × inner × 2, and `out` is rows × columns. Read as
    real numbers, an entry a + ib of `left` is (a, b). An entry c + id of the table is stored as (c,
    −d) and as (d, c), so the two dot products are ac − bd and ad + bc.
    """
    (rows, inner), kind = left.shape, _HALF if out.dtype == HALVES else _SINGLE
    factors, itemsize = np.array([scale, adds], np.float32), out.dtype.itemsize
    alpha, beta = factors.ctypes.data, factors[1:].ctypes.data
    budget = _HALF_GAIN * gpu.budget("single")
    with _cublas(gpu) as (cublas, handle):
        # This forbids cuBLAS to round the partial sums of a split product to half precision.
        cublas.setMathMode(handle, _NO_PARTIAL_SUMS_IN_HALF)
        # Each launch begins at a multiple of 128 columns, which keeps its addresses aligned.
        for first, width in _launches(gpu, len(table), rows * inner, budget, multiple=128):
            # Sizes and pitches count real numbers, of which a half has two bytes.
            shape = cublas.CUBLAS_OP_T, cublas.CUBLAS_OP_N, 2 * width, rows, 2 * inner
            # As in `product`, cuBLAS makes outᵀ. Each operand is its address, its type and its
            # pitch.
            a = table.data.ptr + first * table.strides[0], _HALF, table.strides[2] // 2
            b = left.data.ptr, _HALF, left.strides[0] // 2
            c = out.data.ptr + first * itemsize, kind, 2 * out.strides[0] // itemsize
            cublas.gemmEx(handle, *shape, alpha, *a, *b, beta, *c, _SUMS_IN_SINGLE, _ANY_ALGORITHM)
