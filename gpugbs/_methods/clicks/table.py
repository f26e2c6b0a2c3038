"""For few coupled modes, list the probability of every click pattern once, and draw from that."""

import numpy as np

from gpugbs import _random
from gpugbs._probabilities import vacuum
from gpugbs._probabilities.torontonian import click_probabilities
from gpugbs._states.state import State
from gpugbs._types import Array

# A table's entries are good to about 1e-13 each. Where the condition is rarer than this, they are
# computed one by one instead, each to nine digits.
_RARE = 1e-3


def bits(indices: Array, modes: int) -> Array:
    return (indices[:, None] >> np.arange(modes) & 1).astype(np.int32)


class Tables:
    """One table for each group, whose entry i is the pattern with the bits of i.

    The groups are drawn one after another, each given that the rest can still bring an accepted
    number of clicks. So no attempt fails, however rare the condition is.
    """

    def __init__(self, state: State, accepted: range) -> None:
        self.modes, self.groups = state.modes, state.moments.groups
        self._fill(vacuum.click_tables(state.moments), accepted)
        if self.chance < _RARE:
            self._fill([self._accurate(state, group, accepted) for group in self.groups], accepted)

    def _accurate(self, state: State, group: Array, accepted: range) -> Array:
        patterns, table = bits(np.arange(1 << len(group)), len(group)), np.zeros(1 << len(group))
        clicks, others = patterns.sum(axis=1), self.modes - len(group)
        useful = (clicks < accepted.stop) & (clicks + others >= accepted.start)
        table[useful] = click_probabilities(state.reduced(group), patterns[useful])
        return table

    def _fill(self, tables: list[Array], accepted: range) -> None:
        self.is_free = accepted == range(self.modes + 1)
        self.by_clicks = []  # for each group: the patterns, sorted by clicks, and their sums so far
        self.weights = []  # for each group: the probability of each number of clicks
        for table in tables:
            clicks = np.bitwise_count(np.arange(len(table)))
            parts = [np.flatnonzero(clicks == count) for count in range(clicks[-1] + 1)]
            self.by_clicks.append([(part, table[part].cumsum()) for part in parts])
            self.weights.append(np.array([sums[-1] for _, sums in self.by_clicks[-1]]))
        # odds[j][c] ∝ the chance of being accepted, with c clicks in the groups before j.
        self.odds, log_chance = [np.isin(np.arange(self.modes + 1), accepted) * 1.0], 0.0
        for weights in [] if self.is_free else reversed(self.weights):
            odds = np.correlate(self.odds[0], weights, "valid")
            self.odds.insert(0, odds / max(odds.max(), 1e-300))
            log_chance += np.log(max(odds.max(), 1e-300))
        self.chance = float(np.exp(log_chance) * self.odds[0][0])
        self.is_possible = bool(self.odds[0][0] > 0)

    def draw(self, key: Array, shots: Array, attempts: Array) -> Array:
        uniforms = _random.uniforms(key, shots, attempts, _random.COUNTS, 2 * len(self.groups))
        patterns, so_far = np.zeros((len(shots), self.modes), dtype=np.int32), 0 * shots
        for index, (group, weights) in enumerate(zip(self.groups, self.weights, strict=True)):
            if not self.is_free:
                weights = weights * self.odds[index + 1][so_far[:, None] + np.arange(len(weights))]
            sums = np.atleast_2d(weights).cumsum(axis=1)
            clicks = (sums <= uniforms[:, 2 * index, None] * sums[:, -1:]).sum(axis=1)
            chosen = np.zeros_like(shots)
            for count, (part, sums) in enumerate(self.by_clicks[index]):
                rows = np.flatnonzero(clicks == count)
                targets = uniforms[rows, 2 * index + 1] * sums[-1]
                chosen[rows] = part[sums.searchsorted(targets, side="right")]
            patterns[:, group], so_far = bits(chosen, len(group)), so_far + clicks
        return patterns
