"""`fit` recovers planted errors, with errors of the right size, and leaves a right model alone."""

import json

import numpy as np
import pytest
from experiments import published, published_statistics
from helpers import data_folder

import gpugbs
from gpugbs import Detector, GaussianState, Statistics
from gpugbs._analysis.evidence.shots import Shots
from gpugbs._analysis.fitting.fit import run_fit
from gpugbs._cli import main
from gpugbs._measurement.detectors import CLICKS

MODES, SOURCES = 8, 3
OPTICS = gpugbs.haar_unitary(MODES, seed=1)[:, :SOURCES]
PLANTED = {
    "squeezing": np.array([0.72, 0.86, 0.8]),
    "phases": np.array([0.4, -0.1, -0.3]),
    "transmission": np.array([0.6, 0.66, 0.55, 0.6, 0.5, 0.62, 0.58, 0.64]),
    "thermalisation": 0.08,
    "indistinguishability": 0.85,
    "dark_counts": np.array([0.01, 0.04, 0.02, 0.03, 0.05, 0.01, 0.02, 0.03]),
}


def made(squeezing=0.8, phases=0.0, transmission=0.6, matrix=OPTICS, dark_counts=None, **sources):
    squeezing = squeezing * np.exp(1j * np.asarray(phases))
    return GaussianState.from_interferometer(
        matrix, squeezing, transmission=transmission, **sources
    )


def exact(state, shots=10**9, detector="pnr"):
    """Return the state's exact moments, as if so many shots had measured them."""
    pairs = np.column_stack(np.triu_indices(state.modes, 1))
    means = state.cumulants(np.c_[: state.modes], detector=detector)
    products = state.cumulants(pairs, detector=detector) + means[pairs].prod(axis=1)
    return Statistics(shots, means=means, products=products)


def summed_up(shots):
    return Statistics(len(shots), means=shots.mean(axis=0), products=shots.T @ shots / len(shots))


@pytest.mark.parametrize(
    "kind", [{}, {"pixels": 1}, {"pixels": 4}, {"max_count": 2}], ids=lambda kind: str(kind)
)
def test_planted_errors_in_every_parameter_are_recovered(kind):
    truth, detector = made(**PLANTED), Detector(**kind, dark_counts=PLANTED["dark_counts"])
    found = gpugbs.fit(made(), exact(truth, 10**13, detector), PLANTED, detector=Detector(**kind))
    for name, planted in PLANTED.items():
        np.testing.assert_allclose(found.values[name], planted, atol=1e-4, err_msg=name)
    assert found.chi2.before > 1e8 and found.chi2.after < 0.01
    np.testing.assert_allclose(found.state.count_covariance(), truth.count_covariance(), rtol=1e-3)
    np.testing.assert_allclose(found.detector.dark_counts, detector.dark_counts, atol=1e-4)
    assert (found.detector.pixels, found.detector.max_count) == (
        detector.pixels,
        detector.max_count,
    )


@pytest.mark.parametrize(
    "sources",
    [
        {"matrix": gpugbs.haar_unitary(MODES, seed=2)[:, :6], "two_mode": True},
        {"light": "squashed"},
        {"displacement": 0.3},
        {"thermalisation": [0.1, 0.2, 0]},
    ],
    ids=lambda sources: list(sources)[-1],
)
def test_every_kind_of_source_is_fitted(sources):
    # A displacement gives the common phase an effect. Otherwise it is left as given.
    truth = made(PLANTED["squeezing"], PLANTED["phases"] + 0.2, **sources)
    found = gpugbs.fit(made(**sources), exact(truth), ["squeezing", "phases"])
    phases = PLANTED["phases"] + 0.2 * ("displacement" in sources)
    np.testing.assert_allclose(found.values["phases"], phases, atol=1e-4)
    np.testing.assert_allclose(found.values["squeezing"], PLANTED["squeezing"], atol=1e-4)
    np.testing.assert_allclose(found.state.count_covariance(), truth.count_covariance(), rtol=1e-3)


def test_combined_and_reduced_states_and_unlit_inputs_are_fitted():
    def state(first, second):
        parts = [made(np.array(first)), made(np.array(second), light="thermal")]
        return GaussianState.combined(parts).reduced([7, 0, 1, 2, 4, 5])

    data = exact(state([0.7, 0, -0.9], [0.3, 0.35, 0]), 10**11)
    found = gpugbs.fit(state([0.8, 0, -0.8], [0.3, 0.3, 0]), data, ["squeezing", "phases"])
    np.testing.assert_allclose(found.values["squeezing"], [0.7, 0, 0.9, 0.3, 0.35, 0], atol=1e-4)
    np.testing.assert_allclose(found.values["phases"], [0, 0, np.pi, 0, 0, 0], atol=0.01)
    assert np.flatnonzero(found.errors["squeezing"] == 0).tolist() == [1, 5]
    assert found.undecided == []


def test_thermal_light_has_no_phases_to_vary():
    thermal = made(light="thermal")
    assert list(gpugbs.fit(thermal, exact(thermal)).values) == ["squeezing", "transmission"]
    with pytest.raises(ValueError, match="names phases, which this state's light does not have"):
        gpugbs.fit(thermal, exact(thermal), ["phases"])


def test_a_transmission_rises_above_1_only_while_the_matrix_stays_physical():
    lossy, gains = made(matrix=0.7 * OPTICS, transmission=1), np.linspace(0.9, 1.5, MODES)
    truth = made(transmission=0.49 * gains)
    found = gpugbs.fit(lossy, exact(truth), ["transmission"])
    np.testing.assert_allclose(found.values["transmission"], gains, atol=1e-4)
    np.testing.assert_allclose(found.state.mean_counts(), truth.mean_counts(), rtol=1e-4)

    too_bright = exact(made(squeezing=0.83, transmission=1), 10**6)
    kept = gpugbs.fit(lossy, too_bright, ["transmission"]).values["transmission"]
    assert 0.9999 < np.linalg.norm(np.sqrt(kept)[:, None] * 0.7 * OPTICS, 2) < 1 + 1e-12


def test_what_the_data_cannot_decide_is_named_and_stays_as_given():
    found = gpugbs.fit(made(), exact(made(phases=PLANTED["phases"]), 10**4))
    (flat,) = found.undecided
    assert flat.startswith("higher squeezing with lower transmission")
    np.testing.assert_allclose(found.values["transmission"], 0.6, atol=0.01)
    assert found.errors["transmission"].min() > 0.05
    unequal = made(PLANTED["squeezing"])  # equal sources would not tell, however many the shots
    assert gpugbs.fit(unequal, exact(unequal, 10**10)).undecided == []
    means_alone = gpugbs.fit(made(), Statistics(10**6, means=made(0.9).mean_counts()))
    assert {"the phases", "the thermalisation"} < set(means_alone.undecided)


def test_phases_behind_a_real_matrix_are_found_up_to_their_sign():
    real = np.linalg.qr(OPTICS.real)[0]
    found = gpugbs.fit(made(matrix=real), exact(made(phases=PLANTED["phases"], matrix=real)))
    np.testing.assert_allclose(np.abs(found.values["phases"]), [0.4, 0.1, 0.3], atol=1e-3)
    assert "or all the other way" in str(found)


def test_the_table_names_a_weak_and_a_dead_detector():
    kept = np.array([0.6, 0.6, 0.5, 0.6, 0.6, 0, 0.6, 0.6])
    found = gpugbs.fit(made(), gpugbs.sample(made(transmission=kept), 50_000, seed=1))
    named = [line.split("  ")[0] for line in str(found).splitlines() if " of detector " in line]
    assert named == ["transmission of detector 5", "transmission of detector 2"]
    assert found.values["transmission"][5] < 3 * found.errors["transmission"][5] < 1e-3
    assert found.total_distance.after < 0.015 < 0.03 < found.total_distance.before


@pytest.mark.parametrize("state", [made(), made(0.3, transmission=1)], ids=["lossy", "lossless"])
def test_a_right_model_is_left_alone(state):
    for seed in range(4):
        shots = gpugbs.sample(state, 10_000, detector="threshold", seed=seed)
        found = gpugbs.fit(state, shots if seed else summed_up(shots), detector="threshold")
        assert "No parameter moved" in str(found) and "lacks" not in str(found)
        assert found.chi2.before < 2


def sizes_of_errors(fits, truths):
    """Return for each name the rms of the misses, in stated errors."""
    return {
        name: np.sqrt(
            np.mean(
                [
                    ((each.values[name] - truth[name]) / each.errors[name]) ** 2
                    for each, truth in zip(fits, truths, strict=True)
                ]
            )
        )
        for name in fits[0].values
    }


@pytest.mark.slow
@pytest.mark.parametrize("as_data", [np.asarray, summed_up])
@pytest.mark.parametrize(
    "vary", [["squeezing", "phases", "thermalisation"], ["transmission", "dark_counts"]]
)
def test_the_stated_errors_have_the_right_size(vary, as_data):
    planted = {name: PLANTED[name] for name in vary}
    detector = Detector(dark_counts=planted.get("dark_counts", 0))
    shots = gpugbs.sample(made(**planted), 60 * 20_000, detector=detector, seed=1)
    fits = [gpugbs.fit(made(), as_data(each), vary) for each in np.split(shots, 60)]
    for name, size in sizes_of_errors(fits, [planted] * 60).items():
        assert 0.75 < size < 1.33, name


@pytest.mark.slow
def test_the_errors_of_undecided_parameters_cover_what_the_prior_allows():
    random, fits, truths = np.random.default_rng(1), [], []
    for seed in range(60):
        truth = {
            name: value * (1 + 0.17 * (random.normal() + random.normal(size=count))).clip(0.4, 1.6)
            for name, value, count in [("squeezing", 0.8, SOURCES), ("transmission", 0.6, MODES)]
        }
        shots = gpugbs.sample(
            made(**truth, thermalisation=0.2), 5000, detector="threshold", seed=seed
        )
        fits.append(gpugbs.fit(made(thermalisation=0.2), shots, detector="threshold"))
        truths.append(truth | {"phases": 0, "thermalisation": 0.2})
    for name, size in sizes_of_errors(fits, truths).items():
        assert 0.67 < size < 1.33, name


@pytest.mark.slow
@pytest.mark.parametrize("as_data", [np.asarray, summed_up])
def test_the_errors_allow_for_bright_shots_that_raise_all_moments(as_data):
    """Errors that take these moments as independent are less than half as large as they must be."""
    state = made(1.5, matrix=gpugbs.haar_unitary(24, seed=1)[:, :2], light="squashed")
    shots = gpugbs.sample(state, 40 * 4000, seed=1)
    fits = [gpugbs.fit(state, as_data(each), ["squeezing"]) for each in np.split(shots, 40)]
    assert 0.75 < sizes_of_errors(fits, [{"squeezing": 1.5}] * 40)["squeezing"] < 1.33


def test_a_large_state_is_fitted_to_its_most_correlated_pairs():
    matrix, phases = gpugbs.haar_unitary(40, seed=1)[:, :3], PLANTED["phases"]
    given = made(1.3, matrix=matrix, light="squashed")
    truth = made(1.3, phases, matrix=matrix, light="squashed")
    shots = Shots(gpugbs.sample(truth, 20_000, detector="threshold", seed=1))
    found = run_fit(given, shots, ["phases"], CLICKS, most_pairs=160)
    pairs, covariance = found.residuals.pairs, given.click_covariance()
    assert len(pairs) <= 160 and len(np.unique(pairs)) == 40 and "most correlated" in str(found)
    assert covariance[tuple(pairs.T)].mean() > 2 * covariance[np.triu_indices(40, 1)].mean()
    assert (np.abs(found.values["phases"] - phases) < 4 * found.errors["phases"]).all()
    assert found.errors["phases"].max() < 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"state": GaussianState.from_covariance(3 * np.eye(16))}, "made from sources"),
        ({"state": GaussianState.from_graph(np.ones((8, 8)), 2)}, "made from sources"),
        ({"state": GaussianState.from_interferometer(OPTICS)}, "squeezing"),
        ({"vary": ["squeezing", "loss"]}, "vary must be one of"),
        ({"vary": []}, "one or more"),
        ({"data": np.ones((200, 7))}, "each of the state's 8 modes"),
        ({"data": np.ones((20, 8))}, "at least 100 shots"),
        ({"data": np.zeros((200, 8))}, "every reading"),
        ({"data": np.full((200, 8), 2), "detector": "threshold"}, "0 or 1"),
        ({"data": Statistics(200, totals=[0.5, 0.5])}, "needs means"),
        ({"data": Statistics(200, means=[0.5, 0.5])}, "each of the state's 8 modes"),
        ({"data": exact(made().reduced(np.arange(8)[::-1]))}, "wrong order"),
    ],
)
def test_what_cannot_be_fitted_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gpugbs.fit(**{"state": made(), "data": np.ones((200, 8))} | arguments)


def test_clicks_that_are_taken_for_counts_get_a_warning():
    with pytest.warns(UserWarning, match="if these are clicks"):
        gpugbs.fit(made(), gpugbs.sample(made(), 2000, detector="threshold", seed=1), "squeezing")


def test_the_figure_shows_the_residuals(tmp_path):
    pytest.importorskip("matplotlib")
    found = gpugbs.fit(made(), exact(made(phases=PLANTED["phases"])), ["phases"])
    means, covariances, phases = found.plot(tmp_path / "fit.svg").axes
    residuals = found.residuals
    before = (residuals.measured - residuals.before) / residuals.errors
    np.testing.assert_allclose(means.lines[1].get_ydata(), before[:MODES])
    np.testing.assert_allclose(covariances.lines[1].get_ydata(), before[MODES:])
    np.testing.assert_allclose(phases.lines[1].get_ydata().astype(float), found.values["phases"])
    assert (tmp_path / "fit.svg").stat().st_size > 1000


def test_the_command_hands_the_fitted_state_and_detector_on(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    made().save("model.npz")
    detector = Detector(pixels=1, dark_counts=PLANTED["dark_counts"])
    np.save("clicks.npy", gpugbs.sample(made(0.9), 20_000, detector=detector, seed=1))
    command = "fit --state model.npz --samples clicks.npy --detector threshold --out fitted.npz"
    assert main([*command.split(), "--vary", "squeezing,dark-counts", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    found = gpugbs.fit(made(), np.load("clicks.npy"), record["values"], detector="threshold")
    np.testing.assert_allclose(record["values"]["dark_counts"], found.values["dark_counts"])
    np.testing.assert_allclose(record["errors"]["squeezing"], found.errors["squeezing"])
    assert record["chi2"]["after"] < 1.5 < 10 < record["chi2"]["before"]

    assert (
        main(
            [
                "sample",
                "--state",
                "fitted.npz",
                "--shots",
                "500",
                "--seed",
                "3",
                "--out",
                "again.npy",
            ]
        )
        == 0
    )
    expected = gpugbs.sample(found.state, 500, detector=found.detector, seed=3)
    np.testing.assert_array_equal(np.load("again.npy"), expected)
    assert main(command.split()) == 2
    assert "use --force" in capsys.readouterr().err


def test_the_command_refuses_selected_shots(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    state = ["--modes", "4", "--squeezing", "0.5"]
    assert (
        main(["sample", *state, *["--photons", "2", "--shots", "200", "--out", "pairs.npy"]]) == 0
    )
    assert main(["fit", *state, "--samples", "pairs.npy"]) == 2
    assert "selected by a condition" in capsys.readouterr().err


@pytest.mark.slow
def test_jiuzhang_fits_its_moments_and_then_its_total():
    folder = data_folder() / "jiuzhang2_1650mW"
    found = gpugbs.fit(published(folder), published_statistics(folder), detector="threshold")
    assert 640 < found.chi2.before < 670 and found.chi2.after < 150
    assert found.total_distance.before > 0.05 and found.total_distance.after < 0.015
    assert found.values["transmission"].mean() > 0.75  # it does not slide along the flat direction
