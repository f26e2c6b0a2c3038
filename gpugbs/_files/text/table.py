"""Read a table that has one row on each line: find its delimiter, its numbers and its labels.

A `Line` is a pair of a line's number and its text, and a `Text` holds a file's lines and its
comments. `expected` says what the file should hold (`_files/request.py`). Its `kind` is "transfer"
(a matrix that may be rectangular), "square", "graph", "vector" or "samples" (a row of counts for
each shot). `NoTable` is a ValueError that no later line of the file could put right.

The delimiter and the width are judged by the last eight lines, since titles stand at the top. The
size of that sample is chosen. In examples, " / " stands for a line break.

These functions of `cells.py` serve throughout:

- `split` cuts a line into cells, and drops any empty ones at its end.
- `number` gives a cell's complex value, or None. It also reads decimal commas, true and false.
  `finite_number` gives None for infinities and NaN too.
- `numeric_share` is the share of numbers among the cells that are not empty.
- `resembles_number` also accepts a formula or a slip, like 1/2, O.l or 1.5dB.
- `complaint` words why a cell cannot be read, and what to write instead.

`quoted` shortens a text and puts it in quotes for a message. The *notice* is the one warning that
is made from `request.notes` once the file has been read.
"""

import re
from collections import Counter

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files.request import Expected, Request
from gpugbs._files.text import breaks, headings, labels
from gpugbs._files.text.cells import (
    THOUSANDS,
    check_thousands,
    complaint,
    counts_up,
    finite_number,
    number,
    numeric_share,
    real_if_possible,
    resembles_number,
    split,
)
from gpugbs._files.text.lines import Line, NoTable, Text, quoted

# A line that begins with a number and a delimiter, like "0.5," or "-1e3;", is a row and no title.
_ROW_START = re.compile(r"\W*\d[\d.eE+-]*[,;|\t]")
# Among delimiters that do equally well the first wins, so "0,5;1,5" is cut at its semicolon.
_DELIMITERS = (";", "\t", ",", "|")


def _find_delimiter(lines: list[Line], expected: Expected) -> str | None:
    """Return the delimiter that makes most cells numbers. None stands for any white space."""
    sample = [line for _, line in lines[-8:] if re.search(r"\d|true|false", line, re.IGNORECASE)]
    # A delimiter is a candidate only if it stands in the last line with a number, or in a clear
    # row. Each is then scored on the first 64 cells of every line, which saves time on wide tables.
    data = "".join(line.strip() for line in sample if line is sample[-1] or _ROW_START.match(line))
    present: list[str | None] = [delimiter for delimiter in _DELIMITERS if delimiter in data]
    best = max(
        [*present, None],
        key=lambda d: numeric_share([cell for line in sample for cell in split(line, d)[:64]]),
    )
    if best == "," and expected.kind == "vector" and _has_decimal_commas(lines, expected):
        return None
    return best


def _has_decimal_commas(lines: list[Line], expected: Expected) -> bool:
    """Return whether lines like 0,5 are one column of numbers rather than two.

    "0,5 / 0,25" is one column. "0,5 / 1,3" is refused, since it could also be an index and a value.
    For a histogram (`expected.is_histogram`) it is two columns, a total and how often it occurred.
    """
    # `number` reads a comma as a decimal point, so these are the lines that could be one number.
    data = [(place, line.strip()) for place, line in lines if number(line) is not None]
    has_points = any("." in line for _, line in data) or any(
        "." in line and _ROW_START.match(line) for _, line in lines
    )
    if not data or number(lines[-1][1]) is None or has_points:
        return False
    # A line without a comma would show that there is one column. If all have one, look at the
    # numbers before and after it. `are_bins` tests for rising whole numbers, and `counts_up` for 0,
    # 1, 2, … or 1, 2, 3, ….
    # A histogram's totals may rise before the comma, or count up after it.
    if all("," in line for _, line in data):
        before = np.array([number(line.split(",")[0]) or 0 for _, line in data])
        after = np.array([number(line.split(",")[1]) or 0 for _, line in data])
        is_table = len(data) > 1 and (headings.are_bins(before) or counts_up(after))
        if expected.is_histogram and is_table:
            return False
        if len(data) == 1 or counts_up(before):
            raise ValueError(
                f"line {data[0][0]}: {data[0][1]!r} could be one number or two; "
                "write a decimal point, or separate columns with semicolons"
            )
    return True


def _find_width(lines: list[Line], delimiter: str | None) -> int:
    """Return how many cells most of the last rows have, up to and including their last number.

    The row "out1,.1,.2,good" has the width 3, so its name counts and its remark does not. A line is
    taken for a row if it begins with a number, or if at least half of its cells are numbers.
    """
    widths = []
    for _, line in reversed(lines[-8:]):
        cells = split(line, delimiter)
        numeric = [number(cell) is not None for cell in cells]
        if any(numeric) and (numeric[0] or numeric_share(cells) >= 0.5):
            widths.append(len(cells) - numeric[::-1].index(True))
    if not widths:
        place = f"; line {lines[-1][0]} is {quoted(lines[-1][1])}" if lines else ""
        raise NoTable(f"it holds no table of numbers{place}")
    return Counter(widths).most_common(1)[0][0]


def _parse_quickly(lines: list[Line], delimiter: str | None, columns: range) -> Array | None:
    """Read the rows with numpy. Return None unless these columns hold only real numbers.

    `columns` starts at 1 if the rows have names, and otherwise at 0. numpy reads each name as 0,
    and that column is then cut off. Commas that are not the delimiter are decimal ones.
    """
    ending = " \t" + (delimiter or "")
    rows = (line.rstrip(ending) for _, line in lines)
    try:
        table = np.loadtxt(
            rows if delimiter == "," else (row.replace(",", ".") for row in rows),
            delimiter=delimiter,
            converters={0: lambda _: 0} if columns.start else None,
            quotechar='"',
            comments=None,
            ndmin=2,
        )
    except ValueError:
        return None
    is_whole = table.shape == (len(lines), columns.stop) and np.isfinite(table).all()
    return table[:, columns.start :] if is_whole else None


def _parse(lines: list[Line], delimiter: str | None, columns: range, named: int) -> Array:
    """Return the numbers in these columns.

    `named` is the number of cells in the header. Remarks may follow the numbers in the columns that
    it names.

    `columns` starts at 1 if the rows have names. What numpy cannot read is read cell by cell, which
    handles complex numbers and remarks, and can name the place of a fault.
    """
    if (table := _parse_quickly(lines, delimiter, columns)) is not None:
        return table
    table = np.empty((len(lines), len(columns)), dtype=complex)
    for row, (place, line) in enumerate(lines):
        cells = split(line, delimiter)
        # Text in the first or the last row separates no tables. It is refused below, by its cell.
        if 0 < row < len(lines) - 1 and not any(map(resembles_number, cells)):
            raise NoTable(
                f"line {place}: {quoted(line)} stands between the rows, as above a second table; "
                "save each table in a file of its own"
            )
        # A short row is read as far as it goes, and refused below.
        for column in columns[: max(0, len(cells) - columns.start)]:
            if (value := finite_number(cells[column])) is None:
                raise NoTable(f"line {place}, column {column + 1}: {complaint(cells[column])}")
            table[row, column - columns.start] = value
        remarks = cells[columns.stop :]
        # Further cells are remarks if the header names them, and none looks or begins like a
        # number.
        is_remark = len(cells) <= named and not any(
            re.match(r"\W*\d", text) or resembles_number(text) for text in remarks
        )
        if remarks and not is_remark and remarks[0] and number(remarks[0]) is None:
            raise NoTable(f"line {place}, column {columns.stop + 1}: {complaint(remarks[0])}")
        if len(cells) < columns.stop or (remarks and not is_remark):
            raise NoTable(
                f"line {place} has {len(cells)} cells where other lines have {columns.stop}; "
                "give every row the same cells, with the same separator"
            )
    return real_if_possible(table)


class _Table:
    """A table is read in steps, each of which takes some labels off the numbers.

    `above` holds the lines above the numbers, and `lines` the rows. `skipped` collects what the
    notice will name.

    `width` is the number of cells in a row, with its name or index and without remarks. `values`
    holds the numbers that are left after each step. `header` is the line that names the columns,
    and `column_names` and `row_names` are empty where the file has none.
    """

    def __init__(self, text: Text, request: Request) -> None:
        self.request, self.expected, self.comments = request, request.expected, text.comments
        self.delimiter = _find_delimiter(text.lines, self.expected)
        self.width = _find_width(text.lines, self.delimiter)
        # This is the number of lines, such as titles and a header, above the first row of numbers.
        count = headings.count_headings(text.lines, self.delimiter, self.width)
        self.above, self.lines = text.lines[:count], text.lines[count:]
        self.header: Line | None = None
        self.column_names: list[str] = []
        self.row_names: list[str] = []
        self.skipped: list[str] = []

    def cells(self, line: Line) -> list[str]:
        """Cut a line at the table's delimiter."""
        return split(line[1], self.delimiter)

    def read(self) -> Array:
        """Take every step, and return the numbers."""
        self._find_row_names()
        # `named` counts the header's cells. With only spaces between cells, the words of a title
        # could pass for names, so it is then 0 and no remarks are allowed.
        named = len(self.cells(self.above[-1])) if self.above and self.delimiter else 0
        columns = range(bool(self.row_names), self.width)
        self.values = _parse(self.lines, self.delimiter, columns, named)
        # Only weights and counts are expected to reach the thousands, where 1,500 could be 1500.
        if self.expected.kind in ("graph", "samples") or self.expected.is_histogram:
            self._check_thousands()
        self._find_header()
        self._find_index()
        self._check_headings()
        self._check_names()
        if named > self.width:
            self._check_remark_names()
            self.skipped.append(f"column {self.width + 1} and any after it as remarks")
        has_labels = self.header is not None or any(self.row_names)
        # This judges the blank lines and comments between the rows. It refuses a file in which they
        # set two tables apart, and folds shots that have one count on each line into rows. With
        # `has_labels`, a matrix is taken for two only if each part also has a comment above it.
        values = breaks.interpret(self.values, self.lines, self.comments, has_labels, self.request)
        # This refuses real numbers whose titles or comments say that they are something else, as
        # "re and im alternate" does. The `values` show whether they are real, and whether their
        # shape allows that.
        labels.check_remarks([*self.above, *self.comments], values, self.request)
        if self.skipped:
            self.request.notes.insert(0, f"skipped {', '.join(self.skipped)}")
        return values

    def _check_thousands(self) -> None:
        """Refuse a cell like 1,500 if it could mean either 1.5 or 1500."""
        # Cutting every line into cells is slow, so the whole text is first searched for such a one.
        text = "\n".join(line for _, line in self.lines)
        # If commas are the delimiter, only a quoted cell can hold one.
        has_commas = '"' in text if self.delimiter == "," else "," in text
        # THOUSANDS matches 1,500 and 12.345. Semicolons as the delimiter suggest a country where a
        # point groups digits. `check_thousands` lets such cells pass if another, like 0,25, shows
        # that the mark is a decimal one.
        if (has_commas or (self.delimiter == ";" and "." in text)) and THOUSANDS.search(text):
            first = bool(self.row_names)
            rows = [(line[0], self.cells(line)[first : self.width]) for line in self.lines]
            check_thousands(rows, self.delimiter)

    def _check_remark_names(self) -> None:
        """Refuse a header like m0, m1, m2 above two columns, since the third is missing.

        The first column beyond the numbers would pass for remarks. It does not if its name differs
        from the one before only in its digits.
        """
        last, beyond = self.cells(self.above[-1])[self.width - 1 : self.width + 1]
        if re.sub(r"\d+", "0", last) == re.sub(r"\d+", "0", beyond) and re.search(r"\d", last):
            raise ValueError(
                f"line {self.above[-1][0]} names a column {beyond!r} that holds no numbers; "
                "fill it in, or delete its name"
            )

    def _find_row_names(self) -> None:
        """Take the first column for the rows' names, if all of its cells are text or empty."""
        expected, rows = self.expected, len(self.lines)
        is_samples = expected.kind == "samples"
        # Names like "1/2" could be data, and `strict` does not accept those. They are safe for
        # shots, whose counts are never written so, and where the other columns already have the
        # expected shape. A transfer matrix may have any shape, so it is always strict.
        # `confirms` tells whether a shape is a square matrix or a vector of the expected length.
        strict = not (is_samples or expected.confirms((rows, self.width - 1)))
        strict |= expected.kind == "transfer"
        names = []
        # Shots may be very many, so only the first 64 names are looked at, and kept.
        for line in self.lines[: 64 if is_samples else rows] if self.width > 1 else []:
            names.append(self.cells(line)[0])
            # A label, like "mode 3", is a cell that is neither a number nor a mistyped one.
            if not headings.is_label(names[-1], strict):
                return
        self.row_names = names

    def _find_header(self) -> None:
        """Take the columns' names from the last line above the numbers, or from the first row."""
        expected, named_rows = self.expected, bool(self.row_names)
        for line in reversed(self.above):
            if re.search(r"\w", line[1]):  # and not a rule, as under a Markdown header
                # A header may lack the cell above the rows' names, as R writes it, and may have
                # further cells above remarks. A line of any other width is a title.
                names = self.cells(line)
                if (
                    len(names) == self.width - 1
                    or len(names) == self.width
                    or (self.delimiter and len(names) > self.width)
                ):
                    self.header = line
                    self.column_names = (
                        ["", *names] if len(names) < self.width else names[: self.width]
                    )
                break
        # A line that is one cell short may still be a title, unless it numbers the columns. Without
        # a sure header, the first row of numbers may be one, like 0,1,2.
        has_header = len(self.cells(self.header)) >= self.width if self.header else False
        has_header |= self._header_numbers_columns()
        # `expected.header` is False under --no-header. That flag is meant for one of a command's
        # files, and `header_is_for_it` says whether it is this one.
        if has_header and expected.header is False and expected.header_is_for_it:
            assert self.header is not None
            raise ValueError(f"line {self.header[0]} holds labels, though --no-header was given")
        # `first_row_is_header` judges a row like 0,1,2 by that flag, by --header and by the kind
        # of file. It may refuse one that is in doubt.
        if not has_header and headings.first_row_is_header(
            self.values, self.lines[0], self.request
        ):
            if len(self.lines) < 2:
                raise ValueError("it holds nothing below its header")
            self.header, self.column_names = self.lines[0], self.cells(self.lines[0])
            self.skipped.append(f"line {self.header[0]} as a header ({quoted(self.header[1])})")
            self.values, self.lines = self.values[1:], self.lines[1:]
            # If the rows have names, the first goes with its row (True counts as 1).
            self.row_names = self.row_names[named_rows:]

    def _header_numbers_columns(self) -> bool:
        """Return whether the header is like pandas' `,0,1,2`.

        That is a line above the rows which numbers all columns but the first. Its cell for that one
        is empty, text or missing, so the first column should hold an index or the rows' names.
        """
        if self.header is None or self.header not in self.above:
            return False
        # The first row shows whether the rows have names.
        below = self.cells(self.lines[0])
        return headings.numbers_columns(self.cells(self.header), below, self.width)

    def _find_index(self) -> None:
        """Take a first column that numbers the rows off the numbers.

        A histogram's *total* is a shot's number of photons or clicks, and its *height* is how often
        that occurred. `by_bins` turns "0,700 / 1,250 / 3,50" into [700, 250, 0, 50], and gives an
        empty list for a table of another form. `has_index_column` judges the first column by its
        name and its numbers, and needs `first_line` only for a message.
        """
        # The *corner* is the header's cell above the first column. An empty one suggests an index.
        corner = self.column_names[0] if self.column_names else None
        # The line is one cell short, so `_find_header` made up the empty corner. That is believed
        # only if the names are a series, like m0,m1, or number the columns.
        if corner == "" and self.header and len(self.cells(self.header)) < self.width:
            stems = {re.sub(r"\d+$", "0", name) for name in self.column_names[1:]}
            is_series = self.width > 2 and len(stems) == 1 and stems.pop().endswith("0")
            corner = "" if is_series or self._header_numbers_columns() else None  # or a title
        first_line = self.lines[0][0]
        if self.row_names:
            if any(self.row_names):
                self.skipped.append(f"column 1 as the rows' names ({quoted(self.row_names[0])}, …)")
        # A histogram that lists each total beside its height becomes one column of heights. The
        # totals serve as the rows' names.
        elif self.expected.is_histogram and (heights := headings.by_bins(self.values, corner)):
            self.values = np.array(heights)[:, None]
            self.row_names = [str(each) for each in range(len(self.values))]
        elif headings.has_index_column(self.values, corner, first_line, self.expected):
            self.skipped.append("column 1 as an index")
            # The indices become the rows' names, whose order is checked later. Shots may come in
            # any order, so one name is enough for them.
            ids = self.values[: 1 if self.expected.kind == "samples" else None, 0].real
            self.row_names, self.values = [f"{each:.0f}" for each in ids], self.values[:, 1:]
        if self.row_names:
            self.column_names = self.column_names[1:]

    def _check_headings(self) -> None:
        """Refuse a line above the numbers that could be a row, and note the others."""
        label = self.row_names[0] if self.row_names else None
        numbers_columns = self._header_numbers_columns() and label is not None
        for index, line in enumerate(self.above):
            if line is self.header and self._header_numbers_columns():
                # A line that numbers the columns needs an index or names below it. And one like
                # "0," is a row that lacks its last value, unless the rows end in a comma too.
                has_gap = line[1].endswith(",") and not self.lines[0][1].endswith(",")
                if label is None or has_gap:
                    raise ValueError(
                        f"line {line[0]}: {quoted(line[1])} is neither a whole row nor the header "
                        "of a table with an index; complete it, or delete it"
                    )
            else:
                # This refuses a title or header whose words look too much like a row of numbers. It
                # compares them with `label`, since "out0" above "out1" may be a damaged row. The
                # shape of `values` says how long a row is, and whether one could be missing.
                headings.check_holds_no_data(line, self.values, label, self.expected)
            # The role only words the notice. A line that leaves a column unnamed is called a title,
            # unless it numbers the columns.
            is_header = line is self.header and (numbers_columns or all(self.column_names))
            role = "header" if is_header else "title"
            # These come first in the notice, in the order of the file.
            self.skipped.insert(index, f"line {line[0]} as a {role} ({quoted(line[1])})")

    def _check_names(self) -> None:
        """Check the order of the names of rows and columns, and join real and imaginary parts.

        `check_order` refuses names like m2, m0, m1, since the file's order is what counts, and
        names like x1, p1, x2, p2 if another order of quadratures was stated. `check_row_parts`
        refuses rows that are named as real and imaginary parts. `join_parts` turns columns like
        re0, im0 into one complex column. Each `place` says where the names stand, for the messages.
        """
        expected, columns = self.expected, self.column_names
        place = f"line {self.header[0]}" if self.header else ""
        before = [comment for comment in self.comments if comment[0] < self.lines[0][0]]
        if before and not (columns and all(columns)):  # as numpy.savetxt writes a header
            # The last comment above the rows, like "# in0 in1", gives the names if it has one for
            # each column, with or without the index, and none is a number.
            names = split(before[-1][1], self.delimiter)[-self.values.shape[1] :]
            is_whole = len(split(before[-1][1], self.delimiter)) in (self.width, len(names))
            if is_whole and len(names) == self.values.shape[1] and not numeric_share(names):
                columns, place = names, f"line {before[-1][0]}"
        # The order of shots does not matter.
        rows = [] if expected.kind == "samples" else self.row_names
        row_place = f"line {self.lines[0][0]} and below"
        if (
            expected.kind in ("square", "graph")
            and rows != columns
            and sorted(rows) == sorted(columns)
        ):
            raise ValueError(f"{place}: the columns are in another order than the rows; sort both")
        # A graph's nodes may have any numbers in any order, like 7, 3, 9, if its rows and columns
        # agree. But numbers like 2, 0, 1 look like those of modes, and so they must be sorted.
        numbers = sorted(int(digits) for name in rows for digits in re.findall(r"\d+", name))
        if not (expected.kind == "graph" and rows == columns and not counts_up(np.array(numbers))):
            labels.check_order(columns, place, "columns", expected)
            labels.check_order(rows, row_place, "rows", expected)
        if expected.kind != "samples":
            labels.check_row_parts(rows, row_place, self.request)
            self.values = labels.join_parts(self.values, columns, place, self.request)


def read(text: Text, request: Request) -> Array:
    """Return the numbers of the table, without its titles and labels."""
    return _Table(text, request).read()
