"""Run long LAPACK calls on a thread, so that Ctrl-C works and the user is told of the wait."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import wait
from functools import partial
from typing import TypeVar

from gpugbs._core.background import detach, stop_if_abandoned
from gpugbs._core.blas import blas_threads_for
from gpugbs._core.types import Array

Result = TypeVar("Result")

# The thresholds are chosen, and affect only speed and messages.
_FEW_ROWS = 32  # so few take less time than changing the number of BLAS's threads
_WORTH_A_THREAD = 1e8  # rows × columns × the smaller of the two; a square of about 460 rows
_WORTH_A_MESSAGE = 2.0  # seconds of waiting before the user is told
_BETWEEN_MESSAGES = 20.0  # seconds
_last_message = -math.inf  # the time at which the user was last told


def interruptible(decompose: Callable[[Array], Result], matrix: Array) -> Result:
    """Return decompose(matrix). After Ctrl-C, a long call runs to its end in the background.

    Python cannot handle Ctrl-C in a thread that is inside LAPACK. A large matrix is therefore
    decomposed on another thread, while this one waits. `blas_threads_for` keeps BLAS to one thread
    for matrices of middling size, since only larger ones gain much from more threads.
    """
    if len(matrix) <= _FEW_ROWS:
        return decompose(matrix)
    with blas_threads_for(min(matrix.shape)):
        if matrix.size * min(matrix.shape) < _WORTH_A_THREAD:
            return decompose(matrix)
        return _in_the_background(decompose, matrix)


def _in_the_background(decompose: Callable[[Array], Result], matrix: Array) -> Result:
    """Run the call on a thread of its own, and wait for it a tenth of a second at a time.

    `stop_if_abandoned` raises an error if this is itself background work that nobody awaits.
    """
    # `detach` starts the thread. Its future receives the call's result or its error.
    future, started = detach(partial(decompose, matrix)), time.monotonic()
    while wait([future], timeout=0.1).not_done:  # Windows interrupts only timed waits
        stop_if_abandoned()
        if time.monotonic() - started > _WORTH_A_MESSAGE:
            _explain(matrix)
    return future.result()


def _explain(matrix: Array) -> None:
    """Tell the user what takes so long, unless such a message has been given lately."""
    global _last_message
    if time.monotonic() - _last_message > _BETWEEN_MESSAGES:
        _last_message = time.monotonic()
        logging.getLogger("gpugbs").warning(
            "gpugbs: setting up the state, which decomposes a %d × %d matrix", *matrix.shape
        )
