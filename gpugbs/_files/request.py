"""What a file should hold, and what is noticed while reading it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from gpugbs._memory import available_memory
from gpugbs._types import Array
from gpugbs._units import format_bytes

Shape: TypeAlias = tuple[int, ...]
_LISTED = 12  # arrays that a message names


@dataclass(frozen=True)
class Expected:
    kind: Literal["transfer", "square", "graph", "vector", "samples"]
    length: int | None = None  # a vector's entries, or the modes of samples
    part: Literal["real", "imaginary"] | None = None  # if it is one half of a complex matrix
    order: str = "xxpp"  # of quadratures
    header: bool | None = None  # --header or --no-header
    header_is_for_it: bool = True  # if not, those flags only settle what would be refused
    drops_doubtful_shot: bool = False  # leave out a first row that could be a header

    def confirms(self, shape: Shape) -> bool:
        """Whether one more row would spoil this shape, so that none can be missing."""
        if self.kind == "vector":
            return math.prod(shape) == self.length
        return self.kind != "samples" and shape[0] == shape[-1]


@dataclass
class Request:
    """The reading of one file. Its notes become one notice, if it succeeds."""

    path: str
    name: str | None  # of one array among several
    expected: Expected
    notes: list[str] = field(default_factory=list)

    def refuse_a_name(self) -> None:
        if self.name is not None:
            raise ValueError(f"it holds just one array, so leave out ':{self.name}'")

    def choose(self, shapes: Mapping[str, Shape]) -> str:
        """The array that is meant. Single numbers beside one array are taken to be notes on it."""
        listing = ", ".join([f"{key} {shape}" for key, shape in shapes.items()][:_LISTED])
        listing += ", …" * (len(shapes) > _LISTED)
        if not shapes:
            raise ValueError("it holds no array of numbers")
        if self.name is not None and self.name in shapes:
            return self.name
        if self.name is not None:
            fields = [key for key in shapes if key.endswith(f".{self.name}")]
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
        return arrays[self.choose({key: array.shape for key, array in arrays.items()})]


def check_size(shape: Shape, itemsize: int = 16) -> None:
    needed, available = math.prod(shape) * itemsize, available_memory()
    if needed > available:
        raise ValueError(
            f"it claims the shape {shape}, which needs {format_bytes(needed)}, "
            f"and {format_bytes(available)} is free"
        )


def dense(matrix: Any) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix
    check_size(matrix.shape)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # bad indices would write outside the array
    return matrix.toarray()
