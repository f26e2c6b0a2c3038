"""Find out how much memory this process may still use."""

import os
import sys
import threading
from pathlib import Path

import psutil

from gpugbs._core.errors import CapacityError
from gpugbs._core.units import format_bytes

_SURELY_FREE = 1 << 26  # bytes that are granted without asking the system
# Bytes of address space that work takes beyond its own arrays: each thread's stack and heap,
# and the libraries and compiled code that are still to be loaded.
_THREAD_ADDRESSES, _LIBRARY_ADDRESSES = 72 << 20, 256 << 20
_DASK_SHARE = 0.9  # of a worker's memory_limit; Dask kills it at 0.95
# Linux limits memory through control groups. The key "" is for their version 2, and "memory" for
# version 1.
_CGROUP_FILES = {  # folder, limit, usage, and the statistic for cache that can be reclaimed
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def available_memory(root: Path = Path("/")) -> int:
    """Return the free bytes, within the limits of a container, job, Dask worker or `ulimit -v`."""
    limits = [*_cgroup_room(root), *_address_room(), *_dask_room()]
    return max(0, min([psutil.virtual_memory().available, *limits]))


def require_memory(needed: float, subject: str) -> None:
    """Raise CapacityError if so many bytes are not free, before the system kills the process.

    The system is asked only about large amounts. `subject` starts the message.
    """
    if needed > _SURELY_FREE and needed > (free := available_memory()):
        raise CapacityError(
            f"{subject} needs {format_bytes(needed)}, and {format_bytes(free)} is free"
        )


def resident_memory() -> int:
    """Return the bytes that this process holds."""
    return psutil.Process().memory_info().rss


def _field(path: Path, name: str) -> int | None:
    """Return the number after `name` in a file of "name number" lines, or None if it is absent."""
    try:
        lines = path.read_text().splitlines()
    except OSError:
        return None
    return next((int(line.split()[1]) for line in lines if line.split()[:1] == [name]), None)


def _cgroup_room(root: Path) -> list[int]:
    """Return the bytes left under the limit of this process's control group, and each above it."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    room = []
    for _, controller, name in (line.split(":", 2) for line in memberships):
        if controller not in _CGROUP_FILES:
            continue
        mount, limit, usage, cache = _CGROUP_FILES[controller]
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / mount / group
            try:
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
            except (OSError, ValueError):  # absent, or "max"
                continue
            room.append(left + (_field(folder / "memory.stat", cache) or 0))
    return room


def _address_room() -> list[int]:
    """Return what `ulimit -v` leaves for arrays, once the threads have their share."""
    if sys.platform != "linux":
        return []
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return []
    left = limit - psutil.Process().memory_info().vms
    # Threads that have started already hold their addresses, so the room stays as planned.
    unstarted = max(0, len(os.sched_getaffinity(0)) + 1 - threading.active_count())
    # The reserves are estimates, so they are never allowed to take more than half of what is left.
    return [max(left - _LIBRARY_ADDRESSES - unstarted * _THREAD_ADDRESSES, left // 2)]


def _dask_room() -> list[int]:
    """Return the bytes left to the Dask worker that runs this task, as a list of one or none."""
    distributed = sys.modules.get("distributed")
    try:
        worker = distributed and distributed.get_worker()
    except ValueError:  # this thread is not running a Dask task
        return []
    if not (worker and (limit := worker.memory_manager.memory_limit)):
        return []
    return [int(_DASK_SHARE * limit) - worker.monitor.get_process_memory()]
