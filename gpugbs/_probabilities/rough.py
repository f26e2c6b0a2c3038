"""Rough probabilities, which serve to estimate a run's cost and never decide a sample.

A detector is *dark* if it does not click, and a *reading* is what it reports. `state.totals` is the
distribution of the total photon number (`_states/totals.py`), and `state.single_modes` has the
moments of each mode alone. Terms such as 10⁻³⁰⁰ only keep a divisor or a result above zero.

A *herald* is the condition that some detectors have given readings. An estimate *in phase space*
averages the chances of clicks over random amplitudes of the light, called *draws*. Its `within`
gives the probability of a range of clicks and the standard error of that, which means little unless
the estimate `is_reliable`.

A detector that cannot tell spectral or temporal modes apart sees several *internal* modes, which
`state.modes` counts. `state.routing` then holds the chances that their photons reach each detector,
and is otherwise None.
"""

import math

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.conditions import CollisionFree, TotalClicks, TotalPhotons
from gpugbs._measurement.detectors import Readout
from gpugbs._measurement.measurement import MAX_FIXED_TOTAL, Measurement
from gpugbs._probabilities import phase_space
from gpugbs._probabilities.herald import log_herald_chance
from gpugbs._states.state import State

# Larger totals count as this many, and the κ of `modelled_clicks` then restores the right mean. The
# limit is chosen, and bounds the model's time.
_MOST_PHOTONS = 2000


def modelled_clicks(state: State, measured: Array | float = 1.0) -> Array:
    """Model the distribution of the number of clicks, with the tail that the photons give it.

    Given n photons, mode i is taken to be dark with probability exp(−κ·n·xᵢ). Here xᵢ follows its
    own click probability, and κ makes the mean number of clicks right. The clicks are then normal,
    with the variance of balls thrown into bins. Bright shots make all modes click more often
    together, which gives the tail.

    Each mode's click probability is first multiplied by `measured`, which is one number or one for
    each mode. The method `clicks` uses that to leave out the clicks that it can draw without a
    hafnian. The result has an entry for each of 0 … modes clicks.
    """
    modes, counts = state.single_modes, np.arange(state.modes + 1)
    # A mode is dark with the chance exp(−depth), and xᵢ is its depth over the mean total. The cap
    # keeps the depth of a bright mode finite.
    depths = -np.log1p(-np.minimum(measured * modes.click_probabilities(), 1 - 1e-13))
    if depths.sum() <= 0:
        return (counts == 0) * 1.0
    # These are the probabilities of 0, 1, 2 … photons, as far as they matter.
    photons = state.totals.distribution(_MOST_PHOTONS)
    # Totals that are too rare for any run are dropped. `mean` is the true mean number of clicks.
    totals = np.flatnonzero(photons > 1e-25)
    chances, mean = photons[totals], -np.expm1(-depths).sum()
    # Modes are taken in a chosen 32 bins, each of about one brightness, so that many cost no more
    # than few.
    bins = np.array_split(np.sort(depths), min(32, state.modes))
    loads = np.outer(totals, [each.mean() for each in bins]) / max(float(totals @ chances), 1e-300)
    sizes, low, high = np.array([len(each) for each in bins]), -10.0, 10.0
    # Find log κ by bisection between the chosen ends −10 and 10, which 30 halvings narrow to
    # 2·10⁻⁸. `loads` has n·xᵢ for each total and each bin of modes. A total of n photons gives at
    # most n clicks.
    for _ in range(30):
        middle = (low + high) / 2
        found = chances @ np.minimum(-np.expm1(-np.exp(middle) * loads) @ sizes, totals)
        low, high = (middle, high) if found < mean else (low, middle)
    loads *= np.exp(low)
    dark = np.exp(-loads)
    # Independent modes would have the variance Σ dark·(1 − dark). Fixing the total takes away the
    # part that the total explains, which is Cov(clicks, total)²/Var(total). For Poissonian counts
    # with the means `loads`, that is `fixed`. The added 0.05 keeps the variance above zero.
    fixed = ((loads * dark) @ sizes) ** 2 / np.maximum(loads @ sizes, 1e-300)
    variances = np.maximum((dark * (1 - dark)) @ sizes - fixed, 0) + 0.05
    centres = np.minimum((1 - dark) @ sizes, totals)
    # Each total gets a row with its normal curve, which is cut off at that total and normalised.
    logs = -((counts - centres[:, None]) ** 2) / (2 * variances[:, None])
    given_total = np.exp(logs) * (counts <= totals[:, None])
    return chances @ (given_total / given_total.sum(axis=1, keepdims=True))


def estimated_clicks(state: State) -> phase_space.Estimate:
    """Estimate the distribution of the clicks in phase space, with about a second's draws."""
    # A draw takes about modes² operations, and 4·10⁸ are allowed in all, within chosen limits on
    # the draws. `unrouted` gives each internal mode its own detector, so the clicks are those of
    # the modes, as in `modelled_clicks`. The seed is fixed, so that a run's plan is repeatable. The
    # state's cache computes the estimate once, and keeps it by name.
    draws = min(20_000, max(2000, 400_000_000 // state.modes**2))
    return state.cache.get(
        "rough clicks", lambda: phase_space.estimate(state.unrouted, draws, seed=0)
    )


def chance_of_more_clicks(state: State, modelled: Array, clicks: int, shots: int) -> float:
    """Estimate the chance that a shot has more than this many clicks.

    A bound will do if hardly one of so many shots could have more. Otherwise the estimate in phase
    space is used if it resolves the chance, and else the `modelled` distribution.

    `modelled` has the probabilities of 0, 1, 2 … clicks, as from `modelled_clicks`. Both thresholds
    are chosen: "hardly one" is 10⁻⁴ shots, and "resolves" means four standard errors above zero.
    """
    if state.modes <= clicks:
        return 0.0
    bound = state.totals.probability_above(clicks)  # a click needs a photon
    if bound * shots < 1e-4:
        return bound
    estimate = estimated_clicks(state)
    chance, error = estimate.within(range(clicks + 1, state.modes + 1))
    is_resolved = estimate.is_reliable and chance > 4 * error
    return min(bound, chance if is_resolved else float(modelled[clicks + 1 :].sum()))


def rough_acceptance(state: State, measurement: Measurement) -> float:
    """Estimate the share of shots that meet all the conditions, as if those were independent.

    The conditions are those of `_measurement/conditions.py`: a range of the total photon number, no
    two photons in one mode, a range of the sum of the readings, and a herald.

    `measurement.find` returns the condition of a class, or None if it is not set. A range runs from
    its `least` to its `most`. `accepted_clicks(n)` is the range of the accepted sums up to n, and
    `log_probabilities(n)` has the log probabilities of the totals 0 … n.
    """
    if not measurement.conditions:
        return 1.0
    chance, modes = 1.0, state.single_modes
    # This is the mean number of pairs of photons that share a mode, where m = ⟨aa⟩. Such collisions
    # are taken as Poissonian, and their number grows as the square of the total.
    # Without displacement, a mode of the mean n has ⟨a†²a²⟩/2 = n² + |m|²/2 such pairs. The same
    # formula stands in for a displaced mode, although it gives a coherent one twice its true
    # number.
    crowding = float(np.sum(modes.mean_counts() ** 2 + np.abs(modes.m) ** 2 / 2))
    # A range that reaches MAX_FIXED_TOTAL is too long to sum, and is not counted. Nor is the range
    # counted if the state leaves its strength, the amount of squeezing, `unstated`. A user may do
    # that if the total is fixed, since the shots then do not depend on it, but the total's own
    # probability is undefined. A limit below the mean total lowers the crowding, and one above it
    # is taken to change nothing.
    if (total := measurement.find(TotalPhotons)) and total.most < MAX_FIXED_TOTAL:
        if not state.unstated:
            chance *= np.exp(state.totals.log_probabilities(total.most)[total.least :]).sum()
        crowding *= min(1, total.most / (state.totals.mean() or 1)) ** 2
    if measurement.find(CollisionFree):
        chance *= math.exp(-crowding)
    if measurement.find(TotalClicks):
        chances = _modelled_readings(state, measurement.detector)
        chance *= chances[measurement.accepted_clicks(len(chances) - 1)].sum()
    return max(float(chance) * rough_herald_chance(state, measurement), 1e-300)


def rough_herald_chance(state: State, measurement: Measurement) -> float:
    """Return the herald's probability. One too costly to compute is taken to be very rare."""
    # Such a herald comes as NaN, which `fmax` replaces by the floor. The floor of e⁻²⁰⁰ is
    # arbitrary.
    return math.exp(np.fmax(log_herald_chance(state, measurement), -200))


def _modelled_readings(state: State, readout: Readout) -> Array:
    """Model the distribution of the sum of the readings.

    Plain clicks use `modelled_clicks`. Any other sum is taken to be normal, and a little wider than
    the spread of the photon number alone would make it.

    A detector has `pixels` that each click or not, its reading is at most `most`, and `dark` is its
    mean number of dark counts. A threshold detector has one pixel, and `only_clicks`. A condition
    on clicks needs detectors with pixels, so `pixels` and `most` are not None here, and each `or 1`
    only satisfies the type checker. `detected_means` gives each detector's mean number of photons.
    """
    if readout.only_clicks and not readout.has_dark and state.routing is None:
        return modelled_clicks(state)
    counts, pixels = np.abs(state.detected_means()) + readout.dark, readout.pixels or 1
    # Each pixel is taken to click as a thermal mode does, so N pixels that share n photons read
    # n/(1 + n/N). `slope` is the reading's growth per photon, averaged over the photons.
    mean = np.minimum(counts / (1 + counts / pixels), readout.most or 1).sum()
    slope = np.sum(counts / (1 + counts / pixels) ** 2) / max(counts.sum(), 1e-300)
    # If P(n) is reweighted by tⁿ, the derivative of the mean by log t is the variance of the photon
    # number. It is taken here as a finite difference, with t = 0.9999 and so the step 10⁻⁴. The
    # other two terms are an empirical allowance.
    variance = slope**2 * 1e4 * (state.totals.mean() - state.totals.mean(0.9999)) + mean / 2 + 0.1
    # The list ends at the largest possible sum, or 40 standard deviations up, where it underflows.
    totals = np.arange(min(state.detectors * (readout.most or 1), mean + 40 * variance**0.5) + 1)
    chances = np.exp(-((totals - mean) ** 2) / (2 * variance))
    return chances / chances.sum()
