"""Σ_S (−1)^|S|·exp(−d_Sᵀ·(I + X_S)⁻¹·d_S)/√det(I + X_S), over all subsets S of some modes.

Subsets share their Cholesky steps, depth first, so a term takes about 35 operations and the memory
is polynomial. An *item* is one matrix and one subset of its top modes. A lane takes an item, and
runs through all subsets of the other modes.

A matrix is a packed lower triangle. Index 0 borders it with d, and its corner gathers the exponent.
Mode t has the indices 2t + 1 and 2t + 2, so eliminating it leaves the triangle before them.
"""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpugbs._tasks import widths
from gpugbs._tasks.task import Rows, Task
from gpugbs._tasks.widths import HALF, ONE, RECIPROCALS, SHRINK
from gpugbs._types import Array

TERM_OPERATIONS = 35
_SERIES_RANGE = 2.0**-4


@dataclass(frozen=True)
class Torontonian(Task):
    """The sums of a `StateStack`."""

    family = "torontonian"

    width: int  # of its numbers


@dataclass
class StateStack(Rows):
    """Gaussian states of equally many modes, with the quadratures x, p of one after another."""

    excess: Array  # X
    centre: Array  # d

    def __post_init__(self) -> None:
        # The results: the chance that all modes click, and the sum of its terms without signs.
        self.chances, self.sizes = np.empty((2, len(self.centre)))


@dataclass(frozen=True)
class DarkSums(Task):
    """The same terms without their signs, added up for each size of subset. Only the CPU has it."""

    family = "dark_sums"

    width: int


@dataclass
class SumsBySize(StateStack):
    """A stack of one state."""

    sums: list[Fraction] = field(default_factory=list)  # the results, with all their digits


class Sums(NamedTuple):
    """A stack's torontonians, laid out for the lanes of a device."""

    matrices: Array  # X bordered by d, as packed triangles
    outer: int  # the top modes, whose subsets go to different lanes
    inner: int
    displaced: bool
    terms: int  # of the exponential's series
    squarings: int
    results: Array  # items × limbs, for the back end to fill
    sizes: Array  # the same sums without their signs
    constants: Array  # the numbers that a lane's memory begins with, × limbs
    # The places of the other numbers:
    total: int  # then the unsigned total, a root, a term, and a column
    slots: Array  # for each inner mode and then for the root: the product of roots, then a triangle


def operations(outer: int, inner: int) -> float:
    """The arithmetic operations for one item."""
    return (3 * outer + 30) * (outer + inner) ** 2 + TERM_OPERATIONS * 2.0**inner


def _outer_modes(count: int, modes: int, lanes: int, most_inner: int) -> int:
    """How many top modes fill the lanes best, given that each lane repeats their steps."""
    return min(
        range(max(0, modes - most_inner), modes + 1),
        key=lambda outer: math.ceil((count << outer) / lanes) * operations(outer, modes - outer),
    )


def _constants(width: int, squarings: int, terms: int) -> Array:
    values = [Fraction(0)] * RECIPROCALS
    values += [Fraction(1, math.factorial(n)) for n in range(terms + 1)]
    values[ONE], values[HALF] = Fraction(1), Fraction(1, 2)
    values[SHRINK] = Fraction(1, 2**squarings)
    return np.array([widths.encode(value, width) for value in values])


def plan(stack: StateStack, width: int, lanes: int, most_inner: int) -> Sums:
    """Lay out the sums for a device that takes so many items at once."""
    excess, centre = stack.excess, stack.centre
    count, modes = len(centre), centre.shape[1] // 2
    bordered = np.pad(excess, ((0, 0), (1, 0), (1, 0)))
    bordered[:, 1:, 0] = centre
    largest = 2 * float((centre**2).sum(axis=1).max())  # no exponent is larger, as I + X ≥ I/2
    squarings, terms = math.ceil(math.log2(max(largest / _SERIES_RANGE, 1))), 2
    bits = 53 * width if width <= widths.DOUBLE_DOUBLE else widths.LIMB_BITS * width
    while largest and math.log2(math.factorial(terms)) - terms * math.log2(_SERIES_RANGE) < bits:
        terms += 1
    constants = _constants(width, squarings, terms)
    outer = _outer_modes(count, modes, lanes, most_inner)
    # A slot holds a mode's first step too, which leaves one more row.
    rows = [*(2 * mode + 2 for mode in range(modes - outer)), 2 * modes + 1]
    slots = np.cumsum([len(constants) + 2 * modes + 5, *(1 + n * (n + 1) // 2 for n in rows)])
    results, sizes = np.empty((2, count << outer, width))
    lower = np.tril_indices(2 * modes + 1)
    matrices = np.ascontiguousarray(bordered[:, lower[0], lower[1]])
    series = largest > 0, terms, squarings
    return Sums(
        matrices, outer, modes - outer, *series, results, sizes, constants, len(constants), slots
    )


def add_up(sums: Sums, stack: StateStack) -> None:
    """Fill in each state's results from those of its items."""
    count, values = len(sums.matrices), widths.limb_values(sums.results.shape[1])
    exact = [math.fsum(row) for row in (sums.results * values).reshape(count, -1).tolist()]
    stack.chances[:], stack.sizes[:] = exact, (sums.sizes @ values).reshape(count, -1).sum(axis=1)
