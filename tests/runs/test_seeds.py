import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import example, ideal, run_python

import gpugbs
from gpugbs import sample
from gpugbs._core import random
from gpugbs._methods import sizes

RUNS = {
    "pairs": (ideal(30, 0.45), 400, {}),
    "single": (ideal(30), 37, {"photons": 22, "precision": "single"}),
    "layers": (ideal(50), 3, {"photons": 34}),
    "rotation": (example("lossy-displaced")[0], 500, {}),
    "large rotation": (ideal(40), 3, {"photons": 28, "method": "rotation"}),
    "marginal": (ideal(20), 50, {"photons": 10, "method": "marginal"}),
    "collision-free": (ideal(12, 0.6), 200, {"collision_free": True}),
    "clicks": (ideal(22, 1.0), 90, {"detector": "threshold", "method": "clicks", "max_clicks": 14}),
    "click tables": (ideal(8, 1.0), 200, {"detector": "threshold", "clicks": 3}),
}


@pytest.mark.parametrize("run", RUNS)
def test_a_shot_depends_on_nothing_but_its_index(run, monkeypatch):
    state, shots, options = RUNS[run]
    options = {**options, "seed": 5, "device": "cpu"}
    whole = sample(state, shots, **options)
    assert len(np.unique(whole, axis=0)) > 2
    for fewer, threads in [(1, 2), (1, 1), (shots // 2, 5), (shots, 1)]:
        assert np.array_equal(sample(state, fewer, threads=threads, **options), whole[:fewer])
    monkeypatch.setattr(sizes, "BATCH_BYTES", 0)
    batches = list(gpugbs.sample_batches(state, shots, start=2, **options))
    assert np.array_equal(np.concatenate(batches), whole[2:])


@pytest.mark.slow
def test_linear_algebra_threads_change_nothing():
    code = (
        "import gpugbs, hashlib\n"
        "from gpugbs._states.fingerprint import fingerprint\n"
        "from gpugbs._gaussian_state import state_of\n"
        "u = gpugbs.haar_unitary(150, seed=1)\n"
        "state = gpugbs.GaussianState.from_interferometer(u, 0.2, transmission=0.5)\n"
        "samples = gpugbs.sample(state, 200, seed=1)\n"
        "samples[:20] += gpugbs.sample(state, 20, detector='threshold', method='clicks', seed=1)\n"
        "print(fingerprint(state_of(state)), hashlib.sha256(samples).hexdigest())"
    )
    assert run_python(code, OPENBLAS_NUM_THREADS="1") == run_python(code, OPENBLAS_NUM_THREADS="2")


def test_neighbouring_seeds_share_no_shots():
    first, second = (sample(ideal(100), 500, photons=10, seed=seed) for seed in (5, 6))
    assert len(np.unique(np.vstack([first, second]), axis=0)) == 1000


def test_no_seed_means_a_new_one_and_no_global_state():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (sample(ideal(100), 5, photons=10) for _ in range(2))
    assert not np.array_equal(first, second)
    assert np.array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_the_generator_is_numpys_philox():
    key = random.key_of(7)
    ours = random.uniforms(key, np.array([11]), np.array([3]), 2, 14)[0]
    # numpy advances its counter before the first block.
    theirs = np.random.Generator(np.random.Philox(key=key, counter=[0, 3, 11, 2])).random(10)
    assert ours[4:].tolist() == theirs.tolist()


def _draw(seed):
    return sample(ideal(40), 200, photons=20, seed=seed, device="cpu")


def test_concurrent_callers():
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(_draw, range(4))), list(map(_draw, range(4))))


@pytest.mark.skipif(sys.platform != "linux", reason="forking is a Linux default")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_sampling_after_a_fork():
    expected = _draw(1)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(_draw, [1]).get(timeout=120), expected)
