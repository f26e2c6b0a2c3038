"""Estimate the distribution of the number of clicks, without bias and with no hafnian.

After Drummond et al. (arXiv:2102.10341). The *excess* is (cov − I)/2, where the vacuum has the
covariance I (`_states/moments.py`). The quadratures are drawn with half the excess as their
covariance, which has an imaginary root along squeezed axes. A mode is then dark with the complex
weight d = exp(−x² − p²), and the coefficients of ∏(d + (1 − d)·t) average to the distribution.

An axis with the excess ν is drawn with the variance ν/2. The coefficient of tᵏ belongs to k clicks.

That works because ⟨exp(−x²)⟩ = 1/√(1 + ν) for a normal x of the variance ν/2, even if ν < 0. So the
mean of ∏d over any modes is the probability that they are all *dark*, or without a click.

Each draw thus acts like laser light with x² + p² photons on average, which can be shared among
detectors and pixels. Imaginary parts can make |d| exceed 1, and so give the weights heavy tails.
"""

from dataclasses import dataclass

import numpy as np

from gpugbs._core.compiled.jit import kernel
from gpugbs._core.memory import require_memory
from gpugbs._core.types import Array
from gpugbs._measurement.detectors import CLICKS, Readout
from gpugbs._states.linalg import generic, orthonormal
from gpugbs._states.state import State

# A round takes at most _DRAWS_AT_ONCE draws, and fewer if an array of draws × modes would pass
# _ENTRIES_AT_ONCE. _SIDE_BY_SIDE is the number of draws that the compiled loop treats as one
# vector.
_DRAWS_AT_ONCE, _SIDE_BY_SIDE, _ENTRIES_AT_ONCE = 2048, 32, 1 << 21
# The errors are trusted if the spread of the draws rests on at least so many of them. The number is
# chosen. The variance is then itself known to about a tenth.
_LEAST_WITNESSES = 100


@dataclass(frozen=True)
class Estimate:
    """The estimated probabilities of 0, 1, 2 … clicks, with their statistical errors."""

    probabilities: Array
    covariance: Array  # of the estimate, not of one draw. It may end where the rest is zero.
    is_reliable: bool  # False if the weights have heavy tails, so that the errors mean little

    @property
    def errors(self) -> Array:
        """The standard error of each probability."""
        errors = np.sqrt(self.covariance.diagonal().clip(0))
        return np.pad(errors, (0, len(self.probabilities) - len(errors)))

    def within(self, clicks: range) -> tuple[float, float]:
        """Return the probability of these numbers of clicks together, and its standard error."""
        part = slice(clicks.start, clicks.stop)
        variance = max(self.covariance[part, part].sum(), 0)
        return float(self.probabilities[part].sum()), float(np.sqrt(variance))


@kernel
def _multiply_out(dark_re: Array, dark_im: Array, re: Array, im: Array) -> None:
    """Multiply out ∏(d + (1 − d)·t) over the modes, in sets of draws that stay in cache.

    `dark_re` and `dark_im` hold d as sets × modes × draws. `re` and `im` hold the coefficients as
    sets × powers × draws, and each mode turns c_k into c_{k−1} + d·(c_k − c_{k−1}).
    """
    for part in range(len(re)):
        for mode in range(dark_re.shape[1]):
            x, y = dark_re[part, mode], dark_im[part, mode]
            # Row 0 stays zero, and row k + 1 holds tᵏ.
            # The powers run downwards, so that c_{k−1} is still the old one.
            for power in range(min(mode + 1, re.shape[1] - 2), -1, -1):
                for lane in range(_SIDE_BY_SIDE):
                    below_re, below_im = re[part, power, lane], im[part, power, lane]
                    gap_re = re[part, power + 1, lane] - below_re
                    gap_im = im[part, power + 1, lane] - below_im
                    re[part, power + 1, lane] = below_re + x[lane] * gap_re - y[lane] * gap_im
                    im[part, power + 1, lane] = below_im + x[lane] * gap_im + y[lane] * gap_re


def _coefficients(dark: Array, most: int) -> Array:
    """Return the real parts of the coefficients of t⁰ … t^most, with a row for each draw.

    `dark` holds d, as draws × modes. The imaginary parts average to zero, and are dropped.
    """
    draws, modes = dark.shape
    # Fill up the last set of draws. Every product then starts as the polynomial 1, in row 1.
    padded = np.pad(dark, ((0, -draws % _SIDE_BY_SIDE), (0, 0)))
    sets = padded.reshape(-1, _SIDE_BY_SIDE, modes).swapaxes(1, 2)
    re, im = np.zeros((2, len(sets), most + 2, _SIDE_BY_SIDE))
    re[:, 1] = 1
    _multiply_out(np.ascontiguousarray(sets.real), np.ascontiguousarray(sets.imag), re, im)
    return re[:, 1:].swapaxes(1, 2).reshape(-1, most + 1)[:draws]


def _roots(state: State) -> tuple[Array, Array]:
    """Return what each normal number adds to the quadratures' real and imaginary parts.

    Both arrays are normal numbers × quadratures, with the quadratures x₁ … x_m, p₁ … p_m. The
    columns of `axes` are the eigenvectors of the excess, and may leave out those that hold only
    vacuum.
    """
    nu, axes, _ = state.principal_axes
    # An axis with the excess ν gets the variance ν/2, which is imaginary noise where ν < 0.
    real, imaginary = ((axes * np.sqrt(np.maximum(sign * nu, 0) / 2)).T for sign in (1, -1))
    # Any orthogonal `turn` leaves the distribution as it is. This one makes the roots independent
    # of the basis that LAPACK chose among equal values, and so makes a seed repeatable. With all
    # axes it gives the symmetric roots. With fewer, it takes the basis from a fixed random matrix,
    # `generic`, projected on the axes. `orthonormal` is Gram–Schmidt's method.
    turn = axes if len(axes) == len(nu) else orthonormal(axes.T @ generic(*axes.shape)).T
    return turn @ real, turn @ imaginary


def estimate(state: State, draws: int, seed: int | None, readout: Readout = CLICKS) -> Estimate:
    """Estimate the distribution of the number of clicks from so many draws.

    Each pixel counts as a detector. The readings must not be clipped at a largest count.

    `readout` describes the detectors: each shares its light and its mean dark count equally among
    its pixels. The default, CLICKS, has one pixel each and no dark counts.
    """
    modes, generator, pixels = state.modes, np.random.default_rng(seed), readout.pixels or 1
    most = all_pixels = state.detectors * pixels
    # With few inputs (a `subspace`) or many pixels, there may be far fewer photons than pixels. The
    # polynomial then ends where the distribution of the photon number becomes negligible.
    if (state.subspace is not None or pixels > 1) and not readout.has_dark:
        # This lists the photon number's probabilities until then, but not beyond `most`.
        most = len(state.totals.distribution(most)) - 1  # each click needs a photon
    # This allows for four square matrices of doubles, such as the covariance.
    require_memory(32 * most**2, f"the distribution of up to {most} clicks")
    # `centre` is ⟨a⟩ as its real and then its imaginary parts, and is the mean of the draws.
    (real, imaginary), centre = _roots(state), state.principal_axes.centre
    at_once = min(_DRAWS_AT_ONCE, max(_SIDE_BY_SIDE, _ENTRIES_AT_ONCE // max(modes, all_pixels)))
    # These add up the draws' coefficients, less `origin`, and their outer products. With w for a
    # draw's squared distance from `origin`, `spread` is Σw and `peaks` is Σw².
    sums, products = np.zeros(most + 1), np.zeros((most + 1, most + 1))
    spread = peaks = 0.0
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        for done in range(0, draws, at_once):
            normals = generator.standard_normal((min(at_once, draws - done), len(real)))
            squares = (centre + normals @ real + 1j * (normals @ imaginary)) ** 2
            # `light` is x² + p² of each mode, and is then collected in the detectors.
            light = squares[:, :modes] + squares[:, modes:]
            # A `routing` holds the chance that a mode's photon reaches each detector, and `applied`
            # sums with those weights. Without one, each mode has a detector of its own.
            light = light if state.routing is None else state.routing.applied(light.T).T
            # Dark counts with the mean `readout.dark` leave a pixel dark with the further chance
            # exp(−dark/pixels).
            rows = _coefficients(
                np.exp(-(light + readout.dark) / pixels).repeat(pixels, axis=1), most
            )
            if done == 0:
                origin = rows.mean(axis=0)  # so that the variance is no small difference
            rows -= origin
            sums, products = sums + rows.sum(axis=0), products + rows.T @ rows
            sizes = (rows**2).sum(axis=1)
            spread, peaks = spread + sizes.sum(), peaks + (sizes**2).sum()
        # The sample covariance is divided by `draws` once more, which gives that of the mean.
        covariance = (products - np.outer(sums, sums) / draws) / (draws * (draws - 1))
        # spread²/peaks is the effective number of draws on which the variance rests.
        is_reliable = bool(np.isfinite(peaks) and spread**2 >= _LEAST_WITNESSES * peaks)
    return Estimate(np.pad(origin + sums / draws, (0, all_pixels - most)), covariance, is_reliable)
