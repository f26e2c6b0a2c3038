"""Type aliases and choices shared by the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# This is the complex type for each value of the option `precision`.
COMPLEX_TYPES: dict[str, np.dtype[Any]] = {
    "double": np.dtype(np.complex128),
    "single": np.dtype(np.complex64),
}

# These are the orders in which a user can give the quadratures: x₁ … xₘ, p₁ … pₘ, or else x₁, p₁,
# x₂, p₂ and so on.
ORDERS = ("xxpp", "xpxp")
# These are the kinds of light that a source can give (`_states/sources.py`). Squashed light is
# classical, with the vacuum's noise in one quadrature and more in the other.
LIGHTS = ("squeezed", "squashed", "thermal")
