"""Sum the torontonian of a few clicks in a single compiled call, in double precision.

Going through a back end would take over ten times as long. `torontonian.py` explains the sum.

The torontonian gives the probability of a pattern of threshold detectors, by inclusion and
exclusion. A *back end* is the general machinery that runs a job on the CPU's threads or on a GPU.
numba compiles the function that is marked `kernel`.
"""

import math

from gpugbs._core.compiled.jit import kernel
from gpugbs._core.types import Array

# The scratch memory has a matrix for each of the 2^clicks subsets, so this is for few clicks only.
# The limit is chosen. Larger patterns go to a back end.
MOST_CLICKS = 7


@kernel
def torontonian(inverse: Array, b: Array, own: Array, work: Array) -> tuple[float, float]:
    """Return Σ term and Σ|term| of P(C)/p(0) = Σ_{S ⊆ C} ±exp(b_Sᵀ·W_S⁻¹·b_S)/√det W_S.

    `inverse` is W = (I + X)⁻¹, and `own` has the two quadratures of each mode in C. Each subset
    eliminates its last mode from what `work` holds for the subset without it: W bordered by b in
    the lower triangle, and in the upper corner the sign over the determinant's root.

    X = (cov − I)/2 is the state's covariance above the vacuum's, with ħ = 2, and b = W·d, where d
    is half its mean. W_S and b_S are the parts of W and b that belong to the modes in S. The sign
    is (−1)^(|C| − |S|). `work` is scratch memory, with one matrix for each subset.

    P(C) is the probability that just the modes C click, and p(0) that none does. Without its sign,
    a term is the probability that all modes outside S are dark, over p(0). That is because those
    modes, T, are dark with the chance exp(−d_Tᵀ·(I + X_T)⁻¹·d_T)/√det(I + X_T), and W_S⁻¹ is the
    Schur complement of the block I + X_T in I + X.

    `own` holds indices into `inverse` and `b`, with each mode's x and p adjacent. `work` has the
    shape 2^clicks × (size + 1) × (size + 1), where size = len(own). Σ|term| lets the caller bound
    the error.
    """
    size, clicks = len(own), len(own) // 2
    # The empty subset has nothing eliminated. Its exponent is 0, and its sign is (−1)^clicks.
    for i in range(size):
        work[0, size, i] = b[own[i]]
        for j in range(i + 1):
            work[0, i, j] = inverse[own[i], own[j]]
    work[0, size, size], work[0, 0, size], total, magnitude = 0, 1 - 2 * (clicks & 1), 0.0, 0.0
    # Bit i of `subset` says whether it holds mode i of C, and `last` is its highest bit.
    for subset in range(1 << clicks):
        rest, last = work[subset], 0
        while subset >> last + 1:
            last += 1
        # Eliminate that mode's x and then its p. The empty subset has no pivot. The step for x
        # reads the matrix of the subset without that mode, and the step for p works in place and
        # flips the sign.
        for pivot in range(2 * last, 2 * last + 2 * (subset > 0)):
            before = rest if pivot & 1 else work[subset ^ 1 << last]
            rest[0, size] = (
                before[0, size] * (1 - 2 * (pivot & 1)) / math.sqrt(before[pivot, pivot])
            )
            for i in range(pivot + 1, size + 1):
                for j in range(pivot + 1, i + 1):
                    rest[i, j] = (
                        before[i, j] - before[i, pivot] * before[j, pivot] / before[pivot, pivot]
                    )
        # The pivots multiply to det W_S, and the last diagonal entry has become −b_Sᵀ·W_S⁻¹·b_S.
        term = rest[0, size] * math.exp(-rest[size, size])
        total, magnitude = total + term, magnitude + abs(term)
    return total, magnitude
