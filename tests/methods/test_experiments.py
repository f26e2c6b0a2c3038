"""Published experiments and graphs."""

import re

import numpy as np
import pytest
from experiments import load_experiment
from helpers import data_folder, slow

import gpugbs
from gpugbs import GaussianState
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._files.reader import read_array
from gpugbs._files.request import Expected


@pytest.mark.parametrize(
    ("name", "mean", "shots", "options"),
    [
        ("borealis16", 5.982, 100_000, {}),
        slow("borealis72", 23.056, 3000, {"max_photons": 24}),
        slow("borealis72", 23.056, 2000, {}),
        slow("borealis216_low", 21.622, 3000, {}),
        ("jiuzhang2", 5.976, 4000, {}),
        slow("jiuzhang2", 5.976, 40_000, {}),
        slow("jiuzhang2", 5.976, 20_000, {"detector": "threshold"}),
    ],
)
def test_samples_match_the_model(name, mean, shots, options):
    state = GaussianState.from_interferometer(*load_experiment(data_folder() / name))
    means = state.click_probabilities() if name == "jiuzhang2" else state.mean_counts()
    assert means.sum() == pytest.approx(mean, abs=1e-3)
    report = gpugbs.validate(state, gpugbs.sample(state, shots, seed=1, **options), **options)
    assert report.passed, report


def test_sorted_samples_pass():
    state = GaussianState.from_interferometer(*load_experiment(data_folder() / "borealis16"))
    samples = gpugbs.sample(state, 10_000, seed=1)
    assert gpugbs.validate(state, samples[np.lexsort(samples.T[::-1])]).passed


def test_bulmer_is_refused_with_a_limit_that_is_accepted(monkeypatch):
    monkeypatch.setattr(CpuBackend, "memory", lambda _: 8 << 30)  # other tests run alongside
    cov = read_array(str(data_folder() / "bulmer" / "cov_pnrd.txt"), Expected("square"))
    state = GaussianState.from_covariance(cov)
    with pytest.raises(gpugbs.CapacityError, match="max_photons=") as error:
        gpugbs.sample(state, 100, seed=1)
    limit = int(re.search(r"max_photons=(\d+)", str(error.value))[1])
    gpugbs.sample_batches(state, 100, max_photons=limit, seed=1)
    assert 10 < gpugbs.sample(state, 20, max_photons=20, seed=1).sum(axis=1).mean() <= 20


@pytest.mark.filterwarnings("ignore:.*its only array")
def test_every_file_loads():
    paths = [path for path in data_folder().glob("*/*") if path.suffix != ".md"]
    for path in paths:
        is_list = path.suffix == ".mat" or path.stem == "squeezing"
        kind = "vector" if is_list else "transfer" if path.suffix == ".csv" else "square"
        array = read_array(str(path), Expected(kind))
        assert array.size >= 16
        if path.suffix == ".csv":
            assert np.array_equal(array, np.loadtxt(path, delimiter=","))
        if path.suffix == ".npz":
            samples = gpugbs.sample(
                GaussianState.from_graph(array), 20, photons=6, collision_free=True
            )
            assert all(gpugbs.hafnian(array[np.ix_(s > 0, s > 0)]) != 0 for s in samples)
    assert paths
