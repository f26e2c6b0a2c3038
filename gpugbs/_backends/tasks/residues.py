"""The tasks of finding hafnians and permanents of whole numbers exactly, modulo many primes.

Each task is the plain form of an algorithm that also exists in floating point. It reads a list of
*entries*, in an order of its own. Only the CPU does these tasks, since few values need them.
"""

from dataclasses import dataclass

from gpugbs._backends.tasks import counting
from gpugbs._backends.tasks.task import Rows, Shared, Task
from gpugbs._core.types import Array

PRIME_BITS = 44  # so that a double holds the sum of a hundred residues, and FMA their products


@dataclass(frozen=True, eq=False)
class Moduli(Shared):
    """The primes p. Beside each is the root of −1 modulo p that takes the place of i."""

    primes: Array
    roots: Array


@dataclass
class WholeEntries(Rows):
    """The real and the imaginary part of each entry are mantissa·2^shift."""

    mantissas: Array  # float64, matrices × entries × 2: whole numbers below 2⁵³
    shifts: Array  # int64, of the same shape, and not negative
    residues: Array  # float64, matrices × moduli, for the results


class ResidueTask(Task):
    """An algorithm that fills in the residues of `WholeEntries` for the given `Moduli`."""

    family = "residues"

    @property
    def work(self) -> float:
        """The work for one matrix and one modulus."""
        raise NotImplementedError

    @property
    def numbers(self) -> float:
        """The residues that the tables hold, for one matrix and one modulus."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class GlynnResidues(ResidueTask):
    """Glynn's sum, which is 2ⁿ⁻¹ times the permanent. The entries are the distinct rows."""

    copies: tuple[int, ...]  # of each row

    @property
    def work(self) -> float:
        terms = counting.table_size((self.copies[0] - 1, *self.copies[1:]))
        return 0.6 * (sum(self.copies) + 8) * float(terms)

    @property
    def numbers(self) -> float:
        return 2 * sum(self.copies) + 4


@dataclass(frozen=True, eq=False)
class SweepResidues(ResidueTask):
    """The sweep of docs/sweep.md. The entries are the weights between the kinds of vertex.

    The last kind is ⋆, whose edges are the loops.
    """

    classes: tuple[tuple[int, int, int], ...]  # as `counting.pair_up` gives them
    kinds: int
    has_loops: bool

    @property
    def counts(self) -> counting.Counts:
        return tuple(count for _, _, count in self.classes)

    @property
    def subsets(self) -> int:
        """The subsets that have cofactors, which are those that lack a pair of the last class."""
        return counting.table_size((*self.counts[:-1], self.counts[-1] - 1))

    @property
    def work(self) -> float:
        return 1.5 * (1 + self.has_loops) * counting.sweep_work(self.counts)

    @property
    def numbers(self) -> float:
        """A subset has two sources, and two cofactors for each class that it holds."""
        *earlier, last = self.counts
        held = sum(count / (count + 1) for count in earlier) + (last - 1) / last
        cofactors = (1 + self.has_loops) * (2 + 2 * held) * self.subsets
        return cofactors + counting.table_size(self.counts)


@dataclass(frozen=True, eq=False)
class FrontierResidues(ResidueTask):
    """The frontier of docs/structure.md.

    The neighbours of vertex v are listed[starts[v] : starts[v + 1]]. The entries are the edges in
    that order, then each vertex's edge to its own copies, and then each vertex's loop.
    """

    order: Array
    counts: Array
    starts: Array
    listed: Array
    all_tables: float  # the entries of the tables of all steps together
    largest_table: float

    @property
    def work(self) -> float:
        return (4 + len(self.listed) / len(self.order)) * self.all_tables

    @property
    def numbers(self) -> float:
        return self.largest_table
