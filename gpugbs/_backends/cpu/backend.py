"""The CPU back end's entry point, which passes each task to the module of its family.

A *task* describes a computation, and its *family* is the name of the module that carries it out.
That module lies beside this one. It has the function `execute`, and also `footprint` if the task's
memory is ever asked for. `Backend` in `tasks/task.py` states the contracts of both.
"""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from gpugbs._backends.tasks.task import SURELY_FITS, Rows, Shared, Task
from gpugbs._core.compiled.threads import default_threads
from gpugbs._core.memory import available_memory
from gpugbs._core.types import COMPLEX_TYPES, Array

# The most bytes that a thread takes for its own tables of intermediate results. If a shot, which is
# one sample, needs more, all threads work together on one shot at a time (see `programs.py`). The
# value, 40 MiB, is chosen. A larger one would spare larger shots the threads' waiting for each
# other, at the cost of memory and cache.
PRIVATE_BYTES = 40 << 20


class CpuBackend:
    """The `Backend` of `tasks/task.py` for this machine's cores."""

    name = "cpu"

    def __init__(self, precision: str = "double", threads: int | None = None) -> None:
        """`precision` is "single" or "double", and `threads` is by default the number of cores."""
        self.precision, self.dtype = precision, COMPLEX_TYPES[precision]
        self.threads = threads or default_threads()
        # Here a family keeps copies of shared input in the layout that its kernels read. An entry
        # lasts as long as the original does. Shared input is what all shots have in common, such as
        # a state's matrices. Each family chooses the keys of the inner dictionary.
        self.prepared: WeakKeyDictionary[Shared, dict[object, Any]] = WeakKeyDictionary()

    def memory(self) -> int:
        """Return the number of bytes that a job may use, going by the system's free memory."""
        return available_memory()

    def room(self, wanted: int, limit: int | None) -> int:
        """Return the bytes that a job may take, which are at most `limit`.

        The system is asked for its free memory only if `wanted` is large. A small job is simply
        allowed what its threads could use, and takes no more than it needs.

        `wanted` is the caller's estimate of the bytes that it could use, and the result may be more
        or less than that. Any machine is assumed to have SURELY_FITS bytes (16 MiB) free.
        """
        free = PRIVATE_BYTES * self.threads
        if wanted > SURELY_FITS:
            free = max(self.memory(), SURELY_FITS)
        return free if limit is None else min(free, limit)

    def footprint(self, task: Task) -> int:
        """Return the most bytes that one shot of this task needs."""
        return _family(task.family).footprint(self, task)

    def execute(self, task: Task, shared: Shared, rows: Rows, limit: int | None = None) -> None:
        """Do the task for every row, in at most `limit` bytes.

        `shared` is the input that all shots have in common. `rows` holds each shot's own input, and
        receives its results.
        """
        _family(task.family).execute(self, task, shared, rows, limit)

    def fill_tensor(self, site: Any, sectors: list[Array], first_level: int) -> None:
        """Compute a site's tensor from `first_level` on.

        A *site* is one mode of a matrix product state, and a *level* is a photon number of that
        mode. The tensor's columns are grouped by level. The result is written into `sectors`, the
        tensor's two blocks of even and odd photon number, which already hold the lower levels.
        `tasks/mps.py` has the details.

        The set-up of the method `mps` calls this for one level after another, to find how much
        probability the columns of each carry.
        """
        _family("mps").fill_tensor(site, sectors, first_level)


@cache
def _family(name: str) -> ModuleType:
    """Import a family's module on first use, so that a job loads only the code that it needs."""
    return import_module(f"gpugbs._backends.cpu.{name}")
