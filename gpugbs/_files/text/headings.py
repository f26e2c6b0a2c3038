"""Tell a table's data from the titles, headers and indices around it, and drop no data.

`expected` says what the file should hold (`_files/request.py`). A shape is *confirmed* if one more
row would spoil it, as for a square matrix. The *corner* is the header's cell above a column of
indices.

The `kind` of `expected` is "transfer" (an interferometer's matrix, which may be rectangular),
"square", "graph", "vector" or "samples" (a row of counts for each shot, also called a pattern). Its
`length` is a vector's entries or a shot's counts. A `Line` is a pair of a line's number and its
text, a *slip* is a typing error, and `counts_up` tests for 0, 1, 2, … or 1, 2, 3, …. In examples,
" / " stands for a line break.

`split` cuts a line into its cells at a known delimiter, and `words` cuts it at anything that could
be one. `number` gives a cell's value or None, and `numeric_share` is the share of numbers among the
cells that are not empty. A cell `is_damaged` if it is a decimal with a slip, like "O.1", or marks a
missing value, like "NA". `resembles_number` accepts numbers, those with a slip, and formulas like
"1/sqrt(2)". `quoted` shortens a line and puts it in quotes, for a message.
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
# These are names for a column of indices. The first alternative is the empty name, and the second
# is pandas' "Unnamed: 0".
_INDEX_NAME = re.compile(
    r"(?i)|unnamed.*|index|idx|id|row|no\.?|nr\.?|shot|sample|mode|node|vertex|output|input|port"
)
# A row that counts up through so many columns is taken for a header without asking. The limit is
# chosen: a row 0, 1, …, 15 would hold 120 photons.
_NO_PATTERN_COUNTS_TO = 16
_FLAGS = "--header or --no-header settles it"


def could_be_heading(cells: list[str], width: int) -> bool:
    """Return whether a line is too unlike the rows of `width` cells to be one of them with a slip.

    A line of the full width must be mostly text, like "a,b,c", and not just damaged numbers, like
    "O.1,0.2x". A line of another width may instead begin with text, like "Run 3". But "about 0.1"
    above a single column is kept as a row, so that it is refused and its number is not lost.
    """
    if len(cells) == width:
        return numeric_share(cells) < 0.5 and not all(map(is_damaged, cells))
    if width == 1 and len(cells) == 2 and "." in cells[1] and number(cells[1]) is not None:
        return False
    return number(next(cell for cell in cells if cell)) is None or numeric_share(cells) < 0.5


def _are_ids(cells: list[str]) -> bool:
    """Return whether the cells are whole numbers that all differ."""
    return all(cell.isdecimal() for cell in cells) and 0 < len(set(cells)) == len(cells)


def numbers_columns(cells: list[str], below: list[str], width: int) -> bool:
    """Return whether a line numbers the columns, and leaves a corner for a column of indices.

    `cells` are the line's, `below` are those of the next line, and `width` is the cells in a row.
    Examples are pandas' ",0,1" above "0,.1,.2", and "0,1" above the same row, without a corner.
    """
    if len(cells) == width - 1 and _are_ids(cells):
        return counts_up(np.array(cells, dtype=float))
    # From here on, the corner must be empty or text, and whole numbers must follow it.
    if number(cells[0]) is not None or not _are_ids(cells[1:]):
        return False
    # "n/a,1,2" is a row with a missing value. Only a dash is also usual as the corner of a header.
    if is_damaged(cells[0]) and cells[0].strip("-"):
        return False
    if number(below[0]) is None:  # the rows have names
        return len(cells) == width and not cells[0] and bool(below[0])
    # A word and a single number, like "Run 1", are a title.
    if counts_up(np.array(cells[1:], dtype=float)):
        return width > 2 or not cells[0]
    # Numbers in any order, as in "node,7,3,9", need a corner that is named as an index.
    return len(cells) == width and bool(_INDEX_NAME.fullmatch(cells[0])) and width > 2


def count_headings(lines: list[Line], delimiter: str | None, width: int) -> int:
    """Return how many lines stand above the first row of numbers.

    A `delimiter` of None means any white space, and `width` is the cells in a row. The last line
    always counts as a row.
    """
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
    # The line is suspect if it has only numbers, like "1/4,1/4", or a whole row of them and at
    # least two, like "T = .1 .2".
    suspect = 0 < run == len(found) or run >= max(width, 2)
    # So is a list in brackets of the right width, at least half of it numbers, like "[.1, x]".
    suspect |= bool(re.match(r"\s*[\[{].*,", heading[1])) and len(found) == width <= 2 * sum(alike)
    # So is a line that begins with a decimal and has no letter, like "0.5 -".
    suspect |= run > 0 and decimals[0] and not re.search(r"[^\W\d]", heading[1])
    # These tests apply where a row could be missing, as it could even from a square transfer
    # matrix. The first finds a line like "r = 0.5" above a single column.
    if run and not (expected.kind != "transfer" and expected.confirms(table.shape)):
        suspect |= width == 1 and decimals[-1] and len(found) <= 3 and expected.kind != "samples"
        if label and words(label):  # a named row that lacks a cell, or has several slips
            # Its first word is the label with other digits, like "out0" above "out1". Or it has a
            # decimal, and numbers make up half of both the line and a row.
            suspect |= re.sub(r"\d", "", words(label)[0]) == re.sub(r"\d", "", found[0]) != found[0]
            suspect |= any(decimals) and 2 * sum(alike) >= max(width, len(found))
    # If the shape is not confirmed at all, a decimal at the start suffices, as in "0.5 dB". So does
    # a row's worth of decimals anywhere, as in "a .1 b .2".
    if run and not expected.confirms(table.shape):
        suspect |= decimals[0] or sum(decimals) >= max(width, 2)
    if suspect:
        raise ValueError(
            f"line {heading[0]}: {quoted(heading[1])} seems to hold data, but is not like the rows "
            "below it; write it as they are written, or start it with # if it is a title"
        )


def is_label(cell: str, strict: bool) -> bool:
    """Return whether a first cell names its row. If `strict`, it must hide no number.

    A cell like "mode 3" is always a name. With `strict`, "1/2", "out 0.5" and "out 1 2" are not,
    since they could be data with a formula or a wrong separator in it.
    """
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
        at least 2 above every count below. In other patterns it is data, with a notice.
        In a transfer matrix it is refused if it could be either a header or a row.
        In a square matrix, a graph or a vector, it is a header if there is one row too many.

    `table` still includes that row, and `first` is its line. Samples have their *record* if gpugbs
    wrote them and they are unchanged, and the caller then sets `expected.header` to False.
    `validate` and `compare` set `expected.drops_doubtful_shot`, since one shot fewer does them no
    harm.

    `expected.header` is True for --header, False for --no-header, and None without either.
    `header_is_for_it` marks the one file that the flags are meant for. That is the first of the
    command's files in a fixed order, which starts with the samples. Whatever is added to
    `request.notes` is shown to the user as a warning.
    """
    expected, (rows, columns), (place, line) = request.expected, table.shape, first
    if expected.header is not None and expected.header_is_for_it:
        return expected.header
    # A header has rows below it, and no decimal points. So a row like 0.0, 1.0 is data.
    if rows < 2 or "." in line or not counts_up(table[0]):
        return False
    if expected.kind in ("square", "graph"):
        return rows == columns + 1
    # A header above a row vector makes two rows. Above a column, the header is a lone 0 or 1, which
    # only the expected length can tell from an entry.
    if expected.kind == "vector":
        return rows == 2 if columns > 1 else expected.length == rows - 1
    last = table[0, -1].real
    if expected.kind == "transfer":
        # A row like 0, 1, 2 is a header. A row like 0, 1 is data, unless the rest would be square,
        # or its 1 makes the last column too long for a transfer matrix, as in "0,1 / .5,.5".
        if last > 1 or not (rows == columns + 1 or (last and _amplifies(table[:, -1]))):
            return bool(last > 1)  # no entry of a transfer matrix exceeds 1
        if expected.header is None:
            raise ValueError(f"line {place}: {line!r} could be a header or the first row; {_FLAGS}")
        return expected.header
    # The table holds shots. A real one is unlikely to count up through 8 columns, or through 3 to a
    # count at least 2 above any in the other rows. Those limits are chosen.
    if columns >= 8 or (columns >= 3 and last > table[1:].real.max() + 1):
        # For `probability`, each row gets a result of its own, and the user may have written such a
        # pattern on purpose. So the user must decide, unless the pattern would be huge.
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
    # The length is the Euclidean norm, and one above 1 would create light. The chosen margin of
    # 0.001 allows for entries that were rounded.
    return bool(np.linalg.norm(entries) > 1.001)


def are_bins(column: Array) -> bool:
    """Return whether a column holds rising whole numbers, as the totals of a histogram are."""
    is_whole = (column == np.abs(column).round()).all() and column.real.max() < _MOST_BINS
    return bool(is_whole and (np.diff(column.real) > 0).all())


def by_bins(table: Array, corner: str | None) -> list[float]:
    """Return the height of every total, if a histogram's table lists each total beside its height.

    Some totals may be absent. The list is empty for any other table, as for one whose first column
    is named as an index by `corner`, and may then count from 1.

    A *total* is a shot's number of photons or clicks, and its *height* is how often it occurred.
    "0,700 / 1,250 / 3,50" gives [700, 250, 0, 50].
    """
    if len(table) < 2 or table.shape[1] != 2:
        return []
    bins, heights = table.real.T
    if corner is not None and _INDEX_NAME.fullmatch(corner) and counts_up(bins):
        return []
    # The totals may stand in the second column.
    if counts_up(heights) and not counts_up(bins):
        bins, heights = heights, bins
    return np.bincount(bins.astype(int), heights).tolist() if are_bins(bins) else []


def has_index_column(table: Array, corner: str | None, first_line: int, expected: Expected) -> bool:
    """Return whether the first column numbers the rows. `corner` is its name, if it has one.

    `corner` is "" for an empty cell of the header, and None if there is no header. `first_line` is
    the number of the first row's line, for the message.
    """
    (rows, columns), first = table.shape, table[:, 0]
    named = corner is not None and bool(_INDEX_NAME.fullmatch(corner))
    if columns < 2:
        return False
    # Shots have an index only if there is one column too many, and it is named so or rises.
    if expected.kind == "samples" and expected.length in (columns, columns - 1):
        rising = (np.diff(first.real) > 0).all()
        return columns != expected.length and (named or bool(rows > 1 and rising))
    # `are_ids` says that the column holds whole numbers from 0 up, which all differ.
    are_ids = bool((first == np.abs(first).round()).all()) and len(np.unique(first)) == rows
    if expected.kind in ("square", "graph"):
        return columns == rows + 1 and (counts_up(first) or (named and are_ids))
    if expected.kind == "vector" and rows > 1 and columns == 2:
        return counts_up(first) or (are_ids and corner is not None and named)
    # In a square table, a column of 0 and 1 under a name like "input" may be data, as it is in
    # "input,b / 1,0 / 0,1". Otherwise the name makes it an index, and an empty corner always does.
    if named and are_ids and (corner == "" or rows != columns or first.real.max() > 1):
        return True
    if expected.kind != "transfer" or not counts_up(first):
        return False
    # The column counts up in a transfer matrix, whose entries cannot exceed 1. So it is an index if
    # it reaches 2. If it is just 0, 1, it is data, unless the 1 makes the last row too long, as in
    # "0,.5,.1 / 1,.2,.3".
    if first[-1] == 1 and rows > 1 and _amplifies(table[-1]):
        raise ValueError(
            f"line {first_line}: column 1 could be an index or data; delete it if it is an index"
        )
    return bool(first[-1].real > 1)
