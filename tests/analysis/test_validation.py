import numpy as np
import pytest
from helpers import STATES, example, given, ideal, slow, walrus_probabilities

import gpugbs
from gpugbs import GaussianState, sample, validate
from gpugbs._analysis.validation import expectations
from gpugbs._gaussian_state import state_of
from gpugbs._methods.options import Options

UNITARY = gpugbs.haar_unitary(12, seed=1)
SQUEEZING = np.linspace(0.2, 0.7, 12)
STATE = GaussianState.from_interferometer(UNITARY, SQUEEZING, transmission=0.7)


@pytest.mark.parametrize(
    "conditions",
    [
        {},
        {"photons": 4},
        {"max_photons": 3},
        {"collision_free": True},
        {"detector": "threshold"},
        {"detector": "threshold", "photons": 4},
        {"detector": "threshold", "clicks": 3},
        {"detector": "threshold", "max_clicks": 4},
    ],
    ids=str,
)
@pytest.mark.parametrize("state", [STATE, slow(ideal(9, 0.5))], ids=repr)
def test_accepts_exact_samples_and_rejects_a_transposed_matrix(state, conditions):
    report = validate(state, sample(state, 20_000, seed=1, **conditions), **conditions)
    assert report.passed, report
    assert {"means", "correlations", "total", "log-probability"} <= report.deviations.keys()
    wrong = GaussianState.from_interferometer(UNITARY.T, SQUEEZING, transmission=0.7)
    if state is not STATE:
        wrong = GaussianState.from_interferometer(gpugbs.haar_unitary(9, seed=1).T, 0.5)
    assert not validate(state, sample(wrong, 20_000, seed=1, **conditions), **conditions).passed


@pytest.mark.parametrize("shots", [1, 3, 30, slow(300)])
@pytest.mark.parametrize("squeezing", [0.02, 0.4])
def test_few_shots_and_rare_events_raise_no_false_alarm(shots, squeezing):
    state = ideal(25, squeezing)
    for part in np.split(sample(state, 8 * shots, seed=2), 8):
        assert validate(state, part).passed


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize(
    ("squeezing", "transmission", "shots"),
    [(1e-5, 0.5, 150), (1e-3, 0.5, 1000), (3e-3, 0.5, 7777), (0.3, 0.003, 60_000)],
)
def test_light_too_dim_for_a_coincidence_is_judged_rightly(
    squeezing, transmission, shots, detector
):
    """The scatter of such shots says nothing about that of a slope."""
    unitary = gpugbs.haar_unitary(8, seed=1)
    state = GaussianState.from_interferometer(unitary, squeezing, transmission=transmission)
    for seed in range(3):
        samples = sample(state, shots, detector=detector, seed=seed)
        assert validate(state, samples, detector=detector).passed
    samples[:100, :2] = 1
    assert validate(state, samples, detector=detector).deviations["correlations"] > 5


@pytest.mark.parametrize("sets", [25, slow(1000)])
@pytest.mark.parametrize("shots", [5, 10, 30])
def test_small_sets_never_fail(shots, sets):
    state = ideal(20, 0.4)
    reports = [
        validate(state, part) for part in np.split(sample(state, sets * shots, seed=3), sets)
    ]
    assert [str(report) for report in reports if not report.passed] == []
    assert all("too few shots" in str(report) for report in reports)


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize("squeezing", [0, 0.8])
def test_small_sets_from_a_very_different_state_still_fail(squeezing, detector):
    samples = sample(ideal(20, squeezing), 15, max_photons=24, detector=detector, seed=3)
    assert not validate(ideal(20, 0.4), samples, detector=detector).passed


@pytest.mark.parametrize(
    "conditions", [{}, {"detector": "threshold"}, {"collision_free": True}], ids=str
)
def test_the_order_of_the_rows_does_not_matter(conditions, monkeypatch):
    monkeypatch.setattr(
        "gpugbs._analysis.evidence.reference.MOST_SHOTS", 3000
    )  # fewer than the rows
    samples = sample(STATE, 8000, seed=4, **conditions)
    report = validate(STATE, samples, **conditions)
    in_order = validate(STATE, samples[np.lexsort(samples.T)], **conditions)
    assert report.passed and in_order.deviations == pytest.approx(report.deviations, abs=1e-9)


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_rejects_thermal_light_with_the_same_means(detector):
    n = state_of(STATE).moments.normal
    thermal = GaussianState.from_covariance(
        np.eye(24) + 2 * np.block([[n.real, n.imag], [-n.imag, n.real]])
    )
    assert thermal.mean_counts() == pytest.approx(STATE.mean_counts())
    report = validate(STATE, sample(thermal, 20_000, detector=detector, seed=3), detector=detector)
    assert not report.passed and report.deviations["correlations"] > 5


def test_rejects_distinguishable_photons():
    generator = np.random.default_rng(4)
    pairs = generator.negative_binomial(0.5, 1 / np.cosh(SQUEEZING) ** 2, (20_000, 12))
    kept = generator.binomial(2 * pairs, 0.7)
    samples = generator.multinomial(kept, np.abs(UNITARY.T) ** 2).sum(axis=1)
    deviations = validate(STATE, samples).deviations
    assert max(deviations["means"], deviations["total"]) < 5
    assert min(deviations["correlations"], deviations["log-probability"]) > 5


def test_rejects_broken_conditions_and_impossible_patterns():
    state = ideal(6, 0.5)
    samples = sample(state, 500, photons=4, seed=5)
    assert not validate(state, samples).passed
    samples[7, 0] += 2
    assert "first in row 8" in str(validate(state, samples, photons=4))
    path = GaussianState.from_graph([[0, 1, 0], [1, 0, 1], [0, 1, 0]], 1)
    samples = sample(path, 500, seed=5)
    samples[3] = [1, 0, 1]
    assert "impossible" in str(validate(path, samples))


@pytest.mark.parametrize("name", STATES)
@pytest.mark.parametrize("options", [Options(photons=4), Options(max_photons=5)])
def test_conditional_moments_agree_with_the_walrus(name, options):
    law = given(
        walrus_probabilities(name),
        lambda s: (options.photons or 0) <= sum(s) <= options.measurement.most_photons,
    )
    patterns, chances = np.array(list(law)), np.array(list(law.values()))
    means, products = expectations.exact_moments(state_of(example(name)[0]), options)
    assert means == pytest.approx(chances @ patterns, abs=1e-7)
    assert products == pytest.approx((patterns.T * chances) @ patterns, abs=1e-7)


def test_conditional_moments_of_an_ideal_state():
    state = ideal(5, 0.6)
    closed = expectations.exact_moments(state_of(state), Options(max_photons=9))
    summed = expectations._conditional_moments(state_of(state), 9, exactly=False)
    assert np.vstack(closed) == pytest.approx(np.vstack(summed))


@pytest.mark.slow
def test_a_state_too_large_to_simulate_is_still_checked():
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(200, seed=1), 1.0, transmission=0.6
    )
    uniforms = np.random.default_rng(6).random((3000, 100))  # each serves two modes
    clicks = np.tile(uniforms, 2) < state.click_probabilities()
    report = validate(state, clicks, detector="threshold")
    assert report.deviations["means"] < 5 < report.deviations["correlations"]
    assert "skipped" in str(report)


def test_samples_that_break_a_condition_on_clicks():
    clicks = sample(STATE, 200, detector="threshold", seed=1)
    assert "break them" in str(validate(STATE, clicks, detector="threshold", max_clicks=3))


@pytest.mark.parametrize("shots", [300, slow(30_000)])
@pytest.mark.slow
def test_the_whole_histogram_of_a_state_too_large_to_simulate(shots, monkeypatch):
    """Squashed light is a random coherent state, so its clicks can be drawn here."""
    monkeypatch.setattr("gpugbs._analysis.validation.trial.Trial.reference", None)
    unitary, random = gpugbs.haar_unitary(90, seed=1)[:, :30], np.random.default_rng(7)
    quadratures = np.vstack([unitary.real, unitary.imag])
    state = GaussianState.from_covariance(np.eye(180) + 4 * 9 * quadratures @ quadratures.T)

    def report(inputs):
        lit = random.random((shots, 90)) > np.exp(-(np.abs(3 * inputs @ unitary.T) ** 2))
        return validate(state, lit, detector="threshold")

    inputs = random.standard_normal((shots, 30))
    right = report(inputs)
    assert right.passed and "phase space" in str(right)
    steady = inputs * np.sqrt(29 / (inputs**2).sum(axis=1, keepdims=True))  # a narrower histogram
    assert report(steady).deviations["total"] > 5


def test_plot(tmp_path):
    from matplotlib.image import imread

    validate(STATE, sample(STATE, 500, seed=7)).plot(tmp_path / "report.png")
    assert imread(tmp_path / "report.png")[..., :3].std() > 0.05


def test_bad_samples():
    with pytest.raises(ValueError, match="12 modes"):
        validate(STATE, np.zeros((5, 3)))
    with pytest.raises(ValueError, match="a shot or more"):
        validate(STATE, np.zeros((0, 12)))
