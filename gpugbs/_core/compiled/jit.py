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
    """Hand a function to numba with these options, and with those that all kinds share.

    numba compiles it at its first use. By default it also makes two wrappers, through which C and
    Python can call the code. The options `no_cfunc_wrapper` and `no_cpython_wrapper` leave those
    out, which saves compiling them.
    """
    # Callers supply all memory, so numba's runtime (`_nrt`), which allocates arrays and counts
    # references to them, is off. Its atomic updates on arrays that threads share would cost more
    # than the small sweeps (passes over a hafnian's table) themselves. The error model "numpy"
    # makes a division by zero raise no exception.
    options |= {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def kernel(function: Function) -> Function:
    """Compile an entry point, which releases the GIL and has its machine code cached on disk."""
    dispatcher: Any = _compile(function, nogil=True)
    # numba's own cache would miss a change to a helper in another file, and this one does not.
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

    "reassoc" allows the reordering, and "contract" allows a product and a sum to be fused into one
    instruction. The other fast-math flags stay off, so NaN and infinity keep their meaning.
    """
    return _compile(function, no_cpython_wrapper=True, fastmath={"reassoc", "contract"})
