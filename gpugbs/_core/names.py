"""Name an argument in a message, in the way in which the user gave it.

A Python program writes `max_photons=30`, and the command line writes `--max-photons 30`. A message
that speaks of an argument therefore gets its name from `named`, `keyword` or `setting`, and the
command line says with `spelled_as` which flags stand for which arguments.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

# The flag of each argument. It is empty in a Python program. All threads share it, since the
# threads that draw shots raise errors too.
_flags: dict[str, str] = {}


def named(argument: str) -> str:
    """Return the name of an argument, such as "max_photons" or "--max-photons"."""
    return _flags.get(argument, argument)


def keyword(argument: str) -> str:
    """Return an argument that the user might add, such as "bond=" or "--bond"."""
    return _flags.get(argument, f"{argument}=")


def setting(argument: str, value: Any) -> str:
    """Return an argument with its value, such as "method='mps'" or "--method mps"."""
    if argument not in _flags:
        return f"{argument}={value!r}" if isinstance(value, str) else f"{argument}={value}"
    # On the command line a switch stands alone, and a mapping, such as a herald, reads 0=1,5=2.
    if value is True:
        return _flags[argument]
    if isinstance(value, Mapping):
        value = ",".join(f"{key}={entry}" for key, entry in value.items())
    return f"{_flags[argument]} {value}"


@contextmanager
def spelled_as(flags: Mapping[str, str]) -> Iterator[None]:
    """Make the messages within this block name these flags in place of their arguments.

    `flags` maps an argument's name to its flag, as "max_photons" to "--max-photons". Blocks cannot
    be nested, since leaving one forgets all flags.
    """
    _flags.update(flags)
    try:
        yield
    finally:
        _flags.clear()
