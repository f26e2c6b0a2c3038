"""The CPU back end."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpugbs import _random
from gpugbs._backends.cpu import marginals, programs, torontonian, train
from gpugbs._backends.cpu.lanes import to_bundles
from gpugbs._backends.cpu.workspace import Job
from gpugbs._compiled.jit import kernel
from gpugbs._compiled.threads import claim, default_threads, share, useful_threads
from gpugbs._contract.arrays import host_stack
from gpugbs._contract.backend import SURELY_FITS, Task
from gpugbs._contract.batch import TOO_LARGE, Batch, Graph, Stream
from gpugbs._contract.chain import Chain
from gpugbs._contract.program import TOLERANCE, Program
from gpugbs._contract.train import CPU_TILE, Extent, Passengers, Site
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
        if isinstance(task, Extent):
            return task.footprint(CPU_TILE, self.dtype.itemsize)
        return programs.footprint(task, self._dtype_for(task)).with_kept

    def work(self, program: Program) -> float:
        return program.work

    def run(self, program: Program, graph: Graph, batch: Batch, limit: int | None = None) -> None:
        dtype = self._dtype_for(program)
        needs = programs.footprint(program, dtype)
        room = self._room(2 * self.threads * needs.with_kept, limit)
        # The threads' tiles may take a quarter, unless the bound is too small to be meant for them.
        tiles = needs.tile * dtype.itemsize * (room > SURELY_FITS)
        threads = min(self.threads, max(2, room // (4 * tiles + 1)))
        room -= min(threads * tiles, room // 4)
        given = (batch.vertices.copy(), batch.scales.copy()) if program.counts_pairs else None
        job = self._job(graph, batch, dtype)
        if not programs.run_privately(program, job, dtype, threads, room):
            programs.run_together(program, job, dtype, threads, room)
        elif given:
            for row in np.flatnonzero(batch.status == TOO_LARGE).tolist():
                job = self._job(graph.part(slice(row, row + 1)), batch.restart(row, *given), dtype)
                programs.run_together(program, job, dtype, threads, room)

    def take_step(self, step: Array, graph: Graph, batch: Batch) -> None:
        """One record of `Program.array` that is no sweep, for a shot whose cofactors are given."""
        programs.take_step(self._job(graph, batch, self.dtype), step)

    def _dtype_for(self, program: Program) -> np.dtype[Any]:
        return COMPLEX_TYPES["double"] if program.is_crowded else self.dtype

    def _room(self, wanted: int, limit: int | None) -> int:
        """The system is asked only for a large job."""
        free = programs.PRIVATE_BYTES * self.threads
        if wanted > SURELY_FITS:
            free = max(self.memory(), SURELY_FITS)
        return free if limit is None else min(free, limit)

    def _job(self, graph: Graph, batch: Batch, dtype: np.dtype[Any]) -> Job:
        prepared = self._prepared.setdefault(graph, {})
        if dtype not in prepared:
            prepared[dtype] = to_bundles(graph.to_outputs, dtype)
        return Job(
            graph.edges,
            prepared[dtype],
            graph.outputs,
            graph.unitary,
            graph.rank,
            batch.vertices,
            batch.scales,
            _made(batch.uniforms),
            batch.loops,
            batch.loops_by_position,
            batch.collision_free,
            batch.status,
            batch.amplitudes,
            batch.cofactors,
            TOLERANCE["single" if dtype.itemsize == 8 else "double"],
        )

    def run_chain(
        self, chain: Chain, graph: Graph, batch: Batch, limit: int | None = None
    ) -> Array:
        prepared = self._prepared.setdefault(graph, {})
        if Chain not in prepared:
            prepared[Chain] = (graph.edges[0] * chain.edge_scale).astype(self.dtype)
        needed = self.footprint(chain) + 1
        threads = min(self.threads, max(1, self._room(needed * self.threads, limit) // needed))
        return marginals.run(chain, prepared[Chain], batch, _made(batch.uniforms), threads)

    def run_train(self, sites: list[Site], shots: Passengers, limit: int | None = None) -> None:
        free = self.memory() // 2
        train.run(sites, shots, self.dtype, self.threads, min(free, limit or free))

    def fill_tensor(self, site: Site, blocks: list[Array], first_level: int) -> None:
        """For the set-up, which weighs one level of columns after another."""
        train.fill(site, blocks, first_level)

    def torontonians(self, excess: Array, centre: Array, width: int) -> tuple[Array, Array]:
        return torontonian.run(excess, centre, width, self.threads)

    def stack(self, matrices: Any) -> Array:
        return host_stack(matrices)

    def asymmetry(self, matrices: Any) -> Array:
        result, work = np.empty(len(matrices)), 4.0 * matrices.size
        threads = useful_threads(self.threads, len(matrices), work)
        share(lambda _, counter: _measure_asymmetry(matrices, result, counter), threads, work)
        return result


def _made(uniforms: Array | Stream) -> Array:
    if not isinstance(uniforms, Stream):
        return uniforms
    identities, end = (
        (uniforms.key, uniforms.shots, uniforms.attempts),
        uniforms.skipped + uniforms.count,
    )
    return np.ascontiguousarray(
        _random.uniforms(*identities, uniforms.purpose, end)[:, uniforms.skipped :]
    )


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
