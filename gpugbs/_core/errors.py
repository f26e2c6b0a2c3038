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
    """The job needs more memory or time than there is, or passes a documented limit.

    No shot is ever dropped or truncated. If the computation of a shot, which is one sample, does
    not fit in memory, it is split into parts that are up to 2¹⁰ times smaller. The shot is too
    large if even those would not fit, or if they would take over a day on the devices at hand. A
    bound that is given with `memory=` counts as asking for the split, and lifts that limit on the
    time. The free memory respects cgroup limits, `ulimit -v` and a Dask worker's `memory_limit`.

    A run is refused at its start wherever that can be foreseen. The message gives the size or the
    limit, and offers what would serve the job instead, such as a cap on the photons or another
    method, each with an estimated time.
    """


class DeviceError(RuntimeError):
    """A GPU was asked for and cannot be used, or it failed during the job."""


class TooRare(CapacityError):
    """A condition on the shots, such as a herald, is met too seldom for a run to finish.

    A shot is drawn again until it meets the conditions, so a rare one takes too many attempts. A
    herald is the condition that some detectors show given readings.
    """


class _OutOfMemory(CapacityError, MemoryError):
    """An allocation that failed although no check foresaw it."""


def explains_memory_errors(function: Function) -> Function:
    """Decorate a public function, so that it raises a CapacityError for a bare MemoryError.

    The new error is still a MemoryError, so a caller may catch either kind.
    """

    @wraps(function)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except MemoryError as error:
            raise out_of_memory(function.__name__, error) from error

    return cast(Function, guarded)


def out_of_memory(job: str, error: MemoryError) -> MemoryError:
    """Return an error that names the job, and is both a CapacityError and a MemoryError."""
    # An inner call may have explained the error already.
    if isinstance(error, CapacityError):
        return error
    return _OutOfMemory(f"{job} ran out of memory. {error}".strip())


@contextmanager
def starting_threads() -> Iterator[None]:
    """Turn the system's refusal to start a thread, within this block, into a CapacityError."""
    try:
        yield
    except RuntimeError as error:
        # Python has no class for this error, so only its text tells it from other RuntimeErrors.
        if "can't start new thread" not in str(error):
            raise
        raise CapacityError(
            "the system refuses to start another thread, as it does at a limit on memory or on "
            "processes (ulimit -v, ulimit -u). Raise that limit, or set NUMBA_NUM_THREADS lower"
        ) from error


def notify(message: str) -> None:
    """Warn, pointing at the first caller outside this package's private modules.

    Python then shows the user's own line. `stacklevel` counts the frames from this one, which is 1,
    and the loop climbs for as long as a frame's module has a name that begins with "gpugbs._".
    """
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gpugbs._"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def tell_terminal(message: str) -> None:
    """Explain a wait. Logs and pipes are not told, so that they stay the same from run to run."""
    if is_on_terminal():
        with suppress(OSError):
            # The carriage return starts the message at the margin, even after a line of progress.
            print(f"\rgpugbs: {message}", file=sys.stderr, flush=True)


def is_on_terminal() -> bool:
    """Tell whether stderr is a terminal."""
    with suppress(AttributeError, OSError, ValueError):  # stderr may be absent or closed
        return sys.stderr.isatty()
    return False
