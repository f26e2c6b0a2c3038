"""One reader for matrices, vectors, graphs and samples. A file's content decides its format."""

from pathlib import Path

import numpy as np

from gpugbs._files import binary, text
from gpugbs._files.tables import Expected
from gpugbs._types import Array


def read_array(location: str, expected: Expected) -> Array:
    """Read "file", or "file:name" for one array of several. Errors name the file and the place."""
    path, name = Path(location), None
    if not path.exists() and Path(location.rpartition(":")[0]).is_file():
        stem, _, name = location.rpartition(":")
        path = Path(stem)
    try:
        array = binary.read(path, name) if path.is_file() else None
        if array is None:
            if name is not None:
                raise ValueError(f"it holds just one array, so leave out ':{name}'")
            array = text.read(path, expected)
        return _shaped(array, expected)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _shaped(array: Array, expected: Expected) -> Array:
    if array.dtype.kind not in "biufc":
        raise ValueError(f"it holds {array.dtype} values, and numbers are needed")
    if array.dtype.kind in "fc" and not np.isfinite(array).all():
        place = np.argwhere(np.atleast_1d(~np.isfinite(array)))[0].tolist()
        raise ValueError(f"the entry at index {place} is not finite")
    if expected.kind == "vector":
        if np.squeeze(array).ndim > 1:
            raise ValueError(f"one row or one column is needed, not the shape {array.shape}")
        return array.ravel()
    if array.ndim > 2:
        raise ValueError(f"a table is needed, not an array of shape {array.shape}")
    if expected.kind == "samples" and array.ndim == 1 and expected.length == 1:
        return array[:, None]
    return np.atleast_2d(array)
