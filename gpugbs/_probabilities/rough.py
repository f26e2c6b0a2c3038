"""Rough probabilities, which serve to estimate a run's cost and never decide a sample."""

import math

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.conditions import CollisionFree, TotalClicks, TotalPhotons
from gpugbs._measurement.detectors import Readout
from gpugbs._measurement.measurement import MAX_FIXED_TOTAL, Measurement
from gpugbs._probabilities import phase_space
from gpugbs._probabilities.herald import log_herald_chance
from gpugbs._states.state import State

# Larger totals count as this many, and the model is then scaled to the right mean.
_MOST_PHOTONS = 2000


def modelled_clicks(state: State, measured: Array | float = 1.0) -> Array:
    """Model the distribution of the number of clicks, with the tail that the photons give it.

    Given n photons, mode i is taken to be dark with probability exp(−κ·n·xᵢ). Here xᵢ follows its
    own click probability, and κ makes the mean number of clicks right. The clicks are then normal,
    with the variance of balls thrown into bins. Each mode is `measured` with that chance.
    """
    modes, counts = state.single_modes, np.arange(state.modes + 1)
    depths = -np.log1p(-np.minimum(measured * modes.click_probabilities(), 1 - 1e-13))
    if depths.sum() <= 0:
        return (counts == 0) * 1.0
    photons = state.totals.distribution(_MOST_PHOTONS)
    totals = np.flatnonzero(photons > 1e-25)
    chances, mean = photons[totals], -np.expm1(-depths).sum()
    # Modes are taken in a few bins of equal brightness, so that many cost no more than few.
    bins = np.array_split(np.sort(depths), min(32, state.modes))
    loads = np.outer(totals, [each.mean() for each in bins]) / max(float(totals @ chances), 1e-300)
    sizes, low, high = np.array([len(each) for each in bins]), -10.0, 10.0
    # Find log κ by bisection. `loads` has n·xᵢ for each total and each bin of modes.
    for _ in range(30):
        middle = (low + high) / 2
        found = chances @ np.minimum(-np.expm1(-np.exp(middle) * loads) @ sizes, totals)
        low, high = (middle, high) if found < mean else (low, middle)
    loads *= np.exp(low)
    dark = np.exp(-loads)
    # Independent modes would have the variance Σ dark·(1 − dark), and fixing the total takes this
    # much away. The added 0.05 keeps the variance above zero.
    fixed = ((loads * dark) @ sizes) ** 2 / np.maximum(loads @ sizes, 1e-300)
    variances = np.maximum((dark * (1 - dark)) @ sizes - fixed, 0) + 0.05
    centres = np.minimum((1 - dark) @ sizes, totals)
    logs = -((counts - centres[:, None]) ** 2) / (2 * variances[:, None])
    given_total = np.exp(logs) * (counts <= totals[:, None])
    return chances @ (given_total / given_total.sum(axis=1, keepdims=True))


def estimated_clicks(state: State) -> phase_space.Estimate:
    """Estimate the distribution of the clicks in phase space, with about a second's draws."""
    # A draw takes about modes² operations. `unrouted` gives each internal mode its own detector.
    draws = min(20_000, max(2000, 400_000_000 // state.modes**2))
    return state.cache.get(
        "rough clicks", lambda: phase_space.estimate(state.unrouted, draws, seed=0)
    )


def chance_of_more_clicks(state: State, modelled: Array, clicks: int, shots: int) -> float:
    """Estimate the chance that a shot has more than this many clicks.

    A bound will do if hardly one of so many shots could have more. Otherwise the estimate in phase
    space is used if it resolves the chance, and else the `modelled` distribution.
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
    """Estimate the share of shots that meet all the conditions, as if those were independent."""
    if not measurement.conditions:
        return 1.0
    chance, modes = 1.0, state.single_modes
    # This is the mean number of pairs of photons that share a mode, where m = ⟨aa⟩. Such collisions
    # are taken as Poissonian, and their number grows as the square of the total.
    crowding = float(np.sum(modes.mean_counts() ** 2 + np.abs(modes.m) ** 2 / 2))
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
    return math.exp(np.fmax(log_herald_chance(state, measurement), -200))


def _modelled_readings(state: State, readout: Readout) -> Array:
    """Model the distribution of the sum of the readings.

    Plain clicks use `modelled_clicks`. Any other sum is taken to be normal, and a little wider than
    the spread of the photon number alone would make it.
    """
    if readout.only_clicks and not readout.has_dark and state.routing is None:
        return modelled_clicks(state)
    counts, pixels = np.abs(state.detected_means()) + readout.dark, readout.pixels or 1
    # Each pixel is taken to click as a thermal mode does. `slope` is the reading's growth per
    # photon.
    mean = np.minimum(counts / (1 + counts / pixels), readout.most or 1).sum()
    slope = np.sum(counts / (1 + counts / pixels) ** 2) / max(counts.sum(), 1e-300)
    # The variance of the photon number is the derivative of its mean by the log tilt, which is
    # taken here as a finite difference. The other two terms are an empirical allowance.
    variance = slope**2 * 1e4 * (state.totals.mean() - state.totals.mean(0.9999)) + mean / 2 + 0.1
    totals = np.arange(min(state.detectors * (readout.most or 1), mean + 40 * variance**0.5) + 1)
    chances = np.exp(-((totals - mean) ** 2) / (2 * variance))
    return chances / chances.sum()
