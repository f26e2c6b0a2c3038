"""Keep BLAS, the library behind numpy's linear algebra, to one thread where more would harm.

Its rounding depends on the number of threads. And those threads wait for each other at every step
of a decomposition, which takes many times longer as soon as another program holds one's core.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, wraps
from typing import Any, cast

from threadpoolctl import LibController, ThreadpoolController

from gpugbs._core.errors import Function

# Matrices of these sizes get one thread. For smaller ones BLAS starts no threads anyway, and only
# larger ones gain much from them.
_MIDDLING_ROWS = range(17, 1025)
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
    """Run a block that works on matrices of so many rows: on one thread, unless they are large."""
    return one_blas_thread() if rows in _MIDDLING_ROWS else nullcontext()


def blas_threads_by_state(function: Function) -> Function:
    """Apply `blas_threads_for` to a function that takes a state among its positional arguments.

    The state's matrices have two rows for each of its modes.
    """

    @wraps(function)
    def limited(*arguments: Any, **keywords: Any) -> Any:
        sizes = (getattr(each, "modes", None) for each in arguments)
        with blas_threads_for(2 * next((each for each in sizes if isinstance(each, int)), 0)):
            return function(*arguments, **keywords)

    return cast(Function, limited)
