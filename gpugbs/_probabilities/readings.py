"""Choose the algorithm for the probability of each pattern.

A *sweep* is the hafnian algorithm of docs/sweep.md. A *reading* is what one detector reports, and a
*pattern* s has one for each detector. Its *weight* is p(s)/p(0), its probability over that of the
vacuum. *Work* is time in complex multiply-adds, and `announce` tells the user of the wait if some
work is long.

*Dark counts* are false counts without light. A detector with *pixels* reads how many of them are
*hit*, and one that only clicks has a single pixel. A state has *internal modes* if several of its
modes, such as colours, share the detectors. `state.routing` says how, and is None if each mode has
its own detector.

A reading is *plain* if the state has no internal modes and the detectors have no dark counts. Plain
counts are *awkward* if their sweep would be slow, or if it has lost its digits.

    Algorithm                File                   It is taken for
    The public `hafnian`     _matrices/dispatch.py  one pattern of plain counts, up to 32 vertices
    A batch of sweeps        amplitudes.py          other plain counts
    Cauchy's formula         contour.py             awkward counts in up to five modes
    Removing photons         _matrices/low_rank.py  awkward counts from few inputs
    The hafnian of a graph   crowded.py             awkward counts on sparse graphs, and the rest
    A torontonian            torontonian.py         plain clicks
    One with more modes      pixels.py              up to 3 pixels hit, or clicks with dark counts
    A Taylor coefficient     series.py              counts with internal modes or dark counts
    Inclusion and exclusion  clipped.py             counts that reach the detector's largest
    A sum in many digits     differences.py         all others, and what the four above leave open

Awkward counts try their algorithms from the cheapest on. NaN marks a value that is still open.
Cauchy's formula and the Taylor coefficient both take a probability from the generating function of
the counts. Light from few squeezed inputs has a matrix of low rank, so that its photons can be
removed one by one from the state of those inputs. A *torontonian* is the alternating sum over
subsets of the clicks that gives their probability. It serves pixels too if each one that is hit
gets a mode, and the limit of 3 is for each detector.

The weight of plain counts is a loop hafnian over factorials. Each photon brings one *vertex* of the
hafnian in a pure state, where the hafnian's modulus is squared, and two in a mixed state.
`state.expansion` has the matrices for that, the state's Bargmann form. `Amplitudes` makes the
hafnians from them, and a `Pattern` is the graph and the counts of one pattern's occupied modes.

A GPU can take the sweeps and the torontonians, also those behind pixels and clipped counts. Their
small matrices are built on the CPU, where all other algorithms run too.
"""

import math
from functools import partial
from typing import TypeAlias

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._matrices.expansion import HOST
from gpugbs._matrices.low_rank import LowRank
from gpugbs._measurement.detectors import Readout
from gpugbs._probabilities import differences, series
from gpugbs._probabilities.amplitudes import Alike, Amplitudes, amplitudes_of
from gpugbs._probabilities.clipped import log_clipped
from gpugbs._probabilities.contour import Contour
from gpugbs._probabilities.crowded import AsHafnian, Pattern
from gpugbs._probabilities.dim_light import check_range
from gpugbs._probabilities.few_modes import in_few_modes
from gpugbs._probabilities.near_vacuum import NearVacuum
from gpugbs._probabilities.pixels import log_hit_probabilities
from gpugbs._probabilities.torontonian import log_click_probabilities
from gpugbs._probabilities.waiting import announce
from gpugbs._states.state import State

Machine: TypeAlias = tuple[str, int | None]  # the device, and its bound on memory

# This is the largest mean dark count that is taken to cost the torontonian no digits. An amplifier
# of the gain exp(dark) stands in for the dark counts there, and a huge gain would leave the light
# only in the matrices' last digits. This limit and the four thresholds below only choose among the
# algorithms, and are set by hand, not derived.
LOUDEST_DARK = 10.0
# With more pixels hit in one detector, the sum in many digits is the quicker.
_MOST_HITS = 3
_SINGLE_VERTICES = 32  # no other algorithm is worth pricing for one hafnian of this size
_EXACT_VERTICES = 24  # nor for one of this size that has cancelled, as exact arithmetic is quick
# A sweep with less work, which is about 10 ms, is simply run. Beside a longer one, it is cheap to
# estimate the work of the other algorithms.
_WORTH_COMPARING = 3e7
_LOG_TOLERANCE = math.log(1e-6)  # log of the largest relative error of a weight


def log_readings(state: State, patterns: Array, readout: Readout, machine: Machine) -> Array:
    """Return the log probability of each row of readings, to six digits, or refuse.

    `patterns` is shots × detectors. `readout.counts_photons` says that each reading is the photon
    count itself, and `readout.only_clicks` that it is 0 or 1.
    """
    # This refuses a reading in a detector whose light is so dim that it would underflow.
    check_range(state, patterns, readout)
    if state.routing is None and readout.counts_photons:
        return _log_plain(state, patterns, machine)
    if state.routing is None and readout.only_clicks and not readout.has_dark:
        return log_click_probabilities(state, patterns, machine[0])
    # Independent groups of detectors multiply, and each distinct pattern of a group is done once.
    # `own` is the state of the light at the group's detectors, and `readout.at` describes just
    # those.
    logs = np.zeros(len(patterns))
    for group, own in state.independent_parts():
        distinct, inverse = np.unique(patterns[:, group], axis=0, return_inverse=True)
        each = _log_coupled(own, distinct.astype(np.int64), readout.at(group), machine)
        logs += each[inverse.ravel()]
    return logs


def _log_coupled(state: State, patterns: Array, readout: Readout, machine: Machine) -> Array:
    """Return the log probabilities of the readings of one group of coupled detectors.

    The quick algorithms for these detectors go first, and `differences.py` takes whatever they
    leave as NaN. `readout.pixels` is None for detectors that count photons, and `readout.clips`
    says that the largest reading, `most`, also stands for higher ones.
    """
    logs, dark = np.full(len(patterns), np.nan), readout.dark_counts(state.detectors)
    is_clipped = (patterns == readout.most).any(axis=1) & readout.clips
    if readout.pixels is None:
        logs[~is_clipped] = _log_counts(state, patterns[~is_clipped], dark, machine)
        for row in np.flatnonzero(is_clipped):
            # This adds and subtracts probabilities of unclipped counts, which it gets from the
            # function that it is given.
            logs[row] = log_clipped(
                state, patterns[row], readout, partial(_log_counts, machine=machine)
            )
    elif state.routing is None and dark.max() <= LOUDEST_DARK:
        rows = ~is_clipped & (readout.only_clicks | (patterns.max(axis=1) <= _MOST_HITS))
        logs[rows] = log_hit_probabilities(state, readout, patterns[rows], machine[0])
    # The patterns come sorted, with high readings tending to be last. Those are the likeliest to be
    # refused as too slow, so going backwards wastes less work before a refusal. A pattern without
    # any reading has just the probability of the vacuum.
    for row in np.flatnonzero(np.isnan(logs))[::-1]:
        near_vacuum, readings = _occupied(state, dark, patterns[row])
        logs[row] = near_vacuum.log_vacuum + (
            differences.log_sum(near_vacuum, readout, readings) if len(readings) else 0
        )
    return logs


def _occupied(state: State, dark: Array, pattern: Array) -> tuple[NearVacuum, Array]:
    """Return the generating function of the detectors with a reading, and those readings.

    That is F(z) = ⟨∏ zᵢ^nᵢ⟩, with z = 0 at the other detectors, and its `log_vacuum` is log p(0).
    `series.log_coefficient` and `differences.log_sum` each find a log weight from it.
    """
    return NearVacuum.of(state, dark, np.flatnonzero(pattern)), pattern[pattern > 0]


def _log_counts(state: State, patterns: Array, dark: Array, machine: Machine) -> Array:
    """Return the log probabilities of unclipped counts, or NaN where the series loses digits.

    `dark` has each detector's mean dark count.
    """
    if state.routing is None and not dark.any():
        return _log_plain(state, patterns, machine)
    logs = np.full(len(patterns), -np.inf)
    # A pure state without displacement emits photons in pairs, so its odd totals are exactly zero.
    has_pairs_only = not dark.any() and state.expansion.has_pairs_only
    for row, pattern in enumerate(patterns):
        if not (has_pairs_only and pattern.sum() % 2):
            near_vacuum, counts = _occupied(state, dark, pattern)
            logs[row] = near_vacuum.log_vacuum + series.log_coefficient(near_vacuum, counts)
    return logs


def _log_plain(state: State, patterns: Array, machine: Machine) -> Array:
    """Return the log probabilities of plain counts."""
    device, memory = machine
    # `in_few_modes` calls the function with the matrices of some or all modes, their indices, and
    # the patterns' counts in them. It multiplies the weights by the vacuum's probability.
    return in_few_modes(
        state.expansion,
        patterns,
        lambda form, _, own: _log_weights(amplitudes_of(form, memory), own, device),
    )


def _log_weights(amplitudes: Amplitudes, patterns: Array, device: str) -> Array:
    """Return log p(s)/p(0) for each row of plain counts."""
    # HOST has the names of devices that allow the CPU. `amplitudes.memory` is the user's bound in
    # bytes, or None. A photon brings 2 − pure vertices.
    is_single = len(patterns) == 1 and device in HOST and amplitudes.memory is None
    if is_single and sum(patterns[0].tolist()) * (2 - amplitudes.pure) <= _SINGLE_VERTICES:
        return np.array([amplitudes.log_single_weight(patterns[0])])
    # Each set is an `Alike`: the parts of some patterns in one group of coupled modes, which one
    # program, its `task`, can sweep. That is None if they are too large for any. `rows` says which
    # patterns they are, and `counts` has their counts in its `modes`. The log weights of a
    # pattern's parts add up. A pattern `is_impossible` if it has an odd total in a group that holds
    # only pairs.
    sets, is_impossible = amplitudes.sorted(patterns)
    # The device is chosen for the work and the memory of all sets' sweeps.
    backend, logs = amplitudes.backend(device, sets), np.where(is_impossible, -np.inf, 0)
    choices = [(alike, _wants_sweep(amplitudes, backend, alike)) for alike in sets]
    announce(sum(each.task.work * np.count_nonzero(own) for each, own in choices if each.task))
    for alike, is_swept in choices:
        weights = np.full(len(alike.rows), np.nan)
        if is_swept.any():
            weights[is_swept] = amplitudes.swept_log_weights(backend, alike, is_swept)
        if (is_open := np.isnan(weights)).any():
            distinct, inverse = np.unique(alike.counts[is_open], axis=0, return_inverse=True)
            found = [_without_sweep(amplitudes.pattern(alike.modes, each)) for each in distinct]
            weights[is_open] = np.array(found)[inverse.ravel()]
        logs[alike.rows] += weights
    return logs


def log_listed_weights(amplitudes: Amplitudes, positions: Array) -> Array:
    """Return log p(s)/p(0) for sorted position lists of one length, well enough to draw one.

    A position list names the mode of each photon, and `positions` is patterns × photons.
    """
    # These are sweeps with fewer checks. They give NaN for a weight that has lost its digits,
    # unless its pattern is too rare beside the others to be drawn.
    logs = amplitudes.rough_log_weights(positions)
    for row in np.flatnonzero(np.isnan(logs)):
        pattern = amplitudes.pattern(*np.unique(positions[row], return_counts=True))
        logs[row] = _without_sweep(pattern)
    return logs


def _wants_sweep(amplitudes: Amplitudes, backend: Bounded, alike: Alike) -> Array:
    """Tell for each pattern whether a sweep is cheapest. Refuse one that has no algorithm."""
    try:
        # `check_fits` returns the sweep's program, or refuses if the back end cannot run it.
        refusal, work = None, alike.check_fits(backend).work
    except CapacityError as error:
        refusal, work = error, math.inf
    if work <= _WORTH_COMPARING:
        return np.ones(len(alike.rows), dtype=bool)
    (distinct, inverse), wanted = np.unique(alike.counts, axis=0, return_inverse=True), []
    for counts in distinct:
        pattern = amplitudes.pattern(alike.modes, counts)
        is_cheapest = work <= other_algorithms(pattern)[0].work
        # If the sweep does not fit, it is "cheapest" only when all other work is infinite too. A
        # pattern without terms is still let through, since its probability is simply zero.
        # `has_terms` is False if the graph's zeros surely leave no way to match its vertices.
        if refusal and is_cheapest and pattern.has_terms():
            raise refusal
        wanted.append(is_cheapest and not refusal)
    return np.array(wanted)[inverse.ravel()]


def other_algorithms(pattern: Pattern) -> list[Contour | LowRank | AsHafnian]:
    """List the algorithms for plain counts that need no batch of sweeps, the cheaper first.

    Each has a `work`, which is infinite if it does not apply or is a last resort, and an `evaluate`
    that returns the logarithms of the weight and of its error.
    """
    # `form()` gives the Bargmann form of the occupied modes. `power` is that of the hafnian in the
    # probability, 2 for a pure state and otherwise 1.
    contour, low_rank = (
        Contour(pattern.form(), pattern.counts),
        LowRank(pattern.graph, pattern.power),
    )
    listed: list[Contour | LowRank | AsHafnian] = [contour, low_rank, AsHafnian(pattern)]
    return sorted(listed, key=lambda algorithm: algorithm.work)


def _without_sweep(pattern: Pattern) -> float:
    """Return the log weight of plain counts for which a sweep is too slow or has cancelled."""
    if pattern.graph.size <= _EXACT_VERTICES:
        return AsHafnian(pattern).evaluate()[0]
    if not pattern.has_terms():
        return -math.inf
    for algorithm in other_algorithms(pattern):
        # This last resort is tried whatever its work, and it checks its own digits.
        if isinstance(algorithm, AsHafnian):
            try:
                return algorithm.evaluate()[0]
            except CapacityError as error:
                refusal = error
        elif algorithm.work < math.inf:
            announce(algorithm.work)
            value, log_error = algorithm.evaluate()
            if value > -math.inf and log_error <= value + _LOG_TOLERANCE:
                return value
    # `AsHafnian` is always in the list, so it has left its refusal by the time this is reached.
    raise CapacityError(
        f"the probability of a pattern with {pattern.counts.sum()} photons cannot be computed to "
        f"six digits: it cancels too heavily for double precision, and {refusal}"
    )


def pattern_work(state: State, readout: Readout, totals: Array) -> Array:
    """Estimate the work for one pattern of each total, if its detectors are all coupled.

    The unit is the time of a complex multiply-add. Each formula has the growth of one algorithm of
    the table above, and its numerical factors are empirical weights.
    """
    # The cap keeps the estimates finite. The generating function is a product of factors for
    # independent groups of modes, each with a determinant. `layout.sizes(k)` has the number of
    # quadratures in each factor, for k occupied detectors. It always includes the modes that can
    # reach several detectors, and adds those that reach only one of the k. The series is priced
    # with a nominal k = 4. The sum in many digits is priced with k = 0, since its terms share the
    # work of eliminating the rows of those added modes from the determinant.
    totals, sizes = np.minimum(totals, 200), state.layout.sizes(int(readout.pixels is None) * 4)
    if state.routing is None and not readout.has_dark and readout.pixels is None:
        # Plain counts take a sweep over this many pairs of vertices, with 2^pairs subsets of about
        # pairs² multiply-adds each. The set-up is 10⁴, or 300 times that for detectors that clip,
        # whose largest reading takes a sum of several probabilities.
        pairs = totals / (1 + state.is_pure)
        return 4 * pairs**2 * 2.0**pairs + 1e4 * 300**readout.clips
    if state.routing is None and readout.pixels is not None and not readout.clips:
        # Clicks and hits take a torontonian, which has a term for each subset of them. 250 is the
        # work of a term in double-double numbers. The rest is the set-up, which is larger with
        # pixels since each pattern then gets matrices of its own.
        return 250 * 2.0**totals + (2e4 if readout.only_clicks else 5e6 + 10 * state.modes**3)
    # ∏(sᵢ + 1) is largest if the readings sᵢ are all equal, so this is a bound on it.
    evenly = (1 + totals / state.detectors) ** state.detectors
    if readout.pixels is None:
        # Other counts take a Taylor series with ∏(sᵢ + 1) terms. That is 2^total if no two photons
        # share a detector, and the base 1.8 allows for some that do. A term is priced by its
        # determinants, whose elimination grows as the cube of their size. The lower powers, and the
        # whole part with 10⁶, are allowances for overhead.
        terms = np.minimum(1.8**totals, evenly)
        return np.sum(sizes**3 / 2 + 40 * sizes**2 + 600) * terms + 1e6 * (3 + totals + terms / 20)
    # The rest take the sum in many digits. Crowded readings have few terms, but need more digits. A
    # term is again priced by the cubes of its determinants' sizes. The 4s, the 3·10⁴ for each term
    # and the 5·10⁶ for each pattern are allowances.
    each = 30.0 * np.sum((sizes + 4) ** 3) + 3e4 * (not readout.only_clicks)
    return each * np.minimum(2.0**totals, 4 * evenly) + 5e6
