"""Describe what a file should hold, and collect what is noticed while reading it.

An error's message speaks of the file as "it", since `reader.py` puts the path in front.
"""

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
# These are the pairs of names that files give to the real and the imaginary part of a number.
COMPLEX_PARTS = [("re", "im"), ("real", "imag"), ("real", "imaginary")]
# A message names at most so many arrays, which is chosen to keep it short.
_LISTED = 12


@dataclass(frozen=True)
class Expected:
    """What the command line knows about a file before it is read.

    The kind "transfer" is a matrix that may be rectangular, as an interferometer's transfer matrix
    may. A "graph" is a square adjacency matrix, which may be given as a list of edges, and
    "samples" has a row of counts for each shot. The readers in `text/` use the other fields to tell
    data from headers and labels, and to refuse a file whose labels contradict them.
    """

    kind: Literal["transfer", "square", "graph", "vector", "samples"]
    length: int | None = None  # a vector's entries, or the modes of samples
    part: Literal["real", "imaginary"] | None = None  # if it is one half of a complex matrix
    # This is the order of the quadratures that --order states: all x and then all p, or "xpxp".
    order: str = "xxpp"
    # This is True for --header, False for --no-header, and None if the reader must judge by itself
    # whether the first row is a header.
    header: bool | None = None
    # Those flags are meant for just one of a command's files (`_cli/inputs.py`), and this says
    # whether it is this one. If not, they only settle what would otherwise be refused as doubtful.
    header_is_for_it: bool = True
    # This leaves out a first shot that could be a header, like 0, 1, 2, …. It suits samples that
    # are to be judged statistically, where one shot fewer does no harm.
    drops_doubtful_shot: bool = False
    is_histogram: bool = False  # a vector, whose file may have a first column that numbers its bins

    def confirms(self, shape: Shape) -> bool:
        """Return whether one more row would spoil this shape, so that none can be missing.

        A reader of text asks this when it doubts whether a line or column that it left out was
        data. A vector is confirmed by its expected length, and a matrix by being square. For the
        kind "transfer" that is only a hint, since it may be rectangular. Samples can have any
        number of rows, so they are never confirmed.
        """
        if self.kind == "vector":
            return math.prod(shape) == self.length
        return self.kind != "samples" and shape[0] == shape[-1]


@dataclass
class Request:
    """The job of reading one file.

    The user writes FILE, or FILE:NAME for one array among several. Readers add to `notes` whatever
    they skipped or assumed. If the file is read successfully, the notes become one warning.
    """

    path: str
    name: str | None  # of one array among several
    expected: Expected
    notes: list[str] = field(default_factory=list)

    def refuse_a_name(self) -> None:
        """Refuse FILE:NAME, for a format that holds just one array."""
        if self.name is not None:
            raise ValueError(f"it holds just one array, so leave out ':{self.name}'")

    def choose(self, shapes: Mapping[str, Shape]) -> str:
        """Return the name of the array that is meant, given the shape of each array in the file.

        The user's name may be a whole name. Failing that, it may be the end of just one, as "T" is
        of the struct's field "data.T" or of the HDF5 path "run/T", or a whole path with a slash in
        front. If the user gave no name, the file must have just one array. Single numbers beside it
        do not count.
        """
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
    """Import an optional library, or say how to install it. `what` names the format.

    These libraries come with the package's extra `files`.
    """
    try:
        return import_module(name)
    except ImportError:
        raise ValueError(
            f"it is {what}, and reading that needs {name}; install it with "
            'pip install ".[files]" in your clone of gpugbs'
        ) from None


def check_size(shape: Shape, itemsize: int = 16) -> None:
    """Refuse an array that would not fit into the free memory, before it is allocated.

    `itemsize` is the bytes of one entry. The default is that of complex128, for a caller that does
    not know the type.
    """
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
    # scipy's compressed formats, such as CSR, have this method, which raises if they are invalid.
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # bad indices would write outside the array
    return matrix.toarray()
