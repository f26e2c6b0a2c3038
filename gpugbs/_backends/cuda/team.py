"""One or more GPUs as one back end. Each takes an equal share of every batch."""

import itertools
import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from gpugbs._backends.cuda import discovery
from gpugbs._backends.cuda.backend import CudaBackend
from gpugbs._backends.cuda.launcher import Launcher
from gpugbs._background import in_threads
from gpugbs._contract.backend import Task
from gpugbs._contract.batch import Batch, Graph
from gpugbs._contract.chain import Chain
from gpugbs._contract.program import Program
from gpugbs._contract.train import Passengers, Site
from gpugbs._errors import DeviceError
from gpugbs._types import Array


class Team:
    def __init__(self, members: list[CudaBackend]) -> None:
        self.members = members
        self.name = "cuda:" + ",".join(str(member.gpu.index) for member in members)
        self.verified: set[str] = set()  # the self-checks that every member has passed
        self._busy = threading.Lock()  # callers take turns, since each plans on the free memory

    def memory(self) -> int:
        with self._busy:  # a batch that is under way holds memory only for a while
            return min(member.memory() for member in self.members)

    def matrix_bytes(self, task: Task) -> int:
        return self.members[0].matrix_bytes(task)

    def footprint(self, task: Task) -> int:
        return self.members[0].footprint(task)

    def work(self, program: Program) -> float:
        return self.members[0].work(program)

    def run(self, program: Program, graph: Graph, batch: Batch, limit: int | None = None) -> None:
        self._share(
            lambda member, rows: member.run(program, graph.part(rows), batch.part(rows), limit),
            len(batch),
        )

    def run_chain(
        self, chain: Chain, graph: Graph, batch: Batch, limit: int | None = None
    ) -> Array:
        return self._share(
            lambda member, rows: member.run_chain(chain, graph, batch.part(rows), limit), len(batch)
        )[0]

    def run_train(self, sites: list[Site], shots: Passengers, limit: int | None = None) -> None:
        self._share(
            lambda member, rows: member.run_train(sites, shots.part(rows), limit), len(shots.seats)
        )

    def torontonians(self, excess: Array, centre: Array, width: int) -> tuple[Array, Array]:
        parts = self._share(
            lambda member, rows: member.torontonians(excess[rows], centre[rows], width), len(centre)
        )
        sums, sizes = np.hstack(parts)
        return sums, sizes

    def stack(self, matrices: Any) -> Any:
        return self.members[0].stack(matrices)

    def asymmetry(self, matrices: Any) -> Array:
        return self.members[0].asymmetry(matrices)

    def _share(self, task: Callable[[CudaBackend, slice], Any], shots: int) -> list[Any]:
        count = min(len(self.members), shots)
        bounds = itertools.pairwise(shots * index // count for index in range(count + 1))
        calls = [
            partial(task, each, slice(*rows))
            for each, rows in zip(self.members, bounds, strict=False)
        ]
        with self._busy:
            return [calls[0]()] if count == 1 else list(in_threads(calls, count))


@cache
def open_gpus(indices: tuple[int, ...], precision: str) -> Team:
    cupy, count = discovery.import_cupy()
    if max(indices) >= count:
        raise DeviceError(f"cuda:{max(indices)} does not exist; the GPUs are 0 … {count - 1}")
    return Team([CudaBackend(Launcher(cupy, index), precision) for index in indices])
