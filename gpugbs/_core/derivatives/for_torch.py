"""Hand a `Rule` to torch, for `backward` and for the transforms of `torch.func`."""

import inspect
from typing import Any

import torch

from gpugbs._core.derivatives.rule import Rule


class _Applied(torch.autograd.Function):
    """A rule as a torch function. `torch.autograd.Function` fixes the methods' signatures."""

    @staticmethod
    def forward(matrix: Any, rule: Rule) -> Any:
        return rule(matrix.detach())

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, Rule], _: Any) -> None:
        matrix, context.rule = inputs
        context.save_for_backward(matrix)
        context.save_for_forward(matrix)

    @staticmethod
    def backward(context: Any, slopes: Any) -> tuple[Any, None]:
        """Return slopes·conj(f′), which is torch's convention, or its real part for real input."""
        (matrix,), rule = context.saved_tensors, context.rule
        pulled = slopes[..., None, None] * applied(rule.derived(matrix.shape[-1]), matrix).conj()
        if rule.shape:
            pulled = pulled.sum(tuple(range(matrix.ndim - 2, pulled.ndim - 2)))
        return pulled if matrix.is_complex() else pulled.real, None

    @staticmethod
    def jvp(context: Any, tangent: Any, _: None) -> Any:
        """Return the change of the values when the matrix changes by `tangent`."""
        (matrix,), rule = context.saved_tensors, context.rule
        return rule.pushed(applied(rule.derived(matrix.shape[-1]), matrix), tangent)

    @staticmethod
    def vmap(_: Any, axes: tuple[int, None], matrix: Any, rule: Rule) -> tuple[Any, int]:
        """Map over an axis by moving it to the front, since a rule takes stacks of matrices."""
        return applied(rule, matrix.movedim(axes[0], 0)), 0


# torch looks this signature up in every call, which takes as long as a hafnian of 16 rows.
vars(_Applied.forward)["__signature__"] = inspect.signature(_Applied.forward)


def applied(rule: Rule, matrix: Any) -> Any:
    if torch.compiler.is_compiling():  # which must leave gpugbs's own code as it is
        return torch.compiler.disable(_Applied.apply)(matrix, rule)
    return _Applied.apply(matrix, rule)


def constant(array: Any) -> Any:
    return array.detach()
