"""The exceptions that gpugbs adds to ValueError, and its ways of telling the user."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class CapacityError(RuntimeError):
    """The job needs more memory than there is, or passes a documented limit."""


class DeviceError(RuntimeError):
    """A GPU was asked for and cannot be used."""


class TooRare(CapacityError):
    """A condition is met too seldom for a run to finish."""


class _OutOfMemory(CapacityError, MemoryError):
    """An allocation that failed although no check foresaw it."""


def explains_memory_errors(function: Function) -> Function:
    """For a public function: it ends in a CapacityError, and never in a bare MemoryError."""

    @wraps(function)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except MemoryError as error:
            raise out_of_memory(function.__name__, error) from error

    return cast(Function, guarded)


def out_of_memory(job: str, error: MemoryError) -> MemoryError:
    if isinstance(error, CapacityError):
        return error
    return _OutOfMemory(f"{job} ran out of memory. {error}".strip())


@contextmanager
def starting_threads() -> Iterator[None]:
    """Turn the system's refusal to start a thread, within this block, into a CapacityError."""
    try:
        yield
    except RuntimeError as error:
        if "can't start new thread" not in str(error):
            raise
        raise CapacityError(
            "the system refuses to start another thread, as it does at a limit on memory or on "
            "processes (ulimit -v, ulimit -u). Raise that limit, or set NUMBA_NUM_THREADS lower"
        ) from error


def notify(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gpugbs._"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def tell_terminal(message: str) -> None:
    """Explain a wait. Logs and pipes are not told, so that they stay the same from run to run."""
    if is_on_terminal():
        with suppress(OSError):
            print(f"\rgpugbs: {message}", file=sys.stderr, flush=True)


def is_on_terminal() -> bool:
    with suppress(AttributeError, OSError, ValueError):  # stderr may be absent or closed
        return sys.stderr.isatty()
    return False
