"""Estimate how large the partial sums of a hafnian or permanent get, and so how much rounding adds.

The magnitude of those partial sums is called the *size*. The sum of the terms' moduli bounds them,
and the *safe bound* is a product over the rows that bounds that sum in turn. But above some 20 rows
it is far too high for a matrix with random phases. There the partial sums have about the root of
the sum of the squares. Phases that line up make them larger than that, and they show as a singular
value that stands out. The *gain* is the factor by which it stands out, and each edge is taken as
larger by that. The estimate is the smaller of the safe bound and of the random size with this gain.

A value is *suspect* if it is so far below its size that it may have fewer than seven digits.

The rounding error is taken as ROUNDING times the size, and may be the share ACCURACY of the value.
Those are 10⁻¹⁵ and 10⁻⁷, and `_backends/tasks/digits.py` explains them and the other constants. A
*kind* is a distinct vertex, and the *sweep* is the algorithm of docs/sweep.md. `row_bound(total,
largest)` is a row's factor in a bound on a permanent, given its sum and its largest entry (see
`_backends/survey.py`).

`modulus(z)` is a quick bound on |z|, at most 9% too high. A *loop* is the factor that a vertex
gives if it stays unpaired. A vertex may stand for several equal *copies*: in a `Repeated` graph,
vertex i has counts[i] of them, and edges[i, i] joins any two.
"""

import math

import numpy as np

from gpugbs._backends.survey import is_whole, loses_nothing, modulus, reach_for, row_bound, survey
from gpugbs._backends.tasks.digits import (
    ACCURACY,
    BALANCED,
    BALANCING_ROUNDS,
    POWER_STEPS,
    RANDOM_NORM,
    ROUNDING,
    WHOLE_LIMIT,
)
from gpugbs._backends.tasks.program import WHOLE_PAIRS
from gpugbs._core.compiled.jit import helper, kernel
from gpugbs._core.types import Array
from gpugbs._matrices.repeated import Repeated
from gpugbs._states.symmetry import DOUBLE_ROUNDING


def suspects(edges: Array, loops: Array | None, vertices: Array, log_sizes: Array) -> Array:
    """Tell for each row of `vertices` whether its hafnian by the sweep may have lost its digits.

    Args:
        edges: kinds × kinds, or one such matrix for each row.
        loops: one for each kind, or a list of them for each row, or None.
        vertices: rows × n, the kind of each vertex.
        log_sizes: ln|hafnian| for each row, as the sweep gave it in double precision. These are
            the values themselves, and not the sizes of their partial sums.
    """
    # This is the logarithm of the largest size that would leave each value its digits.
    allowed = np.asarray(log_sizes, dtype=float) + math.log(ACCURACY / ROUNDING)
    found = _log_hafnian_sizes(edges, loops, vertices, np.ones(vertices.shape[1]), allowed)
    # Written in this way, the test also makes a value suspect if it is NaN or infinite.
    return ~((found <= allowed) & (allowed < math.inf))


def log_hafnian_size(graph: Repeated) -> float:
    """Return the logarithm of the estimated size of a hafnian's partial sums."""
    # The NaN skips the quick bound, which knows nothing of copies.
    vertices, unknown = np.arange(len(graph.counts))[None], np.array([math.nan])
    return float(_log_hafnian_sizes(graph.edges, graph.loops, vertices, graph.counts, unknown)[0])


def log_permanent_sizes(matrices: Array, copies: Array) -> Array:
    """Return the logarithm of the estimated size of each permanent's partial sums.

    The rows must be balanced, and occur `copies` times each.

    `matrices` is count × n × n and `copies` is count × n, with 0 for a row that is not used.
    Balanced means scaled so that all rows and columns have about the same norm, as `glynn.py`
    leaves them.
    """
    n, found = matrices.shape[1], np.empty(len(matrices))
    scratch = np.ones(n), np.zeros(n), np.empty((2, n), dtype=complex)
    _estimate_permanents(matrices, copies.astype(float), found, *scratch)
    return found


def _log_hafnian_sizes(
    edges: Array, loops: Array | None, vertices: Array, counts: Array, allowed: Array
) -> Array:
    """Lay out the arguments and the scratch memory for `_estimate_hafnians`, and call it."""
    kinds, (rows, n) = edges.shape[-1], vertices.shape
    edges = np.ascontiguousarray(edges, complex).reshape(-1, kinds, kinds)
    loops = np.zeros(kinds, complex) if loops is None else np.array(loops, complex, order="C")
    given = edges, loops.reshape(-1, kinds), np.array(vertices, np.int32, order="C")
    scratch = np.empty((n, n), complex), np.empty((n + 3, n)), np.empty((2, n), complex)
    found = np.empty(rows)
    # `reach_for(n)` is how far from 1 the entries may be if a product of n is to stay in range.
    _estimate_hafnians(*given, counts.astype(float), reach_for(n), allowed, found, *scratch)
    return found


@kernel
def _estimate_hafnians(
    edges: Array,
    loops: Array,
    vertices: Array,
    counts: Array,
    reach: float,
    allowed: Array,
    found: Array,
    matrix: Array,
    reals: Array,
    vectors: Array,
) -> None:
    """Fill `found` with the logarithm of each hafnian's size, or −inf if nothing can be lost.

    The safe bound is enough where it is within `allowed`, which is NaN if vertices have copies.

    The first three arguments are as in `suspects`, and `counts` has each vertex's copies. Entries
    within the factor `reach` of 1 cannot leave the range. The last three arguments are scratch
    memory.

    `matrix` is n × n, and receives one hafnian's edges with its loops on the diagonal. `reals` is
    for `_balance`, and `vectors` for the power method. `edges` and `loops` have a first axis of
    length 1 if all hafnians share them.
    """
    n = len(counts)
    for row in range(len(vertices)):
        own, kinds = edges[min(row, len(edges) - 1)], vertices[row]
        for i in range(n):
            for j in range(n):
                matrix[i, j] = own[kinds[i], kinds[j]]
            matrix[i, i] = loops[min(row, len(loops) - 1), kinds[i]]
        if not math.isnan(allowed[row]):
            # The second result of `survey` is the safe bound, and the True says that the diagonal
            # holds loops. DOUBLE_ROUNDING affects only its first result, the matrix's asymmetry,
            # and `vectors[0]` is its scratch memory.
            size = survey(matrix, True, DOUBLE_ROUNDING, vectors[0])[1]
            found[row] = math.log(size)
            if found[row] <= allowed[row]:
                continue
            # Whole numbers are not rounded while all sums stay below 2⁵³, provided that the sweep
            # scales them only by powers of two, as it does up to WHOLE_PAIRS pairs. `loses_nothing`
            # tells whether no entry is negative or complex, or far from 1, so that nothing can
            # cancel or leave the range.
            is_exact = size < WHOLE_LIMIT and n <= 2 * WHOLE_PAIRS and is_whole(matrix)
            if is_exact or loses_nothing(matrix, reach):
                found[row] = -math.inf
                continue
        for i in range(n):
            reals[n, i] = modulus(matrix[i, i])
            # A vertex has an edge to each of its copies but itself. The column will count counts[i]
            # times, and the factor turns that into counts[i] − 1.
            matrix[i, i] = own[kinds[i], kinds[i]] * (1 - 1 / counts[i])
        # The estimate is made for the balanced matrix, and the scales are then divided out.
        log_scale = _balance(matrix, counts, reals)
        found[row] = _log_size(matrix, counts, counts, reals[n], vectors) - log_scale


@kernel
def _estimate_permanents(
    matrices: Array, copies: Array, found: Array, ones: Array, no_loops: Array, vectors: Array
) -> None:
    """Fill `found` for `log_permanent_sizes`. A row gives a whole factor here, and not its root."""
    for at in range(len(matrices)):
        found[at] = 2 * _log_size(matrices[at], copies[at], ones, no_loops, vectors)


@helper
def _balance(matrix: Array, counts: Array, reals: Array) -> float:
    """Scale the vertices until each row and its loop add up to about 1.

    Return the logarithm of the factor that the hafnian gains. `reals[n]` holds the loops' moduli.

    A vertex's scale multiplies its loop, its row and its column. The matrix and the loops are
    changed in place, and the other n + 2 rows of `reals` are scratch memory. Column j counts
    counts[j] times. The bounds of `_log_size` take the rows one by one, and would be far too high
    for uneven scales.
    """
    n = len(matrix)
    moduli, loops, scales, totals = reals[:n], reals[n], reals[n + 1], reals[n + 2]
    for i in range(n):
        scales[i] = 1
        for j in range(n):
            moduli[i, j] = counts[j] * modulus(matrix[i, j])
    # The rounds end early once every row's total is within the factor BALANCED of 1.
    for _ in range(BALANCING_ROUNDS):
        is_settled = True
        for i in range(n):
            total = loops[i]
            for j in range(n):
                total += moduli[i, j] * scales[j]
            totals[i] = total * scales[i] if total else 1.0
            is_settled &= 1 / BALANCED < totals[i] < BALANCED
        if is_settled:
            break
        for i in range(n):
            # An edge gets the scales of both its ends, so each end makes half of the correction.
            scales[i] /= math.sqrt(totals[i])
    log_scale = 0.0
    for i in range(n):
        loops[i], log_scale = loops[i] * scales[i], log_scale + counts[i] * math.log(scales[i])
        for j in range(n):
            entry, factor = matrix[i, j], scales[i] * scales[j]
            matrix[i, j] = complex(entry.real * factor, entry.imag * factor)
    return log_scale


@helper
def _log_size(matrix: Array, down: Array, across: Array, loops: Array, vectors: Array) -> float:
    """Return the estimate for a balanced matrix, whose rows and columns may have copies.

    Row i has down[i] copies, and column j has across[j].

    A vertex with the loop l, whose edges alone would give it the factor √ρ, gets the factor x that
    solves x = l + ρ/x. The safe bound gives it l + √ρ.

    This x is the growth of h(n + 1) = l·h(n) + ρ·h(n − 1), in which a new vertex takes its loop or
    an edge.

    The result is a logarithm, and `loops` holds moduli. A hafnian of moduli is at most the root of
    their permanent, so in the safe bound ρ is the `row_bound` of the row's moduli. With random
    phases it is the terms' squares that add up, so ρ is the root of the `row_bound` of the squares,
    times the gain. The code calls that ρ `edges`.
    """
    n, squares, rows = len(matrix), 0.0, 0.0
    for i in range(n):
        rows += down[i]
        for j in range(n):
            squares += down[i] * across[j] * (matrix[i, j].real ** 2 + matrix[i, j].imag ** 2)
    norm = _largest_singular_value(matrix, down, across, vectors)
    # √(squares/rows) is the norm of a typical row. Random phases give a largest singular value of
    # RANDOM_NORM times that, and the gain is the factor by which the true one exceeds it.
    gain = max(1.0, norm / (RANDOM_NORM * math.sqrt(squares / rows))) if squares else 1.0
    safe = random = 0.0
    for i in range(n):
        total = square = largest = 0.0
        for j in range(n if down[i] else 0):
            entry = math.sqrt(matrix[i, j].real ** 2 + matrix[i, j].imag ** 2)
            total, square = total + across[j] * entry, square + across[j] * entry**2
            largest = max(largest, entry)
        if down[i]:
            edges = gain * math.sqrt(row_bound(square, largest**2))
            safe += down[i] * math.log(loops[i] + math.sqrt(row_bound(total, largest)))
            random += down[i] * math.log(loops[i] / 2 + math.sqrt(loops[i] ** 2 / 4 + edges))
    return min(safe, random) if squares < math.inf else math.inf


@helper
def _largest_singular_value(matrix: Array, down: Array, across: Array, vectors: Array) -> float:
    """Estimate the value by the power method. One that stands out takes only a few steps.

    The matrix M is meant with row i repeated down[i] times and column j repeated across[j] times.
    Each step takes a vector v to M·v and then to M†·M·v, whose squared norms are `before` and
    `after`. The root of their ratio approaches the value from below. `left` and `right` hold the
    vectors with each entry multiplied by its copies, ready for the next sum.
    """
    n, right, left, norm = len(matrix), vectors[0], vectors[1], 1.0
    for j in range(n):
        # The start is a fixed vector without any pattern. The multipliers are the fractional parts
        # of the golden ratio and of √2, and like the offsets they are arbitrary.
        right[j] = complex((j * j * 0.618034) % 1 - 0.4, (j * j * 0.414214) % 1 - 0.5)
    for _ in range(POWER_STEPS):
        before = after = 0.0
        for i in range(n):
            total = 0j
            for j in range(n):
                total += matrix[i, j] * right[j]
            left[i] = down[i] * total
            before += down[i] * (total.real**2 + total.imag**2)
        for j in range(n):
            total = 0j
            for i in range(n):
                total += matrix[i, j].conjugate() * left[i]
            right[j] = across[j] * total
            after += across[j] * (total.real**2 + total.imag**2)
        norm = math.sqrt(after / before) if before else 0.0
    return norm
