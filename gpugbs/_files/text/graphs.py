"""Graphs as edge lists, DIMACS files and Matrix Market files."""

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
    words,
)
from gpugbs._files.text.lines import Line, Text, quoted
from gpugbs._types import Array

_SUFFIXES = (".edges", ".edgelist", ".el", ".ncol")
_HEADER = re.compile(r"(?i)(source|src|from|node_?1|u|i) (target|dst|dest|to|node_?2|v|j)( \w+)?")
_ATTRIBUTES = re.compile(r"\{\s*(?:['\"]weight['\"]:\s*([^\s,}]+))?\s*\}$")  # from networkx
_PROBLEM = re.compile(r"\s*p\s+(?:edges?|col)\s+(\d+)\s+(\d+)")
_NOT_NUMBERS = re.compile(rf"(?m)^(?!%|[ \t]*((?!\S*[dD]){REAL}([ \t]+|$))*$).+")

Row = tuple[int, list[str]]  # a line's number, and its cells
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
    matrix = mmread(io.BytesIO(data))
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


def _delimiter(line: str) -> str | None:
    line = _ATTRIBUTES.sub("", line).strip(" \t,")
    return next((each for each in ";\t," if each in line), None)


def _cells(line: str) -> list[str]:
    plain = _ATTRIBUTES.sub(lambda match: match[1] or "", line).strip(" \t,")
    return [cell.strip('" ') for cell in plain.split(_delimiter(line))]


def could_be_edges(lines: list[Line]) -> bool:
    return bool(lines) and all(
        len(_cells(line)) in (2, 3) for _, line in lines[-8:][len(lines) > 2 :]
    )


def _node_number(cell: str) -> int | None:
    value = finite_number(cell) if "," not in cell else None
    return int(value.real) if value is not None and value == abs(int(value.real)) else None


def _without_headings(rows: list[Row], request: Request) -> list[Row]:
    expected, count = request.expected, 0
    if _node_number(rows[-1][1][0]) is not None:
        count = next((at for at, (_, cells) in enumerate(rows) if not _is_prose(cells)), 0)
    if count == 0 and len(rows) > 1:
        is_told = expected.header is not None and expected.header_is_for_it
        count = int(bool(expected.header) if is_told else _first_is_header(rows, expected.header))
    for line, cells in rows[:count]:
        if "weight" in map(str.lower, cells[:2]):
            raise ValueError(f"line {line}: the columns must be source, target and then weight")
        request.notes.append(f"skipped line {line} as a header ({quoted(' '.join(cells))})")
    return rows[count:]


def _is_prose(cells: list[str]) -> bool:
    """Like "source target" or "Graph 3", and unlike "O 3" or "edge 1 2"."""
    found = words(" ".join(cells))
    numbers = sum(map(resembles_number, found))
    return numbers == 0 or (numbers == 1 and found[0].isalpha() and len(found[0]) > 2)


def _first_is_header(rows: list[Row], header: bool | None) -> bool:
    """Whether it names the columns, or states the numbers of nodes and edges."""
    (line, first), later = rows[0], {cell for _, cells in rows[1:] for cell in cells[:2]}
    numbers = [_node_number(cell) for cell in later]
    if None in numbers:
        if later & set(first) or _HEADER.fullmatch(" ".join(first)):
            return not later & set(first)
    else:
        top = max(each or 0 for each in numbers)
        states_size = first[1:] == [str(len(rows) - 1)] and _node_number(first[0]) in (top, top + 1)
        if not states_size or len(rows) < 3:
            return False
    if header is None:
        raise ValueError(
            f"line {line}: {quoted(' '.join(first))} could be a header or an edge; "
            "--header or --no-header settles it"
        )
    return header


def _read_edges(lines: list[Line], request: Request) -> Array:
    rows = _without_headings([(number, _cells(line)) for number, line in lines], request)
    for line, cells in rows:
        is_networkx = len(cells) in (2, 3) and lines[-1][1].endswith("}")
        if len(cells) != len(rows[-1][1]) and not is_networkx:
            raise ValueError(f"line {line} has {len(cells)} cells, unlike the last line")
    names = dict.fromkeys(cell for _, cells in rows for cell in cells[:2])
    numbers = {name: number for name in names if (number := _node_number(name)) is not None}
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
    """Two or three columns are an edge list, unless they are a tiny adjacency matrix."""
    suffix = os.path.splitext(request.path.removesuffix(".gz"))[1].lower()
    if suffix in _SUFFIXES or text.lines[-1][1].endswith("}"):
        return _read_edges(text.lines, request)
    as_matrix, as_edges, objection = replace(request, notes=[]), replace(request, notes=[]), ""
    try:
        matrix = table.read(text, as_matrix) if len(text.lines) < 20 else np.empty((0, 1))
    except ValueError as error:
        matrix, objection = np.empty((0, 1)), f" ({error})"
    is_square = matrix.shape[0] == matrix.shape[1]
    try:
        _check_unlike_a_matrix(text.lines)
        edges = _read_edges(text.lines, as_edges)
    except ValueError as error:
        if not is_square:
            raise ValueError(
                f"it is neither a square matrix{objection} nor an edge list ({error})"
            ) from None
        edges = None
    if edges is not None and is_square:
        if edges.diagonal().any() or np.array_equal(edges, matrix):
            edges = None
        elif np.allclose(matrix, matrix.T, atol=2e-4) and not _HEADER.fullmatch(
            " ".join(_cells(text.lines[0][1]))
        ):
            edges = _settle(edges, text.lines, len(matrix), as_matrix)
    request.notes += (as_matrix if edges is None else as_edges).notes
    return matrix if edges is None else edges


def _check_unlike_a_matrix(lines: list[Line]) -> None:
    """A few rows with a weight of 0, or changing separators, are more likely a slipped matrix."""
    rows = [(place, line) for place, line in lines if re.match(r"\W*\d", line)]
    for place, line in rows if len(rows) <= 4 else []:
        if _delimiter(line) != _delimiter(rows[-1][1]):
            raise ValueError(f"line {place} has another separator than the last line")
        if any(finite_number(weight) == 0 for weight in _cells(line)[2:]):
            raise ValueError(f"line {place} would be an edge of weight 0")


def _settle(edges: Array, lines: list[Line], size: int, request: Request) -> Array | None:
    """Both readings are valid. Return the edges if they are meant, and otherwise None."""
    rows = [line for line in lines if not _is_prose(_cells(line[1]))]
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
