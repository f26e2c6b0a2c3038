import math

import numpy as np
import pytest
import thewalrus
from helpers import (
    STATES,
    example,
    ideal,
    ideal_probabilities,
    walrus_click_probabilities,
    walrus_probabilities,
)
from scipy import stats

import gpugbs
from gpugbs import GaussianState, photon_number_distribution, probability


@pytest.mark.parametrize("name", STATES)
def test_patterns_agree_with_the_walrus(name):
    expected = walrus_probabilities(name)
    found = probability(example(name)[0], list(expected))
    assert found == pytest.approx(list(expected.values()), rel=1e-6, abs=1e-14)
    totals = np.bincount([sum(pattern) for pattern in expected], list(expected.values()))
    assert photon_number_distribution(example(name)[0], 6) == pytest.approx(totals[:7], abs=1e-8)


@pytest.mark.parametrize("name", STATES)
def test_clicks_agree_with_the_walrus(name):
    state, expected = example(name)[0], walrus_click_probabilities(name)
    patterns, chances = np.array(list(expected)), np.array(list(expected.values()))
    assert probability(state, patterns, detector="threshold") == pytest.approx(chances, abs=1e-7)
    means = chances @ patterns
    assert state.click_probabilities() == pytest.approx(means)
    covariance = (patterns.T * chances) @ patterns - np.outer(means, means)
    assert state.click_covariance() == pytest.approx(covariance, abs=1e-7)
    two = patterns.sum(axis=1) == 2
    found = probability(state, patterns[two], detector="threshold", given_total=True)
    assert found == pytest.approx(chances[two] / chances[two].sum(), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", STATES)
def test_the_tests_click_probabilities_are_the_walruss(name):
    _, mean, cov = example(name)
    for pattern, chance in walrus_click_probabilities(name).items():
        theirs = thewalrus.threshold_detection_prob(mean, cov, np.array(pattern))
        assert chance == pytest.approx(np.real(theirs), abs=1e-7)


def test_many_faint_clicks_keep_their_digits():
    means = np.linspace(1e-3, 2e-3, 12)
    state = GaussianState.from_covariance(np.diag(np.tile(1 + 2 * means, 2)))
    found = probability(state, np.ones(12, dtype=int), detector="threshold")
    assert found == pytest.approx(np.prod(means / (1 + means)), rel=1e-9, abs=0)


def test_given_total_needs_no_strength():
    expected = ideal_probabilities(5, 4)
    found = probability(ideal(5), list(expected), given_total=True)
    assert found == pytest.approx(list(expected.values()))
    assert probability(ideal(5), [1, 0, 0, 0, 0], given_total=True) == 0
    with pytest.raises(ValueError, match="without squeezing"):
        probability(ideal(5), [1, 1, 0, 0, 0])


def test_shapes():
    state = ideal(3, 0.5)
    assert probability(state, [0, 0, 0]) == pytest.approx(np.cosh(0.5) ** -3)
    assert isinstance(probability(state, [1.0, 1.0, 0.0]), float)
    assert probability(state, np.zeros((2, 4, 3), dtype=np.uint8)).shape == (2, 4)
    for detector in ("pnr", "threshold"):
        assert probability(state, np.zeros((0, 3)), given_total=True, detector=detector).shape == (
            0,
        )


def test_bright_and_independent_modes():
    state = GaussianState.from_interferometer(np.eye(3), 0, displacement=[12, 20, 1j])
    expected = stats.poisson.pmf([150, 391, 0], [144, 400, 1]).prod()
    assert probability(state, [150, 391, 0]) == pytest.approx(expected, rel=1e-9, abs=0)
    bright = GaussianState.from_interferometer([[1]], 0, displacement=40)
    expected = stats.poisson.pmf(np.arange(2001), 1600)
    assert photon_number_distribution(bright, 2000) == pytest.approx(expected, rel=1e-9, abs=1e-300)


def test_the_total_of_an_ideal_state():
    found = photon_number_distribution(ideal(37, 0.9), 300)
    expected = stats.nbinom.pmf(np.arange(301) / 2, 18.5, 1 / math.cosh(0.9) ** 2)
    assert found == pytest.approx(expected, rel=1e-10, abs=0)


def test_a_probability_that_has_lost_its_digits_is_refused():
    unitary = gpugbs.haar_unitary(2, seed=1)
    state = GaussianState.from_interferometer(unitary, [1.4, 0.3], displacement=[16, 14j])
    with pytest.raises(gpugbs.CapacityError, match="cancels"):
        probability(state, gpugbs.sample(state, 20, max_photons=600, seed=1))


@pytest.mark.parametrize(
    ("patterns", "options", "message"),
    [
        ([1, 1], {}, "3 modes"),
        ([1, -1, 0], {}, "-1"),
        ([0.5, 0, 0], {}, "whole numbers"),
        ([2, 0, 0], {"detector": "threshold"}, "0 or 1"),
        ([0, 0, 0], {"detector": "click"}, "pnr, threshold"),
    ],
)
def test_bad_patterns(patterns, options, message):
    with pytest.raises(ValueError, match=message):
        probability(ideal(3, 0.5), patterns, **options)


def test_limits():
    with pytest.raises(gpugbs.CapacityError, match="would fit"):
        probability(ideal(100, 0.5), np.ones(100, dtype=int))
    with pytest.raises(gpugbs.CapacityError, match="limit is 32"):
        probability(ideal(33, 0.5), np.ones(33, dtype=int), detector="threshold")


@pytest.mark.parametrize(
    ("state", "positions", "photons", "message"),
    [
        (ideal(3), [3], 2, "0 … 2"),
        (ideal(3), [0, 1, 2], 2, "at most photons=2"),
        (ideal(3), [0], 3, "never holds"),
        (example("lossy")[0], [0], 2, "ideal state"),
    ],
)
def test_bad_marginals(state, positions, photons, message):
    with pytest.raises(ValueError, match=message):
        gpugbs.marginal(state, positions, photons=photons)
