"""The work and memory of the cavity method, which are the same for all shots."""

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.cavity import Cavity
from gpugbs._backends.tasks.task import GPU_THREADS
from gpugbs._methods.sizes import Memory, Sizes


class CavitySizes(Sizes):
    """Every shot is one task, and a back end takes the shots in panels."""

    def __init__(self, task: Cavity, threads: int) -> None:
        super().__init__(task.modes, task.work)
        self._task, self._threads = task, threads
        self.tasks, self.least_rows = [task], task.panel

    def batch_rows(self, backend: Bounded) -> int:
        on_gpus = GPU_THREADS * len(backend.name.split(","))
        return self._task.panel * (self._threads if backend.name == "cpu" else on_gpus)

    def memory(self, backend: Bounded, shots: int) -> Memory:
        needed = backend.footprint(self._task)
        return Memory(wanted=needed, least=needed)
