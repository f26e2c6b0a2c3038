"""The verdict is calibrated both ways, and always comes."""

import itertools
import time

import numpy as np
import pytest
import verdicts
from experiments import load_experiment
from helpers import data_folder, ideal, slow
from scipy import stats

import gpugbs
from gpugbs import GaussianState, haar_unitary, sample, validate
from gpugbs._analysis.validation import statistics
from gpugbs._cli import main

CLICKS = {"detector": "threshold"}
TWINS = [[0, 1], [1, 0]]


@pytest.mark.parametrize("sets", [2, slow(20)])
def test_right_samples_give_normal_deviations(sets):
    reports = [
        each
        for case in verdicts.right_cases()
        for shots in (30, 1000)
        for each in verdicts.deviations(case, shots, sets)
    ]
    found = np.array([sigma for each in reports for sigma in each.values()])
    assert np.isfinite(found).all() and found.max() < 4.5
    assert 0.18 < np.mean(found[found > 0] > 1) < 0.38
    assert np.sum(found > 3) <= stats.poisson.ppf(0.999, 0.0027 * len(found))


@pytest.mark.parametrize("sets", [60, slow(1000)])
def test_the_third_order_of_a_dim_displaced_state_is_normal(sets):
    found = np.array(
        [each["third order"] for each in verdicts.deviations("dim and displaced", 1000, sets)]
    )
    assert stats.kstest(found, stats.halfnorm.cdf).pvalue > 1e-4
    assert np.sum(found > 3) <= stats.poisson.ppf(0.999, 0.0027 * sets)


@pytest.mark.parametrize(("own", "others"), [(10, 2000), (300, 300), (1000, 100)])
def test_the_permutation_test_is_normal_for_heavy_tails(own, others):
    values = np.random.default_rng(1).exponential(size=(1500, own + others)) ** 3
    found = np.array([statistics.permutation_sigma(row[:own], row[own:]) for row in values])
    assert np.mean(found > 2) == pytest.approx(0.0455, abs=0.02) and found.max() < 4.5


def experiment(name):
    if name == "published":
        return load_experiment(data_folder() / "jiuzhang2_1650mW")
    return np.sqrt(0.5) * haar_unitary(144, seed=1)[:, :50], np.full(50, 1.6)


@pytest.mark.parametrize("name", ["random", slow("published")])
def test_squashed_light_fails_by_ten_thousand_shots_and_right_samples_pass(name):
    matrix, r = experiment(name)
    state = GaussianState.from_interferometer(matrix, r)
    squashed = verdicts.classical_clicks(matrix, r, "squashed", 10_000, np.random.default_rng(1))
    report = validate(state, squashed, **CLICKS)
    slope, error = report.slopes[2]
    assert not report.passed and "revealed" not in str(report)
    assert report.deviations["correlations"] == pytest.approx((1 - slope) / error, rel=0.2)
    right = validate(state, sample(state, 10_000, method="cavity", seed=1, **CLICKS), **CLICKS)
    assert max(right.deviations.values()) < 3.5
    assert f"{5 * right.slopes[2][1]:.2g} in the slope of the correlations" in str(right)


def test_the_error_that_a_pass_could_have_shown_does_fail():
    def state(transmission):
        return GaussianState.from_interferometer(
            haar_unitary(8, seed=1), 0.6, transmission=transmission
        )

    text = str(validate(state(0.5), sample(state(0.5), 5000, seed=1)))
    reach = float(text.partition("an error of about ")[2].partition("% in the mean total")[0]) / 100
    for factor, passes in [(0.3, True), (1.8, False)]:
        brighter = sample(state(0.5 * (1 + factor * reach)), 5000, seed=2)
        assert validate(state(0.5), brighter).passed == passes


@pytest.mark.parametrize("options", [{"photons": 4}, {"max_photons": 4}, {}, CLICKS], ids=str)
@pytest.mark.parametrize("kind", ["dead detector", "isolated node"])
def test_a_mode_without_light(kind, options):
    state = GaussianState.from_interferometer(
        haar_unitary(6, seed=2), 0.5, transmission=[0, *[0.8] * 5]
    )
    if kind == "isolated node":
        state = GaussianState.from_graph(np.pad(1 - np.eye(5), (1, 0)), 2)
    patterns = sample(state, 3000, seed=1, **options)
    report = validate(state, patterns, **options)
    assert report.passed and "nan" not in str(report)
    row = np.flatnonzero(patterns[:, 1] == 1)[0]
    patterns[row, :2] = 1, 0
    assert f"impossible, first in row {row + 1}" in str(validate(state, patterns, **options))


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize(("sources", "spoilt"), [(1, 50), (1, 1), (40, 1)])
def test_a_pattern_that_cannot_occur_fails(detector, sources, spoilt):
    state = GaussianState.from_graph(np.kron(np.eye(sources), TWINS), 2 * sources)
    patterns = sample(state, 20_000 // sources, detector=detector, seed=1)
    assert validate(state, patterns, detector=detector).passed
    patterns[-spoilt:, :2] = 1, 0
    report = validate(state, patterns, detector=detector)
    assert not report.passed and f"{spoilt} patterns are impossible" in str(report)


def test_a_pattern_that_interference_rules_out_fails():
    frustrated = [[0, 1, 0, -1], [1, 0, 1, 0], [0, 1, 0, 1], [-1, 0, 1, 0]]
    state = GaussianState.from_graph(np.multiply(frustrated, np.exp(0.3j)), 1)
    patterns = sample(state, 5000, seed=1)
    patterns[17] = 1
    assert "impossible, first in row 18" in str(validate(state, patterns))


@pytest.mark.parametrize("most", [slow(32), 62])
@pytest.mark.slow
def test_beyond_exact_sampling_the_reference_is_named(most):
    inputs = haar_unitary(100, seed=1)[:, :50]
    state = GaussianState.from_interferometer(inputs, 1.5, transmission=0.3)
    options = CLICKS | {"max_clicks": most}
    patterns = sample(state, 3000, method="cavity", focus=8, seed=1, **options)
    report = validate(state, patterns, **options)
    assert report.passed and "by the approximate method cavity, whose estimated error" in str(
        report
    )
    thermal = verdicts.classical_clicks(
        0.3**0.5 * inputs, np.full(50, 1.5), "thermal", 9000, np.random.default_rng(1)
    )
    assert not validate(state, thermal[thermal.sum(axis=1) <= most], **options).passed


@pytest.mark.slow
def test_with_no_sound_reference_the_rest_is_checked():
    state, options = ideal(90, 1.0), CLICKS | {"max_clicks": 60}
    patterns = np.random.default_rng(1).random((200, 90)) < 0.4
    text = str(validate(state, patterns, **options))
    assert "pass the few checks" in text and "method='cavity' has an estimated error" in text
    assert "Left out, for want of a sound reference: means, correlations, third order" in text
    patterns[5] = 1
    assert not validate(state, patterns, **options).passed


def test_the_verdict_is_the_same_on_a_machine_that_crawls(monkeypatch):
    patterns = sample(ideal(6, 0.3), 100, collision_free=True, seed=1)
    expected, hours = validate(ideal(6, 0.3), patterns, collision_free=True), itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: 3600.0 * next(hours))
    found = validate(ideal(6, 0.3), patterns, collision_free=True)
    assert str(found) == str(expected) and "simulated shots" in str(found)


def test_samples_with_an_axis_for_one_pulse_train(tmp_path, capsys):
    state = GaussianState.from_interferometer(haar_unitary(4, seed=0), 0.3)
    patterns = sample(state, 200, seed=1)
    assert validate(state, patterns[:, None]).deviations == validate(state, patterns).deviations
    np.save(tmp_path / "s.npy", patterns[:, None])
    flags = ["--modes", "4", "--squeezing", "0.3", "--samples", str(tmp_path / "s.npy")]
    assert main(["probability", *flags]) == 0
    found = np.array(capsys.readouterr().out.split(), dtype=float)
    assert found == pytest.approx(gpugbs.probability(state, patterns))
    assert main(["validate", *flags]) == 0
