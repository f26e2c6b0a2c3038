"""Several programs on one graph, which a back end is given at once.

The shots of a lossy state have many different totals, and each total has its own program. Few shots
have the largest totals, so a GPU is busy only if it works on all of them together.

A *total* is a shot's number of photons. A *program* is the list of steps that computes such a shot
(`program.py`), and a *graph* holds the state's matrix (`batch.py`).

A `Task` describes work by its sizes alone, and `Rows` are the data for it, with a row for each
shot. A `Batch` is such rows for shots of one total. A *back end* is the CPU or GPU that does the
work, and it may take the rows in parts.
"""

from collections.abc import Callable
from dataclasses import dataclass

from gpugbs._backends.tasks.batch import Batch
from gpugbs._backends.tasks.program import Program
from gpugbs._backends.tasks.task import Rows, Task


@dataclass(frozen=True, eq=False)
class Bundle(Task):
    """Take the shots of each batch through its program.

    The data are `Batches`, and a `Graph` with one matrix for all shots.
    """

    # Each back end carries the task out in its file of this name, such as `cpu/bundles.py`.
    family = "bundles"

    programs: tuple[Program, ...]


class Batches(Rows):
    """One batch for each program of a `Bundle`."""

    def __init__(self, batches: list[Batch]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return sum(map(len, self.batches))

    def part(self, rows: slice) -> "Batches":
        """Return the same share of every batch, so that equal parts have about equal work.

        Each batch rounds its share differently, so that batches of one shot go to different parts.

        `rows` must have both its start and its stop, which count the shots of all batches together.
        """
        total, parts = len(self), []
        for index, batch in enumerate(self.batches):
            # The fractional parts of the golden ratio's multiples lie evenly between 0 and 1. That
            # fraction is added to each end before it is rounded down. Since it depends only on the
            # batch, neighbouring parts neither overlap nor leave a gap.
            rounding = int(index * 0.618034 % 1 * total)
            ends = [(len(batch) * end + rounding) // total for end in (rows.start, rows.stop)]
            parts.append(batch.part(slice(*ends)))
        return Batches(parts)

    def backup(self) -> Callable[[], None]:
        """Save the input of every batch, and return one function that restores them all.

        A run overwrites its input, which the CPU needs if it must start again for a failed GPU.
        """
        restores = [batch.backup() for batch in self.batches]

        def restore_all() -> None:
            for restore in restores:
                restore()

        return restore_all
