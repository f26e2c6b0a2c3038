"""How many photons a group gets, by distribution: for runs too long to price shot by shot."""

import math

import numpy as np

from gpugbs._methods.total_first.group import Group
from gpugbs._methods.total_first.inputs import Inputs
from gpugbs._types import Array

_MOST_GROUPS = 64  # beyond this, each group is not worth a distribution of its own


class Sizes:
    """Each group's distribution of photons. The entry `limit` + 1 stands for all larger ones.

    Unless `exact`, they are those of the whole total, which bound a group's from above.
    """

    def __init__(self, inputs: Inputs, groups: list[Group], collision_free: bool) -> None:
        state, self.groups = inputs.state, groups
        beyond = max((group.limit for group in groups), default=0) + 1
        self.exact = all(len(group.modes) == state.modes for group in groups)
        if self.exact or inputs.most is not None or len(groups) > _MOST_GROUPS:
            self.chances = [_total(inputs, beyond)] * len(groups) if groups else []
        else:
            parts = (state.reduced(group.modes) for group in groups)
            self.chances, self.exact = [part._totals.distribution(beyond) for part in parts], True
        if collision_free:  # more photons than modes are turned down at no cost
            pairs = zip(self.chances, groups, strict=True)
            self.chances = [chances[: len(group.modes) + 1] for chances, group in pairs]

    def reached(self, chance: float) -> list[int]:
        """For each group, the largest size that a shot reaches with more than this chance."""
        tails = (chances[::-1].cumsum() for chances in self.chances)
        return [max(0, int(np.count_nonzero(tail > chance)) - 1) for tail in tails]

    def beyond(self, sizes: list[int]) -> float:
        """The chance that a shot passes one of these sizes, or a bound on it."""
        pairs = zip(self.chances, sizes, strict=True)
        return float(sum(chances[size + 1 :].sum() for chances, size in pairs))

    def mean_work(self, largest: list[int], enough: float = math.inf) -> float:
        """For a shot, leaving out the sizes beyond `largest`. It may stop once it has `enough`."""
        work = 0.0
        for group, chances, top in zip(self.groups, self.chances, largest, strict=True):
            for size in np.flatnonzero(chances[: top + 1] > 1e-30).tolist():
                if size and work <= enough:
                    work += float(chances[size]) * group.price(size)
        return work


def _total(inputs: Inputs, beyond: int) -> Array:
    """The distribution of the total, under the conditions on it."""
    if inputs.photons is not None:
        return np.eye(1, min(inputs.photons, beyond) + 1, min(inputs.photons, beyond))[0]
    if inputs.most is None or inputs.most >= beyond:
        return inputs.state._totals.distribution(beyond)
    logs = inputs.state._totals.log_probabilities(inputs.most)
    return np.exp(logs - np.logaddexp.reduce(logs))
