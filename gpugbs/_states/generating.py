"""The generating function F(z) = ⟨∏ zᵢ^nᵢ⟩ of the counts at a few detectors.

With the excess X, the centre d and W = diag(Pᵀ·(1 − z)) on the internal quadratures, it is
exp(−dᵀ·W·(I + X·W)⁻¹·d)/√det(I + X·W). At z = 0 it is the chance that they are all dark.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._states.moments import Moments
from gpugbs._states.routing import SPREAD, Routing
from gpugbs._types import Array


class Functional(NamedTuple):
    """Σ_p weights[i, p]·F(zᵢ = 1 − losses[p]), which is the mean of some function of nᵢ."""

    losses: Array
    weights: Array  # detectors × losses, of the same type

    @classmethod
    def dark(cls, detectors: int) -> "Functional":
        return cls(np.ones(1), np.ones((detectors, 1)))


class Layout(NamedTuple):
    """The lit modes, for F. A group whose modes all spread is a factor of its own."""

    residents: Array  # as the routing's
    spreading: Array  # those groups first, and then the others
    spread: Array  # their columns of P
    ends: Array  # 0, and where each such group ends

    @classmethod
    def of(cls, routing: Routing, groups: list[Array], is_lit: Array) -> "Layout":
        apart = [modes for modes in groups if (routing.homes[modes] == SPREAD).all()]
        listed = np.concatenate([np.zeros(0, int), *apart])
        spreading = np.append(listed, np.setdiff1d(routing.spreading, listed))
        spread = np.ascontiguousarray(routing.spread[:, routing.spreading.searchsorted(spreading)])
        residents = np.where(is_lit[routing.residents], routing.residents, -1)
        return cls(residents, spreading, spread, np.cumsum([0, *map(len, apart)]))

    def sizes(self, detectors: int) -> Array:
        """The quadratures of each determinant, for so many detectors."""
        lit = (self.residents >= 0).sum(axis=1).max(initial=0)
        return 2 * np.diff(self.ends, append=len(self.spreading) + detectors * lit)

    def work(self, functional: Functional, detectors: int) -> float:
        """For one set of so many detectors."""
        sizes, points = self.sizes(detectors), float(len(functional.losses)) ** detectors
        each = np.sum(sizes**3 / 6 + 10 * sizes**2 + 100) + 3 * detectors * len(self.spreading)
        return float(each * points * (3 if np.iscomplexobj(functional.losses) else 1))


class Generating:
    def __init__(self, moments: Moments, layout: Layout) -> None:
        self.light, self.layout = (moments.excess, moments.centre), layout

    def mean_products(self, functional: Functional, sets: Array) -> Array:
        """For each row of distinct detectors, the mean product of the function at each."""
        rows = np.ascontiguousarray(sets, dtype=np.int64).reshape(-1, sets.shape[-1])
        return self._sums(functional, rows, len(rows)).reshape(sets.shape[:-1])

    def grid(self, functional: Functional) -> Array:
        """The terms of the mean product of all detectors, with an axis for each one's points."""
        detectors, points = functional.weights.shape
        terms = self._sums(functional, np.arange(detectors)[None], points**detectors)
        return terms.reshape((points,) * detectors).T

    def _sums(self, functional: Functional, sets: Array, count: int) -> Array:
        from gpugbs._states.generating_sums import add_up  # which loads numba

        work = len(sets) * self.layout.work(functional, sets.shape[1])
        return add_up(self.light, self.layout, functional, sets, np.empty(count), work)

    def moments(self, first: Functional, second: Functional) -> tuple[Array, Array]:
        """The means and covariances of a function of each count, given also that for its square."""
        count = len(self.layout.residents)
        means, squares = (
            self.mean_products(each, np.arange(count)[:, None]) for each in (first, second)
        )
        covariance = np.diag((squares - means**2).clip(0))
        for own in np.array_split(np.arange(count), 1 + count**2 // (1 << 22)):
            rows, columns = np.nonzero(own[:, None] > np.arange(count))
            products = self.mean_products(first, np.column_stack([own[rows], columns]))
            products -= means[own[rows]] * means[columns]
            covariance[own[rows], columns] = covariance[columns, own[rows]] = products
        return means, covariance
