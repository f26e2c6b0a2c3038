"""Multiply matrices by calling cuBLAS directly.

`cupy.dot` will not do, for three reasons. It rounds to TF32 if CUPY_TF32 is set. It does a product
of any size in one launch, which may outlast the time that a kernel is allowed. And it makes a
handle, with memory outside CuPy's pool, in every thread that calls it.
"""

from typing import Any

import numpy as np

from gpugbs._backends.cuda.launcher import Launcher
from gpugbs._core.errors import DeviceError


def product(gpu: Launcher, precision: str, left: Any, right: Any, out: Any) -> Any:
    """Return left·rightᵀ for contiguous matrices, in as many launches as its work needs.

    The result is written to `out`. If either factor is empty, it is a new flat array of zeros
    instead.
    """
    if not (left.size and right.size):
        return gpu.zeros(out.size, out.dtype)
    (rows, inner), columns, itemsize = left.shape, len(right), out.dtype.itemsize
    budget, factors = gpu.multiprocessors * gpu.budget(precision), np.array([1, 0], out.dtype)
    step = max(1, int(budget / (rows * inner)))
    one, zero, pitch = factors.ctypes.data, factors[1:].ctypes.data, inner * itemsize
    try:
        cublas, handle = gpu.cupy.cuda.cublas, gpu.cublas_handle()
        gemm = cublas.zgemm if precision == "double" else cublas.cgemm
        for first in range(0, columns, step):
            # cuBLAS makes outᵀ = right·leftᵀ, since it reads by columns and so sees the transposes.
            width = min(step, columns - first)
            shape = cublas.CUBLAS_OP_T, cublas.CUBLAS_OP_N, width, rows, inner
            operands = right.data.ptr + first * pitch, inner, left.data.ptr, inner
            gemm(handle, *shape, one, *operands, zero, out.data.ptr + first * itemsize, columns)
            gpu.note_launch(width * rows * inner / budget)
    except (ImportError, RuntimeError) as error:  # cuBLAS loads late, with its own errors
        raise DeviceError(f"cuBLAS failed on cuda:{gpu.index}: {error}") from None
    return out
