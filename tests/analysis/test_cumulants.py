"""Third-order cumulants, and the slopes."""

import itertools

import numpy as np
import pytest
from helpers import dark_probability, ideal, slow, walrus_optics
from thewalrus import quantum

import gpugbs
from gpugbs import GaussianState, sample, validate
from gpugbs._analysis.evidence.shots import Shots
from gpugbs._analysis.validation.checks import log_probability, third_order
from gpugbs._analysis.validation.checks.correlations import check_correlations
from gpugbs._analysis.validation.checks.third_order import check_third_order
from gpugbs._analysis.validation.trial import Trial
from gpugbs._gaussian_state import state_of
from gpugbs._measurement.cumulants.moments import ReadingMoments
from gpugbs._measurement.cumulants.triples import cumulants_of_counts
from gpugbs._measurement.detectors import CLICKS
from gpugbs._methods.options import Options

UNITARY = gpugbs.haar_unitary(5, seed=1)
OPTICS = UNITARY, np.linspace(0.4, 0.9, 5), 0.7, [0.5, 0.3j, 0, -0.4 + 0.2j, 0.1]
STATE = GaussianState.from_interferometer(*OPTICS[:2], transmission=0.7, displacement=OPTICS[3])
TRIPLES = sorted(itertools.combinations(range(5), 3), key=lambda triple: triple[1])


def cumulant(moment, i, j, k):
    singles = moment([i]) * moment([j]) * moment([k])
    pairs = moment([i, j]) * moment([k]) + moment([i, k]) * moment([j])
    return moment([i, j, k]) - pairs - moment([j, k]) * moment([i]) + 2 * singles


@pytest.mark.slow
def test_the_states_cumulants_agree_with_the_walrus():
    mean, cov = walrus_optics(*OPTICS)
    counts = [quantum.photon_number_cumulant(mean, cov, list(each)).real for each in TRIPLES]
    assert cumulants_of_counts(state_of(STATE)) == pytest.approx(counts)
    clicks = [-cumulant(lambda m: dark_probability(mean, cov, m), *each) for each in TRIPLES]
    assert ReadingMoments(state_of(STATE), CLICKS).triples() == pytest.approx(clicks)


@pytest.mark.parametrize("offset", [0, 5000])
def test_the_slopes_are_least_squares_fits(offset):
    samples = sample(STATE, 9000, seed=1)
    centred, pairs = samples - samples.mean(axis=0), np.triu_indices(5, 1)
    third = [centred[:, each].prod(axis=1).sum() * 9000 / (8999 * 8998) for each in TRIPLES]
    slopes = validate(STATE, samples + offset).slopes
    for order, seen, due in [
        (2, np.cov(samples.T)[pairs], STATE.count_covariance()[pairs]),
        (3, third, cumulants_of_counts(state_of(STATE))),
    ]:
        assert slopes[order][0] == pytest.approx(due @ seen / (due @ due), rel=1e-6)


@pytest.mark.parametrize(
    "conditions", [{}, {"detector": "threshold"}, slow({"max_photons": 4})], ids=str
)
def test_exact_samples_give_one_and_the_errors_match_the_scatter(conditions, monkeypatch):
    monkeypatch.setattr(log_probability, "_SCORED_SHOTS", 1)
    parts = np.split(sample(STATE, 40 * 3000, seed=2, **conditions), 40)
    reports = [validate(STATE, part, **conditions) for part in parts]
    for order in (2, 3):
        slopes, errors = np.array([report.slopes[order] for report in reports]).T
        shared = 1 if conditions.get("max_photons") and order == 3 else 40  # one reference for all
        assert abs(slopes.mean() - 1) < 4 * errors.mean() / np.sqrt(shared)
        assert 0.5 < slopes.std() / errors.mean() < 1.4


def test_a_mock_up_that_is_right_for_all_pairs_fails():
    """Adding ±ε by the parity of three clicks changes no pair's distribution."""
    state, patterns = ideal(3, 0.7), np.array(list(itertools.product((0, 1), repeat=3)))
    chances = gpugbs.probability(state, patterns, detector="threshold")
    chances += 0.8 * chances[patterns.sum(axis=1) % 2 == 1].min() * (-1) ** patterns.sum(axis=1)
    mock_up = patterns[np.random.default_rng(3).choice(8, 50_000, p=chances)]
    report = validate(state, mock_up, detector="threshold")
    assert report.deviations["correlations"] < 5 < report.deviations["third order"]
    assert abs(report.slopes[2][0] - 1) < 5 * report.slopes[2][1]
    assert f"slope {report.slopes[3][0]:.3f}" in str(report)


@pytest.mark.slow
@pytest.mark.parametrize("shots", [12, 60, 400])
@pytest.mark.parametrize("squeezing", [0.05, 2.5])
def test_skewed_and_rare_events_raise_no_false_alarm(squeezing, shots):
    state = GaussianState.from_interferometer(UNITARY[:, :1], squeezing)
    for part in np.split(sample(state, 100 * shots, seed=4), 100):
        assert check_third_order(Trial(state_of(state), Shots(part), Options())).sigma < 4.5


def test_with_nothing_to_fit_the_slopes_are_nan():
    laser = GaussianState.from_interferometer(UNITARY, 0, displacement=1)
    for state, shots, orders in [(laser, 99, [2, 3]), (STATE, 5, [2, 3]), (ideal(2, 1), 99, [3])]:
        report = validate(state, sample(state, shots, seed=5))
        assert [order for order, fit in report.slopes.items() if np.isnan(fit).all()] == orders
        assert report.passed and "third order" not in report.deviations


def test_of_very_many_modes_the_brightest_count(monkeypatch):
    monkeypatch.setattr(third_order, "_MODES_IN_TRIPLES", 4)
    report = validate(STATE, sample(STATE, 5000, seed=6))
    assert report.passed and "over 4 triples of the 4 brightest modes" in str(report)


@pytest.mark.slow
def test_weakened_correlations_fail_with_their_slope():
    """One shot in four has its modes taken from different shots."""
    inputs = gpugbs.haar_unitary(100, seed=1)[:, :50]
    state = GaussianState.from_interferometer(inputs, 1.5, transmission=0.2)
    samples = sample(state, 40_000, method="mps", bond=30, seed=7)
    samples[:10_000] = np.random.default_rng(7).permuted(samples[:10_000], axis=0)
    pairs = check_correlations(Trial(state_of(state), Shots(samples), Options()))
    assert pairs.slope[0] == pytest.approx(0.75, abs=0.1) and not pairs.passed
