"""Excel workbooks, which openpyxl reads.

A sheet is handed on as text with tabs between its cells. It may therefore hold whatever a text
file may, such as titles, labels or an edge list, and a message's line is the sheet's row.

`text/forms.py` reads that text. A `Request` (`request.py`) holds the sheet's name if the user gave
one, says what kind of array is expected, and collects notes for the user.
"""

import re
import warnings
from contextlib import closing
from typing import IO, Any

from gpugbs._core.types import Array
from gpugbs._files.request import Request, library
from gpugbs._files.text import forms

# A spreadsheet keeps 15 digits, so a whole number from this size on may have been rounded.
_EXACT_BELOW = 1e15


def read(file: IO[bytes], request: Request) -> Array:
    """Return the array on the sheet that the request names, or else on the only sheet with data.

    openpyxl gives either a cell's formula or its stored result, so the workbook is opened once for
    each. Hidden sheets count only if the user names them.
    """
    # `library` imports an optional package, or tells the user how to install it for this format.
    openpyxl = library("openpyxl", "an Excel workbook")
    with (
        warnings.catch_warnings(action="ignore"),  # they concern styles and extensions
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as results,
        closing(openpyxl.load_workbook(file, read_only=True)) as formulas,
    ):
        sheets = {
            sheet.title: _rows(sheet)
            for sheet in results.worksheets
            if sheet.title == request.name or sheet.sheet_state == "visible"
        }
        shapes = {
            title: (len(rows), max(map(len, rows)))
            for title, rows in sheets.items()
            if _holds_data(rows, request)
        }
        # `choose` refuses, with a list of the sheets, if the name fits none or the choice is
        # unclear.
        title = request.choose(shapes)
        if skipped := [repr(each) for each in results.sheetnames if each != title]:
            request.notes.append(f"read the sheet {title!r}, and not {', '.join(skipped)}")
        _check_formulas(formulas[title], results[title])
    rows = sheets[title]
    # This is the first column that has a value. The empty ones to its left are cut off, and empty
    # rows stay, so that the lines keep their numbers.
    margin = min(at for row in rows for at, value in enumerate(row) if value is not None)
    request.name = None  # it has served to choose the sheet
    return forms.read("\n".join("\t".join(map(_text, row[margin:])) for row in rows), request)


def _rows(sheet: Any) -> list[tuple[Any, ...]]:
    """Return the values in each of the sheet's rows, whatever size the file states for it."""
    sheet.reset_dimensions()
    return list(sheet.iter_rows(values_only=True))


def _holds_data(rows: list[tuple[Any, ...]], request: Request) -> bool:
    """Return whether a sheet has numbers or could list edges, unlike a sheet of plain remarks."""
    for row in rows:
        cells = [_text(value) for value in row if value is not None]
        # A cell counts as a number if it begins with a digit, true or false, after any signs,
        # brackets, decimal points and the quote that `_text` puts before text.
        if any(re.match(r'(?i)"?[-+(.\[]*(\d|true|false)', cell) for cell in cells):
            return True
        # Two names in a row could be the ends of an edge.
        if request.expected.kind == "graph" and len(cells) > 1:
            return True
    return False


def _check_formulas(formulas: Any, results: Any) -> None:
    """Refuse a formula whose result was never stored, since its cell would seem to be empty.

    `formulas` and `results` are the two views of one sheet. A program that writes a workbook often
    stores formulas without computing them. In openpyxl the type "f" marks a formula, and "n" a
    number or an empty cell. A formula whose result is empty text has another type, and passes. The
    cells with which openpyxl fills gaps have no `coordinate`.
    """
    formulas.reset_dimensions()
    places = {cell.coordinate for row in formulas.rows for cell in row if cell.data_type == "f"}
    for row in results.rows if places else []:
        for cell in row:
            is_missing = cell.value is None and cell.data_type == "n"
            if is_missing and getattr(cell, "coordinate", None) in places:
                raise ValueError(
                    f"the cell {cell.coordinate} has a formula but no result; open the file in a "
                    "spreadsheet program, and save it again"
                )


def _text(value: Any) -> str:
    """Write one cell. Text gets quotes, and a number that may have lost digits gets an exponent.

    By that form `text/edge_nodes.py` knows to refuse the number as a node's label. Its 17 digits
    keep a double's value exactly. In text, tabs and line ends become spaces so that they cannot
    split the cell, and a quote is doubled, as in CSV.
    """
    if value is None:
        return ""
    if isinstance(value, int | float):
        return repr(value) if abs(value) < _EXACT_BELOW else f"{value:.16e}"
    return '"' + re.sub(r"\s", " ", str(value)).replace('"', '""') + '"'
