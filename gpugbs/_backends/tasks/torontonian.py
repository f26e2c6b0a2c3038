"""The task of summing a torontonian, which gives the probability that some modes all click.

A Gaussian state is given by its excess over the vacuum, X = (cov − I)/2 at ħ = 2, and by its centre
d, which is half of its mean. The sum runs over all subsets S of the modes:

    Σ_S (−1)^|S|·exp(−d_Sᵀ·(I + X_S)⁻¹·d_S)/√det(I + X_S)

Without its sign, a term is the probability that the modes of S are all dark, so this is inclusion
and exclusion. Each term comes from a Cholesky decomposition. The subsets are visited depth first,
so that they share its steps. Most terms then need only the last few steps, on tiny matrices. So a
term takes about 35 operations however many modes there are, and the memory is polynomial.

To work in parallel, the modes are divided into *outer* ones, which have the highest indices, and
*inner* ones. An *item* is one matrix with one subset of its outer modes. A *lane* (a SIMD lane or a
GPU thread) takes an item, and runs through all subsets of the inner modes.

A matrix is stored as its lower triangle, row by row. Row and column 0 border it with d, so that
elimination accumulates the exponent in the corner (0, 0). Mode t has the indices 2t + 1 and 2t + 2,
so eliminating it leaves the triangle before them.

A `Task` describes a job for the CPU or a GPU, and its `family` names their modules that carry it
out. `Rows` are its data, with a row for each state. A second task, `DarkSums`, adds up the same
terms without their signs, for each size of S.

The terms can be near 1 while their sum is tiny, so very many digits may cancel. A number is
therefore held in `width` doubles, its *limbs*. Width 1 is plain double precision, width 2 is
`DOUBLE_DOUBLE`, and wider numbers are in fixed point. The wide formats have no built-in exp, so it
is summed as a series.
"""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpugbs._backends.tasks import widths
from gpugbs._backends.tasks.task import Rows, Task
from gpugbs._backends.tasks.widths import HALF, ONE, RECIPROCALS, SHRINK
from gpugbs._core.types import Array

TERM_OPERATIONS = 35  # an estimate of the arithmetic operations that one term takes, on average
# This is the largest argument for which exp is summed as a Taylor series. It is a choice: a smaller
# one would take fewer terms and more squarings.
_SERIES_RANGE = 2.0**-4


@dataclass(frozen=True)
class Torontonian(Task):
    """The task of summing the torontonian of each state in a `StateStack`."""

    family = "torontonian"

    width: int  # the number of doubles, or *limbs*, in one number; see `widths.py`


@dataclass
class StateStack(Rows):
    """Gaussian states with equally many modes, with their quadratures ordered x₁, p₁, x₂, …."""

    excess: Array  # X, as states × quadratures × quadratures
    centre: Array  # d, as states × quadratures

    def __post_init__(self) -> None:
        # These receive the results: the probability that all modes click, and the sum of the same
        # terms without their signs, from which the caller bounds the rounding error.
        self.chances, self.sizes = np.empty((2, len(self.centre)))


@dataclass(frozen=True)
class DarkSums(Task):
    """The task of adding up a torontonian's unsigned terms, separately for each size of subset.

    The probability of each number of clicks follows from these sums, by inclusion and exclusion.
    Only the CPU has this task.
    """

    family = "dark_sums"

    width: int


@dataclass
class SumsBySize(StateStack):
    """The data of `DarkSums`: exactly one state, and a result for each size of subset."""

    sums: list[Fraction] = field(default_factory=list)  # the results, with all their digits


class Sums(NamedTuple):
    """A stack's torontonians, laid out for the lanes of a device."""

    # This is X bordered by d, as packed triangles. A lane adds I in its wide format, so that a
    # small X keeps its digits.
    matrices: Array
    outer: int  # the number of modes whose subsets go to different lanes
    inner: int  # the number of modes whose subsets one lane runs through
    displaced: bool  # whether any d is not zero. If none is, the exponentials are skipped.
    terms: int  # the highest power in the Taylor series of exp
    squarings: int  # exp(b) is computed as exp(b/2^squarings), squared this many times
    results: Array  # the limbs of each item's or group's sum, which the back end fills in
    sizes: Array  # the same sums without their signs
    constants: Array  # numbers × limbs: the values that a lane's memory begins with
    # The index of the running sum in a lane's memory. After it come the sum without signs, one
    # pivot's inverse root, one term, and one column of the Cholesky factor.
    total: int
    # A *slot* holds a partly eliminated matrix: the product of its pivots' inverse roots, and then
    # the remaining triangle. These are the indices of one slot for each inner mode, of the root
    # slot that an item's whole matrix is loaded into, and of the end of the slots.
    slots: Array


def _operations(outer: int, inner: int) -> float:
    """Estimate the number of arithmetic operations for one item.

    Loading its matrix and eliminating each outer mode take a time that grows with the square of the
    modes, for which 30 and 3 are empirical weights. Then come the terms of its 2^inner subsets.
    """
    return (3 * outer + 30) * (outer + inner) ** 2 + TERM_OPERATIONS * 2.0**inner


def _outer_modes(count: int, modes: int, lanes: int, most_inner: int) -> int:
    """Choose the number of outer modes that finishes `count` matrices soonest.

    More outer modes give more items to fill the lanes with, but each item repeats their steps.

    There are count·2^outer items, which go through the device in rounds of `lanes`. A lane may get
    at most `most_inner` inner modes.
    """
    return min(
        range(max(0, modes - most_inner), modes + 1),
        key=lambda outer: math.ceil((count << outer) / lanes) * _operations(outer, modes - outer),
    )


@lru_cache(maxsize=64)
def _constants(width: int, squarings: int, terms: int) -> Array:
    """Return the limbs of the numbers that begin a lane's memory, as `widths.py` lists them.

    They are 0, 1 and ½, the factor 2^−squarings, three temporaries, and then 1/n! up to
    n = `terms`. ONE, HALF and SHRINK are the places of 1, ½ and that factor, and RECIPROCALS is
    the place of 1/0!. `encode` splits a fraction into its limbs.
    """
    values = [Fraction(0)] * RECIPROCALS
    values += [Fraction(1, math.factorial(n)) for n in range(terms + 1)]
    values[ONE], values[HALF] = Fraction(1), Fraction(1, 2)
    values[SHRINK] = Fraction(1, 2**squarings)
    return np.array([widths.encode(value, width) for value in values])


def plan(stack: StateStack, width: int, lanes: int, most_inner: int) -> Sums:
    """Lay out the sums for a device that takes `lanes` items at once.

    Each lane takes the steps of its outer modes itself, and gets at most `most_inner` inner ones.
    """
    count, quadratures = stack.centre.shape
    return lay_out(stack, width, _outer_modes(count, quadratures // 2, lanes, most_inner))


def lay_out(stack: StateStack, width: int, outer: int, group: int = 1) -> Sums:
    """Lay out the sums with so many outer modes. Every `group` items will give one result.

    A GPU has groups because the threads of a warp add their items up among themselves.
    """
    excess, centre = stack.excess, stack.centre
    count, modes = len(centre), centre.shape[1] // 2
    bordered = np.pad(excess, ((0, 0), (1, 0), (1, 0)))
    bordered[:, 1:, 0] = centre
    largest = 2 * float((centre**2).sum(axis=1).max())  # no exponent is larger, as I + X ≥ I/2
    # Halve the largest exponent until it is in the series' range. A double has 53 bits, and a limb
    # of the wider formats, which are in fixed point, has LIMB_BITS.
    squarings, terms = math.ceil(math.log2(max(largest / _SERIES_RANGE, 1))), 2
    bits = 53 * width if width <= widths.DOUBLE_DOUBLE else widths.LIMB_BITS * width
    # Lengthen the series until its last term, range^terms/terms!, is below the precision of this
    # width. Without a displacement no exponential is taken.
    while largest and math.log2(math.factorial(terms)) - terms * math.log2(_SERIES_RANGE) < bits:
        terms += 1
    constants = _constants(width, squarings, terms)
    # A mode has two pivots. Its slot also holds the triangle after the first, which has one more
    # row than that after the second. So the slot of mode t has 2t + 2 rows, and the root slot has
    # all of them. A slot of n rows holds one factor and n·(n + 1)/2 entries.
    rows = [*(2 * mode + 2 for mode in range(modes - outer)), 2 * modes + 1]
    # The slots follow the constants, the four numbers from `Sums.total` on, and a column of
    # 2·modes + 1 numbers.
    slots = np.cumsum([len(constants) + 2 * modes + 5, *(1 + n * (n + 1) // 2 for n in rows)])
    results, sizes = np.empty((2, (count << outer) // group, width))
    lower = np.tril_indices(2 * modes + 1)
    matrices = np.ascontiguousarray(bordered[:, lower[0], lower[1]])
    series = largest > 0, terms, squarings
    return Sums(
        matrices, outer, modes - outer, *series, results, sizes, constants, len(constants), slots
    )


def add_up(sums: Sums, stack: StateStack) -> None:
    """Add up the results of each state's items, rounding only once, and store them in `stack`."""
    # `values` has each limb's place value. Those are powers of two, so the products are exact, and
    # `fsum` adds them without error however much they cancel.
    count, values = len(sums.matrices), widths.limb_values(sums.results.shape[1])
    exact = [math.fsum(row) for row in (sums.results * values).reshape(count, -1).tolist()]
    stack.chances[:], stack.sizes[:] = exact, (sums.sizes @ values).reshape(count, -1).sum(axis=1)
