"""The questions that the planner asks about an approximate method, whose parameters set its error.

Each such method has an `Adviser` in a file of its name, which is imported only when it is needed.

*Work* is a model of time in complex multiply-adds. A *dry run* describes a run without drawing it.
A *trial run* makes attempts at a shot to see how often the conditions hold (`_planning/trial.py`),
and a *rehearsal* is a small run that is timed (`_planning/rehearsal.py`).

A *condition* keeps only some shots, such as those with a given total. A `Method` is a sampler that
has been made for one state and one set of `Options`. A *parameter* is an option that belongs to one
method, such as the bond dimension `bond` of `mps` (matrix product states). A `Bounded` back end is
the CPU or GPU that does the work, with its bound on memory.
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

Advised = TypeVar("Advised", bound=Method)  # the class of the method that an adviser knows


class Proposal(NamedTuple):
    """How an approximate method would do on a run that has been refused or would take too long."""

    changes: dict[str, Any]  # the options that it needs, such as {"bond": 100}
    error: str  # a clause about its error
    # Whether that error is small enough for the method to be offered. If it is not, the user is
    # told that the method fails here, and why.
    serves: bool = True


class Shortcut(NamedTuple):
    """A parameter that makes a method work in another way, and so much faster on some runs.

    The `block` of the method `cavity` is one: with it, the mean fields that stand in for most
    photons are renewed only once for so many modes.
    """

    name: str  # the option, such as "block"
    value: Any
    # If the shortcut is offered for this machine's GPU, this is the work that the GPU does in a
    # second, from which the offer's time follows. It is 0 if the offer is for the CPU.
    gpu_rate: float = 0.0


class Adviser(Generic[Advised]):
    """The answers for one method. This base class has nothing to say, which suits an exact one."""

    # A trial run waits for so many successes, if they come quickly. With n of them, the chance of
    # success is known to about 1/√n, here a third, which is enough to predict a time.
    trial_successes = 8

    def proposal(self, state: State, options: Options) -> Proposal | None:
        """Say how the method would do on a run that is too hard for another, or None if unknown.

        The options already name this method, and not the other one. The modelled work of finding
        out must be bounded, since no clock cuts it short.
        """
        return None

    def shortcut(self, state: State, options: Options, shots: int) -> Shortcut | None:
        """Return how a run with these options of the method would be much faster, if it can be."""
        return None

    def warning(self, method: Advised, backend: Bounded, is_stated: bool) -> str:
        """Return a warning about a large error, or "".

        Estimating the error can be costly, so an adviser may first judge it from a few shots, and
        stop if it is surely small. `is_stated` says that the caller will need the full estimate
        anyway, as a dry run does, so that this first look would save nothing.
        """
        return ""

    def variants(self, method: Advised) -> list[tuple[str, Any]]:
        """List the parameters and values that a dry run compares, with the run's own among them."""
        return []

    def quoted_error(self, method: Advised, backend: Bounded, attempts: float) -> str:
        """Return the clause about its error that a dry run shows for one of the `variants`.

        `attempts` is the mean number of attempts that a shot takes to meet the run's conditions.
        Keeping only one attempt in so many can magnify the error by up to that factor.
        """
        return ""

    def for_less_memory(self, method: Advised, share: float) -> str:
        """Return advice on how to need less memory, or "", for the end of an error message.

        The run has been refused since only this `share` of the memory that it needs is free.
        """
        return ""

    def for_trial(self, method: Advised) -> dict[str, Any]:
        """Return the changes to the options that would make a trial run cheaper, if any."""
        return {}

    def for_rehearsal(self, method: Advised) -> Options:
        """Return the options of a run of the same kind that is quick enough to be timed."""
        return method.options


@cache
def adviser_for(name: str) -> Adviser[Any]:
    """Return the adviser of the method with this name. An exact method gets the plain `Adviser`."""
    return resolve_name(_ADVISERS[name])() if name in _ADVISERS else Adviser()


def with_parameters(method: Method) -> str:
    """Return a phrase such as " with bond=200", or "" for a method without parameters."""
    # `parameters` maps the name of each parameter that is set to its value. `setting` spells the
    # two as the user would, so as bond=200 or as --bond 200.
    settings = [setting(*each) for each in method.options.parameters().items()]
    return f" with {' and '.join(settings)}" if settings else ""
