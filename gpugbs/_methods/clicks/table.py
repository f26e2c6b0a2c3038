"""For few coupled modes, list the probability of every click pattern once, and draw from that.

The modes fall into independent *groups*, each of which has its own table. A *condition* limits the
total number of clicks of all groups.
"""

import math

import numpy as np

from gpugbs._core import random
from gpugbs._core.types import Array
from gpugbs._probabilities import vacuum
from gpugbs._probabilities.torontonian import log_click_probabilities
from gpugbs._states.state import State

# A table's entries are good to about 1e-13 each, as an absolute error, and the condition divides
# them by its own probability, which magnifies that error. Where that probability is below this
# chosen value, they are computed one by one instead, each to nine digits.
_RARE = 1e-3


def bits(indices: Array, modes: int) -> Array:
    """Return the click patterns with these indices, one in each row. Mode j is bit j."""
    return (indices[:, None] >> np.arange(modes) & 1).astype(np.int32)


def _scaled(logs: Array) -> Array:
    """Return the weights with these logarithms, scaled so that the largest of each row is 1.

    The `clip` makes a row of only −∞ come out as zeros, and not as NaN.
    """
    return np.exp(logs - logs.max(axis=-1, keepdims=True).clip(-1e300))


class Tables:
    """One table for each group, whose entry i is the pattern with the bits of i.

    The groups are drawn one after another, each given that the rest can still bring an accepted
    number of clicks. So every draw meets the condition, however rare that is.

    `accepted` has the numbers of clicks that the run's conditions allow, and `log_chance` is the
    log probability that a shot without conditions has one of those numbers.
    """

    def __init__(self, state: State, accepted: range) -> None:
        self.modes, self.groups = state.modes, state.moments.groups
        # The quick tables come first, since they show how rare the condition is. An impossible
        # pattern gets the logarithm −∞. `click_tables` makes one for each group, by inclusion and
        # exclusion from the chances that its subsets are dark.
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
        # The `others` are the modes outside this group, which can add at most one click each.
        clicks, others = patterns.sum(axis=1), self.modes - len(group)
        useful = (clicks < accepted.stop) & (clicks + others >= accepted.start)
        # `reduced` gives the state of the group's modes alone.
        table[useful] = log_click_probabilities(state.reduced(group), patterns[useful])
        return table

    def _fill(self, tables: list[Array], accepted: range) -> None:
        """Prepare the sums that `draw` searches, from the logarithms of the groups' tables.

        Logarithms are used because a condition may be too rare for a float.
        """
        # The draw is free if every number of clicks is accepted.
        self.is_free = accepted == range(self.modes + 1)
        self.by_clicks = []  # for each group: the patterns, sorted by clicks, and their sums so far
        self.weights = []  # for each group: the log probability of each number of clicks
        for table in tables:
            # The last pattern has all modes clicking. `parts[k]` lists the patterns with k clicks.
            clicks = np.bitwise_count(np.arange(len(table)))
            parts = [np.flatnonzero(clicks == count) for count in range(clicks[-1] + 1)]
            self.by_clicks.append([(part, _scaled(table[part]).cumsum()) for part in parts])
            self.weights.append(np.array([np.logaddexp.reduce(table[part]) for part in parts]))
        # odds[j][c] is the log chance of being accepted, with c clicks in the groups before j.
        # Behind the last group, that chance is 1 or 0. Going backwards, it is Σₖ P(group j has k
        # clicks)·exp(odds[j + 1][c + k]), and row c of `windows` holds those odds for all k. A free
        # draw needs none of this, and its one entry gives the log chance 0.
        self.odds = [np.where(np.isin(np.arange(self.modes + 1), accepted), 0, -np.inf)]
        for weights in [] if self.is_free else reversed(self.weights):
            windows = np.lib.stride_tricks.sliding_window_view(self.odds[0], len(weights))
            self.odds.insert(0, np.logaddexp.reduce(windows + weights, axis=1))
        self.log_chance = float(self.odds[0][0])
        self.is_possible = self.log_chance > -math.inf

    def draw(self, key: Array, shots: Array, attempts: Array) -> Array:
        """Draw the patterns: for each group its number of clicks, and then which modes click.

        Row i is attempt `attempts[i]` at the shot `shots[i]`, which with `key` selects its random
        numbers: two for each group. The result is shots × modes.

        An attempt is one try at a shot. Every sampling method is given these numbers, though a draw
        from the tables never has to be repeated for its number of clicks. COUNTS names one of an
        attempt's independent sequences of random numbers.
        """
        uniforms = random.uniforms(key, shots, attempts, random.COUNTS, 2 * len(self.groups))
        patterns, so_far = np.zeros((len(shots), self.modes), dtype=np.int32), 0 * shots
        for index, (group, weights) in enumerate(zip(self.groups, self.weights, strict=True)):
            # Weigh each number of clicks by the chance that the shot is then accepted, given the
            # clicks `so_far`. That makes a row of weights for each shot.
            if not self.is_free:
                weights = weights + self.odds[index + 1][so_far[:, None] + np.arange(len(weights))]
            sums = _scaled(np.atleast_2d(weights)).cumsum(axis=1)
            # Counting the running sums up to a uniform share of the whole inverts the distribution.
            clicks = (sums <= uniforms[:, 2 * index, None] * sums[:, -1:]).sum(axis=1)
            chosen = np.zeros_like(shots)
            for count, (part, sums) in enumerate(self.by_clicks[index]):
                rows = np.flatnonzero(clicks == count)
                targets = uniforms[rows, 2 * index + 1] * sums[-1]
                chosen[rows] = part[sums.searchsorted(targets, side="right")]
            patterns[:, group], so_far = bits(chosen, len(group)), so_far + clicks
        return patterns
