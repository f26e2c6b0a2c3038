"""Choose the order in which the modes of a dense state are measured.

Measuring a mode takes its state, which is a Gaussian times a polynomial in w, the variable that
stands for the mode's a†. The polynomial's coefficients are read off its values on a circle, and
those are hafnians with a row for each earlier click or photon (`reading.py`). The order decides
their sizes, and how many digits they keep. Their entries come from the matrix B, which pairs
photons, and a row's *loop* is its weight if it stays unmatched.
"""

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.state import State

# A mode whose displacement gives it more mean photons than this is *far displaced*. The value is
# chosen. It is not a round number, so that no usual state lies on the edge, where rounding errors
# would decide the order.
_FAR_DISPLACED = 1.4321


def dimmest_first(state: State, uncertain: Array) -> Array:
    """Return the order of measurement. Modes that are not `uncertain` come last.

    The dimmest modes come first, so that fewer steps have many clicks behind them. But a far
    displaced mode has its polynomial interpolated on a wide circle, which must reach the mode's
    mean amplitude (`one_mode.radius`). A point w of the circle adds w times an entry of B to each
    earlier click's loop. The hafnians of dimmer clicks would then be far larger than the amplitudes
    that are wanted, which would lose digits. So those modes come before all others, the farthest
    first.

    A mode is `uncertain` if it can be dark, to within rounding. The others are reported as clicks
    without being measured, and by coming last they enlarge no hafnian.
    """
    # The state is a mixture of exp(a†Ba†/2 + γ·a†)|0⟩, with B = U·diag(λ)·Uᵀ
    # (`_states/mixture.py`). The columns of `gamma` are the mean of the loops γ, and what each
    # random number adds to them. The columns of U are the input modes, in which the loops are
    # c = Uᴴγ.
    # `takagi` gives λ and U. The random numbers are independent and standard normal, so the squared
    # amplitudes of the columns add up to the mean photons.
    mixture = state.mixture
    (values, unitary), gamma = mixture.takagi, np.column_stack([mixture.loops, mixture.noise])
    # `displaced` will be each mode's mean photons from its fixed and its random displacement. In
    # the input modes, a loop c with the squeezing λ has the amplitude (c + λ·conj c)/(1 − λ²).
    c, values = unitary.conj().T @ gamma, values[:, None]
    displaced = (np.abs(unitary @ ((c + values * c.conj()) / (1 - values**2))) ** 2).sum(axis=1)
    far = displaced > _FAR_DISPLACED
    # A small key comes first, so a far mode's key falls as its displacement grows. For a mode that
    # is not far, it is the log of the chance that the mode holds any photon. The 10⁻³⁰⁰ keeps the
    # logarithm of an empty mode finite.
    keys = np.log(
        np.where(far, 1 / (1 + displaced), state.single_modes.click_probabilities()) + 1e-300
    )
    # The keys are rounded to six decimals, so that the linear-algebra library does not decide
    # between equal modes. The 0.25 moves the edges of that rounding off round numbers. `lexsort`
    # sorts by its last key first, with False before True.
    return np.lexsort((np.rint(1e6 * keys + 0.25), ~far, ~uncertain))
