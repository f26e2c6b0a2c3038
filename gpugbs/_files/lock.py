"""Let only one run at a time write an output, on any file system.

Two guards do that together. The system's lock on OUT.lock is exact, and ends with its process. But
some cluster file systems have no such locks, and others keep them within one machine. So the run
also creates OUT.writer, and touches it every second. One that is no longer touched was left by a
run that was killed.

OUT stands for the output's path. The second guard is a *lease*, which is a claim that lapses unless
it is renewed. filelock's `SoftFileLease` writes the holder's machine and process into the file, and
touches it from a thread of its own.
"""

import errno
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, SoftFileLease, Timeout

from gpugbs._core.errors import starting_threads, tell_terminal

# Both times are chosen. A longer expiry would forgive a slow file system more missed touches, but a
# run that follows a killed one may have to wait that long.
_TOUCH_SECONDS, _EXPIRY_SECONDS = 1.0, 15.0
# With these errors a file system says that it has no locks.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


@contextmanager
def sole_writer(path: Path) -> Iterator[Callable[[], None]]:
    """Keep other runs from `path` during this block, or raise a ValueError if one is writing it.

    Call the function that this yields before each write. It raises a ValueError if this run stood
    still for so long that a run on another machine took it for dead, and took over.
    """
    lease = SoftFileLease(
        f"{path}.writer", lease_duration=_EXPIRY_SECONDS, heartbeat_interval=_TOUCH_SECONDS
    )

    def confirm() -> None:
        if not lease.is_lock_held_by_us:
            raise ValueError(f"another run has taken over {path}, so this one stops")

    with ExitStack() as held:
        try:
            held.enter_context(_system_lock(Path(f"{path}.lock")))
            # The lease starts its thread here, and the system's refusal of one gets a clear
            # message.
            with starting_threads():
                _take(lease)
        except Timeout:
            raise ValueError(f"another run is writing {path}") from None
        held.callback(lease.release)
        yield confirm


@contextmanager
def _system_lock(path: Path) -> Iterator[None]:
    """Hold the system's lock on this file if there is such a thing, and remove the file after.

    If another run holds it, filelock's Timeout is raised. That is an OSError, but not one of
    `_NO_LOCKS`. Where there are no locks the block runs without one. filelock's own substitute, a
    "soft" lock that is just a file, is turned off, since the lease does that job.
    """
    lock = FileLock(path, fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    try:
        yield
    finally:
        # The file goes while it is still locked, so that it cannot be the next run's. Windows
        # refuses that, but there the file can go afterwards, unless another run has it open.
        try:
            path.unlink(missing_ok=True)
        except OSError:
            lock.release()
            with suppress(OSError):
                path.unlink()
        lock.release()


def _take(lease: SoftFileLease) -> None:
    """Acquire the lease, from a run that was killed if need be. Raise Timeout if that run lives.

    filelock takes a dead run's file over only where two names can be swapped at once, which NFS
    and Lustre cannot do. So a file that has expired is removed here.
    """
    try:
        lease.acquire(blocking=False)
    except Timeout:
        if _is_suspended_here(lease) or _changes_soon(Path(lease.lock_file)):
            raise
        # This removes the dead run's file.
        lease.break_lock()
        lease.acquire(blocking=False)


def _is_suspended_here(lease: SoftFileLease) -> bool:
    """Say whether the lease's holder is a process of this machine that is paused, as by Ctrl-Z.

    Such a run does not touch its file, yet it is alive and may go on. A process that has gone, or
    that cannot be inspected, counts as not paused.
    """
    owner = lease.owner
    with suppress(psutil.Error):
        # filelock may add a suffix for the container to the machine's name.
        if owner is not None and owner.hostname.startswith(socket.gethostname()):
            return bool(psutil.Process(owner.pid).status() == psutil.STATUS_STOPPED)
    return False


def _changes_soon(path: Path) -> bool:
    """Tell whether a file is touched within the time of expiry, which shows that its run lives.

    The file's times of modification are compared only with each other, so no two machines' clocks
    need agree. It is looked at ten times for each touch, and a second distinct time ends the wait.
    A file that vanishes has been given up, and counts as untouched.
    """
    # This is printed only if a terminal shows it, so that logs stay the same from run to run.
    tell_terminal(f"waiting up to {_EXPIRY_SECONDS:g} s to see if the run that made {path} lives")
    end, times = time.monotonic() + _EXPIRY_SECONDS, set[int]()
    with suppress(FileNotFoundError):
        while len(times) < 2 and time.monotonic() < end:
            time.sleep(_TOUCH_SECONDS / 10)
            with path.open("rb"):  # which makes NFS ask its server afresh
                times.add(path.stat().st_mtime_ns)
    return len(times) > 1
