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

    Here "…" stands for any leading axes, which number the matrices. `shape` is that of one matrix's
    value, and is () if that is a single number, as a hafnian is. `name` is the function's name in
    messages. `jacobian` is None if the function cannot be differentiated. The framework is torch or
    JAX, and it *traces* an array when it records the operations on it.
    """

    name: str
    value: Callable[[Any], Any]
    jacobian: Callable[[Any], Any] | None
    shape: tuple[int, ...] = ()

    def __call__(self, matrix: Any) -> Any:
        """Return the value for a framework's array, as an array of that framework.

        A result that is `foreign`, which means not numpy's, is such an array already. `like`
        converts any other, and puts it on the matrix's device.
        """
        values = self.value(matrix)
        return values if is_foreign(values) else like(np.asarray(values), matrix)

    def derived(self, rows: int) -> "Rule":
        """Return the rule whose values are this rule's partial derivatives, for n = `rows`.

        The framework can then compute derivatives in the same way as values. The new rule has no
        `jacobian`, so asking it for its own derivatives raises the error below.
        """
        if self.jacobian is None:
            raise NotImplementedError(
                f"{self.name} has a first derivative, but no second one; take differences of its "
                "gradient instead"
            )
        return Rule(self.name, self.jacobian, None, (*self.shape, rows, rows))

    def pushed(self, jacobian: Any, tangent: Any) -> Any:
        """Return the change of the values f for the change dA = `tangent` of the matrices A.

        That is df = Σᵢⱼ (∂f/∂Aᵢⱼ)·dAᵢⱼ. `jacobian` is … × `shape` × n × n and `tangent` is … × n ×
        n, so the tangent gets an axis of length 1 for each axis of `shape`.
        """
        return (jacobian * tangent[..., *[None] * len(self.shape), :, :]).sum((-2, -1))
