"""Read arrays in brackets, as numpy, Python, MATLAB, Julia and Mathematica write them.

A `Line` is a pair of a line's number and its text. A `Text` has a file's `lines` of content, and
apart from them the `comments` that fill a whole line. `request.expected` says what the file should
hold (`_files/request.py`). Its `kind` is "vector", "samples" (a row of counts for each shot) or a
kind of matrix, and for samples its `length` is the counts in a shot. `request.notes` collects
remarks for the user.

`finite_number` reads one entry as a complex number, or returns None if it is no finite number, and
`complaint` then words the reason. `quoted` shortens a text and puts it in quotes, for a message.
"""

import re
from typing import NoReturn

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files.request import Request
from gpugbs._files.text import headings, labels
from gpugbs._files.text.cells import complaint, finite_number, real_if_possible
from gpugbs._files.text.lines import Line, Text, quoted

# This is the left side of an assignment, like "U = ", "U <- ", "U: " or C's "double U[2][2] = ".
# Its one group is the name.
_NAME = r"(?:\w+ +)*?([A-Za-z_][\w.]*)(?:\[\d*\])*\s*(?:=|<-|:=|:)\s*"
# This is all that may stand before an array's first bracket. That is a name if there is one, and
# then perhaps a call like "np.array(" or one of Julia's types, like ComplexF64.
_OPENING = re.compile(rf"[\s,;]*(?:{_NAME})?(?:[\w.]+\(\s*|(?:Complex)?F(?:loat)?\d\d)?(?=[\[{{])")
# After its brackets, an array's first line goes on with a number or ends. So "[Run 3]" is a title.
_FIRST_LINE = re.compile(_OPENING.pattern + r"[\s\[{(\"']*($|[-+.\d]|(?i:true|false))")
# This is the end of a call after the array's last bracket, like ", dtype=float)".
_CLOSING = re.compile(r"(\s*,\s*dtype=[\w.'\"]+)?\s*\)?")
# This is a statement without brackets, like "n = 2". Its groups are the name and the value.
_SCALAR = re.compile(rf"[\s,;]*{_NAME}([^\s;\[{{]+)")
_BRACKET = re.compile(r"[\[\]{}]")
# This is the space that numpy may print inside one complex number, as in "1. +2.j".
_NUMPY_GAP = re.compile(r"(?<=[\d.]) +(?=[+-][\d.][\d.e+-]*j)")
# This is one line of two or more numbers that all have both parts with their points, as numpy
# prints complex numbers. In MATLAB's [1 -2j], the same gap would separate two entries.
_NUMPY_ROW = re.compile(r"( *-?\d+\.\d*(e[+-]\d+)? *[+-]\d+\.\d*(e[+-]\d+)?j){2,} *")
_TITLES = 50  # the lines among which the first bracket is looked for, a chosen number


def first_line(lines: list[Line]) -> int | None:
    """Return the index of the line that opens an array, or None if the file has another form."""
    for index, (_, line) in enumerate(lines[:_TITLES]):
        if _FIRST_LINE.match(line):
            is_open = len(re.findall(r"[\[{]", line)) > len(re.findall(r"[\]}]", line))
            last = lines[-1][1]
            # A title like "[1] Smith" also matches. So the line must leave a bracket open or be the
            # last, or else the last line must end a list or be an assignment.
            if is_open or index == len(lines) - 1 or re.search(r"[\]}][\s),]*$|=", last):
                return index
    return None


class _Parser:
    """This parser reads statements like `U = [1 2; 3 4]`, and evaluates nothing.

    It works on `text`, which is the lines joined together. `at` and `start` are indices into that.
    """

    def __init__(self, lines: list[Line], request: Request) -> None:
        self.lines, self.expected = lines, request.expected
        self.text = "\n".join(line for _, line in lines).rstrip(" \t,;")

    def fail(self, at: int, cause: str) -> NoReturn:
        """Refuse the file, naming the line that holds the character at index `at`."""
        raise ValueError(f"line {self.lines[self.text.count(chr(10), 0, at)][0]}: {cause}")

    def statements(self) -> dict[str, Array]:
        """Return each array under its name. Unnamed lists are the rows of one table, named ''."""
        arrays: dict[str, Array] = {}
        rows: list[Array] = []
        at = 0
        while at < len(self.text):
            if opening := _OPENING.match(self.text, at):
                name, start = opening[1], opening.end()
                array, end = self._list(start, depth=0)
                closing = _CLOSING.match(self.text, end)
                at = closing.end() if closing else end
            elif (scalar := _SCALAR.match(self.text, at)) and finite_number(scalar[2]) is not None:
                name, start, at = scalar[1], scalar.start(1), scalar.end()
                array = np.array(finite_number(scalar[2]))
            else:
                rest = self.text[at:].lstrip()
                self.fail(
                    len(self.text) - len(rest),
                    f"{quoted(rest.partition(chr(10))[0])} follows an array, and is not "
                    "evaluated; save the numbers themselves",
                )
            # A file has either arrays with different names, or one unnamed table, or unnamed rows
            # like "[1, 2]" above "[3, 4]". `unnamed_too` is not empty if named and unnamed ones
            # would mix.
            unnamed_too = arrays if name is None else rows
            if unnamed_too or name in arrays or (rows and max(array.ndim, rows[0].ndim) > 1):
                self.fail(start, "a second table begins here; save each in a file of its own")
            if name is None:
                self._append(rows, array, start)
            else:
                arrays[name] = array
        return arrays or {"": np.array(rows) if len(rows) > 1 else rows[0]}

    def _append(self, rows: list[Array], row: Array, at: int) -> None:
        """Add a row, which must be as long as the first."""
        if rows and row.shape != rows[0].shape:
            self.fail(at, f"a row has {row.size} entries where the first has {rows[0].size}")
        rows.append(row)

    def _list(self, start: int, depth: int) -> tuple[Array, int]:
        """Return the array whose bracket opens at `start`, and the index at which it ends.

        `depth` counts the brackets around it. A pair of brackets holds either numbers alone or
        further lists alone, which are its rows.
        """
        rows: list[Array] = []
        at = start + 1
        # A table needs two levels, and shots × 1 × modes three. This allows four, the depths 0 to
        # 3, and so also bounds the recursion.
        if depth > 3:
            self.fail(start, "the brackets are nested too deeply for a table")
        while bracket := _BRACKET.search(self.text, at):
            between, closes = self.text[at : bracket.start()], bracket[0] in "]}"
            # A bracket of the other kind, as in "[1, 2}", does not close this one.
            if closes and self.text[start] + bracket[0] not in ("[]", "{}"):
                break
            if closes and not rows:
                return self._numbers(between, at, depth), bracket.end()
            if stray := between.strip(" \t\n,;"):
                self.fail(at + between.index(stray), self._complaint(stray, between_rows=True))
            if closes:
                return np.array(rows), bracket.end()
            row, at = self._list(bracket.start(), depth + 1)
            self._append(rows, row, bracket.start())
        self.fail(start, f"a {self.text[start]} is never closed")

    def _complaint(self, cell: str, between_rows: bool = False) -> str:
        """Explain why a piece of text cannot be read."""
        if cell == "...":
            return "the array is abbreviated with ...; save it with numpy.save"
        if between_rows:
            return f"{quoted(cell)} stands outside the rows' brackets"
        return complaint(cell)

    def _numbers(self, text: str, at: int, depth: int) -> Array:
        """Read the inside of brackets that hold no others.

        `text` is that inside, which begins at index `at`, and `depth` counts the brackets further
        out. A semicolon ends a row. So does the end of a line in the outermost brackets, as in
        MATLAB.

        But numpy wraps one long row over several lines. So without semicolons the lines are joined
        in inner brackets and for a vector. For samples they are joined if their lengths differ, or
        add up to one shot. Whole shots are equally long, so either is the sign of one wrapped shot.
        """
        is_one_row = ";" not in text and (depth > 0 or self.expected.kind == "vector")
        is_one_row |= bool(_NUMPY_ROW.fullmatch(text))
        rows: list[Array] = []
        for match in re.finditer(r"[^;\n]+", text):
            if part := match[0].strip():
                row = self._row(
                    _NUMPY_GAP.sub("", part) if is_one_row else part, at + match.start()
                )
                if is_one_row or (";" not in text and self.expected.kind == "samples"):
                    rows.append(row)
                else:
                    self._append(rows, row, at + match.start())
        if not rows:
            self.fail(at, "the brackets are empty")
        # Lines of unequal length can be left only for samples, since `_append` refuses others.
        wraps = is_one_row or len({row.size for row in rows}) > 1
        wraps |= self.expected.kind == "samples" and sum(map(len, rows)) == self.expected.length
        return np.concatenate(rows) if wraps or len(rows) == 1 else np.array(rows)

    def _row(self, text: str, at: int) -> Array:
        """Read numbers that are separated by commas, or else by spaces."""
        cells = text.removesuffix(",").split("," if "," in text.removesuffix(",") else None)
        values = []
        for cell in map(str.strip, cells):
            # Plain counts take the quicker way. The chosen limit of 18 digits leaves huge ones to
            # `finite_number`, which refuses any that overflows a float.
            value = int(cell) if cell.isdecimal() and len(cell) < 19 else finite_number(cell)
            if value is None:
                self.fail(at, self._complaint(cell))
            values.append(value)
        return np.array(values, dtype=complex)


def read(text: Text, first: int, request: Request) -> Array:
    """Return the array that the request means. The lines before index `first` are titles."""
    arrays = _Parser(text.lines[first:], request).statements()
    # If the only array has no name, `refuse_a_name` refuses a user who wrote FILE:NAME.
    if "" in arrays:
        request.refuse_a_name()
    # `pick` takes the array that the user has named, or else the only one apart from single
    # numbers, and refuses if that is unclear. An imaginary part that is all zeros is dropped.
    array, titles = real_if_possible(request.pick(arrays)), text.lines[:first]
    for title in titles:
        # This refuses a title whose numbers suggest a row that was left outside the brackets. None
        # says that the rows have no names.
        headings.check_holds_no_data(title, np.atleast_2d(array), None, request.expected)
        request.notes.append(f"skipped line {title[0]} as a title ({quoted(title[1])})")
    # This refuses a real array if a title or a comment says that it is something else, such as an
    # "imaginary part" that the user has not given as one. Among several arrays, a remark could mean
    # any of them.
    if len(arrays) == 1:
        labels.check_remarks([*titles, *text.comments], array, request)
    return array
