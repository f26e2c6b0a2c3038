"""Read .npy, .npz and MATLAB files. Sizes are checked first, and nothing is ever unpickled."""

import math
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpugbs._errors import notify
from gpugbs._memory import available_memory, format_bytes
from gpugbs._types import Array

Shape = tuple[int, ...]
_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque", "unknown")


def read(path: Path, name: str | None) -> Array | None:
    """The array, or None if the file is in none of these formats."""
    with path.open("rb") as file:
        start = file.read(128)
    reader: Callable[[Path, str | None], Array]
    if start.startswith(b"\x93NUMPY"):
        reader = _read_npy
    elif start.startswith(b"PK"):
        reader = _read_npz
    elif start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError("HDF5 files are not read; in MATLAB, save it again with the option -v7")
    elif start.startswith(b"MATLAB 5") or (path.suffix == ".mat" and b"\0\0\0" in start):
        reader = _read_mat
    elif start.startswith(b"\x80"):
        raise ValueError("it is a pickle, which is never loaded; save it with numpy.save")
    else:
        return None
    try:
        return reader(path, name)
    except ValueError:
        raise
    except Exception as error:  # the parsers raise all sorts of errors for damaged files
        raise ValueError(f"it is damaged ({type(error).__name__}: {error})") from None


def _check_size(shape: Shape, itemsize: int = 16) -> None:
    needed, available = math.prod(shape) * itemsize, available_memory()
    if needed > available:
        raise ValueError(
            f"it claims the shape {shape}, which needs {format_bytes(needed)}, "
            f"and {format_bytes(available)} is free"
        )


def _npy_header(file: IO[bytes], size: int) -> tuple[Shape, np.dtype[Any]]:
    major, _ = np.lib.format.read_magic(file)
    formats = np.lib.format
    read_header = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    claimed, held = math.prod(shape) * dtype.itemsize, size - file.tell()
    if not dtype.hasobject and not 0 <= claimed <= held:
        raise ValueError(
            f"its header claims the shape {shape}, which is {format_bytes(abs(claimed))}, "
            f"but it holds {format_bytes(held)}"
        )
    return shape, dtype


def _read_npy(path: Path, name: str | None) -> Array:
    if name is not None:
        raise ValueError(f"it holds just one array, so leave out ':{name}'")
    with path.open("rb") as file:
        shape, dtype = _npy_header(file, path.stat().st_size)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; save a numeric array")
    return np.load(path, mmap_mode="r" if math.prod(shape) else None, allow_pickle=False)


def _choose(path: Path, shapes: dict[str, Shape], name: str | None) -> str:
    """The array that is meant. Single numbers beside one array are taken to be notes on it."""
    listing = ", ".join(f"{key} {shape}" for key, shape in shapes.items())
    if not shapes:
        raise ValueError("it holds no array of numbers")
    if name is not None:
        if name not in shapes:
            raise ValueError(f"it has no array of numbers named {name!r}, only {listing}")
        return name
    arrays = [key for key, shape in shapes.items() if math.prod(shape) > 1] or list(shapes)
    if len(arrays) > 1:
        raise ValueError(
            f"it holds several arrays: {listing}. Choose one, as in {path}:{arrays[0]}"
        )
    if len(shapes) > 1:
        notify(f"{path}: using {arrays[0]}, its only array with several entries")
    return arrays[0]


def _dense(matrix: Any) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix
    _check_size(matrix.shape)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # bad indices would write outside the array
    return matrix.toarray()


def _read_npz(path: Path, name: str | None) -> Array:
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            raise ValueError("it is a spreadsheet; save the sheet as CSV")
        headers = {}
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.filename[:-4]] = _npy_header(file, member.file_size)
    if name is None and {"format", "shape", "data"} <= headers.keys():
        from scipy.sparse import load_npz

        for shape, dtype in headers.values():
            _check_size(shape, dtype.itemsize)
        return _dense(load_npz(path))
    shapes = {key: shape for key, (shape, dtype) in headers.items() if dtype.kind in "biufc"}
    if not shapes and any(dtype.hasobject for _, dtype in headers.values()):
        raise ValueError("it holds pickled objects, which are never loaded; save a numeric array")
    key = _choose(path, shapes, name)
    _check_size(shapes[key], headers[key][1].itemsize)
    with np.load(path, allow_pickle=False) as arrays:
        return arrays[key]


def _read_mat(path: Path, name: str | None) -> Array:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        listed = whosmat(file)
        shapes = {key: shape for key, shape, kind in listed if kind not in _NOT_NUMBERS}
        key = _choose(path, shapes, name)
        _check_size(shapes[key])
        return _dense(loadmat(file, variable_names=[key])[key])
