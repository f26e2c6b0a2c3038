"""The decorators with which this package compiles functions for the CPU.

Python code can call only a `kernel`, and the other kinds are for use inside compiled code. No
compiled function can allocate an array, so its caller supplies all memory. As in numpy, a division
by zero raises no exception.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from gpugbs._core.compiled.cache import MachineCodeCache

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    # Callers supply all memory, so reference counting is off: its atomic updates on arrays that
    # threads share would cost more than the small sweeps themselves.
    options |= {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def kernel(function: Function) -> Function:
    """Compile an entry point, which releases the GIL and has its machine code cached on disk."""
    dispatcher: Any = _compile(function, nogil=True)
    dispatcher._cache = MachineCodeCache(function)
    return dispatcher


def helper(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return _compile(function, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    """Compile a small helper that LLVM merges into each of its callers, to save the call."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)


def pasted(function: Function) -> Function:
    """Mark a helper with a single caller, into which numba pastes it before compiling.

    This shortens the compilation, since each level of true calls would compile everything below it
    once more.
    """
    return _compile(function, no_cpython_wrapper=True, inline="always")


def reordered(function: Function) -> Function:
    """Compile a helper whose sums the compiler may reorder, and therefore vectorise.

    The order is fixed at compile time, so the same input always gives the same result.
    """
    return _compile(function, no_cpython_wrapper=True, fastmath={"reassoc", "contract"})
