"""The public `GaussianState`, which checks a user's arguments and wraps an internal `State`.

`State`, in `_states/state.py`, does the computing. The functions of `checks` return an argument in
a clean form or refuse it, and `checks.brightness` refuses a state with too many photons. Those of
`rounding` repair a matrix that is invalid only by its rounded decimals. `explains_memory_errors`
turns a failed allocation into an error that says what happened. `named` gives an argument's name as
the user knows it, which on the command line is its flag.

`Sources` holds the squeezers and their imperfections. A `Setup` adds the interferometer, the
transmission and the displacement. Its `transfer` is the matrix with the transmission folded in, and
its `arguments()` are those of `from_interferometer` that make it again. A `Recipe` holds a
constructor's kind, its arguments, and the recipes of any states that it started from.

A detector may see several *internal* modes, such as colours. A `State` counts those in `modes`, and
the user's modes in `detectors`. Its `routing` says which detectors each internal mode reaches, and
is None if each has one to itself. `require_strength` refuses a state of unstated strength, and its
argument ends the message.
"""

import itertools
import os
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpugbs._core import checks
from gpugbs._core.errors import explains_memory_errors
from gpugbs._core.names import named
from gpugbs._core.types import ORDERS, Array
from gpugbs._files import saved_state
from gpugbs._files.saved_state import Recipe
from gpugbs._measurement.cumulants.partitions import checked_tuples
from gpugbs._measurement.cumulants.tuples import click_covariance, exact_cumulants
from gpugbs._measurement.detectors import DETECTOR, Detector, Readout
from gpugbs._states import rounding
from gpugbs._states.graphs import graph_state
from gpugbs._states.interferometers import Interferometer
from gpugbs._states.sources import Setup, Sources, within_0_and_1
from gpugbs._states.state import State

# This r stands in for a strength that was not stated. Its value is arbitrary, since such a state
# answers only questions in which the strength drops out.
_ANY_SQUEEZING = 0.5


class GaussianState:
    """A Gaussian state of light at the detectors.

    Make one with `from_interferometer`, `from_covariance`, `from_graph`, `combined` or `load`.

    An input that is invalid only by rounding to four decimals or more is moved to a valid one close
    by, with a warning that gives the distance. A rounded unitary counts as unitary, and a rounded
    pure covariance as pure. Anything further off is a `ValueError`.

    Equal squeezers with `squeezing=None`, and a lossless graph with no mean or scale, leave the
    state's strength unstated. That is enough for `sample` with `photons=` and for `probability`
    with `given_total=True`. Both fix the total number of photons. The strength scales all patterns
    of one total alike, so it drops out. Whatever depends on the strength raises a `ValueError`.

    Imperfect sources, made with `light`, `thermalisation`, `indistinguishability` or `combined`,
    work under every condition on the shots, such as `photons=`, and in `probability` and in
    `validate`. The exact methods stay exact with them.

    Light from k inputs in many more modes fills only k superpositions of them. It is treated in
    those k dimensions, however the state was given. No function then takes time that is cubic in
    the modes.

    Examples:
        >>> gpugbs.GaussianState.from_interferometer(gpugbs.haar_unitary(4, seed=1), 0.5)
        <GaussianState: ideal, 4 modes>
    """

    _state: State
    _recipe: Recipe  # the arguments that made it, which `save` writes
    _setups: tuple[Setup, ...]  # what it was made from, if that is sources behind interferometers

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("use GaussianState.from_interferometer, from_covariance or from_graph")

    @classmethod
    def _of(cls, state: State, recipe: Recipe, setups: Iterable[Setup] = ()) -> "GaussianState":
        """Wrap an internal state. This bypasses `__init__`, which only tells users what to call."""
        public = object.__new__(cls)
        public._state, public._recipe, public._setups = state, recipe, tuple(setups)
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
        thermalisation: ArrayLike = 0.0,
        indistinguishability: float = 1.0,
    ) -> "GaussianState":
        """Make the state of squeezed vacua that are sent through an interferometer.

        A matrix counts as lossless if it is unitary up to 10⁻¹⁴, or up to errors of both signs
        below 10⁻¹¹. Those must be rounding, since a loss only lowers the singular values. A
        correlation between two modes counts as none if it is below 10⁻¹⁴ of the light in both of
        them. A loss of ε inside the matrix is known only to 10⁻¹⁶/ε of itself, whereas
        `transmission` keeps all its digits.

        A two-mode source is the squeezers −r and r behind a balanced beam splitter, and another
        kind of `light` takes the place of both. Partly distinguishable sources put a share of their
        light into a common internal mode, such as one colour, and the rest into a mode of their
        own. A displacement is in the common mode.

        Args:
            matrix: The transfer matrix, outputs × inputs, with a_out = matrix·a_in. It may be
                rectangular or lossy, with singular values up to 1.
            squeezing: One r, or one for each input. A positive r squeezes x, and a complex
                r·exp(iφ) is The Walrus's `squeezing(r, φ)`. None means equal squeezing of unstated
                strength, which is enough for `photons=` and `given_total=True` if nothing is lost
                or displaced.
            transmission: The share of the intensity that reaches the detectors, as one number or
                one for each output.
            displacement: The complex amplitude at the detectors, as one number or one for each
                output.
            two_mode: If true, the inputs 2j and 2j + 1 hold The Walrus's
                `two_mode_squeezing(r, 0)`. `squeezing` is then one r, one for each source, or each
                source's twice, as (r, r) or (−r, r).
            light: "squeezed", or the classical "squashed" or "thermal" with the same mean photon
                number n = sinh²r. Their |⟨aa⟩| is sinh r·cosh r, n and 0.
            thermalisation: The share of squeezed light's ⟨aa⟩ that is lost, as one number or one
                for each source.
            indistinguishability: The Hong–Ou–Mandel visibility between any two inputs.

        Returns:
            The state, with one mode for each output.

        Raises:
            ValueError: If the matrix amplifies, an argument has the wrong shape or range, or
                `squeezing` is None for a state that is lossy, displaced or has imperfect sources.

        Examples:
            >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
            >>> state = gpugbs.GaussianState.from_interferometer(splitter, [1, 0], transmission=0.5)
            >>> state.mean_counts().round(4)  # a quarter of sinh²1 each
            array([0.3453, 0.3453])
        """
        transfer = checks.matrix("matrix", matrix)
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
        amplitude = checks.one_each("displacement", amplitude, outputs, "outputs")
        with np.errstate(over="ignore"):
            # This bounds the mean photon number. An overflow gives infinity, which is refused too.
            checks.brightness(np.sum(np.sinh(np.abs(r)) ** 2) + np.sum(np.abs(amplitude) ** 2))

        # `passive` refuses a matrix that amplifies, and makes a rounded lossless one exactly so.
        setup = Setup(sources, rounding.passive(transfer), eta, amplitude)
        # `optics` holds the squeezers and their columns. `routing` is None unless the sources are
        # partly distinguishable, when it takes their further modes to the detectors.
        # `Interferometer` records the lost light apart from the rest. A small loss is then not the
        # difference of large moments, so probabilities that rest on it keep their digits.
        optics, routing = sources.behind(setup.transfer, amplitude)
        if squeezing is not None:
            state = State(optics, routing=routing, made_from=Interferometer(setup))
            return cls._of(state, Recipe("interferometer", setup.arguments()), [setup])
        # No strength was stated. It drops out at a fixed total only for pure, identical squeezers
        # without loss or displacement. `optics` leaves out an input whose light is all lost.
        is_lossy = len(optics.squeezing) < inputs or not optics.is_lossless
        # `imperfection` is a word such as "thermalised", or is empty for perfect sources.
        cause = sources.imperfection
        if not cause and amplitude.any():
            cause = "displaced"
        if not cause and is_lossy:
            cause = "lossy"
        if cause:
            raise ValueError(f"{named('squeezing')} must be given, because the state is {cause}")
        recipe = Recipe("interferometer", setup.arguments() | {"squeezing": None})
        return cls._of(State(optics, unstated="squeezing"), recipe)

    @classmethod
    @explains_memory_errors
    def from_covariance(
        cls, cov: ArrayLike, mean: ArrayLike | None = None, *, hbar: float = 2, order: str = "xxpp"
    ) -> "GaussianState":
        """Make a state from the covariance matrix and the mean of its quadratures.

        The entries are rounded by 10⁻¹⁶ of the vacuum's variance or more. A pattern that rests on a
        loss or a mean count of ε is therefore known only to about 10⁻¹⁶/ε of itself. A matrix
        counts as pure if it is so up to 10⁻¹⁴, or up to rounding errors of both signs, which no
        loss can give.

        Args:
            cov: The covariance matrix, 2m × 2m for m modes.
            mean: The 2m means. None means no displacement.
            hbar: The vacuum's covariance is hbar/2·I. Piquasso's is hbar·I, so halve its matrix.
                For an hbar outside 0.1 to 10, the four decimals to which `cov` may be rounded count
                from hbar's own power of ten, so they mean a step of 10⁻³⁸ for an hbar near 10⁻³⁴.
            order: "xxpp" for x₁ … x_m, p₁ … p_m, or "xpxp" for x₁, p₁, x₂, p₂ …

        Returns:
            The state of m modes.

        Raises:
            ValueError: If a shape is wrong, or if `cov` is asymmetric or breaks the uncertainty
                relation by more than rounding.

        Examples:
            >>> gpugbs.GaussianState.from_covariance(3 * np.eye(2)).mean_counts()  # thermal light
            array([1.])
        """
        checks.choice("order", order, ORDERS)
        hbar = checks.positive("hbar", hbar)
        matrix = checks.matrix("cov", cov, real=True, square=True)
        size = len(matrix)
        if size % 2:
            raise ValueError(f"{named('cov')} must be 2m × 2m for m modes, not {size} × {size}")
        means = np.zeros(size) if mean is None else checks.finite("mean", mean, real=True)
        if np.squeeze(means).shape != (size,):
            raise ValueError(
                f"{named('mean')} must have {size} entries, like cov, not shape {means.shape}"
            )
        with np.errstate(over="ignore"):
            # This is the mean photon number plus ½ for each mode, which is close enough for a
            # limit.
            checks.brightness((np.abs(matrix).trace() + np.sum(means**2)) / (2 * hbar))
        # `unit_of` is the power of ten from which the matrix's decimals count.
        matrix, means = rounding.symmetric("cov", matrix, rounding.unit_of(hbar)), means.ravel()
        if order == "xpxp":
            # `places` lists the even indices, which are the x, and then the odd ones, which are the
            # p.
            places = np.arange(size).reshape(-1, 2).T.ravel()
            matrix, means = matrix[np.ix_(places, places)], means[places]
        recipe = Recipe("covariance", {"cov": matrix, "mean": means, "hbar": hbar})
        # `physical` refuses a matrix that breaks the uncertainty relation by more than rounding,
        # and otherwise returns the state's moments ⟨a†a⟩, ⟨aa⟩ and ⟨a⟩.
        return cls._of(State(rounding.physical(matrix, means, hbar)), recipe)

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
        """Make the state exp(c·a†·A·a†/2)|0⟩, whose amplitudes are the hafnians of subgraphs.

        At most one of `mean_photons`, `mean_clicks` and `scale` sets the strength c. A lossless
        state needs none of them for `photons=` and `given_total=True`.

        Args:
            adjacency: A, which is any symmetric modes × modes matrix, dense or `scipy.sparse`. A
                networkx graph gives its `weight`s, and its modes follow the order of its `nodes`.
            mean_photons: The mean total photon number, before any loss.
            mean_clicks: The mean number of clicks, before any loss.
            scale: The factor c itself, which must be below one over A's largest singular value.
            transmission: The share of the intensity that is kept, as one number or one for each
                mode.

        Returns:
            The state, with one mode for each vertex. It is pure unless light is lost.

        Raises:
            ValueError: If the matrix is not symmetric, or if the strength is given twice, cannot be
                reached, or is missing for a lossy state.

        Examples:
            >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
            >>> twins.mean_counts().round(9)
            array([1., 1.])
        """
        # A user who has a networkx graph has imported networkx, so it need not be imported here.
        networkx = sys.modules.get("networkx")
        if networkx is not None and isinstance(adjacency, networkx.Graph):
            adjacency = networkx.to_numpy_array(adjacency, dtype=complex)
        matrix = checks.matrix("adjacency", adjacency, square=True)
        matrix = rounding.symmetric("adjacency", matrix)
        kept = _transmission(transmission, len(matrix))
        strengths = {"mean_photons": mean_photons, "mean_clicks": mean_clicks, "scale": scale}
        # This finds c from the strength that is given, or marks the state's strength as unstated.
        state = graph_state(matrix, kept, **strengths)
        arguments = {
            name: None if value is None else checks.positive(name, value, or_zero=True)
            for name, value in strengths.items()
        }
        recipe = Recipe("graph", {"adjacency": matrix, "transmission": kept, **arguments})
        return cls._of(state, recipe)

    @classmethod
    @explains_memory_errors
    def combined(cls, states: Iterable["GaussianState"]) -> "GaussianState":
        """Put independent states, such as spectral modes, on the same detectors.

        Args:
            states: One or more states with equally many modes.

        Returns:
            The state whose counts are the sums of their counts.

        Raises:
            ValueError: If the numbers of modes differ, or a state's strength is unstated.

        Examples:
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
        # `single_modes` has the moments of each mode alone, so this is the mean photon number.
        checks.brightness(sum(each.single_modes.mean_counts().sum() for each in inner))
        # The combination's sources are known only if those of every one of its states are.
        setups = [each._setups for each in states]
        known = itertools.chain(*setups) if all(setups) else ()
        recipe = Recipe("combined", {"count": len(states)}, tuple(each._recipe for each in states))
        return cls._of(State.combined(inner), recipe, known)

    @classmethod
    @explains_memory_errors
    def load(cls, path: str | os.PathLike[str]) -> "GaussianState":
        """Read a state that `save` or the command line has written.

        The state is the one that was saved. It has the same sources, so `compare` and `fit` work on
        it, and a seed draws the same shots.

        A detector that the command line has saved with it is not returned.

        Raises:
            ValueError: If the file is missing, damaged, not a saved state, or of a newer format.

        Examples:
            >>> import tempfile
            >>> state = gpugbs.GaussianState.from_covariance(3 * np.eye(2))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     state.save(f"{folder}/thermal.npz")
            ...     gpugbs.GaussianState.load(f"{folder}/thermal.npz").mean_counts()
            array([1.])
        """
        return load_with_detector(path)[0]

    @explains_memory_errors
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state to one .npz file, for `GaussianState.load` and the flag `--state`.

        The file holds the arguments that made the state, and no pickle. It gets exactly the name
        `path`, and replaces an older file of that name only once it is complete.

        Raises:
            OSError: If the file cannot be written.

        Examples:
            >>> import tempfile
            >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     twins.save(f"{folder}/twins.npz")
            ...     with np.load(f"{folder}/twins.npz") as entries:
            ...         entries["mean_photons"]
            array(2.)
        """
        save_with_detector(self, path, Detector())

    @property
    def modes(self) -> int:
        """The number of modes at the detectors.

        Examples:
            >>> gpugbs.GaussianState.from_covariance(np.eye(6)).modes
            3
        """
        return self._state.detectors

    @explains_memory_errors
    def reduced(self, modes: ArrayLike) -> "GaussianState":
        """Return the state of some modes alone.

        Args:
            modes: The distinct modes to keep, in the order that they are to have. They count from
                0.

        Raises:
            ValueError: If a mode is repeated or out of range, or if modes are dropped from a state
                of unstated strength.

        Examples:
            >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
            >>> twins.reduced([1])
            <GaussianState: mixed, 1 modes>
        """
        return reduced(self, checks.distinct_modes("modes", modes, self.modes))

    @explains_memory_errors
    def mean_counts(self) -> Array:
        """Return the exact mean photon count ⟨nᵢ⟩ of each mode, with shape (modes,).

        Examples:
            >>> state = gpugbs.GaussianState.from_interferometer([[1]], 0.5)
            >>> state.mean_counts().round(4)  # sinh²r
            array([0.2715])
        """
        return self._stated().detected_means()

    @explains_memory_errors
    def count_covariance(self) -> Array:
        """Return the exact covariance ⟨nᵢnⱼ⟩ − ⟨nᵢ⟩⟨nⱼ⟩ of the counts, as modes × modes.

        Examples:
            >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
            >>> twins.count_covariance().round(9)
            array([[2., 2.],
                   [2., 2.]])
        """
        return self._stated().detected_covariance()

    @explains_memory_errors
    def click_probabilities(self) -> Array:
        """Return the exact probability P(nᵢ > 0) that each mode clicks, with shape (modes,).

        Examples:
            >>> state = gpugbs.GaussianState.from_interferometer([[1]], 0.5)
            >>> state.click_probabilities().round(4)  # 1 − 1/cosh r
            array([0.1132])
        """
        return self._stated().click_probabilities()

    @explains_memory_errors
    def click_covariance(self) -> Array:
        """Return the exact covariance of the clicks of threshold detectors, as modes × modes.

        The entry (i, j) is P(both click) − P(i clicks)·P(j clicks).

        Examples:
            >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
            >>> twins.click_covariance().round(9)
            array([[0.25, 0.25],
                   [0.25, 0.25]])
        """
        return click_covariance(self._stated())

    @explains_memory_errors
    def cumulants(self, modes: ArrayLike, *, detector: str | Detector = "pnr") -> Array:
        """Return the exact joint cumulant of the detectors' readings, for each row of `modes`.

        Order 1 is the mean, and order 2 the covariance. A cumulant that is zero by interference
        comes out as rounding noise.

        The call is refused if one cumulant would take over 20 s on a typical core, or all of them
        over an hour. For the order 5, that allows a `Detector` with a `max_count` of up to 7, if
        the light reaches that count.

        Args:
            modes: An array of tuples × order, with 1 to 5 modes in each row, which may repeat.
            detector: "pnr" for photon counts, "threshold" for clicks, or a `Detector`.

        Returns:
            An array with one cumulant for each row.

        Raises:
            CapacityError: If a value cannot be computed to six digits.

        Examples:
            >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
            >>> twins.cumulants([[0, 1]], detector="threshold").round(9)
            array([0.25])
        """
        # `DETECTOR.checked` accepts a name or a `Detector`, and `Readout` is its internal form.
        # `checked_tuples` refuses an array of the wrong shape, or with a mode that is out of range.
        readout = Readout(DETECTOR.checked(detector))
        return exact_cumulants(self._stated(), readout, checked_tuples(modes, self.modes))

    @explains_memory_errors
    def quadratures(self, hbar: float = 2) -> tuple[Array, Array]:
        """Return the mean and the covariance of the quadratures, as `from_covariance` takes them.

        Args:
            hbar: The vacuum's covariance is hbar/2·I.

        Returns:
            The pair `(mean, cov)`, in the order x₁ … x_m, p₁ … p_m.

        Raises:
            ValueError: If the state has internal modes, as partly distinguishable sources and
                combined states do, since no such matrix describes it.

        Examples:
            >>> mean, cov = gpugbs.GaussianState.from_interferometer([[1]], 0.5).quadratures()
            >>> cov.round(4)  # exp(∓2r)
            array([[0.3679, 0.    ],
                   [0.    , 2.7183]])
        """
        hbar, state = checks.positive("hbar", hbar), self._stated()
        if state.routing is not None:
            raise ValueError(
                "the state has internal modes, so no covariance matrix of its modes describes it"
            )
        # With ħ = 2, the centre is half the mean, and the excess is (cov − I)/2.
        centre, excess = state.moments.centre, state.moments.excess
        return centre * np.sqrt(2 * hbar), hbar * (excess + np.eye(2 * self.modes) / 2)

    def __repr__(self) -> str:
        """Name the state's kind. "ideal" is pure, undisplaced and equally squeezed in all modes."""
        # The internal state's `ideal` is None unless it is of that kind.
        kind = (
            "mixed" if not self._state.is_pure else "pure" if self._state.ideal is None else "ideal"
        )
        if self._state.routing is not None:
            kind = f"{self._state.modes} internal modes"
        return f"<GaussianState: {kind}, {self.modes} modes>"

    def _stated(self) -> State:
        """Return the internal state, and refuse one whose strength is unstated."""
        self._state.require_strength("its means and covariances depend on")
        return self._state


def state_of(state: object) -> State:
    """Check a user's argument, and unwrap it for the rest of the package."""
    if not isinstance(state, GaussianState):
        raise ValueError(f"state must be a GaussianState, not {type(state).__name__}")
    return state._state


def reduced(state: GaussianState, kept: Array) -> GaussianState:
    """Return the state at the detectors `kept`, which have already been checked."""
    recipe = Recipe("reduced", {"modes": np.array(kept)}, (state._recipe,))
    # `at` keeps only these outputs of a set-up.
    setups = (each.at(kept) for each in state._setups)
    return state._of(state._state.at_detectors(kept), recipe, setups)


def setups_of(state: GaussianState) -> tuple[Setup, ...]:
    """Return the sources and interferometers that a state was made from, if they are known.

    There is one `Setup` for each combined state. The tuple is empty if any of them came from a
    covariance or a graph, or if the strength is unstated.
    """
    return state._setups


def from_setups(setups: Iterable[Setup]) -> GaussianState:
    """Make the state of these set-ups on the same detectors, as a user would make it."""
    states = [GaussianState.from_interferometer(**each.arguments()) for each in setups]
    return states[0] if len(states) == 1 else GaussianState.combined(states)


def save_with_detector(
    state: GaussianState, path: str | os.PathLike[str], detector: Detector
) -> None:
    """Save a state with the detector that the command line is to use for it by default."""
    Readout(detector).dark_counts(state.modes)  # refuses a wrong number of dark counts
    saved_state.write(path, state._recipe, vars(detector))


def load_with_detector(path: str | os.PathLike[str]) -> tuple[GaussianState, Detector]:
    """Return a saved state, and the detector that was saved with it."""
    recipe, fields = saved_state.read(name := os.fspath(path))
    try:
        state, detector = _made(recipe), Detector(**fields)
        Readout(detector).dark_counts(state.modes)  # refuses a wrong number of dark counts
    except ValueError as error:
        raise ValueError(f"{name} holds no valid state: {error}") from None
    return state, detector


def _made(recipe: Recipe) -> GaussianState:
    """Make a state again, by the public functions that first made it.

    `recipe.parts` are the recipes of the states that were combined or reduced. The other kinds are
    "interferometer", "covariance" and "graph", each of which names a constructor.
    """
    parts = [_made(each) for each in recipe.parts]
    if recipe.kind == "combined":
        return GaussianState.combined(parts)
    if recipe.kind == "reduced":
        return parts[0].reduced(**recipe.arguments)
    return getattr(GaussianState, f"from_{recipe.kind}")(**recipe.arguments)


def _transmission(transmission: ArrayLike, outputs: int) -> Array:
    eta = checks.one_each("transmission", transmission, outputs, "outputs", real=True)
    return within_0_and_1("transmission", eta)
