"""The memory in which compiled code runs a `Program`. Kernels allocate nothing themselves.

A program is the list of steps that computes a shot's hafnian, or draws its photons. Its costly
steps are *sweeps*, which pass through all subsets of the shot's pairs of vertices. docs/sweep.md
explains the algorithm with an example. The files that implement it use these words:

    shot      A list of vertices, one for each photon. A vertex's *position* is its place in the
              list, and its *kind* is its row in the matrix of edges, such as its mode.
    pair      Two vertices that enter a subset together. Each is the other's *partner*.
    u         The position of the vertex that a step keeps aside. A sweep covers the other pairs.
    table     The (loop) hafnian of every subset of a shot's pairs of vertices.
    cofactor  The hafnian of a subset and the step's vertex u, with one vertex taken out.
    class     A set of equal pairs. In a *plain* table each pair is a class of its own.
    lane      One of the numbers that a SIMD instruction works on at once.
    bundle    One complex number for each lane (see `_core/compiled/lanes.py`).
    pack      The shots that run together: either one in each lane, or a single shot.
    tile      One subset of the *outer* classes in each lane, with all subsets of the other,
              *inner* classes. It is small enough to stay in cache.
    layer     The outer subsets that hold equally many pairs. It needs only the layer before it.
    arena     A pack's one large array, which holds the table and the layers' cofactors.
    stored    A sweep is stored, or *kept*, if all its cofactors stay in the arena for a later step.

A hafnian sums over all ways to pair the vertices up, with the weight of an *edge* for each pair. In
a loop hafnian a vertex may also stay unmatched, with the weight of its *loop*.

The cofactors are wanted because a further vertex must be matched with one of the others. So the
hafnian with it is the sum of its edges times their cofactors. With u's partner as that vertex, this
extends the table. With each mode in turn, it gives the amplitudes by which a photon is drawn. A
subset's cofactors follow by the same kind of sum from those of the subsets with one pair fewer.

A cofactor is inner or outer by the class of the vertex that is taken out. A program has its number
of `pairs`, says whether it has `loops`, and gives the entries of its largest plain table as
`plain_table_size`.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._backends.tasks.batch import Stream
from gpugbs._backends.tasks.program import Program
from gpugbs._core import random
from gpugbs._core.compiled.lanes import aligned_empty, lane_count
from gpugbs._core.types import Array

MAX_CLASSES = 60  # a table with more classes would have over 2⁶⁰ entries
# These are the most inner classes, and the most subsets of them, which is 2¹⁰. The limit is chosen:
# a larger tile moves less data between the layers, but needs more cache.
MAX_INNER, MAX_STATES = 10, 1024
# This is the chosen length of the plan's arrays over the layers. A sweep with p outer pairs has
# p + 1 layers, and sorting them takes two more places.
MAX_LAYERS = 1024
# Rows whose length is a power of two would compete for the same cache sets when each lane reads its
# own. This many spare entries after each row prevent that.
ROW_PADDING = 8

# The layout and the progress of a sweep are kept in one record, which all threads of a pack share.
# `pairing.py` fills in the classes, `plan.py` the layout, and `interpreter.py` the current step.
PLAN = np.dtype(
    [
        # The table. A subset with kᵢ pairs of class i has its entry at Σ kᵢ·stride[i].
        ("is_plain", np.int64),  # whether the arena holds the plain table of the shot's pairs
        ("classes", np.int64),  # the number of classes
        # For each class, `first` and `second` are the positions of the vertices of one of its
        # pairs, `count` is its number of pairs, and `stride` is its place value in the table.
        *((name, np.int64, MAX_CLASSES) for name in ("first", "second", "count", "stride")),
        ("own_stride", np.int64),  # the place value of the pair that holds u
        ("table_pitch", np.int64),  # the distance from one shot's table to the next
        # A sweep runs over the first `used` classes. The first `inner` of those have `states`
        # subsets, and the subsets of the others form `layers` layers. A step that extends the table
        # writes each new entry `target` places above the entry that it read.
        *((name, np.int64) for name in ("used", "inner", "states", "layers", "target")),
        # The arrays `held` to `earlier` below are already valid for up to this many plain inner
        # classes, so the next sweep need not compute them again.
        ("known_bits", np.int64),
        # `steps` and the masks below count the inner classes from the highest down. An inner
        # subset's number has a digit for each class, of which the highest class has the lowest.
        ("steps", np.int64, MAX_INNER),  # what one more pair of a class adds to a subset's number
        # For each inner subset, `held` is the mask of the classes that it has a pair of, and `full`
        # the mask of those that it has all pairs of. `digits` packs its number of pairs in each
        # class that has several. `earlier` is the number of inner cofactors of all subsets before
        # it, and `offset` is its part of the index into the table.
        *((name, np.int64, MAX_STATES + 1) for name in ("held", "full", "digits")),
        *((name, np.int64, MAX_STATES + 1) for name in ("earlier", "offset")),
        # For each layer, `first_item` is where it begins in the sorted list of outer subsets.
        # `entries` is the number of outer cofactors of all its subsets, and `widest` the most that
        # one subset has. `kept` is where the layer begins in a stored sweep.
        *((name, np.int64, MAX_LAYERS) for name in ("first_item", "entries", "widest", "kept")),
        # These are places in the arena. `order_at` has the outer subsets sorted by layer, and
        # `place_at` has where each subset's cofactors begin within its layer; both index
        # `Pack.integers`. The layers' buffers, of `layer_size` entries each, begin at `layers_at`.
        # A stored sweep begins at `kept_at`, and `kept_size` is 0 if none is stored.
        *((name, np.int64) for name in ("order_at", "place_at", "layers_at", "layer_size")),
        *((name, np.int64) for name in ("kept_at", "kept_size")),
        # These describe the current step and layer. `op` and `storage` take the values that
        # `tasks/ops.py` lists, and `closer` is the position of u's partner. A *fused* sweep adds
        # several pairs of one class to the table in one pass, in which each layer writes the
        # entries that the next one reads.
        *((name, np.int64) for name in ("op", "u", "closer", "storage", "is_fused", "layer")),
        # The threads take tiles by *tickets*, whose numbers run on from one layer to the next.
        ("first_ticket", np.int64),  # the threads' ticket number for the layer's first tile
    ]
)


class Job(NamedTuple):
    """The fields of a `Graph` and a `Batch` in one tuple, which compiled code can take.

    The graph holds the edges between all kinds of vertex, and the batch holds some shots on it,
    with the arrays for their results (`tasks/batch.py`).
    """

    edges: Array  # (shots or 1) × kinds × kinds, or a factor F of the edges F·Fᵀ
    # These are the edges from each kind to the output modes, with each row converted to bundles.
    # For a factor F there is instead a row for each of its columns, with the output modes' entries.
    output_bundles: Array
    outputs: int  # the first so many kinds are the modes into which photons are drawn
    # If the edges form a unitary matrix, the modes' squared amplitudes have a known sum, so a draw
    # need not compute them all.
    unitary: bool
    rank: int  # the number of columns if `edges` holds factors, and otherwise 0
    vertices: Array  # shots × positions: each vertex's kind
    scales: Array  # shots × positions: the factor on each vertex's edges and loop
    uniforms: Array  # shots × positions: each photon's random number. A hafnian has no columns.
    loops: Array  # (shots or 1) × kinds: the weights of unmatched vertices. No rows means no loops.
    # If this is set, the columns of `loops` are positions, so vertices of one kind may differ.
    loops_by_position: bool
    collision_free: bool  # whether a shot stops if two photons meet in one mode
    status: Array  # how each shot has ended
    amplitudes: Array  # receives each shot's scaled hafnian
    cofactors: Array  # receives shots × (positions + 1) cofactors, if it has any rows
    # A draw scales its photon so that the shot's hafnian has the modulus 1, which keeps the numbers
    # in range. A later sweep finds that hafnian again by other sums. If its modulus is then further
    # from 1 than this, rounding has spoilt the shot.
    tolerance: float


def made_uniforms(uniforms: Array | Stream) -> Array:
    """Return a batch's random numbers as an array, and generate them if they are a `Stream`.

    A stream (`tasks/batch.py`) is a recipe that gives each shot the `count` numbers that follow the
    first `skipped` of its sequence. Its fields are unpacked here in the order of their definition.
    """
    if not isinstance(uniforms, Stream):
        return uniforms
    key, shots, attempts, purpose, count, skipped = vars(uniforms).values()
    # The seed's `key`, the numbers of the shot and of the attempt at it, and the `purpose` of the
    # numbers together fix the sequence. The result has its start, in a row for each shot.
    made = random.uniforms(key, shots, attempts, purpose, skipped + count)
    return np.ascontiguousarray(made[:, skipped:])


class Pack(NamedTuple):
    """The shots that go through a program together, with their tables."""

    # The scaled edges between each shot's n positions, as shots × (n+2) × (n+2). Column n holds
    # zeros, for lanes that have nothing to add, and column n + 1 holds the loops.
    edges: Array
    cofactors: Array  # shots × (n+2): what the last sweep reported, indexed like those columns
    arena: Array  # the tables, followed by everything else that grows exponentially
    integers: Array  # the arena, viewed as int64
    plan: Array  # an array of one PLAN record
    naturals: Array  # 0, 1, 2, … as complex numbers, to multiply by a number of equal pairs
    copies: Array  # scratch for `pairing.py`, with one integer for each position
    loops: bool  # whether the hafnians are loop hafnians
    counts_pairs: bool  # whether the shot looks for equal pairs, in which case it is alone
    is_shared: bool  # whether other threads help with its tiles

    @classmethod
    def of(cls, program: Program, shots: int, arena: Array, is_shared: bool) -> "Pack":
        """Make a pack with room for so many shots of this program, in the arena's precision."""
        size, plan, dtype = 2 * program.pairs + 2, np.empty(1, dtype=PLAN), arena.dtype
        # Compiled code fills in the rest of the plan. −1 says that none of its arrays is valid yet.
        plan["known_bits"] = -1
        # Several shots each get room for their largest table. A single shot needs no pitch, and its
        # table takes only the room that the current step needs.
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
    """One thread's memory for the tile that it is working on.

    A sweep grows a subset by one pair at a time. A vertex is *held* if the subset has it, and can
    *join* if its pair is still to be added.
    """

    weights: Array  # the edges from each vertex that can join to each that is held, in bundles
    rows: Array  # the cofactors of every inner subset
    leaving: Array  # the new outer cofactors, before they are written to the next layer
    indices: Array  # each lane's offsets into the pack's arrays, which `sweep.py` lists

    @classmethod
    def of(cls, program: Program, rows: Array, leaving: Array) -> "TileScratch":
        """Add the small arrays to the two large ones, which the caller has allocated."""
        # A tile's sums have at most two vertices for each class, and two whose cofactors come from
        # the table: u, and an extra vertex whose edges are the loops. So `size` bounds their number
        # with some to spare. `indices` has six planes, each with one kind of index (`sweep.py`).
        # Five have an entry for each vertex. The last needs six entries however small the shot is,
        # which the 8 covers. `aligned_empty` makes an array that starts on a cache line.
        lanes, size = lane_count(rows.dtype), 2 * min(program.pairs, MAX_CLASSES) + 4
        return cls(
            weights=aligned_empty(size * size * lanes, rows.dtype),
            rows=rows,
            leaving=leaving,
            indices=np.empty((6, max(size, 8), lanes), dtype=np.int64),
        )


class DrawScratch(NamedTuple):
    """One thread's memory for drawing the mode of one photon.

    A candidate mode's amplitude is a sum with one term for each distinct kind of vertex in the
    shot, or for each column of a factored graph.
    """

    kinds: Array  # for each term, the bundle at which its row of `Job.output_bundles` begins
    sums: Array  # for each term, the sum of its cofactors. The loop's cofactor comes last.
    coefficients: Array  # the same sums, normalised and in the working precision
    loop_bundles: Array  # the shot's loops at the output modes, as bundles
    weights: Array  # the squared amplitude of each candidate mode


def draw_scratch(job: Job) -> DrawScratch:
    """Allocate one thread's memory for the draws of this job.

    `width` is the number of output modes, padded to whole bundles. There is at most one term for
    each position or each column of the factor, and one more for the loop. `loop_bundles` is viewed
    as real numbers, and starts as zeros, which it keeps in the padding and if there are no loops.
    """
    dtype, width = job.output_bundles.dtype, job.output_bundles.shape[1]
    positions = max(job.vertices.shape[1], job.rank) + 1
    return DrawScratch(
        kinds=np.empty(positions, dtype=np.int64),
        sums=np.empty(positions, dtype=np.complex128),
        coefficients=np.empty(positions, dtype=dtype),
        loop_bundles=np.zeros(width, dtype=dtype).view(np.finfo(dtype).dtype),
        weights=np.empty(width, dtype=np.finfo(dtype).dtype),
    )
