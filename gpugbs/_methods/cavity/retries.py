"""Meet a condition by further attempts, chosen so that they fill whole panels.

A panel's matrix products cost the same however few of its rows hold a shot. An attempt's row is
fixed, for the sake of the seed promise. So attempts that are taken blindly fall on the same rows,
and need several panels that are each nearly empty. Here a shot makes as many attempts in a round as
there are free rows after its own.
"""

import math

import numpy as np

from gpugbs._backends.tasks.cavity_blocks import rows_of
from gpugbs._core.types import Array
from gpugbs._methods.attempts import Attempt, check_patience

_MOST_SUCCESSES = 3  # a round gives a shot at most the attempts in which it expects so many


def _free_rows(rows: Array, size: int, panels: int) -> Array:
    """Deal these rows out among the panels, and return how far each is from the next in its own.

    Of several equal rows in one panel, all but the last get 0.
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
    """
    (most_panels, size), pending = shape, np.arange(shots.start, shots.stop)
    tried, attempts, successes = np.zeros_like(pending), 1, 1
    while len(pending):
        check_patience(condition, pending[0], tried[0])
        # A shot's attempts after its first success are wasted, so a round aims at few of them.
        wanted = len(pending) * max(1, attempts / successes / _MOST_SUCCESSES)
        panels = min(most_panels, math.ceil(wanted / size))
        gaps = _free_rows(rows_of(pending, tried, size), size, panels)
        each = gaps.clip(max=_MOST_SUCCESSES * attempts // successes)
        owners = np.repeat(np.arange(len(pending)), each)
        numbers = np.arange(len(owners)) + (tried + each - each.cumsum())[owners]
        patterns, succeeded = attempt(pending[owners], numbers)
        done, firsts = np.unique(owners[succeeded], return_index=True)
        out[pending[done] - shots.start] = patterns[np.flatnonzero(succeeded)[firsts]]
        attempts, successes = attempts + len(owners), successes + int(succeeded.sum())
        pending, tried = np.delete(pending, done), np.delete(tried + each, done)
