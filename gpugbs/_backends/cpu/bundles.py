"""Run a `Bundle` on the CPU, one program after another.

A *program* is the list of steps that computes the shots of one photon number. A bundle here is
several programs, each with its own batch of shots (see `tasks/bundle.py`). It has nothing to do
with the SIMD bundles of `_core/compiled/lanes.py`. Bundles are made to keep a GPU busy, and the CPU
gets one when it takes over from a GPU that has failed.

`CpuBackend` calls these two functions for a bundle, and its own methods of the same names deal with
a single program.
"""

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.tasks.batch import Graph
from gpugbs._backends.tasks.bundle import Batches, Bundle


def footprint(cpu: CpuBackend, bundle: Bundle) -> int:
    """Return the most bytes that one shot of any of the programs needs."""
    return max(map(cpu.footprint, bundle.programs))


def execute(
    cpu: CpuBackend, bundle: Bundle, graph: Graph, rows: Batches, limit: int | None
) -> None:
    """Take each batch through its program, in at most `limit` bytes. All share one `graph`.

    The graph holds the matrix whose hafnians the shots need. `rows` has a batch for each program,
    which also receives the results. A `limit` of None sets no bound of its own.
    """
    for program, batch in zip(bundle.programs, rows.batches, strict=True):
        cpu.execute(program, graph, batch, limit)
