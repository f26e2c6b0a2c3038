"""Find the triangular blocks of a matrix, whose permanents multiply to its permanent.

Reorder the columns so that the diagonal has no zero, and read the non-zero entries as arrows from
row to column. A term of the permanent is a set of cycles of such arrows. A cycle never leaves a
strongly connected component, so the entries between the components are in no term.
"""

import numpy as np

from gpugbs._core.types import Array

# Comparing all pairs of rows is a shortcut for small matrices. Beyond this chosen number of rows it
# is taken to cost more than the search for blocks, and the zeros are only counted.
_MOST_COMPARED = 64


def may_have_blocks(matrix: Array) -> bool:
    """Tell quickly whether some k rows may all be zero in the same n − k columns.

    Each of those rows would share n − k zeros with k rows, itself included. It is enough to try
    k ≤ n/2, if the columns are tried likewise.

    A matrix can be permuted to triangular blocks just if it has such a corner of zeros. So False is
    certain, while True only means that `triangular_blocks` is worth calling.
    """
    n = len(matrix)
    # Such a corner has k·(n − k) zeros, which is at least n − 1.
    if (zeros := matrix.size - np.count_nonzero(matrix)) < n - 1 or n > _MOST_COMPARED:
        return bool(zeros >= n - 1)
    is_zero, least = matrix == 0, n - n // 2
    both = np.array([is_zero, is_zero.T], dtype=np.float32)
    # shared[0, i, j] counts the zeros that the rows i and j share, and shared[1] does so for the
    # columns. Floats let BLAS do the product. After sorting, the place n − k holds a row's k-th
    # largest count, which must be at least n − k. The places from `least` on cover all k ≤ n/2.
    shared = both @ both[::-1]
    shared.sort()
    return bool(np.count_nonzero(shared[..., least:] >= np.arange(least, n)))


def triangular_blocks(matrix: Array) -> list[Array] | None:
    """Return a stack of blocks for each size that occurs, or None if the permanent has no term.

    Each stack is blocks × size × size, and the sizes rise.
    """
    # The import waits until it is needed, since it takes longer than most permanents.
    from scipy.sparse import csgraph, csr_array

    links = csr_array(matrix != 0)
    # Row i is matched with the column columns[i], in which it is not zero, or with −1 if that
    # fails.
    columns = csgraph.maximum_bipartite_matching(links, perm_type="column")
    if (columns < 0).any():
        return None
    _, labels = csgraph.connected_components(links[:, columns], connection="strong")
    # labels[i] is the block of row i, and sizes[i] is that block's size. `order` lists the rows
    # block by block, so each array of `members` has a line of row indices for each block of one
    # size.
    sizes, order = np.bincount(labels)[labels], labels.argsort(kind="stable")
    members = (order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes))
    return [matrix[rows[:, :, None], columns[rows][:, None, :]] for rows in members]
