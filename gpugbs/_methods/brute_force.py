"""The method `brute-force`: list every pattern of a total, and then draw from the list.

This is the baseline of the paper arXiv:1908.10070. A shot draws its *total* number of photons first
(`total_first/method.py`). The first shot of each total computes the probability of every pattern
with that total, and all such shots are then looked up in that list.

The other methods that draw the total first can write a lossy state as a dimmer one before an
*amplifier*, whose photons need no hafnians. This one takes the state whole.

The base class `TotalFirst` draws the totals. It then has each *group* of modes from `make_groups`
*place* its photons, which means to draw their modes. The *planner* chooses among the methods by
their groups' estimates of time and memory. A pattern's *weight* is its probability over that of the
vacuum, and a *back end* (`Bounded`) is the device that computes, with a bound on its memory.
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

# About so many patterns are weighed in one call. The number is chosen to bound temporary memory.
_LISTS_AT_ONCE = 1 << 16


def all_position_lists(modes: int, total: int) -> Array:
    """Return every sorted list of `total` modes, one in each row, for a total of at least 1.

    A list names the mode of each photon, so (0, 2, 2) stands for the pattern (1, 0, 2).
    """
    lists = np.arange(modes, dtype=np.int32)[:, None]
    for _ in range(total - 1):
        # Each list is extended by every mode from its last one on. It is repeated once for each of
        # those choices, and `offsets` counts 0, 1, 2, … within its copies.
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
        # `inputs` says which of the state's input modes, the independent squeezers that make its
        # light, belong to the group. Here all do.
        self.modes, self.inputs = np.arange(state.modes), slice(None)
        # This object computes the patterns' hafnians (see `_probabilities/amplitudes.py`).
        self.amplitudes = Amplitudes(state, precision, memory)
        # For each total, this holds the position lists and the running sums of their weights.
        self._tables: dict[int, tuple[Array, Array]] = {}

    def task(self, total: int) -> program.Program:
        """Return the back end's program for the hafnian that gives the weight of one pattern.

        It is sized for a pattern that may occupy all modes. The planner uses it to estimate the
        cost.
        """
        return self.amplitudes.task(total, len(self.modes))

    def random_numbers(self, total: int) -> int:
        """Return 1, since one uniform number picks a whole pattern from the list."""
        return 1

    def work(self, total: int) -> float:
        """Return the work of looking one shot up in a list that exists."""
        return 1000.0

    def strategy(self, total: int) -> str:
        """Name what places the photons, in words for the user."""
        return "a list of all patterns"

    def listing_work(self, total: int) -> float:
        """Estimate the work of weighing all patterns of this total.

        n photons in m modes have C(m + n − 1, n) patterns, and the cap keeps that number within a
        float's range. Each costs a hafnian, and 200 for the handling of each photon.
        """
        lists = min(math.comb(len(self.modes) + total - 1, total), 2**100)
        return lists * (self.task(total).work + 200 * total)

    def footprint(self, backend: Bounded, total: int) -> int:
        """Estimate the bytes of the lists, with an allowance for temporary copies.

        A pattern itself takes 4 bytes for each photon and 8 for its weight, and the rest is the
        allowance.
        """
        # Smaller totals keep their tables too, and C(m + n, n) counts the patterns of all totals up
        # to n.
        lists = math.comb(len(self.modes) + total, total)
        return lists * (8 * total + 40)

    def objection(self, backend: Bounded, total: int, room: int) -> str:
        """Say why the lists do not fit in `room` bytes, or return "" if they do.

        `TaskGroup` would allow for splitting a hafnian that is too large. The lists cannot be
        split, so this goes back to the plain comparison of `footprint` with the room.
        """
        return Group.objection(self, backend, total, room)

    def place(self, backend: Bounded, shots: GroupShots) -> Batch:
        """Make the list for this total if it is new, and draw each shot from it.

        All `shots` have the same total. `shots.uniforms(1)` is one random number for each, as
        shots × 1. `shots.placed` wraps their position lists in a `Batch`, and marks any shot with
        two photons in one mode if that is forbidden.
        """
        if shots.total not in self._tables:
            lists = all_position_lists(len(self.modes), shots.total)
            parts = np.array_split(lists, 1 + len(lists) // _LISTS_AT_ONCE)
            # `log_listed_weights` returns the log weight of the pattern of each list.
            logs = np.concatenate([log_listed_weights(self.amplitudes, part) for part in parts])
            # Dividing by the largest weight keeps the exponentials within range.
            self._tables[shots.total] = lists, np.exp(logs - logs.max()).cumsum()
        lists, cumulative = self._tables[shots.total]
        # A shot takes the first pattern whose running sum exceeds a uniform share of the whole.
        targets = shots.uniforms(1)[:, 0] * cumulative[-1]
        return shots.placed(lists[cumulative.searchsorted(targets, side="right")])


class BruteForce(TotalFirst):
    """The method itself. It lists the patterns of the whole state, with no amplifier split off."""

    name = "brute-force"
    runs_on_gpu = False
    uses_amplifiers = False

    def make_groups(self) -> list[Group]:
        """Return one group that holds all modes, whether the state couples them or not."""
        return [AllModes(self.state, self.options.precision, self.options.memory)]
