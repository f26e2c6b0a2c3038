"""The probability of every pattern below a cut-off, which may be given a herald.

A table of counts comes from `count_table.py`. The readings of other detectors are weighted sums of
a longer table of counts, unless `table.py` gets them from the generating function. Entries whose
digits are in doubt are NaN, until `doubtful_entries.py` has computed them in another way. It
computes all entries singly where a herald makes that quicker.

A *reading* is what one detector reports, and a *herald* is the condition that some detectors show
given readings. A `Window` says which patterns a table has, and has an *axis* for each detector that
does not always read 0. It `has_counts` if each of its readings stands for just one count. `Counts`
computes its table as one of counts. A *count* is a detector's photons and dark counts together, and
its pixels or its largest reading can only lower that. Work is time, counted in complex
multiply-adds.

In a window, each detector's readings run from `first` to just before `ends`, which is `first` +
`lengths`. The entries are divided by the herald's probability, exp(`log_herald`). `shape` has the
lengths along the axes, and `whole_shape` their ends. `window.patterns(mask)` lists the patterns of
the chosen entries, and `work_singly(table, window)` is the work of computing each NaN entry alone.

`require_room` refuses an array that does not fit in memory. `require_time` refuses work above
MOST_WORK, which is about an hour, and announces a long wait.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.errors import explains_memory_errors
from gpugbs._core.memory import available_memory
from gpugbs._core.types import Array
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._measurement.detectors import Detector
from gpugbs._probabilities.count_table import Counts
from gpugbs._probabilities.doubtful_entries import Window, complete, work_singly
from gpugbs._probabilities.fock.request import (
    MOST_WORK,
    Request,
    require_room,
    require_time,
)
from gpugbs._probabilities.fock.response import count_ends, response
from gpugbs._probabilities.herald import readings_work
from gpugbs._probabilities.table import Table, table_work

_ENTRY_BYTES = 48  # an allowance for each pattern, working copies included
# The tolerance is a hundredth of the promised error, as a margin.
_TOLERANCE, _SMALLEST = 1e-8, 1e-305  # an entry's relative error, and where it underflows
_CALL_WORK = 3e7  # an allowance for any one probability, when its digits are checked
# A first weighted sum leaves out counts of this total probability. With _TOLERANCE, that settles
# every entry above 10⁻⁸.
_FIRST_TAIL = 1e-16


# The decorators turn a MemoryError into a CapacityError, and keep BLAS to one thread if the state's
# matrices are of middling size.
@explains_memory_errors
@blas_threads_by_state
def probability_table(
    state: GaussianState,
    cutoff: int | Sequence[int],
    *,
    herald: Mapping[int, int] | None = None,
    detector: str | Detector = "pnr",
) -> Array:
    """Return the probability of every pattern whose readings are all below a cut-off.

    Each entry is right to six digits, as in `probability`.

    Args:
        state: The Gaussian state.
        cutoff: Each reading runs over 0 … cutoff − 1, or up to the detector's largest if that is
            lower. It is one number, or one for each mode that is not heralded.
        herald: The readings of some modes, such as `{0: 1, 2: 3}`, which the table is given.
        detector: "pnr", "threshold" or a `Detector`, for all modes.

    Returns:
        An array with an axis for each mode that is not heralded, indexed by their readings. It is
        not renormalised, so its sum shows what lies beyond the cut-off.

    Raises:
        ValueError: If the state was made without its strength, as with `squeezing=None`, or the
            herald is impossible.
        CapacityError: If the table does not fit in memory, would take hours, or has too many
            entries that cancel heavily.

    Examples:
        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> gpugbs.probability_table(twins, 2).round(9)
        array([[0.5 , 0.  ],
               [0.  , 0.25]])
        >>> gpugbs.probability_table(twins, 3, herald={0: 2}).round(9)
        array([0., 0., 1.])
    """
    # `inner` is the package's own `State`. A user may leave out its overall squeezing, or
    # *strength*, which drops out at a fixed total. A table has many totals, so such a state is
    # refused, and the argument of `require_strength` ends the message. `request` holds the checked
    # arguments, and `most` is the detectors' largest reading, or None if there is no limit.
    inner = state_of(state)
    inner.require_strength("a probability depends on")
    request = Request.checked(inner.detectors, cutoff, herald, detector)
    most = request.readout.most
    shape = [each if most is None else min(each, most + 1) for each in request.cutoffs]
    require_room(shape, _ENTRY_BYTES, "a table of {} patterns")
    # A heralded detector has just its one reading, and each other, or `kept`, detector runs from 0.
    # `log_chance` gives the window its `log_herald`, and refuses an impossible herald.
    first, lengths = np.zeros(inner.detectors, dtype=np.int64), np.ones(inner.detectors, np.int64)
    first[request.heralded], lengths[request.kept] = request.readings, shape
    whole = Window(inner, request.readout, first, lengths, request.log_chance(inner))
    counts = Counts(whole)
    # A single entry, or a table that is the square of a pure state's amplitudes, is taken whole.
    # Those take little work for each entry, even if the modes are all treated as coupled.
    # `pure_form` is None unless the axes' modes have such amplitudes.
    if not len(whole.axes) or (counts.pure_form and whole.has_counts):
        return _of_coupled_modes(counts).reshape(shape)
    # Otherwise the table is the outer product of those of the independent groups of detectors, each
    # given its own part of the herald. A group that is all heralded gives the factor 1.
    table = np.ones(())
    for group, own in inner.independent_parts():
        if len(group) == inner.detectors:
            return _of_coupled_modes(counts).reshape(shape)
        is_own, is_heralded = np.isin(request.kept, group), np.isin(group, request.heralded)
        if is_own.any():
            part = Window(own, request.readout.at(group), first[group], lengths[group], 0.0)
            # `given` replaces the 0.0 by the log probability of this group's part of the herald.
            part = part.given(np.flatnonzero(is_heralded))
            # The other groups' axes get the length 1, so that the product broadcasts.
            table = table * _of_coupled_modes(Counts(part)).reshape(np.where(is_own, shape, 1))
    return table


def _of_coupled_modes(counts: Counts) -> Array:
    """Return the table of one group of detectors, along the window's axes."""
    window = counts.window
    if not len(window.axes) or _is_quicker_singly(counts):
        # `complete` computes the entries that are NaN, which here are all.
        return complete(np.full(window.shape, np.nan), window)
    if window.has_counts:
        require_time(counts.work, f"a table of {math.prod(window.shape):,} patterns")
        # `is_at_risk` tells whether the table's algorithm could lose digits to rounding.
        return complete(_checked(counts.table, counts.is_at_risk()), window)
    # Other readings try three ways in turn, each for the entries that are still NaN.
    table = _from_generating_function(window)
    tail = _FIRST_TAIL
    for _ in range(2):  # the first sums show how long the second must be for their smallest entry
        tail = _add_sums_of_counts(table, window, tail)
    return complete(table, window)


def _is_quicker_singly(counts: Counts) -> bool:
    """Tell whether a herald in many modes makes the lower patterns cost more than the table's.

    The recurrence for a table starts at the vacuum, and so passes through all patterns below the
    herald's readings. The other way computes each entry alone, and is priced by the largest.
    """
    window = counts.window
    if not (np.count_nonzero(window.first) and window.has_counts):
        return False
    each = readings_work(window.state, window.readout, window.ends - 1) + _CALL_WORK
    return each * math.prod(window.shape) < counts.work


def _checked(table_for: Callable[[bool], Array], is_at_risk: bool) -> Array:
    """Return a table in which the entries that may lack six digits are NaN.

    Where digits are at risk, it is computed again with other roundings, and the two must agree.
    The second table starts from inputs that are changed in their last digits, or scaled by a factor
    near 1 that cancels, so the two differ by about as much as rounding has moved either.

    `table_for(is_check)` computes the table, with those other roundings if its argument is true.
    """
    table = table_for(False)
    if not is_at_risk:
        return table
    # This becomes |second − first|/_TOLERANCE, in place since a table can be large.
    gaps = table_for(True)
    with np.errstate(invalid="ignore", over="ignore"):
        gaps -= table
        np.abs(gaps, out=gaps)
        gaps /= _TOLERANCE
    if (gaps <= table).all():
        return table
    # A difference below _SMALLEST is underflow, and is forgiven.
    is_steady = gaps <= table + _SMALLEST / _TOLERANCE
    # Among many entries, some agree by chance. So the entries two steps away along each axis must
    # agree too. They are the nearest of the same parity, which matters because odd and even totals
    # can differ greatly in size and in accuracy, as in light that holds mostly pairs. `along` is a
    # view, so it writes into `is_steady`.
    for axis in range(table.ndim):
        along = np.moveaxis(is_steady, axis, 0)
        alone = along.copy()
        along[2:] &= alone[:-2]
        along[:-2] &= alone[2:]
    return np.where(is_steady, table, np.nan)


def _from_generating_function(window: Window) -> Array:
    """Return the entries that keep their digits in `Table`, if that is quick. The rest are NaN.

    `Table` takes alternating sums of the generating function in double precision (see `table.py`).
    """
    table = np.full(window.shape, np.nan)
    if table_work(window.state, window.readout) < work_singly(table, window):
        # `logs` gives log probabilities, and NaN where the relative error may exceed _TOLERANCE.
        logs = Table(window.state, window.readout).logs(
            window.patterns(np.isnan(table)), _TOLERANCE
        )
        table[...] = np.exp(logs - window.log_herald).reshape(window.shape)
    return table


def _add_sums_of_counts(table: Array, window: Window, tail: float) -> float:
    """Fill in missing readings as weighted sums over the counts, if that is the quickest way.

    The sums leave out counts of the total probability `tail`, so they settle only far larger
    entries. Return the `tail` that the other entries need.

    A reading's probability is Σ P(reading | counts)·P(counts), in which nothing cancels. `table` is
    changed in place. A `tail` of 0, given or returned, means that no further sum is worth taking.
    """
    state, readout, is_missing = window.state, window.readout, np.isnan(table)
    if not tail or not is_missing.any():
        return 0.0
    # Each detector's counts run up to its end. `count_ends` chooses those so that the log chance of
    # reaching any is below its last argument. The entries are divided by the herald's probability,
    # so the tail that is cut off must be smaller by that factor.
    ends = np.maximum(count_ends(state, readout, math.log(tail) + window.log_herald), window.ends)
    # A detector that only reads 0 needs only the count 0, since any other count reads at least 1.
    counts = Counts(replace(window, lengths=np.where(window.ends > 1, ends, 1) - window.first))
    # The table of counts is computed twice, the second time for the check.
    if 2 * counts.work > min(work_singly(table, window), MOST_WORK):
        return 0.0
    # The factor 4 is a margin, which leaves room for the second table and the sums.
    if 4 * _ENTRY_BYTES * math.prod(counts.window.whole_shape) > available_memory():
        return 0.0
    require_time(2 * counts.work, "this table")

    def sums(is_check: bool) -> Array:
        """Return the table of readings, from the table of counts with these or other roundings."""
        values = counts.table(is_check)
        for axis in window.axes:  # each step takes the first axis, and puts it last
            # This is P(reading | count), as counts × readings. No reading is above its count, so
            # counts below the window's first reading add nothing.
            chances = response(readout, ends[axis], window.ends[axis])
            values = np.tensordot(
                values, chances[window.first[axis] :, window.first[axis] :], (0, 0)
            )
        return values

    found = _checked(sums, is_at_risk=True)
    is_settled = is_missing & (tail <= _TOLERANCE * found)
    table[is_settled] = found[is_settled]
    rest = found[is_missing & ~is_settled & (found > _SMALLEST)]
    # An entry is settled by a tail below _TOLERANCE times itself. The half is a margin.
    return _TOLERANCE * float(rest.min()) / 2 if len(rest) else 0.0
