"""The state that users make and hold. It checks their arguments, and wraps a `State`."""

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpugbs import _checks
from gpugbs._errors import CapacityError, explains_memory_errors
from gpugbs._states import rounding
from gpugbs._states.mixture import Mixture
from gpugbs._states.moments import SingleModes
from gpugbs._states.optics import Optics
from gpugbs._states.state import State
from gpugbs._types import ORDERS, Array

MAX_MEAN_PHOTONS = 1e7  # keeps every count within int32, and tanh r apart from 1
_ANY_SQUEEZING = 0.5  # stands in for a strength that was not stated
_SOURCE_SPLITTER = np.array([[1, -1], [1, 1]]) / np.sqrt(2)


class GaussianState:
    """A Gaussian state of light at the detectors. Make one with a `from_…` constructor.

    >>> gpugbs.GaussianState.from_interferometer(gpugbs.haar_unitary(4, seed=1), 0.5)
    <GaussianState: ideal, 4 modes>
    """

    _state: State

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("use GaussianState.from_interferometer, from_covariance or from_graph")

    @classmethod
    def _of(cls, state: State) -> "GaussianState":
        public = object.__new__(cls)
        public._state = state
        return public

    @classmethod
    @explains_memory_errors
    def from_interferometer(
        cls,
        matrix: ArrayLike,
        squeezing: ArrayLike | None = None,
        *,
        transmission: ArrayLike = 1.0,
        displacement: ArrayLike | None = None,
        two_mode: bool = False,
    ) -> "GaussianState":
        """Squeezed vacua sent through an interferometer.

        Args:
            matrix: outputs × inputs, with a_out = matrix·a_in. It may be rectangular or lossy.
            squeezing: one r, or one for each input; r > 0 squeezes x, and r·exp(iφ) is The
                Walrus's squeezing(r, φ). None means equal squeezing of unstated strength, which
                is enough with `photons=` if nothing is lost or displaced.
            transmission: the intensity that reaches the detectors, for all outputs or for each.
            displacement: the complex amplitude of each output, at the detectors.
            two_mode: the inputs 2j and 2j + 1 hold a two-mode squeezed state. `squeezing` is then
                one r, one for each source, or each source's twice, as (r, r) or (−r, r).

        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> state = gpugbs.GaussianState.from_interferometer(splitter, [1, 0], transmission=0.5)
        >>> state.mean_counts().round(4)  # a quarter of sinh²1 each
        array([0.3453, 0.3453])
        """
        transfer = _checks.matrix("matrix", matrix)
        outputs, inputs = transfer.shape
        strengths = _ANY_SQUEEZING if squeezing is None else squeezing
        two_mode = _checks.flag("two_mode", two_mode)
        if two_mode:
            r = _two_mode_squeezers(strengths, inputs)
        else:
            r = _checks.one_each("squeezing", strengths, inputs, "inputs (columns)")
        eta = _checks.one_each("transmission", transmission, outputs, "outputs", real=True)
        if not 0 <= eta.min() <= eta.max() <= 1:
            found = eta.min() if eta.min() < 0 else eta.max()
            raise ValueError(f"transmission must lie between 0 and 1, not {found:g}")
        amplitude = 0 if displacement is None else displacement
        amplitude = _checks.one_each("displacement", amplitude, outputs, "outputs")
        with np.errstate(over="ignore"):
            _check_brightness(np.sum(np.sinh(np.abs(r)) ** 2) + np.sum(np.abs(amplitude) ** 2))

        transfer = np.sqrt(eta)[:, None] * rounding.passive(transfer)
        if two_mode:
            transfer = (transfer.reshape(outputs, -1, 2) @ _SOURCE_SPLITTER).reshape(
                outputs, inputs
            )
        optics = Optics.of(transfer, r, amplitude)
        if squeezing is not None:
            return cls._of(State(optics))
        if amplitude.any() or len(optics.squeezing) < inputs or not optics.is_lossless:
            cause = "displaced" if amplitude.any() else "lossy"
            raise ValueError(f"squeezing must be given, because the state is {cause}")
        return cls._of(State(optics, "squeezing"))

    @classmethod
    @explains_memory_errors
    def from_covariance(
        cls, cov: ArrayLike, mean: ArrayLike | None = None, *, hbar: float = 2, order: str = "xxpp"
    ) -> "GaussianState":
        """A state by its quadratures: `cov` is 2m × 2m for m modes, and `mean` has 2m entries.

        Args:
            hbar: the vacuum is hbar/2·I. Piquasso's is hbar·I, so halve its covariance matrix.
            order: "xxpp" for x₁ … x_m, p₁ … p_m, or "xpxp" for x₁, p₁, x₂, p₂ …

        >>> gpugbs.GaussianState.from_covariance(3 * np.eye(2)).mean_counts()  # thermal light
        array([1.])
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
        matrix, means = rounding.symmetric("cov", matrix, rounding.unit_of(hbar)), means.ravel()
        if order == "xpxp":
            places = np.arange(size).reshape(-1, 2).T.ravel()
            matrix, means = matrix[np.ix_(places, places)], means[places]
        return cls._of(State(rounding.physical(matrix, means, hbar)))

    @classmethod
    @explains_memory_errors
    def from_graph(
        cls, adjacency: Any, mean_photons: float | None = None, mean_clicks: float | None = None
    ) -> "GaussianState":
        """The pure state exp(c·a†·A·a†/2)|0⟩, whose amplitudes are the hafnians of subgraphs.

        Args:
            adjacency: A, any symmetric modes × modes matrix, dense or `scipy.sparse`; or a networkx
                graph, whose modes follow the order of its `nodes`.
            mean_photons: the mean total. None is enough with `photons=`.
            mean_clicks: the mean number of clicks, in place of `mean_photons`.

        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> twins.mean_counts().round(9)
        array([1., 1.])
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
            return cls._of(State(Mixture.pure(0 * matrix, undisplaced)))
        if not matrix.any():
            raise ValueError("adjacency has no edges, so its state can hold no photons")
        shape = Mixture.pure(matrix / np.abs(matrix).max(), undisplaced)
        if mean_clicks is not None:
            mean = _photons_for_clicks(shape, mean)
        scaled = shape.tilted(np.full(len(matrix), shape.totals().tilt_for(mean)))
        return cls._of(State(scaled, "mean_photons" if stated is None else None))

    @property
    def modes(self) -> int:
        """The number of modes at the detectors.

        >>> gpugbs.GaussianState.from_covariance(np.eye(6)).modes
        3
        """
        return self._state.modes

    @explains_memory_errors
    def reduced(self, modes: ArrayLike) -> "GaussianState":
        """The state of these modes alone, in this order. Modes count from 0.

        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> twins.reduced([1])
        <GaussianState: mixed, 1 modes>
        """
        return self._of(self._state.reduced(_checks.distinct_modes("modes", modes, self.modes)))

    @explains_memory_errors
    def mean_counts(self) -> Array:
        """⟨nᵢ⟩, the mean photon count of each mode, of shape (modes,).

        >>> state = gpugbs.GaussianState.from_interferometer([[1]], 0.5)
        >>> state.mean_counts().round(4)  # sinh²r
        array([0.2715])
        """
        return self._stated().single_modes.mean_counts()

    @explains_memory_errors
    def count_covariance(self) -> Array:
        """⟨nᵢnⱼ⟩ − ⟨nᵢ⟩⟨nⱼ⟩ of the photon counts, of shape (modes, modes).

        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> twins.count_covariance().round(9)
        array([[2., 2.],
               [2., 2.]])
        """
        return self._stated().moments.count_covariance()

    @explains_memory_errors
    def click_probabilities(self) -> Array:
        """P(nᵢ > 0), the probability that each mode clicks, of shape (modes,).

        >>> state = gpugbs.GaussianState.from_interferometer([[1]], 0.5)
        >>> state.click_probabilities().round(4)  # 1 − 1/cosh r
        array([0.1132])
        """
        return self._stated().single_modes.click_probabilities()

    @explains_memory_errors
    def click_covariance(self) -> Array:
        """P(both click) − P(i clicks)·P(j clicks), of shape (modes, modes).

        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> twins.click_covariance().round(9)
        array([[0.25, 0.25],
               [0.25, 0.25]])
        """
        return self._stated().moments.click_covariance()

    def __repr__(self) -> str:
        kind = (
            "mixed" if not self._state.is_pure else "pure" if self._state.ideal is None else "ideal"
        )
        return f"<GaussianState: {kind}, {self.modes} modes>"

    def _stated(self) -> State:
        self._state.require_strength("its means and covariances depend on")
        return self._state


def state_of(state: object) -> State:
    """Check a user's argument, and unwrap it for the rest of the package."""
    if not isinstance(state, GaussianState):
        raise ValueError(f"state must be a GaussianState, not {type(state).__name__}")
    return state._state


def _two_mode_squeezers(squeezing: ArrayLike, inputs: int) -> Array:
    """A two-mode source is the squeezers −r and r behind _SOURCE_SPLITTER."""
    if inputs % 2:
        raise ValueError(f"two_mode needs an even number of inputs (columns), not {inputs}")
    if np.size(squeezing) != inputs:
        r = _checks.one_each("squeezing", squeezing, inputs // 2, "two-mode sources")
        return np.outer(r, [-1, 1]).ravel()
    first, r = _checks.one_each("squeezing", squeezing, inputs, "inputs").reshape(-1, 2).T
    if (differs := np.minimum(np.abs(first - r), np.abs(first + r)) > 1e-9 * np.abs(r)).any():
        at = 2 * int(differs.argmax())
        raise ValueError(
            f"squeezing must give each two-mode source as (r, r) or (−r, r), but its entries {at} "
            f"and {at + 1} differ in size"
        )
    return np.outer(r, [-1, 1]).ravel()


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
