"""HDF5 files, which h5py reads. MATLAB's -v7.3 files are HDF5 files with conventions of their own.

MATLAB stores an array by columns, so that h5py sees it transposed. It stores a complex number as
a record of two parts, a struct as a group, and a sparse matrix as a group of compressed columns.
It marks each variable with the attribute MATLAB_class.
"""

import re
from typing import IO, Any

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files.request import COMPLEX_PARTS, Request, Shape, check_size, dense, library

_MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+")


def recognises(start: bytes) -> bool:
    """Return whether these first bytes have HDF5's signature, which may follow a block of text."""
    return any(start.startswith(b"\x89HDF\r\n\x1a\n", at) for at in (0, 512, 1024, 2048, 4096))


def read(file: IO[bytes], request: Request) -> Array:
    """Return the array that the request names, or else the file's only array."""
    h5py = library("h5py", "an HDF5 or MATLAB -v7.3 file")
    with h5py.File(file, "r") as root:
        paths: list[str] = []
        root.visit(paths.append)  # this follows no link into another file
        arrays = {}
        for path in paths:
            if (shape := _shape(item := root[path])) is not None:
                arrays[path.replace("/", ".") if _matlab_class(item) else path] = item, shape
        item, shape = arrays[request.choose({name: each[1] for name, each in arrays.items()})]
        check_size(shape)
        if "MATLAB_sparse" in item.attrs:
            return _sparse(item, shape)
        return _values(item).T if _matlab_class(item) else _values(item)


def _matlab_class(item: Any) -> str:
    """Return the variable's type in MATLAB, or an empty string if MATLAB did not write it."""
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _shape(item: Any) -> Shape | None:
    """Return the shape that the item's author saw, or None if it is no array of numbers."""
    is_inner = item.name.startswith(("/#refs#", "/#subsystem#"))  # the insides of cells and objects
    if is_inner or "MATLAB_sparse" in item.parent.attrs or "MATLAB_empty" in item.attrs:
        return None
    if "MATLAB_sparse" in item.attrs:
        return int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1
    if getattr(item, "shape", None) is None:  # it is a group
        return None
    if item.dtype.kind not in "biufc" and item.dtype.names not in COMPLEX_PARTS:
        return None
    if kind := _matlab_class(item):
        return item.shape[::-1] if _MATLAB_NUMBERS.fullmatch(kind) else None
    return item.shape


def _values(dataset: Any) -> Array:
    """Return a dataset's numbers as they are stored, unless it needs more to be understood."""
    if dataset.is_virtual or dataset.external:
        cause = "keeps its numbers in other files"
    elif "OCTAVE_NEW_FORMAT" in dataset.parent.attrs:
        cause = "is in Octave's own layout"
    elif "scale_factor" in dataset.attrs or "add_offset" in dataset.attrs:
        cause = "is stored with a scale factor or an offset"
    else:
        check_size(dataset.shape, dataset.dtype.itemsize)
        values = np.asarray(dataset[()])
        parts = values.dtype.names
        return values[parts[0]] + 1j * values[parts[1]] if parts else values
    raise ValueError(f"{dataset.name} {cause}; save the array with numpy.save, or with save -v7")


def _sparse(group: Any, shape: Shape) -> Array:
    """Return one of MATLAB's sparse matrices as a dense array."""
    from scipy.sparse import csc_array

    if "data" not in group:  # all its entries are zero
        return np.zeros(shape)
    values, rows, column_starts = (_values(group[name]).ravel() for name in ("data", "ir", "jc"))
    indices = rows.astype(np.int64), column_starts.astype(np.int64)
    return dense(csc_array((values, *indices), shape=shape))
