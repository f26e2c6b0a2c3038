"""The generating function F(z) = ⟨∏ zᵢ^nᵢ⟩ of the counts at a few detectors.

The excess X is (cov − I)/2, where the vacuum has the covariance I, and the centre d is half the
mean (`moments.py`). So a thermal mode has X = n̄·I, and a coherent one has d = (Re α, Im α). The
*internal* modes are those of the state, which may be more than the detectors, and P[i, a] is the
chance that a photon of mode a reaches detector i (`routing.py`).

With W = diag(Pᵀ·(1 − z)) on the internal quadratures, F is exp(−dᵀ·W·(I + X·W)⁻¹·d)/√det(I + X·W).
At z = 0 it is the chance that the detectors are all dark. Both quadratures of a mode have the same
entry in W. A detector's 1 − z is called its *loss*. A detector that is not asked about has z = 1,
and so adds nothing to W.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.moments import Moments
from gpugbs._states.routing import SPREAD, Routing


class Functional(NamedTuple):
    """The mean of a function of the count nᵢ, as Σ_p weights[i, p]·F(zᵢ = 1 − losses[p]).

    The index p runs over a few *points* z, which all detectors share. A click, for example, has the
    mean F(1) − F(0), so it has the losses (0, 1) and the weights (1, −1). The points may be
    complex, as when the probability of a count is found as a Fourier coefficient of F on a circle.
    """

    losses: Array
    weights: Array  # detectors × losses, of the same type

    @classmethod
    def dark(cls, detectors: int) -> "Functional":
        """Return the functional F(0), the probability that a detector sees no photon."""
        return cls(np.ones(1), np.ones((detectors, 1)))


class Layout(NamedTuple):
    """The internal modes that hold light, arranged for evaluating F.

    A mode *spreads* if its photons can reach several detectors. It then matters for any set of
    detectors, whereas a *resident*, a mode that sends all its photons to one detector, matters only
    if that is in the set. F is a product over independent groups of modes. So a group whose modes
    all spread gets a small determinant of its own, which has the same modes for every set.
    """

    # Each detector has a row of the modes that send it all their photons, padded with −1.
    residents: Array  # A mode without light is replaced by −1 too.
    spreading: Array  # the modes that spread: first those of such groups, then the others
    spread: Array  # their columns of P
    ends: Array  # 0, and where each such group ends

    @classmethod
    def of(cls, routing: Routing, groups: list[Array], is_lit: Array) -> "Layout":
        """Arrange the modes, given their independent `groups` and whether each holds any light."""
        # A mode's home is the one detector that gets all its photons, or else SPREAD.
        apart = [modes for modes in groups if (routing.homes[modes] == SPREAD).all()]
        listed = np.concatenate([np.zeros(0, int), *apart])
        # `routing.spreading` lists all modes that spread, in rising order, and `routing.spread` has
        # their columns of P in that order.
        spreading = np.append(listed, np.setdiff1d(routing.spreading, listed))
        spread = np.ascontiguousarray(routing.spread[:, routing.spreading.searchsorted(spreading)])
        residents = np.where(is_lit[routing.residents], routing.residents, -1)
        return cls(residents, spreading, spread, np.cumsum([0, *map(len, apart)]))

    def sizes(self, detectors: int) -> Array:
        """Return the number of quadratures in each determinant, for a set of so many detectors.

        Each group that `ends` marks off has a determinant. One more holds the other modes that
        spread, and the residents of the chosen detectors. Its size is an upper bound, which gives
        every detector as many residents as the fullest one has.
        """
        lit = (self.residents >= 0).sum(axis=1).max(initial=0)
        return 2 * np.diff(self.ends, append=len(self.spreading) + detectors * lit)

    def work(self, functional: Functional, detectors: int) -> float:
        """Estimate the work of the mean product for one set of so many detectors.

        Work is counted in complex multiply-adds. Each value of F eliminates matrices of n rows in
        n³/6 steps. The other terms, and the factor 3 for complex points, are empirical weights.
        """
        sizes, points = self.sizes(detectors), float(len(functional.losses)) ** detectors
        # The other terms grow as the filling of a matrix, its fixed cost, and the adding up of the
        # losses of the modes that spread. F is needed at every combination of the detectors'
        # points.
        each = np.sum(sizes**3 / 6 + 10 * sizes**2 + 100) + 3 * detectors * len(self.spreading)
        return float(each * points * (3 if np.iscomplexobj(functional.losses) else 1))


class Generating:
    """Evaluates means of products of the detectors' readings, as weighted sums of values of F."""

    def __init__(self, moments: Moments, layout: Layout) -> None:
        # The light is described by X and d.
        self.light, self.layout = (moments.excess, moments.centre), layout

    def mean_products(self, functional: Functional, sets: Array) -> Array:
        """Return the mean product of the function over each row of distinct detectors in `sets`.

        The function f is the one that `functional` describes, and a row (i, j, …) gives
        ⟨f(nᵢ)·f(nⱼ)·…⟩. The result has the shape of `sets` without its last axis.
        """
        rows = np.ascontiguousarray(sets, dtype=np.int64).reshape(-1, sets.shape[-1])
        return self._sums(functional, rows, len(rows)).reshape(sets.shape[:-1])

    def grid(self, functional: Functional) -> Array:
        """Return the terms of the mean product of all detectors, with one axis per detector.

        The entry [p, q, …] is the real part of F with the first detector at the point p, the second
        at q and so on, times the weights of those points.
        """
        detectors, points = functional.weights.shape
        terms = self._sums(functional, np.arange(detectors)[None], points**detectors)
        # The first detector's point changes fastest in `terms`, so the axes have to be reversed.
        return terms.reshape((points,) * detectors).T

    def _sums(self, functional: Functional, sets: Array, count: int) -> Array:
        """Return `count` sums: one for each row of `sets`, or else one for each term of a set."""
        from gpugbs._states.generating_sums import add_up  # which loads numba

        work = len(sets) * self.layout.work(functional, sets.shape[1])
        # `add_up` evaluates F, and fills the empty array with the weighted sums. The work tells it
        # how many threads are worthwhile.
        return add_up(self.light, self.layout, functional, sets, np.empty(count), work)

    def moments(self, first: Functional, second: Functional) -> tuple[Array, Array]:
        """Return the means and covariances of a function of each detector's count.

        `first` is the functional of that function, and `second` that of its square.
        """
        count = len(self.layout.residents)
        means, squares = (
            self.mean_products(each, np.arange(count)[:, None]) for each in (first, second)
        )
        covariance = np.diag((squares - means**2).clip(0))
        # The pairs of detectors are listed a few million at a time, which bounds the memory.
        for own in np.array_split(np.arange(count), 1 + count**2 // (1 << 22)):
            rows, columns = np.nonzero(own[:, None] > np.arange(count))
            products = self.mean_products(first, np.column_stack([own[rows], columns]))
            products -= means[own[rows]] * means[columns]
            covariance[own[rows], columns] = covariance[columns, own[rows]] = products
        return means, covariance
