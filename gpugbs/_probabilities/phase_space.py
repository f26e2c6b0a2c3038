"""Estimate the distribution of the number of clicks, without bias and with no hafnian.

After Drummond et al. (arXiv:2102.10341). The quadratures are drawn with the covariance of the
excess, which has an imaginary root along squeezed axes. A mode is then dark with the complex weight
d = exp(−x² − p²), and the coefficients of ∏(d + (1 − d)·t) average to the distribution.
"""

from dataclasses import dataclass

import numpy as np

from gpugbs._compiled.jit import kernel
from gpugbs._states.moments import Moments
from gpugbs._types import Array

_DRAWS_AT_ONCE, _SIDE_BY_SIDE = 2048, 32
# The errors are trusted if the spread of the draws rests on at least so many of them.
_LEAST_WITNESSES = 100


@dataclass(frozen=True)
class Estimate:
    probabilities: Array
    covariance: Array  # of the estimate, not of one draw
    is_reliable: bool  # False if the weights have heavy tails, so that the errors mean little

    @property
    def errors(self) -> Array:
        return np.sqrt(self.covariance.diagonal().clip(0))

    def within(self, clicks: range) -> tuple[float, float]:
        """The probability of these numbers of clicks together, and its standard error."""
        part = slice(clicks.start, clicks.stop)
        variance = max(self.covariance[part, part].sum(), 0)
        return float(self.probabilities[part].sum()), float(np.sqrt(variance))


@kernel
def _multiply_out(dark_re: Array, dark_im: Array, re: Array, im: Array) -> None:
    """modes × draws to coefficients × draws, in sets of draws that stay in cache."""
    for part in range(len(re)):
        for mode in range(dark_re.shape[1]):
            x, y = dark_re[part, mode], dark_im[part, mode]
            for power in range(mode + 1, -1, -1):  # row 0 stays zero, and row k + 1 holds tᵏ
                for lane in range(_SIDE_BY_SIDE):
                    below_re, below_im = re[part, power, lane], im[part, power, lane]
                    gap_re = re[part, power + 1, lane] - below_re
                    gap_im = im[part, power + 1, lane] - below_im
                    re[part, power + 1, lane] = below_re + x[lane] * gap_re - y[lane] * gap_im
                    im[part, power + 1, lane] = below_im + x[lane] * gap_im + y[lane] * gap_re


def _coefficients(dark: Array) -> Array:
    """The real parts, as draws × (modes + 1)."""
    draws, modes = dark.shape
    padded = np.pad(dark, ((0, -draws % _SIDE_BY_SIDE), (0, 0)))
    sets = padded.reshape(-1, _SIDE_BY_SIDE, modes).swapaxes(1, 2)
    re, im = np.zeros((2, len(sets), modes + 2, _SIDE_BY_SIDE))
    re[:, 1] = 1
    _multiply_out(np.ascontiguousarray(sets.real), np.ascontiguousarray(sets.imag), re, im)
    return re[:, 1:].swapaxes(1, 2).reshape(-1, modes + 1)[:draws]


def estimate(moments: Moments, draws: int, seed: int | None) -> Estimate:
    modes, generator = len(moments.amplitude), np.random.default_rng(seed)
    nu, axes = moments.principal_axes
    # Symmetric roots do not depend on the basis that LAPACK chose among equal values.
    real, imaginary = ((axes * np.sqrt(np.maximum(sign * nu, 0) / 2)) @ axes.T for sign in (1, -1))
    sums, products = np.zeros(modes + 1), np.zeros((modes + 1, modes + 1))
    spread = peaks = 0.0
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        for done in range(0, draws, _DRAWS_AT_ONCE):
            normals = generator.standard_normal((min(_DRAWS_AT_ONCE, draws - done), 2 * modes))
            squares = (moments.centre + normals @ real + 1j * (normals @ imaginary)) ** 2
            rows = _coefficients(np.exp(-squares[:, :modes] - squares[:, modes:]))
            if done == 0:
                origin = rows.mean(axis=0)  # so that the variance is no small difference
            rows -= origin
            sums, products = sums + rows.sum(axis=0), products + rows.T @ rows
            sizes = (rows**2).sum(axis=1)
            spread, peaks = spread + sizes.sum(), peaks + (sizes**2).sum()
        covariance = (products - np.outer(sums, sums) / draws) / (draws * (draws - 1))
        is_reliable = bool(np.isfinite(peaks) and spread**2 >= _LEAST_WITNESSES * peaks)
    return Estimate(origin + sums / draws, covariance, is_reliable)
