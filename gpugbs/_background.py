"""Work on other threads, which stops when the caller no longer waits for it, as after Ctrl-C."""

import contextvars
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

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
