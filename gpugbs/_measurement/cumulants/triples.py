"""Compute a state's third cumulants for all triples of distinct modes.

The triples i < j < k are listed by j, then by i, then by k. The triples around one middle mode j so
form a matrix i × k, which is called a block.
"""

from collections.abc import Callable, Iterator

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.generating import Functional
from gpugbs._states.moments import Moments
from gpugbs._states.state import State


def triples_around(modes: int) -> Iterator[tuple[slice, int, slice]]:
    """Yield, for each middle mode j, the slice of the modes before it, j, and those after it."""
    return ((slice(j), j, slice(j + 1, modes)) for j in range(1, modes - 1))


def _listed(blocks: Iterator[Array]) -> Array:
    """Flatten the blocks into one list. The empty array serves where there are no triples."""
    return np.concatenate([np.zeros(0), *(block.ravel() for block in blocks)])


def from_products(triples: Iterator[Array], pairs: Array, means: Array) -> Array:
    """Return the cumulants, given the blocks of ⟨sᵢsⱼsₖ⟩, the covariances and the means.

    For the readings s with the means μ and the covariance matrix C, which is `pairs`, a cumulant is
    ⟨sᵢsⱼsₖ⟩ − μⱼ·Cᵢₖ − μᵢ·Cⱼₖ − μₖ·Cᵢⱼ − μᵢ·μⱼ·μₖ. Below, i and k are slices.
    """
    return _listed(
        block
        - means[j] * pairs[i, k]
        - np.outer(means[i], pairs[j, k] + means[j] * means[k])
        - np.outer(pairs[i, j], means[k])
        for block, (i, j, k) in zip(triples, triples_around(len(means)), strict=True)
    )


def products_of_three(values: Array) -> Array:
    """Return values[i]·values[j]·values[k] for every triple."""
    return _listed(
        values[j] * np.outer(values[i], values[k]) for i, j, k in triples_around(len(values))
    )


def cumulants_of_counts(state: State) -> Array:
    """Return the third cumulants of the photon counts.

    For distinct detectors they equal the factorial cumulants. If the photons of the state's modes
    are routed to the detectors with the chances P, then P applies along each index of those.

    `state.routing` holds P, and its `rows` returns those of some detectors. It is None if each mode
    has a detector of its own, and is needed where a detector sees several, such as spectral modes.
    """
    block, routing, everything = _factorial_cumulants(state.moments), state.routing, slice(None)
    if routing is None:
        return _listed(block(*each) for each in triples_around(state.modes))
    # `chances` is P, as detectors × modes. Each pass takes one middle mode, applies P to the other
    # two indices, and adds the result to the detectors that this mode reaches. Triples that repeat
    # a mode count too, since two of its photons can reach different detectors.
    whole, chances = np.zeros((routing.detectors,) * 3), routing.rows(np.arange(routing.detectors))
    for mode, column in enumerate(chances.T):
        routed = chances @ block(everything, mode, everything) @ chances.T
        for detector in np.flatnonzero(column):
            whole[detector] += column[detector] * routed
    return _listed(whole[j, i, k] for i, j, k in triples_around(routing.detectors))


def _factorial_cumulants(moments: Moments) -> Callable[[slice, int, slice], Array]:
    """Return a function that gives a block of the third factorial cumulants.

    An entry is tr(Xᵢⱼ·Xⱼₖ·Xₖᵢ) + 2·(dᵢᵀ·Xᵢⱼ·Xⱼₖ·dₖ and its two rotations). Xᵢⱼ is the 2 × 2 block
    of the quadratures' covariance in excess of the vacuum's, and dᵢ holds their means.

    Factorial cumulants are those in which each factor counts a different photon. With ħ = 2, X is
    (covariance − I)/2 and d is half the mean of (x, p), as in `_states/moments.py`. An entry is
    then the coefficient of tᵢ·tⱼ·tₖ in

        log ⟨∏(1 + tᵢ)^nᵢ⟩ = −½·tr log(I − T·X) + dᵀ·T·(I − X·T)⁻¹·d,

    where the diagonal matrix T has tᵢ for both quadratures of mode i.
    """
    # `amplitude` is ⟨a⟩ of each mode. `excess` is X and `centre` is d, both with the x of all m
    # modes first and then their p.
    m = len(moments.amplitude)
    # x[:, :, i, j] is the block Xᵢⱼ. In the sums below, a, b and c choose between x and p.
    x = moments.excess.reshape(2, m, 2, m).transpose(0, 2, 1, 3)
    # reach[:, i, j] is the vector dᵢᵀ·Xᵢⱼ, from which the terms with the means are built.
    reach = np.einsum("ap,abpq->bpq", moments.centre.reshape(2, m), x)

    def block(i: slice, j: int, k: slice) -> Array:
        # `path` is Xᵢⱼ·Xⱼₖ, and the last line closes its trace with Xₖᵢ = Xᵢₖᵀ. `beats` has the
        # three terms with the means, whose middle modes are j, i and k in turn.
        path = np.einsum("abi,bck->acik", x[:, :, i, j], x[:, :, j, k])
        beats = np.einsum("bi,bk->ik", reach[:, i, j], reach[:, k, j])
        beats += np.einsum("bi,bki->ik", reach[:, j, i], reach[:, k, i])
        beats += np.einsum("bik,bk->ik", reach[:, i, k], reach[:, j, k])
        return (path * x[:, :, i, k]).sum(axis=(0, 1)) + 2 * beats

    return block


def cumulants_of_function(state: State, first: Functional, second: Functional) -> Array:
    """Return the third cumulants of a function of each count, such as a detector's reading.

    The functional `first` gives that function's mean, and `second` the mean of its square.

    A functional is a weighted sum of values of the counts' generating function (see
    `_states/generating.py`). `sets` has each block's triples of detectors, and `products` their
    mean products.

    `state.generating` evaluates such sums. Its `moments` gives the function's mean at each detector
    and the covariance matrix. Its `mean_products` gives ⟨f(nᵢ)·f(nⱼ)·f(nₖ)⟩, for the function f and
    each triple of detectors on the last axis.
    """
    means, covariance = state.generating.moments(first, second)
    modes = np.arange(state.detectors)
    sets = (
        np.broadcast_arrays(modes[i, None], j, modes[k]) for i, j, k in triples_around(len(modes))
    )
    products = (state.generating.mean_products(first, np.stack(each, axis=-1)) for each in sets)
    return from_products(products, covariance, means)
