"""Every back end ranks the subsets of one size in colexicographic order, with this table."""

import math

import numpy as np

BINOMIAL = np.array([[math.comb(n, k) for k in range(65)] for n in range(64)], dtype=np.int64)
