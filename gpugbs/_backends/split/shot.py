"""Take one shot through a program step by step, with each sweep split until it fits.

A *program* is a list of steps (`tasks/ops.py`) on a shot's vertices, of which the positions 2p and
2p + 1 form pair p. Its costly steps are the *sweeps*, which find the *cofactors*: the hafnians with
one vertex left out. Each vertex has a *scale* that multiplies its edges and its loop.

A sweep is *split* by taking q of its pairs out. Each of them is given a number xⱼ and removed by a
Gaussian integral, which leaves a smaller matrix on the other pairs. A *term* is the sweep of that
matrix for one choice of x. The cofactors are the coefficient of x₁·…·x_q, which a weighted sum of
terms picks out. A `Problem` holds the edges, the loops, the vertices and q, and the first q pairs
are those taken out. `series.cofactors` sums the terms to nine digits, or raises a CapacityError.

This trades time for memory. A sweep's *table* has an entry for every distinct subset of the pairs,
so a class of c equal pairs contributes the factor c + 1 to its size. Taking one of them out shrinks
the table to c/(c + 1), which halves it if the pair is the only one of its class.
"""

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

# Such a function is given the number of pairs in each class of equal pairs, and whether there are
# loops.
Halvings = Callable[[counting.Counts, bool], int]  # returns q

_host = CpuBackend(threads=1)


def run(program: Program, graph: Graph, shot: Batch, halvings: Halvings, terms: Terms) -> None:
    """Take the one shot of this batch through the program, in place.

    The cheap steps run on the host. For each sweep, `halvings` tells how many pairs to take out,
    and `terms` evaluates the smaller sweeps. A sweep hands its result to the next step in
    `shot.cofactors`, so those are filled in even if the caller has not asked for them.
    """
    if not len(shot.cofactors):
        shot.cofactors = np.zeros((1, 2 * program.pairs + 1), dtype=complex)
    for index, step in enumerate(program.steps):
        # A shot has this status for as long as nothing has gone wrong.
        if shot.status[0] != FINISHED:
            return
        # The steps that are not listed here only prepare tables, and each term makes its own.
        # BALANCE chooses the scales, ADD and DRAW each give a new photon its mode, and READ reports
        # the hafnian. `program.array` has the steps as records for compiled code.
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
    # The sweep runs over the pairs 0 … h, except that of the vertex u. Their vertices are paired
    # anew into `classes` of equal pairs, each (kind, kind, count), and `free` has the positions of
    # each kind that are still to be given out.
    positions = [position for position in range(2 * step.h + 2) if position >> 1 != step.u >> 1]
    # `pair_up` makes the classes of the commonest kinds first.
    classes = counting.pair_up(vertices[positions].tolist())
    free = {kind: [at for at in positions if vertices[at] == kind] for kind in vertices[positions]}
    # The rarest pairs come first, since taking one of them out shrinks the table most.
    pairs = [(a, b) for a, b, count in reversed(classes) for _ in range(count)]
    positions = [*(free[kind].pop() for pair in pairs for kind in pair), step.u]
    # The hafnian that is read also has u's partner, at u ^ 1. `named` gives each listed vertex its
    # index in `kinds`, and `anchors` has one position for each kind. Copies of a kind are taken to
    # have the same loop. They do in a sampler even if it lists the loops by position, since a
    # photon's loop depends only on its mode.
    listed = [*positions, step.u ^ 1] if is_read else positions
    kinds, first, named = np.unique(vertices[listed], return_index=True, return_inverse=True)
    anchors = np.array(listed)[first]

    # A factored graph holds a matrix F, and its edges are F·Fᵀ.
    if graph.factored:
        edges = graph.edges[0, kinds] @ graph.edges[0, kinds].T
    else:
        edges = np.array(graph.edges[0][np.ix_(kinds, kinds)].tolist())  # it may be on a GPU
    # The shot lists its loops either by position or by kind, and has no row if there are none.
    loops = shot.loops[0, anchors if shot.loops_by_position else kinds] if len(shot.loops) else None
    shot.cofactors[0] = 0
    if is_read and not _can_be_matched(edges, loops, named):
        # The hafnian is exactly 0. The terms would cancel only up to their rounding, and no check
        # could tell what is left from a small value.
        return
    # The terms do not scale their vertices, so that is done here, once for all of them.
    factors = _equalised(edges, loops, Counter(named.tolist()), scales[anchors])
    edges, loops = edges * factors[:, None] * factors, None if loops is None else loops * factors
    q = halvings(tuple(count for _, _, count in classes), loops is not None)
    # `row` gets the partner's edges and loop, whose product with the cofactors is the hafnian.
    problem, row = Problem(edges, loops, named[: len(positions)], q), None
    if is_read:
        row = np.append(
            edges[named[-1], problem.vertices], 0 if loops is None else loops[named[-1]]
        )
    found = series.cofactors(problem, terms, row)
    # Convert from `factors` to the shot's own scales. A cofactor takes the ratios of all vertices
    # but the one that it lacks, and the last entry, the loop hafnian, lacks none. Logarithms keep
    # the partial products in range.
    ratios = scales[positions] / factors[problem.vertices]
    found *= np.exp(np.log(ratios).sum()) / np.append(ratios, 1)
    shot.cofactors[0, [*positions, -1]] = found


def _can_be_matched(edges: Array, loops: Array | None, vertices: Array) -> bool:
    """Tell whether the vertices have a perfect matching, in which loops may be used.

    That is so just if two copies of the graph, joined wherever there is a loop, have one without
    loops.

    `vertices` has indices into `edges` and `loops`. Without such a matching the hafnian is exactly
    0. `largest_matching` returns the most vertices that disjoint edges can cover.
    """
    own, joins = edges[np.ix_(vertices, vertices)], np.zeros(len(edges)) if loops is None else loops
    doubled = np.block([[own, np.diag(joins[vertices])], [np.diag(joins[vertices]), own]])
    return largest_matching(doubled) == len(doubled)


def _equalised(edges: Array, loops: Array | None, copies: Counter[int], scales: Array) -> Array:
    """Return a scale for each kind of vertex, with which all rows have about the norm 1.

    `copies` has the number of vertices of each kind, and `scales` is the first guess. A row holds a
    vertex's loop and its edges to all other vertices. Any scales give the right result, and these
    only help its accuracy, so the limits of 60 rounds and about 5% are simply chosen.
    """
    # others[i, j] is the number of vertices of kind j that a vertex of kind i sees beside itself.
    others = np.array([copies[kind] for kind in range(len(edges))]) - np.eye(len(edges))
    for _ in range(60):
        squares = (np.abs(edges * scales[:, None] * scales) ** 2 * others).sum(axis=1)
        squares += 0 if loops is None else np.abs(loops * scales) ** 2
        squares[squares == 0] = 1
        if np.abs(np.log(squares)).max() < 0.05:
            break
        # An edge has a scale at each end, so each scale takes the root of its row's norm.
        scales = scales / squares**0.25
    return scales
