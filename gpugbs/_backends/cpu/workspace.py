"""The memory that compiled code works in, and how much of it a program needs."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cpu.lanes import aligned_empty, lane_count
from gpugbs._contract.program import KEEP, Program
from gpugbs._types import Array

MAX_INNER = 10  # the most pairs inside one tile
ROW_PADDING = 8  # keeps the lanes' rows out of each other's cache sets
_KEEP_BYTES = 1 << 28  # larger sweeps are recomputed rather than stored


class Job(NamedTuple):
    """A graph and a batch, as compiled code sees them."""

    edges: Array
    output_bundles: Array  # the edges to the output modes, in bundles
    outputs: int
    unitary: bool
    rank: int  # not 0 if `edges` holds factors
    vertices: Array
    scales: Array
    uniforms: Array
    loops: Array
    loops_by_position: bool
    collision_free: bool
    status: Array
    amplitudes: Array


class Pack(NamedTuple):
    """The shots that go through a program together, with their tables."""

    edges: Array  # shots × (n+1) × (n+1), scaled; the last row and column hold the loops
    table: Array  # shots × subsets
    cofactors: Array  # shots × (n+1)
    layers: Array  # 2 × entries: the outer pairs' cofactors, for two layers
    kept: Array  # 2 × entries: the stored rows of a LOOP and of a SWEEP
    inner: Array  # inner[h]: how many of h pairs lie inside a tile
    keeps: int  # the largest h whose sweep is stored
    loops: bool


class TileScratch(NamedTuple):
    """One thread's memory for one tile."""

    weights: Array
    rows: Array
    leaving: Array
    indices: Array  # the per-lane offsets of gathers and scatters


class DrawScratch(NamedTuple):
    """One thread's memory for one draw."""

    kinds: Array
    sums: Array
    coefficients: Array
    loop_bundles: Array
    weights: Array


def draw_scratch(job: Job) -> DrawScratch:
    dtype, width = job.output_bundles.dtype, job.output_bundles.shape[1]
    positions = max(job.vertices.shape[1], job.rank) + 1
    return DrawScratch(
        kinds=np.empty(positions, dtype=np.int64),
        sums=np.empty(positions, dtype=np.complex128),
        coefficients=np.empty(positions, dtype=dtype),
        loop_bundles=np.zeros(width, dtype=dtype).view(np.finfo(dtype).dtype),
        weights=np.empty(width, dtype=np.finfo(dtype).dtype),
    )


def _inner_pairs(h: int, shots: int, lanes: int) -> int:
    """Large tiles move less data between layers, but the outer subsets must fill the lanes."""
    if shots % lanes == 0:
        return h if h <= MAX_INNER else MAX_INNER - 1
    outer = 6 if lanes <= 4 else 7 if lanes == 8 else 8
    return min(h, max(3, min(h - outer, 8)))


@dataclass(frozen=True)
class Layout:
    """Array sizes, in complex numbers, for taking `shots` shots through a program together."""

    program: Program
    dtype: np.dtype[Any]
    shots: int
    inner: tuple[int, ...]
    keeps: int
    layer: int
    kept: int
    tile: int

    def tiles(self, h: int, layer: int) -> int:
        items = self.shots * math.comb(h - self.inner[h], layer)
        return -(-items // lane_count(self.dtype))

    @property
    def bytes(self) -> int:
        stores = 2 if self.program.loops else 1
        tables = self.shots * self.program.table_size + 2 * self.layer + stores * self.kept
        return (tables + 2 * self.tile) * self.dtype.itemsize

    def pack(self) -> Pack:
        size = 2 * self.program.pairs + 1
        stores = 2 if self.program.loops else 1
        return Pack(
            edges=np.zeros((self.shots, size, size), dtype=self.dtype),
            table=np.empty((self.shots, self.program.table_size + ROW_PADDING), dtype=self.dtype),
            cofactors=np.zeros((self.shots, size), dtype=self.dtype),
            layers=aligned_empty(2 * self.layer, self.dtype).reshape(2, self.layer),
            kept=aligned_empty(stores * self.kept, self.dtype).reshape(stores, self.kept),
            inner=np.array(self.inner, dtype=np.int64),
            keeps=self.keeps,
            loops=self.program.loops,
        )

    def scratch(self) -> TileScratch:
        lanes, size = lane_count(self.dtype), 2 * self.program.pairs + 2
        return TileScratch(
            weights=aligned_empty(size * size * lanes, self.dtype),
            rows=aligned_empty(self.tile, self.dtype),
            leaving=aligned_empty(self.tile, self.dtype),
            indices=np.empty((5, size, lanes), dtype=np.int64),
        )


@lru_cache(maxsize=1024)
def layout(program: Program, dtype: np.dtype[Any], shots: int) -> Layout:
    lanes, sources = lane_count(dtype), 1 + program.loops
    inner = tuple(_inner_pairs(h, shots, lanes) for h in range(program.pairs))
    sweeps = {(step.h, step.storage) for step in program.steps if step.sweeps}
    keeps, layer, kept, tile = -1, 0, 0, 0
    for h, storage in sorted(sweeps):
        low, outer, stored = inner[h], h - inner[h], 0
        for size in range(outer + 1):
            items = shots * math.comb(outer, size)
            layer = max(layer, items * 2 * size * ((1 << low) + ROW_PADDING))
            stored += -(-items // lanes) * lanes * (sources + 2 * size + low) << low
        tile = max(tile, lanes * (sources + 2 * outer + low) << low)
        if storage == KEEP and stored * dtype.itemsize <= _KEEP_BYTES:
            keeps, kept = h, max(kept, stored)
    return Layout(program, dtype, shots, inner, keeps, layer, kept, tile)
