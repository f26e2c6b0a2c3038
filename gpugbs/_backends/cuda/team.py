"""One or more GPUs as one back end. Each takes an equal share of every batch."""

import itertools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from gpugbs._backends.cuda import discovery
from gpugbs._backends.cuda.backend import CudaBackend
from gpugbs._backends.cuda.launcher import Launcher
from gpugbs._contract.backend import Task
from gpugbs._contract.batch import Batch, Graph
from gpugbs._contract.chain import Chain
from gpugbs._contract.program import Program
from gpugbs._errors import DeviceError
from gpugbs._types import Array


class Team:
    def __init__(self, members: list[CudaBackend]) -> None:
        self.members = members
        self.name = "cuda:" + ",".join(str(member.gpu.index) for member in members)
        self.verified: set[str] = set()  # the self-checks that every member has passed
        self._busy = threading.Lock()  # callers take turns, since each plans on the free memory

    def memory(self) -> int:
        return min(member.memory() for member in self.members)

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
        )

    def stack(self, matrices: Any) -> Any:
        return self.members[0].stack(matrices)

    def asymmetry(self, matrices: Any) -> Array:
        return self.members[0].asymmetry(matrices)

    def _share(self, task: Callable[[CudaBackend, slice], Any], shots: int) -> Any:
        """Return the first member's result. It runs on the caller's thread, which gets Ctrl-C."""
        count = min(len(self.members), shots)
        bounds = [shots * index // count for index in range(count + 1)]
        shares = list(
            zip(self.members, itertools.starmap(slice, itertools.pairwise(bounds)), strict=False)
        )
        with self._busy, ThreadPoolExecutor(max_workers=count) as pool:
            others = [pool.submit(task, *share) for share in shares[1:]]
            result = task(*shares[0])
            for other in others:
                other.result()
        return result


@cache
def open_gpus(indices: tuple[int, ...], precision: str) -> Team:
    cupy, count = discovery.import_cupy()
    if max(indices) >= count:
        raise DeviceError(f"cuda:{max(indices)} does not exist; the GPUs are 0 … {count - 1}")
    return Team([CudaBackend(Launcher(cupy, index), precision) for index in indices])
