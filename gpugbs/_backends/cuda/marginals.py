"""Run the two methods of arXiv:1908.10070, which draw each shot photon by photon, on the GPU.

The loop over the photons is here, and each launch serves all shots of a chunk.
`kernels/marginal/marginal.cu` and `kernels/marginal/polyspace.cu` state the sums, and
`tasks/marginals.py` the theorem behind them. Throughout, k is the number of photons that are placed
already.

A photon's mode is drawn with a weight that is a sum over subsets A of the k + 1 photons. Its terms
have the hafnians of the other photons' matrix, which is cut from W = U·Uᵀ for the interferometer U.
`task.sizes` gives the sizes of A that occur, `task.subsets` their number, and `task.factors` the
theorem's factor G for each size. A subset's *rank* is its place among those of its size.

`marginal-polyspace` computes each hafnian when it is needed. `marginal` keeps them in a table, and
first sums a Hermitian k × k matrix, the *form*. The weight of a *candidate* mode l is then the
quadratic form of its edges W[l, xᵢ] to the photons so far, plus terms from k + 1 further sums. The
form comes from the subsets that lack the new photon, whose hafnians are linear in its edges. The
further sums come from those that hold it. One of them counts for every candidate, and each of the
other k counts only for the mode of one earlier photon.

`named` holds the kernels' arguments by name. *Work* is time in complex multiply-adds. Its factors
here are rough allowances, by which `launcher.py` keeps each launch short.

A *chunk* is as many shots of a batch as fit in memory at once, and `DeviceShots` holds their arrays
on the GPU. Its `allocate(n)` makes an array with n entries for each shot, which are complex by
default. Its `kernel` returns a kernel with the arguments that `named` has at that time, and `set`
adds or changes some. `launch(blocks, threads, work, shared)` takes the threads, the work and the
bytes of shared memory of one block. `threads_for(items, most)` gives whole warps with a thread for
each item, up to `most`, which is 256 by default.

A shot draws `task.length` photons into `task.modes` modes, and its table has at most
`task.table_size` entries. `sources.constant` reads a constant from the kernels' source.
"""

import math
from typing import Any

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.cuda.backend import CudaBackend, batch_room
from gpugbs._backends.cuda.launcher import WARP, threads_for
from gpugbs._backends.cuda.shots import DeviceShots
from gpugbs._backends.tasks.batch import UNPLACED, Batch, Graph
from gpugbs._backends.tasks.binomials import binomials
from gpugbs._backends.tasks.marginals import Marginals
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import named
from gpugbs._core.types import COMPLEX_TYPES

# One warp takes a whole hafnian, and must finish it within the time that a launch may take. A
# hafnian of n vertices is a sum over 2ⁿ⁻¹ choices of a sign for each vertex but the last.
MAX_POLYSPACE_PHOTONS = 24
NARROW_PHOTONS = 31  # while k is below this, subsets and their ranks fit in 32 bits
# The sizes from here to _STAGED_BYTES are chosen for speed, and none is derived.
_LEAST_SPAN = 1024  # a shot's sums get a part, and so a block, for every so many subsets
_MOST_PARTS = 4096
_FORM_THREADS = 176  # the threads of a block of `marginal_sums` that may share the form
_STAGED_BYTES = 40 * 1024  # that block's shared memory for the subsets that it works on
_PREFIX_BYTES = 1024  # and for what it notes about the photons so far
# A small hafnian is summed in runs of so many terms (`kernels/marginal/small.cuh`). The two
# constants add up to the number of signs that vary within a run.
_RUN_TERMS = 2 ** (sources.constant("FAST_SIGNS") + sources.constant("RUN_BITS"))
_MOST_RUNS = 64  # lanes share a hafnian that has more runs than this


def _squares(k: int) -> int:
    """Return how many squares of 4 × 4 entries cover the lower half of the k × k form."""
    return math.comb(math.ceil(k / 4) + 1, 2)


def _groups(k: int, itemsize: int) -> tuple[dict[str, int], int, int]:
    """Return the fields of the kernel's `Groups`, a block's threads, and its shared bytes.

    They are for `marginal_sums`. Its block works in rounds, for each of which it *stages* some
    subsets, by copying k table entries for each into shared memory. Then `form_group` threads share
    each square of the form, and `photon_group` threads each of the k + 1 further sums.
    """

    def group(threads: int, groups: int) -> int:
        """Return the threads for each of so many groups, as a power of two that fits in a warp."""
        return min(WARP, 1 << max(1, threads // max(1, groups)).bit_length() - 1)

    form_group = group(_FORM_THREADS, _squares(k))
    # A staged subset's k entries are padded to a multiple of four.
    row_bytes = 4 * itemsize * math.ceil((k or 1) / 4)
    # Two warps have a thread for each further sum, since this method draws at most 62 photons.
    threads = threads_for(max(2 * WARP, form_group * _squares(k)))
    staged = min(threads, WARP * max(1, _STAGED_BYTES // (WARP * row_bytes)))
    fields = {"staged": staged, "form_group": form_group, "photon_group": group(threads, k + 1)}
    # For the further sums, the same memory holds a subset and a term of each thread, in 16 bytes.
    return fields, threads, _PREFIX_BYTES + max(staged * row_bytes, 16 * threads)


def _parts(task: Marginals, k: int) -> int:
    """Return how many blocks share a shot's sums for photon k.

    That fixes the order of the additions, so it must not depend on the batch or the GPU.
    """
    return min(_MOST_PARTS, math.ceil(task.subsets(k + 1) / _LEAST_SPAN))


def _sums_size(task: Marginals) -> int:
    """Return the most entries that all parts of a shot's sums take for any photon."""
    # A part has 16 entries for each square of the form, and k + 1 more.
    return max(_parts(task, k) * (16 * _squares(k) + k + 1) for k in range(task.length))


def footprint(cuda: CudaBackend, task: Marginals) -> int:
    """Return the bytes that one shot needs, or refuse a shot that is too long for a GPU."""
    if not task.polyspace:
        # A shot has the old table and the new one, its sums, and a weight for each mode.
        entries = 2 * task.table_size + _sums_size(task) + task.modes
        return entries * COMPLEX_TYPES[cuda.precision].itemsize
    if task.length > MAX_POLYSPACE_PHOTONS:
        raise CapacityError(
            f"marginal-polyspace on a GPU has a limit of {MAX_POLYSPACE_PHOTONS} photons, not "
            f"{task.length}; set photons or {named('max_photons')} within it, or use another method"
        )
    # Each mode has a double for each part of its sum, and one for its weight. PARTS is the most
    # blocks among which a mode's subsets are divided.
    return 8 * task.modes * (sources.constant("PARTS") + 1)


def execute(
    cuda: CudaBackend, task: Marginals, graph: Graph, batch: Batch, limit: int | None
) -> None:
    """Draw the photons that are not placed yet, for every shot of the batch.

    If the batch has rows for `weights`, they get each mode's weight for the last photon.
    """
    # All shots of a batch come with equally many photons placed. `vertices` has each photon's mode,
    # or UNPLACED.
    gpu, given = cuda.gpu, int(np.count_nonzero(batch.vertices[0] != UNPLACED))
    # This uploads W, which the kernels multiply by `edge_scale` to keep the hafnians in range.
    edges = {"w": cuda.graph_arguments(task, graph)["output_edges"], "edge_scale": task.edge_scale}
    bytes_each = DeviceShots.bytes_each(batch) + footprint(cuda, task)
    # `batch_room` is half of the free memory, or the user's `limit` in bytes if that is less.
    for rows in gpu.chunks(len(batch), bytes_each, batch_room(gpu.free_memory(), limit)):
        shots = DeviceShots(gpu, cuda.precision, part := batch.part(rows), task.modes)
        # `gpu.constant` keeps the table of binomial coefficients, which rank subsets, on the GPU.
        shots.named |= edges | {"binomials": gpu.constant(binomials)}
        (_run_polyspace if task.polyspace else _run_with_table)(task, shots, given)
        shots.download(part)
        if len(part.weights):
            # To keep the weights in range, the kernels multiply all those of one photon by the
            # square of its *scale*. A draw does not notice that, but here it must be undone.
            weights, scales = gpu.fetch(shots.named["weights"]), gpu.fetch(shots.named["scales"])
            part.weights[:] = weights.reshape(len(part), -1) / scales[:, -1:] ** 2
        del shots  # frees their memory before the next chunk takes its own


def hafnian_bytes(n: int, dtype: np.dtype[Any]) -> int:
    """Return the shared memory that `hafnian_of` in `small.cuh` needs for n vertices.

    It holds the matrix, which all lanes share, and a last row for each lane's own candidate.
    """
    return n * (n + WARP) * dtype.itemsize


def _run_polyspace(task: Marginals, shots: DeviceShots, given: int) -> None:
    """Draw the photons after the first `given` by `marginal-polyspace`, which stores no table.

    A block is one warp, and takes one shot, one of the `groups` of candidates and one of the
    `parts` of the subsets. Each candidate has `lanes` of its threads.
    """
    gpu, most_parts = shots.gpu, sources.constant("PARTS")
    shots.named["sums"] = gpu.zeros(shots.count * task.modes * most_parts, np.float64)
    shots.named["weights"] = shots.allocate(task.modes, np.float64)
    terms, draw = shots.kernel("polyspace_terms"), shots.kernel("polyspace_draw")
    for k in range(given, task.length):
        for size in task.sizes(k + 1):
            # There are `ranks` subsets of this size, and each leaves a hafnian of n vertices.
            n, ranks = k + 1 - size, math.comb(k + 1, size)
            # Lanes share a hafnian if it is long, or if there are too few candidates to fill them.
            # They divide its `runs` among them. `spare` is how many lanes each mode can have in one
            # warp, as a power of two, and is 0 if the modes need several warps.
            runs, spare = max(1, 2**n // (2 * _RUN_TERMS)), WARP >> (task.modes - 1).bit_length()
            lanes = min(WARP, runs, max(1, runs // _MOST_RUNS, spare))
            groups, parts = math.ceil(task.modes * lanes / WARP), min(ranks, most_parts)
            # For one subset, a lane does 8 for each of its 2ⁿ⁻¹/lanes terms, and 100 to set the
            # hafnian up.
            work = WARP * (4 * 2**n / lanes + 100)
            # A launch takes so many subsets that a block has at most 1/64 of a multiprocessor's
            # work, if it can. `gpu.launch_work` is that work for one launch, and the 64 is chosen.
            at_once = parts * max(1, int(gpu.launch_work / (64 * work)))
            terms.set(k=k, size=size, factor=task.factors[k + 1, size])
            terms.set(parts=parts, groups=groups, lanes=lanes)
            for first in range(0, ranks, at_once):
                # Before the hafnian's memory, each lane has a pointer, a mask and a mode in 16
                # bytes.
                end, shared = min(first + at_once, ranks), 16 * WARP + hafnian_bytes(n, shots.dtype)
                terms.set(first_rank=first, end_rank=end)
                terms.launch(
                    shots.count * groups * parts, WARP, work * (end - first) / parts, shared
                )
        # The draw's work is an addition for each part of each mode's sum.
        draw.set(k=k).launch(shots.count, threads_for(task.modes), most_parts * task.modes)


def _run_with_table(task: Marginals, shots: DeviceShots, given: int) -> None:
    """Draw the photons after the first `given` by `marginal`.

    The table is advanced through the given photons too. Two buffers take turns to hold it.
    """
    gpu, named, itemsize = shots.gpu, shots.named, shots.dtype.itemsize
    # starts[k, size] is where the subsets of that size begin in the table of k photons. The
    # form sums products of two entries with the factor G, so each entry is staged times √G.
    tables = {"starts": task.starts, "roots": np.sqrt(task.factors)}
    # The table of no photons has one entry, the hafnian 1 of the empty matrix.
    named |= gpu.upload_all(tables | {"tables": np.ones(shots.count, shots.dtype)})
    named |= {"table_size": 1, "sums": shots.allocate(_sums_size(task))}
    named |= {"weights": shots.allocate(task.modes, np.finfo(shots.dtype).dtype)}
    buffers = [shots.allocate(task.table_size) for _ in range(2)]
    sums, draw, advance = map(shots.kernel, ("marginal_sums", "marginal_draw", "marginal_advance"))
    for k in range(task.length):
        subsets, parts, squares = task.subsets(k + 1), _parts(task, k), _squares(k)
        # A subset or a candidate takes a multiply-add for each entry of the form's squares, and
        # about 8 for each photon.
        work, is_wide = 16 * squares + 8 * k + 8, k >= NARROW_PHOTONS
        if k >= given:
            # So many of the subsets lack the new photon, and the others hold it.
            without = sum(math.comb(k, size) for size in task.sizes(k + 1))
            layout = {"k": k, "parts": parts, "squares": squares}
            layout |= {"without_new": without, "with_new": subsets - without}
            groups, threads, shared = _groups(k, itemsize)
            sums.set(**layout, **groups, is_wide=is_wide)
            sums.launch(shots.count * parts, threads, work * subsets / parts, shared)
            # The draw adds up the parts in shared memory, and then its threads share the
            # candidates. The limit of 128 threads is chosen. Adding up a part is allowed the work
            # of one candidate.
            threads, shared = threads_for(task.modes, 128), itemsize * (16 * squares + k + 1)
            draw.set(**layout).launch(shots.count, threads, (task.modes + parts) * work, shared)
        if k + 1 < task.length:
            # A thread makes one entry of the next table, so a shot has `each` blocks. Their shared
            # memory holds the new photon's edges to the k others. An entry is a sum over those, and
            # is allowed the work 4k + 4.
            each = math.ceil(subsets / (threads := threads_for(subsets)))
            advance.set(
                k=k, next_tables=buffers[k % 2], subsets=subsets, each=each, is_wide=is_wide
            )
            advance.launch(shots.count * each, threads, threads * (4 * k + 4), itemsize * k)
            for kernel in (sums, advance):
                kernel.set(tables=buffers[k % 2], table_size=subsets)
