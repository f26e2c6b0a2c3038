"""Find the triangular blocks of a matrix, whose permanents multiply to its permanent.

Reorder the columns so that the diagonal has no zero, and read the non-zero entries as arrows from
row to column. A term of the permanent is a set of cycles of such arrows. A cycle never leaves a
strongly connected component, so the entries between the components are in no term.
"""

import numpy as np

from gpugbs._core.types import Array


def may_have_blocks(matrix: Array) -> bool:
    """Tell quickly whether there are enough zeros for k rows to be zero in n − k columns."""
    n = len(matrix)
    if matrix.size - np.count_nonzero(matrix) < n - 1:
        return False
    is_zero = matrix == 0
    by_row, by_column = (sorted(is_zero.sum(axis=axis).tolist()) for axis in (1, 0))
    return any(by_row[n - k] >= n - k and by_column[k] >= k for k in range(1, n))


def triangular_blocks(matrix: Array) -> list[Array] | None:
    """Return a stack of blocks for each size that occurs, or None if the permanent has no term."""
    from scipy.sparse import csgraph, csr_array  # which takes longer than most permanents

    links = csr_array(matrix != 0)
    columns = csgraph.maximum_bipartite_matching(links, perm_type="column")
    if (columns < 0).any():
        return None
    _, labels = csgraph.connected_components(links[:, columns], connection="strong")
    sizes, order = np.bincount(labels)[labels], labels.argsort(kind="stable")
    members = (order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes))
    return [matrix[rows[:, :, None], columns[rows][:, None, :]] for rows in members]
