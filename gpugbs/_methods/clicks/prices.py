"""What the heterodyne chain will cost. It rests on a model of the clicks, which draws no sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpugbs._methods.clicks.heterodyne import hafnian_task, is_uncertain
from gpugbs._states.state import State
from gpugbs._types import Array

_MOST_PHOTONS = 2000  # more count as this many, and the model is then scaled to the right mean
_LARGEST_PRICED = 120  # clicks
_HAFNIAN_WORK = 2500.0  # to list, scale and read one, beside its sweep
_MODE_WORK, _TERM_WORK = 3000.0, 25.0


def modelled_clicks(state: State, measured: Array | float = 1.0) -> Array:
    """Roughly the distribution of the number of clicks, with the tail that the photons give it.

    Given n photons, mode i is taken to be dark with probability exp(−κ·n·xᵢ). Here xᵢ follows its
    own click probability, and κ makes the mean number of clicks right. The clicks are then normal,
    with the variance of balls thrown into bins. Each mode is `measured` with that chance.
    """
    moments, counts = state.moments, np.arange(state.modes + 1)
    depths = -np.log1p(-np.minimum(measured * moments.click_probabilities(), 1 - 1e-13))
    if depths.sum() <= 0:
        return (counts == 0) * 1.0
    photons = state.totals.distribution(_MOST_PHOTONS)
    totals = np.flatnonzero(photons > 1e-25)
    chances, mean = photons[totals], -np.expm1(-depths).sum()
    # Modes are taken in a few bins of equal brightness, so that many cost no more than few.
    bins = np.array_split(np.sort(depths), min(32, state.modes))
    loads = np.outer(totals, [each.mean() for each in bins]) / max(float(totals @ chances), 1e-300)
    sizes, low, high = np.array([len(each) for each in bins]), -10.0, 10.0
    for _ in range(30):
        middle = (low + high) / 2
        found = chances @ np.minimum(-np.expm1(-np.exp(middle) * loads) @ sizes, totals)
        low, high = (middle, high) if found < mean else (low, middle)
    loads *= np.exp(low)
    dark = np.exp(-loads)
    fixed = ((loads * dark) @ sizes) ** 2 / np.maximum(loads @ sizes, 1e-300)
    variances = np.maximum((dark * (1 - dark)) @ sizes - fixed, 0) + 0.05
    centres = np.minimum((1 - dark) @ sizes, totals)
    logs = -((counts - centres[:, None]) ** 2) / (2 * variances[:, None])
    given_total = np.exp(logs) * (counts <= totals[:, None])
    return chances @ (given_total / given_total.sum(axis=1, keepdims=True))


@dataclass
class GroupPrice:
    """What one group of coupled modes costs, before its amplifier."""

    state: State  # of these modes alone
    density: float  # the share of their edges that are not zero
    measured: Array  # for each: the chance that no amplifier has made it click already

    @cached_property
    def chances(self) -> Array:
        return modelled_clicks(self.state, self.measured)

    def work(self, most: int, rarest: float) -> float:
        """For one attempt that ends at `most` clicks, less the tail beyond the chance `rarest`."""
        modes, chances = self.state.modes, self.chances
        clicks = np.arange(max(1, int(np.count_nonzero(chances[::-1].cumsum() > rarest))))
        sizes = np.arange(min(len(clicks) - 1, most, _LARGEST_PRICED, modes - 1) + 1)
        hafnians = [0.0, *(hafnian_task(size).work + _HAFNIAN_WORK for size in sizes[1:].tolist())]
        terms = 40 + 40 * self.state.totals.mean() / modes
        steps = (1 + self.density * sizes) * (np.array(hafnians) + _TERM_WORK * terms) + _MODE_WORK
        # A shot with c clicks spends about m/(c + 1) modes at each smaller size, and fewer at c.
        up_to = steps.cumsum()[np.minimum(clicks, sizes[-1])]
        up_to -= np.where(
            clicks <= sizes[-1], clicks / modes * steps[np.minimum(clicks, sizes[-1])], 0
        )
        return float(chances[clicks] @ (up_to * modes / (clicks + 1 - clicks / modes)))


def group_prices(state: State) -> list[GroupPrice]:
    state, measured = state.inner, 1 - state.amplifiers.d_by_mode
    prices, uncertain = [], is_uncertain(state)
    for group in (modes[uncertain[modes]] for modes in state.mixture.groups):
        if len(group) > 1:
            edges = state.mixture.pairing[np.ix_(group, group)]
            links = np.count_nonzero(edges) - np.count_nonzero(edges.diagonal())
            own = state if len(group) == state.modes else state.reduced(group)
            prices.append(GroupPrice(own, links / (edges.size - len(group)), measured[group]))
    return prices


def set_up_work(state: State) -> float:
    """The work of an attempt's heterodyne outcome, and of the upkeep of its loops."""
    modes, rank = state.inner.mixture.noise.shape
    return (2 * modes + rank) * (100 + 2 * modes) + modes * (300 + 4 * modes)
