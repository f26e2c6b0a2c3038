"""Write and read a saved state, which is one .npz file with the arguments that made the state.

Loading makes the state again from those arguments. It is therefore the same state to the last bit,
and a file passes every check that a user's own arguments pass. docs/states.md describes the file.
"""

import os
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from io import BytesIO
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files.binary import npy_headers
from gpugbs._files.reader import opened
from gpugbs._files.request import check_size

FORMAT_VERSION = 1
_VERSION = "gpugbs_state"  # the entry that marks a saved state, and holds its format's version
# These are the arguments that describe an interferometer's sources of light.
_SOURCES = ("two_mode", "light", "thermalisation", "indistinguishability")
# The entries of each kind of state. An argument that was None is stored as an empty array. The
# first three kinds have the arguments of the constructors of `GaussianState`. A "combined" state is
# `count` independent states side by side, and a "reduced" one keeps these `modes` of another.
_ENTRIES = {
    "interferometer": ("matrix", "squeezing", "transmission", "displacement", *_SOURCES),
    "covariance": ("cov", "mean", "hbar"),
    "graph": ("adjacency", "transmission", "mean_photons", "mean_clicks", "scale"),
    "combined": ("count",),
    "reduced": ("modes",),
}
# These are the arguments of the `Detector` that is saved with the state: its number of pixels, its
# largest count and its mean false counts. Every file has them, under names that begin "detector/".
_DETECTOR = ("pixels", "max_count", "dark_counts")


class Recipe(NamedTuple):
    """How a state was made: by which constructor, with which arguments and from which states."""

    kind: str  # a key of _ENTRIES
    arguments: Mapping[str, Any]
    # These are the recipes of the states that a combined or reduced state was made from.
    parts: tuple["Recipe", ...] = ()


def write(path: str | os.PathLike[str], recipe: Recipe, detector: Mapping[str, Any]) -> None:
    """Write a state and its detector's fields. A crash or a full disk leaves an older file intact.

    The data go to a temporary file in the same folder, which is forced to disk and then renamed in
    one step. Its random name keeps two writers apart.
    """
    target = Path(os.path.realpath(path))  # a link keeps pointing to the file
    temporary = target.with_name(f".gpugbs-{secrets.token_hex(8)}.tmp")
    values = {_VERSION: FORMAT_VERSION, **dict(_entries(recipe, ""))}
    values |= {f"detector/{name}": detector[name] for name in _DETECTOR}
    entries: dict[str, Any] = {name: () if each is None else each for name, each in values.items()}
    try:
        with temporary.open("xb") as file:
            np.savez(file, **entries)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        # The error is to name the user's path, and not the temporary one.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def _entries(recipe: Recipe, prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield the names and values of a recipe. Those of its k-th part begin with "k/"."""
    yield f"{prefix}kind", recipe.kind
    for name, value in recipe.arguments.items():
        yield prefix + name, value
    for index, part in enumerate(recipe.parts):
        yield from _entries(part, f"{prefix}{index}/")


def read(path: str) -> tuple[Recipe, dict[str, Any]]:
    """Return the recipe and the detector's fields. A fault is a ValueError that names the file."""
    # `opened` opens the file or the standard input, and puts its name before any error in the
    # block.
    with opened(path) as file:
        # A zip archive is read by seeking, so a pipe is loaded first. `_recipe` and `_taken` remove
        # the entries that they use, and any that are left do not belong in the file.
        entries = _arrays(file if file.seekable() else BytesIO(file.read()))
        recipe = _recipe(entries, "")
        detector = {name: _taken(entries, f"detector/{name}") for name in _DETECTOR}
        if entries:
            raise ValueError(f"it has the entry {min(entries)!r}, which no saved state has")
        return recipe, detector


def _arrays(file: IO[bytes]) -> dict[str, Array]:
    """Return the entries of a saved state, after checking its mark, its version and its sizes."""
    foreign = "it is not a saved state, which is the .npz file that `save` or `fit` writes"
    # A .npz file is a zip archive, and every one of those begins with these letters.
    if file.read(2) != b"PK":
        raise ValueError(foreign)
    with zipfile.ZipFile(file) as archive:
        # This gives each array's shape and type by its name, without reading its data.
        headers = npy_headers(archive)
    if _VERSION not in headers:
        raise ValueError(foreign)
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        # The headers give each array's size, so one too large for the memory is refused unread.
        for shape, dtype in headers.values():
            check_size(shape, dtype.itemsize)
        if (version := _whole_number(_VERSION, arrays[_VERSION])) > FORMAT_VERSION:
            raise ValueError(f"it has format version {version}; update gpugbs")
        if pickled := [name for name, (_, dtype) in headers.items() if dtype.hasobject]:
            raise ValueError(f"its entry {pickled[0]!r} is a pickle, which is never loaded")
        return {name: arrays[name] for name in headers if name != _VERSION}


def _whole_number(name: str, value: Any) -> int:
    """Return the value of the entry `name`, which must be a single integer of at least 1."""
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iu" or value < 1:
        raise ValueError(f"its entry {name!r} must be a positive integer, not {value!s:.60}")
    return int(value)


def _taken(entries: dict[str, Array], name: str) -> Any:
    """Take an entry out of `entries`, and return it as an array, a plain value or None.

    This undoes what saving did, which turned None into an empty array, and a number or a string
    into an array without axes.
    """
    if name not in entries:
        raise ValueError(f"it lacks the entry {name!r}")
    if not (value := entries.pop(name)).size:
        return None
    return value if value.ndim else value.item()


def _recipe(entries: dict[str, Array], prefix: str) -> Recipe:
    """Take the entries of one state, whose names have this prefix, out of `entries`."""
    if (kind := str(_taken(entries, f"{prefix}kind"))) not in _ENTRIES:
        raise ValueError(f"it holds a state of the unknown kind {kind!r:.60}")
    arguments = {name: _taken(entries, prefix + name) for name in _ENTRIES[kind]}
    # This is the number of inner states: one for a reduced state, the stored number for a combined
    # one, and otherwise none. The entries of the k-th have "k/" added to the prefix.
    count = int(kind == "reduced")
    if kind == "combined":
        count = _whole_number(f"{prefix}count", arguments["count"])
    return Recipe(kind, arguments, tuple(_recipe(entries, f"{prefix}{k}/") for k in range(count)))
