"""Detectors with pixels or dark counts, as plain threshold detectors behind another Gaussian state.

A pixel is a mode with 1/N of the light. Dark counts leave it dark with the chance exp(−d), whatever
else is dark, and so does an amplifier of gain exp(d).
"""

import math
from dataclasses import replace

import numpy as np

from gpugbs._errors import CapacityError
from gpugbs._measurement.detectors import Readout
from gpugbs._probabilities.torontonian import MAX_CLICKS, log_click_probabilities
from gpugbs._states.moments import Moments
from gpugbs._states.state import State
from gpugbs._types import Array


def amplified(moments: Moments, dark: Array) -> Moments:
    louder = moments.attenuated(np.exp(dark))
    return replace(louder, normal=louder.normal + np.diag(np.expm1(dark)))


def log_hit_probabilities(state: State, readout: Readout, patterns: Array, device: str) -> Array:
    """For a state without routing, and readings that are not clipped."""
    pixels, dark = readout.pixels, readout.dark_counts(state.modes)
    assert pixels is not None
    if pixels == 1:
        return log_click_probabilities(State(amplified(state.moments, dark)), patterns, device)
    return np.array([_log_hits(state.moments, pixels, dark, each, device) for each in patterns])


def _log_hits(moments: Moments, pixels: int, dark: Array, hits: Array, device: str) -> float:
    """One mode for each pixel that is hit, and one for all the others of a detector."""
    if hits.sum() > MAX_CLICKS:
        raise CapacityError(
            f"a pattern has {hits.sum()} hits in coupled modes, and the limit is {MAX_CLICKS}"
        )
    modes = np.append(np.arange(len(hits)).repeat(hits), np.arange(len(hits)))
    shares = np.append(np.ones(hits.sum()), pixels - hits) / pixels
    split = amplified(moments.reduced(modes).attenuated(shares), dark[modes] * shares)
    clicked = np.arange(len(modes))[None] < hits.sum()
    ways = sum(math.log(math.comb(pixels, each)) for each in hits.tolist())
    return ways + float(log_click_probabilities(State(split), clicked, device)[0])
