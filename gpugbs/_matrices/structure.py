"""Find a matrix's zeros, its connected parts and its equal rows.

Two vertices are *twins* if swapping them changes neither an edge nor a loop. Twins are of one
*kind*, and a kind is listed as its first vertex, its last vertex and its number of copies.

The matrix is symmetric, and is read as a graph: its rows are the vertices, its entries the edges,
and in a loop hafnian its diagonal entries are the loops. The hafnian is the product of those of the
connected parts, and twins make it cheaper, since only their number matters.

The search works in an integer `table` of 6 × n. Rows 0 to 2 have a column for each kind, with its
first vertex, its last vertex and its copies. Row 3 has the column at which each part's kinds end.
Rows 4 and 5 are scratch memory for `_find_parts`.

A `Repeated` is a graph of kinds: the edges between them, their loops, and the copies of each. A
*sweep* is the general algorithm for a hafnian, which passes through all subsets of some pairs of
vertices. `kernel`, `helper` and `inlined` compile a function with numba. Python can call only a
kernel, and none of them can allocate, so the caller supplies the table.
"""

import numpy as np

from gpugbs._core.compiled.jit import helper, inlined, kernel
from gpugbs._core.types import Array
from gpugbs._matrices.repeated import Repeated

# A first look finds nothing, or so many zeros that the matrix may be sparse or bipartite, or else
# that it has parts or twins to make use of.
NOTHING, ZEROS, PARTS = range(3)
# This share of zeros counts as many. It is chosen a little below ½, since about half of a bipartite
# graph's entries are zero.
_SPARSE = 0.45
# A part with more vertices is beyond any sweep (MAX_SIZE in `sweeps.py`), so a search for its twins
# would be wasted.
_MOST_MERGED = 600
# Counting the twins saves more time than its set-up takes if the number of rows and the number of
# rows that repeat an earlier one add up to at least this. It is a rule of thumb, and is not
# derived.
_WORTH_COUNTING = 30


def first_looks(stack: Array, has_loops: bool) -> list[int]:
    """Return NOTHING, ZEROS or PARTS for each matrix of a contiguous complex stack."""
    looks = np.empty(len(stack), dtype=np.int64)
    _look(stack, has_loops, np.empty((6, stack.shape[1]), dtype=np.int64), looks)
    return looks.tolist()


def parts(matrix: Array, has_loops: bool) -> list[Repeated]:
    """Return the graph of each connected part, with twins merged, or [] if that gains nothing."""
    table = np.empty((6, len(matrix)), dtype=np.int64)
    count, graphs, start = _find_parts(matrix, has_loops, table), [], 0
    for end in table[3, :count].tolist():
        firsts, lasts, copies = table[0, start:end], table[1, start:end], table[2, start:end]
        # Rows come from each kind's first vertex and columns from its last. The diagonal then has
        # the edge between two twins, as `Repeated` expects. A kind with one copy has no such edge,
        # so its diagonal entry does not enter the hafnian.
        edges = matrix.take(firsts, 0).take(lasts, 1)
        loops = matrix[firsts, firsts] if has_loops else np.zeros(end - start, dtype=complex)
        graphs.append(Repeated(edges, loops, copies))
        start = end
    return graphs


@inlined
def are_twins(matrix: Array, has_loops: bool, a: int, b: int, members: Array) -> bool:
    """Tell whether a and b have the same loop, and the same edges to all other `members`."""
    if has_loops and matrix[a, a] != matrix[b, b]:
        return False
    for other in members:
        if other != a and other != b and matrix[a, other] != matrix[b, other]:
            return False
    return True


@helper
def list_kinds(matrix: Array, has_loops: bool, members: Array, table: Array, start: int) -> int:
    """List the kinds among these vertices in the first three rows of `table`, from `start` on.

    Return the column after the last kind.

    `members` must hold every vertex that any of them has an edge to, as a connected part does.
    """
    firsts, lasts, copies, end = table[0], table[1], table[2], start
    for vertex in members:
        # Starting at `end` skips the search, and makes each vertex a kind of its own.
        kind = start if len(members) <= _MOST_MERGED else end
        while kind < end and not are_twins(matrix, has_loops, vertex, firsts[kind], members):
            kind += 1
        if kind == end:
            firsts[kind], copies[kind], end = vertex, 0, end + 1
        lasts[kind], copies[kind] = vertex, copies[kind] + 1
    return end


@kernel
def _find_parts(matrix: Array, has_loops: bool, table: Array) -> int:
    """List the kinds of one connected part after another, and in row 3 where each part's kinds end.

    Return the number of parts, or 0 if there is only one and it has too few twins.

    Each part is found by a breadth-first search from its lowest vertex, its *root*. roots[v] is the
    root of v's part, or −1 until v is reached. `members` is the search's queue, in which `found`
    vertices stand, of which `visited` have had their neighbours added.
    """
    n, ends, roots, members = len(matrix), table[3], table[4], table[5]
    count = kinds = 0
    for vertex in range(n):
        roots[vertex] = -1
    for root in range(n):
        if roots[root] >= 0:
            continue
        roots[root], members[0], found, visited = root, root, 1, 0
        while visited < found < n:
            for other in range(root + 1, n):
                if roots[other] < 0 and matrix[members[visited], other] != 0:
                    roots[other], members[found], found = root, other, found + 1
            visited += 1
        found = 0  # the members are listed again, in the user's order
        for vertex in range(root, n):
            if roots[vertex] == root:
                members[found], found = vertex, found + 1
        kinds = list_kinds(matrix, has_loops, members[:found], table, kinds)
        ends[count], count = kinds, count + 1
    # n − kinds rows repeat an earlier one. A sweep gains only from equal pairs of vertices, since c
    # of those give it c + 1 cases in place of 2ᶜ subsets. Two equal pairs, such as (a, b) and
    # (a, b), need at least two repeated rows.
    return count if count > 1 or n - kinds >= max(2, _WORTH_COUNTING - n) else 0


@kernel
def _look(stack: Array, has_loops: bool, table: Array, looks: Array) -> None:
    """Fill in `looks` with NOTHING, ZEROS or PARTS for each matrix.

    A matrix with many zeros is not searched for parts and twins. Its rows agree in most entries, so
    each comparison would run long before it found a difference. The caller first considers an
    algorithm for sparse matrices, and calls `parts` only if that does not serve.
    """
    n = stack.shape[1]
    for at in range(len(stack)):
        zeros = 0
        for i in range(n):
            for j in range(i):
                zeros += stack[at, i, j] == 0
        # Only the zeros below the diagonal were counted, and each has a mirror image.
        if 2 * zeros >= _SPARSE * n**2:
            looks[at] = ZEROS
        else:
            looks[at] = PARTS if _find_parts(stack[at], has_loops, table) else NOTHING
