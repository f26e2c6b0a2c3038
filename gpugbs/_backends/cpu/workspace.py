"""The memory that compiled code works in."""

from typing import NamedTuple

import numpy as np

from gpugbs import _random
from gpugbs._backends.cpu.lanes import aligned_empty, lane_count
from gpugbs._tasks.batch import Stream
from gpugbs._tasks.program import Program
from gpugbs._types import Array

MAX_CLASSES = 60  # more would need over 2⁶⁰ entries
MAX_INNER, MAX_STATES = 10, 1024  # the most classes, and subsets of them, inside one tile
_MAX_LAYERS = 1024
ROW_PADDING = 8  # keeps the lanes' rows out of each other's cache sets

# One record says where a sweep stands. docs/sweep.md follows it through an example.
PLAN = np.dtype(
    [
        # The table. A subset's entry is at Σ stride·(its number of that class's pairs).
        ("is_plain", np.int64),  # the classes are the pairs as they stand, and the table is theirs
        ("classes", np.int64),
        # Of each class: the two positions of one of its pairs, its pairs, and its place value.
        *((name, np.int64, MAX_CLASSES) for name in ("first", "second", "count", "stride")),
        ("own_stride", np.int64),  # of u's own pair
        ("table_pitch", np.int64),  # from one shot's table to the next
        # A sweep runs over the first `used` classes. The first `inner` have `states` subsets, and
        # the others' subsets form `layers`. It writes `target` entries above those that it reads.
        *((name, np.int64) for name in ("used", "inner", "states", "layers", "target")),
        ("known_bits", np.int64),  # the plain inner classes that the arrays below are valid for
        ("steps", np.int64, MAX_INNER),  # what one more pair of a class adds to an inner subset
        # Of each inner subset: masks of the classes that it holds and that it has in full, its
        # pairs in each counted class, the cofactors of all subsets before it, and its table entry.
        *((name, np.int64, MAX_STATES + 1) for name in ("held", "full", "digits")),
        *((name, np.int64, MAX_STATES + 1) for name in ("earlier", "offset")),
        # Of each layer: its first outer subset in the order, its outer cofactors, the most that
        # one subset has, and where it begins in a stored sweep.
        *((name, np.int64, _MAX_LAYERS) for name in ("first_item", "entries", "widest", "kept")),
        # Places in the arena: of the outer subsets in their order, of each one's place in its
        # layer, of the layers' buffers, and of a stored sweep, whose size is 0 if there is none.
        *((name, np.int64) for name in ("order_at", "place_at", "layers_at", "layer_size")),
        *((name, np.int64) for name in ("kept_at", "kept_size")),
        # The step and the layer at hand. `closer` is u's partner. A fused sweep closes several
        # pairs of one class, each layer for the next.
        *((name, np.int64) for name in ("op", "u", "closer", "storage", "is_fused", "layer")),
        ("first_ticket", np.int64),  # the threads' counter at the layer's first tile
    ]
)


class Job(NamedTuple):
    """The members of a `Graph` and of a `Batch`, which explain them, as compiled code sees them."""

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
    cofactors: Array
    tolerance: float  # of an amplitude that should be 1


def made_uniforms(uniforms: Array | Stream) -> Array:
    """A batch's random numbers as an array."""
    if not isinstance(uniforms, Stream):
        return uniforms
    key, shots, attempts, purpose, count, skipped = vars(uniforms).values()
    made = _random.uniforms(key, shots, attempts, purpose, skipped + count)
    return np.ascontiguousarray(made[:, skipped:])


class Pack(NamedTuple):
    """The shots that go through a program together, with their tables."""

    edges: Array  # shots × (n+2) × (n+2), scaled. A column of zeros and one of loops come last.
    cofactors: Array  # shots × (n+2)
    arena: Array  # the table, and then all else whose size depends on the pairs
    integers: Array  # the same memory
    plan: Array  # one PLAN
    naturals: Array  # 0, 1, 2, … as complex numbers
    copies: Array  # scratch for pairing: how many vertices are equal to that at each position
    loops: bool
    counts_pairs: bool
    is_shared: bool  # whether other threads take its tiles

    @classmethod
    def of(cls, program: Program, shots: int, arena: Array, is_shared: bool) -> "Pack":
        size, plan, dtype = 2 * program.pairs + 2, np.empty(1, dtype=PLAN), arena.dtype
        plan["known_bits"] = -1
        plan["table_pitch"] = program.plain_table_size + ROW_PADDING if shots > 1 else 0
        return cls(
            np.zeros((shots, size, size), dtype=dtype),
            np.zeros((shots, size), dtype=dtype),
            arena,
            arena.view(np.int64),
            plan,
            np.arange(size, dtype=dtype),
            np.empty(size, dtype=np.int64),
            program.loops,
            program.counts_pairs,
            is_shared,
        )


class TileScratch(NamedTuple):
    """One thread's memory for one tile."""

    weights: Array  # the edges from each vertex that can join to each that is held, in bundles
    rows: Array  # the cofactors of every inner subset
    leaving: Array  # those that go to the next layer
    indices: Array  # the per-lane offsets of gathers and scatters

    @classmethod
    def of(cls, program: Program, rows: Array, leaving: Array) -> "TileScratch":
        lanes, size = lane_count(rows.dtype), 2 * min(program.pairs, MAX_CLASSES) + 4
        return cls(
            weights=aligned_empty(size * size * lanes, rows.dtype),
            rows=rows,
            leaving=leaving,
            indices=np.empty((6, max(size, 8), lanes), dtype=np.int64),
        )


class DrawScratch(NamedTuple):
    """One thread's memory for one draw."""

    kinds: Array  # for each distinct vertex: where its edges to the outputs begin
    sums: Array  # the cofactors of each kind together, and last that of the loops
    coefficients: Array  # the same, scaled and in the working precision
    loop_bundles: Array  # the shot's loops at the outputs
    weights: Array  # of each candidate mode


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
