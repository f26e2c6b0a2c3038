"""The photon-number amplitudes of one mode in the state exp(b·a†²/2 + c·a†)|0⟩.

The amplitude a_k = ⟨k|state⟩ belongs to k photons. The state is not normalised, so that a₀ = 1.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from gpugbs._core.types import Array


# The decorator leaves a plain Python function, which numba's compiled code can call too. There it
# is inlined, and it divides as numpy does, without a test for zero.
@register_jitable(forceinline=True, error_model="numpy")
def next_amplitude(
    b: Any, c: Any, previous: Any, current: Any, root: float, next_root: float
) -> Any:
    """Return a_{k+1} = (c·a_k + √k·b·a_{k−1})/√(k+1), where a₀ = 1. The roots are √k and √(k+1).

    `previous` is a_{k−1}, and `current` is a_k. The function takes numbers in compiled code, and
    arrays in Python.
    """
    inverse = 1 / next_root
    return c * inverse * current + root * inverse * b * previous


def input_amplitudes(squeezing: Array, c: Array, photons: int) -> Array:
    """Return a₀ … a_photons along a new last axis, for modes with b = `squeezing`.

    Each mode's are scaled so that the largest has the modulus 1, since they overflow for bright
    modes.

    `c` has an entry for each mode, and `squeezing` is broadcast against it. For the squeezing
    parameter r, |b| is tanh r.
    """
    values = np.ones((*c.shape, photons + 1), dtype=complex)
    log_scales, previous = np.zeros(values.shape), np.zeros_like(c)
    # values[k] is a_k divided by the largest of |a₀| … |a_k|, and log_scales[k] is the logarithm of
    # that divisor. The last line brings all entries to the final divisor.
    for k in range(photons):
        following = next_amplitude(squeezing, c, previous, values[..., k], k**0.5, (k + 1) ** 0.5)
        size = np.maximum(np.abs(following), 1)
        previous, values[..., k + 1] = values[..., k] / size, following / size
        log_scales[..., k + 1] = log_scales[..., k] + np.log(size)
    return values * np.exp(log_scales - log_scales[..., -1:])
