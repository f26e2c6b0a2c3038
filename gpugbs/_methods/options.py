"""The options of a run, with their defaults and checks.

Each is declared once, as an `Option`. The measurement and the methods declare their own, and this
module joins them into the table that gives the keywords, the flags and a run's record.

`_core/option.py` explains the fields of an `Option`. Its positional arguments are the name, the
help text, the default and the check. An option that only says where to compute does not decide the
samples, so it is left out of the record, by `is_recorded=False`.

A run's *record* is the description that is kept with its samples. `METHODS` maps each method's name
to an entry, whose `parameters` are the options that only this method takes. Each class in
`CONDITIONS`, such as a fixed total of photons, likewise lists its `options`. For a message, `named`
gives an option's name as the user wrote it, and `setting` adds the value, as focus=4 or --focus 4.
"""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from gpugbs._core import checks
from gpugbs._core.errors import Function
from gpugbs._core.names import named, setting
from gpugbs._core.option import Option
from gpugbs._core.types import COMPLEX_TYPES
from gpugbs._measurement.conditions import CONDITIONS
from gpugbs._measurement.measurement import Measurement, measurement_options
from gpugbs._methods.registry import METHODS


def _integer_type(name: str, value: Any) -> str:
    """Return the name of an integer type that is given in any way that numpy understands."""
    # numpy parses some strings as Python, so a malformed one can raise a SyntaxError.
    with suppress(TypeError, ValueError, SyntaxError):
        if (dtype := np.dtype(value)).kind in "iu" and dtype.isnative:
            return dtype.name
    raise ValueError(
        f"{named(name)} must be an integer type, such as uint8 or int32, not {value!r}"
    )


_DTYPE = Option(
    "dtype", "the samples' integer type, such as uint8", "int32", _integer_type, metavar="TYPE"
)
# The keys of COMPLEX_TYPES are "double" and "single".
_PRECISION = Option(
    "precision", "the floating-point precision; single is faster", "double", choices=COMPLEX_TYPES
)
_DEVICES = "where to compute: auto, cpu, cuda, cuda:1 or cuda:0,1"
_THREADS = "CPU threads for each process (default: all cores)"
_MEMORY = "the most bytes for a shot on each device (default: what is free); larger ones are split"
DEVICE = Option("device", _DEVICES, "auto", checks.device, metavar="NAME", is_recorded=False)
MEMORY = Option("memory", _MEMORY, check=checks.memory, metavar="8GiB", is_recorded=False)


def method_options() -> list[Option]:
    """Return the options that say how and where to sample, as opposed to what is measured."""
    approximate = " or ".join(name for name, entry in METHODS.items() if entry.is_approximate)
    choice = f"the algorithm; auto takes the fastest exact one, so never {approximate}"
    return [
        Option("method", choice, "auto", choices=("auto", *METHODS)),
        *(parameter for entry in METHODS.values() for parameter in entry.parameters),
        _PRECISION,
        _DTYPE,
        DEVICE,
        Option("threads", _THREADS, check=checks.optional_positive, is_recorded=False),
        MEMORY,
    ]


def all_options() -> list[Option]:
    """Return the whole table: the conditions and the detector, and then `method_options`."""
    return measurement_options() + method_options()


def with_defaults(table: list[Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the checked value of each option in the table, or its default if none is given."""
    if unknown := given.keys() - {option.name for option in table}:
        raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
    return {each.name: each.checked(given.get(each.name, each.default)) for each in table}


def _listed(option: Option) -> str:
    """Return the option's choices as a remark for its line of help, or "" if it has none."""
    return f" (one of {', '.join(option.choices)})" if option.choices else ""


def takes(table: list[Option]) -> Callable[[Function], Function]:
    """Return a decorator that spells out a function's `**options` for `help`.

    Each option of the table joins the function's signature. If its docstring holds "{options}", a
    line of help for each option takes that place.
    """

    def describe(function: Any) -> Any:
        signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        # The last parameter is `**options` itself, which the table's keywords replace.
        *own, _ = signature.parameters.values()
        own += [inspect.Parameter(each.name, kind, default=each.default) for each in table]
        function.__signature__ = signature.replace(parameters=own)
        lines = "\n    ".join(f"{each.name}: {each.help}{_listed(each)}." for each in table)
        function.__doc__ = (inspect.getdoc(function) or "").replace("{options}", lines)
        return function

    return describe


class Options:
    """The checked value of every option, as an attribute of its name.

    `values` holds the same by name, and `measurement` joins the detector and the conditions into
    one object.
    """

    def __init__(self, **given: Any) -> None:
        self.values = with_defaults(all_options(), given)
        # A method's own parameter, such as `focus`, has the default None, which shows that the user
        # has not set it. With that method, None becomes the true default, the option's `implied`
        # value. With any other, setting the parameter is an error.
        for name, entry in METHODS.items():
            for option in entry.parameters:
                if name == self.values["method"] and self.values[option.name] is None:
                    self.values[option.name] = option.implied
                elif name != self.values["method"] and self.values[option.name] != option.default:
                    given_as = setting(option.name, self.values[option.name])
                    remark = ", which is approximate" if entry.is_approximate else ""
                    raise ValueError(f"{given_as} needs {setting('method', name)}{remark}")
        vars(self).update(self.values)
        self.measurement = Measurement.of(self.values)

    # The attributes are set at run time, so a type checker must be told to accept any name.
    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def replace(self, **changes: Any) -> "Options":
        """Return a copy with these changes, which is checked anew."""
        return Options(**self.values | changes)

    def parameters(self) -> dict[str, Any]:
        """Return the values of the parameters that belong to the named method, if they are set."""
        own = METHODS[self.method].parameters if self.method in METHODS else ()
        values = {each.name: self.values[each.name] for each in own}
        return {name: value for name, value in values.items() if value is not None}

    def for_method(self, name: str, **changes: Any) -> "Options":
        """Return the options for another method, with the parameters of all methods reset first."""
        unset = {each.name: each.default for entry in METHODS.values() for each in entry.parameters}
        return self.replace(**unset | changes, method=name)

    def unconditioned(self) -> "Options":
        """Return the same options without any condition on the shots."""
        return self.replace(
            **{each.name: each.default for kind in CONDITIONS for each in kind.options}
        )

    def recorded(self) -> dict[str, Any]:
        """Return the options that decide the samples, as plain values for a run's record."""
        record: dict[str, Any] = {}
        for each in (each for each in all_options() if each.is_recorded):
            value = self.values[each.name]
            # An option whose value is an object, such as a detector, is recorded by its plain
            # parts. `split` returns them as a dictionary of options with simple values.
            record |= each.parts.split(value) if each.parts else {each.name: value}
        return record
