"""The task of surveying each matrix of a stack on the CPU, before its hafnian is taken.

It finds how far the matrix is from being symmetric. The same pass bounds the size of the hafnian's
terms, against which the value is judged afterwards. `_backends/survey.py` defines both numbers.
A GPU does the same as a part of `stacks.py`.
"""

from dataclasses import dataclass

import numpy as np

from gpugbs._backends.tasks.task import Rows, Task
from gpugbs._core.types import Array
from gpugbs._states.symmetry import DOUBLE_ROUNDING, Rounding


@dataclass(frozen=True)
class Asymmetry(Task):
    """The task of filling in `Asymmetries` for the matrices that are a `Graph`'s edges."""

    family = "asymmetry"

    has_loops: bool = False  # whether the size is that of a loop hafnian, which uses the diagonal
    rounding: Rounding = DOUBLE_ROUNDING  # how large an asymmetry still counts as rounding


@dataclass
class Asymmetries(Rows):
    """The results of the survey: each matrix's asymmetry, and the size of its hafnian's terms."""

    values: Array  # 0 for a matrix that is symmetric up to rounding, and inf if it is not finite

    def __post_init__(self) -> None:
        # A size is 0 where the terms have one sign and stay in range, so that nothing can be lost.
        self.sizes = np.empty(len(self.values))
