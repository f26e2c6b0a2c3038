"""When a matrix counts as symmetric. Each entry is judged mainly by itself and by its two rows.

The gap between A[i, j] and A[j, i] is put down to rounding in three cases.

1. It is a small share of the entry itself.
2. It is noise beside the largest entry of row i, and also beside that of row j. A product such as
   U·D·Uᵀ leaves such noise where its terms cancel.
3. It is the noise of numbers near 1, and also noise beside the matrix's largest entry. A difference
   such as I − Q⁻¹, with Q the covariance matrix of a state's Husimi function, leaves whole rows of
   such noise for modes without light. The second condition keeps a matrix from passing merely
   because all its entries are tiny.

Compiled code applies the same rule to arrays of many matrices, in `_backends/survey.py` and
`kernels/stacks/hafnians.cu`.
"""

from typing import Any, NamedTuple

import numpy as np

from gpugbs._core.types import Array


class Rounding(NamedTuple):
    """The gaps that rounding explains, at one precision."""

    of_entry: float  # case 1: a share of the entry
    of_rows: float  # case 2: a share of the largest entry of each row
    of_one: float  # case 3: an absolute size
    of_largest: float  # case 3: a share of the matrix's largest entry


# These limits are chosen, as margins above the precision of a double, 2·10⁻¹⁶, and of a single,
# 10⁻⁷. Larger ones would let a truly asymmetric matrix pass, and smaller ones would refuse matrices
# that were computed correctly.
DOUBLE_ROUNDING = Rounding(of_entry=1e-9, of_rows=1e-13, of_one=1e-14, of_largest=1e-12)
SINGLE_ROUNDING = Rounding(of_entry=1e-5, of_rows=4e-6, of_one=1e-6, of_largest=1e-5)


def rounding_of(dtype: np.dtype[Any]) -> Rounding:
    """Return the gaps that rounding explains in a matrix that the user gave in this type."""
    # The codes e, f and F stand for float16, float32 and complex64.
    return SINGLE_ROUNDING if dtype.char in "efF" else DOUBLE_ROUNDING


class Gaps(NamedTuple):
    """Entries that differ from their mirror images, the largest gap first.

    The four arrays have one element for each such entry A[i, j], with i < j. Its *scale* is the
    yardstick of case 2: take the largest modulus in row i and the largest in row j, and keep the
    smaller of the two. A gap that is small beside its scale is small beside both rows.
    `rounding.py` uses the scales too, to decide which gaps it may forgive because the matrix was
    written with few decimals.
    """

    rows: Array  # i
    columns: Array  # j
    sizes: Array  # the gap |A[i, j] − A[j, i]|
    scales: Array  # min(maxₖ |A[i, k]|, maxₖ |A[j, k]|)

    def describe(self, index: int) -> str:
        """Say which entries differ and by how much, as a clause of an error message."""
        row, column, size = self.rows[index], self.columns[index], self.sizes[index]
        return f"its entries [{row}, {column}] and [{column}, {row}] differ by {size:.3g}"


def unexplained_gaps(matrix: Array, rounding: Rounding = DOUBLE_ROUNDING) -> Gaps:
    """Find the entries above the diagonal whose asymmetry is more than rounding."""
    entries, gaps = np.abs(matrix), np.abs(matrix - matrix.T)
    largest = entries.max(axis=1)
    # `floor` is the gap that case 3 explains. The first selection drops the gaps of the cases 1 and
    # 3, and `kept` then drops those of case 2.
    floor = min(rounding.of_one, rounding.of_largest * largest.max())
    rows, columns = np.nonzero(np.triu(gaps > np.maximum(rounding.of_entry * entries, floor)))
    sizes, scales = gaps[rows, columns], np.minimum(largest[rows], largest[columns])
    kept = np.flatnonzero(sizes > rounding.of_rows * scales)
    kept = kept[np.argsort(-sizes[kept], kind="stable")]
    return Gaps(rows[kept], columns[kept], sizes[kept], scales[kept])
