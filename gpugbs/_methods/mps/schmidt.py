"""Find the heaviest Schmidt states of every cut, which are Fock states of thermal bond modes.

The package's `__init__.py` explains the words.

In short, a *cut* divides the row of modes in two, and a Schmidt state's *weight* is its squared
coefficient. A mode's tensor has a row for each state of the cut on its left. A *column* joins a
*level*, which is a count of the mode, with a state of the cut on its right. The thresholds below
are chosen, and not derived.

The entanglement across a cut is carried by a few thermal *bond modes*. The *bond* size is the
number of Schmidt states that are kept, and MAX_BOND is the most that 16 bits can count.
`cuts.joints` has a `Joint` for each mode, the Gaussian that ties it to the bond modes on its two
sides. `named` spells an option as the user would type it, in Python or on the command line.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._backends.tasks.mps import MAX_BOND, Bond, Extent
from gpugbs._core.errors import CapacityError
from gpugbs._core.names import named
from gpugbs._core.types import Array
from gpugbs._methods.mps.cuts import Cuts, Joint

_ROUNDING = 1e-16  # a state of less weight is lost in rounding
_SUM_ROUNDING = 1e-10  # the rounding error of the sum of a cut's weights
# A tensor's column is dropped if it weighs less than this share of the heaviest state that the
# worst cut drops. A larger share would give smaller tensors, and discard more weight.
_COLUMN_SHARE = 0.02
# With more photons in a Schmidt state, the tensors' recurrence loses too much in single precision.
_PHOTONS_IN_SINGLE = 40


class Schmidt(NamedTuple):
    """The Schmidt states that are kept at one cut. Those with an even total come first.

    The pure state's photons come in pairs, so a tensor's entry is zero unless its row and its
    column have the same parity of photons. This order keeps the rows of each parity together.

    The vacuum is state 0. `bond` has the states' photon counts, in a *slot* for each bond mode that
    a state occupies (see `Bond` in `_backends/tasks/mps.py`). `bond.modes` and `bond.counts` are
    both states × slots. `Bond.of` makes them from counts that are states × bond modes, and
    `bond.taken` keeps only the listed states.
    """

    bond: Bond
    weights: Array  # falling, within each parity
    dropped: float  # the weight of all others
    heaviest_dropped: float

    @classmethod
    def of(cls, occupations: Array, most: int) -> "Schmidt":
        """Keep the `most` heaviest Fock states of thermal modes with these mean counts n̄.

        The state with the counts α weighs ∏(1 − t)·t^α, where t = n̄/(1 + n̄). So the heaviest
        states are those with the lowest energies −Σ α·log t.

        `occupations` must fall. A state's weight is then exp(log_vacuum − energy), and one photon
        in a mode costs the energy −log t = log(1 + 1/n̄).
        """
        log_vacuum = -np.log1p(occupations).sum()
        # At this energy a weight has fallen to _ROUNDING. One state more than `most` is listed,
        # which gives `heaviest_dropped`, or shows that the state needs more than MAX_BOND.
        limit = max(0.0, log_vacuum - np.log(_ROUNDING))
        energies, counts = _lowest(np.log1p(1 / occupations), min(most, MAX_BOND) + 1, limit)
        if min(most, len(energies)) > MAX_BOND:
            raise CapacityError(
                f"{named('bond')} is {most}, and the limit for this state is {MAX_BOND}"
            )
        weights = np.exp(log_vacuum - energies)
        order = (counts[:most].sum(axis=1) % 2).argsort(kind="stable")
        # States lighter than rounding are not listed, but in a very entangled cut they add up.
        dropped = max(0.0, 1 - weights[:most].sum())
        # If every listed state is kept, a tiny remainder is only the rounding of the sum.
        if len(weights) <= most and dropped < _SUM_ROUNDING:
            dropped = 0.0
        return cls(Bond.of(counts[order]), weights[order], dropped, weights[most:].sum())

    def above(self, floor: float) -> "Schmidt":
        """Keep only the states of at least this weight, and always the vacuum.

        Taking a photon from a state makes it heavier, so the kept set stays closed under that, as
        `Bond.taken` requires. `dropped` stays what the bond size alone has dropped.
        """
        states = np.flatnonzero(self.weights >= min(floor, self.weights[0]))
        return self._replace(bond=self.bond.taken(states), weights=self.weights[states])

    def expected_levels(self, joint: Joint) -> Array:
        """Return the mean count of the mode on the cut's left, given each state.

        It is linear in the state's counts, and `joint.expected_levels` has the constant and then
        the slope for each bond mode. An empty slot names bond mode 0 with a count of 0, and the
        appended 0 serves it where the cut has no bond mode at all.
        """
        slopes = np.append(joint.expected_levels[1:], 0)[self.bond.modes]
        return joint.expected_levels[0] + (slopes * self.bond.counts).sum(axis=1)


def _lowest(costs: Array, most: int, limit: float) -> tuple[Array, Array]:
    """Return the `most` lowest energies α·costs up to the limit, and their counts α.

    The costs must rise. Modes are added one at a time, and only the lowest states survive each
    step. `history` records how each state arose, and the counts are traced back from it at the end.

    The energies are returned in rising order, and the counts as states × modes. Modes whose first
    photon already exceeds the limit have no column.
    """
    energies, history = np.zeros(1), []
    for cost in costs:
        if cost > limit:
            break
        # State r, counted from the lowest, is continued with n = 0 … copies[r] − 1 photons in the
        # new mode. Its energy must stay within the limit. Also, with n photons it comes after at
        # least (r + 1)·(n + 1) − 1 others, namely those with no higher r and no more photons. So it
        # can survive only if (r + 1)·(n + 1) ≤ most.
        copies = np.minimum((limit - energies) // cost + 1, most // np.arange(1, len(energies) + 1))
        added, parents = _staircase(np.maximum(copies, 1).astype(int))
        grown = energies[parents] + added * cost
        order = grown.argsort(kind="stable")[:most]
        energies = grown[order]
        history.append((parents[order], added[order]))
        # Once the list is full, no state above its last can enter it.
        limit = energies[-1] if len(energies) == most else limit
    counts, states = np.zeros((len(energies), len(history)), np.int32), np.arange(len(energies))
    for mode, (parents, added) in reversed(list(enumerate(history))):
        counts[:, mode], states = added[states], parents[states]
    return energies, counts


def _staircase(heights: Array) -> tuple[Array, Array]:
    """Return every (n, r) with n < heights[r] as two arrays, by n. The heights must not rise.

    The heights (3, 1) give n = (0, 0, 1, 2) and r = (0, 1, 0, 0).
    """
    # widths[n] counts the heights above n. They are negated, since the search needs a rising array.
    widths = (-heights).searchsorted(-np.arange(heights[0]))
    rows = np.arange(len(widths)).repeat(widths)
    return rows, np.arange(len(rows)) - (widths.cumsum() - widths)[rows]


class Truncation:
    """What a bond size keeps of every cut, from before the first mode to after the last.

    `worst_cut` is the most weight that any one cut drops. `columns`, `entries` and `extent`
    estimate the tensors' sizes, so that a run can be priced and checked before any is made.

    `schmidts[k]` holds the states of the cut on the left of mode k, and a last entry that after all
    modes. `columns` has a number for each mode, `entries` is the sum over all tensors, and `extent`
    has the largest sizes of any one.
    """

    def __init__(self, cuts: Cuts, bond: int) -> None:
        self.cuts = cuts
        # A `Joint` has the occupations of the cut on its left. The last cut has no bond modes.
        spectra = [*(joint.occupations for joint in cuts.joints), np.zeros(0)]
        listed = [Schmidt.of(occupations, bond) for occupations in spectra]
        worst = max(listed, key=lambda schmidt: schmidt.dropped)
        self.worst_cut = worst.dropped
        # A column's weight is the probability of its level and its state together, and it is
        # dropped below this floor. A lighter state would keep no column, so it is dropped too.
        self.floor = max(_COLUMN_SHARE * worst.heaviest_dropped, _ROUNDING)
        self.schmidts = [schmidt.above(self.floor) for schmidt in listed]
        photons = max(schmidt.bond.counts.sum(axis=1).max() for schmidt in self.schmidts)
        self.needs_double = photons > _PHOTONS_IN_SINGLE

        # The sizes are estimated, since weighing the columns is slow. Parity makes half of the
        # entries zero, and those are not stored.
        states = np.array([len(schmidt.weights) for schmidt in self.schmidts[:-1]])
        sites = zip(cuts.joints, self.schmidts[1:], strict=True)
        heights = [self._heights(*site) for site in sites]
        # A mode's columns are the levels of all states on its right. Each added 1 below rounds up.
        self.columns = np.array([int(own.sum()) + 1 for own in heights])
        entries, levels = self.columns * (states + 1) // 2, max(own.max() for own in heights)
        self.entries = int(entries.sum())
        sizes = states.max(), self.columns.max(), entries.max(), levels + 1
        # An `Extent` has the number of modes, and the most states, columns, entries and levels.
        self.extent = Extent(len(cuts.joints), *map(int, sizes))

    def _heights(self, joint: Joint, right: Schmidt) -> Array:
        """Estimate how many levels each state on the right needs.

        That is its mean level, and then a geometric tail until the weight falls to the floor.
        """
        # `decay` is the ratio by which the mode's high counts become rarer. The tail has k levels
        # if weight·decayᵏ is the floor. The tiny addition serves a dark mode, whose decay is 0.
        tails = np.log(np.maximum(right.weights / self.floor, 1)) / -np.log(joint.decay + 1e-100)
        # The half allows for rounding up to whole levels, on average.
        return 0.5 + right.expected_levels(joint).clip(0) + tails
