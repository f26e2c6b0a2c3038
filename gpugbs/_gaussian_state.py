"""The state that users make and hold. It checks their arguments, and wraps a `State`."""

import itertools
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpugbs import _checks
from gpugbs._errors import explains_memory_errors
from gpugbs._measurement.detectors import DETECTOR, Detector, Readout
from gpugbs._measurement.partitions import checked_tuples
from gpugbs._measurement.tuples import click_covariance, exact_cumulants
from gpugbs._states import rounding
from gpugbs._states.graphs import graph_state
from gpugbs._states.interferometers import Interferometer
from gpugbs._states.sources import Setup, Sources
from gpugbs._states.state import State
from gpugbs._types import ORDERS, Array

_ANY_SQUEEZING = 0.5  # stands in for a strength that was not stated


class GaussianState:
    """A Gaussian state of light at the detectors. Make one with a `from_…` constructor.

    >>> gpugbs.GaussianState.from_interferometer(gpugbs.haar_unitary(4, seed=1), 0.5)
    <GaussianState: ideal, 4 modes>
    """

    _state: State
    _setups: tuple[Setup, ...]  # what it was made from, if that is sources behind interferometers

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("use GaussianState.from_interferometer, from_covariance or from_graph")

    @classmethod
    def _of(cls, state: State, setups: Iterable[Setup] = ()) -> "GaussianState":
        public = object.__new__(cls)
        public._state, public._setups = state, tuple(setups)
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
        light: str = "squeezed",
        thermalisation: float = 0.0,
        indistinguishability: float = 1.0,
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
            light: "squeezed", or the classical "squashed" or "thermal" with the same mean photons
                n = sinh²r. Their |⟨aa⟩| is sinh r·cosh r, n and 0.
            thermalisation: the share of squeezed light's ⟨aa⟩ that is lost.
            indistinguishability: the Hong–Ou–Mandel visibility between any two inputs.

        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> state = gpugbs.GaussianState.from_interferometer(splitter, [1, 0], transmission=0.5)
        >>> state.mean_counts().round(4)  # a quarter of sinh²1 each
        array([0.3453, 0.3453])
        """
        transfer = _checks.matrix("matrix", matrix)
        outputs, inputs = transfer.shape
        strengths = _ANY_SQUEEZING if squeezing is None else squeezing
        sources = Sources.checked(
            inputs,
            strengths,
            two_mode=two_mode,
            light=light,
            thermalisation=thermalisation,
            indistinguishability=indistinguishability,
        )
        r, eta = sources.squeezing, _transmission(transmission, outputs)
        amplitude = 0 if displacement is None else displacement
        amplitude = _checks.one_each("displacement", amplitude, outputs, "outputs")
        with np.errstate(over="ignore"):
            _checks.brightness(np.sum(np.sinh(np.abs(r)) ** 2) + np.sum(np.abs(amplitude) ** 2))

        transfer = rounding.passive(transfer)
        setup = Setup(sources, np.sqrt(eta)[:, None] * transfer, amplitude)
        optics, routing = sources.behind(setup.transfer, amplitude)
        if squeezing is not None:
            origin = Interferometer(sources, transfer, eta, amplitude)
            return cls._of(State(optics, routing=routing, made_from=origin), [setup])
        is_lossy = len(optics.squeezing) < inputs or not optics.is_lossless
        if (
            cause := sources.imperfection
            or "displaced" * bool(amplitude.any())
            or "lossy" * is_lossy
        ):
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
            _checks.brightness((np.abs(matrix).trace() + np.sum(means**2)) / (2 * hbar))
        matrix, means = rounding.symmetric("cov", matrix, rounding.unit_of(hbar)), means.ravel()
        if order == "xpxp":
            places = np.arange(size).reshape(-1, 2).T.ravel()
            matrix, means = matrix[np.ix_(places, places)], means[places]
        return cls._of(State(rounding.physical(matrix, means, hbar)))

    @classmethod
    @explains_memory_errors
    def from_graph(
        cls,
        adjacency: Any,
        mean_photons: float | None = None,
        mean_clicks: float | None = None,
        *,
        scale: float | None = None,
        transmission: ArrayLike = 1.0,
    ) -> "GaussianState":
        """The pure state exp(c·a†·A·a†/2)|0⟩, whose amplitudes are the hafnians of subgraphs.

        Args:
            adjacency: A, any symmetric modes × modes matrix, dense or `scipy.sparse`; or a networkx
                graph, whose modes follow the order of its `nodes`.
            mean_photons: the mean total. None is enough with `photons=`.
            mean_clicks: the mean number of clicks, in place of `mean_photons`.
            scale: c itself, in place of either mean.
            transmission: the intensity that is kept, for all modes or for each. A mean is that
                before this loss.

        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> twins.mean_counts().round(9)
        array([1., 1.])
        """
        networkx = sys.modules.get("networkx")
        if networkx is not None and isinstance(adjacency, networkx.Graph):
            adjacency = networkx.to_numpy_array(adjacency, dtype=complex)
        matrix = _checks.matrix("adjacency", adjacency, square=True)
        matrix = rounding.symmetric("adjacency", matrix)
        kept = _transmission(transmission, len(matrix))
        return cls._of(
            graph_state(
                matrix, kept, mean_photons=mean_photons, mean_clicks=mean_clicks, scale=scale
            )
        )

    @classmethod
    @explains_memory_errors
    def combined(cls, states: Iterable["GaussianState"]) -> "GaussianState":
        """Independent states on the same detectors, such as spectral modes. Their counts add.

        >>> one = gpugbs.GaussianState.from_interferometer([[1]], 0.5)
        >>> gpugbs.GaussianState.combined([one, one]).mean_counts().round(4)  # 2·sinh²r
        array([0.5431])
        """
        if not isinstance(states, Iterable):
            raise ValueError(f"states must be a list of states, not {type(states).__name__}")
        states = list(states)
        inner = [state_of(each) for each in states]
        if len(widths := sorted({each.detectors for each in inner})) != 1:
            raise ValueError(
                f"states must be one or more with equally many modes, not with {widths}"
            )
        for each in inner:
            each.require_strength("combining it with others needs")
        _checks.brightness(sum(each.single_modes.mean_counts().sum() for each in inner))
        setups = [each._setups for each in states]
        return cls._of(State.combined(inner), itertools.chain(*setups) if all(setups) else ())

    @property
    def modes(self) -> int:
        """The number of modes at the detectors.

        >>> gpugbs.GaussianState.from_covariance(np.eye(6)).modes
        3
        """
        return self._state.detectors

    @explains_memory_errors
    def reduced(self, modes: ArrayLike) -> "GaussianState":
        """The state of these modes alone, in this order. Modes count from 0.

        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> twins.reduced([1])
        <GaussianState: mixed, 1 modes>
        """
        return reduced(self, _checks.distinct_modes("modes", modes, self.modes))

    @explains_memory_errors
    def mean_counts(self) -> Array:
        """⟨nᵢ⟩, the mean photon count of each mode, of shape (modes,).

        >>> state = gpugbs.GaussianState.from_interferometer([[1]], 0.5)
        >>> state.mean_counts().round(4)  # sinh²r
        array([0.2715])
        """
        return self._stated().detected_means()

    @explains_memory_errors
    def count_covariance(self) -> Array:
        """⟨nᵢnⱼ⟩ − ⟨nᵢ⟩⟨nⱼ⟩ of the photon counts, of shape (modes, modes).

        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> twins.count_covariance().round(9)
        array([[2., 2.],
               [2., 2.]])
        """
        return self._stated().detected_covariance()

    @explains_memory_errors
    def click_probabilities(self) -> Array:
        """P(nᵢ > 0), the probability that each mode clicks, of shape (modes,).

        >>> state = gpugbs.GaussianState.from_interferometer([[1]], 0.5)
        >>> state.click_probabilities().round(4)  # 1 − 1/cosh r
        array([0.1132])
        """
        return self._stated().click_probabilities()

    @explains_memory_errors
    def click_covariance(self) -> Array:
        """P(both click) − P(i clicks)·P(j clicks), of shape (modes, modes).

        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> twins.click_covariance().round(9)
        array([[0.25, 0.25],
               [0.25, 0.25]])
        """
        return click_covariance(self._stated())

    @explains_memory_errors
    def cumulants(self, modes: ArrayLike, *, detector: str | Detector = "pnr") -> Array:
        """The exact joint cumulant of the readings, for each row of `modes`.

        That is an array of tuples × order, with 1 to 5 distinct modes in a row. Order 1 is the
        mean, and order 2 the covariance. A value is good to six digits, or is refused with a
        `CapacityError`. One that is zero by interference comes out as rounding noise.

        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> twins.cumulants([[0, 1]], detector="threshold").round(9)
        array([0.25])
        """
        readout = Readout(DETECTOR.checked(detector))
        return exact_cumulants(self._stated(), readout, checked_tuples(modes, self.modes))

    @explains_memory_errors
    def quadratures(self, hbar: float = 2) -> tuple[Array, Array]:
        """The mean and the covariance of x₁ … x_m, p₁ … p_m, as `from_covariance` takes them.

        >>> mean, cov = gpugbs.GaussianState.from_interferometer([[1]], 0.5).quadratures()
        >>> cov.round(4)  # exp(∓2r)
        array([[0.3679, 0.    ],
               [0.    , 2.7183]])
        """
        hbar, state = _checks.positive("hbar", hbar), self._stated()
        if state.routing is not None:
            raise ValueError(
                "the state has internal modes, so no covariance matrix of its modes describes it"
            )
        centre, excess = state.moments.centre, state.moments.excess
        return centre * np.sqrt(2 * hbar), hbar * (excess + np.eye(2 * self.modes) / 2)

    def __repr__(self) -> str:
        kind = (
            "mixed" if not self._state.is_pure else "pure" if self._state.ideal is None else "ideal"
        )
        if self._state.routing is not None:
            kind = f"{self._state.modes} internal modes"
        return f"<GaussianState: {kind}, {self.modes} modes>"

    def _stated(self) -> State:
        self._state.require_strength("its means and covariances depend on")
        return self._state


def state_of(state: object) -> State:
    """Check a user's argument, and unwrap it for the rest of the package."""
    if not isinstance(state, GaussianState):
        raise ValueError(f"state must be a GaussianState, not {type(state).__name__}")
    return state._state


def reduced(state: GaussianState, kept: Array) -> GaussianState:
    return state._of(state._state.at_detectors(kept), (each.at(kept) for each in state._setups))


def setups_of(state: GaussianState) -> tuple[Setup, ...]:
    return state._setups


def _transmission(transmission: ArrayLike, outputs: int) -> Array:
    eta = _checks.one_each("transmission", transmission, outputs, "outputs", real=True)
    if not 0 <= eta.min() <= eta.max() <= 1:
        found = eta.min() if eta.min() < 0 else eta.max()
        raise ValueError(f"transmission must lie between 0 and 1, not {found:g}")
    return eta
