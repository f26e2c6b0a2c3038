"""How `device="auto"` handles a GPU that fails: it warns once, and carries on with the CPU."""

from collections.abc import Callable
from typing import TypeVar

from gpugbs._backends.tasks.task import Backend, Rows, Shared, Task
from gpugbs._core.errors import DeviceError, notify

Result = TypeVar("Result")

reported: set[str] = set()  # the errors that this process has already warned about


def report(error: DeviceError) -> None:
    """Tell the user that the CPU takes over, unless this error has been reported before."""
    if str(error) not in reported:
        reported.add(str(error))
        notify(f"using the CPU, because the GPU cannot be used: {error}")


class Fallback:
    """A back end that is the GPU until that fails, and the CPU from then on.

    A *back end* runs heavy computations, its *tasks*, on one kind of device. `Backend` in
    `tasks/task.py` describes its methods.
    """

    def __init__(self, open_gpu: Callable[[], Backend], cpu: Backend) -> None:
        """Call `open_gpu` for the GPU's back end. If even that fails, begin with the CPU."""
        self._cpu = self._current = cpu
        try:
            self._current = open_gpu()
        except DeviceError as error:
            report(error)

    def _try(self, action: Callable[[Backend], Result]) -> Result:
        """Do the action on the current device. If that fails, switch to the CPU and do it there."""
        try:
            return action(self._current)
        except DeviceError as error:
            report(error)
            self._current = self._cpu
        return action(self._cpu)

    @property
    def name(self) -> str:
        """The name of the device that is in use, such as "cpu"."""
        return self._current.name

    def memory(self) -> int:
        """Return the bytes that a job may use on the current device."""
        return self._try(lambda backend: backend.memory())

    def footprint(self, task: Task) -> int:
        """Return the most bytes that one shot of this task needs on the current device."""
        return self._current.footprint(task)

    def execute(self, task: Task, shared: Shared, rows: Rows, limit: int | None = None) -> None:
        """Do the task for every row. If the GPU fails, the CPU starts again from the same input.

        `shared` is input that is only read, such as a state's matrices. `rows` has each shot's own
        input and receives its results, and `limit` bounds the bytes that may be used. `rows.backup`
        saves any input that a back end overwrites, and returns a function that puts it back.
        """
        restore = rows.backup()  # the GPU may fail after it has changed some of them

        def attempt(backend: Backend) -> None:
            restore()
            backend.execute(task, shared, rows, limit)

        self._try(attempt)
