"""The methods by name. They are imported on first use, so that --help stays quick."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pkgutil import resolve_name

from gpugbs import _checks
from gpugbs._errors import CapacityError
from gpugbs._methods.method import Method
from gpugbs._methods.options import Options
from gpugbs._states.state import GaussianState

# `auto` prices them in this order, so those that are quick to price come first.
_CLASSES = {
    "clicks": "clicks.method:Clicks",
    "pairs": "pairs:Pairs",
    "rotation": "rotation:Rotation",
    "marginal": "marginal:Marginal",
    "marginal-polyspace": "marginal_polyspace:MarginalPolyspace",
    "brute-force": "brute_force:BruteForce",
    "mps": "mps.method:Mps",
}
METHODS = ("auto", *_CLASSES)


def _load(name: str) -> type[Method]:
    return resolve_name(f"gpugbs._methods.{_CLASSES[name]}")


def choose_method(state: GaussianState, options: Options) -> type[Method]:
    if _checks.choice("method", options.method, METHODS) == "auto":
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
def with_advice(state: GaussianState, options: Options) -> Iterator[None]:
    """A refusal names any other method that would do well."""
    try:
        yield
    except CapacityError as error:
        others = (_load(name) for name in _CLASSES if name != options.method)
        clauses = filter(None, (each.advice(state, options) for each in others))
        error.args = ("; ".join([str(error), *clauses]),)
        raise


def _candidates(state: GaussianState, options: Options) -> list[type[Method]]:
    methods = map(_load, _CLASSES)
    return [
        each for each in methods if each.is_automatic(state) and not each.refusal(state, options)
    ]


def _prices(
    methods: list[type[Method]], state: GaussianState, options: Options
) -> dict[type[Method], float]:
    """A price that passes an earlier one may be only a lower bound."""
    prices: dict[type[Method], float] = {}
    for method in methods:
        least = min(prices.values(), default=math.inf)
        prices[method] = method(state, options, seed=0).expected_work(least)
    return prices
