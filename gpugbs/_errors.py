"""The exceptions that gpugbs adds to ValueError, and its warnings."""

import inspect
import warnings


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
