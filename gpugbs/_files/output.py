"""Stream patterns to a file, so that a run survives Ctrl-C, a kill or a full disk.

OUT stands for the path that --out names. While a run lasts, OUT.partial holds the data and
OUT.partial.json says how much of it is safely on disk. OUT itself appears, by a rename, only when
it is whole.

A *pattern* is the row of counts of one shot. A finished run has OUT and its record OUT.json
(`record.py`). The steps always come in the same order: data are forced to disk, the checkpoint
OUT.partial.json is saved, and at the end the partial file is renamed, OUT.json is saved and the
checkpoint is deleted. A run can be resumed after a kill between any two of them.

`_cli/sample.py` holds `Output.locked`, and calls `earlier_run`, `check_room`, `verify` and `write`
in that order. Throughout, `earlier` is the record of the run that is resumed, or None.

`formats` gives the bytes of a file's header and of its rows. `Record.save` replaces its file in one
step, so a kill leaves either the old record or the new one.
"""

import os
import shutil
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from gpugbs._core.errors import CapacityError
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes
from gpugbs._files import formats, integrity
from gpugbs._files.lock import sole_writer
from gpugbs._files.record import Record, record_path

# This is the least time between two checkpoints, each of which waits for the disk. It is chosen so
# that they cost little, and a kill loses little.
_CHECKPOINT_SECONDS = 1.0


class Output:
    """The file that --out names, with its partial file and its checkpoint.

    A `Record` states a run's settings and how many of its shots and bytes are written. The
    checkpoint is the record of the partial file.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.suffix = path, path.suffix.lower()
        if self.suffix not in formats.SUFFIXES:
            raise ValueError(f"--out must end in .npy or .csv, not {path.name!r}")
        if not path.parent.is_dir() or path.is_dir():
            cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
            raise ValueError(f"{path} cannot be written: {cause}")
        self.partial = path.with_name(path.name + ".partial")
        self.checkpoint = record_path(self.partial)
        # Inside `locked`, this raises an error if the run has lost its lock on the output.
        self._confirm_lock: Callable[[], None] = lambda: None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep every other run from this output during the block."""
        # This raises a ValueError if another run is writing. The lock is lost if this run stands
        # still for so long that one on another machine takes it for dead.
        with sole_writer(self.path) as self._confirm_lock:
            yield

    def earlier_run(self, resume: bool, force: bool) -> Record | None:
        """Return the record of the run to resume, or None to start afresh.

        Without `force`, raise ValueError rather than let a fresh start overwrite anything.
        """
        if resume and self.checkpoint.exists():
            return Record.load(self.checkpoint)
        if resume and self.path.exists() and record_path(self.path).exists():
            return Record.load(record_path(self.path))
        if self.checkpoint.exists() and not force:
            raise ValueError(
                f"{self.path} has an unfinished run; finish it with --resume, "
                "or discard it with --force"
            )
        # Samples are never replaced without `force`. A file OUT.json without samples is replaced if
        # it is only a record that was left behind.
        for existing in (self.path, record_path(self.path)):
            if (
                existing.exists()
                and not force
                and (existing == self.path or not _is_record(existing))
            ):
                raise ValueError(f"{existing} exists; use --force to replace it")
        return None

    def _holder(self, record: Record) -> Path:
        """Return the file that holds an earlier run's shots.

        That is the partial file if there is a checkpoint, and otherwise OUT. But a run that was
        killed just after the rename has left its checkpoint, and no partial file. That case is
        known by a record with all shots done, and an OUT of just the recorded size.
        """
        is_whole = record.shots_done == record.shots and self.path.exists()
        was_renamed = is_whole and self.path.stat().st_size == record.bytes_done
        was_renamed &= not self.partial.exists()
        return self.partial if self.checkpoint.exists() and not was_renamed else self.path

    def check_room(self, shots: int, modes: int, dtype: str, earlier: Record | None) -> None:
        """Raise CapacityError if the disk has no room for the shots that are still to come."""
        # The shots that are done need no new room if the run is merely continued. But a finished
        # run that is extended is copied, since it must stay whole meanwhile.
        kept = earlier.shots_done if earlier and earlier.shots == shots else 0
        # This is a lower bound, since a count in a .csv file may have more than one digit.
        needed = formats.least_bytes(self.suffix, shots - kept, modes, dtype)
        free = shutil.disk_usage(self.path.parent).free
        if needed > free:
            raise CapacityError(
                f"{self.path} needs {format_bytes(needed)} more, and its disk has "
                f"{format_bytes(free)} free"
            )

    def verify(self, earlier: Record, law: integrity.Plausible) -> None:
        """Refuse an earlier run whose shots are damaged, and store their checksum in `earlier`.

        Records of format version 1 have no checksum, so their shots are tested against `law`,
        which says what patterns the run can draw.
        """
        holder = self._holder(earlier)
        # A partial file may run on past its checkpoint, but a finished one has the recorded size.
        if holder == self.path and holder.exists() and holder.stat().st_size > earlier.bytes_done:
            raise ValueError(f"{self.path} has changed; start again with --force")
        earlier.checksum = integrity.verify(holder, self.suffix, earlier, law)

    def write(self, record: Record, earlier: Record | None, batches: Iterable[Array]) -> None:
        """Append to the shots of an earlier run, if any, then put the file in its place.

        `record` describes the present run. If it has more shots than `earlier`, the earlier file
        is first put in its place, and then copied to a new partial file. A run that is extended in
        this way has the very bytes of a fresh run of that length.

        `batches` yields the shots that are still to do, as arrays of shots × modes. `record` is
        updated as they are saved, so after an error it tells how far the run got.
        """
        self._confirm_lock()
        # This is true if all the shots are in OUT already, so that nothing is to be appended.
        is_in_place = earlier is not None and self._holder(earlier) == self.path
        if earlier is not None:
            record.shots_done, record.bytes_done = earlier.shots_done, earlier.bytes_done
            # The checksum is the CRC-32 of the shots, and the version is that which began the run.
            record.checksum, record.program_version = earlier.checksum, earlier.program_version
            # The caller has refused more shots unless the earlier run has drawn all its own
            # (`Record.differences`). But that run may have been killed before its last steps, which
            # are therefore taken here.
            if record.shots > earlier.shots:
                if not is_in_place:
                    # With no batches, this just brings the partial file to its recorded size.
                    self._append(earlier, [])
                self._finish(earlier)
                self._copy_for_more(earlier, record)
                is_in_place = False
        if not is_in_place:
            self._append(record, batches)
        self._finish(record)

    def _finish(self, record: Record) -> None:
        """Rename the partial file, save the record beside it, and delete the checkpoint.

        Steps that an earlier run has taken are skipped. Without a checkpoint it has taken them all.
        """
        if self.checkpoint.exists():
            if self.partial.exists():
                self.partial.replace(self.path)
            record.save(record_path(self.path))
            self.checkpoint.unlink()

    def _copy_for_more(self, finished: Record, record: Record) -> None:
        """Copy a finished run to the partial file, under a header for the new number of shots.

        `record.bytes_done` is corrected for any change in the header's length. The checksum leaves
        the header out, so it stays valid.
        """
        old, new = (
            formats.header(self.suffix, r.shots, r.modes, r.dtype) for r in (finished, record)
        )
        try:
            with self.path.open("rb") as source, self.partial.open("wb") as copy:
                source.seek(len(old))
                copy.write(new)
                shutil.copyfileobj(source, copy)
                copy.flush()
                os.fsync(copy.fileno())
        except BaseException:
            self.partial.unlink(missing_ok=True)
            raise
        record.bytes_done += len(new) - len(old)

    def _append(self, record: Record, batches: Iterable[Array]) -> None:
        """Append batches to the partial file, with a checkpoint now and then and after any error.

        The checkpoint is saved before the file is opened, so that whatever is appended has a record
        to resume from. Bytes beyond those that the record vouches for are then cut off.
        """
        record.save(self.checkpoint)
        with self.partial.open("ab", buffering=0) as file:
            file.truncate(record.bytes_done)
            # `done` is a copy that counts what has been written, and `record` counts what is on
            # disk.
            done = replace(record)  # always replaced whole, so that Ctrl-C cannot split it

            def append(shots: int, data: bytes) -> None:
                """Write the bytes of so many shots, and count them. The header has `shots` = 0."""
                nonlocal done
                self._confirm_lock()
                # An unbuffered write may take only a part of the bytes, and returns how many.
                view = memoryview(data)
                while view:
                    view = view[file.write(view) :]
                done = replace(
                    done,
                    shots_done=done.shots_done + shots,
                    bytes_done=done.bytes_done + len(data),
                    checksum=zlib.crc32(data, done.checksum) if shots else done.checksum,
                )

            def checkpoint() -> float:
                """Force the data to disk, then save the record of it, and return the time."""
                os.fsync(file.fileno())
                self._confirm_lock()
                done.save(self.checkpoint)
                # Copy all fields into the caller's own object.
                vars(record).update(vars(done))
                return time.monotonic()

            try:
                if record.bytes_done == 0:
                    append(0, formats.header(self.suffix, record.shots, record.modes, record.dtype))
                # This is the time of the last checkpoint. From 0, the first batch gets one at once.
                saved = 0.0
                for patterns in batches:
                    append(len(patterns), formats.rows(self.suffix, patterns))
                    if time.monotonic() - saved > _CHECKPOINT_SECONDS:
                        saved = checkpoint()
            except BaseException as error:
                # Drop any half-written batch, and record the whole ones. If the disk refuses that
                # too, the last checkpoint still holds.
                with suppress(OSError):
                    self._confirm_lock()
                    file.truncate(done.bytes_done)  # on a full disk this makes room for the record
                    checkpoint()
                # An error from a write names no file, so the name is added for the message.
                if isinstance(error, OSError):
                    error.filename = error.filename or str(self.partial)
                raise
            checkpoint()


def _is_record(path: Path) -> bool:
    """Tell whether a file is a run's record.

    A record that has outlived its samples may be replaced, but anyone else's JSON may not.
    """
    try:
        Record.load(path)
    except ValueError:
        return False
    return True
