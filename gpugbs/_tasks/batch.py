"""The data of programs and marginals: a graph, and a batch of shots on it."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpugbs._tasks.task import Rows, Shared
from gpugbs._types import Array

# How a shot ended.
FINISHED, COLLIDED, OUT_OF_RANGE, LOST_DIGITS, TOO_LARGE = range(5)
UNPLACED = -1


@dataclass(frozen=True, eq=False)
class Graph(Shared):
    """The weights between the kinds of vertex. The first `outputs` kinds are output modes.

    `edges` is complex128, 1 × kinds × kinds, or has one matrix for each shot. If it is
    `factored`, it holds F, 1 × kinds × rank, and the weights are F·Fᵀ.
    """

    edges: Any
    outputs: int = 0
    unitary: bool = False  # whether the weights are a unitary matrix, so that a draw knows its norm
    factored: bool = False

    def part(self, rows: slice) -> "Graph":
        return Graph(self.edges[rows]) if len(self.edges) > 1 else self

    def on_host(self) -> "Graph":
        return Graph(self.edges.get()) if is_gpu_array(self.edges) else self

    @property
    def rank(self) -> int:
        """The columns of F, or 0 if the weights are given in full."""
        return int(self.edges.shape[2]) if self.factored else 0

    @property
    def to_outputs(self) -> Any:
        """kinds × outputs, the weights to the output modes. If factored, it is their Fᵀ."""
        return (
            self.edges[0, : self.outputs].T if self.factored else self.edges[0, :, : self.outputs]
        )


@dataclass(frozen=True, eq=False)
class Stream:
    """Random numbers that are yet to be made: `count` for each shot, after its first `skipped`."""

    key: Array
    shots: Array
    attempts: Array
    purpose: int
    count: int
    skipped: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.shots), self.count

    def __getitem__(self, rows: slice) -> "Stream":
        return replace(self, shots=self.shots[rows], attempts=self.attempts[rows])


@dataclass
class Batch(Rows):
    """Shots of one size. A back end updates the vertices, and a hafnian's scales, in place.

    Each vertex's edges and loop are multiplied by its scale, which keeps the tables in range.
    """

    vertices: Array  # int32, shots × positions: the kind of each vertex, or UNPLACED
    scales: Array  # float64, shots × positions
    uniforms: Array | Stream  # shots × positions: the random number that places each photon
    loops: Array  # complex128, (shots or 1) × kinds; no rows where there are no loops
    collision_free: bool = False  # if so, a shot may stop at its first collision
    # If so, `loops` is shots × positions. That is for hafnians with no counted pairs.
    loops_by_position: bool = False

    def __post_init__(self) -> None:
        self.status = np.zeros(len(self), dtype=np.int32)
        self.amplitudes = np.zeros(len(self), dtype=np.complex128)  # what READ reports
        # If it is given rows, READ also reports the cofactors. The last is that of the loops.
        self.cofactors = np.zeros((0, 0), dtype=np.complex128)
        # If it is given rows, `Marginals` reports the weight of each mode for the last photon.
        self.weights = np.zeros((0, 0))

    def log_sizes(self) -> Array:
        """log|hafnian| of each shot, with the scales taken out again."""
        with np.errstate(divide="ignore"):
            return np.log(np.abs(self.amplitudes)) - np.log(self.scales).sum(axis=1)

    def part(self, rows: slice) -> "Batch":
        loops = self.loops[rows] if len(self.loops) > 1 else self.loops
        arrays = (self.vertices[rows], self.scales[rows], self.uniforms[rows], loops)
        part = Batch(*arrays, self.collision_free, self.loops_by_position)
        part.status, part.amplitudes = self.status[rows], self.amplitudes[rows]
        part.cofactors, part.weights = self.cofactors[rows], self.weights[rows]
        return part

    def backup(self) -> Callable[[], None]:
        vertices, scales = self.vertices.copy(), self.scales.copy()

        def restore() -> None:
            self.vertices[:], self.scales[:], self.status[:] = vertices, scales, FINISHED

        return restore

    def restart(self, row: int, vertices: Array, scales: Array) -> "Batch":
        """Set one shot back to its row of these copies, and return it as a batch of its own."""
        self.vertices[row], self.scales[row] = vertices[row], scales[row]
        self.status[row] = FINISHED
        return self.part(slice(row, row + 1))

    @classmethod
    def unplaced(cls, uniforms: Array | Stream, collision_free: bool = False) -> "Batch":
        vertices = np.full(uniforms.shape, UNPLACED, dtype=np.int32)
        no_loops = np.zeros((0, 0), dtype=np.complex128)
        return cls(vertices, np.ones(uniforms.shape), uniforms, no_loops, collision_free)

    @classmethod
    def placed(cls, vertices: Array, loops: Array | None = None) -> "Batch":
        loops = np.zeros((0, 0)) if loops is None else loops
        return cls(
            np.array(vertices, dtype=np.int32, order="C"),
            np.ones(vertices.shape),
            np.zeros((len(vertices), 0)),
            np.array(loops, dtype=np.complex128, order="C"),
        )


def photon_positions(patterns: Array, total: int) -> Array:
    """The mode of each photon, for patterns that all have this total."""
    cells = np.flatnonzero(patterns != 0)
    counts = np.take(patterns, cells).astype(int)
    return np.repeat(cells % max(1, patterns.shape[1]), counts).reshape(len(patterns), total)


def is_gpu_array(array: Any) -> bool:
    """Whether it is a CuPy array. Telling so does not import CuPy."""
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


def to_host(array: Any) -> Array:
    return array.get() if is_gpu_array(array) else array


def host_stack(matrices: Any) -> Array:
    return np.require(to_host(matrices), np.complex128, ["C", "A", "W"])
