"""Compute the exact joint cumulants of the readings, for any tuples of detectors.

Every value is good to six digits, or it is refused. These are the algorithms:

- Detectors that count every photon have a formula in which nothing cancels (`count_cumulants`).
- A limit that the light practically never reaches is ignored, as if the detector had none.
- Pixels and threshold detectors need only the ratios of `dark_ratios`, in which little cancels.
- With clipping, or with photons that spread over the detectors, a cumulant is computed as a
  difference of moments. The same goes for threshold detectors that a tuple repeats.
- Where one of those has lost too many digits, it is computed again in `LongCumulants`, which also
  takes all other tuples that repeat a detector.

F(z) = ⟨∏ zᵢ^nᵢ⟩ is the generating function of the counts nᵢ (`_states/generating.py`). Its values
on a *circle* of complex points give each count's probability by Cauchy's formula, so the mean of a
clipped reading is a weighted sum of them (`moments.py`). Work is counted in complex multiply-adds.

An array `tuples` is tuples × order, and lists detectors. A reading is *limited* if it has a largest
value, `readout.most`, and *clipped* if that value cuts off higher ones. A mode *spreads* if its
photons can reach several detectors. `ReadingMoments` holds the state and the detectors. Its
`reading` is an offset and a weighted sum of F that gives the mean of the reading less that offset,
and its `mean_readings` are those means.

A detector with *pixels* shares its photons among them, and reads how many are lit. The others are
*dark*, whereas *dark counts* are false counts without light. Without clipping, the offset is the
number of pixels, so the reading less the offset is minus the number of dark ones. With clipping, it
is `most` or 0, whichever suits the circle. A threshold detector is a single pixel, and so
`only_clicks`. The weighted sum is a `Functional`, Σₚ weights[i, p]·F(zᵢ = 1 − losses[p]) for
detector i. `mean_products` applies it to all detectors of a row at once, which gives the mean of
the product of their readings less the offset. `from_moments` and `from_central` make a joint
cumulant from the plain or the central moments of all subsets of its variables.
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

# The most detectors whose moments are made together, since those take a matrix of all pairs.
_MODES_AT_ONCE = 2048
# `click_covariance` takes about so many pairs at a time, which bounds its memory.
_PAIRS_AT_ONCE = 1 << 18
# The largest estimated error that is accepted, relative to the value. It leaves a margin of about 3
# to the promised 10⁻⁶, since the errors are only estimates.
_TOLERANCE = 3e-7
_ROUNDING = 2.0**-51  # four roundings
_SMALLEST = 1e-300  # a product below this may have lost its digits to underflow
# The limits are times on a typical core, and not on this one, so no refusal depends on the clock.
_WORK_PER_SECOND = 4e9
# These are the limits for one tuple and for all, and the time beyond which a wait is announced.
_MOST_SECONDS_EACH, _MOST_SECONDS, _QUIET_SECONDS = 20.0, 3600.0, 10.0


def exact_cumulants(state: State, readout: Readout, tuples: Array) -> Array:
    """Return the joint cumulant of the readings for each row of `tuples`."""
    # This has each detector's mean number of dark counts, as `ReadingMoments.dark` does.
    dark = readout.dark_counts(state.detectors)
    used = np.unique(tuples)
    if len(used) > _MODES_AT_ONCE:
        # Each part names about a quarter of the limit at most, and so is not divided again.
        parts = np.array_split(tuples, 1 + tuples.size // (_MODES_AT_ONCE // 4))
        return np.concatenate([exact_cumulants(state, readout, part) for part in parts])
    if not len(tuples):
        return np.zeros(0)
    # A large state and its readout are reduced to the detectors that occur, which are numbered
    # anew. Up to SMALL_SIZE modes, any work on the whole state's matrices is quick.
    if len(used) < state.detectors and state.modes > SMALL_SIZE:
        return exact_cumulants(
            state.at_detectors(used), readout.at(used), used.searchsorted(tuples)
        )
    if readout.most is None:
        cumulants = count_cumulants(state, tuples)
        if readout.has_dark:  # which adds its mean to every cumulant of one detector
            # Dark counts are Poissonian and independent between the detectors.
            cumulants += (tuples == tuples[:, :1]).all(axis=1) * dark[tuples[:, 0]]
        return cumulants
    moments, cumulants = ReadingMoments(state, readout), np.empty(len(tuples))
    # `by_powers` groups the tuples by how often they repeat each of their distinct detectors.
    for rows, distinct, powers in by_powers(tuples):
        cumulants[rows] = _to_six_digits(moments, distinct, powers)
    return cumulants


def click_covariance(state: State) -> Array:
    """Return the covariance matrix of the clicks of threshold detectors."""
    # CLICKS is the readout of threshold detectors without dark counts, whose offset is 1.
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
        # No quick algorithm takes a repeated detector with pixels, so all of these are suspect.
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

    Let Y be a detector's number of dark pixels, divided by its mean. `dark_ratios` gives ⟨∏ Y⟩ − 1
    for every subset of a tuple, with a bit of the index for each detector. Subtracting the subset
    without a detector from that with it turns its Y into Y − 1, and doing so for all gives the
    central moments. The constant −1 cancels in these differences. It is there so that weak
    correlations are not rounded away beside a 1. The reading less its offset is Y times
    `mean_readings`, which scale the cumulant.
    """
    from gpugbs._measurement.cumulants.dark_ratios import dark_ratios  # which loads numba

    assert moments.readout.most is not None
    # Without clipping, the largest reading is the number of pixels, which this call needs.
    central = dark_ratios(moments.state, moments.readout.most, tuples)
    with np.errstate(all="ignore"):  # a ratio of bright light can overflow, and is then suspect
        sizes = np.abs(central).sum(axis=0)
        for bit in range(tuples.shape[1]):
            halves = central.reshape(len(central) >> bit + 1, 2, 1 << bit, len(tuples))
            halves[:, 1] -= halves[:, 0]
        scales = moments.mean_readings[tuples.T].prod(axis=0)
        # This is an estimate, and no bound. Rounding is a share of the terms that are subtracted,
        # which are the ratios and, from order 4 on, their products. The term with _SMALLEST covers
        # `scales` that have underflowed.
        errors = _rounding(moments, tuples) * sizes * (1 + sizes) * np.abs(scales)
        return scales * from_central(central), errors + _SMALLEST * sizes


def _from_mean_products(
    moments: ReadingMoments, tuples: Array, powers: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return the cumulants of any limited readings as differences of moments, and their errors.

    Only clicks may have powers above 1. Less their offset they are 0 or −1, so that a further
    factor only changes the sign.
    """
    # `products` gets the mean product of each subset of the cumulant's factors, whose bits are set
    # in its index. `columns` has each factor's column in `tuples`, and `own` a subset's distinct
    # ones.
    (offset, reading), order = moments.reading, sum(powers)
    products, columns = np.ones((1 << order, len(tuples))), np.arange(len(powers)).repeat(powers)
    for subset in range(1, 1 << order):
        own = np.unique(columns[subset >> np.arange(order) & 1 == 1])
        products[subset] = moments.state.generating.mean_products(reading, tuples[:, own])
        products[subset] *= (-1) ** (subset.bit_count() - len(own))
    # The offset changes only the mean, which is the cumulant of order 1.
    values = from_moments(products) + offset * (order == 1)
    if not moments.readout.clips:
        means = np.abs(products[1 << np.arange(order)])
        # The terms that cancel are taken to be 2^order of the size of the two extreme ones: the
        # mean of the whole product, and the product of the means.
        sizes = (np.abs(products[-1]) + means.prod(axis=0)) * 2**order
        return values, _rounding(moments, tuples) * sizes
    # `confusion` is the absolute error of a mean that comes from the counts that a circle mistakes
    # for others, since p points cannot tell n from n + p. It matters once a detector is nearly
    # always saturated, so that its reading less the offset is tiny. The relative errors of the
    # means are taken to add up in the cumulant.
    confused = moments.confusion / np.abs(products[1 << np.arange(order)]).clip(_SMALLEST)
    shares = confused.sum(axis=0).clip(0, 1)
    return values, _rounding_of_circles(moments, tuples) + shares * np.abs(values)


def quick_work(moments: ReadingMoments, order: int) -> float:
    """Estimate the work of one tuple in `quick_cumulants`.

    Limited readings are priced at a mean product for each subset of the tuple, even where
    `dark_ratios` serves. Counts take a product of matrices with `size` rows for each subset, whose
    factors 1/4 and 20 are empirical weights.
    """
    state = moments.state
    if moments.readout.most is not None:
        # Only the number and the type of the points matter, and a large circle is slow to make. So
        # zeros stand in for both the points and their weights. `circle[0]` is the circle's number
        # of points, and `layout.work` prices one mean product of `size` detectors.
        losses = np.zeros(moments.circle[0], complex) if moments.readout.clips else np.zeros(1)
        return sum(
            math.comb(order, size) * state.layout.work(Functional(losses, losses), size)
            for size in range(1, order + 1)
        )
    # The rows are a and a† for the modes of the tuple's detectors, and for all modes that spread.
    # `residents` has a padded row for each detector, of the modes that send it all their photons.
    size = 2 * (order * state.routes.residents.shape[1] + len(state.routes.spreading))
    return 2.0**order * (size**3 / 4 + 20 * size**2)


def _is_good(values: Array, errors: Array) -> Array:
    """Tell for each value whether its estimated error leaves it six digits."""
    return (errors <= _TOLERANCE * np.abs(values)) & np.isfinite(values)


def _rounding(moments: ReadingMoments, tuples: Array) -> Array:
    """Estimate the relative error of a value of F, for each tuple.

    Each detector and each mode that spreads adds _ROUNDING. Bright light adds more, since F is an
    exponential whose exponent is about the mean count times 1 − z, which is the point's *loss*.
    """
    light = moments.state.detected_means() + moments.dark
    each = 1 + light * np.abs(moments.reading[1].losses).max()
    return _ROUNDING * (each[tuples.T].sum(axis=0) + len(moments.state.routes.spreading))


def _rounding_of_circles(moments: ReadingMoments, tuples: Array) -> Array:
    """Estimate the rounding of a sum over circles, whose terms have errors of random signs.

    The result is an absolute error. |F| is at most 1, so the errors add up like the root of the sum
    of the squared weights, which is a product over the detectors. The 4 is a chosen margin.
    """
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
    # The error of an unclipped value is the most that the clipping could change it. The circles
    # cannot take a repeated detector.
    if max(powers) > 1 or _is_good(values, errors).all():
        return values, errors
    work = quick_work(moments, order)
    # `LongCumulants` computes in long decimals, here for tuples of `order` distinct detectors, and
    # `log_work` is the logarithm of its work for one tuple.
    if math.log(work) < LongCumulants(state, readout, order).log_work():
        # The circles are quicker than decimals here. They are tried if they would keep six digits
        # of 30 times the unclipped value. That chosen factor allows for a clipped value that is
        # larger, and a wrong guess only costs time.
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
    """Tell for each tuple whether correlations join all of its detectors, directly or not.

    `links` is detectors × detectors, and says whether the light at two of them is correlated. The
    search starts at a tuple's first detector, and spreads by one link in each step. A joint
    cumulant is zero if its variables fall into independent groups.
    """
    within, order = links[tuples[:, :, None], tuples[:, None]], tuples.shape[1]
    is_reached = np.broadcast_to(np.arange(order) == 0, tuples.shape)
    for _ in range(order - 1):
        is_reached = is_reached | (within & is_reached[:, None]).any(axis=2)
    return is_reached.sum(axis=1) == order


def _require_time(moments: ReadingMoments, tuples: Array, log_work: float) -> None:
    """Refuse these tuples if they would take too long, given the work of each as a logarithm.

    A long wait within the limits is announced, if there is a terminal. `named` spells an argument
    as the user knows it, in Python or on the command line.
    """
    # The cap of 600 keeps the exponential finite, and is far beyond any limit.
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
