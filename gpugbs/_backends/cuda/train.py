"""Take tiles of shots through a matrix product state. cuBLAS has the products."""

import itertools
import math
from typing import Any

import numpy as np

from gpugbs._backends.cuda.launcher import WARP, Kernel, Launcher
from gpugbs._contract.program import TOLERANCE
from gpugbs._contract.train import GPU_TILE, REACH, Extent, Passengers, Rows, Site
from gpugbs._types import COMPLEX_TYPES

_WARPS = 4  # of a block that draws


def run(gpu: Launcher, precision: str, sites: list[Site], shots: Passengers, room: int) -> None:
    extent, itemsize = Extent.of(sites), COMPLEX_TYPES[precision].itemsize
    spare = max(0, room - extent.footprint(GPU_TILE, itemsize))
    rows = GPU_TILE * (1 + spare // extent.tile_bytes(GPU_TILE, itemsize))
    for first in range(0, len(shots.seats), rows):
        _Ride(gpu, precision, extent, shots.part(slice(first, first + rows))).through(sites)


class _Ride:
    def __init__(self, gpu: Launcher, precision: str, extent: Extent, shots: Passengers) -> None:
        self.gpu, self.precision, self.extent, self.shots = gpu, precision, extent, shots
        self.dtype = dtype = COMPLEX_TYPES[precision]
        self.tiles = gpu.upload(shots.tiles(GPU_TILE))
        self.vectors = gpu.empty(self.tiles.size * extent.states, dtype)
        self.tensor = gpu.empty(extent.entries, dtype)
        self.products = gpu.empty(GPU_TILE * extent.columns, dtype)
        self.named: dict[str, Any] = {
            "displacements": gpu.upload(shots.displacements),
            "uniforms": gpu.upload(shots.uniforms),
            "counts": gpu.zeros(shots.counts.size, np.int32),
            "kept": gpu.upload(np.ones(len(shots.seats))),
            "status": gpu.zeros(len(shots.seats), np.int32),
            "modes": extent.modes,
            "rows_of_d": gpu.empty(3 * GPU_TILE * extent.levels, np.complex128),
            "narrow_rows": gpu.empty(GPU_TILE * extent.levels, dtype),
            "tolerance": TOLERANCE[precision],
        }

    def through(self, sites: list[Site]) -> None:
        for index in range(len(self.tiles)):
            self._vectors(index, (1, 0))[0].set(np.ones((GPU_TILE, 1), self.dtype))
        for mode, site in enumerate(sites):
            self._draw(mode, site, self._blocks(site))
        for name in ("counts", "kept", "status"):
            self.named[name].get(out=getattr(self.shots, name).reshape(-1))

    def _vectors(self, tile: int, sizes: tuple[int, int]) -> list[Any]:
        memory = self.vectors[tile * GPU_TILE * self.extent.states :]
        return _carved(memory, [(GPU_TILE, size) for size in sizes])

    def _blocks(self, site: Site) -> list[Any]:
        rows, columns = Rows.of(site.left, self.dtype), site.columns(self.dtype)
        tables = rows._asdict() | columns._asdict() | {"across": site.across.astype(self.dtype)}
        named: dict[str, Any] = {
            name: self.gpu.upload(table)
            for name, table in tables.items()
            if name not in ("evens", "photons")
        }
        named |= {"slots": columns.factors.shape[1], "across_pitch": site.across.shape[1]}
        kernel = Kernel(self.gpu, "fill_columns", self.precision, named)
        blocks, sizes = _carved(self.tensor, site.shapes), site.left.sizes
        self.tensor[: rows.evens].set(site.first_column.astype(self.dtype))
        layers = np.flatnonzero(np.diff(columns.photons, prepend=-1, append=-1)).tolist()
        for first, end in itertools.pairwise(layers):
            odd = int(columns.photons[first] % 2)
            kernel.set(first_column=first, first_row=odd * rows.evens, own=blocks[odd])
            kernel.set(rows=sizes[odd], other_rows=sizes[1 - odd], other=blocks[1 - odd])
            kernel.launch_each((end - first) * sizes[odd], 8 * named["slots"])
        return blocks

    def _draw(self, mode: int, site: Site, blocks: list[Any]) -> None:
        (evens, odds), levels = site.right.sizes, len(site.widths)
        columns = [shape[0] for shape in site.shapes]
        kernel = Kernel(self.gpu, "draw_counts", self.precision, self.named)
        kernel.set(widths=self.gpu.upload(site.widths), starts=self.gpu.upload(site.starts))
        kernel.set(even_columns=columns[0], odd_columns=columns[1], evens=evens, odds=odds)
        kernel.set(mode=mode, levels=levels)
        # The counts that a shot tries, on average, and the work of each.
        tries = 1 + levels + 2 * np.abs(self.shots.displacements[:, mode]).mean() * REACH
        work = _WARPS * tries * (4 * sum(columns) + 100 * WARP * math.ceil(levels / WARP))
        outs = _carved(self.products, [(GPU_TILE, size) for size in columns])
        for index in range(len(self.tiles)):
            factors = zip(self._vectors(index, site.left.sizes), blocks, outs, strict=True)
            even, odd = (self.gpu.product(*each) for each in factors)
            kernel.set(even_products=even, odd_products=odd, tile=self.tiles[index])
            even, odd = self._vectors(index, site.right.sizes)
            kernel.set(even_vectors=even, odd_vectors=odd)
            kernel.launch(GPU_TILE // _WARPS, _WARPS * WARP, work)


def _carved(memory: Any, shapes: list[tuple[int, int]]) -> list[Any]:
    """Matrices that lie one after the other."""
    bounds = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [memory[a:b].reshape(shape) for (a, b), shape in zip(bounds, shapes, strict=True)]
