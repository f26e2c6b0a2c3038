"""The questions that the planner asks about an approximate method, whose parameters set its error.

Each such method has an `Adviser` in a file of its name, which is imported only when it is needed.
"""

from functools import cache
from pkgutil import resolve_name
from typing import Any, Generic, NamedTuple, TypeVar

from gpugbs._backends.bounded import Bounded
from gpugbs._core.names import setting
from gpugbs._methods.method import Method
from gpugbs._methods.options import Options
from gpugbs._states.state import State

_ADVISERS = {
    "cavity": "gpugbs._planning.approximate.cavity:CavityAdviser",
    "mps": "gpugbs._planning.approximate.mps:MpsAdviser",
}

Advised = TypeVar("Advised", bound=Method)


class Proposal(NamedTuple):
    """How an approximate method would do on a run that has been refused or would take too long."""

    changes: dict[str, Any]  # the options that it needs, such as {"bond": 100}
    error: str  # a clause about its error
    serves: bool = True  # whether that error is small enough for the method to be offered


class Shortcut(NamedTuple):
    """A parameter that makes a method work in another way, and so much faster on some runs."""

    name: str
    value: Any
    gpu_rate: float = 0.0  # if it needs this machine's GPU: the modelled work in a second there


class Adviser(Generic[Advised]):
    """This class itself has nothing to say, which suits an exact method."""

    trial_successes = 8  # a trial run waits for so many successes, if they come quickly

    def proposal(self, state: State, options: Options) -> Proposal | None:
        """Say how well the method would do on a run that is beyond another, or None if unknown.

        The options are the method's own. The modelled work of finding out must be bounded, since
        no clock cuts it short.
        """
        return None

    def shortcut(self, state: State, options: Options, shots: int) -> Shortcut | None:
        """Return how a run with these options of the method would be much faster, if it can be."""
        return None

    def warning(self, method: Advised, backend: Bounded, is_stated: bool) -> str:
        """Return a warning about a large error, or "". `is_stated` says that it is found anyway."""
        return ""

    def variants(self, method: Advised) -> list[tuple[str, Any]]:
        """List the parameters and values that a dry run compares, with the run's own among them."""
        return []

    def quoted_error(self, method: Advised, backend: Bounded, attempts: float) -> str:
        """Return the clause about its error that a dry run shows for one of the `variants`."""
        return ""

    def for_less_memory(self, method: Advised, share: float) -> str:
        """Return the end of the refusal of a run that finds only this share of its memory."""
        return ""

    def for_trial(self, method: Advised) -> dict[str, Any]:
        """Return the changes to the options that would make a trial run cheaper, if any."""
        return {}

    def for_rehearsal(self, method: Advised) -> Options:
        """Return the options of a run of the same kind that is quick enough to be timed."""
        return method.options


@cache
def adviser_for(name: str) -> Adviser[Any]:
    return resolve_name(_ADVISERS[name])() if name in _ADVISERS else Adviser()


def with_parameters(method: Method) -> str:
    """Return a phrase such as " with bond=200", or "" for a method without parameters."""
    settings = [setting(*each) for each in method.options.parameters().items()]
    return f" with {' and '.join(settings)}" if settings else ""
