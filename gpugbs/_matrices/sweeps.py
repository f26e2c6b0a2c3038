"""Compute one hafnian by the sweep of docs/sweep.md, which saves work on equal rows.

This module also holds the checks of size, memory and accuracy that every sweep needs.

A *back end* (`Bounded`) runs a sweep on the CPU or a GPU, within a bound on memory. Its *task* is a
`Program`, which lists the steps. It takes the edges as a `Graph`, and a `Batch` with one *shot* for
each hafnian. A shot lists its vertices by their *kinds*, which are their rows in the graph. The
back end multiplies each vertex by a *scale* to stay in range, and leaves the scaled hafnian as the
shot's *amplitude*. A sweep that does not fit is *split* into many smaller ones, which costs time
and accuracy (see `_backends/split/`).

The *sweep* puts the vertices in pairs, and fills a table of the hafnians of all subsets of the
pairs. Equal pairs form a *class*, of which only the number in a subset matters, so they shorten the
table. A vertex's *loop* is its factor for staying unpaired in a loop hafnian. *Work* is a model of
time, in complex multiply-adds. `program.hafnian(pairs, loops, kinds, counts)` makes the task for so
many pairs, with at most so many kinds, and with classes of the sizes `counts`.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._backends.split.series import LAST_ROW_ERROR
from gpugbs._backends.tasks import counting, program
from gpugbs._backends.tasks.batch import Batch, Graph
from gpugbs._backends.tasks.digits import ACCURACY, LEAST_AMPLITUDE, ROUNDING
from gpugbs._backends.tasks.task import Task
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes
from gpugbs._matrices.checked import Rounded
from gpugbs._matrices.repeated import Repeated
from gpugbs._matrices.scaled import Scaled, divide_out
from gpugbs._matrices.sizes import log_hafnian_size

# A matrix is read as a graph, and its hafnian is the product of those of its connected parts. This
# is the chosen limit on the rows of a part. With more, the sums could leave the floating-point
# range.
MAX_SIZE = 600
# A hafnian with more rows may lose its digits to cancellation, so it gets stronger checks. `Swept`
# may raise its precision, and `_probabilities/amplitudes.py` computes it twice. The limit is
# chosen.
SAFE_SIZE = 48


@dataclass(slots=True)
class Machine:
    """Where and how the user wants a hafnian computed.

    The fields are the arguments of `gpugbs.hafnian`. `memory` is in bytes, and None means no bound.
    """

    device: str = "cpu"
    memory: int | None = None
    precision: str = "double"

    def backend(self, task: Task, work: float) -> Bounded:
        """Choose the back end for tasks of this kind, which take so much work in all."""
        return select_backend(
            self.device, self.precision, work=work, tasks=[task], memory=self.memory
        )


def padded(stack: Array) -> Array:
    """Give each matrix of a stack a last row and column of zeros."""
    count, n, _ = stack.shape
    larger = np.zeros((count, n + 1, n + 1), dtype=complex)
    larger[:, :n, :n] = stack
    return larger


def check_fits(backend: Bounded, task: program.Program, what: str) -> None:
    """Raise a `CapacityError` if the task cannot run even split, and name the size that could.

    `what` names the job in the message. `footprint` is the bytes of the unsplit sweep, and
    `objection` gives the reason why splitting would not help, if there is one.
    """
    if backend.fits(needed := backend.footprint(task)):
        return
    if objection := backend.objection(task, available := backend.memory()):
        # The message names the largest hafnian of distinct rows to which there is no objection.
        pairs = 1
        while not backend.objection(program.hafnian(pairs + 1, task.loops), available):
            pairs += 1
        raise CapacityError(
            f"{what} needs {format_bytes(needed)}, and {objection}; "
            f"hafnians up to size {2 * pairs} would fit"
        )


def task_for(vertices: list[int], loops: bool) -> program.Program:
    """Return the program for the hafnian of these vertices, whose number is even.

    Each vertex is given by its kind. The hafnian is the sum of the last vertex's edges and loop,
    each times a hafnian without that vertex, and the sweep finds those from the table of the other
    pairs. So the table leaves out the last pair, and only the other vertices are sorted into
    classes of equal pairs, whose sizes are `counts`.
    """
    counts = counting.counts_of(vertices[:-2])
    return program.hafnian(len(vertices) // 2, loops, len(set(vertices)), counts)


@lru_cache(maxsize=1024)
def _task_for_copies(copies: tuple[int, ...], loops: bool) -> program.Program:
    """Return the program for kinds of vertex with so many copies, in falling order."""
    return task_for(np.arange(len(copies)).repeat(copies).tolist(), loops)


def check_size(n: int) -> None:
    """Raise a `CapacityError` if a connected part of n rows is too large for any sweep."""
    if n > MAX_SIZE:
        raise CapacityError(
            f"a hafnian has a connected part of size {n}, and the limit is {MAX_SIZE}"
        )


def sweep(backend: Bounded, task: program.Program, graph: Graph, batch: Batch) -> None:
    """Fill the batch's amplitudes, by a sweep that is split if it does not fit in the memory.

    The error of a split sweep is a share of the terms of its last row. An amplitude that this
    leaves fewer than seven digits is NaN.

    Those terms are the last vertex's edges and loop, each times its *cofactor*, which is the
    hafnian of the vertices that it leaves. They add up to the amplitude.
    """
    if backend.fits(2 * backend.footprint(task)):  # with a margin for the threads' own memory
        backend.execute(task, graph, batch)
        return
    # Giving the batch this array asks the back end to report the cofactors.
    batch.cofactors = np.zeros((len(batch), 2 * task.pairs + 1), dtype=complex)
    backend.execute(task, graph, batch)
    # LAST_ROW_ERROR is the error's share of the terms' Euclidean norm, and ACCURACY is 10⁻⁷. The
    # negation also catches an error that is NaN.
    with np.errstate(all="ignore"):
        errors = LAST_ROW_ERROR * np.linalg.norm(_last_rows(graph, batch) * batch.cofactors, axis=1)
    batch.amplitudes[~(errors < ACCURACY * np.abs(batch.amplitudes))] = np.nan


def _last_rows(graph: Graph, batch: Batch) -> Array:
    """Return the scaled edges and the loop of each shot's last vertex.

    The result is shots × (positions + 1) with the loop last, which is the layout of the cofactors.
    The remainders below give the index 0 where all shots share one matrix or one list of loops.
    """
    shots, vertices = np.arange(len(batch))[:, None], batch.vertices
    edges = graph.edges[shots % len(graph.edges), vertices[:, -1:], vertices]
    loops = np.zeros((len(batch), 1))
    if len(batch.loops):
        loops = batch.loops[shots % len(batch.loops), vertices[:, -1:]]
    return np.hstack([edges * batch.scales, loops]) * batch.scales[:, -1:]


class Swept(Rounded):
    """The sweep, which takes any graph.

    `Rounded` in `checked.py` is the base of algorithms whose value is checked for lost digits. It
    keeps the `graph`, and caches `compute(graph)` as `first`. Unless that `is_plainly_accurate`, it
    computes a slightly perturbed graph too, and compares the two. It trusts a zero only if the
    graph `has_no_matching`.

    The graph is a `Repeated`, whose kind i has counts[i] copies. `_kinds` lists the kinds from the
    commonest to the rarest, and `_copies` their copies in that order.
    """

    def __init__(self, graph: Repeated, machine: Machine) -> None:
        super().__init__(graph)
        self._machine = machine
        self._chosen: Bounded | None = None
        # One more kind pads an odd number. The rarest come last, since the last pair is in no
        # class, so that equal vertices would save nothing there.
        counts = np.append(graph.counts, 1) if graph.size % 2 else graph.counts
        self._kinds = (-counts).argsort(kind="stable")
        self._copies = tuple(counts[self._kinds].tolist())
        # A graph beyond the limit is refused before it is swept, so any task will do for it.
        self._task = _task_for_copies(
            self._copies if graph.size <= MAX_SIZE else (2,), graph.has_loops
        )
        # Single precision promises no digits, so its values are not checked. But a large graph with
        # many equal rows would keep none at all, so it is raised to double precision and checked.
        # `typical` lists how many pairs each class has, and the limit of 2 is chosen.
        is_crowded = graph.size > SAFE_SIZE and max(self._task.typical, default=0) > 2
        self._is_checked = machine.precision == "double" or is_crowded

    @property
    def work(self) -> float:
        """The work of one evaluation, which is infinite for a graph beyond the limit."""
        return self._task.work if self.graph.size <= MAX_SIZE else math.inf

    def _backend(self) -> Bounded:
        """Choose the device when it is first needed, and refuse a graph that is too large."""
        if self._chosen is None:
            check_size(size := self.graph.size)
            backend = self._machine.backend(self._task, self._task.work)
            check_fits(backend, self._task, f"a hafnian of size {size}")
            # `precise` gives the same device in double precision.
            is_raised = self._is_checked and self._machine.precision != "double"
            self._chosen = replace(backend, device=backend.precise()) if is_raised else backend
        return self._chosen

    def compute(self, graph: Repeated) -> Scaled:
        """Return the hafnian of `self.graph`, or of a perturbed copy, as mantissa·2^exponent.

        It is NaN if the sweep itself can tell that it has failed.
        """
        backend, (edges, batch) = self._backend(), self._batch(graph)
        if self._is_checked:
            sweep(backend, self._task, edges, batch)
            # With the rows scaled to about 1, a value outside these limits may have left the range.
            if (size := abs(batch.amplitudes.item())) and not LEAST_AMPLITUDE < size < math.inf:
                return Scaled(complex(math.nan), 0)
        else:
            backend.execute(self._task, edges, batch)
        # This divides the amplitude in place by the product of the scales. That product could
        # overflow, so its powers of two go into `exponents`.
        divide_out(batch.amplitudes, batch.scales, exponents := np.empty(1, dtype=np.int64))
        return Scaled(batch.amplitudes.item(), exponents.item())

    def _batch(self, graph: Repeated) -> tuple[Graph, Batch]:
        """Return the graph and the batch of one shot that a back end needs for this hafnian."""
        edges, loops = np.ascontiguousarray(graph.edges, complex)[None], graph.loops
        if graph.size % 2:
            # The added vertex has no edges and a loop of 1, so it leaves a loop hafnian as it is.
            # Without loops it has no partner, and the hafnian stays 0.
            edges, loops = padded(edges), np.append(loops, 1)
        vertices = self._kinds.repeat(self._copies)[None]
        # A `placed` batch has all its vertices given, so the back end draws none.
        return Graph(edges), Batch.placed(vertices, loops[None] if self.graph.has_loops else None)

    def has_no_matching(self) -> bool:
        """Count the terms by a sweep of zeros and ones, which needs none of `compute`'s checks."""
        # The `pattern` is the graph with 1 in the place of every weight that is not zero. Its terms
        # cannot cancel, so a zero shows that no way of pairing the vertices exists.
        edges, batch = self._batch(self.graph.pattern())
        self._backend().execute(self._task, edges, batch)
        return bool(batch.amplitudes[0] == 0)

    def is_plainly_accurate(self) -> bool:
        """Tell whether the value is large enough beside its terms, or those cannot cancel.

        A value in single precision promises no digits, and is accepted as it is.
        """
        # A value is usable if it is finite and not zero.
        if not self.first.is_usable or not self._is_checked:
            return not self._is_checked
        # The error is about ROUNDING times the size of the partial sums, which `sizes.py`
        # estimates. `allowed` is the logarithm of the largest size that keeps the relative error
        # within the graph's `accuracy`. ROUNDING is 10⁻¹⁵, and `log_size` is ln |value|. A graph
        # `has_no_signs` if all its weights are real and not negative.
        allowed = self.first.log_size + math.log(self.graph.accuracy / ROUNDING)
        return log_hafnian_size(self.graph) <= allowed or self.graph.has_no_signs()
