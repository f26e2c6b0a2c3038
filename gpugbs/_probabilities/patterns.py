"""Exact probabilities: of patterns, and of the total."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpugbs import _checks
from gpugbs._backends.select import parse_device
from gpugbs._errors import CapacityError
from gpugbs._probabilities.amplitudes import amplitudes_of
from gpugbs._probabilities.torontonian import click_probabilities
from gpugbs._states.state import GaussianState, check_state
from gpugbs._types import DETECTORS, Array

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

    Args:
        patterns: the count of each mode, or an array … × modes of them.
        given_total: give the probability among the patterns with the same total.
        detector: "pnr" for photon counts, or "threshold" for clicks.
        device: "auto", "cpu", "cuda", "cuda:1" or "cuda:0,1".
        memory: the most bytes for a hafnian. The default is what is free.
    """
    check_state(state)
    memory = _checks.memory(memory)
    given_total = _checks.flag("given_total", given_total)
    _checks.choice("detector", detector, DETECTORS)
    parse_device(device)
    counts = _checks.patterns("patterns", patterns, state.modes, detector)
    flat = counts.reshape(-1, state.modes)
    totals = flat.sum(axis=1, dtype=np.int64)
    if detector == "threshold":
        state._require_strength("the probability of a click pattern depends on")
        norms = np.ones(len(flat))
        if given_total:
            norms = _click_total_probabilities(state, totals, device)
        values = np.minimum(
            click_probabilities(state, flat, device) / np.where(norms > 0, norms, 1), 1
        )
    else:
        if not given_total:
            state._require_strength("a probability depends on, unless given_total=True")
        if given_total and totals.max(initial=0) > MAX_LISTED_TOTAL:
            raise CapacityError(f"given_total takes totals of up to {MAX_LISTED_TOTAL}")
        logs = amplitudes_of(state, memory).log_probabilities(flat, device)
        if given_total:
            possible = np.isfinite(logs)
            logs[possible] -= state._totals.log_probabilities(int(totals.max(initial=0)))[
                totals[possible]
            ]
        values = np.exp(logs)
    return values.reshape(counts.shape[:-1]) if counts.ndim > 1 else float(values[0])


def _click_total_probabilities(state: GaussianState, totals: Array, device: str) -> Array:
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
    """P(0) … P(max_photons) for the total photon number. It is not renormalised."""
    check_state(state)
    max_photons = _checks.count("max_photons", max_photons)
    state._require_strength("the distribution of the total depends on")
    if max_photons > MAX_LISTED_TOTAL:
        raise CapacityError(f"max_photons is {max_photons}, and the limit is {MAX_LISTED_TOTAL}")
    return np.exp(state._totals.log_probabilities(max_photons))
