"""The tasks that take a stack of the user's matrices to their hafnians or permanents on a GPU.

The GPU checks each matrix, scales it, computes its value and judges the digits, so that no matrix
has to visit the host. It *settles* only the plain cases. It *leaves* a matrix to the algorithms of
`_matrices/` if its value is in doubt, or if it is large and has a structure that they can use. The
CPU has no such task, since those algorithms are its way.

To judge the digits is to estimate how many of them cancellation has cost. A *structure* is, for
example, a low rank or a block of zeros. A `Task` describes what a back end does, and its `family`
names the file in `_backends/cuda/` that carries it out. It reads a `Shared` input, and fills in
`Rows`, which are arrays with a row for each matrix.
"""

from dataclasses import dataclass
from typing import Any

from gpugbs._backends.tasks.permanent import FACTOR_WORK, Permanents
from gpugbs._backends.tasks.program import Program
from gpugbs._backends.tasks.task import Rows, Shared, Task
from gpugbs._core.types import Array

# What became of a matrix. An *unfit* one is not finite, is not symmetric where it must be, or has
# integers that a double cannot hold. The host then takes the whole stack as the user gave it, so
# that it can word any error in the user's terms.
IS_SETTLED, IS_LEFT, IS_UNFIT = range(3)
# The most rows of a matrix for this task. A larger one takes far longer to compute than to copy to
# the host, so keeping it on the GPU would gain nothing.
MOST_HAFNIAN_ROWS_ON_GPU, MOST_PERMANENT_ROWS_ON_GPU = 64, 40
# The rows from which the GPU looks for structure. A smaller matrix takes it less time than the CPU
# would need to make use of any. These limits are chosen, and not derived.
STRUCTURED_HAFNIAN_ROWS, STRUCTURED_PERMANENT_ROWS = 34, 26


@dataclass(frozen=True)
class Settle(Task):
    """The task of filling in the `Outcomes` of some `Matrices`."""

    family = "stacks"

    # This task adds up the terms of one matrix. It is a `Program` for a hafnian.
    summing: Program | Permanents
    # A value is left if its modulus is outside these limits, and is not exactly zero. They lie a
    # little within the range of a double.
    least: float = 1e-300
    most: float = 1e300
    portion_bytes: int = 1 << 25  # a stack on the host goes to the GPU in portions of this size

    @property
    def is_hafnian(self) -> bool:
        return isinstance(self.summing, Program)

    @property
    def self_checks(self) -> tuple[str, ...]:
        """The names of the checks in `selfcheck.py` that a GPU must pass before this task."""
        return ("stacks of hafnians" if self.is_hafnian else "stacks of permanents",)

    @property
    def structured_rows(self) -> int:
        """The number of rows from which the GPU looks for structure in such a matrix."""
        return STRUCTURED_HAFNIAN_ROWS if self.is_hafnian else STRUCTURED_PERMANENT_ROWS

    def work(self, n: int) -> float:
        """Return the time of one matrix of n rows without structure, in complex multiply-adds."""
        if isinstance(self.summing, Program):
            return self.summing.work
        # Glynn's formula has 2ⁿ⁻¹ terms, each with a factor for each of the n columns. FACTOR_WORK
        # is an empirical weight for the time of one factor.
        return FACTOR_WORK * n * 2.0 ** (n - 1)


@dataclass(frozen=True)
class Pick(Task):
    """The task of copying some `Matrices` from a GPU to the host, into the rows of a `Picked`."""

    family = "stacks"


@dataclass(frozen=True, eq=False)
class Matrices(Shared):
    """A numpy array matrices × n × n, or a CuPy array … × n × n with any strides."""

    array: Any


@dataclass
class Outcomes(Rows):
    """The rows of `Settle`, which receive each matrix's value and what became of it."""

    numbers: Array  # the places of these matrices in the flattened stack, which are consecutive
    values: Any  # complex128, on the same device as the matrices
    outcomes: Array  # int32: IS_SETTLED, IS_LEFT or IS_UNFIT


@dataclass
class Picked(Rows):
    """The rows of `Pick`, which say which matrices are wanted and receive their copies."""

    numbers: Array
    matrices: Array  # complex128, on the host: one for each of those places in the flattened stack
