"""Tell a table's data from numbers that only label its rows or columns."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from gpugbs._errors import notify
from gpugbs._types import Array

_INDEX_NAME = re.compile(r"|unnamed.*|index|idx|id|row|no\.?|nr\.?|shot|sample", re.IGNORECASE)


@dataclass(frozen=True)
class Expected:
    """What a file should hold. `length` is a vector's entries, or the modes of samples."""

    kind: Literal["transfer", "square", "vector", "samples"]
    length: int | None = None


def counts_up(values: Array) -> bool:
    """Whether they are 0, 1, 2, … or 1, 2, 3, …"""
    return bool(len(values) and values[0] in (0, 1) and (np.diff(values) == 1).all())


def check_column_order(header: list[str], line: int) -> None:
    """Columns are taken as they stand, so names like m2, m0, m1 would mislead."""
    matches = [re.fullmatch(r"(\D*)(\d+)", name) for name in header]
    numbered = [(match[1], int(match[2])) for match in matches if match]
    if len({prefix for prefix, _ in numbered}) == 1 and len(numbered) >= len(header) - 1:
        numbers = [number for _, number in numbered]
        if numbers != sorted(numbers):
            raise ValueError(f"line {line}: the columns' names are out of order; sort the columns")


def has_numbered_header(
    table: Array, first_line: tuple[int, str], expected: Expected, path: Path
) -> bool:
    """Whether the first row numbers the columns, as pandas does by default."""
    (rows, columns), (number, line) = table.shape, first_line
    if rows < 2 or "." in line or not counts_up(table[0]):
        return False
    if expected.kind == "square":
        return rows == columns + 1
    if expected.kind == "vector":
        return rows == 2 if columns > 1 else expected.length == rows - 1
    if expected.kind == "transfer":
        if table[0, -1] <= 1 and rows == columns + 1:
            raise ValueError(
                f"line {number}: {line!r} could be a header or the first row; "
                "delete it, or write its numbers with a decimal point"
            )
        return bool(table[0, -1].real > 1)  # no entry of a transfer matrix exceeds 1
    is_header = bool(columns >= 8 or (columns >= 3 and table[0, -1] > table[1:].real.max() + 1))
    if columns >= 3:
        notify(f"{path}: line {number} is read as {'a header' if is_header else 'a pattern'}")
    return is_header


def has_index_column(table: Array, header: list[str], expected: Expected) -> bool:
    rows, columns = table.shape
    if columns < 2:
        return False
    if expected.kind == "samples" and expected.length in (columns, columns - 1):
        rising = (np.diff(table[:, 0].real) > 0).all()
        named = bool(header and _INDEX_NAME.fullmatch(header[0]))
        return columns != expected.length and (named or bool(rows > 1 and rising))
    if not counts_up(table[:, 0]):
        return False
    if expected.kind == "square":
        return columns == rows + 1
    if expected.kind == "vector" and rows > 1:
        return columns == 2
    named = len(header) == columns and bool(_INDEX_NAME.fullmatch(header[0]))
    return named or bool(expected.kind == "transfer" and table[-1, 0].real > 1)
