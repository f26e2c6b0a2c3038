"""The table of binomial coefficients that kernels read."""

import math

import numpy as np

from gpugbs._core.types import Array

# BINOMIAL[n, k] is C(n, k) for n < 64 and k ≤ 64, and 0 for k > n. These bounds are chosen, and
# every entry fits in an int64. The pitch is the length of a row, which CUDA code needs in order to
# index the table.
BINOMIAL_PITCH = 65
BINOMIAL = np.array([[math.comb(n, k) for k in range(BINOMIAL_PITCH)] for n in range(64)], np.int64)


def binomials() -> Array:
    """Return the table. The CUDA back end uploads a function's result once, and keeps it."""
    return BINOMIAL
