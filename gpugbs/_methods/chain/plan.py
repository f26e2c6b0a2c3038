"""Decide how the method `chain` meets a herald: by a tilt, or by subtracting its photons.

A tilt t of a mode weighs each pattern by tⁿ, for n photons in that mode. Each heralded mode gets
its own, so that the herald becomes typical, and attempts that miss it are rejected (`set_up.py`).
Subtraction applies an annihilation operator for each heralded photon, and samples the state that is
left, so no attempt misses a heralded count. But it costs hafnians in every attempt
(`subtraction.py`).

A *herald* is the condition that some modes have given readings. A shot is drawn again and again, in
*attempts*, until it meets the herald. *Work* is modelled time (`_methods/sizes.py`).

A `Measurement` is the detectors and the conditions, and its `find` returns the condition of a given
class or None. A `HeraldPlan` says whether it `subtracts`, and how many `attempts` a shot takes. Its
defaults are the tilt and one attempt.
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
# unless subtraction is _LEAST_GAIN times quicker, since the estimates are rough. Both numbers are
# chosen. Either plan is exact, so they affect the time and not the distribution.
_FEW_ATTEMPTS = 50
_LEAST_GAIN = 2


def herald_plan(state: State, measurement: Measurement) -> HeraldPlan:
    """Tilt unless subtraction is clearly quicker. The state and the measurement alone decide."""
    # The plan is kept with the state, for these conditions and this kind of detector. `name` spells
    # out the conditions, and `detector.detector` is the description of the detectors that the user
    # gave. The cache calls the function if it has no plan for this key.
    key = measurement.name, measurement.detector.detector
    return state.cache.get("herald plan", lambda: _quicker_plan(state, measurement), key)


def _quicker_plan(state: State, measurement: Measurement) -> HeraldPlan:
    """Compare the modelled work of the two plans, unless the tilt is clearly good enough."""
    # Without a herald that can be met mode by mode, there is nothing to choose. That needs each
    # reading to be one mode's own count or click, with no dark counts. Any other herald is checked
    # after the shot. `herald.readings` has the reading of each of `herald.modes`.
    if (herald := own_herald(state, measurement)) is None:
        return HeraldPlan()
    # `log_chance` is the log probability of the herald alone, without tilts. `total` is the
    # condition that a shot has from `least` to `most` photons.
    log_chance, total = log_herald_chance(state, measurement), measurement.find(TotalPhotons)
    # The tilts multiply the herald's probability by ∏tⁿ/⟨∏tⁿ⟩, with its readings as the n of the
    # numerator. That factor is exp(−`log_bound`), and a shot needs 1 over the new probability in
    # attempts. This is unknown, and NaN, if the herald's probability is too costly to compute. It
    # is unknown for a fixed total too, which tilts all modes, so that `log_chance` does not apply.
    # The cap of 600 on the exponent prevents an overflow.
    attempts = math.nan
    if not (total and total.least == total.most):
        attempts = math.exp(min(all_tilts(state, measurement).log_bound - log_chance, 600))
    # The test holds for NaN too. The tilt is kept. Even if `attempts` is known, the plan takes its
    # figure from the chance that a tilted herald typically has, or from the untilted chance if that
    # is known and larger. The typical chance is that of thermal modes whose means are the readings,
    # since the tilts bring the means there.
    if not attempts > _FEW_ATTEMPTS:
        log_typical = np.fmax(log_chance, log_typical_chance(herald.readings))
        return HeraldPlan(attempts=math.exp(min(-log_typical, 600)))
    tilted = HeraldPlan(attempts=attempts)
    # Subtraction needs some photons to take out, but not so many that its hafnians lose digits.
    if not 0 < herald.readings.sum() <= MOST_SUBTRACTED:
        return tilted
    attempts, lit = 1.0, herald.modes[herald.readings > 0]
    # Subtraction meets heralded counts in one attempt. But a click is met by subtracting one
    # photon, which weighs a mode of n photons by n. To undo that, the attempt is kept with the
    # chance 1/n, so it takes as many attempts as a click has photons on average. That is the mode's
    # mean count over its chance to click, and the `lit` modes are taken as independent.
    if measurement.detector.only_clicks:
        modes = state.single_modes
        attempts = float(np.prod(modes.mean_counts()[lit] / modes.click_probabilities()[lit]))
    subtracted = HeraldPlan(subtracts=True, attempts=attempts)
    # `slow` is the work for a shot with the tilt, and `quick` that with subtraction. `usual_work`
    # is the mean work of one attempt under a plan, leaving out very rare large ones.
    slow, quick = (
        each.attempts * ChainSizes(state, measurement, each).usual_work
        for each in (tilted, subtracted)
    )
    return subtracted if _LEAST_GAIN * quick < slow else tilted
