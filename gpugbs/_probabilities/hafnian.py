"""Hafnians of matrices and of stacks of them."""

from typing import Any

import numpy as np

from gpugbs import _checks
from gpugbs._backends.select import cpu_backend, parse_device, select_backend
from gpugbs._contract import program
from gpugbs._contract.arrays import is_gpu_array, to_host
from gpugbs._contract.backend import SURELY_FITS, Backend
from gpugbs._contract.batch import Batch, Graph
from gpugbs._errors import CapacityError
from gpugbs._memory import format_bytes
from gpugbs._types import COMPLEX_TYPES, Array


def hafnian(
    matrix: Any, *, loop: bool = False, device: str = "auto", precision: str = "double"
) -> Any:
    """The hafnian of a symmetric n × n matrix, or of each matrix in a stack … × n × n.

    Args:
        matrix: anything that numpy can read, or a CuPy array.
        loop: let a vertex be matched with itself, with its diagonal entry as the weight.
        device: "auto", "cpu", "cuda", "cuda:1" or "cuda:0,1".
        precision: "double" or "single".

    Returns:
        A complex number, or a complex128 numpy array for a stack.
    """
    loop = _checks.flag("loop", loop)
    _checks.choice("precision", precision, COMPLEX_TYPES)
    parse_device(device)
    on_gpu = is_gpu_array(matrix)
    array = matrix if on_gpu else _checks.numeric("matrix", matrix)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise ValueError(f"matrix must be n × n, or a stack … × n × n, not of shape {array.shape}")
    n, stack_shape = array.shape[-1], array.shape[:-2]
    task = program.hafnian(max(1, (n + 1) // 2), loop)
    shots = int(np.prod(stack_shape))
    trivial = array.size == 0 or (n % 2 == 1 and not loop)
    work = 0 if trivial else np.inf if on_gpu else shots * task.work
    backend = select_backend(device, precision, work=work, tasks=lambda: [task])

    values = np.full(shots, complex(n == 0))
    if array.size:
        stack = backend.stack(array.reshape(shots, n, n))
        rounding = 1e-5 if array.dtype.char in "efF" else 1e-9
        holder = backend if is_gpu_array(stack) else cpu_backend()
        _check_symmetric(holder.asymmetry(stack), rounding, stack_shape)
        if not trivial:
            check_fits(backend, task, f"a hafnian of size {n}")
            values = _evaluate(backend, task, stack)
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


def check_fits(backend: Backend, task: program.Program, what: str) -> None:
    needed = backend.footprint(task)
    if needed > SURELY_FITS and needed > (available := backend.memory()):
        pairs = 1
        while backend.footprint(program.hafnian(pairs + 1, task.loops)) <= available:
            pairs += 1
        raise CapacityError(
            f"{what} needs {format_bytes(needed)}, and {backend.name} has "
            f"{format_bytes(available)} free; hafnians up to size {2 * pairs} would fit"
        )


def _evaluate(backend: Backend, task: program.Program, stack: Any) -> Array:
    shots, n, _ = stack.shape
    loops = None
    if task.loops:
        loops = np.ones((shots, n + n % 2), dtype=complex)  # a padding vertex has a loop of 1
        loops[:, :n] = to_host(stack.diagonal(axis1=1, axis2=2))
    if n % 2:
        stack = backend.stack(np.pad(to_host(stack), ((0, 0), (0, 1), (0, 1))))
    batch = Batch.placed(np.broadcast_to(np.arange(n + n % 2), (shots, n + n % 2)), loops)
    backend.run(task, Graph(stack), batch)
    # The scales are powers of two, so removing them is exact.
    exponents = (1 - np.frexp(batch.scales)[1]).sum(axis=1, keepdims=True)
    with np.errstate(over="ignore"):
        values = np.ldexp(batch.amplitudes.view(np.float64).reshape(-1, 2), exponents)
    if not np.isfinite(values).all():
        raise CapacityError(
            f"the hafnian is about 2^{exponents.max()}, beyond the floating-point range; "
            "scale the matrix down"
        )
    return values.view(np.complex128)[:, 0]
