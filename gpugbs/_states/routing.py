"""How the photons of a state's internal modes reach the detectors.

A detector does not resolve spectral or temporal modes, so a state can have more *internal* modes
than detectors. Each photon of the internal mode a goes to detector i with the probability P[i, a].
A mode's *home* is the one detector that gets all its photons. A mode without a home *spreads*.

Such modes come from partly distinguishable sources. The part of an input's light that is unlike all
the others' has nothing to interfere with. So it is kept as one mode, whose photons pass through the
interferometer like independent classical particles.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpugbs._core.types import Array

SPREAD = -1  # in place of the detector of a mode whose photons can go to several


@dataclass(frozen=True, eq=False)
class Routing:
    """The matrix P, stored sparsely.

    Modes that share a home must be independent of each other. Callers rely on that when they
    multiply those modes' chances of being empty.
    """

    homes: Array  # for each internal mode: its one detector, or SPREAD
    spread: Array  # detectors × the modes that spread: their columns of P, which add up to 1

    @classmethod
    def direct(cls, modes: int) -> "Routing":
        """Return the routing in which each mode has a detector of its own."""
        return cls(np.arange(modes), np.zeros((modes, 0)))

    @classmethod
    def joined(cls, routings: Sequence["Routing"]) -> "Routing":
        """Join routings to the same detectors, with their internal modes one after another."""
        homes = np.concatenate([each.homes for each in routings])
        return cls(homes, np.hstack([each.spread for each in routings]))

    @property
    def detectors(self) -> int:
        return len(self.spread)

    @property
    def spreads(self) -> bool:
        """Whether the photons of any mode can go to several detectors."""
        return bool(self.spread.shape[1])

    @cached_property
    def spreading(self) -> Array:
        """The modes that spread, in the order of the columns of `spread`."""
        return np.flatnonzero(self.homes == SPREAD)

    @cached_property
    def residents(self) -> Array:
        """A row for each detector, which lists the modes whose home it is and is padded with −1."""
        own = np.flatnonzero(self.homes != SPREAD)
        own = own[self.homes[own].argsort(kind="stable")]
        # `own` is sorted by home, and `searchsorted` finds the first mode with the same home. So
        # `places` numbers each detector's modes from 0.
        places = np.arange(len(own)) - self.homes[own].searchsorted(self.homes[own])
        residents = np.full((self.detectors, places.max(initial=-1) + 1), -1)
        residents[self.homes[own], places] = own
        return residents

    @cached_property
    def running_sums(self) -> Array:
        """The cumulative probabilities over the detectors, in a row for each mode that spreads."""
        return np.ascontiguousarray(self.spread.T.cumsum(axis=1))

    def applied(self, values: Array) -> Array:
        """Return P·values, where the first axis of `values` runs over the internal modes."""
        total = np.tensordot(self.spread, values[self.spreading], 1)
        # Each column of `residents` adds at most one mode to each detector.
        for modes in self.residents.T:
            total[modes >= 0] += values[modes[modes >= 0]]
        return total

    def rows(self, detectors: Array) -> Array:
        """Return the rows of P for these detectors."""
        rows = (self.homes == detectors[:, None]).astype(float)
        rows[:, self.spreading] = self.spread[detectors]
        return rows

    def restricted(self, kept: Array) -> tuple[Array, Array, "Routing"]:
        """Return the modes that reach these detectors, the shares that do, and their routing.

        The detectors are numbered anew, in the order of `kept`. The light that goes elsewhere
        counts as a loss, so the caller must attenuate each mode to its share. The new routing is
        conditional on reaching a kept detector, and its columns again add up to 1.
        """
        # `places` has each detector's new number, or −1 if it is dropped. Its extra last entry is
        # the one that the home SPREAD looks up. A mode whose home is dropped gets the share 0.
        places = np.full(self.detectors + 1, SPREAD)
        places[kept] = np.arange(len(kept))
        homes = places[self.homes]
        shares = (homes != SPREAD).astype(float)
        shares[self.spreading] = reaching = self.spread[kept].sum(axis=0).clip(0, 1)
        spread = self.spread[kept][:, reaching > 0] / reaching[reaching > 0]
        return np.flatnonzero(shares), shares[shares > 0], Routing(homes[shares > 0], spread)

    def moments(self, means: Array, second: Array) -> tuple[Array, Array]:
        """Turn the means and second moments of the modes' counts into those of the detectors.

        `second` may hold covariances or mean products, and the result holds the same kind.

        Each photon is routed independently, so the moments of pairs of *different* photons
        transform as P·(…)·Pᵀ. Taking the means off the diagonal leaves those, since n photons make
        n² − n such pairs. The detectors' own means are then added back.
        """
        routed = self.applied(means)
        return routed, self.applied(self.applied(second - np.diag(means)).T) + np.diag(routed)
