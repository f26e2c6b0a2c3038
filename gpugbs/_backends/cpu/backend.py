"""The CPU back end's entry point, which passes each task to the module of its family.

That module lies beside this one, and has the functions `footprint` and `execute`.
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

# The most bytes that a thread takes for tables of its own. If a shot needs more, all threads work
# together on one shot at a time.
PRIVATE_BYTES = 40 << 20


class CpuBackend:
    """The `Backend` of `tasks/task.py` for this machine's cores."""

    name = "cpu"

    def __init__(self, precision: str = "double", threads: int | None = None) -> None:
        self.precision, self.dtype = precision, COMPLEX_TYPES[precision]
        self.threads = threads or default_threads()
        # Here a family keeps copies of shared input in the layout that its kernels read. An entry
        # lasts as long as the original does.
        self.prepared: WeakKeyDictionary[Shared, dict[object, Any]] = WeakKeyDictionary()

    def memory(self) -> int:
        return available_memory()

    def room(self, wanted: int, limit: int | None) -> int:
        """Return the bytes that a job may take, which are at most `limit`.

        The system is asked for its free memory only if `wanted` is large. A small job is simply
        allowed what its threads could use, and takes no more than it needs.
        """
        free = PRIVATE_BYTES * self.threads
        if wanted > SURELY_FITS:
            free = max(self.memory(), SURELY_FITS)
        return free if limit is None else min(free, limit)

    def footprint(self, task: Task) -> int:
        return _family(task.family).footprint(self, task)

    def execute(self, task: Task, shared: Shared, rows: Rows, limit: int | None = None) -> None:
        _family(task.family).execute(self, task, shared, rows, limit)

    def fill_tensor(self, site: Any, sectors: list[Array], first_level: int) -> None:
        """Compute a site's tensor from `first_level` on.

        The set-up of the method `mps` uses this to weigh one level of columns after another.
        `tasks/mps.py` defines these words. The result is written into `sectors`.
        """
        _family("mps").fill_tensor(site, sectors, first_level)


@cache
def _family(name: str) -> ModuleType:
    """Import a family's module on first use, so that a job loads only the code that it needs."""
    return import_module(f"gpugbs._backends.cpu.{name}")
