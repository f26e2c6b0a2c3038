"""Matrix Market files, which scipy reads once their lines have been checked.

A file begins with a *banner* like "%%MatrixMarket matrix coordinate real symmetric". Its third word
is the *layout*, and its fourth, the *field*, is the type of the entries. The next line that is no
comment gives the size. In the layout "coordinate" that is "rows columns entries", and each further
line is like "2 1 1.5", a row, a column and a value. In the layout "array" the size is
"rows columns", and each further line is just a value.

`plain` replaces typographic digits, spaces and minus signs by ASCII ones. `numbered_lines` returns
the lines with their numbers from 1, and leaves out empty ones and debris such as Markdown's fences.
`check_size(shape, itemsize)` refuses an array that would not fit in the free memory, with 16 bytes
for an entry by default. `quoted` puts a line in quotes and shortens it for a message. `dense` turns
a sparse matrix into a numpy array, and leaves such an array as it is.
"""

import inspect
import io
import re

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files.request import Request, check_size, dense
from gpugbs._files.text.lines import numbered_lines, plain, quoted

# The standard asks for %%MatrixMarket, but some public collections write a single percent sign.
# So this matches the banner's first word at the start of a line, in any case of letters and after
# any blanks, % or #, if "matrix" or "vector" follows.
_BANNER = re.compile(r"(?i)(?<![^\r\n])[ \t%#]*matrixmarket[ \t]+(?=matrix|vector)")
_WHOLE, _REAL = r"[+-]?\d+", r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# These are the numbers in one value, by field. A "pattern" has none, since its entries are all 1.
# Any other field, like "integer", has one whole number.
_VALUES = {"pattern": [], "complex": [_REAL, _REAL], "real": [_REAL], "double": [_REAL]}


def recognises(text: str) -> bool:
    """Return whether one of the text's first lines is the format's banner."""
    # Only a chosen 20,000 characters are searched, so that a large file of another format is passed
    # over quickly.
    return bool(_BANNER.search(plain(text[:20_000])))


def read(text: str, request: Request) -> Array:
    """Return the matrix as a dense array."""
    from scipy.io import mminfo, mmread

    # `request` says what the user wants from the file. FILE:NAME picks one of several arrays, and
    # is refused here, since the file has only one.
    request.refuse_a_name()
    text = _BANNER.sub("%%MatrixMarket ", plain(text))
    lines = [(number, line.strip()) for number, line in numbered_lines(text)]
    banners = [line for _, line in lines if line.startswith("%%MatrixMarket")]
    if len(banners) > 1:
        raise ValueError("it holds several matrices; save each in a file of its own")
    rows = [(number, line) for number, line in lines if not line.startswith(("%", "#"))]
    _check_lines(banners[0], rows)
    data = "\n".join([*banners, *(line for _, line in rows), ""]).encode()
    height, width, entries, *_ = mminfo(io.BytesIO(data))
    check_size((height, width))
    # scipy allocates for the stated number of entries. Each takes at most two indices of 8 bytes
    # and a complex value of 16.
    check_size((entries,), 32)
    # Newer releases of scipy ask whether to return a sparse matrix or a sparse array.
    has_arrays = "spmatrix" in inspect.signature(mmread).parameters  # its default gives a warning
    try:
        matrix = mmread(io.BytesIO(data), **({"spmatrix": False} if has_arrays else {}))
    except ValueError as error:  # scipy numbers the lines that it was given
        # `numbers[k]` is the file's number for scipy's line k. There is no line 0, line 1 is the
        # banner, and a file that is cut short fails one line after its last.
        numbers = [0, 0, *(number for number, _ in rows), rows[-1][0] + 1]
        cause = re.sub(r"Line (\d+)", lambda match: f"line {numbers[int(match[1])]}", str(error))
        raise ValueError(cause) from None
    if not isinstance(matrix, np.ndarray):
        # scipy would add up entries that have the same row and column. It has already mirrored
        # those of a symmetric file, so one that lists both triangles shows up here too.
        places = matrix.row.astype(np.int64) * width + matrix.col
        if len(np.unique(places)) < len(places):
            raise ValueError("it lists an entry twice; a symmetric file gives one triangle only")
    return dense(matrix)


def _check_lines(banner: str, rows: list[tuple[int, str]]) -> None:
    """Refuse a line that does not hold just the numbers that the banner announces.

    scipy reads a number up to its first odd character, and drops the rest of the line.
    """
    # The empty words stand in for any that a short banner lacks.
    layout, field = [*banner.lower().split(), "", ""][2:4]
    indices = [r"\d+"] * (2 if layout == "coordinate" else 0)
    size = r"\d+(\s+\d+){1,2}"
    entry = re.compile(r"\s+".join(indices + _VALUES.get(field, [_WHOLE])))
    for at, (number, line) in enumerate(rows):
        if not re.fullmatch(entry if at else size, line):
            raise ValueError(
                f"line {number}: {quoted(line)} is not {'an entry' if at else 'the size'} of a "
                f"matrix of the kind '{layout} {field}'; correct that line, or the banner"
            )
