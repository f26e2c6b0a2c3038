"""Decide whether the lines given for a graph are an edge list or an adjacency matrix.

Only a few short lines can be both, as "0 1" above "1 2" are.

An `EdgeList` (`edge_list.py`) holds the file's lines as `rows`, titles included, and as `named` the
line that names the nodes' columns, like "source,target". A `Row` has its `cells`, of which the
`filled` ones are not empty, and as `attributes` the dictionary with which networkx ends an edge. A
*loop* joins a node to itself. In examples, " / " stands for a line break.

A row also has its `line` number and its `text`, and `place` quotes both for a message. It
`is_prose` if it is words, like a title, and not data. `separator_of` returns a line's separator,
such as a comma, or None for white space. `finite_number` returns a cell's value, or None if it is
no finite number.

`listing.read` reads the lines as edges, and returns their adjacency matrix. `table.read` reads them
as a table of numbers, and leaves out its titles and labels. Both raise ValueError if the lines do
not fit. A `Request` has the file's `path`, what the command line `expected` of it, and the `notes`
that tell the user what was skipped or assumed.
"""

import os
import re
from dataclasses import replace

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files.request import Request
from gpugbs._files.text import table
from gpugbs._files.text.cells import finite_number
from gpugbs._files.text.edge_headings import PANDAS_HEADERS
from gpugbs._files.text.edge_list import EdgeList
from gpugbs._files.text.edge_rows import InDoubt, Row, separator_of
from gpugbs._files.text.lines import Text

# A file whose name ends so is an edge list.
_SUFFIXES = (".edges", ".edgelist", ".el", ".ncol")


def could_be_edges(listing: EdgeList) -> bool:
    """Return whether the file names its nodes' columns, or its last lines have few enough cells.

    An edge has two to four cells: its nodes, and perhaps a weight and an *index*, the running
    number that pandas writes before each row.
    """
    rows = listing.rows
    if not rows or listing.named or rows[-1].attributes:
        return bool(rows)
    # Judge the last eight rows, a sample of a chosen size. If there are more than two, leave out
    # the first of them, which may be a title.
    widths = {len(row.filled) for row in rows[-8:][len(rows) > 2 :]}
    # Lines of one cell are allowed only as titles, above a last line that has more.
    is_titled = len(rows) > 2 and len(rows[-1].filled) > 1
    return widths - {1} <= {2, 3, 4} and (is_titled or 1 not in widths)


def read(listing: EdgeList, text: Text, request: Request) -> Array:
    """Return the adjacency matrix. `listing` and `text` are the same lines, cut in two ways.

    The file's suffix, networkx's attributes or a header that names the nodes' columns settle the
    form. Otherwise both readings are tried, and `_is_matrix` chooses if both succeed.
    """
    rows, named = listing.rows, listing.named
    suffix = os.path.splitext(request.path.removesuffix(".gz"))[1].lower()
    if suffix in _SUFFIXES or rows[-1].attributes:
        return listing.read(request)
    # Each reading collects its own notes, and only those of the chosen one reach the user.
    as_matrix, as_edges = replace(request, notes=[]), replace(request, notes=[])
    width = len(rows[-1].filled)
    matrix, objection = _square_table(text, rows, as_matrix)
    is_labelled = matrix is not None and _labels_its_rows(rows, len(matrix))
    # `is_named` says that the header is believed to name the columns of edges. Longer names always
    # are. Single letters like i and j could also label a matrix's columns, so by a chosen rule they
    # are believed only in the first row, and are in doubt elsewhere. Any header makes the lines
    # edges, unless they are a matrix with labelled rows, or the header is in doubt and they are a
    # symmetric matrix.
    is_named = named and (named.line == rows[0].line or max(map(len, named.cells)) > 1)
    if named and not is_labelled and (is_named or matrix is None or not _is_symmetric(matrix)):
        return listing.read(request)
    edges = None
    # A square table is taken for the matrix if its rows and columns have the same labels, or if it
    # has four or more columns, although edges with a weight and an index have four too. Otherwise
    # the lines are also read as edges.
    if matrix is None or not (is_labelled or width > 3):
        # pandas' header above an index begins with "," or "Unnamed". The third cell is then a node,
        # which may well be 0. So the test for a weight of 0 is left out, unless all the cells also
        # make a square matrix.
        has_index = rows[0].text.lower().startswith((",", "unnamed"))
        try:
            if not has_index or (matrix is not None and len(matrix) == width):
                _check_unlike_a_matrix(rows)
            edges = listing.read(as_edges)
        except ValueError as error:
            # `InDoubt` means that the lines are an edge list in two ways: the first row could be a
            # header or an edge, or the first column an index or a node. The user must settle that
            # even if they are a matrix too, unless decimal points speak for the matrix. A file with
            # more rows than a matrix with two headings would have was meant as an edge list, so it
            # gets that error alone.
            is_in_doubt = isinstance(error, InDoubt) and not _has_points(rows)
            if is_in_doubt or (matrix is None and len(rows) > width + 2):
                raise
            if matrix is None:
                raise ValueError(
                    f"it is neither a square matrix{objection} nor an edge list ({error})"
                ) from None
    if edges is not None and (matrix is None or not _is_matrix(matrix, edges, rows, request)):
        request.notes += as_edges.notes
        return edges
    assert matrix is not None
    _check_unlike_unnamed_edges(matrix, rows)
    request.notes += as_matrix.notes
    return matrix


def _square_table(text: Text, rows: list[Row], request: Request) -> tuple[Array | None, str]:
    """Return the lines as a square matrix, or else None and the reason, if one is worth giving.

    `text` and `rows` are the same lines, as `table.read` and as the reader of edges take them. The
    reason is in brackets, ready to stand in a message.
    """
    width = len(rows[-1].filled)
    # With so many more lines than columns, the surplus is not taken for titles above a matrix.
    # The 17 is a chosen allowance. It also spares a long edge list from being read as a table.
    if len(rows) >= 17 + max(3, width):
        return None, ""
    try:
        matrix = table.read(text, request)
    except ValueError as error:
        # The labels show that a matrix was meant, so its fault is the one to report.
        if width > 2 and _labels_its_rows(rows, width - 1):
            raise
        return None, f" ({error})"
    size = len(matrix)
    # Count the rows of data. They have the full width and a number, and are no title like
    # "Graph 3", which is text with only spaces in it.
    data = sum(
        len(row.filled) == width
        and any(finite_number(cell) is not None for cell in row.cells)
        and bool(separator_of(row.text) or not row.is_prose)
        for row in rows
    )
    # The table's reader may leave out a header that numbers the columns, but no row of data.
    # A single number counts as a matrix only if it is alone on its line.
    is_whole = data <= size + 1 if size > 1 else width == 1
    return (matrix if matrix.shape == (size, size) and is_whole else None), ""


def _is_symmetric(matrix: Array) -> bool:
    """Return whether the matrix is symmetric, but for the rounding of its entries."""
    # The tolerance is chosen. It lets two entries of four decimals differ in the last one. It only
    # helps to tell the file's form, and does not make the matrix symmetric.
    return bool(np.allclose(matrix, matrix.T, atol=2e-4))


def _has_points(rows: list[Row]) -> bool:
    """Return whether the cells that would be nodes have decimal points, as a matrix's may."""
    return any("." in cell for row in rows for cell in row.filled[:2])


def _labels_its_rows(rows: list[Row], size: int) -> bool:
    """Return whether the names above the last `size` rows also stand at the start of those rows.

    An example of size 2 is ",u,v / u,0,2 / v,2,0". The order of the names does not matter here.
    """
    header, *last = (row.filled for row in rows[-size - 1 :])
    is_square = len(last) == size and size < len(last[-1])
    return is_square and sorted(header[-size:]) == sorted(cells[0] for cells in last)


def _check_unlike_a_matrix(rows: list[Row]) -> None:
    """Refuse up to four edges if one has the weight 0. They are more likely a matrix's rows.

    An example is "0 1 1 / 1 0 1 / 1 1 0", the matrix of a triangle. Nobody lists an edge of weight
    0, while a small matrix is full of zeros. Only the rows that begin with a number count, which
    may follow a sign or the bracket of a complex entry like (1+2j).
    """
    rows = [row for row in rows if row.filled[0].lstrip("+-(")[:1].isdigit()]
    for row in rows if len(rows) <= 4 else []:
        if any(finite_number(weight) == 0 for weight in row.filled[2:]):
            raise ValueError(
                f"line {row.line} would be an edge of weight 0; if it is one, write the first line "
                "source,target,weight"
            )


def _check_unlike_unnamed_edges(matrix: Array, rows: list[Row]) -> None:
    """Refuse a tiny matrix that pandas would write in the very same way for a list of edges.

    pandas heads unnamed columns with 0,1 or 0,1,2. Two edges, or three with weights, then make a
    square table. If that is not symmetric, it cannot be mistaken for a graph's matrix, and is left
    for the caller to refuse. A symmetric one is no list of edges if a node has a decimal point, an
    edge comes twice, or a weight is 0.
    """
    size, nodes = len(matrix), matrix[:, :2]
    if len(rows) <= size:
        return
    header, *data = rows[-size - 1 :]
    is_from_pandas = header.filled in PANDAS_HEADERS and len(header.filled) == size
    if not (is_from_pandas and _is_symmetric(matrix)):
        return
    # A pair like (2, 1) could be a complex entry or the name of a node, but 2+1j is only a number.
    # The search is for a decimal point or an imaginary unit in the two cells that would be nodes.
    are_entries = any(re.search("[.ijI]", cell) for row in data for cell in row.filled[-size:][:2])
    has_repeat = len(set(map(frozenset, nodes.tolist()))) < size
    if not (are_entries or has_repeat) and matrix[:, 2:].all():
        raise ValueError(
            f"{header.place} could head a matrix or an edge list; write a matrix's entries with a "
            "decimal point, as in 1.0, or name the edges' columns source, target and weight"
        )


def _is_matrix(matrix: Array, edges: Array, rows: list[Row], request: Request) -> bool:
    """Choose between two valid readings of the same lines, or refuse them if both are likely.

    `matrix` is the lines read as a table, and `edges` the adjacency matrix that they give as an
    edge list. True chooses `matrix`. If that is not symmetric, as for "0 2 / 1 2", the lines are
    edges. But if they then have a loop, as "1 1 / 2 3" has, the faulty matrix is returned for the
    caller to refuse.
    """
    if not _is_symmetric(matrix):
        return bool(edges.diagonal().any())  # a loop suggests a slip in a matrix
    # The choice does not matter, as for "0 1 / 1 0".
    if np.array_equal(edges, matrix):
        return True
    # `data` leaves out lines of text. `header` is True for --header, False for --no-header, and
    # otherwise None.
    data, header = [row for row in rows if not row.is_prose], request.expected.header
    first = data[0]
    if len(data) > len(matrix):  # its first row would be a header that numbers the columns
        # Without a flag, a loop speaks for the matrix. Failing that, a first line like "0,1" could
        # be pandas' header, while "0 1", with only a space, is taken for an edge.
        if header is None and edges.diagonal().any():
            return True
        if header is None and separator_of(first.text):
            raise ValueError(
                f"{first.place} could be the header of a matrix, or an edge; "
                "--header or --no-header settles it"
            )
        return bool(header)
    # An edge list would hardly have the same two nodes in two of so few lines.
    has_repeat = len({frozenset(row.filled[:2]) for row in data}) < len(data)
    if header or _has_points(data) or has_repeat:
        return True
    raise ValueError(
        f"{first.place} could begin a matrix or an edge list; write a matrix's entries with a "
        "decimal point, as in 1.0, or write a first line like source,target above the edges"
    )
