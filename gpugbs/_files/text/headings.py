"""Tell a table's data from the titles, headers and indices around it, and drop no data.

`expected` says what the file should hold (`_files/request.py`). A shape is *confirmed* if one more
row would spoil it, as for a square matrix. The *corner* is the header's cell above a column of
indices.
"""

import itertools
import re

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files.request import Expected, Request
from gpugbs._files.text.cells import (
    counts_up,
    is_damaged,
    number,
    numeric_share,
    resembles_number,
    split,
    words,
)
from gpugbs._files.text.lines import Line, quoted

_MOST_BINS = 10**8  # beyond any total that a state can give
_INDEX_NAME = re.compile(
    r"(?i)|unnamed.*|index|idx|id|row|no\.?|nr\.?|shot|sample|mode|node|vertex|output|input|port"
)
_NO_PATTERN_COUNTS_TO = 16  # a row 0, 1, …, 15 would hold 120 photons
_FLAGS = "--header or --no-header settles it"


def could_be_heading(cells: list[str], width: int) -> bool:
    """Return whether a line is unlike the rows of `width` cells, even if it had a slip."""
    if len(cells) == width:
        return numeric_share(cells) < 0.5 and not all(map(is_damaged, cells))
    if width == 1 and len(cells) == 2 and "." in cells[1] and number(cells[1]) is not None:
        return False
    return number(next(cell for cell in cells if cell)) is None or numeric_share(cells) < 0.5


def _are_ids(cells: list[str]) -> bool:
    """Return whether the cells are whole numbers that all differ."""
    return all(cell.isdecimal() for cell in cells) and 0 < len(set(cells)) == len(cells)


def numbers_columns(cells: list[str], below: list[str], width: int) -> bool:
    """Return whether a line numbers the columns, and leaves a corner for a column of indices."""
    if len(cells) == width - 1 and _are_ids(cells):
        return counts_up(np.array(cells, dtype=float))
    if number(cells[0]) is not None or not _are_ids(cells[1:]):
        return False
    if number(below[0]) is None:  # the rows have names
        return len(cells) == width and not cells[0] and bool(below[0])
    if counts_up(np.array(cells[1:], dtype=float)):
        return width > 2 or not cells[0]
    return len(cells) == width and bool(_INDEX_NAME.fullmatch(cells[0])) and width > 2


def count_headings(lines: list[Line], delimiter: str | None, width: int) -> int:
    """Return how many lines stand above the first row of numbers."""
    for count, ((_, line), (_, below)) in enumerate(itertools.pairwise(lines)):
        cells = split(line, delimiter)
        if not (
            could_be_heading(cells, width) or numbers_columns(cells, split(below, delimiter), width)
        ):
            return count
    return len(lines) - 1


def check_holds_no_data(heading: Line, table: Array, label: str | None, expected: Expected) -> None:
    """Refuse a line above the table that could be one of its rows.

    `label` is the name of the table's first row, if its rows have names. The tests are stricter
    where the table's shape would not show that a row is missing.
    """
    found, width = words(heading[1]), table.shape[-1]
    # `alike` marks the words that resemble numbers, and `decimals` those of them that are not plain
    # digits. `run` is the most such words that stand next to each other.
    alike = [resembles_number(word) for word in found]
    decimals = [like and not word.isdecimal() for word, like in zip(found, alike, strict=True)]
    run = max((len(list(same)) for like, same in itertools.groupby(alike) if like), default=0)
    suspect = 0 < run == len(found) or run >= max(width, 2)
    suspect |= bool(re.match(r"\s*[\[{].*,", heading[1])) and len(found) == width <= 2 * sum(alike)
    suspect |= run > 0 and decimals[0] and not re.search(r"[^\W\d]", heading[1])
    if run and not (expected.kind != "transfer" and expected.confirms(table.shape)):
        suspect |= width == 1 and decimals[-1] and len(found) <= 3 and expected.kind != "samples"
        if label and words(label):  # a named row that lacks a cell, or has several slips
            suspect |= re.sub(r"\d", "", words(label)[0]) == re.sub(r"\d", "", found[0]) != found[0]
            suspect |= any(decimals) and 2 * sum(alike) >= max(width, len(found))
    if run and not expected.confirms(table.shape):
        suspect |= decimals[0] or sum(decimals) >= max(width, 2)
    if suspect:
        raise ValueError(
            f"line {heading[0]}: {quoted(heading[1])} seems to hold data, but is not like the rows "
            "below it; write it as they are written, or start it with # if it is a title"
        )


def is_label(cell: str, strict: bool) -> bool:
    """Return whether a first cell names its row. If `strict`, it must hide no number."""
    if number(cell) is not None or is_damaged(cell):
        return False
    found = words(cell)
    hidden = [word for word in found[1:] if resembles_number(word)]
    hides = len(hidden) > 1 or any(not word.isdecimal() for word in hidden)
    return not (strict and found and (resembles_number(found[0]) or hides))


def first_row_is_header(table: Array, first: Line, request: Request) -> bool:
    """Return whether a first row like 0, 1, 2 only numbers the columns, as pandas does.

    --header and --no-header settle that for --samples, or else for the state's first file. In other
    files they settle only what would be refused. Without them, such a row is treated as follows.

        In samples that have their record, it is a shot.
        In other samples for `validate` and `compare`, it is left out.
        In patterns of 16 or more columns for `probability`, it is a header.
        In patterns of 8 to 15 columns it is refused, and so it is in 3 or more columns if it ends
        at least 2 above every count below. In any other patterns it is one, with a notice.
        In a transfer matrix it is refused, if both readings are possible.
    """
    expected, (rows, columns), (place, line) = request.expected, table.shape, first
    if expected.header is not None and expected.header_is_for_it:
        return expected.header
    if rows < 2 or "." in line or not counts_up(table[0]):
        return False
    if expected.kind in ("square", "graph"):
        return rows == columns + 1
    if expected.kind == "vector":
        return rows == 2 if columns > 1 else expected.length == rows - 1
    last = table[0, -1].real
    if expected.kind == "transfer":
        if last > 1 or not (rows == columns + 1 or (last and _amplifies(table[:, -1]))):
            return bool(last > 1)  # no entry of a transfer matrix exceeds 1
        if expected.header is None:
            raise ValueError(f"line {place}: {line!r} could be a header or the first row; {_FLAGS}")
        return expected.header
    if columns >= 8 or (columns >= 3 and last > table[1:].real.max() + 1):
        # Where each row gets a result of its own, it could have been chosen, unless it is huge.
        if not expected.drops_doubtful_shot and columns < _NO_PATTERN_COUNTS_TO:
            if expected.header is None:
                raise ValueError(
                    f"line {place}: {quoted(line)} could be a header or a pattern; give --header "
                    "if it numbers the columns, and --no-header if it is a pattern"
                )
            return expected.header
        request.notes.append(f"--no-header would make line {place} a shot")
        return True
    if columns > 1:
        fate = "is left out" if expected.drops_doubtful_shot else "is read as a shot"
        request.notes.append(f"line {place} could be a header or a shot, and {fate}; {_FLAGS}")
    return columns > 1 and expected.drops_doubtful_shot


def _amplifies(entries: Array) -> bool:
    """Return whether a row or column is longer than 1, which no transfer matrix allows."""
    return bool(np.linalg.norm(entries) > 1.001)


def are_bins(column: Array) -> bool:
    """Return whether a column holds rising whole numbers, as the totals of a histogram are."""
    is_whole = (column == np.abs(column).round()).all() and column.real.max() < _MOST_BINS
    return bool(is_whole and (np.diff(column.real) > 0).all())


def by_bins(table: Array, corner: str | None) -> list[float]:
    """Return the height of every total, if a histogram's table lists each total beside its height.

    Some totals may be absent. The list is empty for any other table, as for one whose first column
    is named as an index by `corner`, and may then count from 1.
    """
    if len(table) < 2 or table.shape[1] != 2:
        return []
    bins, heights = table.real.T
    if corner is not None and _INDEX_NAME.fullmatch(corner) and counts_up(bins):
        return []
    if counts_up(heights) and not counts_up(bins):
        bins, heights = heights, bins
    return np.bincount(bins.astype(int), heights).tolist() if are_bins(bins) else []


def has_index_column(table: Array, corner: str | None, first_line: int, expected: Expected) -> bool:
    """Return whether the first column numbers the rows. `corner` is its name, if it has one."""
    (rows, columns), first = table.shape, table[:, 0]
    named = corner is not None and bool(_INDEX_NAME.fullmatch(corner))
    if columns < 2:
        return False
    if expected.kind == "samples" and expected.length in (columns, columns - 1):
        rising = (np.diff(first.real) > 0).all()
        return columns != expected.length and (named or bool(rows > 1 and rising))
    are_ids = bool((first == np.abs(first).round()).all()) and len(np.unique(first)) == rows
    if expected.kind in ("square", "graph"):
        return columns == rows + 1 and (counts_up(first) or (named and are_ids))
    if expected.kind == "vector" and rows > 1 and columns == 2:
        return counts_up(first) or (are_ids and corner is not None and named)
    if named and are_ids and (corner == "" or rows != columns or first.real.max() > 1):
        return True
    if expected.kind != "transfer" or not counts_up(first):
        return False
    if first[-1] == 1 and rows > 1 and _amplifies(table[-1]):
        raise ValueError(
            f"line {first_line}: column 1 could be an index or data; delete it if it is an index"
        )
    return bool(first[-1].real > 1)
