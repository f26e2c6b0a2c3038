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

from gpugbs._background import stop_if_abandoned
from gpugbs._compiled.jit import inlined
from gpugbs._errors import starting_threads
from gpugbs._types import Array

# The slots of a counter, each in a cache line of its own.
_CLAIMED, _OFFERED, _TAKEN, _DONE, _STOP = range(0, 40, 8)
SPINS = 1 << 16  # about a tenth of a millisecond of looking for work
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
def _add(_: Any, counter: Any, slot: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [arguments[1]]), arguments[2], "release")

    return types.int64(counter, types.int64, types.int64), generate


@intrinsic
def _exchange(_: Any, counter: Any, slot: Any, old: Any, new: Any) -> Any:
    """Write `new` if the slot still holds `old`, and say whether it did."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        pointer = builder.gep(data, [arguments[1]])
        return builder.extract_value(builder.cmpxchg(pointer, *arguments[2:], "seq_cst"), 1)

    return types.boolean(counter, types.int64, types.int64, types.int64), generate


@intrinsic
def _read(_: Any, counter: Any, slot: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.load_atomic(builder.gep(data, [arguments[1]]), "acquire", 8)

    return types.int64(counter, types.int64), generate


@inlined
def claim(counter: Array) -> int:
    """The index of the next work item that no thread has taken."""
    return _add(counter, _CLAIMED, 1)


@inlined
def cancelled(counter: Array) -> bool:
    """Whether a long work item should be abandoned."""
    return _read(counter, _STOP) != 0


# One thread can also lead, and offer the others its items a few at a time. They hold no item while
# they wait, so one that has no core holds nobody up.


@inlined
def offered(counter: Array) -> int:
    """The number of items that have been offered so far."""
    return _read(counter, _OFFERED)


@inlined
def offer(counter: Array, items: int) -> None:
    _add(counter, _OFFERED, items)


@inlined
def take(counter: Array) -> int:
    """The index of an offered item, or −1 if none is left."""
    while True:
        item = _read(counter, _TAKEN)
        if item >= offered(counter) or cancelled(counter):
            return -1
        if _exchange(counter, _TAKEN, item, item + 1):
            return item


@inlined
def report_done(counter: Array) -> None:
    _add(counter, _DONE, 1)


@inlined
def await_offered(counter: Array) -> None:
    while _read(counter, _DONE) < offered(counter) and not cancelled(counter):
        pass


def dismiss(counter: Array) -> None:
    counter[_STOP] = 1


def useful_threads(threads: int, items: int, work: float) -> int:
    return max(1, min(threads, items, int(min(work / _WORTH_A_THREAD, threads))))


def share(task: Callable[[int, Array], object], threads: int, work: float) -> None:
    """Call task(thread, counter) on each of `threads` threads, and wait for them all."""
    stop_if_abandoned()
    counter = np.zeros(_STOP + 1, dtype=np.int64)
    joins_in = work < _NOTICEABLE
    if joins_in and threads == 1:
        task(0, counter)
        return
    futures = []
    try:
        with starting_threads():
            for thread in range(joins_in, threads):
                futures.append(_pool().submit(task, thread, counter))
        if joins_in:
            task(0, counter)
        else:
            while wait(futures, timeout=0.2).not_done:  # Windows interrupts only timed waits
                stop_if_abandoned()
        for future in futures:
            future.result()
    except BaseException:
        dismiss(counter)
        counter[_CLAIMED] = 1 << 62
        wait(futures, timeout=0.5)
        raise
