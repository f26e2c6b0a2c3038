"""Run a `Bundle` on a GPU, with the shots of all its programs in flight together.

A bundle (`tasks/bundle.py`) has several programs on one graph, such as one for each total of
photons, and a batch of shots for each. `backend.py` calls the two functions.
"""

from gpugbs._backends.cuda import programs
from gpugbs._backends.cuda.backend import CudaBackend
from gpugbs._backends.tasks.batch import Graph
from gpugbs._backends.tasks.bundle import Batches, Bundle


def footprint(cuda: CudaBackend, bundle: Bundle) -> int:
    """Return the bytes that one shot of the most demanding program needs."""
    return max(map(cuda.footprint, bundle.programs))


def execute(
    cuda: CudaBackend, bundle: Bundle, graph: Graph, rows: Batches, limit: int | None
) -> None:
    """Take each batch through its program, in at most `limit` bytes for all of them."""
    programs.execute_all(cuda, zip(bundle.programs, rows.batches, strict=True), graph, limit)
