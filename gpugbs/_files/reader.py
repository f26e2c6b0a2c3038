"""Read a matrix, a vector, a graph or shots from a file, whose content decides its format.

An `Expected` says which of those the file should hold, and a `Request` adds the path, the name of
an array in the file, and notes for the user (both are in `request.py`). Errors speak of the file as
"it", since `opened` puts the path in front.

A `Request` collects in `notes` what the readers have skipped, and `notify` shows that as a Python
warning. The `kind` "samples" means shots, and their `length` is the number of modes, if known.
"""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import IO, Any

import numpy as np

from gpugbs._core.errors import notify
from gpugbs._core.memory import available_memory
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes
from gpugbs._files import binary, foreign, large_text
from gpugbs._files.request import Expected, Request
from gpugbs._files.text import forms
from gpugbs._files.text.lines import decode

STDIN = "-"
# A file that is longer than this, 1 MiB, is judged by so much before the rest is loaded. The size
# is chosen to hold many rows and yet be read in a moment.
_START_BYTES = 1 << 20
# The keys are regular expressions for the first bytes of gzip, bzip2 and xz files.
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def split_location(location: str) -> tuple[str, str | None]:
    """Return the path and the array's name in "file:name". A plain path has the name None.

    A path may itself contain a colon. So the text is split only if no file has the whole of it as
    its name, and the part before the last colon is a file or stdin.
    """
    stem, _, name = location.rpartition(":")
    if not os.path.exists(location) and (stem == STDIN or os.path.exists(stem)):
        return stem, name
    return location, None


def read_array(location: str, expected: Expected) -> Array:
    """Return the array in a file, in the shape that is expected.

    Any fault is a ValueError that names the file and the place. Whatever was skipped is named in a
    notice.
    """
    request = Request(*split_location(location), expected)
    with opened(request.path) as file:
        array = _shaped(_read(file, request), expected)
    if request.notes:
        notify(f"{_label(request.path)}: {'; '.join(request.notes)}")
    return array


def _label(path: str) -> str:
    return "stdin" if path == STDIN else path


@contextmanager
def opened(path: str) -> Iterator[IO[bytes]]:
    """Open a file or stdin, and turn any fault within the block into a ValueError that names it."""
    label = _label(path)
    try:
        with nullcontext(sys.stdin.buffer) if path == STDIN else open(path, "rb") as file:
            yield file
    except OSError as error:
        raise ValueError(f"{label}: {error.strerror or f'it is damaged ({error})'}") from None
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None
    # A lack of memory is no fault of the file, so it must not be reported as damage below.
    except MemoryError:
        raise
    except Exception as error:  # parsers and unpackers raise all sorts of errors for damaged files
        raise ValueError(f"{label}: it is damaged ({type(error).__name__}: {error})") from None


def _read(file: IO[bytes], request: Request) -> Array:
    """Unpack the file if it is compressed, and hand it to the reader of its format.

    Formats that are known but not read are refused first (`foreign.py`). Then come the binary
    formats (`binary.py`), and anything else is taken for text (`text/forms.py`).
    """
    on_disk = request.path != STDIN and os.path.isfile(request.path)
    start = file.read(_START_BYTES)

    def from_the_beginning() -> IO[bytes]:
        """Return the whole content as a file that stands at its start, and allows seeking.

        A pipe or an unpacked stream is loaded into memory for that. This uses the values that
        `file`, `start` and `on_disk` have when it is called, and unpacking changes all three.
        """
        if not on_disk:
            return io.BytesIO(_whole(file, start))
        file.seek(0)
        return file

    if unpack := next((each for mark, each in _UNPACKERS.items() if re.match(mark, start)), None):
        file, on_disk = unpack(from_the_beginning()), False
        start = file.read(_START_BYTES)
    foreign.refuse(start)
    # `reader_for` returns None unless the file is in one of the binary formats. It needs the path
    # for MATLAB's format 4, the one format that the content alone does not reveal.
    if reader := binary.reader_for(start, request.path):
        return reader(from_the_beginning(), request)
    # The text may go on for long. It is refused at once if its start is no table, and a large file
    # of plain shots is parsed block by block, so that it need not fit in memory.
    if len(start) == _START_BYTES:
        forms.check_start(start, request)
        # Plain rows have only numbers, and one shot on each line. Such a file is large if more than
        # LARGE_BYTES can be read in all. Otherwise it is parsed as any other text.
        if request.expected.kind == "samples" and large_text.has_plain_rows(start):
            start += file.read(large_text.LARGE_BYTES)
            if len(start) > large_text.LARGE_BYTES:
                return large_text.read(file, start, request)
    # `decode` finds the text's encoding, and `forms.read` recognises its layout and parses it.
    return forms.read(decode(_whole(file, start)), request)


def _whole(file: IO[bytes], start: bytes) -> bytes:
    """Return `start` and the rest of the file. A pipe tells no size, so its bytes are counted."""
    # Parsing makes several copies, so the bytes may take a quarter of the free memory. That share
    # is a rough allowance.
    parts, room = [start], available_memory() // 4
    while part := file.read(_START_BYTES):
        parts.append(part)
        if len(parts) * _START_BYTES > room:
            raise ValueError(
                f"it holds over {format_bytes(room)}, which is too much for the free memory; "
                "save it as a plain .npy file, which is not loaded at once"
            )
    return b"".join(parts)


def _shaped(array: Array, expected: Expected) -> Array:
    """Check that the array holds finite numbers, and give it the axes that are expected.

    A vector gets one axis, and everything else two. Samples are shots × modes.
    """
    # These kinds are bool, signed and unsigned integer, float and complex.
    if array.dtype.kind not in "biufc":
        raise ValueError(f"it holds {array.dtype} values, and numbers are needed")
    # Samples that are mapped from a disk may not fit in memory. They are checked later, part by
    # part, as they are used.
    is_streamed = expected.kind == "samples" and isinstance(array, np.memmap)
    if array.dtype.kind in "fc" and not is_streamed and not np.isfinite(array).all():
        place = np.argwhere(np.atleast_1d(~np.isfinite(array)))[0].tolist()
        raise ValueError(f"the entry at index {place} is not finite")
    if expected.kind == "vector":
        if np.squeeze(array).ndim > 1:
            raise ValueError(f"one row or one column is needed, not the shape {array.shape}")
        return array.ravel()
    if expected.kind == "samples" and array.ndim == 3 and array.shape[1] == 1:
        # The experiment Borealis saves its samples as shots × 1 × modes.
        return array[:, 0]
    if array.ndim > 2:
        raise ValueError(f"a table is needed, not an array of shape {array.shape}")
    # A table is square if its entries number the square of its rows. A single number passes.
    if expected.kind in ("square", "graph") and array.size != len(np.atleast_2d(array)) ** 2:
        raise ValueError(f"a square matrix is needed, not the shape {array.shape}")
    # A flat list is one shot, unless the state has a single mode. Then each entry is a shot.
    if expected.kind == "samples" and array.ndim == 1 and expected.length == 1:
        return array[:, None]
    return np.atleast_2d(array)
