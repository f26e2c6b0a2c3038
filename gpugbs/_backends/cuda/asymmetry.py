"""Survey each matrix of a stack on the device, as `cpu/asymmetry.py` does on the host."""

import numpy as np

from gpugbs._backends.cuda.backend import CudaBackend
from gpugbs._backends.cuda.launcher import WARP, Kernel
from gpugbs._backends.survey import reach_for
from gpugbs._backends.tasks.asymmetry import Asymmetries, Asymmetry
from gpugbs._backends.tasks.batch import Graph


def execute(
    cuda: CudaBackend, task: Asymmetry, graph: Graph, found: Asymmetries, _: int | None
) -> None:
    gpu, (count, n, _) = cuda.gpu, graph.edges.shape
    named = {"matrices": gpu.upload(graph.edges), "n": n, "has_loops": int(task.has_loops)}
    named |= {**task.rounding._asdict(), "reach": reach_for(n)}
    named["result"] = gpu.empty(2 * count, np.float64)
    Kernel(gpu, "measure_asymmetry", "double", named).launch(count, WARP, n * n)
    asymmetries, found.sizes[:] = named["result"].get().reshape(count, 2).T
    found.values[:] = np.where(asymmetries < 0, np.inf, asymmetries)
