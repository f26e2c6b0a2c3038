"""Threads that share out a kernel's work items through one atomic counter.

Kernels release the GIL and run under an ordinary pool. Unlike numba's own threading layers, that
survives a fork and serves several callers at once.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numpy as np
from numba import config, types
from numba.extending import intrinsic

from gpugbs._types import Array

_CANCELLED = 1 << 62
_WORTH_A_THREAD = 1e6  # units of work that outweigh waking a thread
_NOTICEABLE = 5e8  # units of work for which the caller stays free to answer Ctrl-C


def default_threads() -> int:
    """The cores that this process may use, unless NUMBA_NUM_THREADS says otherwise."""
    return int(config.NUMBA_NUM_THREADS)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="gpugbs")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@intrinsic
def claim(_: Any, counter: Any) -> Any:
    """The index of the next work item that no thread has taken."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", data, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), generate


@intrinsic
def cancelled(_: Any, counter: Any) -> Any:
    """Whether a long work item should be abandoned."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        flag = builder.gep(data, [context.get_constant(types.int64, 15)])
        value = builder.load_atomic(flag, "monotonic", 8)
        return builder.icmp_signed("!=", value, value.type(0))

    return types.boolean(counter), generate


def useful_threads(threads: int, items: int, work: float) -> int:
    return max(1, min(threads, items, int(min(work / _WORTH_A_THREAD, threads))))


def share(task: Callable[[int, Array], object], threads: int, work: float) -> None:
    """Call task(thread, counter) on each of `threads` threads, and wait for them all."""
    counter = np.zeros(16, dtype=np.int64)  # the flag has a cache line of its own
    joins_in = work < _NOTICEABLE
    if joins_in and threads == 1:
        task(0, counter)
        return
    futures = []
    try:
        for thread in range(joins_in, threads):
            futures.append(_pool().submit(task, thread, counter))
        if joins_in:
            task(0, counter)
        else:
            while wait(futures, timeout=0.2).not_done:  # Windows interrupts only timed waits
                pass
        for future in futures:
            future.result()
    except BaseException:
        counter[:] = _CANCELLED
        wait(futures, timeout=0.5)
        raise
