"""The photon-number amplitudes of the input modes."""

import math

import numpy as np

from gpugbs._types import Array


def input_amplitudes(squeezing: Array, c: Array, photons: int) -> Array:
    """a₀ … a_photons along a new last axis, by a_{k+1} = (c·a_k + √k·λ·a_{k−1})/√(k+1).

    Each mode's are scaled so that the largest is 1, since they overflow for bright modes.
    """
    values = np.ones((*c.shape, photons + 1), dtype=complex)
    log_scales, previous = np.zeros(values.shape), np.zeros_like(c)
    for k in range(photons):
        following = (c * values[..., k] + math.sqrt(k) * squeezing * previous) / math.sqrt(k + 1)
        size = np.maximum(np.abs(following), 1)
        previous, values[..., k + 1] = values[..., k] / size, following / size
        log_scales[..., k + 1] = log_scales[..., k] + np.log(size)
    return values * np.exp(log_scales - log_scales[..., -1:])
