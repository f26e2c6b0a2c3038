"""Sum torontonians, the alternating sums behind click probabilities, on the GPU.

A sum has a term for each subset of a state's modes. `tasks/torontonian.py` divides the sums into
*items*, which each cover all subsets of some *inner* modes. `kernels/torontonian/torontonian.cu`
first grows a tree of *nodes* down to the items, and then gives each item a thread. The task's
`width` is the number of doubles that make up one number (see `tasks/widths.py`).

An item is one state with one subset of its other, *outer* modes, and a node is a state with only
some of those decided. Taking a mode into the subset eliminates its two quadratures from a matrix,
and a *slot* holds the triangle that is left. `sums.slots` has the indices at which the slots begin
in a thread's memory, counted in numbers.

`named` holds the kernels' arguments by name. *Work* is time in complex multiply-adds, by which
`launcher.py` keeps each launch short.

A `Kernel` is a compiled function with its arguments, which `set` adds to or changes.
`launch(blocks, threads, work)` runs blocks that each do so much work, and `launch_each(count,
work)` runs a thread for each item.
"""

import itertools
import math
from typing import Any

import numpy as np

from gpugbs._backends.cuda.backend import CudaBackend, batch_room
from gpugbs._backends.cuda.launcher import WARP, Kernel, Launcher, threads_for
from gpugbs._backends.tasks import torontonian, widths
from gpugbs._backends.tasks.task import Shared
from gpugbs._backends.tasks.torontonian import TERM_OPERATIONS, StateStack, Sums, Torontonian

_THREADS_EACH = 512  # threads for each multiprocessor, a tuning value
# The least and the most inner modes. With fewer, an item would take less time than making it does.
# Both are tuning values. Each inner mode doubles an item's time, and adds a slot to its memory.
_LEAST_INNER, _MOST_INNER = 3, 14
_REAL_WORK = 0.25  # a unit of `widths.work_of` is about one real multiply-add here


def footprint(cuda: CudaBackend, task: Torontonian) -> int:
    """Return 0, since `execute` takes only as many items at once as there is memory for."""
    return 0


def execute(
    cuda: CudaBackend, task: Torontonian, _: Shared, stack: StateStack, limit: int | None
) -> None:
    """Fill in the results for every state of the stack."""
    # A state's `centre` is its displacement, with two quadratures for each mode.
    gpu, width, modes = cuda.gpu, task.width, stack.centre.shape[1] // 2
    # `work_of` is the CPU's work for one term at this width, and `lanes` counts the GPU's threads.
    term_work, lanes = _REAL_WORK * widths.work_of(width), _THREADS_EACH * gpu.multiprocessors
    # An item must be short enough that every thread can finish one within a launch. Within that, it
    # is as short as it can be without there being more items than threads. `budget` is the most
    # work that one launch may give each multiprocessor, at the precision that it is given.
    in_time = int(math.log2(max(1, gpu.budget("double") / (_THREADS_EACH * term_work))))
    # An item has 2^inner terms. `filling` leaves ⌊log₂(threads for each state)⌋ modes outer.
    filling = modes - (lanes // len(stack) or 1).bit_length() + 1
    inner = min(modes, _MOST_INNER, in_time, max(_LEAST_INNER, filling))
    # So many items of one state lie in a warp, which adds their results up.
    group = min(WARP, 1 << modes - inner)
    # `lay_out` packs the states' `matrices` as triangles, lists the `constants` with which a
    # thread's memory begins, and allocates the results.
    sums = torontonian.lay_out(stack, width, modes - inner, group)
    tables = {"matrices": sums.matrices, "constants": sums.constants}
    named = sums._asdict() | gpu.upload_all(tables | {"slots": sums.slots.astype(np.int32)})
    # A thread's memory has so many `numbers`. It ends with the slot that its item is loaded into.
    named |= {"width": width, "group": group, "numbers": int(sums.slots[inner]) + _slot_size(inner)}

    # Each item has a thread's memory, and its share of a node on each level, at 8·width bytes for a
    # number. A node with `after` modes left serves 2^(after − inner) items.
    shares = (_node_numbers(sums, before) / 2 ** (after - inner) for before, after in _levels(sums))
    bytes_each = 8 * width * math.ceil(named["numbers"] + sum(shares))
    # `batch_room` is half of the free bytes, or `limit` if that is less.
    fitting = batch_room(gpu.free_memory(), limit) // bytes_each
    # As many items go at once as there are threads and memory for, in whole warps.
    items, at_once = len(stack) << sums.outer, WARP * max(1, min(lanes, fitting) // WARP)
    for first in range(0, items, at_once):
        _sum_items(gpu, sums, named, range(first, min(first + at_once, items)), term_work)
    gpu.wait()
    # This adds up each state's results with a single rounding, and stores them in the stack.
    torontonian.add_up(sums, stack)


def _slot_size(modes: int) -> int:
    """Return the numbers in a slot with so many modes left, as `slot_size` in the kernel does.

    They are one factor, and a triangle with a row for each quadrature and one for the centre.

    The triangle's 2·modes + 1 rows have (2·modes + 1)·(modes + 1) entries.
    """
    return 1 + (2 * modes + 1) * (modes + 1)


def _node_numbers(sums: Sums, modes: int) -> int:
    """Return the numbers in the memory of a node whose parent has so many modes left.

    The constants and temporaries come first, and then one slot for a copy of the parent's.
    """
    return int(sums.slots[0]) + _slot_size(modes)


def _levels(sums: Sums) -> list[tuple[int, int]]:
    """Return the modes that are left before each launch of `torontonian_nodes`, and after it.

    The nodes of one launch repeat each other's steps. That costs little near the root, where they
    are few. So each launch decides on half of the outer modes that are left, rounded up.
    """
    # Even without outer modes there is one launch, which loads the matrices.
    left = [sums.inner + (sums.outer >> at) for at in range(max(1, sums.outer.bit_length()) + 1)]
    return list(itertools.pairwise(left))


def _sum_items(
    gpu: Launcher, sums: Sums, named: dict[str, Any], items: range, term_work: float
) -> None:
    """Queue the launches for these items, and the download of their results.

    `term_work` is the work of one term, which takes TERM_OPERATIONS operations. An item's number is
    its state's, followed by a bit for each outer mode. So dropping the bits of the modes that are
    still undecided gives the number of its node.
    """
    width, group = named["width"], named["group"]
    # The first nodes have no parents, and are read from the matrices.
    level: dict[str, Any] = {"nodes": gpu.empty(0, np.float64), "node_numbers": 0}
    kernel = Kernel(gpu, "torontonian_nodes", "double", named)
    for before, after in _levels(sums):
        kernel.set(parents=level["nodes"], parent_numbers=level["node_numbers"])
        first, last = (item >> after - sums.inner for item in (items[0], items[-1]))
        level = {"first_node": first, "node_numbers": _node_numbers(sums, before)}
        level["nodes"] = gpu.empty((last + 1 - first) * level["node_numbers"] * width, np.float64)
        # A node passes over its slot once to copy it, and twice for each mode that it takes in.
        work = term_work * (1 + 2 * (before - after)) * _slot_size(before) / TERM_OPERATIONS
        kernel.set(modes=before, steps=before - after, **level)
        # A block takes one node, with a thread for every two numbers of its slot. `threads_for`
        # rounds that up to whole warps, and gives at most 256.
        kernel.launch(last + 1 - first, threads_for(_slot_size(before) // 2), work)

    # Each `group` of items has one row of `results`, and one of `sizes`, the sum without signs.
    threads, own = (
        WARP * math.ceil(len(items) / WARP),
        slice(items[0] // group, items.stop // group),
    )
    level["memories"] = gpu.empty(threads * named["numbers"] * width, np.float64)
    outputs = {"results": sums.results[own], "sizes": sums.sizes[own]}
    level |= {name: gpu.empty(out.size, np.float64) for name, out in outputs.items()}
    kernel = Kernel(gpu, "torontonian_sums", "double", named | level)
    kernel.launch_each(len(items), term_work * 2**sums.inner)
    for name, out in outputs.items():
        gpu.download(level[name], out)
