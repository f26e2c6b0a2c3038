"""Check a stack of matrices on the host, before its hafnians are taken.

The *host* is the CPU. One pass over the entries, the *survey*, finds each matrix's asymmetry, and
also its *size*, which bounds the sum of the moduli of its hafnian's terms. A value that is far
below its size may have lost its digits to cancellation.
"""

import math
from typing import NamedTuple

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.select import cpu_backend
from gpugbs._backends.tasks.asymmetry import Asymmetries, Asymmetry
from gpugbs._backends.tasks.batch import Graph
from gpugbs._backends.tasks.program import Program
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._matrices.sweeps import Machine
from gpugbs._states.symmetry import Rounding, rounding_of, unexplained_gaps


class Surveyed(NamedTuple):
    """A stack whose matrices are finite and symmetric.

    A size is 0 where the terms have one sign and stay in range, so that no digits can be lost.
    """

    stack: Array  # complex128, matrices × n × n
    sizes: Array  # of each hafnian's terms, as `_backends/survey.py` defines them
    backend: Bounded | None  # the device, if the user has named a GPU


def complex_stack(array: Array) -> Array:
    """Return an array … × n × n as a flat stack that is complex128, contiguous and writable."""
    # "A" asks for aligned memory. The array is copied only if it lacks one of these properties.
    stack = np.require(array, np.complex128, ["C", "A", "W"])
    return stack.reshape(math.prod(array.shape[:-2]), *array.shape[-2:])


def surveyed(array: Array, task: Program, machine: Machine) -> Surveyed:
    """Return the array as a flat stack, or refuse it. `task` is the sweep of one of its matrices.

    A *sweep* is the general algorithm for a hafnian. Matrices with many zeros or equal rows may
    take a shortcut on the CPU instead. A GPU that the user has named is opened here all the same,
    so that an unusable one is refused whatever the matrices hold.
    """
    # `machine` has the user's device, memory and precision. The work serves only to choose a
    # device, and here that is given.
    backend = machine.backend(task, work=0) if machine.device.startswith("cuda") else None
    # `rounding` says how much asymmetry is forgiven, which is more for single-precision input.
    stack, rounding = complex_stack(array), rounding_of(array.dtype)
    found = Asymmetries(np.empty(len(stack)))
    if not array.size:
        return Surveyed(stack, found.sizes, backend)
    # This fills `found.sizes`, and `found.values` with each matrix's asymmetry. That is 0 if
    # rounding explains it, and infinite if an entry is not finite. `Asymmetry` is the task of the
    # survey, `task.loops` says whether the diagonal counts, and `Graph` only wraps the stack.
    cpu_backend().execute(Asymmetry(task.loops, rounding), Graph(stack), found)
    if np.count_nonzero(found.values):
        _refuse_asymmetry(stack, found.values, rounding, array.shape[:-2])
    return Surveyed(stack, found.sizes, backend)


def _refuse_asymmetry(
    stack: Array, asymmetries: Array, rounding: Rounding, stack_shape: tuple[int, ...]
) -> None:
    """Name the worst matrix of the stack, and its entries that differ.

    This always raises a `ValueError`. `stack_shape` is the leading axes of the user's array, by
    which the message gives the matrix's index as the user would write it.

    `named` gives the argument's flag in place of its name, if it came from the command line.
    """
    worst = int(asymmetries.argmax())
    name = f"matrix{list(map(int, np.unravel_index(worst, stack_shape))) if stack_shape else ''}"
    if np.isinf(asymmetries[worst]):
        raise ValueError(f"{named(name)} must be finite, but has a NaN or an infinite entry")
    # A *gap* is |Aᵢⱼ − Aⱼᵢ|, and the fields of `rounding` are limits on it. The survey's moduli
    # avoid a square root and may be up to 9% too large, so a gap at the limit might not be found
    # again with exact ones. The limits are therefore divided by a chosen 1.2. `gaps` lists those
    # beyond them from the largest down, and `describe(0)` words the first.
    gaps = unexplained_gaps(stack[worst], Rounding(*(each / 1.2 for each in rounding)))
    raise ValueError(f"{named(name)} must be symmetric, but {gaps.describe(0)}")
