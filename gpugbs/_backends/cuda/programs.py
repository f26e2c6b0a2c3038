"""Take a run of shots through a program, in as few launches as the watchdog allows."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gpugbs._backends.cuda import layout, shapes, sources
from gpugbs._backends.cuda.backend import CudaBackend, batch_room
from gpugbs._backends.cuda.launcher import Kernel
from gpugbs._backends.cuda.layout import Block, Sizing
from gpugbs._backends.cuda.shots import DeviceShots
from gpugbs._tasks import ops
from gpugbs._tasks.batch import TOO_LARGE, Batch, Graph
from gpugbs._tasks.program import TOLERANCE, Program
from gpugbs._types import COMPLEX_TYPES

_BLOCKS_EACH = 8  # for a multiprocessor, so that it always has some to choose from
_MOST_TILES = 16  # for one block of a layer


def footprint(cuda: CudaBackend, program: Program) -> int:
    precision = program.precision(cuda.precision)
    arena = layout.arenas(program, layout.fitted(cuda.sizing, program, precision)).worst
    dtype = COMPLEX_TYPES[precision]
    return arena * dtype.itemsize + layout.scratch_bytes(program, dtype)


def execute(
    cuda: CudaBackend, program: Program, graph: Graph, batch: Batch, limit: int | None
) -> None:
    precision, named = program.precision(cuda.precision), cuda.graph_arguments(program, graph)
    named["shapes"] = cuda.gpu.constant(shapes.table)
    named["grown_shapes"] = cuda.gpu.constant(shapes.grown_shapes)
    bytes_each = DeviceShots.bytes_each(batch) + 16 * named["edge_pitch"]
    free = cuda.gpu.free_memory()
    room, most = batch_room(free, limit), min(free - bytes_each, limit or free)
    least = footprint(cuda, program)
    if program.counts_pairs and not program.is_known:
        least = min(least, _least_footprint(program, COMPLEX_TYPES[precision]))
    if least > most:
        batch.status[:] = TOO_LARGE
        return
    for rows in cuda.gpu.chunks(len(batch), bytes_each, room // 4):
        part, own = batch.part(rows), graph.part(rows)
        given = (part.vertices.copy(), part.scales.copy()) if program.counts_pairs else ()
        shots = DeviceShots(cuda.gpu, precision, part, graph.outputs)
        shots.named |= {"edges": cuda.gpu.upload(own.edges)} if named["edge_pitch"] else {}
        shots.named |= named
        taken = len(part) * bytes_each
        launches = _Launches(program, shots, cuda.sizing, room - taken, min(most, free - taken))
        launches.run()
        shots.download(part)
        has_more_room = launches.has_more_room
        del shots, launches  # frees their memory before the next chunk takes its own
        for row in np.flatnonzero(part.status == TOO_LARGE).tolist() if has_more_room else []:
            alone = part.restart(row, *given)
            execute(cuda, program, own.part(slice(row, row + 1)), alone, limit)


def _least_footprint(program: Program, dtype: np.dtype[Any]) -> int:
    """The bytes without which not even a shot with the smallest table could start."""
    return layout.scratch_bytes(program, dtype) + 1024 * dtype.itemsize


@lru_cache(maxsize=1024)
def _longest(program: Program, weighing: int) -> float:
    """The work of a shot with no equal pairs, with its waits. A draw takes `weighing`."""
    waits = 7.0 * sources.constant("LAYER_WORK")
    return program.plain_work + sum(
        waits * 2.0 ** max(0, step.h - 8) if step.sweeps else weighing * (step.op == ops.DRAW)
        for step in program.plain_steps
    )


class _Launches:
    """The launches for some shots. All blocks' workspaces fit in `room` bytes, or one in `most`."""

    def __init__(
        self, program: Program, shots: DeviceShots, sizing: Sizing, room: int, most: int
    ) -> None:
        self.program, self.shots, self.gpu = program, shots, shots.gpu
        self.sizing = sizing = layout.fitted(sizing, program, shots.precision)
        self.budget, rank = self.gpu.budget(shots.precision), shots.named["rank"]
        self.longest = math.inf
        if 1 << program.pairs - 1 <= sizing.block_subsets:
            self.longest = _longest(program, shots.modes * (rank or 2 * program.pairs))
        self.block: Block = layout.block(program, shots.precision, rank, sizing, is_alone=False)
        scratch, itemsize = layout.scratch_bytes(program, shots.dtype), shots.dtype.itemsize
        usual, _, ample = layout.arenas(program, sizing)
        largest = min(ample, (most - scratch) // (8 * itemsize) * 8)
        is_long = self.longest * (1 << self.block.pack_bits) > self.budget
        if is_long or (largest * itemsize + scratch) << self.block.pack_bits > room:
            self.block = layout.block(program, shots.precision, rank, sizing, is_alone=True)
        bits = self.block.pack_bits
        wanted = min(math.ceil(shots.count / (1 << bits)), _BLOCKS_EACH * self.gpu.multiprocessors)
        shared_out = (room // (wanted << bits) - scratch) // (8 * itemsize) * 8
        self.arena = largest if wanted == 1 else min(largest, max(shared_out, 4 * usual))
        self.has_more_room = self.arena < largest  # for a shot that comes alone
        self.blocks = max(1, min(wanted, room // (self.arena * itemsize + scratch) >> bits))

    def run(self) -> None:
        named = self.shots.named | self._workspace() | self._program()
        kernel = Kernel(self.gpu, "run_programs", self.shots.precision, named)
        if self.longest <= self.budget:
            return self._run_whole(kernel)
        layers = Kernel(self.gpu, "sweep_layer", self.shots.precision, named)
        for first in range(0, self.shots.count, self.blocks):
            count = min(self.blocks, self.shots.count - first)
            kernel.set(first_shot=first, end_shot=first + count, blocks=count, resumes=0)
            self._run_in_stages(kernel, layers, named, count)

    def _workspace(self) -> dict[str, Any]:
        program, dtype, slots = self.program, self.shots.dtype, self.blocks << self.block.pack_bits
        arrays = layout.scratch(program, dtype) | {"arenas": (self.arena, dtype)}
        named = {name: self.gpu.empty(slots * size, kind) for name, (size, kind) in arrays.items()}
        named |= {"arena_size": self.arena, "side": self.shots.n + 1}
        named |= {"pack_bits": self.block.pack_bits, "keeps": layout.keeps(program)}
        return named | self.block.places | self.sizing._asdict() | {"most_layers": program.pairs}

    def _program(self) -> dict[str, Any]:
        return {
            "steps": self.gpu.constant(layout.steps, self.program),
            "length": len(self.program.steps),
            "counts_pairs": self.program.counts_pairs,
            "tolerance": TOLERANCE[self.shots.precision],
            "budget": math.inf,
            "resumes": 0,
        }

    def _run_whole(self, kernel: Kernel) -> None:
        pack, program = 1 << self.block.pack_bits, self.program
        work = pack * self.longest * program.work / program.plain_work
        at_once = pack * int(self.gpu.multiprocessors * self.budget / work)
        for first in range(0, self.shots.count, at_once):
            end = min(first + at_once, self.shots.count)
            blocks = min(self.blocks, packs := math.ceil((end - first) / pack))
            kernel.set(first_shot=first, end_shot=end, blocks=blocks)
            kernel.launch(blocks, self.block.threads, work * packs / blocks, self.block.shared)

    def _run_in_stages(
        self, kernel: Kernel, layers: Kernel, named: dict[str, Any], count: int
    ) -> None:
        """Each shot goes on until its time is up, or until it meets a sweep for the whole GPU."""
        running = count
        while running:
            budget = self.budget / math.ceil(running / self.gpu.multiprocessors)
            work = budget * running / count
            kernel.set(budget=budget).launch(count, self.block.threads, work, self.block.shared)
            kernel.set(resumes=1)
            plans = named["plans"].get().view(sources.struct("Plan"))[:count]
            running = int(np.count_nonzero(plans["state"] != sources.constant("DONE")))
            waiting = np.flatnonzero(plans["state"] == sources.constant("AWAITS_LAYERS"))
            if len(waiting):
                widths = named["widths"].get().reshape(-1, self.program.pairs)[waiting]
                layers.set(waiting=self.gpu.upload(waiting, np.int32))
                self._sweep_layers(layers, widths, int(plans["used"][waiting].max()))

    def _sweep_layers(self, layers: Kernel, widths: Any, classes: int) -> None:
        """All waiting shots advance together. `widths` has the tiles in each layer of each."""
        tile_work = 4 * classes**2 * self.sizing.most_middle
        enough = 2 * _BLOCKS_EACH * self.gpu.multiprocessors
        sizes = zip(widths.sum(axis=0).tolist(), widths.max(axis=0).tolist(), strict=True)
        for layer, (tiles, widest) in enumerate(sizes):
            span = min(max(1, tiles // enough), _MOST_TILES)
            each = math.ceil(widest / span)
            layers.set(layer=layer, each=each)
            layers.launch(
                len(widths) * each, self.block.threads, span * tile_work, self.block.shared
            )
