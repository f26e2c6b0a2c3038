"""Stream patterns to a file, so that a run survives Ctrl-C, a kill or a full disk.

While a run lasts, OUT.partial holds the data and OUT.partial.json says how much of it is safely on
disk. OUT itself appears, by a rename, only when it is whole.
"""

import os
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from gpugbs._errors import CapacityError
from gpugbs._files import formats
from gpugbs._files.record import Record, record_path
from gpugbs._memory import format_bytes
from gpugbs._types import Array

_CHECKPOINT_SECONDS = 1.0


def _try_lock(descriptor: int) -> bool:
    """The system releases the lock when its process ends, however that happens."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


class Output:
    def __init__(self, path: Path) -> None:
        self.path, self.suffix = path, path.suffix.lower()
        if self.suffix not in formats.SUFFIXES:
            raise ValueError(f"--out must end in .npy or .csv, not {path.name!r}")
        if not path.parent.is_dir() or path.is_dir():
            cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
            raise ValueError(f"{path} cannot be written: {cause}")
        self.partial = path.with_name(path.name + ".partial")
        self.checkpoint = record_path(self.partial)

    @contextmanager
    def locked(self) -> Iterator[None]:
        lock = self.path.with_name(self.path.name + ".lock")
        while True:
            file = lock.open("ab")
            if not _try_lock(file.fileno()):
                file.close()
                raise ValueError(f"another run is writing {self.path}")
            with suppress(FileNotFoundError):  # its last holder may have removed it meanwhile
                if os.path.samestat(os.fstat(file.fileno()), lock.stat()):
                    break
            file.close()
        with file:
            try:
                yield
            finally:
                with suppress(OSError):
                    lock.unlink()

    def earlier_run(self, resume: bool, force: bool) -> Record | None:
        """The record to go on from, or None to start afresh."""
        if resume and self.checkpoint.exists():
            return Record.load(self.checkpoint)
        if resume and self.path.exists() and record_path(self.path).exists():
            return Record.load(record_path(self.path))
        if self.checkpoint.exists() and not force:
            raise ValueError(
                f"{self.path} has an unfinished run; finish it with --resume, "
                "or discard it with --force"
            )
        for existing in (self.path, record_path(self.path)):
            if (
                existing.exists()
                and not force
                and (existing == self.path or not _is_record(existing))
            ):
                raise ValueError(f"{existing} exists; use --force to replace it")
        return None

    def check_room(self, record: Record) -> None:
        needed = formats.least_bytes(self.suffix, record.shots - record.shots_done, record.modes)
        free = shutil.disk_usage(self.path.parent).free
        if needed > free:
            raise CapacityError(
                f"{self.path} needs {format_bytes(needed)} more, and its disk has "
                f"{format_bytes(free)} free"
            )

    def write(self, record: Record, batches: Iterable[Array]) -> None:
        """Append the shots from `record.shots_done` on, then put the file in its place."""
        whole = record.bytes_done > 0 and record.shots_done == record.shots
        if not whole or self.partial.exists():
            self._append(record, batches)
            self.partial.replace(self.path)
        elif not self.path.exists() or self.path.stat().st_size != record.bytes_done:
            raise ValueError(f"{self.path} is missing or has changed; start again with --force")
        record.save(record_path(self.path))
        self.checkpoint.unlink(missing_ok=True)

    def _append(self, record: Record, batches: Iterable[Array]) -> None:
        held = self.partial.stat().st_size if self.partial.exists() else 0
        if held < record.bytes_done:
            raise ValueError(f"{self.partial} is missing or cut short; start again with --force")
        record.save(self.checkpoint)
        with self.partial.open("ab", buffering=0) as file:
            file.truncate(record.bytes_done)
            done = record.shots_done, record.bytes_done  # one value, so Ctrl-C cannot split it

            def append(shots: int, data: bytes) -> None:
                nonlocal done
                view = memoryview(data)
                while view:
                    view = view[file.write(view) :]
                done = done[0] + shots, done[1] + len(data)

            def checkpoint() -> float:
                os.fsync(file.fileno())
                replace(record, shots_done=done[0], bytes_done=done[1]).save(self.checkpoint)
                record.shots_done, record.bytes_done = done
                return time.monotonic()

            try:
                if record.bytes_done == 0:
                    append(0, formats.header(self.suffix, record.shots, record.modes))
                saved = 0.0
                for patterns in batches:
                    append(len(patterns), formats.rows(self.suffix, patterns))
                    if time.monotonic() - saved > _CHECKPOINT_SECONDS:
                        saved = checkpoint()
            except BaseException as error:
                with suppress(OSError):
                    file.truncate(done[1])  # on a full disk this also makes room for the record
                    checkpoint()
                if isinstance(error, OSError):
                    error.filename = error.filename or str(self.partial)
                raise
            checkpoint()


def _is_record(path: Path) -> bool:
    """A record that has outlived its samples may be replaced; anyone else's JSON may not."""
    try:
        Record.load(path)
    except ValueError:
        return False
    return True
