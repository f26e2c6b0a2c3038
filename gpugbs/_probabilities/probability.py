"""Exact probabilities: of patterns, and of the total."""

import itertools
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpugbs import _checks
from gpugbs._errors import CapacityError
from gpugbs._measurement.detectors import DETECTOR, DETECTORS, Detector
from gpugbs._probabilities.amplitudes import amplitudes_of
from gpugbs._probabilities.torontonian import click_probabilities
from gpugbs._states.gaussian_state import GaussianState, state_of
from gpugbs._states.state import State
from gpugbs._types import Array

Machine: TypeAlias = tuple[str, int | None]  # the device, and its bound on memory

MAX_LISTED_TOTAL = 10**5
_MAX_CLICK_TERMS = 1 << 26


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
    (device, memory), totals = machine, patterns.sum(axis=1, dtype=np.int64)
    if detector.only_clicks:
        state.require_strength("the probability of a click pattern depends on")
        norms = _click_total_probabilities(state, totals, device) if given_total else np.ones(1)
        chances = click_probabilities(state, patterns, device)
        return np.minimum(chances / np.where(norms > 0, norms, 1), 1)
    if not given_total:
        state.require_strength("a probability depends on, unless given_total=True")
    elif (most := int(totals.max(initial=0))) > MAX_LISTED_TOTAL:
        raise CapacityError(f"given_total takes totals of up to {MAX_LISTED_TOTAL}")
    logs = amplitudes_of(state, memory).log_probabilities(patterns, device)
    if given_total:
        possible = np.isfinite(logs)
        logs[possible] -= state.totals.log_probabilities(most)[totals[possible]]
    return np.exp(logs)


def _click_total_probabilities(state: State, totals: Array, device: str) -> Array:
    """The probability of each number of clicks, which takes a sum over all its patterns."""
    distinct, result = np.unique(totals).tolist(), np.empty(len(totals))
    for clicks in distinct:
        if (terms := math.comb(state.modes, clicks) << clicks) > _MAX_CLICK_TERMS:
            raise CapacityError(
                f"given_total with {clicks} clicks in {state.modes} modes sums {terms:.3g} terms, "
                f"and the limit is {_MAX_CLICK_TERMS:.3g}"
            )
    for clicks in distinct:
        chosen = np.array(list(itertools.combinations(range(state.modes), clicks)), dtype=int)
        patterns = np.zeros((len(chosen), state.modes), dtype=np.int8)
        np.put_along_axis(patterns, chosen, 1, axis=1)
        result[totals == clicks] = click_probabilities(state, patterns, device).sum()
    return result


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
