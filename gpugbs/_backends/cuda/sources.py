"""Read the kernels' source text, and parse the parameters, structs and constants that it declares.

The host thus needs no second copy of any layout or constant. In the other direction, `source` adds
Python's constants to the text that is compiled. The parser is a few regular expressions, so a
struct that the host uses must hold only plain declarations, without methods or initial values.
"""

import re
from collections import ChainMap
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends import tasks
from gpugbs._core import random

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel holds the kernels inside the package, and a checkout beside it.
FOLDER = _PACKAGE / "_kernels" if (_PACKAGE / "_kernels").is_dir() else _PACKAGE.parent / "kernels"

# The numpy type of each type of number in the kernels. `byte`, `mask` and `cdouble` are their own
# names for 8 bits, 64 bits and a complex double. `real` and `cplx` have the job's precision.
_SIGNED = {"short": "i2", "int": "i4", "long long": "i8"}
_UNSIGNED = {"byte": "u1", "unsigned": "u4", "mask": "u8"}
_NUMBERS = _SIGNED | _UNSIGNED | {"float": "f4", "double": "f8", "cdouble": "c16"}
_PRECISIONS = {"double": {"real": "f8", "cplx": "c16"}, "single": {"real": "f4", "cplx": "c8"}}
# The C++ type and the literal's suffix for a Python constant. Any other constant is an int.
_CONSTANT_TYPES = {float: ("double", ""), np.uint64: ("unsigned long long", "ULL")}
# This matches a kernel's name and its list of parameters.
_KERNEL = re.compile(r'extern "C" __global__ void (?:__launch_bounds__\([^)]+\) )?(\w+)\(([^)]*)')
# This matches a declaration's type, its star if it is a pointer, and the names that it declares.
_DECLARATION = re.compile(r"\s*(?:const )?(long long|\w+)(\*?) (.+)", re.DOTALL)


class Field(NamedTuple):
    """One member of a struct, or one parameter of a kernel."""

    name: str
    dtype: np.dtype[Any]  # for a pointer, the type of its elements; structs count as bytes
    is_pointer: bool


class Parameter(NamedTuple):
    """A kernel's parameter. A number or a pointer is laid out like a struct with that one field."""

    fields: tuple[Field, ...]
    layout: np.dtype[Any]


def _names(pattern: str) -> list[str]:
    """List the matching files of all families, by the names that an #include gives them.

    A *family* is one of the folders in FOLDER, such as flights/.
    """
    return sorted(path.relative_to(FOLDER).as_posix() for path in FOLDER.glob(f"*/{pattern}"))


@cache
def _read(name: str) -> str:
    """Return a file's text without its comments."""
    return re.sub("//.*", "", (FOLDER / name).read_text(encoding="utf-8"))


@cache
def source(file: str, precision: str) -> str:
    """Return the text to compile for one file of kernels, in this precision.

    Its headers are inlined, since CuPy's cache would not notice that one was edited. The comments
    are left out, since CuPy writes the text in the locale's encoding, which may lack their symbols.

    `file` is a name such as "flights/flights.cu". Only its own includes are followed, so it must
    list every header itself.
    """
    text = re.sub(r'#include "(.+)"', lambda match: _read(match[1]), _read(file))
    # The kernels build their types `real` and `cplx` from the macro REAL.
    real = "double" if precision == "double" else "float"
    return f"#define REAL {real}\n{''.join(_shared_constants(text))}{text}"


def _shared_constants(text: str) -> Iterator[str]:
    """Declare in C++ each constant of `tasks/` or `_core/random.py` that the text uses.

    Any word in capitals counts as a use, even one in code that the preprocessor leaves out. So the
    declarations are marked as possibly unused.
    """
    # `tasks/` describes the computations that the CPU and the GPU both do, and `_core/random.py`
    # the random numbers. Their constants are thus written only once, in Python.
    modules = [f"{tasks.__name__}.{each.name}" for each in iter_modules(tasks.__path__)]
    known = ChainMap(vars(random), *(vars(import_module(module)) for module in modules))
    for name in sorted(known.keys() & re.findall(r"\b[A-Z][A-Z_]+\b", text)):
        kind, suffix = _CONSTANT_TYPES.get(type(known[name]), ("int", ""))
        yield f"[[maybe_unused]] constexpr {kind} {name} = {known[name]}{suffix};\n"


@cache
def _all_text() -> str:
    """Return the text of all .cu and .cuh files, in which constants and structs are looked up."""
    return "".join(map(_read, _names("*.cu*")))


@cache
def kernel_files() -> dict[str, str]:
    """Return the name of the file that defines each kernel, by the kernel's name."""
    files = _names("*.cu")
    return {name: file for file in files for name, _ in _KERNEL.findall(_read(file))}


@cache
def constant(name: str) -> int:
    """Return a `constexpr int` of the kernels. It must be written there as a plain number.

    Exactly one file may declare the name.
    """
    (value,) = re.findall(rf"constexpr int [^;]*\b{name} = (\d+)", _all_text())
    return int(value)


def _fields(declaration: str, precision: str) -> list[Field]:
    """Parse one declaration, which may have several names and arrays, such as `int a, b[SIZE]`."""
    ((kind, star, names),) = _DECLARATION.findall(declaration)
    number = (_NUMBERS | _PRECISIONS[precision]).get(kind)
    # A pointer to anything but numbers points to bytes, and any other type is a struct.
    dtype = np.dtype(number or "u1") if number or star else struct(kind, precision)
    return [
        # An array's size must be the name of a constant.
        Field(name, np.dtype((dtype, (constant(size),))) if size else dtype, bool(star))
        for name, size in re.findall(r"(\w+)(?:\[(\w+)\])?", names)
    ]


def _members(name: str, precision: str) -> list[Field]:
    """Return the fields of the struct with this name."""
    (body,) = re.findall(rf"struct (?:alignas\(\d+\) )?{name} {{(.*?);\s*}};", _all_text(), re.S)
    return [field for line in body.split(";") for field in _fields(line, precision)]


def _layout(fields: list[Field]) -> np.dtype[Any]:
    """Return the record type that lays out these fields as C++ does. A pointer takes 64 bits.

    This ignores `alignas`, which the kernels' complex types have too. So a member with it must lie
    where it needs no padding, and a caller that needs such a struct's size must round that up.
    """
    return np.dtype([(name, "u8" if star else dtype) for name, dtype, star in fields], align=True)


@cache
def struct(name: str, precision: str = "double") -> np.dtype[Any]:
    """Return the numpy record type of one of the kernels' structs."""
    return _layout(_members(name, precision))


@cache
def signature(kernel: str, precision: str) -> tuple[Parameter, ...]:
    """Return a kernel's parameters in their order, with each struct resolved into its fields."""
    parameters = []
    for declaration in dict(_KERNEL.findall(_read(kernel_files()[kernel])))[kernel].split(","):
        fields = _fields(declaration, precision)
        # A struct that is passed by value has its type as the declaration's first word. Only a
        # struct's numpy type has `names`.
        if fields[0].dtype.names:
            fields = _members(declaration.split()[0], precision)
        parameters.append(Parameter(tuple(fields), _layout(fields)))
    return tuple(parameters)
