"""The sizes of a shot that draws its total first: the photons that each group has to place.

`method.py` defines group and amplifier. `_methods/sizes.py` defines work and stage, and states the
contracts of the methods here. The factors of work and of bytes are empirical weights.

In short, a *group* is a set of coupled modes, and is fed by its own *inputs*. To *place* its
photons is to draw their modes, which takes hafnians. A lossy state equals a dimmer `inner` one
followed by *amplifiers*. Those add photons by a classical random process, so theirs need no
placing. `Inputs` (`inputs.py`) has the fixed total as `photons` and the largest allowed total as
`most`, or None for either.

A shot has two *halves*. The first is cheap, and draws how many photons each group gets, which is
the group's *size*. The second places those photons, and is costly. The planner estimates a run's
*work*, or time, from a base work for each *attempt* at a shot and from its *stages*, whose work
grows with their size. A `Drawing` draws both halves, and holds the `Inputs` and the groups.

A state's `mixture` describes it as pure states with a random displacement. A `Totals` is the
distribution of some light's total photon number. Its `log_probabilities(n)` lists log P(0) … log
P(n). Its `distribution(n)` lists the probabilities until they are negligible, but at most up to the
entry n, which then includes all larger totals.
"""

from bisect import bisect
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.measurement import MAX_FIXED_TOTAL
from gpugbs._methods.sizes import Foreseeable
from gpugbs._methods.total_first.drawing import Drawing
from gpugbs._methods.total_first.group import Group
from gpugbs._states.amplifiers import NO_AMPLIFIER, log_chances_of_total
from gpugbs._states.totals import Totals

_MOST_GROUPS = 64  # a chosen limit, beyond which a group is not worth a distribution of its own


@dataclass(frozen=True)
class _Source:
    """Light that is independent of all other light, and contains a group.

    `totals` describes it before its amplifier, which has the gain 1/(1 − d) and so many `modes`.
    """

    totals: Totals
    d: float = 0.0
    modes: int = 1

    def sizes(self, most: int | None, is_fixed: bool, beyond: int) -> Array:
        """Return the distribution of its photons, given the total behind the amplifier.

        That total is `most` if it `is_fixed`, and otherwise at most `most`. The entry `beyond`
        includes all larger sizes.

        The run's condition concerns all light, but is applied here to this source alone. Any other
        light would use up some of the total, so that can only overstate the sizes.
        """
        if is_fixed and most is not None and not self.d:
            # With no amplifier, the fixed total is the source's own, so that size is certain.
            # `np.eye` makes a row of zeros that ends in a 1.
            return np.eye(1, min(most, beyond) + 1, min(most, beyond))[0]
        # A cap is ignored if it is at least `beyond`. With an amplifier, it is ignored instead from
        # `MAX_FIXED_TOTAL` on, the largest total that a user may fix, since the sums below would
        # take too long. Ignoring it can only overstate the sizes.
        if most is None or (not is_fixed and most >= (MAX_FIXED_TOTAL if self.d else beyond)):
            return self.totals.distribution(beyond)
        # By Bayes's rule, n photons before the amplifier have the weight P(n) times the chance that
        # the total then meets the condition. `log_chances_of_total` gives log P(total is N, given
        # n), where N is `most`, and m below is `modes`.
        logs = self.totals.log_probabilities(most)
        if is_fixed:
            logs += log_chances_of_total(self.d, self.modes, np.arange(most + 1), most)
        elif self.d:
            # The amplifier adds as many photons as there are failures before the (n + m)-th
            # success, in trials that succeed with the chance 1 − d. So the total is at most N just
            # if N + m trials hold n + m or more successes. `steps` has the chances of exactly so
            # many, which are (N + m)/(n + m) times those of the total N. Summing them from the top
            # gives the chances of so many or more.
            steps = log_chances_of_total(self.d, self.modes, np.arange(most + 1), most)
            steps += np.log((most + self.modes) / (np.arange(most + 1) + self.modes))
            logs += np.logaddexp.accumulate(steps[::-1])[::-1]
        chances = np.exp(logs - np.logaddexp.reduce(logs))
        return np.append(chances[:beyond], chances[beyond:].sum()) if most > beyond else chances


class GroupSizes(Foreseeable):
    """Each group of coupled modes is a stage, and a shot's first half is its base work.

    In `chances`, the entry after the groups' largest `limit` stands for all larger sizes. Unless
    they are exact, a group is taken to hold all photons of its source. A short run never asks for
    them, so they are found on demand.

    `chances[g][n]` is the chance that group g has n photons, and a group's `limit` is the most that
    it can place. Its *source* is the independent part of the light that contains it.

    The base class is `Foreseeable`, since the first half tells a shot's sizes before the costly
    work.
    """

    stages: list[Group]

    def __init__(self, drawing: Drawing) -> None:
        self._drawing, self._inputs, modes = drawing, drawing.inputs, drawing.state.modes
        # The second argument is the base work: allowances for an attempt and for each of its modes,
        # and the work of drawing the inputs' counts.
        super().__init__(modes, 300 + 4 * modes + self._inputs.work)
        self.stages, self.has_amplifiers = drawing.groups, bool(self._inputs.amplifiers)

    @property
    def row_bytes(self) -> int:
        """The host's bytes for one attempt, which in a mixed state has its own displacement."""
        return (24 if self._inputs.mixture.is_pure else 200) * self.modes + 800

    def foresee(self, shots: Array) -> tuple[Array, Array]:
        """Return the first attempts' totals, and their sizes as shots × groups.

        An attempt that is not `viable` is sure to be rejected, so its sizes are given as 0.
        """
        halves = self._drawing.foresee(shots)
        return halves.totals, halves.group_totals * halves.viable[:, None]

    @cached_property
    def chances(self) -> list[Array]:
        """For each group, the distribution of its number of photons in one attempt."""
        drawing, inputs = self._drawing, self._inputs
        # They are kept with the state, since the choice of a method by `auto` asks for them in
        # every call. The key holds the conditions and the groups for which they were made.
        key = inputs.photons, inputs.most, [(group.inputs, group.limit) for group in self.stages]
        # `get` calls the function only if its slot "sizes" holds no value for this key.
        chances = inputs.inner.cache.get("sizes", lambda: self._given(inputs.most), key)
        if not drawing.options.collision_free:
            return chances
        # An attempt with more photons than places for them is turned down at no cost, since
        # `collision_free` allows one photon in each. The places are the group's modes if the
        # drawing `stops_at_collisions` in a mode. It does not if a mode's photons can spread over
        # several detectors, and the places are then all detectors.
        places = [
            len(group.modes) if drawing.stops_at_collisions else drawing.state.detectors
            for group in self.stages
        ]
        return [own[: most + 1] for own, most in zip(chances, places, strict=True)]

    @cached_property
    def is_exact(self) -> bool:
        """Whether `chances` has each group's own distribution, and not only an upper bound.

        That holds if one group has all inputs, or if the total is free and no group shares its
        source.
        """
        # `lit` is the number of inputs, and `group.inputs` is a slice of them.
        lit = len(self._inputs.mixture.inputs.values)
        if all(len(range(lit)[group.inputs]) == lit for group in self.stages):
            return True
        return self._inputs.most is None and all(is_own for _, is_own in self._sources)

    @cached_property
    def _sources(self) -> list[tuple[_Source, bool]]:
        """The result of `_source` for each group. Very many groups all share the whole light."""
        if len(self.stages) > _MOST_GROUPS:
            return [(_Source(self._inputs.inner.totals), False)] * len(self.stages)
        return list(map(self._source, self.stages))

    def _source(self, group: Group) -> tuple[_Source, bool]:
        """Return the light that contains a group, and whether it contains nothing else."""
        # `untilted` has the amplifiers as the state gives them, before a tilt reweights the photons
        # to make a wanted total typical. Its `index` gives each mode's amplifier, and it has the
        # `d` and the number of modes, `widths`, of each. Coupled modes share their amplifier, so
        # one mode stands for the whole group.
        inner, amplifiers, mode = self._inputs.inner, self._inputs.untilted, group.modes[0]
        # The groups of a pure state are independent. In a mixed state, the random displacement can
        # correlate several, so the source is the independent `part` that has the group's modes.
        if inner.is_pure:
            totals, is_own = inner.mixture.totals(group.inputs), True
        elif len(group.modes) == inner.modes:
            totals, is_own = inner.totals, True
        else:
            part = next(part for part in inner.parts.parts if mode in part.modes)
            totals, is_own = part.totals, len(part.modes) == len(group.modes)
        if (index := amplifiers.index[mode]) == NO_AMPLIFIER:
            return _Source(totals), is_own
        # An amplifier acts alike on each of its modes. In a pure state the source is the group
        # alone, and so takes only its own modes of the amplifier. In a mixed state it takes them
        # all.
        modes = amplifiers.widths[index] if not inner.is_pure else len(group.modes)
        return _Source(totals, amplifiers.d[index], modes), is_own

    def _given(self, most: int | None) -> list[Array]:
        """Return each group's distribution for this value of `photons` or `max_photons`."""
        # Groups can share a source, whose distribution is then computed once.
        is_fixed, distinct = self._inputs.photons is not None, {each for each, _ in self._sources}
        beyond = max((group.limit for group in self.stages), default=0) + 1
        sizes = {source: source.sizes(most, is_fixed, beyond) for source in distinct}
        return [sizes[source] for source, _ in self._sources]

    def total_for(self, size: int, chance: float) -> int:
        """Return the largest cap on the total under which a group exceeds `size` only rarely.

        The groups' chances of that may add up to at most `chance`. Only amplifiers let the cap
        exceed `size`, since their photons are in no group. The planner suggests such a cap for a
        run whose largest shots would cost too much.
        """
        if not any(source.d for source, _ in self._sources):
            return size

        def is_too_many(total: int) -> bool:
            return sum(chances[size + 1 :].sum() for chances in self._given(total)) > chance

        # Double `top` until it is too many, or passes the run's own cap or the largest fixed total.
        # `bisect` then counts the totals above `size` that are not too many, which all come first.
        ceiling = min(self._inputs.most or MAX_FIXED_TOTAL, MAX_FIXED_TOTAL)
        top = size + 1
        while top < ceiling and not is_too_many(top):
            top *= 2
        return size + bisect(range(size + 1, min(top, ceiling) + 1), False, key=is_too_many)
