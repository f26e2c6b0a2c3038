"""Read the shots in chunks, so that a large file of them is never in memory all at once.

A shot is a row with the *reading* of each mode's detector, and its *total* is the row's sum.
"""

import mmap
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from gpugbs._core import checks
from gpugbs._core.background import stop_if_abandoned
from gpugbs._core.types import Array

# The seed is arbitrary. It is fixed so that the same samples always get the same verdict.
_SHUFFLE_SEED = 0x76616C6964617465
# Both sizes are chosen. A chunk has about so many readings, which bounds the memory.
_ENTRIES_AT_ONCE = 1 << 22
# Samples of up to so many readings are copied whole in order to shuffle them.
_SMALL = 1 << 26

Modes: TypeAlias = Array | slice
ALL = slice(None)


class Shots:
    """A user's samples, shots × modes, with the sums that every analysis needs.

    A first pass applies `check` to each chunk. It finds each shot's total (`totals`), each mode's
    mean and mean square (`means`, `squares`), and the `largest` reading.

    `check` refuses a chunk that does not hold valid readings, and otherwise returns it as an array.
    """

    def __init__(self, samples: Any, check: Callable[[Array], Array] = np.asarray) -> None:
        # `numeric` makes an array of numbers, or refuses. A mapped file is left as it is, so that
        # `_raw` can recognise it.
        array = samples if isinstance(samples, np.memmap) else checks.numeric("samples", samples)
        # The data of the Borealis experiment have the shape shots × 1 × modes.
        is_as_borealis_saves = array.ndim == 3 and array.shape[1] == 1
        self._array = array[:, 0] if is_as_borealis_saves else array
        if self._array.ndim != 2 or not self._array.size:
            # `check` goes first, since its message about the shape knows the number of modes.
            check(self._array[:0] if self._array.ndim == 2 else self._array)
            raise ValueError(
                f"samples must be shots × modes with a shot or more, not {array.shape}"
            )
        self.modes, totals, hashes = self._array.shape[1], [], []
        # Each row gets a hash, from which `order` shuffles the rows. It is the sum of the readings
        # times a random number for each mode, modulo 2⁶⁴.
        salt = np.random.default_rng(_SHUFFLE_SEED).integers(
            1 << 64, size=self.modes, dtype=np.uint64
        )
        self.means, self.squares, self.largest = np.zeros(self.modes), np.zeros(self.modes), 0
        for chunk in map(check, self._raw()):
            totals.append(chunk.sum(axis=1, dtype=np.int64))
            hashes.append(chunk.astype(np.uint64) @ salt)
            self.means += (values := chunk.astype(float)).sum(axis=0)
            self.squares += np.einsum("si,si->i", values, values)
            self.largest = max(self.largest, int(chunk.max()))
        self.means, self.squares = self.means / len(self), self.squares / len(self)
        self.totals, self._hashes = np.concatenate(totals), np.concatenate(hashes)

    def __len__(self) -> int:
        return len(self._array)

    @cached_property
    def order(self) -> Array:
        """The rows in a random order that depends on what they hold, not on where they stand.

        It is an array of the rows' indices. Sorting by the hashes forgets the order in which the
        shots came, and the permutation then separates equal rows. So any leading part is a fair
        sample, even of a file that was sorted.
        """
        return np.random.default_rng(_SHUFFLE_SEED).permutation(self._hashes.argsort(kind="stable"))

    def _raw(self) -> Iterator[Array]:
        """Yield the rows in chunks, as they are stored."""
        array, rows = self._array, max(1, _ENTRIES_AT_ONCE // self.modes)
        # The pages of a mapped file are handed back to the system after each chunk. That is done
        # only for a read-only file, since a private copy would lose its changes.
        mapping = array._mmap if isinstance(array, np.memmap) and array.mode == "r" else None  # type: ignore[attr-defined]
        for first in range(0, len(array), rows):
            # This raises if the caller has stopped waiting, as after Ctrl-C.
            stop_if_abandoned()
            yield np.asarray(array[first : first + rows])
            if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
                mapping.madvise(mmap.MADV_DONTNEED)  # so that the pages do not add up

    def _compact(self, chunk: Array) -> Array:
        """Return the readings as 8-bit integers if they all fit, and else as 32-bit integers."""
        return chunk.astype(np.int8 if self.largest < 128 else np.int32)

    def chunks(self, modes: Modes = ALL) -> Iterator[Array]:
        """Yield the readings of these modes in chunks, in the order of the rows."""
        return (self._compact(chunk[:, modes]) for chunk in self._raw())

    def in_any_order(self, modes: Modes, rows: int) -> Iterator[Array]:
        """Yield chunks of about so many rows, shuffled as in `order` unless there are very many.

        After the shuffle, the chunks are the same however the shots were ordered, and each is a
        fair sample. It needs a copy of all shots, so large samples keep their stored order.
        """
        if self._array.size > _SMALL:
            yield from _regrouped(self.chunks(modes), rows)
        else:
            yield from _regrouped([self.rows(self.order, modes)], rows)

    def rows(self, rows: Array, modes: Modes = ALL) -> Array:
        """Return these rows in the order given, reading through the samples only once.

        `rows` holds their indices, and only the columns `modes` are returned.
        """
        sorting = rows.argsort()
        # `like` is a row of zeros with the width and type of the result. `wanted` holds the indices
        # in rising order, so that those within a chunk are one slice of it, `own`. `first` is the
        # index of the chunk's first row.
        like, wanted, first = self._compact(np.arange(self.modes)[modes] * 0), rows[sorting], 0
        found = np.empty((len(rows), len(like)), like.dtype)
        for chunk in self._raw():
            own = slice(*wanted.searchsorted([first, first + len(chunk)]))
            found[sorting[own]] = chunk.take(wanted[own] - first, axis=0)[:, modes]
            first += len(chunk)
        return found


def _regrouped(chunks: Iterable[Array], rows: int) -> Iterator[Array]:
    """Yield the same rows again, in chunks of at least `rows` and under twice as many.

    Only the last chunk may be shorter.
    """
    held: list[Array] = []
    for chunk in chunks:
        held.append(chunk)
        if sum(map(len, held)) >= rows:
            whole, held = np.vstack(held), []
            yield from np.array_split(whole, len(whole) // rows)
    if held:
        yield np.vstack(held)
