"""Bring a stack of matrices to its device, and check it there before its hafnians are taken."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import cpu_backend
from gpugbs._backends.tasks.asymmetry import Asymmetries, Asymmetry
from gpugbs._backends.tasks.batch import Graph, host_stack, is_gpu_array
from gpugbs._backends.tasks.program import Program
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._matrices.sweeps import Machine
from gpugbs._states.symmetry import DOUBLE_ROUNDING, SINGLE_ROUNDING, Rounding, unexplained_gaps


class Surveyed(NamedTuple):
    """A stack whose matrices are finite and symmetric."""

    stack: Any  # complex128, matrices × n × n, as a numpy or a CuPy array
    sizes: Array  # of each hafnian's terms, as `_backends/survey.py` defines them
    backend: Bounded | None  # the device, if the user has named a GPU or given an array on one


def surveyed(array: Any, task: Program, machine: Machine) -> Surveyed:
    """Return the array as a flat stack, or refuse it. `task` is the sweep of one of its matrices.

    A stack on the host is surveyed there, since its structure may spare it a GPU altogether.
    """
    n, count = array.shape[-1], math.prod(array.shape[:-2])
    backend = None
    if is_gpu_array(array) or machine.device.startswith("cuda"):
        has_sweeps = array.size > 0 and (n % 2 == 0 or task.loops)
        backend = machine.backend(task, math.inf if has_sweeps else 0)
    found = Asymmetries(np.empty(count))
    if not array.size:
        return Surveyed(np.empty((count, n, n), dtype=complex), found.sizes, backend)
    holder = backend.device if backend else cpu_backend()
    stack = holder.stack(array).reshape(count, n, n)  # which is then no copy on the current GPU
    holder = holder if is_gpu_array(stack) else cpu_backend()
    rounding = SINGLE_ROUNDING if array.dtype.char in "efF" else DOUBLE_ROUNDING
    holder.execute(Asymmetry(task.loops, rounding), Graph(stack), found)
    if np.count_nonzero(found.values):
        _refuse_asymmetry(stack, found.values, rounding, array.shape[:-2])
    return Surveyed(stack, found.sizes, backend)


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
