"""The Bayesian test, and the probabilities behind it."""

import itertools
import json
import math

import numpy as np
import pytest
from experiments import published
from helpers import data_folder, slow
from oracle import DETECTORS, DEVICES, Device
from scipy import stats

import gpugbs
from gpugbs import CapacityError, Detector, GaussianState, compare, probability, sample
from gpugbs._analysis.comparison import compare as comparing
from gpugbs._cli import main
from gpugbs._measurement.detectors import CLICKS as THRESHOLD
from gpugbs._probabilities.table import Table

CLICKS = {"detector": "threshold"}
CHANGES = {
    "squashed": {"light": "squashed"},
    "thermal": {"light": "thermal"},
    "distinguishable": {"indistinguishability": 0},
}
FLAGS = ["--modes", "6", "--squeezing", "0.7", "--transmission", "0.7"]


def lossy(modes, r=0.7, **sources):
    return GaussianState.from_interferometer(
        gpugbs.haar_unitary(modes, seed=0), r, transmission=0.7, **sources
    )


def given_total(table):
    totals = np.indices(table.shape).sum(axis=0)
    return table / np.bincount(totals.ravel(), table.ravel()).clip(1e-300)[totals]


@pytest.mark.parametrize("kind", DETECTORS)
@pytest.mark.parametrize("name", ["squeezed", slow("spectral"), "partly alike twins"])
def test_it_agrees_with_tables_of_the_oracle(name, kind):
    device, detector = DEVICES[name], DETECTORS[kind]
    shots = sample(device.state, 3000, detector=detector, max_photons=9, seed=1)
    found, own = (
        compare(device.state, shots, detector=detector, subsystems=[[1, 0]]),
        device.law(detector),
    )
    assert list(found.evidence) == [*CHANGES, "uniform"]
    for rival, (gap, error) in found.evidence.items():
        table = np.ones(own.shape)
        if rival in CHANGES:
            table = Device(
                device.matrix,
                device.squeezings,
                device.keywords | CHANGES[rival],
                device.displacement,
            ).law(detector)
        each = np.log(given_total(own)[tuple(shots.T)] / given_total(table)[tuple(shots.T)])
        assert (gap[0], error[0]) == pytest.approx((each.mean(), stats.sem(each)), abs=1e-5)


@pytest.mark.parametrize("detector", ["threshold", Detector(pixels=2, dark_counts=0.01)])
def test_tables_and_single_shots_give_the_same(detector, device, monkeypatch):
    state = lossy(5, 0.4)
    shots, options = (
        sample(state, 300, detector=detector, seed=1),
        {"detector": detector, "device": device},
    )
    rivals = ["thermal", "distinguishable"][: 1 + (detector == "threshold")]
    by_tables = compare(state, shots, rivals, subsystems=[range(4)], **options).evidence
    monkeypatch.setattr(comparing, "table_work", lambda *_: math.inf)
    by_shots = compare(state, shots, rivals, subsystems=[range(4)], **options).evidence
    assert np.ravel([*by_shots.values()]) == pytest.approx(np.ravel([*by_tables.values()]))


def test_the_three_values_for_sixteen_modes_of_jiuzhang():
    folder, modes = data_folder() / "jiuzhang2_1650mW", np.arange(16)
    own, squashed, thermal = (
        Table(published(folder, light=light).reduced(modes)._state, THRESHOLD).chances
        for light in ("squeezed", "squashed", "thermal")
    )
    gaps = [
        np.sum(own * np.log(given_total(own) / given_total(each)))
        for each in (squashed, thermal, own**0)
    ]
    assert gaps == pytest.approx([0.000186, 0.00747, 0.2545], rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("light", ["squeezed", "squashed"])
def test_a_million_shots_tell_jiuzhang_from_squashed_light(light):
    folder = data_folder() / "jiuzhang2_1650mW"
    method = {"method": "cavity", "precision": "single"} if light == "squeezed" else {}
    shots = sample(published(folder, light=light), 10**6, seed=1, **CLICKS, **method)
    found = compare(published(folder), shots, ["squashed"], subsystems=[range(16)], **CLICKS)
    gap, error = found.evidence["squashed"]
    assert gap[0] / error[0] * (1 if light == "squeezed" else -1) > 5


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_it_says_which_hypothesis_the_shots_favour(detector):
    state = lossy(5, 0.5)
    own = str(
        compare(
            state,
            sample(state, 3000, detector=detector, seed=1),
            ["squashed", "uniform"],
            detector=detector,
        )
    )
    assert "favour the state over the rival squashed" in own and "selected" not in own
    other = compare(
        state,
        sample(lossy(5, 0.5, light="thermal"), 3000, detector=detector, seed=1),
        ["thermal"],
        detector=detector,
    )
    assert "favour the rival thermal over the state" in str(other)
    assert [len(each) for each in other.subsystems] == [2, 4, 5]
    near = compare(
        state,
        sample(state, 200, detector=detector, seed=1),
        {"near": lossy(5, 0.501)},
        detector=detector,
    )
    assert "cannot tell the state from the rival near" in str(near)


def test_a_shot_that_cannot_occur_decides():
    twins, thermal = (
        GaussianState.from_graph([[0, 1], [1, 0]], 2),
        GaussianState.from_covariance(3 * np.eye(4)),
    )
    found = compare(twins, sample(thermal, 100, seed=1, **CLICKS), {"thermal": thermal}, **CLICKS)
    assert found.evidence["thermal"][0] == [-np.inf] and "cannot occur under the state" in str(
        found
    )


def test_shots_that_were_selected_by_their_total_are_called_so():
    shots = sample(lossy(6), 1000, max_clicks=3, seed=1, **CLICKS)
    assert "selected by their whole total" in str(compare(lossy(6), shots, ["thermal"], **CLICKS))


def test_it_keeps_to_its_budget(monkeypatch):
    state = lossy(30, 1.0)
    shots = sample(state, 3000, method="cavity", seed=1, **CLICKS)
    for name in ("_EACH_WORK", "_SERIES_WORK", "_CHOSEN_WORK"):
        monkeypatch.setattr(comparing, name, 3e8)
    assert 6 <= len(compare(state, shots, ["thermal"], **CLICKS).subsystems[-1]) < 24
    assert " shots)" in str(compare(state, shots, ["thermal"], subsystems=[range(20)], **CLICKS))
    with pytest.raises(CapacityError, match="30 modes cannot be compared: for the rival 'disting"):
        compare(state, shots, subsystems=[range(30)], **CLICKS)


@pytest.mark.parametrize(
    ("state", "arguments", "message"),
    [
        (lossy(3), {"rivals": ["laser"]}, "a rival must be one of"),
        (lossy(3), {"rivals": []}, "one or more names"),
        (lossy(3), {"rivals": {"small": lossy(2)}}, "of 3 modes"),
        (lossy(3), {"subsystems": [0, 1]}, "lists of modes"),
        (lossy(3), {"subsystems": [[0, 3]]}, "must lie in"),
        (lossy(3), {"device": "gpu"}, "device must be"),
        (lossy(4), {}, "each of the state's 4 modes"),
        (
            GaussianState.from_covariance(3 * np.eye(6)),
            {"rivals": ["thermal"]},
            "behind an interferometer",
        ),
    ],
)
def test_bad_arguments(state, arguments, message):
    with pytest.raises(ValueError, match=message):
        compare(state, np.ones((5, 3)), **arguments)


def test_a_logarithm_does_not_underflow():
    lasers = GaussianState.from_interferometer(np.zeros((1200, 1)), 0, displacement=1.3)
    counts = np.random.default_rng(1).poisson(1.69, 1200)
    assert probability(lasers, counts) == 0
    assert probability(lasers, counts, log=True) == pytest.approx(
        stats.poisson.logpmf(counts, 1.69).sum()
    )
    clicks = np.where(counts, np.log(-np.expm1(-1.69)), -1.69).sum()
    assert probability(lasers, counts > 0, log=True, **CLICKS) == pytest.approx(clicks)
    assert probability(GaussianState.from_graph([[0, 1], [1, 0]], 1), [1, 0], log=True) == -np.inf


@pytest.mark.parametrize("photons", [0.3, 40])
@pytest.mark.parametrize("modes", [18, slow(24)])
def test_the_totals_of_many_coupled_clicks_keep_their_digits(modes, photons):
    """Thermal light on an even splitter makes all patterns of a total equally likely."""
    splitter = np.full((modes, 1), modes**-0.5)
    state = GaussianState.from_interferometer(splitter, np.arcsinh(photons**0.5), light="thermal")
    clicks = np.arange(1, 17, 3)
    found = probability(state, np.arange(modes) < clicks[:, None], given_total=True, **CLICKS)
    assert found == pytest.approx([1 / math.comb(modes, each) for each in clicks], rel=1e-7, abs=0)


@pytest.mark.parametrize(("name", "modes"), [("jiuzhang2", 16), slow("jiuzhang2_1650mW", 20)])
def test_ten_clicks_of_jiuzhang_given_their_total(name, modes):
    state = published(data_folder() / name).reduced(range(modes))
    patterns = np.array(
        [np.isin(range(modes), each) for each in itertools.combinations(range(modes), 10)]
    )
    each = probability(state, patterns, **CLICKS)
    assert probability(state, patterns[0], given_total=True, **CLICKS) == pytest.approx(
        each[0] / each.sum(), rel=1e-7
    )


@pytest.mark.parametrize("suffix", ["png", "pdf", "svg"])
@pytest.mark.parametrize("command", ["validate", "compare"])
def test_both_commands_draw_and_give_json(command, suffix, tmp_path, capsys):
    out, plot = str(tmp_path / "s.npy"), tmp_path / f"figure.{suffix}"
    assert (
        main(
            [
                "sample",
                *FLAGS,
                "--detector",
                "threshold",
                "--shots",
                "2000",
                "--seed",
                "1",
                "--out",
                out,
            ]
        )
        == 0
    )
    more = ["--rivals", "thermal,uniform", "--subsystems", "0-2", "0,2-5"] * (command == "compare")
    assert (
        main(
            [
                command,
                *FLAGS,
                "--samples",
                out,
                "--json",
                "--device",
                "cpu",
                "--plot",
                str(plot),
                *more,
            ]
        )
        == 0
    )
    found, shots = json.loads(capsys.readouterr().out), np.load(out)
    assert plot.stat().st_size > 10_000 and (suffix != "svg" or "thermal" in plot.read_text())
    if command == "validate":
        assert (
            found["passed"]
            and found["deviations"] == gpugbs.validate(lossy(6), shots, **CLICKS).deviations
        )
    else:
        own = compare(lossy(6), shots, subsystems=found["subsystems"], **CLICKS).evidence["thermal"]
        assert found["subsystems"] == [[0, 1, 2], [0, 2, 3, 4, 5]]
        assert found["evidence"]["thermal"]["delta_h"] == pytest.approx(own[0])


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_a_large_file_goes_through_in_chunks(suffix, tmp_path, monkeypatch, capsys):
    shots, path = sample(lossy(6), 200_000, seed=1, **CLICKS), tmp_path / f"s{suffix}"
    np.save(path, shots) if suffix == ".npy" else np.savetxt(
        path, shots, "%d", ",", header="a,b,c,d,e,f", comments=""
    )
    line = [*FLAGS, "--samples", str(path), "--detector", "threshold", "--json"]
    expected = (
        gpugbs.validate(lossy(6), shots, **CLICKS).slopes,
        compare(lossy(6), shots, **CLICKS).evidence,
    )
    for name, value in [
        ("_analysis.evidence.shots._SMALL", 0),
        ("_analysis.evidence.shots._ENTRIES_AT_ONCE", 5000),
        ("_files.large_text.LARGE_BYTES", 999),
        ("_files.large_text._BLOCK_BYTES", 99_999),
    ]:
        monkeypatch.setattr(f"gpugbs.{name}", value)
    assert main(["validate", *line]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["shots"] == 200_000 and found["slopes"]["3"] == pytest.approx(
        expected[0][3], rel=1e-5
    )
    assert main(["compare", *line]) == 0
    assert json.loads(capsys.readouterr().out)["evidence"]["thermal"]["delta_h"] == pytest.approx(
        expected[1]["thermal"][0]
    )
    if suffix == ".csv":
        path.write_text(path.read_text() + "0,1,0,x,0,0\n")
        assert main(["validate", *line]) == 2
        assert "counting its lines from" in capsys.readouterr().err


@pytest.mark.parametrize("conditions", [{}, CLICKS, {"max_photons": 6}], ids=str)
def test_of_very_many_modes_the_pairs_of_the_brightest_count(conditions, monkeypatch):
    monkeypatch.setattr("gpugbs._analysis.validation.model._MODES_IN_PAIRS", 5)
    monkeypatch.setattr("gpugbs._analysis.validation.model._MODES_AT_ONCE", 3)
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(9, seed=1)[:, :3], 0.8, transmission=0.8
    )
    shots = sample(state, 5000, seed=1, **conditions)
    report = gpugbs.validate(state, shots, **conditions)
    assert report.passed and "pairs of the 5 brightest modes" in str(report)
    shots[:, state.mean_counts().argmin()] = 0
    assert gpugbs.validate(state, shots, **conditions).deviations["means"] > 5


@pytest.mark.slow
def test_bright_pixels_are_compared_with_distinguishable_sources():
    state, pixels = lossy(30, 1.4), Detector(pixels=8, dark_counts=0.01)
    shots = sample(state, 20_000, method="cavity", detector=pixels, seed=1)
    found = compare(state, shots, ["distinguishable"], detector=pixels, subsystems=[[0, 1]])
    (gap,), (error,) = found.evidence["distinguishable"]
    assert shots[:, :2].sum(axis=1).max() > 11 and gap > 5 * error
