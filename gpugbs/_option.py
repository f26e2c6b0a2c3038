"""An option's one declaration, which gives its keyword, its flag, its record and its messages."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from gpugbs import _checks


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

    def checked(self, value: Any) -> Any:
        if self.choices is None:
            return self.check(self.name, value)
        return _checks.choice(self.name, value, self.choices)
