"""Share out a kernel's work items among threads, through one atomic counter.

A kernel is a function compiled by numba. Kernels release the GIL and run under an ordinary pool.
Unlike numba's own threading layers, that survives a fork and serves several callers at once. Work
is counted in complex multiply-adds.

`share` gives the same counter to all its threads. Each one calls `claim` for the index of its next
item, until that index lies beyond the last item. So a fast thread simply does more items. Where
items depend on earlier ones, one thread instead leads, and `offer`s them a few at a time.

`inlined` compiles a small function that only compiled code can call, and merges it into its
callers.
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

# A counter is an int64 array with these slots. They lie 8 entries, or 64 bytes, apart, so that each
# is in a cache line of its own and writing one does not slow the readers of another. The first four
# count work items, and the last is a flag that tells the threads to stop.
_CLAIMED, _OFFERED, _TAKEN, _DONE, _STOP = range(0, 40, 8)
# An idle thread looks so many times for an offered item before it goes to sleep
# (`_backends/cpu/interpreter.py`). That is about a tenth of a millisecond of looking.
SPINS = 1 << 16
# This much work outweighs waking a thread. It is a round figure. A smaller one would spread short
# jobs over threads that take longer to wake than to do their share.
_WORTH_A_THREAD = 1e6
# From this much work on, the caller stays free to answer Ctrl-C. It is a round figure too, and
# means half a second at 10⁹ multiply-adds a second.
_NOTICEABLE = 5e8


def default_threads() -> int:
    """Return NUMBA_NUM_THREADS if it is set, or else how many cores this process may use."""
    return int(config.NUMBA_NUM_THREADS)


@cache
def _pool() -> ThreadPoolExecutor:
    """Return the pool that all callers share.

    It starts a thread only when none is idle, so 1024 is just a ceiling, chosen to exceed what
    callers ask for.
    """
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="gpugbs")


# A forked child has none of its parent's threads, so it must make a new pool. Windows has no fork.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@intrinsic
def _add(_: Any, counter: Any, slot: Any, amount: Any) -> Any:
    """Add to a slot atomically, and return the value that it held before.

    This and the next two functions are numba *intrinsics*, since numba has no atomic operations for
    the CPU. Compiled code calls one without its first argument. The body runs at compile time and
    gets the arguments' types. It returns the signature and `generate`, which emits the LLVM
    instructions. There `arguments` holds the values, `data` points to the array's first entry, and
    `gep` gives the address of a slot.

    The ordering "release" pairs with the "acquire" of `_read`, so that a thread that sees the new
    count also sees what was written before it.
    """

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
        # `cmpxchg` gives the pair (earlier value, success). "seq_cst" is the strictest ordering.
        return builder.extract_value(builder.cmpxchg(pointer, *arguments[2:], "seq_cst"), 1)

    return types.boolean(counter, types.int64, types.int64, types.int64), generate


@intrinsic
def _read(_: Any, counter: Any, slot: Any) -> Any:
    """Read a slot atomically. What a thread wrote before its `_add` to it is then visible."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        # The 8 is the slot's alignment in bytes.
        return builder.load_atomic(builder.gep(data, [arguments[1]]), "acquire", 8)

    return types.int64(counter, types.int64), generate


@inlined
def claim(counter: Array) -> int:
    """Claim the next work item that no thread has taken, and return its index.

    The counter does not know how many items there are. The caller must stop when the index is
    beyond the last.
    """
    return _add(counter, _CLAIMED, 1)


@inlined
def cancelled(counter: Array) -> bool:
    """Tell whether the threads have been told to stop, so that a long item should be abandoned."""
    return _read(counter, _STOP) != 0


# The functions below serve a second way to share: one thread leads, and offers its items to the
# others a few at a time. It waits until those are done before it offers more, so later items may
# use their results. The others hold no item while they wait, so an idle thread that the system has
# left without a core holds nobody up.


@inlined
def offered(counter: Array) -> int:
    """Return the number of items that have been offered so far."""
    return _read(counter, _OFFERED)


@inlined
def offer(counter: Array, items: int) -> None:
    """Offer so many more items. Their indices go on from those of the items offered before."""
    _add(counter, _OFFERED, items)


@inlined
def take(counter: Array) -> int:
    """Take an offered item and return its index, or −1 if none is left.

    A plain addition, as in `claim`, would let idle threads count past the offered items, and the
    next ones to be offered would be skipped. So the count grows only if it is still the one that
    was read. If another thread got there first, this one tries again. The result is also −1 once
    the work is cancelled.
    """
    while True:
        item = _read(counter, _TAKEN)
        if item >= offered(counter) or cancelled(counter):
            return -1
        if _exchange(counter, _TAKEN, item, item + 1):
            return item


@inlined
def report_done(counter: Array) -> None:
    """Count one taken item as done, and make its results visible to the thread that leads."""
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
    """Return how many threads to use, so that each has an item and enough work to pay for it.

    `threads` is the most that may be used, and `work` is that of all the items together.
    """
    # The inner `min` keeps an infinite estimate of the work away from `int`.
    return max(1, min(threads, items, int(min(work / _WORTH_A_THREAD, threads))))


def share(task: Callable[[int, Array], object], threads: int, work: float) -> None:
    """Call task(thread, counter) on each of `threads` threads, and wait for them all.

    `thread` runs from 0, and `counter` is a fresh counter that they all share. `work` estimates the
    whole job. If it is short, the calling thread is thread 0. Otherwise it only waits, so that it
    can answer Ctrl-C, which Python does not notice inside a kernel.

    `stop_if_abandoned` raises an error if this call is itself part of background work that has been
    given up. On any error the threads are told to stop, and the error is passed on.
    """
    stop_if_abandoned()
    counter = np.zeros(_STOP + 1, dtype=np.int64)
    joins_in = work < _NOTICEABLE
    if joins_in and threads == 1:
        task(0, counter)
        return
    futures = []
    try:
        # This turns the system's refusal to start a thread into an error that explains it.
        with starting_threads():
            # True counts as 1, so the pool's threads start at 1 if the caller is thread 0.
            for thread in range(joins_in, threads):
                futures.append(_pool().submit(task, thread, counter))
        if joins_in:
            task(0, counter)
        else:
            # Windows interrupts only timed waits. A fifth of a second is chosen to feel prompt.
            while wait(futures, timeout=0.2).not_done:
                stop_if_abandoned()
        for future in futures:
            future.result()
    except BaseException:
        dismiss(counter)
        counter[_CLAIMED] = 1 << 62  # every further claim then lies beyond the last item
        # The threads get half a second to stop. One that needs longer ends in the background.
        wait(futures, timeout=0.5)
        raise
