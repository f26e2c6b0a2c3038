"""Time small calls and inputs with structure, beside The Walrus and Piquasso.

Structure is whatever saves work: zeros, a low rank, repeated rows, or a shallow circuit.

Each library gets the state in its own form, which is made outside the timing. Piquasso's tables of
probabilities end at a total, and not at a count in each mode, so it is not run for those rows. The
time of waiting for heralds is that of our own unheralded shot, divided by the heralds' probability.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import piquasso
import thewalrus
import thewalrus.random
from circuits import brickwork, heralded_sources
from measure import (
    Row,
    against,
    duration,
    factor,
    seconds_per_shot,
    symmetric,
)
from peers import Call, checked_row, looped_row, repeated_hafnian
from piquasso._math.hafnian import loop_hafnian_with_reduction
from piquasso._math.permanent import permanent
from thewalrus import quantum, samples

import gpugbs
from gpugbs import GaussianState

HEADER = ["Work", "gpugbs", "The Walrus", "Piquasso", "Ratio to the faster", "Target"]


def _state(modes: int, **options: object) -> GaussianState:
    squeezing = np.linspace(0.3, 0.6, modes)
    return GaussianState.from_interferometer(
        gpugbs.haar_unitary(modes, seed=1), squeezing, **options
    )


def _in_piquasso(state: GaussianState, cutoff: int = 5) -> piquasso.GaussianState:
    """Return the same state in Piquasso, whose covariance matrix is twice ours."""
    theirs = piquasso.GaussianState(
        state.modes, piquasso.NumpyConnector(), piquasso.Config(cutoff=cutoff)
    )
    mean, cov = state.quadratures()
    theirs.xxpp_mean_vector, theirs.xxpp_covariance_matrix = mean, 2 * cov
    return theirs


def _permanents(n: int, target: int = 1) -> Row:
    matrix, ones = np.ascontiguousarray(symmetric(2 * n)[:n, n:]), np.ones(n, dtype=np.int32)
    calls = (
        partial(gpugbs.permanent, matrix),
        partial(thewalrus.perm, matrix),
        partial(permanent, matrix, ones, ones),
    )
    return checked_row(f"A complex {n}×{n} permanent", *calls, target=target)


def _whole_permanent(n: int) -> Row:
    """Time a permanent of zeros and ones, of which gpugbs also finds the last digits."""
    matrix, ones = 1.0 * (np.random.default_rng(1).random((n, n)) < 0.5), np.ones(n, dtype=np.int32)
    calls = partial(gpugbs.permanent, matrix), partial(thewalrus.perm, matrix)
    other = partial(permanent, matrix + 0j, ones, ones)
    return checked_row(f"A {n}×{n} permanent of zeros and ones", *calls, other)


def _tables(name: str, state: GaussianState, cutoff: int, target: int) -> Row:
    """Time the table of all probabilities with fewer than `cutoff` photons in each mode.

    Piquasso is not run. It lists all patterns up to a total, so it would need many times as many.
    """
    ours = partial(gpugbs.probability_table, state, cutoff)
    theirs = partial(quantum.probabilities, *state.quadratures(), cutoff)
    assert np.allclose(ours(), theirs(), rtol=1e-6, atol=1e-12)
    return looped_row(
        f"The table of a {name} state, {state.modes} modes, cut-off {cutoff}",
        ours,
        theirs,
        None,
        target,
    )


def rows() -> Iterator[Row]:
    yield _permanents(26, 8)
    band = np.triu(np.tril(symmetric(200), 3), -3)
    calls = [partial(each, band, loop=True) for each in (gpugbs.hafnian, thewalrus.hafnian_banded)]
    assert np.isclose(calls[0](), calls[1](), rtol=1e-9)
    yield looped_row("A loop hafnian with 200 rows and 3 bands on each side", *calls, None, 20)
    yield _tables("pure", _state(5), 10, 1)
    yield _tables("displaced pure", _state(5, displacement=0.3), 10, 1)
    yield _tables("lossy", _state(4, transmission=np.linspace(0.5, 0.8, 4)), 6, 100)
    shallow = GaussianState.from_interferometer(brickwork(400, 3), 0.5, transmission=0.7)
    took = seconds_per_shot(shallow, 1000)
    work = "A shot of 400 modes behind three layers of beam splitters, r = 0.5, transmission 0.7"
    yield [work, duration(took), "not run", "not run", "", against("10 ms", took <= 0.01)]
    state, herald = heralded_sources(4, 4, 0.2), dict.fromkeys(range(4), 1)
    took = seconds_per_shot(state, 1000, herald=herald)
    # Without `herald=`, one would draw shots until one of them shows the heralds.
    waiting = seconds_per_shot(state, 10**6) / gpugbs.probability(state.reduced(range(4)), [1] * 4)
    work, ratio = "A shot given four single-photon heralds of twin beams, r = 0.2", waiting / took
    result = [factor(ratio), " waiting for them"]
    yield [work, duration(took), "not run", "not run", result, against("100×", ratio >= 100)]


def _matrix_rows() -> Iterator[Row]:
    """Time small permanents and loop hafnians, and matrices that a peer has a routine for."""
    for n in (2, 4, 8, 12, 16):
        yield _permanents(n)
    yield from map(_whole_permanent, (14, 18, 22))
    for n in (2, 4, 10, 18):
        matrix, ones = symmetric(n), np.ones(n, dtype=np.int64)
        calls = [partial(each, matrix, loop=True) for each in (gpugbs.hafnian, thewalrus.hafnian)]
        other = partial(loop_hafnian_with_reduction, matrix, matrix.diagonal().copy(), ones)
        yield checked_row(f"One {n}×{n} loop hafnian", *calls, other)
    for copies in (3, 6, 10):
        few, counts = symmetric(4), np.full(4, copies)
        whole = few.repeat(counts, axis=0).repeat(counts, axis=1)
        yield repeated_hafnian(4, copies)
        calls = (
            partial(gpugbs.permanent, whole),
            partial(thewalrus.permanent_repeated, few, list(counts)),
        )
        counts = counts.astype(np.int32)
        yield looped_row(
            "The permanent of that matrix", *calls, partial(permanent, few, counts, counts)
        )
    factors = symmetric(40)[:, :2].copy()
    yield looped_row(
        "A 40×40 hafnian of rank 2",
        partial(gpugbs.hafnian, factors @ factors.T),
        partial(thewalrus.low_rank_hafnian, factors),
    )
    mask = np.triu(np.random.default_rng(1).random((20, 20)) < 0.12, 1)
    sparse = symmetric(20) * (mask | mask.T | np.eye(20, dtype=bool))
    yield looped_row(
        "A sparse 20×20 loop hafnian",
        *(partial(each, sparse, loop=True) for each in (gpugbs.hafnian, thewalrus.hafnian_sparse)),
    )


def _state_rows(modes: int) -> Iterator[Row]:
    """Time questions about a state. Each library gets it in its own form, outside the timing."""
    state = _state(modes, transmission=0.7)
    theirs, (mean, cov), size = _in_piquasso(state), state.quadratures(), f", {modes} modes"
    pattern, graph = (np.arange(modes) < 3).astype(int), np.abs(symmetric(modes))
    jobs: dict[str, list[Call]] = {
        "A pattern of 3 photons": [
            partial(gpugbs.probability, state, pattern),
            partial(quantum.density_matrix_element, mean, cov, list(pattern), list(pattern)),
            partial(theirs.get_particle_detection_probability, pattern),
        ],
        "A pattern of 3 clicks": [
            partial(gpugbs.probability, state, pattern, detector="threshold"),
            partial(thewalrus.threshold_detection_prob, mean, cov, pattern),
            partial(theirs.get_threshold_detection_probability, tuple(pattern)),
        ],
        "The mean counts": [
            state.mean_counts,
            partial(quantum.photon_number_mean_vector, mean, cov),
        ],
        "Their covariance": [
            state.count_covariance,
            partial(quantum.photon_number_covmat, mean, cov),
        ],
        "One third cumulant": [
            partial(state.cumulants, [[0, 1, 2]]),
            partial(quantum.photon_number_cumulant, mean, cov, [0, 1, 2]),
        ],
        "One third cumulant of clicks": [
            partial(state.cumulants, [[0, 1, 2]], detector="threshold"),
            partial(quantum.click_cumulant, mean, cov, [0, 1, 2]),
        ],
        "The state of two modes": [
            partial(state.reduced, [0, 1]),
            partial(quantum.reduced_gaussian, mean, cov, [0, 1]),
            partial(theirs.reduced, (0, 1)),
        ],
        "A covariance matrix, checked": [
            partial(GaussianState.from_covariance, cov),
            partial(quantum.is_valid_cov, cov),
        ],
        "The state of a graph": [
            partial(GaussianState.from_graph, graph, 2.0),
            partial(quantum.adj_to_qmat, graph, 2.0),
        ],
        "A Haar unitary": [
            partial(gpugbs.haar_unitary, modes),
            partial(thewalrus.random.random_interferometer, modes),
        ],
        "P(0) … P(20) of a pure state": [
            partial(gpugbs.photon_number_distribution, pure := _state(modes), 20),
            partial(quantum.pure_state_distribution, pure.quadratures()[1], 21),
        ],
    }
    for name, calls in jobs.items():
        yield looped_row(name + size, *calls)


def survey_rows() -> Iterator[Row]:
    """Time every other call that a peer offers too."""
    yield from _matrix_rows()
    yield from _state_rows(4)
    yield from _state_rows(100)
    state, thermal = _state(4, transmission=0.7), _state(4, light="thermal")
    cov, noise = state.quadratures()[1], thermal.quadratures()[1]
    yield looped_row(
        "One shot, 4 modes",
        partial(gpugbs.sample, state, 1),
        partial(samples.hafnian_sample_state, cov, 1),
    )
    ours = partial(gpugbs.sample, state, 1, detector="threshold")
    yield looped_row("One shot of clicks", ours, partial(samples.torontonian_sample_state, cov, 1))
    for shots in (1, 10_000):
        calls = (
            partial(gpugbs.sample, thermal, shots),
            partial(samples.hafnian_sample_classical_state, noise, shots),
        )
        yield looped_row(f"Thermal light, 4 modes, {shots:,} at once", *calls)
