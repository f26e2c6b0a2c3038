"""Sum torontonians, the alternating sums behind click probabilities, on the GPU.

`tasks/torontonian.py` divides the sums into *items*, which each cover all subsets of some *inner*
modes. A thread of `kernels/torontonian/torontonian.cu` takes one item at a time.
The task's `width` is the number of doubles that make up one number (see `tasks/widths.py`).
"""

import math
from typing import Any

import numpy as np

from gpugbs._backends.cuda.backend import CudaBackend
from gpugbs._backends.cuda.launcher import WARP, Kernel
from gpugbs._backends.tasks import torontonian, widths
from gpugbs._backends.tasks.task import Shared
from gpugbs._backends.tasks.torontonian import StateStack, Torontonian

_THREADS_EACH = 512  # threads for each multiprocessor
_MOST_INNER = 14  # the most inner modes, so that an item has at most 2¹⁴ terms
_REAL_WORK = 0.25  # a unit of `widths.work_of` is about one real multiply-add here


def footprint(cuda: CudaBackend, task: Torontonian) -> int:
    """Return 0, since `execute` starts only as many threads as there is memory for."""
    return 0


def execute(
    cuda: CudaBackend, task: Torontonian, _: Shared, stack: StateStack, __: int | None
) -> None:
    """Fill in the results for every state of the stack."""
    gpu, width = cuda.gpu, task.width
    term_work, budget = _REAL_WORK * widths.work_of(width), gpu.budget("double")
    # An item must be short enough that every thread can finish one within a launch.
    most_inner = min(_MOST_INNER, int(math.log2(max(1, budget / (_THREADS_EACH * term_work)))))
    lanes = _THREADS_EACH * gpu.multiprocessors
    sums = torontonian.plan(stack, width, lanes, most_inner)
    # Each thread has a memory of its own, which holds `numbers` numbers.
    items, numbers = len(sums.results), int(sums.slots[-1])
    # These are the kernel's arguments, by name.
    named: dict[str, Any] = sums._asdict() | {"width": width, "numbers": numbers}
    named |= {name: gpu.upload(named[name]) for name in ("matrices", "constants")}
    named |= {name: gpu.empty(items * width, np.float64) for name in ("results", "sizes")}
    named["slots"] = gpu.upload(sums.slots, np.int32)
    # The threads' memories may take half of the free memory.
    warps = max(1, gpu.free_memory() // 2 // (8 * WARP * numbers * width))
    threads = WARP * min(warps, math.ceil(min(lanes, items) / WARP))
    named["memories"] = gpu.empty(threads * numbers * width, np.float64)

    kernel = Kernel(gpu, "torontonian_sums", "double", named)
    work = term_work * torontonian.operations(sums.outer, sums.inner) / torontonian.TERM_OPERATIONS
    rounds = max(1, int(budget / (_THREADS_EACH * work)))  # a thread's items in one launch
    for first in range(0, items, rounds * threads):
        end = min(first + rounds * threads, items)
        kernel.set(first_item=first, end_item=end).launch_each(
            threads, work * (end - first) / threads
        )
    named["results"].get(out=sums.results.reshape(-1))
    named["sizes"].get(out=sums.sizes.reshape(-1))
    torontonian.add_up(sums, stack)
