"""Copy the shots of a large text file, block by block, into a temporary binary file.

The shots, which are rows of counts, then need not fit in memory. `reader.py` comes here for a file
of more than `LARGE_BYTES` whose start passes `has_plain_rows`. Each block is parsed like a small
file of its own, by `text/forms.py`.
"""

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

# These are 16 MiB and 8 MiB. Both are chosen so that parsing, which makes several copies of the
# text, needs little memory, while a block still has many rows.
LARGE_BYTES = 1 << 24
_BLOCK_BYTES = 1 << 23
# This allows the characters of numbers like 1.0e+00, separators and line ends.
_PLAIN_ROWS = re.compile(rb"[0-9.eE+ \t,;\r\n]+")


def has_plain_rows(start: bytes) -> bool:
    """Return whether the second half of these bytes has a shot on each line, and only numbers.

    Such a file can be cut at the end of any line. The first half is left out of the test since it
    may have titles or a header. At least three line ends are asked for, so that there are whole
    rows to judge. A blank line may separate tables, and a square bracket may open a list that spans
    many lines, so either rules the file out.
    """
    half = start[len(start) // 2 :]
    is_plain = bool(_PLAIN_ROWS.fullmatch(half)) and half.count(b"\n") > 2
    return is_plain and not re.search(rb"\n\s*\n", half) and b"[" not in start


def read(file: IO[bytes], start: bytes, request: Request) -> Array:
    """Return the shots as a read-only map of the temporary file, which goes when the map does.

    `start` holds the bytes that have already been read from `file`. Only that first block can have
    a header, so the `later` ones are read without looking for one.

    The result is shots × modes, of int32. `request` (`request.py`) says what the file should hold,
    and collects notes for the user. The notes on later blocks are dropped.
    """
    # `header=False` says that the first row is data, where None would let the reader judge.
    later = replace(request, expected=replace(request.expected, header=False), notes=[])
    with tempfile.TemporaryFile() as store:
        # `lines` and `rows` count the lines and the shots of the earlier blocks. `width` is the
        # number of counts in a shot, or 0 until that is known.
        block, lines, rows, width = start, 0, 0, 0
        while block:
            # Complete the block's last line, so that no row is cut in two.
            block += file.readline()
            try:
                # `decode` turns the bytes into text, in whichever encoding they have. A block of
                # blanks has no rows.
                table = (
                    forms.read(decode(block), later if lines else request)
                    if block.strip()
                    else np.zeros((0, width))
                )
                # This refuses any entry that is not a whole number from 0 to 2³¹ − 1.
                table = checks.whole_numbers("the patterns", table)
                # The first block with rows sets the width, and all others must have it.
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
