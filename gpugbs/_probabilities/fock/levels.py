"""The state that detectors leave in the other modes, for one reading of theirs after another.

A detector sees only the diagonal of its modes. So give each photon at detector d the weight z_d,
and trace the detected modes out. That leaves a Gaussian E(u, z) in the variables u of the *kept*
modes, and its coefficient of zᵏ is their state for the counts k. Each k is a *level*.

The whole state is the Gaussian exp(xᵀ·A·x/2 + bᵀ·x), with a variable for each mode's ket and one
for its bra. It is given as the *bordered* matrix [[A, b], [bᵀ, 0]]. A function of u is held as a
*table* of its Taylor coefficients, each times ∏√nᵢ!, which are its entries in the Fock basis.

Let h stand for the kets and bras of the detected modes, and y = b_h + A_hu·u. The matrix Q swaps
each ket with its bra, and multiplies it by its z. A mode's z is that of the detectors, averaged
with the chances that its photon reaches them. The vector O holds the traces of the Gaussian's first
derivatives along h, and the matrix M those of its second derivatives. These *traces* are the
entries one or two steps off the diagonal. A factor h creates a photon on one side of the density
matrix. The trace is cyclic, so that equals removing one on the other side, times its weight z.
Within a trace h thus acts as Q·∂_h does, and the Gaussian's derivative y + A_hh·h gives

    O = y·E + A_hh·Q·O        M = A_hh·E + y·Oᵀ + A_hh·Q·M

Every Q raises the level, so Q·O and Q·M come from earlier ones. With the mean dark counts ν,

    (Σᵢ uᵢ·∂ᵢ + z·∂_z)·E = Σᵢ uᵢ·((b + A_uu·u)·E + A_uh·Q·O)ᵢ + tr(Q·M)/2 + ν·z·E

where i runs over the kept kets, or over their bras. Those are the two *groups* of variables. The
operator on the left counts the photons of the kets or of the bras, both kept and detected, and the
right side is what it makes of the Gaussian.

On a table, uᵢ·∂ᵢ multiplies an entry by its index nᵢ, and the terms in b and A_uu need only entries
with lower indices. So `fill` in `recurrence.py` can complete a table entry by entry, once it is
given the sum S of the last three terms. A level thus takes a few tables of the kept modes, and all
entries further from the diagonal are skipped. That idea is from De Prins et al., arXiv:2303.08879.

A detector may be an array of *pixels* that reports how many of them click, or may have a largest
reading. A level is then a reading and not a count. One more photon *moves* the reading up with some
chance, and otherwise lets it *stay*, so z = stay + move·z′. The first part only changes A, and the
second raises the level. Nothing is subtracted and no count is left out. But a reading does not tell
how many photons there were, so the recurrence counts only the kept ones, and lacks z·∂_z, tr(Q·M)/2
and ν·z·E. It then says nothing about the entry with all indices 0, which must be given for each
level. Any dark counts enter through those given entries.

The levels can differ by more than the floating-point range, so each has a power of two as the
*unit* of its numbers. A level's *first entry* is the one in which all kept modes are empty.

numba compiles the functions that are marked `kernel`, `helper`, `inlined` or `pasted`. Python calls
only the first kind, and the last two are merged into their callers. `times` multiplies a complex
number by a real one, and `scale` does that to a whole array in place.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpugbs._backends.conditional import times
from gpugbs._core.compiled.jit import helper, inlined, kernel, pasted
from gpugbs._core.compiled.threads import cancelled, share
from gpugbs._core.memory import require_memory
from gpugbs._core.types import Array
from gpugbs._probabilities.fock.recurrence import (
    LARGE_BITS,
    MOST_RESCALINGS,
    Axes,
    TooBright,
    fill,
    rounded_anew,
    scale,
)

# The relative error that is assumed for the given first entries of levels of readings. A check
# disturbs them by this much, to see whether the recurrence magnifies it.
_FIRST_ENTRY_ERROR = 1e-11
# A level keeps its unit while its largest entry is within 2 to this power of 1. The number is
# chosen, and only saves the time of scaling every level.
_LAX_BITS = 16
_LOG_2 = math.log(2)
# This stands for the exponent in the unit of a level that is all zeros. It is below any true one.
_NO_UNIT = -(1 << 40)


class Detection(NamedTuple):
    """Some detectors, the modes whose photons they get, and the readings up to which levels go."""

    chances: Array  # detectors × modes: the chance that a mode's photon reaches a detector
    readings: Array  # each detector's reading in the last level
    dark: Array  # each detector's mean dark count

    @classmethod
    def direct(cls, counts: Array) -> "Detection":
        """Give each mode a detector of its own, which has no dark counts."""
        return cls(np.eye(len(counts)), counts, np.zeros(len(counts)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of all levels, in which each reading runs from 0 to its last."""
        return tuple((self.readings + 1).tolist())


class Limits(NamedTuple):
    """What the levels need if their readings are not counts."""

    stays: Array  # for each reading, the chance that one more photon leaves it as it is
    # For each level, the log probability of its readings with all kept modes empty. It is relative
    # to the probability that the state has no photon at all, whatever the dark counts.
    log_firsts: Array


class _Job(NamedTuple):
    """The input of `_climb`. The levels are numbered with the last detector's reading fastest."""

    matrices: Array  # the bordered matrix of each level, or one for all
    chances: Array  # as in `Detection`
    dark: Array  # as in `Detection`
    lengths: Array  # each detector's number of readings
    strides: Array  # the levels between neighbouring readings of each detector
    moves: Array  # for each reading, the chance that one more photon raises it; 1 for counts
    roots: Array  # for each kept variable, the √n of every entry of the flattened table
    group_roots: Array  # the same, but 0 where an entry takes the recurrence of the other group
    # How often z·∂_z enters the recurrence: once if that runs over the kets or the bras, twice if
    # it adds both equations, and not at all with `Limits`.
    sides: int
    shifts: Array  # for each kept variable, the entries between its neighbouring indices
    # Each level's first entry, and the power of two that is the unit of all its numbers. These are
    # results. They also bring the first entry of level 0, or of every level if there are `Limits`.
    firsts: Array
    units: Array
    log_weights: Array  # the logarithm of each level's weight in `total`
    total: Array  # the result: the weighted sum of the levels' flattened tables


class _Scratch(NamedTuple):
    """The latest levels, of which level k is in the slot k modulo their number, and other room."""

    tables: Array  # slots × rows × the last axis: E
    flat_tables: Array  # the same memory, with each table flattened
    traces: Array  # slots × h × flattened tables: O, and then the columns of M that belong to kets
    incoming: Array  # Q times the traces, in the same layout
    spare: Array  # one flattened table
    readings: Array  # each detector's reading in the current level


def work(detection: Detection, kept_entries: int = 1, kept_variables: int = 0) -> float:
    """Estimate the work of all levels of counts, in complex multiply-adds.

    A table of the kept modes has `kept_entries` entries and `kept_variables` axes. For m detected
    modes, O and the kets' columns of M are 2m·(m + 1) tables. Each takes a term from every detected
    and every kept variable, and about three more. E itself takes a term for each pair of kept
    variables. The other numbers are rough weights, and are not derived: 2 for a term's time, 4
    entries for a table's overhead, and 400 for a level's.
    """
    modes = detection.chances.shape[1]
    terms = 2 * modes * (modes + 1) * (2 * modes + kept_variables + 3) + kept_variables**2
    return float(math.prod(detection.shape)) * (2 * terms * (kept_entries + 4) + 400)


def sum_of_levels(
    bordered: Array,
    detection: Detection,
    shape: Sequence[int],
    log_weights: Array,
    limits: Limits | None,
    groups: int,
    is_check: bool,
) -> Array:
    """Return Σₖ exp(log_weights[k])·Eₖ, as a table of this shape.

    `bordered` has the kets of the detected modes and then of the kept ones, and then their bras.
    `shape` has the cut-offs of the kept kets and then of their bras, and `log_weights` has the
    shape `detection.shape`. `limits` is None if the readings are counts.

    With two `groups`, each entry takes the recurrence over the kept kets or over their bras,
    whichever have the larger sum of indices. With one, it takes the sum of both. The two ways are
    equal in exact arithmetic, and differ in how they magnify rounding. `is_check` asks for the same
    computation with other roundings, so that the caller can see which digits change.
    `rounded_anew` then disturbs the matrix by some tens of roundings, and starts the table from a
    first entry other than 1.
    """
    modes, detected = len(bordered) // 2, detection.chances.shape[1]
    kets_and_bras = np.arange(2 * modes).reshape(2, modes)
    # Bring the variables into the order of `_levels`. The −1 keeps the border in the last place.
    order = np.r_[kets_and_bras[:, :detected].ravel(), kets_and_bras[:, detected:].ravel(), -1]
    bordered = bordered[np.ix_(order, order)]
    _, _, total = _levels(bordered, detection, shape, log_weights, limits, groups, is_check)
    return total.reshape(shape)


def log_levels(bordered: Array, detection: Detection, is_check: bool) -> Array:
    """Return log p(k)/p(0) for all counts k up to the readings, if every mode is detected.

    `bordered` has all kets and then all bras, and the result has the shape `detection.shape`. With
    no kept mode, a level is just its first entry, and no sum of levels is needed.
    """
    no_weights = np.broadcast_to(-np.inf, detection.shape)
    firsts, units, _ = _levels(bordered, detection, (), no_weights, None, 2, is_check)
    with np.errstate(divide="ignore"):
        # Rounding can take a probability of 0 slightly below that.
        return np.log(np.abs(firsts.real)) + units


def _levels(
    bordered: Array,
    detection: Detection,
    shape: Sequence[int],
    log_weights: Array,
    limits: Limits | None,
    groups: int,
    is_check: bool,
) -> tuple[Array, Array, Array]:
    """Return every level's first entry, the logarithm of its unit, and the levels' weighted sum.

    `bordered` has the kets of the detected modes, their bras, and then the kept kets and bras.

    The other arguments are those of `sum_of_levels`. The first two results have the shape
    `detection.shape`, and the sum is a flattened table.
    """
    # The detector whose reading changes most slowly is the one with the most readings, since that
    # leaves the fewest levels to be stored at once. The order is undone at the end.
    order = (-detection.readings).argsort(kind="stable")
    detection = Detection(*(each[order] for each in detection))
    lengths, modes, size = detection.shape, detection.chances.shape[1], math.prod(shape)
    # A level reads none further back than one step of the slowest detector.
    levels, slots = math.prod(lengths), math.prod(lengths[1:]) + 1
    # M serves only z·∂_z, so with `Limits` the traces are just O.
    columns = 1 if limits else 1 + modes
    # At 16 bytes an entry, `_Scratch` has E and the traces for each slot, and once more for `spare`
    # and `incoming`. The rest are allowances: two tables for each kept variable's roots and
    # indices, 48 bytes for each level, and with `Limits` four complex matrices for each level.
    needed = 16 * size * ((slots + 1) * (1 + 2 * modes * columns) + 2 * len(shape)) + 48 * levels
    require_memory(needed + 64 * levels * bordered.size * bool(limits), "this table's recurrence")

    # `first` is 1, or a factor near 1 in a check. It is divided out of the weights and the units.
    bordered, first = rounded_anew(bordered, is_check)
    matrices, moves = bordered[None], np.ones(max(lengths))
    firsts, units = np.zeros(levels, dtype=complex), np.zeros(levels, dtype=np.int64)
    firsts[0] = first
    if limits:
        matrices, moves = _after_staying(bordered, detection, limits.stays), 1 - limits.stays
        logs = limits.log_firsts.transpose(order).ravel()
        if is_check:
            logs = logs + _FIRST_ENTRY_ERROR * np.random.default_rng(0).standard_normal(levels)
        # Split each given first entry into a power of two and a factor between about 1 and 2.
        units[:] = np.floor(logs / _LOG_2).clip(_NO_UNIT)
        firsts[:] = first * np.exp(logs - _LOG_2 * units)

    # `is_in_group` is kept variables × entries. It tells whether the entry's recurrence runs over
    # that variable, by the same rule as in `fill`, where a tie goes to the kets.
    indices = np.indices(shape).reshape(len(shape), size)
    kets, bras = np.split(indices, 2)
    takes_kets = kets.sum(axis=0) >= bras.sum(axis=0)
    is_in_group = np.repeat([takes_kets, ~takes_kets], len(kets), axis=0) | (groups == 1)
    job = _Job(
        matrices,
        np.ascontiguousarray(detection.chances),
        detection.dark,
        np.array(lengths),
        _strides(lengths),
        moves,
        np.sqrt(indices),
        np.sqrt(indices * is_in_group),
        0 if limits else 2 // groups,
        _strides(shape),
        firsts,
        units,
        log_weights.transpose(order).ravel() - math.log(first),
        np.zeros(size, dtype=complex),
    )
    # `Axes` has the table's shape, the group of each axis, and scratch memory for `fill`. It reads
    # `bordered` only to see whether the border b is zero.
    axes, tables = Axes.of(shape, bordered, groups), np.empty((slots, size), dtype=complex)
    scratch = _Scratch(
        tables.reshape(slots, -1, axes.lengths[-1]),
        tables,
        np.empty((slots, 2 * modes, columns * size), dtype=complex),
        np.empty((2 * modes, columns * size), dtype=complex),
        np.empty(size, dtype=complex),
        np.zeros(len(lengths), dtype=np.int64),
    )

    def climb(_: int, counter: Array) -> None:
        if not _climb(job, axes, scratch, counter):
            # This error tells the user that the entries span more than doubles can hold.
            raise TooBright

    # This runs `climb` on 1 thread, and lets Ctrl-C stop it through `counter` if the work is long.
    share(climb, 1, work(detection, size, len(shape)))
    back, log_units = order.argsort(), _LOG_2 * units.reshape(lengths) - math.log(first)
    return firsts.reshape(lengths).transpose(back), log_units.transpose(back), job.total


def _strides(shape: Sequence[int]) -> Array:
    """Return for each axis how far apart its neighbouring indices lie in the flattened array."""
    return np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], dtype=np.int64)


def _after_staying(bordered: Array, detection: Detection, stays: Array) -> Array:
    """Return each level's bordered matrix, in which the photons that move no reading are traced.

    With Q for z = stay, that adds A_·h·(I − Q·A_hh)⁻¹·Q·A_h· to the matrix.
    """
    modes, readings = detection.chances.shape[1], np.indices(detection.shape)
    # `z` is levels × detected modes, and `swapped` is each level's Q·A_h·, border included. Rolling
    # the rows of h by `modes` exchanges the kets with the bras.
    z = stays[readings.reshape(len(readings), -1).T] @ detection.chances
    swapped = np.tile(z, 2)[..., None] * np.roll(bordered[: 2 * modes], modes, axis=0)
    solved = np.linalg.solve(np.eye(2 * modes) - swapped[..., : 2 * modes], swapped)
    return bordered + bordered[:, : 2 * modes] @ solved


@inlined
def _add(out: Array, factor: complex, values: Array) -> None:
    """Add factor·values to `out`. If `values` is longer than `out`, only its start is used.

    An unsigned index spares numba its test for negative ones.
    """
    for at in range(len(out) if factor != 0 else 0):
        out[np.uint64(at)] += factor * values[np.uint64(at)]


@inlined
def _clear(out: Array) -> None:
    for at in range(len(out)):
        out[np.uint64(at)] = 0


@pasted
def _gather(job: _Job, scratch: _Scratch, level: int, table: Array) -> None:
    """Choose the level's unit, take Q·O and Q·M from the levels below, and put S into `table`.

    `table` is the level's flattened E. Its first entry gets its final value, and the others get S,
    from which `fill` goes on. Q·O and Q·M go to `scratch.incoming`.
    """
    incoming, readings, slots = scratch.incoming, scratch.readings, len(scratch.tables)
    modes, size, bordered = len(incoming) // 2, len(table), job.matrices[level % len(job.matrices)]
    are_counts = job.sides > 0
    # The unit is the largest among the levels that feed this one, so that no term overflows. A
    # first entry that is given comes in `own_unit`, which then competes too.
    own_unit = unit = _NO_UNIT if are_counts and level else job.units[level]
    for detector in range(len(readings)):
        if readings[detector]:
            unit = max(unit, job.units[level - job.strides[detector]])
    job.units[level] = unit
    _clear(table)
    for row in incoming:
        _clear(row)
    for detector in range(len(readings)):
        if readings[detector] == 0:
            continue
        # Q's factor z for this detector takes the traces from the level with one reading less.
        # `factor` is the chance of that step, times the change of the unit.
        below = level - job.strides[detector]
        factor = job.moves[readings[detector] - 1] * _power_of_two(job.units[below] - unit)
        traces = scratch.traces[below % slots]
        for ket in range(modes):
            _add(incoming[ket], factor * job.chances[detector, ket], traces[modes + ket])
            _add(incoming[modes + ket], factor * job.chances[detector, ket], traces[ket])
        # This is the term ν·z·E.
        if are_counts and job.dark[detector]:
            _add(table, job.sides * factor * job.dark[detector], scratch.flat_tables[below % slots])
    # This is tr(Q·M)/2. M is symmetric, so the kets give half of the trace. A row of `incoming`
    # holds a table for O and then one for each ket's column, so the diagonal is its table 1 + ket.
    for ket in range(modes if are_counts else 0):
        _add(table, job.sides, incoming[ket, (1 + ket) * size :])
    # This is Σᵢ uᵢ·(A_uh·Q·O)ᵢ. The factor uᵢ moves a table up by one along axis i and multiplies
    # it by √nᵢ. That root is 0 at nᵢ = 0, where the flat shift brings an unrelated entry.
    for variable, shift in enumerate(job.shifts):
        _clear(scratch.spare)
        for h in range(2 * modes):
            _add(scratch.spare, bordered[2 * modes + variable, h], incoming[h])
        for at in range(shift, size):
            table[at] += times(scratch.spare[at - shift], job.group_roots[variable, at])
    # In the first entry all indices are 0, so the recurrence is just degree·E[0] = S[0].
    if level and are_counts:
        table[0] = times(table[0], 1 / _degree(job, readings))
    else:
        table[0] = times(job.firsts[level], _power_of_two(own_unit - unit))


@helper
def _largest(rows: Array) -> float:
    """Return the largest modulus of any real or imaginary part in an array of two axes."""
    largest = 0.0
    for row in rows:
        for entry in row:
            largest = max(largest, abs(entry.real), abs(entry.imag))
    return largest


@inlined
def _power_of_two(exponent: int) -> float:
    """Return 2^exponent. The floor of −2000 gives 0 too, but fits the C int that ldexp takes."""
    return math.ldexp(1.0, max(exponent, -2000))


@inlined
def _degree(job: _Job, readings: Array) -> int:
    """Return the factor that z·∂_z gives this level: its total count, times `job.sides`."""
    degree = 0
    for reading in readings:
        degree += job.sides * reading
    return degree


@helper
def _trace(job: _Job, scratch: _Scratch, bordered: Array, table: Array, traces: Array) -> None:
    """Fill in a level's O and M, from its E and from Q·O and Q·M.

    The formulas are O = y·E + A_hh·Q·O and M = A_hh·E + y·Oᵀ + A_hh·Q·M. `table` is the flattened
    E. `traces` has a row for each variable h, in which tables lie end to end: column 0 is O, and
    column 1 + j is the column of M for the detected ket j.
    """
    size, spare, detected = len(table), scratch.spare, len(traces)
    # The terms A_hh·Q·O and A_hh·Q·M are taken for all columns at once.
    for h in range(detected):
        _clear(traces[h])
        for other in range(detected):
            _add(traces[h], bordered[h, other], scratch.incoming[other])
    for column in range(traces.shape[1] // size):
        # O has y times E, and each later column has y times that ket's entry of O.
        own = slice(column * size, (column + 1) * size)
        values = traces[column - 1, :size] if column else table
        # First come the part b_h of y = b_h + A_hu·u, and M's term A_hh·E.
        for h in range(detected):
            _add(traces[h, own], bordered[h, -1], values)
            if column:
                _add(traces[h, own], bordered[h, column - 1], table)
        # Then comes A_hu·u. A factor uᵢ moves a table up along axis i and multiplies it by √nᵢ.
        for variable, shift in enumerate(job.shifts):
            for at in range(size - shift):
                spare[at] = times(values[at], job.roots[variable, at + shift])
            for h in range(detected):
                _add(traces[h, own][shift:], bordered[h, detected + variable], spare)


@kernel
def _climb(job: _Job, axes: Axes, scratch: _Scratch, counter: Array) -> bool:
    """Compute one level after another, and return False if one leaves the floating-point range.

    The results go to `job.firsts`, `job.units` and `job.total`. It also returns False if `counter`
    signals that the user has cancelled.
    """
    readings, slots, detected = scratch.readings, len(scratch.tables), len(scratch.incoming)
    for level in range(len(job.units)):
        rows, bordered = scratch.tables[level % slots], job.matrices[level % len(job.matrices)]
        table = scratch.flat_tables[level % slots]
        _gather(job, scratch, level, table)
        degree = _degree(job, readings)
        # `fill` completes E, from the variables after the detected ones. It returns how often it
        # has divided the table by 2^LARGE_BITS, or −1 if entries have underflowed. Beyond
        # MOST_RESCALINGS divisions, entries that are still needed could underflow too.
        rescalings = fill(bordered, detected, axes, rows, degree, counter) if len(table) > 1 else 0
        if not 0 <= rescalings <= MOST_RESCALINGS or cancelled(counter):
            return False

        # A new unit brings the level's largest entry close to 1. A level that cannot occur may
        # still pass traces on. If it has none, its unit must not count for later levels.
        largest = _largest(rows)
        # The floor of −1000 keeps 2^−exponent finite.
        exponent = max(math.frexp(largest or _largest(scratch.incoming))[1], -1000)
        if abs(exponent) > _LAX_BITS or rescalings:
            scale(rows, _power_of_two(-exponent))
            # `fill` has not rescaled `incoming`, which must have the same unit as E.
            scale(scratch.incoming, _power_of_two(-exponent - LARGE_BITS * rescalings))
            job.units[level] += exponent + LARGE_BITS * rescalings
        if not (largest or _largest(scratch.incoming)):
            job.units[level] = _NO_UNIT
        job.firsts[level] = table[0]
        if largest and job.log_weights[level] > -math.inf:
            _add(job.total, math.exp(job.log_weights[level] + _LOG_2 * job.units[level]), table)

        # Only later levels need the traces. The readings then step on as an odometer does.
        if level + 1 < len(job.units):
            _trace(job, scratch, bordered, table, scratch.traces[level % slots])
            detector = len(readings) - 1
            while readings[detector] == job.lengths[detector] - 1:
                readings[detector], detector = 0, detector - 1
            readings[detector] += 1
    return True
