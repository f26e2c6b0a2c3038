"""The protocol that every back end follows."""

from typing import Any, Protocol, TypeAlias

from gpugbs._contract.batch import Batch, Graph
from gpugbs._contract.chain import Chain
from gpugbs._contract.program import Program
from gpugbs._contract.train import Extent, Passengers, Site
from gpugbs._types import Array

Task: TypeAlias = Program | Chain | Extent  # what a back end does for one shot

SURELY_FITS = 1 << 24  # bytes for which it is not worth asking a device
GPU_THREADS = 64  # a GPU gets as much work at once as this many threads would


class Backend(Protocol):
    """A device, at one precision."""

    @property
    def name(self) -> str: ...

    def memory(self) -> int:
        """Bytes that a job may use."""

    def footprint(self, task: Task) -> int:
        """The most bytes that one shot needs."""

    def work(self, program: Program) -> float:
        """For a usual shot, on the path that this device takes."""

    def run(self, program: Program, graph: Graph, batch: Batch, limit: int | None = None) -> None:
        """Take every shot of the batch through the program's steps.

        One that needs more than `limit` bytes, or than are free, ends as TOO_LARGE.
        """

    def run_chain(
        self, chain: Chain, graph: Graph, batch: Batch, limit: int | None = None
    ) -> Array:
        """Draw the UNPLACED photons in order. Return the first shot's last candidate weights."""

    def run_train(self, sites: list[Site], shots: Passengers, limit: int | None = None) -> None:
        """Draw every mode of every shot from a matrix product state."""

    def torontonians(self, excess: Array, centre: Array, width: int) -> tuple[Array, Array]:
        """For each state of a stack: the chance that all modes click, and its terms' total size."""

    def stack(self, matrices: Any) -> Any:
        """A numpy or CuPy stack as a contiguous complex128 array that this back end can use."""

    def asymmetry(self, matrices: Any) -> Array:
        """max|A − Aᵀ| / max|A| of each matrix in a stack on this device; inf if not finite."""
