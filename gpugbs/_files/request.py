"""Describe what a file should hold, and collect what is noticed while reading it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Literal, TypeAlias

import numpy as np

from gpugbs._core.memory import available_memory
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes

Shape: TypeAlias = tuple[int, ...]
COMPLEX_PARTS = [("re", "im"), ("real", "imag"), ("real", "imaginary")]  # as files name them
_LISTED = 12  # arrays that a message names


@dataclass(frozen=True)
class Expected:
    """What the command line knows about a file before it is read.

    The kind "transfer" is a matrix that may be rectangular, as a transfer matrix may.
    """

    kind: Literal["transfer", "square", "graph", "vector", "samples"]
    length: int | None = None  # a vector's entries, or the modes of samples
    part: Literal["real", "imaginary"] | None = None  # if it is one half of a complex matrix
    order: str = "xxpp"  # of quadratures
    header: bool | None = None  # --header or --no-header
    # Whether those flags are meant for this file. If not, they only settle what would be refused.
    header_is_for_it: bool = True
    drops_doubtful_shot: bool = False  # leave out a first row that could be a header
    is_histogram: bool = False  # a vector, whose file may have a first column that numbers its bins

    def confirms(self, shape: Shape) -> bool:
        """Return whether one more row would spoil this shape, so that none can be missing."""
        if self.kind == "vector":
            return math.prod(shape) == self.length
        return self.kind != "samples" and shape[0] == shape[-1]


@dataclass
class Request:
    """The reading of one file. If it succeeds, its notes become one notice."""

    path: str
    name: str | None  # of one array among several
    expected: Expected
    notes: list[str] = field(default_factory=list)

    def refuse_a_name(self) -> None:
        """Refuse FILE:NAME, for a format that holds just one array."""
        if self.name is not None:
            raise ValueError(f"it holds just one array, so leave out ':{self.name}'")

    def choose(self, shapes: Mapping[str, Shape]) -> str:
        """Return the name of the array that is meant. Single numbers beside it do not count."""
        listing = ", ".join([f"{key} {shape}" for key, shape in shapes.items()][:_LISTED])
        listing += ", …" * (len(shapes) > _LISTED)
        if not shapes:
            raise ValueError("it holds no array of numbers")
        if self.name is not None and self.name in shapes:
            return self.name
        if self.name is not None:
            endings = (f".{self.name}", f"/{self.name}")
            fields = [key for key in shapes if key.endswith(endings) or f"/{key}" == self.name]
            if len(fields) != 1:
                raise ValueError(f"it has no one array named {self.name!r}, but has {listing}")
            return fields[0]
        arrays = [key for key, shape in shapes.items() if math.prod(shape) > 1] or list(shapes)
        if len(arrays) > 1:
            raise ValueError(
                f"it holds several arrays: {listing}. Choose one, as in {self.path}:{arrays[0]}"
            )
        if len(shapes) > 1:
            self.notes.append(f"using {arrays[0]}, its only array with several entries")
        return arrays[0]

    def pick(self, arrays: Mapping[str, Any]) -> Any:
        """Return the array that `choose` names."""
        return arrays[self.choose({key: array.shape for key, array in arrays.items()})]


def library(name: str, what: str) -> Any:
    """Import a library of the extra `files`, or say how to install it. `what` names the format."""
    try:
        return import_module(name)
    except ImportError:
        raise ValueError(
            f"it is {what}, and reading that needs {name}; install it with "
            'pip install ".[files]" in your clone of gpugbs'
        ) from None


def check_size(shape: Shape, itemsize: int = 16) -> None:
    """Refuse an array that would not fit into the free memory, before it is allocated."""
    needed, available = math.prod(shape) * itemsize, available_memory()
    if needed > available:
        raise ValueError(
            f"it claims the shape {shape}, which needs {format_bytes(needed)}, "
            f"and {format_bytes(available)} is free"
        )


def dense(matrix: Any) -> Array:
    """Return a numpy array or a sparse matrix of scipy's as a numpy array."""
    if isinstance(matrix, np.ndarray):
        return matrix
    check_size(matrix.shape)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # bad indices would write outside the array
    return matrix.toarray()
