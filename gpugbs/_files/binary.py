"""Recognise binary files, and read those of numpy and of MATLAB up to -v7.

An array's size is checked before it is loaded, unless it lies in a MATLAB struct, whose contents
cannot be listed beforehand. Nothing is ever unpickled.

A reader takes the open file and a `Request` (`request.py`), which holds the file's path, the
array's name if the user gave one, and notes for the user. `check_size` refuses an array that would
not fit in memory, and `dense` expands a sparse matrix. A fault is a ValueError that speaks of the
file as "it", since `reader.py` puts the path in front. numpy's kinds "biufc" are its types of
numbers: bool, signed, unsigned, float and complex.

The user names an array by writing FILE:NAME. `request.refuse_a_name` refuses that for a format with
just one array. `request.choose` takes each array's shape by its name, and returns the name that the
user means. Without a name it takes the only array, not counting single numbers, and it refuses a
file that leaves the choice open. `check_size` takes a shape and the bytes of an entry, which are 16
by default.
"""

import io
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeAlias

import numpy as np

from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes
from gpugbs._files import foreign, hdf5, spreadsheet
from gpugbs._files.request import Request, Shape, check_size, dense

Reader: TypeAlias = Callable[[IO[bytes], Request], Array]
# These are the classes of MATLAB's variables, as scipy's `whosmat` names them, that are no arrays
# of numbers.
_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque", "unknown")
_PICKLED = "it holds pickled objects, which are never loaded; save a numeric array"


def reader_for(start: bytes, path: str) -> Reader | None:
    """Return the function that reads a file with these first bytes, or None if it may be text."""
    if start.startswith(b"\x93NUMPY"):
        return _read_npy
    # These begin a zip archive with members, and an empty one.
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_zip
    # HDF5 has a signature too, and is also the format of MATLAB's -v7.3.
    if hdf5.recognises(start):
        return hdf5.read
    # MATLAB's format 4 has no signature, so the file's name must tell. Its header consists of small
    # 32-bit integers, whose zero bytes set it apart from text that is also named .mat. The 128
    # bytes are a chosen length, which covers that header. The formats of -v6 and -v7 both begin
    # with "MATLAB 5".
    is_version_4 = path.removesuffix(".gz").endswith(".mat") and b"\0\0\0" in start[:128]
    return _read_mat if start.startswith(b"MATLAB 5") or is_version_4 else None


def _npy_header(file: IO[bytes], size: int) -> tuple[Shape, np.dtype[Any]]:
    """Return the shape and type of a .npy file of `size` bytes, which must hold all its data.

    `file` must stand at its start, and is left at the first byte of the data. The length of pickled
    objects does not follow from the shape, so it is not checked.
    """
    major, _ = np.lib.format.read_magic(file)
    formats = np.lib.format
    # Version 3 differs from version 2 only in how the names of fields are encoded.
    read_header = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    claimed, held = math.prod(shape) * dtype.itemsize, size - file.tell()
    if not dtype.hasobject and not 0 <= claimed <= held:
        raise ValueError(
            f"its header claims the shape {shape}, which is {format_bytes(abs(claimed))}, "
            f"but it holds {format_bytes(held)}"
        )
    return shape, dtype


def npy_headers(archive: zipfile.ZipFile) -> dict[str, tuple[Shape, np.dtype[Any]]]:
    """Return the shape and type of each array in a .npz file, by its name."""
    headers = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as inside:
                headers[member.filename[:-4]] = _npy_header(inside, member.file_size)
    return headers


def _read_npy(file: IO[bytes], request: Request) -> Array:
    """Read a .npy file. One that lies on a disk is mapped into memory, and not loaded."""
    request.refuse_a_name()
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    shape, dtype = _npy_header(file, size)
    if dtype.hasobject:
        raise ValueError(_PICKLED)
    # Look just past the data. Repeated calls of `numpy.save` on one open file leave another array
    # there, which `numpy.load` would silently ignore.
    file.seek(math.prod(shape) * dtype.itemsize, io.SEEK_CUR)
    if file.read(6) == b"\x93NUMPY":
        raise ValueError("it holds several arrays, one after another; save them with numpy.savez")
    file.seek(0)
    # Data from a pipe or a compressed file arrive in memory, and an empty array has nothing to map.
    if isinstance(file, io.BytesIO) or not math.prod(shape):
        return np.load(file, allow_pickle=False)
    return np.load(request.path, mmap_mode="r", allow_pickle=False)


def _read_zip(file: IO[bytes], request: Request) -> Array:
    """Read a zip archive, which may be an Excel workbook or a .npz file."""
    with zipfile.ZipFile(file) as archive:
        if "xl/workbook.xml" in archive.namelist():
            # Reading is refused unless four times the unpacked size is free. The factor is a rough
            # allowance for the Python objects that the cells become.
            check_size((sum(member.file_size for member in archive.infolist()),), itemsize=4)
            return spreadsheet.read(file, request)
        # This refuses the other kinds of zip archive, so that a .npz file is left.
        foreign.refuse_archive(archive.namelist())
        headers = npy_headers(archive)
    file.seek(0)
    # These are the entries of a sparse matrix that `scipy.sparse.save_npz` has written.
    if request.name is None and {"format", "shape", "data"} <= headers.keys():
        from scipy.sparse import load_npz

        for shape, dtype in headers.values():
            check_size(shape, dtype.itemsize)
        return dense(load_npz(file))
    shapes = {key: shape for key, (shape, dtype) in headers.items() if dtype.kind in "biufc"}
    if not shapes and any(dtype.hasobject for _, dtype in headers.values()):
        raise ValueError(_PICKLED)
    key = request.choose(shapes)
    check_size(shapes[key], headers[key][1].itemsize)
    with np.load(file, allow_pickle=False) as arrays:
        return arrays[key]


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the arrays of numbers in a struct, however deep, with their names joined by dots.

    `value` is as scipy's `loadmat` gives it, where a struct is a 1 × 1 array with named fields.
    Text, cells and arrays of several structs are passed over.
    """
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value.flat[0][field])
    elif value.dtype.kind in "biufc":
        yield name, value


def _read_mat(file: IO[bytes], request: Request) -> Array:
    """Read a variable of a MATLAB file, or a field of one of its structs.

    `whosmat` lists each variable's name, shape and class without loading it, but does not look
    inside structs. So those are loaded only if the array may lie in one. That is so if the user's
    name is not that of a plain variable, or if there is no name and no plain variable has several
    entries. `request.choose` then picks among the variables and the fields.
    """
    from scipy.io import loadmat, whosmat

    with warnings.catch_warnings():
        # Such a warning would be about how scipy is called, and not about the user's file.
        warnings.simplefilter("ignore", DeprecationWarning)
        listed = whosmat(file)
        shapes = {key: shape for key, shape, kind in listed if kind not in _NOT_NUMBERS}
        structs = [key for key, shape, kind in listed if kind == "struct" and math.prod(shape) == 1]
        has_array = any(math.prod(shape) > 1 for shape in shapes.values())
        fields: dict[str, Any] = {}
        if structs and request.name is None and has_array:
            request.notes.append(f"skipped the struct {', '.join(structs)}")
        elif structs and request.name not in shapes:
            loaded = loadmat(file, variable_names=structs)
            fields = dict(pair for key in structs for pair in _fields(key, loaded[key]))
        if not shapes and not fields and any(kind in ("cell", "struct") for *_, kind in listed):
            raise ValueError("it holds only cells or arrays of structs; save the matrix by itself")
        key = request.choose(shapes | {key: value.shape for key, value in fields.items()})
        if key in fields:
            return dense(fields[key])
        check_size(shapes[key])
        return dense(loadmat(file, variable_names=[key])[key])
