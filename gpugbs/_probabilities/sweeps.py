"""One hafnian by the sweep, with its equal rows counted."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._errors import CapacityError
from gpugbs._probabilities.repeated import Repeated, Scaled
from gpugbs._tasks import counting, program
from gpugbs._tasks.batch import Batch, Graph
from gpugbs._units import format_bytes

MAX_SIZE = 600  # of a connected part; more could leave the floating-point range
GAUGE = 1.1  # scaling every vertex by this changes nothing but the rounding
SAFE_SIZE = 48  # larger hafnians may lose digits to cancellation, so they are computed twice


def check_fits(backend: Bounded, task: program.Program, what: str) -> None:
    if backend.fits(needed := backend.footprint(task)):
        return
    if objection := backend.objection(task, available := backend.memory()):
        pairs = 1
        while not backend.objection(program.hafnian(pairs + 1, task.loops), available):
            pairs += 1
        raise CapacityError(
            f"{what} needs {format_bytes(needed)}, and {objection}; "
            f"hafnians up to size {2 * pairs} would fit"
        )


def task_for(vertices: list[int], loops: bool) -> program.Program:
    """The program for the hafnian of these vertices, whose number is even."""
    counts = counting.counts_of(vertices[:-2])
    return program.hafnian(len(vertices) // 2, loops, len(set(vertices)), counts)


def check_size(n: int) -> None:
    if n > MAX_SIZE:
        raise CapacityError(
            f"a hafnian has a connected part of size {n}, and the limit is {MAX_SIZE}"
        )


class Swept:
    def __init__(self, graph: Repeated, has_loops: bool) -> None:
        counts = graph.counts
        self._graph, self._has_loops, self.size = graph, has_loops, int(counts.sum())
        # The last kind pads an odd number. The rarest come last, since their pair is not counted.
        order = (-counts).argsort(kind="stable")
        self._vertices = np.append(order.repeat(counts[order]), [len(counts)] * (self.size % 2))

    @cached_property
    def _task(self) -> program.Program:
        return task_for(self._vertices.astype(int).tolist(), self._has_loops)

    @property
    def work(self) -> float:
        return self._task.work if self.size <= MAX_SIZE else math.inf

    def value(self, backend: Bounded) -> Scaled:
        check_size(self.size)
        check_fits(backend, self._task, f"a hafnian of size {self.size}")
        if self.size <= SAFE_SIZE or max(self._task.typical) <= 2:
            return self._gauged(backend, 1.0)
        precise = replace(backend, device=backend.precise())
        value = self._gauged(precise, 1.0)
        if not value.agrees_with(self._gauged(precise, GAUGE), 1e-7):
            raise CapacityError(
                f"a hafnian of size {self.size} with repeated rows cannot be computed "
                "to six digits: it cancels too heavily"
            )
        return value

    def _gauged(self, backend: Bounded, gauge: float) -> Scaled:
        loops = gauge * np.append(self._graph.loops, 1)[None] if self._has_loops else None
        batch, edges = Batch.placed(self._vertices[None], loops), np.pad(self._graph.edges, (0, 1))
        backend.execute(self._task, Graph(gauge**2 * edges[None]), batch)
        mantissas, exponents = np.frexp(gauge * batch.scales[0])
        return Scaled(batch.amplitudes[0] / np.prod(2 * mantissas), int(np.sum(1 - exponents)))
