"""Add up Glynn's formula for permanents on a GPU. `tasks/permanent.py` states the formula."""

import math

import numpy as np

from gpugbs._backends.cuda import sources
from gpugbs._backends.cuda.backend import CudaBackend, batch_room
from gpugbs._backends.cuda.launcher import WARP, Kernel
from gpugbs._backends.tasks.binomials import binomials
from gpugbs._backends.tasks.permanent import Permanents, PermanentStack
from gpugbs._backends.tasks.task import Shared

_CHAINS, _MOST_WARPS = sources.constant("CHAINS"), sources.constant("MOST_THREADS") // WARP
# The terms that one block adds up. With the matrix, this fixes the order of the additions.
_PART_TERMS = 1 << 16
_PARTS_AT_ONCE = 1 << 16


def footprint(cuda: CudaBackend, task: Permanents) -> int:
    return 0


def execute(
    cuda: CudaBackend, _: Permanents, __: Shared, stack: PermanentStack, limit: int | None
) -> None:
    """Launch matrices with similar numbers of terms together. A block sums one part."""
    gpu, n = cuda.gpu, stack.rows.shape[1]
    stack.sums[:] = stack.squares[:] = 0
    room = batch_room(gpu.free_memory(), limit)
    sizes = np.ceil(np.log2(stack.terms)).astype(int)
    for size in np.unique(sizes).tolist():
        alike, parts = np.flatnonzero(sizes == size), math.ceil(2**size / _PART_TERMS)
        warps = min(_MOST_WARPS, math.ceil(2**size / (WARP * _CHAINS)))
        launched = min(parts, _PARTS_AT_ONCE, max(1, room // (128 * warps)))
        shared = n * (16 * (WARP + _CHAINS + warps) + 8 * warps) + 8 * _CHAINS
        for chunk in gpu.chunks(len(alike), 20 * n * n + 32 * warps * launched, room):
            own = alike[chunk]
            named = {"rows": gpu.upload(stack.rows[own]), "copies": gpu.upload(stack.copies[own])}
            named |= {"binomials": gpu.constant(binomials), "n": n, "parts": parts}
            named["results"] = gpu.empty(2 * warps * launched * len(own), np.complex128)
            kernel = Kernel(gpu, "glynn_sums", "double", named).set(launched_parts=launched)
            for first in range(0, parts, launched):
                # Equal rows can leave lanes and chains empty, which the work allows for.
                work = 4.0 * n * 2**size / parts
                kernel.set(first_part=first).launch(launched * len(own), WARP * warps, work, shared)
                found = named["results"].get().reshape(len(own), -1, 2).sum(axis=1)
                stack.sums[own] += found[:, 0]
                stack.squares[own] += found[:, 1].real
