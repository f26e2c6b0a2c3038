"""Run a `Bundle` on a GPU, with the shots of all its programs in flight together."""

from gpugbs._backends.cuda import programs
from gpugbs._backends.cuda.backend import CudaBackend
from gpugbs._backends.tasks.batch import Graph
from gpugbs._backends.tasks.bundle import Batches, Bundle


def footprint(cuda: CudaBackend, bundle: Bundle) -> int:
    return max(map(cuda.footprint, bundle.programs))


def execute(
    cuda: CudaBackend, bundle: Bundle, graph: Graph, rows: Batches, limit: int | None
) -> None:
    programs.execute_all(cuda, zip(bundle.programs, rows.batches, strict=True), graph, limit)
