"""Read numbers from text: its encoding, comments, delimiter and way of writing numbers."""

import codecs
import csv
import itertools
import re
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np

from gpugbs._files.tables import (
    Expected,
    check_column_order,
    counts_up,
    has_index_column,
    has_numbered_header,
)
from gpugbs._types import Array

Line = tuple[int, str]  # its number in the file, and its text

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Typographic minus signs, stray marks, and the brackets of printed arrays.
_PLAIN = str.maketrans("−–", "--", "\ufeff\u200b\x1a[]{}")
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|//|^\s*%|\s%\s*[^\s,;]).*")  # not Excel's #N/A
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.][\d.,eE+-]*\*?[ijIJ])")
_IMAGINARY_UNIT = re.compile(r"(?<=[\d.])\*?(im|[iIJ])(?=\)?$)")
_DAMAGED_NUMBER = re.compile(r"(?i)\S{0,2}[.,]\S?\d\S*|[+-]?\d+[.,]\S*|#\S+|n/?a|null|none|[?-]+")
_ROW_START = re.compile(r"\W*\d[\d.eE+-]*[,;|\t]")
_DELIMITERS = (";", "\t", ",", "|")


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")  # code pages differ only outside the numbers
    if "\0" in text:
        raise ValueError("it is neither text nor a .npy, .npz or MATLAB file")
    return text


def _content_lines(text: str) -> list[Line]:
    lines = []
    text = text if text.isascii() else unicodedata.normalize("NFKC", text)
    for number, line in enumerate(re.split(r"\r*\n|\r", text.translate(_PLAIN)), start=1):
        if "#" in line or "%" in line or "//" in line:
            line = "" if line.startswith('"#') else _COMMENT.sub("", line)
        if " + " in line or " - " in line:
            line = _SPACED_COMPLEX.sub(r"\1", line)
        if line.strip(' \t,;|"') and not line.lower().startswith(("sep=", "```")):
            lines.append((number, line.rstrip(" \t;")))
    return lines


def _number(cell: str) -> complex | None:
    cell = _IMAGINARY_UNIT.sub("j", cell.strip("'\" ").replace(",", "."))
    cell = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", cell).replace("+-", "-")
    cell = re.sub(r"(?<=[\d.]) *([+-]) *(?=[\d.])", r"\1", cell)
    if cell.lower() in ("true", "false"):
        return complex(cell.lower() == "true")
    if cell.startswith("(") and "j" not in cell:  # to an accountant, that is a negative number
        return None
    try:
        return complex(cell) if "_" not in cell and cell.lower() != "j" else None
    except ValueError:
        return None


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        rows = csv.reader(
            [line.replace("\t", delimiter or " ")],
            delimiter=delimiter or " ",
            skipinitialspace=True,
        )
        cells = next(rows)
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numeric_share(cells: list[str]) -> float:
    filled = [cell for cell in cells if cell]
    return sum(_number(cell) is not None for cell in filled) / max(1, len(filled))


def _find_delimiter(lines: list[Line], expected: Expected) -> str | None:
    """The one that makes most cells numbers. None stands for any white space."""
    sample = [line for _, line in lines[-8:] if re.search(r"\d|true|false", line, re.IGNORECASE)]
    data = "".join(line.strip() for line in sample if line is sample[-1] or _ROW_START.match(line))
    present: list[str | None] = [delimiter for delimiter in _DELIMITERS if delimiter in data]
    best = max(
        [*present, None],
        key=lambda d: _numeric_share([cell for line in sample for cell in _split(line, d)[:64]]),
    )
    if best == "," and expected.kind == "vector" and _has_decimal_commas(lines):
        return None
    return best


def _has_decimal_commas(lines: list[Line]) -> bool:
    """Whether lines like 0,5 are one column of numbers rather than two."""
    data = [(number, line.strip()) for number, line in lines if _number(line) is not None]
    if not data or _number(lines[-1][1]) is None or any("." in line for _, line in data):
        return False
    if all("," in line for _, line in data):
        before = np.array([_number(line.split(",")[0]) or 0 for _, line in data])
        if len(data) == 1 or counts_up(before):
            raise ValueError(
                f"line {data[0][0]}: {data[0][1]!r} could be one number or two; "
                "write a decimal point, or separate columns with semicolons"
            )
    return True


def _is_heading(cells: list[str], width: int) -> bool:
    """Whether a line above the data is a title or header, and not a row with a typing error."""
    if len(cells) == width:
        return _numeric_share(cells) < 0.5 and not all(map(_DAMAGED_NUMBER.fullmatch, cells))
    if width == 1 and len(cells) == 2 and "." in cells[1] and _number(cells[1]) is not None:
        return False
    return _number(next(cell for cell in cells if cell)) is None or _numeric_share(cells) < 0.5


def _is_numbering(cells: list[str]) -> bool:
    return all(cell.isdigit() for cell in cells) and counts_up(np.array(cells, dtype=float))


def _find_width(lines: list[Line], delimiter: str | None) -> int:
    """The commonest number of cells in the last rows, up to and including the last number."""
    widths = []
    for _, line in reversed(lines[-8:]):
        cells = _split(line, delimiter)
        numeric = [_number(cell) is not None for cell in cells]
        if any(numeric) and (numeric[0] or _numeric_share(cells) >= 0.5):
            widths.append(len(cells) - numeric[::-1].index(True))
    if not widths:
        place = f"; line {lines[-1][0]} is {lines[-1][1][:40]!r}" if lines else ""
        raise ValueError(f"it holds no table of numbers{place}")
    return Counter(widths).most_common(1)[0][0]


def _count_headings(lines: list[Line], delimiter: str | None, width: int) -> int:
    for count, ((_, line), (_, below)) in enumerate(itertools.pairwise(lines)):
        cells, following = _split(line, delimiter), _split(below, delimiter)
        numbers_columns = len(cells) == width - 1 and _is_numbering(cells)  # and skips the index
        # A name or a gap in the corner, above a column of numbers.
        has_corner = _number(cells[0]) is None and _number(following[0]) is not None
        has_corner &= _is_numbering(cells[1:]) and (width > 2 or not cells[0])
        if not (numbers_columns or has_corner or _is_heading(cells, width)):
            return count
    return len(lines) - 1


def _parse(lines: list[Line], delimiter: str | None, columns: range, named: int) -> Array:
    """The numbers in these columns. Text may follow them where a header names its column."""
    try:
        rows = (line for _, line in lines)
        table = np.loadtxt(rows, delimiter=delimiter, ndmin=2, comments=None)
        if table.shape[1] == columns.stop and np.isfinite(table).all():
            return table[:, columns.start :]
    except ValueError:
        pass  # the slow way reads more forms, and finds the place of an error
    table = np.empty((len(lines), len(columns)), dtype=complex)
    for row, (number, line) in enumerate(lines):
        cells = _split(line, delimiter)
        for column in columns[: max(0, len(cells) - columns.start)]:
            cell, value = cells[column], _number(cells[column])
            if value is None or not np.isfinite(value):
                cause = f"{cell!r} is not a finite number" if cell else "the cell is empty"
                raise ValueError(f"line {number}, column {column + 1}: {cause}")
            table[row, column - columns.start] = value
        remarks = cells[columns.stop :]
        is_remark = len(cells) <= named and not any(re.match(r"\W*\d", text) for text in remarks)
        if remarks and not is_remark and remarks[0] and _number(remarks[0]) is None:
            place = f"line {number}, column {columns.stop + 1}"
            raise ValueError(f"{place}: {remarks[0]!r} is not a finite number")
        if len(cells) < columns.stop or (remarks and not is_remark):
            raise ValueError(
                f"line {number} has {len(cells)} cells where other lines have {columns.stop}: "
                "the row is ragged, or ends in an empty cell"
            )
    return table if table.imag.any() else table.real


def read(path: Path, expected: Expected) -> Array:
    lines = _content_lines(_decode(path.read_bytes()))
    delimiter = _find_delimiter(lines, expected)
    width = _find_width(lines, delimiter)
    header: list[str] = []
    if headings := _count_headings(lines, delimiter, width):
        header = _split(lines[headings - 1][1], delimiter)
        check_column_order(header, lines[headings - 1][0])
        lines = lines[headings:]

    first_cells = [_split(line, delimiter)[0] for _, line in lines[:64]]
    is_label = [_number(cell) is None and _is_heading([cell], 1) for cell in first_cells]
    labelled = width > 1 and all(is_label)
    named = len(header) if delimiter else 0  # the words of a title are no column names
    table = _parse(lines, delimiter, range(int(labelled), width), named)
    if not header and has_numbered_header(table, lines[0], expected, path):
        table = table[1:]
    if not labelled and has_index_column(table, header, expected):
        table = table[:, 1:]
    return table
