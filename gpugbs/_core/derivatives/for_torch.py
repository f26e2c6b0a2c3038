"""Hand a `Rule` to torch, for `backward` and for the transforms of `torch.func`."""

import math
from typing import Any

import torch

from gpugbs._core.derivatives.rule import Rule


class _Applied(torch.autograd.Function):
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
        jacobian = applied(rule.derived(rows := matrix.shape[-1]), matrix)
        stack, size = matrix.shape[:-2], math.prod(rule.shape)
        rows_of_slopes = slopes.conj().reshape(*stack, 1, size)
        pulled = (rows_of_slopes @ jacobian.reshape(*stack, size, rows**2)).reshape(matrix.shape)
        return (pulled.conj() if matrix.is_complex() else pulled.real).to(matrix.dtype), None

    @staticmethod
    def jvp(context: Any, tangent: Any, _: None) -> Any:
        (matrix,), rule = context.saved_tensors, context.rule
        return rule.pushed(applied(rule.derived(matrix.shape[-1]), matrix), tangent)

    @staticmethod
    def vmap(_: Any, axes: tuple[int, None], matrix: Any, rule: Rule) -> tuple[Any, int]:
        return applied(rule, matrix.movedim(axes[0], 0)), 0


def applied(rule: Rule, matrix: Any) -> Any:
    if torch.compiler.is_compiling():  # which must leave gpugbs's own code as it is
        return torch.compiler.disable(_Applied.apply)(matrix, rule)
    return _Applied.apply(matrix, rule)


def constant(array: Any) -> Any:
    return array.detach()
