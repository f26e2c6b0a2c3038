"""Hafnians of matrices and of stacks of them."""

import math
from functools import partial
from typing import Any

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import cpu_backend, select_backend
from gpugbs._backends.tasks import program
from gpugbs._backends.tasks.asymmetry import Asymmetries, Asymmetry
from gpugbs._backends.tasks.batch import Graph, host_stack, is_gpu_array
from gpugbs._core import checks
from gpugbs._core.errors import CapacityError, explains_memory_errors
from gpugbs._core.names import named
from gpugbs._core.types import COMPLEX_TYPES, Array
from gpugbs._matrices import few_rows, tiny
from gpugbs._matrices.dense import dense_hafnians
from gpugbs._matrices.long_integers import check_long_integers
from gpugbs._matrices.structure import STRUCTURED_SIZE, Machine, by_structure
from gpugbs._matrices.sweeps import MAX_SIZE, SAFE_SIZE, check_fits, check_size
from gpugbs._states.symmetry import DOUBLE_ROUNDING, SINGLE_ROUNDING, Rounding, unexplained_gaps

_LEAST_VALUE = 2.0**-1048  # below this, a double has fewer than seven digits
_SAFE_EXPONENT = -400  # no mantissa is so small that a higher power of two takes it out of range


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

    In double precision a value has at least six digits, however heavily its terms cancel. One that
    is zero by interference comes out as zero or as rounding noise. One matrix of whole numbers with
    up to 24 rows gets its exact value, if that is below 2⁵³.

    Args:
        matrix: anything that numpy can read, or a CuPy array.
        loop: let a vertex be matched with itself, with its diagonal entry as the weight.
        device: "auto", "cpu", "cuda", "cuda:1" or "cuda:0,1".
        precision: "double" or "single".
        memory: the most bytes to use on each device. The default is what is free.

    Returns:
        A complex number, or a complex128 numpy array for a stack.

    Raises:
        CapacityError: if a value is too costly to find to six digits, or no double can hold it.

    >>> gpugbs.hafnian(np.ones((4, 4)))  # four vertices can be paired in three ways
    (3+0j)
    >>> gpugbs.hafnian(np.ones((2, 4, 4)), loop=True)
    array([10.+0.j, 10.+0.j])
    """
    loop, memory = checks.flag("loop", loop), checks.memory("memory", memory)
    checks.choice("precision", precision, COMPLEX_TYPES)
    checks.device("device", device)
    array = square_stack(matrix)
    if tiny.takes(array, SAFE_SIZE, device) and precision == "double":
        if len(array) <= tiny.MAX_TINY_HAFNIAN:
            value = tiny.evaluate(array, tiny.LOOP_HAFNIAN if loop else tiny.HAFNIAN)
        else:
            value = few_rows.evaluate(array, loop) if memory is None else None
        if value is not None:
            return value
    values = in_range(*scaled_hafnians(array, loop, device, precision, memory), "hafnian")
    if precision == "double":
        again = partial(hafnian, loop=loop, device=device, memory=memory)
        check_long_integers(matrix, array, values, again)
    return values.reshape(array.shape[:-2]) if array.ndim > 2 else complex(values[0])


def square_stack(matrix: Any) -> Any:
    """Return the argument as an array, and refuse it unless its last two axes are equally long."""
    array = matrix if is_gpu_array(matrix) else checks.numeric("matrix", matrix)
    if len(shape := array.shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(
            f"{named('matrix')} must be n × n, or a stack … × n × n, not of shape {shape}"
        )
    return array


def scaled_hafnians(
    array: Any, loop: bool, device: str, precision: str = "double", memory: int | None = None
) -> tuple[Array, Array]:
    """Return each hafnian as a mantissa and a power of two.

    The matrices are surveyed for asymmetry first. Those with structure then get an algorithm that
    uses it, and the rest are swept in one batch.
    """
    n, shots = array.shape[-1], math.prod(array.shape[:-2])
    task = program.hafnian(min(max(1, (n + 1) // 2), MAX_SIZE), loop)
    trivial = array.size == 0 or (n % 2 == 1 and not loop)

    chosen: list[Bounded] = []

    def backend() -> Bounded:
        """Choose the back end late and only once, since a matrix with structure may need none."""
        if chosen:
            return chosen[0]
        work = 0 if trivial else np.inf if is_gpu_array(array) else shots * task.work
        tasks = [task, *[program.hafnian(15, loop, kinds=1)] * (n >= STRUCTURED_SIZE)]  # to check
        chosen.append(select_backend(device, precision, work=work, tasks=tasks, memory=memory))
        return chosen[0]

    is_on_gpu = device.startswith("cuda") or is_gpu_array(array)
    holder = backend().device if is_on_gpu else cpu_backend()
    values, exponents = np.full(shots, complex(n == 0)), np.zeros(shots, dtype=np.int64)
    if not array.size:
        return values, exponents
    stack = holder.stack(array).reshape(shots, n, n)  # which is then no copy on the current GPU
    holder = holder if is_gpu_array(stack) else cpu_backend()
    rounding = SINGLE_ROUNDING if array.dtype.char in "efF" else DOUBLE_ROUNDING
    holder.execute(Asymmetry(loop, rounding), Graph(stack), found := Asymmetries(np.empty(shots)))
    if np.count_nonzero(found.values):
        _refuse_asymmetry(stack, found.values, rounding, array.shape[:-2])
    if trivial:
        return values, exponents
    machine = Machine(backend, device, memory, precision)
    known = by_structure(stack, loop, machine)
    if len(known) < shots:
        check_size(n)
        check_fits(backend(), task, f"a hafnian of size {n}")
        if not known:
            return dense_hafnians(stack, found.sizes, task, machine)
        # Picking rows on a GPU would run on the current one, which need not hold the stack.
        rest = np.setdiff1d(np.arange(shots), list(known))
        dense = host_stack(stack)[rest], found.sizes[rest]
        values[rest], exponents[rest] = dense_hafnians(*dense, task, machine)
    for shot, value in known.items():
        values[shot], exponents[shot] = value
    return values, exponents


def _refuse_asymmetry(
    stack: Any, asymmetries: Array, rounding: Rounding, stack_shape: tuple[int, ...]
) -> None:
    """Name the worst matrix of the stack, and its entries that differ."""
    worst = int(asymmetries.argmax())
    name = f"matrix{list(map(int, np.unravel_index(worst, stack_shape))) if stack_shape else ''}"
    if np.isinf(asymmetries[worst]):
        raise ValueError(f"{named(name)} must be finite, but has a NaN or an infinite entry")
    # The survey's moduli are a little rough, so a gap at the limit is sought with some margin.
    gaps = unexplained_gaps(host_stack(stack)[worst], Rounding(*(each / 1.2 for each in rounding)))
    raise ValueError(f"{named(name)} must be symmetric, but {gaps.describe(0)}")


def in_range(values: Array, exponents: Array, name: str) -> Array:
    """Return values·2^exponents, and refuse any that a double cannot hold to six digits."""
    with np.errstate(over="ignore", under="ignore"):
        parts = np.ldexp(values.view(np.float64).reshape(-1, 2), exponents[:, None])
    if np.count_nonzero(np.isfinite(parts)) < parts.size:
        raise CapacityError(
            f"the {name} is about 2^{exponents.max()}, beyond the floating-point range; "
            "scale the matrix down"
        )
    found = parts.view(np.complex128)[:, 0]
    if np.count_nonzero(exponents < _SAFE_EXPONENT):
        is_lost = (np.abs(found) < _LEAST_VALUE) & (values != 0)
        if is_lost.any():
            raise CapacityError(
                f"the {name} is about 2^{exponents[is_lost].min()}, below the floating-point "
                "range; scale the matrix up"
            )
    return found
