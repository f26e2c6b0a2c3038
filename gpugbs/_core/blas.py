"""Keep BLAS, the library behind numpy's linear algebra, to one thread where more would harm.

Its rounding depends on the number of threads, so code whose bits must not depend on that uses
`one_blas_thread` at any size. And those threads wait for each other at every step of a
decomposition, which takes many times longer as soon as another program holds the core of one of
them. `blas_threads_for` guards only against that delay, and so leaves large matrices their threads.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, wraps
from typing import Any, cast

from threadpoolctl import LibController, ThreadpoolController

from gpugbs._core.errors import Function

# Matrices of 17 to 1024 rows get one thread. For smaller ones BLAS starts no threads anyway, and
# only larger ones gain much from them. Both limits are chosen powers of two, and are not sharp.
_MIDDLING_ROWS = range(17, 1025)
# `_holders` counts the blocks of `one_blas_thread` that are running, on any thread, and
# `_earlier_threads` holds each library's number of threads from before the first. The lock guards
# both.
_lock, _holders = threading.Lock(), 0
_earlier_threads: list[tuple[LibController, int]] = []


@cache
def _libraries() -> list[LibController]:
    """Return a controller for each BLAS library that numpy and scipy have loaded."""
    import scipy.linalg  # noqa: F401 (it may load a BLAS of its own)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run a block with one BLAS thread.

    The setting is the whole process's, so the last caller to leave restores it.
    """
    global _holders
    with _lock:
        if not _holders:
            _earlier_threads[:] = [(each, each.num_threads) for each in _libraries()]
            for library, _ in _earlier_threads:
                library.set_num_threads(1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                for library, threads in _earlier_threads:
                    library.set_num_threads(threads)


def blas_threads_for(rows: int) -> AbstractContextManager[None]:
    """Return the context for a block that works on matrices of so many rows.

    It keeps BLAS to one thread for matrices of middling size, and otherwise changes nothing.
    """
    return one_blas_thread() if rows in _MIDDLING_ROWS else nullcontext()


def blas_threads_by_state(function: Function) -> Function:
    """Apply `blas_threads_for` to a function that takes a state among its positional arguments.

    The state is the first argument with an integer attribute `modes`, and its matrices have two
    rows for each mode. If there is no such argument, the size counts as 0, and BLAS is left as it
    is.

    `Function` is a type variable, which tells the type checker that the signature is kept.
    """

    @wraps(function)
    def limited(*arguments: Any, **keywords: Any) -> Any:
        sizes = (getattr(each, "modes", None) for each in arguments)
        with blas_threads_for(2 * next((each for each in sizes if isinstance(each, int)), 0)):
            return function(*arguments, **keywords)

    return cast(Function, limited)
