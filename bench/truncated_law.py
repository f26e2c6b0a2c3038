"""Compute the distribution that `mps` draws from, for a pure state small enough to list."""

import numpy as np

import gpugbs
from gpugbs._backends.select import cpu_backend
from gpugbs._backends.tasks.mps import Site
from gpugbs._gaussian_state import state_of
from gpugbs._methods.mps.prepared import prepared


def _dense(site: Site, levels: int) -> np.ndarray:
    """Return a site's tensor as a full array T[α, i, β], for i photons and the bonds α and β.

    A site stores it in two blocks, one for each parity of the left bond's photons.
    """
    blocks = [np.empty(shape, complex) for shape in site.shapes]
    cpu_backend().fill_tensor(site, blocks, 0)
    tensor = np.zeros((sum(site.left.sizes), max(levels, len(site.widths)), sum(site.right.sizes)))
    tensor = tensor + 0j
    for (level, parity), width in np.ndenumerate(site.widths):
        block, start = (level + parity) % 2, site.starts[level, parity]
        rows = slice(site.left.evens, None) if block else slice(site.left.evens)
        first = parity * site.right.evens
        tensor[rows, level, first : first + width] = blocks[block][start : start + width].T
    return tensor


def truncated_law(state: gpugbs.GaussianState, bond: int, most: int) -> tuple[np.ndarray, ...]:
    """Return the patterns of up to `most` photons, and the chance that `mps` draws each.

    The state must have no displacement.
    """
    patterns, chances, vectors, emptied = np.zeros((1, 0), int), np.ones(1), np.ones((1, 1)), 0.0
    for site in prepared(state_of(state)).sites(bond, threads=1, room=1 << 32):
        theta = np.tensordot(vectors, _dense(site, most + 1), 1)
        weights = (np.abs(theta) ** 2).sum(axis=2)
        traces, totals = weights.sum(axis=1), patterns.sum(axis=1)[:, None]
        emptied += chances[traces == 0].sum()
        rows, counts = np.nonzero((weights > 0) & (totals + np.arange(weights.shape[1]) <= most))
        patterns = np.column_stack([patterns[rows], counts])
        chances = chances[rows] * weights[rows, counts] / traces[rows]
        vectors = theta[rows, counts] / np.sqrt(weights[rows, counts])[:, None]
    return patterns, chances / (1 - emptied)


def variation_distance(state: gpugbs.GaussianState, bond: int, most: int) -> float:
    """Return the variation distance between `mps` and the exact distribution.

    The result is too large by at most the chance of more than `most` photons.
    """
    patterns, chances = truncated_law(state, bond, most)
    return 1 - float(np.minimum(chances, gpugbs.probability(state, patterns, device="cpu")).sum())
