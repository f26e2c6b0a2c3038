"""One or more GPUs that act as one back end.

A *back end* is a device that carries out tasks. A `Task` says by sizes alone what is to be done for
each *row* of a batch, which is one sample or one matrix. A `CudaBackend` does that on one GPU,
through a `Launcher`, which holds the GPU and its compiled kernels.
"""

import itertools
import threading
from functools import cache, partial

from gpugbs._backends.cuda import discovery
from gpugbs._backends.cuda.backend import CudaBackend
from gpugbs._backends.cuda.launcher import Launcher
from gpugbs._backends.tasks.task import Rows, Shared, Task
from gpugbs._core.background import in_threads
from gpugbs._core.errors import DeviceError


class Team:
    """A back end that gives each of its GPUs an equal share of every batch.

    It has the methods of `Backend` in `tasks/task.py`. A task's bytes are the same on every GPU, so
    the first member answers for all.
    """

    def __init__(self, members: list[CudaBackend]) -> None:
        self.members = members
        self.name = "cuda:" + ",".join(str(member.gpu.index) for member in members)
        # A *self-check* is a test that a GPU must pass before it gets a kind of task.
        # `_backends/selfcheck.py` runs them, and enters their names here.
        self.verified: set[str] = set()  # the self-checks that every member has passed
        self._busy = threading.Lock()  # callers take turns, since each plans on the free memory

    def memory(self) -> int:
        """Return the bytes that a job may use on each GPU: the least that any of them has."""
        with self._busy:  # wait for a running batch, which holds its memory only for a while
            return min(member.memory() for member in self.members)

    def matrix_bytes(self, task: Task) -> int:
        """Return the most bytes that the matrices which all rows share take on each GPU."""
        return self.members[0].matrix_bytes(task)

    def footprint(self, task: Task) -> int:
        """Return the most bytes that one row of this task needs."""
        return self.members[0].footprint(task)

    def execute(self, task: Task, shared: Shared, rows: Rows, limit: int | None = None) -> None:
        """Divide the rows among the GPUs, and run their shares at the same time.

        `shared` is input that is only read, and `rows` holds each row's own input and receives its
        results. Their `part` gives what a slice of the rows needs, and for `rows` that is a view,
        so the results land in place. `limit` is the most bytes that each GPU may use.
        """
        # With fewer rows than GPUs, the last GPUs stay idle.
        count = min(len(self.members), len(rows))
        bounds = itertools.pairwise(len(rows) * index // count for index in range(count + 1))
        calls = [
            partial(member.execute, task, shared.part(own), rows.part(own), limit)
            for member, own in zip(self.members, itertools.starmap(slice, bounds), strict=False)
        ]
        with self._busy:
            if count == 1:
                # One GPU needs no further thread.
                calls[0]()
            else:
                # `in_threads` yields the results from `count` threads, so the list waits for all.
                list(in_threads(calls, count))


@cache
def open_gpus(indices: tuple[int, ...], precision: str) -> Team:
    """Return the back end for these GPUs. Later calls share it, with its compiled kernels."""
    # This gives CuPy and the number of GPUs, or raises a `DeviceError` if there is none.
    cupy, count = discovery.import_cupy()
    if max(indices) >= count:
        raise DeviceError(f"cuda:{max(indices)} does not exist; the GPUs are 0 … {count - 1}")
    return Team([CudaBackend(Launcher(cupy, index), precision) for index in indices])
