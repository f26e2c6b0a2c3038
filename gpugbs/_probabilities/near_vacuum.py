"""The generating function near the vacuum, for the few detectors that a pattern occupies.

Let nᵢ be the count at detector i. In F(z) = ⟨∏ zᵢ^nᵢ⟩, the coefficient of ∏ zᵢ^sᵢ is the
probability of the counts s. *Near the vacuum* means that F is written about z = 0, where it is the
vacuum's probability. All detectors that the pattern leaves empty have z = 0.

P[i, a] is the chance that a photon of the *internal mode* a reaches detector i
(`_states/routing.py`). Several such modes, such as colours, may share the detectors. The excess X
is (covariance − I)/2 and the centre d is half the mean, for their quadratures with ħ = 2
(`_states/moments.py`), and darkᵢ is a mean dark count.

With A = X·(I + X)⁻¹, b = (I + X)⁻¹·d and Z = diag(Pᵀz) on the internal quadratures,

    F(z) = F(0)·exp(bᵀ·(Z⁻¹ − A)⁻¹·b)/√det(I − Z·A)·exp(Σ darkᵢ·zᵢ)

A mode that reaches only empty detectors has Z = 0 and drops out, which keeps the matrices small. A
photon of an internal mode *spreads* if it may reach any of several detectors. An independent source
has no entry of A in common with other modes. If all its photons spread, it is set apart as a *part*
with a small determinant of its own, and all other modes form the *main* part.

A state's *Bargmann form* (`_states/bargmann.py`) holds the matrices whose hafnians give its
probabilities: B pairs photons, C makes the state mixed, and the vector of *loops* displaces it.
`form.quadratures()` rewrites those three in the quadratures, as the pairing and mixing terms of A
and as b.
"""

from typing import NamedTuple

import numpy as np

from gpugbs._core.types import Array
from gpugbs._probabilities.vacuum import quadratures
from gpugbs._states.bargmann import Bargmann
from gpugbs._states.state import State


class Block(NamedTuple):
    """A stack of equally large, independent parts of A, with b as a last row and column.

    A is held as two terms, since their rounded sum would lose the smaller one. In dim or nearly
    lossless light, C is smaller than B by many orders of magnitude.

    `size` is the number of quadratures in a part, in the order x₁, p₁, x₂, p₂, ….
    """

    pairing: Array  # parts × (size + 1) × (size + 1): the term from B, and the border
    mixing: Array  # the term from C
    chances: Array  # P, as detectors × parts × size

    @classmethod
    def of(cls, form: Bargmann, modes: Array, chances: Array) -> "Block":
        """Cut equally large parts out of a Bargmann form, which holds B, C and the loops.

        Each row of `modes` lists one part's modes in `form`. `chances` has P for those modes, as
        detectors × parts × modes, and is repeated for each mode's two quadratures.
        """
        # `own` has each part's indices in A. The function `quadratures` turns each mode into the
        # indices of its x and its p, side by side. It cannot shape an empty part, as the main one
        # is if all light is set apart.
        own, size = quadratures(modes, form.modes) if modes.size else modes, 2 * modes.shape[1]
        (pairing, mixing, b), square = form.quadratures(), (own[:, :, None], own[:, None])
        terms = np.zeros((2, len(modes), size + 1, size + 1))
        terms[0, :, :-1, :-1], terms[1, :, :-1, :-1] = pairing[square], mixing[square]
        terms[0, :, -1, :-1] = terms[0, :, :-1, -1] = b[own]
        return cls(terms[0], terms[1], chances.repeat(2, axis=-1))

    @property
    def bordered(self) -> Array:
        """Each part's [[A, b], [bᵀ, 0]], with the two terms added in double precision."""
        return self.pairing + self.mixing


class NearVacuum(NamedTuple):
    """A, b and P for the internal modes that reach a pattern's occupied detectors."""

    # A single part, whose quadratures that reach only one detector come first, in the detectors'
    # order.
    main: Block
    others: list[Block]  # the independent sources whose photons all spread
    dark: Array  # the mean dark count of each occupied detector
    log_vacuum: float  # log F(0), the log probability that all detectors are dark

    @classmethod
    def of(cls, state: State, dark: Array, occupied: Array) -> "NearVacuum":
        """Collect what reaches the `occupied` detectors. `dark` has the dark counts of all."""
        # `chances` is P, as occupied detectors × internal modes. `_states/generating.py` describes
        # the layout.
        layout, chances = state.layout, state.routes.rows(occupied)

        def block(modes: Array) -> Block:
            """Return the block of these parts × modes, from a form that has only those modes."""
            places = np.arange(modes.size).reshape(modes.shape)
            # `state.expansion.at` makes that form, in which the modes have the indices `places`.
            return Block.of(state.expansion.at(modes.ravel()), places, chances[:, modes])

        # A detector's residents are the internal modes that reach it alone, padded with −1.
        # `spreading` lists the other modes. The sources that are set apart come first, source k
        # from `ends[k]` up to `ends[k + 1]`. The modes after the last end are coupled to some
        # resident, and so belong to the main part.
        residents = layout.residents[occupied]
        main = np.append(residents[residents >= 0], layout.spreading[layout.ends[-1] :])
        main = main[stages_of(chances[:, main]).argsort(kind="stable")]
        # Sources with equally many modes are stacked in one block, with a row of modes for each.
        starts, sizes = layout.ends[:-1], np.diff(layout.ends)
        others = (
            layout.spreading[starts[sizes == size, None] + np.arange(size)]
            for size in np.unique(sizes)
        )
        return cls(
            block(main[None]),
            list(map(block, others)),
            dark[occupied],
            # All detectors read 0 if there is neither a photon nor a dark count, and the chance of
            # no dark count is exp(−Σ dark).
            state.expansion.log_vacuum - dark.sum(),
        )

    @classmethod
    def of_form(cls, form: Bargmann, log_vacuum: float) -> "NearVacuum":
        """Give each mode of this form a detector of its own, without dark counts."""
        block = Block.of(form, np.arange(form.modes)[None], np.eye(form.modes)[:, None])
        return cls(block, [], np.zeros(form.modes), log_vacuum)

    @property
    def blocks(self) -> list[Block]:
        return [self.main, *self.others]

    @property
    def sizes(self) -> Array:
        """The number of quadratures in each part, beginning with the main one."""
        return np.concatenate(
            [np.full(each.chances.shape[1], each.chances.shape[2]) for each in self.blocks]
        )


def stages_of(chances: Array) -> Array:
    """Return the one detector that each column of P reaches, or len(P) if it reaches several.

    That number is the column's *stage*. `differences.py` adds up values of F, and chooses zᵢ for
    one detector after another. It can integrate a quadrature out once all the detectors that it
    reaches have their z, so those that reach several wait for a last stage.
    """
    reached = chances > 0
    # In a column with one entry, the product picks that entry's row. A column with none gets 0.
    return np.where(reached.sum(axis=0) > 1, len(chances), np.arange(len(chances)) @ reached)
