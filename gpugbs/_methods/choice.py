"""Choose a run's method, and advise on other methods when a run is refused.

The method is the one that the options name, or for `auto` the exact one with the least work.
`method.py` says what work and attempts are.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pkgutil import resolve_name
from typing import Any

from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import setting
from gpugbs._core.units import DAY, format_seconds
from gpugbs._methods.method import Method
from gpugbs._methods.options import Options
from gpugbs._methods.registry import METHODS
from gpugbs._probabilities.rough import rough_acceptance
from gpugbs._states.state import State

# No approximate method is offered for a condition of a lower probability than this. It would have
# to wait for the condition to hold, and its error grows with the wait.
_RAREST_ADVISED = 1e-3
# Nor is one offered if a mode holds more photons than this, apart from its displacement, since its
# error would take long to estimate.
_BRIGHTEST_ADVISED = 1e3


_class_at = cache(resolve_name)


def _load(name: str) -> type[Method]:
    return _class_at(METHODS[name].path)


@blas_threads_by_state
def choose_method(state: State, options: Options) -> type[Method]:
    """Return the class of the run's method. Raise ValueError if a named one refuses the job."""
    if options.method == "auto":
        if len(methods := _candidates(state, options)) == 1:
            return methods[0]
        prices = _prices(methods, state, options)
        return min(prices, key=prices.__getitem__)
    method = _load(options.method)
    if refusal := method.refusal(state, options):
        raise ValueError(f"{setting('method', method.name)} {refusal}")
    return method


def explain(method: Method) -> str:
    """Tell the user how the method samples, and how long a shot takes by it and by its rivals.

    The rivals are the other methods that `auto` considers. The times are the prices that `auto`
    compares, converted without a clock. They are means that include very rare large shots.
    """
    state, options = method.state, method.options
    others = [each for each in _candidates(state, options) if each is not type(method)]
    own, *rest = _prices([type(method), *others], state, options).values()
    cpu = method.cpu()
    time = format_seconds(cpu.modelled_seconds(own))
    text = f"{method.explanation()}; by a model of this CPU, a shot takes {time} on average"
    for rival, work in zip(others, rest, strict=True):
        text += f", and with {rival.name} {format_seconds(cpu.modelled_seconds(work))}"
        if work > own:  # pricing may have stopped once the rival had lost
            text += " or more"
    return text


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
    and only the times are measured.
    """
    if exact := _exact_advice(state, options, shots):
        return [exact]
    if state.unstated or state.single_modes.n.max() > _BRIGHTEST_ADVISED:
        return []
    names = (name for name, entry in METHODS.items() if entry.is_approximate)
    clauses = (_advice(each, state, options, shots) for each in names if each != options.method)
    return list(filter(None, clauses))


def _switched(options: Options, name: str, **changes: Any) -> Options:
    """Return the options for another method, with the parameters of all methods reset first."""
    unset = {each.name: each.default for entry in METHODS.values() for each in entry.parameters}
    return options.replace(**unset | changes, method=name)


def _exact_advice(state: State, options: Options, shots: int) -> str:
    """Return a clause that offers `auto` in place of a named method, or else an empty string.

    It is offered if it picks another method, which fits and would finish within a day.
    """
    if options.method == "auto":
        return ""
    with suppress(CapacityError, ValueError):
        kind = choose_method(state, free := _switched(options, "auto"))
        if kind.name != options.method:
            method = kind(state, free, 0)
            method.check(method.cpu(), method.cost(0, shots), quickly=True)
            if method.cpu().modelled_seconds(work := method.rough_work(shots)) < DAY:
                time = _about(method.cpu().seconds(work))
                return f"{setting('method', 'auto')} would sample it exactly in {time}"
    return ""


def _advice(name: str, state: State, options: Options, shots: int) -> str:
    """Return a clause on how this approximate method would do, or an empty string if unknown."""
    with suppress(CapacityError):
        is_rare = rough_acceptance(state, options.measurement) < _RAREST_ADVISED
        if is_rare or not (proposal := _load(name).proposal(state, options)):
            return ""
        settings = {"method": name, **proposal.changes}
        offered = " with ".join(setting(key, value) for key, value in settings.items())
        if not proposal.serves:
            return f"{offered} fails here, {proposal.error}"
        method = _load(name)(state, _switched(options, name, **proposal.changes), 0)
        time = _about(method.cpu().seconds(method.rough_work(shots)))
        return f"{offered} would sample it approximately in {time}, {proposal.error}"
    return ""


def _about(seconds: float) -> str:
    return f"about {format_seconds(seconds)} on this CPU after its set-up"


def _candidates(state: State, options: Options) -> list[type[Method]]:
    """Return the methods that `auto` considers for this job."""
    methods = map(_load, METHODS)
    return [
        each
        for each in methods
        if each.is_automatic(state, options) and not each.refusal(state, options)
    ]


def _prices(
    methods: list[type[Method]], state: State, options: Options
) -> dict[type[Method], float]:
    """Return the work of a shot by each method, with its attempts at a herald and a total.

    Pricing can be slow, so a method may stop once it exceeds the least price before it. Its price
    is then only a lower bound.
    """
    prices: dict[type[Method], float] = {}
    for method in methods:
        least = min(prices.values(), default=math.inf)
        attempts = (priced := method(state, options, seed=0)).expected_attempts()
        prices[method] = attempts * priced.expected_work(least / attempts)
    return prices
