"""The CUDA back end for one GPU."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpugbs._backends.cuda import chains, programs
from gpugbs._backends.cuda.launcher import WARP, Launcher
from gpugbs._backends.cuda.shots import DeviceShots
from gpugbs._contract.arrays import host_stack, is_gpu_array
from gpugbs._contract.backend import Task
from gpugbs._contract.batch import TOO_LARGE, UNPLACED, Batch, Graph
from gpugbs._contract.chain import Chain
from gpugbs._contract.program import Program
from gpugbs._types import COMPLEX_TYPES, Array

_BLOCK_PAIRS = 12  # the largest sweep that one block does alone


class CudaBackend:
    def __init__(self, gpu: Launcher, precision: str, block_pairs: int = _BLOCK_PAIRS) -> None:
        self.gpu, self.precision, self.block_pairs = gpu, precision, block_pairs
        self.name = f"cuda:{gpu.index}"
        self._uploaded: WeakKeyDictionary[Graph, dict[str, Any]] = WeakKeyDictionary()

    def memory(self) -> int:
        with self.gpu.active():
            return self.gpu.free_memory()

    def footprint(self, task: Task) -> int:
        dtype = COMPLEX_TYPES[self.precision]
        if isinstance(task, Chain):
            return chains.footprint(task, dtype)
        return programs.footprint(task, dtype)

    def work(self, program: Program) -> float:
        return program.crowded_work if program.is_crowded else program.plain_work

    def run(self, program: Program, graph: Graph, batch: Batch, limit: int | None = None) -> None:
        precision = "double" if program.is_crowded else self.precision
        kinds, own_edges = graph.edges.shape[1], len(graph.edges) > 1
        named = {"kinds": kinds, "rank": graph.rank, "edge_pitch": kinds * kinds * own_edges}

        def run_chunk(shots: DeviceShots, rows: slice) -> None:
            shots.named |= named
            if own_edges:
                shots.named["edges"] = self.gpu.upload(graph.edges[rows])
            if program.is_crowded:
                programs.run_counted(program, shots)
            else:
                programs.run_tabulated(program, shots, self.block_pairs)

        with self.gpu.active():
            if not own_edges:
                named["edges"] = self._resident(graph, "edges", "double", lambda: graph.edges)
            named["output_edges"] = self._resident(
                graph, "outputs", precision, lambda: graph.to_outputs
            )
            own_bytes = self.footprint(program) + 16 * named["edge_pitch"]
            is_over = limit is not None and self.footprint(program) > limit
            needed = own_bytes + DeviceShots.bytes_each(batch, graph.outputs)
            if is_over or needed > self.gpu.free_memory():
                batch.status[:] = TOO_LARGE
            else:
                self._in_chunks(run_chunk, batch, precision, graph.outputs, own_bytes, limit)

    def run_chain(
        self, chain: Chain, graph: Graph, batch: Batch, limit: int | None = None
    ) -> Array:
        given = int(np.count_nonzero(batch.vertices[0] != UNPLACED))
        first_weights = np.empty(chain.modes)

        def run_chunk(shots: DeviceShots, rows: slice) -> None:
            shots.named["w"] = w
            chains.run(chain, shots, given)
            if rows.start == 0:
                first_weights[:] = shots.named["weights"][: chain.modes].get()

        with self.gpu.active():
            w = self._resident(graph, "w", self.precision, lambda: graph.edges * chain.edge_scale)
            self._in_chunks(
                run_chunk, batch, self.precision, chain.modes, self.footprint(chain), limit
            )
        return first_weights

    def _in_chunks(
        self,
        run_chunk: Callable[[DeviceShots, slice], None],
        batch: Batch,
        precision: str,
        modes: int,
        own_bytes: int,
        limit: int | None,
    ) -> None:
        """Send as many shots as fit, run them and fetch them, until the batch is done."""
        for rows in self.gpu.chunks(
            len(batch), own_bytes + DeviceShots.bytes_each(batch, modes), limit
        ):
            part = batch.part(rows)
            shots = DeviceShots(self.gpu, precision, part, modes)
            run_chunk(shots, rows)
            shots.download(part)
            del shots  # frees its memory before the next chunk takes its own

    def stack(self, matrices: Any) -> Any:
        """A stack on the host stays there, and is sent over a chunk at a time."""
        if not is_gpu_array(matrices):
            return host_stack(matrices)
        with self.gpu.active():
            return self.gpu.upload(matrices, np.complex128)

    def asymmetry(self, matrices: Any) -> Array:
        count, n, _ = matrices.shape
        with self.gpu.active():
            result = self.gpu.empty(count, np.float64)
            named = {"matrices": matrices, "n": n, "result": result}
            self.gpu.launch(
                "measure_asymmetry", self.precision, named, blocks=count, threads=WARP, work=n * n
            )
            measured = result.get()
        return np.where(measured < 0, np.inf, measured)

    def _resident(self, graph: Graph, name: str, precision: str, make: Callable[[], Any]) -> Any:
        """An array that stays on the device for as long as its graph lives."""
        arrays, key = self._uploaded.setdefault(graph, {}), f"{name} {precision}"
        if key not in arrays:
            arrays[key] = self.gpu.upload(make(), COMPLEX_TYPES[precision])
        return arrays[key]
