"""Load the method that the options name, or for `auto` the cheapest exact one."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pkgutil import resolve_name
from typing import Any

from gpugbs._background import time_limit
from gpugbs._errors import CapacityError
from gpugbs._methods.method import Method
from gpugbs._methods.options import Options
from gpugbs._methods.registry import METHODS
from gpugbs._probabilities.rough import rough_acceptance
from gpugbs._states.state import State
from gpugbs._units import DAY, format_seconds

_ADVICE_SECONDS = 30.0  # for each method; enough to compile it
_RAREST_ADVISED = 1e-3  # an approximate method waits for a condition, and its error grows with that


_class_at = cache(resolve_name)


def _load(name: str) -> type[Method]:
    return _class_at(METHODS[name].path)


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
    """A refusal names any other method that would do well, with its time."""
    try:
        yield
    except CapacityError as error:
        clauses = [_exact_advice(state, options, shots)]
        if not (clauses[0] or state.unstated):
            names = (name for name, entry in METHODS.items() if entry.is_approximate)
            clauses = [
                _advice(each, state, options, shots) for each in names if each != options.method
            ]
        error.args = ("; ".join([str(error), *filter(None, clauses)]),)
        raise


def _switched(options: Options, name: str, **changes: Any) -> Options:
    unset = {each.name: each.default for entry in METHODS.values() for each in entry.parameters}
    return options.replace(**unset | changes, method=name)


def _exact_advice(state: State, options: Options, shots: int) -> str:
    """Where a method was named, `auto` may know a better one."""
    if options.method == "auto":
        return ""
    with suppress(CapacityError, TimeoutError, ValueError), time_limit(_ADVICE_SECONDS):
        kind = choose_method(state, free := _switched(options, "auto"))
        if kind.name != options.method:
            method = kind(state, free, 0)
            method.check(method.cpu(), method.cost(0, shots), quickly=True)
            if (seconds := method.cpu().seconds(method.rough_work(shots))) < DAY:
                return f"method='auto' would sample it exactly in {_about(seconds)}"
    return ""


def _advice(name: str, state: State, options: Options, shots: int) -> str:
    with suppress(CapacityError, TimeoutError), time_limit(_ADVICE_SECONDS):
        is_rare = rough_acceptance(state, options.measurement) < _RAREST_ADVISED
        if is_rare or not (proposal := _load(name).proposal(state, options)):
            return ""
        method = _load(name)(state, _switched(options, name, **proposal.changes), 0)
        time = _about(method.cpu().seconds(method.rough_work(shots)))
        settings = "".join(f" with {key}={value}" for key, value in proposal.changes.items())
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
