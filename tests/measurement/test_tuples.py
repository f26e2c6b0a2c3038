"""Cumulants of any order, exact and estimated."""

import itertools

import numpy as np
import pytest
from helpers import slow, walrus_optics
from oracle import DETECTORS, THREE_DETECTORS
from scipy import stats
from thewalrus import quantum

import gpugbs
from gpugbs import GaussianState, sample, sample_cumulants, validate

OPTICS = (
    gpugbs.haar_unitary(7, seed=1),
    np.linspace(0.4, 0.9, 7),
    0.7,
    0.3 * np.exp(1j * np.arange(7)),
)
STATE = GaussianState.from_interferometer(*OPTICS[:2], transmission=0.7, displacement=OPTICS[3])


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("detector", [slow("pnr"), slow("threshold")])
def test_they_agree_with_the_walrus(order, detector):
    tuples = [[4, 0, 6, 2, 1][:order], [1, 2, 3, 5, 6][:order]]
    theirs = quantum.photon_number_cumulant if detector == "pnr" else quantum.click_cumulant
    expected = [np.real(theirs(*walrus_optics(*OPTICS), each)) for each in tuples]
    assert STATE.cumulants(tuples, detector=detector) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("kind", DETECTORS)
def test_they_agree_with_a_table_behind_a_routing(kind):
    table = THREE_DETECTORS.law(DETECTORS[kind])
    readings = np.indices(table.shape).reshape(3, -1)
    centred = readings - (means := readings @ table.ravel())[:, None]
    expected = {
        (1,): means[1],
        (2, 0): centred[0] * centred[2] @ table.ravel(),
        (1, 2, 0): centred.prod(axis=0) @ table.ravel(),
    }
    for modes, value in expected.items():
        found = THREE_DETECTORS.state.cumulants([modes], detector=DETECTORS[kind])
        assert found == pytest.approx([value], rel=2e-3)


@pytest.mark.parametrize("order", [4, 5])
def test_thermal_light_on_a_splitter_has_those_of_an_exponential_law(order):
    state = GaussianState.from_interferometer(
        np.full((5, 1), 5**-0.5), np.arcsinh(10**0.5), light="thermal"
    )
    assert state.cumulants([range(order)]) == pytest.approx(
        [np.prod(np.arange(1, order)) * 2**order]
    )


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_estimates_are_k_statistics(order):
    column = np.random.default_rng(1).poisson(3, 57) + 1000
    estimate, _ = sample_cumulants(np.tile(column[:, None], 4), [range(order)])
    assert estimate == pytest.approx([stats.kstat(column - 1000, order) + 1000 * (order == 1)])


def test_the_fifth_has_no_bias():
    """Every set of six draws of a bit that is 1 a quarter of the time"""
    sets = np.array(list(itertools.product((0, 1), repeat=6)))
    found = [sample_cumulants(np.tile(each[:, None], 5), [range(5)])[0][0] for each in sets]
    chances = np.where(sets, 0.25, 0.75).prod(axis=1)
    assert chances @ found == pytest.approx(3 / 16 * 0.5 * (1 - 12 * 3 / 16))


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_the_errors_have_the_right_size(order, detector):
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(14, seed=1), 0.6, transmission=0.6
    )
    tuples = np.array(list(itertools.combinations(range(14), order)))
    exact, scores = state.cumulants(tuples, detector=detector), []
    for part in np.split(sample(state, 120_000, detector=detector, seed=1), 12 if order < 3 else 2):
        estimates, errors = sample_cumulants(part[np.lexsort(part.T)], tuples)
        scores.append((estimates - exact) / errors)
    assert np.std(scores) == pytest.approx(1, abs=0.2) and abs(np.mean(scores)) < 0.35


def test_tuples_from_all_over_a_wide_state(monkeypatch):
    state = GaussianState.from_interferometer(gpugbs.haar_unitary(300, seed=1)[:, :9], 1)
    pairs = np.arange(300).reshape(-1, 2)
    monkeypatch.setattr("gpugbs._measurement.cumulants.tuples._MODES_AT_ONCE", 100)
    assert state.cumulants(pairs) == pytest.approx(state.count_covariance()[tuple(pairs.T)])


@pytest.mark.parametrize(
    "conditions", [{}, {"detector": "threshold"}, slow({"max_photons": 9})], ids=str
)
def test_validate_reports_the_fourth_order_and_does_not_judge_by_it(conditions):
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(7, seed=1)[:, :2], 1.1, transmission=0.8
    )
    report = validate(state, sample(state, 60_000, seed=1, **conditions), **conditions)
    slope, error = report.fourth_order
    assert abs(slope - 1) < 4 * error < 1 and "reported" in str(report)
    assert list(report.slopes) == [2, 3] and "fourth order" not in report.deviations


@pytest.mark.parametrize(
    ("modes", "message"),
    [
        ([0, 1], "tuples × order"),
        ([range(6)], "1 to 5"),
        ([[0, 7]], "0 … 6"),
    ],
)
def test_bad_tuples(modes, message):
    for function in (STATE.cumulants, lambda each: sample_cumulants(np.ones((9, 7)), each)):
        with pytest.raises(ValueError, match=message):
            function(modes)
