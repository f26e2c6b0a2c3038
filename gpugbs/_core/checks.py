"""Turn arguments into clean values, or say what is wrong with them.

Most checks take the argument's name, for their message, and the user's value. Such a check returns
the clean value, or raises ValueError. A value that is valid but beyond a limit raises
CapacityError.

`named` spells the name as the user gave it, which is a flag on the command line. The format
`!r:.60` cuts a value to 60 characters, so that a large array does not flood a message. numpy's
kinds "biufc" are bool, signed integer, unsigned integer, float and complex.
"""

import math
import numbers
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from gpugbs._core.errors import CapacityError
from gpugbs._core.memory import require_memory
from gpugbs._core.names import named
from gpugbs._core.types import Array

# A sparse matrix is allowed so many bytes for each entry of its dense form. That is room for a
# complex matrix, at 16 bytes, and for three of the copies that its checks make.
_DENSE_BYTES = 64
# This round limit keeps counts within int32, whose largest value is over 200 times as much. It also
# keeps tanh r apart from 1 for a squeezing r, since 1 − tanh r ≈ 1/(2·sinh² r) is then at least
# 5·10⁻⁸.
MAX_MEAN_PHOTONS = 1e7
# A shot's index is a signed 64-bit number, and this is the largest power of ten that fits.
_MAX_SHOTS = 10**18


def count(name: str, value: Any, minimum: int = 0) -> int:
    """Return an integer of at least `minimum`. A bool or a float is refused."""
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_integer or value < minimum:
        raise ValueError(f"{named(name)} must be an integer of at least {minimum}, not {value!r}")
    return int(value)


def shots(value: Any) -> int:
    """Return a number of shots, which is an integer from 0 to `_MAX_SHOTS`."""
    if count("shots", value) > _MAX_SHOTS:
        raise CapacityError(f"{named('shots')} is {value}, and the limit is {_MAX_SHOTS:.0e}")
    return int(value)


def optional_count(name: str, value: Any, minimum: int = 0) -> int | None:
    return None if value is None else count(name, value, minimum)


def optional_positive(name: str, value: Any) -> int | None:
    return optional_count(name, value, minimum=1)


def memory(name: str, value: Any) -> int | None:
    """Return a number of bytes, or None. It may also be given as a float like 8e9."""
    if value is None:
        return None
    # A float is cut to a whole number. The upper bound is arbitrary, and keeps infinity away from
    # `int`. A float outside the bounds is not converted, so `optional_positive` refuses it.
    is_large_float = isinstance(value, float) and 1 <= value < 1e30
    return optional_positive(name, int(value) if is_large_float else value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return the value, which must be one of the allowed strings."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{named(name)} must be one of {', '.join(allowed)}, not {value!r}")
    return value


def gpus(device: Any) -> tuple[int, ...]:
    """Return the indices of the GPUs that a name like "cuda:0,1" lists, or (0,) if it has none.

    The name must have passed the check `device` below, so that its list begins after the five
    characters of "cuda:".
    """
    return tuple(map(int, device[5:].split(","))) if ":" in device else (0,)


def device(name: str, value: Any) -> str:
    """Return a device's name: "auto", "cpu", "cuda", or "cuda:" and a list of distinct GPUs."""
    # The usual names need no regular expression.
    if isinstance(value, str) and value in ("auto", "cpu"):
        return value
    is_name = isinstance(value, str) and re.fullmatch(r"auto|cpu|cuda(:[0-9]+(,[0-9]+)*)?", value)
    if not is_name or len(set(gpus(value))) < len(gpus(value)):
        raise ValueError(
            f"{named(name)} must be auto, cpu, cuda, cuda:1 or like cuda:0,1, not {value!r}"
        )
    return value


def flag(name: str, value: Any) -> bool:
    """Return a bool. The integers 0 and 1 are accepted too, and so are numpy's bools."""
    if not isinstance(value, (int, np.bool_, numbers.Integral)) or value not in (0, 1):
        raise ValueError(f"{named(name)} must be True or False, not {value!r}")
    return bool(value)


def numeric(name: str, value: Any) -> Array:
    """Return a dense array of numbers, which may share memory with `value`."""
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return value
    if hasattr(value, "toarray"):  # scipy.sparse
        # This raises CapacityError if so many bytes are not free. The text begins its message.
        require_memory(_DENSE_BYTES * math.prod(value.shape), f"{named(name)}, as a dense matrix,")
        value = value.toarray()
    try:
        array = np.asarray(value)
        # numpy keeps fractions and very long integers as objects, which can be converted. None must
        # not be, since it would become NaN, so an array that holds it is refused below.
        if array.dtype == object and not any(entry is None for entry in array.flat):
            array = array.astype(np.complex128)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{named(name)} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{named(name)} must hold numbers, not {value!r:.60}")
    return array


def finite(name: str, value: Any, *, real: bool = False) -> Array:
    """Return a new array with finite entries: complex128, or float64 if `real` is set.

    With `real`, a complex array is accepted if its imaginary parts are at most 10⁻¹² of its largest
    entry. That tolerance is chosen to let rounding errors pass, which are about 10⁻¹⁶ in each
    operation.
    """
    array = numeric(name, value)
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(np.atleast_1d(~np.isfinite(array)))[0].tolist())
        found = np.atleast_1d(array)[place]
        raise ValueError(f"{named(name)} must be finite, but has {found} at index {list(place)}")
    if not real:
        return np.array(array, dtype=np.complex128, order="C")
    if np.iscomplexobj(array):
        imaginary = np.abs(array.imag).max(initial=0)
        if imaginary > 1e-12 * np.abs(array).max(initial=0):
            raise ValueError(
                f"{named(name)} must be real, but has an imaginary part of {imaginary:.3g}"
            )
    return np.array(array.real, dtype=np.float64, order="C")


def share(name: str, value: Any) -> float:
    """Return one number between 0 and 1."""
    number = finite(name, value, real=True)
    if number.ndim or not 0 <= number <= 1:
        raise ValueError(f"{named(name)} must be one number between 0 and 1, not {value!r}")
    return float(number)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return one finite real number above 0, or at least 0 if `or_zero` is set."""
    number = finite(name, value, real=True)
    if number.ndim or number < 0 or (number == 0 and not or_zero):
        needed = "a number that is not negative" if or_zero else "a positive number"
        raise ValueError(f"{named(name)} must be {needed}, not {value!r:.60}")
    return float(number)


def matrix(name: str, value: Any, *, real: bool = False, square: bool = False) -> Array:
    """Return a new matrix that is not empty, with entries as `finite` gives them."""
    array = finite(name, value, real=real)
    if array.ndim != 2 or array.size == 0 or (square and array.shape[0] != array.shape[1]):
        kind = "a square matrix" if square else "a matrix"
        raise ValueError(
            f"{named(name)} must be {kind} with at least one row, not of shape {array.shape}"
        )
    return array


def one_each(name: str, value: Any, length: int, what: str, *, real: bool = False) -> Array:
    """Return an array of this length, given one number for all or one for each.

    `what` names the things that are counted, such as "inputs", for the message.
    """
    array = finite(name, value, real=real)
    # The size equals the longest axis only if all other axes have length 1. So a row or a column
    # passes, and a table that happens to have `length` entries does not.
    if array.size not in (1, length) or array.size != max(array.shape, default=1):
        raise ValueError(
            f"{named(name)} must be one number or one for each of the {length} {what}, "
            f"not of shape {array.shape}"
        )
    return np.broadcast_to(array.ravel(), length).copy()


def whole_numbers(name: str, value: Any) -> Array:
    """Return an array of integers from 0 to 2³¹ − 1, which may share memory with `value`.

    The limit is that of int32. An array of integers keeps its type, and bools and floats with whole
    values become int32.
    """
    array = numeric(name, value)
    if array.dtype.kind in "fc":
        array = finite(name, array, real=True)
        if (array != np.rint(array)).any():
            found = array[array != np.rint(array)].flat[0]
            raise ValueError(f"{named(name)} must hold whole numbers, but has {found}")
    if array.size and not 0 <= array.min() <= array.max() < 2**31:
        found = array.min() if array.min() < 0 else array.max()
        raise ValueError(f"{named(name)} must lie between 0 and 2³¹ − 1, but has {found}")
    return array if array.dtype.kind in "iu" else array.astype(np.int32)


def distinct_modes(name: str, value: Any, modes: int) -> Array:
    """Return one or more mode numbers below `modes`, of which none is repeated.

    Bools are refused, since a mask like [True, False] would be mistaken for the modes 1 and 0.
    """
    array = np.atleast_1d(whole_numbers(name, value))
    if array.ndim != 1 or not array.size or numeric(name, value).dtype == bool:
        raise ValueError(
            f"{named(name)} must be a list of one or more mode numbers, not {value!r:.60}"
        )
    if array.max() >= modes:
        raise ValueError(f"{named(name)} must lie in 0 … {modes - 1}, but has {array.max()}")
    if (times := np.bincount(array.astype(int))).max() > 1:
        raise ValueError(f"{named(name)} must name each mode once, but repeats {times.argmax()}")
    return array


def brightness(mean_photons: float) -> None:
    """Refuse a state whose mean number of photons is beyond the limit."""
    if mean_photons > MAX_MEAN_PHOTONS:
        raise CapacityError(
            f"the state has {mean_photons:.3g} photons on average, "
            f"and the limit is {MAX_MEAN_PHOTONS:.0e}"
        )
