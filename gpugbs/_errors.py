"""The exceptions that gpugbs adds to ValueError, and its ways of telling the user."""

import inspect
import sys
import warnings
from contextlib import suppress


class CapacityError(RuntimeError):
    """The job needs more memory than there is, or passes a documented limit."""


class DeviceError(RuntimeError):
    """A GPU was asked for and cannot be used."""


def notify(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gpugbs._"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def tell_terminal(message: str) -> None:
    """Explain a wait. Logs and pipes are not told, so that they stay the same from run to run."""
    with suppress(AttributeError, OSError, ValueError):  # stderr may be absent or closed
        if sys.stderr.isatty():
            print(f"\rgpugbs: {message}", file=sys.stderr, flush=True)
