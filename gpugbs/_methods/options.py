"""The table of a run's options. The measurement and the methods bring their own."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from gpugbs import _checks
from gpugbs._errors import Function
from gpugbs._measurement.conditions import CONDITIONS
from gpugbs._measurement.measurement import Measurement, measurement_options
from gpugbs._methods.registry import METHODS
from gpugbs._option import Option
from gpugbs._types import COMPLEX_TYPES

_PRECISION = Option("precision", "single is faster", "double", choices=COMPLEX_TYPES)
_DEVICES = "auto, cpu, cuda, cuda:1 or cuda:0,1"
_THREADS = "CPU threads for each process (default: all cores)"
_MEMORY = "the most bytes for a shot on each device (default: what is free); larger ones are split"
DEVICE = Option("device", _DEVICES, "auto", _checks.device, metavar="NAME", is_recorded=False)
MEMORY = Option("memory", _MEMORY, check=_checks.memory, metavar="8GiB", is_recorded=False)


def method_options() -> list[Option]:
    approximate = " or ".join(name for name, entry in METHODS.items() if entry.is_approximate)
    choice = f"auto takes the fastest exact one, so never {approximate}"
    return [
        Option("method", choice, "auto", choices=("auto", *METHODS)),
        *(parameter for entry in METHODS.values() for parameter in entry.parameters),
        _PRECISION,
        DEVICE,
        Option("threads", _THREADS, check=_checks.optional_positive, is_recorded=False),
        MEMORY,
    ]


def all_options() -> list[Option]:
    return measurement_options() + method_options()


def with_defaults(table: list[Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """A clean value for each option of the table."""
    if unknown := given.keys() - {option.name for option in table}:
        raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
    return {each.name: each.checked(given.get(each.name, each.default)) for each in table}


def _listed(option: Option) -> str:
    return f" (one of {', '.join(option.choices)})" if option.choices else ""


def takes(table: list[Option]) -> Callable[[Function], Function]:
    """Spell out a function's `**options` for `help`: in its signature, and at {options}."""

    def describe(function: Any) -> Any:
        signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        *own, _ = signature.parameters.values()
        own += [inspect.Parameter(each.name, kind, default=each.default) for each in table]
        function.__signature__ = signature.replace(parameters=own)
        lines = "\n    ".join(f"{each.name}: {each.help}{_listed(each)}." for each in table)
        function.__doc__ = (inspect.getdoc(function) or "").replace("{options}", lines)
        return function

    return describe


class Options:
    """The checked value of every option, as an attribute of its name."""

    def __init__(self, **given: Any) -> None:
        self.values = with_defaults(all_options(), given)
        for name, entry in METHODS.items():
            for option in entry.parameters:
                if name == self.values["method"] and self.values[option.name] is None:
                    self.values[option.name] = option.implied
                elif name != self.values["method"] and self.values[option.name] != option.default:
                    given_as = f"{option.name}={self.values[option.name]}"
                    remark = ", which is approximate" * entry.is_approximate
                    raise ValueError(f"{given_as} needs method={name!r}{remark}")
        vars(self).update(self.values)
        self.measurement = Measurement.of(self.values)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def replace(self, **changes: Any) -> "Options":
        return Options(**self.values | changes)

    def unconditioned(self) -> "Options":
        return self.replace(
            **{each.name: each.default for kind in CONDITIONS for each in kind.options}
        )

    def recorded(self) -> dict[str, Any]:
        """Those that decide the samples."""
        record: dict[str, Any] = {}
        for each in (each for each in all_options() if each.is_recorded):
            value = self.values[each.name]
            record |= each.parts.split(value) if each.parts else {each.name: value}
        return record
