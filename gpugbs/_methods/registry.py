"""The methods and their parameters, by name. It imports no method, so that --help stays quick."""

from typing import NamedTuple

from gpugbs import _checks
from gpugbs._option import Option


class Entry(NamedTuple):
    path: str  # module:class
    parameters: tuple[Option, ...] = ()  # options that only this method takes
    is_approximate: bool = False  # if so, it states its error


_BOND = Option("bond", "for mps: the largest bond size", check=_checks.optional_positive)

# `auto` prices them in this order, so those that are quick to price come first.
METHODS = {
    "clicks": Entry("gpugbs._methods.clicks.method:Clicks"),
    "pairs": Entry("gpugbs._methods.pairs:Pairs"),
    "rotation": Entry("gpugbs._methods.rotation:Rotation"),
    "marginal": Entry("gpugbs._methods.marginal:Marginal"),
    "marginal-polyspace": Entry("gpugbs._methods.marginal_polyspace:MarginalPolyspace"),
    "brute-force": Entry("gpugbs._methods.brute_force:BruteForce"),
    "mps": Entry("gpugbs._methods.mps.method:Mps", (_BOND,), is_approximate=True),
}
