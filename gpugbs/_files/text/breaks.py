"""Decide what blank lines and comments between the rows of a table mean.

A *gap* is such a place, where the numbers of two successive rows' lines differ by more than 1.

A `Line` is a pair of a line's number in the file and its text. `request.expected` says what the
file should hold (`_files/request.py`). Its `kind` is "samples" (a row of counts for each shot),
"vector" or a kind of matrix, and its `length` is the number of counts in a shot or of entries in a
vector.

A *note* says what was assumed. Those in `request.notes` reach the user as one warning.
"""

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files.request import Request
from gpugbs._files.text.lines import Line


def interpret(
    table: Array, lines: list[Line], comments: list[Line], has_labels: bool, request: Request
) -> Array:
    """Return the table, unless its gaps show that the file holds two tables.

    `table` has a row for each of `lines`, and `comments` are the comments that fill a whole line.
    `has_labels` says that the table has a header or names for its rows.

    Shots that have one count on each line, and a gap after each shot, are folded into rows. Other
    gaps among shots only get a note. So do those in a table whose shape `expected.confirms`, which
    is a square matrix or a vector of the expected length. Any other vector with a gap is refused.
    The parts of any other matrix count as two tables in these cases, which are rules of thumb:

    - They look whole, which means that they are equally high or that one is square. An example is
      two rows of two numbers, a blank line, and two more such rows. If the table has labels, each
      part must also have a comment above it.
    - Each has a comment above it, and they are set apart, by a gap of two or more lines or by the
      last part being a single row, as a vector below a matrix would be.

    A gap after every row is only double spacing, and is ignored.
    """
    expected, numbers = request.expected, np.array([number for number, _ in lines])
    # `starts` holds the index of each row that follows a gap, and `heights` the number of rows in
    # each part. Rows on the lines 1, 2, 4, 5, 6 give the starts [2] and the heights [2, 3].
    starts = np.flatnonzero(np.diff(numbers) > 1) + 1
    heights, width = np.diff(starts, prepend=0, append=len(lines)), table.shape[1]
    if expected.kind == "samples" and width == 1 and (heights == expected.length).all():
        return table.reshape(len(heights), -1)
    if not len(starts) or (heights == 1).all():  # the second is double spacing
        return table
    # The second part begins on this line of the file.
    second = numbers[starts[0]]
    if expected.kind != "samples" and not expected.confirms(table.shape):
        # These are the rows that have a comment above them. `headed` says that every part does.
        commented = np.searchsorted(numbers, [number for number, _ in comments])
        headed = np.isin([0, *starts], commented).all()
        # If the first table has labels, a second would have some heading too. So a part without a
        # comment is then taken to continue the first.
        looks_whole = len(set(heights)) == 1 or (width > 1 and width in heights)
        set_apart = heights[-1] == 1 or (np.diff(numbers) > 2).any()
        if (
            expected.kind == "vector"
            or (headed and set_apart)
            or (looks_whole and (headed or not has_labels))
        ):
            raise ValueError(
                f"line {second} seems to begin a second table; save each in a file of its own, "
                "or delete the lines between the rows if they are one table"
            )
    request.notes.append(f"the rows before and after the gap above line {second} are one table")
    return table
