"""Queue copies between the host and a GPU, so that the host need not wait for each one.

A GPU can copy by itself only from and to *pinned* memory, which the operating system never moves.
So every copy passes through one pinned buffer, in a part of it that no other copy uses. The buffer
is free again when the host has waited for the GPU, which it does at the latest when it is full.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from gpugbs._core.types import Array

# Parts of a buffer begin at multiples of so many bytes, as the driver's own allocations do.
ALIGNMENT = 256
# A long copy goes in pieces of so many bytes, so that the GPU fetches one while the host prepares
# the next. The size is chosen.
_PIECE_BYTES = 1 << 21


class Queue:
    """The work that one thread has asked of a GPU since it last waited for it.

    It has a stream of its own. So one thread's copies run beside another's kernels, and neither
    holds up the caller's own work on the GPU.

    The launcher (`launcher.py`) makes `stream` the current one while a thread uses the queue, so
    the copies below go into it without naming it. Their `target` and `source` are CuPy arrays,
    whose `data` is a pointer to the GPU's memory.
    """

    def __init__(self, cupy: Any, pinned_bytes: int) -> None:
        self._cuda, self._pinned_bytes = cupy.cuda, pinned_bytes
        self.stream = cupy.cuda.Stream(non_blocking=True)
        self._taken = 0  # the bytes of the pinned buffer that are in use
        self._arriving: list[tuple[Array, Array]] = []  # each download's pinned bytes and its goal
        # The launcher lists here the cached arrays on the GPU that this thread's work reads, and
        # clears the list when that work is over.
        self.held: list[Any] = []  # arrays that another thread must not free while this one works
        # `Launcher.note_launch` adds up here how long the queued kernels will run. It waits for the
        # GPU after a few *full* launches, which are ones with the most work that a launch may hold.
        # The queue thus stays short, and Ctrl-C takes effect soon.
        self.work = 0.0  # counted in full launches

    @cached_property
    def _pinned(self) -> Array:
        """The pinned buffer as an array of bytes, which is allocated for the first copy."""
        memory = self._cuda.PinnedMemoryPointer(self._cuda.PinnedMemory(self._pinned_bytes), 0)
        return np.frombuffer(memory, np.uint8, self._pinned_bytes)

    def _pieces(self, size: int) -> Iterator[tuple[int, Array]]:
        """Divide so many bytes into pieces, and yield the offset and the pinned room of each.

        If the buffer is full, this first waits for the GPU, which frees all of it.
        """
        step = min(_PIECE_BYTES, self._pinned_bytes)
        for offset in range(0, size, step):
            length = min(step, size - offset)
            if self._taken + length > self._pinned_bytes:
                self.wait()
            start, self._taken = self._taken, self._taken + aligned(length)
            yield offset, self._pinned[start : start + length]

    def send(self, array: Array, target: Any) -> None:
        """Queue a copy of a contiguous host array, which is free to change at once."""
        data = as_bytes(array)
        for offset, piece in self._pieces(len(data)):
            piece[:] = data[offset : offset + len(piece)]
            (target.data + offset).copy_from_host_async(piece.ctypes.data, len(piece))

    def receive(self, source: Any, out: Array) -> None:
        """Queue a copy into a contiguous host array, which is filled by the next `wait`."""
        data = as_bytes(out)
        for offset, piece in self._pieces(len(data)):
            (source.data + offset).copy_to_host_async(piece.ctypes.data, len(piece))
            self._arriving.append((piece, data[offset : offset + len(piece)]))

    def wait(self) -> None:
        """Wait until the GPU has done all the work, and deliver the downloads."""
        self.stream.synchronize()
        for piece, goal in self._arriving:
            goal[:] = piece
        self._arriving, self._taken, self.work = [], 0, 0.0


def aligned(size: int) -> int:
    """Round so many bytes up to a multiple of ALIGNMENT."""
    return -(-size // ALIGNMENT) * ALIGNMENT


def as_bytes(array: Array) -> Array:
    """Return a flat view of a contiguous array's bytes."""
    assert array.flags.c_contiguous
    return array.reshape(-1).view(np.uint8)
