"""The CPU back end. Each family of tasks is the file of that name beside this one."""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from gpugbs._compiled.threads import default_threads
from gpugbs._memory import available_memory
from gpugbs._tasks.batch import host_stack
from gpugbs._tasks.task import SURELY_FITS, Rows, Shared, Task
from gpugbs._types import COMPLEX_TYPES, Array

PRIVATE_BYTES = 40 << 20  # above this, threads share one shot's tables instead of one each


class CpuBackend:
    name = "cpu"

    def __init__(self, precision: str = "double", threads: int | None = None) -> None:
        self.precision, self.dtype = precision, COMPLEX_TYPES[precision]
        self.threads = threads or default_threads()
        # Copies in the layout that a family reads, for as long as the original lives.
        self.prepared: WeakKeyDictionary[Shared, dict[object, Any]] = WeakKeyDictionary()

    def memory(self) -> int:
        return available_memory()

    def room(self, wanted: int, limit: int | None) -> int:
        """The bytes that a job may take. The system is asked only if it wants many."""
        free = PRIVATE_BYTES * self.threads
        if wanted > SURELY_FITS:
            free = max(self.memory(), SURELY_FITS)
        return free if limit is None else min(free, limit)

    def footprint(self, task: Task) -> int:
        return _family(task.family).footprint(self, task)

    def execute(self, task: Task, shared: Shared, rows: Rows, limit: int | None = None) -> None:
        _family(task.family).execute(self, task, shared, rows, limit)

    def fill_tensor(self, site: Any, sectors: list[Array], first_level: int) -> None:
        """For the set-up of `mps`, which weighs one level of columns after another."""
        _family("mps").fill_tensor(site, sectors, first_level)

    def stack(self, matrices: Any) -> Array:
        return host_stack(matrices)


@cache
def _family(name: str) -> ModuleType:
    return import_module(f"gpugbs._backends.cpu.{name}")
