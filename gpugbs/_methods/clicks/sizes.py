"""The sizes of the shots of `clicks`, from a model of the clicks that draws no sample.

`_methods/sizes.py` defines work, price and stage, and states the contracts of the methods here. The
numerical factors of work, in complex multiply-adds, and of bytes are empirical weights. An
amplifier makes modes click without hafnians, and `state.inner` is the state before it.
"""

from functools import cached_property

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._core.names import setting
from gpugbs._core.types import Array
from gpugbs._methods.clicks.heterodyne import is_uncertain
from gpugbs._methods.mode_by_mode.reading import MAX_TERMS
from gpugbs._methods.mode_by_mode.stage import (
    LARGEST_PRICED,
    Hafnians,
    hafnian_prices,
    hafnian_task,
)
from gpugbs._methods.sizes import Memory, Sizes
from gpugbs._probabilities import vacuum
from gpugbs._probabilities.rough import chance_of_more_clicks, modelled_clicks
from gpugbs._states.state import State

# The work for each mode of a shot, and for each Fock amplitude of a mode.
_MODE_WORK, _TERM_WORK = 3000.0, 25.0


class ListedSizes(Sizes):
    """Shots that are drawn from a list of all patterns, and therefore all cost the same."""

    unit = "clicks"

    def __init__(self, state: State, accepted: range) -> None:
        super().__init__(state.modes, 40.0 * state.modes + 200 * len(state.moments.groups))
        self._state, self.accepted = state, accepted

    @property
    def row_bytes(self) -> int:
        return 32 * self.modes + 400

    @cached_property
    def totals(self) -> Array:
        return vacuum.click_numbers(self._state.unrouted)

    def memory(self, backend: Bounded, shots: int) -> Memory:
        """Ask for three numbers of 8 bytes for each listed pattern."""
        return Memory(wanted=24 * sum(1 << len(group) for group in self._state.moments.groups))


class _Group(Hafnians):
    """A group of coupled modes, before its amplifier. Its size is its number of clicks.

    `state` is that of these modes alone, and `density` is the share of their edges that are not
    zero. An attempt stops after `most` clicks.
    """

    def __init__(self, state: State, density: float, most: int) -> None:
        self.state, self.limit, self._density = state, state.modes, density
        self._most_vertices = min(most, LARGEST_PRICED, state.modes - 1)
        # This is about how many Fock amplitudes a mode needs.
        self._terms = 40 + 40 * state.totals.mean() / state.modes

    def vertices(self, size: int) -> int:
        return min(size, self._most_vertices)

    def prices(self, count: int) -> Array:
        modes, clicks, top = self.state.modes, np.arange(count), self.vertices(count - 1)
        points = 1 + self._density * np.arange(top + 1)  # at which a mode's polynomial is needed
        steps = points * (hafnian_prices(top + 1) + _TERM_WORK * self._terms) + _MODE_WORK
        # A shot with c clicks spends about m/(c + 1) modes at each smaller size, and fewer at c.
        last = np.minimum(clicks, top)
        up_to = steps.cumsum()[last] - np.where(clicks <= top, clicks / modes * steps[last], 0)
        return up_to * modes / (clicks + 1 - clicks / modes)

    def is_too_bright(self) -> bool:
        """Say whether a mode could need more than `MAX_TERMS` Fock amplitudes."""
        moments = self.state.moments
        # The amplitudes are taken to reach nine widths of the Husimi function beyond its centre.
        spread = moments.normal.diagonal().real + np.abs(moments.anomalous.diagonal())
        return bool(((np.abs(moments.amplitude) + 9 * np.sqrt(1 + spread)) ** 2).max() > MAX_TERMS)


class ChainRuleSizes(Sizes):
    """Each group in which at least two modes can be dark is a stage.

    The base work is that of the heterodyne outcome, and of updating the loops.
    """

    unit = "clicks"
    stages: list[_Group]

    def __init__(self, state: State, accepted: range, can_cap: bool) -> None:
        inner, uncertain = state.inner, is_uncertain(state.inner)
        modes, rank = inner.mixture.noise.shape
        super().__init__(modes, (2 * modes + rank) * (100 + 2 * modes) + modes * (300 + 4 * modes))
        self._state, self.accepted, self.can_cap = state, accepted, can_cap
        self.stages, self.chances, self.tasks = [], [], [hafnian_task(1)]
        measured = 1 - state.amplifiers.d_by_mode  # the chance that no amplifier makes a mode click
        for group in (each[uncertain[each]] for each in inner.mixture.groups):
            if len(group) > 1:
                edges = inner.mixture.pairing[np.ix_(group, group)]
                links = np.count_nonzero(edges) - np.count_nonzero(edges.diagonal())
                own = inner if len(group) == modes else inner.reduced(group)
                self.stages.append(_Group(own, links / (edges.size - len(group)), accepted[-1]))
                self.chances.append(modelled_clicks(own, measured[group]))
        if any(stage.is_too_bright() for stage in self.stages):
            self.obstacle = (
                f"a mode is too bright for {setting('method', 'clicks')} among over "
                f"{vacuum.MAX_LISTED_MODES} coupled modes: it needs more than {MAX_TERMS} Fock "
                "amplitudes"
            )

    @cached_property
    def totals(self) -> Array:
        if self.stages and self.stages[0].state is self._state:
            return self.chances[0]
        return modelled_clicks(self._state.unrouted)

    @cached_property
    def acceptance(self) -> float:
        if len(self.accepted) > self.modes:
            return 1.0
        return max(float(self.totals[self.accepted].sum()), 1e-100)

    @property
    def row_bytes(self) -> int:
        usual = max(self.reached(0.1 * self.acceptance), default=0)
        return 64 * self.modes + 32 * min(self.accepted.stop, usual + 2) ** 2 + 400

    def chance_beyond(self, largest: list[int], shots: int) -> float:
        stages = zip(self.stages, self.chances, largest, strict=True)
        return sum(
            chance_of_more_clicks(stage.state, chances, most, shots)
            for stage, chances, most in stages
        )
