"""Take small shots through a program, by launching the kernel of `kernels/sweep/programs.cu`.

A program (`tasks/program.py`) lists the steps for shots of `pairs` pairs of vertices. Its long
steps are *sweeps* over all subsets of h pairs, which a block does in *tiles* of up to 2⁸ subsets. A
block takes a *pack* of shots through the whole program in one launch, since one small shot has too
few subsets to fill the warps. `layout.py` sizes the block's memory. *Work* is time, in complex
multiply-adds.
"""

import math
from functools import lru_cache

from gpugbs._backends.cuda import layout, shapes, sources
from gpugbs._backends.cuda.layout import Sizing
from gpugbs._backends.cuda.shots import DeviceShots
from gpugbs._backends.tasks import ops
from gpugbs._backends.tasks.program import Program
from gpugbs._core.types import COMPLEX_TYPES

_BLOCKS_EACH = 8  # blocks for each multiprocessor, so that it always has some to choose from
# This is the time that a block's threads spend waiting for each other in a full tile. Of its eight
# pairs, two stay in registers, and the subsets of the other six go by size, in seven *layers*.
# It is a rough allowance, in units of work, and serves only to keep packs and launches short.
_TILE_WAITS = 7000.0


def _entries(program: Program) -> dict[str, int]:
    """Return the complex entries that a shot has in each array of the kernel's `Workspace`.

    A shot's matrix has a row for each vertex, and one more for the loops.

    Its arena holds its table of hafnians and the cofactors of a sweep that is under way.
    `cofactors` holds the result of its last sweep.

    A *cofactor* is a hafnian with one vertex left out. MOST_COLUMNS, which is read from the
    kernels' source, is the most that one subset has.
    """
    return {
        "arenas": layout.arena_size(program),
        "matrices": (2 * program.pairs + 1) ** 2,
        "cofactors": sources.constant("MOST_COLUMNS"),
    }


def footprint(program: Program, precision: str) -> int:
    """Return the bytes of workspace that one shot needs."""
    return sum(_entries(program).values()) * COMPLEX_TYPES[precision].itemsize


@lru_cache(maxsize=1024)
def _work(program: Program, weighing: int) -> float:
    """Return the work of a shot, with its block's waits. `weighing` is the work of one draw.

    A sweep over h pairs waits for 2^(h − 8) full tiles, and for at least one. Other kernels save
    work where pairs are equal, by only counting how many of them a subset holds. This one does not,
    so it has the *plain* steps and work.

    A DRAW step picks a photon's mode, for which it weighs all modes.
    """
    return program.plain_work + sum(
        _TILE_WAITS * 2.0 ** max(0, step.h - 8) if step.sweeps else weighing * (step.op == ops.DRAW)
        for step in program.plain_steps
    )


def run(program: Program, shots: DeviceShots, sizing: Sizing, room: int) -> None:
    """Queue the launches for these shots. The blocks' workspaces may take `room` bytes together.

    `shots` has the batch's arrays on the GPU, with `count` shots of `n` vertices. Their graph is
    *factored* if its matrix is given as F·Fᵀ, and `rank` is the number of columns of F, or else 0.
    `sizing` has the limits on the subsets in a tile and in a sweep that is stored for reuse.
    """
    gpu, precision, rank = shots.gpu, shots.precision, shots.named["rank"]
    # `fitted` shrinks the tile to suit the program and shared memory. `budget` is the most work
    # that one launch may give a multiprocessor. Launches must be short, since a GPU that drives a
    # display ends any kernel that runs too long.
    sizing, budget = layout.fitted(sizing, program, precision), gpu.budget(precision)
    # A draw weighs each mode by a sum over the vertices, or over the columns of a factored graph.
    work = _work(program, shots.modes * (rank or 2 * program.pairs))
    bytes_each = footprint(program, precision)
    # This is the shape of a block with the largest pack that fits, of 2^pack_bits shots. The rank
    # enters the shared memory that a draw needs.
    block = layout.block(program, precision, rank, sizing, is_alone=False)
    # Give each shot its own block if a pack would take too long, or too much memory.
    if work * (1 << block.pack_bits) > budget or bytes_each << block.pack_bits > room:
        block = layout.block(program, precision, rank, sizing, is_alone=True)
    pack = 1 << block.pack_bits
    # Each block has a workspace, which it uses for one pack after another.
    most_blocks = min(math.ceil(shots.count / pack), _BLOCKS_EACH * gpu.multiprocessors)
    most_blocks = max(1, min(most_blocks, room // (pack * bytes_each)))

    # `named` collects the kernel's arguments by name, beginning with the program's steps.
    named = layout.program_arguments(gpu, program, precision)
    for name, entries in _entries(program).items():
        named[name] = gpu.empty(most_blocks * pack * entries, shots.dtype)
    # These are the other fields of the struct `Workspace` in `kernels/sweep/plan.cuh`. `side` is
    # the rows of a matrix, `shapes` lists the subsets of each size of tile, and `keeps` says
    # whether any sweep is stored for reuse. `block.places` divides up shared memory.
    named |= {"arena_size": layout.arena_size(program), "side": shots.n + 1}
    named |= {"shapes": gpu.constant(shapes.table), "keeps": layout.keeps(program)}
    named |= {"pack_bits": block.pack_bits} | block.places | sizing._asdict()
    kernel = shots.kernel("run_programs", **named)
    # A launch takes as many whole packs as all multiprocessors together have time for.
    at_once = pack * max(1, int(gpu.multiprocessors * budget / (pack * work)))
    for first in range(0, shots.count, at_once):
        end = min(first + at_once, shots.count)
        blocks = min(most_blocks, packs := math.ceil((end - first) / pack))
        kernel.set(first_shot=first, end_shot=end, blocks=blocks)
        # The last three arguments are each block's threads, work and bytes of shared memory.
        kernel.launch(blocks, block.threads, pack * work * packs / blocks, block.shared)
