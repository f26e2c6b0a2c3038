"""A device from the command line: its flags, its record, and the published experiments."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from experiments import load_experiment, published
from helpers import ROOT, data_folder

import gpugbs
from gpugbs import Detector, GaussianState
from gpugbs._cli import main

OPTICS = ["--modes", "4", "--squeezing", "0.5,0.6", "--two-mode", "--transmission", "0.8"]
SOURCES = [
    *OPTICS,
    *["--indistinguishability", "0.9", "--thermalisation", "0.05", "--extra-squeezing", "0.2"],
]
DETECTORS = [
    "--pixels",
    "4",
    "--max-count",
    "3",
    "--dark-counts",
    "0.01,0.02,0,0.05",
    "--min-clicks",
    "1",
]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stated():
    optics = gpugbs.haar_unitary(4, seed=0)
    keywords = {
        "two_mode": True,
        "transmission": 0.8,
        "indistinguishability": 0.9,
        "thermalisation": 0.05,
    }
    return GaussianState.combined(
        GaussianState.from_interferometer(optics, r, **keywords) for r in ([0.5, 0.6], 0.2)
    )


def test_the_flags_mean_the_arguments_and_the_record_keeps_them(capsys):
    assert (
        main(["sample", *SOURCES, *DETECTORS, "--shots", "900", "--seed", "1", "--out", "s.npy"])
        == 0
    )
    detector = Detector(4, 3, [0.01, 0.02, 0, 0.05])
    expected = gpugbs.sample(stated(), 900, detector=detector, min_clicks=1, seed=1)
    assert np.array_equal(np.load("s.npy"), expected)
    assert main(["validate", *SOURCES, "--samples", "s.npy"]) == 0
    assert "--pixels 4, as s.npy.json records" in capsys.readouterr().err
    np.save("few.npy", expected[:3])
    assert main(["probability", *SOURCES, *DETECTORS[:-2], "--samples", "few.npy"]) == 0
    found = np.array(capsys.readouterr().out.split(), dtype=float)
    assert found == pytest.approx(gpugbs.probability(stated(), expected[:3], detector=detector))
    assert main(["sample", *SOURCES, *DETECTORS, "--dry-run"]) == 0
    assert "attempts" in capsys.readouterr().out


@pytest.mark.parametrize("header", ["dark", "0"])  # the second is that of pandas
def test_measure_picks_detectors_and_files_give_numbers(header, capsys):
    Path("dark.csv").write_text(f"{header}\n0.3\n0.1\n")
    Path("r.csv").write_text("0.2\n0.2\n")
    flags = [*SOURCES[:-1], "r.csv", "--measure", "3,1", "--dark-counts", "dark.csv"]
    assert main(["sample", *flags, "--shots", "50", "--seed", "1"]) == 0
    expected = gpugbs.sample(
        stated().reduced([3, 1]), 50, detector=Detector(dark_counts=[0.3, 0.1]), seed=1
    )
    assert np.array_equal(np.loadtxt(capsys.readouterr().out.split(), delimiter=","), expected)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--resume", "--resume needs --out"),
        ("--out s.txt", "must end in .npy or .csv"),
        ("--out taken.npy", "use --force to replace it"),
        ("--out taken.npy --resume --force", "choose one"),
    ],
)
def test_a_bad_output_is_refused_before_a_file_needs_the_state(more, message, monkeypatch, capsys):
    Path("dark.csv").write_text("0.1\n" * 4)
    Path("taken.npy").touch()
    monkeypatch.setattr(
        GaussianState, "from_interferometer", lambda *_, **__: pytest.fail("built the state")
    )
    assert main(["sample", *OPTICS, "--dark-counts", "dark.csv", *more.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_graph_with_a_scale_and_loss(capsys):
    np.save("a.npy", 1 - np.eye(3))
    assert (
        main(
            [
                "sample",
                "--graph",
                "a.npy",
                "--scale",
                "0.4",
                "--transmission",
                "0.5",
                "--shots",
                "50",
                "--seed",
                "1",
            ]
        )
        == 0
    )
    expected = gpugbs.sample(
        GaussianState.from_graph(1 - np.eye(3), scale=0.4, transmission=0.5), 50, seed=1
    )
    assert np.array_equal(np.loadtxt(capsys.readouterr().out.split(), delimiter=","), expected)


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_a_stored_run_of_a_device_resumes(suffix):
    shutil.copytree(ROOT / "tests" / "data" / "format3-device", ".", dirs_exist_ok=True)
    begun = Path(f"s{suffix}.partial" if suffix == ".csv" else "s.npy").read_bytes()
    shots = "200" if suffix == ".csv" else "300"
    assert (
        main(["sample", *SOURCES, *DETECTORS, "--shots", shots, "--out", f"s{suffix}", "--resume"])
        == 0
    )
    assert begun[128:] in Path(f"s{suffix}").read_bytes()
    assert json.loads(Path(f"s{suffix}.json").read_text())["shots_done"] == int(shots)
    assert main(["validate", *SOURCES, "--samples", f"s{suffix}"]) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--pixels 5", "--pixels was 4 and is now 5"),
        ("--dark-counts 0.01", "--dark-counts was [0.01"),
        ("--indistinguishability 0.91", "state is different"),
        ("--extra-squeezing 0.1", "state is different"),
        ("--detector threshold", "has one pixel"),
        ("--light thermal", "is for squeezed light"),
    ],
)
def test_another_device_cannot_resume_it(change, message, capsys):
    shutil.copytree(ROOT / "tests" / "data" / "format3-device", ".", dirs_exist_ok=True)
    flags = [*SOURCES, *DETECTORS, *change.split(), "--shots", "300", "--out", "s.npy", "--resume"]
    assert main(["sample", *flags]) == 2
    assert message in capsys.readouterr().err


def test_the_hash_covers_the_routing():
    """Distinguishable sources have the same internal state behind any lossless optics."""
    hashes = set()
    for seed in ("1", "2"):
        flags = "sample --modes 3 --squeezing 0.4 --indistinguishability 0 --force --out s.npy"
        assert main([*flags.split(), "--unitary-seed", seed]) == 0
        hashes.add(json.loads(Path("s.npy.json").read_text())["state_hash"])
    assert len(hashes) == 2


@pytest.mark.parametrize(("more", "is_told"), [([], True), (["--two-mode"], False)])
def test_squeezing_in_pairs_looks_like_two_mode_sources(more, is_told, capsys):
    assert main(["sample", "--modes", "4", "--squeezing", "-0.3,0.3,-0.2,0.2", *more]) == 0
    assert ("looks like two-mode sources; without --two-mode" in capsys.readouterr().err) == is_told


def test_jiuzhang_as_it_is_saved():
    folder = data_folder() / "jiuzhang2"
    state, by_hand = published(folder), GaussianState.from_interferometer(*load_experiment(folder))
    assert state.click_probabilities().sum() == pytest.approx(5.976, abs=1e-3)
    assert np.allclose(state.quadratures()[1], by_hand.quadratures()[1], rtol=0, atol=1e-12)


@pytest.mark.slow
def test_borealis_clipped_at_three():
    state = published(data_folder() / "borealis16")
    clipped = np.minimum(gpugbs.sample(state, 10**5, seed=1), 3)
    report = gpugbs.validate(state, clipped, detector=Detector(max_count=3))
    assert report.passed and "simulated" not in str(report).splitlines()[1], report
    assert not gpugbs.validate(state, clipped).passed
