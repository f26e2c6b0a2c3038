"""The distribution of a shot's *size* in each group: the photons that the group has to place.

It prices the runs that are too long to be priced shot by shot.
"""

import math
from bisect import bisect
from dataclasses import dataclass

import numpy as np

from gpugbs._core.types import Array
from gpugbs._measurement.measurement import MAX_FIXED_TOTAL
from gpugbs._methods.total_first.group import Group
from gpugbs._methods.total_first.inputs import Inputs
from gpugbs._states.amplifiers import NO_AMPLIFIER, log_chances_of_total
from gpugbs._states.totals import Totals

_MOST_GROUPS = 64  # beyond this, each group is not worth a distribution of its own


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
        """
        if is_fixed and most is not None and not self.d:
            return np.eye(1, min(most, beyond) + 1, min(most, beyond))[0]
        if most is None or (not is_fixed and most >= (MAX_FIXED_TOTAL if self.d else beyond)):
            return self.totals.distribution(beyond)
        logs = self.totals.log_probabilities(most)
        if is_fixed:
            logs += log_chances_of_total(self.d, self.modes, np.arange(most + 1), most)
        elif self.d:
            # The total is at most N just if N + m trials hold n + m or more successes, each of
            # chance 1 − d. These are the chances of exactly so many.
            steps = log_chances_of_total(self.d, self.modes, np.arange(most + 1), most)
            steps += np.log((most + self.modes) / (np.arange(most + 1) + self.modes))
            logs += np.logaddexp.accumulate(steps[::-1])[::-1]
        chances = np.exp(logs - np.logaddexp.reduce(logs))
        return np.append(chances[:beyond], chances[beyond:].sum()) if most > beyond else chances


class Sizes:
    """Holds each group's distribution of sizes, in `chances`.

    The entry after the groups' largest `limit` stands for all larger sizes. Unless `exact` is true,
    the distributions are upper bounds: a group is taken to hold all photons of its source.
    """

    def __init__(self, inputs: Inputs, groups: list[Group], most: list[int] | None) -> None:
        self.groups, self._inputs = groups, inputs
        self._beyond = max((group.limit for group in groups), default=0) + 1
        lit = len(inputs.mixture.inputs.values)
        self.exact = all(len(range(lit)[group.inputs]) == lit for group in groups)
        if len(groups) > _MOST_GROUPS:
            self._sources = [_Source(inputs.inner.totals)] * len(groups)
        else:
            found = list(map(self._source, groups))
            self._sources = [source for source, _ in found]
            self.exact |= inputs.most is None and all(is_own for _, is_own in found)
        self.chances = self._given(inputs.most)
        if most is not None:  # the most photons that each group ever has to place
            self.chances = [own[: top + 1] for own, top in zip(self.chances, most, strict=True)]

    def _source(self, group: Group) -> tuple[_Source, bool]:
        """Return the light that contains a group, and whether it contains nothing else."""
        inner, amplifiers, mode = self._inputs.inner, self._inputs.untilted, group.modes[0]
        if inner.is_pure:
            totals, is_own = inner.mixture.totals(group.inputs), True
        elif len(group.modes) == inner.modes:
            totals, is_own = inner.totals, True
        else:
            part = next(part for part in inner.parts.parts if mode in part.modes)
            totals, is_own = part.totals, len(part.modes) == len(group.modes)
        if (index := amplifiers.index[mode]) == NO_AMPLIFIER:
            return _Source(totals), is_own
        modes = amplifiers.widths[index] if not inner.is_pure else len(group.modes)
        return _Source(totals, amplifiers.d[index], modes), is_own

    def _given(self, most: int | None) -> list[Array]:
        """Return each group's distribution for this value of `photons` or `max_photons`."""
        is_fixed, distinct = self._inputs.photons is not None, set(self._sources)
        sizes = {source: source.sizes(most, is_fixed, self._beyond) for source in distinct}
        return [sizes[source] for source in self._sources]

    def reached(self, chance: float) -> list[int]:
        """Return, for each group, the largest size that has a tail above this chance."""
        tails = (chances[::-1].cumsum() for chances in self.chances)
        return [max(0, int(np.count_nonzero(tail > chance)) - 1) for tail in tails]

    def beyond(self, sizes: list[int]) -> float:
        """Return the chance that some group exceeds its entry of `sizes`, or a bound on it."""
        pairs = zip(self.chances, sizes, strict=True)
        return float(sum(chances[size + 1 :].sum() for chances, size in pairs))

    def total_for(self, size: int, chance: float) -> int:
        """Return the largest total that exceeds `size` in a group with at most this chance.

        The total is a value for `photons` or `max_photons`. Only amplifiers make it exceed `size`.
        """
        if not any(source.d for source in self._sources):
            return size

        def is_too_many(total: int) -> bool:
            return sum(chances[size + 1 :].sum() for chances in self._given(total)) > chance

        ceiling = min(self._inputs.most or MAX_FIXED_TOTAL, MAX_FIXED_TOTAL)
        top = size + 1
        while top < ceiling and not is_too_many(top):
            top *= 2
        return size + bisect(range(size + 1, min(top, ceiling) + 1), False, key=is_too_many)

    def mean_work(self, largest: list[int], enough: float = math.inf) -> float:
        """Return the mean work of placing a shot's photons, without sizes beyond `largest`.

        The sum may stop once it exceeds `enough`.
        """
        work = 0.0
        for group, chances, top in zip(self.groups, self.chances, largest, strict=True):
            for size in np.flatnonzero(chances[: top + 1] > 1e-30).tolist():
                if size and work <= enough:
                    work += float(chances[size]) * group.price(size)
        return work
