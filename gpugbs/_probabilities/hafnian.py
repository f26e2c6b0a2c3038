"""Hafnians of matrices and of stacks of them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpugbs import _checks
from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import cpu_backend, select_backend
from gpugbs._errors import CapacityError, explains_memory_errors
from gpugbs._probabilities.structure import find_structure
from gpugbs._tasks import counting, program
from gpugbs._tasks.asymmetry import Asymmetries, Asymmetry
from gpugbs._tasks.batch import Batch, Graph, host_stack, is_gpu_array, to_host
from gpugbs._types import COMPLEX_TYPES, Array
from gpugbs._units import format_bytes

MAX_SIZE = 600  # of a connected part; more could leave the floating-point range
GAUGE = 1.1  # scaling every vertex by this changes nothing but the rounding
SAFE_SIZE = 48  # larger hafnians may lose digits to cancellation, so they are computed twice
_STRUCTURED_SIZE = 26  # a smaller hafnian takes less time than making use of its structure


@explains_memory_errors
def hafnian(
    matrix: Any,
    *,
    loop: bool = False,
    device: str = "auto",
    precision: str = "double",
    memory: int | None = None,
) -> Any:
    """The hafnian of a symmetric n × n matrix, or of each matrix in a stack … × n × n.

    Haf A = Σ ∏ A[i, j], over all ways to divide the n indices into pairs (i, j).

    Args:
        matrix: anything that numpy can read, or a CuPy array.
        loop: let a vertex be matched with itself, with its diagonal entry as the weight.
        device: "auto", "cpu", "cuda", "cuda:1" or "cuda:0,1".
        precision: "double" or "single".
        memory: the most bytes to use on each device. The default is what is free.

    Returns:
        A complex number, or a complex128 numpy array for a stack.

    >>> gpugbs.hafnian(np.ones((4, 4)))  # four vertices can be paired in three ways
    (3+0j)
    >>> gpugbs.hafnian(np.ones((2, 4, 4)), loop=True)
    array([10.+0.j, 10.+0.j])
    """
    loop, memory = _checks.flag("loop", loop), _checks.memory("memory", memory)
    _checks.choice("precision", precision, COMPLEX_TYPES)
    _checks.device("device", device)
    on_gpu = is_gpu_array(matrix)
    array = matrix if on_gpu else _checks.numeric("matrix", matrix)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise ValueError(f"matrix must be n × n, or a stack … × n × n, not of shape {array.shape}")
    n, stack_shape = array.shape[-1], array.shape[:-2]
    task = program.hafnian(min(max(1, (n + 1) // 2), MAX_SIZE), loop)
    shots = math.prod(stack_shape)
    trivial = array.size == 0 or (n % 2 == 1 and not loop)
    work = 0 if trivial else np.inf if on_gpu else shots * task.work
    tasks = [task, *[program.hafnian(15, loop, kinds=1)] * (n >= _STRUCTURED_SIZE)]  # to check
    backend = select_backend(device, precision, work=work, tasks=tasks, memory=memory)

    values = np.full(shots, complex(n == 0))
    if array.size:
        stack = backend.stack(array.reshape(shots, n, n))
        rounding = 1e-5 if array.dtype.char in "efF" else 1e-9
        holder = backend.device if is_gpu_array(stack) else cpu_backend()
        holder.execute(Asymmetry(), Graph(stack), found := Asymmetries(np.empty(shots)))
        _check_symmetric(found.values, rounding, stack_shape)
        if not trivial:
            values = _in_range(*_evaluate(backend, task, stack))
    return values.reshape(stack_shape) if stack_shape else complex(values[0])


def _check_symmetric(asymmetry: Array, rounding: float, stack_shape: tuple[int, ...]) -> None:
    worst = int(asymmetry.argmax())
    if asymmetry[worst] <= rounding:
        return
    name = f"matrix{list(map(int, np.unravel_index(worst, stack_shape))) if stack_shape else ''}"
    if np.isinf(asymmetry[worst]):
        raise ValueError(f"{name} must be finite, but has a NaN or an infinite entry")
    raise ValueError(
        f"{name} must be symmetric, but differs from its transpose by "
        f"{asymmetry[worst]:.3g} of its largest entry"
    )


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


class _Component(NamedTuple):
    """A connected part of a matrix. Rows that are equal are one kind of vertex."""

    task: program.Program
    edges: Array
    loops: Array | None
    vertices: Array

    def evaluate(self, backend: Bounded, gauge: float = 1.0) -> tuple[complex, int]:
        is_at_risk = len(self.vertices) > SAFE_SIZE and max(self.task.typical) > 2
        if is_at_risk:
            backend = replace(backend, device=backend.precise())
        loops = None if self.loops is None else gauge * self.loops[None]
        batch = Batch.placed(self.vertices[None], loops)
        backend.execute(self.task, Graph(gauge**2 * self.edges[None]), batch)
        mantissas, exponents = np.frexp(gauge * batch.scales[0])
        value, exponent = batch.amplitudes[0] / np.prod(2 * mantissas), int(np.sum(1 - exponents))
        if is_at_risk and gauge == 1:
            again, other = self.evaluate(backend, GAUGE)
            if not abs(value - again * 2.0 ** min(other - exponent, 999)) <= 1e-7 * abs(value):
                raise CapacityError(
                    f"a hafnian of size {len(self.vertices)} with repeated rows cannot be computed "
                    "to six digits: it cancels too heavily"
                )
        return value, exponent


def _evaluate(backend: Bounded, task: program.Program, stack: Any) -> tuple[Array, Array]:
    """Each hafnian as a number and a power of two."""
    (shots, n, _), structured = stack.shape, {}
    if n >= _STRUCTURED_SIZE:
        on_host = host_stack(stack)
        parts, twins = find_structure(on_host, task.loops, MAX_SIZE)
        repeats = np.count_nonzero(twins != np.arange(n), axis=1)
        is_structured = parts.any(axis=1) | (repeats >= max(2, _STRUCTURED_SIZE + 8 - n))
        for shot in np.flatnonzero(is_structured).tolist():
            is_zero = not task.loops and (np.bincount(parts[shot]) % 2).any()
            found = _parts(backend, on_host[shot], parts[shot], twins[shot], task.loops)
            structured[shot] = None if is_zero else list(found)
    values, exponents = np.ones(shots, dtype=complex), np.zeros(shots, dtype=np.int64)
    if len(structured) < shots:
        _check_size(n)
        check_fits(backend, task, f"a hafnian of size {n}")
        rest = np.setdiff1d(np.arange(shots), list(structured)) if structured else slice(None)
        values[rest], exponents[rest] = _whole(backend, task, stack[rest])
    for shot, own in structured.items():
        values[shot] = own is not None
        for part in own or []:
            value, exponent = part.evaluate(backend)
            shift = math.frexp(abs(values[shot] * value))[1]
            values[shot] *= value * 2.0**-shift
            exponents[shot] += exponent + shift
    return values, exponents


def _check_size(n: int) -> None:
    if n > MAX_SIZE:
        raise CapacityError(
            f"a hafnian has a connected part of size {n}, and the limit is {MAX_SIZE}"
        )


def _parts(
    backend: Bounded, matrix: Array, parts: Array, twins: Array, loop: bool
) -> Iterator[_Component]:
    for members in (np.flatnonzero(parts == part) for part in np.unique(parts)):
        _check_size(len(members))
        firsts, kinds, copies = np.unique(twins[members], return_inverse=True, return_counts=True)
        lasts = np.zeros_like(firsts)
        np.maximum.at(lasts, kinds, members)
        # The last kind pads an odd number. The rarest come last, since their pair is not counted.
        vertices = kinds[np.argsort(-copies[kinds], kind="stable")]
        vertices = np.pad(vertices, (0, len(members) % 2), constant_values=len(firsts))
        edges = matrix[np.ix_(firsts, firsts)]
        edges[np.diag_indices(len(firsts))] = matrix[firsts, lasts] * (copies > 1)
        task = task_for(vertices.tolist(), loop)
        check_fits(backend, task, f"a hafnian of size {len(members)}")
        loops = np.append(matrix[firsts, firsts], 1) if loop else None
        yield _Component(task, np.pad(edges, (0, 1)), loops, vertices)


def _whole(backend: Bounded, task: program.Program, stack: Any) -> tuple[Array, Array]:
    shots, n, _ = stack.shape
    loops = None
    if task.loops:
        loops = np.ones((shots, n + n % 2), dtype=complex)  # a padding vertex has a loop of 1
        loops[:, :n] = to_host(stack.diagonal(axis1=1, axis2=2))
    if n % 2:
        stack = backend.stack(np.pad(to_host(stack), ((0, 0), (0, 1), (0, 1))))
    batch = Batch.placed(np.broadcast_to(np.arange(n + n % 2), (shots, n + n % 2)), loops)
    backend.execute(task, Graph(stack), batch)
    # The scales are powers of two, so removing them is exact.
    return batch.amplitudes, (1 - np.frexp(batch.scales)[1]).sum(axis=1)


def _in_range(values: Array, exponents: Array) -> Array:
    with np.errstate(over="ignore"):
        parts = np.ldexp(values.view(np.float64).reshape(-1, 2), exponents[:, None])
    if not np.isfinite(parts).all():
        raise CapacityError(
            f"the hafnian is about 2^{exponents.max()}, beyond the floating-point range; "
            "scale the matrix down"
        )
    return parts.view(np.complex128)[:, 0]
