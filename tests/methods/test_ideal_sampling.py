import itertools
import math

import numpy as np
import pytest
from helpers import (
    FIVE_SIGMA,
    assert_follows,
    given,
    ideal,
    ideal_probabilities,
    p_value,
    patterns_with,
    slow,
)
from scipy import linalg, stats

import gpugbs
from gpugbs import GaussianState, sample
from gpugbs import _reference as reference
from gpugbs._gaussian_state import state_of

METHODS = ["pairs", "rotation", "marginal", "marginal-polyspace", "brute-force"]


def shots_for(method, device, shots):
    """The host runner plays every thread of a GPU in turn, so it gets fewer shots."""
    if method == "brute-force" and device != "cpu":
        pytest.skip("brute-force has no CUDA implementation")
    return shots if device == "cpu" else shots // (100 if method == "marginal-polyspace" else 8)


@pytest.mark.slow_on_host
@pytest.mark.parametrize("method", [slow(m) if "polyspace" in m else m for m in METHODS])
def test_the_papers_check(device, method):
    samples = sample(
        ideal(16),
        shots_for(method, device, 200_000),
        photons=4,
        method=method,
        device=device,
        seed=1,
    )
    assert samples.dtype == np.int32
    assert_follows(samples, ideal_probabilities(16, 4))


@pytest.mark.slow_on_host
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("modes", "photons", "precision"), [(2, 8, "double"), slow(3, 6, "single"), (5, 4, "double")]
)
def test_collisions_and_odd_sizes(device, method, modes, photons, precision):
    options = {"method": method, "device": device, "precision": precision, "seed": 2}
    samples = sample(ideal(modes), shots_for(method, device, 40_000), photons=photons, **options)
    assert_follows(samples, ideal_probabilities(modes, photons))


@pytest.mark.slow_on_host
@pytest.mark.parametrize("method", METHODS)
def test_collision_free(device, method):
    options = {"collision_free": True, "method": method, "device": device, "seed": 3}
    samples = sample(ideal(7), shots_for(method, device, 16_000), photons=4, **options)
    assert samples.max() == 1
    assert_follows(samples, given(ideal_probabilities(7, 4), lambda s: max(s) == 1))


def test_collision_free_draws_the_total_again():
    totals = stats.nbinom(5 / 2, 1 / np.cosh(0.8) ** 2)
    joint = {
        pattern: p * totals.pmf(n // 2)
        for n in (0, 2, 4)
        for pattern, p in ideal_probabilities(5, n).items()
    }
    samples = sample(ideal(5, 0.8), 30_000, collision_free=True, seed=4)
    assert_follows(samples, given(joint, lambda s: max(s) <= 1))


@pytest.mark.parametrize("mistake", ["no factorial", "transposed", "conjugated"])
def test_the_chi_square_test_rejects_wrong_samplers(mistake):
    u = gpugbs.haar_unitary(5, seed=1)
    w = {"no factorial": u @ u.T, "transposed": u.T @ u, "conjugated": u @ u.conj().T}[mistake]
    patterns, weights = reference.pattern_probabilities(w, 4)
    if mistake == "no factorial":
        weights = weights * [math.prod(map(math.factorial, pattern)) for pattern in patterns]
    rows = np.random.default_rng(0).choice(len(patterns), 1000, p=weights / weights.sum())
    assert p_value(patterns[rows], ideal_probabilities(5, 4)) < FIVE_SIGMA


@pytest.mark.parametrize(
    ("photons", "shots", "precision", "method"),
    [
        (20, 40_001, "double", "pairs"),
        (24, 12_003, "single", "pairs"),
        slow(28, 2500, "double", "pairs"),
        (20, 4000, "single", "rotation"),
    ],
)
def test_large_shots_have_the_right_marginals(photons, shots, precision, method):
    modes, state = 14, ideal(14)
    counts = sample(state, shots, photons=photons, precision=precision, method=method, seed=5)
    counts = counts.astype(float)

    def scores(values, expected):
        return abs(values.mean() - expected) / values.std() * math.sqrt(shots)

    for i in range(modes):
        assert scores(counts[:, i] / photons, gpugbs.marginal(state, [i], photons=photons)) < 5
    for i, j in itertools.combinations_with_replacement(range(modes), 2):
        ordered_pairs = counts[:, i] * (counts[:, j] - (i == j)) / (photons * (photons - 1))
        assert scores(ordered_pairs, gpugbs.marginal(state, [i, j], photons=photons)) < 5


@pytest.mark.parametrize(("modes", "photons"), [(2, 120), (3, 30)])
def test_many_photons_in_few_modes(modes, photons):
    state, patterns = ideal(modes), patterns_with(modes, photons)
    chances = gpugbs.probability(state, patterns, given_total=True)
    assert chances.sum() == pytest.approx(1, rel=1e-10)
    expected = dict(zip(map(tuple, patterns.tolist()), chances, strict=True))
    for method in ("pairs", "rotation"):
        assert_follows(sample(state, 3000, photons=photons, method=method, seed=6), expected)


def test_the_total_has_no_cut_off():
    totals = sample(ideal(36, 0.2), 200_000, seed=7).sum(axis=1, keepdims=True)
    law = stats.nbinom(18, 1 / np.cosh(0.2) ** 2)
    assert (law.pmf(0), 2 * law.mean()) == pytest.approx((0.48907, 1.4593), rel=1e-4)
    assert_follows(totals, {(n,): law.pmf(n / 2) for n in range(30)})


def test_max_photons_conditions_the_total():
    law = stats.nbinom(3, 1 / np.cosh(1.0) ** 2)
    totals = sample(ideal(6, 1.0), 20_000, max_photons=5, seed=8).sum(axis=1, keepdims=True)
    assert_follows(totals, given({(n,): law.pmf(n / 2) for n in range(6)}, lambda _: True))


@pytest.mark.parametrize("method", METHODS)
def test_edges(method):
    assert sample(ideal(5), 0, photons=4, method=method).shape == (0, 5)
    assert sample(ideal(5), 3, photons=0, method=method).tolist() == [[0] * 5] * 3
    assert sample(ideal(1), 2, photons=6, method=method).tolist() == [[6], [6]]
    assert not sample(ideal(3, 0.0), 5, method=method).any()
    for matrix in (np.eye(4), np.eye(4)[[2, 0, 3, 1]]):
        samples = sample(GaussianState.from_interferometer(matrix), 200, photons=6, method=method)
        assert (samples % 2 == 0).all() and (samples.sum(axis=1) == 6).all()


@pytest.mark.parametrize("method", ["pairs", "marginal"])
def test_independent_groups_share_a_fixed_total(method):
    unitary = linalg.block_diag(*(gpugbs.haar_unitary(size, seed=size) for size in (2, 1, 3)))
    patterns, chances = reference.pattern_probabilities(unitary @ unitary.T, 4)
    samples = sample(
        GaussianState.from_interferometer(unitary), 30_000, photons=4, method=method, seed=9
    )
    assert_follows(samples, dict(zip(map(tuple, patterns.tolist()), chances, strict=True)))


def test_a_large_ideal_state_builds_no_covariance_matrix():
    state = ideal(300, 0.1)
    sample(state, 10, seed=0)
    gpugbs.probability(state, np.zeros(300, dtype=int))
    assert "moments" not in vars(state_of(state)) and "takagi" not in vars(state_of(state).mixture)
