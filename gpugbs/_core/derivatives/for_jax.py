"""Hand a `Rule` to JAX, for both modes of differentiation, `jit` and `vmap`.

A rule (`rule.py`) is a holomorphic function of a stack of square matrices, with its partial
derivatives. JAX is told only the forward mode. That is linear in the tangent, so JAX gets the
reverse mode by transposing it.

`rule.value` computes the function, and may return a numpy array. Calling the rule itself also
converts that to an array of JAX. `rule.shape` is the shape of one matrix's value, which is () for a
single number.
"""

from functools import partial
from typing import Any

import jax
import numpy as np

from gpugbs._core.arrays import complex_type
from gpugbs._core.derivatives.rule import Rule
from gpugbs._core.errors import CapacityError, DeviceError, notify


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def applied(rule: Rule, matrix: Any) -> Any:
    """Return the rule's value for matrices … × n × n, as … × `rule.shape`.

    While JAX traces, the matrix is a placeholder whose numbers gpugbs cannot read. The call is then
    deferred to a callback on the host, whose result's shape and type must be declared beforehand.
    """
    if not isinstance(matrix, jax.core.Tracer):
        return rule(matrix)
    # The type is complex128 if JAX has 64-bit numbers switched on, and otherwise complex64.
    result = jax.ShapeDtypeStruct((*matrix.shape[:-2], *rule.shape), complex_type(matrix))
    callback = partial(_on_host, rule, result.dtype)
    # Under `vmap` the callback is called once, with the mapped axis as one more axis of the stack.
    return jax.pure_callback(callback, result, matrix, vmap_method="broadcast_all")


@applied.defjvp
def _with_tangent(rule: Rule, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    """Return the values, and their change when the matrix changes by the tangent.

    JAX calls this to differentiate `applied`. `primals` holds the matrix, and `tangents` its
    change. The values of the rule `derived` are the partial derivatives, and `pushed` multiplies
    those by the tangent and sums over the matrix's entries.
    """
    (matrix,), (tangent,) = primals, tangents
    # The derived rule is given n, since the shape of its values is `rule.shape` × n × n.
    derived = rule.derived(matrix.shape[-1])
    values, jacobian = applied(rule, matrix), applied(derived, matrix)
    # Where a value was refused and is NaN, so is its derivative. Adding 0·value does that, since
    # 0·NaN is NaN, and it changes nothing where the value is finite.
    return values, rule.pushed(jacobian + 0 * values[..., None, None], tangent)


def _on_host(rule: Rule, dtype: Any, matrix: Any) -> Any:
    """Compute within a compiled program. That may not raise, so a refusal is a warning and NaN."""
    try:
        return np.asarray(rule.value(np.asarray(matrix)), dtype)
    except (ValueError, CapacityError, DeviceError) as error:
        notify(f"{rule.name} gives NaN, since JAX's jit and vmap allow no errors: {error}")
        return np.full((*matrix.shape[:-2], *rule.shape), np.nan, dtype)


def constant(array: Any) -> Any:
    """Return the same numbers, which JAX treats as having no derivative."""
    return jax.lax.stop_gradient(array)
