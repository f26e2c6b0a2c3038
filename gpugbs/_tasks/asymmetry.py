"""max|A − Aᵀ| / max|A| of each matrix in a stack, where it lies. It is inf if A is not finite."""

from dataclasses import dataclass

from gpugbs._tasks.task import Rows, Task
from gpugbs._types import Array


class Asymmetry(Task):
    """The matrices are a `Graph`'s edges."""

    family = "asymmetry"


@dataclass
class Asymmetries(Rows):
    values: Array
