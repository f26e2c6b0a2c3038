"""Type aliases and choices shared by the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

COMPLEX_TYPES: dict[str, np.dtype[Any]] = {
    "double": np.dtype(np.complex128),
    "single": np.dtype(np.complex64),
}

ORDERS = ("xxpp", "xpxp")  # the orders in which a user can give the quadratures
LIGHTS = ("squeezed", "squashed", "thermal")  # the kinds of light that a source can give
