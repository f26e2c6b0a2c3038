"""What all graph formats share: which name means a weight, and how edges become a matrix.

The nodes of a graph become the modes of a state, and so they are numbered from 0. A `Request`
(`_files/request.py`) collects notes for the user on whatever was skipped.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files.request import Request, check_size
from gpugbs._files.text.cells import complaint, finite_number, join_complex, real_if_possible

# These names mean the weight, once `plain_name` has turned "Edge Weight" into "edgeweight".
WEIGHT_NAMES = r"(edge)?weights?|w|wt|value|val|strength"
_NUMPY_SCALAR = re.compile(r"(?:np|numpy)\.\w+\((.*)\)")  # numpy prints 0.5 as np.float64(0.5)


class Edge(NamedTuple):
    """An edge between two modes. Messages call it by its `place`, such as "line 3".

    `weight` is the text that the file gives, such as "0.5". `matrix_of` turns it into a number.
    """

    place: str
    source: int
    target: int
    weight: str


def plain_name(name: str) -> str:
    """Return the name of a column or attribute in lower case, without spaces, marks or a unit.

    "Edge_Weight (kg)" gives "edgeweight". A unit is text without digits in round brackets at the
    end, so "node (1)" gives "node1".
    """
    return re.sub(r"(?<=\w) *\([^\d)]*\)$|[\W_]", "", name.lower())


def weight_name(names: Iterable[str]) -> str | None:
    """Return the name that means the weight, if any. "weight" wins over others, like "value"."""
    found = [name for name in names if re.fullmatch(WEIGHT_NAMES, plain_name(name))]
    found = [name for name in found if plain_name(name) == "weight"] or found
    if len(found) > 1:
        raise ValueError(
            f"both {found[0]!r} and {found[1]!r} could be the weight; "
            "call only one of them 'weight'"
        )
    return found[0] if found else None


def weights_among(attributes: Sequence[Mapping[str, Any]], request: Request) -> list[str]:
    """Return the weight among each edge's attributes. As in networkx, a missing weight is 1.

    `attributes` has a dictionary for each edge, like {"weight": 0.5, "year": 2001}. The weights are
    returned as text, and a note names the other attributes, at most eight of them to keep it short.
    """
    names = list(dict.fromkeys(name for each in attributes for name in each))
    weight = weight_name(names)
    if skipped := [repr(name) for name in names if name != weight]:
        weights = f"the weights are in {weight!r}" if weight else "none is named 'weight'"
        request.notes.append(f"skipped the edges' {', '.join(skipped[:8])}, since {weights}")
    return [str(each.get(weight, 1)) if weight else "1" for each in attributes]


def matrix_of(nodes: int, edges: Iterable[Edge]) -> Array:
    """Return the adjacency matrix. An edge may be listed once, or once in each direction."""
    check_size((nodes, nodes))  # which refuses a matrix that would not fit into the memory
    matrix = np.zeros((nodes, nodes), dtype=complex)
    # This holds the place of each edge so far, in the direction in which it was listed.
    places: dict[tuple[int, int], str] = {}
    for place, a, b, written in edges:
        # `join_complex` writes a form like "1 + 2i" or "(1,2)" as one word. `finite_number` gives
        # None for anything but a finite number, and `complaint` then says what to write instead.
        weight = finite_number(join_complex(_NUMPY_SCALAR.sub(r"\1", written)))
        if weight is None:
            raise ValueError(f"{place}, the weight: {complaint(written)}")
        # The reverse of an earlier edge is allowed only with the same weight.
        if (a, b) in places or ((b, a) in places and matrix[a, b] != weight):
            raise ValueError(
                f"{place} repeats an edge ({places.get((a, b)) or places[b, a]}); list each once, "
                "with the sum of the weights if they should add up"
            )
        places[a, b] = place
        matrix[a, b] = matrix[b, a] = weight
    return real_if_possible(matrix)  # which drops an imaginary part that is all zero
