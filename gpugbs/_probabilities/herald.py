"""The probability of a herald, and the tilts that make it a typical outcome.

A *herald* is the condition that some detectors show given readings. To *tilt* mode i by tᵢ is to
reweight each of its photons by tᵢ; see `tilts.py`. A sampler meets a rare herald far more often in
the tilted state.

With the generating function G(t) = Σ p(s)·∏tᵢ^sᵢ, the counts s have the probability
p(s)·∏tᵢ^sᵢ/G(t) in the tilted state. That is at most 1, so p(s) ≤ G(t)/∏tᵢ^sᵢ, which is *Chernoff's
bound*. The best tilts make it least.

A *reading* is what one detector reports. A `Readout` describes the detectors: it `has_dark` if they
have false counts without light, it `counts_photons` if a reading is the plain count, and it has
`only_clicks` if every reading is 0 or 1. `state.routing` is None unless several *internal* modes,
such as colours, share the detectors. *Work* is time in complex multiply-adds, and `pattern_work`
estimates that of a probability from the total alone. `log_readings` gives the log probabilities of
rows of readings, and its `machine` is the device and the bound on memory.

`Moments` holds ⟨a†a⟩, ⟨aa⟩ and ⟨a⟩ as `normal`, `anomalous` and `amplitude`.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._measurement.conditions import Herald
from gpugbs._measurement.detectors import Readout
from gpugbs._measurement.measurement import Measurement
from gpugbs._probabilities.readings import log_readings, pattern_work
from gpugbs._probabilities.tilts import log_bounds, totals_of, typical_tilts
from gpugbs._states.bargmann import Bargmann
from gpugbs._states.moments import Moments
from gpugbs._states.state import State

# A herald's probability may take so many complex multiply-adds. One that is estimated to take more
# is tried only if it occupies at most _FEW_MODES modes, where a contour integral (`contour.py`) may
# be quicker.
_MOST_WORK, _FEW_MODES = 2e10, 5
# A mode with a heralded count gets no smaller tilt. The value is chosen, and only limits how far a
# bright mode can be dimmed.
_LEAST_TILT = 1e-6
# _BRIGHT limits the tilts in `_log_chance`. A herald that, once tilted, is still rarer than a
# typical one by the factor exp(_LOG_NOISE) is suspected of being allowed by rounding alone. Both
# numbers are chosen.
_BRIGHT, _LOG_NOISE = 1e3, math.log(1e-11)
# `_is_rounding_noise` disturbs the state by these relative amounts. They are far above rounding,
# and far below any experiment's loss and error.
_TRACE_OF_LOSS, _TRACE_OF_ERROR = 1e-9, 1e-12


class Tilts(NamedTuple):
    """The tilts of the heralded modes, and Chernoff's bound on the herald's probability."""

    values: Array  # the tilt of each heralded mode
    log_bound: float  # tilting divides the probability of heralded counts by this bound


def herald_tilts(state: Moments, counts: Array, are_clicks: bool, most: Array | float) -> Tilts:
    """Find the tilts, up to `most`, that make these counts typical of the heralded modes' state.

    `state` and `counts` are those of the heralded modes alone, and `most` is one number or one for
    each of them. A mode that must be empty gets the tilt 0. A click aims at one photon, with a tilt
    of at least 1: then tⁿ ≥ t for every n ≥ 1, so the bound for one photon holds for the click.
    """
    # G(t) = p(0)·exp(bᵀ·(I − A)⁻¹·b)/√det(I − A), for a matrix A and a vector b over the
    # quadratures, whose entries take a factor √tᵢ for each index in mode i. `whole` holds A and b
    # without tilts, packed as `Moments` since `tilts.py` takes them so. `whole.reduced(lit)` is
    # that form with the other modes empty. The bounds are on p(s)/p(0), so log p(0), of the vacuum,
    # is added to them.
    whole, lit = Bargmann.of_moments(state).as_moments(), np.flatnonzero(counts)
    values, log_bound = np.zeros(len(counts)), totals_of(whole).log_vacuum
    if len(lit):
        # Adding 0·values gives a single number `most` an entry for each mode.
        low, high = math.log(1 if are_clicks else _LEAST_TILT), np.log(most + 0 * values)[lit]
        form = whole.reduced(lit)
        # Newton's method starts from the log tilts 0, and finds the best between `low` and `high`.
        logs = typical_tilts(form, counts[lit], np.zeros(len(lit)), low, high)
        values[lit] = np.exp(logs)
        log_bound += log_bounds(form, counts[lit], logs[None])[0]
    return Tilts(values, log_bound)


def log_typical_chance(counts: Array) -> float:
    """Estimate a tilted herald's log probability, as that in thermal modes with these means.

    A thermal mode of the mean n holds just n photons with the chance nⁿ/(n + 1)ⁿ⁺¹.
    """
    return float(np.sum(counts * np.log(counts.clip(1)) - (counts + 1) * np.log1p(counts)))


def can_be_tilted(state: State, readout: Readout) -> bool:
    """Tell whether each reading is one mode's own count or click, as tilting requires."""
    is_plain = state.routing is None and not readout.has_dark
    return is_plain and (readout.counts_photons or readout.only_clicks)


def readings_work(state: State, readout: Readout, readings: Array) -> float:
    """Estimate the work for the probability of these readings, which need not be whole numbers.

    Photons that share a mode make it much cheaper than their total suggests.

    The unit is the time of a complex multiply-add.
    """
    by_total = float(pattern_work(state, readout, np.ceil(readings.sum())))
    if state.routing is not None or not readout.counts_photons:
        return by_total
    # The hafnian's algorithm, the sweep (docs/sweep.md), passes through subsets of pairs of
    # vertices, and mode i gives it sᵢ equal pairs. If it counts equal pairs, it has about ∏(sᵢ + 1)
    # subsets, each with `held` distinct vertices on average (see `_backends/tasks/counting.py`). A
    # subset takes 0 … sᵢ of mode i's pairs, so it has their two vertices in sᵢ of sᵢ + 1 cases. The
    # factor 4, the overhead of 8 and the set-up of 10⁴ are empirical, and the cap of 300 keeps the
    # estimate finite.
    held, log_entries = np.sum(2 * readings / (readings + 1)), np.log1p(readings).sum()
    return min(by_total, 4 * (held**2 + 8) * math.exp(min(log_entries, 300)) + 1e4)


def log_herald_chance(state: State, measurement: Measurement) -> float:
    """Return the log probability of the measurement's herald, and refuse an impossible herald.

    The result is 0 if there is no herald, and NaN if it would take long to compute.
    """
    if (herald := measurement.find(Herald)) is None:
        return 0.0
    # The state keeps the result under this key: the herald's text, and the detectors that see it.
    key = herald.name, measurement.detector.at(herald.modes).detector
    # A user may leave a graph's strength, its overall squeezing, unstated if the run fixes the
    # total of photons. The strength only tilts all modes alike, so it drops out there.
    # `at_some_strength` then uses the arbitrary one that the state holds. The result is good only
    # for planning and for refusing an impossible herald, which is impossible at every strength
    # alike.
    log_chance = state.cache.get(
        "herald", lambda: _log_chance(state.at_some_strength, measurement.detector, herald), key
    )
    if log_chance == -math.inf:
        raise ValueError(f"{herald.name} is impossible: its probability is 0")
    return log_chance


# The decorator keeps BLAS to one thread if the state's matrices are of middling size.
@blas_threads_by_state
def _log_chance(state: State, readout: Readout, herald: Herald) -> float:
    """Compute what `log_herald_chance` caches, and refuse a herald that rounding could mimic.

    Interference can forbid a herald whose computed probability is still not quite zero. A herald
    that is rare only because the light is weak becomes typical when it is tilted, and a forbidden
    one does not. So only one that stays rare gets the costlier test of `_is_rounding_noise`.
    """
    # `own` and `readout` become the light and the detectors of the heralded modes alone.
    own, counts = state.at_detectors(herald.modes), herald.readings
    readout, log_chance = readout.at(herald.modes), math.nan
    is_quick = readings_work(own, readout, counts) <= _MOST_WORK
    if is_quick or np.count_nonzero(counts) <= _FEW_MODES:
        with suppress(CapacityError):
            log_chance = float(log_readings(own, counts[None], readout, machine=("cpu", None))[0])
    if math.isfinite(log_chance) and can_be_tilted(state, readout):
        # This is the largest tilt of each mode. It would take dim coherent light to about _BRIGHT
        # photons, whereas thermal light diverges long before. It ends the search where the bound
        # would fall without end, as for a photon in just one of two twin beams. The 10⁻⁸⁰ avoids a
        # division by zero.
        most = _BRIGHT * (1 + 1 / (np.abs(own.single_modes.mean_counts()) + 1e-80))
        tilts = herald_tilts(own.moments, counts, readout.only_clicks, most)
        # The left side is the herald's log probability in the tilted state. For clicks it is only a
        # lower bound, since a click of several photons gains more than one tilt. That can only send
        # more heralds to the second test.
        is_suspect = log_chance - tilts.log_bound < _LOG_NOISE + log_typical_chance(counts)
        if is_suspect and _is_rounding_noise(own.moments, counts, readout, log_chance):
            raise ValueError(
                f"{herald.name} is impossible or nearly so: its probability is 0, or far less than "
                f"a loss of {_TRACE_OF_LOSS:g} would give it, which is too little to sample"
            )
    return float(np.minimum(log_chance, 0))


def _is_rounding_noise(light: Moments, counts: Array, readout: Readout, log_chance: float) -> bool:
    """Whether a herald's tiny probability is what rounding leaves of one that interference forbids.

    A trace of loss and of error in the correlations then changes it severalfold. That of a herald
    which is rare only because the light is weak changes by no more than that trace.

    The disturbed state is mixed, so its probability can take far longer than that of a pure one.
    That work is not checked against _MOST_WORK, and a CapacityError from it reaches the caller.
    """
    # `anomalous` is ⟨aᵢaⱼ⟩. Each entry's error is scaled to the largest entries of its two modes,
    # and exact zeros stay zero. The test at the end asks for a rise by the factor e.
    sizes = np.sqrt(np.abs(light.anomalous).max(axis=0))
    errors = _TRACE_OF_ERROR * np.outer(sizes, sizes) * (light.anomalous != 0)
    disturbed = Moments(light.normal, light.anomalous + errors, light.amplitude)
    lossy = State(disturbed.attenuated(np.full(len(counts), 1 - _TRACE_OF_LOSS)))
    return bool(
        log_readings(lossy, counts[None], readout, machine=("cpu", None))[0] > log_chance + 1
    )
