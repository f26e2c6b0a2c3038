"""Check that saved shots are what their record says, before a run goes on from them.

The *record* is the JSON file beside the shots (`record.py`), and "format 1" is its first version.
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

_BYTES_AT_ONCE = 1 << 24
_IMPLAUSIBLE = 1e-12  # a stretch of empty shots that a whole run has so rarely counts as damage


class _Damage(Exception):
    """The saved shots differ from their record. The message says how."""

    pass


class Plausible(NamedTuple):
    """A description of the rows that a run can draw."""

    allows: Callable[[Array], Array]  # whether each row can occur
    empty_chance: float  # a bound on the probability of a row of zeros


def verify(path: Path, suffix: str, record: Record, law: Plausible) -> int:
    """Return the checksum of the saved shots, or refuse them.

    Format 1 has no checksum, so its rows are judged instead: by their shape, by the conditions,
    and by their stretches of zeros.
    """
    try:
        if record.bytes_done == 0 == record.shots_done:
            return 0
        if not path.exists() or path.stat().st_size < record.bytes_done:
            raise _Damage("it is missing or cut short")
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
    return formats.least_bytes(".npy", 1, record.modes, record.dtype)


def _whole_rows(file: IO[bytes], suffix: str, record: Record, size: int) -> Iterator[bytes]:
    """Yield the next `size` bytes in parts of whole rows, and leave out an unfinished last row."""
    held = b""
    while size > 0 and (more := file.read(min(size, _BYTES_AT_ONCE))):
        size, held = size - len(more), held + more
        if suffix == ".csv":
            end = held.rfind(b"\n") + 1
            if b"\0" in more:
                raise _Damage("it has a stretch of zero bytes")
        else:
            end = len(held) - len(held) % _row_bytes(record)
        if end:
            yield held[:end]
        held = held[end:]


def _parse(data: bytes, suffix: str, modes: int) -> Array:
    """Return the shots that these whole rows of a file of format 1 hold."""
    if suffix == ".npy":
        return np.frombuffer(data, "<i4").reshape(-1, modes)
    try:
        patterns = np.loadtxt(io.BytesIO(data), np.int32, delimiter=",", ndmin=2)
    except ValueError:
        raise _Damage("it has a line that is no shot") from None
    if patterns.shape != (data.count(b"\n"), modes):
        raise _Damage("it has a line that is no shot")
    return patterns


class _Judge:
    """This judges shots that have no checksum. A crash can leave a stretch of zeros among them."""

    def __init__(self, record: Record, law: Plausible) -> None:
        self.allows, self.empty_so_far, self.longest = law.allows, 0, math.inf
        if law.empty_chance < 1:
            log_chance = math.log(max(law.empty_chance, 1e-300))
            # This solves shots·chanceⁿ = _IMPLAUSIBLE for the length n of a stretch of empty shots.
            self.longest = math.log(_IMPLAUSIBLE / max(1, record.shots_done)) / log_chance

    def judge(self, patterns: Array) -> None:
        """Refuse the next shots if one is impossible, or if too many in a row are empty."""
        totals = patterns.sum(axis=1, dtype=np.int64)
        if not (0 <= patterns.min() <= patterns.max() <= 2**30 and self.allows(patterns).all()):
            raise _Damage("it has a shot that this run cannot have drawn")
        ends = np.concatenate([[-1 - self.empty_so_far], np.flatnonzero(totals), [len(totals)]])
        stretches = np.diff(ends) - 1
        self.empty_so_far = int(stretches[-1])
        if stretches.max() > self.longest:
            raise _Damage(f"it has a stretch of zeros, {stretches.max()} shots long")
