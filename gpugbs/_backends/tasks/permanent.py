"""The task of finding permanents by Glynn's formula.

2ⁿ⁻¹·Per A = Σ (∏ᵢ δᵢ)·∏ⱼ Σᵢ δᵢ·A[i, j], where the sum runs over the signs δ with δ₀ = 1. The matrix
A is n × n, and each of its rows i has a sign δᵢ = ±1.

A set of c equal rows is one *digit* k = 0 … c, the number of their minus signs. It adds c − 2k
times the row to the column sums, and has the weight (−1)ᵏ·C(c, k). With digits, the sum has
∏(c + 1) terms in place of 2ⁿ⁻¹.

The row whose sign is fixed is set apart first, and belongs to no digit. It is taken from the
smallest set, where one row fewer saves the most terms, and the digits follow by rising c. A `Task`
describes a computation that the CPU or a GPU can do, and its `family` is the name of the files in
`cpu/` and `cuda/` that do it. `Rows` is the base of its data, in which every array has a row for
each matrix.
"""

from dataclasses import dataclass

from gpugbs._backends.tasks.task import Rows, Task
from gpugbs._core.types import Array

# This is the most rows. It is chosen so that the up to 2ⁿ⁻¹ terms can be numbered in 64 bits.
MAX_PERMANENT = 60
# This is an empirical weight for the time of one column in one term, in complex multiply-adds.
FACTOR_WORK = 0.8


@dataclass(frozen=True)
class Permanents(Task):
    """The task of adding up Glynn's formula for a `PermanentStack`, always in double precision."""

    family = "permanent"

    def precision(self, asked: str) -> str:
        return "double"


@dataclass
class PermanentStack(Rows):
    """Matrices whose equal rows are collapsed into digits, with room for their sums."""

    rows: Array  # matrices × n × n: the row whose sign is fixed, and then one for each digit
    copies: Array  # int32, matrices × n: each digit's c, rising, or 0 for the first and the unused
    terms: Array  # the number of terms in each matrix's sum, ∏(c + 1)
    sums: Array  # this receives each matrix's Σ term
    squares: Array  # this receives Σ|term|², from which the caller estimates the rounding error
