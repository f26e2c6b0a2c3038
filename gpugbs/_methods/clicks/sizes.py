"""The sizes of the shots of `clicks`, from a model of the clicks that draws no sample.

`_methods/sizes.py` defines work, price and stage, and states the contracts of the methods here. The
numerical factors of work, in complex multiply-adds, and of bytes are empirical weights. A lossy
state equals a purer, dimmer one, `state.inner`, followed by an *amplifier*. That adds photons at
random, and a mode that it makes click needs no hafnian.

In short, a *stage* is a group of coupled modes, its *size* is its number of clicks, and a *price*
is an estimate of work. `accepted` is the range of the numbers of clicks that the conditions allow.
`state.unrouted` is the same light with a detector for each internal mode.

The method heterodynes all modes, and then replaces each outcome in turn by a click or none. For
that it needs the mode's Fock amplitudes given the others, which are loop hafnians with a vertex for
each earlier click. One vertex is enough, since a detector is taken to absorb light only until its
first photon, and the rest of that mode is heterodyned. The hafnians' *edges* are the entries of the
matrix B that pairs photons, and their *loops* are its linear terms, which depend on the outcomes.
Small groups are instead drawn from a list of all their patterns.

The planner reads these members of a `Sizes`. `chances` has the distribution of each stage's size,
and `row_bytes` is the host's memory for one *attempt* at a shot, which a condition may reject.
`memory` gives the bytes that a run needs apart from its stages. `tasks` is what a back end must be
able to run at any size, and `obstacle` is a message if no shot can be drawn at all.
`modelled_clicks(state, factors)` approximates the distribution of the number of clicks, after it
has multiplied each mode's chance of a click by its factor.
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
        # The second argument is a shot's work, for writing each mode and drawing each group.
        super().__init__(state.modes, 40.0 * state.modes + 200 * len(state.moments.groups))
        self._state, self.accepted = state, accepted

    @property
    def row_bytes(self) -> int:
        return 32 * self.modes + 400

    @cached_property
    def totals(self) -> Array:
        """The exact distribution of the number of modes that click."""
        return vacuum.click_numbers(self._state.unrouted)

    def memory(self, backend: Bounded, shots: int) -> Memory:
        """Ask for three numbers of 8 bytes for each listed pattern.

        They are its probability, its index and its running sum (`table.py`). A group of k modes has
        2ᵏ patterns.
        """
        return Memory(wanted=24 * sum(1 << len(group) for group in self._state.moments.groups))


class _Group(Hafnians):
    """A group of coupled modes, before its amplifier. Its size is its number of clicks.

    `state` is that of these modes alone, and `density` is the share of their edges that are not
    zero. An attempt stops after `most` clicks.

    The base class `Hafnians` is a stage that computes loop hafnians, with so many `vertices` at
    each size up to its `limit`. `hafnian_prices(n)` lists the work of one hafnian of 0 … n − 1
    vertices. One of more than LARGEST_PRICED vertices, which no machine could do, is priced as one
    of that many.
    """

    def __init__(self, state: State, density: float, most: int) -> None:
        self.state, self.limit, self._density = state, state.modes, density
        # A mode's hafnians have a vertex for each earlier click, so at most one for each other
        # mode.
        self._most_vertices = min(most, LARGEST_PRICED, state.modes - 1)
        # This is about how many Fock amplitudes a mode needs, from the mean photon number of a
        # mode. Both 40s are empirical.
        self._terms = 40 + 40 * state.totals.mean() / state.modes

    def vertices(self, size: int) -> int:
        return min(size, self._most_vertices)

    def prices(self, count: int) -> Array:
        """Return the work of a whole attempt with c clicks, for each c below `count`.

        A mode with j clicks before it is in a Gaussian state times a polynomial in its a†
        (`mode_by_mode/reading.py`). Each click with an edge to the mode adds one to the degree,
        which is thus about density·j. Each coefficient takes a hafnian of j vertices, and a pass
        over the mode's Fock amplitudes. `steps[j]` is the work of such a mode.
        """
        modes, clicks, top = self.state.modes, np.arange(count), self.vertices(count - 1)
        points = 1 + self._density * np.arange(top + 1)  # at which a mode's polynomial is needed
        steps = points * (hafnian_prices(top + 1) + _TERM_WORK * self._terms) + _MODE_WORK
        # A shot with c clicks in m modes spends about m/(c + 1) modes at each j below c. It spends
        # 1 − c/m times as many at j = c, since that stretch has no click of its own, and so none if
        # all modes click. `up_to` adds up the steps with these weights, as far as `top`, and the
        # last line scales the weights' sum c + 1 − c/m to m.
        last = np.minimum(clicks, top)
        up_to = steps.cumsum()[last] - np.where(clicks <= top, clicks / modes * steps[last], 0)
        return up_to * modes / (clicks + 1 - clicks / modes)

    def is_too_bright(self) -> bool:
        """Say whether a mode could need more than `MAX_TERMS` Fock amplitudes."""
        moments = self.state.moments
        # About its centre ⟨a⟩, a mode's Husimi function falls along its widest axis as
        # exp(−x²/(1 + spread)), where `spread` is ⟨a†a⟩ + |⟨aa⟩| without the displacement. The
        # amplitudes are taken to reach nine widths √(1 + spread) beyond the centre, where that is
        # e⁻⁸¹. The square of that distance from the origin is a number of photons.
        spread = moments.normal.diagonal().real + np.abs(moments.anomalous.diagonal())
        return bool(((np.abs(moments.amplitude) + 9 * np.sqrt(1 + spread)) ** 2).max() > MAX_TERMS)


class ChainRuleSizes(Sizes):
    """Each group in which at least two modes can be dark is a stage.

    A mode that is sure to click is not measured, and gives no vertex. If only one mode of a group
    is measured, it has no earlier click, and so needs no hafnian.

    The base work is that of the heterodyne outcome, and of updating the loops.
    """

    unit = "clicks"
    stages: list[_Group]

    def __init__(self, state: State, accepted: range, can_cap: bool) -> None:
        """Model each group's clicks. `can_cap` says whether `max_clicks` limits their number.

        It is false with dark counts or internal modes, where the detectors' clicks are not just
        those of the modes.
        """
        # `uncertain` marks the modes that can be dark, to within rounding. The others are reported
        # as clicks at no cost. `inner.mixture` writes the state as a pure one with a random
        # displacement, and its `groups` list the coupled modes.
        inner, uncertain = state.inner, is_uncertain(state.inner)
        # A shot takes two normal numbers for each mode, and `rank` more for a mixed state's random
        # displacement. Each of those moves all modes' heterodyne outcomes and loops, and measuring
        # a mode updates all loops again. That gives the two terms of the base work.
        modes, rank = inner.mixture.noise.shape
        super().__init__(modes, (2 * modes + rank) * (100 + 2 * modes) + modes * (300 + 4 * modes))
        self._state, self.accepted, self.can_cap = state, accepted, can_cap
        # The smallest loop hafnian stands for the kind of task that the method needs.
        self.stages, self.chances, self.tasks = [], [], [hafnian_task(1)]
        # A mode is measured only if no amplifier makes it click, which has this chance. Only the
        # clicks of measured modes become vertices, and so count towards a stage's size.
        measured = 1 - state.amplifiers.d_by_mode
        for group in (each[uncertain[each]] for each in inner.mixture.groups):
            if len(group) > 1:
                # `edges` is the group's part of the matrix B that pairs photons, and `links` counts
                # its entries off the diagonal that are not zero.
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
        """A model of the distribution of the number of modes that click."""
        # If the one group is the whole state, with no amplifier, its model has been made already.
        if self.stages and self.stages[0].state is self._state:
            return self.chances[0]
        return modelled_clicks(self._state.unrouted)

    @cached_property
    def acceptance(self) -> float:
        """The chance of an accepted total. A floor keeps it above 0, so it can be a divisor."""
        # If all totals from 0 to `modes` are accepted, no model is needed.
        if len(self.accepted) > self.modes:
            return 1.0
        return max(float(self.totals[self.accepted].sum()), 1e-100)

    @property
    def row_bytes(self) -> int:
        """The host's bytes for one attempt, with the lists of its hafnians.

        A mode with c clicks before it lists about c hafnians of c vertices. `usual` is the largest
        c that attempts reach more than a tenth as often as they are accepted. Rarer attempts are
        ignored, and the tenth and the 2 that is added are chosen margins.
        """
        # `reached` gives each stage's largest n for which P(size ≥ n) exceeds this chance.
        usual = max(self.reached(0.1 * self.acceptance), default=0)
        return 64 * self.modes + 32 * min(self.accepted.stop, usual + 2) ** 2 + 400

    def chance_beyond(self, largest: list[int], shots: int) -> float:
        """Add up the chances that each stage has more clicks than its entry of `largest`.

        `chance_of_more_clicks` refines the model's tail where that matters to so many shots.
        """
        stages = zip(self.stages, self.chances, largest, strict=True)
        return sum(
            chance_of_more_clicks(stage.state, chances, most, shots)
            for stage, chances, most in stages
        )
