"""Hand a `Rule` to JAX, for both modes of differentiation, `jit` and `vmap`."""

from functools import partial
from typing import Any

import jax
import numpy as np

from gpugbs._core.arrays import complex_type
from gpugbs._core.derivatives.rule import Rule
from gpugbs._core.errors import CapacityError, DeviceError, notify


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def applied(rule: Rule, matrix: Any) -> Any:
    """Return the rule's value. While JAX traces, the call is deferred to a callback on the host."""
    if not isinstance(matrix, jax.core.Tracer):
        return rule(matrix)
    result = jax.ShapeDtypeStruct((*matrix.shape[:-2], *rule.shape), complex_type(matrix))
    callback = partial(_on_host, rule, result.dtype)
    return jax.pure_callback(callback, result, matrix, vmap_method="broadcast_all")


@applied.defjvp
def _with_tangent(rule: Rule, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    """Return the values, and their change when the matrix changes by the tangent."""
    (matrix,), (tangent,) = primals, tangents
    derived = rule.derived(matrix.shape[-1])
    values, jacobian = applied(rule, matrix), applied(derived, matrix)
    # Where a value was refused and is NaN, so is its derivative.
    return values, rule.pushed(jacobian + 0 * values[..., None, None], tangent)


def _on_host(rule: Rule, dtype: Any, matrix: Any) -> Any:
    """Compute within a compiled program. That may not raise, so a refusal is a warning and NaN."""
    try:
        return np.asarray(rule.value(np.asarray(matrix)), dtype)
    except (ValueError, CapacityError, DeviceError) as error:
        notify(f"{rule.name} gives NaN, since JAX's jit and vmap allow no errors: {error}")
        return np.full((*matrix.shape[:-2], *rule.shape), np.nan, dtype)


def constant(array: Any) -> Any:
    return jax.lax.stop_gradient(array)
