"""The probability of every pattern below a cut-off."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from gpugbs import _checks
from gpugbs._compiled.jit import helper, inlined, kernel
from gpugbs._compiled.threads import cancelled, share
from gpugbs._conditional import norm, times
from gpugbs._errors import CapacityError, explains_memory_errors
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._memory import available_memory, require_memory
from gpugbs._probabilities import series
from gpugbs._probabilities.kernel import Kernel
from gpugbs._probabilities.totals import MAX_LISTED_TOTAL
from gpugbs._states.generating import Functional
from gpugbs._states.state import State
from gpugbs._types import Array

_ENTRY_BYTES = 48
_MOST_AXES = 64  # of a numpy array
_QUICK_WORK, _MOST_WORK = 3e10, 1e13  # about ten seconds, and an hour
_ROUNDING = 1e-16  # of a Fourier transform, and the counts beyond its points
_SAFE_PHOTONS = 60  # up to which no table is computed twice
_TOLERANCE = 1e-9  # of any entry, beside the largest
_LARGE = 1e100


@explains_memory_errors
def probability_table(state: GaussianState, cutoff: int) -> Array:
    """The probability of every pattern with the counts 0 … cutoff − 1, of shape (cutoff,) * modes.

    It is not renormalised, so its sum shows what lies beyond the cut-off.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> gpugbs.probability_table(twins, 2).round(9)
    array([[0.5 , 0.  ],
           [0.  , 0.25]])
    """
    inner, cutoff = state_of(state), _checks.count("cutoff", cutoff, minimum=1)
    inner.require_strength("a probability depends on")
    modes = inner.detectors
    if modes > _MOST_AXES or modes * math.log2(cutoff) > 62:
        raise CapacityError(f"a table of {cutoff}^{modes} patterns is too large for any array")
    require_memory(_ENTRY_BYTES * cutoff**modes, f"a table of {cutoff}^{modes} patterns")
    if cutoff == 1:
        return np.full((1,) * modes, math.exp(inner.totals.log_vacuum))
    if inner.routing is None and inner.is_pure:
        table = _checked(partial(_of_pure_state, inner, cutoff), modes * (cutoff - 1))
        if table is not None:
            return table
    table = np.ones((1,) * modes)
    for group, own in inner.independent_parts():
        shape = np.where(np.isin(np.arange(modes), group), cutoff, 1)
        table = table * _of_coupled_modes(own, cutoff).reshape(shape)
    return table


def _checked(table_for: Callable[[float], Array], photons: int) -> Array | None:
    """Where digits are at risk, it is computed again with other roundings. None if they differ."""
    table = table_for(1.0)
    again = table if photons <= _SAFE_PHOTONS else table_for(series.GAUGE)
    return table.clip(0) if np.abs(table - again).max() <= _TOLERANCE * table.max() else None


def _of_coupled_modes(state: State, cutoff: int) -> Array:
    """The series keeps the digits of small entries, but cancels in bright, displaced states."""
    modes, counts = state.detectors, np.full(state.detectors, cutoff - 1)
    near_vacuum = Kernel.of(state, np.zeros(modes), np.arange(modes))

    def by_series(gauge: float) -> Array:
        values, log_unit = series.coefficients(near_vacuum, counts, gauge)
        return _times_exp(values, log_unit + near_vacuum.log_vacuum)

    work, refusal = series.work(counts, near_vacuum.sizes), "would take hours"
    if work > _QUICK_WORK and (table := _by_fourier(state, cutoff, work)) is not None:
        return table
    if work <= _MOST_WORK:
        table = _checked(by_series, int(counts.sum()))
        table = _by_fourier(state, cutoff, _MOST_WORK) if table is None else table
        if table is not None:
            return table
        refusal = "cancels too heavily for nine digits"
    raise CapacityError(
        f"a table of {cutoff}^{modes} patterns of these coupled modes {refusal}; "
        "lower the cutoff, or take fewer modes with state.reduced"
    )


def _by_fourier(state: State, cutoff: int, most_work: float) -> Array | None:
    """From the real part of the generating function on unit circles.

    That has (p[s] + p[−s])/2, so the points must pass the cut-off by any count that occurs.
    """
    modes, points = state.detectors, 2 * cutoff
    for mode in range(modes):
        tail = state.at_detectors(np.array([mode])).totals.distribution(MAX_LISTED_TOTAL)[::-1]
        points = max(points, cutoff + int(np.count_nonzero(tail.cumsum() > _ROUNDING)))
    circle = Functional(
        1 - np.exp(2j * np.pi * np.arange(points) / points), np.ones((modes, points))
    )
    fits = _ENTRY_BYTES * points**modes < available_memory()
    if not fits or state.layout.work(circle, modes) > min(most_work, _MOST_WORK):
        return None
    transform = np.fft.rfftn(state.generating.grid(circle), norm="forward")
    table = 2 * transform[(slice(cutoff),) * modes].real.clip(0)
    table.flat[0] /= 2
    return table if _TOLERANCE * table.max() >= _ROUNDING else None


def _times_exp(values: Array, log: float) -> Array:
    """In two steps, since the factor alone could underflow."""
    values *= (root := math.exp(log / 2))
    values *= root
    return values


def _of_pure_state(state: State, cutoff: int, gauge: float) -> Array:
    modes, pairing, loops = state.modes, state.mixture.pairing, state.mixture.loops
    amplitudes, rescalings = np.zeros((cutoff ** (modes - 1), cutoff), dtype=complex), np.zeros(1)
    amplitudes[0, 0], strides = gauge, cutoff ** np.arange(modes - 1)[::-1]
    scratch = np.zeros(modes - 1, dtype=np.int64), np.empty((2, cutoff), dtype=complex)
    arrays = pairing, loops, np.sqrt(np.arange(cutoff)), strides, *scratch, amplitudes, rescalings
    share(lambda _, counter: _fill(*arrays, counter), 1, float(amplitudes.size * modes**2))
    log_unit = 2 * (rescalings[0] * math.log(_LARGE) - math.log(gauge)) + state.totals.log_vacuum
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
    """|n|·ψ[n] = Σᵢ √nᵢ·γᵢ·ψ[n − eᵢ] + Σᵢⱼ Bᵢⱼ·√nᵢ·√(n − eᵢ)ⱼ·ψ[n − eᵢ − eⱼ]

    That is the mean of the recurrences along all modes, of which each alone is unstable. The last
    mode runs along the rows, and `counts` has the others. Without loops, odd totals are skipped.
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
