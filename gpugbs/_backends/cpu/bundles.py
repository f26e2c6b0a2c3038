"""Run a `Bundle` on the CPU, one program after another. A GPU that fails leaves one to it.

A bundle here is several programs, each with its own batch of shots (see `tasks/bundle.py`). It has
nothing to do with the SIMD bundles of `lanes.py`. `Backend` in `tasks/task.py` states the contracts
of `footprint` and `execute`.
"""

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.tasks.batch import Graph
from gpugbs._backends.tasks.bundle import Batches, Bundle


def footprint(cpu: CpuBackend, bundle: Bundle) -> int:
    return max(map(cpu.footprint, bundle.programs))


def execute(
    cpu: CpuBackend, bundle: Bundle, graph: Graph, rows: Batches, limit: int | None
) -> None:
    for program, batch in zip(bundle.programs, rows.batches, strict=True):
        cpu.execute(program, graph, batch, limit)
