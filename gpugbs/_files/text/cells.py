"""The cells of a line, and the ways in which a number may be written."""

import cmath
import csv
import re

import numpy as np

from gpugbs._types import Array

REAL = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
_PAIR = re.compile(rf"\(\s*({REAL})\s*,\s*({REAL})\s*\)")
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.][\d.,eE+-]*\*?[ijIJ])")
_IMAGINARY_UNIT = re.compile(r"(?<=[\d.])\*?(im|[iIJ])(?=\)?$)")
_DAMAGED = re.compile(r"(?i)\S{0,2}[.,]\S?\d\S*|[+-]?\d+[.,]\S*|#\S+|n/?a|null|none|[?-]+")
_DATE_OR_SIZE = re.compile(
    r"\d+×\d+|(?!0\.)\d\d?([./-])\d\d?\1(\d\d){1,2}|(19|20)\d\d([./-]\d\d?[./-]\d\d?)?"
)
_TIME = re.compile(r"(?<![\d.])\d\d?:\d\d(:\d\d(\.\d+)?)?(?![\d.])")
_MATHEMATICS = re.compile(
    r"(?i)\b(?:np|math)\.|sqrt|exp|cos|sin|\bpi\b|π|(?<=[\d.])[deij]|\b[ij]\b"
)


def join_complex(line: str) -> str:
    """Write each complex number as one word: 1 + 2i, Mathematica's 2*^-1, and (re,im)."""
    line = line.replace("*^", "e")
    if " + " in line or " - " in line:
        line = _SPACED_COMPLEX.sub(r"\1", line)
    return _PAIR.sub(lambda m: f"{m[1]}+{m[2].lstrip('+')}j", line) if "(" in line else line


def has_pairs(line: str) -> bool:
    return bool(_PAIR.search(line))


def number(cell: str) -> complex | None:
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


def finite_number(cell: str) -> complex | None:
    value = number(cell)
    return value if value is not None and cmath.isfinite(value) else None


def complaint(cell: str) -> str:
    if not cell:
        return "the cell is empty; write 0 if that is meant"
    return f"{cell[:40]!r} is not a finite number; write it as a decimal, like 0.5 or 0.3+0.1j"


def is_damaged(cell: str) -> bool:
    """Whether it is a decimal with a slip, or a mark for a missing value."""
    return bool(_DAMAGED.fullmatch(cell))


def resembles_number(word: str) -> bool:
    """Whether it is a number, a formula such as 1/sqrt(2), or either with a typing slip."""
    if _DATE_OR_SIZE.fullmatch(word):
        return False
    if (
        number(word.strip("()").replace("O", "0").replace("l", "1")) is not None
        or number(word) is not None
    ):
        return True
    if not re.search(r"(?i)\d|\bpi\b|π", word):
        return False
    letters = len(re.findall(r"[^\W\d]", _MATHEMATICS.sub("", word)))
    return letters == 0 or is_damaged(word) or (letters <= 2 and bool(re.search(r"\d\.\d", word)))


def words(line: str) -> list[str]:
    """The line cut at anything that could be a separator. A decimal comma is none."""
    found: list[str] = []
    for word in re.findall(r"[^\s;|=:\[\]{}\"']+", _TIME.sub("time", line)):
        found += [word] if re.fullmatch(r"[+-]?\d+,\d+", word) else word.split(",")
    return [word for word in found if word]


def split(line: str, delimiter: str | None) -> list[str]:
    """None stands for any white space."""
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
    filled = [cell for cell in cells if cell]
    return sum(number(cell) is not None for cell in filled) / max(1, len(filled))


def counts_up(values: Array) -> bool:
    """Whether they are 0, 1, 2, … or 1, 2, 3, …"""
    return bool(len(values) and values[0] in (0, 1) and (np.diff(values) == 1).all())


def real_if_possible(array: Array) -> Array:
    return array if array.imag.any() else array.real
