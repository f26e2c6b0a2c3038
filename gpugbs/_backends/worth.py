"""Estimate whether a GPU would finish a job sooner than the CPU, for `device="auto"`.

Work is time in units of one vectorised complex multiply-add. The rates here were measured in whole
calls of release 0.3.0, on an H100 and on the 16 cores of its host (`bench/gpu_jobs.py` has the
jobs). They are scaled to this machine's card and threads. A task without a measured rate supplies a
guess, and the times for starting are estimates.

A `Task` is one kind of computation for a device, and its `family` names the code that does it.
`CORE_RATE` has the work that a typical CPU core does in a second, for each precision.
`discovery.card(i)` describes GPU i as a `Card`. Before a GPU gets a task, it must pass the task's
*self-checks*, which run its kernels on a small input and compare the result with the CPU's.
"""

import hashlib
import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from gpugbs._backends.cuda import discovery, sources
from gpugbs._backends.cuda.discovery import Card
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._backends.tasks.task import CORE_RATE, Task
from gpugbs._core.errors import DeviceError
from gpugbs._version import __version__


class Rates(NamedTuple):
    """The work that is done in a second, in double precision."""

    gpu: float  # by the H100
    cpu: float  # by all threads of its host


# The H100 has 132 multiprocessors at 1.98 GHz and the compute capability 9.0, and its double
# precision is 2 times slower than its single. `Card.peak` turns that into the most complex
# multiply-adds in a second, in single precision.
H100, _HOST_THREADS = Card(132, 1_980_000, 9, 0, 2), 16
# These are the rates for each family of tasks. "programs" are the hafnians and the samplers that
# rest on them, and "marginals" draws photons one by one from their marginal distributions. "cavity"
# is an approximate sampler, whose rates were measured in single precision and have been converted.
_MEASURED = {
    "programs": Rates(4e11, 3e10),
    "marginals": Rates(7e12, 9e10),
    "permanent": Rates(6e11, 5e10),
    "torontonian": Rates(1.7e11, 4e10),
    "cavity": Rates(1.6e11, 1.5e10),
}
# Shots of many different totals keep neither device busy, since a few large ones take most of the
# work. These rates are those of the experiments Borealis and Jiuzhang.
_MIXED_TOTALS = Rates(1.3e10, 5.5e9)
# On a card whose double precision is slow, waits for memory matter less. So a task is assumed to
# reach at least this share of that card's peak in double precision. The H100 cannot show this, so
# it is an estimate.
_SHARE_OF_SLOW_PEAK = 0.3

# The time to import CuPy and make a CUDA context. Then the time to check one family of kernels if
# CuPy has them in its cache, and if it must compile them.
_IMPORT_SECONDS, _CHECK_SECONDS, _COMPILE_SECONDS = 1.0, 0.3, 6.0
_MARGIN = 1.1  # a GPU is chosen only if it should be faster by this factor


def is_faster(
    work: float,
    tasks: list[Task],
    precision: str,
    threads: int,
    on_host: float,
    has_mixed_totals: bool = False,
) -> bool:
    """Return whether the first GPU, start-up included, should beat `threads` CPU threads.

    `tasks` are the job's largest tasks, and the first one sets the rates. `on_host` is the share of
    the work that stays on the CPU in any case. `has_mixed_totals` says that the shots have many
    different numbers of photons. A task may insist on another `precision` than the one asked for.
    """
    # Infinite work is how a caller says that the job's data are on the GPU already.
    if not tasks or work == math.inf:
        return bool(tasks)
    rates, actual = _rates(tasks[0], has_mixed_totals), tasks[0].precision(precision)
    on_cpu = work / _cpu_rate(rates, threads, actual)
    on_gpu = on_host * on_cpu + (1 - on_host) * work / _gpu_rate(rates, discovery.card(0), actual)
    return _MARGIN * (start_seconds(tasks, precision) + on_gpu) < on_cpu


def gpu_rate(task: Task, precision: str, index: int) -> float:
    """Estimate the work that this GPU does on the task in a second, or 0 if there is no GPU."""
    if not discovery.gpu_is_present():
        return 0.0
    return _gpu_rate(_rates(task, False), discovery.card(index), task.precision(precision))


def _rates(task: Task, has_mixed_totals: bool) -> Rates:
    """Return the measured rates of a task, or else the task's own guess."""
    if has_mixed_totals and task.family == "programs":
        return _MIXED_TOTALS
    # The peak is that of single precision, and the H100 has half of it in double. `gpu_share` is
    # the share of a GPU's peak that the task is expected to reach.
    guess = Rates(task.gpu_share * H100.peak / 2, _HOST_THREADS * CORE_RATE["double"])
    return _MEASURED.get(task.family, guess)


def _cpu_rate(rates: Rates, threads: int, precision: str) -> float:
    """Estimate the work that so many CPU threads do in a second.

    The rate is taken to grow as a power of the threads. The exponent is such that one thread has a
    typical core's `CORE_RATE`, and 16 threads have the rate that was measured on the H100's host.
    That is in double precision, and single precision takes the same exponent.
    """
    power = math.log(rates.cpu / CORE_RATE["double"], _HOST_THREADS)
    return CORE_RATE[precision] * threads**power


def _gpu_rate(rates: Rates, card: Card, precision: str) -> float:
    """Scale the H100's rate by the card's peak.

    The rates are those of double precision. Single is assumed to gain as much as it does on a CPU.
    """
    rate = rates.gpu * card.peak / H100.peak
    if precision == "single":
        return rate * CORE_RATE["single"] / CORE_RATE["double"]
    # The card's own peak in double precision, which is `peak`/`double_ratio`, also limits the rate.
    # The task is assumed to reach at least the share of that peak that it reached on the H100.
    share = max(_SHARE_OF_SLOW_PEAK, rates.gpu * H100.double_ratio / H100.peak)
    return min(rate, share * card.peak / max(1, card.double_ratio))


def start_seconds(tasks: list[Task], precision: str) -> float:
    """Estimate the time before the first GPU can begin on these tasks.

    That is the time to import CuPy, unless this process has done so, and to run the self-checks
    (`selfcheck.py`) that have not passed in it yet. It is counted once for each family of tasks.
    """
    seconds, verified = _IMPORT_SECONDS, set()
    # `open_gpus` returns this process's back end for GPU 0, and `verified` is the set of the
    # self-checks that it has passed. It raises DeviceError if that GPU cannot be used.
    if "cupy" in sys.modules:
        with suppress(DeviceError):
            seconds, verified = 0.0, open_gpus((0,), precision).verified
    for checks in {task.family: task.self_checks for task in tasks}.values():
        if not verified.issuperset(checks):
            is_cached = all(os.path.exists(_note(check, precision, 0)) for check in checks)
            seconds += _CHECK_SECONDS if is_cached else _COMPILE_SECONDS
    return seconds


def note_compiled(checks: set[str], precision: str, index: int) -> None:
    """Tell later processes that these self-checks have passed, so that their kernels are cached.

    CuPy's own files cannot be recognised without importing it. So the notes are empty files beside
    them, and go when that folder is cleared.
    """
    # With this variable set, CuPy writes no files, so later processes must compile anyway.
    if os.environ.get("CUPY_CACHE_IN_MEMORY", "0") in ("", "0"):
        for check in checks:
            with suppress(OSError):
                _note(check, precision, index).touch()


def _note(check: str, precision: str, index: int) -> Path:
    """Return the path of the note for one self-check on the GPU with this index."""
    card = discovery.card(index)
    name = f"gpugbs-{_kernels_hash()}-sm{card.major}{card.minor}-{precision}-{check}"
    folder = os.environ.get("CUPY_CACHE_DIR", os.path.expanduser("~/.cupy/kernel_cache"))
    return Path(folder, name.replace(" ", "-"))


@cache
def _kernels_hash() -> str:
    """Return a hash that changes with the release, and with any edit to a kernel."""
    # `FOLDER` holds the CUDA sources. The 16 digits are a chosen length, for a short file name.
    texts = (path.read_bytes() for path in sorted(sources.FOLDER.glob("*/*.cu*")))
    return hashlib.sha256(b"".join([__version__.encode(), *texts])).hexdigest()[:16]
