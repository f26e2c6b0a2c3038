"""The recurrence for the Fock entries of a Gaussian state.

The entries G[n] are the Taylor coefficients of exp(uᵀ·A·u/2 + bᵀ·u), each times ∏√nᵢ!. A pure state
has one variable uᵢ for each mode. A density matrix has two, for the mode's ket and its bra. A and b
travel together as the *bordered* matrix [[A, b], [bᵀ, 0]].

The table G has one axis for each variable, and eᵢ is a step of 1 along axis i. The recurrence of
axis i comes from the derivative by uᵢ:

    √nᵢ·G[n] = bᵢ·G[n − eᵢ] + Σⱼ Aᵢⱼ·√(n − eᵢ)ⱼ·G[n − eᵢ − eⱼ]

Any mean of the axes' recurrences holds too. They differ only in how they magnify rounding errors.
Modes that a beam splitter mixes need the mean over all of them, whereas separate bright modes are
safest with the recurrence along the largest index alone. So the axes are put into *groups*, and
each entry takes the mean over the group whose indices have the largest sum. A density matrix's kets
form one group and its bras another. No grouping is sure to keep the digits, so `accuracy.py` checks
the result, and may try again with a group for each axis.

The mean over a group multiplies each recurrence by its √nᵢ and adds them up (see `fill`). The
entries of b are called *loops*, and are zero if the state is not displaced.

Four decorators compile a function with numba. Python can call only a `kernel`, and a `helper` is
for compiled code. An `inlined` or `pasted` function is a helper that is merged into its caller.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpugbs._backends.conditional import norm, times
from gpugbs._core.compiled.jit import helper, inlined, kernel, pasted
from gpugbs._core.compiled.threads import cancelled, share
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._matrices.twice import GAUGE, shaken
from gpugbs._states.bargmann import Bargmann

# A table whose indices add up to no more is trusted without a check, since rounding errors need
# many steps to grow. The number is chosen, and not derived. A check doubles the time.
SAFE_PHOTONS = 60
# When an entry passes 2 to this power, about 10¹⁰⁰, all are divided by that, which is a
# *rescaling*. A power of two rounds nothing, and the square of this one is still a finite double.
LARGE_BITS = 332
_LARGE = 2.0**LARGE_BITS
# Entries that span more rescalings can underflow while they are still needed. A third takes an
# entry of 1 to about 10⁻³⁰⁰, which is close to the smallest double, and a fourth takes it to 0.
MOST_RESCALINGS = 2
# In a larger unit, entries that matter may have underflowed. A normalised state's entries are at
# most 1, so in the unit e⁶⁰⁰ they are stored as 10⁻²⁶⁰ or less.
_LOG_LARGEST_UNIT = 600.0


class TooBright(CapacityError):
    """The entries that a recurrence needs together span more than the floating-point range."""

    def __init__(self) -> None:
        super().__init__(
            "the entries of so bright a state span more than double precision can hold; take the "
            "displacement out of the modes that are not heralded"
        )


class Entries(NamedTuple):
    """The numbers values·exp(log_unit), which may lie beyond the floating-point range."""

    values: Array
    log_unit: float

    def in_range(self, log_factor: float) -> Array:
        """Multiply the numbers by exp(log_factor), in place, and return them as plain numbers.

        The factor normalises the state. If that is *heralded*, which means conditioned on the
        readings of other modes, a rare herald makes the factor huge.
        """
        if self.log_unit + log_factor > _LOG_LARGEST_UNIT:
            raise CapacityError("this herald is too rare for double precision")
        values = np.ascontiguousarray(self.values)
        parts = values.view(np.float64)
        parts *= math.exp(self.log_unit + log_factor)
        return values


class Axes(NamedTuple):
    """The shape of a table and scratch space, as `fill` needs them.

    `fill` sees the table as a matrix. A *row* runs along the last axis, and the indices of all
    other axes together number the rows, in C order.
    """

    lengths: Array  # of all axes
    strides: Array  # the rows between neighbouring indices, for all axes but the last
    groups: Array  # the group of each axis, numbered in rising order
    roots: Array  # √0, √1, √2 …
    skip: int  # 1 if there are no loops, since the entries with an odd total are then zero
    # The rest is scratch. The first two are zero before and after each use.
    indices: Array  # the current row's index along all axes but the last
    totals: Array  # the sum of those indices in each group
    mixed: Array  # one row

    @classmethod
    def of(cls, shape: Sequence[int], bordered: Array, groups: int) -> "Axes":
        """Divide the axes evenly into so many groups of neighbours, and allocate the scratch.

        `bordered` only shows whether there are loops. A table without axes gets one of length 1.
        """
        lengths = np.array(shape or [1], dtype=np.int64)
        strides = np.array([math.prod(shape[axis:-1]) for axis in range(1, len(shape))], np.int64)
        skip = int(not np.count_nonzero(bordered[-1, :-1]))
        members = np.array([axis * groups // len(lengths) for axis in range(len(lengths))])
        scratch = (
            np.zeros(len(strides), np.int64),
            np.zeros(groups, np.int64),
            np.zeros((1, lengths[-1]), complex),
        )
        return cls(
            lengths, strides, members, np.sqrt(np.arange(max(shape, default=1))), skip, *scratch
        )


def of_kets(form: Bargmann) -> Array:
    """Return the bordered matrix of a pure state's amplitudes.

    The amplitudes have A = B and b = γ, which are the `pairing` and the `loops` of the state's
    Bargmann form (see `_states/bargmann.py`).
    """
    bordered = np.zeros((form.modes + 1,) * 2, dtype=complex)
    bordered[:-1, :-1], bordered[-1, :-1], bordered[:-1, -1] = form.pairing, form.loops, form.loops
    return bordered


def of_kets_and_bras(form: Bargmann) -> Array:
    """Return the bordered matrix of a density matrix, with all kets before all bras.

    It has A = [[B, C], [Cᵀ, B̄]] and b = (γ, γ̄). C is the form's `mixing`, which is zero for a
    pure state.
    """
    kets, bras = slice(form.modes), slice(form.modes, -1)
    bordered = np.zeros((2 * form.modes + 1,) * 2, dtype=complex)
    bordered[kets, kets], bordered[bras, bras] = form.pairing, form.pairing.conj()
    bordered[kets, bras], bordered[bras, kets] = form.mixing, form.mixing.T
    bordered[-1, :-1] = bordered[:-1, -1] = np.append(form.loops, form.loops.conj())
    return bordered


def rounded_anew(bordered: Array, is_check: bool) -> tuple[Array, float]:
    """Return the matrix and the first entry with which a computation starts.

    A *check* repeats a computation with other roundings, both in the matrix and in every step.
    Whatever digits it changes are not to be trusted.

    For a check, `shaken` changes each entry of the matrix by some tens of roundings, and G[0] is
    GAUGE, a number near 1, in place of 1. All entries are proportional to G[0], so the caller
    divides it out at the end.
    """
    return (shaken(bordered), GAUGE) if is_check else (np.ascontiguousarray(bordered), 1.0)


def entries(bordered: Array, shape: Sequence[int], groups: int, is_check: bool) -> Entries:
    """Return the table G of this shape, with an axis for each variable, in so many groups."""
    bordered, first = rounded_anew(bordered, is_check)
    axes, rescalings = Axes.of(shape, bordered, groups), np.zeros(1, dtype=np.int64)
    table = np.zeros((math.prod(shape[:-1]), shape[-1]), dtype=complex)
    table[0, 0] = first
    # Each entry takes about one multiply-add for each pair of axes. `share` runs the kernel on 1
    # thread, and lets Ctrl-C stop it through `counter` if the work is long.
    work = float(table.size * len(shape) ** 2)
    share(lambda _, counter: _fill_whole(bordered, axes, table, rescalings, counter), 1, work)
    if rescalings[0] < 0:
        raise TooBright
    return Entries(table.reshape(shape), rescalings[0] * math.log(_LARGE) - math.log(first))


@kernel
def _fill_whole(
    bordered: Array, axes: Axes, table: Array, rescalings: Array, counter: Array
) -> None:
    """Run `fill` on all variables, with the degree 0, and store its result in rescalings[0]."""
    rescalings[0] = fill(bordered, 0, axes, table, 0, counter)


@inlined
def _add_row(out: Array, factor: complex, row: Array, span: tuple[int, int, int]) -> None:
    """Add factor·row to `out`, within the span (start, end, skip).

    A skip of 1 leaves out every second entry. The unsigned index spares numba its test for negative
    ones.
    """
    at, end, skip = span
    while at < end:
        out[np.uint64(at)] += factor * row[np.uint64(at)]
        at += 1 + skip


@helper
def scale(table: Array, factor: float) -> None:
    """Multiply an array of two axes by a real number."""
    for row in table:
        for at in range(len(row)):
            # `times` multiplies a complex number by a real one, more cheaply than `*` does.
            row[at] = times(row[at], factor)


@helper
def fill(bordered: Array, start: int, axes: Axes, table: Array, degree: int, counter: Array) -> int:
    """Fill in the table G, and return how often it had to be divided by _LARGE.

        (degree + Σᵢ nᵢ)·G[n] = S[n] + Σᵢ √nᵢ·(bᵢ·G[n − eᵢ] + Σⱼ Aᵢⱼ·√(n − eᵢ)ⱼ·G[n − eᵢ − eⱼ])

    Here i runs over the group of axes whose indices have the largest sum, and j over all axes. The
    table comes with G[0] in its first entry and S in the others. The variables are those of
    `bordered` from `start` on. The result is −1 if entries have underflowed that later rows need.

    S and `degree` are zero but for `levels.py`, whose table is the state that is left when other
    modes have been detected. There `degree` is the detected photons' share of the left factor, and
    S holds the terms that come from the tables with fewer detected photons.

    `table` is rows × the last axis, as `Axes` describes. If `counter` signals that the user has
    cancelled, the table is left unfinished.
    """
    # `last` is the number of the last axis and `own` its group, which is the highest. `total` is
    # the sum of the row's indices along the other axes.
    indices, totals, last, rescalings = axes.indices, axes.totals, len(axes.indices), 0
    own, length, total = axes.groups[last], axes.lengths[last], 0
    is_wide = False  # whether the entries with one first index span too many rescalings
    for row in range(len(table)):
        # The sum of the group `own` grows along the row. So the row begins with the recurrence of
        # `rival`, the other group with the largest sum, and takes that of `own` from the index
        # `turn` on, where its sum is the larger one.
        rival = 0
        for group in range(1, own):
            rival = group if totals[group] > totals[rival] else rival
        turn = min(max(totals[rival] - totals[own] + 1, 0), length) if own else 0
        # The pass with is_own = 0 fills the part before `turn`, and that with 1 the rest. An empty
        # part is skipped, and so is G[0], which is given.
        for is_own in range(turn == 0, 1 + (turn < length)):
            first = max(turn * is_own, row == 0)
            # Without loops, the span starts at the first entry with an even total.
            span = first + ((total + first) & axes.skip), length if is_own else turn, axes.skip
            group = own if is_own else rival
            rescalings += _fill_span(bordered, start, axes, table, degree, row, group, span)
        # The entries with the first index 1 are built from all those with the first index 0. If the
        # latter span too many rescalings, their smallest are about to underflow, and a fourth
        # rescaling erases them. Rescalings that only come with a growing first index are let pass,
        # since the recurrence looks back just two steps.
        if last and axes.lengths[0] > 1:
            is_wide |= indices[0] == 0 and rescalings > MOST_RESCALINGS
            if is_wide and rescalings > MOST_RESCALINGS + 1:
                return -1
        # Step to the next row as an odometer does, and keep `totals` and `total` up to date.
        axis = last - 1
        while axis >= 0 and indices[axis] == axes.lengths[axis] - 1:
            totals[axes.groups[axis]] -= indices[axis]
            total, indices[axis], axis = total - indices[axis], 0, axis - 1
        if axis < 0 or cancelled(counter):
            break
        totals[axes.groups[axis]] += 1
        total, indices[axis] = total + 1, indices[axis] + 1
    return rescalings


@pasted
def _fill_span(
    bordered: Array,
    start: int,
    axes: Axes,
    table: Array,
    degree: int,
    row: int,
    group: int,
    span: tuple[int, int, int],
) -> int:
    """Apply the recurrence of one group to part of a row, given by its start, end and `skip`.

    The formula and the other arguments are those of `fill`, and the result is the number of
    rescalings. The terms that come from earlier rows are added first, for the whole span at once.
    Those from the row itself need the entries just before, and so follow one entry at a time.
    """
    indices, strides, roots, groups = axes.indices, axes.strides, axes.roots, axes.groups
    pairing, loops, last = bordered[start:, start:], bordered[-1, start:], len(indices)
    out, mixed, is_own = table[row], axes.mixed[0], int(groups[last] == group)
    # `out` holds S, and collects the terms without the last variable. Those with the last variable
    # and one other come from one entry earlier in their rows. `mixed` collects them over the span
    # `earlier`, still without the root of the last index. Entry 0 has no such terms, so a span that
    # starts there needs them from its second entry on.
    earlier = span[0] - 1 if span[0] else span[2], span[1] - 1, span[2]
    for at in range(max(span[0] - 1, 0), span[1]):
        mixed[at] = 0
    for i in range(last):
        if indices[i] == 0:
            continue
        # `below` is the row of n − eᵢ, and `is_in` is 1 if axis i belongs to the group.
        below, root, is_in = row - strides[i], roots[indices[i]], int(groups[i] == group)
        if is_in and not axes.skip:
            _add_row(out, times(loops[i], root), table[below], span)
        if is_in or is_own:
            _add_row(mixed, times(pairing[i, last], (is_in + is_own) * root), table[below], earlier)
        for j in range(i + 1):
            # `left` is (n − eᵢ)ⱼ. The formula has the same term for (i, j) and for (j, i), so
            # `ways` counts it once for each distinct axis of the two that is in the group.
            left, ways = indices[j] - int(i == j), is_in + int(i != j and groups[j] == group)
            if left and ways:
                factor = times(pairing[i, j], ways * root * roots[left])
                _add_row(out, factor, table[below - strides[j]], span)
    # `degree` becomes the formula's left factor, but for the last index n. The terms with the last
    # variable alone count only if that is in the group.
    degree, rescalings = degree + axes.totals[group], 0
    loop, square = times(loops[last], is_own), times(pairing[last, last], is_own)
    for n in range(span[0], span[1], 1 + span[2]):
        value = out[n]
        if n:
            terms = mixed[n - 1] + loop * out[n - 1]
            if n > 1:
                terms += times(square * out[n - 2], roots[n - 1])
            value += times(terms, roots[n])
        out[n] = times(value, 1 / (degree + is_own * n))
        # `norm` is the squared modulus. The recurrence is linear, so it goes on unchanged if all
        # entries are scaled together with S and the partial sums.
        if norm(out[n]) > _LARGE**2:
            rescalings += 1
            scale(table, 1 / _LARGE)
            scale(axes.mixed, 1 / _LARGE)
    return rescalings
