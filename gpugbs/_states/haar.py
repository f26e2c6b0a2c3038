"""Random interferometers, and random matrices to try kernels on."""

import numpy as np

from gpugbs import _checks
from gpugbs._errors import CapacityError, explains_memory_errors
from gpugbs._memory import available_memory
from gpugbs._states.linalg import SMALL_SIZE, orthonormal
from gpugbs._types import Array
from gpugbs._units import format_bytes

_BYTES_PER_ENTRY = 80  # the normal numbers, and the copies that QR works on


@explains_memory_errors
def haar_unitary(modes: int, *, seed: int | None = None) -> Array:
    """A Haar-random modes × modes unitary. The same seed gives the same matrix, up to rounding.

    >>> unitary = gpugbs.haar_unitary(3, seed=1)
    >>> np.allclose(unitary @ unitary.conj().T, np.eye(3))
    True
    """
    modes = _checks.count("modes", modes, minimum=1)
    generator = np.random.default_rng(_checks.optional_count("seed", seed))
    needed = _BYTES_PER_ENTRY * modes**2
    if modes > SMALL_SIZE and needed > (available := available_memory()):
        raise CapacityError(
            f"a unitary with {modes} modes needs {format_bytes(needed)}, and "
            f"{format_bytes(available)} is free; "
            f"about {int((available / _BYTES_PER_ENTRY) ** 0.5)} modes would fit"
        )
    return orthonormal(generator.standard_normal((modes, 2 * modes)).view(np.complex128))


def random_symmetric(*shape: int) -> Array:
    """Complex normal matrices with a fixed seed. `shape` ends with n, and the result with n × n."""
    matrices = np.random.default_rng(0).standard_normal((*shape, shape[-1], 2)) @ [1, 1j]
    return np.ascontiguousarray(matrices + matrices.swapaxes(-1, -2))
