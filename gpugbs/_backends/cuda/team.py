"""One or more GPUs as one back end. Each takes an equal share of every batch."""

import itertools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gpugbs._backends.cuda import selfcheck
from gpugbs._backends.cuda.backend import CudaBackend
from gpugbs._backends.interface import Batch, Graph
from gpugbs._methods.program import Program
from gpugbs._methods.theorem import Chain
from gpugbs._types import Array


class Team:
    def __init__(self, members: list[CudaBackend]) -> None:
        self.members = members
        self.name = "cuda:" + ",".join(str(member.gpu.index) for member in members)
        self._verified: set[str] = set()
        self._busy = threading.Lock()  # callers take turns, since each plans on the free memory

    def verify(self, tasks: Iterable[Program | Chain]) -> None:
        """Run the self-checks that these tasks need and that have not passed yet."""
        for check in sorted({selfcheck.check_for(task) for task in tasks} - self._verified):
            for member in self.members:
                selfcheck.run(check, member)
            self._verified.add(check)

    def memory(self) -> int:
        return min(member.memory() for member in self.members)

    def footprint(self, task: Program | Chain) -> int:
        return self.members[0].footprint(task)

    def run(self, program: Program, graph: Graph, batch: Batch) -> None:
        def run_share(member: CudaBackend, rows: slice) -> None:
            own_edges = len(graph.edges) > 1
            member.run(program, Graph(graph.edges[rows]) if own_edges else graph, batch.part(rows))

        self._share(run_share, len(batch))

    def run_chain(self, chain: Chain, graph: Graph, batch: Batch) -> Array:
        return self._share(
            lambda member, rows: member.run_chain(chain, graph, batch.part(rows)), len(batch)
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
