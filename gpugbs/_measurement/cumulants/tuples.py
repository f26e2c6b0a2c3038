"""Compute the exact joint cumulants of the readings, for any tuples of detectors.

Every value is good to six digits, or it is refused. These are the algorithms:

- Detectors that count every photon have a formula in which nothing cancels (`count_cumulants`).
- A largest reading that the light practically never reaches is left out.
- Pixels and threshold detectors need only the ratios of `dark_ratios`, in which little cancels.
- With clipping, or with photons that spread over the detectors, it is a difference of moments.
- So it is for threshold detectors that a tuple repeats.
- Where one of those has lost too many digits, it is computed again in `LongCumulants`, which also
  takes all other tuples that repeat a detector.

F is the generating function of `_states/generating.py`. A clipped reading is a weighted sum of F on
a *circle* of complex points (`moments.py`). Work is counted in complex multiply-adds.
"""

import math
from dataclasses import replace

import numpy as np

from gpugbs._core.errors import CapacityError, tell_terminal
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._core.units import format_seconds
from gpugbs._measurement.cumulants.clipping import clipping_bound
from gpugbs._measurement.cumulants.counts import count_cumulants
from gpugbs._measurement.cumulants.decimals import LongCumulants
from gpugbs._measurement.cumulants.moments import ReadingMoments
from gpugbs._measurement.cumulants.partitions import by_powers, from_central, from_moments
from gpugbs._measurement.detectors import CLICKS, Readout
from gpugbs._states.generating import Functional
from gpugbs._states.linalg import SMALL_SIZE
from gpugbs._states.state import State

_MODES_AT_ONCE = 2048  # whose moments are made together
_PAIRS_AT_ONCE = 1 << 18
_TOLERANCE = 3e-7  # the largest estimated error that is accepted, relative to the value
_ROUNDING = 2.0**-51  # four roundings
_SMALLEST = 1e-300  # a product below this may have lost its digits to underflow
# The limits are times on a typical core, and not on this one, so no refusal depends on the clock.
_WORK_PER_SECOND = 4e9
_MOST_SECONDS_EACH, _MOST_SECONDS, _QUIET_SECONDS = 20.0, 3600.0, 10.0


def exact_cumulants(state: State, readout: Readout, tuples: Array) -> Array:
    """Return the joint cumulant of the readings for each row of `tuples`."""
    dark = readout.dark_counts(state.detectors)
    used = np.unique(tuples)
    if len(used) > _MODES_AT_ONCE:
        parts = np.array_split(tuples, 1 + tuples.size // (_MODES_AT_ONCE // 4))
        return np.concatenate([exact_cumulants(state, readout, part) for part in parts])
    if not len(tuples):
        return np.zeros(0)
    if len(used) < state.detectors and state.modes > SMALL_SIZE:
        return exact_cumulants(
            state.at_detectors(used), readout.at(used), used.searchsorted(tuples)
        )
    if readout.most is None:
        cumulants = count_cumulants(state, tuples)
        if readout.has_dark:  # which adds its mean to every cumulant of one detector
            cumulants += (tuples == tuples[:, :1]).all(axis=1) * dark[tuples[:, 0]]
        return cumulants
    moments, cumulants = ReadingMoments(state, readout), np.empty(len(tuples))
    for rows, distinct, powers in by_powers(tuples):
        cumulants[rows] = _to_six_digits(moments, distinct, powers)
    return cumulants


def click_covariance(state: State) -> Array:
    """Return the covariance matrix of the clicks of threshold detectors."""
    moments, detectors = ReadingMoments(state, CLICKS), np.arange(state.detectors)
    # A click of the chance p has the variance (1 − p)·p, and `mean_readings` is p − 1.
    covariance = np.diag(-moments.mean_readings * state.click_probabilities())
    for rows in np.array_split(detectors, 1 + state.detectors**2 // _PAIRS_AT_ONCE):
        first, second = np.nonzero(rows[:, None] < detectors)
        values = _to_six_digits(moments, np.column_stack([rows[first], second]), (1, 1))
        covariance[rows[first], second] = covariance[second, rows[first]] = values
    return covariance


def _to_six_digits(moments: ReadingMoments, tuples: Array, powers: tuple[int, ...]) -> Array:
    """Return the cumulants of limited readings, of which the suspect ones are computed again.

    The tuples have distinct detectors, of which each enters as often as its power says.
    """
    if moments.readout.clips:
        values, errors = _clipped(moments, tuples, powers)
    elif max(powers) == 1:
        values, errors = quick_cumulants(moments, tuples)
    elif moments.readout.only_clicks:
        values, errors = _from_mean_products(moments, tuples, powers)
    else:
        values, errors = np.zeros(len(tuples)), np.full(len(tuples), np.inf)
    suspects = np.flatnonzero(~_is_good(values, errors))
    values[suspects] = _computed_again(moments, tuples[suspects], powers)
    return values


def quick_cumulants(moments: ReadingMoments, tuples: Array) -> tuple[Array, Array]:
    """Return the cumulants of distinct detectors in double precision, and their likely errors."""
    state, readout = moments.state, moments.readout
    if readout.most is None:
        return exact_cumulants(state, readout, tuples), np.zeros(len(tuples))
    if readout.clips or state.routes.spreads or tuples.shape[1] == 1:
        return _from_mean_products(moments, tuples, (1,) * tuples.shape[1])
    return _from_dark_ratios(moments, tuples)


def _from_dark_ratios(moments: ReadingMoments, tuples: Array) -> tuple[Array, Array]:
    """Return the cumulants of detectors with pixels, and their errors.

    Divided by its mean, the number of dark pixels has the ratios of `dark_ratios` as its mean
    products. Differences along each detector turn those into its central moments.
    """
    from gpugbs._measurement.cumulants.dark_ratios import dark_ratios  # which loads numba

    assert moments.readout.most is not None
    central = dark_ratios(moments.state, moments.readout.most, tuples)
    with np.errstate(all="ignore"):  # a ratio of bright light can overflow, and is then suspect
        sizes = np.abs(central).sum(axis=0)
        for bit in range(tuples.shape[1]):
            halves = central.reshape(len(central) >> bit + 1, 2, 1 << bit, len(tuples))
            halves[:, 1] -= halves[:, 0]
        scales = moments.mean_readings[tuples.T].prod(axis=0)
        errors = _rounding(moments, tuples) * sizes * (1 + sizes) * np.abs(scales)
        return scales * from_central(central), errors + _SMALLEST * sizes


def _from_mean_products(
    moments: ReadingMoments, tuples: Array, powers: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return the cumulants of any limited readings as differences of moments, and their errors.

    Only clicks may have powers above 1. Less their offset they are 0 or −1, so that a further
    factor only changes the sign.
    """
    (offset, reading), order = moments.reading, sum(powers)
    products, columns = np.ones((1 << order, len(tuples))), np.arange(len(powers)).repeat(powers)
    for subset in range(1, 1 << order):
        own = np.unique(columns[subset >> np.arange(order) & 1 == 1])
        products[subset] = moments.state.generating.mean_products(reading, tuples[:, own])
        products[subset] *= (-1) ** (subset.bit_count() - len(own))
    values = from_moments(products) + offset * (order == 1)
    if not moments.readout.clips:
        means = np.abs(products[1 << np.arange(order)])
        sizes = (np.abs(products[-1]) + means.prod(axis=0)) * 2**order
        return values, _rounding(moments, tuples) * sizes
    # The counts that the circle confuses matter once a detector is nearly always saturated.
    confused = moments.confusion / np.abs(products[1 << np.arange(order)]).clip(_SMALLEST)
    shares = confused.sum(axis=0).clip(0, 1)
    return values, _rounding_of_circles(moments, tuples) + shares * np.abs(values)


def quick_work(moments: ReadingMoments, order: int) -> float:
    """Estimate the work of one tuple in `quick_cumulants`.

    Limited readings take a mean product for each subset of the tuple. Counts take a product of
    matrices with `size` rows for each subset, whose factors 1/4 and 20 are empirical weights.
    """
    state = moments.state
    if moments.readout.most is not None:
        # Only the number and the type of the points matter, and a large circle is slow to make.
        losses = np.zeros(moments.circle[0], complex) if moments.readout.clips else np.zeros(1)
        return sum(
            math.comb(order, size) * state.layout.work(Functional(losses, losses), size)
            for size in range(1, order + 1)
        )
    size = 2 * (order * state.routes.residents.shape[1] + len(state.routes.spreading))
    return 2.0**order * (size**3 / 4 + 20 * size**2)


def _is_good(values: Array, errors: Array) -> Array:
    """Tell for each value whether its estimated error leaves it six digits."""
    return (errors <= _TOLERANCE * np.abs(values)) & np.isfinite(values)


def _rounding(moments: ReadingMoments, tuples: Array) -> Array:
    """Estimate the relative error of a value of F. Each mode adds to it, and bright ones more."""
    light = moments.state.detected_means() + moments.dark
    each = 1 + light * np.abs(moments.reading[1].losses).max()
    return _ROUNDING * (each[tuples.T].sum(axis=0) + len(moments.state.routes.spreading))


def _rounding_of_circles(moments: ReadingMoments, tuples: Array) -> Array:
    """Estimate the rounding of a sum over circles, whose terms have errors of random signs."""
    sizes = np.linalg.norm(moments.reading[1].weights, axis=1)
    return 4 * _rounding(moments, tuples) * sizes[tuples].prod(axis=1)


def _clipped(
    moments: ReadingMoments, tuples: Array, powers: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return the cumulants of clipped readings by the quick algorithms, and their errors.

    The cumulants without the clipping come first. Where they do not serve, they still tell whether
    the sum over circles, which can be long, has a chance to keep its digits.
    """
    state, readout, order = moments.state, moments.readout, tuples.shape[1]
    factors = tuples.repeat(powers, axis=1)
    values = exact_cumulants(state, Readout(replace(readout.detector, max_count=None)), factors)
    errors = clipping_bound(state, readout, factors)
    if max(powers) > 1 or _is_good(values, errors).all():
        return values, errors
    work = quick_work(moments, order)
    if math.log(work) < LongCumulants(state, readout, order).log_work():
        # The circles are tried if they would keep six digits of 30 times the unclipped value.
        is_hopeful = _is_good(30 * values, _rounding_of_circles(moments, tuples))
        chosen = np.flatnonzero(is_hopeful & ~_is_good(values, errors))
        _require_time(moments, tuples[chosen], math.log(work))
        values[chosen], errors[chosen] = quick_cumulants(moments, tuples[chosen])
    return values, errors


def _computed_again(moments: ReadingMoments, tuples: Array, powers: tuple[int, ...]) -> Array:
    """Return the cumulants in as many digits as they need. Independent detectors give zero."""
    values = np.zeros(len(tuples))
    if len(tuples) and (is_linked := _are_linked(moments.links, tuples)).any():
        in_decimals = LongCumulants(moments.state, moments.readout, len(powers), powers)
        _require_time(moments, tuples[is_linked].repeat(powers, axis=1), in_decimals.log_work())
        values[is_linked] = in_decimals(tuples[is_linked])
    return values


def _are_linked(links: Array, tuples: Array) -> Array:
    """Tell for each tuple whether correlations join all of its detectors, directly or not."""
    within, order = links[tuples[:, :, None], tuples[:, None]], tuples.shape[1]
    is_reached = np.broadcast_to(np.arange(order) == 0, tuples.shape)
    for _ in range(order - 1):
        is_reached = is_reached | (within & is_reached[:, None]).any(axis=2)
    return is_reached.sum(axis=1) == order


def _require_time(moments: ReadingMoments, tuples: Array, log_work: float) -> None:
    """Refuse these tuples if they would take too long, given the work of each as a logarithm."""
    each = math.exp(min(log_work, 600)) / _WORK_PER_SECOND
    subject = f"cumulants of order {tuples.shape[1]} with these detectors"
    if len(tuples) and each > _MOST_SECONDS_EACH:
        advice = f", a lower {named('max_count')} or none" if moments.readout.clips else ""
        raise CapacityError(
            f"{subject} would take about {format_seconds(each)} each to get six digits, and the "
            f"limit is {format_seconds(_MOST_SECONDS_EACH)}; ask for a lower order{advice}"
        )
    seconds = len(tuples) * each
    if seconds > _MOST_SECONDS:
        raise CapacityError(
            f"{len(tuples)} {subject} would take about {format_seconds(seconds)} to get six "
            f"digits, and the limit is {format_seconds(_MOST_SECONDS)}; ask for fewer at a time"
        )
    if seconds > _QUIET_SECONDS:
        tell_terminal(f"{len(tuples)} {subject} take about {format_seconds(seconds)}")
