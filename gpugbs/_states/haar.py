"""Random interferometers, and random matrices on which to try the hafnian code.

`explains_memory_errors` turns a MemoryError into a CapacityError that names the function. The
functions of `checks` refuse anything but a whole number in range, or None if it is optional.
"""

import numpy as np

from gpugbs._core import checks
from gpugbs._core.errors import CapacityError, explains_memory_errors
from gpugbs._core.memory import available_memory
from gpugbs._core.types import Array
from gpugbs._core.units import format_bytes
from gpugbs._states.linalg import SMALL_SIZE, orthonormal

_BYTES_PER_ENTRY = 80  # five complex numbers: the normal one, and the copies that QR works on


@explains_memory_errors
def haar_unitary(modes: int, *, seed: int | None = None) -> Array:
    """Draw a unitary matrix from the Haar measure.

    Args:
        modes: The number of rows and of columns.
        seed: A non-negative integer. The same seed gives the same matrix, up to rounding. None
            draws a new matrix each time.

    Returns:
        A complex array of shape (modes, modes).

    Raises:
        CapacityError: If there is too little free memory for so many modes.

    Examples:
        >>> unitary = gpugbs.haar_unitary(3, seed=1)
        >>> np.allclose(unitary @ unitary.conj().T, np.eye(3))
        True
    """
    modes = checks.count("modes", modes, minimum=1)
    generator = np.random.default_rng(checks.optional_count("seed", seed))
    needed = _BYTES_PER_ENTRY * modes**2
    # A matrix of up to SMALL_SIZE = 256 rows needs about 5 MB at most, so the system is not asked
    # for its free memory.
    if modes > SMALL_SIZE and needed > (available := available_memory()):
        raise CapacityError(
            f"a unitary with {modes} modes needs {format_bytes(needed)}, and "
            f"{format_bytes(available)} is free; "
            f"about {int((available / _BYTES_PER_ENTRY) ** 0.5)} modes would fit"
        )
    # The view pairs real numbers into complex ones. Gram–Schmidt's basis of a matrix of complex
    # normal numbers has the Haar measure. `orthonormal` finds that basis as the Q of a QR
    # decomposition whose R has a positive diagonal.
    return orthonormal(generator.standard_normal((modes, 2 * modes)).view(np.complex128))


def random_symmetric(*shape: int) -> Array:
    """Return complex symmetric n × n matrices from a fixed seed, where `shape` ends with n."""
    matrices = np.random.default_rng(0).standard_normal((*shape, shape[-1], 2)) @ [1, 1j]
    return np.ascontiguousarray(matrices + matrices.swapaxes(-1, -2))
