"""Take batches of shots through their programs on a GPU.

A program (`tasks/program.py`) is a list of steps that computes a hafnian or draws a shot. A small
one runs in a single launch, with a block for each few shots (`packs.py`). A large one spreads its
sweeps over the whole GPU (`flights.py`). This module sends over as many shots as fit, queues the
launches of all their programs, and then waits once for those results.

A *sweep* is the step that visits all subsets of a shot's pairs of vertices. Its memory is the
shot's *workspace*, as opposed to the shot's own small arrays. If a program `counts_pairs`, equal
pairs are merged. Pairs are equal where photons *collide* in the same modes, so the workspace then
depends on where they land. Such a shot first gets a likely amount, and is run again with more if it
ends as TOO_LARGE. That is not needed if the program `is_known`, which means that its numbers of
equal pairs are given beforehand, as for the hafnian of a given matrix.

`flies` tells whether a program is a large one, or one that merges equal pairs. A program's
`precision` is the one that was asked for, or double if its photons are too crowded for single. A
`Graph` holds the matrix of `edges` from which the shots take their entries, and `DeviceShots` is a
batch's copy on the GPU, with the kernels' arguments in `named`. `cuda.sizing` has the sizes at
which a sweep changes its path.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cuda import arenas, flights, packs
from gpugbs._backends.cuda.backend import CudaBackend, batch_room
from gpugbs._backends.cuda.layout import flies
from gpugbs._backends.cuda.shots import DeviceShots
from gpugbs._backends.tasks.batch import TOO_LARGE, Batch, Graph
from gpugbs._backends.tasks.program import Program
from gpugbs._core.types import COMPLEX_TYPES

_LEAST_WORKSPACE = 1 << 13  # with fewer bytes, not even a shot with the smallest table could start


class _Piece(NamedTuple):
    """Some shots of one program. `named` has the kernels' arguments that describe the graph."""

    program: Program
    graph: Graph
    batch: Batch
    named: dict[str, Any]

    @property
    def bytes_each(self) -> int:
        """The bytes that one shot's own arrays take on the GPU."""
        # `edge_pitch` counts the complex128 entries of a shot's own matrix, or is 0 if all share
        # one.
        return DeviceShots.bytes_each(self.batch) + 16 * self.named["edge_pitch"]

    def part(self, rows: slice) -> "_Piece":
        return self._replace(graph=self.graph.part(rows), batch=self.batch.part(rows))


def footprint(cuda: CudaBackend, program: Program) -> int:
    """Return the bytes of workspace that the worst shot of this program needs.

    For a large shot that is the least with which it can be done, by taking several passes. Each
    of those does only some of the subsets, so that fewer partial results are held at once.
    """
    precision = program.precision(cuda.precision)
    if flies(program, precision, cuda.sizing):
        # The *arena* holds the sweep's tables, and the *seat* the kernels' records of the shot.
        return arenas.sizes(program, precision).least + flights.seat_bytes(program)
    return packs.footprint(program, precision)


def execute(
    cuda: CudaBackend, program: Program, graph: Graph, batch: Batch, limit: int | None
) -> None:
    """Run one program for every shot of the batch, as `execute_all` does."""
    execute_all(cuda, [(program, batch)], graph, limit)


def execute_all(
    cuda: CudaBackend, jobs: Iterable[tuple[Program, Batch]], graph: Graph, limit: int | None
) -> None:
    """Run each program for every shot of its batch, in at most `limit` bytes.

    A shot that does not fit ends with the status TOO_LARGE. One that has to run alone may fill the
    whole limit with its workspace, and the shots' own small arrays then come on top of that.
    """
    # `graph_arguments` uploads the graph. It needs the program for its precision, and to judge
    # whether other graphs must make room.
    pieces = [
        _Piece(program, graph, batch, cuda.graph_arguments(program, graph))
        for program, batch in jobs
    ]
    free = cuda.gpu.free_memory()
    # `batch_room` is half of the free memory, or the limit if that is less. The other half is left
    # to other processes.
    room, fitting = batch_room(free, limit), []
    for piece in pieces:
        least = footprint(cuda, program := piece.program)
        if program.counts_pairs and not program.is_known:
            # A shot's table depends on its collisions, so it may fit even if the worst does not.
            least = min(least, _LEAST_WORKSPACE)
        if least > min(free - piece.bytes_each, limit or free):
            piece.batch.status[:] = TOO_LARGE
        else:
            fitting.append(piece)
    # The shots' own arrays get a quarter of the room, and the workspaces get the rest.
    for load in _loads(cuda, fitting, room // 4):
        tries = 0
        while load := _run(cuda, load, free, limit, tries):
            tries += 1


def _loads(cuda: CudaBackend, pieces: list[_Piece], room: int) -> Iterator[list[_Piece]]:
    """Divide the shots into lists whose own arrays fit in `room` bytes."""
    load: list[_Piece] = []
    taken = 0
    for piece in pieces:
        # `chunks` gives slices of the shots that each fit in the room, or else hold a single shot.
        for rows in cuda.gpu.chunks(len(piece.batch), piece.bytes_each, room):
            size = (rows.stop - rows.start) * piece.bytes_each
            if load and taken + size > room:
                yield load
                load, taken = [], 0
            load.append(piece.part(rows))
            taken += size
    if load:
        yield load


def _run(
    cuda: CudaBackend, load: list[_Piece], free: int, limit: int | None, tries: int
) -> list[_Piece]:
    """Run these shots together, and return those that should be tried again with more memory.

    `free` is the GPU's free bytes, `limit` is the user's bound on them, and `tries` counts how
    often these shots have been run before.
    """
    # The results overwrite these arrays, and a shot that is tried again needs them as they were. A
    # shot has a vertex for each photon, and a vertex's scale is a factor on its entries that keeps
    # the sums in range. Only programs that merge equal pairs are ever tried again.
    given = {
        index: (piece.batch.vertices.copy(), piece.batch.scales.copy())
        for index, piece in enumerate(load)
        if piece.program.counts_pairs
    }
    taken = sum(len(piece.batch) * piece.bytes_each for piece in load)
    # Shots that run together may take `room` bytes, and a shot that runs alone may take `most`.
    room, most = batch_room(free, limit) - taken, min(free - taken, limit or free)
    sent: list[DeviceShots] = []
    # Small programs are queued at once. Large ones are collected by precision, since those of one
    # precision share their launches.
    flying: dict[str, list[int]] = {precision: [] for precision in COMPLEX_TYPES}
    for index, (program, graph, batch, named) in enumerate(load):
        precision = program.precision(cuda.precision)
        # `graph.outputs` is the number of modes in which a photon can land.
        sent.append(shots := DeviceShots(cuda.gpu, precision, batch, graph.outputs))
        # Only shots with a matrix of their own still need it uploaded.
        shots.named |= {"edges": cuda.gpu.upload(graph.edges)} if named["edge_pitch"] else {}
        shots.named |= named
        if flies(program, precision, cuda.sizing):
            flying[precision].append(index)
        else:
            packs.run(program, shots, cuda.sizing, room)
    growing = []
    for indices in filter(None, flying.values()):
        jobs = [(load[index].program, sent[index]) for index in indices]
        # This queues the launches, with more workspace after each try. It tells for each job
        # whether a shot that ends as TOO_LARGE could be given still more.
        could_grow = flights.run(jobs, cuda.sizing, room, most, tries)
        growing += [index for index, could in zip(indices, could_grow, strict=True) if could]
    for piece, shots in zip(load, sent, strict=True):
        shots.queue_downloads(piece.batch)
    cuda.gpu.wait()

    again = []
    for index in growing:
        for row in np.flatnonzero(load[index].batch.status == TOO_LARGE).tolist():
            # This puts the shot's vertices and scales back, and clears its status.
            load[index].batch.restart(row, *given[index])
            again.append(load[index].part(slice(row, row + 1)))
    return again
