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


class Block(NamedTuple):
    """A stack of equally large, independent parts of the kernel."""

    bordered: Array  # parts × (size + 1) × (size + 1): A, with b as a last row and column
    chances: Array  # P, as detectors × parts × size


class Kernel(NamedTuple):
    main: Block  # one part. The quadratures that reach only one detector come first, in its order.
    others: list[Block]  # the independent sources whose photons all spread
    dark: Array
    log_vacuum: float  # of all detectors

    @classmethod
    def of(cls, state: State, dark: Array, occupied: Array) -> "Kernel":
        layout, chances = state.layout, state.routes.rows(occupied)

        def block(modes: Array) -> Block:
            own = quadratures(modes, state.modes) if modes.size else modes
            return Block(_bordered(state, own), chances[:, modes].repeat(2, axis=-1))

        residents = layout.residents[occupied]
        main = np.append(residents[residents >= 0], layout.spreading[layout.ends[-1] :])
        main = main[stages_of(chances[:, main]).argsort(kind="stable")]
        starts, sizes = layout.ends[:-1], np.diff(layout.ends)
        others = (
            layout.spreading[starts[sizes == size, None] + np.arange(size)]
            for size in np.unique(sizes)
        )
        return cls(
            block(main[None]),
            list(map(block, others)),
            dark[occupied],
            state.totals.log_vacuum - dark.sum(),
        )

    @property
    def blocks(self) -> list[Block]:
        return [self.main, *self.others]

    @property
    def sizes(self) -> Array:
        """Of every part."""
        return np.concatenate(
            [np.full(each.chances.shape[1], each.chances.shape[2]) for each in self.blocks]
        )


def _bordered(state: State, own: Array) -> Array:
    if state.subspace is None:  # solving keeps the digits of a dim mode beside a bright one
        a, b = _latest_kernel(state.moments)
        a, b = a[own[:, :, None], own[:, None]], b[own]
    else:
        nu, axes, centre = state.principal_axes
        a = (axes[own] * (nu / (1 + nu))) @ axes[own].swapaxes(1, 2)
        b = axes[own] @ (axes.T @ centre / (1 + nu))
    return np.block([[a, b[:, :, None]], [b[:, None], np.zeros((len(own), 1, 1))]])


def stages_of(chances: Array) -> Array:
    """For each column: the one detector that it reaches, or their number if it reaches several."""
    reached = chances > 0
    return np.where(reached.sum(axis=0) > 1, len(chances), np.arange(len(chances)) @ reached)


def whole_kernel(moments: Moments) -> tuple[Array, Array]:
    """A and b of all modes."""
    excess, both = moments.excess, np.column_stack([moments.excess, moments.centre])
    solved = np.linalg.solve(np.eye(len(excess)) + excess, both)
    return symmetrised(solved[:, :-1]), solved[:, -1]


_latest_kernel = lru_cache(maxsize=1)(whole_kernel)
