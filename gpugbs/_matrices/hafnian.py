"""The public function for hafnians. `dispatch.py` chooses the algorithm.

A `Hafnian` holds the options of a call, and computes the values. Its `Machine` is the device, the
bound on memory and the precision. `explains_memory_errors` turns a MemoryError into a CapacityError
that names the function.
"""

from functools import lru_cache
from typing import Any

from gpugbs._core import checks
from gpugbs._core.derivatives import is_traced
from gpugbs._core.errors import explains_memory_errors
from gpugbs._core.types import COMPLEX_TYPES
from gpugbs._matrices.dispatch import Hafnian
from gpugbs._matrices.entry import evaluate
from gpugbs._matrices.gradients import differentiable
from gpugbs._matrices.gradients.cofactors import hafnian_gradients
from gpugbs._matrices.sweeps import Machine


@explains_memory_errors
def hafnian(
    matrix: Any,
    *,
    loop: bool = False,
    device: str = "auto",
    precision: str = "double",
    memory: int | None = None,
) -> Any:
    """The hafnian of a symmetric n × n matrix, or of each matrix in a stack … × n × n.

    Haf A = Σ ∏ A[i, j], over all ways to divide the n indices into pairs (i, j). The function finds
    by itself where a large matrix is sparse, bipartite or of low rank, or has equal rows.

    In double precision a value has at least six digits, however heavily its terms cancel. One that
    is zero by interference comes out as zero or as rounding noise. One matrix of whole numbers with
    up to 24 rows gets its exact value, if that is below 2⁵³.

    An entry may differ from its mirror image by 10⁻⁹ of itself, or by the rounding noise of its
    rows. For anything more, pass (A + Aᵀ)/2. torch and JAX can differentiate it once, also under
    `vmap` and `jit`. The derivative by an edge is shared equally by its two entries.

    The algorithms that use structure always work in double precision. A value that cancels heavily
    is found by exact arithmetic, which for a dense matrix needs 0.8 GiB at 40 rows, and twice as
    much for every two more. Where that would take over a second, a zero by interference is returned
    as noise, typically 10⁻¹⁶ of its terms. A value counts as such a zero if the rounding of the
    entries could account for all of it. If the hafnian had to be split into a sum of smaller ones
    for lack of memory, such a value is refused instead.

    Args:
        matrix: anything that numpy can read, or an array of CuPy, torch or JAX on any device.
        loop: let a vertex be matched with itself, with its diagonal entry as the weight.
        device: "auto", "cpu", "cuda", "cuda:1" or "cuda:0,1".
        precision: "double" or "single".
        memory: the most bytes to use on each device. The default is what is free.

    Returns:
        A complex number, or a complex128 numpy array for a stack. An array of CuPy, torch or JAX
        gives one of the same kind on the same device, which is complex64 for JAX without x64.

    Raises:
        CapacityError: if a value is too costly to find to six digits, or no double can hold it.

    >>> gpugbs.hafnian(np.ones((4, 4)))  # four vertices can be paired in three ways
    (3+0j)
    >>> gpugbs.hafnian(np.ones((2, 4, 4)), loop=True)
    array([10.+0.j, 10.+0.j])
    """
    try:
        function = _function(device, memory, precision, loop)
    except TypeError:  # an option that the cache cannot hash, such as a list, still gets its check
        # `__wrapped__` is the function without its cache.
        function = _function.__wrapped__(device, memory, precision, loop)
    # torch or JAX may be recording this call in order to differentiate it. `differentiable` then
    # hands it the value, and `hafnian_gradients` for the derivatives by the entries. Otherwise
    # `evaluate` checks the matrix, runs `function` on it, and gives the result the right type and
    # shape.
    if is_traced(matrix):
        return differentiable(function, hafnian_gradients, matrix)
    return evaluate(function, matrix)


@lru_cache(maxsize=16, typed=True)
def _function(device: str, memory: int | None, precision: str, loop: bool) -> Hafnian:
    """Check the options and bundle them. Doing so in each call would add a third to a tiny hafnian.

    The cache tells types apart, so that a valid 1 does not let an invalid 1.0 pass. Its size is
    chosen. Each of the `checks` returns the option's value or refuses it, and the keys of
    COMPLEX_TYPES are the names of the precisions.
    """
    machine = Machine(
        checks.device("device", device),
        checks.memory("memory", memory),
        checks.choice("precision", precision, COMPLEX_TYPES),
    )
    return Hafnian(checks.flag("loop", loop), machine)
