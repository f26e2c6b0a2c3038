"""Read an edge list: find its rows and columns, number its nodes, and fill in the matrix.

A `Row` is a line that has been cut into cells (`edge_rows.py`). A *mark* is one of #, % and //,
which may begin a comment. The *ends* of an edge are its two nodes.

Without a header, the first line is an edge. A header may be a comment. These files are in doubt,
and are refused with a remedy:

- The first line could state the size, like 5 5 4 above four edges.
- The first line is 0,1 or 0,1,2, as pandas heads columns that have no names.
- The first column could be an index or a node.
- A column of numbers has a name like "year", and no other column is the weight.
- The list is also a symmetric 2 × 2 or 3 × 3 matrix, and the file's name does not end in .edges.
- A name could hold a comment, like #tag, and is not in double quotes.
- Two labels could be one node, like 7 and 007, or a label could be a slip or a rounded number.

A `Row` has its number as `line`, the line as written as `text`, and its `cells`, of which the
`filled` ones are not empty. Its `attributes` are the dictionary with which networkx ends an edge. A
*label* is the text that stands for a node. `node_number` gives the whole number that it means, or
None if it is a name. In examples, " / " stands for a line break.

A row's `place` is its number and text, for a message. A *heading* is any line above the edges: a
title, a stated size, or the *header*, which names the columns. `names_the_ends` says whether a row
names the columns of both nodes, like "source,target". `finite_number` gives a cell's value, or
None. The `Request` collects `notes` for the user, and its `expected` holds --header or --no-header.
"""

import re

from gpugbs._core.types import Array
from gpugbs._files.request import Request
from gpugbs._files.text import adjacency, edge_columns, edge_headings, edge_rows
from gpugbs._files.text.cells import check_thousands, finite_number
from gpugbs._files.text.edge_columns import names_the_ends
from gpugbs._files.text.edge_nodes import modes_of, node_number
from gpugbs._files.text.edge_rows import Row, cut, separator_of

_TIGHT_MARK = re.compile(r"(^|\s)(#|%|//)[^\s#]")  # a mark with no space after it, as in #tag
_HEADING_LINES = 20  # a header is looked for among so many


class EdgeList:
    """These are the lines of a file that may be an edge list, all cut at the same separator.

    `named` is the line that names the columns of both nodes, if there is one. It may be a comment.

    `rows` are the lines that are no comments, titles included, and `comments` are the others.
    `separator` is None for any white space. Nothing is refused before `read`, so `graphs.py` can
    look at these to decide whether the file is an edge list at all.
    """

    def __init__(self, content: str) -> None:
        rows, self.comments = edge_rows.lines_and_comments(content)
        # The last line is no header, since an edge must follow one.
        self.named = next(filter(names_the_ends, rows[:-1][:_HEADING_LINES]), None)
        # Titles may have any separator, so the header or else the last line tells the file's.
        self.separator = separator_of((self.named or rows[-1]).text) if rows else None
        self.rows = [row for row in map(self._cut_again, rows) if row.filled or row.attributes]
        self._content = content
        # The header may be a comment like "# from to". Take the nearest one above the first row
        # that has as many cells as an edge.
        if self.rows and not self.named:
            above = [row for row in reversed(self.comments) if row.line < rows[0].line]
            fitting = [row for row in above if len(row.cells) == len(rows[-1].cells)]
            self.named = next(filter(names_the_ends, fitting), None)

    def _cut_again(self, row: Row) -> Row:
        """Cut a row at the file's separator. A mark is no comment if the header needs the rest.

        Under the header "source target color", the line "a b #ff0000" keeps its third cell.
        """
        row = cut(row.line, row.text, self.separator)
        if self.named and len(row.cells) < len(self.named.cells):
            whole = cut(row.line, row.text, self.separator, keeps_marks=True)
            return whole if len(whole.cells) == len(self.named.cells) else row
        return row

    def read(self, request: Request) -> Array:
        """Return the adjacency matrix, and note all that was skipped."""
        headings, header, rows = self._parts(request)
        # `are_ends` says that the file leaves no doubt which columns hold the nodes. Otherwise
        # `modes_of` takes a label like 0.5 as a sign that they hold something else. The last row is
        # asked, since it is surely no heading.
        are_ends = bool(rows[-1].attributes or (header and names_the_ends(header)))
        edges = _edges(header, rows, request)
        # The last line above the edges may state the number of nodes, which then includes isolated
        # ones. It is trusted (`is_counted`) if it also gives the right number of edges, as "5 4"
        # does above four edges.
        size = edge_headings.stated_size(headings[-1], rows) if headings else None
        is_counted = size is not None and len(headings[-1].filled) > 1
        # `modes` maps each label to its row in the matrix, and `order` describes that for the note.
        modes, order = modes_of(edges, are_ends, is_counted)
        nodes = max(modes.values()) + 1
        if size and is_counted:
            nodes = max(nodes, size)
        elif size not in (None, nodes, len(edges)):  # a single number could count anything
            raise ValueError(
                f"{headings[-1].place} could be the number of nodes, but the edges join {nodes}; "
                f"write '{size} {len(edges)}' there and give --header, or else delete the line"
            )
        # This refuses a heading that could be an edge itself, and notes the others as skipped.
        edge_headings.check(headings, header, edges, request)
        self._check_comments(header, rows, edges)
        if self.separator in (None, "\t"):
            # This refuses a line like "; ;;", which could be an empty row or an edge of odd names.
            edge_rows.check_empty_rows(self._content)
        if any(row.attributes for row in edges):
            # Each edge's weight is taken from its dictionary, and is 1 if that has none.
            weights = adjacency.weights_among([*map(edge_rows.attributes_of, edges)], request)
        else:
            # The weight is the third cell, or else 1.
            weights = [[*row.cells, "1"][2] for row in edges]
            # This refuses a weight like 1,500 if it could mean either 1.5 or 1500. A semicolon as
            # the separator suggests that a point may group digits too.
            check_thousands([(row.line, row.cells[2:]) for row in edges], self.separator)
        listed = (
            adjacency.Edge(f"line {row.line}", modes[row.cells[0]], modes[row.cells[1]], weight)
            for row, weight in zip(edges, weights, strict=True)
        )
        request.notes.append(f"read {len(edges)} edges among {nodes} nodes, {order}")
        # This parses the weights and fills the symmetric matrix. It refuses a repeated edge, unless
        # that is the reverse of an earlier one with the same weight.
        return adjacency.matrix_of(nodes, listed)

    def _parts(self, request: Request) -> tuple[list[Row], Row | None, list[Row]]:
        """Return the lines above the edges, the header, and the edges without an empty margin.

        The *margin* is the empty columns at the left of every edge, as a spreadsheet saves ",,0,1"
        for a list that begins in its third column.
        """
        # A line like "v1,v2" could also be an edge, and `is_header` decides which it is. `count` is
        # the number of rows above the edges. Without such a header, `edge_headings.count` judges
        # that from the look of the first rows and from the user's flags.
        header = self.named
        if header and edge_headings.is_header(header, self.rows, request.expected):
            count = sum(row.line <= header.line for row in self.rows)
        else:
            header, count = None, edge_headings.count(self.rows, request.expected)
        headings, rows = self.rows[:count], self.rows[count:]
        margin = min(next((at for at, cell in enumerate(row.cells) if cell), 0) for row in rows)
        # A last heading with as many cells as an edge is the header, unless it has a number other
        # than 0, like "Graph 3". A 0 is how pandas heads a column without a name. An empty first
        # cell makes the line the header all the same, as in pandas' ",0,1".
        if headings and not header and len(headings[-1].cells) == len(rows[-1].cells):
            has_number = any(map(finite_number, headings[-1].cells)) and headings[-1].cells[0]
            header = None if has_number else headings[-1]
        if header and not any(header.cells[:margin]):
            header = header._replace(cells=header.cells[margin:])
        return headings, header, [row._replace(cells=row.cells[margin:]) for row in rows]

    def _check_comments(self, header: Row | None, rows: list[Row], edges: list[Row]) -> None:
        """Refuse a comment that could be part of a node's name, like "Issue #5" or "#tag".

        `rows` are the lines of the edges with all their cells, and `edges` the same lines with just
        the ends and the weight. `header` is the line that names the columns, if any.
        """
        remedy = "put a name in double quotes, and a comment on a line of its own after '# '"
        nodes = {label for edge in edges for label in edge.cells[:2]}
        has_names = None in map(node_number, nodes)
        # If names that begin with a mark have hidden all other edges, what is left says too little
        # for the tests below. It may be half of a name with a space, or pandas' header 0,1.
        could_be_a_remnant = has_names or (nodes == {"0", "1"} and self.separator)
        if len(edges) == 1 and not header and could_be_a_remnant:
            for row in [*rows, *self.comments]:
                if row.line >= rows[0].line and _TIGHT_MARK.search(row.text) and not row.attributes:
                    raise ValueError(f"{row.place} could hold a name or a comment; {remedy}")
        # If a row's last cell is a named node, and would be longer with the comment, the comment
        # may be part of the name. "b,Issue #5" has the last cell "Issue" or "Issue #5".
        for row, edge in zip(rows, edges, strict=True) if has_names else []:
            whole = cut(row.line, row.text, self.separator, keeps_marks=True).cells
            if row.cells[-1] in edge.cells[:2] and row.cells[-1] not in whole[len(row.cells) - 1 :]:
                raise ValueError(f"{row.place} could end in a name or a comment; {remedy}")
        # A whole line of comment may be an edge whose first node begins with a mark, like "#tag,a".
        # `row` is the line with its mark, and `comment` has the cells without it.
        for comment in self.comments:
            row = cut(comment.line, comment.text, self.separator, keeps_marks=True)
            # It has attributes, or else the cells of an edge, with a number if edges have a weight.
            is_like_an_edge = bool(row.attributes) or (
                len(row.cells) == len(self.rows[-1].cells)
                and not (rows[-1].attributes or (header and header.line == row.line))
                and (len(edges[0].cells) == 2 or any(map(finite_number, row.cells[1:])))
            )
            # A space after the mark, as in "# note", shows an ordinary comment.
            is_doubtful = is_like_an_edge and not re.match(r'[\s"]*(#+|%+|/+) ', row.text)
            if is_doubtful and not has_names:  # "#0,1" is an edge that was taken out
                # Among numbered nodes, only a line like "#x,2" stays in doubt. It begins with no
                # number, is not cut at mere spaces as words are, and mentions a node.
                is_name = node_number(comment.cells[0]) is None and (
                    self.separator or row.attributes
                )
                is_doubtful = bool(is_name and nodes & {*row.cells})
            # The mark alone may be a name, as in "# a" where a is a node.
            is_mark_a_name = has_names and len(row.cells[0]) == 1 and bool(nodes & {*row.cells})
            if is_doubtful or (is_like_an_edge and (is_mark_a_name or row.cells[0] in nodes)):
                raise ValueError(f"{row.place} could be an edge or a comment; {remedy}")


def _edges(header: Row | None, rows: list[Row], request: Request) -> list[Row]:
    """Return the rows with just the cells of their two nodes and of their weight.

    `header` is the line that names the columns, if any. Skipped columns are noted in `request`.
    """
    has_attributes = any(row.attributes for row in rows)
    for row in rows:
        if has_attributes and not header and len(row.cells) != 2:
            raise ValueError(
                f"{row.place} has {len(row.cells)} cells before its attributes, and an edge needs "
                "2; if names contain spaces, save the graph with delimiter=';'"
            )
        if row.text.count('"') % 2 and not row.attributes:
            raise ValueError(f"{row.place} has an open quote; keep each edge on one line")
        if header and row.cells == header.cells:
            raise ValueError(f"{row.place} repeats the header; save each graph in its own file")
    # These are the indices of the two nodes' columns, and then of the weight's if there is one.
    columns = edge_columns.find(header, rows, request)
    if has_attributes and len(columns) > 2:
        raise ValueError(f"{rows[0].place} has both a weight and attributes; keep one of them")
    for row in rows:
        if len(row.cells) <= max(columns):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, and an edge needs "
                f"{max(columns) + 1}; fill in every cell, and put double quotes around names that "
                "contain a separator, # or %"
            )
    return [row._replace(cells=[row.cells[at] for at in columns]) for row in rows]
