"""Hand a `Rule` to torch, for `backward` and for the transforms of `torch.func`.

A rule (`rule.py`) is a holomorphic function f of a stack of matrices, … × n × n, whose values are …
× `rule.shape`. `rule.derived(n)` is the rule whose values are the partial derivatives f′, as … ×
`rule.shape` × n × n. `backward` and `jvp` evaluate f′ through `applied` too, so that torch can
differentiate it in turn for higher derivatives.
"""

import inspect
from typing import Any

import torch

from gpugbs._core.derivatives.rule import Rule


class _Applied(torch.autograd.Function):
    """A rule as a torch function. `torch.autograd.Function` fixes the methods' signatures."""

    @staticmethod
    def forward(matrix: Any, rule: Rule) -> Any:
        """Return f. The tensor is detached, so that gpugbs takes it as plain numbers."""
        return rule(matrix.detach())

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, Rule], _: Any) -> None:
        """Keep the rule and the matrix for `backward` and `jvp`. Neither needs the output."""
        matrix, context.rule = inputs
        context.save_for_backward(matrix)
        context.save_for_forward(matrix)

    @staticmethod
    def backward(context: Any, slopes: Any) -> tuple[Any, None]:
        """Return the gradient by the matrix, and None for the rule, which has no gradient.

        `slopes` is the gradient of the caller's loss by the values of f, and has their shape. The
        result is slopes·conj(f′), which is torch's convention, or its real part for real input.
        """
        (matrix,), rule = context.saved_tensors, context.rule
        pulled = slopes[..., None, None] * applied(rule.derived(matrix.shape[-1]), matrix).conj()
        # Add up what all values of one matrix contribute. Their axes lie between the stack's and
        # the last two. If there are none the sum is skipped, since torch takes () for all axes.
        if rule.shape:
            pulled = pulled.sum(tuple(range(matrix.ndim - 2, pulled.ndim - 2)))
        return pulled if matrix.is_complex() else pulled.real, None

    @staticmethod
    def jvp(context: Any, tangent: Any, _: None) -> Any:
        """Return the change Σᵢⱼ f′ᵢⱼ·dAᵢⱼ of the values for the matrix's change dA = `tangent`."""
        (matrix,), rule = context.saved_tensors, context.rule
        # `pushed` takes that sum over the last two axes of f′, for each of the rule's values.
        return rule.pushed(applied(rule.derived(matrix.shape[-1]), matrix), tangent)

    @staticmethod
    def vmap(_: Any, axes: tuple[int, None], matrix: Any, rule: Rule) -> tuple[Any, int]:
        """Map over an axis by moving it to the front, since a rule takes stacks of matrices.

        `axes` gives the mapped axis of each argument. The 0 tells torch where that axis lies in the
        result.
        """
        return applied(rule, matrix.movedim(axes[0], 0)), 0


# torch looks this signature up in every call, which takes as long as a hafnian of 16 rows.
# `inspect.signature` returns a stored `__signature__` at once, so one is stored here.
vars(_Applied.forward)["__signature__"] = inspect.signature(_Applied.forward)


def applied(rule: Rule, matrix: Any) -> Any:
    """Return the rule's value for a tensor, in such a way that torch can differentiate it."""
    # `torch.compile` must leave gpugbs's own code as it is, and not try to trace it.
    if torch.compiler.is_compiling():
        return torch.compiler.disable(_Applied.apply)(matrix, rule)
    return _Applied.apply(matrix, rule)


def constant(array: Any) -> Any:
    """Return the same numbers, which torch treats as having no derivative."""
    return array.detach()
