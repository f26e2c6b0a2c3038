"""The method `brute-force`, the paper's baseline: list every pattern of a total, then draw.

A shot draws its total first (`total_first/method.py`). The first shot of each total computes the
probability of every pattern with that total, and all such shots are then looked up in that list.

Unlike the other methods that draw the total first, it takes the state whole, with no amplifier.
"""

import math

import numpy as np

from gpugbs._backends.bounded import Bounded
from gpugbs._backends.tasks import program
from gpugbs._backends.tasks.batch import Batch
from gpugbs._core.types import Array
from gpugbs._methods.total_first.group import Group, GroupShots, TaskGroup
from gpugbs._methods.total_first.method import TotalFirst
from gpugbs._probabilities.amplitudes import Amplitudes
from gpugbs._probabilities.readings import log_listed_weights
from gpugbs._states.state import State

_LISTS_AT_ONCE = 1 << 16


def all_position_lists(modes: int, total: int) -> Array:
    """Return every sorted list of `total` modes, one in each row. Each stands for a pattern."""
    lists = np.arange(modes, dtype=np.int32)[:, None]
    for _ in range(total - 1):
        choices = modes - lists[:, -1]
        offsets = np.arange(choices.sum()) - np.repeat(choices.cumsum() - choices, choices)
        lists = np.repeat(lists, choices, axis=0)
        lists = np.column_stack([lists, lists[:, -1] + offsets.astype(np.int32)])
    return lists


class AllModes(TaskGroup):
    """Treats all modes as one group, and caches the cumulative weights for each total.

    `Group` in `total_first/group.py` and `Stage` in `sizes.py` state the methods' contracts. Work
    is time in complex multiply-adds, and the numerical factors here are empirical weights.
    """

    def __init__(self, state: State, precision: str, memory: int | None) -> None:
        self.modes, self.inputs = np.arange(state.modes), slice(None)
        self.amplitudes = Amplitudes(state, precision, memory)
        self._tables: dict[int, tuple[Array, Array]] = {}

    def task(self, total: int) -> program.Program:
        """Return the hafnian that gives the weight of one pattern."""
        return self.amplitudes.task(total, len(self.modes))

    def random_numbers(self, total: int) -> int:
        return 1

    def work(self, total: int) -> float:
        """Return the work of looking one shot up in a list that exists."""
        return 1000.0

    def strategy(self, total: int) -> str:
        return "a list of all patterns"

    def listing_work(self, total: int) -> float:
        """Estimate the work of weighing all patterns. The cap keeps it within a float's range."""
        lists = min(math.comb(len(self.modes) + total - 1, total), 2**100)
        return lists * (self.task(total).work + 200 * total)

    def footprint(self, backend: Bounded, total: int) -> int:
        """Estimate the bytes of the lists, with an allowance for temporary copies."""
        lists = math.comb(len(self.modes) + total, total)  # smaller totals keep their tables too
        return lists * (8 * total + 40)

    def objection(self, backend: Bounded, total: int, room: int) -> str:
        return Group.objection(self, backend, total, room)  # its lists cannot be split

    def place(self, backend: Bounded, shots: GroupShots) -> Batch:
        """Make the list for this total if it is new, and draw each shot from it."""
        if shots.total not in self._tables:
            lists = all_position_lists(len(self.modes), shots.total)
            parts = np.array_split(lists, 1 + len(lists) // _LISTS_AT_ONCE)
            logs = np.concatenate([log_listed_weights(self.amplitudes, part) for part in parts])
            self._tables[shots.total] = lists, np.exp(logs - logs.max()).cumsum()
        lists, cumulative = self._tables[shots.total]
        targets = shots.uniforms(1)[:, 0] * cumulative[-1]
        return shots.placed(lists[cumulative.searchsorted(targets, side="right")])


class BruteForce(TotalFirst):
    """The method itself. It lists the patterns of the whole state, with no amplifier split off."""

    name = "brute-force"
    runs_on_gpu = False
    uses_amplifiers = False

    def make_groups(self) -> list[Group]:
        return [AllModes(self.state, self.options.precision, self.options.memory)]
