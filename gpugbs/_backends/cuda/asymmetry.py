"""How far each matrix of a stack on the device is from being symmetric."""

import numpy as np

from gpugbs._backends.cuda.backend import CudaBackend
from gpugbs._backends.cuda.launcher import WARP, Kernel
from gpugbs._tasks.asymmetry import Asymmetries
from gpugbs._tasks.batch import Graph
from gpugbs._tasks.task import Task


def execute(cuda: CudaBackend, _: Task, graph: Graph, found: Asymmetries, __: int | None) -> None:
    gpu, (count, n, _) = cuda.gpu, graph.edges.shape
    named = {"matrices": gpu.upload(graph.edges), "n": n, "result": gpu.empty(count, np.float64)}
    Kernel(gpu, "measure_asymmetry", "double", named).launch(count, WARP, n * n)
    measured = named["result"].get()
    found.values[:] = np.where(measured < 0, np.inf, measured)
