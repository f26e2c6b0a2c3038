"""The chance that one detector is dark, with the digits that a dim detector's clicks need.

With the excess X and the centre d of the light that reaches the detector, that chance is
D = exp(−dᵀ·(I + X)⁻¹·d)/√det(I + X). Subtracting it from 1 would leave an absolute error of 10⁻¹⁶,
so this module computes log D.

A detector is *dark* if it gets no photon. X = (cov − I)/2 is the covariance of the quadratures
above the vacuum's, and d is half their mean, with ħ = 2 (see `moments.py`). One detector may
receive light from several *internal* modes, which it cannot tell apart, as `routing.py` describes.
"""

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.moments import Moments


def log_dark_chance(moments: Moments, shares: Array) -> float:
    """Return log D of a detector that gets these shares of the photons of the internal modes.

    `moments` describes all internal modes, and `shares` has a number from 0 to 1 for each. Along
    the eigenvectors of X, whose eigenvalues are ν, log D is −Σ ln(1 + ν)/2 − Σ d²/(1 + ν).
    """
    reaching = np.flatnonzero(shares)
    # `reduced` keeps only these modes, and `attenuated` leaves each its share of its light.
    # `principal_axes` has the eigenvalues of X, and its eigenvectors as columns.
    light = moments.reduced(reaching).attenuated(shares[reaching])
    values, axes = light.principal_axes
    # The eigenvalues of dim squeezed light nearly cancel, so their sum is taken from the photons.
    # `rest` is ν − ln(1 + ν) for each eigenvalue ν, from its series where the two would cancel.
    # At |ν| = 10⁻⁴, the three terms of the series and the subtraction both keep about 12 digits.
    series = values**2 * (1 / 2 - values / 3 + values**2 / 4)
    rest = np.where(np.abs(values) < 1e-4, series, values - np.log1p(values))
    exponent = np.sum((light.centre @ axes) ** 2 / (1 + values))
    # −Σ ln(1 + ν)/2 = Σ rest/2 − Σ ν/2. The last sum is tr X/2, which equals the trace of `normal`,
    # the matrix ⟨a†a⟩ about the mean.
    return float(rest.sum() / 2 - light.normal.trace().real - exponent)
