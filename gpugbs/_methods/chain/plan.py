"""Decide how the method `chain` meets a herald: by a tilt, or by subtracting its photons.

A tilt reweights each photon so that the herald becomes typical, and attempts that miss it are
rejected (`set_up.py`). Subtraction costs hafnians in every attempt (`subtraction.py`).
"""

import math

import numpy as np

from gpugbs._measurement.conditions import TotalPhotons
from gpugbs._measurement.measurement import Measurement
from gpugbs._methods.chain.set_up import all_tilts, own_herald
from gpugbs._methods.chain.sizes import ChainSizes, HeraldPlan
from gpugbs._methods.chain.subtraction import MOST_SUBTRACTED
from gpugbs._probabilities.herald import log_herald_chance, log_typical_chance
from gpugbs._states.state import State

# The tilt is always kept if a shot then needs at most _FEW_ATTEMPTS attempts. It is also kept
# unless subtraction is _LEAST_GAIN times quicker, since the estimates are rough.
_FEW_ATTEMPTS = 50
_LEAST_GAIN = 2


def herald_plan(state: State, measurement: Measurement) -> HeraldPlan:
    """Return the quicker plan. It depends on the state and the measurement alone."""
    key = measurement.name, measurement.detector.detector
    return state.cache.get("herald plan", lambda: _quicker_plan(state, measurement), key)


def _quicker_plan(state: State, measurement: Measurement) -> HeraldPlan:
    """Compare the modelled work of the two plans, unless the tilt is clearly good enough."""
    if (herald := own_herald(state, measurement)) is None:
        return HeraldPlan()
    log_chance, total = log_herald_chance(state, measurement), measurement.find(TotalPhotons)
    # The attempts that a shot needs with the tilt are unknown if the total is fixed, or if the
    # herald's probability is. The cap on the exponent prevents an overflow.
    attempts = math.nan
    if not (total and total.least == total.most):
        attempts = math.exp(min(all_tilts(state, measurement).log_bound - log_chance, 600))
    if not attempts > _FEW_ATTEMPTS:
        log_typical = np.fmax(log_chance, log_typical_chance(herald.readings))
        return HeraldPlan(attempts=math.exp(min(-log_typical, 600)))
    tilted = HeraldPlan(attempts=attempts)
    if not 0 < herald.readings.sum() <= MOST_SUBTRACTED:
        return tilted
    attempts, lit = 1.0, herald.modes[herald.readings > 0]
    # A subtracted click of n photons is kept with the chance 1/n, so it takes as many attempts as
    # a click has photons on average.
    if measurement.detector.only_clicks:
        modes = state.single_modes
        attempts = float(np.prod(modes.mean_counts()[lit] / modes.click_probabilities()[lit]))
    subtracted = HeraldPlan(subtracts=True, attempts=attempts)
    slow, quick = (
        each.attempts * ChainSizes(state, measurement, each).usual_work
        for each in (tilted, subtracted)
    )
    return subtracted if _LEAST_GAIN * quick < slow else tilted
