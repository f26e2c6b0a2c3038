"""The description of a differentiable function, which is the same for every framework."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpugbs._core.arrays import is_foreign, like


@dataclass(frozen=True)
class Rule:
    """A holomorphic function of a square matrix, and its first derivatives.

    `value` takes a stack … × n × n to an array … × `shape`, and `jacobian` takes it to the partial
    derivatives … × `shape` × n × n. They get a numpy array or one that the framework is not
    tracing, and may return either kind.
    """

    name: str
    value: Callable[[Any], Any]
    jacobian: Callable[[Any], Any] | None
    shape: tuple[int, ...] = ()

    def __call__(self, matrix: Any) -> Any:
        """Return the value for a framework's array, in the same kind."""
        values = self.value(matrix)
        return values if is_foreign(values) else like(np.asarray(values), matrix)

    def derived(self, rows: int) -> "Rule":
        """Return the rule whose values are these partial derivatives. It has none of its own."""
        if self.jacobian is None:
            raise NotImplementedError(
                f"{self.name} has a first derivative, but no second one; take differences of its "
                "gradient instead"
            )
        return Rule(self.name, self.jacobian, None, (*self.shape, rows, rows))

    def pushed(self, jacobian: Any, tangent: Any) -> Any:
        """Return the change of the values for this change of the matrices."""
        return (jacobian * tangent[..., *[None] * len(self.shape), :, :]).sum((-2, -1))
