"""The declaration of an option, such as `precision` or `bond`.

An option is declared once. That gives its Python keyword, its command-line flag, its entry in the
record that is saved with a run, and its name in messages.

The declarations are in `_methods/options.py`, and beside the detectors, conditions and methods that
they belong to. A *table* is any collection of options.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpugbs._core import checks


class Composition(NamedTuple):
    """How an option whose value is an object is made of *plain* options, with simple values.

    The command line and the record have those plain options in place of the object.

    For example, the option `detector` may be a `Detector`, whose plain options are the kind of
    detector, `pixels`, `max_count` and `dark_counts`.
    """

    options: tuple["Option", ...]
    join: Callable[..., Any]  # makes the object from the plain values, given as keywords
    split: Callable[[Any], dict[str, Any]]  # returns the plain values of an object, by name


@dataclass(frozen=True)
class Option:
    """One option, with its default, its check and its help text."""

    name: str
    help: str  # the text for --help and for the public functions' docstrings
    default: Any = None  # a default of False makes the flag a switch, which takes no value
    # This takes the option's name and a value. It returns the value in its standard form, or raises
    # an error. The default accepts None or an integer that is not negative.
    check: Callable[[str, Any], Any] = checks.optional_count
    choices: Collection[str] | None = None  # the allowed values, which replace `check` if given
    metavar: str = "N"  # the placeholder in --help, by which `_cli/arguments.py` picks a parser
    is_recorded: bool = True  # whether a run's record holds it, as it must if it affects samples
    # This is the default of a method's own parameter, such as `focus` for method="cavity". It
    # replaces None only when the user names that method. `default` itself stays None, so that a
    # value which was given with another method can be noticed and refused.
    implied: Any = None
    parts: Composition | None = None  # given if the value is an object

    def checked(self, value: Any) -> Any:
        """Return the value in its standard form, or raise an error that names this option."""
        if self.choices is None:
            return self.check(self.name, value)
        return checks.choice(self.name, value, self.choices)


def plain(table: Iterable[Option]) -> list[Option]:
    """Return the options as flags and records have them, with each object replaced by its parts."""
    return [part for each in table for part in (each.parts.options if each.parts else [each])]


def composed(table: Iterable[Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """Turn the values of plain options into Python keywords, by joining each object's parts.

    `given` maps the names of plain options to their values. In the result, the parts of each object
    have given way to the object, under its own option's name, and all else is unchanged. A part
    that is not given gets the default of `join`.
    """
    values = dict(given)
    for name, parts in ((each.name, each.parts) for each in table if each.parts):
        own = {part.name: values.pop(part.name) for part in parts.options if part.name in values}
        values[name] = parts.join(**own)
    return values
