"""Find what structure a matrix has, and take the cheapest algorithm that gets its hafnian right.

`_algorithms` lists those in floating point. Each one checks its own value (see `checked.py`), and
gives way to the next if it has lost its digits. Exact arithmetic is the last resort.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._backends.survey import ACCURACY
from gpugbs._backends.tasks import program
from gpugbs._backends.tasks.batch import host_stack
from gpugbs._core.compiled.jit import kernel
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._matrices.checked import Rounded
from gpugbs._matrices.exact import MOST_WORK, Exact
from gpugbs._matrices.glynn import Bipartite
from gpugbs._matrices.low_rank import Factored
from gpugbs._matrices.repeated import Repeated, Scaled, Shortcut, are_twins
from gpugbs._matrices.sparse import Sparse
from gpugbs._matrices.sweeps import MAX_SIZE, Swept
from gpugbs._states.linalg import components

STRUCTURED_SIZE = 26  # a smaller hafnian takes less time than making use of its structure
_FACTORED_SIZE = 34  # likewise, for a look at the rank
_SPARSE = 0.45  # the share of zeros from which a matrix may be sparse or bipartite
# Beside so little work, a search for parts and equal rows would not pay.
_QUICK_WORK = 2e6
# Up to this work, which takes about a second, even rounding noise gets its exact value.
_QUICK_EXACT_WORK = 4e9
_RETRY_COST = 4  # evaluations that another algorithm may spend on a value that cancels, and fail


class Machine(NamedTuple):
    """Where and how the user wants a hafnian computed."""

    backend: Callable[[], Bounded]
    device: str
    memory: int | None
    precision: str = "double"


def trusted_hafnian(graph: Repeated, memory: int | None = None) -> Scaled:
    """Return the loop hafnian of the weights as they are given, to seven digits, from the CPU.

    A large one that is zero by interference may come out as rounding noise. One that cannot be
    computed is refused with a CapacityError.
    """
    parts = [
        Repeated(graph.edges[np.ix_(own, own)], graph.loops[own], graph.counts[own])
        for own in components((graph.edges != 0) | (graph.edges.T != 0))
    ]
    backend = partial(select_backend, "cpu", "double", memory=memory)
    return _product(parts, Machine(backend, "cpu", memory))


def by_structure(stack: Any, has_loops: bool, machine: Machine) -> dict[int, Scaled]:
    """Return the hafnians of those matrices of a stack that have a structure to make use of."""
    n, known = stack.shape[1], {}
    if n < STRUCTURED_SIZE:
        return {}
    stack, zeros = host_stack(stack), np.empty(len(stack))
    _count_zeros(stack, zeros)
    for shot in np.flatnonzero(zeros >= _SPARSE).tolist():
        sparse = Sparse(as_given(stack[shot], has_loops), machine.memory)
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
            known[shot] = _product(
                _parts(stack[shot], parts[shot], twins[shot], has_loops), machine
            )
        elif zeros[shot] >= _SPARSE or n >= _FACTORED_SIZE:
            work = program.hafnian(min((n + 1) // 2, MAX_SIZE), has_loops).work
            graph = as_given(stack[shot], has_loops)
            found = _shortcuts(graph, machine, has_zeros=zeros[shot] >= _SPARSE)
            if any(shortcut.work < work for shortcut in found):
                swept = Swept(graph, machine.backend, machine.precision)
                known[shot] = first_trusted(graph, [swept, *found], machine.memory)
    return known


def as_given(matrix: Array, has_loops: bool) -> Repeated:
    """Return the graph of a matrix, with every row as a vertex of its own."""
    return Repeated(matrix, matrix.diagonal() * has_loops, np.ones(len(matrix), dtype=np.int64))


def shortcuts(graph: Repeated, device: str, memory: int | None) -> list[Shortcut]:
    """Return the algorithms that use the matrix's zero entries."""
    return [Bipartite(graph, device), Sparse(graph, memory)]


def _shortcuts(graph: Repeated, machine: Machine, has_zeros: bool = True) -> list[Shortcut]:
    found = shortcuts(graph, machine.device, machine.memory) if has_zeros else []
    return [*found, Factored(graph, machine.memory)] if graph.size >= _FACTORED_SIZE else found


def _algorithms(graph: Repeated, machine: Machine) -> list[Shortcut]:
    """List the algorithms in floating point that are worth pricing for a connected graph."""
    swept = Swept(graph, machine.backend, machine.precision)
    return [swept, *_shortcuts(graph, machine)] if swept.work > _QUICK_WORK else [swept]


def first_trusted(graph: Repeated, algorithms: list[Shortcut], memory: int | None) -> Scaled:
    """Try the algorithms from the cheapest on, until one has a value that passes its check.

    The list begins with the sweep, which takes any graph, or else says why it cannot. Once a value
    has cancelled, only those are tried that cost far less than exact arithmetic.
    """
    exact = None
    for algorithm in sorted(algorithms, key=lambda each: each.work):
        if exact is not None and _RETRY_COST * algorithm.work >= min(exact.work, MOST_WORK):
            break
        try:
            if (value := algorithm.value()) is not None:
                return value
            if isinstance(algorithm, Rounded):
                exact = exact or Exact(graph, memory)
                if _accepts_noise(graph, exact) and algorithm.is_rounding_noise():
                    return algorithm.first
        except CapacityError:
            if exact is None:
                raise
    assert exact is not None
    return exact.value()


def _accepts_noise(graph: Repeated, exact: Exact) -> bool:
    """Whole numbers carry no rounding, so their value is found exactly if that can be done."""
    weights = graph.weights()
    is_whole = (weights == weights.round()).all()
    return exact.work == math.inf if is_whole else exact.work > _QUICK_EXACT_WORK


def _product(parts: list[Repeated], machine: Machine) -> Scaled:
    """Multiply the hafnians of connected parts, which share the accepted error among them."""
    if any(part.size % 2 and not part.loops.any() for part in parts):
        return Scaled(0j, 0)
    product = Scaled(1 + 0j, 0)
    for part in sorted(parts, key=lambda each: each.size):
        if product.mantissa:
            part.accuracy = ACCURACY / len(parts)
            product = product.times(first_trusted(part, _algorithms(part, machine), machine.memory))
    return product


def _parts(matrix: Array, parts: Array, twins: Array, has_loops: bool) -> list[Repeated]:
    """Return the graph of each connected part of a matrix, with its equal rows merged.

    For each vertex, `parts` has the first vertex of its part, and `twins` the first of its equal
    rows.
    """
    graphs = []
    for members in (np.flatnonzero(parts == part) for part in np.unique(parts)):
        firsts, kinds, copies = np.unique(twins[members], return_inverse=True, return_counts=True)
        lasts = np.zeros_like(firsts)
        np.maximum.at(lasts, kinds, members)
        edges = matrix[np.ix_(firsts, firsts)]
        edges[np.diag_indices(len(firsts))] = matrix[firsts, lasts] * (copies > 1)
        graphs.append(Repeated(edges, matrix[firsts, firsts] * has_loops, copies))
    return graphs


@kernel
def _count_zeros(stack: Array, shares: Array) -> None:
    """Fill `shares` with about the share of each matrix's entries that are zero."""
    for shot in range(len(stack)):
        zeros = 0
        for i in range(stack.shape[1]):
            for j in range(i):
                zeros += stack[shot, i, j] == 0
        shares[shot] = 2 * zeros / stack.shape[1] ** 2


@kernel
def _search(stack: Array, loops: bool, most: int, parts: Array, twins: Array, queue: Array) -> None:
    """Find each matrix's connected parts and equal rows, in the form that `_parts` reads.

    Rows are compared only in parts of at most `most` vertices.
    """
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
