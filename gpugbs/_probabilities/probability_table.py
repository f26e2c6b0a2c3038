"""The probability of every pattern below a cut-off.

A pure state's table comes from a recurrence for its Fock amplitudes, and that of any other state
from the Taylor series in `series.py`. Entries whose digits are in doubt go to
`doubtful_entries.py`.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from gpugbs._backends.conditional import norm, times
from gpugbs._core import checks
from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.compiled.jit import helper, inlined, kernel
from gpugbs._core.compiled.threads import cancelled, share
from gpugbs._core.errors import CapacityError, explains_memory_errors
from gpugbs._core.memory import require_memory
from gpugbs._core.types import Array
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._probabilities import series
from gpugbs._probabilities.doubtful_entries import complete, work_by_circles
from gpugbs._probabilities.near_vacuum import NearVacuum
from gpugbs._probabilities.waiting import announce
from gpugbs._states.state import State

_ENTRY_BYTES = 48  # for each pattern, working copies included
_MOST_AXES = 64  # of a numpy array
_MOST_WORK = 1e13  # about an hour
_SAFE_PHOTONS = 60  # a table that reaches more is always computed twice
_SAFE_DISPLACED = 12  # and so is that of a mixed, displaced state with a higher cut-off
_AMPLE_MIXING = 0.01  # or with a smaller C beside B
_TOLERANCE, _SMALLEST = 1e-8, 1e-305  # an entry's relative error, and where it underflows
_LARGE = 1e100  # when an amplitude passes this, all amplitudes are divided by it


@explains_memory_errors
@blas_threads_by_state
def probability_table(state: GaussianState, cutoff: int) -> Array:
    """Return the probability of every pattern whose counts are all below a cut-off.

    Each entry is right to six digits, as in `probability`.

    Args:
        state: The Gaussian state.
        cutoff: Each mode's count runs over 0 … cutoff − 1.

    Returns:
        An array of shape `(cutoff,) * modes`, indexed by the counts. It is not renormalised, so its
        sum shows what lies beyond the cut-off.

    Raises:
        ValueError: If the state's strength is unstated.
        CapacityError: If the table does not fit in memory, would take hours, or has too many
            entries that cancel heavily.

    Examples:
        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> gpugbs.probability_table(twins, 2).round(9)
        array([[0.5 , 0.  ],
               [0.  , 0.25]])
    """
    inner, cutoff = state_of(state), checks.count("cutoff", cutoff, minimum=1)
    inner.require_strength("a probability depends on")
    modes = inner.detectors
    if modes > _MOST_AXES or modes * math.log2(cutoff) > 62:
        raise CapacityError(f"a table of {cutoff}^{modes} patterns is too large for any array")
    require_memory(_ENTRY_BYTES * cutoff**modes, f"a table of {cutoff}^{modes} patterns")
    if cutoff == 1:
        return np.full((1,) * modes, math.exp(inner.expansion.log_vacuum))
    if inner.routing is None and inner.expansion.whole.is_pure:
        return _checked(partial(_of_pure_state, inner, cutoff), inner, cutoff)
    table = np.ones((1,) * modes)
    for group, own in inner.independent_parts():
        shape = np.where(np.isin(np.arange(modes), group), cutoff, 1)
        table = table * _of_coupled_modes(own, cutoff).reshape(shape)
    return table


def _checked(table_for: Callable[[float], Array], state: State, cutoff: int) -> Array:
    """Return a table whose every entry has six digits.

    Where digits are at risk, it is computed again with other roundings, and the entries that then
    differ are taken in another way.
    """
    table = table_for(1.0)
    if not _is_at_risk(state, cutoff):
        return table.clip(0)
    gaps = table_for(series.GAUGE)
    gaps -= table
    np.abs(gaps, out=gaps)
    gaps /= _TOLERANCE
    if (gaps <= table).all():
        return table
    is_steady = gaps <= table + _SMALLEST / _TOLERANCE
    # Among many entries, some agree by chance. So the nearest of the same parity must agree too.
    for axis in range(table.ndim):
        along = np.moveaxis(is_steady, axis, 0)
        alone = along.copy()
        along[2:] &= alone[:-2]
        along[:-2] &= alone[2:]
    return complete(np.where(is_steady, table.clip(0), np.nan), state)


def _is_at_risk(state: State, cutoff: int) -> bool:
    """Tell whether a recurrence could cancel, or the series round away a C far smaller than B."""
    if state.detectors * (cutoff - 1) > _SAFE_PHOTONS or state.expansion.is_narrow:
        return True
    form = state.expansion.whole
    if form.is_pure and state.routing is None:
        return False
    is_slight = form.mixing.diagonal().real < _AMPLE_MIXING * np.abs(form.pairing).max(axis=1)
    return bool(is_slight.any() or (form.loops.any() and cutoff > _SAFE_DISPLACED))


def _of_coupled_modes(state: State, cutoff: int) -> Array:
    """Return the table of one group, by the series unless circles are quicker."""
    modes, counts = state.detectors, np.full(state.detectors, cutoff - 1)
    near_vacuum = NearVacuum.of(state, np.zeros(modes), np.arange(modes))

    def by_series(gauge: float) -> Array:
        values, log_unit = series.coefficients(near_vacuum, counts, gauge)
        return _times_exp(values, log_unit + near_vacuum.log_vacuum)

    work, by_circles = series.work(counts, near_vacuum.sizes), work_by_circles(state, cutoff)
    if min(work, by_circles) > _MOST_WORK:
        raise CapacityError(
            f"a table of {cutoff}^{modes} patterns of these coupled modes would take hours; "
            "lower the cutoff, or take fewer modes with state.reduced"
        )
    announce(min(work, by_circles))
    if by_circles < work:
        return complete(np.full((cutoff,) * modes, np.nan), state)
    return _checked(by_series, state, cutoff)


def _times_exp(values: Array, log: float) -> Array:
    """Multiply by exp(log) in place. That takes two steps, since the factor could underflow."""
    values *= (root := math.exp(log / 2))
    values *= root
    return values


def _of_pure_state(state: State, cutoff: int, gauge: float) -> Array:
    """Return a pure state's table. The amplitudes start from `gauge`, which changes roundings."""
    modes, pairing, loops = state.modes, state.expansion.whole.pairing, state.expansion.whole.loops
    amplitudes, rescalings = np.zeros((cutoff ** (modes - 1), cutoff), dtype=complex), np.zeros(1)
    amplitudes[0, 0], strides = gauge, cutoff ** np.arange(modes - 1)[::-1]
    scratch = np.zeros(modes - 1, dtype=np.int64), np.empty((2, cutoff), dtype=complex)
    arrays = pairing, loops, np.sqrt(np.arange(cutoff)), strides, *scratch, amplitudes, rescalings
    share(lambda _, counter: _fill(*arrays, counter), 1, float(amplitudes.size * modes**2))
    log_unit = 2 * (rescalings[0] * math.log(_LARGE) - math.log(gauge)) + state.expansion.log_vacuum
    parts = amplitudes.view(np.float64)
    parts *= parts
    return _times_exp(parts[:, ::2] + parts[:, 1::2], log_unit).reshape((cutoff,) * modes)


@inlined
def _add_row(out: Array, factor: complex, row: Array, first: int, step: int) -> None:
    for at in range(first, len(out) if factor != 0 else 0, step):
        out[np.uint64(at)] += factor * row[np.uint64(at)]


@helper
def _scale_down(table: Array) -> None:
    for row in table:
        for at in range(len(row)):
            row[at] = times(row[at], 1 / _LARGE)


@kernel
def _fill(
    pairing: Array,
    loops: Array,
    roots: Array,
    strides: Array,
    counts: Array,
    sums: Array,
    amplitudes: Array,
    rescalings: Array,
    counter: Array,
) -> None:
    """Fill in the Fock amplitudes ψ, in a row for each pattern of all modes but the last.

        |n|·ψ[n] = Σᵢ √nᵢ·γᵢ·ψ[n − eᵢ] + Σᵢⱼ Bᵢⱼ·√nᵢ·√(n − eᵢ)ⱼ·ψ[n − eᵢ − eⱼ]

    That is the mean of the recurrences along all modes, of which each alone is unstable. The last
    mode runs along a row. `counts` has the current counts of the others, and `strides` the rows
    between their neighbouring counts. `roots` has √k, `sums` is two rows of scratch, and
    `rescalings` counts the divisions by _LARGE. Without loops, odd totals are skipped.
    """
    last, step, level, mixed = len(counts), 2, sums[0], sums[1]
    for loop in loops:
        step = 1 if loop != 0 else step
    for row in range(len(amplitudes)):
        total, out = 0, amplitudes[row]
        for count in counts:
            total += count
        first = total & step - 1
        for at in range(len(out)):
            level[at] = mixed[at] = 0
        for i in range(last):
            if counts[i] == 0:
                continue
            below, root = row - strides[i], roots[counts[i]]
            _add_row(level, root * loops[i], amplitudes[below], 0, 1)
            _add_row(
                mixed, 2 * root * pairing[i, last], amplitudes[below], (first + 1) & step - 1, step
            )
            for j in range(i + 1):
                left = counts[j] - int(i == j)
                if left:
                    factor = (2 - (i == j)) * root * roots[left] * pairing[i, j]
                    _add_row(level, factor, amplitudes[below - strides[j]], first, step)
        for n in range(first if row else step, len(out), step):
            value = level[n]
            if n:
                earlier = mixed[n - 1] + loops[last] * out[n - 1]
                if n > 1:
                    earlier += times(pairing[last, last] * out[n - 2], roots[n - 1])
                value += times(earlier, roots[n])
            out[n] = times(value, 1 / (total + n))
            if norm(out[n]) > _LARGE**2:
                rescalings[0] += 1
                _scale_down(amplitudes[: row + 1])
                _scale_down(sums)
        axis = last - 1
        while axis >= 0 and counts[axis] == len(out) - 1:
            counts[axis], axis = 0, axis - 1
        if axis < 0 or cancelled(counter):
            break
        counts[axis] += 1
