"""Meet a condition by further attempts, chosen so that they fill whole panels.

A *panel* is a fixed number of attempts that go through matrix products together, each in one *row*.
Those products cost the same however few of the rows are used. BLAS may round each row differently,
and a seed must give the same shots in any batch, so each attempt has a fixed row. A shot's
successive attempts take successive rows, which wrap around at the panel's end (`rows_of`).

If all shots made equally many attempts at once, some rows would be wanted several times and others
not at all. That needs several panels, which are partly empty. Here a shot makes as many attempts in
a *round* as there are free rows from its own up to the next shot's.
"""

import math

import numpy as np

from gpugbs._backends.tasks.cavity_blocks import rows_of
from gpugbs._core.types import Array
from gpugbs._methods.attempts import Attempt, check_patience

# This chosen number works both ways. A round gives no shot more attempts than those in which it
# expects so many successes. And it takes only enough panels for the average shot to expect the
# inverse of that, or to make one attempt.
_MOST_SUCCESSES = 3


def _free_rows(rows: Array, size: int, panels: int) -> Array:
    """Deal these rows out among the panels, and return how far each is from the next in its own.

    Of several equal rows in one panel, all but the last get 0.

    `rows` has the row of each shot's next attempt, and a panel has `size` rows. The rows are sorted
    and dealt out in turn, so that those of each panel lie far apart. The last one's distance wraps
    around to the first. A shot that gets 0 waits for a later round.
    """
    order, gaps = rows.argsort(kind="stable"), np.empty_like(rows)
    for own in (order[panel::panels] for panel in range(min(panels, len(rows)))):
        gaps[own] = np.diff(rows[own], append=rows[own[0]] + size)
    return gaps


def fill_with_first_successes(
    out: Array, attempt: Attempt, shots: range, shape: tuple[int, int], condition: str
) -> None:
    """Write each shot's first attempt that succeeds to `out`.

    `shape` has the most panels for one round, and their size. `condition` names the condition in an
    error. Each shot makes its attempts in order, so the result does not depend on the rounds.

    `attempt` takes shots and the numbers of their attempts, and returns the patterns and which of
    them meet the condition. `out` has a row for each of the `shots`.
    """
    (most_panels, size), pending = shape, np.arange(shots.start, shots.stop)
    # `tried` counts each pending shot's attempts. attempts/successes estimates how many a success
    # takes, and both start at 1 so that it is defined from the first round on.
    tried, attempts, successes = np.zeros_like(pending), 1, 1
    while len(pending):
        # This raises an error if the first pending shot has used up the attempts that it may make.
        check_patience(condition, pending[0], tried[0])
        # A shot's attempts after its first success are wasted, so a round aims at few of them.
        wanted = len(pending) * max(1, attempts / successes / _MOST_SUCCESSES)
        panels = min(most_panels, math.ceil(wanted / size))
        gaps = _free_rows(rows_of(pending, tried, size), size, panels)
        each = gaps.clip(max=_MOST_SUCCESSES * attempts // successes)
        # `owners` has the pending shot of each attempt in this round. A shot's run of attempts
        # starts at the index cumsum − each, and is numbered on from its `tried`.
        owners = np.repeat(np.arange(len(pending)), each)
        numbers = np.arange(len(owners)) + (tried + each - each.cumsum())[owners]
        patterns, succeeded = attempt(pending[owners], numbers)
        # `unique` gives the first place of each owner among the successes, which is its earliest
        # one.
        done, firsts = np.unique(owners[succeeded], return_index=True)
        out[pending[done] - shots.start] = patterns[np.flatnonzero(succeeded)[firsts]]
        attempts, successes = attempts + len(owners), successes + int(succeeded.sum())
        pending, tried = np.delete(pending, done), np.delete(tried + each, done)
