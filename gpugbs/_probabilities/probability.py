"""Exact probabilities: of patterns, and of the total."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpugbs import _checks
from gpugbs._errors import CapacityError, explains_memory_errors
from gpugbs._measurement.detectors import DETECTOR, Detector, Readout
from gpugbs._memory import require_memory
from gpugbs._probabilities.readings import Machine, log_readings, pattern_work
from gpugbs._states.gaussian_state import GaussianState, state_of
from gpugbs._states.state import State
from gpugbs._types import Array

MAX_LISTED_TOTAL = 10**5
_MAX_CLICK_TERMS = 1 << 26


@explains_memory_errors
def probability(
    state: GaussianState,
    patterns: ArrayLike,
    *,
    given_total: bool = False,
    detector: str | Detector = "pnr",
    device: str = "auto",
    memory: int | None = None,
) -> Any:
    """The probability of a pattern (a float), or of each pattern in a stack (an array).

    For counts s it is p(0)·|lHaf B_s|²/∏sᵢ! if the state is pure, and a loop hafnian of twice the
    size if it is mixed. For clicks it is a torontonian. Any other value is good to six digits, or
    is refused.

    Args:
        patterns: the count of each mode, or an array … × modes of them.
        given_total: give the probability among the patterns with the same total.
        detector: "pnr" for photon counts, "threshold" for clicks, or a `Detector`.
        device: "auto", "cpu", "cuda", "cuda:1" or "cuda:0,1".
        memory: the most bytes for a hafnian. The default is what is free.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> gpugbs.probability(twins, [[0, 0], [1, 1], [1, 0]]).round(9)
    array([0.5 , 0.25, 0.  ])
    """
    inner, reader = state_of(state), Readout(DETECTOR.checked(detector))
    counts = reader.checked("patterns", patterns, inner.detectors)
    flat, given_total = (
        counts.reshape(-1, inner.detectors),
        _checks.flag("given_total", given_total),
    )
    machine = _checks.device("device", device), _checks.memory("memory", memory)
    values = probabilities(inner, flat, given_total, reader, machine)
    return values.reshape(counts.shape[:-1]) if counts.ndim > 1 else float(values[0])


def probabilities(
    state: State, patterns: Array, given_total: bool, detector: Readout, machine: Machine
) -> Array:
    """`probability`, for checked patterns of shape shots × modes."""
    return np.exp(log_probabilities(state, patterns, given_total, detector, machine).clip(max=0))


def log_probabilities(
    state: State, patterns: Array, given_total: bool, detector: Readout, machine: Machine
) -> Array:
    totals = patterns.sum(axis=1, dtype=np.int64)
    if not detector.counts_photons:
        what = "a click pattern" if detector.only_clicks else "these detectors' readings"
        state.require_strength(f"the probability of {what} depends on")
    elif not given_total:
        state.require_strength("a probability depends on, unless given_total=True")
    norms = _log_totals(state, totals, detector, machine) if given_total else np.zeros(len(totals))
    logs = log_readings(state, patterns, detector, machine)
    possible = np.isfinite(logs)
    logs[possible] -= norms[possible]
    return logs


def log_total_counts(state: State, detector: Readout, most: int) -> Array:
    """log P(0) … log P(most) of the photons and the dark counts together."""
    logs = state.totals.log_probabilities(most)
    if not (dark := detector.dark_counts(state.detectors).sum()):
        return logs
    counts = np.arange(most + 1)
    poisson = counts * math.log(dark) - dark - np.log(counts.clip(1)).cumsum()
    return np.array([np.logaddexp.reduce(logs[: n + 1] + poisson[n::-1]) for n in counts])


def _log_totals(state: State, totals: Array, detector: Readout, machine: Machine) -> Array:
    """The log probability of each total. Readings with a limit take a sum over all its patterns."""
    if detector.most is None:
        if (most := int(totals.max(initial=0))) > MAX_LISTED_TOTAL:
            raise CapacityError(f"given_total takes totals of up to {MAX_LISTED_TOTAL}")
        return log_total_counts(state, detector, most)[totals]
    distinct, logs, modes = np.unique(totals).tolist(), np.empty(len(totals)), state.detectors
    is_plain = detector.only_clicks and state.routing is None
    for total in distinct:
        ways = _ways(modes, detector.most, total)
        each = 1 << total if is_plain else pattern_work(state, detector, np.array(total)) / 3000
        if (terms := ways * each) > _MAX_CLICK_TERMS:
            raise CapacityError(
                f"given_total with {total} clicks in {modes} modes sums {terms:.3g} terms, "
                f"and the limit is {_MAX_CLICK_TERMS:.3g}"
            )
        require_memory(ways * (16 * modes + 100), "given_total")
    for total in distinct:
        each = log_readings(state, _patterns_of(modes, detector.most, total), detector, machine)
        logs[totals == total] = np.logaddexp.reduce(each)
    return logs


def _ways(modes: int, most: int, total: int) -> int:
    """The number of patterns with this total, by inclusion and exclusion of overfull modes."""
    return sum(
        (-1) ** full
        * math.comb(modes, full)
        * math.comb(total - full * (most + 1) + modes - 1, modes - 1)
        for full in range(total // (most + 1) + 1)
    )


def _patterns_of(modes: int, most: int, total: int) -> Array:
    patterns, readings = np.zeros((1, modes), dtype=np.int32), np.arange(min(most, total) + 1)
    left = np.array([total])
    for mode in range(modes):
        after = left[:, None] - readings
        rows, chosen = np.nonzero((after >= 0) & (after <= most * (modes - 1 - mode)))
        patterns, left = patterns[rows], after[rows, chosen]
        patterns[:, mode] = chosen
    return patterns


@explains_memory_errors
def photon_number_distribution(state: GaussianState, max_photons: int) -> Array:
    """P(0) … P(max_photons) of the total photon number, as an array. It is not renormalised.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> gpugbs.photon_number_distribution(twins, 4).round(9)
    array([0.5  , 0.   , 0.25 , 0.   , 0.125])
    """
    inner = state_of(state)
    max_photons = _checks.count("max_photons", max_photons)
    inner.require_strength("the distribution of the total depends on")
    if max_photons > MAX_LISTED_TOTAL:
        raise CapacityError(f"max_photons is {max_photons}, and the limit is {MAX_LISTED_TOTAL}")
    return np.exp(inner.totals.log_probabilities(max_photons))
