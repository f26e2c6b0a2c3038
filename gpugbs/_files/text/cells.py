"""Cut a line into cells, and read the many ways in which a number may be written.

A *cell* is the text between two of a table's separators. A *slip* is a typing error, like the
letter O in O.1. A number with a slip must be recognised, since its line might otherwise be skipped
as a title and its data lost.
"""

import cmath
import csv
import re

import numpy as np

from gpugbs._core.types import Array

# This is a real number like -2, .5 or 1e-3. Fortran writes the exponent with a D, as in 1.0D-3.
REAL = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
# In 1,500 or 12.345 the mark could separate thousands. In 0.500 or 1,25 it could not.
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# This is any number with a point or a comma before further digits, like .5, 1,500 or 2,5e3.
_MARKED = re.compile(r"[+-]?\d*[.,]\d+([eE][+-]?\d+)?")
# C++, Fortran and Octave write the complex number 0.5 - 2i as (0.5,-2).
_PAIR = re.compile(rf"\(\s*({REAL})\s*,\s*({REAL})\s*\)")
# This is the sign and its spaces in 1 + 2i or 1 - 2*I. It is not that in 1 - 2, which has no i.
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.][\d.,eE+-]*\*?[ijIJ])")
# This is the end of 2i, 2J, Julia's 2im or Mathematica's 2*I, perhaps before a closing bracket.
_IMAGINARY_UNIT = re.compile(r"(?<=[\d.])\*?(im|[iIJ])(?=\)?$)")
# The alternatives match, in turn: a decimal with a slip beside its mark or after it (O.1, 0..5,
# 0.1x), one with anything after its mark (3.x), a spreadsheet's error (#REF!), and the signs of a
# missing value (NA, n/a, null, None, ?, --).
_DAMAGED = re.compile(r"(?i)\S{0,2}[.,]\S?\d\S*|[+-]?\d+[.,]\S*|#\S+|n/?a|null|none|[?-]+")
# These are common in titles, and are no data: a size like 3×3, a date like 5.1.26, 05/01/2026 or
# 2026-01-05, and a year from 1900 to 2099. A word like 0.1.25 is left out, as a decimal with a
# slip.
_DATE_OR_SIZE = re.compile(
    r"\d+×\d+|(?!0\.)\d\d?([./-])\d\d?\1(\d\d){1,2}|(19|20)\d\d([./-]\d\d?[./-]\d\d?)?"
)
# This is a time of day, like 9:30 or 12:30:01.5.
_TIME = re.compile(r"(?<![\d.])\d\d?:\d\d(:\d\d(\.\d+)?)?(?![\d.])")
# These are the letters that a formula for a number may have, as in np.sqrt(2), -pi/9, 1e-3 or 2j.
_MATHEMATICS = re.compile(
    r"(?i)\b(?:np|math)\.|sqrt|exp|cos|sin|\bpi\b|π|(?<=[\d.])[deij]|\b[ij]\b"
)


def join_complex(line: str) -> str:
    """Write each complex number as one word: 1 + 2i, Mathematica's 2*^-1, and (re,im).

    For example, "1 + 2i" gives "1+2i", "2*^-1" gives "2e-1", and "(1,-2)" gives "1+-2j". `number`
    reads all of those.
    """
    line = join_spaced_complex(line.replace("*^", "e"))
    return _PAIR.sub(lambda m: f"{m[1]}+{m[2].lstrip('+')}j", line) if "(" in line else line


def join_spaced_complex(line: str) -> str:
    """Take the spaces out of complex numbers like 1 + 2i."""
    return _SPACED_COMPLEX.sub(r"\1", line) if " + " in line or " - " in line else line


def has_pairs(line: str) -> bool:
    """Return whether the line has a pair like (1, 2), which may be a complex number or a row."""
    return bool(_PAIR.search(line))


def number(cell: str) -> complex | None:
    """Return the cell's value, or None if it is no number. A comma is a decimal point."""
    # Rewrite the cell as Python's complex() wants it. In turn, 0,5 becomes 0.5, 2*I becomes 2j,
    # 1D-3 becomes 1e-3, 1+-2j becomes 1-2j, and 1 + 2j becomes 1+2j.
    cell = _IMAGINARY_UNIT.sub("j", cell.strip("'\" ").replace(",", "."))
    cell = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", cell).replace("+-", "-")
    cell = re.sub(r"(?<=[\d.]) *([+-]) *(?=[\d.])", r"\1", cell)
    if cell.lower() in ("true", "false"):
        return complex(cell.lower() == "true")
    # complex() would read (5) as 5, but an accountant means −5, so neither is assumed.
    if cell.startswith("(") and "j" not in cell:
        return None
    try:
        # complex() would read 1_0 as 10 and j as the imaginary unit, but in a file those are names.
        return complex(cell) if "_" not in cell and cell.lower() != "j" else None
    except ValueError:
        return None


def finite_number(cell: str) -> complex | None:
    """Return the cell's value, or None if it is infinite, NaN or no number."""
    value = number(cell)
    return value if value is not None and cmath.isfinite(value) else None


def check_thousands(rows: list[tuple[int, list[str]]], separator: str | None) -> None:
    """Refuse 1,500 or 1.500 if it could be 1500. `rows` holds line numbers with their cells.

    Another cell, like 0,25, may show that the mark is a decimal one. A point is also taken for one
    unless semicolons or decimal commas suggest a country where it groups digits.
    """
    marked = [(line, cell) for line, cells in rows for cell in cells if _MARKED.fullmatch(cell)]
    # These marks are known to be decimal ones, from cells like 0,25 that cannot hold thousands.
    decimal = {"," if "," in cell else "." for _, cell in marked if not THOUSANDS.fullmatch(cell)}
    if separator != ";" and "," not in decimal:
        decimal.add(".")
    for line, cell in marked:
        # Three digits follow the mark, so it is `cell[-4]`.
        if THOUSANDS.fullmatch(cell) and cell[-4] not in decimal:
            raise ValueError(
                f"line {line}: {cell} could have a decimal mark or a separator of thousands; "
                f"write {cell}0 for the one, or {cell[:-4]}{cell[-3:]} for the other"
            )


def complaint(cell: str) -> str:
    """Explain why a cell cannot be read, and what to write instead."""
    if not cell:
        return "the cell is empty; write 0 if that is meant"
    return f"{cell[:40]!r} is not a finite number; write it as a decimal, like 0.5 or 0.3+0.1j"


def is_damaged(cell: str) -> bool:
    """Return whether the cell is a decimal with a slip in it, or marks a missing value.

    It is meant for cells that are no numbers, since a sound decimal like 0.5 passes too.
    """
    return bool(_DAMAGED.fullmatch(cell))


def resembles_number(word: str) -> bool:
    """Return whether the word is a number or a formula like 1/sqrt(2), perhaps with a slip.

    So 1/2, O.l and 1.5dB resemble numbers, while the name m1 and the year 2026 do not.
    """
    if _DATE_OR_SIZE.fullmatch(word):
        return False
    if (
        number(word.strip("()").replace("O", "0").replace("l", "1")) is not None
        or number(word) is not None
    ):
        return True
    if not re.search(r"(?i)\d|\bpi\b|π", word):
        return False
    # Count the letters that no formula explains. Beside a decimal, two are allowed, as in x125.5.
    # That limit is chosen, and a higher one would take more names for numbers.
    letters = len(re.findall(r"[^\W\d]", _MATHEMATICS.sub("", word)))
    return letters == 0 or is_damaged(word) or (letters <= 2 and bool(re.search(r"\d\.\d", word)))


def words(line: str) -> list[str]:
    """Cut the line at anything that could be a separator, but not at a decimal comma.

    This is for lines whose separator is not known. "T=[0,5; 1,2,3]" gives T, 0,5, 1, 2 and 3, since
    a comma is taken for a decimal one only in a word of two whole numbers. A time like 12:30
    becomes the word "time", so that it does not pass for two numbers.
    """
    found: list[str] = []
    for word in re.findall(r"[^\s;|=:\[\]{}\"']+", _TIME.sub("time", line)):
        found += [word] if re.fullmatch(r"[+-]?\d+,\d+", word) else word.split(",")
    return [word for word in found if word]


def split(line: str, delimiter: str | None) -> list[str]:
    """Return the line's cells, without empty ones at its end. None stands for any white space.

    So "1,,2,," gives "1", "" and "2", and a last column that is empty and has no name goes
    unnoticed. A delimiter within double quotes does not cut, as in CSV.
    """
    if '"' in line:
        rows = csv.reader(
            [line if delimiter else line.replace("\t", " ")],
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


def numeric_share(cells: list[str]) -> float:
    """Return the share of numbers among the cells that are not empty."""
    filled = [cell for cell in cells if cell]
    return sum(number(cell) is not None for cell in filled) / max(1, len(filled))


def counts_up(values: Array) -> bool:
    """Return whether the values are 0, 1, 2, … or 1, 2, 3, …, as labels of rows or columns are."""
    return bool(len(values) and values[0] in (0, 1) and (np.diff(values) == 1).all())


def real_if_possible(array: Array) -> Array:
    """Return the array without its imaginary part, if that is zero."""
    return array if array.imag.any() else array.real
