"""The way from a user's argument to the result, which `hafnian` and `permanent` share.

Only `evaluate` sees what kind of array the user has given, and only it shapes the result. The
algorithms behind it get a numpy or CuPy array of square matrices, and answer with a flat list.
"""

from functools import partial
from typing import Any, ClassVar, Protocol

import numpy as np

from gpugbs._backends.tasks.batch import is_gpu_array
from gpugbs._core import checks
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._matrices.long_integers import check_long_integers
from gpugbs._matrices.scaled import in_range


class MatrixFunction(Protocol):
    """The hafnian or the permanent, together with the user's options."""

    name: ClassVar[str]

    @property
    def promises_digits(self) -> bool:
        """Whether its values must be right to six digits."""

    def at_once(self, matrix: Array) -> complex | None:
        """Return the value of one numpy matrix if that is tiny and harmless, and otherwise None."""

    def scaled(self, array: Any) -> tuple[Array, Array]:
        """Return the value of each matrix in an array … × n × n, as mantissas and powers of two."""


def evaluate(function: MatrixFunction, matrix: Any) -> Any:
    """Return a complex number for one matrix, and an array of them for a stack."""
    is_on_gpu = type(matrix) is not np.ndarray and is_gpu_array(matrix)  # the first test is quicker
    array = matrix if is_on_gpu else checks.numeric("matrix", matrix)
    if len(shape := array.shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(
            f"{named('matrix')} must be n × n, or a stack … × n × n, not of shape {shape}"
        )
    if len(shape) == 2 and not is_on_gpu and (value := function.at_once(array)) is not None:
        return value
    values = _values(function, array)
    if function.promises_digits:
        check_long_integers(matrix, array, values, partial(_values, function))
    return values.reshape(shape[:-2]) if len(shape) > 2 else values.item()


def _values(function: MatrixFunction, array: Any) -> Array:
    return in_range(*function.scaled(array), function.name)
