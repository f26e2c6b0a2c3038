"""The interface between the samplers and the back ends, which do the computing.

Every request is one call of `Backend.execute` with three parts. A `Task` says what to do, `Shared`
holds the input that is common to all shots, and `Rows` holds each shot's own input and results.

Throughout the package, *work* is an estimate of running time. Its unit is the time of one complex
multiply-add in vectorised code, of which one core does a few billion in a second.

A *shot* is one sample, and a *batch* is the shots of one request, or its matrices if it asks for
hafnians. Each of them has a *row*.
"""

import copy
from collections.abc import Callable
from typing import ClassVar, Protocol, Self

import numpy as np

from gpugbs._core.types import Array

# Any device is assumed to have this many bytes (16 MiB) free, so it is not asked about smaller
# amounts, which saves a small job the time of asking.
SURELY_FITS = 1 << 24
# A GPU is given as much work at once as this many CPU threads would be, and counts as that many
# where work is turned into a modelled time. It is a round figure, and `_backends/worth.py` has
# measured rates.
GPU_THREADS = 64
CORE_RATE = {"double": 4e9, "single": 7e9}  # the work that a typical core does in a second


class Task:
    """A description of what to do for each row of a batch.

    A task holds only sizes, so its time and memory can be estimated before any data exist.
    """

    # The name of the files that carry the task out: `_backends/cpu/FAMILY.py` and
    # `_backends/cuda/FAMILY.py`.
    family: ClassVar[str]
    # The fraction of a GPU's peak rate that `device="auto"` expects this task to reach, if no rate
    # has been measured for its family. The default is a guess.
    gpu_share: ClassVar[float] = 0.1

    @property
    def graph_size(self) -> int:
        """The number of entries in the matrices that all rows share, which stay on a GPU."""
        return 0

    @property
    def self_checks(self) -> tuple[str, ...]:
        """The names of the small tests (`selfcheck.CHECKS`) that a GPU must pass for this task."""
        return (self.family,)

    def precision(self, asked: str) -> str:
        """Return the precision that the task runs in when the user has asked for `asked`."""
        return asked


class Shared:
    """Input that a back end only reads, such as a state's matrices."""

    def part(self, rows: slice) -> "Shared":
        """Return the part of this input that the given rows need."""
        return self


class Rows:
    """Arrays with one row for each shot or matrix, which hold its input and receive its results.

    The methods here assume that every attribute of a subclass is such an array.
    """

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def part(self, rows: slice) -> Self:
        """Return a view of some rows. Writing to the view changes the original arrays."""
        part = copy.copy(self)
        vars(part).update({name: array[rows] for name, array in vars(self).items()})
        return part

    def backup(self) -> Callable[[], None]:
        """Save any input that a back end overwrites, and return a function that restores it.

        If a GPU fails half-way, the CPU can then start again from the same input.
        """
        return lambda: None


class Backend(Protocol):
    """A device that carries out tasks, set to single or double precision."""

    # This names the device as the user would, such as "cpu" or "cuda:0,1".
    @property
    def name(self) -> str: ...

    def memory(self) -> int:
        """Return the number of bytes that a job may use."""

    def footprint(self, task: Task) -> int:
        """Return the most bytes that one shot of this task needs."""

    def execute(self, task: Task, shared: Shared, rows: Rows, limit: int | None = None) -> None:
        """Do the task for every row, in at most `limit` bytes. The results go into the rows."""


def panels(places: Array, size: int) -> Array:
    """Divide shots into panels, which are the groups that go through one matrix product together.

    The result is panels × `size`. It holds the index of the shot in each row, or −1 for an empty
    row.

    BLAS's rounding may depend on a product's shape and on the row, but a shot must come out the
    same in any batch. So every panel has `size` rows, and a shot's row is its entry of `places`
    modulo `size`. `places` has an integer for each shot that does not depend on the batch, such as
    its number in the run plus that of its attempt. An *attempt* is one try at a shot that a
    condition may reject. Adding its number gives the attempts at one shot different rows, so that
    they can share a panel.
    """
    rows = places % size
    order = rows.argsort(kind="stable")
    # Shots that want the same row go into successive panels. In sorted order, a shot's panel is its
    # distance from the first shot that wants its row.
    depths = np.arange(len(rows)) - rows[order].searchsorted(rows[order])
    filled = np.full((depths.max(initial=-1) + 1, size), -1, dtype=np.int32)
    filled[depths, rows[order]] = order
    return filled
