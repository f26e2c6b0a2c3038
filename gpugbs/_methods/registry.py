"""The methods by name. They are imported on first use, so that --help stays quick."""

from pkgutil import resolve_name

from gpugbs import _checks
from gpugbs._methods.method import Method
from gpugbs._methods.options import Options
from gpugbs._states.state import GaussianState

# `auto` takes the first that is automatic and does not refuse.
_CLASSES = {
    "pairs": "pairs:Pairs",
    "rotation": "rotation.method:Rotation",
    "marginal": "marginal:Marginal",
    "marginal-polyspace": "marginal_polyspace:MarginalPolyspace",
    "brute-force": "brute_force:BruteForce",
}
METHODS = ("auto", *_CLASSES)


def _load(name: str) -> type[Method]:
    return resolve_name(f"gpugbs._methods.{_CLASSES[name]}")


def choose_method(state: GaussianState, options: Options) -> type[Method]:
    if _checks.choice("method", options.method, METHODS) == "auto":
        methods = map(_load, _CLASSES)
        return next(each for each in methods if each.automatic and not each.refusal(state, options))
    method = _load(options.method)
    if refusal := method.refusal(state, options):
        raise ValueError(f"method={method.name!r} {refusal}")
    return method
