"""HDF5 files, which h5py reads. MATLAB's -v7.3 files are HDF5 files with conventions of their own.

MATLAB stores an array by columns, so that h5py sees it transposed. It stores a complex number as
a record of two parts, a struct as a group, and a sparse matrix as a group of compressed columns.
It marks each variable with the attribute MATLAB_class.

An HDF5 file is a tree. Its *groups* are like folders, its *datasets* are arrays, and an `item`
below is either. Both can have named attributes, `attrs`. A `Request` (`request.py`) says which
array the user wants, and `check_size` refuses one that would not fit in memory.
"""

import re
from typing import IO, Any

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files.request import COMPLEX_PARTS, Request, Shape, check_size, dense, library

# These values of MATLAB_class are numbers. Text is stored as integers too, but its class is "char".
_MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+")


def recognises(start: bytes) -> bool:
    """Return whether these first bytes have HDF5's signature, which may follow a block of text.

    The format allows that block to have 512 bytes or that times a power of two, and MATLAB's has
    512. Blocks of more than 4096 bytes are not looked for.
    """
    return any(start.startswith(b"\x89HDF\r\n\x1a\n", at) for at in (0, 512, 1024, 2048, 4096))


def read(file: IO[bytes], request: Request) -> Array:
    """Return the array that the request names, or else the file's only array."""
    # h5py is optional. `library` imports it, or says how to install it for such a file.
    h5py = library("h5py", "an HDF5 or MATLAB -v7.3 file")
    with h5py.File(file, "r") as root:
        paths: list[str] = []
        root.visit(paths.append)  # this follows no link into another file
        # This maps each array's name to its item and shape. The field that MATLAB stores at "a/b"
        # is named "a.b", as in MATLAB itself.
        arrays = {}
        for path in paths:
            if (shape := _shape(item := root[path])) is not None:
                arrays[path.replace("/", ".") if _matlab_class(item) else path] = item, shape
        # `choose` returns the name of the array that is meant, and refuses if that is unclear.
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
    # The members of a sparse matrix are no arrays of their own. For an empty array MATLAB stores
    # the dimensions in place of the entries, and those must not be taken for data.
    if is_inner or "MATLAB_sparse" in item.parent.attrs or "MATLAB_empty" in item.attrs:
        return None
    if "MATLAB_sparse" in item.attrs:
        # The attribute is the number of rows. "jc" has the start of each column, and a final end.
        return int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1
    if getattr(item, "shape", None) is None:  # it is a group
        return None
    # Numbers are bools, integers, floats, complex numbers, or records of a real and imaginary part.
    # COMPLEX_PARTS lists the known pairs of names for those, with the real part first.
    if item.dtype.kind not in "biufc" and item.dtype.names not in COMPLEX_PARTS:
        return None
    if kind := _matlab_class(item):
        return item.shape[::-1] if _MATLAB_NUMBERS.fullmatch(kind) else None
    return item.shape


def _values(dataset: Any) -> Array:
    """Return a dataset's numbers, with records of two parts joined into complex numbers.

    The axes stay as they are stored. Three kinds of dataset are refused, since they need more to be
    understood: one that refers to other files, one in Octave's layout, and one whose true values
    are stored·scale_factor + add_offset, as in NetCDF.
    """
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
    """Return one of MATLAB's sparse matrices as a dense array.

    "data" holds the entries that are not zero, column after column, and "ir" holds the row of each.
    "jc" says where each column starts in those two lists. This is scipy's CSC form, and needs no
    transposing.
    """
    from scipy.sparse import csc_array

    if "data" not in group:  # all its entries are zero
        return np.zeros(shape)
    values, rows, column_starts = (_values(group[name]).ravel() for name in ("data", "ir", "jc"))
    indices = rows.astype(np.int64), column_starts.astype(np.int64)
    # `dense` first checks the size and the indices, since bad ones would write outside the array.
    return dense(csc_array((values, *indices), shape=shape))
