"""Let a GPU take a whole stack of matrices, from the user's array to the values.

`_backends/tasks/stacks.py` says what the GPU does by itself. The few matrices that it leaves are
handed to the algorithms on the host, which may use the GPU again for their sums.

The *host* is the CPU. A `Settle` is the task by which a GPU checks, scales and computes each
matrix, and its `summing` is the inner task that adds up one matrix's terms. A `Machine` holds the
user's choice of device, memory and precision.

A *back end*, of the type `Bounded`, is a device with a bound on its memory. `select_backend`
returns the one for a device's name, and checks first that a GPU runs the given tasks correctly. Its
`execute` takes a task, the data that it reads (here `Matrices`, which wraps the stack), and a
record of arrays that receives the results.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import select_backend
from gpugbs._backends.tasks.stacks import (
    IS_LEFT,
    IS_UNFIT,
    Matrices,
    Outcomes,
    Pick,
    Picked,
    Settle,
)
from gpugbs._core import arrays, checks
from gpugbs._core.types import Array
from gpugbs._matrices.sweeps import Machine
from gpugbs._states.symmetry import DOUBLE_ROUNDING, rounding_of

# From so many rows on, even a single permanent is handed to a named GPU as a whole, since the host
# would spend milliseconds on the search for structure. The limit is chosen.
_LARGE_PERMANENT = 23


def gpu_for(task: Settle, machine: Machine, array: Any) -> str | None:
    """Return the name of the GPU that should take this array as a whole, or None if none should.

    An array on a GPU stays there, unless the user has named another device. One matrix on the host
    is checked sooner where it is, unless it is a large permanent. With "auto", a stack stays on the
    host too if its matrices are so large that their structure could make the GPU needless. The
    host's algorithms can then be far quicker than the plain sum, which is all that the estimate of
    the work knows.

    `task.structured_rows` is the size from which structure, such as zeros or equal rows, is sought.

    The caller has already dealt with the device "cpu". With "auto", the estimated work of the whole
    stack decides in the end whether a GPU is worth its start.
    """
    # `gpu_of` is the index of the GPU that holds a CuPy, torch or JAX array, or else None.
    # `checks.gpus` lists the indices in a name like "cuda:0,1", and gives (0,) for "cuda".
    if (home := arrays.gpu_of(array)) is not None:
        is_named = machine.device.startswith("cuda") and checks.gpus(machine.device) == (home,)
        return f"cuda:{home}" if is_named or machine.device == "auto" else None
    n, count = array.shape[-1], math.prod(array.shape[:-2])
    if count < 2 and (task.is_hafnian or n < _LARGE_PERMANENT):
        return None
    if machine.device != "auto":
        return machine.device
    if n >= task.structured_rows:
        return None
    # This chooses the device for so much work in all. `task.work(n)` is that of one matrix.
    name = machine.backend(task.summing, count * task.work(n)).name
    return None if name == "cpu" else name


def settle(
    task: Settle, machine: Machine, gpu: str, given: Any, on_host: Callable[[Array], Array]
) -> Any | None:
    """Return the values as a flat array, or None if the host must look at the whole stack.

    They are a CuPy array if the given one is on the GPU, unless `on_host` had to find some of them.

    `given` is an array … × n × n of numpy or on the GPU that `gpu` names. `on_host` takes a numpy
    stack and returns its values. It gets the matrices that the GPU marks IS_LEFT, because
    cancellation or the range of a double puts their values in doubt, or their structure is of use.
    IS_UNFIT marks one that is not finite or not symmetric, or has integers too long for a double.
    The host then takes the whole stack, so that it can word any error in the user's terms.
    """
    n, count = given.shape[-1], math.prod(given.shape[:-2])
    tasks = [task.summing, task]
    backend = select_backend(gpu, machine.precision, tasks=tasks, memory=machine.memory)
    if isinstance(given, np.ndarray):
        array, values = given.reshape(count, n, n), np.empty(count, dtype=complex)
    else:
        # `to_cupy` shares the array's memory. The values get a complex array on the same GPU.
        array, values = arrays.to_cupy(given), arrays.room_for_results(count, given)
    # The GPU reads booleans, signed and unsigned integers, floats and complex numbers.
    if array.dtype.kind not in "biufc":
        return None
    # These are the matrices' indices, their values, and a mark such as IS_LEFT for each.
    found = Outcomes(np.arange(count), values, np.empty(count, dtype=np.int32))
    backend.execute(task, Matrices(array), found)
    if IS_UNFIT in found.outcomes:
        return None
    if len(left := np.flatnonzero(found.outcomes == IS_LEFT)):
        values = values if isinstance(values, np.ndarray) else arrays.to_numpy(values)
        values[left] = on_host(_picked(backend, array, left))
    return values


def _picked(backend: Bounded, array: Any, numbers: Array) -> Array:
    """Return these matrices on the host, in a type that allows as much asymmetry as their own.

    `numbers` are indices into the flattened stack. The GPU hands the matrices over as complex128.
    Those that the user gave in single precision are narrowed again, since the host judges by the
    type how much asymmetry is only rounding.
    """
    if isinstance(array, np.ndarray):
        return array[numbers]
    # The task `Pick` copies the matrices with these indices into `picked.matrices`.
    picked = Picked(numbers, np.empty((len(numbers), *array.shape[-2:]), dtype=complex))
    backend.execute(Pick(), Matrices(array), picked)
    # `rounding_of` gives the asymmetry that a type allows. It is DOUBLE_ROUNDING for all but the
    # types of single and half precision.
    is_double = rounding_of(array.dtype) == DOUBLE_ROUNDING
    return picked.matrices if is_double else picked.matrices.astype(np.complex64)
