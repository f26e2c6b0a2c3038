"""The table of binomial coefficients that kernels read."""

import math

import numpy as np

from gpugbs._types import Array

BINOMIAL_PITCH = 65
BINOMIAL = np.array([[math.comb(n, k) for k in range(BINOMIAL_PITCH)] for n in range(64)], np.int64)


def binomials() -> Array:
    """For a back end that keeps what a function has made."""
    return BINOMIAL
