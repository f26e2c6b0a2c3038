"""The CUDA back end for one GPU."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cuda import chains, programs
from gpugbs._backends.cuda.discovery import is_gpu_array
from gpugbs._backends.cuda.launcher import WARP, Launcher
from gpugbs._backends.cuda.shots import DeviceShots
from gpugbs._backends.interface import UNPLACED, Batch, Graph
from gpugbs._methods.program import Program
from gpugbs._methods.theorem import Chain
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

    def footprint(self, task: Program | Chain) -> int:
        dtype = COMPLEX_TYPES[self.precision]
        if isinstance(task, Chain):
            return chains.footprint(task, dtype)
        return programs.footprint(task, dtype)

    def run(self, program: Program, graph: Graph, batch: Batch) -> None:
        precision = self.precision if program.kinds is None else "double"
        kinds, own_edges = graph.edges.shape[1], len(graph.edges) > 1
        bytes_each = self.footprint(program) + DeviceShots.bytes_each(batch, graph.outputs)
        with self.gpu.active():
            named = {"kinds": kinds, "edge_pitch": kinds * kinds * own_edges}
            if not own_edges:
                named["edges"] = self._resident(graph, "edges", "double", lambda: graph.edges)
            named["output_edges"] = self._resident(
                graph, "outputs", precision, lambda: graph.edges[0, :, : graph.outputs]
            )
            for rows in self.gpu.chunks(len(batch), bytes_each + 16 * named["edge_pitch"]):
                part = batch.part(rows)
                shots = DeviceShots(self.gpu, precision, part, graph.outputs)
                shots.named |= named
                if own_edges:
                    shots.named["edges"] = self.gpu.upload(graph.edges[rows])
                if program.kinds is None:
                    programs.run_tabulated(program, shots, self.block_pairs)
                else:
                    programs.run_counted(program, shots)
                shots.download(part)
                del shots  # frees its memory before the next run takes its own

    def run_chain(self, chain: Chain, graph: Graph, batch: Batch) -> Array:
        given = int(np.count_nonzero(batch.vertices[0] != UNPLACED))
        bytes_each = self.footprint(chain) + DeviceShots.bytes_each(batch, chain.modes)
        with self.gpu.active():
            w = self._resident(graph, "w", self.precision, lambda: graph.edges * chain.edge_scale)
            for rows in self.gpu.chunks(len(batch), bytes_each):
                part = batch.part(rows)
                shots = DeviceShots(self.gpu, self.precision, part, chain.modes)
                shots.named["w"] = w
                chains.run(chain, shots, given)
                shots.download(part)
                if rows.start == 0:
                    first_weights = shots.named["weights"][: chain.modes].get()
                del shots
        return first_weights

    def stack(self, matrices: Any) -> Any:
        """A stack on the host stays there, and is sent over a chunk at a time."""
        if not is_gpu_array(matrices):
            return CpuBackend().stack(matrices)
        with self.gpu.active():
            return self.gpu.upload(matrices, np.complex128)

    def asymmetry(self, matrices: Any) -> Array:
        if not is_gpu_array(matrices):
            return CpuBackend().asymmetry(matrices)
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
