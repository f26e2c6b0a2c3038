"""The data that a `Program` or a `Marginals` task works on: a graph, and a batch of shots on it.

A shot is a list of vertices, one for each photon, and its amplitude is their (loop) hafnian. A
vertex's *position* is its place in that list. Its *kind* is its row in the graph's matrix, such as
the mode that the photon is in, so several vertices can be of one kind.

The hafnian sums over all ways to pair the vertices up, and each pair gives the weight of its
*edge*. In a loop hafnian a vertex may also stay unpaired, and then gives its *loop*. A *cofactor*
is the hafnian with one vertex left out. `ops.py` lists the steps, such as READ, that a program
takes.

A *task* is a job for a *back end*, which is the CPU or a GPU. A `Program` is a list of steps that
computes hafnians and may draw photons from them, and `Marginals` draws photons one by one from
their marginal distributions. Of the base classes, `Shared` marks input that a back end only reads,
and `Rows` marks arrays with a row for each shot, whose `len` is the number of shots.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpugbs._backends.tasks.task import Rows, Shared
from gpugbs._core.types import Array

# The values of `Batch.status`, which say how a shot ended:
#   FINISHED      Nothing went wrong. A shot also has this status while it is under way.
#   COLLIDED      Two photons met in one mode, although `collision_free` forbids that.
#   OUT_OF_RANGE  The weights of a draw left the floating-point range, so no mode was found.
#   LOST_DIGITS   A check showed that rounding errors had grown too large.
#   TOO_LARGE     The shot's tables do not fit in the memory.
FINISHED, COLLIDED, OUT_OF_RANGE, LOST_DIGITS, TOO_LARGE = range(5)
UNPLACED = -1  # stands in `Batch.vertices` for a photon that has no mode yet


@dataclass(frozen=True, eq=False)
class Graph(Shared):
    """The edge weights between the kinds of vertex. The first `outputs` kinds are output modes.

    A draw can put a photon only in one of those. Further kinds serve vertices that are given, such
    as photons in input modes, or one without edges that pads an odd number of vertices.

    `edges` is a complex128 numpy or CuPy array. It is 1 × kinds × kinds if all shots share one
    matrix, and shots × kinds × kinds if each has its own. If the graph is `factored`, `edges` holds
    instead a matrix F, as 1 × kinds × rank, and the weights are F·Fᵀ.
    """

    edges: Any
    outputs: int = 0
    # Whether the weights form a unitary matrix. In a draw, the modes' amplitudes are this matrix
    # times a vector of cofactors. Their squares then add up to that vector's squared norm, so the
    # draw can normalise them without computing them all.
    unitary: bool = False
    factored: bool = False

    def part(self, rows: slice) -> "Graph":
        """Return the matrices of these shots, or the whole graph if all shots share it."""
        # Matrices for each shot serve only for hafnians, so the other fields keep their defaults.
        return Graph(self.edges[rows]) if len(self.edges) > 1 else self

    @property
    def rank(self) -> int:
        """The number of columns of F, or 0 if the weights are given in full."""
        return int(self.edges.shape[2]) if self.factored else 0

    @property
    def to_outputs(self) -> Any:
        """The weights from every kind to the output modes, as kinds × outputs.

        For a factored graph it is the transpose of the outputs' rows of F, so rank × outputs.
        """
        return (
            self.edges[0, : self.outputs].T if self.factored else self.edges[0, :, : self.outputs]
        )


@dataclass(frozen=True, eq=False)
class Stream:
    """A recipe for random numbers, from which a back end generates them on its own device.

    Each shot gets `count` uniform numbers, those that follow the first `skipped` of its sequence.
    The sequence is fixed by the seed's `key`, by the numbers of the shot and of the attempt at it,
    and by what the numbers are for. `gpugbs/_core/random.py` explains those.
    """

    key: Array
    shots: Array
    attempts: Array
    purpose: int
    count: int
    skipped: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the array of random numbers that this stands in for."""
        return len(self.shots), self.count

    def __getitem__(self, rows: slice) -> "Stream":
        return replace(self, shots=self.shots[rows], attempts=self.attempts[rows])


@dataclass
class Batch(Rows):
    """Shots that all have the same number of vertices.

    Each vertex has a *scale*, by which its edges and its loop are multiplied. That multiplies the
    hafnian by a known factor, and keeps the intermediate values in floating-point range. A back end
    writes into these arrays: a program that draws fills in `vertices`, and one that computes a
    hafnian leaves the `scales` that it has chosen, which the caller must divide out.
    """

    vertices: Array  # int32, shots × positions: the kind of each vertex, or UNPLACED
    scales: Array  # float64, shots × positions
    uniforms: Array | Stream  # shots × positions: the random number that places each photon
    loops: Array  # complex128, (shots or 1) × kinds. It has no rows if there are no loops.
    collision_free: bool = False  # if so, a shot may stop at its first collision
    # If this is set, `loops` is shots × positions. Vertices of one kind may then differ, so this is
    # only for hafnians whose equal pairs are not counted. Counting (`counting.py`) saves work by
    # treating pairs of vertices of the same two kinds as interchangeable.
    loops_by_position: bool = False

    def __post_init__(self) -> None:
        self.status = np.zeros(len(self), dtype=np.int32)
        # The step READ writes each shot's hafnian here, with the scales still in it.
        self.amplitudes = np.zeros(len(self), dtype=np.complex128)
        # A caller that wants the cofactors replaces this by an array of shots × (positions + 1),
        # which READ fills. The hafnian is the sum of each vertex's cofactor times its edge to the
        # last vertex, so these cofactors lack the last vertex too. The last column lacks only that
        # one, and multiplies its loop.
        self.cofactors = np.zeros((0, 0), dtype=np.complex128)
        # Likewise, if this is replaced by an array of shots × modes, `Marginals` fills it with the
        # weight of each mode for the last photon.
        self.weights = np.zeros((0, 0))

    def log_sizes(self) -> Array:
        """Return log|hafnian| of each shot, with the scales divided out."""
        with np.errstate(divide="ignore"):
            return np.log(np.abs(self.amplitudes)) - np.log(self.scales).sum(axis=1)

    def part(self, rows: slice) -> "Batch":
        """Return a view of some shots, which keeps any loops that all shots share."""
        loops = self.loops[rows] if len(self.loops) > 1 else self.loops
        arrays = (self.vertices[rows], self.scales[rows], self.uniforms[rows], loops)
        part = Batch(*arrays, self.collision_free, self.loops_by_position)
        part.status, part.amplitudes = self.status[rows], self.amplitudes[rows]
        part.cofactors, part.weights = self.cofactors[rows], self.weights[rows]
        return part

    def backup(self) -> Callable[[], None]:
        """Save what a back end overwrites, and return a function that resets the shots to it.

        This lets the CPU start again if a GPU fails after it has changed some of them.
        """
        vertices, scales = self.vertices.copy(), self.scales.copy()

        def restore() -> None:
            self.vertices[:], self.scales[:], self.status[:] = vertices, scales, FINISHED

        return restore

    def restart(self, row: int, vertices: Array, scales: Array) -> "Batch":
        """Reset one shot, and return it as a batch of its own that writes into this one.

        `vertices` and `scales` are copies of the whole batch's arrays from before it was run.
        """
        self.vertices[row], self.scales[row] = vertices[row], scales[row]
        self.status[row] = FINISHED
        return self.part(slice(row, row + 1))

    @classmethod
    def unplaced(cls, uniforms: Array | Stream, collision_free: bool = False) -> "Batch":
        """Make a batch without loops whose photons are all still to be drawn."""
        vertices = np.full(uniforms.shape, UNPLACED, dtype=np.int32)
        no_loops = np.zeros((0, 0), dtype=np.complex128)
        return cls(vertices, np.ones(uniforms.shape), uniforms, no_loops, collision_free)

    @classmethod
    def placed(cls, vertices: Array, loops: Array | None = None) -> "Batch":
        """Make a batch whose vertices are all given, as for computing hafnians."""
        loops = np.zeros((0, 0)) if loops is None else loops
        return cls(
            np.array(vertices, dtype=np.int32, order="C"),
            np.ones(vertices.shape),
            np.zeros((len(vertices), 0)),
            np.array(loops, dtype=np.complex128, order="C"),
        )


def photon_positions(patterns: Array, total: int) -> Array:
    """Convert patterns of counts, which all have this total, to lists of each photon's mode.

    `patterns` is shots × modes, and the result is shots × total. The pattern (2, 0, 1) becomes
    (0, 0, 2).
    """
    # These are indices into the flattened array, so their remainders are the modes.
    cells = np.flatnonzero(patterns != 0)
    counts = np.take(patterns, cells).astype(int)
    return np.repeat(cells % max(1, patterns.shape[1]), counts).reshape(len(patterns), total)
