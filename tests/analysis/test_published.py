"""`validate` of a `Statistics`: right ones pass as often as they should, and wrong ones fail."""

import json

import numpy as np
import pytest
import verdicts
from experiments import published
from helpers import data_folder, slow
from scipy.io import savemat
from verdicts import statistics_of

import gpugbs
from gpugbs import Detector, GaussianState, Statistics, sample, validate
from gpugbs._analysis.validation.scatter import exact_squares
from gpugbs._cli import main
from gpugbs._gaussian_state import state_of
from gpugbs._measurement.cumulants.moments import ReadingMoments
from gpugbs._measurement.detectors import Readout

UPPER = np.triu_indices(6, 1)


def device(**changes):
    keywords = {"squeezing": [0.6, 0.7, 0.8], "transmission": 0.7} | changes
    return GaussianState.from_interferometer(gpugbs.haar_unitary(6, seed=0)[:, :3], **keywords)


def exact_numbers(state, detector="pnr"):
    """Return the statistics that infinitely many shots would give."""
    if detector == "pnr":
        means, covariance = state.mean_counts(), state.count_covariance()
        totals = gpugbs.photon_number_distribution(state, 60)
    else:
        means, covariance = state.click_probabilities(), state.click_covariance()
        totals = gpugbs.click_number_distribution(state)[0]
    products = (covariance + np.outer(means, means))[UPPER]
    return {"means": means, "products": products, "totals": totals}


@pytest.mark.parametrize(
    "case",
    [each if each == "lossy clicks" else slow(each) for each in verdicts.right_cases()],
)
def test_right_statistics_deviate_no_more_than_a_normal_variable(case):
    found = [
        each
        for shots, sets in [(15, 30), (300, 30), (5000, 10)]
        for each in verdicts.deviations(case, shots, sets, statistics_of)
    ]
    for name in ("means", "correlations", "total"):
        sigmas = np.array([each[name] for each in found])
        assert sigmas.max() < 4.2 and np.mean(sigmas**2) < 1.6


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_slightly_wrong_statistics_fail_the_check_that_can_see_it(detector):
    def deviations(**changes):
        data = Statistics(10**6, **exact_numbers(device(**changes), detector))
        return validate(device(), data, detector=detector).deviations

    assert max(deviations().values()) < 1
    dimmer = deviations(transmission=0.69)
    assert dimmer["means"] > 5 and dimmer["total"] > 5
    assert deviations(squeezing=[0.6, 0.7 * np.exp(0.1j), 0.8])["correlations"] > 5
    assert deviations(thermalisation=0.02)["correlations"] > 5


@pytest.mark.slow
@pytest.mark.parametrize("conditions", [{"photons": 4}, {"detector": "threshold", "clicks": 2}])
def test_statistics_under_a_condition(conditions):
    right, wrong = (
        statistics_of(sample(state, 20_000, seed=1, **conditions))
        for state in (device(), device(squeezing=[0.6, 0.7j, 0.8]))
    )
    report = validate(device(), right, **conditions)
    assert report.passed and abs(report.slopes[2][0] - 1) < 4 * report.slopes[2][1]
    assert validate(device(), wrong, **conditions).deviations["correlations"] > 5
    free = validate(device(), Statistics(100, totals=[0, 0, 99, 1]), **conditions)
    assert free.deviations["conditions"] == np.inf


def test_the_slope_and_its_error_are_those_of_the_shots():
    shots = sample(device(), 30_000, seed=2)
    own, other = (validate(device(), each) for each in (shots, statistics_of(shots)))
    assert other.slopes[2][0] == pytest.approx(own.slopes[2][0])
    assert other.slopes[2][1] == pytest.approx(own.slopes[2][1], rel=0.2)
    assert other.deviations["total"] == pytest.approx(own.deviations["total"])


def test_one_rare_bright_shot_fails_nothing():
    """Some shot of 100 is as bright as this in one of 500 runs."""
    squeezer = GaussianState.from_interferometer(np.full((4, 1), 0.5), 1.0)
    assert 100 * (1 - gpugbs.photon_number_distribution(squeezer, 31).sum()) > 2e-3
    shots = sample(squeezer, 100, seed=1)
    shots[0] = 8
    assert validate(squeezer, statistics_of(shots)).passed


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize("style", ["{:.4f}", "{:.2e}"])
def test_rounded_numbers_pass_unless_they_are_off_by_more(detector, style):
    def report(state):
        numbers = exact_numbers(state, detector).items()
        printed = {name: [float(style.format(x)) for x in values] for name, values in numbers}
        return validate(device(), Statistics(10**11, **printed), detector=detector)

    right = report(device())
    assert right.passed and str(right).count("allowing for rounded numbers") == 3
    assert min(report(device(transmission=0.68)).deviations.values()) > 5


@pytest.mark.parametrize(
    "detector", [Detector(dark_counts=0.1), Detector(1), Detector(3, None, 0.1), Detector(None, 2)]
)
def test_the_scatter_of_a_pair_is_that_of_its_probabilities(detector):
    state = device(displacement=0.4, indistinguishability=0.9).reduced([0, 1])
    readout = Readout(detector)
    readings = np.indices((min(readout.most or 16, 16) + 1,) * 2).reshape(2, -1).T
    chances = gpugbs.probability(state, readings, detector=detector)
    for centres in (np.zeros(2), chances @ readings):
        found = exact_squares(ReadingMoments(state_of(state), readout), np.array([[0, 1]]), centres)
        expected = chances @ (readings - centres).prod(axis=1) ** 2
        assert found == pytest.approx(expected, rel=0.02 if readout.most is None else 1e-6)


def test_what_is_left_out_is_named():
    report = validate(device(), Statistics(1000, means=device().mean_counts()))
    needing_shots = ["third order", "fourth order", "log-probability", "stability"]
    assert list(report.deviations) == ["means"] and report.drift is None
    assert set(report.left_out) == {"correlations", "total", *needing_shots}
    assert f"Left out, for want of the single shots: {', '.join(needing_shots)}." in str(report)
    assert "The statistics of 1000 shots pass the few checks" in str(report)


def test_moments_of_the_wrong_size_or_order_are_refused():
    numbers = exact_numbers(device())
    with pytest.raises(ValueError, match="each of the state's 6 modes"):
        validate(device(), Statistics(1000, means=numbers["means"][:5]))
    with pytest.raises(ValueError, match="wrong order"):
        validate(device(), Statistics(10**6, means=numbers["means"][::-1]))


def test_the_command_line_reads_each_form_of_the_numbers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    device().save("m.npz")
    data = statistics_of(sample(device(), 3000, seed=1))
    savemat("a.mat", {"Count": 3000, "Nc": data.means[:, None]})
    savemat("b.mat", {"Count": 3000, "n2p": data.products[UPPER][:, None]})
    np.savetxt("means.txt", data.means, header="mean")
    np.savetxt("square.csv", np.nan_to_num(data.products), delimiter=",")
    np.savetxt("column.txt", data.products[UPPER])
    np.savetxt("row.csv", data.products[UPPER][None], delimiter=",")
    counts = [each for each in enumerate(3000 * data.totals) if each[1]]
    np.savetxt("totals.csv", counts, "%.0f", ",", header="total,shots", comments="")
    for flags in [
        "--means a.mat --products b.mat --shots a.mat:Count",
        *(
            f"--means means.txt --products {name} --shots 3e3"
            for name in ("square.csv", "column.txt", "row.csv")
        ),
    ]:
        assert main(f"validate --state m.npz {flags} --totals totals.csv --json".split()) == 0
        record = json.loads(capsys.readouterr().out)
        assert record["deviations"] == pytest.approx(validate(device(), data).deviations)
        assert "third order" in record["left_out"]
    for flags, message in [
        ("", "give --samples, or --shots"),
        ("--means a.mat", "--means needs --shots"),
        ("--means a.mat --shots a.mat", "--shots must be one number"),
        ("--products b.mat --shots 99", "--products can only be judged with --means"),
        ("--samples a.mat --means a.mat", "--means does not go with --samples"),
    ]:
        assert main(f"validate --state m.npz {flags}".split()) == 2
        assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_published_moments_of_borealis_disagree_with_its_model(tmp_path, capsys):
    folder = data_folder() / "borealis72"
    published(folder).save(tmp_path / "m.npz")
    files = {"means": "expn.mat", "products": "expn2m.mat", "totals": "expn1.mat"}
    flags = [f"--{name}={folder / file}" for name, file in files.items()]
    assert main(["validate", f"--state={tmp_path}/m.npz", "--shots=1036000", "--json", *flags]) == 1
    record = json.loads(capsys.readouterr().out)
    assert min(record["deviations"].values()) > 20 and 0.85 < record["slopes"]["2"][0] < 0.92


def test_of_very_many_modes_all_means_count_and_the_pairs_of_the_brightest(monkeypatch):
    monkeypatch.setattr("gpugbs._analysis.validation.model._MODES_IN_PAIRS", 4)
    monkeypatch.setattr("gpugbs._analysis.validation.model._MODES_AT_ONCE", 3)
    numbers = exact_numbers(device())
    report = validate(device(), Statistics(10**6, **numbers))
    assert report.passed and "pairs of the 4 brightest modes" in str(report)
    numbers["means"][numbers["means"].argmin()] *= 0.97
    assert validate(device(), Statistics(10**6, **numbers)).deviations["means"] > 5
