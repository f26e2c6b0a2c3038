"""Graphs as edge lists, DIMACS files and Matrix Market files."""

import inspect
import io
import os
import re
from dataclasses import replace

import numpy as np

from gpugbs._files.request import Request, check_size, dense
from gpugbs._files.text import table
from gpugbs._files.text.cells import (
    REAL,
    complaint,
    finite_number,
    real_if_possible,
    resembles_number,
)
from gpugbs._files.text.edge_columns import (
    cells_of,
    delimiter,
    edge_rows,
    has_named_ends,
    is_prose,
    node_number,
    plainly_names_ends,
)
from gpugbs._files.text.lines import Line, Text, quoted
from gpugbs._types import Array

_SUFFIXES = (".edges", ".edgelist", ".el", ".ncol")
_PROBLEM = re.compile(r"\s*p\s+(?:edges?|col)\s+(\d+)\s+(\d+)")
_NOT_NUMBERS = re.compile(rf"(?m)^(?!%|[ \t]*((?!\S*[dD]){REAL}([ \t]+|$))*$).+")

Edge = tuple[int, int, int, complex]  # its line, its two ends and its weight


def read_matrix_market(text: str) -> Array:
    from scipy.io import mminfo, mmread

    text = re.sub(r"\r\n?", "\n", text).strip() + "\n"
    # scipy reads a number up to its first odd character, and drops the rest.
    if odd := _NOT_NUMBERS.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise ValueError(f"line {line}: {quoted(odd[0])} is not a line of numbers")
    data = text.encode()
    rows, columns, entries, *_ = mminfo(io.BytesIO(data))
    check_size((rows, columns))
    check_size((entries,), 32)
    has_arrays = "spmatrix" in inspect.signature(mmread).parameters  # whose default now warns
    matrix = mmread(io.BytesIO(data), **({"spmatrix": False} if has_arrays else {}))
    if not isinstance(matrix, np.ndarray):
        places = matrix.row.astype(np.int64) * columns + matrix.col
        if len(np.unique(places)) < len(places):
            raise ValueError("it lists an entry twice; a symmetric file gives one triangle only")
    return dense(matrix)


def _adjacency(nodes: int, edges: list[Edge]) -> Array:
    """An edge may be listed in one direction, or in both with the same weight."""
    check_size((nodes, nodes))
    matrix, listed = np.zeros((nodes, nodes), dtype=complex), set()
    for line, a, b, weight in edges:
        if (a, b) in listed or ((b, a) in listed and matrix[a, b] != weight):
            raise ValueError(f"line {line} repeats an edge; list each once")
        listed.add((a, b))
        matrix[a, b] = matrix[b, a] = weight
    return real_if_possible(matrix)


def _weight(line: int, cells: list[str]) -> complex:
    if (weight := finite_number(cells[2]) if len(cells) > 2 else 1) is None:
        raise ValueError(f"line {line}, column 3: {complaint(cells[2])}")
    return weight


def is_dimacs(lines: list[Line]) -> bool:
    first = next((line for _, line in lines if line.split()[0] != "c"), "")
    return bool(_PROBLEM.fullmatch(first))


def read_dimacs(lines: list[Line]) -> Array:
    (_, problem), *rest = [line for line in lines if line[1].split()[0] != "c"]
    nodes, stated = map(int, problem.split()[2:])
    edges = []
    for number, line in rest:
        kind, *cells = line.split()
        ends = [int(cell) - 1 for cell in cells[:2] if cell.isdecimal() and 0 < int(cell) <= nodes]
        if kind != "e" or len(ends) != 2 or len(cells) > 3:
            raise ValueError(
                f"line {number}: {quoted(line)} is no edge among the nodes 1 … {nodes}"
            )
        edges.append((number, ends[0], ends[1], _weight(number, cells)))
    distinct = len({frozenset((a, b)) for _, a, b, _ in edges})
    if stated not in (len(edges), distinct, 2 * distinct):
        raise ValueError(f"it states {stated} edges but lists {len(edges)}; it may be cut short")
    return _adjacency(nodes, edges)


def could_be_edges(text: Text) -> bool:
    """Whether it names its ends, or its last lines have few enough cells."""
    widths = {len(_filled(line)) for _, line in text.lines[-8:][len(text.lines) > 2 :]}
    is_titled = len(text.lines) > 2 and len(_filled(text.lines[-1][1])) > 1
    is_narrow = widths - {1} <= {2, 3, 4} and (is_titled or 1 not in widths)
    return bool(text.lines) and (is_narrow or has_named_ends(text))


def _filled(line: str) -> list[str]:
    return [cell for cell in cells_of(line) if cell]


def _read_edges(text: Text, request: Request) -> Array:
    rows = edge_rows(text, request)
    names = dict.fromkeys(cell for _, cells in rows for cell in cells[:2])
    numbers = {name: number for name in names if (number := node_number(name)) is not None}
    for line, cells in rows:
        for cell in cells[:2]:
            if cell not in numbers and (numbers or not cell or resembles_number(cell)):
                raise ValueError(f"line {line}: {cell!r} is not like the other nodes")
    if not numbers:
        index, order = {name: at for at, name in enumerate(names)}, "in order of appearance"
    elif (least := min(numbers.values())) <= 1:
        index, order = {name: at - least for name, at in numbers.items()}, f"numbered from {least}"
    else:
        ranks = {number: at for at, number in enumerate(sorted(set(numbers.values())))}
        index, order = {name: ranks[at] for name, at in numbers.items()}, "sorted by number"
    edges = [(line, index[cells[0]], index[cells[1]], _weight(line, cells)) for line, cells in rows]
    nodes = max(index.values()) + 1
    matrix = _adjacency(nodes, edges)
    request.notes.append(f"read {len(edges)} edges among {nodes} nodes, {order}")
    return matrix


def read_narrow(text: Text, request: Request) -> Array:
    """A few columns are an edge list, unless they are a tiny adjacency matrix."""
    suffix = os.path.splitext(request.path.removesuffix(".gz"))[1].lower()
    if suffix in _SUFFIXES or text.lines[-1][1].endswith("}"):
        return _read_edges(text, request)
    as_matrix, as_edges = replace(request, notes=[]), replace(request, notes=[])
    width, is_named = len(_filled(text.lines[-1][1])), has_named_ends(text)
    matrix, objection = _square_table(text, width, as_matrix)
    is_symmetric = matrix is not None and np.allclose(matrix, matrix.T, atol=2e-4)
    if matrix is not None and (is_symmetric or not is_named):
        if width > 3 or _labels_its_rows(text, len(matrix)):
            request.notes += as_matrix.notes
            return matrix
    else:
        matrix = None
    has_index = text.lines[0][1].lower().startswith((",", "unnamed"))
    try:
        if not (has_index or is_named) or (matrix is not None and len(matrix) == width):
            _check_unlike_a_matrix(text.lines)
        edges: Array | None = _read_edges(text, as_edges)
    except ValueError as error:
        if matrix is None:
            raise ValueError(
                f"it is neither a square matrix{objection} nor an edge list ({error})"
            ) from None
        edges = None
    if edges is not None and matrix is not None:
        if edges.diagonal().any() or np.array_equal(edges, matrix):
            edges = None
        elif is_symmetric and not plainly_names_ends(text):
            edges = _settle(edges, text.lines, len(matrix), as_matrix)
    request.notes += (as_matrix if edges is None else as_edges).notes
    return np.asarray(matrix if edges is None else edges)


def _square_table(text: Text, width: int, request: Request) -> tuple[Array | None, str]:
    """The lines as a square matrix, or else any objection to that."""
    if len(text.lines) >= 17 + max(3, width):
        return None, ""
    try:
        matrix = table.read(text, request)
    except ValueError as error:
        return None, f" ({error})"
    size, rows = len(matrix), sum(_is_a_row(line, width) for _, line in text.lines)
    # It may leave out a header that numbers its columns, but no row of data.
    is_whole = rows <= size + 1 if size > 1 else width == 1 or _labels_its_rows(text, 1)
    return (matrix if matrix.shape == (size, size) and is_whole else None), ""


def _is_a_row(line: str, width: int) -> bool:
    cells = _filled(line)
    has_number = any(finite_number(cell) is not None for cell in cells)
    return len(cells) == width and has_number and bool(delimiter(line) or not is_prose(cells))


def _labels_its_rows(text: Text, size: int) -> bool:
    """Whether the names above the last rows stand before those rows too."""
    header, *rows = (_filled(line) for _, line in text.lines[-size - 1 :])
    return header[-size:] == [row[0] for row in rows] and len(rows) == size < len(rows[-1])


def _check_unlike_a_matrix(lines: list[Line]) -> None:
    """A few rows with a weight of 0, or changing separators, are more likely a slipped matrix."""
    rows = [(place, line) for place, line in lines if re.match(r"\W*\d", line)]
    for place, line in rows if len(rows) <= 4 else []:
        if delimiter(line) != delimiter(rows[-1][1]):
            raise ValueError(f"line {place} has another separator than the last line")
        if any(finite_number(weight) == 0 for weight in cells_of(line)[2:]):
            raise ValueError(f"line {place} would be an edge of weight 0")


def _settle(edges: Array, lines: list[Line], size: int, request: Request) -> Array | None:
    """Both readings are valid. Return the edges if they are meant, and otherwise None."""
    rows = [line for line in lines if not is_prose(cells_of(line[1]))]
    place, first = rows[0]
    if len(rows) <= size or request.expected.header:
        request.notes.append("read as a matrix; name the file *.edges if it is an edge list")
        return None
    if "," in first and request.expected.header is None:  # pandas heads two columns with 0,1
        raise ValueError(
            f"line {place}: {quoted(first)} could be the header of a matrix, or an edge; "
            "--header or --no-header settles it"
        )
    return edges
