"""gpugbs's own pool of memory on a GPU.

The driver is slow to allocate, so a pool keeps freed blocks for later arrays. CuPy has a default
pool, but that one is the caller's, and gpugbs neither fills it nor empties it.

A *job* is one call of a back end, which does a task for a batch of shots or matrices. Its `memory=`
is the bound on its bytes, if it has one. A back end reaches a GPU through a *launcher*
(`launcher.py`), which allocates its arrays from this pool.
"""

from typing import Any
from weakref import WeakValueDictionary

# Freed blocks may take this share of the memory that the pool could have, and this share of a
# job's `memory=`. CuPy cuts a small array from a large freed block, which then cannot be given
# back. `available` counts the rest of that block as free, though a larger array cannot use it. So
# the first share must stay well below _MARGIN, which covers that shortfall. All three numbers are
# chosen.
CACHED_SHARE, _CACHED_SHARE_OF_BOUND = 1 / 32, 1 / 8
_MARGIN = 0.1  # the share of the free memory that is not promised to any job


class Pool:
    """The memory that gpugbs holds on one GPU, which must be current whenever this is used."""

    def __init__(self, cupy: Any, index: int) -> None:
        self._cupy, self._index, self._blocks = cupy, index, cupy.cuda.MemoryPool()
        self.bound: int | None = None  # the `memory=` of the job that is running

    def available(self) -> int:
        """Return the bytes that new arrays may take, and make that the pool's limit.

        Without a limit, the pool would give up its freed blocks only when an allocation fails,
        which on Windows never happens, since its driver spills into the host's memory.
        CUPY_GPU_MEMORY_LIMIT is the limit of the caller's pool, and holds for both pools together.
        """
        callers = self._cupy.get_default_memory_pool()
        # The pool could have what the driver reports as free, and what it holds already.
        most = self._cupy.cuda.Device(self._index).mem_info[0] + self._blocks.total_bytes()
        if limit := callers.get_limit():
            most = min(most, limit - callers.total_bytes())
        self._blocks.set_limit(max(1, most))  # 0 would mean no limit
        return int((1 - _MARGIN) * max(0, most - self._blocks.used_bytes()))

    def allocate(self, size: int) -> Any:
        """Return a pointer to so many bytes, which belong to the current stream.

        A stream is a queue of work on the GPU. CuPy reuses a freed block only for the same stream.
        """
        self._trim()
        return self._blocks.malloc(size)

    def end_job(self) -> None:
        """Give the freed blocks back to the driver if there are too many.

        If the caller's pool has a limit, they are always given back, since both pools share it.
        """
        if self._cupy.get_default_memory_pool().get_limit():
            self._blocks.free_all_blocks()
        self._trim()

    def _trim(self) -> None:
        """Give the freed blocks back to the driver if they exceed either of their two shares."""
        most = CACHED_SHARE * self._blocks.get_limit()
        if self.bound:
            most = min(most, _CACHED_SHARE_OF_BOUND * self.bound)
        if self._blocks.free_bytes() > most:
            self._blocks.free_all_blocks()


# A pool lives only as long as some launcher holds it.
_pools: WeakValueDictionary[tuple[Any, int], Pool] = WeakValueDictionary()


def pool_of(cupy: Any, index: int) -> Pool:
    """Return the pool of this GPU, which the back ends of both precisions share."""
    return _pools.setdefault((cupy, index), Pool(cupy, index))
