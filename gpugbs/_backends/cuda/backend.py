"""The CUDA back end for one GPU.

It hands each task (`tasks/task.py`) to the module beside this one that is named after the task's
family. That module has two functions, which take this back end and then the arguments of the
methods of the same names. `footprint` returns the bytes that one shot needs, and `execute` does the
task for all rows.

The back end also keeps a state's matrices *resident* on the GPU from one batch to the next. For
hafnians they are a `Graph` (`tasks/batch.py`), which has the edges between the *kinds* of vertex,
such as the modes. A *draw* places a photon, and reads the edges to all output modes for that.

A `Launcher` is one GPU. Its `call` runs a function with that GPU as the current one and with a
stream of the function's own, and returns when all that was queued there is finished. A *sweep* is
the hafnian algorithm of docs/sweep.md.
"""

import traceback
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from gpugbs._backends.cuda.launcher import Kernel, Launcher
from gpugbs._backends.cuda.layout import Sizing
from gpugbs._backends.tasks.batch import Graph
from gpugbs._backends.tasks.task import Rows, Shared, Task
from gpugbs._core.types import COMPLEX_TYPES


class CudaBackend:
    """One GPU at one precision, with the methods of `tasks.task.Backend`."""

    def __init__(self, gpu: Launcher, precision: str, sizing: Sizing | None = None) -> None:
        # `sizing` has the sizes at which a sweep changes its path, which the self-check varies.
        self.gpu, self.precision, self.sizing = gpu, precision, sizing or Sizing()
        self.name = f"cuda:{gpu.index}"
        # The arrays that stay on the GPU for each graph. They go when the graph does, or when
        # another graph needs the room.
        self.resident: WeakKeyDictionary[Shared, dict[str, Any]] = WeakKeyDictionary()

    def memory(self) -> int:
        """Return the bytes that a job may use.

        They include those of the resident arrays, since callers count these through `matrix_bytes`.
        """
        arrays = [array for own in list(self.resident.values()) for array in own.values()]
        return self.gpu.call(self.gpu.free_memory) + sum(array.nbytes for array in arrays)

    def matrix_bytes(self, task: Task) -> int:
        """Return the most resident bytes: the graph's matrix, and the copy that draws read.

        `graph_size` counts the entries, and each takes 16 bytes in the matrix, which is complex128.
        The copy has the precision that the task runs in, which need not be the one asked for.
        """
        return task.graph_size * (16 + COMPLEX_TYPES[task.precision(self.precision)].itemsize)

    def footprint(self, task: Task) -> int:
        return _family(task.family).footprint(self, task)

    def execute(self, task: Task, shared: Shared, rows: Rows, limit: int | None = None) -> None:
        """Do the task for every row, in at most `limit` bytes, and then release spare memory."""

        def run() -> None:
            try:
                _family(task.family).execute(self, task, shared, rows, limit)
            except BaseException as error:
                # After Ctrl-C, the traceback would keep the job's arrays beyond the job's end.
                traceback.clear_frames(error.__traceback__)
                raise

        # The memory pool keeps freed blocks for reuse, up to a share of this bound. `end_job` gives
        # them back to the driver if there are more.
        self.gpu.pool.bound = limit
        try:
            self.gpu.call(run)
        finally:
            self.gpu.call(self.gpu.pool.end_job)

    def graph_arguments(self, task: Task, graph: Graph) -> dict[str, Any]:
        """Return the kernels' arguments that describe a graph, and upload its matrices only once.

        The matrices of other graphs are evicted if this task would take over half of the free
        memory. If each shot has edges of its own, nothing is uploaded, and the caller adds `edges`.

        The names are those of the struct `Graph` in `kernels/sweep/photons.cuh`. `output_edges` is
        what draws read, and its rows are `output_pitch` entries apart. `edge_pitch` is the entries
        from one shot's matrix to the next shot's, or 0 if all share one.
        """
        # `graph.edges` is matrices × kinds × kinds, and the first `graph.outputs` kinds are the
        # output modes. A *factored* graph holds instead a matrix F of kinds × rank, whose F·Fᵀ is
        # the edges. Any other has the rank 0. `unitary` says that the edges form a unitary matrix,
        # so that a draw knows the sum of its weights beforehand: the weights are the squared moduli
        # of that matrix times a vector, whose norm it keeps.
        precision, (count, kinds, _) = task.precision(self.precision), graph.edges.shape
        named = {"kinds": kinds, "rank": graph.rank, "unitary": graph.unitary}
        named |= {"output_pitch": kinds, "edge_pitch": kinds * kinds * (count > 1)}
        # There are `count` matrices. Shots with one each are hafnians, which draw nothing.
        if count > 1:
            return named | {"output_edges": self.gpu.empty(0, COMPLEX_TYPES[precision])}
        resident = self.resident.get(graph, {})
        if len(self.resident) > bool(resident):  # some other graph is resident
            # A new graph takes up to 16 bytes for each entry, and as many for the draws' copy.
            needed = self.footprint(task) + 32 * graph.edges.size * (not resident)
            if needed > self.gpu.free_memory() // 2:
                self.resident.clear()
        self.resident[graph] = resident
        if "edges" not in resident:
            resident["edges"] = self.gpu.upload(graph.edges)
            self.gpu.wait()  # so that other threads' streams may read it
        edges = outputs = resident["edges"]
        # Draws can read the edges themselves, unless they need them rounded or transposed.
        if precision != "double" or graph.factored:
            if precision not in resident:
                resident[precision] = self._lay_out_outputs(graph, edges, precision)
                self.gpu.wait()
            outputs, named["output_pitch"] = resident[precision], graph.outputs
        return named | {"edges": edges, "output_edges": outputs}

    def _lay_out_outputs(self, graph: Graph, edges: Any, precision: str) -> Any:
        """Make the draws' copy in this precision, from the edges that are on the GPU already.

        It has the edges from every kind to the output modes, as kinds × outputs. For a factored
        graph it is the transpose of the output modes' rows of F, as rank × outputs.
        """
        columns = graph.edges.shape[2]
        outputs = self.gpu.empty(columns * graph.outputs, COMPLEX_TYPES[precision])
        # These are the source's entries from one row of the copy to the next, and from one mode to
        # the next. A factored graph has a row for each mode, so its copy is transposed.
        steps = (1, columns) if graph.factored else (columns, 1)
        named = {"edges": edges, "modes": graph.outputs, "output_edges": outputs}
        kernel = Kernel(self.gpu, "lay_out_outputs", precision, named)
        # The kernel takes its arguments by name, from `named` and from `set`. `launch_each` starts
        # a thread for each entry of the copy. Copying one is guessed to take as long as four
        # multiply-adds.
        kernel.set(row_step=steps[0], mode_step=steps[1]).launch_each(outputs.size, 4)
        return outputs


def batch_room(free: int, limit: int | None) -> int:
    """Return the bytes that a batch of shots may take, given the free bytes and the user's limit.

    A chosen share, half of the free memory, is left to the display and to other programs.
    """
    return min(free // 2, limit or free)


@cache
def _family(name: str) -> ModuleType:
    """Import the module that carries out this family of tasks."""
    return import_module(f"gpugbs._backends.cuda.{name}")
