"""The generating function F(z) = ⟨∏ zᵢ^nᵢ⟩ of the counts at a few detectors.

With the excess X, the centre d and W = diag(Pᵀ·(1 − z)) on the internal quadratures, it is
exp(−dᵀ·W·(I + X·W)⁻¹·d)/√det(I + X·W). At z = 0 it is the chance that they are all dark.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._states.moments import Moments
from gpugbs._states.routing import Routing
from gpugbs._types import Array


class Functional(NamedTuple):
    """Σ_p weights[i, p]·F(zᵢ = 1 − losses[p]), which is the mean of some function of nᵢ."""

    losses: Array
    weights: Array  # detectors × losses, of the same type

    @classmethod
    def dark(cls, detectors: int) -> "Functional":
        return cls(np.ones(1), np.ones((detectors, 1)))


class Generating:
    def __init__(self, moments: Moments, routing: Routing) -> None:
        self.light, self.routing = (moments.excess, moments.centre), routing

    def mean_products(self, functional: Functional, sets: Array) -> Array:
        """For each row of distinct detectors, the mean product of the function at each."""
        from gpugbs._states.generating_sums import add_up  # which loads numba

        rows = np.ascontiguousarray(sets).reshape(-1, sets.shape[-1])
        work = len(rows) * set_work(self.routing, functional, rows.shape[1])
        return add_up(self.light, self.routing, functional, rows, work).reshape(sets.shape[:-1])

    def moments(self, first: Functional, second: Functional) -> tuple[Array, Array]:
        """The means and covariances of a function of each count, given also that for its square."""
        count = self.routing.detectors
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


def set_work(routing: Routing, functional: Functional, order: int) -> float:
    """For one set of so many detectors."""
    size, slowdown = 2 * routing.reach(order), 3 if np.iscomplexobj(functional.losses) else 1
    return slowdown * (size**3 / 6 + 10 * size**2 + 100) * float(len(functional.losses)) ** order
