"""Whether a GPU should finish a job sooner than the CPU. All rates here are cautious guesses."""

import math
import sys

from gpugbs._backends.cuda import discovery
from gpugbs._tasks.task import Task

_CORE_RATE = {"double": 4e9, "single": 7e9}  # work in a second
_IMPORT_SECONDS, _COMPILE_SECONDS = 1.0, 6.0  # with the context, and for a family's self-checks
_MARGIN = 1.3

compiled: set[tuple[str, str]] = set()  # the families that this process has, with their precision


def is_faster(work: float, tasks: list[Task], precision: str, threads: int, on_host: float) -> bool:
    """The share `on_host` of the CPU's time stays on the host in any case."""
    if not tasks or work == math.inf:  # the second is a job whose data are on the GPU already
        return bool(tasks)
    card, largest, actual = discovery.card(0), tasks[0], tasks[0].precision(precision)
    rate = largest.gpu_share * card.peak
    if actual == "double":  # where arithmetic is this slow, waits for memory matter less
        rate = min(rate / 2, max(0.3, largest.gpu_share) * card.peak / max(1, card.double_ratio))
    on_cpu = work / (threads * _CORE_RATE[actual])
    kinds = {(each.family, precision) for each in tasks}
    start = _IMPORT_SECONDS * ("cupy" not in sys.modules) + _COMPILE_SECONDS * len(kinds - compiled)
    return _MARGIN * (start + on_host * on_cpu + (1 - on_host) * work / rate) < on_cpu
