"""The work and memory of the cavity method, which are the same for all shots.

`Sizes` in `_methods/sizes.py` states the contracts of the members. A *panel* is the shots that go
through one matrix product together, each in one *row*, and a *batch* is the shots of one call to a
back end. With *blocks*, the method renews its fields only once for several modes, and a GPU has far
larger panels. A back end's name is "cpu", or lists its GPUs with commas. The constants are chosen,
and not derived.

The method draws the modes one after another, and its *fields* are the mean effect of the other
modes on each. A *back end* is the CPU or the GPUs, and its `footprint` of a task is the bytes that
the task needs there. A *condition*, such as a fixed total, may reject an *attempt* at a shot, which
is then made again. The methods `…_rows` tell the planner how many attempts to make at once.
"""

import math

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks.cavity import Cavity
from gpugbs._backends.tasks.cavity_blocks import CavityBlocks
from gpugbs._backends.tasks.task import GPU_THREADS
from gpugbs._methods.sizes import Memory, Sizes

_BLOCKS_BATCH_BYTES = 1 << 30  # for the counts of a batch, unless one panel of a GPU needs more
_MOST_PANELS = 8  # of a GPU, in one batch
# The last shots of a batch to meet a condition leave a few panels nearly empty, and those take as
# long as full ones. Each batch has that waste once, so under a condition the batches are so many
# times as large.
_CONDITIONED_GROWTH = 4


class CavitySizes(Sizes):
    """Every shot is one task, and a back end takes the shots in panels."""

    def __init__(self, task: Cavity, threads: int) -> None:
        # `task.work` is the modelled time of one attempt, and `threads` counts the CPU's threads.
        super().__init__(task.modes, task.work)
        self._task, self._threads = task, threads
        # `tasks` lists what a back end will be asked to run. `least_rows` is the fewest attempts
        # worth making at once, since fewer would be no quicker.
        self.tasks, self.least_rows = [task], task.panel

    def batch_rows(self, backend: Bounded) -> int:
        """Return the fewest attempts that keep the back end busy, which is a panel for each thread.

        A GPU counts as GPU_THREADS threads of the CPU.
        """
        on_gpus = GPU_THREADS * len(backend.name.split(","))
        return self._task.panel * (self._threads if backend.name == "cpu" else on_gpus)

    def memory(self, backend: Bounded, shots: int) -> Memory:
        """Return the task's footprint, which a run both needs and wants, however long it is."""
        needed = backend.footprint(self._task)
        return Memory(wanted=needed, least=needed)


def panel_on(backend: Bounded, task: Cavity) -> int:
    """Return the number of shots that this back end puts through one matrix product."""
    if isinstance(task, CavityBlocks) and backend.name != "cpu":
        return task.gpu_panel
    return task.panel


class BlockSizes(CavitySizes):
    """With blocks, each CPU thread or GPU takes one whole panel at a time."""

    def __init__(self, task: CavityBlocks, threads: int, is_conditioned: bool) -> None:
        super().__init__(task, threads)
        # The planner makes its batches from multiples of `span_rows` shots, here the CPU's panel.
        self.span_rows, self._gpu_panel = task.panel, task.gpu_panel
        self._growth = _CONDITIONED_GROWTH if is_conditioned else 1

    @property
    def max_rows(self) -> int:
        """The most attempts at once: whole GPU panels, as many as their int32 counts allow."""
        panels = _BLOCKS_BATCH_BYTES // (4 * self.modes * self._gpu_panel)
        return self._gpu_panel * min(max(1, panels), _MOST_PANELS)

    def panels_at_once(self, backend: Bounded) -> tuple[int, int]:
        """Return how many panels this back end works on at the same time, and their size."""
        count = self._threads if backend.name == "cpu" else len(backend.name.split(","))
        return count, panel_on(backend, self._task)

    def timed_rows(self, backend: Bounded) -> int:
        """Return one full panel for each thread or GPU, since fewer shots would take as long.

        A dry run times so many attempts, to predict the time of a long run.
        """
        return math.prod(self.panels_at_once(backend))

    def batch_rows(self, backend: Bounded) -> int:
        """Return one panel for each thread or two for each GPU, and more under a condition."""
        return self._growth * self.timed_rows(backend) * (1 if backend.name == "cpu" else 2)

    def memory(self, backend: Bounded, shots: int) -> Memory:
        """A run needs one panel's memory. On the CPU it wants that for each thread, if it fits."""
        least = backend.footprint(self._task)
        wanted = least * (self._threads if backend.name == "cpu" else 1)
        # The fields are `wanted` and `least`. `room_for` gives the bytes that may be used. Its
        # argument only tells it whether enough is wanted to be worth asking the system.
        return Memory(max(least, min(wanted, backend.room_for(wanted))), least)
