"""Take large shots through their programs, by launching the kernels of `kernels/flights/`.

A *program* (`tasks/program.py`) lists the steps for shots of one size, which have `pairs` pairs of
vertices. Its long steps are *sweeps* (docs/sweep.md), which add one vertex u and visit all subsets
of the other pairs. If it `counts_pairs`, equal pairs are merged into *classes*, whose sizes then
differ from shot to shot. `typical` has their usual sizes, and `is_known` says that every shot has
exactly those. `kinds` bounds the number of distinct vertices.

A *flight* is some shots that go through the same launches, whatever their programs, and each has a
*seat* on it. In each *round* they all do their next sweep, with one launch for each layer of tiles.
The kernels plan the sweeps and find their sizes in the GPU's memory. So the host needs only upper
bounds, queues a whole flight without waiting, and makes no more launches than the largest shot
alone would need.

Up to four single pairs are the *inner* classes, and the rest are *outer*. A *tile* is one subset of
the outer classes with all subsets of the inner ones, and one warp computes it. A *layer* is the
tiles with equally many pairs, and it hands its cofactors to the next in *cells*. If those do not
fit in the shot's memory, its *arena*, some outer classes are made *slow*, and the rest are *fast*.
The sweep then takes several *passes*, a round for each. A pass does only the tiles that agree in
the slow classes, so its layers are smaller, and go by the fast pairs. `kernels/flights/pass.cuh`
has the details, and `arenas.py` the sizes. *Work* is time in complex multiply-adds, and a *chunk*
is 16 bytes.

The pair of u counts as one more outer class. A hafnian of h distinct pairs thus has h − 4 outer
ones, and takes as many launches, for the layers of 1 … h − 4 pairs.

A tile is made of small matrix *products*. In double precision, each is one tensor-core instruction
`mma.m16n8k8` from compute capability 9.0 on, and four `mma.m8n8k4` on 8.x. In single precision
those cards have only TF32, a format with ten bits after the point. So each number is split into a
high and a low part, and a product takes three of TF32: all but that of the two low parts.
Capability 7.5 uses shuffles and multiply-adds.

A *cofactor* is the hafnian of a subset with u and without one vertex. A shot's *table* holds the
hafnian of every subset of its pairs, and lies in its arena. Arenas are multiples of LINE, the bytes
in a line of the cache. `sources.constant` and `sources.struct` read a constant and the layout of a
struct from the kernels' source.

A `Launcher` is one GPU, and `DeviceShots` holds a batch's arrays on it. A `Kernel` takes its
arguments by name, through `set`. Its `launch` takes the blocks, the threads of each, the work of
each and its bytes of shared memory. It cuts the grid into launches, so that each gives a
multiprocessor about the GPU's `budget` of work at most, but at least one block. `launch_each` runs
a thread for each of so many items, given the work of one.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.cuda import arenas, layout, sources
from gpugbs._backends.cuda.arenas import CHUNK, LEAST_INNER, LINE, MOST_INNER, MOST_SLOW
from gpugbs._backends.cuda.launcher import WARP, Kernel, Launcher, threads_for
from gpugbs._backends.cuda.shots import DeviceShots
from gpugbs._backends.tasks import ops
from gpugbs._backends.tasks.counting import worst_counts
from gpugbs._backends.tasks.program import Program
from gpugbs._core.types import Array

# These sizes are chosen, and affect only the time and the memory. Arenas of so many bytes for each
# multiprocessor make launches long beside the gaps between them, so a flight usually takes no more.
_BYTES_EACH = 1 << 26
_MOST_SEATS = 1 << 15  # the most shots in a flight
# A shot whose table's size is not known asks for at least so many times the usual arena, or for
# that of the worst shot if it is smaller.
_SPARE = 4
# A layer's grid has between so many blocks for each multiprocessor, if it has tiles for them.
# Within that, a warp gets _RUN tiles, since finding the first of a run costs as much as a tile.
_LEAST_BLOCKS, _MOST_BLOCKS, _RUN = 16, 64, 32
_THREADS = sources.constant("TILE_THREADS")
_WARPS = _THREADS // WARP
_PRODUCT_WORK = 256  # a product takes 16 subsets from four vertices to four others
# The host queues at least so many rounds between two looks at whether shots with several passes
# have ended. Each look waits for the GPU, which then idles until more launches arrive.
_LEAST_ROUNDS = 8


class Cohort(NamedTuple):
    """Shots on the GPU that have one program, and how much memory each of them is given."""

    program: Program
    shots: DeviceShots
    arena: int  # in bytes
    most_slow: int  # 0 unless a sweep may have to be done in several passes
    could_grow: bool  # whether a shot that does not fit should be tried with a larger arena

    @property
    def most_outer(self) -> int:
        """The most outer classes that a shot may have, without that of u.

        The layers' kernels are chosen for so many, and a shot with more ends as TOO_LARGE.
        """
        program = self.program
        if program.is_known and program.counts_pairs:
            # `arenas.levels` takes the sizes of all classes, and returns the number of inner ones
            # and the sizes of the outer ones.
            return len(arenas.levels(program.typical)[1])
        # Beside outer classes there are at least two inner ones, so a tile of the table takes at
        # least four numbers of 8 bytes, or two chunks. The kernels can index MOST_TILES tiles. Each
        # class at least doubles the tiles, so there are at most ⌊log₂ tiles⌋ classes, and no more
        # than there are outer pairs.
        tiles = min(self.arena // (2 * CHUNK), sources.constant("MOST_TILES"))
        most = min(_outer_pairs(program, program.pairs - 1), tiles.bit_length() - 1)
        # `counting.pair_up` forms the classes. Each either uses up the copies of a kind of vertex,
        # or pairs it with itself and leaves at most one. Either can happen only once to a kind.
        return min(most, 2 * program.kinds) if program.counts_pairs and program.kinds else most


class _Seats(NamedTuple):
    """The shots of a cohort that are on one flight."""

    cohort: Cohort
    rows: range


def seat_bytes(program: Program) -> int:
    """Return the bytes that a shot takes on a flight, apart from its arena.

    They are the kernels' two records of it, and an int of `ends` for each layer (see `_allocate`).
    """
    records = sources.struct("Course").itemsize + sources.struct("Pass").itemsize
    return records + 4 * program.pairs


def run(
    jobs: Sequence[tuple[Program, DeviceShots]],
    sizing: layout.Sizing,
    room: int,
    most: int,
    tries: int,
) -> list[bool]:
    """Queue all launches for these shots, which have one precision.

    Shots that fly together may take `room` bytes, and a shot that needs more may take `most`. Each
    of the earlier `tries` has found their arenas too small. Return for each job whether a shot that
    ends as TOO_LARGE could have a larger one.

    `room` leaves half of the free memory to other programs, and `most` leaves none. TOO_LARGE is
    the status of a shot that does not fit in its arena. Of `sizing`, only `least_products` matters
    here, which is a floor for the size of a layer's kernel (`layer_kernels`). The GPU's self-check
    raises it, so that small shots reach the kernels for large ones.
    """
    gpu = jobs[0][1].gpu
    while True:
        usual_room = min(room, _BYTES_EACH * gpu.multiprocessors)
        cohorts = _cohorts(jobs, usual_room, room, most, tries)
        flights = list(_board(cohorts, usual_room))
        try:
            workspace = _allocate(gpu, flights)
            break
        except gpu.cupy.cuda.memory.OutOfMemoryError:
            # A nearly full card gives less than it reports, since its free memory lies in pieces.
            # So plan again with a quarter less, until even the smallest possible arena has failed.
            wanted = max(map(_arena_bytes, flights))
            if wanted <= LINE:
                raise
            room, most = min(room, wanted * 3 // 4), wanted * 3 // 4
    for seats in flights:
        _Flight(seats, workspace, sizing).fly()
    return [cohort.could_grow for cohort in cohorts]


def _cohorts(
    jobs: Sequence[tuple[Program, DeviceShots]], usual_room: int, room: int, most: int, tries: int
) -> list[Cohort]:
    """Choose the arena for each job's shots. `usual_room` is the bytes of a usual flight.

    Where shots count equal pairs, only the GPU learns how large their tables are. They get some
    multiple of the usual size, and more if they then still fit on one flight. The wish is capped
    at the `ample` size for the worst shot. That size assumes one class for each kind, which a rare
    shot exceeds, so each failed try multiplies the capped wish by _SPARE. `run` explains the other
    arguments.
    """
    # An arena's `usual` size suits a typical shot in one pass, and `ample` the worst shot. `least`
    # suits the worst shot in as many passes as help.
    sizes = [arenas.sizes(program, shots.precision) for program, shots in jobs]
    usual = sum(own.usual * shots.count for own, (_, shots) in zip(sizes, jobs, strict=True))
    spare, cohorts = max(_SPARE, usual_room // usual), []
    for own, (program, shots) in zip(sizes, jobs, strict=True):
        wanted = min(own.ample, spare * own.usual) * _SPARE**tries
        largest = most - seat_bytes(program)
        # Several passes are better than taking the memory that is left to other programs. So a shot
        # goes beyond `room` only after a failure, or if even several passes may not fit there.
        usable = largest if tries or own.least > room else min(largest, room)
        arena = max(LINE, min(wanted, usable) // LINE * LINE)
        could_grow = program.counts_pairs and not program.is_known and arena + LINE <= largest
        # Slow classes make the host wait for the whole flight (see `_Flight.fly`), so they are
        # allowed only if the arena is smaller than was wanted.
        cohorts.append(Cohort(program, shots, arena, MOST_SLOW * (arena < wanted), could_grow))
    return cohorts


def _board(cohorts: list[Cohort], room: int) -> Iterator[list[_Seats]]:
    """Divide the shots into flights of at most `room` bytes. A larger shot flies alone.

    The largest shots go first, so that those which need many launches share them.
    """
    flight: list[_Seats] = []
    free, seats = room, _MOST_SEATS
    for cohort in sorted(cohorts, key=lambda each: -each.program.pairs):
        each, first = cohort.arena + seat_bytes(cohort.program), 0
        while first < cohort.shots.count:
            if flight and (each > free or not seats):
                yield flight
                flight, free, seats = [], room, _MOST_SEATS
            # Seat as many as fit, and one even if it is too large for the empty flight.
            count = min(cohort.shots.count - first, max(1, free // each), seats)
            flight.append(_Seats(cohort, range(first, first + count)))
            free, seats, first = free - count * each, seats - count, first + count
    yield flight


def _arena_bytes(flight: list[_Seats]) -> int:
    return sum(cohort.arena * len(rows) for cohort, rows in flight)


def _allocate(gpu: Launcher, flights: list[list[_Seats]]) -> dict[str, Any]:
    """Return the arrays that the flights use one after another.

    `courses` has each shot's progress in its program, and `passes` the plan of its pass. `ends` is
    layers × seats, and says where each shot's tiles end if those of all shots are numbered in a
    row. A flight's first shot is its largest, and has no more layers than pairs.
    """
    seats = [sum(len(rows) for _, rows in flight) for flight in flights]
    layers = [flight[0].cohort.program.pairs for flight in flights]
    return {
        "courses": gpu.empty(max(seats) * sources.struct("Course").itemsize, np.uint8),
        "passes": gpu.empty(max(seats) * sources.struct("Pass").itemsize, np.uint8),
        "ends": gpu.empty(int(np.multiply(seats, layers).max()), np.int32),
        "arenas": gpu.empty(max(map(_arena_bytes, flights)), np.uint8),
    }


def _padded(size: int) -> int:
    """Return the size of a struct that is aligned to a chunk."""
    return CHUNK * math.ceil(size / CHUNK)


def _outer_pairs(program: Program, h: int) -> int:
    """Return the most pairs that the outer classes can have in a sweep over h pairs.

    Only single pairs can be inner. Where pairs are counted, the kernel splits singles off the
    larger classes, but is sure to do so only until it has LEAST_INNER of them.
    """
    return max(0, h - (LEAST_INNER if program.counts_pairs else MOST_INNER))


@lru_cache(maxsize=256)
def _tiles(program: Program) -> Array:
    """Estimate generously how many tiles a shot has, as sweeps × layers.

    The zeros are exact: a shot has no tile in those layers.
    """
    # List each sweep's number of pairs, and whether it is the first after a TABULATE step. That one
    # also makes the table of hafnians which the sweeps read.
    sweeps, makes_table = [], False
    for step in program.steps:
        if step.op == ops.SWEEP:
            sweeps.append((step.h, makes_table))
        makes_table = step.op == ops.TABULATE or (makes_table and step.op != ops.SWEEP)
    tiles = np.zeros((len(sweeps), program.pairs))
    for own, (h, makes_table) in zip(tiles, sweeps, strict=True):
        # The tiles without u's pair make the table, and those with it are the sweep proper
        # (pass.cuh). So a sweep that makes its table has that pair as one more class, and the slice
        # drops the empty tile, which needs no work. A later sweep has only the tiles with u's pair,
        # one for each subset of the other outer classes.
        # `counts` has the pairs in each class, and `worst_counts` spreads them evenly over one
        # class for each kind. `layer_widths` counts the subsets of the outer classes that have 0,
        # 1, 2 … pairs.
        counts = (1,) * h
        if program.counts_pairs:
            counts = program.typical if program.is_known else worst_counts(h, program.kinds or h)
        widths = arenas.layer_widths(arenas.levels(counts)[1] + (1,) * makes_table)[makes_table:]
        # A shot with other counts may reach further layers, so each possible one gets a launch.
        own[: _outer_pairs(program, h) + 1] = 1
        own[: len(widths)] = widths
    return tiles


@cache
def layer_kernels() -> dict[int, str]:
    """Return the names of the kernels for a layer, by how many products take in a tile's cells."""
    names = [name for name in sources.kernel_files() if name.startswith("sweep_layer_")]
    return dict(sorted((int(name.rpartition("_")[2]), name) for name in names))


@cache
def _layer_kernel(least_products: int) -> tuple[int, str]:
    """Return the products and the name of the smallest kernel with at least so many products."""
    return next(each for each in layer_kernels().items() if each[0] >= least_products)


class _Flight:
    """The launches of one flight. `kernels/flights/flights.cu` describes the kernels.

    `workspace` comes from `_allocate`, and `named` holds the kernels' arguments by name.
    """

    def __init__(
        self, seats: list[_Seats], workspace: dict[str, Any], sizing: layout.Sizing
    ) -> None:
        self.seats, self.sizing, shots = seats, sizing, seats[0].cohort.shots
        self.gpu, self.precision = shots.gpu, shots.precision
        self.count = sum(len(rows) for _, rows in seats)
        self.named: dict[str, Any] = workspace | {"seats": self.count}
        self.kernels: dict[str, Kernel] = {}
        programs, rank = [cohort.program for cohort, _ in seats], shots.named["rank"]
        # The first program is the largest. Loops are the weights of unpaired vertices. With them a
        # tile is computed twice, in two *stages*: for its loop hafnians, and then its cofactors.
        self.pairs, self.stages = programs[0].pairs, 1 + any(each.loops for each in programs)
        self.most_outer = max(cohort.most_outer for cohort, _ in seats)
        self.most_slow = max(cohort.most_slow for cohort, _ in seats)
        # `advance_shots` draws a photon, and computes the edges between the shot's vertices. Each
        # mode and each of the (2·pairs)² edges is generously priced as a sum over all vertices and
        # over the `rank` columns of a graph that is given as a factor.
        self.step_work = (shots.modes + 4 * self.pairs**2) * (rank + 2 * self.pairs)
        records = sources.struct("Course").itemsize + sources.struct("Pass").itemsize
        inner = sources.struct("InnerHafnians", self.precision).itemsize
        scratch = layout.step_bytes(self.pairs, self.precision, rank)
        # Its shared memory has the shot's records, and then room that the hafnians of the inner
        # subsets and the steps between the sweeps use in turn.
        self.step_shared = _padded(records) + max(inner, scratch)
        # In a layer's kernel, each warp keeps one `Run` in shared memory, which spares it
        # registers.
        self.layer_shared = _WARPS * _padded(sources.struct("Run", self.precision).itemsize)

    def fly(self) -> None:
        """Queue all launches. The host waits only if a sweep may take several passes."""
        self._board()
        rounds = self._rounds()
        if not self.most_slow:
            for tiles in rounds:
                self._round(tiles)
            # The steps after the last sweep remain, and no layer follows them.
            return self._advance(0)
        # Only the GPU knows how many passes these sweeps take. So the host repeats the longest
        # round, and looks now and then whether the last one still had a tile.
        longest = rounds.max(axis=0)
        while True:
            for _ in range(max(len(rounds), _LEAST_ROUNDS)):
                self._round(longest)
            # This entry of `ends` is the number of tiles in the first layer, of all shots together.
            # Every pass has a tile there, so 0 means that all shots have ended.
            # `fetch` waits for the queued launches, and copies it to the host.
            if not self.gpu.fetch(self.named["ends"][self.count - 1 : self.count])[0]:
                return None

    def _kernel(self, name: str) -> Kernel:
        if name not in self.kernels:
            self.kernels[name] = Kernel(self.gpu, name, self.precision, self.named)
        return self.kernels[name]

    def _board(self) -> None:
        """Give each shot its seat and its arena. The arenas follow each other in the workspace."""
        # Three products of TF32 lose about a digit more than single precision does. So in single
        # precision every draw of a photon, however small its sweep, checks the rounding: it
        # computes again the hafnian that the last draw left, and compares (see `layout.steps`).
        seat, chunk, is_single = 0, 0, self.precision == "single"
        for cohort, rows in self.seats:
            # This gives the program as a kernel's arguments, and `is_single` asks for those checks.
            named = layout.program_arguments(self.gpu, cohort.program, self.precision, is_single)
            named |= {"first_seat": seat, "first_shot": rows.start, "first_chunk": chunk}
            named |= {"arena_chunks": cohort.arena // CHUNK, "most_slow": cohort.most_slow}
            kernel = cohort.shots.kernel("board_shots", **self.named, **named)
            # A thread fills in one shot's record, whose work is a guess.
            kernel.set(most_outer=cohort.most_outer).launch_each(len(rows), 100)
            seat, chunk = seat + len(rows), chunk + len(rows) * cohort.arena // CHUNK

    def _rounds(self) -> Array:
        """Estimate generously how many tiles all shots have together, as rounds × layers.

        A layer with 0 gets no launch. Otherwise the estimate only sizes the grid, whose warps share
        out the tiles that there really are, so a wrong one costs only time.
        """
        most = max(len(_tiles(cohort.program)) for cohort, _ in self.seats)
        rounds = np.zeros((most, self.pairs))
        for cohort, rows in self.seats:
            tiles = _tiles(cohort.program)
            # The arena has room for two layers of cells, and a cell is seldom below 256 bytes.
            # A tile of layer k has k cells, but no more than there are outer classes. So about
            # `fitting` tiles at most can be in one layer.
            slots = np.arange(tiles.shape[1]).clip(1, max(1, cohort.most_outer))
            fitting = np.ceil(cohort.arena / (512 * slots))
            rounds[: len(tiles), : tiles.shape[1]] += len(rows) * np.minimum(tiles, fitting)
        return rounds

    def _advance(self, layers: int) -> None:
        """Take each shot through the steps up to its next pass, and count its layers' tiles."""
        kernel = self._kernel("advance_shots").set(layers=layers)
        kernel.launch(self.count, WARP, self.step_work, self.step_shared)

    def _round(self, tiles: Array) -> None:
        """Take every shot through its next pass, for which `tiles` estimates each layer."""
        layers = int(np.count_nonzero(tiles))
        self._advance(layers)
        # Turn the shots' numbers of tiles into running sums, which one shot's are already. A block
        # takes a layer, with a guessed work of 10 for each shot. It needs 4 bytes of shared memory
        # for each warp of 32 threads.
        if self.count > 1:
            # `threads_for` gives a thread to each shot, in whole warps and up to 256.
            threads = threads_for(self.count)
            self._kernel("line_up_tiles").launch(layers, threads, 10 * self.count, threads // 8)
        for layer, own in enumerate(tiles[:layers].tolist()):
            # A pass over p outer pairs has p + 1 layers, and at most p outer classes.
            self._layer(layer, own, min(self.most_outer, layers - 1))

    def _layer(self, layer: int, tiles: float, outer: int) -> None:
        """Launch one layer, of about `tiles` tiles, in a pass with at most `outer` outer classes.

        A tile's *inputs* are the outer classes that it holds, whose cells it reads.
        """
        # A tile holds at most `layer` fast classes, and may hold the slow ones too. The first class
        # to be made slow is u's pair, which has no cells, hence the − 1.
        inputs = min(outer, layer + max(0, self.most_slow - 1))
        # A product takes in two classes. The vertex u and the vertex ⋆, whose edges are the loops,
        # count as one more class (`kernels/flights/tile.cuh`).
        products, name = _layer_kernel(max(inputs // 2 + 1, self.sizing.least_products))
        # The outputs are the classes that a tile can gain. With single pairs it lacks outer − layer
        # of them. A class of several pairs can be held and still grow, so at least half are
        # assumed. This enters only the estimate of the time.
        outputs = max(outer - layer, outer // 2) // 2 + 1
        # `outputs` counts them in twos, as the products do, with the class of u among them. The
        # inner classes take three rounds of four products among themselves, and two for each of the
        # inputs' products. Each two outputs take the inputs' products, and two for the inner
        # classes.
        work = tiles * self.stages * _PRODUCT_WORK * (12 + 2 * products + outputs * (products + 2))
        units = self.gpu.multiprocessors
        blocks = min(max(tiles / (_WARPS * _RUN), _LEAST_BLOCKS * units), _MOST_BLOCKS * units)
        # The launcher cuts a long grid into parts, and each of them should fill the GPU.
        parts = max(1, work / (units * self.gpu.budget(self.precision)))
        # There are no more warps than tiles, but for rounding up.
        blocks = math.ceil(min(parts * blocks, tiles / _WARPS))
        kernel = self._kernel(name).set(layer=layer, blocks=blocks)
        kernel.launch(blocks, _THREADS, work / blocks, self.layer_shared)
