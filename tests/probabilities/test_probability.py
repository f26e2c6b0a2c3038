import math

import numpy as np
import pytest
import thewalrus
from helpers import (
    STATES,
    assert_follows,
    example,
    ideal,
    ideal_probabilities,
    patterns_with,
    slow,
    walrus_click_probabilities,
    walrus_probabilities,
)
from scipy import stats

import gpugbs
from gpugbs import GaussianState, photon_number_distribution, probability
from gpugbs._gaussian_state import state_of
from gpugbs._matrices.low_rank import LowRank
from gpugbs._probabilities.amplitudes import Amplitudes
from gpugbs._probabilities.contour import Contour
from gpugbs._probabilities.readings import other_algorithms


@pytest.mark.parametrize("name", STATES)
def test_patterns_agree_with_the_walrus(device, name):
    expected = walrus_probabilities(name)
    found = probability(example(name)[0], list(expected), device=device)
    assert found == pytest.approx(list(expected.values()), rel=1e-6, abs=1e-14)
    totals = np.bincount([sum(pattern) for pattern in expected], list(expected.values()))
    assert photon_number_distribution(example(name)[0], 6) == pytest.approx(totals[:7], abs=1e-8)


@pytest.mark.parametrize("name", STATES)
def test_clicks_agree_with_the_walrus(device, name):
    state, expected = example(name)[0], walrus_click_probabilities(name)
    patterns, chances = np.array(list(expected)), np.array(list(expected.values()))
    options = {"detector": "threshold", "device": device}
    assert probability(state, patterns, **options) == pytest.approx(chances, abs=1e-7)
    means = chances @ patterns
    assert state.click_probabilities() == pytest.approx(means)
    covariance = (patterns.T * chances) @ patterns - np.outer(means, means)
    assert state.click_covariance() == pytest.approx(covariance, abs=1e-7)
    two = patterns.sum(axis=1) == 2
    found = probability(state, patterns[two], given_total=True, **options)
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


def test_a_probability_that_has_lost_its_digits_is_computed_again_or_refused(monkeypatch):
    unitary = gpugbs.haar_unitary(2, seed=1)
    state = GaussianState.from_interferometer(unitary, [1.4, 0.3], displacement=[16, 14j])
    patterns = [[250, 200], [200, 230]]
    expected = probability(state, patterns)
    for strategy in (Contour, LowRank):
        monkeypatch.setattr(strategy, "work", math.inf)
    assert probability(state, patterns) == pytest.approx(expected, rel=1e-6, abs=0)
    # An odd total of nearly lossless light is far below the terms of every way to it.
    monkeypatch.undo()
    state = GaussianState.from_interferometer(unitary, [3, 2.5], transmission=1 - 1e-14)
    with pytest.raises(gpugbs.CapacityError, match="cancels"):
        probability(state, [400, 401])


@pytest.mark.parametrize("name", STATES)
def test_the_ways_without_hafnians_agree_with_the_walrus(name):
    state = example(name)[0]
    for pattern, expected in list(walrus_probabilities(name).items())[1::41]:
        own = Amplitudes(state_of(state)).pattern(np.arange(state.modes), np.array(pattern))
        for strategy in other_algorithms(own):
            if strategy.work < 1e9:
                found = math.exp(strategy.evaluate()[0] + state_of(state).totals.log_vacuum)
                assert found == pytest.approx(expected, rel=1e-6, abs=1e-14)


@pytest.mark.parametrize(("amplitude", "count"), [(30, 900), (30j, 1100), (2000, 4_001_000)])
def test_a_bright_coherent_mode(amplitude, count):
    state = GaussianState.from_interferometer([[1]], 0, displacement=amplitude)
    expected = stats.poisson.pmf(count, abs(amplitude) ** 2)
    assert probability(state, [count]) == pytest.approx(expected, rel=1e-7, abs=0)


def test_bright_thermal_and_squeezed_modes():
    thermal = GaussianState.from_covariance(4001 * np.eye(2))
    assert probability(thermal, [3000]) == pytest.approx(stats.geom.pmf(3001, 1 / 2001), rel=1e-8)
    found = probability(GaussianState.from_interferometer([[1]], 4.0), [[2000], [2001]])
    assert found == pytest.approx([stats.nbinom.pmf(1000, 0.5, np.cosh(4) ** -2), 0], rel=1e-8)


def test_two_lossy_displaced_modes():
    matrix = math.sqrt(0.7) * gpugbs.haar_unitary(2, seed=1)
    state = GaussianState.from_interferometer(matrix, 0.8, displacement=4)
    assert probability(state, [18, 30]) == pytest.approx(3.17924928e-4, rel=1e-8)


@pytest.mark.parametrize(("transmission", "total"), [slow(1, 520), (0.7, 70), slow(0.7, 700)])
def test_crowded_patterns_add_up_to_their_total(transmission, total):
    brightness = math.sqrt(total / 2)
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(2, seed=1),
        [1.4, 0.3],
        transmission=transmission,
        displacement=[brightness, 1j * brightness],
    )
    drawn = gpugbs.sample(state, 2000, photons=total, seed=1)
    patterns = patterns_with(2, total)
    chances = probability(state, patterns, given_total=True)
    assert chances.sum() == pytest.approx(1, rel=1e-7)
    assert_follows(drawn, dict(zip(map(tuple, patterns.tolist()), chances, strict=True)))


def test_many_photons_of_one_squeezer_in_many_modes():
    state = GaussianState.from_graph(np.ones((40, 40)))
    patterns = gpugbs.sample(state, 3, photons=800, seed=1)
    expected = stats.multinomial.pmf(patterns, 800, np.full(40, 1 / 40))
    assert probability(state, patterns, given_total=True) == pytest.approx(expected, 1e-8, abs=0)


def test_a_crowded_pattern_that_loss_cannot_make():
    """With loss in the second arm alone, twin beams never have more photons there."""
    balanced = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
    state = GaussianState.from_interferometer(balanced, [3, -3], transmission=[1, 0.9])
    impossible, possible = probability(state, [[400, 401], [400, 350]])
    expected = stats.geom.pmf(401, np.cosh(3) ** -2) * stats.binom.pmf(350, 400, 0.9)
    assert impossible < 1e-20 and possible == pytest.approx(expected, rel=1e-7)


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
