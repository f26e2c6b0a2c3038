"""The plain structure of symmetric matrices: their connected parts, and their equal rows."""

import numpy as np

from gpugbs._compiled.jit import helper, kernel
from gpugbs._types import Array


@helper
def _are_twins(matrix: Array, a: int, b: int, members: Array) -> bool:
    """Whether swapping the two leaves all edges as they are."""
    for other in members:
        if other != a and other != b and matrix[a, other] != matrix[b, other]:
            return False
    return True


@kernel
def _search(stack: Array, loops: bool, most: int, parts: Array, twins: Array, queue: Array) -> None:
    for shot in range(len(stack)):
        matrix, part, twin = stack[shot], parts[shot], twins[shot]
        for root in range(len(matrix)):
            if part[root] >= 0:
                continue
            part[root], queue[0], found, visited = root, root, 1, 0
            while visited < found < len(matrix):
                for other in range(root + 1, len(matrix)):
                    if part[other] < 0 and matrix[queue[visited], other] != 0:
                        part[other], queue[found] = root, other
                        found += 1
                visited += 1
            members = queue[: found if found <= most else 0]
            for a in members:
                for b in members:
                    is_alike = b < twin[a] and not (loops and matrix[a, a] != matrix[b, b])
                    if is_alike and twin[b] == b and _are_twins(matrix, a, b, members):
                        twin[a] = b


def find_structure(stack: Array, loops: bool, most: int) -> tuple[Array, Array]:
    """For each vertex, the first of its part, and the first with an equal row.

    Rows are compared only in parts of at most `most` vertices.
    """
    shots, n, _ = stack.shape
    parts, twins = np.full((shots, n), -1), np.tile(np.arange(n), (shots, 1))
    _search(stack, loops, most, parts, twins, np.empty(n, dtype=np.int64))
    return parts, twins
