"""Make the sites of a truncation: weigh each tensor's columns, and keep those that matter.

The *height* of a Schmidt state β is the number of levels i whose columns (i, β) are kept. A tensor
is held as two *sectors*, one for each parity. The package's `__init__.py` explains the other words.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpugbs._backends.select import cpu_backend
from gpugbs._backends.tasks.mps import Bond, Site, Sites, pivot_slots
from gpugbs._core.background import in_threads, stop_if_abandoned
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import keyword, setting
from gpugbs._core.types import COMPLEX_TYPES, Array
from gpugbs._core.units import format_bytes
from gpugbs._methods.mps.cuts import Joint, too_bright
from gpugbs._methods.mps.schmidt import Schmidt, Truncation

_WEIGHED = 3  # about so many columns are weighed for each one that is expected to stay


def _dtype(truncation: Truncation) -> np.dtype[Any]:
    """Return the type in which columns are weighed. A weight needs only its first few digits."""
    return COMPLEX_TYPES["double" if truncation.needs_double else "single"]


def weighing_bytes(truncation: Truncation) -> int:
    """Return the bytes that one thread needs to weigh a tensor's columns."""
    return _WEIGHED * _dtype(truncation).itemsize * truncation.extent.entries


def make_sites(truncation: Truncation, threads: int, room: int) -> Sites:
    """Return every mode's site, weighing the tensors on several threads within `room` bytes."""
    joints, schmidts = truncation.cuts.joints, truncation.schmidts
    threads = max(1, min(threads, room // 2 // weighing_bytes(truncation)))
    tasks = [
        partial(_heights, *site, truncation, room // threads)
        for site in zip(joints, schmidts, schmidts[1:], strict=False)
    ]
    sites, left = Sites(), schmidts[0].bond
    for joint, right, heights in zip(joints, schmidts[1:], in_threads(tasks, threads), strict=True):
        # Taller states come first, so that those with a given level are a prefix of each parity.
        odd = np.arange(len(heights)) >= right.bond.evens
        order = np.lexsort((-heights, odd))
        kept, levels = right.bond.taken(order[heights[order] > 0]), np.arange(heights[0])
        widths = [np.sort(-heights[own]).searchsorted(-levels) for own in (~odd, odd)]
        sites.append(_site(joint, left, kept, np.column_stack(widths)))
        left = kept
    return sites


def _site(joint: Joint, left: Bond, right: Bond, widths: Array) -> Site:
    """Make a site, with the joint's matrices cut down to the bond modes that its states occupy.

    `widths[i]` has the numbers of even and of odd states on the right that have the level i.
    """
    columns, rows = 1 + (right.modes + (right.counts > 0)).max(), 1 + int(left.modes.max())
    couplings = joint.among_columns[:columns, :columns], joint.across[:columns, :rows].copy()
    return Site(left, right, *couplings, _first_column(joint, left), widths.astype(np.int32))


def _first_column(joint: Joint, left: Bond) -> Array:
    """Return the tensor's column with no photons, from which all others follow.

    Only even rows are not zero. They are filled by rising number of photons, from

        T[α + e_j] = Σ_l K₂₂[j, l]·√α_l·T[α − e_l]/√(α_j + 1)

    where e_j is one photon in the bond mode j.
    """
    column = np.zeros(len(left.counts), dtype=complex)
    column[0], states = joint.vacuum, np.arange(1, left.evens)
    slots, photons = pivot_slots(left.counts[states]), left.counts[states].sum(axis=1)
    pivots, added, parents = (each[states, slots] for each in (left.modes, left.counts, left.lower))
    factors = joint.among_rows[pivots[:, None], left.modes[parents]]
    factors *= np.sqrt(left.counts[parents] / added[:, None])
    for total in np.unique(photons):
        own = photons == total
        column[states[own]] = (factors[own] * column[left.lower[parents[own]]]).sum(axis=1)
    return column[: left.evens]


def _heights(
    joint: Joint, left: Schmidt, right: Schmidt, truncation: Truncation, room: int
) -> Array:
    """Return how many levels each state on the right needs, by making the tensor level by level.

    A column weighs Σ_α weight(α)·|T|². A state is followed until it is past its mean level, and two
    of its columns in a row are lighter than the truncation's floor.
    """
    site, evens = _site(joint, left.bond, right.bond, np.zeros((0, 2))), right.bond.evens
    dtype, sums = _dtype(truncation), np.zeros(len(right.weights))
    real = np.finfo(dtype).dtype
    row_weights = np.split(left.weights.astype(real).repeat(2), [2 * left.bond.evens])
    sectors = [np.empty((0, size), dtype) for size in left.bond.sizes]
    heights, expected = np.zeros(len(right.weights), dtype=int), right.expected_levels(joint)
    heights[0], level = 1, 0
    while (wanted := level < np.maximum(heights, expected) + 2).any():
        stop_if_abandoned()
        followed = right.weights >= right.weights[wanted].min()  # with all their parents
        widths = [np.count_nonzero(own) for own in np.split(followed, [evens])]
        site = replace(site, widths=np.vstack([site.widths, widths]))
        sectors = _with_room(sectors, site.shapes, room)
        cpu_backend().fill_tensor(site, sectors, level)
        for parity, start in enumerate(site.starts[level]):
            sector = (level + parity) % 2
            parts = sectors[sector][start : start + widths[parity]].view(real)
            weights = np.einsum("ij,ij,j->i", parts, parts, row_weights[sector])
            own = parity * evens + np.arange(len(weights))
            sums[own] += weights
            # A state's columns add up to no more than its weight, unless rounding has grown.
            if not (sums[own] <= 1.001 * right.weights[own] + 1e-10).all():
                raise CapacityError(too_bright())
            heights[own[weights >= truncation.floor]] = level + 1
        level += 1
    return _closed(heights, right.bond)


def _with_room(sectors: list[Array], shapes: list[tuple[int, int]], room: int) -> list[Array]:
    """Return the sectors, enlarged to hold these shapes, or raise if they exceed `room` bytes.

    Pages that are never written take no memory, so the sectors grow in large steps.
    """
    dtype = sectors[0].dtype
    if (needed := dtype.itemsize * sum(columns * rows for columns, rows in shapes)) > room:
        raise CapacityError(
            f"a tensor of {setting('method', 'mps')} needs over {format_bytes(needed)}, and cpu "
            f"has {format_bytes(room)} free; use a smaller {keyword('bond')}"
        )
    for at, (columns, rows) in enumerate(shapes):
        if columns > len(sectors[at]):
            most = max(columns, room // (dtype.itemsize * max(1, rows)))
            larger = np.empty((min(10 * columns, most), rows), dtype)
            larger[: len(sectors[at])] = sectors[at]
            sectors[at] = larger
    return sectors


def _closed(heights: Array, bond: Bond) -> Array:
    """Raise the heights until taking a photon from any kept column's state gives a kept column.

    The recurrence makes each column from those with fewer photons, so it needs them all.
    """
    states, slots = bond.counts.nonzero()
    parents = bond.lower[states, slots]
    while (heights[parents] < heights[states]).any():
        np.maximum.at(heights, parents, heights[states])
    return heights
