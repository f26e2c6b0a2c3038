"""Check that saved shots are what their record says, before a run goes on from them.

The *record* is the JSON file beside the shots (`record.py`), and "format 1" is its first version.

A *shot* is one sample, which the file holds as a row with a count for each mode. The record says
how many shots and bytes are safely written (`shots_done` and `bytes_done`), and from format 2 on it
has their checksum. `suffix` is ".npy" or ".csv".
"""

import io
import math
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from gpugbs._core.types import Array
from gpugbs._files import formats
from gpugbs._files.record import Record

# The file is read in parts of 16 MiB, a size that is chosen only to bound the memory.
_BYTES_AT_ONCE = 1 << 24
# A stretch of empty shots counts as damage if a whole run has one with less than this probability.
# It is chosen so small that a sound file is in practice never refused.
_IMPLAUSIBLE = 1e-12


class _Damage(Exception):
    """The saved shots differ from their record. The message says how."""

    pass


class Plausible(NamedTuple):
    """A description of the rows that a run can draw."""

    allows: Callable[[Array], Array]  # whether each row can occur
    empty_chance: float  # a bound on the probability of a row of zeros


def verify(path: Path, suffix: str, record: Record, law: Plausible) -> int:
    """Return the checksum of the saved shots, or refuse them with a ValueError.

    Only the first `record.bytes_done` bytes are looked at, since a killed run may have written more
    than it recorded. The checksum is their CRC-32 without the header. The run that goes on extends
    it with its new shots.

    Format 1 has no checksum, so its rows are judged instead: by their shape, by the run's
    conditions (such as a cap on the photons), and by their stretches of zeros. `law` is used only
    for that.
    """
    try:
        # A run that stopped before it wrote anything need not have a file. The CRC of no bytes is
        # 0.
        if record.bytes_done == 0 == record.shots_done:
            return 0
        if not path.exists() or path.stat().st_size < record.bytes_done:
            raise _Damage("it is missing or cut short")
        # These are the bytes with which the file must begin. `record.shots` is the number of shots
        # that the whole run was asked for.
        header = formats.header(suffix, record.shots, record.modes, record.dtype)
        shots = checksum = size = 0
        rows = _Judge(record, law)
        with path.open("rb") as file:
            if file.read(len(header)) != header:
                raise _Damage("its header is not that of this run")
            for data in _whole_rows(file, suffix, record, record.bytes_done - len(header)):
                checksum, size = zlib.crc32(data, checksum), size + len(data)
                shots += data.count(b"\n") if suffix == ".csv" else len(data) // _row_bytes(record)
                if record.format_version == 1:
                    rows.judge(_parse(data, suffix, record.modes))
        if (shots, len(header) + size) != (record.shots_done, record.bytes_done):
            raise _Damage(
                f"its record counts {record.shots_done} shots in {record.bytes_done} bytes, "
                f"but these hold {shots}"
            )
        if record.format_version > 1 and checksum != record.checksum:
            raise _Damage("its checksum is not the one in its record")
    except _Damage as damage:
        raise ValueError(
            f"{path} is damaged: {damage}. Restore it from a copy, or start again with --force"
        ) from None
    return checksum


def _row_bytes(record: Record) -> int:
    """Return the bytes of one shot in a .npy file, for which `least_bytes` is exact."""
    return formats.least_bytes(".npy", 1, record.modes, record.dtype)


def _whole_rows(file: IO[bytes], suffix: str, record: Record, size: int) -> Iterator[bytes]:
    """Yield the next `size` bytes in parts of whole rows, and leave out an unfinished last row."""
    # `held` is what has been read but not yet yielded, and `end` is where its last whole row ends.
    held = b""
    while size > 0 and (more := file.read(min(size, _BYTES_AT_ONCE))):
        size, held = size - len(more), held + more
        if suffix == ".csv":
            end = held.rfind(b"\n") + 1
            # Text never has this byte, but a crash can leave unwritten blocks that are full of it.
            if b"\0" in more:
                raise _Damage("it has a stretch of zero bytes")
        else:
            end = len(held) - len(held) % _row_bytes(record)
        if end:
            yield held[:end]
        held = held[end:]


def _parse(data: bytes, suffix: str, modes: int) -> Array:
    """Return the shots that these whole rows of a file of format 1 hold, as shots × modes.

    That format always has little-endian int32.
    """
    if suffix == ".npy":
        return np.frombuffer(data, "<i4").reshape(-1, modes)
    try:
        patterns = np.loadtxt(io.BytesIO(data), np.int32, delimiter=",", ndmin=2)
    except ValueError:
        raise _Damage("it has a line that is no shot") from None
    # `loadtxt` skips blank lines and comments, so the rows are counted against the lines.
    if patterns.shape != (data.count(b"\n"), modes):
        raise _Damage("it has a line that is no shot")
    return patterns


class _Judge:
    """This judges shots that have no checksum. A crash can leave a stretch of zeros among them.

    In a .npy file those read as shots without photons, which are called *empty*. `longest` is the
    most empty shots in a row that are believed, and `empty_so_far` is the number with which the
    shots judged so far have ended.
    """

    def __init__(self, record: Record, law: Plausible) -> None:
        self.allows, self.empty_so_far, self.longest = law.allows, 0, math.inf
        if law.empty_chance < 1:
            # The floor avoids log 0. If no shot can be empty, it makes `longest` less than 1.
            log_chance = math.log(max(law.empty_chance, 1e-300))
            # Shots are independent, so n empty ones begin at a given place with a probability of at
            # most chanceⁿ, and anywhere in the run with at most shots·chanceⁿ. This solves
            # shots·chanceⁿ = _IMPLAUSIBLE for the length n.
            self.longest = math.log(_IMPLAUSIBLE / max(1, record.shots_done)) / log_chance

    def judge(self, patterns: Array) -> None:
        """Refuse the next shots if one is impossible, or if too many in a row are empty."""
        totals = patterns.sum(axis=1, dtype=np.int64)
        # Random bytes often read as negative or huge counts. The bound 2³⁰ is arbitrary, and about
        # 100 times the 10⁷ photons that a state may have on average.
        if not (0 <= patterns.min() <= patterns.max() <= 2**30 and self.allows(patterns).all()):
            raise _Damage("it has a shot that this run cannot have drawn")
        # `ends` lists the rows that end a stretch: the last earlier shot that had photons, at a
        # negative index, then those here that have some, and then the place after the last row. The
        # gaps between them are the stretches, of which the last may go on in the next call.
        ends = np.concatenate([[-1 - self.empty_so_far], np.flatnonzero(totals), [len(totals)]])
        stretches = np.diff(ends) - 1
        self.empty_so_far = int(stretches[-1])
        if stretches.max() > self.longest:
            raise _Damage(f"it has a stretch of zeros, {stretches.max()} shots long")
