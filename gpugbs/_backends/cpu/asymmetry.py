"""How far each matrix of a stack is from being symmetric."""

import numpy as np

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._compiled.jit import kernel
from gpugbs._compiled.threads import claim, share, useful_threads
from gpugbs._tasks.asymmetry import Asymmetries
from gpugbs._tasks.batch import Graph
from gpugbs._tasks.task import Task
from gpugbs._types import Array


@kernel
def _measure_asymmetry(matrices: Array, result: Array, counter: Array) -> None:
    first = 64 * claim(counter)
    while first < len(matrices):
        for index in range(first, min(first + 64, len(matrices))):
            matrix, largest, defect, nan_if_infinite = matrices[index], 0.0, 0.0, 0.0
            for i in range(len(matrix)):
                for j in range(i + 1):
                    entry, gap = matrix[i, j], matrix[i, j] - matrix[j, i]
                    size = abs(gap.real) + abs(gap.imag)
                    largest = max(largest, abs(entry.real) + abs(entry.imag))
                    defect = max(defect, size)
                    nan_if_infinite += 0.0 * size
            relative = defect / max(largest, defect) if defect > 0 else 0.0
            result[index] = relative if nan_if_infinite == 0 else np.inf
        first = 64 * claim(counter)


def execute(cpu: CpuBackend, _: Task, graph: Graph, found: Asymmetries, __: int | None) -> None:
    work = 4.0 * graph.edges.size
    threads = useful_threads(cpu.threads, len(found), work)
    share(lambda _, counter: _measure_asymmetry(graph.edges, found.values, counter), threads, work)
