"""Estimate the work of drawing clicks mode by mode, from a model that draws no sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpugbs._core.types import Array
from gpugbs._methods.clicks.heterodyne import is_uncertain
from gpugbs._methods.mode_by_mode.by_hafnians import hafnian_task
from gpugbs._probabilities.rough import modelled_clicks
from gpugbs._states.state import State

LARGEST_PRICED = 120  # clicks; a shot with more is priced as if it had this many
_HAFNIAN_WORK = 2500.0  # to list, scale and read one hafnian, apart from computing it
# The work for each mode of a shot, and for each Fock amplitude of a mode.
_MODE_WORK, _TERM_WORK = 3000.0, 25.0


@dataclass
class GroupPrice:
    """What one group of coupled modes costs, before its amplifier."""

    state: State  # of these modes alone
    density: float  # the share of their edges that are not zero
    measured: Array  # for each: the chance that no amplifier has made it click already

    @cached_property
    def chances(self) -> Array:
        """Return the modelled distribution of the clicks that need hafnians."""
        return modelled_clicks(self.state, self.measured)

    def work(self, most: int, rarest: float) -> float:
        """Estimate the mean work of an attempt that stops at `most` clicks.

        The tail beyond the chance `rarest` is left out.
        """
        each = self._work_by_clicks(most, rarest)
        return float(self.chances[: len(each)] @ each)

    def work_of_median(self, most: int) -> float:
        return float(self._work_by_clicks(most, 0.5)[-1])

    def _work_by_clicks(self, most: int, rarest: float) -> Array:
        """Estimate the work of a shot with 0, 1, … clicks, up to the tail of chance `rarest`."""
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
    """Return the price of each group in which at least two modes can be dark."""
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
    """Estimate an attempt's work for its heterodyne outcome, and for updating its loops."""
    modes, rank = state.inner.mixture.noise.shape
    return (2 * modes + rank) * (100 + 2 * modes) + modes * (300 + 4 * modes)
