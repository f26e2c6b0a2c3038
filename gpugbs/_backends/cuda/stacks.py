"""Take a stack of the user's matrices to their values on a GPU. See `tasks/stacks.py`.

A stack on the host goes over in portions, which several threads take in turn. Each thread has its
own stream, which is a queue of work on the GPU, and its own pinned memory, from which the GPU can
copy while the host goes on. So while the GPU works on one portion, the next ones are on their way,
and several cores share the copying into pinned memory.

The task `Settle` computes the hafnians or permanents, and its `summing` is the task that adds up
one matrix's terms. Each matrix gets an *outcome*. It IS_SETTLED if its value is found, and IS_LEFT
if the host must take it. That is so if cancellation leaves its digits in doubt, or if it is large
and has a structure, such as zeros or a low rank, for which the host has a faster algorithm. A
matrix IS_UNFIT if it is not finite, is not symmetric where it must be, or has integers that a
double cannot hold. The task `Pick` copies chosen matrices to the host.

`named` holds the kernels' arguments by name, and the files of `kernels/stacks/` explain them.
*Work* is time in complex multiply-adds.

`Kernel(gpu, name, precision, named)` picks the arguments that it needs from `named`. Its `launch`
takes the number of blocks, each block's threads, its work, and its bytes of shared memory.
`launch_each(count, work)` runs one thread for each item. The work only decides into how many
launches a job is cut, and the 4 for an item that is merely copied is a rough allowance.
`sources.constant` and `sources.struct` read a constant or a struct's layout from the kernels' text.

`gpu.chunks(count, bytes_each, room)` cuts the matrices into slices that fit in `room` bytes, and
`rows.part` is a view of one slice. `rows.numbers` are the matrices' places in the flattened stack.
`gpu.download` only queues a copy, which is complete after `gpu.wait` or at the end of `gpu.call`.
`gpu.fetch` waits, and returns a copy on the host.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from gpugbs._backends.cuda import programs, sources
from gpugbs._backends.cuda.backend import CudaBackend, batch_room
from gpugbs._backends.cuda.launcher import WARP, Kernel, Launcher
from gpugbs._backends.cuda.permanent import add_terms
from gpugbs._backends.cuda.pool import CACHED_SHARE
from gpugbs._backends.survey import reach_for
from gpugbs._backends.tasks.batch import FINISHED, Batch, Graph
from gpugbs._backends.tasks.digits import WHOLE_LIMIT
from gpugbs._backends.tasks.program import Program
from gpugbs._backends.tasks.stacks import (
    IS_LEFT,
    IS_SETTLED,
    Matrices,
    Outcomes,
    Pick,
    Picked,
    Settle,
)
from gpugbs._core.background import in_threads
from gpugbs._core.types import Array
from gpugbs._states.symmetry import rounding_of

_THREADS = 4  # the most threads of the host that send portions
_LOOKS = 40  # a rough allowance for the work of surveying or judging one entry


def footprint(cuda: CudaBackend, task: Settle | Pick) -> int:
    """Return 0, since this task refuses no matrix for lack of memory.

    One whose sweep does not fit is left to the host, which splits it into smaller sweeps.
    """
    return 0


def execute(
    cuda: CudaBackend,
    task: Settle | Pick,
    matrices: Matrices,
    rows: Outcomes | Picked,
    limit: int | None,
) -> None:
    """Fill in the matrices' values and outcomes, or for a `Pick` copy them to the host."""
    gpu, array, n = cuda.gpu, matrices.array, matrices.array.shape[-1]
    # The room is half of the GPU's free bytes, or the user's `limit` if that is less.
    room = batch_room(gpu.free_memory(), limit)
    # A matrix may be there as it was given, as complex128 and once more, beside its small arrays.
    # The last copy is laid out for the sums, and an odd hafnian gets one more row in it. An entry
    # takes 16 bytes, and the 128 is an allowance for the small arrays.
    bytes_each = 3 * 16 * (n + 1) ** 2 + 128
    if isinstance(rows, Picked):
        for part in map(rows.part, gpu.chunks(len(rows), bytes_each, room)):
            gpu.download(_gathered(gpu, array, part.numbers, n), part.matrices)
        return
    assert isinstance(task, Settle)
    # Half of the bytes are for the matrices, and half for the sums over them. A stack that is on
    # the GPU already has nothing to copy, and so takes one thread.
    threads, portion, workspace = 1, room // 2, room // 2
    if isinstance(array, np.ndarray):
        threads = min(_THREADS, math.ceil(16 * n * n * len(rows) / task.portion_bytes))
        # `portion_bytes` counts each matrix once, and `bytes_each` three times.
        portion = min(3 * task.portion_bytes, portion // threads)
    if threads > 1:
        # The pool of GPU memory keeps freed blocks for reuse, up to CACHED_SHARE of what it could
        # have. A workspace within half of that share of the room can be kept, which spares the
        # driver an allocation for every portion. But it should hold the sums of a few matrices. The
        # half and the four are chosen.
        kept = max(int(CACHED_SHARE * room) // 2, 4 * cuda.footprint(task.summing))
        workspace = min(workspace // threads, kept)
    calls = [
        partial(_take_portion, cuda, task, array, rows.part(own), workspace)
        for own in gpu.chunks(len(rows), bytes_each, portion)
    ]
    if threads == 1:
        for call in calls:
            call()
    else:
        # `gpu.call` gives each portion a queue of its own on this GPU, and waits for it to finish.
        list(in_threads([partial(gpu.call, call) for call in calls], threads))


def _take_portion(cuda: CudaBackend, task: Settle, array: Any, rows: Outcomes, room: int) -> None:
    """Bring some matrices into shape, and fill in their outcomes. Sums may take `room` bytes."""
    gpu, n, count = cuda.gpu, array.shape[-1], len(rows)
    # Only a lone matrix of whole numbers is promised its exact value, which takes slow arithmetic
    # on the host. So with `is_alone`, the kernels leave a small one to the host if they might round
    # it. Integers that reach `longest` may have been rounded on their way to doubles, since
    # WHOLE_LIMIT is 2⁵³. A value other than 0 is left to the host unless its modulus lies between
    # `least` and `most`, which are a little within the range of a double.
    named = {"n": n, "least": task.least, "most": task.most, "is_alone": array.size == n * n}
    named |= {"longest": WHOLE_LIMIT if array.dtype.kind in "iu" else math.inf}
    # These say how far from symmetric a matrix of this type may be.
    named |= rounding_of(array.dtype)._asdict()
    own, values = slice(rows.numbers[0], rows.numbers[0] + count), rows.values
    if isinstance(array, np.ndarray):
        # `gather_matrices` reads neither swapped bytes, nor float16 (e), nor long doubles (g, G).
        is_readable = array.dtype.isnative and array.dtype.char not in "egG"
        array = gpu.upload(array[own], None if is_readable else np.complex128)
        own, values = slice(0, count), gpu.empty(count, np.complex128)
    # The kernels load 16 bytes at once, so an array serves as it is only if it is aligned to that.
    if array.dtype == np.complex128 and array.flags.c_contiguous and array.data.ptr % 16 == 0:
        named["matrices"] = array.reshape(-1, n, n)[own]
    else:
        named["matrices"] = _gathered(gpu, array, np.arange(own.start, own.stop), n)
    named |= {"values": values, "outcomes": gpu.empty(count, np.int32)}
    settle = _settle_hafnians if task.is_hafnian else _settle_permanents
    settle(cuda, task, named, rows.outcomes, room)
    gpu.download(values, rows.values)
    gpu.wait()


def _gathered(gpu: Launcher, array: Any, numbers: Array, side: int) -> Any:
    """Copy some matrices of a device array to a complex128 stack, padded to `side` rows.

    `array` is … × n × n with any strides, and `numbers` are places in its flattened leading axes.
    """
    *leading, n, _ = array.shape
    # Each matrix's address is Σ index·stride over the leading axes. A first axis of length 1 lets
    # that work for a single matrix too.
    places = zip(np.unravel_index(numbers, [1, *leading]), [0, *array.strides], strict=False)
    starts = array.data.ptr + sum(place * stride for place, stride in places)
    named = {"starts": gpu.upload(starts, np.int64), "n": n, "side": side}
    named |= {"row_step": array.strides[-2], "column_step": array.strides[-1]}
    named |= {"kind": ord(array.dtype.kind), "itemsize": array.dtype.itemsize}
    named["stack"] = gpu.empty((len(numbers), side, side), np.complex128)
    Kernel(gpu, "gather_matrices", "double", named).launch_each(named["stack"].size, 4)
    return named["stack"]


def _settle_hafnians(
    cuda: CudaBackend, task: Settle, named: dict[str, Any], outcomes: Array, room: int
) -> None:
    """Survey the matrices, sweep those that need nothing else, and judge their values.

    The *sweep* is the algorithm for dense hafnians (docs/sweep.md). It needs an even number of
    vertices, so an odd matrix gets one more, which has no edges and the loop 1. The survey bounds
    the *size* of each hafnian's terms, against which the value's digits are judged.
    """
    gpu, sweep, n, shared = cuda.gpu, task.summing, named["n"], sources.constant("HAFNIAN_BYTES")
    assert isinstance(sweep, Program)
    # Entries within a factor `reach` of 1 cannot make a term overflow or underflow.
    named |= {"has_loops": sweep.loops, "reach": reach_for(n), "side": (side := n + n % 2)}
    named |= {
        "sizes": gpu.empty(len(outcomes), np.float64),
        # The bounds on the error hold only for double precision. In single precision only a value's
        # range is checked, and not its digits.
        "is_checked": cuda.precision == "double",
    }
    Kernel(gpu, "survey_hafnians", "double", named).launch(
        len(outcomes), WARP, _LOOKS * n * n, shared
    )
    outcomes[:] = gpu.fetch(named["outcomes"])
    # At this point, IS_SETTLED marks the matrices that are to be swept.
    if not (count := len(chosen := np.flatnonzero(outcomes == IS_SETTLED))):
        return
    if side > n and not sweep.loops:  # an odd number of vertices cannot be paired
        named["values"].data.memset_async(0, named["values"].nbytes)
        return

    edges = named["matrices"]
    if count < len(outcomes) or side > n:
        edges = _gathered(gpu, edges, chosen, side)
    named |= {"edges": edges, "vertices": gpu.empty((count, side), np.int32)}
    named |= {"scales": gpu.empty((count, side), np.float64)}
    named |= {"loops": gpu.empty((count, side) if sweep.loops else (0, 0), np.complex128)}
    Kernel(gpu, "begin_hafnians", "double", named).launch_each(count * side, 4)
    # Each matrix is a shot with a graph of its own, and with no random numbers. Its arrays stay on
    # the GPU, and its `amplitudes` receive the scaled hafnian. `begin_hafnians` has filled in each
    # vertex's row in the matrix (`vertices`), the factor on its edges (`scales`) and its loop.
    # `finish_hafnians` divides the scales out again.
    batch = Batch(named["vertices"], named["scales"], np.zeros((count, 0)), named["loops"])
    batch.amplitudes = named["amplitudes"] = gpu.zeros(count, np.complex128)
    programs.execute(cuda, sweep, Graph(edges), batch, room)

    named["chosen"] = gpu.upload(chosen, np.int64)
    Kernel(gpu, "finish_hafnians", "double", named).launch(count, WARP, _LOOKS * n * n, shared)
    outcomes[:] = gpu.fetch(named["outcomes"])
    # A sweep that has failed, such as for lack of memory, leaves its matrix to the host.
    outcomes[chosen[batch.status != FINISHED]] = IS_LEFT


def _settle_permanents(
    cuda: CudaBackend, _: Settle, named: dict[str, Any], outcomes: Array, room: int
) -> None:
    """Scale the matrices, sum Glynn's terms of those that need nothing else, and judge the sums.

    `prepare_permanents` fills in the distinct `rows`, their `copies` and the number of `terms`,
    which is 0 for a matrix that is not to be summed. `add_terms` then finds Σ term in `sums`, and
    Σ|term|² in `squares`. The terms' rounding errors add in squares, so the root of that gauges the
    sum's error.
    """
    gpu, n, count = cuda.gpu, named["n"], len(outcomes)
    named |= {"rows": gpu.zeros(count * n * n, np.complex128), "terms": gpu.empty(count, np.int64)}
    named |= {"copies": gpu.zeros(count * n, np.int32), "sums": gpu.zeros(count, np.complex128)}
    named |= {"squares": gpu.zeros(count, np.float64)}
    named |= {"prepared": gpu.empty(count * sources.struct("Prepared").itemsize, np.uint8)}
    work, shared = _LOOKS * n * n, sources.constant("PERMANENT_BYTES")
    kernel = Kernel(gpu, "prepare_permanents", "double", named)
    # The shared memory also holds the matrix, with one spare entry in each row, which spreads a
    # column's entries over the memory's banks.
    kernel.launch(count, WARP, work, shared + 16 * n * (n + 1))
    add_terms(gpu, named, gpu.fetch(named["terms"]), room)
    Kernel(gpu, "finish_permanents", "double", named).launch(count, WARP, work, shared)
    gpu.download(named["outcomes"], outcomes)
