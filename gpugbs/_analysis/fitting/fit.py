"""The public function `fit`, which checks its arguments, runs the search and builds the result.

A *reading* is the number that a detector reports in one shot, and a shot's *total* is the sum of
its readings. The *moments* are the mean readings of all detectors, followed by the covariances of
some pairs. A *set-up* is a group of sources behind an interferometer. The data are either `Shots`,
which holds the readings, or `Statistics`, which holds published averages of them.

`state_of` unwraps a public `GaussianState` to its internal `State`, and a `Readout` is a `Detector`
with its derived properties, such as whether it `only_clicks`. In messages, `named` and `setting`
spell an argument, without and with a value, as the user would type it in Python or on the command
line. `notify` issues a warning, and `explains_memory_errors` turns a bare MemoryError into a
CapacityError.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gpugbs._analysis.evidence.order import require_same_order
from gpugbs._analysis.evidence.shots import Shots
from gpugbs._analysis.evidence.statistics import Statistics, require_readable
from gpugbs._analysis.fitting.measured import Measured, informative_pairs
from gpugbs._analysis.fitting.model import Model, Reading
from gpugbs._analysis.fitting.parameters import DEFAULT, FACTORS, Parameters
from gpugbs._analysis.fitting.result import Fit
from gpugbs._analysis.fitting.search import Search
from gpugbs._analysis.fitting.summaries import Change, Residuals
from gpugbs._analysis.fitting.undecided import undecided
from gpugbs._core import checks
from gpugbs._core.errors import explains_memory_errors, notify
from gpugbs._core.memory import require_memory
from gpugbs._core.names import named, setting
from gpugbs._core.types import Array
from gpugbs._gaussian_state import GaussianState, from_setups, setups_of, state_of
from gpugbs._measurement.detectors import DETECTOR, Detector, Readout
from gpugbs._probabilities.totals import MAX_LISTED_TOTAL
from gpugbs._states.sources import Setup
from gpugbs._states.state import State

# The errors come from a jackknife over 100 groups of shots, and each group needs a shot.
_LEAST_SHOTS = 100
# About so many matrices of parameters × parameters are held at once, with 8 bytes for an entry.
_MATRICES = 9


@explains_memory_errors
def fit(
    state: GaussianState,
    data: ArrayLike | Statistics,
    vary: Collection[str] = DEFAULT,
    *,
    detector: str | Detector = "pnr",
    progress: bool = False,
) -> Fit:
    """Adjust a state's sources and losses, so that it matches an experiment's means and pairs.

    The fit minimises the squared differences of each detector's mean reading and of each pair's
    covariance, over their variances. A weak prior keeps whatever the data cannot decide near its
    given value. It has a width of 20% for the squeezing and the transmission, 1 radian for the
    phases, 0.2 for the thermalisation and the indistinguishability, and about 40% of the mean
    reading for the dark counts. Beside that, all sources or detectors may be off together by as
    much. A large state is fitted to the pairs that it correlates most.

    Args:
        state: The model, made by `from_interferometer`, or `combined` or `reduced` from such.
        data: The readings as shots × modes, or a `Statistics` with their means and products. The
            shots must not have been selected, as by their total or by a herald.
        vary: The parameters to fit. "squeezing" and "phases" vary for each source that has light,
            "transmission" and "dark_counts" for each detector, and "thermalisation" and
            "indistinguishability" are one number each. The default leaves out those that the
            light does not have, such as the phases of thermal light.
        detector: "pnr" for photon counts, "threshold" for clicks, or a `Detector`.
        progress: Whether to show the steps of the search on stderr.

    Returns:
        A `Fit`, with the fitted `state` and `detector`. Print it for a table of what moved.

    Raises:
        ValueError: If the state was not made from sources, or the data are not readings of these
            detectors, have fewer than 100 shots, or are evidently in the wrong order.

    Examples:
        >>> optics = gpugbs.haar_unitary(6, seed=1)[:, :3]
        >>> real = gpugbs.GaussianState.from_interferometer(optics, [0.5, 0.6, 0.7])
        >>> model = gpugbs.GaussianState.from_interferometer(optics, 0.6)
        >>> found = gpugbs.fit(model, gpugbs.sample(real, 20_000, seed=1), ["squeezing"])
        >>> found.values["squeezing"].round(1)
        array([0.5, 0.6, 0.7])
    """
    # `DETECTOR.checked` turns the argument into a `Detector`, and `modes` counts the detectors.
    readout, modes = Readout(DETECTOR.checked(detector)), state_of(state).detectors
    progress = checks.flag("progress", progress)
    sources_of(state)  # refuses a state without sources, before the data are read
    if isinstance(data, Statistics):
        # This refuses averages that so many detectors of this kind could not have given.
        require_readable(data, readout, modes)
        return run_fit(state, data, vary, readout, progress)
    # `Shots` passes each chunk of the data to this check, which refuses impossible readings.
    shots = Shots(data, partial(readout.checked, "data", modes=modes))
    return run_fit(state, shots, vary, readout, progress)


def sources_of(state: GaussianState) -> tuple[Setup, ...]:
    """Return the set-ups that a state was made from, or refuse a state that has none."""
    # A graph's state may be made without saying how bright it is, which is enough for questions
    # about a fixed total but gives no mean readings. This refuses such a state, and the given words
    # end the error's message.
    state_of(state).require_strength("a fit needs")
    if not (setups := setups_of(state)):
        raise ValueError(
            "a fit needs a state that was made from sources behind an interferometer, since a "
            "covariance matrix or a graph does not tell which squeezing, phases and losses it has"
        )
    return setups


def run_fit(
    state: GaussianState,
    data: Shots | Statistics,
    vary: Collection[str],
    readout: Readout,
    progress: bool = False,
    most_pairs: int | None = None,
) -> Fit:
    """Do the work of `fit`, given checked data and the detectors' `readout`.

    If the state has more pairs of detectors than `most_pairs`, only the most correlated are fitted.
    None lets `informative_pairs` choose the number. A `vector` holds the varied parameters, as
    `Parameters` lays them out.

    A `Model` predicts the moments, and `Measured` holds those of the data. `Search.run` moves
    `search.vector` from `parameters.given` to the best fit, and leaves the model's moments there in
    `search.linearised`. `undecided` lists in words what the data cannot determine.
    """
    shots, means = _checked_data(data)
    setups, dark = sources_of(state), readout.dark_counts(state.modes)
    # The measured `means` serve only to set the width of the dark counts' prior.
    parameters = Parameters(setups, dark, means, vary)
    count = len(parameters.given)
    require_memory(8 * _MATRICES * count**2, f"a fit of {count} parameters")

    def detector_at(vector: Array) -> Detector:
        """Return the user's detector, with the vector's dark counts if those are varied."""
        if "dark_counts" not in parameters.kinds:
            return readout.detector
        return replace(readout.detector, dark_counts=parameters.dark_counts(vector))

    def reading_at(vector: Array) -> Reading:
        """Return the rule by which `Model` finds the readings' moments near these parameters.

        A reading's mean is a weighted sum of a few values of the generating function of the photon
        count, such as a finite difference. A `Reading` holds those points and weights, which must
        suit the brightness of the light. A detector's upper limit takes many points, so it is
        ignored if it is met too rarely for `shots` to show.
        """
        light = State.combined([each.state() for each in parameters.setups_at(vector)])
        return Reading.of(light, Readout(detector_at(vector)), shots)

    with _shown(progress) as on_step:
        # `kinds` tells the model which parameters it must give derivatives for.
        given = Model(setups, dark, reading_at(parameters.given), parameters.kinds)
        measured = Measured.of(data, informative_pairs(given, most_pairs))
        before = given.moments(measured.pairs)
        _notice_mistakes(data, readout, given, measured.pairs, before)
        search = Search(parameters, measured, reading_at, on_step)
        search.run()
        # The parameters' errors depend on how those of the moments are correlated. Published
        # averages do not tell that, so shots are simulated from the fitted model, if that is quick.
        if not measured.has_shots:
            search.simulate_scatter(detector_at(search.vector))
    if not search.is_settled:
        notify("the fit has not settled, so a better one may exist; try to vary fewer parameters")

    after = search.linearised.moments
    return Fit(
        state=from_setups(parameters.setups_at(search.vector)),
        detector=detector_at(search.vector),
        shots=shots,
        residuals=Residuals(
            measured.pairs, measured.moments, search.standard_errors, before, after
        ),
        undecided=undecided(search),
        _changes=_changes(search),
        _has_shots=measured.has_shots,
        _given=(state, readout.detector),
        _totals=_totals(data),
    )


def _checked_data(data: Shots | Statistics) -> tuple[int, Array]:
    """Return the number of shots and the mean readings, or refuse data that allow no fit."""
    shots = len(data) if isinstance(data, Shots) else data.shots
    if data.means is None:
        raise ValueError(
            f"a fit needs {named('means')}, and {named('products')} if there are any; "
            f"{named('totals')} only serves to test the result"
        )
    if shots < _LEAST_SHOTS:
        raise ValueError(f"a fit needs at least {_LEAST_SHOTS} shots, but the data have {shots}")
    if not data.means.any():
        raise ValueError("there is nothing to fit, since every reading in the data is 0")
    return shots, data.means


def _totals(data: Shots | Statistics) -> Array | None:
    """Return the share of the shots that has each total 0, 1, 2 …, or else None.

    It is None if the data have no histogram, or if a total reaches `MAX_LISTED_TOTAL`, where a
    model's distribution ends, so that the two could not be compared. Clipping the totals there
    only keeps `bincount` from making a huge array before that is noticed.
    """
    if isinstance(data, Statistics):
        shares = data.totals
    else:
        shares = np.bincount(data.totals.clip(max=MAX_LISTED_TOTAL)) / len(data)
    return None if shares is None or shares[MAX_LISTED_TOTAL:].any() else shares


def _notice_mistakes(
    data: Shots | Statistics, readout: Readout, given: Model, pairs: Array, moments: Array
) -> None:
    """Refuse moments in the wrong order, and warn of clicks that are taken for counts.

    A fit would otherwise bend the model to such data as well as it can.

    `given` is the model before the fit, and `moments` holds its means and then its covariances of
    `pairs`.
    """
    modes = len(given.dark)
    # Without any pairs, `variances` gives just the variance of each detector's reading.
    means, variances = moments[:modes], given.variances(pairs[:0])
    if isinstance(data, Statistics):
        covariance = np.diag(variances)
        covariance[tuple(pairs.T)] = covariance[tuple(pairs.T[::-1])] = moments[modes:]
        # If only some pairs are fitted, the model's matrix has zeros in place of the others, so
        # only the order of the means can be judged.
        if len(pairs) < modes * (modes - 1) // 2:
            data = Statistics(data.shots, means=data.means)
        # This refuses statistics that match the model only with the modes or pairs reordered.
        require_same_order(data, means, covariance)
    elif data.largest == 1 and not readout.only_clicks:
        # This is the number of pairs of photons that the model expects to share a detector, Σ
        # n·(n − 1)/2 over all shots and detectors. The data have none. The limit of 100 is chosen
        # far above what chance could explain.
        doubles = len(data) * np.sum(variances + means**2 - means) / 2
        if doubles > 100:
            notify(
                "no reading is above 1, though the model expects many; if these are clicks, give "
                f"{setting('detector', 'threshold')}"
            )


def _changes(search: Search) -> dict[str, Change]:
    """Return the given and fitted values of each kind of parameter, with their errors.

    A detector or source that stands out is often clear, even if all may be off together. So each is
    also compared with the others of its kind, in the logarithms if the kind moves by factors
    (`FACTORS`). `summaries.Change` describes the fields of the result.

    `response` is the inverse of the matrix of the normal equations, with the prior, and has a row
    for each parameter. From a linear combination of such rows, `search.errors` gives the standard
    error of the same combination of parameters. `kind.given` has a value for every source or
    detector, or just one for all. `kind.places` says which of those were varied, and `kind.span` is
    their slice of the vector. `kind.filled` puts the others back in, with their given values or
    with `rest`.
    """
    response, changes = search.response(), {}
    for name, kind in search.parameters.kinds.items():
        rows, values, given = response[kind.span], search.vector[kind.span], kind.given[kind.places]
        errors = search.errors(rows)
        if name in FACTORS:
            units, moves = values, np.log(values / given)
        else:
            units, moves = np.ones(len(values)), values - given
        # Dividing by `units` gives the rows of the logarithms, since d ln v = dv/v. A parameter's
        # own error is that of its difference from the mean of those that are known well. These have
        # at most three times the median error, a chosen factor that keeps a few poorly known ones
        # from spoiling the mean.
        relative, is_known = rows / units[:, None], errors / units <= 3 * np.median(errors / units)
        own_errors = search.errors(relative - relative[is_known].mean(axis=0))
        # The median move stands for the common one, as a few outliers do not shift it. A parameter
        # that is alone in its kind has no own error, and gets 0.
        # `apart` is thus how many of its own errors a parameter has moved away from its kind.
        apart = (moves - np.median(moves)) / np.where(own_errors, own_errors, np.inf)
        changes[name] = Change(
            given=kind.given,
            values=kind.filled(values),
            errors=kind.filled(errors, rest=0),
            places=kind.places,
            own_errors=kind.filled(units * own_errors, rest=0),
            apart=kind.filled(apart, rest=0),
            mean_error=search.errors(rows.mean(axis=0, keepdims=True)).item(),
        )
    return changes


@contextmanager
def _shown(progress: bool) -> Iterator[Callable[[float], object]]:
    """Yield a function that shows a step of the search with its χ², if `progress` is set."""
    from tqdm import tqdm

    layout = "fitting: {n} steps{postfix} [{elapsed}]"
    with tqdm(bar_format=layout, disable=not progress, leave=False) as bar:

        def show(chi2: float) -> None:
            bar.set_postfix_str(f"chi2 for each moment {chi2:.4g}", refresh=False)
            bar.update()

        yield show
