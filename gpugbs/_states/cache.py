"""The cache in which a state keeps what other parts of the package have prepared for it."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Cache:
    """Named slots, each of which holds the latest value that was made for it.

    A value must not refer to the state that owns the cache, so that both are freed as soon as the
    state is dropped. A copy or a pickle of a cache is empty, so workers are not sent its contents.
    """

    def __init__(self) -> None:
        self._slots: dict[Hashable, tuple[object, Any]] = {}
        self._locks: dict[Hashable, threading.RLock] = {}

    def __reduce__(self) -> tuple[type["Cache"], tuple[()]]:
        # This tells `pickle` and `copy` to rebuild the object by calling Cache().
        return Cache, ()

    def get(self, slot: Hashable, make: Callable[[], Value], key: object = None) -> Value:
        """Return the slot's value, after replacing it by `make()` unless it was made for this key.

        Threads that ask for one slot at once wait for the first, since a set-up may use all cores.

        `slot` names the kind of value, and `key` stands for the arguments that it depends on. The
        lock is re-entrant, so a thread never waits for itself.
        """
        # `setdefault` gives all threads the same lock, even if the slot is new.
        with self._locks.setdefault(slot, threading.RLock()):
            if slot not in self._slots or self._slots[slot][0] != key:
                self._slots[slot] = key, make()
            return self._slots[slot][1]
