"""Estimate whether a GPU would finish a job sooner than the CPU, for `device="auto"`.

Work is time in units of one vectorised complex multiply-add. All rates here are cautious guesses,
and nothing is measured.
"""

import math
import sys
from contextlib import suppress

from gpugbs._backends.cuda import discovery
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._backends.tasks.task import CORE_RATE, Task
from gpugbs._core.errors import DeviceError

# The time to import CuPy and make a CUDA context, and the time to compile and check one family of
# kernels.
_IMPORT_SECONDS, _COMPILE_SECONDS = 1.0, 6.0
_MARGIN = 1.3  # a GPU is chosen only if it should be faster by this factor


def _verified(precision: str) -> set[str]:
    """Return the self-checks that the first GPU has passed, whose kernels are thus compiled."""
    if "cupy" in sys.modules:
        with suppress(DeviceError):
            return open_gpus((0,), precision).verified
    return set()


def is_faster(work: float, tasks: list[Task], precision: str, threads: int, on_host: float) -> bool:
    """Return whether the first GPU, start-up included, should clearly beat `threads` CPU threads.

    `tasks` are the job's largest tasks, and the first one sets the GPU's rate. `on_host` is the
    share of the work that stays on the CPU in any case.
    """
    # Infinite work is how a caller says that the job's data are on the GPU already.
    if not tasks or work == math.inf:
        return bool(tasks)
    card, largest, actual = discovery.card(0), tasks[0], tasks[0].precision(precision)
    rate = largest.gpu_share * card.peak
    if actual == "double":
        # Double precision is at best half as fast. On a card where it is much slower, waits for
        # memory matter less, so a task reaches a larger share of the peak.
        rate = min(rate / 2, max(0.3, largest.gpu_share) * card.peak / max(1, card.double_ratio))
    on_cpu = work / (threads * CORE_RATE[actual])
    verified = _verified(precision)
    new = {each.family for each in tasks if not verified.issuperset(each.self_checks)}
    start = _COMPILE_SECONDS * len(new)
    if "cupy" not in sys.modules:
        start += _IMPORT_SECONDS
    return _MARGIN * (start + on_host * on_cpu + (1 - on_host) * work / rate) < on_cpu
