"""The task of sampling a matrix product state, and the description of its tensors (docs/mps.md).

There is one *site* for each mode, and a *bond* between neighbouring sites. A bond's states are Fock
states of some auxiliary modes. A site's tensor T[α; i, β] has a row for each state α of the bond on
its left. It has a column for some of the combinations of a *level* i, the photon number of its own
mode, with a state β of the bond on its right.

T is zero where α and (i, β) differ in the parity of their photon numbers. So it is held as two
*sectors*, an even and an odd one, each column by column. A site stores only a recurrence for its
tensor, and the back end makes the tensor when it is needed.

A Gaussian state is a pure, undisplaced one under a random displacement. The tensors hold only the
pure one, whose photons come in pairs, which gives the rule of parity. Its Schmidt states at each
bond are the Fock states of the auxiliary modes. Each shot has its own displacement δ in each mode,
and D(δ) is the displacement operator.

To sample, a shot carries a vector over the states of a bond from site to site. It multiplies that
by the tensor, applies D(δ) to the levels, and draws the mode's count s, which leaves the vector for
the next bond. Shots do this in *panels*, which share one matrix product.

The bonds hold only the most important states, and this *truncation* loses some of a shot's norm. A
*back end* is the code that runs a task on the CPU or on a GPU. Of the base classes, a `Task` holds
only sizes, `Shared` marks input that a back end only reads, and `Rows` is a set of arrays with a
row for each shot.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpugbs._backends.tasks.task import Rows, Shared, Task
from gpugbs._core.types import Array

MAX_BOND = 65_535  # so that states and their photons are counted in 16 bits
# The values of `MpsBatch.status`: the shot is sound, truncation has left nothing of it, or rounding
# has spoilt it.
RUNNING, EMPTY, LOST = range(3)
# These are the numbers of shots in a panel. They are chosen: a larger panel makes the product more
# efficient, and wastes more on a small batch.
CPU_PANEL, GPU_PANEL = 128, 1024
LEAST_TRACE = 1e-12  # if a site leaves a shot a smaller squared norm, that is only rounding
# ⟨s|D(δ)|i⟩ is negligible where √s differs from |δ| by more than √i plus this. Beyond √i it falls
# like a Gaussian in that distance, so the value only has to be generous.
REACH = 8.0
# The matrix elements of D are computed e⁶⁵⁰ times too large. Their recurrence runs along diagonals,
# whose first elements could otherwise underflow. No element exceeds 1, and a double reaches e⁷⁰⁹.
HEADROOM = 650.0
NEGLIGIBLE = 1e-36  # an element of D whose squared magnitude is below this counts as zero
_GOLDEN = (5**0.5 - 1) / 2  # the fractional parts of its multiples lie evenly between 0 and 1


class Bond(NamedTuple):
    """The Fock states of one bond, with those of even photon number first.

    The set is closed: taking a photon from any of its states gives another of them. The
    recurrence of `Columns` needs those states.

    The arrays are states × slots. A state has one *slot* for each mode that it occupies, and its
    remaining slots hold zeros.
    """

    evens: int  # the number of even states
    modes: Array  # the slot's mode
    counts: Array  # the number of photons in that mode
    lower: Array  # the index of the state with one photon fewer in that mode

    @classmethod
    def of(cls, counts: Array) -> "Bond":
        """Make a bond from photon counts, given as states × modes with the even states first."""
        # The hash is linear in the counts, so removing a photon subtracts its mode's key. A binary
        # search among the hashes then finds the state with one photon fewer. The keys are random
        # numbers of 64 bits, so two states all but never share a hash.
        keys = np.random.SeedSequence(0).generate_state(counts.shape[1], np.uint64)
        hashes: Array = counts.astype(np.uint64) @ keys
        order, (states, modes) = hashes.argsort(), counts.nonzero()
        lower = order[hashes[order].searchsorted(hashes[states] - keys[modes])]
        # `states` and `modes` list the occupied modes, state by state. An entry's slot is its
        # distance from the first entry of its state.
        slots = np.arange(len(states)) - states.searchsorted(states)
        tables = np.zeros((3, len(counts), slots.max(initial=0) + 1), dtype=np.uint16)
        tables[:, states, slots] = modes, counts[states, modes], lower
        return cls(int(np.count_nonzero(counts.sum(axis=1) % 2 == 0)), *tables)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of even and of odd states."""
        return self.evens, len(self.counts) - self.evens

    def taken(self, states: Array) -> "Bond":
        """Return the bond of only these states. They must be a closed set, the even ones first."""
        # This maps each state's old index to its new one, so that `lower` can be renumbered.
        places = np.zeros(len(self.counts), dtype=np.uint16)
        places[states] = np.arange(len(states))
        tables = self.modes[states], self.counts[states], places[self.lower[states]]
        return Bond(int(np.count_nonzero(states < self.evens)), *tables)


class Slots(NamedTuple):
    """A `Bond` without its empty slots, for compiled code.

    The slots of all states form one list, in which state α has those from `first_slot[α]` up to
    `first_slot[α + 1]`.
    """

    evens: int
    first_slot: Array
    slot_modes: Array
    slot_lower: Array  # as `Bond.lower`, but counted among the states of the same parity
    slot_roots: Array  # the square root of the slot's photon number

    @classmethod
    def of(cls, bond: Bond, dtype: np.dtype[Any]) -> "Slots":
        """Pack a bond's slots, with the roots in the precision of the complex type `dtype`."""
        used = bond.counts > 0
        first = np.append(0, used.sum(axis=1).cumsum()).astype(np.int32)
        modes, lower = bond.modes[used].astype(np.int32), bond.lower[used].astype(np.int32)
        roots = np.sqrt(bond.counts[used], dtype=float).astype(np.finfo(dtype).dtype)
        lower[lower >= bond.evens] -= bond.evens
        return cls(bond.evens, first, modes, lower, roots)


class Columns(NamedTuple):
    """The recurrence that makes each column n of a tensor from earlier columns.

        T[α; n] = scale·Σ_l across[pivot, l]·√α_l·T[α − e_l; parent] + Σ factors·T[α; elders]

    Here α − e_l is α with one photon fewer in mode l. Each array has one row for each column to be
    made, and a column is named by its place in its sector. `across` is the matrix K₁₂ of the
    `Site`. This is the usual recurrence for a Gaussian's Fock amplitudes: the photon that is added
    in the *pivot* mode pairs up either with a photon of the row or with one of the parent column.
    """

    # The column's photon number, in rising order. Columns with the same number are independent.
    photons: Array
    places: Array  # the column itself
    parents: Array  # the column with one photon fewer, in the mode `pivots`
    pivots: Array
    scales: Array  # 1/√(the column's photons in that mode)
    elders: Array  # columns × slots: the columns with one photon fewer than the parent
    factors: Array  # columns × slots: the coefficient of each of those


def pivot_slots(counts: Array) -> Array:
    """Choose for each Fock state the slot whose photon the recurrence adds last.

    Filling one mode after another would multiply rounding errors by up to the root of a multinomial
    coefficient. Instead, multiples of the golden ratio pick one of the state's photons, so that all
    counts grow in proportion, which is stable.

    `counts` is states × slots. With a state's n photons lined up slot by slot, the one that is
    picked lies at the share frac(n·golden ratio) of the line.
    """
    through = counts.cumsum(axis=1, dtype=np.int64)
    totals = through[:, -1:]
    return (through > totals * (totals * _GOLDEN % 1)).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class Site:
    """One mode's tensor, given by the coefficients of its recurrence.

    The tensor holds the Fock amplitudes of a Gaussian, exp(zᵀK₁₁z/2 + zᵀK₁₂w + wᵀK₂₂w/2) times a
    constant. The variables w belong to the rows, so to the left bond's modes. The variables z
    belong to the columns: z₀ is the site's own mode, and the right bond's modes follow.
    """

    left: Bond
    right: Bond
    among_columns: Array  # K₁₁
    across: Array  # K₁₂
    first_column: Array  # the column of the vacuum, from which the recurrence starts
    # This is levels × 2, and says how many even and how many odd states β have a column at each
    # level. Those are always the first states of their parity, since the bond lists the states with
    # more levels first.
    widths: Array

    @property
    def starts(self) -> Array:
        """starts[level, parity] is where that level's columns for even or odd states β begin.

        The array is (levels + 1) × 2, and the columns lie in sector (level + parity) % 2.
        """
        # At an odd level, the even states lie in the odd sector. So those rows are swapped to add
        # up the columns of each sector, and are then swapped back.
        by_sector = self.widths.copy()
        by_sector[1::2] = by_sector[1::2, ::-1]
        starts = np.vstack([[0, 0], by_sector.cumsum(axis=0)]).astype(np.int32)
        starts[1::2] = starts[1::2, ::-1]
        return starts

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The shapes of the even and of the odd sector, each as (columns, rows)."""
        # At the odd levels, the states of each parity count towards the other sector.
        columns = self.widths[::2].sum(axis=0) + self.widths[1::2].sum(axis=0)[::-1]
        return list(zip(columns.tolist(), self.left.sizes, strict=True))

    def columns(self, dtype: np.dtype[Any], first_level: int = 0) -> Columns:
        """Return the recurrence for all columns from `first_level` on, except the vacuum's.

        `dtype` is the complex type of the tensor. `first_level` lets the set-up grow a tensor level
        by level, without making the lower levels again.
        """
        # First list every column as its level and its state β. The flattened `widths` has a run of
        # columns for each 2·level + parity. Within a run the states count up from the first of that
        # parity, and the odd states follow the even ones in the bond.
        right, starts, widths = self.right, self.starts, self.widths[first_level:].ravel()
        levels, parities = np.divmod(np.arange(len(widths)).repeat(widths) + 2 * first_level, 2)
        states = np.arange(widths.sum()) - (widths.cumsum() - widths).repeat(widths)
        states += right.evens * parities
        photons = levels + right.counts[states].sum(axis=1, dtype=np.int64)
        # A column needs only those with fewer photons. The vacuum sorts first, and is dropped.
        order = photons.argsort(kind="stable")[first_level == 0 :]
        levels, states, each = levels[order, None], states[order, None], np.arange(len(order))

        def place(levels: Array, states: Array) -> Array:
            """Return the index of each of these columns in its sector."""
            odd = (states >= right.evens).astype(int)
            return (starts[levels, odd] + states - right.evens * odd).astype(np.int32)

        def slots(levels: Array, states: Array) -> tuple[Array, Array, Array, Array]:
            """Return the slots of these columns, with the site's own mode as slot 0.

            The four arrays give each slot's mode and count, and the level and state of the column
            that has one photon fewer in that slot.
            """
            own = states[:, 0]
            lower = np.hstack([states, right.lower[own]])
            fewer = levels - (np.arange(lower.shape[1]) == 0) * (levels > 0)
            modes = np.hstack([0 * levels, right.modes[own] + 1])
            return modes, np.hstack([levels, right.counts[own]]), fewer, lower

        # Taking the pivot's photon out of a column gives its parent, and taking any one photon out
        # of the parent gives an elder. `added` is the column's count in the pivot's mode. The elder
        # that lacks a photon of mode l has the factor K₁₁[pivot, l]·√(the parent's count in
        # l/added), which is 0 for an empty slot. Such a slot looks up mode 0, since K₁₁ is cut down
        # to the modes that are occupied, and may have no other.
        own = slots(levels, states)
        chosen = pivot_slots(own[1])
        pivots, added, *parents = (table[each, chosen][:, None] for table in own)
        modes, counts, *elders = slots(*parents)
        factors = self.among_columns[pivots, modes * (counts > 0)] * np.sqrt(counts / added)
        return Columns(
            photons[order].astype(np.int32),
            place(levels, states).ravel(),
            place(*parents).ravel(),
            pivots.ravel().astype(np.int32),
            (added.ravel() ** -0.5).astype(np.finfo(dtype).dtype),
            place(*elders),
            factors.astype(dtype),
        )


class Sites(list[Site], Shared):
    """A matrix product state, as one site for each mode."""


@dataclass(frozen=True)
class Extent(Task):
    """The task of drawing every mode of an `MpsBatch` from `Sites`.

    It holds the largest sizes that any of the sites has, which determine the memory.
    """

    # The `family` names each back end's file for this task, mps.py. `gpu_share` is the fraction of
    # a GPU's peak rate that the automatic choice of device expects the task to reach.
    family, gpu_share = "mps", 0.5

    modes: int
    states: int  # the most states in a bond
    columns: int  # the most columns in a tensor
    entries: int  # the most entries in a tensor's two sectors together
    levels: int  # the most levels of a mode

    @classmethod
    def of(cls, sites: list[Site]) -> "Extent":
        """Return the task for these sites, with the largest of each of their sizes."""
        # This is sites × sectors × (columns, rows), and the rows are the left bond's states.
        shapes = np.array([site.shapes for site in sites])
        columns, states = shapes.sum(axis=1).max(axis=0).tolist()
        entries = int(shapes.prod(axis=2).sum(axis=1).max())
        return cls(len(sites), states, columns, entries, max(len(site.widths) for site in sites))

    def panel_bytes(self, panel: int, itemsize: int) -> int:
        """Return the bytes that a panel of `panel` shots carries from site to site.

        Here and below, `itemsize` is the bytes of one complex number.
        """
        # D(δ) mixes the parities, so a shot has a vector over the even states and one over the odd
        # ones. Each is given room for `states` numbers. The 32 bytes for each mode cover its δ, its
        # uniform number and its count.
        return panel * (2 * self.states * itemsize + 32 * self.modes)

    def product_bytes(self, panel: int, itemsize: int) -> int:
        """Return the bytes for the product of a panel with one tensor, and for drawing from it."""
        # A column has one complex number of the product, and one byte as an allowance. The 64 bytes
        # for each level are four complex rows of D.
        return panel * (self.columns * (itemsize + 1) + 64 * self.levels)

    def footprint(self, panel: int, itemsize: int) -> int:
        """Return the least bytes for a run: one tensor with its recurrence, and one panel."""
        # The 400 bytes for each column are an allowance for its recurrence.
        tensor = itemsize * self.entries + 400 * self.columns
        return tensor + self.panel_bytes(panel, itemsize) + self.product_bytes(panel, itemsize)


@dataclass
class MpsBatch(Rows):
    """Shots of a matrix product state. A back end fills in `counts`, `kept` and `status`."""

    # BLAS may round each row of a matrix product differently. So a shot always takes the same row
    # of its panel, and its result does not depend on which other shots are in the batch.
    rows: Array  # each shot's row in its panel, modulo the panel's size
    displacements: Array  # shots × modes
    uniforms: Array  # shots × modes: the random number that draws each count

    def __post_init__(self) -> None:
        self.counts = np.zeros(self.uniforms.shape, dtype=np.int32)
        # This is the share of the shot's squared norm that truncation has kept, which is the
        # product of the shares at all sites.
        self.kept = np.zeros(len(self.rows))
        self.status = np.zeros(len(self.rows), dtype=np.int32)
