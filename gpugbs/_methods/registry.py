"""The list of the sampling methods and their parameters.

This module imports no method, so that --help stays quick.

The parameters belong to the approximate methods. `cavity` draws one mode in each step. It treats a
few earlier photons, the `focus`, exactly, and the others by mean fields, which it can renew just
once for each `block` of modes (docs/cavity.md). `mps` samples from a matrix product state, which
keeps at most `bond` Schmidt states at each cut between modes (docs/mps.md).

An `Option` has a name, a help text, and a `check` that returns the value or refuses it.
`optional_count` accepts None or a whole number from 0 on, and `optional_positive` None or one from
1 on. `named` writes an option's name as the user knows it, such as "focus" or "--focus".
"""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

from gpugbs._backends.tasks.cavity import MAX_FOCUS
from gpugbs._backends.tasks.cavity_blocks import BLOCKS
from gpugbs._core import checks
from gpugbs._core.names import named
from gpugbs._core.option import Option


class Entry(NamedTuple):
    """Where a method's class is, and what must be known of it before it is imported."""

    path: str  # module:class
    parameters: tuple[Option, ...] = ()  # options that only this method takes
    is_approximate: bool = False  # if so, it states its error
    # Keywords for the class, by which a test or a benchmark can overrule the method's own choices.
    arguments: Mapping[str, Any] = {}


def _check_focus(name: str, value: Any) -> int | None:
    """Return the focus as an int, or None if it is not set. `name` is the option's, for errors.

    The time of a step doubles with each photon in the focus, and the back ends take at most
    MAX_FOCUS.
    """
    if (focus := checks.optional_count(name, value)) is not None and focus > MAX_FOCUS:
        raise ValueError(f"{named(name)} must be at most {MAX_FOCUS}, not {focus}")
    return focus


def _check_block(name: str, value: Any) -> int | None:
    """Return the block's size as an int, or None if it is not set. It must be one of BLOCKS."""
    if value is not None and not (isinstance(value, Integral) and value in BLOCKS):
        raise ValueError(f"{named(name)} must be {_BLOCK_SIZES}, not {value!r}")
    return checks.optional_count(name, value)


_BLOCK_SIZES = "{}, {} or {}".format(*BLOCKS)
_BLOCK_HELP = (
    f"for cavity: renew the fields once for {_BLOCK_SIZES} modes, which is much faster on a GPU "
    "for thousands of modes (default: at every mode)"
)
_BLOCK = Option("block", _BLOCK_HELP, check=_check_block)
_FOCUS_HELP = f"for cavity: how many photons are treated exactly, 0 to {MAX_FOCUS} (default 4)"
# `implied` is the value that the option takes if its method is named and it is left out.
_FOCUS = Option("focus", _FOCUS_HELP, check=_check_focus, implied=4)
_BOND = Option("bond", "for mps: the largest bond size", check=checks.optional_positive)

METHODS = {
    "clicks": Entry("gpugbs._methods.clicks.method:Clicks"),
    "chain": Entry("gpugbs._methods.chain.method:Chain"),
    "herald-list": Entry("gpugbs._methods.herald_list.method:HeraldList"),
    "pairs": Entry("gpugbs._methods.pairs:Pairs"),
    "rotation": Entry("gpugbs._methods.rotation:Rotation"),
    "marginal": Entry("gpugbs._methods.marginal:Marginal"),
    "marginal-polyspace": Entry("gpugbs._methods.marginal_polyspace:MarginalPolyspace"),
    "brute-force": Entry("gpugbs._methods.brute_force:BruteForce"),
    "cavity": Entry(
        "gpugbs._methods.cavity.method:CavityMethod", (_FOCUS, _BLOCK), is_approximate=True
    ),
    "mps": Entry("gpugbs._methods.mps.method:Mps", (_BOND,), is_approximate=True),
}
