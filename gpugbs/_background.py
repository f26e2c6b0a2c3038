"""Work on other threads, which stops when the caller no longer waits for it, as after Ctrl-C."""

import atexit
import contextvars
import logging
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

_DETACHED = "gpugbs detached"
_abandoned = contextvars.ContextVar[tuple[threading.Event, ...]]("abandoned", default=())


def in_threads(calls: Iterable[Callable[[], Result]], at_once: int) -> Iterator[Result]:
    """The results in order. Long calls must use `stop_if_abandoned`."""
    abandoned, pending = threading.Event(), deque[Future[Result]]()
    context = contextvars.copy_context()
    context.run(_abandoned.set, (*_abandoned.get(), abandoned))
    with ThreadPoolExecutor(at_once) as pool:
        try:
            for call in calls:
                pending.append(pool.submit(context.copy().run, call))
                if len(pending) > at_once:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    if any(event.is_set() for event in _abandoned.get()):
        raise CancelledError


def detach(call: Callable[[], Result]) -> Future[Result]:
    """Start a call that cannot be stopped, such as LAPACK's. Abandoned, it runs to its end."""
    future: Future[Result] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name=_DETACHED, daemon=True).start()
    return future


def still_detached() -> list[threading.Thread]:
    return [thread for thread in threading.enumerate() if thread.name == _DETACHED]


@atexit.register
def _outlast_detached() -> None:
    """An orderly exit unloads BLAS, which crashes or hangs if a thread is still inside."""
    for thread in still_detached():
        thread.join(0.1)
        if thread.is_alive():
            signal.signal(signal.SIGINT, signal.SIG_DFL)  # which ends the process with no unloading
            logging.getLogger("gpugbs").warning(
                "gpugbs: waiting for an interrupted decomposition to end; Ctrl-C again quits now"
            )
            thread.join()
