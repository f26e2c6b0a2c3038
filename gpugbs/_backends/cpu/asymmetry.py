"""Survey each matrix of a stack: how asymmetric it is, and how large its hafnian's terms are.

A matrix's *asymmetry* is its largest gap between an entry and its mirror image that rounding does
not explain. Its *size* bounds the hafnian of its entries' moduli. A hafnian far below that size has
cancelled. `_backends/survey.py` computes both numbers, and the size is then set to 0 if no digits
can be lost.

A *stack* is an array of equally large matrices. A `kernel` is a function that numba compiles, and
that runs without Python's lock, so several threads can run it at once.
"""

from typing import Any

import numpy as np

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.survey import loses_nothing, reach_for, survey
from gpugbs._backends.tasks.asymmetry import Asymmetries, Asymmetry
from gpugbs._backends.tasks.batch import Graph
from gpugbs._core.compiled.jit import kernel
from gpugbs._core.compiled.threads import claim, share, useful_threads
from gpugbs._core.types import Array
from gpugbs._states.symmetry import Rounding


@kernel
def _measure_asymmetry(
    matrices: Array,
    has_loops: bool,
    rounding: tuple[Any, ...],
    reach: float,
    asymmetries: Array,
    sizes: Array,
    rows: Array,
    counter: Array,
) -> None:
    """Claim 64 matrices at a time, and fill in their `asymmetries` and `sizes`.

    `rounding` has the fields of a `Rounding`, which says how large a gap counts as rounding.
    Products of the entries stay in floating-point range if each is within the factor `reach` of 1.
    If they are so and positive, or else 0, no terms can cancel and no digits can be lost. The size
    is then reported as 0, so that no hafnian lies far below it. `rows` is scratch memory, in which
    `survey` keeps the sum and the largest of each row's moduli as one complex number. The threads
    take their matrices from the shared `counter` (see `_core/compiled/threads.py`).

    `matrices` is count × n × n, and `has_loops` says that their diagonals count, as in a loop
    hafnian. Each `claim` returns the number of a block of matrices that no thread has yet. The 64
    is chosen: a larger block makes the threads meet at the counter less often, and a smaller one
    shares the work more evenly.
    """
    first, named = 64 * claim(counter), Rounding(*rounding)
    while first < len(matrices):
        for index in range(first, min(first + 64, len(matrices))):
            matrix = matrices[index]
            # `survey` gives an infinite asymmetry if an entry is not finite. `loses_nothing` tells
            # whether every entry is 0, or is positive and within the factor `reach` of 1.
            asymmetries[index], size = survey(matrix, has_loops, named, rows)
            sizes[index] = 0.0 if loses_nothing(matrix, reach) else size
        first = 64 * claim(counter)


def execute(
    cpu: CpuBackend, task: Asymmetry, graph: Graph, found: Asymmetries, _: int | None
) -> None:
    """Fill in `found` for the matrices in `graph.edges`, as `Backend.execute` describes.

    That contract, in `tasks/task.py`, gives every kind of task the same arguments: the back end,
    the task's settings, its matrices, the arrays for its results, and a limit on memory. The limit
    is ignored because a thread needs only one row of scratch.

    `found.values` receives the asymmetries, and `found.sizes` the sizes. `share` calls
    `take_matrices` once on each thread, with the thread's number and the common counter. `work` is
    an estimate of the time, which decides how many threads are worth waking.
    """
    # An entry is taken to cost four complex multiply-adds, which is an empirical weight.
    n, work = graph.edges.shape[1], 4.0 * graph.edges.size
    # `reach_for` gives 10^(250/n), so that any product of n entries lies within 10^±250.
    given = graph.edges, task.has_loops, tuple(task.rounding), reach_for(n)

    def take_matrices(_: int, counter: Array) -> None:
        _measure_asymmetry(*given, found.values, found.sizes, np.empty(n, complex), counter)

    # Of the back end's threads, at most one is used for each of the `len(found)` matrices.
    share(take_matrices, useful_threads(cpu.threads, len(found), work), work)
