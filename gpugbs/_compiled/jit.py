"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from gpugbs._compiled.cache import MachineCodeCache

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    # Callers supply all memory, so reference counting is off: its atomic updates on arrays that
    # threads share would cost more than the small sweeps themselves.
    options |= {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def kernel(function: Function) -> Function:
    """An entry point: it releases the GIL, and its machine code is cached on disk."""
    dispatcher: Any = _compile(function, nogil=True)
    dispatcher._cache = MachineCodeCache(function)
    return dispatcher


def helper(function: Function) -> Function:
    """A function that only compiled code calls."""
    return _compile(function, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    """A helper that is merged into its callers."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)


def pasted(function: Function) -> Function:
    """A helper with one caller. Each level of true calls would compile all below it once more."""
    return _compile(function, no_cpython_wrapper=True, inline="always")


def reordered(function: Function) -> Function:
    """A helper whose sums the compiler may reorder, and so vectorise. It does so always alike."""
    return _compile(function, no_cpython_wrapper=True, fastmath={"reassoc", "contract"})
