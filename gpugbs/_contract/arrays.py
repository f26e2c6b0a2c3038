"""Users' arrays, which may be on a GPU. Telling so does not import CuPy."""

import sys
from typing import Any

import numpy as np

from gpugbs._types import Array


def is_gpu_array(array: Any) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


def to_host(array: Any) -> Array:
    return array.get() if is_gpu_array(array) else array


def host_stack(matrices: Any) -> Array:
    return np.require(to_host(matrices), np.complex128, ["C", "A", "W"])
