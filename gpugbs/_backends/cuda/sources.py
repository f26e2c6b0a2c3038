"""The kernels' text, and their signatures as that text declares them."""

import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel holds the kernels inside the package, and a checkout beside it.
FOLDER = _PACKAGE / "_kernels" if (_PACKAGE / "_kernels").is_dir() else _PACKAGE.parent / "kernels"

_REAL = {"double": "double", "single": "float"}
_DTYPES = {"int": "i4", "long long": "i8", "mask": "u8", "double": "f8", "cdouble": "c16"}
_DECLARATION = re.compile(
    r'extern "C" __global__ void (?:__launch_bounds__\([\d, ]+\) )?(\w+)\(([^)]*)'
)


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype[Any]
    is_pointer: bool


def _read(name: str) -> str:
    return (FOLDER / name).read_text(encoding="utf-8")


@cache
def source(file: str, precision: str) -> str:
    """One file with its headers inlined, since CuPy's cache would miss an edited header."""
    text = re.sub(r'#include "(.+)"', lambda match: _read(match[1]), _read(file))
    # Only comments hold other characters, and CuPy writes the text in the locale's encoding.
    return f"#define REAL {_REAL[precision]}\n" + text.encode("ascii", "ignore").decode()


@cache
def _declarations() -> dict[str, tuple[str, str]]:
    files = sorted(path.name for path in FOLDER.glob("*.cu"))
    return {
        name: (file, parameters)
        for file in files
        for name, parameters in _DECLARATION.findall(_read(file))
    }


def kernel_files() -> dict[str, str]:
    """The file of each kernel."""
    return {name: file for name, (file, _) in _declarations().items()}


@cache
def signature(kernel: str, precision: str) -> tuple[Parameter, ...]:
    dtypes = _DTYPES | {"cplx": "c16" if precision == "double" else "c8"}
    parameters = []
    for text in _declarations()[kernel][1].split(","):
        *words, name = text.replace("const ", "").replace("*", " ").split()
        parameters.append(Parameter(name, np.dtype(dtypes[" ".join(words)]), "*" in text))
    return tuple(parameters)
