"""Run the cavity method by blocks on the CPU, with one panel of shots for each thread.

The method replaces each mode's heterodyne outcome z by a photon count, one mode after another. A
few of the earlier photons, the *focus*, are treated exactly, and the rest as mean fields. In this
form the fields are renewed only once for each *block* of modes, by matrix products over a *panel*
of shots. B is the state's pairing matrix, and γ is its linear term.

`tasks/cavity_blocks.py` has the sequence of products, and `cavity_block_steps.py` the kernels. The
functions `footprint` and `execute` follow `Backend` in `tasks/task.py`.

The modes before a block are its *background*. A mode's *field* G is the linear term that it sees,
given the other modes. Its *self-edge* is the quadratic term, of which the *echo* Λ is the part that
comes back through the others. To *answer* is to find from those the mode's *message* (y, x),
through which its photons act on the other modes' fields and edges. ȳ (`answered`) is the y that the
others have so far responded to, and a mode's *change* is y − z.

Mode j adds Bᵢⱼ·zⱼ to the field of mode i while it is heterodyned, and Bᵢⱼ·yⱼ once it is counted. So
the fields move by B·changes. The x of mode j says how its y follows its own field, and
Λᵢ = Σⱼ Bᵢⱼ²·xⱼ.
"""

from functools import partial

import numpy as np

from gpugbs._backends.cpu import cavity_block_steps as steps
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.tasks.cavity import COEFFICIENTS, CavityBatch
from gpugbs._backends.tasks.cavity_blocks import (
    BLOCK_FOCUS,
    BlockState,
    CavityBlocks,
    Panel,
    panels_of,
)
from gpugbs._core import random
from gpugbs._core.background import in_threads
from gpugbs._core.blas import one_blas_thread
from gpugbs._core.types import Array


def footprint(cpu: CpuBackend, task: CavityBlocks) -> int:
    """Return the bytes for one panel, with its temporary arrays and its table of pairs."""
    # `each` counts a shot's numbers of 8 bytes, the size of a complex one in single precision. For
    # each mode it has nine in the arrays of `Panel`, and then z, the start, a uniform number and a
    # count. The 15 and the 4 for each squeezed input allow for temporaries too. The `news` and
    # `couplings` of `Panel` take 7 for each mode of a block, and 40 is a rough allowance for the
    # focus.
    # `task.normals` is a shot's number of normal random numbers, `task.pairs` that of the pairs of
    # modes in a block, and `task.panel` that of the shots in a panel.
    each = 15 * task.modes + 4 * task.inputs + task.normals + task.pairs + 7 * task.block + 40
    return 8 * (task.panel * each + task.pairs * task.modes)


def execute(
    cpu: CpuBackend, task: CavityBlocks, state: BlockState, batch: CavityBatch, limit: int | None
) -> None:
    """Draw the batch panel by panel, on as many threads as have memory for a panel each.

    BLAS gets one thread, since its rounding would otherwise depend on their number.
    """
    # `panels_of` deals the batch out to panels, and gives the `places` of each (see `_CpuPanel`).
    # `cpu.room` takes the bytes that are wanted, and returns those that may be used within `limit`.
    each, filled = footprint(cpu, task), panels_of(batch, task.panel)
    threads = max(1, min(cpu.threads, cpu.room(cpu.threads * each, limit) // each))
    tables = state.squares, state.factor  # made here, so that the threads do not each make them

    def draw(places: Array) -> None:
        _CpuPanel(task, state, tables, batch, places).draw()

    with one_blas_thread():
        list(in_threads((partial(draw, places) for places in filled), threads))


def _empty_focus(rows: int) -> steps.Focus:
    """Allocate the focus for each of a panel's rows.

    It has room for BLOCK_FOCUS photons. `members` has their modes, `sizes` their number, and
    `left_out` the number of the background's other photons in coupled modes. The other arrays have
    each photon's y, its ȳ and its linear term (`loops`), and the edges between the photons.
    """
    members, (sizes, left_out) = (
        np.empty((rows, BLOCK_FOCUS), np.int64),
        np.empty((2, rows), np.int64),
    )
    y, answered, loops = np.empty((3, rows, BLOCK_FOCUS), complex)
    edges = np.empty((rows, BLOCK_FOCUS, BLOCK_FOCUS), complex)
    return steps.Focus(members, sizes, left_out, y, answered, loops, edges)


def _empty_scratch(block: int) -> steps.Scratch:
    """Allocate the memory for one shot's block of so many modes.

    The first four arrays have each mode's field without the focus, its self-edge, what the focus
    adds to its field, and the y that it has sent once it is drawn. `links` and `to_focus` have the
    edges among the modes, and from them to the focus.

    The rest serve to draw one mode. `edges` and `loops` are those of the focus and that mode.
    `table` has two numbers for each subset of the focus. `conditional` holds the mode's state, as
    COEFFICIENTS leading numbers and then a polynomial whose degree is at most BLOCK_FOCUS. `stages`
    is scratch for applying that polynomial.
    """
    # `size` counts the photons of the focus and the mode that is being drawn.
    size, empty = BLOCK_FOCUS + 1, partial(np.empty, dtype=complex)
    return steps.Scratch(
        fields=empty(block),
        self_edges=empty(block),
        from_focus=empty(block),
        sent=empty(block),
        links=empty((block, block)),
        to_focus=empty((block, BLOCK_FOCUS)),
        edges=empty((size, size)),
        loops=empty(size),
        table=empty(1 << size),
        conditional=empty(COEFFICIENTS + size),
        stages=empty(size + 1),
    )


class _CpuPanel(Panel):
    """A panel in single precision, whose products numpy does.

    `Panel` in `tasks/cavity_blocks.py` states the contract of each method, and its `draw` calls
    them. Their argument `first` is the block's first mode.
    """

    def __init__(
        self,
        task: CavityBlocks,
        state: BlockState,
        tables: tuple[Array, Array],
        batch: CavityBatch,
        places: Array,
    ) -> None:
        """Draw the shots' heterodyne outcomes and uniform numbers, and allocate all arrays.

        `places` has each row's index in the batch, or −1 for a row without a shot. `tables` holds
        the squares of B's entries, and the factor F of B = F·Fᵀ, which is modes × inputs.
        """
        rows, own = np.flatnonzero(places >= 0), places[places >= 0]
        # The seed's key and the numbers of a shot and of the try at it fix its random numbers.
        # NOISE and COUNTS name two independent sequences of those.
        identities = batch.key, batch.shots[own], batch.attempts[own]
        normals = np.zeros((len(places), task.normals), np.float32)
        normals[rows] = random.normals(*identities, random.NOISE, task.normals)
        # This gives each shot's z and γ, and the next line turns γ into the start.
        z, start = state.outcomes(normals)
        # A mode's *start* is its field γ + B·z before any mode is counted. It lacks the mode's own
        # term, which F·Fᵀ includes.
        start += (z @ state.factor) @ state.factor.T - state.diagonal * z

        # `Panel` allocates its arrays with `np.zeros`. The last argument is the type of those for
        # which a rough precision is enough. `weighted` is rows × (BLOCK_FOCUS + 1) × modes.
        super().__init__(task, (len(places), task.modes, task.inputs), np.zeros, np.complex64)
        self.edges, (self.squares, self.factor) = state.pairing, tables
        self.transposed_factor = self.factor.T
        self.pair_table = np.zeros((task.pairs, task.modes), np.complex64)
        # Each z is about conj(start) plus the vacuum's noise, and the y that replaces it is about
        # conj(start) on average. So a mode's change is expected to be conj(start) − z. The
        # background's fields are renewed only before a block, so they should hold the average over
        # its steps. A mode's *lead* is therefore that expected change, times the share of the
        # block's steps that come after its own. Its own step counts as half. The leads are stored
        # in the last row of `weighted`, the row of changes.
        steps_left = 1 - (np.arange(task.modes, dtype=np.float32) % task.block + 0.5) / task.block
        self.weighted[:, BLOCK_FOCUS] = (start.conj() - z) * steps_left

        # The kernels take their arrays in named tuples. The zeros are each mode's count.
        # `Modes` has the state's arrays, and `planes` are the panel's arrays for each row and mode.
        # `Results` has the batch's counts, and its `conditionals`, which only an audit of the
        # method's error asks for.
        self._modes = steps.Modes(*(getattr(state, name) for name in steps.Modes._fields))
        planes = self.fields, self.echoes, self.x, self.answered, self.weighted
        self._shots = steps.Shots(rows, z, start, np.zeros(z.shape, np.int32), *planes)
        uniforms = random.uniforms(*identities, random.COUNTS, task.modes)
        self._results = steps.Results(own, uniforms, batch.counts, batch.conditionals)
        self._focus, self._scratch = _empty_focus(len(places)), _empty_scratch(task.block)

    def multiply(self, out: Array, left: Array, table: Array, adds: bool = False) -> None:
        """Write left·tableᵀ to `out`, or add it."""
        out, left = out[:, : len(table)], left[:, : table.shape[1]]  # the last block may be short
        if adds:
            out += left @ table.T
        else:
            np.matmul(left, table.T, out=out)

    def answer_and_restart(self, first: int, has_diagonal: bool) -> None:
        """Let the background answer, and set its fields to start − Λ·ȳ, and then ȳ to y.

        A product then adds B·changes to the fields. Those changes include the others' response to
        the mode's own ȳ, which comes back as Λ·ȳ. The self-edge accounts for that already, so it is
        taken off.

        If the product `has_diagonal`, as F·Fᵀ does, the diagonal's share is taken off here in
        advance.
        """
        steps.answer_and_restart(self._modes, self._shots, first, has_diagonal)

    def answer_and_choose(self, first: int) -> None:
        """Let the background answer, and choose the focus among its photons."""
        claims = np.empty(BLOCK_FOCUS)  # scratch for the ranking of the modes
        steps.answer_and_choose(self._modes, self._shots, self._focus, first, claims)

    def weigh_focus(self, first: int) -> None:
        """Take the focus out of the mean fields, and find its loops and edges.

        The row of `weighted` for its photon w gets B_wj·xⱼ, for each mode j of the background.
        """
        steps.weigh_focus(self._modes, self._shots, self._focus, first)

    def fill_pair_table(self, first: int) -> None:
        """Fill in B_aj·B_bj, for each pair a ≥ b of the block and each j of the background."""
        steps.fill_pair_table(self.edges[first : first + self.task.block], first, self.pair_table)

    def draw_block(self, first: int) -> None:
        """Draw the block's counts, and make its modes a part of the background.

        `most_surprise` limits how unlikely the mean fields may make a mode's z. That z was drawn
        exactly, so fields under which it is very unlikely are taken to be in error, and are
        restrained. `couplings` has the products of `weighted` with the block's rows of B, and
        `responses` the edges that the background adds within the block. `news` holds how the
        changes of this block and the last differ from what the background has heard of them.
        """
        block = steps.Block(
            first, self.task.most_surprise, self.couplings, self.responses, self.news
        )
        steps.draw_block(self._modes, self._shots, self._focus, block, self._results, self._scratch)
