"""The way from a user's argument to the result, which `hafnian` and `permanent` share.

Only `evaluate` sees what kind of array the user has given, and only it shapes the result. One small
matrix may get its value from a quick call. A stack is first offered to a GPU as a whole
(`on_gpu.py`), and so is any other matrix if it lies on a GPU or the user has named one. The
algorithms behind that get a numpy array of square matrices, and answer with a flat list.

A *foreign* array is one of CuPy, torch or JAX, and a *stack* is an array … × n × n of several
matrices. The algorithms give a value as a mantissa and a power of two, since it may lie beyond the
range of a double.
"""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from gpugbs._backends import fallback
from gpugbs._backends.tasks.stacks import Settle
from gpugbs._core import arrays, checks
from gpugbs._core.errors import CapacityError, DeviceError
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._matrices import on_gpu
from gpugbs._matrices.long_integers import check_long_integers
from gpugbs._matrices.scaled import in_range
from gpugbs._matrices.sweeps import Machine

_LEAST_SINGLE, _MOST_SINGLE = 1.2e-38, 3.4e38  # the range in which float32 has all its digits


class MatrixFunction(Protocol):
    """The hafnian or the permanent, together with the user's options."""

    name: ClassVar[str]

    @property
    def promises_digits(self) -> bool:
        """Whether its values must be right to six digits, as they must in double precision."""

    @property
    def machine(self) -> Machine: ...  # the user's choice of device, memory and precision

    def on_cpu(self) -> Self:
        """Return the same function with the device "cpu"."""

    def settling(self, n: int) -> Settle | None:
        """Return the task by which a GPU takes a stack of n × n matrices, if it can.

        The GPU *settles* the plain cases. It leaves a matrix to the host if cancellation has put
        its value in doubt, or if it is large and has a structure that the host can use. It also
        leaves a value that is not 0 if its size is outside the task's limits `least` and `most`.
        """

    def at_once(self, matrix: Array) -> complex | None:
        """Return the value of one numpy matrix by a quick call, or None if it needs `scaled`.

        It is None unless the matrix is small and well scaled, and its value is surely accurate.
        """

    def scaled(self, array: Array) -> tuple[Array, Array]:
        """Return the value of each matrix in an array … × n × n, as mantissas and powers of two."""


def evaluate(function: MatrixFunction, matrix: Any) -> Any:
    """Return a complex number for one matrix, and an array of them for a stack.

    An array of CuPy, torch or JAX gets an array of the same kind on the same device, which has no
    axes if there is one matrix.
    """
    if type(matrix) is not np.ndarray and arrays.is_foreign(matrix):  # the first test is quicker
        return _of_foreign(function, matrix)
    array = checks.numeric("matrix", matrix)
    shape = array.shape
    if len(shape) == 2 and shape[0] == shape[1] and (value := function.at_once(array)) is not None:
        return value
    check_square(shape)
    values = None
    # To take an array "as a whole", a GPU also checks and scales the matrices and judges their
    # digits. The host does that sooner for a single matrix, which is therefore offered only if the
    # user has named a GPU. `_values` can still send the long sums to one.
    if len(shape) > 2 or function.machine.device.startswith("cuda"):
        function, values = _try_gpu(function, array)
    if values is None:
        values = _values(function, array)
    # Whole numbers above 2⁵³ are rounded to doubles, and a value that depends on that is refused.
    # To find out, the check moves such entries a little and computes the values again.
    if function.promises_digits:
        check_long_integers(matrix, array, values, partial(_values, function))
    return values.reshape(shape[:-2]) if len(shape) > 2 else values.item()


def check_square(shape: tuple[int, ...]) -> None:
    """Raise a `ValueError` unless this is the shape of a square matrix, or of a stack of them."""
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(
            f"{named('matrix')} must be n × n, or a stack … × n × n, not of shape {shape}"
        )


def _values(function: MatrixFunction, array: Array) -> Array:
    """Return the values as a flat complex array, or refuse if a double cannot hold one."""
    return in_range(*function.scaled(array), function.name)


def _of_foreign(function: MatrixFunction, matrix: Any) -> Any:
    """Evaluate the function for an array of CuPy, torch or JAX, and return one of that kind.

    The result `is_narrow` if the library can hold only complex64, as JAX without x64 can. Values
    that come back in a numpy array are then tested for that range here. The GPU has tested any
    others.
    """
    check_square(shape := tuple(matrix.shape))
    values, is_narrow = None, arrays.complex_type(matrix) == np.complex64
    if arrays.gpu_of(matrix) is not None:
        function, values = _try_gpu(function, matrix, is_narrow)
    if values is None:
        values = np.asarray(evaluate(function, arrays.to_numpy(matrix)))
    if is_narrow and isinstance(values, np.ndarray):
        _check_single_range(values, function.name)
    # `like` makes an array of the same library as `matrix`, on the same device.
    return arrays.like(values.reshape(shape[:-2]), matrix)


def _try_gpu(
    function: MatrixFunction, array: Any, is_narrow: bool = False
) -> tuple[MatrixFunction, Any | None]:
    """Return the function to go on with, and the values if a GPU has found them.

    If the result `is_narrow`, it will be complex64, and the GPU leaves any value beyond that range
    to the host. If the GPU fails and the user has not named it, the failure is reported, and the
    function that is returned uses only the CPU.
    """
    machine = function.machine
    if machine.device == "cpu" or 0 in array.shape:
        return function, None
    if (task := function.settling(array.shape[-1])) is None:
        return function, None
    if is_narrow:
        # The GPU tests |Re| + |Im|, which is up to twice the larger part, and so the lower limit is
        # doubled.
        task = replace(task, least=2 * _LEAST_SINGLE, most=_MOST_SINGLE)
    try:
        gpu = on_gpu.gpu_for(task, machine, array)
        # `gpu` is None if no GPU should take the array, and then so are the values. `settle`
        # calls its last argument for the matrices that the GPU leaves. It returns None if the host
        # must take the whole stack, as when an entry is not finite.
        return function, gpu and on_gpu.settle(
            task, machine, gpu, array, partial(_values, function)
        )
    except DeviceError as error:
        if machine.device != "auto":
            raise
        fallback.report(error)
    return function.on_cpu(), None


def _check_single_range(values: Array, name: str) -> None:
    """Refuse values that complex64 would turn into infinity, or would not hold to six digits."""
    sizes = np.maximum(np.abs(values.real), np.abs(values.imag)).ravel()
    if len(lost := sizes[(sizes > _MOST_SINGLE) | ((sizes > 0) & (sizes < _LEAST_SINGLE))]):
        raise CapacityError(
            f"the {name} is about {lost[0]:.1e}, which JAX cannot hold in single precision; "
            'call jax.config.update("jax_enable_x64", True) first'
        )
