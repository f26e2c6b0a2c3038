"""A Gaussian state by its first and second moments, with a = (x + ip)/2.

The *excess* X = (cov − I)/2 is the covariance above the vacuum's, and the *centre* d is half the
mean. Both are real, with ħ = 2 and the order x₁ … x_m, p₁ … p_m.

X and d hold the same information as the moments N = ⟨a†a⟩ and M = ⟨aa⟩, which are taken about the
mean, and the amplitudes ⟨a⟩. `interruptible(f, matrix)` is f(matrix), run so that Ctrl-C works.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpugbs._core.types import Array
from gpugbs._states.interruptible import interruptible
from gpugbs._states.linalg import SMALL_SIZE, components, eigh, narrow_span

# These tolerances are chosen, as margins above the rounding of doubles.
_ROUNDING = 1e-14  # a correlation this small, beside its modes' own sizes, is noise
_NOISE = 1e-13  # the rounding of any entry of N, as a share of the trace of N
_PURE = 1e-11  # the share of its light that a state may lose and still count as pure


class SingleModes(NamedTuple):
    """Each mode alone, with the moments ⟨a†a⟩ = n and ⟨aa⟩ = m about its mean."""

    n: Array
    m: Array
    amplitude: Array

    def mean_counts(self) -> Array:
        return self.n + np.abs(self.amplitude) ** 2

    def log_dark_chances(self) -> Array:
        """Return the log probability that each mode is *dark*, that is, without a photon.

        It is −dᵀ·(I + X)⁻¹·d − ln det(I + X)/2, and `widening` is det(I + X) − 1.

        For one mode, det(I + X) = (1 + n)² − |m|². With the amplitude a, the first term is −((1 +
        n)·|a|² − Re(m̄·a²))/det(I + X). The 1 is kept out of `widening` so that dim light keeps its
        digits. A physical mode has |m|² ≤ n·(n + 1), so only rounding could make it negative.
        """
        n, m, a = self
        widening = np.maximum(2 * n + (n - np.abs(m)) * (n + np.abs(m)), 0)
        offset = ((1 + n) * np.abs(a) ** 2 - (m.conj() * a**2).real) / (1 + widening)
        return -offset - np.log1p(widening) / 2

    def click_probabilities(self) -> Array:
        return -np.expm1(self.log_dark_chances())


@dataclass(frozen=True, eq=False)
class Moments:
    """The moments N = ⟨a†a⟩, M = ⟨aa⟩ and ⟨a⟩ of all modes."""

    normal: Array  # ⟨aᵢ†aⱼ⟩, about the mean
    anomalous: Array  # ⟨aᵢaⱼ⟩, about the mean
    amplitude: Array  # ⟨aᵢ⟩
    is_purified: bool = False  # whether they were made pure, so that any impurity is rounding
    # These are the moments as the user gave them, if making them pure hid a trace of true impurity
    # (see `physical` in `rounding.py`). Samplers ignore them. Probabilities use them, since that
    # trace alone makes some patterns possible, such as an odd total from squeezed vacuum.
    finer: "Moments | None" = None

    @classmethod
    def from_quadratures(cls, excess: Array, centre: Array) -> "Moments":
        """Make the moments from excess = (cov − I)/2 and centre = mean/2, with ħ = 2."""
        m = len(excess) // 2
        xx, xp, pp = excess[:m, :m], excess[:m, m:], excess[m:, m:]
        normal, anomalous = xx + pp + 1j * (xp - xp.T), xx - pp + 1j * (xp + xp.T)
        return cls(normal / 2, anomalous / 2, centre[:m] + 1j * centre[m:])

    @property
    def excess(self) -> Array:
        plus, minus = self.normal + self.anomalous, self.normal - self.anomalous
        return np.block([[plus.real, plus.imag], [plus.imag.T, minus.real]])

    @property
    def centre(self) -> Array:
        return np.concatenate([self.amplitude.real, self.amplitude.imag])

    @cached_property
    def principal_axes(self) -> tuple[Array, Array]:
        """The rising eigenvalues ν of the excess, and its eigenvectors as columns."""
        return eigh(self.excess)

    @cached_property
    def groups(self) -> list[Array]:
        """The groups of modes that are independent of each other.

        Two modes are linked if their correlation is more than rounding beside the largest entry of
        the dimmer one's row. A group is a set of modes that such links connect.
        """
        links = np.abs(self.normal) + np.abs(self.anomalous)
        sizes = links.max(axis=0)
        return components(links > _ROUNDING * np.minimum.outer(sizes, sizes))

    def reduced(self, modes: Array) -> "Moments":
        square = np.ix_(modes, modes)
        return Moments(self.normal[square], self.anomalous[square], self.amplitude[modes])

    def behind(self, matrix: Array) -> "Moments":
        """Return the moments of the modes matrix·a."""
        normal = matrix.conj() @ self.normal @ matrix.T
        return Moments(normal, matrix @ self.anomalous @ matrix.T, matrix @ self.amplitude)

    def attenuated(self, shares: Array) -> "Moments":
        """Return the moments after each mode has kept its share of the light."""
        factors = np.outer(roots := np.sqrt(shares), roots)
        return Moments(factors * self.normal, factors * self.anomalous, roots * self.amplitude)

    def single_modes(self) -> SingleModes:
        return SingleModes(self.normal.diagonal().real, self.anomalous.diagonal(), self.amplitude)

    @cached_property
    def subspace(self) -> "Subspace | None":
        """The state in the few dimensions that its light fills, if they are few.

        The columns of Nᵀ, M and ⟨a⟩ span those dimensions, and all others hold the vacuum. It is
        None for a state of up to SMALL_SIZE modes, which is quick to decompose anyway.
        `narrow_span` finds an orthonormal basis of the span, or gives None if that has more
        dimensions than a quarter of the modes.
        """
        if len(self.amplitude) <= SMALL_SIZE:
            return None
        # Both moments share one scale, since rounding in the larger is noise in the smaller.
        both = np.hstack([self.normal.T, self.anomalous])
        basis = narrow_span(both, self.amplitude[:, None])
        return None if basis is None else Subspace(basis, self.behind(basis.conj().T))

    @property
    def impurity(self) -> Array:
        """N·(N + 1) − conj M·M, which is zero just for a pure state."""
        return self.normal @ self.normal + self.normal - self.anomalous.conj() @ self.anomalous

    @property
    def is_pure(self) -> bool:
        """Whether the impurity is no more than rounding, at the scale of the brightest mode."""
        size = float(self.normal.diagonal().real.max())
        # A pure mode of n photons that loses the share ε has an impurity of about ε·n, so
        # _PURE·size allows ε = _PURE. The impurity is also a difference of terms of n², whose
        # rounding is allowed for by _PURE·size²/10. That tenth is chosen, and its term leads from
        # 10 photons on.
        if np.abs(self.impurity).max() > _PURE * size * (1 + size / 10):
            return False
        # That allowance grows as the square of a bright mode, and an impure dim mode could hide
        # behind it. From 10 photons on, N itself is therefore compared with that of the pure state.
        gap = 0 if size < 10 else np.abs(self.purified().normal - self.normal).max()
        return bool(gap <= _PURE + _NOISE * self.normal.trace().real)

    def purified(self) -> "Moments":
        """Return the pure state with the same ⟨aa⟩ and mean. Its inputs have n(n + 1) = |⟨aa⟩|²."""
        # The *inputs* are the modes in which the pure state is a product of squeezed vacua. The
        # singular values m of M are their |⟨aa⟩|, and N has the right singular vectors as its
        # eigenvectors.
        _, m, axes = interruptible(np.linalg.svd, self.anomalous)
        # n = √(¼ + m²) − ½, in a form that keeps its digits for dim light.
        normal = (axes.conj().T * (m**2 / (0.5 + np.hypot(0.5, m)))) @ axes
        return Moments(normal, self.anomalous, self.amplitude, is_purified=True)

    def pairing(self) -> Array:
        """Return B = ⟨aa⟩·(I + ⟨a†a⟩)⁻¹, which describes the state if it is pure.

        The pure state is then exp(a†·B·a†/2)|0⟩, displaced by ⟨a⟩.
        """
        widened = np.eye(len(self.normal)) + self.normal.T
        return interruptible(lambda matrix: np.linalg.solve(matrix, self.anomalous), widened).T

    def mean_counts(self) -> Array:
        return self.single_modes().mean_counts()

    def count_covariance(self) -> Array:
        return self.bunching() + np.diag(self.mean_counts())

    def bunching(self) -> Array:
        """Return the covariance of the counts, less the Poisson noise on its diagonal.

        It is |N|² + |M|² entry by entry, plus the beats between the mean field and those moments.
        """
        a = self.amplitude
        beats = np.outer(a, a).conj() * self.anomalous + np.outer(a, a.conj()) * self.normal
        fluctuations = np.abs(self.normal) ** 2 + np.abs(self.anomalous) ** 2
        return fluctuations + 2 * beats.real

    def log_dark_chances(self) -> Array:
        return self.single_modes().log_dark_chances()

    def click_probabilities(self) -> Array:
        return self.single_modes().click_probabilities()


class Subspace(NamedTuple):
    """A state as a smaller one, the core, behind an interferometer with orthonormal columns."""

    basis: Array
    core: Moments


class PrincipalAxes(NamedTuple):
    """The excess is axes·diag(ν)·axesᵀ. Axes that hold only vacuum may be left out.

    The centre has no component along those, so it lies in the span of `axes`.
    """

    nu: Array
    axes: Array
    centre: Array

    @classmethod
    def within(cls, subspace: Subspace) -> "PrincipalAxes":
        """Diagonalise the small core, and turn its axes into the quadratures of all modes.

        Multiplying the amplitudes by `basis` multiplies the quadratures (x, p) by the real matrix
        `turn`.
        """
        nu, axes = subspace.core.principal_axes
        real, imag = subspace.basis.real, subspace.basis.imag
        turn = np.block([[real, -imag], [imag, real]])
        return cls(nu, turn @ axes, turn @ subspace.core.centre)

    def tilted(self, tilt: complex) -> tuple[Array, Array]:
        """Return the excess and centre once each pattern of total n is reweighted by tiltⁿ.

        Along each axis, ν becomes tilt·ν/(1 + (1 − tilt)·ν).

        The centre's component along it is multiplied by √tilt/(1 + (1 − tilt)·ν). Both follow from
        multiplying X·(I + X)⁻¹ by the tilt, and (I + X)⁻¹·d by its root. For those two give the
        quadratic and the linear term of ln ⟨β|ρ|β⟩ + |β|² in a coherent state's amplitudes β, and
        the reweighting multiplies β by √tilt there. A complex tilt gives no physical state, and
        serves contour integrals over the total.
        """
        (nu, axes, centre), damping = self, 1 / (1 + (1 - tilt) * self.nu)
        centre = axes @ (np.emath.sqrt(tilt) * damping * (axes.T @ centre))
        return (axes * (tilt * nu * damping)) @ axes.T, centre
