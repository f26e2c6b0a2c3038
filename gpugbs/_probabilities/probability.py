"""The public functions for the exact probability of a pattern and of the total photon number.

`checks` and the `checked` methods refuse a user's invalid argument, and return a valid one in its
standard form. `named` and `setting` spell an argument, alone or with a value, as the user would in
Python or on the command line. `require_strength` raises a ValueError if a graph's state was made
without its amount of squeezing, and its argument ends the message.

`explains_memory_errors` turns a bare MemoryError into a CapacityError. `blas_threads_for` keeps
BLAS to one thread for matrices of middling size, and `blas_threads_by_state` does so for a whole
function, by the size of its state.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpugbs._core import checks
from gpugbs._core.blas import blas_threads_by_state, blas_threads_for
from gpugbs._core.errors import CapacityError, explains_memory_errors
from gpugbs._core.names import named, setting
from gpugbs._core.types import Array
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._measurement.detectors import DETECTOR, Detector, Readout
from gpugbs._probabilities.photon_totals import log_photon_totals
from gpugbs._probabilities.readings import Machine, log_readings
from gpugbs._probabilities.totals import MAX_LISTED_TOTAL, log_totals
from gpugbs._states.state import State

_NAMED_READOUTS = {name: Readout(DETECTOR.checked(name)) for name in ("pnr", "threshold")}


@explains_memory_errors
def probability(
    state: GaussianState,
    patterns: ArrayLike,
    *,
    given_total: bool = False,
    log: bool = False,
    detector: str | Detector = "pnr",
    device: str = "auto",
    memory: int | None = None,
) -> Any:
    """Return the exact probability of a pattern, or of each pattern in a stack.

    For counts s it is p(0)·|lHaf B_s|²/∏sᵢ! if the state is pure, and a loop hafnian of twice the
    size if it is mixed. Here p(0) is the vacuum's probability, lHaf the loop hafnian, and B_s the
    state's pairing matrix with row and column i taken sᵢ times. For clicks it is a torontonian.
    Every value is right to six digits, or is refused. One that is zero by interference is zero or
    rounding noise.

    A group of coupled modes may hold 600 photons, or more if the state is pure and shallow, its
    rank is low, or at most five modes are occupied. It may hold 32 clicks, or about 28 to 30 if
    their sum cancels heavily. In a shallow state, each mode is coupled only to nearby ones.

    A value that parity or a missing coupling makes zero is exactly zero. With internal modes or
    dark counts it may be noise, of about 10⁻³⁰ of the chance for one photon more. That is because a
    counter may then be computed as 10³⁰ or more threshold pixels, of which one can get two photons.
    The noise of a zero by interference is typically 10⁻³⁰ of its terms, and a probability just
    above that has only the digits that the matrix's rounding leaves. A mode in which a photon is
    counted must have a mean of at least 10⁻²⁸⁰, to stay within double precision. A pattern whose
    terms cancel so far that it needs long decimal numbers may take about a minute.

    Args:
        state: The Gaussian state.
        patterns: The reading of each mode, or an array … × modes of such patterns.
        given_total: If true, give the probability among the patterns with the same sum of the
            readings. A total may have up to 10⁵ photons. With clicks, about 30 modes may be
            coupled, or any number if the total has few patterns.
        log: If true, give the natural logarithm, which does not underflow. It is −inf for zero.
        detector: "pnr" for photon counts, "threshold" for clicks, or a `Detector`.
        device: "auto", "cpu", "cuda", "cuda:1" or "cuda:0,1".
        memory: The most bytes that a hafnian may use. The default is what is free.

    Returns:
        A float for one pattern. For a stack, an array of its shape without the last axis.

    Raises:
        ValueError: If a pattern does not fit the state or the detector, or if the result depends on
            a strength that the state leaves unstated.
        CapacityError: If a value needs too much time or memory, or is not good to six digits.
        DeviceError: If a GPU was asked for and cannot be used.

    Examples:
        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> gpugbs.probability(twins, [[0, 0], [1, 1], [1, 0]]).round(9)
        array([0.5 , 0.25, 0.  ])
    """
    # `inner` is the private `State` behind the public one, and `reader` describes the detectors.
    inner, reader = state_of(state), _readout(detector)
    # `inner.detectors` is the length of a pattern.
    counts = reader.checked("patterns", patterns, inner.detectors)
    flat = counts.reshape(-1, inner.detectors)
    given_total = checks.flag("given_total", given_total)
    machine = checks.device("device", device), checks.memory("memory", memory)
    log = checks.flag("log", log)
    logs = log_probabilities(inner, flat, given_total, reader, machine)
    values = logs if log else np.exp(logs)
    return values.reshape(counts.shape[:-1]) if counts.ndim > 1 else float(values[0])


def _readout(detector: Any) -> Readout:
    """Check the argument `detector`, and return the description of the detectors.

    The check takes a third of a small pattern's time, so the two names are simply looked up.
    """
    known = _NAMED_READOUTS.get(detector) if isinstance(detector, str) else None
    return known or Readout(DETECTOR.checked(detector))


def log_probabilities(
    state: State, patterns: Array, given_total: bool, detector: Readout, machine: Machine
) -> Array:
    """Return the log probabilities of checked patterns, whose shape is shots × modes.

    `machine` is the device's name and the user's bound on memory. With `given_total`, each
    probability is divided by that of its pattern's total. The logarithms are capped at 0, since
    rounding could take a certain pattern above it.

    The *strength* is the overall amount of squeezing, a factor c on the pairing matrix, which a
    graph's state may leave unstated. All patterns of n photons have the same factor cⁿ, so it
    cancels for counts of a given total. Every other question about such a state is refused, even
    for a given number of clicks, since that mixes several n.
    """
    # `counts_photons` says that each reading is the photon count itself, and `only_clicks` that it
    # is 0 or 1.
    if not detector.counts_photons:
        what = "a click pattern" if detector.only_clicks else "these detectors' readings"
        state.require_strength(f"the probability of {what} depends on")
    elif not given_total:
        state.require_strength(f"a probability depends on, unless {setting('given_total', True)}")
    # One plain pattern takes hardly longer than changing the number of BLAS's threads would. A
    # state has a `routing` if its detectors see several internal modes, such as spectral ones.
    # `log_readings` gives each pattern's log probability, and `log_totals` that of each total.
    is_plain = state.routing is None and (detector.counts_photons or detector.only_clicks)
    if len(patterns) == 1 and is_plain and not given_total:
        return np.minimum(log_readings(state, patterns, detector, machine), 0)
    # The argument is the number of rows of the state's matrices, by which the threads are chosen.
    with blas_threads_for(2 * state.modes):
        totals = patterns.sum(axis=1, dtype=np.int64) if given_total else None
        norms = 0 if totals is None else log_totals(state, totals, detector, machine)
        logs = log_readings(state, patterns, detector, machine)
    # If a total cannot occur, its patterns get the probability 0. Dividing by the total's 0 would
    # give NaN, or infinity where rounding has left noise.
    return np.minimum(logs - np.where(np.isfinite(norms), norms, np.inf), 0)


@explains_memory_errors
@blas_threads_by_state
def photon_number_distribution(state: GaussianState, max_photons: int) -> Array:
    """Return the exact distribution of the total photon number.

    Args:
        state: The Gaussian state.
        max_photons: The largest total to list, which may be up to 10⁵.

    Returns:
        The array P(0) … P(max_photons). It is not renormalised.

    Raises:
        ValueError: If the state's strength is unstated.
        CapacityError: If `max_photons` is above the limit, or six digits cannot be reached.

    Examples:
        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> gpugbs.photon_number_distribution(twins, 4).round(9)
        array([0.5  , 0.   , 0.25 , 0.   , 0.125])
    """
    inner = state_of(state)
    max_photons = checks.count("max_photons", max_photons)
    inner.require_strength("the distribution of the total depends on")
    if max_photons > MAX_LISTED_TOTAL:
        raise CapacityError(
            f"{named('max_photons')} is {max_photons}, and the limit is {MAX_LISTED_TOTAL}"
        )
    return np.exp(log_photon_totals(inner, max_photons))
