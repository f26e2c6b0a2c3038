"""The generating function near the vacuum, for the few detectors that a pattern occupies.

With A = X·(I + X)⁻¹, b = (I + X)⁻¹·d and Z = diag(Pᵀz) on the internal quadratures,

    F(z) = F(0)·exp(bᵀ·(Z⁻¹ − A)⁻¹·b)/√det(I − Z·A)·exp(Σ darkᵢ·zᵢ)
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpugbs._probabilities.torontonian import symmetrised
from gpugbs._probabilities.vacuum import quadratures
from gpugbs._states.moments import Moments
from gpugbs._states.state import State
from gpugbs._types import Array


class Kernel(NamedTuple):
    a: Array
    b: Array
    chances: Array  # P, as detectors × quadratures
    dark: Array
    log_vacuum: float  # of all detectors

    @classmethod
    def of(cls, state: State, dark: Array, occupied: Array) -> "Kernel":
        """The quadratures that reach only one of these detectors come first, in its order."""
        (nu, axes, centre), chances = state.principal_axes, state.routes.rows(occupied)
        reaching = np.flatnonzero(chances.any(axis=0))
        modes = reaching[stages_of(chances[:, reaching]).argsort(kind="stable")]
        own, pulls = quadratures(modes, state.modes), axes.T @ centre / (1 + nu)
        log_vacuum = -pulls @ (axes.T @ centre) - np.log1p(nu).sum() / 2 - dark.sum()
        if state.subspace is None:  # solving keeps the digits of a dim mode beside a bright one
            a, b = _whole_kernel(state.moments)
            a, b = a[np.ix_(own, own)], b[own]
        else:
            a, b = (axes[own] * (nu / (1 + nu))) @ axes[own].T, axes[own] @ pulls
        return cls(a, b, chances[:, modes].repeat(2, axis=1), dark[occupied], float(log_vacuum))


def stages_of(chances: Array) -> Array:
    """For each column: the one detector that it reaches, or their number if it reaches several."""
    reached = chances > 0
    return np.where(reached.sum(axis=0) > 1, len(chances), np.arange(len(chances)) @ reached)


@lru_cache(maxsize=1)
def _whole_kernel(moments: Moments) -> tuple[Array, Array]:
    excess = moments.excess
    solved = np.linalg.solve(
        np.eye(len(excess)) + excess, np.column_stack([excess, moments.centre])
    )
    return symmetrised(solved[:, :-1]), solved[:, -1]
