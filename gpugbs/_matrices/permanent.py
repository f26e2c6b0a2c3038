"""The public function for permanents, and the choice of its algorithm.

Algorithm                 File          It is taken for
Expansion along a row     expansion.py  one matrix of up to 10 rows
Glynn's formula           glynn.py      any other matrix or block, if that is quick
A product over blocks     blocks.py     triangular blocks, above 18 rows or if a value is in doubt
Integers that wrap around whole.py      the last digits of one matrix of real whole numbers
Arithmetic modulo primes  exact.py      a value in doubt, of up to 16 rows
A bipartite hafnian       dispatch.py   larger values in doubt, and those that take long

A value is *in doubt* if its terms cancel so heavily that rounding may have spoilt its first six
digits. Values are passed around as mantissas and powers of two, since they may lie beyond the range
of a double. One such pair is a `Scaled`. WHOLE_LIMIT is 2⁵³, up to which a double holds every whole
number, and MAX_WHOLE_ROWS is the largest matrix that is promised an exact value.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpugbs._backends.tasks.digits import MAX_WHOLE_ROWS, WHOLE_LIMIT
from gpugbs._backends.tasks.permanent import MAX_PERMANENT, Permanents
from gpugbs._backends.tasks.stacks import MOST_PERMANENT_ROWS_ON_GPU, Settle
from gpugbs._core import checks
from gpugbs._core.derivatives import is_traced
from gpugbs._core.errors import CapacityError, explains_memory_errors
from gpugbs._core.types import Array
from gpugbs._matrices import expansion
from gpugbs._matrices.blocks import may_have_blocks, triangular_blocks
from gpugbs._matrices.dispatch import Hafnian
from gpugbs._matrices.entry import evaluate
from gpugbs._matrices.exact import exact_permanents
from gpugbs._matrices.glynn import Glynn, LongPermanent
from gpugbs._matrices.gradients import differentiable
from gpugbs._matrices.gradients.minors import permanent_gradients
from gpugbs._matrices.scaled import Scaled
from gpugbs._matrices.surveyed import complex_stack
from gpugbs._matrices.sweeps import Machine
from gpugbs._matrices.whole import whole_permanent

# The next three limits are rough, and only choose among the algorithms.
# Up to so many complex multiply-adds, Glynn's formula takes less time than a search for structure.
_PLAIN_WORK = 4e7
# Up to so many rows, the same holds for Glynn's formula in exact arithmetic.
_MOST_PLAIN_ROWS = 16
# Up to so many rows, a permanent takes less time than a search for its blocks.
_MOST_UNSPLIT_ROWS = 18
# A stack is taken in pieces of about so many entries, or 32 MiB, which bounds the memory of its
# scaled copies. The number is chosen.
_ENTRIES_AT_ONCE = 1 << 21


# The decorator turns a bare MemoryError into a CapacityError with an explanation.
@explains_memory_errors
def permanent(matrix: Any, *, device: str = "auto") -> Any:
    """The permanent of an n × n matrix, or of each matrix in a stack … × n × n.

    Per A = Σ ∏ A[i, σ(i)], over all permutations σ. A large matrix that can be permuted to
    triangular blocks takes only as long as those blocks do.

    A value has at least six digits, however heavily its terms cancel. The exception is one that is
    zero by interference, which comes out as zero or as rounding noise. One matrix of whole numbers
    with up to 24 rows gets its exact value, if that is below 2⁵³.

    torch and JAX can differentiate it once, also under `vmap` and `jit`. A matrix without structure
    is refused if it would take over a day, which allows about 45 rows on two cores.

    Args:
        matrix: anything that numpy can read, or an array of CuPy, torch or JAX on any device.
        device: "auto", "cpu", "cuda", "cuda:1" or "cuda:0,1".

    Returns:
        A complex number, or a complex128 numpy array for a stack. An array of CuPy, torch or JAX
        gives one of the same kind on the same device, which is complex64 for JAX without x64.

    Raises:
        CapacityError: if a value is too costly to find to six digits, or no double can hold it.

    >>> gpugbs.permanent([[1, 2], [3, 4]])
    (10+0j)
    >>> gpugbs.permanent(np.ones((2, 3, 3)))
    array([6.+0.j, 6.+0.j])
    """
    function = Permanent(checks.device("device", device))
    # torch or JAX may be recording this call in order to differentiate it. Either way, the value
    # comes from `evaluate`, which checks the matrix and tries `at_once`, `settling` and `scaled`.
    if is_traced(matrix):
        return differentiable(function, permanent_gradients, matrix)
    return evaluate(function, matrix)


@dataclass(slots=True)
class Permanent:
    """The permanent of matrices, as a `MatrixFunction` of `entry.py`.

    That protocol states the contracts of the members. `promises_digits` says whether the values
    must be right to six digits, and a `Machine` holds the user's choice of device, memory and
    precision.
    """

    name: ClassVar[str] = "permanent"

    device: str

    @property
    def promises_digits(self) -> bool:
        """This is always so, since permanents are computed only in double precision."""
        return True

    @property
    def machine(self) -> Machine:
        return Machine(self.device)

    def on_cpu(self) -> "Permanent":
        return Permanent("cpu")

    def settling(self, n: int) -> Settle | None:
        """Return the task by which a GPU takes a stack of n × n matrices, if it can.

        The GPU adds up Glynn's formula and judges the digits itself. It leaves a matrix to `scaled`
        if the value is in doubt, or if the matrix is large and has a structure.
        """
        return Settle(Permanents()) if n <= MOST_PERMANENT_ROWS_ON_GPU else None

    def at_once(self, matrix: Array) -> complex | None:
        """Return one tiny permanent from a single call on the CPU, or None if it needs `scaled`."""
        # HOST lists the devices that leave a tiny job to the CPU, which are "auto" and "cpu".
        if len(matrix) <= expansion.MOST_PERMANENT_ROWS and self.device in expansion.HOST:
            return expansion.small_permanent(matrix)
        return None

    def scaled(self, array: Array) -> tuple[Array, Array]:
        """Return the permanents of an array … × n × n, as mantissas and powers of two."""
        n, count = array.shape[-1], math.prod(array.shape[:-2])
        # The empty matrix has the permanent 1.
        if not array.size:
            return np.ones(count, dtype=complex), np.zeros(count, dtype=np.int64)
        # `complex_stack` gives a contiguous complex array of count × n × n.
        stack, step = complex_stack(array), max(1, _ENTRIES_AT_ONCE // n**2)
        # Counting the finite entries is only a quick test. `checks.finite` then raises the error
        # for the user.
        if np.count_nonzero(np.isfinite(stack)) < stack.size:
            checks.finite("matrix", stack.reshape(array.shape))
        if count <= step:
            return _scaled(stack, self.device, is_alone=count == 1)
        pieces = [
            _scaled(stack[at : at + step], self.device, is_alone=False)
            for at in range(0, count, step)
        ]
        mantissas, exponents = map(np.concatenate, zip(*pieces, strict=True))
        return mantissas, exponents


def _scaled(stack: Array, device: str, is_alone: bool) -> tuple[Array, Array]:
    """Return each permanent as a mantissa and a power of two, from its blocks if it has several.

    `is_alone` says that the user has given a single matrix, which is promised an exact value if its
    entries are whole numbers.
    """
    # A small matrix has its blocks sought only if it is alone and its value turns out in doubt.
    if stack.shape[1] <= _MOST_UNSPLIT_ROWS:
        return _unsplit(stack, device, is_alone, may_split=is_alone)
    # `may_have_blocks` is a quick test of the zeros. Its False is certain, but its True is not.
    if not (split := [at for at in range(len(stack)) if may_have_blocks(stack[at])]):
        return _unsplit(stack, device, is_alone)
    mantissas, exponents = np.empty(len(stack), dtype=complex), np.empty(len(stack), dtype=np.int64)
    for at in split:
        mantissas[at], exponents[at] = _by_blocks(stack[at], device, is_alone)
    if len(rest := np.setdiff1d(np.arange(len(stack)), split)):
        mantissas[rest], exponents[rest] = _unsplit(stack[rest], device, is_alone)
    return mantissas, exponents


def _by_blocks(matrix: Array, device: str, is_alone: bool) -> Scaled:
    """Multiply the blocks' permanents, the small ones first, since a zero spares the others."""
    # With its rows and columns permuted, the matrix has only zeros on one side of the blocks on its
    # diagonal. A term that left those blocks would meet a zero, so the permanent is their product.
    # There is a stack of blocks for each size, or None if the zeros leave the permanent no term.
    if (stacks := triangular_blocks(matrix)) is None:
        return Scaled(0j, 0)
    product = Scaled(1 + 0j, 0)
    for blocks in stacks:
        if product.mantissa:
            mantissas, exponents = _unsplit(np.ascontiguousarray(blocks), device, is_alone)
            for factor in map(Scaled, mantissas.tolist(), exponents.tolist()):
                product = product.times(factor)
    return product


def _unsplit(
    stack: Array, device: str, wants_whole: bool, may_split: bool = False
) -> tuple[Array, Array]:
    """Take Glynn's formula where it is quick, and compute again what it leaves in doubt.

    If `wants_whole`, a matrix of whole numbers gets its exact value wherever a double can hold it.
    If `may_split`, the stack is a single matrix whose blocks have not been sought yet.

    Three flags are kept for each matrix. `glynn.is_whole` says that its entries are whole numbers,
    `is_sound` that its estimated error leaves enough digits, and `is_exact` that it is whole and
    its error is below ½, so that `glynn.round` has made its value exact, in place.
    """
    count, n, _ = stack.shape
    # Glynn's formula takes no more rows, since its terms are numbered in 64 bits.
    if n > MAX_PERMANENT:
        return _with_care(stack, device)
    glynn = Glynn(stack)
    wants_whole = wants_whole and n <= MAX_WHOLE_ROWS and any(glynn.is_whole)
    if glynn.work <= count * _PLAIN_WORK:
        mantissas, exponents, is_sound = sums = glynn.sums(device)
        if not wants_whole and np.count_nonzero(is_sound) == count:
            return mantissas, exponents
        is_exact = glynn.round(sums)
        if np.count_nonzero(is_exact) == count:
            return mantissas, exponents
        if may_split and not is_sound[0] and may_have_blocks(stack[0]):
            mantissas[0], exponents[0] = _by_blocks(stack[0], device, is_alone=True)
            return mantissas, exponents
        if len(rows := np.flatnonzero(~(is_sound | is_exact))):
            mantissas[rows], exponents[rows] = _with_care(stack[rows], device)
    else:
        (mantissas, exponents), is_exact = _with_care(stack, device), np.zeros(count, dtype=bool)
    for at in np.flatnonzero(glynn.is_whole & ~is_exact) if wants_whole else ():
        mantissas[at], exponents[at] = _made_exact(stack[at], Scaled(mantissas[at], exponents[at]))
    return mantissas, exponents


def _made_exact(matrix: Array, estimate: Scaled) -> Scaled:
    """Given six digits of a permanent of whole numbers, return all if a double can hold them."""
    # The 2 is a margin for the estimate's own error, and for the two parts of a complex value.
    # `log_size` is the natural logarithm of the modulus.
    if estimate.log_size > math.log(2 * WHOLE_LIMIT):
        return estimate
    # The quicker `whole_permanent` takes only real entries.
    if matrix.imag.any():
        (mantissa,), (exponent,) = exact_permanents(matrix[None])
        return Scaled(mantissa, exponent)
    # `whole_permanent` finds the last 64 − n binary digits for n rows, with integers that wrap
    # around, and takes the leading ones from the estimate. For 24 rows and a value below 2⁵⁴ those
    # are at most 14, which six decimal digits cover.
    near = math.ldexp(estimate.mantissa.real, int(estimate.exponent))
    return Scaled(complex(whole_permanent(matrix.real, near)), 0)


def _with_care(stack: Array, device: str) -> tuple[Array, Array]:
    """Compute permanents for which Glynn's formula is slow or in doubt.

    Small ones take exact arithmetic. Large ones are treated as hafnians, whose code looks for a
    structure that makes them quick. Without one it returns to Glynn's formula, and it takes exact
    arithmetic if the digits are lost.
    """
    if (n := stack.shape[1]) <= _MOST_PLAIN_ROWS:
        return exact_permanents(stack)
    # Per A is the hafnian of [[0, A], [Aᵀ, 0]].
    whole = np.zeros((len(stack), 2 * n, 2 * n), dtype=complex)
    whole[:, :n, n:], whole[:, n:, :n] = stack, stack.swapaxes(1, 2)
    try:
        return Hafnian(has_loops=False, machine=Machine(device)).scaled(whole)
    # This refusal says that Glynn's formula would take too long, and already speaks of a permanent.
    # Any other speaks of a hafnian, which the user has not asked for, and so it is given an
    # introduction.
    except LongPermanent:
        raise
    except CapacityError as error:
        cause = "has no structure that makes it quick, or cancels too heavily for that"
        raise CapacityError(f"a permanent of size {n} {cause}, and {error}") from None
