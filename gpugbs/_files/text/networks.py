"""Graphs in GraphML and GML, which networkx reads. Modes follow the order of the file's nodes.

Isolated nodes are kept, and weights are named as in edge lists. A directed graph must have each
edge in both directions, and parallel edges are refused.

A `Request` (`_files/request.py`) says what the file should hold, and collects notes for the user.
"""

import re
import warnings
from typing import Any

from gpugbs._core.types import Array
from gpugbs._files.request import Request, library
from gpugbs._files.text import adjacency

# The tag <graphml opens the text, or follows other tags, like <?xml version="1.0"?>.
_GRAPHML = re.compile(r"\s*(?s:<.*?)?<graphml\b")
# Only comments and single keys, such as Creator "yEd", may stand above the graph.
# The graph begins like "graph [ node", with a key or a comment after the bracket. That tells it
# from an array that is merely labelled so, as in "graph [0, 1]". The possessive *+ and ++ never
# backtrack, so other text fails quickly.
_GML = re.compile(r'\s*+(?:(?:#.*|\w+\s+(?:"[^"]*"|[\d.]+))\s++)*+graph\s*\[\s*[a-zA-Z#]')
_START = 20_000  # the characters in which these patterns are looked for


def recognises(text: str) -> bool:
    """Return whether the text begins as GraphML or GML does."""
    return bool(_GRAPHML.match(text[:_START]) or _GML.match(text[:_START]))


def read(text: str, request: Request) -> Array:
    """Return the graph's adjacency matrix."""
    # The file has only one graph, so the user may not write FILE:NAME.
    request.refuse_a_name()
    name, parse = ("GraphML", _parse_graphml) if _GRAPHML.match(text) else ("GML", _parse_gml)
    if request.expected.kind != "graph":
        raise ValueError(f"it is a {name} graph, which only --graph reads")
    # `library` imports the module, or says that this format needs it and how to install it.
    networkx = library("networkx", f"a {name} graph")
    try:
        graph = parse(networkx, text.strip())
    except (networkx.NetworkXError, SyntaxError, ValueError) as error:
        raise ValueError(f"it cannot be read as {name}: {error}") from None
    if not len(graph):
        raise ValueError("its graph has no nodes")
    listed, modes = list(graph.edges(data=True)), {node: at for at, node in enumerate(graph)}
    for source, target, _ in listed:
        if not graph.has_edge(target, source):
            raise ValueError(
                f"the edge from {source!r} to {target!r} is directed, and has no reverse; if "
                'directions do not matter, write edgedefault="undirected" in GraphML or '
                "'directed 0' in GML"
            )
    # GraphML may declare a default for an attribute, which networkx keeps apart from the edges.
    defaults = graph.graph.get("edge_default", {})
    # `weights_among` picks each edge's attribute named "weight" or the like, or else 1, and notes
    # the attributes that it skips.
    weights = adjacency.weights_among([defaults | data for *_, data in listed], request)
    edges = [
        adjacency.Edge(f"the edge from {a!r} to {b!r}", modes[a], modes[b], weight)
        for (a, b, _), weight in zip(listed, weights, strict=True)
    ]
    request.notes.append(f"read {len(edges)} edges among {len(modes)} nodes, in the file's order")
    # This refuses a repeated edge, or a reverse edge with another weight. Its message names the
    # edge by the first field of its `Edge`.
    return adjacency.matrix_of(len(modes), edges)


def _parse_graphml(networkx: Any, text: str) -> Any:
    """Parse GraphML, but refuse further or nested graphs, which networkx would leave out."""
    # Count the tags like <graph id="G"> or <g:graph>, but not <graphml>.
    if len(re.findall(r"<(?:\w+:)?graph[\s>]", text)) > 1:
        raise ValueError("it holds several graphs; save each in a file of its own")
    # networkx forgets the default weight of a key that is declared for all elements.
    text = re.sub(r"""\bfor=["']all["']""", 'for="edge"', text)
    with warnings.catch_warnings(action="ignore"):  # they concern ports and untyped attributes
        # Unless it is told to return a multigraph, networkx adds each edge's id to its attributes,
        # where it would pass for data that the user gave.
        return networkx.parse_graphml(text, force_multigraph=True)


def _parse_gml(networkx: Any, text: str) -> Any:
    """Parse GML. Nodes are known by their ids, since labels may be missing or repeated."""
    # networkx would read 1e-05, as igraph writes it, as the number 1 and an attribute e of −5.
    # So it becomes 1.0e-05.
    text = re.sub(r"(?<=\s)([+-]?\d+)(?=[eE][+-]?\d)", r"\1.0", text)
    return networkx.parse_gml(text, label=None)
