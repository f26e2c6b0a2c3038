"""Let torch and JAX differentiate a function of a matrix that gpugbs computes by itself.

Such a function is described by a `Rule`, which computes its value and its derivatives. The function
is holomorphic, so one array of partial derivatives serves forward and reverse mode, and real and
complex input. `for_torch.py` and `for_jax.py` hand a rule to their framework. Each is imported only
when one of its arrays arrives.
"""

import importlib
import sys
from typing import Any

import numpy as np

from gpugbs._core.derivatives.rule import Rule as Rule


def is_traced(array: Any) -> bool:
    """Tell whether a framework may be recording what happens to this array.

    That is so for every torch tensor, and for a JAX tracer, which stands in for an array under
    `grad`, `jit` or `vmap`. A framework that has not been imported can have made no array, so it is
    only looked up in `sys.modules`, which saves a slow import.
    """
    # The usual case is answered first, for speed.
    if type(array) is np.ndarray:
        return False
    jax = sys.modules.get("jax")
    return _is_tensor(array) or (jax is not None and isinstance(array, jax.core.Tracer))


def _is_tensor(array: Any) -> bool:
    """Tell whether this is a torch tensor, in a way that `torch.compile` can follow."""
    return "torch" in sys.modules and isinstance(array, sys.modules["torch"].Tensor)


def _bridge(array: Any) -> Any:
    """Return the module `for_torch` for a torch tensor, and `for_jax` for anything else."""
    return importlib.import_module(f"{__name__}.for_{'torch' if _is_tensor(array) else 'jax'}")


def applied(rule: Rule, matrix: Any) -> Any:
    """Return the rule's value for a torch tensor or JAX array, so that it can be differentiated."""
    return _bridge(matrix).applied(rule, matrix)


def constant(array: Any) -> Any:
    """Return the same numbers, cut off from differentiation, so that they count as constants."""
    return _bridge(array).constant(array)
