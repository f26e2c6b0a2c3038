"""Read a table that has one row on each line: find its delimiter, its numbers and its labels."""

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

_ROW_START = re.compile(r"\W*\d[\d.eE+-]*[,;|\t]")
_DELIMITERS = (";", "\t", ",", "|")


def _find_delimiter(lines: list[Line], expected: Expected) -> str | None:
    """Return the delimiter that makes most cells numbers. None stands for any white space."""
    sample = [line for _, line in lines[-8:] if re.search(r"\d|true|false", line, re.IGNORECASE)]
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
    """Return whether lines like 0,5 are one column of numbers rather than two."""
    data = [(place, line.strip()) for place, line in lines if number(line) is not None]
    has_points = any("." in line for _, line in data) or any(
        "." in line and _ROW_START.match(line) for _, line in lines
    )
    if not data or number(lines[-1][1]) is None or has_points:
        return False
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
    """Return how many cells most of the last rows have, up to and including their last number."""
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
    """Read the rows with numpy. Return None unless these columns hold only real numbers."""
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
    """
    if (table := _parse_quickly(lines, delimiter, columns)) is not None:
        return table
    table = np.empty((len(lines), len(columns)), dtype=complex)
    for row, (place, line) in enumerate(lines):
        cells = split(line, delimiter)
        if 0 < row < len(lines) - 1 and not any(map(resembles_number, cells)):
            raise NoTable(
                f"line {place}: {quoted(line)} stands between the rows, as above a second table; "
                "save each table in a file of its own"
            )
        for column in columns[: max(0, len(cells) - columns.start)]:
            if (value := finite_number(cells[column])) is None:
                raise NoTable(f"line {place}, column {column + 1}: {complaint(cells[column])}")
            table[row, column - columns.start] = value
        remarks = cells[columns.stop :]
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
    """

    def __init__(self, text: Text, request: Request) -> None:
        self.request, self.expected, self.comments = request, request.expected, text.comments
        self.delimiter = _find_delimiter(text.lines, self.expected)
        self.width = _find_width(text.lines, self.delimiter)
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
        named = len(self.cells(self.above[-1])) if self.above and self.delimiter else 0
        columns = range(bool(self.row_names), self.width)
        self.values = _parse(self.lines, self.delimiter, columns, named)
        # Other tables hold no thousands.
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
        values = breaks.interpret(self.values, self.lines, self.comments, has_labels, self.request)
        labels.check_remarks([*self.above, *self.comments], values, self.request)
        if self.skipped:
            self.request.notes.insert(0, f"skipped {', '.join(self.skipped)}")
        return values

    def _check_thousands(self) -> None:
        """Refuse a cell like 1,500 if it is in doubt. Most tables are not cut into cells for it."""
        text = "\n".join(line for _, line in self.lines)
        has_commas = '"' in text if self.delimiter == "," else "," in text
        if (has_commas or (self.delimiter == ";" and "." in text)) and THOUSANDS.search(text):
            first = bool(self.row_names)
            rows = [(line[0], self.cells(line)[first : self.width]) for line in self.lines]
            check_thousands(rows, self.delimiter)

    def _check_remark_names(self) -> None:
        """Refuse a header like m0, m1, m2 above two columns, since the third is missing."""
        last, beyond = self.cells(self.above[-1])[self.width - 1 : self.width + 1]
        if re.sub(r"\d+", "0", last) == re.sub(r"\d+", "0", beyond) and re.search(r"\d", last):
            raise ValueError(
                f"line {self.above[-1][0]} names a column {beyond!r} that holds no numbers; "
                "fill it in, or delete its name"
            )

    def _find_row_names(self) -> None:
        """Take the first column for the rows' names, if all of its cells are text."""
        expected, rows = self.expected, len(self.lines)
        is_samples = expected.kind == "samples"
        strict = not (is_samples or expected.confirms((rows, self.width - 1)))
        strict |= expected.kind == "transfer"
        names = []
        for line in self.lines[: 64 if is_samples else rows] if self.width > 1 else []:
            names.append(self.cells(line)[0])
            if not headings.is_label(names[-1], strict):
                return
        self.row_names = names

    def _find_header(self) -> None:
        """Take the columns' names from the last line above the numbers, or from the first row."""
        expected, named_rows = self.expected, bool(self.row_names)
        for line in reversed(self.above):
            if re.search(r"\w", line[1]):  # and not a rule, as under a Markdown header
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
        has_header = len(self.cells(self.header)) >= self.width if self.header else False
        has_header |= self._header_numbers_columns()
        if has_header and expected.header is False and expected.header_is_for_it:
            assert self.header is not None
            raise ValueError(f"line {self.header[0]} holds labels, though --no-header was given")
        if not has_header and headings.first_row_is_header(
            self.values, self.lines[0], self.request
        ):
            if len(self.lines) < 2:
                raise ValueError("it holds nothing below its header")
            self.header, self.column_names = self.lines[0], self.cells(self.lines[0])
            self.skipped.append(f"line {self.header[0]} as a header ({quoted(self.header[1])})")
            self.values, self.lines = self.values[1:], self.lines[1:]
            self.row_names = self.row_names[named_rows:]

    def _header_numbers_columns(self) -> bool:
        """Return whether the header is like pandas' `,0,1,2`."""
        if self.header is None or self.header not in self.above:
            return False
        below = self.cells(self.lines[0])
        return headings.numbers_columns(self.cells(self.header), below, self.width)

    def _find_index(self) -> None:
        """Take a first column that numbers the rows off the numbers."""
        corner = self.column_names[0] if self.column_names else None
        if corner == "" and self.header and len(self.cells(self.header)) < self.width:
            stems = {re.sub(r"\d+$", "0", name) for name in self.column_names[1:]}
            is_series = self.width > 2 and len(stems) == 1 and stems.pop().endswith("0")
            corner = "" if is_series or self._header_numbers_columns() else None  # or a title
        first_line = self.lines[0][0]
        if self.row_names:
            if any(self.row_names):
                self.skipped.append(f"column 1 as the rows' names ({quoted(self.row_names[0])}, …)")
        elif self.expected.is_histogram and (heights := headings.by_bins(self.values, corner)):
            self.values = np.array(heights)[:, None]
            self.row_names = [str(each) for each in range(len(self.values))]
        elif headings.has_index_column(self.values, corner, first_line, self.expected):
            self.skipped.append("column 1 as an index")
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
                has_gap = line[1].endswith(",") and not self.lines[0][1].endswith(",")
                if label is None or has_gap:
                    raise ValueError(
                        f"line {line[0]}: {quoted(line[1])} is neither a whole row nor the header "
                        "of a table with an index; complete it, or delete it"
                    )
            else:
                headings.check_holds_no_data(line, self.values, label, self.expected)
            is_header = line is self.header and (numbers_columns or all(self.column_names))
            role = "header" if is_header else "title"
            self.skipped.insert(index, f"line {line[0]} as a {role} ({quoted(line[1])})")

    def _check_names(self) -> None:
        """Check the order of the names of rows and columns, and join real and imaginary parts."""
        expected, columns = self.expected, self.column_names
        place = f"line {self.header[0]}" if self.header else ""
        before = [comment for comment in self.comments if comment[0] < self.lines[0][0]]
        if before and not (columns and all(columns)):  # as numpy.savetxt writes a header
            names = split(before[-1][1], self.delimiter)[-self.values.shape[1] :]
            is_whole = len(split(before[-1][1], self.delimiter)) in (self.width, len(names))
            if is_whole and len(names) == self.values.shape[1] and not numeric_share(names):
                columns, place = names, f"line {before[-1][0]}"
        rows = [] if expected.kind == "samples" else self.row_names
        row_place = f"line {self.lines[0][0]} and below"
        if (
            expected.kind in ("square", "graph")
            and rows != columns
            and sorted(rows) == sorted(columns)
        ):
            raise ValueError(f"{place}: the columns are in another order than the rows; sort both")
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
