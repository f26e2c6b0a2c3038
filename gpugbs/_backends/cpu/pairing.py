"""Decide how a shot's vertices are paired for the sweep.

The *sweep* (docs/sweep.md) computes hafnians from a *table* with one entry for each subset of the
pairs. A *plain* table takes the pairs as they stand. Where photons share modes, it can be cheaper
to pair the vertices anew and to *count* equal pairs, which then form a *class*. A subset holds 0 …
c of a class's c pairs, so the table has only ∏(c + 1) entries (see `tasks/counting.py`).

Either way, the classes are written into `plan`, the `PLAN` record of `workspace.py`. For each class
it has the positions `first` and `second` of one of its pairs, its `count` of pairs, and the
`stride` by which one more of them moves a subset's entry in the table.

A shot has one vertex for each photon. A vertex's *position* is its place in the shot, its *kind* is
its row in the matrix of edges, and its *scale* multiplies all its edges. The positions 2j and
2j + 1 form pair j, so position p is in pair `p >> 1`, and its partner is `p ^ 1`. A `step` concerns
the first `step.h` + 1 pairs. It keeps aside the one that holds position `step.u`, and the table
covers the other h. *Work* is time, in complex multiply-adds.

A vertex's *loop* is its weight if it stays unmatched. The kind UNPLACED marks a photon whose mode
is still to be drawn. A `Job` holds the matrix and, as shots × positions, the kinds (`vertices`),
the `scales` and the random numbers (`uniforms`). A `Pack` is the working memory of some shots, and
`pack.loops` says whether they have loops. `pack.edges` has each shot's scaled edges between its
positions, with the loops in the last column. `scaled_edge` and `scaled_loop` compute one such
entry, with the scales multiplied in.

`helper` and `pasted` compile a function for calls from compiled code, and the latter inlines it.
"""

import math
from typing import Any

from gpugbs._backends.cpu.photons import collect_edges, scaled_edge, scaled_loop
from gpugbs._backends.cpu.workspace import MAX_CLASSES, Job, Pack
from gpugbs._backends.tasks.batch import UNPLACED
from gpugbs._backends.tasks.program import (
    COUNTING_OVERHEAD,
    COUNTING_SET_UP,
    TABLE_SWEEPS,
    WHOLE_PAIRS,
    Step,
)
from gpugbs._core.compiled.jit import helper, pasted
from gpugbs._core.types import Array

# No memory holds a table of more than 2 to this power entries. Each class at least doubles the
# table, so the limit also keeps the classes within the plan's arrays, which have
# MAX_CLASSES = 60 entries. The margin of 10 is chosen.
_MOST_BITS = MAX_CLASSES - 10


@helper
def _pair_up(vertices: Array, step: Step, copies: Array, plan: Any) -> float:
    """Form classes of equal pairs in `plan`, and return the work of one sweep over them.

    This is the compiled form of `counting.pair_up` and `counting.sweep_work`. It leaves out the
    pair that holds `step.u`, and names each kind of vertex by the first position that has it. The
    work is infinite if the table would be hopelessly large. `copies` is scratch memory, which
    counts the unpaired vertices of each kind. `vertices` has the kind at each position.

    Each class takes as many pairs as it can, so the counts come out in falling order, on which
    `plan.py` and `sweep.py` rely.
    """
    u, positions = step.u, 2 * step.h + 2
    for position in range(positions):
        copies[position] = 0
        if position >> 1 != u >> 1:
            first = 0
            while vertices[first] != vertices[position] or first >> 1 == u >> 1:
                first += 1
            copies[first] += 1
    plan.classes, unpaired, subsets, held = 0, step.h, 1.0, 0.0
    while unpaired:
        # Find the two commonest kinds. Position u has no copies, so it stands for "none".
        a, b = u, u
        for position in range(positions):
            if copies[position] > copies[a]:
                a, b = position, a
            elif copies[position] > copies[b]:
                b = position
        # Pair the commonest kind a with b, or with itself if that gives more pairs.
        count = copies[b]
        if copies[a] // 2 > count:
            b, count = a, copies[a] // 2
        copies[a] -= count
        copies[b] -= count
        unpaired -= count
        # Of a class's count + 1 choices, all but one hold its two vertices. So `held` is the mean
        # number of vertices in a subset, with the copies in a class taken as one. By symmetry it is
        # also the mean number that can join a subset.
        subsets, held = subsets * (count + 1), held + 2 * count / (count + 1)
        if subsets > 2.0**_MOST_BITS:
            return math.inf
        plan.first[plan.classes], plan.second[plan.classes], plan.count[plan.classes] = a, b, count
        plan.classes += 1
    # For each vertex that can join a subset, the sweep sums over the vertices that the subset
    # holds. That makes about held² multiply-adds. The 8 is an empirical weight for its overhead.
    return (held * held + 8) * subsets


@helper
def _gather_copies(job: Job, shot: int, free: Array, first: int, count: int, whole: bool) -> int:
    """Claim `count` free positions of the kind at position `first`, and return the last of them.

    The returned vertex will stand for them all, so they must have one scale. They get the geometric
    mean of their scales, which keeps the product. If `whole` is set, that mean is rounded to a
    power of two.

    `free` is nonzero at the positions that no class has claimed yet. `first` is the first position
    of its kind outside u's pair, so the search can begin there.
    """
    vertices, scales = job.vertices[shot], job.scales[shot]
    exponent, end, found = 0.0, first, 0
    while found < count:
        if free[end] and vertices[end] == vertices[first]:
            exponent, found = exponent + math.log2(scales[end]) / count, found + 1
        end += 1
    scale = math.ldexp(1.0, math.floor(exponent + 0.5)) if whole else 2.0**exponent
    for position in range(first, end):
        if free[position] and vertices[position] == vertices[first]:
            free[position], scales[position] = 0, scale
    return end - 1


@pasted
def _use_counted(job: Job, shot: int, pack: Pack, step: Step) -> None:
    """Adopt the classes that `_pair_up` has formed: set their strides, scales and edges.

    A pack that counts pairs holds only this one shot, which has the index 0 in the pack's arrays.
    """
    plan, free, positions = pack.plan[0], pack.copies, 2 * step.h + 2
    # Every term of a hafnian has the product of all scales as a factor. A draw chooses its photon's
    # scale so that the scaled hafnian has the modulus 1, and the next sweep may check its digits by
    # finding that 1 again. So a shot that draws photons must keep the product as it is.
    # A lone hafnian, which has no random numbers, has its scales divided out at the end. They can
    # be rounded to powers of two, which scale without error and so keep whole numbers exact. That
    # moves the product by up to √2 for each vertex, which could take a large hafnian out of range.
    # So it is done only up to the chosen limit of WHOLE_PAIRS pairs.
    whole = job.uniforms.shape[1] == 0 and step.h < WHOLE_PAIRS
    # The scratch array `free` serves twice. It is first the mask of the positions that no class has
    # claimed, which starts as all but u's pair.
    # A cofactor is the hafnian with one vertex left out. The sweep writes one sum of cofactors for
    # all copies of a vertex in a class, so the entries of the other copies must be zero.
    for position in range(positions):
        free[position], pack.cofactors[0, position] = position >> 1 != step.u >> 1, 0
    # The strides are the place values of a mixed radix. `own_stride` ends as the next place value,
    # which is that of u's pair.
    plan.own_stride = 1
    for index in range(plan.classes):
        count = plan.count[index]
        plan.first[index] = _gather_copies(job, shot, free, plan.first[index], count, whole)
        plan.second[index] = _gather_copies(job, shot, free, plan.second[index], count, whole)
        plan.stride[index] = plan.own_stride
        plan.own_stride *= count + 1
    # The mask has done its job. From here on, `free` is a list of the positions that the sweep
    # reads, which are two for each class and then u's pair. Their scales may have changed, so their
    # edges are made afresh.
    listed, edges = 0, pack.edges[0]
    for index in range(plan.classes):
        free[listed], free[listed + 1] = plan.first[index], plan.second[index]
        listed += 2
    free[listed], free[listed + 1] = step.u, step.u ^ 1
    # u's partner is left out if it has no mode yet. The diagonal is included, since it holds the
    # edge between two copies of one vertex. The loops are in the last column.
    for a in range(listed + 1 + (job.vertices[shot, step.u ^ 1] != UNPLACED)):
        for b in range(a + 1):
            edges[free[a], free[b]] = edges[free[b], free[a]] = scaled_edge(
                job, shot, free[a], free[b]
            )
        edges[free[a], len(edges) - 1] = scaled_loop(job, shot, free[a])


@helper
def count_if_cheaper(job: Job, shot: int, pack: Pack, step: Step, sweeps: float) -> bool:
    """Switch to counted pairs if that is cheaper for a table and `sweeps` sweeps on it.

    Return whether it is. If not, the shot's edges are left as a plain table needs them, and the
    caller must call `use_plain`, since the plan's classes have been overwritten. On entry,
    `plan.is_plain` says whether the plain table exists already.
    """
    # `table` is the cost of making the table, counted in sweeps, and loops double it. `counted` is
    # the work of one counted sweep. The constants are empirical weights from `tasks/program.py`.
    # COUNTING_OVERHEAD is the factor by which counting slows a sweep, and COUNTING_SET_UP is the
    # work that it adds to set one up.
    plan, h, table = pack.plan[0], step.h, TABLE_SWEEPS * (1 + pack.loops)
    counted = COUNTING_OVERHEAD * _pair_up(job.vertices[shot], step, pack.copies, plan)
    # A plain table costs nothing if it exists already. If it has to be made, a shot that draws
    # photons is charged only half, since the table serves its later sweeps too. That share is a
    # choice. A shot without random numbers only computes a hafnian, and is charged in full.
    to_make = 0.0 if plan.is_plain else table if job.uniforms.shape[1] == 0 else table / 2
    # This is `counting.sweep_work` for h classes of one pair each, times the number of sweeps.
    # The cap at 500 keeps a hopeless size within a float's range.
    plain = (h * h + 8) * 2.0 ** min(h, 500) * (sweeps + to_make)
    if (counted + COUNTING_SET_UP) * (sweeps + table) < plain:
        _use_counted(job, shot, pack, step)
        return True
    # An earlier counted table may have changed the scales, so the edges are copied again.
    # `collect_edges` writes the scaled loop of a position, and its edges to all earlier ones.
    for position in range(0 if plan.is_plain else 2 * h + 2):
        if job.vertices[shot, position] != UNPLACED:  # only the last position can be unplaced
            collect_edges(job, shot, pack.edges[0], position, position)
    return False


@helper
def use_plain(plan: Any, step: Step) -> bool:
    """Make each pair but u's a class of its own. Return False if no memory could hold that.

    Bit j of the table's index stands for pair j, whichever pair is kept aside. So one table can
    serve steps with different u. `own_stride` is the value of the bit of u's pair.
    """
    if step.h > _MOST_BITS:
        return False
    plan.classes, plan.own_stride = step.h, 1 << (step.u >> 1)
    for index in range(step.h):
        pair = index + (index >= step.u >> 1)
        plan.first[index], plan.second[index] = 2 * pair, 2 * pair + 1
        plan.count[index], plan.stride[index] = 1, 1 << pair
    return True
