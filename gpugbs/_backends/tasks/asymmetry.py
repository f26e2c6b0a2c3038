"""The task of surveying each matrix of a stack on the CPU, before its hafnian is taken.

It finds how far the matrix is from being symmetric. The same pass bounds the size of the hafnian's
terms, against which the value is judged afterwards. `_backends/survey.py` defines both numbers.
A GPU does the same as a part of `stacks.py`.

The *asymmetry* is the largest gap between an entry and its mirror image that rounding does not
explain. The *size* is a bound on the sum of the terms' moduli, so a value far below it has lost
digits by cancelling. A `Task` describes some work for a back end, and holds no data. The matrices
come in a `Graph`, as its stack `edges`, and the results go into `Rows`, which are arrays with a row
for each matrix.
"""

from dataclasses import dataclass

import numpy as np

from gpugbs._backends.tasks.task import Rows, Task
from gpugbs._core.types import Array
from gpugbs._states.symmetry import DOUBLE_ROUNDING, Rounding


@dataclass(frozen=True)
class Asymmetry(Task):
    """The task of filling in `Asymmetries` for the matrices that are a `Graph`'s edges."""

    # This names the file that does the task, which is `_backends/cpu/asymmetry.py`.
    family = "asymmetry"

    has_loops: bool = False  # whether the size is that of a loop hafnian, which uses the diagonal
    # These are the limits up to which a gap counts as rounding, by default in double precision.
    rounding: Rounding = DOUBLE_ROUNDING


@dataclass
class Asymmetries(Rows):
    """The results of the survey: each matrix's asymmetry, and the size of its hafnian's terms."""

    # An asymmetry is 0 for a matrix that is symmetric up to rounding, and inf if an entry is not
    # finite.
    values: Array

    def __post_init__(self) -> None:
        # The back end fills these in. It gives the size 0 where no entry is negative or complex and
        # no product can overflow or underflow, since no digits can be lost there.
        self.sizes = np.empty(len(self.values))
