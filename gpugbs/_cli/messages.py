"""Print messages on stderr, and say which flag stands for each argument of the library."""

import sys
from argparse import Namespace

from gpugbs._core.option import plain
from gpugbs._methods.options import all_options

_RENAMED = {"cov": "covariance", "adjacency": "graph"}  # arguments whose flags have other names


def flag_for(name: str) -> str:
    """Return the flag for an argument's Python name, such as "--max-photons" for "max_photons"."""
    return "--" + _RENAMED.get(name, name).replace("_", "-")


def flags_of(arguments: Namespace) -> dict[str, str]:
    """Return the flag of each argument that a message of this command may name.

    `arguments` is the parsed command line. The options of a sampling run, `all_options`, are
    included even if this command lacks them, since its messages may advise the user to sample with
    one.
    """
    # `plain` replaces an option that is an object, the detector, by the simple options that make it
    # up.
    names = [*vars(arguments), *_RENAMED, *(option.name for option in plain(all_options()))]
    return {name: flag_for(name) for name in names}


def say(message: object) -> None:
    print(f"gpugbs: {message}", file=sys.stderr, flush=True)
