"""Write shots as the bytes of a .npy or .csv file.

Both formats can be appended to, and their bytes depend on nothing but the shots.

A *shot* is one sample, and its *pattern* is a row with a count for each mode. `suffix` is one of
`SUFFIXES`, and `dtype` names the counts' integer type.
"""

import io

import numpy as np
from numpy.typing import DTypeLike

from gpugbs._core.types import Array

SUFFIXES = (".npy", ".csv")


def _stored(dtype: DTypeLike) -> np.dtype:
    """Return this type as a file holds it on every machine, which is little-endian."""
    return np.dtype(dtype).newbyteorder("<")


def header(suffix: str, shots: int, modes: int, dtype: str) -> bytes:
    """Return the bytes that stand before the first shot.

    `shots` is the number that the finished file will have, so the header can be written first.
    """
    if suffix == ".csv":
        return b""
    buffer = io.BytesIO()
    fields = {"descr": _stored(dtype).str, "fortran_order": False, "shape": (shots, modes)}
    np.lib.format.write_array_header_1_0(buffer, fields)
    return buffer.getvalue()


def rows(suffix: str, patterns: Array) -> bytes:
    """Return the bytes of these shots, which are shots × modes integers that are not negative."""
    if suffix == ".npy":
        return patterns.astype(_stored(patterns.dtype), copy=False).tobytes()
    # The text is built by array operations, which is much quicker than formatting each count. Every
    # count gets a fixed number of digits and a separator; then the leading zeros are dropped.
    # `cells` is shots × modes × characters, and the separator of a row's last count is a newline.
    digits = len(str(patterns.max(initial=0)))
    cells = np.full((*patterns.shape, digits + 1), ord(","), dtype=np.uint8)
    cells[:, -1, -1] = ord("\n")
    for place in range(digits):
        # `leading` is the count without its last `place` digits, so it ends in the digit for
        # 10^place, which stands `place` + 1 characters before the separator. If it is 0, that digit
        # is a leading zero, and gets the byte 0 as a mark to drop it. The units are always kept.
        leading = patterns // 10**place
        cells[..., -2 - place] = np.where((leading > 0) | (place == 0), ord("0") + leading % 10, 0)
    return cells[cells != 0].tobytes()


def least_bytes(suffix: str, shots: int, modes: int, dtype: str) -> int:
    """Return a lower bound on the size of a file with so many shots.

    For .npy this is the exact size without the header. In .csv a count takes at least two bytes, a
    digit and a separator.
    """
    return shots * modes * (np.dtype(dtype).itemsize if suffix == ".npy" else 2)
