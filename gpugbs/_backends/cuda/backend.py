"""The CUDA back end for one GPU. Each family of tasks is the file of that name beside this one."""

from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpugbs._backends.cuda.launcher import MOST_CACHED, Kernel, Launcher
from gpugbs._backends.cuda.layout import Sizing
from gpugbs._tasks.batch import Graph, host_stack, is_gpu_array
from gpugbs._tasks.task import Rows, Shared, Task
from gpugbs._types import COMPLEX_TYPES


class CudaBackend:
    def __init__(self, gpu: Launcher, precision: str, sizing: Sizing | None = None) -> None:
        self.gpu, self.precision, self.sizing = gpu, precision, sizing or Sizing()
        self.name = f"cuda:{gpu.index}"
        # Arrays that stay on the device while their graph lives, unless another needs the room.
        self.resident: WeakKeyDictionary[Shared, dict[str, Any]] = WeakKeyDictionary()

    def memory(self) -> int:
        """The free bytes, plus those of the resident arrays, which `matrix_bytes` counts."""
        arrays = [array for own in list(self.resident.values()) for array in own.values()]
        return self.gpu.call(self.gpu.free_memory) + sum(array.nbytes for array in arrays)

    def matrix_bytes(self, task: Task) -> int:
        """A bound on what stays resident: the graph's matrix, and the copy that draws read."""
        return task.graph_size * (16 + COMPLEX_TYPES[task.precision(self.precision)].itemsize)

    def footprint(self, task: Task) -> int:
        return _family(task.family).footprint(self, task)

    def execute(self, task: Task, shared: Shared, rows: Rows, limit: int | None = None) -> None:
        def execute_and_trim() -> None:
            self.gpu.most_cached = min(MOST_CACHED, (limit or 1 << 62) // 8)
            _family(task.family).execute(self, task, shared, rows, limit)
            self.gpu.trim_pool()

        self.gpu.call(execute_and_trim)

    def stack(self, matrices: Any) -> Any:
        """A stack on the host stays there, and is sent over a chunk at a time."""
        if not is_gpu_array(matrices):
            return host_stack(matrices)
        if (stream := self.gpu.cupy.cuda.get_current_stream()).ptr:
            stream.synchronize()  # another thread may read it, on the default stream
        return self.gpu.call(partial(self.gpu.upload, matrices, np.complex128))

    def graph_arguments(self, task: Task, graph: Graph) -> dict[str, Any]:
        """A graph as kernels take it, uploaded once. Shots with edges of their own bring them."""
        precision, (count, kinds, _) = task.precision(self.precision), graph.edges.shape
        named = {"kinds": kinds, "rank": graph.rank, "unitary": graph.unitary}
        named |= {"output_pitch": kinds, "edge_pitch": kinds * kinds * (count > 1)}
        if count > 1:
            return named | {"output_edges": self.gpu.empty(0, COMPLEX_TYPES[precision])}
        resident = self.resident.get(graph, {})
        if len(self.resident) > bool(resident):
            needed = self.footprint(task) + 32 * graph.edges.size * (not resident)
            if needed > self.gpu.free_memory() // 2:
                self.resident.clear()
        self.resident[graph] = resident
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


def batch_room(free: int, limit: int | None) -> int:
    """The bytes for many shots together. Half is left to the display and other programs."""
    return min(free // 2, limit or free)


@cache
def _family(name: str) -> ModuleType:
    return import_module(f"gpugbs._backends.cuda.{name}")
