"""The public functions for the state vector and the density matrix that a herald leaves.

A *herald* is the condition that some modes have given readings, and the other modes are *kept*. A
`Request` holds both, with the detectors and the cut-offs. `recurrence.py` computes Fock entries
from a state's *bordered* matrix [[A, b], [bᵀ, 0]]. `levels.py` does so for each list of the
heralded detectors' readings in turn, and calls the kept modes' state for one list a *level*.

A *way* is a function that computes the result, and does so with other roundings if its argument
`is_check` is true. `trusted` returns the result of the first way whose two results agree.

The entries are the Taylor coefficients of exp(uᵀ·A·u/2 + bᵀ·u), each times ∏√nᵢ!. `of_kets` makes
the bordered matrix for amplitudes, with the state's `pairing` as A and its `loops` as b.
`of_kets_and_bras` makes it for a density matrix, with two variables for each mode. The table's axes
are put into *groups*, and each entry takes the mean of the recurrences along one group's axes.
Every axis has a recurrence that gives the same entry, so that choice affects only how much rounding
errors grow. `checked_part(bordered, shape, index, groups, log_factor)` returns
exp(log_factor)·table[index], with its digits checked. `hermitian` removes the rounding's asymmetry.

A request's `occupied` detectors are the heralded ones whose reading is not 0. Its `log_chance` is
the herald's log probability. Its `log_factor` normalises a level of counts, and is the log of the
chance of no photon and no dark count, over the herald's chance. `require_room(shape, bytes of an
entry, words)` refuses an array that does not fit in memory. `require_time` refuses work of hours,
and announces a long wait.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from gpugbs._core.blas import blas_threads_by_state
from gpugbs._core.errors import explains_memory_errors
from gpugbs._core.types import Array
from gpugbs._gaussian_state import GaussianState, state_of
from gpugbs._measurement.detectors import Detector, Readout
from gpugbs._probabilities.fock import levels
from gpugbs._probabilities.fock.accuracy import checked_part, hermitian, trusted
from gpugbs._probabilities.fock.levels import Detection, Limits, sum_of_levels
from gpugbs._probabilities.fock.recurrence import of_kets, of_kets_and_bras
from gpugbs._probabilities.fock.request import CPU, Request, require_room, require_time
from gpugbs._probabilities.fock.response import count_ends, response, staying_chances
from gpugbs._probabilities.readings import log_readings
from gpugbs._states.bargmann import Bargmann
from gpugbs._states.state import State

# Each entry of a result takes three complex numbers: itself, its check, and a working copy.
ENTRY_BYTES = 48
_LOG_TAIL = math.log(1e-15)  # the share of a heralded state that a sum over counts leaves out


# The decorators turn a MemoryError into a CapacityError, and keep BLAS to one thread if the state's
# matrices are of middling size.
@explains_memory_errors
@blas_threads_by_state
def state_vector(
    state: GaussianState, cutoff: int | Sequence[int], *, herald: Mapping[int, int] | None = None
) -> Array:
    """Return the Fock amplitudes of a pure state, or of what is left of it after a herald.

    No amplitude is off by more than 10⁻⁶ of the largest. The global phase is arbitrary.

    Args:
        state: The Gaussian state, which must be pure.
        cutoff: Each count runs over 0 … cutoff − 1. It is one number, or one for each mode that is
            not heralded.
        herald: The photon counts of some modes, such as `{0: 1, 2: 3}`.

    Returns:
        A complex array with an axis for each mode that is not heralded, in their order. It is
        divided by the root of the herald's probability, so its norm shows what the cut-off left
        out.

    Raises:
        ValueError: If the state is mixed, its strength is unstated, or the herald is impossible.
        CapacityError: If the result does not fit in memory, or cancels too heavily.

    Examples:
        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> abs(gpugbs.state_vector(twins, 4, herald={0: 2})).round(9)
        array([0., 0., 1., 0.])
    """
    # `inner` is the package's own `State`. One that was made without its overall squeezing, or
    # *strength*, is refused, and the argument of `require_strength` ends the message.
    inner = state_of(state)
    inner.require_strength("its amplitudes depend on")
    request = Request.checked(inner.detectors, cutoff, herald, "pnr")
    require_room(request.cutoffs, ENTRY_BYTES, "a state vector of {} amplitudes")
    light = _Light.of(inner, request)
    if not light.stays_pure:
        raise ValueError("the state is mixed, so it has no state vector; use density_matrix")
    return _amplitudes(inner, request, light)


@explains_memory_errors
@blas_threads_by_state
def density_matrix(
    state: GaussianState,
    cutoff: int | Sequence[int],
    *,
    herald: Mapping[int, int] | None = None,
    detector: str | Detector = "pnr",
) -> Array:
    """Return the density matrix in the Fock basis, of a state or of what a herald leaves of it.

    No entry is off by more than 10⁻⁶ of the largest. To trace modes out, take `state.reduced`
    first. Internal modes may reach the heralded detectors, but each other detector must get the
    light of one mode only.

    Two strongly squeezed and far displaced modes behind a splitter can cancel so heavily that they
    are refused. So may a displacement of over 600 photons be, since the entries then span more than
    double precision holds. `qutip.Qobj(rho)` takes the result for one mode.

    Args:
        state: The Gaussian state.
        cutoff: Each count runs over 0 … cutoff − 1. It is one number, or one for each mode that is
            not heralded.
        herald: The readings of some modes, such as `{0: 1, 2: 3}`.
        detector: "pnr", "threshold" or a `Detector`, for the heralded modes. A list of dark counts
            has one for every mode of the state.

    Returns:
        A complex array ρ[m₁, m₂, …, n₁, n₂, …] = ⟨m|ρ|n⟩ of the modes that are not heralded, in
        their order. It is divided by the herald's probability, so its trace shows what the cut-off
        left out.

    Raises:
        ValueError: If the state's strength is unstated, the herald is impossible, or a mode that is
            not heralded has internal modes.
        CapacityError: If the result does not fit in memory, would take hours, or cancels too
            heavily.

    Examples:
        >>> twins = gpugbs.GaussianState.from_graph([[0, 1], [1, 0]], mean_photons=2)
        >>> rho = gpugbs.density_matrix(twins, 4, herald={0: 1}, detector="threshold")
        >>> rho.diagonal().real.round(9)
        array([0.   , 0.5  , 0.25 , 0.125])
    """
    inner = state_of(state)
    inner.require_strength("its density matrix depends on")
    request = Request.checked(inner.detectors, cutoff, herald, detector)
    shape = request.cutoffs * 2
    require_room(shape, ENTRY_BYTES, "a density matrix of {} entries")
    light = _Light.of(inner, request)
    # `stays` has for each reading the chance that a further photon leaves it as it is. A threshold
    # detector, say, has 0 before its click and 1 after it. If all are 0, the readings are plain
    # counts. A pure result is then the outer product of its amplitudes, which takes half as many
    # axes.
    stays = staying_chances(request.readout, int(request.readings.max(initial=0)))
    if light.stays_pure and not stays.any():
        amplitudes = _amplitudes(inner, request, light)
        return np.multiply.outer(amplitudes, amplitudes.conj())
    require_time(_work(light.detection, shape), "this density matrix")
    if stays.any():
        return hermitian(trusted(_ways_for_readings(inner, request, light, stays)))
    log_factor = request.log_factor(inner)
    return given_counts(of_kets_and_bras(light.form), light.detection, shape, log_factor)


def given_counts(
    bordered: Array, detection: Detection, shape: tuple[int, ...], log_factor: float
) -> Array:
    """Return exp(log_factor) times the kept modes' density matrix, given the others' counts.

    `bordered` has the kets of all modes, and then their bras. The detected modes come first in each
    half, and `detection` has their detectors and counts. `shape` has the kept modes' cut-offs
    twice. The state is scaled so that its entry without any photon is 1, and `log_factor`
    normalises it.
    """
    if not len(detection.readings):
        # Without a detector there are no levels. The whole table is wanted, which the index ()
        # says, and its kets and bras form 2 groups.
        return hermitian(checked_part(bordered, shape, (), 2, log_factor))
    weights = _only_last(detection, log_factor)
    return hermitian(trusted(_ways_for_counts(bordered, detection, shape, weights)))


def _ways_for_counts(
    bordered: Array, detection: Detection, shape: tuple[int, ...], log_weights: Array
) -> Iterator[Callable[[bool], Array]]:
    """Yield the ways to add up levels of counts, with the weights exp(log_weights).

    The first takes each entry's recurrence over the kets or over the bras, as 2 groups of axes. The
    second takes it over all axes, as 1 group, which suits large counts of displaced twin beams. The
    None says that the levels need no `Limits`, since their readings are counts. For other readings,
    `Limits` holds `stays` and each level's entry with the kept modes empty.
    """
    for groups in (2, 1):
        yield partial(sum_of_levels, bordered, detection, shape, log_weights, None, groups)


def _work(detection: Detection, shape: tuple[int, ...]) -> float:
    """Estimate the work of the levels, which are computed a second time for their check."""
    # The last two arguments are the entries and the axes of the kept modes' table.
    return 2 * levels.work(detection, math.prod(shape), len(shape))


def _only_last(detection: Detection, log_weight: float) -> Array:
    """Return the log weights with which a sum of levels is just that of the readings themselves."""
    # The 64 bytes are an allowance for the few numbers that are stored for every level.
    require_room(detection.shape, 64, "this herald's recurrence over {} readings")
    log_weights = np.full(detection.shape, -np.inf)
    log_weights.flat[-1] = log_weight
    return log_weights


def _ways_for_readings(
    state: State, request: Request, light: "_Light", stays: Array
) -> Iterator[Callable[[bool], Array]]:
    """Yield the ways to compute the density matrix given clicks, pixels or clipped counts.

    The first way has a level for each list of readings, and those are few. It builds each level up
    from the entry in which the kept modes are empty. If a large displacement makes that case
    atypical, its terms cancel. The other ways add up the levels of all likely counts, each times
    the chance that those counts give the readings. That is slower, but the weights are positive.
    """
    bordered, detection, shape = of_kets_and_bras(light.form), light.detection, request.cutoffs * 2
    log_vacuum, log_chance = state.expansion.log_vacuum, request.log_chance(state)
    # With counts, a level's entry with empty kept modes follows from the lower levels, as the
    # generating function's derivative raises a count by one. Other readings have no such rule, so
    # those entries are an input. They are given relative to the vacuum, so the weight restores that
    # and divides by the herald's chance.
    weights = _only_last(detection, log_vacuum - log_chance)
    limits = Limits(stays, _log_firsts(state, request, detection.shape) - log_vacuum)
    # The 2 puts the kets and the bras into separate groups of axes.
    yield partial(sum_of_levels, bordered, detection, shape, weights, limits, 2)

    # The second kind of way sums over the counts below `ends`. The tail that it leaves out must be
    # small beside the herald's chance, by which the sum is divided.
    ends = count_ends(state, request.readout, _LOG_TAIL + log_chance)[request.occupied]
    counts = detection._replace(readings=np.maximum(ends - 1, detection.readings))
    require_time(_work(counts, shape), "this density matrix")
    require_room(counts.shape, 64, "this herald's sum over {} counts")
    # Each detector has a vector with the chance of its reading for each count. A level's weight is
    # the product of those chances over the detectors.
    chances = (
        response(request.readout, end, reading + 1)[:, -1]  # `response` is counts × readings
        for end, reading in zip(counts.shape, detection.readings, strict=True)
    )
    with np.errstate(divide="ignore"):
        weights = reduce(np.add.outer, map(np.log, chances)) + request.log_factor(state)
    yield from _ways_for_counts(bordered, counts, shape, weights)


class _Light(NamedTuple):
    """The modes that matter: those that reach a detector with a reading, and then the kept ones.

    A mode that reaches only detectors with the reading 0 is empty, and so is left out.
    """

    form: Bargmann  # the matrices that give these modes' Fock entries (`_states/bargmann.py`)
    detection: Detection  # the detectors whose reading is not 0, and the modes that reach them

    @classmethod
    def of(cls, state: State, request: Request) -> "_Light":
        """Select the modes that matter for this request.

        A state with a `routing` has *internal* modes, such as spectral ones, that the detectors do
        not resolve. `routes.rows` gives detectors × modes, with the chance that a mode's photon
        reaches a detector. Internal modes without light are left out.
        """
        occupied = request.occupied
        chances, kept = state.routes.rows(occupied), request.kept
        if state.routing is not None:
            is_lit = state.single_modes.mean_counts() > 0
            chances = chances * is_lit
            kept = np.array([_own_mode(state, is_lit, each) for each in kept])
        detected = np.flatnonzero(chances.any(axis=0))
        dark = request.readout.dark_counts(state.detectors)[occupied]
        # This holds the detectors × modes chances, and each detector's reading and mean dark count.
        detection = Detection(chances[:, detected], request.readings[request.readings > 0], dark)
        # `expansion.at` gives the form of these modes, with all others empty.
        return cls(state.expansion.at(np.append(detected, kept)), detection)

    @property
    def stays_pure(self) -> bool:
        """Whether the modes are pure, and each detector's count is that of one mode."""
        chances = self.detection.chances
        is_direct = np.array_equal(chances, np.eye(len(chances)))
        return self.form.is_pure and is_direct and not self.detection.dark.any()


def _own_mode(state: State, is_lit: Array, detector: int) -> int:
    """Return the one internal mode whose light a kept detector gets, and must get all of.

    `is_lit` tells for each internal mode whether it holds light. If no light reaches the detector,
    the result is the mode that is likeliest to reach it. That mode is empty, and so gives the
    detector the vacuum.
    """
    (chances,) = state.routes.rows(np.array([detector]))
    reaching = np.flatnonzero(chances * is_lit)
    if len(reaching) > 1 or (chances[reaching] < 1).any():
        raise ValueError(
            f"mode {detector} has light in several internal modes, so no state vector or "
            "density_matrix of one mode describes it; probability_table gives its counts"
        )
    return int(reaching[0] if len(reaching) else chances.argmax())


def _amplitudes(state: State, request: Request, light: _Light) -> Array:
    """Return the state vector, which is the last slice of a table that has the heralded axes.

    The state must stay pure (`_Light.stays_pure`), so each heralded detector has one mode and one
    axis.
    """
    form, counts = light.form, light.detection.readings
    shape = light.detection.shape + request.cutoffs
    require_room(shape, 16, "this takes {} amplitudes, which")
    # Amplitudes take the root of the density matrix's factor. They take 16 bytes each.
    log_factor = request.log_factor(state) / 2

    # The heralded modes' photons are scaled up, so that those of dim light do not underflow. Each
    # such mode's variable is divided by its *size*, the largest modulus among its loop and its row
    # of the pairing matrix, but at most 1. An entry between two heralded modes is scaled at both
    # ends, and so counts with its root. No size is 0, since such a mode could have no photon, and
    # `log_factor` has refused an impossible herald. `strengths` holds the moduli of the heralded
    # modes' rows.
    strengths = np.abs(form.pairing[: len(counts)])
    strengths[:, : len(counts)] **= 0.5
    sizes = np.maximum(strengths.max(axis=1), np.abs(form.loops[: len(counts)])).clip(max=1)
    bordered = of_kets(form.scaled(np.append(1 / sizes, np.ones(len(request.kept)))))
    index = tuple(counts.tolist())
    # The scaling has divided the slice by ∏ size^count, which the factor undoes. All axes are kets,
    # and form 1 group.
    return checked_part(bordered, shape, index, 1, log_factor + counts @ np.log(sizes))


def _log_firsts(state: State, request: Request, lengths: tuple[int, ...]) -> Array:
    """Return the log probability of all readings up to the herald's, with the kept modes empty.

    The result has the shape `lengths`, with an axis for each heralded detector whose reading is not
    0. The kept modes get no dark counts, so that their reading 0 means just that they are empty.
    """
    patterns = np.zeros((math.prod(lengths), state.detectors), dtype=np.int64)
    patterns[:, request.occupied] = np.indices(lengths).reshape(len(lengths), -1).T
    dark = request.readout.dark_counts(state.detectors).copy()
    dark[request.kept] = 0
    readout = Readout(replace(request.readout.detector, dark_counts=dark))
    # `log_readings` gives each pattern's log probability, and is told to work on the CPU.
    return log_readings(state, patterns, readout, CPU).reshape(lengths)
