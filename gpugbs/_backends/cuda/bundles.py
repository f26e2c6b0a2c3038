"""Run a `Bundle` on a GPU, with the shots of all its programs in flight together.

A bundle (`tasks/bundle.py`) has several programs on one graph, such as one for each total of
photons, and a batch of shots for each. `backend.py` calls the two functions.

A *shot* is one sample, and a *program* is the list of steps that computes it. A `Graph` holds the
state's matrix, and a *batch* holds the inputs and results of some shots. A `CudaBackend` drives one
GPU, and its `footprint` is the memory that one shot of a program needs there.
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
    """Take each batch through its program, in at most `limit` bytes for all of them.

    The results are written into the batches. If `limit` is None, only the GPU's free memory bounds
    the bytes. A shot that does not fit gets the status TOO_LARGE, and no error is raised.
    """
    programs.execute_all(cuda, zip(bundle.programs, rows.batches, strict=True), graph, limit)
