"""Meet a condition by starting a shot again until the condition holds.

This is rejection sampling, so it keeps an exact method exact. Each attempt at a shot has a number,
and its random numbers depend only on the seed, the shot and that number.

It is the whole shot that starts again. If no two photons may share a mode, say, then merely
forbidding that for each new photon would give another distribution.

A *shot* is one sample, and its *pattern* is the row of what the detectors read.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpugbs._core.errors import TooRare
from gpugbs._core.types import Array

# A function that takes shots and the numbers of their attempts, and returns the patterns and which
# of them meet the condition.
Attempt: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

# A run gives up once one shot has failed so often. The limit is chosen, and ends a hopeless search.
MAX_ATTEMPTS = 10**8


def check_patience(condition: str, shot: int, tried: int) -> None:
    """Give up on a shot that has failed in all of so many attempts, if they are too many.

    The bound in the message is the rule of three: n failures in a row put the probability below
    3/n, with 95% confidence.
    """
    if tried >= MAX_ATTEMPTS:
        raise TooRare(
            f"{condition} is too rare: shot {shot} failed in all of {tried} attempts, so its "
            f"probability is below about {3 / tried:.1g}"
        )


def first_successes(
    first: Attempt, later: Attempt, indices: range, rows: tuple[int, int], condition: str
) -> Array:
    """Return the pattern of each shot's first attempt that succeeds.

    `first` makes attempt 0 of all shots, and its array becomes the result. `later` makes the other
    attempts. They are two functions because `first` may write straight into the caller's output.
    `rows` has the fewest and the most attempts that are worth making at once, and `condition` names
    the condition in an error. `indices` is the range of the shots' numbers.
    """
    shots, (least_rows, max_rows) = np.arange(indices.start, indices.stop), rows
    patterns, succeeded = first(shots, np.zeros_like(shots))
    pending, tried = shots[~succeeded], 1
    while len(pending):
        check_patience(condition, pending[0], tried)
        # Make `each` attempts at every pending shot in one call. The success with the lowest number
        # counts, so the result does not depend on how many are made. `each` is half the attempts so
        # far, within the bounds of `rows`. A rare condition thus takes few calls, and unless
        # `least_rows` asks for more, at most a third of a shot's attempts come after its success.
        each = max(1, least_rows // len(pending), min(tried // 2, max_rows // len(pending)))
        numbers = np.tile(np.arange(tried, tried + each), len(pending))
        results, succeeded = later(np.repeat(pending, each), numbers)
        results, succeeded = results.reshape(len(pending), each, -1), succeeded.reshape(-1, each)
        done = succeeded.any(axis=1)
        # `argmax` finds the first True in each shot's row.
        patterns[pending[done] - indices.start] = results[done, succeeded[done].argmax(axis=1)]
        pending, tried = pending[~done], tried + each
    return patterns
