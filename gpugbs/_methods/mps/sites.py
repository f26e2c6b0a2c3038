"""Make the sites of a truncation: weigh each tensor's columns, and keep those that matter.

A mode's tensor T[α; i, β] has a row for each Schmidt state α on its left. A column joins a *level*
i, the mode's count, with a Schmidt state β on its right. Those states are Fock states of *bond
modes*, and `Bond` in `_backends/tasks/mps.py` lists them with the even totals first. A state has a
*slot* for each bond mode that it occupies, and its *parents* are the states with one photon fewer.
T is zero unless its row and its column have the same parity. `Joint` in `cuts.py` holds the
matrices K₁₁, K₁₂ and K₂₂ from which T follows.

The *height* of a Schmidt state β is the number of levels i whose columns (i, β) are kept. A tensor
is held as two *sectors*, one for each parity. The package's `__init__.py` explains the other words.

T holds the Fock amplitudes of vacuum·exp(zᵀK₁₁z/2 + zᵀK₁₂w + wᵀK₂₂w/2), where w stands for the left
bond modes, and z for the mode itself and then the right ones. A joint calls the three matrices
`among_columns`, `across` and `among_rows`, and `vacuum` is T's entry with no photons. A `Site`
holds what a back end needs to make T by a recurrence: both bonds, K₁₁, K₁₂, the first column, and
the `widths` that say which columns are kept.

A `Bond`'s arrays are states × slots. `modes` has each slot's bond mode, `counts` its photons, and
`lower` the index of the parent with one of them fewer. `evens` is the number of even states,
`sizes` has those of both parities, and `taken` makes a bond of some of the states.

A *cut* divides the row of modes in two. A `Truncation` has a `Schmidt` for each cut, with the
`bond` of the states that are kept and their `weights`, the squared Schmidt coefficients. Its
`floor` is the weight below which a column is dropped, and `extent.entries` estimates the entries of
the largest tensor. It `needs_double` if its states hold too many photons for single precision.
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

# This is an allowance for memory: about so many columns are weighed for each that is expected to
# stay.
_WEIGHED = 3


def _dtype(truncation: Truncation) -> np.dtype[Any]:
    """Return the type in which columns are weighed. A weight needs only its first few digits."""
    return COMPLEX_TYPES["double" if truncation.needs_double else "single"]


def weighing_bytes(truncation: Truncation) -> int:
    """Return the bytes that one thread needs to weigh a tensor's columns."""
    return _WEIGHED * _dtype(truncation).itemsize * truncation.extent.entries


def make_sites(truncation: Truncation, threads: int, room: int) -> Sites:
    """Return every mode's site, weighing the tensors on several threads within `room` bytes."""
    joints, schmidts = truncation.cuts.joints, truncation.schmidts
    # `weighing_bytes` is only an estimate, so the threads are planned to fill half the room.
    threads = max(1, min(threads, room // 2 // weighing_bytes(truncation)))
    # Mode k lies between the cuts k and k + 1, so there is one more cut than there are joints.
    tasks = [
        partial(_heights, *site, truncation, room // threads)
        for site in zip(joints, schmidts, schmidts[1:], strict=False)
    ]
    # `Sites` is a list of sites. `in_threads` runs the tasks, and yields their results in order.
    sites, left = Sites(), schmidts[0].bond
    for joint, right, heights in zip(joints, schmidts[1:], in_threads(tasks, threads), strict=True):
        # Taller states come first, so that those with a given level are a prefix of each parity.
        odd = np.arange(len(heights)) >= right.bond.evens
        order = np.lexsort((-heights, odd))
        # States with no column are dropped, here and as the next site's rows. State 0 is the
        # vacuum, which `_closed` has made the tallest. `widths` counts the states that are taller
        # than each level.
        kept, levels = right.bond.taken(order[heights[order] > 0]), np.arange(heights[0])
        widths = [np.sort(-heights[own]).searchsorted(-levels) for own in (~odd, odd)]
        sites.append(_site(joint, left, kept, np.column_stack(widths)))
        left = kept
    return sites


def _site(joint: Joint, left: Bond, right: Bond, widths: Array) -> Site:
    """Make a site, with the joint's matrices cut down to the bond modes that its states occupy.

    `widths[i]` has the numbers of even and of odd states on the right that have the level i.
    """
    # Index 0 of K₁₁ is the site's own mode, so the right bond mode j has the index j + 1. An empty
    # slot names mode 0 and must not count, so the 1 is added only where a slot has photons.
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
    # For each even state but the vacuum, one slot is chosen as the j of the formula. Any occupied
    # one is right, and `pivot_slots` picks one that keeps rounding errors small. `pivots` is then
    # j, `added` is α_j + 1, and `parents` is the index of α. `factors` is states × slots, with a
    # term for each bond mode l of α. An empty slot has the count 0, and adds nothing.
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

    A column weighs Σ_α weight(α)·|T|². That is the probability of finding the level i together with
    the state β, so it is what dropping the column loses, and a state's columns add up to its own
    weight.

    A state is followed until it is past its mean level, and two of its columns in a row are lighter
    than the truncation's floor.

    Below the mean, heavy columns may still follow light ones. One light column would not do, since
    squeezing can empty every other level. Level 0 of the vacuum is always kept. `room` is the bytes
    that this thread may use.
    """
    # The site starts with no levels, and gains one in each round. A sector is stored as columns ×
    # rows.
    site, evens = _site(joint, left.bond, right.bond, np.zeros((0, 2))), right.bond.evens
    dtype, sums = _dtype(truncation), np.zeros(len(right.weights))
    real = np.finfo(dtype).dtype
    # Each weight is repeated for an entry's real and imaginary parts, and the rows are split into
    # those of the even and of the odd sector.
    row_weights = np.split(left.weights.astype(real).repeat(2), [2 * left.bond.evens])
    sectors = [np.empty((0, size), dtype) for size in left.bond.sizes]
    # `expected` is the mode's mean count, given each state on the right.
    heights, expected = np.zeros(len(right.weights), dtype=int), right.expected_levels(joint)
    heights[0], level = 1, 0
    while (wanted := level < np.maximum(heights, expected) + 2).any():
        # This raises if nobody waits for the result any more, as after Ctrl-C.
        stop_if_abandoned()
        # The recurrence needs the parents of every wanted state, and those are heavier, since the
        # bond modes are thermal. So all states down to the lightest wanted one are made. The
        # weights fall within each parity, so these are its first states, as a site requires.
        followed = right.weights >= right.weights[wanted].min()
        widths = [np.count_nonzero(own) for own in np.split(followed, [evens])]
        site = replace(site, widths=np.vstack([site.widths, widths]))
        sectors = _with_room(sectors, site.shapes, room)
        # This computes the columns of the new level from the lower ones, into the sectors.
        cpu_backend().fill_tensor(site, sectors, level)
        # Weigh the new columns of the even states β, and then those of the odd ones. `start` is
        # where they begin in their sector, and `own` lists their states.
        for parity, start in enumerate(site.starts[level]):
            sector = (level + parity) % 2
            parts = sectors[sector][start : start + widths[parity]].view(real)
            weights = np.einsum("ij,ij,j->i", parts, parts, row_weights[sector])
            own = parity * evens + np.arange(len(weights))
            sums[own] += weights
            # A state's columns add up to no more than its weight, unless rounding errors have grown
            # in the recurrence. The two margins are chosen to let ordinary rounding pass, and a NaN
            # fails. The message says that the squeezed light is too bright for the method.
            if not (sums[own] <= 1.001 * right.weights[own] + 1e-10).all():
                raise CapacityError(too_bright())
            heights[own[weights >= truncation.floor]] = level + 1
        level += 1
    return _closed(heights, right.bond)


def _with_room(sectors: list[Array], shapes: list[tuple[int, int]], room: int) -> list[Array]:
    """Return the sectors, enlarged to hold these shapes, or raise if they exceed `room` bytes.

    Pages that are never written take no memory, so the sectors grow in large steps.

    `shapes` has (columns, rows) for each sector. A sector that is too short grows to ten times the
    columns that it needs, as far as the room allows, so that it is seldom copied.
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
    # Each occupied slot gives one pair of a state and its parent. A round lifts every parent to its
    # tallest child, and the rounds carry that down to the vacuum.
    states, slots = bond.counts.nonzero()
    parents = bond.lower[states, slots]
    while (heights[parents] < heights[states]).any():
        np.maximum.at(heights, parents, heights[states])
    return heights
