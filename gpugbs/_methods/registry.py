"""The methods by name. They are imported on first use, so that --help stays quick."""

import math
from pkgutil import resolve_name

from gpugbs import _checks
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
}
METHODS = ("auto", *_CLASSES)


def _load(name: str) -> type[Method]:
    return resolve_name(f"gpugbs._methods.{_CLASSES[name]}")


def choose_method(state: GaussianState, options: Options) -> type[Method]:
    if _checks.choice("method", options.method, METHODS) == "auto":
        methods = [each for each in map(_load, _CLASSES) if each.is_automatic(state)]
        return _cheapest(
            [each for each in methods if not each.refusal(state, options)], state, options
        )
    method = _load(options.method)
    if refusal := method.refusal(state, options):
        raise ValueError(f"method={method.name!r} {refusal}")
    return method


def _cheapest(methods: list[type[Method]], state: GaussianState, options: Options) -> type[Method]:
    best, least = methods[-1], math.inf
    for method in methods if len(methods) > 1 else []:
        if (work := method(state, options, seed=0).expected_work(least)) < least:
            best, least = method, work
    return best
