"""What `device="auto"` does about a GPU that fails: it warns once, and the CPU goes on."""

from collections.abc import Callable
from typing import Any, TypeVar

from gpugbs._contract.arrays import host_stack, to_host
from gpugbs._contract.backend import Backend, Task
from gpugbs._contract.batch import FINISHED, Batch, Graph
from gpugbs._contract.chain import Chain
from gpugbs._contract.program import Program
from gpugbs._contract.train import Passengers, Site
from gpugbs._errors import DeviceError, notify
from gpugbs._types import Array

Result = TypeVar("Result")

reported: set[str] = set()


def report(error: DeviceError) -> None:
    if str(error) not in reported:
        reported.add(str(error))
        notify(f"using the CPU, because the GPU cannot be used: {error}")


class Fallback:
    """A back end that is the GPU until that fails, and the CPU from then on."""

    def __init__(self, open_gpu: Callable[[], Backend], cpu: Backend) -> None:
        self._cpu = self._current = cpu
        try:
            self._current = open_gpu()
        except DeviceError as error:
            report(error)

    def _try(self, action: Callable[[Backend], Result]) -> Result:
        try:
            return action(self._current)
        except DeviceError as error:
            report(error)
            self._current = self._cpu
        return action(self._cpu)

    def _try_shots(
        self, action: Callable[[Backend, Graph], Result], graph: Graph, batch: Batch
    ) -> Result:
        """The GPU may fail after it has changed some of the shots."""
        vertices, scales = batch.vertices.copy(), batch.scales.copy()

        def attempt(backend: Backend) -> Result:
            if backend is not self._cpu:
                return action(backend, graph)
            batch.vertices[:], batch.scales[:], batch.status[:] = vertices, scales, FINISHED
            edges = to_host(graph.edges)
            return action(backend, graph if edges is graph.edges else Graph(edges))

        return self._try(attempt)

    @property
    def name(self) -> str:
        return self._current.name

    def memory(self) -> int:
        return self._try(lambda backend: backend.memory())

    def footprint(self, task: Task) -> int:
        return self._current.footprint(task)

    def work(self, program: Program) -> float:
        return self._current.work(program)

    def run(self, program: Program, graph: Graph, batch: Batch, limit: int | None = None) -> None:
        self._try_shots(lambda backend, own: backend.run(program, own, batch, limit), graph, batch)

    def run_chain(
        self, chain: Chain, graph: Graph, batch: Batch, limit: int | None = None
    ) -> Array:
        return self._try_shots(
            lambda backend, own: backend.run_chain(chain, own, batch, limit), graph, batch
        )

    def run_train(self, sites: list[Site], shots: Passengers, limit: int | None = None) -> None:
        self._try(lambda backend: backend.run_train(sites, shots, limit))

    def torontonians(self, excess: Array, centre: Array, width: int) -> tuple[Array, Array]:
        return self._try(lambda backend: backend.torontonians(excess, centre, width))

    def stack(self, matrices: Any) -> Any:
        return self._try(lambda backend: backend.stack(matrices))

    def asymmetry(self, matrices: Any) -> Array:
        return self._try(
            lambda each: each.asymmetry(host_stack(matrices) if each is self._cpu else matrices)
        )
