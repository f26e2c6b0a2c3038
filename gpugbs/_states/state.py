"""A Gaussian state. It is given by its `Optics`, its `Moments`, its `Parts` or a pure `Mixture`.

The rest of the package reads the members that start with an underscore. Each is computed once.
"""

import sys
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpugbs import _checks
from gpugbs._errors import CapacityError
from gpugbs._states import rounding
from gpugbs._states.amplifiers import Amplifiers
from gpugbs._states.mixture import Mixture
from gpugbs._states.moments import Moments, SingleModes
from gpugbs._states.optics import Optics
from gpugbs._states.parts import Part, Parts
from gpugbs._states.totals import Totals
from gpugbs._types import ORDERS, Array

MAX_MEAN_PHOTONS = 1e7  # keeps every count within int32, and tanh r apart from 1
_ANY_SQUEEZING = 0.5  # stands in for a strength that was not stated


class GaussianState:
    """A Gaussian state of light at the detectors. Make one with a `from_…` constructor."""

    _given: Optics | Moments | Parts | Mixture
    # The argument that was left out, if only the state's shape is known. The state then has an
    # arbitrary strength, which drops out of any question about a fixed total.
    _unstated: str | None

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("use GaussianState.from_interferometer, from_covariance or from_graph")

    @classmethod
    def _of(
        cls, given: Optics | Moments | Parts | Mixture, unstated: str | None = None
    ) -> "GaussianState":
        state = object.__new__(cls)
        state._given, state._unstated = given, unstated
        return state

    @classmethod
    def from_interferometer(
        cls,
        matrix: ArrayLike,
        squeezing: ArrayLike | None = None,
        *,
        transmission: ArrayLike = 1.0,
        displacement: ArrayLike | None = None,
    ) -> "GaussianState":
        """Squeezed vacua sent through an interferometer.

        Args:
            matrix: outputs × inputs, with a_out = matrix·a_in. It may be rectangular or lossy.
            squeezing: one r, or one for each input; r > 0 squeezes x, and r·exp(iφ) is The
                Walrus's squeezing(r, φ). None means equal squeezing of unstated strength, which
                is enough with `photons=` if nothing is lost or displaced.
            transmission: the intensity that reaches the detectors, for all outputs or for each.
            displacement: the complex amplitude of each output, at the detectors.
        """
        transfer = _checks.matrix("matrix", matrix)
        outputs, inputs = transfer.shape
        strengths = _ANY_SQUEEZING if squeezing is None else squeezing
        r = _checks.one_each("squeezing", strengths, inputs, "inputs (columns)")
        eta = _checks.one_each("transmission", transmission, outputs, "outputs", real=True)
        if not 0 <= eta.min() <= eta.max() <= 1:
            found = eta.min() if eta.min() < 0 else eta.max()
            raise ValueError(f"transmission must lie between 0 and 1, not {found:g}")
        amplitude = 0 if displacement is None else displacement
        amplitude = _checks.one_each("displacement", amplitude, outputs, "outputs")
        with np.errstate(over="ignore"):
            _check_brightness(np.sum(np.sinh(np.abs(r)) ** 2) + np.sum(np.abs(amplitude) ** 2))

        optics = Optics.of(np.sqrt(eta)[:, None] * rounding.passive(transfer), r, amplitude)
        if squeezing is not None:
            return cls._of(optics)
        if amplitude.any() or len(optics.squeezing) < inputs or not optics.is_lossless:
            cause = "displaced" if amplitude.any() else "lossy"
            raise ValueError(f"squeezing must be given, because the state is {cause}")
        return cls._of(optics, "squeezing")

    @classmethod
    def from_covariance(
        cls, cov: ArrayLike, mean: ArrayLike | None = None, *, hbar: float = 2, order: str = "xxpp"
    ) -> "GaussianState":
        """A state by its quadratures.

        Args:
            hbar: the vacuum is hbar/2·I. Piquasso's is hbar·I, so halve its covariance matrix.
            order: "xxpp" for x₁ … x_m, p₁ … p_m, or "xpxp" for x₁, p₁, x₂, p₂ …
        """
        _checks.choice("order", order, ORDERS)
        hbar = _checks.positive("hbar", hbar)
        matrix = _checks.matrix("cov", cov, real=True, square=True)
        size = len(matrix)
        if size % 2:
            raise ValueError(f"cov must be 2m × 2m for m modes, not {size} × {size}")
        means = np.zeros(size) if mean is None else _checks.finite("mean", mean, real=True)
        if np.squeeze(means).shape != (size,):
            raise ValueError(f"mean must have {size} entries, like cov, not shape {means.shape}")
        with np.errstate(over="ignore"):
            _check_brightness((np.abs(matrix).trace() + np.sum(means**2)) / (2 * hbar))
        matrix, means = rounding.symmetric("cov", matrix), means.ravel()
        if order == "xpxp":
            places = np.arange(size).reshape(-1, 2).T.ravel()
            matrix, means = matrix[np.ix_(places, places)], means[places]
        return cls._of(rounding.physical(matrix, means, hbar))

    @classmethod
    def from_graph(
        cls, adjacency: Any, mean_photons: float | None = None, mean_clicks: float | None = None
    ) -> "GaussianState":
        """The pure state whose amplitudes are the hafnians of a graph's subgraphs.

        Args:
            adjacency: any symmetric matrix, dense or `scipy.sparse`, or a networkx graph, whose
                modes follow the order of its `nodes`.
            mean_photons: the mean total. None is enough with `photons=`.
            mean_clicks: the mean number of clicks, in place of `mean_photons`.
        """
        networkx = sys.modules.get("networkx")
        if networkx is not None and isinstance(adjacency, networkx.Graph):
            adjacency = networkx.to_numpy_array(adjacency, dtype=complex)
        matrix = _checks.matrix("adjacency", adjacency, square=True)
        matrix = rounding.symmetric("adjacency", matrix)
        if mean_photons is not None and mean_clicks is not None:
            raise ValueError("mean_photons and mean_clicks both set the strength; give one")
        name, stated = (
            ("mean_photons", mean_photons) if mean_clicks is None else ("mean_clicks", mean_clicks)
        )
        mean = _checks.positive(name, 1.0 if stated is None else stated, or_zero=True)
        _check_brightness(mean)
        undisplaced = np.zeros(len(matrix), dtype=complex)
        if mean == 0:
            return cls._of(Mixture.pure(0 * matrix, undisplaced))
        if not matrix.any():
            raise ValueError("adjacency has no edges, so its state can hold no photons")
        shape = Mixture.pure(matrix / np.abs(matrix).max(), undisplaced)
        if mean_clicks is not None:
            mean = _photons_for_clicks(shape, mean)
        scaled = shape.tilted(np.full(len(matrix), shape.totals().tilt_for(mean)))
        return cls._of(scaled, "mean_photons" if stated is None else None)

    @property
    def modes(self) -> int:
        """The number of modes at the detectors."""
        given = self._given
        if isinstance(given, Parts):
            return given.modes
        return len(given.loops if isinstance(given, Mixture) else given.amplitude)

    def reduced(self, modes: ArrayLike) -> "GaussianState":
        """The state of these modes alone, in this order. Modes count from 0."""
        kept, given = _checks.distinct_modes("modes", modes, self.modes), self._given
        if len(kept) < self.modes:
            self._require_strength("the state of some of its modes depends on")
        elif isinstance(given, Mixture):  # a graph's state, which keeps its exact zeros
            pairing = given.pairing[np.ix_(kept, kept)]
            return self._of(Mixture.pure(pairing, given.loops), self._unstated)
        return self._of(self._linear_form.reduced(kept), self._unstated)

    def mean_counts(self) -> Array:
        """The mean photon count of each mode."""
        return self._stated()._linear_form.single_modes().mean_counts()

    def count_covariance(self) -> Array:
        """The modes × modes covariance of the photon counts."""
        return self._stated()._moments.count_covariance()

    def click_probabilities(self) -> Array:
        """The probability that each mode holds at least one photon."""
        return self._stated()._linear_form.single_modes().click_probabilities()

    def click_covariance(self) -> Array:
        """The modes × modes covariance of the clicks of threshold detectors."""
        return self._stated()._moments.click_covariance()

    def __repr__(self) -> str:
        kind = "mixed" if not self._is_pure else "pure" if self._ideal is None else "ideal"
        return f"<GaussianState: {kind}, {self.modes} modes>"

    @cached_property
    def _moments(self) -> Moments:
        return self._given if isinstance(self._given, Moments) else self._given.moments()

    @property
    def _linear_form(self) -> Optics | Moments:
        """The smallest form from which the moments of any modes follow."""
        return self._given if isinstance(self._given, Optics) else self._moments

    @cached_property
    def _parts(self) -> Parts:
        given = self._given
        if isinstance(given, Mixture):
            return Parts(self.modes, [Part(np.arange(self.modes), given)])
        if isinstance(given, Moments):
            return Parts.of(given)
        return given.parts() if isinstance(given, Optics) else given

    @cached_property
    def _mixture(self) -> Mixture:
        return self._parts.mixture()

    @cached_property
    def _totals(self) -> Totals:
        return self._parts.totals()

    @cached_property
    def _before_amplifiers(self) -> "tuple[Amplifiers, GaussianState | None]":
        amplifiers, inner = self._parts.before_amplifiers()
        return amplifiers, self._of(inner) if amplifiers else None

    @property
    def _amplifiers(self) -> Amplifiers:
        return self._before_amplifiers[0]

    @property
    def _inner(self) -> "GaussianState":
        """The state that the amplifiers turn into this one."""
        return self._before_amplifiers[1] or self

    @property
    def _is_pure(self) -> bool:
        return self._parts.is_pure

    @property
    def _is_narrow(self) -> bool:
        """Whether its light fills only a small share of its modes' dimensions."""
        return 8 * self._totals.q.shape[1] < self.modes

    @property
    def _holds_pairs_only(self) -> bool:
        return self._is_pure and not self._mixture.has_loops

    @property
    def _ideal(self) -> float | None:
        """λ, if the state is ideal. Telling so decomposes no mixed state."""
        return self._mixture.ideal if self._is_pure else None

    def _require_strength(self, purpose: str) -> None:
        if self._unstated is not None:
            raise ValueError(f"the state was made without {self._unstated}, which {purpose}")

    def _stated(self) -> "GaussianState":
        self._require_strength("its means and covariances depend on")
        return self


def check_state(state: object) -> None:
    if not isinstance(state, GaussianState):
        raise ValueError(f"state must be a GaussianState, not {type(state).__name__}")


def _photons_for_clicks(shape: Mixture, clicks: float) -> float:
    """The mean total at which an undisplaced pure state of this shape has so many clicks."""
    from scipy.optimize import brentq

    (values, unitary), totals = shape.takagi, shape.totals()
    shares, squares = np.abs(unitary) ** 2, unitary**2

    def surplus(log_photons: float) -> float:
        scaled = totals.tilt_for(np.exp(log_photons)) * values
        gains = scaled / (1 - scaled**2)
        each = SingleModes(shares @ (scaled * gains), squares @ gains, shape.loops)
        return float(each.click_probabilities().sum()) - clicks

    brightest = np.log(MAX_MEAN_PHOTONS)
    if (margin := surplus(brightest)) <= 0:
        raise ValueError(
            f"mean_clicks must be below {clicks + margin:.6g} for this graph, not {clicks:g}"
        )
    return float(np.exp(brentq(surplus, np.log(clicks / 2), brightest, xtol=1e-13)))


def _check_brightness(mean_photons: float) -> None:
    if mean_photons > MAX_MEAN_PHOTONS:
        raise CapacityError(
            f"the state has {mean_photons:.3g} photons on average, "
            f"and the limit is {MAX_MEAN_PHOTONS:.0e}"
        )
