"""Write shots as the bytes of a .npy or .csv file.

Both formats can be appended to, and their bytes depend on nothing but the shots.
"""

import io

import numpy as np
from numpy.typing import DTypeLike

from gpugbs._core.types import Array

SUFFIXES = (".npy", ".csv")


def _stored(dtype: DTypeLike) -> np.dtype:
    """Return this type as a file holds it on every machine."""
    return np.dtype(dtype).newbyteorder("<")


def header(suffix: str, shots: int, modes: int, dtype: str) -> bytes:
    """Return the bytes that stand before the first shot."""
    if suffix == ".csv":
        return b""
    buffer = io.BytesIO()
    fields = {"descr": _stored(dtype).str, "fortran_order": False, "shape": (shots, modes)}
    np.lib.format.write_array_header_1_0(buffer, fields)
    return buffer.getvalue()


def rows(suffix: str, patterns: Array) -> bytes:
    """Return the bytes of these shots."""
    if suffix == ".npy":
        return patterns.astype(_stored(patterns.dtype), copy=False).tobytes()
    # Every count gets a fixed number of digits and a separator; then the leading zeros are dropped.
    digits = len(str(patterns.max(initial=0)))
    cells = np.full((*patterns.shape, digits + 1), ord(","), dtype=np.uint8)
    cells[:, -1, -1] = ord("\n")
    for place in range(digits):
        leading = patterns // 10**place
        cells[..., -2 - place] = np.where((leading > 0) | (place == 0), ord("0") + leading % 10, 0)
    return cells[cells != 0].tobytes()


def least_bytes(suffix: str, shots: int, modes: int, dtype: str) -> int:
    """Return a lower bound on the size of a file with so many shots."""
    return shots * modes * (np.dtype(dtype).itemsize if suffix == ".npy" else 2)
