"""The CPU back end."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpugbs._backends.cpu import marginals, repeated, tabulated, torontonian
from gpugbs._backends.cpu.lanes import to_bundles
from gpugbs._backends.cpu.workspace import Job, layout
from gpugbs._compiled.jit import kernel
from gpugbs._compiled.threads import claim, default_threads, share, useful_threads
from gpugbs._contract.arrays import host_stack
from gpugbs._contract.backend import SURELY_FITS, Task
from gpugbs._contract.batch import Batch, Graph
from gpugbs._contract.chain import Chain
from gpugbs._contract.program import Program
from gpugbs._memory import available_memory
from gpugbs._types import COMPLEX_TYPES, Array


class CpuBackend:
    name = "cpu"

    def __init__(self, precision: str = "double", threads: int | None = None) -> None:
        self.dtype = COMPLEX_TYPES[precision]
        self.threads = threads or default_threads()
        self._prepared: WeakKeyDictionary[Graph, dict[object, Array]] = WeakKeyDictionary()

    def memory(self) -> int:
        return available_memory()

    def footprint(self, task: Task) -> int:
        if isinstance(task, Chain):
            return marginals.footprint(task, self.dtype)
        if task.kinds is not None:
            return repeated.footprint(task)
        return layout(task, self.dtype, 1).bytes

    def run(self, program: Program, graph: Graph, batch: Batch) -> None:
        dtype = self.dtype if program.kinds is None else COMPLEX_TYPES["double"]
        prepared = self._prepared.setdefault(graph, {})
        if dtype not in prepared:
            prepared[dtype] = to_bundles(graph.to_outputs, dtype)
        job = Job(
            graph.edges,
            prepared[dtype],
            graph.outputs,
            graph.unitary,
            graph.rank,
            batch.vertices,
            batch.scales,
            batch.uniforms,
            batch.loops,
            batch.loops_by_position,
            batch.collision_free,
            batch.status,
            batch.amplitudes,
        )
        if program.kinds is None:
            tabulated.run(program, job, dtype, self.threads)
        else:
            repeated.run(program, job, self._threads_that_fit(program))

    def run_chain(self, chain: Chain, graph: Graph, batch: Batch) -> Array:
        prepared = self._prepared.setdefault(graph, {})
        if Chain not in prepared:
            prepared[Chain] = (graph.edges[0] * chain.edge_scale).astype(self.dtype)
        return marginals.run(chain, prepared[Chain], batch, self._threads_that_fit(chain))

    def torontonians(self, excess: Array, centre: Array, width: int) -> tuple[Array, Array]:
        """For each state of a stack: the chance that all modes click, and its terms' total size."""
        return torontonian.run(excess, centre, width, self.threads)

    def stack(self, matrices: Any) -> Array:
        return host_stack(matrices)

    def asymmetry(self, matrices: Any) -> Array:
        result, work = np.empty(len(matrices)), 4.0 * matrices.size
        threads = useful_threads(self.threads, len(matrices), work)
        share(lambda _, counter: _measure_asymmetry(matrices, result, counter), threads, work)
        return result

    def _threads_that_fit(self, task: Task) -> int:
        """The threads that can each hold the tables of a shot."""
        needed = self.footprint(task)
        if needed < SURELY_FITS:
            return self.threads
        return max(1, min(self.threads, self.memory() // needed))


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
