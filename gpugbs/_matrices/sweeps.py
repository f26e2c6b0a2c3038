"""Compute one hafnian by the sweep of docs/sweep.md, with its equal rows counted.

This module also holds the checks of size, memory and accuracy that every sweep needs.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.split.series import LAST_ROW_ERROR
from gpugbs._backends.survey import ACCURACY, ROUNDING
from gpugbs._backends.tasks import counting, program
from gpugbs._backends.tasks.batch import Batch, Graph, to_host
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes
from gpugbs._matrices.checked import Rounded
from gpugbs._matrices.repeated import Repeated, Scaled
from gpugbs._matrices.sizes import log_hafnian_size

MAX_SIZE = 600  # of a connected part; more could leave the floating-point range
GAUGE = 1.1  # scaling every vertex by this changes nothing but the rounding
SAFE_SIZE = 48  # larger hafnians may lose digits to cancellation, so they are computed twice
# The sweep scales the rows to about 1. A value that is still below this may have underflowed.
LEAST_AMPLITUDE = 1e-150


def check_fits(backend: Bounded, task: program.Program, what: str) -> None:
    """Raise a `CapacityError` if the task cannot run even split, and name the size that could."""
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
    """Return the program for the hafnian of these vertices, whose number is even."""
    counts = counting.counts_of(vertices[:-2])
    return program.hafnian(len(vertices) // 2, loops, len(set(vertices)), counts)


def check_size(n: int) -> None:
    if n > MAX_SIZE:
        raise CapacityError(
            f"a hafnian has a connected part of size {n}, and the limit is {MAX_SIZE}"
        )


def sweep(backend: Bounded, task: program.Program, graph: Graph, batch: Batch) -> bool:
    """Fill the batch's amplitudes, and return whether the sweep may have been split for its memory.

    The error of a split sweep is a share of the terms of its last row. An amplitude that this
    leaves fewer than seven digits is NaN.
    """
    if backend.fits(2 * backend.footprint(task)):  # with a margin for the threads' own memory
        backend.execute(task, graph, batch)
        return False
    batch.cofactors = np.zeros((len(batch), 2 * task.pairs + 1), dtype=complex)
    backend.execute(task, graph, batch)
    with np.errstate(all="ignore"):
        errors = LAST_ROW_ERROR * np.linalg.norm(_last_rows(graph, batch) * batch.cofactors, axis=1)
    batch.amplitudes[~(errors < ACCURACY * np.abs(batch.amplitudes))] = np.nan
    return True


def _last_rows(graph: Graph, batch: Batch) -> Array:
    """Return the scaled edges and the loop of each shot's last vertex, beside their cofactors."""
    shots, vertices = np.arange(len(batch))[:, None], batch.vertices
    edges = to_host(graph.edges)[shots % len(graph.edges), vertices[:, -1:], vertices]
    loops = np.zeros((len(batch), 1))
    if len(batch.loops):
        loops = batch.loops[shots % len(batch.loops), vertices[:, -1:]]
    return np.hstack([edges * batch.scales, loops]) * batch.scales[:, -1:]


class Swept(Rounded):
    """The sweep, which takes any graph. `backend` gives the device, when that is first needed."""

    def __init__(self, graph: Repeated, backend: Callable[[], Bounded], precision: str) -> None:
        super().__init__(graph)
        self._chosen, self._precision, counts = backend, precision, graph.counts
        # The last kind pads an odd number. The rarest come last, since their pair is not counted.
        order = (-counts).argsort(kind="stable")
        self._vertices = np.append(order.repeat(counts[order]), [len(counts)] * (graph.size % 2))

    @cached_property
    def _task(self) -> program.Program:
        return task_for(self._vertices.astype(int).tolist(), bool(self.graph.loops.any()))

    @property
    def work(self) -> float:
        return self._task.work if self.graph.size <= MAX_SIZE else math.inf

    @property
    def _is_checked(self) -> bool:
        """Whether the value is checked for lost digits, and so is computed in double precision.

        Single precision promises no digits, but many equal rows would leave it none at all.
        """
        is_crowded = self.graph.size > SAFE_SIZE and max(self._task.typical) > 2
        return self._precision == "double" or is_crowded

    @cached_property
    def _backend(self) -> Bounded:
        check_size(self.graph.size)
        check_fits(backend := self._chosen(), self._task, f"a hafnian of size {self.graph.size}")
        is_raised = self._is_checked and self._precision != "double"
        return replace(backend, device=backend.precise()) if is_raised else backend

    def compute(self, graph: Repeated) -> Scaled:
        backend, (edges, batch) = self._backend, self._batch(graph)
        if self._is_checked:
            sweep(backend, self._task, edges, batch)
        else:
            backend.execute(self._task, edges, batch)
        amplitude, (mantissas, exponents) = batch.amplitudes[0], np.frexp(batch.scales[0])
        if self._is_checked and amplitude and not LEAST_AMPLITUDE < abs(amplitude) < math.inf:
            return Scaled(complex(math.nan), 0)
        return Scaled(complex(amplitude / np.prod(2 * mantissas)), int(np.sum(1 - exponents)))

    def _batch(self, graph: Repeated) -> tuple[Graph, Batch]:
        loops = np.append(graph.loops, 1)[None] if self._task.loops else None
        return Graph(np.pad(graph.edges, (0, 1))[None]), Batch.placed(self._vertices[None], loops)

    def has_no_matching(self) -> bool:
        edges, batch = self._batch(self.graph.pattern())
        self._backend.execute(self._task, edges, batch)
        return bool(batch.amplitudes[0] == 0)

    def is_plainly_accurate(self) -> bool:
        if not self.first.is_usable or not self._is_checked:
            return not self._is_checked
        allowed = self.first.log_size + math.log(self.graph.accuracy / ROUNDING)
        return log_hafnian_size(self.graph) <= allowed or self.graph.has_no_signs()
