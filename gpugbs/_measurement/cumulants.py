"""A state's third cumulants over distinct modes i < j < k, listed by j, then by i, then by k."""

from collections.abc import Iterator

import numpy as np

from gpugbs._states.moments import Moments
from gpugbs._types import Array


def triples_around(modes: int) -> Iterator[tuple[slice, int, slice]]:
    """For each middle mode j: the modes before it, j, and the modes after it."""
    return ((slice(j), j, slice(j + 1, modes)) for j in range(1, modes - 1))


def _listed(blocks: Iterator[Array]) -> Array:
    return np.concatenate([np.zeros(0), *(block.ravel() for block in blocks)])


def from_products(triples: Iterator[Array], pairs: Array, means: Array) -> Array:
    """The cumulants, from ⟨sᵢsⱼsₖ⟩ around each j, the covariances and the means."""
    return _listed(
        block
        - means[j] * pairs[i, k]
        - np.outer(means[i], pairs[j, k] + means[j] * means[k])
        - np.outer(pairs[i, j], means[k])
        for block, (i, j, k) in zip(triples, triples_around(len(means)), strict=True)
    )


def products_of_three(values: Array) -> Array:
    return _listed(
        values[j] * np.outer(values[i], values[k]) for i, j, k in triples_around(len(values))
    )


def cumulants_of_counts(moments: Moments) -> Array:
    """tr(Xᵢⱼ·Xⱼₖ·Xₖᵢ) + 2·(dᵢᵀ·Xᵢⱼ·Xⱼₖ·dₖ and its two rotations), for the excess X and centre d."""
    m = len(moments.amplitude)
    x = moments.excess.reshape(2, m, 2, m).transpose(0, 2, 1, 3)
    reach = np.einsum("ap,abpq->bpq", moments.centre.reshape(2, m), x)

    def block(i: slice, j: int, k: slice) -> Array:
        path = np.einsum("abi,bck->acik", x[:, :, i, j], x[:, :, j, k])
        beats = np.einsum("bi,bk->ik", reach[:, i, j], reach[:, k, j])
        beats += np.einsum("bi,bki->ik", reach[:, j, i], reach[:, k, i])
        beats += np.einsum("bik,bk->ik", reach[:, i, k], reach[:, j, k])
        return (path * x[:, :, i, k]).sum(axis=(0, 1)) + 2 * beats

    return _listed(block(*each) for each in triples_around(m))


def cumulants_of_clicks(moments: Moments) -> Array:
    """A click is 1 − dark, so these are the cumulants of the dark modes, with the other sign."""
    modes = np.arange(len(moments.amplitude))
    sets = (
        np.broadcast_arrays(modes[i, None], j, modes[k]) for i, j, k in triples_around(len(modes))
    )
    all_dark = moments.dark_chances(np.stack(each, axis=-1) for each in sets)
    return -from_products(all_dark, moments.click_covariance(), 1 - moments.click_probabilities())
