"""Tell an edge list's titles, header and statement of size from its edges, and drop no edge.

A `Row` is a line that has been cut into cells (`edge_rows.py`). Its `attributes` are the dictionary
with which networkx ends an edge, and it `is_prose` if it is text and not numbers.

Its `filled` cells are those that are not empty, its `line` is its number in the file, and its
`text` is the line as written. A *heading* is any line above the edges. It is a *header* if it names
the columns. `node_number` gives the whole number that a cell means, or None for a name.

`expected.header` is True for --header, False for --no-header, and otherwise None. If
`expected.header_is_for_it` is False, the flag was meant for another of the command's files, and is
heeded only for a line that would otherwise be refused as doubtful. Headings stand only at the top,
so the last row serves as the model of an edge. In examples, " / " stands for a line break.

`role` tells what a column of some name holds, such as "source" for "from" or "u", or None if the
name does not tell. A row `names_the_ends` if it has names for both the source and the target, and
no number. `separator_of` gives a line's likely separator, or None for white space, and `cut` makes
a `Row` of a line. `finite_number` gives a cell's value, or None if it is no finite number.
"""

import re

from gpugbs._files.request import Expected, Request
from gpugbs._files.text.cells import finite_number
from gpugbs._files.text.edge_columns import names_the_ends, role
from gpugbs._files.text.edge_nodes import node_number
from gpugbs._files.text.edge_rows import InDoubt, Row, cut, separator_of, without_comment
from gpugbs._files.text.lines import quoted

# A line that begins with such a word, like "Graph 3", is seldom an edge.
_TITLE = re.compile(r"(?i)graph|network|example|figure|table|sample|run|version|nodes|edges")
# pandas writes these headers above two or three columns that have no names.
PANDAS_HEADERS = (["0", "1"], ["0", "1", "2"])


def is_header(named: Row, rows: list[Row], expected: Expected) -> bool:
    """Return whether a line like "v1,v2" names columns. It may be an edge if they are nodes too.

    `named` is a line whose cells could name the source and the target. `rows` are all lines that
    are no comments, so they include `named` unless it is one.
    """
    others = [row for row in rows if row.line != named.line]
    is_comment, has_numbers = len(others) == len(rows), None not in map(node_number, rows[-1].cells)
    # A comment is no edge. Nor is a line of words among numbered nodes, one with a third word where
    # a weight would stand, or one that lacks the attributes of the other rows.
    if is_comment or has_numbers or len(named.filled) > 2 or rows[-1].attributes:
        return True
    if expected.header is not None and expected.header_is_for_it:
        return expected.header
    # Its words stand nowhere else. As an edge it would be cut off from all others, so it is taken
    # for a header.
    if not any(cell in named.filled for row in others for cell in row.cells):
        return True
    # They do stand elsewhere. The line is an edge if they are numbered ("v1,v2 / v2,v3"), if they
    # are single letters with a space between them ("u v / v w"), or if an edge stands above them. A
    # case like "source,target / source,a" is left to the user.
    is_series = all(re.search(r"\d", cell) for cell in named.filled)
    are_letters = bool(re.fullmatch(r"\s*\w\s+\w", named.text))
    follows_edges = any(row.line < named.line and len(row.filled) == 2 for row in others)
    return not (is_series or are_letters or follows_edges) and _ask(named, expected)


def count(rows: list[Row], expected: Expected) -> int:
    """Return how many lines stand above the edges, where none names the columns of the nodes.

    Titles are skipped first. The next line counts too if it states the graph's size or is a header.
    Where it could also be an edge, the user's --header or --no-header decides.
    """
    if rows[-1].attributes:
        # networkx writes no header, so only text without attributes can be a title.
        return next(at for at, row in enumerate(rows) if row.attributes or not row.is_prose)
    above = 0
    # If the nodes are numbers, the lines of text at the top are no edges. The last of those is the
    # header if it has as many cells as an edge.
    if node_number(rows[-1].filled[0]) is not None:
        above = next((at for at, row in enumerate(rows) if not row.is_prose), 0)
    has_header = above > 0 and len(rows[above - 1].cells) == len(rows[-1].cells)
    # A line with a single cell is no edge either.
    above = next((at for at in range(above, len(rows)) if len(rows[at].filled) > 1), above)
    first, *below = rows[above:]
    if not below:
        return above
    if expected.header is not None and expected.header_is_for_it and not above:
        return int(expected.header)
    if len(below) > 1 and stated_size(first, below):
        return above + _ask(first, expected)
    return above + (not has_header and _names_columns(first, below, expected))


def stated_size(row: Row, below: list[Row]) -> int | None:
    """Return the number of nodes, if the row could be "nodes", "nodes edges" or "n n edges".

    Above four edges, that could be "5", "5 4" or, as in Matrix Market, "5 5 4". The count of edges
    must agree with the rows `below`, and their nodes must be numbers from 0 to the stated size.
    Otherwise the result is None.
    """
    # A number of 16 or more digits is far too large for a size.
    numbers = [int(cell) for cell in row.filled if cell.isdecimal() and len(cell) < 16]
    if len(numbers) != len(row.filled) or len(numbers) > 3 or numbers[0] < 2:
        return None
    # Two equal numbers in front can be the shape of a symmetric matrix. The count may then be that
    # of its entries, of which each edge has two.
    counts = {len(below), 2 * len(below)} if numbers[:1] == numbers[1:2] else {len(below)}
    # This takes off the count of edges, and leaves the sizes.
    if len(numbers) > 1 and numbers.pop() not in counts:
        return None
    labels = [node_number(cell) for each in below for cell in each.filled[:2]]
    fits = all(label is not None and 0 <= label <= max(numbers) for label in labels)
    return max(numbers) if fits else None


def _names_columns(first: Row, below: list[Row], expected: Expected) -> bool:
    """Return whether the first row is a header, though it does not name the nodes' columns."""
    nodes = {cell for row in below for cell in row.filled[:2]}
    # pandas writes ",0,1" above rows that begin with an index. An edge has no empty first cell.
    if not first.cells[0] and first.cells[1:] in PANDAS_HEADERS and below[0].cells[0]:
        return True
    has_numbers = None not in map(node_number, nodes)
    if _could_be_from_pandas(first):
        # As an edge, the row joins the nodes 0 and 1. If the edge 1,0 stands further down, it adds
        # nothing, so numbered nodes make the same graph either way and nobody need be asked.
        is_harmless = has_numbers and any(row.cells == ["1", "0"] for row in below)
        return not is_harmless and _ask(first, expected)
    # Among numbered nodes, `count` has skipped any header of words. The rest is for named nodes.
    if has_numbers:
        return False
    # An example is "a,b,weight".
    if len(first.cells) > 2 and first.is_prose and "weight" in map(role, first.cells):
        return True
    # The line is an edge if it has a weight, or shares a node with the rows below. One like "a,b"
    # above "c,d / d,e" could be either.
    is_weighted = len(first.cells) == 3 and finite_number(first.cells[2]) is not None
    return not (is_weighted or nodes & set(first.cells)) and _ask(first, expected)


def _could_be_from_pandas(row: Row) -> bool:
    """Return whether the row is the header that pandas writes above columns without names.

    That header is also the first edge of many lists. With spaces between its cells it is networkx's
    edge, and so it is with tabs below a comment, which pandas never writes.
    """
    separator = separator_of(row.text)
    is_table = separator in (",", ";", "|") or (separator == "\t" and row.line == 1)
    return is_table and row.cells in PANDAS_HEADERS


def _ask(row: Row, expected: Expected) -> bool:
    """Return whether a row that could be either is a header. Only the user can say so."""
    if expected.header is None:
        # This is a kind of ValueError. `place` has the line's number and its text.
        raise InDoubt(
            f"{row.place} could be a header or an edge; give --header if it names the columns or "
            "states the graph's size, and --no-header if it is an edge"
        )
    return expected.header


def check(headings: list[Row], header: Row | None, edges: list[Row], request: Request) -> None:
    """Refuse a line above the edges that could be an edge itself, and note the others.

    `headings` are the lines above the edges, and `header` is the one that names the columns, if
    any. `edges` hold just the cells of their two nodes and their weight. `request` is the request
    to read this file, which has its `expected` and collects the notes for the user.
    """
    for heading in headings:
        # Cut the line at its own separator, since it may be an edge that was written with another.
        row = cut(heading.line, heading.text, separator_of(heading.text))
        # `quoted` adds quotes, and shortens a long text.
        text = quoted(" ".join(row.filled))
        is_header = header is not None and row.line == header.line
        # `is_sure` says that the line is no edge. That holds for a header that names both nodes'
        # columns or has a third cell. It also holds for the last heading if --header was given, or
        # if it states the graph's size.
        is_sure = is_header and (names_the_ends(row) or len(row.cells) > 2)
        if heading is headings[-1]:
            is_sure |= bool(request.expected.header or stated_size(row, edges))
        if not is_sure and _could_be_an_edge(row, headings, header, edges):
            raise ValueError(
                f"line {row.line}: {text} seems to be an edge, but is not like the rows below it; "
                "write it as they are written, or start it with '# ' if it is a title"
            )
        kind = "a header" if is_header else "a title"
        request.notes.append(f"skipped line {row.line} as {kind} ({text})")


def _could_be_an_edge(row: Row, headings: list[Row], header: Row | None, edges: list[Row]) -> bool:
    """Return whether a line above the edges could be one, perhaps with a slip in it.

    The line is *linked* if it names a node of the edges, or has two cells and shares one with
    another heading. It is *alike* if it has the same separator as the edges.
    """
    nodes = {label for edge in edges for label in edge.cells[:2]}
    cells, has_names = row.filled, None in map(node_number, nodes)
    others = {cell for other in headings if other.line != row.line for cell in other.cells}
    is_linked = bool(nodes & {*cells}) or (len(cells) == 2 and bool(others & {*cells}))
    # "Graph 3" is a title, unless the nodes have names and it is linked.
    if _TITLE.fullmatch(cells[0]) and not (has_names and is_linked):
        return False
    # The line seems to end in a comment, after a mark such as #, or it has an unpaired quote.
    if has_names and (without_comment(row.text) != row.text or row.text.count('"') % 2):
        return True  # the mark or the quote may belong to a name
    is_alike = separator_of(row.text) == separator_of(edges[-1].text)
    # A line of many cells, or with a space in a cell, is likely a sentence. It counts only if it
    # agrees with the edges in every way.
    if len(cells) > 3 or any(" " in cell for cell in cells):
        return is_linked and is_alike and len(cells) == len(edges[-1].cells)
    # A short line could be an edge if it is no prose, or if it is linked. An example of the second
    # is "hub,1" above "1,2 / 2,3".
    if is_linked or not row.is_prose:
        return True
    # Any words could be the names of nodes, unless a header like source,target follows them. A
    # header of short names, such as u,v or v1,v2, does not count, since it could be an edge itself.
    if not has_names or (header and names_the_ends(header) and len(header.filled[0]) > 2):
        return False
    # What is left is a few words above named nodes. They could be an edge if every edge has as many
    # words, as in "my graph / u v / a b", or if their separator and number of cells agree.
    are_spaced_alike = all(len(edge.text.split()) == len(cells) for edge in edges)
    return len(cells) > 1 and (
        are_spaced_alike or (is_alike and len(cells) == len(edges[-1].cells))
    )
