"""Find out how much memory this process may still use.

Each function `_…_room` returns the bytes that one kind of limit leaves, as a list that is empty if
there is no such limit.
"""

import os
import sys
import threading
from pathlib import Path

import psutil

from gpugbs._core.errors import CapacityError
from gpugbs._core.units import format_bytes

# Up to this many bytes, 64 MiB, are granted without asking the system. Asking reads several files,
# which would slow small calls down. The size is chosen as one that any machine can spare.
_SURELY_FREE = 1 << 26
# Bytes of address space that work takes beyond its own arrays: each thread's stack and heap, and
# the libraries and compiled code that are still to be loaded. On Linux a thread usually reserves 8
# MiB for its stack and 64 MiB for its heap, which make 72. The 256 MiB are a round allowance.
_THREAD_ADDRESSES, _LIBRARY_ADDRESSES = 72 << 20, 256 << 20
# Dask kills a worker at 0.95 of its `memory_limit`, so this chosen share leaves a margin.
_DASK_SHARE = 0.9
# Linux limits memory through control groups. The key "" is for their version 2, and "memory" for
# version 1.
_CGROUP_FILES = {  # folder, limit, usage, and the statistic for cache that can be reclaimed
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def available_memory(root: Path = Path("/")) -> int:
    """Return the free bytes, within the limits of a container, job, Dask worker or `ulimit -v`.

    The result is the least that any limit leaves. `root` is the folder that holds /proc and /sys,
    so that tests can supply their own.
    """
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
    """Return the bytes left under the limit of this process's control group, and each above it.

    Containers and batch schedulers set their limits through such groups, which form a tree of
    folders. Each line of /proc/self/cgroup reads "number:controller:path of the group", and version
    2 leaves the controller empty. A group's usage includes cached files that have not been used
    lately. The system drops those when memory is needed, so they count as free.
    """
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
    """Return what `ulimit -v` leaves for arrays, once the threads have their share.

    That limit is on the address space (`vms`), which counts memory that is only reserved as well as
    memory in use. It is looked at on Linux alone.
    """
    if sys.platform != "linux":
        return []
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return []
    left = limit - psutil.Process().memory_info().vms
    # A run is expected to have a thread for each core that it may use, and the main one. Threads
    # that have started already hold their addresses, so the room stays as planned.
    unstarted = max(0, len(os.sched_getaffinity(0)) + 1 - threading.active_count())
    # The reserves are estimates, so they are never allowed to take more than half of what is left.
    return [max(left - _LIBRARY_ADDRESSES - unstarted * _THREAD_ADDRESSES, left // 2)]


def _dask_room() -> list[int]:
    """Return the bytes left to the Dask worker that runs this task, as a list of one or none."""
    # A process that has not imported Dask's `distributed` cannot be one of its workers.
    distributed = sys.modules.get("distributed")
    try:
        worker = distributed and distributed.get_worker()
    except ValueError:  # this thread is not running a Dask task
        return []
    if not (worker and (limit := worker.memory_manager.memory_limit)):
        return []
    return [int(_DASK_SHARE * limit) - worker.monitor.get_process_memory()]
