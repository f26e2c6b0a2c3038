"""What the heterodyne chain will cost. It rests on a model of the clicks, which draws no sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpugbs._methods.clicks.heterodyne import is_uncertain
from gpugbs._methods.mode_by_mode.by_hafnians import hafnian_task
from gpugbs._probabilities.rough import modelled_clicks
from gpugbs._states.state import State
from gpugbs._types import Array

LARGEST_PRICED = 120  # clicks
_HAFNIAN_WORK = 2500.0  # to list, scale and read one, beside its sweep
_MODE_WORK, _TERM_WORK = 3000.0, 25.0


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
        each = self._work_by_clicks(most, rarest)
        return float(self.chances[: len(each)] @ each)

    def work_of_median(self, most: int) -> float:
        return float(self._work_by_clicks(most, 0.5)[-1])

    def _work_by_clicks(self, most: int, rarest: float) -> Array:
        modes, chances = self.state.modes, self.chances
        clicks = np.arange(max(1, int(np.count_nonzero(chances[::-1].cumsum() > rarest))))
        sizes = np.arange(min(len(clicks) - 1, most, LARGEST_PRICED, modes - 1) + 1)
        hafnians = [0.0, *(hafnian_task(size).work + _HAFNIAN_WORK for size in sizes[1:].tolist())]
        terms = 40 + 40 * self.state.totals.mean() / modes
        steps = (1 + self.density * sizes) * (np.array(hafnians) + _TERM_WORK * terms) + _MODE_WORK
        # A shot with c clicks spends about m/(c + 1) modes at each smaller size, and fewer at c.
        up_to = steps.cumsum()[np.minimum(clicks, sizes[-1])]
        up_to -= np.where(
            clicks <= sizes[-1], clicks / modes * steps[np.minimum(clicks, sizes[-1])], 0
        )
        return up_to * modes / (clicks + 1 - clicks / modes)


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
