"""Add up Glynn's formula for permanents on a GPU. `tasks/permanent.py` states the formula.

The formula has a term for each choice of the rows' signs. Equal rows are merged, so a matrix is
given as its distinct `rows`, their `copies`, and its number of `terms`. The results are `sums`,
which is Σ term, and `squares`, which is Σ|term|². The terms' rounding errors add up at random, so
the error of the sum is proportional to the root of the latter. *Work* is time in complex
multiply-adds.

A `PermanentStack` holds those arrays for many n × n matrices. The kernel `glynn_sums` divides a
matrix's terms into *parts*, one for each block of threads. `sources.constant` reads a constant from
the CUDA source, and `gpu.chunks(count, bytes_each, room)` yields slices of as many items as fit.
"""

import math
from typing import Any

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.cuda.backend import CudaBackend, batch_room
from gpugbs._backends.cuda.launcher import WARP, Kernel, Launcher
from gpugbs._backends.tasks.binomials import binomials
from gpugbs._backends.tasks.permanent import Permanents, PermanentStack
from gpugbs._backends.tasks.task import Shared
from gpugbs._core.types import Array

# A thread works on _CHAINS terms at once (see `kernels/permanent/permanent.cu`).
_CHAINS, _MOST_WARPS = sources.constant("CHAINS"), sources.constant("MOST_THREADS") // WARP
# One block adds up so many terms. The number is chosen, and is the same for every card and batch.
# So the order of the additions, and with it the rounding, depends on the matrix alone.
_PART_TERMS = 1 << 16
# A grid takes at most so many parts of each matrix, which bounds the memory for their results.
_PARTS_AT_ONCE = 1 << 13


def footprint(cuda: CudaBackend, task: Permanents) -> int:
    """Return 0, since a matrix needs little memory, and `execute` takes only as many as fit."""
    return 0


def execute(
    cuda: CudaBackend, _: Permanents, __: Shared, stack: PermanentStack, limit: int | None
) -> None:
    """Fill in the stack's `sums` and `squares`.

    `limit` is the user's bound on memory in bytes, if any. All tasks are called alike, and this one
    needs neither the task itself nor data that the matrices share.
    """
    gpu, n = cuda.gpu, stack.rows.shape[1]
    # `batch_room` is half of the free memory, or the limit if that is less.
    # One half is for the matrices, and the other for the results of their parts.
    room = batch_room(gpu.free_memory(), limit) // 2
    # A matrix takes 16 bytes for each entry. The rest allows for its copies and its two sums.
    for rows in gpu.chunks(len(stack), 20 * n * n + 32, room):
        # This `part` is some whole matrices, and not a part of one's terms. It is a view, so the
        # downloads below fill the stack itself.
        part = stack.part(rows)
        part.sums[:] = part.squares[:] = 0
        named = gpu.upload_all({name: each for name, each in vars(part).items() if name != "terms"})
        add_terms(gpu, named | {"n": n}, part.terms, room)
        gpu.download(named["sums"], part.sums)
        gpu.download(named["squares"], part.squares)


def add_terms(gpu: Launcher, named: dict[str, Any], terms: Array, room: int) -> None:
    """Queue the launches that add each matrix's terms to its `sums` and `squares`.

    `named` has those, `rows`, `copies` and `n`. A matrix with 0 `terms` is left out. Matrices with
    similar numbers of terms are launched together, and a block sums one part of one of them.
    """
    # The table of binomials stays on the GPU. It weighs the choices of signs among equal rows.
    n, named = named["n"], named | {"binomials": gpu.constant(binomials)}
    # A block's shared memory has its bookkeeping of the signs and their weights. The kernel takes
    # the columns two at a time, and each such pair adds a table of its partial sums and products.
    shared = sources.constant("TABLES_BYTES") + math.ceil(n / 2) * sources.constant("PAIR_BYTES")
    sizes = np.where(terms > 0, np.frexp(terms - 1)[1], -1)  # the logarithm, rounded up
    for size in np.unique(sizes[sizes >= 0]).tolist():
        # These matrices are all treated as if they had 2^size terms.
        alike, parts = np.flatnonzero(sizes == size), math.ceil(2**size / _PART_TERMS)
        warps = min(_MOST_WARPS, math.ceil(2**size / (WARP * _CHAINS)))
        launched = min(parts, _PARTS_AT_ONCE)
        # A term has a factor for each of the n columns, and each is generously priced at 4. Equal
        # rows can leave lanes and chains empty, so a block counts for at least a full warp's terms.
        work = 4.0 * n * max(WARP * _CHAINS, 2**size / parts)
        # A matrix takes 8 bytes for its index, and two complex results for each warp.
        for chunk in gpu.chunks(len(alike), 8 + 32 * warps * launched, room):
            count = len(alike[chunk])
            own = named | {"chosen": gpu.upload(alike[chunk], np.int64), "each": warps * launched}
            own["results"] = gpu.empty(2 * warps * launched * count, np.complex128)
            # A `Kernel` is given its name and precision, and takes its arguments by name, from
            # `own` and from `set`. `launch` takes the number of blocks, and then each one's
            # threads, work and bytes of shared memory.
            sums = Kernel(gpu, "glynn_sums", "double", own).set(
                parts=parts, launched_parts=launched
            )
            # Each warp of `glynn_sums` writes its own two results, and `add_parts` adds a matrix's
            # `each` pairs of them to its sums. That number is also given as a block's work.
            for first in range(0, parts, launched):
                sums.set(first_part=first).launch(launched * count, WARP * warps, work, shared)
                Kernel(gpu, "add_parts", "double", own).launch(count, WARP, warps * launched)
