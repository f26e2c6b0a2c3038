"""The gradients of hafnians and permanents, and the way by which torch and JAX get them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from gpugbs._core.derivatives import Rule, applied
from gpugbs._matrices.entry import MatrixFunction, check_square, evaluate


def differentiable(function: MatrixFunction, gradients: Callable[..., Any], matrix: Any) -> Any:
    """Evaluate the function for a torch tensor or JAX array, so that it can be differentiated.

    `function` is the hafnian or the permanent with the user's options.
    `gradients(function, matrix)` returns its derivative by each entry, in the matrix's shape. A
    `Rule` bundles the value and the derivative, and `applied` hands the two to the array's
    framework (see `_core/derivatives`).
    """
    # This refuses any shape but … × n × n. `evaluate` computes the plain values of such a stack.
    check_square(tuple(matrix.shape))
    rule = Rule(function.name, partial(evaluate, function), partial(gradients, function))
    return applied(rule, matrix)
