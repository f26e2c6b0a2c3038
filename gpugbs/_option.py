"""An option's one declaration, which gives its keyword, its flag, its record and its messages."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpugbs import _checks


class Composition(NamedTuple):
    """An option whose value is an object has plain ones for its flags and its record."""

    options: tuple["Option", ...]
    join: Callable[..., Any]  # their values, by name → the object
    split: Callable[[Any], dict[str, Any]]


@dataclass(frozen=True)
class Option:
    name: str
    help: str  # for --help and for the docstrings
    default: Any = None  # False makes the flag a switch
    check: Callable[[str, Any], Any] = _checks.optional_count  # (name, value) → a clean value
    choices: Collection[str] | None = None  # if there are any, they replace `check`
    metavar: str = "N"  # how the flag's value looks, which also says how it is parsed
    is_recorded: bool = True  # as all are that decide the samples
    implied: Any = None  # for a method's parameter: what None means, once that method is named
    parts: Composition | None = None

    def checked(self, value: Any) -> Any:
        if self.choices is None:
            return self.check(self.name, value)
        return _checks.choice(self.name, value, self.choices)


def plain(table: Iterable[Option]) -> list[Option]:
    """The options as the flags and the record have them."""
    return [part for each in table for part in (each.parts.options if each.parts else [each])]


def composed(table: Iterable[Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords for these values of plain options."""
    values = dict(given)
    for name, parts in ((each.name, each.parts) for each in table if each.parts):
        own = {part.name: values.pop(part.name) for part in parts.options if part.name in values}
        values[name] = parts.join(**own)
    return values
