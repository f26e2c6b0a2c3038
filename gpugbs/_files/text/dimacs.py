"""Graphs in the DIMACS format: a line "p edge NODES EDGES", and then a line "e A B" for each.

A line that begins with the word "c" is a comment. A path through three nodes has the lines
"p edge 3 2", "e 1 2" and "e 2 3". A `Line` is a pair of a line's number and its text.

The caller has dropped blank lines. `quoted` shortens a line and puts it in quotes, for a message.
"""

import re

from gpugbs._core.types import Array
from gpugbs._files.text import adjacency
from gpugbs._files.text.lines import Line, quoted

# The format calls this the problem line. Besides "p edge 3 2", files have "p edges" and "p col".
_PROBLEM = re.compile(r"\s*p\s+(?:edges?|col)\s+(\d+)\s+(\d+)")


def recognises(lines: list[Line]) -> bool:
    """Return whether the first line that is no comment states the graph's size in this way."""
    return bool(
        _PROBLEM.fullmatch(next((line for _, line in lines if line.split()[:1] != ["c"]), ""))
    )


def read(lines: list[Line]) -> Array:
    """Return the adjacency matrix. Nodes count from 1, and an edge may end with its weight."""
    (_, problem), *rest = [line for line in lines if line[1].split()[:1] != ["c"]]
    nodes, stated = map(int, problem.split()[2:])
    edges = []
    for number, line in rest:
        kind, *cells = line.split()
        # A cell that is no valid node is left out here, so that the line is refused below.
        ends = [int(cell) - 1 for cell in cells[:2] if cell.isdecimal() and 0 < int(cell) <= nodes]
        if kind != "e" or len(ends) != 2 or len(cells) > 3:
            raise ValueError(
                f"line {number}: {quoted(line)} is no edge among the nodes 1 … {nodes}"
            )
        # The weight is the third cell, or else 1. It stays text, and the first argument names the
        # edge in messages.
        edges.append(adjacency.Edge(f"line {number}", ends[0], ends[1], [*cells, "1"][2]))
    distinct = len({frozenset((edge.source, edge.target)) for edge in edges})
    # A file may list an edge in both directions, and may count it once or twice either way.
    if stated not in (len(edges), distinct, 2 * distinct):
        raise ValueError(f"it states {stated} edges but lists {len(edges)}; it may be cut short")
    # This converts the weights and fills a symmetric matrix. It refuses a repeated edge, unless
    # that is the reverse of an earlier one and has the same weight.
    return adjacency.matrix_of(nodes, edges)
