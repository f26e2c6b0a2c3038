"""Cumulants whose tuples repeat a mode."""

import itertools
import math

import exact_probabilities as exact
import mpmath
import numpy as np
import pytest
from helpers import slow, walrus_optics
from scipy import stats
from thewalrus import quantum

import gpugbs
from gpugbs import Detector, GaussianState, sample, sample_cumulants

TUPLES = [[0, 0], [1, 1, 1], [0, 1, 0], [1, 0, 0, 1], [0, 0, 0, 0], [0, 1, 1, 0, 1], [1] * 5]
LIMITED = [
    {"pixels": 1},
    {"pixels": 1, "dark_counts": 0.1},
    {"pixels": 3},
    {"max_count": 2, "dark_counts": 0.1},
    {"pixels": 6, "max_count": 3},
]


def from_table(patterns, chances, modes):
    """κ(S) = ⟨S⟩ − Σ κ(T)·⟨S − T⟩, over the proper subsets T that hold the first of S."""

    def moment(own):
        return chances @ patterns[:, own].prod(axis=1)

    total = moment(modes)
    for is_in in list(itertools.product((True, False), repeat=len(modes) - 1))[1:]:
        inside = [modes[0], *itertools.compress(modes[1:], is_in)]
        outside = [mode for mode, each in zip(modes[1:], is_in, strict=True) if not each]
        total -= from_table(patterns, chances, inside) * moment(outside)
    return total


def test_one_thermal_mode():
    state = GaussianState.from_covariance(4 * np.eye(2))  # 1.5 photons
    assert state.cumulants([[0, 0, 0]]) == pytest.approx([15])
    assert state.cumulants([[0, 0]], detector="threshold") == pytest.approx([0.24])
    assert state.cumulants([[0, 0, 0]], detector=Detector(dark_counts=2)) == pytest.approx([17])
    assert state.cumulants([[0, 0, 0]], detector=Detector(max_count=500)) == pytest.approx([15])


@pytest.mark.slow
@pytest.mark.parametrize("modes", [[0, 0], [2, 0, 2], [1, 1, 1, 0], [2, 0, 1, 0, 2]], ids=str)
def test_counts_agree_with_the_walrus(modes):
    optics = gpugbs.haar_unitary(3, seed=1), np.array([0.4, 0.6, 0.9]), 0.7, np.array([0.3, 1j, 0])
    mean, cov = walrus_optics(*optics)
    expected = quantum.photon_number_cumulant(mean, cov, modes).real
    assert GaussianState.from_covariance(cov, mean).cumulants([modes]) == pytest.approx([expected])


def test_counts_behind_a_routing_agree_with_their_table():
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(2, seed=1), 0.3, indistinguishability=0.7, displacement=[0.3, 0]
    )
    detector = Detector(dark_counts=[0.1, 0.3])
    table = gpugbs.probability_table(state, 40, detector=detector)
    patterns = np.argwhere(table >= 0)
    for modes in TUPLES:
        expected = from_table(patterns, table.ravel(), modes)
        assert state.cumulants([modes], detector=detector) == pytest.approx([expected], rel=1e-8)


@pytest.mark.parametrize("limits", LIMITED, ids=str)
@pytest.mark.parametrize(("r", "visibility"), [(0.6, 1), slow(1e-9, 1), slow(4, 1), slow(0.6, 0.8)])
def test_limited_readings_against_many_digits(r, visibility, limits):
    options = {"transmission": 0.7, "displacement": [r, 0], "indistinguishability": visibility}
    arguments = gpugbs.haar_unitary(2, seed=1), r
    state, most = (
        GaussianState.from_interferometer(*arguments, **options),
        min(limits.get("pixels", math.inf), limits.get("max_count", math.inf)),
    )
    patterns = np.array(list(itertools.product(range(most + 1), repeat=2)))
    chances = exact.chances(exact.of_interferometer(*arguments, **options), patterns, **limits)
    for modes in TUPLES:
        with mpmath.workdps(exact.DIGITS):
            expected = float(from_table(patterns, chances, modes))
        found = state.cumulants([modes], detector=Detector(**limits))
        assert found == pytest.approx([expected], rel=1e-6, abs=0)


@pytest.mark.parametrize("detector", ["pnr", "threshold", Detector(pixels=3)], ids=str)
def test_rows_of_every_kind_go_together_and_agree_with_samples(detector):
    state = GaussianState.from_interferometer(gpugbs.haar_unitary(3, seed=1), 0.5, transmission=0.8)
    tuples = list(itertools.product(range(3), repeat=3))
    values = state.cumulants(tuples, detector=detector)
    singly = [state.cumulants([sorted(each)], detector=detector)[0] for each in tuples]
    assert values == pytest.approx(singly, rel=1e-6)
    found, errors = sample_cumulants(sample(state, 200_000, detector=detector, seed=1), tuples)
    assert (
        np.abs((found - values) / errors).max() < 5 < np.abs((found - 1.3 * values) / errors).max()
    )


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_estimate_of_one_mode_is_its_k_statistic(order):
    column = np.random.default_rng(1).poisson(3, 57)
    estimate, _ = sample_cumulants(column[:, None], [[0] * order])
    assert estimate == pytest.approx([stats.kstat(column, order)])
