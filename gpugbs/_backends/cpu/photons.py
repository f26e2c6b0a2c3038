"""The steps of a program that scale, place and draw the vertices of one shot.

A *shot* is a list of vertices, one for each photon, and its amplitude is their (loop) hafnian. A
vertex's *position* is its place in the list, and the positions p and `p ^ 1` are *partners*, which
form a pair. Its *kind* is its row in the matrix of edges. The first `job.outputs` kinds are the
output modes. Its *loop* is its weight if it stays unmatched. Its *scale* multiplies its edges and
its loop, and so the whole hafnian, which keeps that in floating-point range. `job.vertices` and
`job.scales` hold the kinds and scales, as shots × positions. `tasks/batch.py` has the details.

A *program* is the list of steps that every shot of a job goes through, either to compute a hafnian
or to draw photons. A step names a position, and the number h of pairs besides that position's own.

A *sweep* (docs/sweep.md) over the first h + 1 pairs, without one vertex x, finds the `cofactors`.
Entry w is the scaled hafnian without x and w, and the last entry is the one without x alone. Then

    hafnian = loop[x]·cofactors[-1] + Σ_w edge[x, w]·cofactors[w]

with scaled edges and loop. The cofactors do not depend on x, so they serve every mode that it might
take. A *bundle* is one complex number for each SIMD *lane* (see `_core/compiled/lanes.py`).

A `Job` holds the arrays of all shots. `job.uniforms` has a random number in [0, 1) for each shot
and position, and `job.status` says how each shot has ended. A photon that has no mode yet has the
kind UNPLACED. `@helper` compiles a function that only compiled code calls, and `@inlined` also
merges it into its callers.
"""

import math

from gpugbs._backends.cpu.workspace import DrawScratch, Job
from gpugbs._backends.tasks.batch import COLLIDED, OUT_OF_RANGE, UNPLACED
from gpugbs._core.compiled.jit import helper, inlined
from gpugbs._core.compiled.lanes import (
    add_product,
    broadcast,
    finish,
    lanes_of,
    load,
    product,
    store_norms,
)
from gpugbs._core.types import Array


@inlined
def magnitude(z: complex) -> float:
    """Return |Re z| + |Im z|, which is within a factor √2 of |z| and much cheaper."""
    return abs(z.real) + abs(z.imag)


@inlined
def scaled(z: complex, factor: float) -> complex:
    """Multiply by a real factor in two multiplications, where a complex product would take four."""
    return complex(z.real * factor, z.imag * factor)


@inlined
def _loop(job: Job, shot: int, position: int) -> complex:
    """Return the unscaled loop of the vertex at a position.

    `job.loops` has one row for each shot, or a single row that all share, which `min` then selects.
    Its columns are kinds, or positions if `job.loops_by_position` is set.
    """
    column = position if job.loops_by_position else job.vertices[shot, position]
    return job.loops[min(shot, len(job.loops) - 1), column]


@inlined
def edge(job: Job, shot: int, a: int, b: int) -> complex:
    """Return the weight between two kinds of vertex.

    `job.edges` has one matrix for each shot, or a single one that all share. If `job.rank` is not
    0, the graph is *factored*: that matrix is F, as kinds × rank, and the weights are F·Fᵀ.
    """
    edges = job.edges[min(shot, len(job.edges) - 1)]
    if job.rank == 0:
        return edges[a, b]
    total = 0j
    for column in range(job.rank):
        total += edges[a, column] * edges[b, column]
    return total


@inlined
def scaled_edge(job: Job, shot: int, a: int, b: int) -> complex:
    """Return the weight between the vertices at two positions, times both their scales."""
    vertices, scales = job.vertices[shot], job.scales[shot]
    return scaled(scaled(edge(job, shot, vertices[a], vertices[b]), scales[a]), scales[b])


@inlined
def scaled_loop(job: Job, shot: int, position: int) -> complex:
    """Return the loop of the vertex at a position times its scale, or 0 if there are no loops."""
    if len(job.loops) == 0:
        return 0j
    return scaled(_loop(job, shot, position), job.scales[shot, position])


@helper
def balance(job: Job, shot: int, sums: Array, tolerance: float) -> None:
    """Choose the scales of a shot's n vertices so that its hafnian stays in floating-point range.

    The scales are iterated until the magnitudes in each row of the scaled matrix add up to √n,
    within a factor of `tolerance`. They are then rounded to powers of two, so that scaling loses no
    digits. `sums` is complex scratch, which holds each row's ratio to that target. Scales that are
    within the tolerance from the start stay as they are.

    The target makes a typical entry 1/√n. A hafnian has about (n/e)^(n/2) terms, so it is then near
    e^(−n/4) if their phases are random, and near (√n/e)^(n/2) if they all agree.

    Beyond 64 vertices the range is tight. There a row's edges must add up to 8, or its loop must be
    1, and the tolerance is always narrow. The 8 is √64, so the target simply stops growing. A loop
    counts eightfold, since n loops of 8 would give the term 8ⁿ.

    Any scales give the right hafnian if it stays in range. So the threshold of 64, the tolerance of
    1.5 and the limit of 40 rounds are choices, and the iteration need not converge.
    """
    vertices, scales = job.vertices[shot], job.scales[shot]
    n, rounds = len(vertices), 0
    target, loop_weight = min(math.sqrt(n), 8.0), 8.0 if n > 64 else 1.0
    tolerance = 1.5 if n > 64 else tolerance
    while rounds < 40:
        settled = True
        for a in range(n):
            total = 0.0
            if len(job.loops):
                total = loop_weight * magnitude(_loop(job, shot, a))
            for b in range(n):
                if b != a:
                    total += magnitude(edge(job, shot, vertices[a], vertices[b])) * scales[b]
            # No scale can change a row of zeros, so it counts as settled.
            excess = total * scales[a] / target if total > 0 else 1.0
            settled &= 1 / tolerance < excess < tolerance
            sums[a] = excess
        if settled:
            break
        for a in range(n):
            # An edge has a scale at each end, so each scale takes the root of its row's excess.
            scales[a] /= math.sqrt(sums[a].real)
        rounds += 1
    # Each exponent's rounding error is passed on to the next, which preserves the scales' product
    # within a factor √2. That product multiplies the hafnian, and n separate roundings could move
    # it by up to 2^(n/2), and so out of range.
    carried = 0.0
    for a in range(n if rounds else 0):
        exponent = math.log2(scales[a]) + carried
        carried = exponent - math.floor(exponent + 0.5)
        scales[a] = math.ldexp(1.0, math.floor(exponent + 0.5))


@inlined
def collect_edges(job: Job, shot: int, local: Array, position: int, others: int) -> None:
    """Copy one vertex's scaled edges and loop into the shot's own matrix `local`.

    The edges are those between `position` and the first `others` positions. `local` is indexed by
    positions, and its last column holds the loops (see `Pack.edges` in `workspace.py`).
    """
    vertices, scales = job.vertices[shot], job.scales[shot]
    kind, scale = vertices[position], scales[position]
    for other in range(others):
        weight = scaled(scaled(edge(job, shot, kind, vertices[other]), scale), scales[other])
        local[position, other] = local[other, position] = weight
    local[position, len(local) - 1] = scaled_loop(job, shot, position)


@inlined
def amplitude(job: Job, shot: int, position: int, h: int, cofactors: Array) -> complex:
    """Return the scaled (loop) hafnian of the placed vertices, by expanding it along `position`.

    `cofactors` come from a sweep over the other vertices. If `position` is not placed yet, the
    result is the hafnian without its pair, which is its partner's cofactor. That is the amplitude
    of the shot before this pair was begun.

    A sweep may treat equal pairs together, by counting how many of them a subset holds
    (`pairing.py`). One copy of a vertex then holds the sum of the copies' cofactors. The others
    hold zero, and are skipped.
    """
    if job.vertices[shot, position] == UNPLACED:
        return complex(cofactors[position ^ 1])
    total = 0j
    if len(job.loops):
        total = scaled_loop(job, shot, position) * cofactors[len(cofactors) - 1]
    for other in range(2 * h + 2):
        if other != position and cofactors[other] != 0:
            total += scaled_edge(job, shot, position, other) * cofactors[other]
    return total


@helper
def settle(job: Job, shot: int, position: int, mode: int) -> None:
    """Put a photon in a mode, and mark the shot as COLLIDED if that is a forbidden collision."""
    # In a job that is `collision_free`, no two photons of a shot may share a mode.
    if job.collision_free:
        for other in range(job.vertices.shape[1]):
            if other != position and job.vertices[shot, other] == mode:
                job.status[shot] = COLLIDED
    job.vertices[shot, position] = mode


@helper
def add_photon(job: Job, shot: int, position: int) -> None:
    """Put the next photon in mode i with probability (sᵢ + 1)/(m + Σs), given the counts s so far.

    This is Pólya's urn, with one ticket for each of the m modes and one for each earlier photon.
    The earlier photons are at the positions before `position`, so Σs equals `position`. A photon's
    ticket stands for its mode.

    The factor sᵢ + 1 is the squared norm that a creation operator in mode i gives. The method
    `pairs` draws the first photon of each new pair so, without a hafnian. That is exact for its
    unitary matrix of edges, as docs/methods.md shows.
    """
    ticket = int(job.uniforms[shot, position] * (job.outputs + position))
    mode = ticket if ticket < job.outputs else job.vertices[shot, ticket - job.outputs]
    settle(job, shot, position, mode)


@helper
def bundle_loops(job: Job, shot: int, scratch: DrawScratch) -> None:
    """Copy the shot's loops at the output modes into the layout of bundles.

    `scratch.loop_bundles` is a real array. Each bundle has its real parts, and then its imaginary
    parts.
    """
    lanes, loops = lanes_of(job.output_bundles), job.loops[min(shot, len(job.loops) - 1)]
    for mode in range(job.outputs):
        # Each earlier bundle takes 2·lanes real numbers, and not only one for each of its modes.
        at = mode + mode // lanes * lanes
        scratch.loop_bundles[at] = loops[mode].real
        scratch.loop_bundles[at + lanes] = loops[mode].imag


@inlined
def _weigh(job: Job, scratch: DrawScratch, terms: int, loops: Array, chunk: int) -> float:
    """Compute the weights of one chunk of candidate modes, store them, and return their sum.

    A chunk is two bundles wide, which gives the processor two independent sums to overlap. With c
    for `scratch.coefficients`, mode l gets |c[terms]·loops[l] + Σ_t c[t]·row_t[l]|² in
    `scratch.weights`, where t runs over the `terms`. Row t begins at bundle `scratch.kinds[t]` of
    `job.output_bundles`. `loops` is in bundles too, and holds zeros if there are no loops.
    """
    # `broadcast` puts one number into every lane, and `load` reads the bundle with an index.
    # `product` starts a sum of lane-wise products, `add_product` adds one to it, and `finish` turns
    # it into a bundle. `store_norms` writes each lane's |z|² at a bundle's index, and returns their
    # sum.
    factor = broadcast(scratch.coefficients[terms])
    a, b = product(load(loops, 2 * chunk), factor), product(load(loops, 2 * chunk + 1), factor)
    for term in range(terms):
        factor, at = broadcast(scratch.coefficients[term]), scratch.kinds[term] + 2 * chunk
        a = add_product(a, load(job.output_bundles, at), factor)
        b = add_product(b, load(job.output_bundles, at + 1), factor)
    first = store_norms(scratch.weights, 2 * chunk, finish(a))
    return float(first + store_norms(scratch.weights, 2 * chunk + 1, finish(b)))


@helper
def draw_photon(
    job: Job, shot: int, position: int, h: int, cofactors: Array, scratch: DrawScratch
) -> None:
    """Draw the mode of the photon at `position`, and place it there.

    Mode l has the weight |loops[l]·cofactors[-1] + Σ_w edges[l, w]·cofactors[w]|², which is the
    squared (loop) hafnian of the shot with the photon in l. If the weights have left the
    floating-point range, or rounding lets the search pass the last mode, the shot ends as
    OUT_OF_RANGE.

    The weight needs no factorials. A pattern's probability has the factor 1/∏sᵢ! for its counts s,
    but a shot is an ordered list, and the number of lists with that pattern has the same factor.

    In the formula each edge carries the scale of w, which its cofactor lacks. The photon's own
    scale is the same for all l, and is chosen afterwards.
    """
    vertices, scales, sums = job.vertices[shot], job.scales[shot], scratch.sums
    lanes = lanes_of(job.output_bundles)
    # `output_bundles` has a row for each kind, with its edges to the output modes, padded with
    # zeros to an even number `pitch` of bundles.
    pitch = job.output_bundles.shape[1] // lanes
    # Collect the sum over w into few terms: one for each column of a factored graph, or else one
    # for each distinct kind of vertex. A factored graph has the edges F·Fᵀ, and the rows of
    # `output_bundles` are then F's columns. Column t gets the coefficient Σ_w F[w, t]·cofactors[w].
    # All shots share one F, which is `job.edges[0]`.
    terms = job.rank
    for term in range(terms):
        scratch.kinds[term], sums[term] = term * pitch, 0
    for other in range(2 * h + 2):
        if other != position and job.rank:
            cofactor = scaled(cofactors[other], scales[other])
            for term in range(terms):
                sums[term] += job.edges[0, vertices[other], term] * cofactor
        elif other != position:  # photons in one mode share a term
            # The kind is written after the last term, so that the search always ends. It becomes a
            # new term only if the search gets that far.
            scratch.kinds[terms], sums[terms] = vertices[other] * pitch, 0
            term = 0
            while scratch.kinds[term] != scratch.kinds[terms]:
                term += 1
            sums[term] += scaled(cofactors[other], scales[other])
            terms += term == terms
    # The coefficient of the loops follows those of the terms.
    sums[terms] = cofactors[len(cofactors) - 1] if len(job.loops) else 0
    # Normalise the coefficients, so that their squares stay in range.
    size, total = 0.0, 0.0
    for term in range(terms + 1):
        size += magnitude(sums[term])
    for term in range(terms + 1):
        coefficient = scaled(sums[term], 1 / size)
        scratch.coefficients[term] = coefficient
        total += coefficient.real**2 + coefficient.imag**2

    loops, chunks = scratch.loop_bundles.view(job.output_bundles.dtype), pitch // 2
    if len(job.loops):
        bundle_loops(job, shot, scratch)
    # `job.unitary` says that the edges form a unitary matrix. Any other needs all weights first.
    if not job.unitary:
        total = 0.0
        for chunk in range(chunks):
            total += _weigh(job, scratch, terms, loops, chunk)
    # The mode is the one at which the running sum of the weights passes uniform·total. A unitary
    # matrix comes without loops and has orthonormal rows, so its weights add up to the
    # coefficients' squared norm. They can thus be computed as the search reaches them. Searching
    # from the nearer end then weighs only a quarter of the candidates on average. A total that is
    # 0, infinite or NaN skips the search.
    uniform = job.uniforms[shot, position]
    backwards = uniform > 0.5
    remaining = total * (1 - uniform if backwards else uniform)
    for visited in range(chunks if 0 < total < math.inf else 0):
        chunk = chunks - 1 - visited if backwards else visited
        if job.unitary:
            weight = _weigh(job, scratch, terms, loops, chunk)
            if weight <= remaining:
                remaining -= weight
                continue
        for offset in range(2 * lanes):
            mode = 2 * lanes * chunk + (2 * lanes - 1 - offset if backwards else offset)
            weight = scratch.weights[mode]
            if weight > remaining:
                # The amplitude has the modulus size·√weight, since the coefficients were divided by
                # `size`. With this scale it is 1 again, however small it has become.
                scales[position] = 1 / (size * math.sqrt(weight))
                settle(job, shot, position, mode)
                return
            remaining -= weight
    job.status[shot] = OUT_OF_RANGE
