"""Choose the order in which the modes of a dense state are measured."""

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.state import State

_FAR_DISPLACED = 1.4321  # photons; not a round number, so that no usual state lies on the edge


def dimmest_first(state: State, uncertain: Array) -> Array:
    """Return the order of measurement. Modes that are not `uncertain` come last.

    The dimmest modes come first, so that fewer steps have many clicks behind them. But a far
    displaced mode is interpolated on a wide circle (`one_mode.radius`), on which the loops of
    dimmer clicks would swamp their true size. So those modes come before all others, the farthest
    first.

    A mode is `uncertain` if it can be dark, so that it has to be measured at all.
    """
    mixture = state.mixture
    (values, unitary), gamma = mixture.takagi, np.column_stack([mixture.loops, mixture.noise])
    # `displaced` will be each mode's mean photons from its fixed and its random displacement. In
    # the input modes, a loop c with the squeezing λ has the amplitude (c + λ·conj c)/(1 − λ²).
    c, values = unitary.conj().T @ gamma, values[:, None]
    displaced = (np.abs(unitary @ ((c + values * c.conj()) / (1 - values**2))) ** 2).sum(axis=1)
    far = displaced > _FAR_DISPLACED
    keys = np.log(
        np.where(far, 1 / (1 + displaced), state.single_modes.click_probabilities()) + 1e-300
    )
    # Rounded, so that the linear-algebra library does not decide between equal modes.
    return np.lexsort((np.rint(1e6 * keys + 0.25), ~far, ~uncertain))
