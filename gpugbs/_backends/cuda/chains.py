"""The paper's photon-by-photon loop, over a run of shots on the device."""

import math
from typing import Any

import numpy as np

from gpugbs._backends.cuda.launcher import WARP, threads_for
from gpugbs._backends.cuda.shots import DeviceShots
from gpugbs._contract.chain import Chain
from gpugbs._errors import CapacityError

MAX_POLYSPACE_PHOTONS = 24  # one warp takes a whole hafnian, and must finish before the watchdog
_POLYSPACE_PARTS = 64
_TILE = 2 * WARP
_LEAST_SPAN, _MOST_PARTS = 4 * _TILE, 4096


def _parts(chain: Chain, k: int) -> int:
    """How many blocks share a shot's sums. It fixes their order, so it depends on nothing else."""
    return min(_MOST_PARTS, math.ceil(chain.subsets(k + 1) / _LEAST_SPAN))


def _sums_size(chain: Chain) -> int:
    return max(_parts(chain, k) * (k * k + k + 1) for k in range(chain.length))


def footprint(chain: Chain, dtype: np.dtype[Any]) -> int:
    if not chain.polyspace:
        return 2 * chain.table_size * dtype.itemsize + 16 * _sums_size(chain)
    if chain.length > MAX_POLYSPACE_PHOTONS:
        raise CapacityError(
            f"marginal-polyspace on a GPU has a limit of {MAX_POLYSPACE_PHOTONS} photons, not "
            f"{chain.length}; set photons or max_photons within it, or use another method"
        )
    return 8 * chain.modes * _POLYSPACE_PARTS


def run(chain: Chain, shots: DeviceShots, given: int) -> None:
    """Draw all photons after the first `given`."""
    (_run_polyspace if chain.polyspace else _run_with_table)(chain, shots, given)


def _run_polyspace(chain: Chain, shots: DeviceShots, given: int) -> None:
    sums = shots.gpu.zeros(shots.count * chain.modes * _POLYSPACE_PARTS, np.float64)
    shots.named |= {"sums": sums, "parts": _POLYSPACE_PARTS}
    for k in range(given + 1, chain.length + 1):
        for size in chain.sizes(k):
            work = 4 * (WARP * k * k + k * 2 ** (k - size))  # with a margin for collisions
            term = {"k": k, "size": size, "factor": chain.factors[k, size]}
            for first in range(0, math.comb(k, size), _POLYSPACE_PARTS):
                ranks = min(_POLYSPACE_PARTS, math.comb(k, size) - first)
                term |= {"first_rank": first, "ranks": ranks}
                shared = 16 * k * k + 12 * k
                shots.launch("polyspace_terms", WARP, work, shared, chain.modes * ranks, **term)
        shots.launch_each("polyspace_weights", _POLYSPACE_PARTS, chain.modes)
        shots.choose_mode(k - 1)


def _run_with_table(chain: Chain, shots: DeviceShots, given: int) -> None:
    gpu, named = shots.gpu, shots.named
    named |= {"starts": gpu.upload(chain.starts), "factors": gpu.upload(chain.factors)}
    named |= {"tables": gpu.upload(np.ones(shots.count), shots.dtype), "table_size": 1}
    buffers = [gpu.empty(shots.count * chain.table_size, shots.dtype) for _ in range(2)]
    shots.allocate("sums", _sums_size(chain), np.complex128)
    for k in range(chain.length):
        subsets, parts = chain.subsets(k + 1), _parts(chain, k)
        span, work = math.ceil(subsets / parts), 4 * (k + 1) ** 2
        named |= {"k": k, "subsets": subsets, "parts": parts, "span": span}
        if k >= given:
            shots.launch("marginal_sums", _TILE, span * work, 16 * _TILE * (k + 1) + 8 * k, parts)
            threads, shared = threads_for(chain.modes), 16 * (k * k + k + 1)
            shots.launch("marginal_weights", threads, (chain.modes + parts) * work, shared)
            shots.choose_mode(k)
        if k + 1 < chain.length:
            shots.launch_each("marginal_advance", work, subsets, next_tables=buffers[k % 2])
            named |= {"tables": buffers[k % 2], "table_size": subsets}
