"""Whether a GPU should finish a job sooner than the CPU. All rates here are cautious guesses."""

import math
import sys
from contextlib import suppress

from gpugbs._backends.cuda import discovery
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._errors import DeviceError
from gpugbs._tasks.task import CORE_RATE, Task

_IMPORT_SECONDS, _COMPILE_SECONDS = 1.0, 6.0  # with the context, and for a family's self-checks
_MARGIN = 1.3


def _verified(precision: str) -> set[str]:
    """The self-checks that the first GPU has passed, so that their kernels are compiled."""
    if "cupy" in sys.modules:
        with suppress(DeviceError):
            return open_gpus((0,), precision).verified
    return set()


def is_faster(work: float, tasks: list[Task], precision: str, threads: int, on_host: float) -> bool:
    """The share `on_host` of the CPU's time stays on the host in any case."""
    if not tasks or work == math.inf:  # the second is a job whose data are on the GPU already
        return bool(tasks)
    card, largest, actual = discovery.card(0), tasks[0], tasks[0].precision(precision)
    rate = largest.gpu_share * card.peak
    if actual == "double":  # where arithmetic is this slow, waits for memory matter less
        rate = min(rate / 2, max(0.3, largest.gpu_share) * card.peak / max(1, card.double_ratio))
    on_cpu = work / (threads * CORE_RATE[actual])
    verified = _verified(precision)
    new = {each.family for each in tasks if not verified.issuperset(each.self_checks)}
    start = _IMPORT_SECONDS * ("cupy" not in sys.modules) + _COMPILE_SECONDS * len(new)
    return _MARGIN * (start + on_host * on_cpu + (1 - on_host) * work / rate) < on_cpu
