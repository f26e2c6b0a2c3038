"""Add up Glynn's formula for permanents on the CPU (see also `tasks/permanent.py`).

For an n × n matrix A, the formula is a sum over a sign δᵢ for each row, with δ₀ fixed at 1:

    2ⁿ⁻¹·Per A = Σ_δ (∏ᵢ δᵢ)·∏ⱼ Σᵢ δᵢ·A[i, j]

A *digit* stands for a set of c equal rows, and its value k is the number of minus signs among them.
It adds c − 2k times the row to the *column sums* Σᵢ δᵢ·A[i, j], and has the *weight* (−1)ᵏ·C(c, k).
A *state* is a choice of the digits' values. Its term is the product of their weights and of all
column sums.

A matrix comes as `rows` and `copies`. Row 0 is the one with the fixed sign, and row d ≥ 1 is that
of the digit d, whose c is copies[d]. Row 0 is always a single row, and any rows equal to it form a
digit. `rows` stays n × n, so equal rows leave unused digits, which come last and have c = 0.

The digits are divided into low ones, and high ones from the digit `high` on. The column sums of all
states of the low digits are listed once, across the SIMD lanes, and a thread runs through the
states of the high digits. So a term costs one addition and one product for each column.

A *vector* has one real number for each lane, and a *bundle* is a pair of vectors with real and
imaginary parts (`_core/compiled/lanes.py`). A *chain* is one vector or bundle of running products.
Several chains advance together as a *group*, so that no multiplication waits for the one before.

`lanes.splat` puts a real number into every lane of a vector, and `broadcast` a complex one into
every lane of a bundle. `load_reals` indexes its array in whole vectors, and `load` and `store`
index theirs in whole bundles. `multiply_add(t, a, b)` is t + a·b for bundles. The decorators
compile a function with numba: Python can call only a `kernel`, and the other kinds are for compiled
code.
"""

from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.tasks.binomials import BINOMIAL
from gpugbs._backends.tasks.permanent import FACTOR_WORK, Permanents, PermanentStack
from gpugbs._backends.tasks.task import Shared
from gpugbs._core.compiled import lanes
from gpugbs._core.compiled.jit import helper, inlined, kernel
from gpugbs._core.compiled.threads import cancelled, claim, share, useful_threads
from gpugbs._core.types import COMPLEX_TYPES, Array

_LISTED = 64  # the most states of the low digits, so few that their sums stay in the first cache
_CHAINS = 4  # the chains in a group, which the sums below write out as a, b, c and d
# A matrix's sum is cut into *parts* for the threads. These are about the terms in one part, and the
# most parts of a matrix. Both are chosen: smaller parts would be shared more evenly, but each lists
# the low digits anew. They fix the order of the additions, so the result does not depend on the
# number of threads.
_PART_TERMS, _MOST_PARTS = 1 << 16, 1 << 14


class _Scratch(NamedTuple):
    """One thread's memory for matrices of n rows."""

    listed: Array  # bundles: for each group of chains and each column, the low digits' sums
    factors: Array  # (1 + low digits) × states: the weight, and then c − 2k of each digit
    partial: Array  # (n + 1) × n: row d has the column sums of row 0 and of the digits from d on
    weights: Array  # entry d is the product of those digits' weights
    digits: Array  # the value of each high digit, and a spare entry that takes the last carry
    binomials: Array  # the table of C(c, k), from `tasks/binomials.py`

    @classmethod
    def of(cls, n: int) -> "_Scratch":
        listed = lanes.aligned_empty(n * _LISTED, COMPLEX_TYPES["double"])
        partial, digits = np.empty((n + 1, n), dtype=complex), np.empty(n + 1, dtype=np.int64)
        # A low digit has at least two values, so the 64 states have at most six such digits, and 8
        # rows are enough for `factors`.
        return cls(listed, np.empty((8, _LISTED)), partial, np.empty(n + 1), digits, BINOMIAL)


def footprint(cpu: CpuBackend, task: Permanents) -> int:
    """Return 0, since a thread needs only a few small arrays."""
    return 0


def execute(
    cpu: CpuBackend, task: Permanents, _: Shared, stack: PermanentStack, __: int | None
) -> None:
    """Cut each matrix's sum into parts, share those among the threads, and add them in order.

    This follows `Backend.execute` in `tasks/task.py`. The task has no shared input and needs hardly
    any memory, so those two arguments are ignored.
    """
    # `stack.terms` has the number of terms in each matrix's sum, which is ∏(c + 1).
    n, parts = stack.rows.shape[1], stack.terms // _PART_TERMS
    parts = np.minimum(np.maximum(parts, 1), _MOST_PARTS)
    # A matrix's set-up is counted as 200 terms, which is an empirical weight. `work` is time in
    # complex multiply-adds, and FACTOR_WORK is that of one column in one term.
    ends, work = parts.cumsum(), FACTOR_WORK * n * float(np.add.reduce(stack.terms + 200.0))
    owners, found = np.arange(len(stack)).repeat(parts), np.empty((ends[-1], 2), dtype=complex)

    def take_parts(_: int, counter: Array) -> None:
        _take_parts(stack.rows, stack.copies, parts, ends, owners, found, _Scratch.of(n), counter)

    # `share` calls `take_parts` on as many threads as the work pays for, up to one for each part,
    # all with one `counter`. From that, `claim` hands out the next part's number, and `cancelled`
    # tells of a Ctrl-C.
    share(take_parts, useful_threads(cpu.threads, len(owners), work), work)
    # Add up each matrix's parts, which gives 2ⁿ⁻¹·Per A. The terms' rounding errors add in
    # quadrature, so the caller estimates the sum's error from Σ|term|².
    sums = np.add.reduceat(found, ends - parts)
    stack.sums[:], stack.squares[:] = sums[:, 0], sums[:, 1].real


@kernel
def _take_parts(
    rows: Array,
    copies: Array,
    parts: Array,
    ends: Array,
    owners: Array,
    found: Array,
    scratch: _Scratch,
    counter: Array,
) -> None:
    """Claim parts until none is left, and store each one's Σ term and Σ|term|² in `found`.

    The parts of all matrices are numbered through, and part i belongs to the matrix `owners[i]`.
    Matrix m has `parts[m]` of them, which end before `ends[m]`. `rows` and `copies` have the matrix
    as their first index.
    """
    item = claim(counter)
    while item < len(owners):
        matrix, own = owners[item], copies[owners[item]]
        high, groups = _list_low_digits(rows[matrix], own, scratch)
        # `part` counts within the matrix. The high digits' states are divided into spans of equal
        # length, rounded up, so the last spans may be short or empty.
        states, part = 1, item - ends[matrix] + parts[matrix]
        for digit in range(high, len(own)):
            states *= own[digit] + 1
        each = -(-states // parts[matrix])
        span = part * each, min(states, (part + 1) * each)
        found[item, 0], found[item, 1] = _sum(
            rows[matrix], own, high, groups, span, scratch, counter
        )
        item = claim(counter)


@inlined
def _weight(binomials: Array, count: int, k: int) -> float:
    """Return (−1)ᵏ·C(count, k)."""
    return float(binomials[count, k]) * (1 - 2 * (k & 1))


@helper
def _list_low_digits(rows: Array, copies: Array, scratch: _Scratch) -> tuple[int, int]:
    """List the weight and the column sums of every state of the low digits in `scratch`.

    Return the first high digit, and the number of groups of chains that those states fill.
    """
    n, factors, width = len(rows), scratch.factors, _CHAINS * lanes.lanes_of(scratch.listed)
    # With no digit there is one state, of the weight 1. All unused states keep the weight 0.
    for state in range(_LISTED):
        factors[0, state] = state == 0
    high, states = 1, 1
    # Digits are taken while their states fit. Each value k of a new digit gets a copy of the states
    # so far, and k = 0 comes last since it overwrites the originals.
    while high < n and copies[high] and states * (copies[high] + 1) <= _LISTED:
        for k in range(copies[high], -1, -1):
            for state in range(states):
                at = k * states + state
                factors[0, at] = factors[0, state] * _weight(scratch.binomials, copies[high], k)
                for digit in range(1, high):
                    factors[digit, at] = factors[digit, state]
                factors[high, at] = copies[high] - 2 * k
        high, states = high + 1, states * (copies[high] + 1)
    # A group has `width` states. The last one is filled up with zeros, as stale memory might hold a
    # NaN, which the weight 0 would not cancel.
    groups, zero = -(-states // width), lanes.splat(0.0)
    for digit in range(1, high):
        for state in range(states, groups * width):
            factors[digit, state] = 0
    # The sums Σ (c − 2k)·row are stored in the order in which `_sum_low_digits` reads them.
    for group in range(groups):
        for column in range(n):
            for chain in range(_CHAINS):
                real, imag = zero, zero
                for digit in range(1, high):
                    factor = lanes.load_reals(factors[digit], _CHAINS * group + chain)
                    entry = lanes.broadcast(rows[digit, column])
                    real, imag = real + factor * entry[0], imag + factor * entry[1]
                lanes.store(scratch.listed, (group * n + column) * _CHAINS + chain, (real, imag))
    return high, groups


@inlined
def _times_sum(product: Any, listed: Array, at: int, shift: Any) -> Any:
    """Multiply a chain's product by one column sum, which is the bundle listed[at] plus `shift`."""
    low, zero = lanes.load(listed, at), lanes.splat(0.0)
    return lanes.multiply_add((zero, zero), product, (low[0] + shift[0], low[1] + shift[1]))


@inlined
def _norms(z: Any) -> Any:
    """Return |z|² in each lane of a bundle."""
    return z[0] * z[0] + z[1] * z[1]


@helper
def _sum_low_digits(shifts: Array, groups: int, scratch: _Scratch) -> tuple[complex, float]:
    """Return Σ term and Σ|term|² over the low digits' states, without the high digits' weight.

    `shifts` has what row 0 and the high digits add to each column sum. The chains a, b, c and d
    start from their states' weights, and are multiplied by one column sum after another.
    """
    listed, weights, at = scratch.listed, scratch.factors[0], 0
    real = imag = squares = zero = lanes.splat(0.0)
    for first in range(0, _CHAINS * groups, _CHAINS):
        a = lanes.load_reals(weights, first), zero
        b = lanes.load_reals(weights, first + 1), zero
        c = lanes.load_reals(weights, first + 2), zero
        d = lanes.load_reals(weights, first + 3), zero
        for column in range(len(shifts)):
            shift = lanes.broadcast(shifts[column])
            a, b = _times_sum(a, listed, at, shift), _times_sum(b, listed, at + 1, shift)
            c, d = _times_sum(c, listed, at + 2, shift), _times_sum(d, listed, at + 3, shift)
            at += _CHAINS
        real, imag = real + ((a[0] + b[0]) + (c[0] + d[0])), imag + ((a[1] + b[1]) + (c[1] + d[1]))
        squares = squares + ((_norms(a) + _norms(b)) + (_norms(c) + _norms(d)))
    return complex(lanes.lane_sum(real), lanes.lane_sum(imag)), lanes.lane_sum(squares)


@helper
def _sum_real_low_digits(shifts: Array, groups: int, scratch: _Scratch) -> tuple[complex, float]:
    """Do what `_sum_low_digits` does for a real matrix, in a quarter of the products."""
    listed, weights, at = scratch.listed, scratch.factors[0], 0
    total = squares = lanes.splat(0.0)
    for first in range(0, _CHAINS * groups, _CHAINS):
        a, b = lanes.load_reals(weights, first), lanes.load_reals(weights, first + 1)
        c, d = lanes.load_reals(weights, first + 2), lanes.load_reals(weights, first + 3)
        for column in range(len(shifts)):
            shift = lanes.splat(shifts[column].real)
            a = a * (lanes.load(listed, at)[0] + shift)
            b = b * (lanes.load(listed, at + 1)[0] + shift)
            c = c * (lanes.load(listed, at + 2)[0] + shift)
            d = d * (lanes.load(listed, at + 3)[0] + shift)
            at += _CHAINS
        total, squares = total + ((a + b) + (c + d)), squares + ((a * a + b * b) + (c * c + d * d))
    return complex(lanes.lane_sum(total)), lanes.lane_sum(squares)


@inlined
def _is_real(rows: Array) -> bool:
    for row in rows:
        for entry in row:
            if entry.imag:
                return False
    return True


@helper
def _sum(
    rows: Array,
    copies: Array,
    high: int,
    groups: int,
    span: tuple[int, int],
    scratch: _Scratch,
    counter: Array,
) -> tuple[complex, float]:
    """Return Σ term and Σ|term|² over the high digits' states from span[0] to before span[1].

    A state's number has the digits in mixed radix, and the digit `high` moves fastest. When a digit
    changes, the column sums are made anew from those of the digits above it, so that no error
    builds up. `_list_low_digits` must have filled the scratch, and gives `high` and `groups`.
    """
    n, partial, weights, digits = len(rows), scratch.partial, scratch.weights, scratch.digits
    # `changed` is the highest digit whose sums are out of date. At first all of them are.
    rest, changed, total, squares = span[0], n - 1, 0j, 0.0
    for digit in range(high, n):
        rest, digits[digit] = divmod(rest, copies[digit] + 1)
    for column in range(n):
        partial[n, column] = rows[0, column]
    weights[n], is_real = 1, _is_real(rows)
    for _ in range(span[0], span[1]):
        for digit in range(changed, high - 1, -1):
            count, k = copies[digit], digits[digit]
            weights[digit] = weights[digit + 1] * _weight(scratch.binomials, count, k)
            factor, row = float(count - 2 * k), rows[digit]
            for column in range(n):
                step = complex(factor * row[column].real, factor * row[column].imag)
                partial[digit, column] = partial[digit + 1, column] + step
        if is_real:
            value, square = _sum_real_low_digits(partial[high], groups, scratch)
        else:
            value, square = _sum_low_digits(partial[high], groups, scratch)
        total, squares = total + weights[high] * value, squares + weights[high] ** 2 * square
        # Count on to the next state: full digits return to 0, and carry into the next.
        changed = high
        while changed < n and digits[changed] == copies[changed]:
            digits[changed], changed = 0, changed + 1
        digits[changed] += 1
        if cancelled(counter):
            break
    return total, squares
