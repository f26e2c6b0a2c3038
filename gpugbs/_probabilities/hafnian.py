"""Hafnians of matrices and of stacks of them."""

import math
from functools import cache
from typing import Any

import numpy as np

from gpugbs import _checks
from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import cpu_backend, select_backend
from gpugbs._errors import CapacityError, explains_memory_errors
from gpugbs._probabilities import few_rows, tiny
from gpugbs._probabilities.structure import STRUCTURED_SIZE, Machine, by_structure
from gpugbs._probabilities.sweeps import MAX_SIZE, SAFE_SIZE, check_fits, check_size
from gpugbs._tasks import program
from gpugbs._tasks.asymmetry import Asymmetries, Asymmetry
from gpugbs._tasks.batch import Batch, Graph, is_gpu_array, to_host
from gpugbs._types import COMPLEX_TYPES, Array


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

    Haf A = Σ ∏ A[i, j], over all ways to divide the n indices into pairs (i, j). It finds by itself
    where a large matrix is sparse, bipartite or of low rank, or has equal rows.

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
    array = square_stack(matrix)
    if tiny.takes(array, SAFE_SIZE, device) and precision == "double":
        if len(array) <= tiny.MAX_TINY_HAFNIAN:
            value = tiny.evaluate(array, tiny.LOOP_HAFNIAN if loop else tiny.HAFNIAN)
        else:
            value = few_rows.evaluate(array, loop) if memory is None else None
        if value is not None:
            return value
    values = in_range(*scaled_hafnians(array, loop, device, precision, memory), "hafnian")
    return values.reshape(array.shape[:-2]) if array.ndim > 2 else complex(values[0])


def square_stack(matrix: Any) -> Any:
    array = matrix if is_gpu_array(matrix) else _checks.numeric("matrix", matrix)
    if len(shape := array.shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"matrix must be n × n, or a stack … × n × n, not of shape {shape}")
    return array


def scaled_hafnians(
    array: Any, loop: bool, device: str, precision: str = "double", memory: int | None = None
) -> tuple[Array, Array]:
    """Each hafnian as a number and a power of two."""
    n, shots = array.shape[-1], math.prod(array.shape[:-2])
    task = program.hafnian(min(max(1, (n + 1) // 2), MAX_SIZE), loop)
    trivial = array.size == 0 or (n % 2 == 1 and not loop)

    @cache
    def backend() -> Bounded:
        """It is chosen late, since a matrix with structure may need none."""
        work = 0 if trivial else np.inf if is_gpu_array(array) else shots * task.work
        tasks = [task, *[program.hafnian(15, loop, kinds=1)] * (n >= STRUCTURED_SIZE)]  # to check
        return select_backend(device, precision, work=work, tasks=tasks, memory=memory)

    is_on_gpu = device.startswith("cuda") or is_gpu_array(array)
    holder = backend().device if is_on_gpu else cpu_backend()
    values, exponents = np.full(shots, complex(n == 0)), np.zeros(shots, dtype=np.int64)
    if not array.size:
        return values, exponents
    stack = holder.stack(array).reshape(shots, n, n)  # which is then no copy on the current GPU
    holder = holder if is_gpu_array(stack) else cpu_backend()
    holder.execute(Asymmetry(), Graph(stack), found := Asymmetries(np.empty(shots)))
    _check_symmetric(found.values, 1e-5 if array.dtype.char in "efF" else 1e-9, array.shape[:-2])
    if trivial:
        return values, exponents
    known = by_structure(stack, loop, Machine(backend, device, memory))
    for shot, value in known.items():
        values[shot], exponents[shot] = value
    if len(known) < shots:
        check_size(n)
        check_fits(backend(), task, f"a hafnian of size {n}")
        rest = np.setdiff1d(np.arange(shots), list(known)) if known else slice(None)
        values[rest], exponents[rest] = _whole(backend(), task, stack, rest)
    return values, exponents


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


def _whole(backend: Bounded, task: program.Program, stack: Any, rows: Any) -> tuple[Array, Array]:
    # Picking rows on a GPU would run on the current one, which need not hold the stack.
    stack = stack if isinstance(rows, slice) else to_host(stack)[rows]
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


def in_range(values: Array, exponents: Array, name: str) -> Array:
    with np.errstate(over="ignore"):
        parts = np.ldexp(values.view(np.float64).reshape(-1, 2), exponents[:, None])
    if not np.isfinite(parts).all():
        raise CapacityError(
            f"the {name} is about 2^{exponents.max()}, beyond the floating-point range; "
            "scale the matrix down"
        )
    return parts.view(np.complex128)[:, 0]
