"""Take a batch of shots through a program, by launching the kernels of `kernels/sweep/programs.cu`.

A program (`tasks/program.py`) is a list of steps that computes a hafnian or draws a shot. Launches
must stay short (`launcher.py`), and within that this module uses as few as it can. Small shots go
through the whole program in one launch. Larger ones pause and are resumed, and their largest sweeps
are spread over the GPU. `layout.py` sizes the memory, and explains packs and arenas. *Work* is
time, in complex multiply-adds.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from gpugbs._backends.cuda import layout, shapes, sources
from gpugbs._backends.cuda.backend import CudaBackend, batch_room
from gpugbs._backends.cuda.launcher import Kernel
from gpugbs._backends.cuda.layout import Block, Sizing
from gpugbs._backends.cuda.shots import DeviceShots
from gpugbs._backends.tasks import ops
from gpugbs._backends.tasks.batch import TOO_LARGE, Batch, Graph
from gpugbs._backends.tasks.program import TOLERANCE, Program
from gpugbs._core.types import COMPLEX_TYPES

_BLOCKS_EACH = 8  # blocks for each multiprocessor, so that it always has some to choose from
_MOST_TILES = 16  # the most tiles that one block takes in a launch of `sweep_layer`


def footprint(cuda: CudaBackend, program: Program) -> int:
    """Return the bytes of workspace that the worst shot of this program needs."""
    precision = program.precision(cuda.precision)
    arena = layout.arenas(program, layout.fitted(cuda.sizing, program, precision)).worst
    dtype = COMPLEX_TYPES[precision]
    return arena * dtype.itemsize + layout.scratch_bytes(program, dtype)


def execute(
    cuda: CudaBackend, program: Program, graph: Graph, batch: Batch, limit: int | None
) -> None:
    """Run the program for every shot of the batch, in at most `limit` bytes.

    A shot that does not fit ends with the status TOO_LARGE. If it had only a share of the memory,
    it is first tried again alone.
    """
    precision, named = program.precision(cuda.precision), cuda.graph_arguments(program, graph)
    named["shapes"] = cuda.gpu.constant(shapes.table)
    named["grown_shapes"] = cuda.gpu.constant(shapes.grown_shapes)
    bytes_each = DeviceShots.bytes_each(batch) + 16 * named["edge_pitch"]
    free = cuda.gpu.free_memory()
    # Shots that run together may take `room` bytes, and a shot that runs alone may take `most`.
    room, most = batch_room(free, limit), min(free - bytes_each, limit or free)
    least = footprint(cuda, program)
    if program.counts_pairs and not program.is_known:
        # A shot's table depends on its collisions, so it may fit even if the worst one does not.
        least = min(least, _least_footprint(program, COMPLEX_TYPES[precision]))
    if least > most:
        batch.status[:] = TOO_LARGE
        return
    # The shots' own arrays get a quarter of the room, and the workspaces get the rest.
    for rows in cuda.gpu.chunks(len(batch), bytes_each, room // 4):
        part, own = batch.part(rows), graph.part(rows)
        # The results overwrite these, and a shot that is tried again needs them as they were.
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
    """Return the bytes without which not even a shot with the smallest table could start."""
    return layout.scratch_bytes(program, dtype) + 1024 * dtype.itemsize


@lru_cache(maxsize=1024)
def _longest(program: Program, weighing: int) -> float:
    """Return the work of a shot with no equal pairs, including the time that its block waits.

    `weighing` is the work of one draw.
    """
    # A full tile covers eight pairs, and waits once in each of its seven middle layers.
    waits = 7.0 * sources.constant("LAYER_WORK")
    return program.plain_work + sum(
        waits * 2.0 ** max(0, step.h - 8) if step.sweeps else weighing * (step.op == ops.DRAW)
        for step in program.plain_steps
    )


class _Launches:
    """The launches that take one chunk of shots through a program.

    The constructor chooses the size of a pack, the size of an arena and the number of blocks. The
    workspaces of all blocks must fit in `room` bytes, but a single shot's may take `most`.
    """

    def __init__(
        self, program: Program, shots: DeviceShots, sizing: Sizing, room: int, most: int
    ) -> None:
        self.program, self.shots, self.gpu = program, shots, shots.gpu
        self.sizing = sizing = layout.fitted(sizing, program, shots.precision)
        self.budget, rank = self.gpu.budget(shots.precision), shots.named["rank"]
        # A shot that may need `sweep_layer` cannot finish in one launch, whatever its work.
        self.longest = math.inf
        if 1 << program.pairs - 1 <= sizing.block_subsets:
            self.longest = _longest(program, shots.modes * (rank or 2 * program.pairs))
        self.block: Block = layout.block(program, shots.precision, rank, sizing, is_alone=False)
        scratch, itemsize = layout.scratch_bytes(program, shots.dtype), shots.dtype.itemsize
        usual, _, ample = layout.arenas(program, sizing)
        # Arenas are whole cells of eight entries.
        largest = min(ample, (most - scratch) // (8 * itemsize) * 8)
        # Give each shot its own block if a pack would take too long, or too much memory.
        is_long = self.longest * (1 << self.block.pack_bits) > self.budget
        if is_long or (largest * itemsize + scratch) << self.block.pack_bits > room:
            self.block = layout.block(program, shots.precision, rank, sizing, is_alone=True)
        bits = self.block.pack_bits
        wanted = min(math.ceil(shots.count / (1 << bits)), _BLOCKS_EACH * self.gpu.multiprocessors)
        shared_out = (room // (wanted << bits) - scratch) // (8 * itemsize) * 8
        # Divide the room among the wanted blocks. Prefer fewer blocks to arenas so small that many
        # shots would have to be tried again.
        self.arena = largest if wanted == 1 else min(largest, max(shared_out, 4 * usual))
        self.has_more_room = self.arena < largest  # whether a shot would get more alone
        self.blocks = max(1, min(wanted, room // (self.arena * itemsize + scratch) >> bits))

    def run(self) -> None:
        """Take all shots to the end of the program."""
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
        """Allocate the blocks' memory, and return the fields of the kernels' `Workspace`."""
        program, dtype, slots = self.program, self.shots.dtype, self.blocks << self.block.pack_bits
        arrays = layout.scratch(program, dtype) | {"arenas": (self.arena, dtype)}
        named = {name: self.gpu.empty(slots * size, kind) for name, (size, kind) in arrays.items()}
        named |= {"arena_size": self.arena, "side": self.shots.n + 1}
        named |= {"pack_bits": self.block.pack_bits, "keeps": layout.keeps(program)}
        return named | self.block.places | self.sizing._asdict() | {"most_layers": program.pairs}

    def _program(self) -> dict[str, Any]:
        """Return the fields of the kernels' `Program` for a launch in which no block pauses."""
        return {
            "steps": self.gpu.constant(layout.steps, self.program),
            "length": len(self.program.steps),
            "counts_pairs": self.program.counts_pairs,
            "tolerance": TOLERANCE[self.shots.precision],
            "budget": math.inf,
            "resumes": 0,
        }

    def _run_whole(self, kernel: Kernel) -> None:
        """Run shots that are short enough to finish within one launch, as many at a time as fit."""
        pack, program = 1 << self.block.pack_bits, self.program
        # Counting equal pairs is expected to shorten a shot by the ratio of these two works.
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
        """Run `count` long shots, with a block for each, until all are done.

        In each stage a shot goes on until its time is up, or until it meets a sweep that needs the
        whole GPU. Those sweeps are done before the next stage.
        """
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
        """Do the sweeps of all waiting shots together, one layer of tiles after another.

        `widths` is shots × layers, with the number of tiles in each. `classes` is the most classes
        that any of the sweeps has.
        """
        tile_work = 4 * classes**2 * self.sizing.most_middle
        enough = 2 * _BLOCKS_EACH * self.gpu.multiprocessors
        sizes = zip(widths.sum(axis=0).tolist(), widths.max(axis=0).tolist(), strict=True)
        for layer, (tiles, widest) in enumerate(sizes):
            # A block takes `span` tiles, but more than one only if that leaves enough blocks to
            # fill the GPU.
            span = min(max(1, tiles // enough), _MOST_TILES)
            each = math.ceil(widest / span)
            layers.set(layer=layer, each=each)
            layers.launch(
                len(widths) * each, self.block.threads, span * tile_work, self.block.shared
            )
