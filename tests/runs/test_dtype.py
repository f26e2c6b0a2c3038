"""Samples are the same in every integer type that holds them, in memory and in files."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, example, ideal, slow

import gpugbs
from gpugbs import CapacityError, Detector, GaussianState, sample, sample_batches
from gpugbs._cli import main

TYPES = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
LOSSY = GaussianState.from_interferometer(gpugbs.haar_unitary(6, seed=1), 0.7, transmission=0.6)
SHARED = GaussianState.from_interferometer(np.eye(3), 0.6, indistinguishability=0.8)
# About one shot in ten has a count above 127, and one in fifty has one above 255.
BRIGHT = ideal(1, 2.6)
SMALL = ["--modes", "7", "--squeezing", "0.6"]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("state", "options"),
    [
        (LOSSY, {}),
        (ideal(9), {"photons": 6}),
        slow(LOSSY, {"max_photons": 5}),
        (LOSSY, {"photons": 3, "collision_free": True}),
        (LOSSY, {"detector": "threshold"}),
        (LOSSY, {"detector": Detector(dark_counts=0.3), "max_photons": 4}),
        (SHARED, {"max_photons": 6}),
        (example("lossy")[0], {"method": "mps", "bond": 5, "max_photons": 4}),
    ],
)
def test_every_type_has_the_same_samples(state, options):
    expected = sample(state, 60, seed=1, **options)
    assert expected.dtype == np.int32 and expected.any()
    for name in ("uint8", "int64", "uint64") if "photons" in options else TYPES:
        whole = sample(state, 60, seed=1, dtype=np.dtype(name).type, **options)
        rest = np.vstack(list(sample_batches(state, 60, start=7, seed=1, dtype=name, **options)))
        assert whole.dtype == rest.dtype == name
        assert np.array_equal(whole, expected) and np.array_equal(rest, expected[7:])


def test_a_gpu_fills_a_narrow_type(cuda):
    found = sample(ideal(9), 30, photons=6, seed=1, dtype=np.uint8, device=cuda)
    assert found.dtype == np.uint8 and np.array_equal(
        found, sample(ideal(9), 30, photons=6, seed=1)
    )


@pytest.mark.parametrize("value", [float, bool, "uint7", "i4,,", ">i4", None, 8])
def test_other_types_are_refused(value):
    with pytest.raises(ValueError, match="dtype must be an integer type"):
        sample(LOSSY, 1, dtype=value)


@pytest.mark.parametrize("options", [{}, {"max_photons": 600}, {"executor": ThreadPoolExecutor(1)}])
@pytest.mark.parametrize("dtype", ["int8", "uint8"])
def test_the_shots_before_a_count_that_does_not_fit_are_kept(dtype, options):
    wide = sample(BRIGHT, 2000, seed=2, **options)
    first = int((wide.max(axis=1) > np.iinfo(dtype).max).argmax())
    message = f"shot {first} has a count of {wide[first].max()}, and dtype='{dtype}' holds at most"
    with pytest.raises(CapacityError, match=message) as error:
        sample(BRIGHT, 2000, seed=2, dtype=dtype, **options)
    assert first > 0 and np.array_equal(error.value.samples, wide[:first])
    kept = []
    with pytest.raises(CapacityError, match=message):
        kept.extend(sample_batches(BRIGHT, 2000, seed=2, dtype=dtype, **options))
    assert kept[-1].dtype == dtype and np.array_equal(np.vstack(kept), wide[:first])


def test_the_largest_count_of_a_type_fits():
    laser = GaussianState.from_interferometer(np.eye(1), 0, displacement=16)
    assert sample(laser, 1, photons=255, dtype="uint8").tolist() == [[255]]
    with pytest.raises(CapacityError, match="shot 0 has a count of 256") as error:
        sample(laser, 1, photons=256, dtype="uint8")
    assert error.value.samples.shape == (0, 1)


def test_a_file_keeps_the_shots_before_a_count_that_does_not_fit(capsys):
    flags = ["sample", "--modes", "1", "--squeezing", "2.6", "--shots", "500", "--seed", "1"]
    assert main([*flags, "--out", "wide.npy"]) == 0
    first = int((np.load("wide.npy")[:, 0] > 255).argmax())
    assert main([*flags, "--dtype", "uint8", "--out", "s.csv"]) == 2
    assert "--dtype uint8 holds at most 255" in capsys.readouterr().err
    assert first > 1 and np.array_equal(np.loadtxt("s.csv.partial"), np.load("wide.npy")[:first, 0])


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_a_stored_run_of_bytes_resumes_grows_and_is_judged(suffix, capsys):
    shutil.copytree(ROOT / "tests" / "data" / "format4-uint8", ".", dirs_exist_ok=True)
    name, begun = f"unfinished{suffix}", Path(f"unfinished{suffix}.partial").read_bytes()
    flags = ["sample", *SMALL, "--out", name, "--resume", "--shots"]
    assert main([*flags, "200"]) == 2
    assert "--dtype was uint8 and is now int32" in capsys.readouterr().err
    assert main([*flags, "200", "--dtype", "uint8"]) == 0
    assert Path(name).read_bytes().startswith(begun)
    assert main([*flags, "300", "--dtype", "u1"]) == 0
    found = np.load(name) if suffix == ".npy" else np.loadtxt(name, np.uint8, delimiter=",")
    expected = sample(ideal(7, 0.6, seed=0), 300, seed=1)
    assert found.dtype == np.uint8 and np.array_equal(found[64:], expected[64:])
    assert json.loads(Path(f"{name}.json").read_text())["options"]["dtype"] == "uint8"
    assert main(["validate", *SMALL, "--samples", name]) == 0


@pytest.mark.parametrize("dtype", ["int8", "uint64"])
def test_other_commands_read_any_type(dtype, capsys):
    outputs = []
    for name in (dtype, "int32"):
        written = ["--shots", "300", "--seed", "1", "--dtype", name, "--out", f"{name}.npy"]
        assert main(["sample", *SMALL, *written]) == 0 and np.load(f"{name}.npy").dtype == name
        for command in ("validate", "probability"):
            assert main([command, *SMALL, "--samples", f"{name}.npy"]) == 0
        outputs.append(capsys.readouterr().out)
    assert outputs[0] == outputs[1]
