"""For few coupled modes, list the probability of every click pattern once, and draw from that."""

import math

import numpy as np

from gpugbs._core import random
from gpugbs._core.types import Array
from gpugbs._probabilities import vacuum
from gpugbs._probabilities.torontonian import log_click_probabilities
from gpugbs._states.state import State

# A table's entries are good to about 1e-13 each. Where the condition is rarer than this, they are
# computed one by one instead, each to nine digits.
_RARE = 1e-3


def bits(indices: Array, modes: int) -> Array:
    """Return the click patterns with these indices, one in each row. Mode j is bit j."""
    return (indices[:, None] >> np.arange(modes) & 1).astype(np.int32)


def _scaled(logs: Array) -> Array:
    """Return the weights with these logarithms, scaled so that the largest of each row is 1."""
    return np.exp(logs - logs.max(axis=-1, keepdims=True).clip(-1e300))


class Tables:
    """One table for each group, whose entry i is the pattern with the bits of i.

    The groups are drawn one after another, each given that the rest can still bring an accepted
    number of clicks. So no attempt fails, however rare the condition is.

    `accepted` has the numbers of clicks that the run's conditions allow, and `log_chance` is the
    log probability of all of those together.
    """

    def __init__(self, state: State, accepted: range) -> None:
        self.modes, self.groups = state.modes, state.moments.groups
        with np.errstate(divide="ignore"):
            self._fill([np.log(table) for table in vacuum.click_tables(state.moments)], accepted)
        if self.log_chance < math.log(_RARE):
            self._fill([self._accurate(state, group, accepted) for group in self.groups], accepted)

    def _accurate(self, state: State, group: Array, accepted: range) -> Array:
        """Return a group's log probabilities, each computed on its own to nine digits.

        Patterns that cannot be part of an accepted shot get −∞.
        """
        patterns = bits(np.arange(1 << len(group)), len(group))
        table = np.full(len(patterns), -np.inf)
        clicks, others = patterns.sum(axis=1), self.modes - len(group)
        useful = (clicks < accepted.stop) & (clicks + others >= accepted.start)
        table[useful] = log_click_probabilities(state.reduced(group), patterns[useful])
        return table

    def _fill(self, tables: list[Array], accepted: range) -> None:
        """Prepare the sums that `draw` searches, from the logarithms of the groups' tables.

        Logarithms are used because a condition may be too rare for a float.
        """
        self.is_free = accepted == range(self.modes + 1)
        self.by_clicks = []  # for each group: the patterns, sorted by clicks, and their sums so far
        self.weights = []  # for each group: the log probability of each number of clicks
        for table in tables:
            clicks = np.bitwise_count(np.arange(len(table)))
            parts = [np.flatnonzero(clicks == count) for count in range(clicks[-1] + 1)]
            self.by_clicks.append([(part, _scaled(table[part]).cumsum()) for part in parts])
            self.weights.append(np.array([np.logaddexp.reduce(table[part]) for part in parts]))
        # odds[j][c] is the log chance of being accepted, with c clicks in the groups before j.
        self.odds = [np.where(np.isin(np.arange(self.modes + 1), accepted), 0, -np.inf)]
        for weights in [] if self.is_free else reversed(self.weights):
            windows = np.lib.stride_tricks.sliding_window_view(self.odds[0], len(weights))
            self.odds.insert(0, np.logaddexp.reduce(windows + weights, axis=1))
        self.log_chance = float(self.odds[0][0])
        self.is_possible = self.log_chance > -math.inf

    def draw(self, key: Array, shots: Array, attempts: Array) -> Array:
        """Draw the patterns: for each group its number of clicks, and then which modes click."""
        uniforms = random.uniforms(key, shots, attempts, random.COUNTS, 2 * len(self.groups))
        patterns, so_far = np.zeros((len(shots), self.modes), dtype=np.int32), 0 * shots
        for index, (group, weights) in enumerate(zip(self.groups, self.weights, strict=True)):
            if not self.is_free:
                weights = weights + self.odds[index + 1][so_far[:, None] + np.arange(len(weights))]
            sums = _scaled(np.atleast_2d(weights)).cumsum(axis=1)
            clicks = (sums <= uniforms[:, 2 * index, None] * sums[:, -1:]).sum(axis=1)
            chosen = np.zeros_like(shots)
            for count, (part, sums) in enumerate(self.by_clicks[index]):
                rows = np.flatnonzero(clicks == count)
                targets = uniforms[rows, 2 * index + 1] * sums[-1]
                chosen[rows] = part[sums.searchsorted(targets, side="right")]
            patterns[:, group], so_far = bits(chosen, len(group)), so_far + clicks
        return patterns
