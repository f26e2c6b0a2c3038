"""Take one shot through a program step by step, with each sweep split until it fits."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cpu.programs import take_step
from gpugbs._backends.split import series
from gpugbs._backends.split.series import Terms
from gpugbs._backends.split.terms import Problem
from gpugbs._backends.tasks import counting, ops
from gpugbs._backends.tasks.batch import FINISHED, Batch, Graph
from gpugbs._backends.tasks.program import Program, Step
from gpugbs._core.types import Array
from gpugbs._states.linalg import largest_matching

Halvings = Callable[[counting.Counts, bool], int]  # the q for these counts, and for loops

_host = CpuBackend(threads=1)


def run(program: Program, graph: Graph, shot: Batch, halvings: Halvings, terms: Terms) -> None:
    """Take the one shot of this batch through the program, and always fill in its cofactors.

    The cheap steps run on the host. For each sweep, `halvings` tells how many pairs to take out,
    and `terms` evaluates the smaller sweeps.
    """
    if not len(shot.cofactors):
        shot.cofactors = np.zeros((1, 2 * program.pairs + 1), dtype=complex)
    for index, step in enumerate(program.steps):
        if shot.status[0] != FINISHED:
            return
        if step.op in (ops.BALANCE, ops.ADD, ops.DRAW, ops.READ):
            take_step(_host, program.array[index : index + 1], graph, shot)
        elif step.op == ops.SWEEP:
            _sweep(graph, shot, step, program.steps[index + 1].op == ops.READ, halvings, terms)


def _sweep(
    graph: Graph, shot: Batch, step: Step, is_read: bool, halvings: Halvings, terms: Terms
) -> None:
    """Do one sweep as a split one, and store its cofactors in the shot.

    `is_read` tells that the next step reads a hafnian from them, so that the accuracy is judged on
    that hafnian. A *kind* is a distinct vertex, of which the shot may hold several copies.
    """
    vertices, scales = shot.vertices[0], shot.scales[0]
    positions = [position for position in range(2 * step.h + 2) if position >> 1 != step.u >> 1]
    classes = counting.pair_up(vertices[positions].tolist())
    free = {kind: [at for at in positions if vertices[at] == kind] for kind in vertices[positions]}
    # The rarest pairs come first, since each of them halves the table.
    pairs = [(a, b) for a, b, count in reversed(classes) for _ in range(count)]
    positions = [*(free[kind].pop() for pair in pairs for kind in pair), step.u]
    listed = [*positions, step.u ^ 1] if is_read else positions
    kinds, first, named = np.unique(vertices[listed], return_index=True, return_inverse=True)
    anchors = np.array(listed)[first]

    if graph.factored:
        edges = graph.edges[0, kinds] @ graph.edges[0, kinds].T
    else:
        edges = np.array(graph.edges[0][np.ix_(kinds, kinds)].tolist())  # it may be on a GPU
    loops = shot.loops[0, anchors if shot.loops_by_position else kinds] if len(shot.loops) else None
    shot.cofactors[0] = 0
    if is_read and not _can_be_matched(edges, loops, named):
        return  # the terms would leave noise that no check could tell from a small value
    factors = _equalised(edges, loops, Counter(named.tolist()), scales[anchors])
    edges, loops = edges * factors[:, None] * factors, None if loops is None else loops * factors
    q = halvings(tuple(count for _, _, count in classes), loops is not None)
    problem, row = Problem(edges, loops, named[: len(positions)], q), None
    if is_read:
        row = np.append(
            edges[named[-1], problem.vertices], 0 if loops is None else loops[named[-1]]
        )
    found = series.cofactors(problem, terms, row)
    ratios = scales[positions] / factors[problem.vertices]
    found *= np.exp(np.log(ratios).sum()) / np.append(ratios, 1)
    shot.cofactors[0, [*positions, -1]] = found


def _can_be_matched(edges: Array, loops: Array | None, vertices: Array) -> bool:
    """Tell whether the vertices have a perfect matching, in which loops may be used.

    That is so just if two copies of the graph, joined wherever there is a loop, have one without
    loops.
    """
    own, joins = edges[np.ix_(vertices, vertices)], np.zeros(len(edges)) if loops is None else loops
    doubled = np.block([[own, np.diag(joins[vertices])], [np.diag(joins[vertices]), own]])
    return largest_matching(doubled) == len(doubled)


def _equalised(edges: Array, loops: Array | None, copies: Counter[int], scales: Array) -> Array:
    """Return a scale for each kind of vertex, with which all rows have about the norm 1."""
    others = np.array([copies[kind] for kind in range(len(edges))]) - np.eye(len(edges))
    for _ in range(60):
        squares = (np.abs(edges * scales[:, None] * scales) ** 2 * others).sum(axis=1)
        squares += 0 if loops is None else np.abs(loops * scales) ** 2
        squares[squares == 0] = 1
        if np.abs(np.log(squares)).max() < 0.05:
            break
        scales = scales / squares**0.25
    return scales
