"""The one way to ask a back end: `execute` takes a task, what its rows share, and the rows."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from gpugbs._types import Array

SURELY_FITS = 1 << 24  # bytes for which it is not worth asking a device
GPU_THREADS = 64  # a GPU gets as much work at once as this many threads would
CORE_RATE = {"double": 4e9, "single": 7e9}  # the work that a typical core does in a second


class Task:
    """What to do for each row. It holds only sizes, so it can be priced before there is data."""

    family: ClassVar[str]  # `cpu/FAMILY.py` and `cuda/FAMILY.py` carry it out
    gpu_share: ClassVar[float] = 0.1  # of a GPU's peak that `auto` counts on, as work

    @property
    def graph_size(self) -> int:
        """The entries of the matrices that all rows share, which stay on a GPU."""
        return 0

    @property
    def self_checks(self) -> tuple[str, ...]:
        """The entries of `selfcheck.CHECKS` that a GPU must pass before it gets this task."""
        return (self.family,)

    def precision(self, asked: str) -> str:
        """The precision that it runs in, on a back end that was asked for this one."""
        return asked


class Shared:
    """Input that a back end only reads, such as a state's matrices."""

    def part(self, rows: slice) -> "Shared":
        """What these rows need of it."""
        return self

    def on_host(self) -> "Shared":
        """The same with no array on a GPU."""
        return self


class Rows:
    """Arrays with one row for each shot or matrix: its input, and room for its results."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def part(self, rows: slice) -> Self:
        """Some of the rows. Changes to them are changes to these arrays."""
        part = copy.copy(self)
        vars(part).update({name: array[rows] for name, array in vars(self).items()})
        return part

    def backup(self) -> Callable[[], None]:
        """A function that restores any input that a back end overwrites."""
        return lambda: None


class Backend(Protocol):
    """A device, at one precision."""

    @property
    def name(self) -> str: ...

    def memory(self) -> int:
        """Bytes that a job may use."""

    def footprint(self, task: Task) -> int:
        """The most bytes that one shot needs."""

    def execute(self, task: Task, shared: Shared, rows: Rows, limit: int | None = None) -> None:
        """Do the task for every row, in at most `limit` bytes. The results go into the rows."""

    def stack(self, matrices: Any) -> Any:
        """A numpy or CuPy stack as a contiguous complex128 array that this back end can use."""


def panels(places: Array, size: int) -> Array:
    """Divide shots into panels, for matrix products. It gives the shot in each row, or −1.

    BLAS's rounding may depend on a product's shape and on the row, so a shot fixes both:
    its row is its entry of `places`, modulo the size.
    """
    rows = places % size
    order = rows.argsort(kind="stable")
    depths = np.arange(len(rows)) - rows[order].searchsorted(rows[order])
    filled = np.full((depths.max(initial=-1) + 1, size), -1, dtype=np.int32)
    filled[depths, rows[order]] = order
    return filled
