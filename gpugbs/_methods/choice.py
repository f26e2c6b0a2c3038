"""Load the method that the options name, or for `auto` the cheapest exact one."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pkgutil import resolve_name
from typing import Any

from gpugbs._blas import blas_threads_by_state
from gpugbs._errors import CapacityError
from gpugbs._methods.method import Method
from gpugbs._methods.options import Options
from gpugbs._methods.registry import METHODS
from gpugbs._probabilities.rough import rough_acceptance
from gpugbs._states.state import State
from gpugbs._units import DAY, format_seconds

_RAREST_ADVISED = 1e-3  # an approximate method waits for a condition, and its error grows with that
# Photons in one mode, apart from its displacement. With more, an error takes long to estimate.
_BRIGHTEST_ADVISED = 1e3


_class_at = cache(resolve_name)


def _load(name: str) -> type[Method]:
    return _class_at(METHODS[name].path)


@blas_threads_by_state
def choose_method(state: State, options: Options) -> type[Method]:
    if options.method == "auto":
        if len(methods := _candidates(state, options)) == 1:
            return methods[0]
        prices = _prices(methods, state, options)
        return min(prices, key=prices.__getitem__)
    method = _load(options.method)
    if refusal := method.refusal(state, options):
        raise ValueError(f"method={method.name!r} {refusal}")
    return method


def explain(method: Method) -> str:
    """How it samples, and its price beside those of the other methods that `auto` considers."""
    state, options = method.state, method.options
    others = [each for each in _candidates(state, options) if each is not type(method)]
    own, *rest = _prices([type(method), *others], state, options).values()
    rivals = [
        f", and of {each.name} {work:.2g}{' or more' * (work > own)}"
        for each, work in zip(others, rest, strict=True)
    ]
    return f"{method.explanation()}; a shot's modelled work is {own:.2g}{''.join(rivals)}"


@contextmanager
def with_advice(state: State, options: Options, shots: int) -> Iterator[None]:
    """Add to a refusal how the other methods would do."""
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
    unset = {each.name: each.default for entry in METHODS.values() for each in entry.parameters}
    return options.replace(**unset | changes, method=name)


def _exact_advice(state: State, options: Options, shots: int) -> str:
    """Where a method was named, `auto` may know a better one."""
    if options.method == "auto":
        return ""
    with suppress(CapacityError, ValueError):
        kind = choose_method(state, free := _switched(options, "auto"))
        if kind.name != options.method:
            method = kind(state, free, 0)
            method.check(method.cpu(), method.cost(0, shots), quickly=True)
            if method.cpu().modelled_seconds(work := method.rough_work(shots)) < DAY:
                time = _about(method.cpu().seconds(work))
                return f"method='auto' would sample it exactly in {time}"
    return ""


def _advice(name: str, state: State, options: Options, shots: int) -> str:
    with suppress(CapacityError):
        is_rare = rough_acceptance(state, options.measurement) < _RAREST_ADVISED
        if is_rare or not (proposal := _load(name).proposal(state, options)):
            return ""
        settings = "".join(f" with {key}={value}" for key, value in proposal.changes.items())
        if not proposal.serves:
            return f"method={name!r}{settings} fails here, {proposal.error}"
        method = _load(name)(state, _switched(options, name, **proposal.changes), 0)
        time = _about(method.cpu().seconds(method.rough_work(shots)))
        return (
            f"method={name!r}{settings} would sample it approximately in {time}, {proposal.error}"
        )
    return ""


def _about(seconds: float) -> str:
    return f"about {format_seconds(seconds)} on this CPU after its set-up"


def _candidates(state: State, options: Options) -> list[type[Method]]:
    methods = map(_load, METHODS)
    return [
        each
        for each in methods
        if each.is_automatic(state, options) and not each.refusal(state, options)
    ]


def _prices(
    methods: list[type[Method]], state: State, options: Options
) -> dict[type[Method], float]:
    """The work of a shot by each. A price that passes an earlier one may be only a lower bound."""
    prices: dict[type[Method], float] = {}
    for method in methods:
        least = min(prices.values(), default=math.inf)
        handicap = (priced := method(state, options, seed=0)).handicap()
        prices[method] = handicap * priced.expected_work(least / handicap)
    return prices
