"""Graphs in the DIMACS format: a line "p edge NODES EDGES", and then a line "e A B" for each."""

import re

from gpugbs._core.types import Array
from gpugbs._files.text import adjacency
from gpugbs._files.text.lines import Line, quoted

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
        ends = [int(cell) - 1 for cell in cells[:2] if cell.isdecimal() and 0 < int(cell) <= nodes]
        if kind != "e" or len(ends) != 2 or len(cells) > 3:
            raise ValueError(
                f"line {number}: {quoted(line)} is no edge among the nodes 1 … {nodes}"
            )
        edges.append(adjacency.Edge(f"line {number}", ends[0], ends[1], [*cells, "1"][2]))
    distinct = len({frozenset((edge.source, edge.target)) for edge in edges})
    if stated not in (len(edges), distinct, 2 * distinct):
        raise ValueError(f"it states {stated} edges but lists {len(edges)}; it may be cut short")
    return adjacency.matrix_of(nodes, edges)
