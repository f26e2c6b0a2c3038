"""Make shallow circuits and heralded sources, for the benchmarks and the tests."""

import numpy as np

import gpugbs


def brickwork(modes: int, layers: int, seed: int = 1) -> np.ndarray:
    """Return the matrix of some layers of random beam splitters between neighbouring modes."""
    matrix = np.eye(modes, dtype=complex)
    for layer in range(layers):
        for first in range(layer % 2, modes - 1, 2):
            splitter = gpugbs.haar_unitary(2, seed=(seed * layers + layer) * modes + first)
            matrix[first : first + 2] = splitter @ matrix[first : first + 2]
    return matrix


def heralded_sources(sources: int, modes: int, r: float, **options: object) -> gpugbs.GaussianState:
    """Return the state of twin beams, of which one beam heralds the other.

    The first beam of each source goes to a detector of its own, and these are the first modes of
    the state. The second beams enter a Haar interferometer with `modes` modes.
    """
    matrix = np.zeros((sources + modes, 2 * sources), dtype=complex)
    matrix[:sources, ::2] = np.eye(sources)
    matrix[sources:, 1::2] = gpugbs.haar_unitary(modes, seed=1)[:, :sources]
    return gpugbs.GaussianState.from_interferometer(matrix, r, two_mode=True, **options)
