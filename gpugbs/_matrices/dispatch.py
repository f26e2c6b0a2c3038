"""Choose the algorithm for the hafnian of a user's matrix, or of the graph of one pattern.

    Algorithm                File            It is taken for
    One sweep without tiles  small_sweep.py  one matrix of up to 24 rows, or up to 48 of few kinds
    A batch of sweeps        dense.py        the matrices in which `structure.py` finds nothing
    One counted sweep        sweeps.py       a connected part, if none of the next three is cheaper
    The frontier             sparse.py       a part with many zeros
    Glynn's formula          glynn.py        a bipartite part
    Removing photons         low_rank.py     a part of low rank, from 34 rows on
    Arithmetic modulo primes exact.py        a value that has lost its digits, and large integers

Each algorithm in floating point checks its own value, unless that is in single precision, and gives
way to the next if it has lost its digits. In doubt, the usual check (`checked.py`) *shakes* the
matrix, which changes each entry by about 10⁻¹³ of itself, and computes the value again. *Work* is
an estimate of time, in complex multiply-adds.

An `Algorithm` is made for one graph. Its `work` is infinite if the graph lacks the structure that
it needs, and its `value()` is None if the digits were lost. `Swept` is the counted sweep, `Sparse`
the frontier, `Bipartite` Glynn's formula, `Factored` the removal of photons, and `Exact` the
arithmetic modulo primes.

A matrix is read as a graph, whose vertices are its rows. A *sweep* is the general algorithm of
docs/sweep.md, which runs through all subsets of fixed pairs of the vertices. A large one is cut
into *tiles* that fit the cache. Equal rows are of one *kind*, and a *counted* sweep saves time by
asking only how many pairs of each sort a subset holds. The *frontier* takes the vertices one at a
time, and keeps track only of those that still have a neighbour to come. *Removing photons* treats a
matrix of rank r as a state of r modes, and applies a lowering operator for each row.

A graph is held as a `Repeated` (`repeated.py`), which has its distinct vertices and the copies of
each. Its `size` counts all copies, its `parts()` are its connected parts, and `Repeated.of` makes
one with a vertex for each row. The diagonal entries are its *loops*. A value is a `Scaled`, which
is a mantissa and a power of two. A `Machine` holds the user's choice of device, memory and
precision, and a *task* or `Program` tells a device which sweep to run. A value has *lost its
digits* if its terms cancel so heavily that rounding may have spoilt the first six. It is *zero by
interference* if its terms cancel altogether. Floating point then leaves only *rounding noise*, a
number that is tiny beside the terms and has no correct digit.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from gpugbs._backends.tasks import program
from gpugbs._backends.tasks.digits import ACCURACY, MAX_WHOLE_ROWS, WHOLE_LIMIT
from gpugbs._backends.tasks.stacks import MOST_HAFNIAN_ROWS_ON_GPU, Settle
from gpugbs._backends.tasks.task import SURELY_FITS
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._matrices import structure
from gpugbs._matrices.checked import Rounded
from gpugbs._matrices.dense import dense_hafnians
from gpugbs._matrices.exact import MOST_WORK, Exact, exact_hafnians
from gpugbs._matrices.expansion import HOST
from gpugbs._matrices.glynn import Bipartite
from gpugbs._matrices.low_rank import Factored
from gpugbs._matrices.repeated import Algorithm, Repeated
from gpugbs._matrices.scaled import Scaled
from gpugbs._matrices.small_sweep import FEW_ROWS, small_hafnian
from gpugbs._matrices.sparse import Sparse
from gpugbs._matrices.surveyed import Surveyed, surveyed
from gpugbs._matrices.sweeps import MAX_SIZE, SAFE_SIZE, Machine, Swept

# Below these numbers of rows, a hafnian takes less time than making use of its structure. From
# COUNTED_SIZE on, a single matrix has its equal rows and connected parts sought. From
# _STRUCTURED_SIZE on, so has each matrix of a stack, and zeros are used. The rank is looked at from
# _FACTORED_SIZE on. The three limits are chosen.
COUNTED_SIZE, _STRUCTURED_SIZE, _FACTORED_SIZE = 22, 26, 34
# This is about half a millisecond. Beside so little work, a search for a better algorithm would not
# pay. The limit is chosen, and affects only the speed.
_QUICK_WORK = 2e6
# Up to this chosen work, which takes about a second, exact arithmetic replaces even rounding noise.
_QUICK_EXACT_WORK = 4e9
# An algorithm may spend so many evaluations on a value that cancels, and still fail. They are the
# first one and the three shaken ones of `checked.py`.
_RETRY_COST = 4


@dataclass(slots=True)
class Hafnian:
    """The hafnian or loop hafnian of matrices, as a `MatrixFunction` of `entry.py`.

    That module, which also serves the permanent, finds values through `at_once`, `settling` or
    `scaled`. `has_loops` selects the loop hafnian, and `on_cpu` returns a copy with the device
    "cpu".
    """

    name: ClassVar[str] = "hafnian"

    has_loops: bool
    machine: Machine

    @property
    def promises_digits(self) -> bool:
        """Whether the values must be right to six digits, as they must in double precision."""
        return self.machine.precision == "double"

    def on_cpu(self) -> "Hafnian":
        return Hafnian(self.has_loops, replace(self.machine, device="cpu"))

    def settling(self, n: int) -> Settle | None:
        """Return the task by which a GPU takes a stack of n × n matrices, if it can.

        A `Settle` has the GPU check, scale and compute each matrix, by the sweep that it is given.
        """
        if n > MOST_HAFNIAN_ROWS_ON_GPU:
            return None
        # A sweep's size is its number of pairs, and an odd number of rows is padded with one more.
        return Settle(program.hafnian((n + 1) // 2, self.has_loops))

    def at_once(self, matrix: Array) -> complex | None:
        """Return one small hafnian from a single compiled call, or None if it needs `scaled`.

        That call runs only on the CPU, which the devices in HOST allow, and in double precision.
        """
        machine, n = self.machine, len(matrix)
        if machine.precision != "double" or machine.device not in HOST:
            return None
        # Beyond SAFE_SIZE = 48 rows, a hafnian needs stronger checks. Beyond FEW_ROWS = 16, the
        # call can take most of a megabyte and cannot be split, so it is skipped if the user has
        # bounded the memory.
        if n > SAFE_SIZE or (n > FEW_ROWS and machine.memory):
            return None
        # This is None unless the matrix is small enough, and its value is surely accurate.
        return small_hafnian(matrix, self.has_loops)

    def scaled(self, array: Array) -> tuple[Array, Array]:
        """Return the hafnians of an array … × n × n, as mantissas and powers of two."""
        n = array.shape[-1]
        # This is the sweep of one matrix. Its size is capped, since a sweep of over MAX_SIZE = 600
        # rows could leave the floating-point range, and is never run.
        task = program.hafnian(min(max(1, (n + 1) // 2), MAX_SIZE), self.has_loops)
        # This refuses a matrix that is not finite or not symmetric. `given.stack` is
        # matrices × n × n, and `given.sizes` bounds the sum of the moduli of each hafnian's terms.
        # The task says whether the loops count, and a GPU that the user has named is opened for it.
        given = surveyed(array, task, self.machine)
        count = len(given.stack)
        # The empty matrix has the hafnian 1, and an odd number of rows without loops has 0.
        if not array.size or (n % 2 and not self.has_loops):
            return np.full(count, complex(n == 0)), np.zeros(count, dtype=np.int64)
        if known := self._by_structure(given.stack, task):
            values, exponents = np.empty(count, dtype=complex), np.empty(count, dtype=np.int64)
            for row, value in known.items():
                values[row], exponents[row] = value
            if rest := [row for row in range(count) if row not in known]:
                dense = Surveyed(given.stack[rest], given.sizes[rest], given.backend)
                values[rest], exponents[rest] = self._by_sweeps(dense, task)
        else:
            values, exponents = self._by_sweeps(given, task)
        # A single small matrix of whole numbers is promised its exact value, up to
        # MAX_WHOLE_ROWS = 24 rows. `exact_hafnians` returns mantissas and powers of two as well.
        if count == 1 and n <= MAX_WHOLE_ROWS and self._may_be_rounded(given, values, exponents):
            return exact_hafnians(given.stack, self.has_loops)
        return values, exponents

    def _by_structure(self, stack: Array, sweep: program.Program) -> dict[int, Scaled]:
        """Return the hafnians of those matrices for which something beats the plain `sweep`.

        The keys are the matrices' indices in the stack. Three things are tried in turn: a frontier
        that is very quick, a division into connected parts with their equal rows merged, and any of
        the `_shortcuts` that takes less work than `sweep`.
        """
        (count, n, _), machine, known = stack.shape, self.machine, {}
        if n < (_STRUCTURED_SIZE if count > 1 else COUNTED_SIZE):
            return {}
        # A look is ZEROS if a matrix has many zeros, and PARTS if it has few, but has several
        # connected parts or enough equal rows.
        for row, look in enumerate(structure.first_looks(stack, self.has_loops)):
            matrix, value = stack[row], None
            is_sparse = look == structure.ZEROS and n >= _STRUCTURED_SIZE
            if is_sparse:
                sparse = Sparse(Repeated.of(matrix, self.has_loops), machine.memory)
                # A quick frontier is taken without a search for other structure. What counts as
                # quick grows with the matrix, by an empirical 100 multiply-adds for each entry.
                value = sparse.value() if sparse.work <= _QUICK_WORK + 100 * n**2 else None
            if value is None and (is_sparse or look == structure.PARTS):
                # This has the connected parts with equal rows merged, or none if that gains
                # nothing.
                parts = structure.parts(matrix, self.has_loops)
                value = _product(parts, machine) if parts else None
            if value is None and (is_sparse or n >= _FACTORED_SIZE):
                graph = Repeated.of(matrix, self.has_loops)
                others = _shortcuts(graph, machine, is_sparse)
                if any(each.work < sweep.work for each in others):
                    value = _first_trusted(graph, [Swept(graph, machine), *others], machine)
            if value is not None:
                known[row] = value
        return known

    def _by_sweeps(self, given: Surveyed, task: program.Program) -> tuple[Array, Array]:
        """Sweep all matrices in one batch, and compute again those whose values are in doubt.

        The result is the mantissas and the powers of two. `doubts` lists the indices of the values
        that may have lost their digits. Small matrices among them go straight to exact arithmetic.
        A larger one is first checked by shaking, which costs less and may still confirm its value.
        """
        values, exponents, doubts = dense_hafnians(given, task, self.machine)
        if not len(doubts):
            return values, exponents
        stack = given.stack
        if stack.shape[1] <= MAX_WHOLE_ROWS:
            values[doubts], exponents[doubts] = exact_hafnians(stack[doubts], self.has_loops)
            return values, exponents
        for row in doubts.tolist():
            swept = Swept(graph := Repeated.of(stack[row], self.has_loops), self.machine)
            # `first` is the algorithm's unchecked value. The batch has found it, so it is not
            # computed again.
            swept.first = Scaled(complex(values[row]), int(exponents[row]))
            values[row], exponents[row] = _first_trusted(graph, [swept], self.machine)
        return values, exponents

    def _may_be_rounded(self, given: Surveyed, values: Array, exponents: Array) -> bool:
        """Tell whether one matrix of whole numbers may have missed a value that a double can hold.

        A sweep of whole numbers rounds nothing, unless its terms pass 2⁵³ or it had to be split.

        That limit is WHOLE_LIMIT. `values` and `exponents` hold the one value that was found. If it
        is above twice the limit, where the 2 is a margin, no exact value is promised.
        """
        # A sweep that does not fit in memory is split into smaller ones. Their entries are not
        # whole and a Fourier sum combines them, so that rounds. At this size, only a bound below
        # the SURELY_FITS bytes that every device has can cause a split.
        may_be_split = (self.machine.memory or SURELY_FITS) < SURELY_FITS
        if not (self.promises_digits and (may_be_split or given.sizes[0] >= WHOLE_LIMIT)):
            return False
        if Scaled(values.item(), exponents.item()).log_size > math.log(2 * WHOLE_LIMIT):
            return False
        # This view lists the real and the imaginary part of every entry, which must all be whole.
        parts = given.stack.view(float)
        return not np.count_nonzero(parts != np.rint(parts))


def graph_hafnian(graph: Repeated, machine: Machine) -> Scaled:
    """Return the loop hafnian of a graph whose equal vertices are already merged, or refuse.

    A large one that is zero by interference may come out as rounding noise.
    """
    return _product(graph.parts(), machine)


def least_work(graph: Repeated, machine: Machine) -> float:
    """Return the work of `graph_hafnian`, if no value has to be computed again."""
    return sum(
        min(each.work for each in [Swept(part, machine), *_shortcuts(part, machine)])
        for part in graph.parts()
    )


def work_by_zeros(graph: Repeated, machine: Machine) -> float:
    """Return the work of the cheapest algorithm that uses the graph's zero entries."""
    return min(each.work for each in _by_zeros(graph, machine))


def _by_zeros(graph: Repeated, machine: Machine) -> list[Algorithm]:
    """List the algorithms that use the graph's zero entries."""
    return [Bipartite(graph, machine.device), Sparse(graph, machine.memory)]


def _shortcuts(graph: Repeated, machine: Machine, has_zeros: bool = True) -> list[Algorithm]:
    """List the algorithms in floating point that may be cheaper than a sweep.

    A caller that has found few zeros passes `has_zeros=False`, which spares the search for a
    bipartition and for an order of the vertices.
    """
    found = _by_zeros(graph, machine) if has_zeros else []
    return [*found, Factored(graph, machine.memory)] if graph.size >= _FACTORED_SIZE else found


def _product(parts: list[Repeated], machine: Machine) -> Scaled:
    """Multiply the hafnians of connected parts, which share the accepted error among them.

    Relative errors add up in a product, so each part may have an equal share of the accepted error,
    ACCURACY = 10⁻⁷. That is a tenth of what the promised six digits allow. The small parts come
    first, since a zero among them spares the others.
    """
    # An odd number of vertices cannot be paired up, and without loops none can stay single.
    if any(part.size % 2 and not part.has_loops for part in parts):
        return Scaled(0j, 0)
    product = Scaled(1 + 0j, 0)
    for part in sorted(parts, key=lambda each: each.size):
        if product.mantissa:
            part.accuracy, swept = ACCURACY / len(parts), Swept(part, machine)
            others = _shortcuts(part, machine) if swept.work > _QUICK_WORK else []
            product = product.times(_first_trusted(part, [swept, *others], machine))
    return product


def _first_trusted(graph: Repeated, algorithms: list[Algorithm], machine: Machine) -> Scaled:
    """Try the algorithms from the cheapest on, until one has a value that passes its check.

    The list begins with the sweep, which takes any graph, or else says why it cannot. The sort is
    stable, so if every work is infinite, the user gets the sweep's refusal. Once a value has
    cancelled, only those are tried that cost far less than exact arithmetic, and than the day's
    work, MOST_WORK, at which that gives up.

    A value that fails its check may still be returned if it is a zero by interference (see
    `_accepts_noise`). If no algorithm succeeds, exact arithmetic gives the value or refuses.
    """
    # `exact` stays None until an algorithm with a check by shaking, a `Rounded`, has lost its
    # digits. Until then, a refusal for lack of memory or time is passed on to the user. All are
    # `Rounded` but `Factored`, which on failure just gives way to the next.
    exact = None
    for algorithm in sorted(algorithms, key=lambda each: each.work):
        if exact is not None and _RETRY_COST * algorithm.work >= min(exact.work, MOST_WORK):
            break
        try:
            if (value := algorithm.value()) is not None:
                return value
            if isinstance(algorithm, Rounded):
                exact = exact or Exact(graph, machine.memory)
                # `is_rounding_noise` tells by harder shakes whether the value is zero, as far as
                # the rounded entries can say. `first` is the algorithm's unchecked value.
                if _accepts_noise(graph, exact) and algorithm.is_rounding_noise():
                    return algorithm.first
        except CapacityError:
            if exact is None:
                raise
    assert exact is not None
    return exact.value()


def _accepts_noise(graph: Repeated, exact: Exact) -> bool:
    """Tell whether a value that is zero by interference may be returned as rounding noise.

    Whole numbers carry no rounding, so their value is found exactly if that can be done at all.

    For other entries, noise is accepted unless the exact value is quick to find. `exact.work` is
    infinite if exact arithmetic would not fit in the memory or would take over a day.
    """
    # These are all the edges and loops that can be part of a term.
    weights = graph.weights()
    is_whole = (weights == weights.round()).all()
    return exact.work == math.inf if is_whole else exact.work > _QUICK_EXACT_WORK
