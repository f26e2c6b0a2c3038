"""Compute permanents by Glynn's formula, which `_backends/tasks/permanent.py` states.

For an n × n matrix A, the formula is 2ⁿ⁻¹·Per A = Σ (∏ᵢ δᵢ)·∏ⱼ Σᵢ δᵢ·A[i, j], over the signs
δᵢ = ±1 of all rows but one, whose sign is fixed. The inner sums are the *column sums*. Among c
equal rows, which are of one *kind*, only the number of minus signs matters. That number is a
*digit* with c + 1 values, and the term with k minus signs counts C(c, k) times. A permanent's
*size* bounds or estimates what it would be without cancellation. A *back end* runs the sum on the
CPU or a GPU.

Each matrix is scaled and its equal rows are collapsed. A back end adds up the terms, and the sum is
then judged for lost digits. `Bipartite` finds the hafnian of a bipartite graph in this way.

*Work* is time in complex multiply-adds, and FACTOR_WORK is the empirical work of one column in one
term. A sum is judged by constants of `_backends/tasks/digits.py`. ACCURACY is the relative error
that is accepted. ROUNDING is a value's error as a share of its size, and FACTOR_ROUNDING is the
relative error that each column adds to a term. GLYNN_MARGIN is a safety factor, since equal terms
round alike and their errors are then not independent.

The decorators compile a function with numba. Python can call a `kernel`, and only compiled code can
call a `helper`. Neither can allocate an array, so the caller supplies scratch memory.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._backends.select import select_backend
from gpugbs._backends.survey import is_whole, permanent_size
from gpugbs._backends.tasks.digits import (
    ACCURACY,
    FACTOR_ROUNDING,
    GLYNN_MARGIN,
    ROUNDING,
    SCALED,
    SCALING_ROUNDS,
)
from gpugbs._backends.tasks.permanent import FACTOR_WORK, MAX_PERMANENT, Permanents, PermanentStack
from gpugbs._backends.tasks.task import Shared
from gpugbs._core.compiled.jit import helper, kernel
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._core.units import DAY, format_seconds
from gpugbs._matrices.blocks import triangular_blocks
from gpugbs._matrices.checked import Rounded
from gpugbs._matrices.repeated import Repeated
from gpugbs._matrices.scaled import Scaled, shifted
from gpugbs._matrices.sizes import log_permanent_sizes

# Less work than this is never refused for its time, so the device's speed need not be looked at.
# The limit is chosen, and is under an hour of one core.
_SURELY_SHORT = 1e13


class LongPermanent(CapacityError):
    """Glynn's formula would take too long."""


class Sums(NamedTuple):
    """The permanents as mantissa·2^exponent, and whether each can be trusted."""

    mantissas: Array
    exponents: Array
    is_sound: Array  # whether the estimated error leaves seven digits


class Glynn:
    """A stack of matrices that is prepared for Glynn's formula, so that its `work` is known."""

    def __init__(self, matrices: Array) -> None:
        """Scale the matrices and collapse their equal rows, but add up no terms yet.

        `matrices` is a contiguous complex stack, of at most MAX_PERMANENT rows. `_stack` gets each
        matrix's distinct rows, their copies and its number of terms, and has room for Σ term and
        Σ|term|², which are its `sums` and `squares`. A permanent is 2^`_exponents` times that of
        the scaled matrix, whose size is at most `_sizes`.
        """
        count, n, _ = matrices.shape
        copies, terms = np.zeros((count, n), dtype=np.int32), np.empty(count, dtype=np.int64)
        results = np.empty(count, dtype=complex), np.empty(count)
        self._stack = PermanentStack(np.zeros((count, n, n), complex), copies, terms, *results)
        self._exponents, self._sizes = np.empty(count, dtype=np.int64), np.empty(count)
        self.is_whole = np.empty(count, dtype=bool)  # whether a matrix has only whole numbers
        scratch = np.empty((2, n, n), dtype=complex), np.empty((n + 2, n)), np.empty((2, n), int)
        outputs = self._stack.rows, copies, terms, self._exponents, self._sizes, self.is_whole
        _prepare(matrices, *outputs, *scratch)
        self.work = FACTOR_WORK * n * float(np.add.reduce(terms, dtype=float))

    def sums(self, device: str) -> Sums:
        """Add up the terms, and judge each sum by two sources of error.

        One is the rounding of the products, which is in proportion to the terms and so shows in
        their squares. The other is the rounding of the column sums, which is in proportion to the
        entries, however much a sum cancels. If every term has a column sum that nearly cancels, the
        terms are small and hide that error. So it is judged by the permanent's size.
        """
        stack, n = self._stack, self._stack.rows.shape[1]
        # `Permanents()` is the task of adding up the terms. For the device "auto", the work decides
        # between the CPU and a GPU. `modelled_seconds` turns work into time on typical hardware.
        backend = select_backend(device, "double", work=self.work, tasks=[Permanents()])
        each = self.work / len(stack)
        if each > _SURELY_SHORT and (seconds := backend.modelled_seconds(each)) > DAY:
            raise LongPermanent(
                f"a permanent of size {n} would take about {format_seconds(seconds)} on "
                f"{backend.name}, and the limit is a day"
            )
        # This fills in `stack.sums` and `stack.squares`. The empty `Shared()` says that the
        # matrices have no input in common.
        backend.execute(Permanents(), Shared(), stack)
        # The sums are 2ⁿ⁻¹ times the permanents, and so are the errors of their column sums.
        allowed, unit = ACCURACY * np.abs(stack.sums), ROUNDING * 2.0 ** (n - 1)
        # A term has n factors, each with its rounding, and the terms' errors add in quadrature.
        errors = GLYNN_MARGIN * FACTOR_ROUNDING * n * np.sqrt(stack.squares)
        is_sound = np.maximum(errors, unit * self._sizes) <= allowed
        if np.count_nonzero(is_sound) < len(stack):
            # Where only the quick bound on the size is in the way, a closer estimate of it is
            # tried.
            rows = np.flatnonzero(~is_sound & (errors <= allowed))
            copies = stack.copies[rows]
            copies[:, 0] = 1  # the row with the fixed sign, which the stack lists with no copies
            # This estimates each size from the matrix's distinct rows and their copies.
            sizes = np.exp(log_permanent_sizes(stack.rows[rows], copies)) if len(rows) else 0
            is_sound[rows] = unit * sizes <= allowed[rows]
        return Sums(stack.sums, self._exponents - (n - 1), is_sound)

    def round(self, sums: Sums) -> Array:
        """Round the values that are whole and known to within ½, and return which those are.

        A matrix of whole numbers has a whole permanent, so rounding then gives the exact value.
        `sums` is the result of the method `sums`, and is changed in place.
        """
        stack, is_known = self._stack, self.is_whole.copy()
        _round(*sums[:2], stack.rows.shape[1], stack.terms, stack.squares, self._sizes, is_known)
        return is_known


class Bipartite(Rounded):
    """The hafnian of [[0, A], [Aᵀ, 0]], in any order of the rows, is the permanent of A.

    The base class `Rounded` (`checked.py`) checks a hafnian for lost digits. Its `value` accepts
    the result of `compute` if `is_plainly_accurate`, or else if it comes out the same when it is
    computed again from slightly shaken entries. A `Scaled` is a number as mantissa·2^exponent, and
    a *matching* pairs all vertices along edges that are not zero.

    The graph is a `Repeated`, which has `edges` between distinct vertices that may each come in
    several copies. Its `sides` list the rows and the columns of A, or are None if it is not
    bipartite. A graph that is passed to a method has the same zeros, and so the same sides.
    """

    def __init__(self, graph: Repeated, device: str) -> None:
        super().__init__(graph)
        self._device = device

    def _block(self, graph: Repeated) -> Array:
        """Return A, the edges from one side to the other, with a row or column for each copy."""
        assert self.graph.sides is not None
        return graph.edges[np.ix_(*self.graph.sides)]

    @cached_property
    def _glynn(self) -> Glynn:
        """The graph's own matrix A, prepared once for both `work` and `_sums`."""
        return Glynn(self._block(self.graph)[None])

    @cached_property
    def _sums(self) -> Sums:
        return self._glynn.sums(self._device)

    @property
    def work(self) -> float:
        """The work of Glynn's formula. It is 0 for unequal sides, which have no matching.

        It is infinite if the formula does not apply, or if A has more than MAX_PERMANENT rows,
        whose terms could not be numbered in 64 bits.
        """
        if (sides := self.graph.sides) is None:
            return math.inf
        if len(sides[0]) != len(sides[1]):
            return 0.0
        return self._glynn.work if len(sides[0]) <= MAX_PERMANENT else math.inf

    def compute(self, graph: Repeated) -> Scaled:
        """Return the unchecked hafnian. That of the object's own graph is computed only once."""
        is_own = graph is self.graph
        sums = self._sums if is_own else Glynn(self._block(graph)[None]).sums(self._device)
        return Scaled(complex(sums.mantissas[0]), int(sums.exponents[0]))

    def is_plainly_accurate(self) -> bool:
        """Tell whether the estimated error vouches for the hafnian of the object's own graph."""
        return bool(self._sums.is_sound[0])

    def has_no_matching(self) -> bool:
        """Tell whether the sides are unequal, or the zeros of A leave its permanent no term."""
        # `triangular_blocks` gives None if every term of the permanent has a zero factor.
        return not self.work or triangular_blocks(self._block(self.graph)) is None

    def value(self) -> Scaled | None:
        """Return the checked value, or None if it has lost too many digits.

        Without a matching the value is exactly 0, but Glynn's terms cancel only to rounding noise,
        which looks like lost digits. So in any doubt that case is tested first.
        """
        if (not self.work or not self.is_plainly_accurate()) and self.has_no_matching():
            return Scaled(0j, 0)
        return super().value()


@kernel
def _round(
    mantissas: Array,
    exponents: Array,
    n: int,
    terms: Array,
    squares: Array,
    sizes: Array,
    is_known: Array,
) -> None:
    """Round the values that `is_known` marks, and unmark any whose error could reach ½.

    That is the error which a sum would have if all its roundings were to line up.

    `is_known` starts by marking the matrices of whole numbers. The two errors are those of
    `Glynn.sums`, and `Glynn.__init__` explains `terms`, `squares` and `sizes`. Like the mantissas,
    they belong to the scaled sums, so the error is multiplied by 2^exponent too.
    """
    for at in range(len(mantissas)):
        # Σ|term| is at most √(terms·Σ|term|²).
        error = FACTOR_ROUNDING * n * math.sqrt(squares[at] * terms[at])
        error += ROUNDING * 2.0 ** (n - 1) * sizes[at]
        is_known[at] &= math.ldexp(error, exponents[at]) < 0.5
        if is_known[at]:
            # `shifted` gives mantissa·2^exponent.
            value, exponents[at] = shifted(mantissas[at], exponents[at]), 0
            # Adding 0.0 turns −0 into 0.
            mantissas[at] = complex(np.rint(value.real) + 0.0, np.rint(value.imag) + 0.0)


@helper
def _shift_rows(matrix: Array, out: Array) -> int:
    """Bring each row's largest entry near 1, and transpose. Return the power of two taken out.

    The result goes to `out`, so a second call scales the columns and restores the orientation. An
    exponent is at least −1000, so that the factor 2^−exponent cannot overflow. This rough scaling
    comes before `_scale`, which squares the entries and could otherwise leave the range of doubles.
    """
    total = 0
    for i in range(len(matrix)):
        largest = 0.0
        for entry in matrix[i]:
            largest = max(largest, abs(entry.real), abs(entry.imag))
        exponent = max(math.frexp(largest)[1], -1000)
        factor, total = math.ldexp(1.0, -exponent), total + exponent
        for j in range(len(matrix)):
            out[j, i] = complex(matrix[i, j].real * factor, matrix[i, j].imag * factor)
    return total


@helper
def _scale(matrix: Array, reals: Array) -> int:
    """Make |A|² nearly doubly stochastic, by Sinkhorn's iteration. Return the exponent.

    |A|² has the squared modulus of each entry, and its rows and columns are to add up to 1. Each of
    Glynn's column sums then has a mean square of about 1 over the signs, which keeps the terms in
    range. And no row outweighs the others. One that did would make the terms far larger than the
    permanent, in which each row occurs only once. The permanent as given is 2^exponent times that
    of the scaled matrix.

    The matrix is changed in place, and `reals` is (n + 2) × n of scratch memory. `down` and
    `across` are the factors of the rows and the columns of |A|². Each round makes the rows add up
    to 1, and then the columns. It is the last if the columns were already within SCALED of that.
    Any factors give the right permanent, so the search may also just stop after SCALING_ROUNDS.
    The entries of A then get the factors' roots, rounded to powers of two so that no entry is
    rounded.
    """
    n = len(matrix)
    squares, down, across = reals[:n], reals[n], reals[n + 1]
    for i in range(n):
        down[i] = across[i] = 1
        for j in range(n):
            squares[i, j] = matrix[i, j].real ** 2 + matrix[i, j].imag ** 2
    for _ in range(SCALING_ROUNDS):
        is_settled = True
        for own, other, is_row in ((down, across, True), (across, down, False)):
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += (squares[i, j] if is_row else squares[j, i]) * other[j]
                is_settled &= is_row or abs(total * own[i] - 1) < SCALED
                # The arbitrary floor keeps the factor finite for a row or column of zeros.
                own[i] = 1 / max(total, 1e-100)
        if is_settled:
            break
    exponent = 0
    for i in range(n):
        for own in (down, across):
            # This is log₂ of the factor's root, rounded to the nearest whole number.
            # `frexp` gives ⌊log₂ x⌋ + 1, and the factor 1/√2 turns that into rounding.
            power = math.frexp(math.sqrt(own[i]) * 0.5**0.5)[1]
            own[i], exponent = math.ldexp(1.0, power), exponent - power
    for i in range(n):
        for j in range(n):
            factor = down[i] * across[j]
            matrix[i, j] = complex(matrix[i, j].real * factor, matrix[i, j].imag * factor)
    return exponent


@helper
def _count_rows(matrix: Array, counts: Array) -> int:
    """Count the copies at the first of each kind of row. Return the number of terms.

    counts[i] becomes the number of rows that equal row i, or 0 if an earlier row does.
    """
    n, terms, rarest = len(matrix), 1, 0
    for i in range(n):
        counts[i] = 1
        for earlier in range(i):
            same = 0
            while same < n and matrix[i, same] == matrix[earlier, same]:
                same += 1
            if same == n:
                counts[earlier], counts[i] = counts[earlier] + 1, 0
                break
    for i in range(n):
        terms *= counts[i] + 1
        rarest = i if 0 < counts[i] < counts[rarest] else rarest
    # c equal rows have c + 1 numbers of minus signs, or c if one of them keeps its sign. That saves
    # most for the least c, so the fixed row is of the rarest kind.
    return terms // (counts[rarest] + 1) * counts[rarest]


@kernel
def _prepare(
    matrices: Array,
    rows: Array,
    copies: Array,
    terms: Array,
    exponents: Array,
    sizes: Array,
    whole: Array,
    both: Array,
    reals: Array,
    counts: Array,
) -> None:
    """Scale each matrix, and lay out its distinct rows as a `PermanentStack` holds them.

    `both` is room for a scaled matrix and its transpose. The one with fewer terms is taken.

    A matrix and its transpose have the same permanent. `rows` to `whole` receive the results, with
    one entry for each matrix, as `Glynn.__init__` describes them. `reals` is scratch memory for
    `_scale`, and `counts` for `_count_rows` on both orientations.
    """
    n = matrices.shape[1]
    for at in range(len(matrices)):
        shift = _shift_rows(matrices[at], both[1]) + _shift_rows(both[1], both[0])
        exponents[at] = shift + _scale(both[0], reals)
        # `permanent_size` is a quick upper bound on the permanent of the entries' moduli.
        sizes[at], whole[at] = permanent_size(both[0]), is_whole(matrices[at])
        for i in range(n):
            for j in range(n):
                both[1, j, i] = both[0, i, j]
        by_rows, by_columns = _count_rows(both[0], counts[0]), _count_rows(both[1], counts[1])
        side, terms[at], digit = int(by_columns < by_rows), min(by_rows, by_columns), 0
        # List the kinds from the rarest on. Place 0 has the row with the fixed sign, with its
        # copies given as 0. The other copies of that kind follow if there are any, and then each
        # other kind once. `left` is the number of copies of row i that are still to be listed.
        for count in range(1, n + 1):
            for i in range(n):
                left = count * (counts[side, i] == count)
                while left:  # twice for the first kind, of which one copy has the fixed sign
                    for j in range(n):
                        rows[at, digit, j] = both[side, i, j]
                    copies[at, digit] = left * (digit > 0)
                    left, digit = (left - 1) * (digit == 0), digit + 1
