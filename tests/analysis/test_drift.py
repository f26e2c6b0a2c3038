"""`validate` finds a stretch of rows that differs from the rest, and finds none in a steady run."""

import json

import drift
import numpy as np
import pytest
from drift import device, stability
from helpers import slow
from scipy import stats

from gpugbs import Detector, GaussianState, haar_unitary, sample, validate
from gpugbs._analysis.validation.report import as_record
from gpugbs._cli import main

STATE = device()
TURNED = device(phases=0.45 * (-1.0) ** np.arange(8))


def run_with(changed, start, stop, shots, state=STATE, **options):
    samples = sample(state, shots, seed=1, **options)
    samples[start:stop] = sample(changed, stop - start, seed=2, **options)
    return samples


def assert_near(found, start, stop, share=0.25):
    assert found is not None
    assert abs(found[0] - start) + abs(found[1] - stop) <= share * (stop - start)


def test_turned_phases_in_the_last_rows_are_a_drift_and_do_not_change_the_verdict():
    assert TURNED.mean_counts() == pytest.approx(STATE.mean_counts())
    samples = run_with(TURNED, 28_000, 30_000, 30_000)
    report = validate(STATE, samples)
    assert_near(report.drift, 28_000, 30_000, 0.1)
    assert report.passed and all(type(each) is int for each in report.drift)
    assert f"DRIFT    rows {report.drift[0] + 1} to 30000 differ from the rest" in str(report)
    shuffled = validate(STATE, np.random.default_rng(1).permutation(samples))
    assert shuffled.deviations == pytest.approx(report.deviations, abs=1e-9)
    assert shuffled.drift is None and "drift" not in str(shuffled).lower()


@pytest.mark.parametrize("start", [0, 4321, 8000])
@pytest.mark.parametrize(
    ("changed", "quantity"),
    [
        (device(transmission=0.7), "their total reading"),
        (device(transmission=[1, 1, 0.2, *[1] * 13]), "the mean of mode 2"),
        (device(phases=0.7 * (-1.0) ** np.arange(8)), "correlations"),
    ],
    ids=["brightness", "one detector", "phases"],
)
def test_a_stretch_is_found_anywhere_and_named(changed, quantity, start):
    found = stability(STATE, run_with(changed, start, start + 2000, 10_000))
    assert_near(found.rows, start, start + 2000)
    assert quantity in found.quantity


@pytest.mark.parametrize(
    "options",
    [
        {"detector": "threshold"},
        {"photons": 4},
        slow({"detector": Detector(pixels=3, dark_counts=0.01)}),
        slow({"detector": "threshold", "clicks": 3}),
        slow({"collision_free": True}),
        slow({"herald": {0: 1}}),
    ],
    ids=str,
)
def test_every_detector_and_condition(options):
    samples = run_with(device(phases=0.7 * (-1.0) ** np.arange(8)), 9000, 12_000, 15_000, **options)
    assert_near(stability(STATE, samples, **options).rows, 9000, 12_000)
    assert stability(STATE, samples[:9000], **options).rows is None


def test_a_short_dropout_is_found_to_the_row():
    samples = sample(STATE, 50_000, seed=1)
    samples[31_000:31_040] = 0
    assert_near(stability(STATE, samples).rows, 31_000, 31_040, 0.1)


def test_a_slow_ramp_is_reported_at_its_far_end():
    start, stop = stability(STATE, drift.ramp(drift.CHANGES["All light is lost"], 0.2, 1)).rows
    assert 5000 < start < 25_000 and stop == 30_000


def test_the_part_that_departs_from_the_state_has_drifted_even_if_it_is_the_longer():
    for changed in (device(transmission=0.7), TURNED):
        assert_near(stability(STATE, run_with(changed, 4000, 14_000, 14_000)).rows, 4000, 14_000)


def test_changes_that_the_state_does_not_foresee_are_found():
    """A laser has no correlations, and its detectors' changes are each too small to be seen."""
    state, random = (
        GaussianState.from_covariance(np.eye(400), np.ones(400)),
        np.random.default_rng(1),
    )
    steady = random.poisson(0.5, (8000, 200))
    shifted, linked = steady.copy(), steady[:, :12].copy()
    shifted[5000:6000] = random.poisson(0.5 + 0.03 * (-1) ** np.arange(200), (1000, 200))
    found = stability(state, shifted)
    assert_near(found.rows, 5000, 6000)
    assert "shared among the modes" in found.quantity
    common = random.poisson(0.15, (2000, 3))
    linked[2000:4000, 6:] = random.poisson(0.35, (2000, 6)) + common.repeat(2, axis=1)
    found = stability(state.reduced(range(12)), linked)
    assert_near(found.rows, 2000, 4000)
    assert "pattern of their correlations" in found.quantity


def test_the_phase_of_one_source_among_many():
    def sources(phase):
        splitters = np.kron(np.eye(20), [[1, 1], [1, -1]]) / np.sqrt(2)
        squeezing = np.tile([0.5, -0.5], 20) * np.exp(1j * phase * (np.arange(40) == 14))
        return GaussianState.from_interferometer(splitters, squeezing, transmission=0.8)

    clicks = {"detector": "threshold"}
    samples = run_with(sources(np.pi), 3000, 5000, 8000, sources(0), **clicks)
    assert_near(stability(sources(0), samples, **clicks).rows, 3000, 5000)


def test_one_mode_and_few_shots():
    state = GaussianState.from_interferometer([[1]], 0.8, transmission=0.9)
    dark = GaussianState.from_interferometer([[1]], 0.3, transmission=0.9)
    assert_near(validate(state, run_with(dark, 0, 1000, 3000, state)).drift, 0, 1000)
    assert validate(state, np.zeros((40, 1))).drift is None
    few = validate(state, sample(state, 20, seed=1))
    assert few.drift is None and as_record(few)["stability"]["detail"] == "too few shots"


@pytest.mark.parametrize(("shots", "sets"), [(40, 6), slow(1000, 4), slow(300, 20)])
def test_steady_runs_give_no_more_than_normal_deviations(shots, sets):
    found = drift.steady_sigmas(shots, sets)
    assert np.isfinite(found).all() and found.max() < 4
    for sigma in (1, 2, 3):
        assert np.sum(found > sigma) <= stats.binom.ppf(0.999, len(found), 2 * stats.norm.sf(sigma))
    assert np.mean(found > 1) > 0.03  # so the test is not blind either


def test_a_file_that_is_read_in_pieces_gives_the_same_drift(tmp_path, monkeypatch, capsys):
    state = GaussianState.from_interferometer(haar_unitary(6, seed=0), 0.5)
    other = GaussianState.from_interferometer(haar_unitary(6, seed=1), 0.5)
    samples = run_with(other, 2000, 3000, 5000, state)
    whole = stability(state, samples)
    assert_near(whole.rows, 2000, 3000)
    np.save(tmp_path / "s.npy", samples)
    monkeypatch.setattr("gpugbs._analysis.evidence.shots._ENTRIES_AT_ONCE", 6 * 333)
    flags = ["--modes", "6", "--squeezing", "0.5", "--samples", str(tmp_path / "s.npy"), "--json"]
    main(["validate", *flags])
    record = json.loads(capsys.readouterr().out)
    assert record["drift"] == list(whole.rows)
    assert record["stability"]["deviation"] == pytest.approx(whole.sigma, rel=1e-3)


def test_a_close_pass_says_so():
    """Ever more rows go dark, so that the largest deviation creeps up to 5σ."""
    state = GaussianState.from_interferometer(haar_unitary(3, seed=1), 0.6, transmission=0.7)
    samples, seen = sample(state, 3000, seed=1), set()
    for dark in range(0, 700, 70):
        samples[:dark] = 0
        report = validate(state, samples)
        is_close = 3.5 <= max(report.deviations.values()) < 5
        assert ("The pass was close" in str(report)) == bool(as_record(report)["close"]) == is_close
        seen.add((report.passed, is_close))
    assert seen == {(True, False), (True, True), (False, False)}
