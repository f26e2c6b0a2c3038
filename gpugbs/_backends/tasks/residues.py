"""The tasks of finding hafnians and permanents of whole numbers exactly, modulo many primes.

Each task is the plain form of an algorithm that also exists in floating point. It reads a list of
*entries*, in an order of its own. Only the CPU does these tasks, since few values need them.

A *residue* is what is left of a number after division by a prime. `_matrices/modular.py` chooses
the primes, and rebuilds the exact value from its residues. `_backends/cpu/residues.py` has the
code. A hafnian's *loops* are its diagonal entries, which let a vertex stay unpaired.

A `Task` describes a computation for a device, and its `family` names the module that carries it
out. Its data are a `Shared`, which is only read, and `Rows`, whose arrays have a row for each
matrix. For the counts c of some sets of equal things, `counting.table_size` is ∏(c + 1), the number
of ways to take 0 … c of each.
"""

from dataclasses import dataclass

from gpugbs._backends.tasks import counting
from gpugbs._backends.tasks.task import Rows, Shared, Task
from gpugbs._core.types import Array

# The primes lie just below 2 to this power. A double's 53 bits then hold the sum of a hundred
# residues, and a fused multiply-add recovers the rounding error of their products.
PRIME_BITS = 44


@dataclass(frozen=True, eq=False)
class Moduli(Shared):
    """The primes p. Beside each is the root s of −1 modulo p that takes the place of i.

    A *modulus* is one such pair. For complex entries each prime is listed twice, with s and −s. A
    value x + i·y then gives the two residues x ± s·y, which fix both x and y modulo p.
    """

    primes: Array
    roots: Array


@dataclass
class WholeEntries(Rows):
    """Matrices of whole numbers, in which each real and each imaginary part is mantissa·2^shift."""

    mantissas: Array  # float64, matrices × entries × 2: whole numbers below 2⁵³
    shifts: Array  # int64, of the same shape, and not negative
    residues: Array  # float64, matrices × moduli, for the results


class ResidueTask(Task):
    """An algorithm that fills in the residues of `WholeEntries` for the given `Moduli`."""

    family = "residues"

    @property
    def work(self) -> float:
        """The estimated time for one matrix and one prime, in complex multiply-adds."""
        raise NotImplementedError

    @property
    def numbers(self) -> float:
        """The memory for one matrix and one prime, as the number of residues held at once."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class GlynnResidues(ResidueTask):
    """Glynn's sum (`permanent.py`), which is 2ⁿ⁻¹ times the permanent of an n × n matrix.

    The entries are those of the distinct rows.
    """

    copies: tuple[int, ...]  # how often each distinct row occurs in the matrix

    @property
    def work(self) -> float:
        """The time in complex multiply-adds, for a sum whose terms are products over n columns.

        A row with c copies has 0 … c minus signs, but one sign of the first row is fixed. The 0.6
        for a column and the overhead of 8 columns for a term are empirical weights.
        """
        terms = counting.table_size((self.copies[0] - 1, *self.copies[1:]))
        return 0.6 * (sum(self.copies) + 8) * float(terms)

    @property
    def numbers(self) -> float:
        """The residues of the n padded column sums, and of a running total for each row.

        The columns are padded to a multiple of four, and at most n rows are distinct, so 2n + 4 is
        an upper bound.
        """
        return 2 * sum(self.copies) + 4


@dataclass(frozen=True, eq=False)
class SweepResidues(ResidueTask):
    """The sweep of docs/sweep.md. The entries are the weights between the kinds of vertex.

    The sweep puts the vertices in pairs, and goes through all subsets of those. For each it finds
    the hafnian and the *cofactors*, which are the hafnians with one vertex left out. For those, one
    vertex of a pair of the last class is kept aside, and joins each subset. A *kind* is a distinct
    vertex. The last kind is an added vertex ⋆, whose edges are the loops.
    """

    classes: tuple[tuple[int, int, int], ...]  # each set of equal pairs, as (kind, kind, count)
    kinds: int  # the number of distinct vertices, with ⋆
    has_loops: bool

    @property
    def counts(self) -> counting.Counts:
        """The number of equal pairs in each class (see `counting.py`)."""
        return tuple(count for _, _, count in self.classes)

    @property
    def subsets(self) -> int:
        """The subsets that have cofactors, which are those that lack a pair of the last class."""
        return counting.table_size((*self.counts[:-1], self.counts[-1] - 1))

    @property
    def work(self) -> float:
        """The time in complex multiply-adds. Loops take a second sweep, and 1.5 is empirical."""
        # `sweep_work` estimates the multiply-adds of one sweep in floating point.
        return 1.5 * (1 + self.has_loops) * counting.sweep_work(self.counts)

    @property
    def numbers(self) -> float:
        """The residues of the table of hafnians, and of the cofactors of all `subsets`.

        A subset has one cofactor for ⋆, one for the vertex that is kept aside, and two for each
        class that it holds. Loops double them. `held` is the mean number of classes in a subset,
        since a share c/(c + 1) of the subsets holds a class of c pairs. For the last class, c is
        one less than its count.
        """
        *earlier, last = self.counts
        held = sum(count / (count + 1) for count in earlier) + (last - 1) / last
        cofactors = (1 + self.has_loops) * (2 + 2 * held) * self.subsets
        return cofactors + counting.table_size(self.counts)


@dataclass(frozen=True, eq=False)
class FrontierResidues(ResidueTask):
    """The frontier of docs/structure.md, which takes a sparse graph one vertex at a time.

    A vertex that has been taken is *open* until all its neighbours have come, and is then *closed*.
    The table holds the hafnian of all closed vertices together with some copies of the open ones,
    for every choice of those copies. Once all are closed, its one entry is the result.

    The neighbours of vertex v are listed[starts[v] : starts[v + 1]]. The task's entries are the
    edges in that order, then each vertex's edge to its own copies, and then each vertex's loop.
    """

    order: Array  # the vertices, in the order in which they are taken
    counts: Array  # the copies of each vertex
    starts: Array
    listed: Array
    all_tables: float  # the entries of the tables of all steps together
    largest_table: float  # the entries of the largest of those tables

    @property
    def work(self) -> float:
        """The time in complex multiply-adds, which is proportional to the tables' entries.

        An entry takes one for each neighbour of an average vertex, and an empirical 4 besides.
        """
        return (4 + len(self.listed) / len(self.order)) * self.all_tables

    @property
    def numbers(self) -> float:
        """The residues of the largest table, since all steps work in the same memory."""
        return self.largest_table
