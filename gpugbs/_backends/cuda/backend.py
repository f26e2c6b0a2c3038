"""The CUDA back end for one GPU."""

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpugbs._backends.cuda import chains, programs, shapes, torontonian, train
from gpugbs._backends.cuda.launcher import WARP, Kernel, Launcher
from gpugbs._backends.cuda.layout import Sizing
from gpugbs._backends.cuda.shots import DeviceShots
from gpugbs._contract.arrays import host_stack, is_gpu_array
from gpugbs._contract.backend import Task
from gpugbs._contract.batch import TOO_LARGE, UNPLACED, Batch, Graph
from gpugbs._contract.chain import Chain
from gpugbs._contract.program import Program
from gpugbs._contract.train import GPU_TILE, Extent, Passengers, Site
from gpugbs._types import COMPLEX_TYPES, Array


class CudaBackend:
    def __init__(self, gpu: Launcher, precision: str, sizing: Sizing | None = None) -> None:
        self.gpu, self.precision, self.sizing = gpu, precision, sizing or Sizing()
        self.name = f"cuda:{gpu.index}"
        # Arrays that stay on the device while their graph lives, unless another needs the room.
        self._resident: WeakKeyDictionary[Graph, dict[str, Any]] = WeakKeyDictionary()

    def memory(self) -> int:
        """With the resident arrays, which `matrix_bytes` counts."""
        arrays = [array for own in list(self._resident.values()) for array in own.values()]
        return self.gpu.call(self.gpu.free_memory) + sum(array.nbytes for array in arrays)

    def matrix_bytes(self, task: Task) -> int:
        """At most: the graph's own matrix, and the copy that draws read."""
        return task.graph_size * (16 + COMPLEX_TYPES[self._precision_for(task)].itemsize)

    def footprint(self, task: Task) -> int:
        dtype = COMPLEX_TYPES[self._precision_for(task)]
        if isinstance(task, Chain):
            return chains.footprint(task, dtype)
        if isinstance(task, Extent):
            return task.footprint(GPU_TILE, dtype.itemsize)
        return programs.footprint(task, dtype, self.sizing)

    def work(self, program: Program) -> float:
        return program.work

    def _precision_for(self, task: Task) -> str:
        return "double" if isinstance(task, Program) and task.is_crowded else self.precision

    def run(self, program: Program, graph: Graph, batch: Batch, limit: int | None = None) -> None:
        self.gpu.call(partial(self._run, program, graph, batch, limit))

    def _run(self, program: Program, graph: Graph, batch: Batch, limit: int | None) -> None:
        precision, named = self._precision_for(program), self._graph_arguments(program, graph)
        named["shapes"] = self.gpu.constant(shapes.table, precision)
        named["grown_shapes"] = self.gpu.constant(shapes.grown_shapes)
        bytes_each = DeviceShots.bytes_each(batch) + 16 * named["edge_pitch"]
        free = self.gpu.free_memory()
        room, most = _room(free, limit), min(free - bytes_each, limit or free)
        least = self.footprint(program)
        if program.counts_pairs and not program.is_known:
            least = min(least, programs.least_footprint(program, COMPLEX_TYPES[precision]))
        if least > most:
            batch.status[:] = TOO_LARGE
            return
        for rows in self.gpu.chunks(len(batch), bytes_each, room // 4):
            part, own = batch.part(rows), graph.part(rows)
            given = (part.vertices.copy(), part.scales.copy()) if program.counts_pairs else ()
            shots = DeviceShots(self.gpu, precision, part, graph.outputs)
            shots.named |= {"edges": self.gpu.upload(own.edges)} if named["edge_pitch"] else {}
            shots.named |= named
            taken = len(part) * bytes_each
            runs = programs.Runs(program, shots, self.sizing, room - taken, min(most, free - taken))
            runs.run()
            shots.download(part)
            has_more_room = runs.has_more_room
            del shots, runs  # frees their memory before the next chunk takes its own
            for row in np.flatnonzero(part.status == TOO_LARGE).tolist() if has_more_room else []:
                alone = part.restart(row, *given)
                self._run(program, own.part(slice(row, row + 1)), alone, limit)

    def run_chain(
        self, chain: Chain, graph: Graph, batch: Batch, limit: int | None = None
    ) -> Array:
        return self.gpu.call(partial(self._run_chain, chain, graph, batch, limit))

    def _run_chain(self, chain: Chain, graph: Graph, batch: Batch, limit: int | None) -> Array:
        given = int(np.count_nonzero(batch.vertices[0] != UNPLACED))
        w, first_weights = self._graph_arguments(chain, graph)["output_edges"], np.empty(0)
        bytes_each = DeviceShots.bytes_each(batch) + self.footprint(chain)
        for rows in self.gpu.chunks(len(batch), bytes_each, _room(self.gpu.free_memory(), limit)):
            part = batch.part(rows)
            shots = DeviceShots(self.gpu, self.precision, part, chain.modes)
            weights = chains.run(chain, shots, w, given)
            shots.download(part)
            first_weights = first_weights if rows.start else weights
            del shots
        return first_weights

    def run_train(self, sites: list[Site], shots: Passengers, limit: int | None = None) -> None:
        def run() -> None:
            self._resident.clear()
            train.run(self.gpu, self.precision, sites, shots, _room(self.gpu.free_memory(), limit))

        self.gpu.call(run)

    def torontonians(self, excess: Array, centre: Array, width: int) -> tuple[Array, Array]:
        return self.gpu.call(partial(torontonian.run, self.gpu, excess, centre, width))

    def stack(self, matrices: Any) -> Any:
        """A stack on the host stays there, and is sent over a chunk at a time."""
        if not is_gpu_array(matrices):
            return host_stack(matrices)
        if (stream := self.gpu.cupy.cuda.get_current_stream()).ptr:
            stream.synchronize()  # another thread may read it, on the default stream
        return self.gpu.call(partial(self.gpu.upload, matrices, np.complex128))

    def asymmetry(self, matrices: Any) -> Array:
        count, n, _ = matrices.shape

        def measure() -> Array:
            named = {"matrices": matrices, "n": n, "result": self.gpu.empty(count, np.float64)}
            Kernel(self.gpu, "measure_asymmetry", "double", named).launch(count, WARP, n * n)
            return named["result"].get()

        measured = self.gpu.call(measure)
        return np.where(measured < 0, np.inf, measured)

    def _graph_arguments(self, task: Task, graph: Graph) -> dict[str, Any]:
        """All but the edges of shots that have their own."""
        precision, (count, kinds, _) = self._precision_for(task), graph.edges.shape
        named = {
            "kinds": kinds,
            "rank": graph.rank,
            "unitary": graph.unitary,
            "output_pitch": kinds,
        }
        named |= {"edge_pitch": kinds * kinds * (count > 1)}
        if count > 1:
            return named | {"output_edges": self.gpu.empty(0, COMPLEX_TYPES[precision])}
        resident = self._resident.get(graph, {})
        if len(self._resident) > bool(resident):
            needed = self.footprint(task) + 32 * graph.edges.size * (not resident)
            if needed > self.gpu.free_memory() // 2:
                self._resident.clear()
        self._resident[graph] = resident
        if "edges" not in resident:
            resident["edges"] = self.gpu.upload(graph.edges)
        edges = outputs = resident["edges"]
        if precision != "double" or graph.factored:
            if precision not in resident:
                resident[precision] = self._lay_out_outputs(graph, edges, precision)
            outputs, named["output_pitch"] = resident[precision], graph.outputs
        return named | {"edges": edges, "output_edges": outputs}

    def _lay_out_outputs(self, graph: Graph, edges: Any, precision: str) -> Any:
        """`Graph.to_outputs`, from the edges that are on the device already."""
        columns = graph.edges.shape[2]
        outputs = self.gpu.empty(columns * graph.outputs, COMPLEX_TYPES[precision])
        steps = (1, columns) if graph.factored else (columns, 1)
        named = {"edges": edges, "modes": graph.outputs, "output_edges": outputs}
        kernel = Kernel(self.gpu, "lay_out_outputs", precision, named)
        kernel.set(row_step=steps[0], mode_step=steps[1]).launch_each(outputs.size, 4)
        return outputs


def _room(free: int, limit: int | None) -> int:
    """For many shots together. Half is left to the display and other programs."""
    return min(free // 2, limit or free)
