"""A matrix product state, as a list of sites whose tensors are made when they are needed.

A site's tensor T[α; i, β] has a row for each state α of the bond on its left, and a column for
some levels i of its mode with each state β on its right. It is zero where α and (i, β) differ in
parity, so it is held as an even and an odd sector, column by column. See docs/mps.md.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpugbs._tasks.task import Rows, Shared, Task
from gpugbs._types import Array

MAX_BOND = 65_535  # so that states and their photons are counted in 16 bits
RUNNING, EMPTY, LOST = range(3)  # truncation left a shot nothing, or rounding spoilt it
CPU_PANEL, GPU_PANEL = 128, 1024  # a panel is the shots of one matrix product
LEAST_TRACE = 1e-12  # below which only rounding is left of a shot
REACH = 8.0  # ⟨s|D(δ)|i⟩ vanishes where √s is this much further than √i from |δ|
HEADROOM = 650.0  # the rows of D are e⁶⁵⁰ times too large, so that a diagonal's start has room
NEGLIGIBLE = 1e-36  # of |D|²
_GOLDEN = (5**0.5 - 1) / 2


class Bond(NamedTuple):
    """Fock states, the even ones first. Taking a photon from one gives another, or none is left.

    The arrays are states × slots, with a slot for each occupied mode and then zeros.
    """

    evens: int
    modes: Array  # the slot's mode
    counts: Array  # and its photons
    lower: Array  # the state with one photon fewer in that mode

    @classmethod
    def of(cls, counts: Array) -> "Bond":
        """The bond of these Fock states, which are states × modes with the even ones first."""
        keys = np.random.SeedSequence(0).generate_state(counts.shape[1], np.uint64)
        hashes: Array = counts.astype(np.uint64) @ keys
        order, (states, modes) = hashes.argsort(), counts.nonzero()
        lower = order[hashes[order].searchsorted(hashes[states] - keys[modes])]
        slots = np.arange(len(states)) - states.searchsorted(states)
        tables = np.zeros((3, len(counts), slots.max(initial=0) + 1), dtype=np.uint16)
        tables[:, states, slots] = modes, counts[states, modes], lower
        return cls(int(np.count_nonzero(counts.sum(axis=1) % 2 == 0)), *tables)

    @property
    def sizes(self) -> tuple[int, int]:
        return self.evens, len(self.counts) - self.evens

    def taken(self, states: Array) -> "Bond":
        places = np.zeros(len(self.counts), dtype=np.uint16)
        places[states] = np.arange(len(states))
        tables = self.modes[states], self.counts[states], places[self.lower[states]]
        return Bond(int(np.count_nonzero(states < self.evens)), *tables)


class Slots(NamedTuple):
    """A bond's occupied modes in one list, from `first_slot[α]` on."""

    evens: int
    first_slot: Array
    slot_modes: Array
    slot_lower: Array  # among the states of its own parity
    slot_roots: Array  # √count

    @classmethod
    def of(cls, bond: Bond, dtype: np.dtype[Any]) -> "Slots":
        used = bond.counts > 0
        first = np.append(0, used.sum(axis=1).cumsum()).astype(np.int32)
        modes, lower = bond.modes[used].astype(np.int32), bond.lower[used].astype(np.int32)
        roots = np.sqrt(bond.counts[used], dtype=float).astype(np.finfo(dtype).dtype)
        lower[lower >= bond.evens] -= bond.evens
        return cls(bond.evens, first, modes, lower, roots)


class Columns(NamedTuple):
    """How to make columns from earlier ones. Each is named by its place in its sector.

    T[α; n] = scale·Σ_l across[pivot, l]·√α_l·T[α − e_l; parent] + Σ factors·T[α; elders]
    """

    photons: Array  # rising. Columns with equally many do not need each other.
    places: Array
    parents: Array  # the column with one photon fewer, in the mode `pivots`
    pivots: Array
    scales: Array  # 1/√(the column's photons in that mode)
    elders: Array  # columns × slots: those with one photon fewer than the parent
    factors: Array  # columns × slots


def pivot_slots(counts: Array) -> Array:
    """The slot whose photon each state gets last.

    Filling one mode after another would multiply rounding errors by up to the root of a
    multinomial coefficient. This way the counts grow in proportion, which is stable.
    """
    through = counts.cumsum(axis=1, dtype=np.int64)
    totals = through[:, -1:]
    return (through > totals * (totals * _GOLDEN % 1)).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class Site:
    """One mode's tensor, by its recurrence. A column counts that mode, then the right bond's."""

    left: Bond
    right: Bond
    among_columns: Array  # K₁₁
    across: Array  # K₁₂
    first_column: Array  # that of the vacuum
    widths: Array  # levels × 2: how many even and odd β have that level. They are the first ones.

    @property
    def starts(self) -> Array:
        """(levels + 1) × 2: where the columns of `widths` start, in sector (level + parity) % 2."""
        by_sector = self.widths.copy()
        by_sector[1::2] = by_sector[1::2, ::-1]
        starts = np.vstack([[0, 0], by_sector.cumsum(axis=0)]).astype(np.int32)
        starts[1::2] = starts[1::2, ::-1]
        return starts

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """Columns × rows of the even and of the odd sector."""
        columns = self.widths[::2].sum(axis=0) + self.widths[1::2].sum(axis=0)[::-1]
        return list(zip(columns.tolist(), self.left.sizes, strict=True))

    def columns(self, dtype: np.dtype[Any], first_level: int = 0) -> Columns:
        """The recurrence for the columns from this level on. It leaves out the vacuum's."""
        right, starts, widths = self.right, self.starts, self.widths[first_level:].ravel()
        levels, parities = np.divmod(np.arange(len(widths)).repeat(widths) + 2 * first_level, 2)
        states = np.arange(widths.sum()) - (widths.cumsum() - widths).repeat(widths)
        states += right.evens * parities
        photons = levels + right.counts[states].sum(axis=1, dtype=np.int64)
        order = photons.argsort(kind="stable")[first_level == 0 :]
        levels, states, each = levels[order, None], states[order, None], np.arange(len(order))

        def place(levels: Array, states: Array) -> Array:
            odd = (states >= right.evens).astype(int)
            return (starts[levels, odd] + states - right.evens * odd).astype(np.int32)

        def slots(levels: Array, states: Array) -> tuple[Array, Array, Array, Array]:
            """Their modes and counts, and the levels and states with a photon fewer there."""
            own = states[:, 0]
            lower = np.hstack([states, right.lower[own]])
            fewer = levels - (np.arange(lower.shape[1]) == 0) * (levels > 0)
            modes = np.hstack([0 * levels, right.modes[own] + 1])
            return modes, np.hstack([levels, right.counts[own]]), fewer, lower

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
    """One for each mode."""


@dataclass(frozen=True)
class Extent(Task):
    """The task of drawing every mode of an `MpsBatch` from `Sites`, by the sites' largest sizes."""

    family, gpu_share = "mps", 0.5

    modes: int
    states: int  # of a bond
    columns: int  # of a tensor
    entries: int  # of a tensor
    levels: int  # of a mode

    @classmethod
    def of(cls, sites: list[Site]) -> "Extent":
        shapes = np.array([site.shapes for site in sites])
        columns, states = shapes.sum(axis=1).max(axis=0).tolist()
        entries = int(shapes.prod(axis=2).sum(axis=1).max())
        return cls(len(sites), states, columns, entries, max(len(site.widths) for site in sites))

    def panel_bytes(self, panel: int, itemsize: int) -> int:
        """What a panel of shots carries from site to site."""
        return panel * (2 * self.states * itemsize + 32 * self.modes)

    def product_bytes(self, panel: int, itemsize: int) -> int:
        return panel * (self.columns * (itemsize + 1) + 64 * self.levels)

    def footprint(self, panel: int, itemsize: int) -> int:
        tensor = itemsize * self.entries + 400 * self.columns
        return tensor + self.panel_bytes(panel, itemsize) + self.product_bytes(panel, itemsize)


@dataclass
class MpsBatch(Rows):
    """Shots of a matrix product state. A back end fills in `counts`, `kept` and `status`."""

    rows: Array  # each shot's row in its panel, modulo the panel's size
    displacements: Array  # shots × modes
    uniforms: Array  # shots × modes

    def __post_init__(self) -> None:
        self.counts = np.zeros(self.uniforms.shape, dtype=np.int32)
        self.kept = np.zeros(len(self.rows))  # the product of its traces
        self.status = np.zeros(len(self.rows), dtype=np.int32)
