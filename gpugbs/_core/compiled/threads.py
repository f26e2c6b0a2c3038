"""Share out a kernel's work items among threads, through one atomic counter.

A kernel is a function compiled by numba. Kernels release the GIL and run under an ordinary pool.
Unlike numba's own threading layers, that survives a fork and serves several callers at once. Work
is counted in complex multiply-adds.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numpy as np
from numba import config, types
from numba.extending import intrinsic

from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.compiled.jit import inlined
from gpugbs._core.errors import starting_threads
from gpugbs._core.types import Array

# A counter is an int64 array with these slots, each in a cache line of its own. The first four
# count work items, and the last is a flag that tells the threads to stop.
_CLAIMED, _OFFERED, _TAKEN, _DONE, _STOP = range(0, 40, 8)
SPINS = 1 << 16  # about a tenth of a millisecond of looking for work
_WORTH_A_THREAD = 1e6  # units of work that outweigh waking a thread
_NOTICEABLE = 5e8  # units of work for which the caller stays free to answer Ctrl-C


def default_threads() -> int:
    """Return the number of cores that this process may use, or else NUMBA_NUM_THREADS if set."""
    return int(config.NUMBA_NUM_THREADS)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="gpugbs")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@intrinsic
def _add(_: Any, counter: Any, slot: Any, amount: Any) -> Any:
    """Add to a slot atomically, and return the value that it held before."""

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
    """Read a slot atomically. What a thread wrote before its `_add` to it is then visible."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.load_atomic(builder.gep(data, [arguments[1]]), "acquire", 8)

    return types.int64(counter, types.int64), generate


@inlined
def claim(counter: Array) -> int:
    """Claim the next work item that no thread has taken, and return its index."""
    return _add(counter, _CLAIMED, 1)


@inlined
def cancelled(counter: Array) -> bool:
    """Tell whether the threads have been told to stop, so that a long item should be abandoned."""
    return _read(counter, _STOP) != 0


# The functions below serve a second way to share: one thread leads, and offers its items to the
# others a few at a time. The others hold no item while they wait, so a thread that the system has
# left without a core holds nobody up.


@inlined
def offered(counter: Array) -> int:
    """Return the number of items that have been offered so far."""
    return _read(counter, _OFFERED)


@inlined
def offer(counter: Array, items: int) -> None:
    _add(counter, _OFFERED, items)


@inlined
def take(counter: Array) -> int:
    """Take an offered item and return its index, or −1 if none is left."""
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
    """Spin until every offered item is done, or the work is cancelled."""
    while _read(counter, _DONE) < offered(counter) and not cancelled(counter):
        pass


def dismiss(counter: Array) -> None:
    """Tell all threads that share this counter to stop."""
    counter[_STOP] = 1


def useful_threads(threads: int, items: int, work: float) -> int:
    """Return how many threads to use, so that each has an item and enough work to pay for it."""
    return max(1, min(threads, items, int(min(work / _WORTH_A_THREAD, threads))))


def share(task: Callable[[int, Array], object], threads: int, work: float) -> None:
    """Call task(thread, counter) on each of `threads` threads, and wait for them all.

    If the work is short, the calling thread is one of them. Otherwise it only waits, so that it can
    answer Ctrl-C.
    """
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
        counter[_CLAIMED] = 1 << 62  # every further claim then lies beyond the last item
        wait(futures, timeout=0.5)
        raise
