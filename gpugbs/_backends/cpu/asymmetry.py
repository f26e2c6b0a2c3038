"""Survey each matrix of a stack: how asymmetric it is, and how large its hafnian's terms are."""

from typing import Any

import numpy as np

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.survey import loses_nothing, reach_for, survey
from gpugbs._backends.tasks.asymmetry import Asymmetries, Asymmetry
from gpugbs._backends.tasks.batch import Graph
from gpugbs._core.compiled.jit import kernel
from gpugbs._core.compiled.threads import claim, share, useful_threads
from gpugbs._core.types import Array
from gpugbs._states.symmetry import Rounding


@kernel
def _measure_asymmetry(
    matrices: Array,
    has_loops: bool,
    rounding: tuple[Any, ...],
    reach: float,
    asymmetries: Array,
    sizes: Array,
    rows: Array,
    counter: Array,
) -> None:
    """Claim 64 matrices at a time, and fill in their `asymmetries` and `sizes`."""
    first, named = 64 * claim(counter), Rounding(*rounding)
    while first < len(matrices):
        for index in range(first, min(first + 64, len(matrices))):
            matrix = matrices[index]
            asymmetries[index], size = survey(matrix, has_loops, named, rows)
            sizes[index] = 0.0 if loses_nothing(matrix, reach) else size
        first = 64 * claim(counter)


def execute(
    cpu: CpuBackend, task: Asymmetry, graph: Graph, found: Asymmetries, _: int | None
) -> None:
    n, work = graph.edges.shape[1], 4.0 * graph.edges.size
    given = graph.edges, task.has_loops, tuple(task.rounding), reach_for(n)

    def take_matrices(_: int, counter: Array) -> None:
        _measure_asymmetry(*given, found.values, found.sizes, np.empty(n, complex), counter)

    share(take_matrices, useful_threads(cpu.threads, len(found), work), work)
