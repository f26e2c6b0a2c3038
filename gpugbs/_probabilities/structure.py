"""Find what structure a matrix has, and take the cheapest way to its hafnian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._compiled.jit import helper, kernel
from gpugbs._probabilities.glynn import Bipartite
from gpugbs._probabilities.low_rank import Factored
from gpugbs._probabilities.repeated import Repeated, Scaled, Shortcut
from gpugbs._probabilities.sparse import Sparse
from gpugbs._probabilities.sweeps import MAX_SIZE, Swept
from gpugbs._tasks import program
from gpugbs._tasks.batch import host_stack
from gpugbs._types import Array

STRUCTURED_SIZE = 26  # a smaller hafnian takes less time than making use of its structure
_FACTORED_SIZE = 34  # likewise, for a look at the rank
_SPARSE = 0.45  # the share of zeros from which a matrix may be sparse or bipartite
_QUICK_WORK = 2e6  # beside which a search for parts and equal rows would not pay


class Machine(NamedTuple):
    backend: Callable[[], Bounded]
    device: str
    memory: int | None


def by_structure(stack: Any, has_loops: bool, machine: Machine) -> dict[int, Scaled]:
    """The hafnians of those matrices of a stack that have some."""
    n, known = stack.shape[1], {}
    if n < STRUCTURED_SIZE:
        return {}
    stack, zeros = host_stack(stack), np.empty(len(stack))
    _count_zeros(stack, zeros)
    for shot in np.flatnonzero(zeros >= _SPARSE).tolist():
        sparse = Sparse(_as_given(stack[shot], has_loops), machine.memory)
        if sparse.work <= _QUICK_WORK + 100 * n**2 and (value := sparse.value()) is not None:
            known[shot] = value
    if len(known) == len(stack):
        return known
    parts, twins = np.full((len(stack), n), -1), np.tile(np.arange(n), (len(stack), 1))
    _search(stack, has_loops, MAX_SIZE, parts, twins, np.empty(n, dtype=np.int64))
    repeats = np.count_nonzero(twins != np.arange(n), axis=1)
    is_structured = parts.any(axis=1) | (repeats >= max(2, STRUCTURED_SIZE + 8 - n))
    for shot in sorted(set(range(len(stack))) - known.keys()):
        if is_structured[shot]:
            known[shot] = _by_parts(stack[shot], parts[shot], twins[shot], has_loops, machine)
        elif zeros[shot] >= _SPARSE or n >= _FACTORED_SIZE:
            work = program.hafnian(min((n + 1) // 2, MAX_SIZE), has_loops).work
            graph = _as_given(stack[shot], has_loops)
            value = _by_shortcut(graph, work, machine, has_zeros=zeros[shot] >= _SPARSE)
            known |= {} if value is None else {shot: value}
    return known


def _as_given(matrix: Array, has_loops: bool) -> Repeated:
    return Repeated(matrix, matrix.diagonal() * has_loops, np.ones(len(matrix), dtype=np.int64))


def shortcuts(graph: Repeated, device: str, memory: int | None) -> list[Shortcut]:
    """Those that rest on zeros."""
    return [Bipartite(graph, device), Sparse(graph, memory)]


def _by_shortcut(
    graph: Repeated, sweep_work: float, machine: Machine, has_zeros: bool = True
) -> Scaled | None:
    found = shortcuts(graph, machine.device, machine.memory) if has_zeros else []
    if graph.counts.sum() >= _FACTORED_SIZE:
        found.append(Factored(graph, machine.memory))
    for shortcut in sorted(found, key=lambda each: each.work):
        if shortcut.work < sweep_work and (value := shortcut.value()) is not None:
            return value
    return None


def _by_parts(
    matrix: Array, parts: Array, twins: Array, has_loops: bool, machine: Machine
) -> Scaled:
    """`parts` has the first vertex of each one's connected part, and `twins` of its equal rows."""
    if not has_loops and (np.bincount(parts) % 2).any():
        return Scaled(0j, 0)
    product = Scaled(1 + 0j, 0)
    for members in (np.flatnonzero(parts == part) for part in np.unique(parts)):
        firsts, kinds, copies = np.unique(twins[members], return_inverse=True, return_counts=True)
        lasts = np.zeros_like(firsts)
        np.maximum.at(lasts, kinds, members)
        edges = matrix[np.ix_(firsts, firsts)]
        edges[np.diag_indices(len(firsts))] = matrix[firsts, lasts] * (copies > 1)
        graph = Repeated(edges, matrix[firsts, firsts] * has_loops, copies)
        swept = Swept(graph, has_loops)
        value = _by_shortcut(graph, swept.work, machine) if swept.work > _QUICK_WORK else None
        product = product.times(swept.value(machine.backend()) if value is None else value)
    return product


@kernel
def _count_zeros(stack: Array, shares: Array) -> None:
    for shot in range(len(stack)):
        zeros = 0
        for i in range(stack.shape[1]):
            for j in range(i):
                zeros += stack[shot, i, j] == 0
        shares[shot] = 2 * zeros / stack.shape[1] ** 2


@helper
def are_twins(matrix: Array, has_loops: bool, a: int, b: int, members: Array) -> bool:
    """Whether swapping the two leaves all edges and any loops as they are."""
    if has_loops and matrix[a, a] != matrix[b, b]:
        return False
    for other in members:
        if other != a and other != b and matrix[a, other] != matrix[b, other]:
            return False
    return True


@kernel
def _search(stack: Array, loops: bool, most: int, parts: Array, twins: Array, queue: Array) -> None:
    """Rows are compared only in parts of at most `most` vertices."""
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
                    if b < twin[a] and twin[b] == b and are_twins(matrix, loops, a, b, members):
                        twin[a] = b
