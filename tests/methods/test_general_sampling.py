from collections import Counter

import numpy as np
import pytest
from helpers import (
    STATES,
    assert_follows,
    example,
    given,
    patterns_with,
    slow,
    walrus_click_probabilities,
    walrus_probabilities,
)
from scipy import linalg, stats

import gpugbs
from gpugbs import GaussianState, sample
from gpugbs._gaussian_state import state_of
from gpugbs._methods.rotation import RotationGroup

CONDITIONS = {
    "none": ({}, None),
    "photons": ({"photons": 4}, lambda s: sum(s) == 4),
    "max_photons": ({"max_photons": 3}, lambda s: sum(s) <= 3),
    "collision_free": ({"collision_free": True}, lambda s: max(s) <= 1),
    "both": ({"photons": 2, "collision_free": True}, lambda s: max(s) <= 1 and sum(s) == 2),
}
BALANCED = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def shots_on(device):
    return 40_000 if device == "cpu" else 2500


def exact_law(state, total):
    patterns = patterns_with(state.modes, total)
    chances = gpugbs.probability(state, patterns, given_total=True)
    assert chances.sum() == pytest.approx(1, rel=1e-7)
    return dict(zip(map(tuple, patterns.tolist()), chances, strict=True))


@pytest.mark.slow_on_host
@pytest.mark.parametrize("name", STATES)
@pytest.mark.parametrize("condition", CONDITIONS)
def test_against_the_walrus(device, name, condition):
    options, holds = CONDITIONS[condition]
    samples = sample(example(name)[0], shots_on(device), device=device, seed=1, **options)
    expected = walrus_probabilities(name)
    assert_follows(samples, given(expected, holds) if holds else expected)


@pytest.mark.slow_on_host
@pytest.mark.parametrize("name", STATES)
def test_threshold_detectors(device, name):
    options = {"detector": "threshold", "precision": "single", "device": device, "seed": 2}
    samples = sample(example(name)[0], shots_on(device), method="rotation", **options)
    assert_follows(samples, walrus_click_probabilities(name))


@pytest.mark.parametrize("name", STATES)
def test_conditions_count_photons_not_clicks(name):
    clicks = Counter()
    for pattern, p in given(walrus_probabilities(name), lambda s: sum(s) == 4).items():
        clicks[tuple(min(count, 1) for count in pattern)] += p
    assert_follows(
        sample(example(name)[0], 20_000, photons=4, detector="threshold", seed=3), clicks
    )


@pytest.mark.parametrize("name", STATES)
def test_brute_force_takes_any_state(name):
    samples = sample(example(name)[0], 20_000, max_photons=5, method="brute-force", seed=4)
    assert_follows(samples, given(walrus_probabilities(name), lambda s: sum(s) <= 5))


@pytest.mark.parametrize(("name", "photons"), [("pure", 30), slow("displaced", 31)])
def test_counting_repeated_pairs(name, photons, only_strategy):
    only_strategy("hafnians")
    state = example(name)[0]
    assert RotationGroup(state_of(state).mixture, 0).task(photons).counts_pairs
    assert_follows(sample(state, 1500, photons=photons, seed=6), exact_law(state, photons))


def test_one_squeezed_mode():
    counts = sample(GaussianState.from_interferometer([[1]], 1.2), 200_000, seed=7)
    law = stats.nbinom(0.5, 1 / np.cosh(1.2) ** 2)
    assert (2 * law.mean(), law.sf(0)) == pytest.approx((2.2785, 0.44771), rel=1e-4)
    assert_follows(counts, {(n,): law.pmf(n / 2) for n in range(80)})


@pytest.mark.parametrize("amplitude", [12, 40j])
def test_bright_coherent_states_are_poissonian(amplitude):
    state = GaussianState.from_interferometer([[1]], 0, displacement=amplitude)
    law = stats.poisson(abs(amplitude) ** 2)
    assert_follows(sample(state, 30_000, seed=8), {(n,): law.pmf(n) for n in range(2000)})


@pytest.mark.parametrize("method", ["auto", "rotation"])
def test_two_mode_squeezed_vacuum(method):
    samples = sample(
        GaussianState.from_interferometer(BALANCED, [1.5, -1.5]), 20_000, method=method, seed=9
    )
    assert (samples[:, 0] == samples[:, 1]).all()
    assert_follows(samples, {(n, n): stats.geom.pmf(n + 1, 1 / 5.5338) for n in range(80)})


@pytest.mark.parametrize("transmission", [1, slow(0.8)])
def test_hundreds_of_photons_in_two_coupled_modes(transmission):
    unitary = gpugbs.haar_unitary(2, seed=1)
    state = GaussianState.from_interferometer(
        unitary, [0.5, 0.3], displacement=[15, 14j], transmission=transmission
    )
    assert gpugbs.validate(state, sample(state, 600, seed=10)).passed


def test_the_path_graph():
    path = GaussianState.from_graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]], 4)
    samples = sample(path, 5000, seed=11)
    assert (samples[:, 1] == samples[:, 0] + samples[:, 2]).all() and samples.max() > 10


@pytest.mark.slow_on_host
@pytest.mark.parametrize(
    "adjacency",
    [
        1 - np.eye(5),
        np.pad(np.ones((1, 4)), ((0, 4), (1, 0))) + np.pad(np.ones((4, 1)), ((1, 0), (0, 4))),
        linalg.block_diag(1 - np.eye(3), [[0]], 1 - np.eye(2), [[0]]),
    ],
    ids=["complete", "star", "isolated nodes"],
)
def test_degenerate_graphs(device, adjacency):
    state = GaussianState.from_graph(adjacency)
    samples = sample(state, shots_on(device), photons=6, device=device, seed=12)
    assert_follows(samples, exact_law(state, 6))


@pytest.mark.parametrize(
    ("transmission", "displacement", "photons"), [(1, 1e-9, 5), (1, 0, 10), (0.5, 0, 7)]
)
def test_very_unlikely_totals_are_still_exact(transmission, displacement, photons):
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(3, seed=1),
        [0.01, 0.008, 0.005],
        transmission=transmission,
        displacement=displacement,
    )
    assert gpugbs.photon_number_distribution(state, photons)[-1] < 1e-14
    assert_follows(sample(state, 20_000, photons=photons, seed=13), exact_law(state, photons))


def test_a_limit_far_below_the_mean():
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(3, seed=1), 1.0, transmission=0.7, displacement=3
    )
    patterns = np.vstack([patterns_with(3, total) for total in range(5)])
    chances = dict(
        zip(map(tuple, patterns.tolist()), gpugbs.probability(state, patterns), strict=True)
    )
    assert sum(chances.values()) < 1e-3
    norm = sum(chances.values())
    assert_follows(
        sample(state, 20_000, max_photons=4, seed=14), {s: p / norm for s, p in chances.items()}
    )


def test_a_small_displacement_stays_on_the_fast_path():
    unitary = gpugbs.haar_unitary(30, seed=1)
    works = []
    for displacement in (0, 1e-6):
        state = GaussianState.from_interferometer(
            unitary, np.linspace(0.2, 0.6, 30), displacement=displacement
        )
        works.append(RotationGroup(state_of(state).mixture, 0).work(24))
    assert works[1] < 2 * works[0]
