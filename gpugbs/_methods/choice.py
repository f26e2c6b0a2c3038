"""Load the method that the options name, or for `auto` the cheapest exact one."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pkgutil import resolve_name

from gpugbs._errors import CapacityError
from gpugbs._methods.method import Method
from gpugbs._methods.options import Options
from gpugbs._methods.registry import METHODS
from gpugbs._states.state import State


def _load(name: str) -> type[Method]:
    return resolve_name(METHODS[name].path)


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
def with_advice(state: State, options: Options) -> Iterator[None]:
    """A refusal names any other method that would do well."""
    try:
        yield
    except CapacityError as error:
        others = (_load(name) for name in METHODS if name != options.method)
        clauses = filter(None, (each.advice(state, options) for each in others))
        error.args = ("; ".join([str(error), *clauses]),)
        raise


def _candidates(state: State, options: Options) -> list[type[Method]]:
    methods = map(_load, METHODS)
    return [
        each for each in methods if each.is_automatic(state) and not each.refusal(state, options)
    ]


def _prices(
    methods: list[type[Method]], state: State, options: Options
) -> dict[type[Method], float]:
    """The work of a shot by each. A price that passes an earlier one may be only a lower bound."""
    prices: dict[type[Method], float] = {}
    for method in methods:
        least = min(prices.values(), default=math.inf)
        prices[method] = method(state, options, seed=0).expected_work(least)
    return prices
