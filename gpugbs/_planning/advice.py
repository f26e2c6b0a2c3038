"""Say how other methods, or other settings of an approximate one, would do on a run.

An `Adviser` (`approximate/adviser.py`) knows the particulars of one approximate method. Its
`Proposal` has the options that the method needs and a clause about its error, and `serves` if that
error is small enough. A `Shortcut` is a parameter that makes the method much faster on some runs.

*Work* is a model of time in complex multiply-adds. A back end turns it into `modelled_seconds` on
typical hardware, on which decisions rest, or into `seconds` at this machine's measured speed, which
are for messages. A run's `Cost` is the work of its shots (`cost.py`), and its `Needs` are its
memory and its mean attempts at a shot (`needs.py`).

A *dry run* describes a run without drawing it, and the method `auto` picks the exact method with
the least work. `make_method` makes a sampler by its name, and `choose_method` the one that the
options ask for. `rough_work` quickly estimates a whole run's work, with its rejected attempts.
`check_run` returns the `Needs`, or raises a `CapacityError` if the run is too large, and `quickly`
makes it skip slow checks. `options.for_method` switches to another method and resets all
parameters. `setting` spells an option as the user would, so as bond=200 or as --bond 200.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from gpugbs._backends.bounded import Bounded
from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import setting
from gpugbs._core.units import DAY, format_seconds
from gpugbs._methods.method import Method, make_method
from gpugbs._methods.options import Options
from gpugbs._methods.registry import METHODS
from gpugbs._planning.approximate.adviser import Proposal, Shortcut, adviser_for
from gpugbs._planning.choice import choose_method
from gpugbs._planning.cost import Cost, cost_of, rough_work
from gpugbs._planning.device import on_cpu, open_backend
from gpugbs._planning.needs import Needs, check_run
from gpugbs._planning.rehearsal import rehearsed_seconds
from gpugbs._probabilities.rough import rough_acceptance
from gpugbs._states.state import State

# No approximate method is offered for a condition of a lower probability than this. It would have
# to reject attempts until the condition holds. And conditioning on a chance p can magnify its error
# about 1/p times, since the rare patterns may be just those that it gets wrong.
_RAREST_ADVISED = 1e-3
# Nor is one offered if a mode holds more photons than this, apart from its displacement, since its
# error would take long to estimate. Both limits are chosen.
_BRIGHTEST_ADVISED = 1e3


class Tradeoff(NamedTuple):
    """What an approximate run would take with some value of its parameter."""

    setting: str  # the parameter and that value, as in "bond 200"
    error: str  # a clause about its error
    work: float
    memory: int  # bytes
    seconds: float = 0.0  # its measured time, if that does not follow from the work


def tradeoffs(method: Method, backend: Bounded, cost: Cost, needs: Needs) -> list[Tradeoff]:
    """For a dry run, describe the given value of the method's parameter, and its neighbours.

    A shortcut that would make the run much faster comes last.
    """
    adviser, found = adviser_for(method.name), []
    # `variants` lists the pairs of a parameter and a value that are worth comparing.
    for name, value in adviser.variants(method):
        options = method.options.replace(**{name: value})
        other = make_method(method.name, method.state, options, method.seed)
        # The run's own value has been priced already. Every value is taken to need the run's own
        # number of attempts at a shot.
        own = cost if value == method.options.values[name] else cost_of(other, cost.shots)
        # Keeping only one of so many attempts can magnify the error, so the clause may name that
        # share.
        error = adviser.quoted_error(other, backend, needs.attempts)
        # `wanted` is the bytes that the run takes on the device if there is room. `needs.work` adds
        # the rejected attempts and the set-up to the work of the shots.
        memory = other.sizes.memory(backend, len(cost.shots)).wanted
        found.append(Tradeoff(f"{name} {value}", error, needs.work(own), memory))
    if shortcut := adviser.shortcut(method.state, method.options, len(cost.shots)):
        with suppress(CapacityError):  # it may need more memory than there is
            found += _rehearsed(method, shortcut, cost.shots)
    return found


def _rehearsed(method: Method, shortcut: Shortcut, shots: range) -> list[Tradeoff]:
    """Plan a run that takes the shortcut, and time a small run of the same kind.

    The shortcut computes in another way, so its time cannot be scaled from that of the given run.
    The list has one entry. It is empty if the shortcut needs a GPU, and the run would not get one.
    """
    # `gpu_rate` is the GPU's work in a second if the shortcut needs a GPU, and otherwise 0.
    name, value, gpu_rate = shortcut
    options = method.options.replace(**{name: value})
    other = make_method(method.name, method.state, options, method.seed)
    # This is the device that the options name, or else the one that should be faster.
    backend = open_backend(other, cost := cost_of(other, shots))
    if gpu_rate and backend.name == "cpu":
        return []
    needs = check_run(other, backend, cost, quickly=True)
    error = adviser_for(method.name).quoted_error(other, backend, needs.attempts)
    # This times the small run, and scales that by the ratio of the two runs' work.
    seconds = rehearsed_seconds(other, cost, needs, backend.name)
    return [Tradeoff(f"{name} {value}", error, needs.work(cost), needs.memory, seconds)]


@contextmanager
def with_advice(state: State, options: Options, shots: int) -> Iterator[None]:
    """Add to any CapacityError from the block how the other methods would do on this run."""
    try:
        yield
    except CapacityError as error:
        error.args = ("; ".join([str(error), *alternatives(state, options, shots)]),)
        raise


@blas_threads_by_state
def alternatives(state: State, options: Options, shots: int) -> list[str]:
    """Return clauses on how other methods would do on a run that is refused or takes too long.

    An exact method that serves is named alone. Otherwise each approximate method is offered with
    its time and its error, or is said to fail, with its error. What is said rests on modelled work,
    and only the times are measured. No approximate method is named if a condition is too rare, or
    if the light is too bright or its strength is unstated.

    The decorator keeps BLAS to one thread if the state's matrices are of middling size, where more
    threads would gain little and may wait for each other.
    """
    if exact := _exact_advice(state, options, shots):
        return [exact]
    # The error depends on the overall squeezing. That is `unstated` if the user has given a graph
    # without it. Exact shots of a fixed total need no more, since it scales all their chances
    # alike. `single_modes.n` is each mode's mean number of photons without its displacement.
    if state.unstated or state.single_modes.n.max() > _BRIGHTEST_ADVISED:
        return []
    names = (name for name, entry in METHODS.items() if entry.is_approximate)
    others = (name for name in names if name != options.method)
    return [clause for name in others for clause in _advice(name, state, options, shots)]


def _exact_advice(state: State, options: Options, shots: int) -> str:
    """Return a clause that offers `auto` in place of a named method, or else an empty string.

    It is offered if it picks another method, which fits and would finish within a day.
    """
    if options.method == "auto":
        return ""
    # If `auto` is refused too, there is nothing to offer. `check_run` is called only for that
    # refusal. `on_cpu` returns the CPU's back end, whatever device the options name.
    with suppress(CapacityError, ValueError):
        if (method := choose_method(state, options.for_method("auto"))).name != options.method:
            check_run(method, cpu := on_cpu(method), cost_of(method, range(shots)), quickly=True)
            if cpu.modelled_seconds(work := rough_work(method, shots)) < DAY:
                time = _about(cpu.seconds(work))
                return f"{setting('method', 'auto')} would sample it exactly in {time}"
    return ""


def _advice(name: str, state: State, options: Options, shots: int) -> Iterator[str]:
    """Yield clauses on how this approximate method would do, as it is and with any shortcut.

    Advice that is itself too large for the machine is left out, so that it cannot hide the first
    error.
    """
    with suppress(CapacityError):
        # This estimates the share of attempts that meet the run's conditions, such as a given
        # total.
        if rough_acceptance(state, options.measurement) < _RAREST_ADVISED:
            return
        adviser, options = adviser_for(name), options.for_method(name)
        if not (proposal := adviser.proposal(state, options)):
            return
        yield _offer(state, options, shots, proposal)
        if proposal.serves and (shortcut := adviser.shortcut(state, options, shots)):
            changes = {shortcut.name: shortcut.value}
            if (other := adviser.proposal(state, options.replace(**changes))) and other.serves:
                other = other._replace(changes=changes | other.changes)
                yield _offer(state, options, shots, other, shortcut.gpu_rate)


def _offer(
    state: State, options: Options, shots: int, proposal: Proposal, gpu_rate: float = 0.0
) -> str:
    """Word a proposal, with its time on this CPU, or on a GPU with this work per second."""
    settings = {"method": options.method, **proposal.changes}
    offered = " with ".join(setting(key, value) for key, value in settings.items())
    if not proposal.serves:
        return f"{offered} fails here, {proposal.error}"
    method = make_method(options.method, state, options.replace(**proposal.changes))
    if gpu_rate:
        seconds = rough_work(method, shots) / gpu_rate
        time = f"an estimated {format_seconds(seconds)} on this GPU after its set-up"
    else:
        time = _about(on_cpu(method).seconds(rough_work(method, shots)))
    return f"{offered} would sample it approximately in {time}, {proposal.error}"


def _about(seconds: float) -> str:
    """Word a time that is scaled from the work of the shots."""
    return f"about {format_seconds(seconds)} on this CPU after its set-up"
