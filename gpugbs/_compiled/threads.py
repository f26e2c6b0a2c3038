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

from gpugbs._compiled.jit import inlined
from gpugbs._types import Array

_CLAIMED, _DONE, _STOP = 0, 8, 16  # the slots of a counter, each in a cache line of its own
_SPINS = 1 << 20  # about a third of a millisecond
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
def _increment(_: Any, counter: Any, slot: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        one = context.get_constant(types.int64, 1)
        return builder.atomic_rmw("add", builder.gep(data, [arguments[1]]), one, "release")

    return types.int64(counter, types.int64), generate


@intrinsic
def _read(_: Any, counter: Any, slot: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.load_atomic(builder.gep(data, [arguments[1]]), "acquire", 8)

    return types.int64(counter, types.int64), generate


@inlined
def claim(counter: Array) -> int:
    """The index of the next work item that no thread has taken."""
    return _increment(counter, _CLAIMED)


@inlined
def cancelled(counter: Array) -> bool:
    """Whether a long work item should be abandoned."""
    return _read(counter, _STOP) != 0


@inlined
def report_done(counter: Array) -> None:
    _increment(counter, _DONE)


@inlined
def await_done(counter: Array, items: int) -> bool:
    """Spin until so many items are done. Give up soon, in case their threads have no core."""
    spins = 0
    while spins < _SPINS and _read(counter, _DONE) < items:
        spins += 1
    return spins < _SPINS


def useful_threads(threads: int, items: int, work: float) -> int:
    return max(1, min(threads, items, int(min(work / _WORTH_A_THREAD, threads))))


def share(task: Callable[[int, Array], object], threads: int, work: float) -> None:
    """Call task(thread, counter) on each of `threads` threads, and wait for them all."""
    counter = np.zeros(_STOP + 1, dtype=np.int64)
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
        counter[:] = 1 << 62  # no item is left, all are done, and the stop slot is set
        wait(futures, timeout=0.5)
        raise
