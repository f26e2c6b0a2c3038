"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    # Callers supply all memory, so reference counting is off: its atomic updates on arrays that
    # threads share would cost more than the small sweeps themselves.
    options |= {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(**options)(function)
    except RuntimeError:  # no folder is writable for the cache
        return numba.njit(**options | {"cache": False})(function)


def kernel(function: Function) -> Function:
    """An entry point: it releases the GIL, and its machine code is cached on disk."""
    return _compile(function, nogil=True, cache=True)


def helper(function: Function) -> Function:
    """A function that only compiled code calls."""
    return _compile(function, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    """A helper that is merged into its callers."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)
