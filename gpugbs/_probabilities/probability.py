"""Exact probabilities: of patterns, and of the total."""

import itertools
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpugbs import _checks
from gpugbs._errors import CapacityError, explains_memory_errors
from gpugbs._measurement.detectors import DETECTOR, DETECTORS, Detector, PhotonCounter
from gpugbs._memory import require_memory
from gpugbs._probabilities.amplitudes import amplitudes_of
from gpugbs._probabilities.few_modes import in_few_modes
from gpugbs._probabilities.torontonian import log_click_probabilities
from gpugbs._states.gaussian_state import GaussianState, state_of
from gpugbs._states.state import State
from gpugbs._types import Array

Machine: TypeAlias = tuple[str, int | None]  # the device, and its bound on memory

MAX_LISTED_TOTAL = 10**5
_FAINT = 1e-14  # mean photons, for which a further pair changes none of nine digits
_MAX_CLICK_TERMS = 1 << 26


@explains_memory_errors
def probability(
    state: GaussianState,
    patterns: ArrayLike,
    *,
    given_total: bool = False,
    detector: str = "pnr",
    device: str = "auto",
    memory: int | None = None,
) -> Any:
    """The probability of a pattern (a float), or of each pattern in a stack (an array).

    For counts s it is p(0)·|lHaf B_s|²/∏sᵢ! if the state is pure, and a loop hafnian of twice the
    size if it is mixed. For clicks it is a torontonian.

    Args:
        patterns: the count of each mode, or an array … × modes of them.
        given_total: give the probability among the patterns with the same total.
        detector: "pnr" for photon counts, or "threshold" for clicks.
        device: "auto", "cpu", "cuda", "cuda:1" or "cuda:0,1".
        memory: the most bytes for a hafnian. The default is what is free.

    >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
    >>> gpugbs.probability(twins, [[0, 0], [1, 1], [1, 0]]).round(9)
    array([0.5 , 0.25, 0.  ])
    """
    inner, reader = state_of(state), DETECTORS[DETECTOR.checked(detector)]
    counts = reader.checked("patterns", patterns, inner.modes)
    flat, given_total = counts.reshape(-1, inner.modes), _checks.flag("given_total", given_total)
    machine = _checks.device("device", device), _checks.memory("memory", memory)
    values = probabilities(inner, flat, given_total, reader, machine)
    return values.reshape(counts.shape[:-1]) if counts.ndim > 1 else float(values[0])


def probabilities(
    state: State, patterns: Array, given_total: bool, detector: Detector, machine: Machine
) -> Array:
    """`probability`, for checked patterns of shape shots × modes."""
    return np.exp(log_probabilities(state, patterns, given_total, detector, machine).clip(max=0))


def log_probabilities(
    state: State, patterns: Array, given_total: bool, detector: Detector, machine: Machine
) -> Array:
    totals = patterns.sum(axis=1, dtype=np.int64)
    if detector.only_clicks:
        state.require_strength("the probability of a click pattern depends on")
    elif not given_total:
        state.require_strength("a probability depends on, unless given_total=True")
    elif totals.max(initial=0) > MAX_LISTED_TOTAL:
        raise CapacityError(f"given_total takes totals of up to {MAX_LISTED_TOTAL}")
    norms = _log_totals(state, totals, detector, machine) if given_total else np.zeros(len(totals))
    logs = _log_patterns(state, patterns, detector, machine)
    possible = np.isfinite(logs)
    logs[possible] -= norms[possible]
    return logs


def _log_patterns(state: State, patterns: Array, detector: Detector, machine: Machine) -> Array:
    (device, memory), logs = machine, np.empty(len(patterns))
    if detector.only_clicks and state.single_modes.mean_counts().sum() < _FAINT:
        return _log_faint_clicks(state, patterns, machine)
    for rows, smaller, own in in_few_modes(state, patterns):
        if detector.only_clicks:
            logs[rows] = log_click_probabilities(smaller, own, device)
        else:
            logs[rows] = amplitudes_of(smaller, memory).log_probabilities(own, device)
    return logs


def _log_faint_clicks(state: State, patterns: Array, machine: Machine) -> Array:
    """Their alternating sum could underflow. Each click is one photon, but for at most one pair."""
    logs = _log_patterns(state, patterns, PhotonCounter(), machine)
    for mode in np.flatnonzero(patterns.any(axis=0)):
        rows = np.flatnonzero(patterns[:, mode])
        doubled = patterns[rows] + (np.arange(state.modes) == mode).astype(np.int8)
        logs[rows] = np.logaddexp(
            logs[rows], _log_patterns(state, doubled, PhotonCounter(), machine)
        )
    return logs


def _log_totals(state: State, totals: Array, detector: Detector, machine: Machine) -> Array:
    """The log probability of each total. For clicks, it takes a sum over all its patterns."""
    if not detector.only_clicks:
        return state.totals.log_probabilities(int(totals.max(initial=0)))[totals]
    distinct, logs = np.unique(totals).tolist(), np.empty(len(totals))
    for clicks in distinct:
        if (terms := math.comb(state.modes, clicks) << clicks) > _MAX_CLICK_TERMS:
            raise CapacityError(
                f"given_total with {clicks} clicks in {state.modes} modes sums {terms:.3g} terms, "
                f"and the limit is {_MAX_CLICK_TERMS:.3g}"
            )
    for clicks in distinct:
        require_memory(math.comb(state.modes, clicks) * (state.modes + 100), "given_total")
        chosen = np.array(list(itertools.combinations(range(state.modes), clicks)), dtype=int)
        patterns = np.zeros((len(chosen), state.modes), dtype=np.int8)
        np.put_along_axis(patterns, chosen, 1, axis=1)
        each = _log_patterns(state, patterns, detector, machine)
        logs[totals == clicks] = np.logaddexp.reduce(each)
    return logs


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
