"""Run a `Bundle` on the CPU, one program after another. A GPU that fails leaves one to it."""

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
