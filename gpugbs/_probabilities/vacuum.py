"""The probability that a set of modes is dark, and tables of all click patterns from that.

With X the excess and d the centre on the set's quadratures, it is exp(−dᵀ(I + X)⁻¹d)/√det(I + X).
The tables also give the distribution of the number of clicks.

`_states/moments.py` defines X and d. A state is *routed* if it has internal modes, several of which
share a detector (see `_states/routing.py`).

A mode is *dark* if it holds no photon. At ħ = 2, X is (cov − I)/2 and d is half the mean. A *group*
is a set of modes or detectors that are *coupled* to each other, and independent of all others.

`Moments` holds X as `excess`, d as `centre`, and each mode's ⟨a⟩ as `amplitude`. Its `reduced`
keeps only the given modes, and `log_dark_chances` has ln P(dark) for each mode alone. A state's
`routing` is None unless it is routed, and its `largest_group` is a number of modes.
"""

from functools import lru_cache, reduce

import numpy as np

from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.types import Array
from gpugbs._states.generating import Functional
from gpugbs._states.moments import Moments
from gpugbs._states.state import State

# Both limits are chosen.
MAX_LISTED_MODES = 16  # the most coupled modes whose click patterns are all put in a table
_MOST_ROUTED_WORK = 3e10  # in complex multiply-adds, which is about ten seconds


def can_be_listed(state: State) -> bool:
    """Tell whether every coupled group is small enough for a table of all its click patterns."""
    return state.largest_group <= MAX_LISTED_MODES


def quadratures(modes: Array, all_modes: int) -> Array:
    """Return the indices of x and p of each mode, interleaved along the last axis.

    They index the order x₁ … x_m, p₁ … p_m, where m is `all_modes`.
    """
    return np.stack([modes, modes + all_modes], axis=-1).reshape(*modes.shape[:-1], -1)


def dark_table(moments: Moments) -> Array:
    """Return the probability that a set of modes is dark, for all 2^modes sets.

    Bit i of the index is 0 if mode i must be dark, and 1 if it is free. The sets share the steps of
    their Gaussian elimination.
    """
    modes = len(moments.amplitude)
    own = quadratures(np.arange(modes), modes)
    husimi, d = (moments.excess + np.eye(2 * modes))[np.ix_(own, own)], moments.centre[own]
    # For each choice of the modes so far, `remainders` has what is left of I + X, bordered by d.
    # Eliminating a dark mode's x and p multiplies the determinant by their pivots, and builds up
    # −dᵀ·(I + X)⁻¹·d in the last corner. A free mode's two rows are just dropped.
    remainders = np.block([[husimi, d[:, None]], [d[None], np.zeros((1, 1))]])[None]
    determinants = np.ones(1)
    for _ in range(modes):  # the new bit is 0 where the mode must be dark, and 1 where it is free
        taken, product = remainders, determinants
        for _ in range(2):
            pivots = taken[:, :1, :1]
            product = product * pivots[:, 0, 0]
            taken = taken[:, 1:, 1:] - taken[:, 1:, :1] / pivots * taken[:, :1, 1:]
        remainders = np.concatenate([taken, remainders[:, 2:, 2:]])
        determinants = np.concatenate([product, determinants])
    return np.exp(remainders[:, 0, 0]) / np.sqrt(determinants)


@lru_cache(maxsize=1)
def click_tables(moments: Moments) -> list[Array]:
    """Return a table of click probabilities for each coupled group, to about 10⁻¹³ absolute.

    The bits of an entry's index say which of the group's modes click. An entry is an alternating
    sum of chances of up to 1, so a small one has few correct digits. The last result is kept, since
    the same state's tables can serve both to draw samples and to judge them.
    """
    # A lone mode takes its closed form, in which a faint click keeps its digits.
    logs = moments.log_dark_chances()
    return [
        _from_dark_chances(dark_table(moments.reduced(group)), len(group))
        if len(group) > 1
        else np.concatenate([np.exp(logs[group]), -np.expm1(logs[group])])
        for group in moments.groups
    ]


def has_exact_click_numbers(state: State) -> bool:
    """Tell whether the tables that `click_numbers` needs are affordable for this state."""
    if state.routing is None:
        return can_be_listed(state)
    # A group has 2^size sets, with about half of its detectors in each. `layout.work` estimates the
    # complex multiply-adds for the chance that one set of so many detectors is dark.
    # `Functional.dark(1)` describes that question for one detector, as an example of them all.
    dark, sizes = Functional.dark(1), [len(group) for group in state.detector_groups]
    work = sum(2.0**size * state.layout.work(dark, size // 2 + 1) for size in sizes)
    return max(sizes) <= MAX_LISTED_MODES and work <= _MOST_ROUTED_WORK


def _routed_click_table(state: State) -> Array:
    """Return the probabilities of all click patterns of one group with internal modes.

    The generating function is taken at two points in each detector, which stand for "dark" and
    "free" as in `dark_table`. The result's index has a bit for each detector, which is set for a
    click.
    """
    # The function is ⟨∏ zᵢ^nᵢ⟩ for the counts nᵢ, so z = 0 is dark and z = 1 is free. A
    # `Functional` takes the points as 1 − z, and each detector's weights for them, which are all 1.
    # `grid` evaluates the function at every combination of the points, with an axis for each
    # detector.
    points = Functional(np.array([1.0, 0.0]), np.ones((state.detectors, 2)))
    return _from_dark_chances(state.generating.grid(points), state.detectors)


def _from_dark_chances(table: Array, modes: int) -> Array:
    """Turn a `dark_table` into the probabilities of click patterns, by inclusion and exclusion."""
    table = table.reshape((2,) * modes)
    # Along each mode's axis, (dark, free) becomes (dark, free − dark), and the latter is a click.
    # Rounding can leave an entry slightly negative, which is clipped.
    for axis in range(modes):
        table = np.diff(table, axis=axis, prepend=0)
    return table.ravel().clip(0)


# The decorator keeps BLAS to one thread if the state's matrices are of middling size. More threads
# would wait for each other at every step, which is slow on a busy machine.
@blas_threads_by_state
def click_numbers(state: State) -> Array:
    """Return the distribution of the number of clicks, for a state that `has_exact_click_numbers`.

    Its error is absolute, which is enough to judge samples. A very rare number of clicks may have
    no correct digit, so `_probabilities/click_numbers.py` computes those again.
    """
    if state.routing is None:
        tables = click_tables(state.moments)
    else:
        # `at_detectors` gives the state of the light that reaches one group of detectors.
        tables = [_routed_click_table(state.at_detectors(each)) for each in state.detector_groups]
    # An entry's number of clicks is the number of bits in its index. The clicks of independent
    # groups add up, so their distributions are convolved.
    parts = (np.bincount(np.bitwise_count(np.arange(len(t))), t) for t in tables)
    return reduce(np.convolve, parts)
