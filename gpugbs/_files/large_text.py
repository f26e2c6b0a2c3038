"""Copy the shots of a large text file, block by block, into a temporary binary file."""

import re
import tempfile
from dataclasses import replace
from typing import IO

import numpy as np

from gpugbs._core import checks
from gpugbs._core.types import Array
from gpugbs._files.request import Request
from gpugbs._files.text import forms
from gpugbs._files.text.lines import decode

LARGE_BYTES = 1 << 24
_BLOCK_BYTES = 1 << 23
_PLAIN_ROWS = re.compile(rb"[0-9.eE+ \t,;\r\n]+")


def has_plain_rows(start: bytes) -> bool:
    """Return whether the second half of these bytes has a shot on each line, and only numbers."""
    half = start[len(start) // 2 :]
    is_plain = bool(_PLAIN_ROWS.fullmatch(half)) and half.count(b"\n") > 2
    return is_plain and not re.search(rb"\n\s*\n", half) and b"[" not in start


def read(file: IO[bytes], start: bytes, request: Request) -> Array:
    """Return the shots as a read-only map of the temporary file, which goes when the map does.

    `start` holds the bytes that have already been read from `file`. Only that first block can have
    a header, so the `later` ones are read without looking for one.
    """
    later = replace(request, expected=replace(request.expected, header=False), notes=[])
    with tempfile.TemporaryFile() as store:
        block, lines, rows, width = start, 0, 0, 0
        while block:
            block += file.readline()
            try:
                table = (
                    forms.read(decode(block), later if lines else request)
                    if block.strip()
                    else np.zeros((0, width))
                )
                table = checks.whole_numbers("the patterns", table)
                if table.shape[1] != (width := width or table.shape[1]):
                    raise ValueError(
                        f"the rows have {table.shape[1]} counts, and earlier ones {width}"
                    )
            except ValueError as error:
                raise ValueError(
                    f"counting its lines from {lines + 1} on, {error}" if lines else str(error)
                ) from None
            store.write(table.astype(np.int32).tobytes())
            lines = lines + block.count(b"\n")
            rows = rows + len(table)
            block = file.read(_BLOCK_BYTES)
        store.flush()
        return np.memmap(store, np.int32, "r", shape=(rows, width))
