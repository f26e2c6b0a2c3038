"""Run work on other threads, and stop it when the caller no longer waits, as after Ctrl-C.

Python cannot kill a thread, so the work must stop itself. It calls `stop_if_abandoned` now and
then, which raises an error once an enclosing `in_threads` or `time_limit` has given up on it. Work
that cannot do so goes through `detach`.

`starting_threads` turns the system's refusal to start a thread into a CapacityError, whose message
says which limits to raise.
"""

import atexit
import contextvars
import logging
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

from gpugbs._core.errors import starting_threads

Result = TypeVar("Result")

# Ctrl-C waits for other threads for so many seconds, which are chosen to feel prompt.
_PATIENCE = 0.5
# The threads of `detach` have this name, by which they are found at exit.
_DETACHED = "gpugbs detached"
# Each enclosing block that may give up on this work adds a function that says whether it has. A
# context variable has its own value in each thread, so unrelated work is not stopped.
_abandoned = contextvars.ContextVar[tuple[Callable[[], bool], ...]]("abandoned", default=())


def in_threads(calls: Iterable[Callable[[], Result]], at_once: int) -> Iterator[Result]:
    """Run the calls on `at_once` threads, and yield their results in order.

    At most `at_once` + 1 calls are pending, so results do not pile up and `calls` may be very long.
    The extra one lets a thread go on while the caller deals with a result.

    A long call must use `stop_if_abandoned` now and then, so that it can be stopped. When the
    caller leaves the loop, or an error ends it, the calls that have not begun are cancelled and the
    others are told to stop. After an error they are waited for, and after Ctrl-C or an early exit
    only for `_PATIENCE` seconds.
    """
    abandoned, pending = threading.Event(), deque[Future[Result]]()
    context, pool = contextvars.copy_context(), ThreadPoolExecutor(at_once)
    # The calls inherit this thread's reasons to stop, and get the event as one more. Each runs in a
    # copy of that context, since no two threads can be inside the same one.
    context.run(_abandoned.set, (*_abandoned.get(), abandoned.is_set))
    patience = None
    try:
        for call in calls:
            with starting_threads():
                pending.append(pool.submit(context.copy().run, call))
            if len(pending) > at_once:
                yield _oldest(pending)
        while pending:
            yield _oldest(pending)
    except (KeyboardInterrupt, GeneratorExit):
        patience = _PATIENCE  # a large matrix product or a compilation runs out in the background
        raise
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)
        wait([each for each in pending if not each.cancelled()], timeout=patience)


def _oldest(pending: deque[Future[Result]]) -> Result:
    """Wait for the first of the pending calls, remove it, and return its result."""
    # Windows interrupts only timed waits, so the wait is renewed every fifth of a second.
    while wait([pending[0]], timeout=0.2).not_done:
        pass
    return pending.popleft().result()


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Limit a block's time: after it, the next `stop_if_abandoned` ends it with a TimeoutError."""
    end = time.monotonic() + seconds
    token = _abandoned.set((*_abandoned.get(), lambda: time.monotonic() >= end))
    try:
        yield
    except CancelledError:
        # If there is time left, it was an outer block that gave up, and the error is for that one.
        if time.monotonic() < end:
            raise
        raise TimeoutError(f"it took over {seconds:g} seconds") from None
    finally:
        _abandoned.reset(token)


def stop_if_abandoned() -> None:
    """Raise a CancelledError if nobody waits for the current work any more."""
    if any(has_given_up() for has_given_up in _abandoned.get()):
        raise CancelledError


def detach(call: Callable[[], Result]) -> Future[Result]:
    """Start a call that cannot be stopped, such as LAPACK's, on a thread of its own.

    The caller can then stop waiting for it. If it does, the call still runs to its end.

    The future that is returned gets the call's result or its error.
    """
    future: Future[Result] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    with starting_threads():
        threading.Thread(target=work, name=_DETACHED, daemon=True).start()
    return future


def _still_detached() -> list[threading.Thread]:
    return [thread for thread in threading.enumerate() if thread.name == _DETACHED]


@atexit.register
def _outlast_detached() -> None:
    """Wait at exit for the detached calls that are still running.

    An orderly exit unloads BLAS, which crashes or hangs if a thread is still inside it.
    """
    for thread in _still_detached():
        # A call that ends within a tenth of a second is not worth a message.
        thread.join(0.1)
        if thread.is_alive():
            # Let the system handle Ctrl-C, which then ends the process with no unloading.
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            logging.getLogger("gpugbs").warning(
                "gpugbs: waiting for an interrupted decomposition to end; Ctrl-C again quits now"
            )
            thread.join()
