"""Decide what blank lines and comments between the rows of a table mean.

A *gap* is such a place, where the numbers of two successive rows' lines differ by more than 1.
"""

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files.request import Request
from gpugbs._files.text.lines import Line


def interpret(
    table: Array, lines: list[Line], comments: list[Line], has_labels: bool, request: Request
) -> Array:
    """Return the table, unless its gaps show that the file holds two tables.

    Shots that have one count on each line, and a gap after each shot, are folded into rows.

    For a matrix whose shape leaves a doubt, the parts around a gap count as two tables in two
    cases. They are equally high or one is square, and they share no labels. Or else each has a
    comment of its own above it, and they stand apart. A gap in a vector counts unless its length is
    the expected one, and one among shots never does. `has_labels` says that the table has a header
    or names for its rows.
    """
    expected, numbers = request.expected, np.array([number for number, _ in lines])
    starts = np.flatnonzero(np.diff(numbers) > 1) + 1
    heights, width = np.diff(starts, prepend=0, append=len(lines)), table.shape[1]
    if expected.kind == "samples" and width == 1 and (heights == expected.length).all():
        return table.reshape(len(heights), -1)
    if not len(starts) or (heights == 1).all():  # the second is double spacing
        return table
    second = numbers[starts[0]]
    if expected.kind != "samples" and not expected.confirms(table.shape):
        # These are the rows that have a comment above them. `headed` says that every part does.
        commented = np.searchsorted(numbers, [number for number, _ in comments])
        headed = np.isin([0, *starts], commented).all()
        # A second table would have labels of its own, if the first has.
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
