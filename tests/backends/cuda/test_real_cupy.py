"""The back end under the real CuPy, on a stand-in driver whose launches go to the host runner.

The stand-in cannot be undone, so the tests of this file run in a process of their own.
"""

import gc
import importlib.util
import math
import multiprocessing
import os
import subprocess
import sys
import tomllib
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import stand_in_driver
from helpers import ROOT, ideal, random_symmetric
from host_gpu.imitation import Cublas, deferred_launch
from host_gpu.streams import Streams

import gpugbs
from gpugbs import CapacityError, DeviceError, hafnian, sample
from gpugbs._backends import devices, fallback, select, worth
from gpugbs._backends.cuda import discovery, sources
from gpugbs._backends.cuda.team import open_gpus

OUT_OF_MEMORY, TAKEN, ILLEGAL_ADDRESS, TIMED_OUT = 2, 46, 700, 702
SHOTS = {"shots": 20, "photons": 10, "seed": 1}


def test_no_extra_brings_a_second_nvrtc():
    """With NVRTC 12 and 13 both installed, CuPy 12 compiles with 13."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for extra, packages in project["optional-dependencies"].items():
        assert extra.startswith("cuda") or not [p for p in packages if "cuda" in p]


@pytest.mark.slow
def test_under_the_real_cupy(host_gpu):
    if importlib.util.find_spec("cupy") is None:
        assert not os.environ.get("CI"), "CI must run the real CuPy"
        pytest.skip("needs cupy-cuda12x and nvidia-cuda-nvrtc-cu12, as in .ci/run")
    flags = ["-q", "-n0", "-o", "python_functions=check_*", "-p", "no:cacheprovider"]
    result = subprocess.run(
        [sys.executable, "-m", "pytest", __file__, *flags], capture_output=True, text=True, cwd=ROOT
    )
    assert result.returncode == 0, result.stdout[-5000:] + result.stderr[-3000:]
    assert " skipped" not in result.stdout


@pytest.fixture(scope="module")
def installed():
    driver = stand_in_driver.Driver(deferred_launch, Streams())
    stand_in_driver.install(driver)
    return driver


@pytest.fixture
def driver(installed, monkeypatch):
    import cupy

    monkeypatch.setattr(discovery, "gpu_is_present", lambda: True)
    monkeypatch.setattr(select, "GPU_WORK", 0)
    monkeypatch.setattr(worth, "is_faster", lambda *_: True)
    cublas = Cublas(enqueue=lambda run: installed.enqueue(cupy.cuda.get_current_stream().ptr, run))
    monkeypatch.setitem(vars(cupy.cuda), "cublas", cublas)
    monkeypatch.setattr(fallback, "reported", set())
    for name in ("memory", "launch_error"):
        monkeypatch.setattr(installed, name, getattr(installed, name))
    for record in (installed.contexts, installed.launches, installed.sent, installed.fetched):
        record.clear()
    yield installed
    installed.errors.clear()
    open_gpus.cache_clear()
    gc.collect()
    cupy.get_default_memory_pool().set_limit(0)
    cupy.get_default_memory_pool().free_all_blocks()


def expected_shots():
    return sample(ideal(30), device="cpu", **SHOTS)


def assert_fails_or_falls_back(message):
    with pytest.raises(DeviceError, match=message):
        sample(ideal(30), device="cuda", **SHOTS)
    with pytest.warns(UserWarning, match=f"using the CPU.*{message}") as notices:
        found = sample(ideal(30), **SHOTS)
    assert len(notices) == 1 and np.array_equal(found, expected_shots())


def check_every_kernel_passes_its_self_check(driver):
    assert all("agrees" in line for line in devices.check_all())
    assert set(driver.launches) == set(sources.kernel_files())
    assert sys.modules["cupy"].cuda.nvrtc.getVersion()[0] == 12


@pytest.mark.parametrize("method", ["pairs", "rotation", "marginal"])
def check_it_draws_the_cpus_shots(driver, method):
    options = SHOTS | {"method": method}
    found = sample(ideal(30), device="cuda:0,1", precision="single", **options)
    assert np.array_equal(found, sample(ideal(30), device="cpu", **options))


def check_mps_draws_the_cpus_shots(driver, monkeypatch):
    draw = partial(sample, ideal(5, 0.5), 50, method="mps", bond=40, seed=1)
    assert np.array_equal(draw(device="cuda:0,1"), draw(device="cpu"))
    monkeypatch.setattr(
        sys.modules["cupy"].cuda.cublas, "zgemm", lambda *_: importlib.import_module("absent")
    )
    with pytest.raises(DeviceError, match="cuBLAS failed on cuda:0"):
        draw(device="cuda")
    with pytest.warns(UserWarning, match="using the CPU.*cuBLAS failed"):
        assert np.array_equal(draw(), draw(device="cpu"))


@pytest.mark.parametrize("function", [hafnian, gpugbs.permanent])
@pytest.mark.parametrize("on_own_stream", [False, True])
def check_a_cupy_array_goes_in_and_comes_out_on_the_card(driver, function, on_own_stream):
    cupy, stack = sys.modules["cupy"], random_symmetric(40, 8).reshape(2, 20, 8, 8)
    expected = function(stack, device="cpu")
    function(cupy.asarray(stack))  # with the self-checks
    with cupy.cuda.Stream(null=not on_own_stream, non_blocking=True):
        given = cupy.asarray(stack)  # which the stand-in puts off until its stream is waited for
        driver.sent.clear(), driver.fetched.clear()
        pageable, found = driver.pageable, function(given)
        assert isinstance(found, cupy.ndarray) and driver.pageable == pageable
        assert sum(driver.sent) <= 8 * 40 and sum(driver.fetched) <= 12 * 40
        assert found.get() == pytest.approx(expected)
        assert function(given[::-1, ::3].swapaxes(2, 3)).get() == pytest.approx(expected[::-1, ::3])
        for device in ("auto", "cpu"):
            alone = function(given[1, 2], device=device)
            assert alone.shape == () and alone.get() == pytest.approx(expected[1, 2])


@pytest.mark.parametrize("status", [OUT_OF_MEMORY, TAKEN])
def check_a_gpu_that_gives_no_context(driver, status):
    driver.errors[0] = status
    assert_fails_or_falls_back("cuda:0 failed")


def check_a_gpu_that_is_full(driver):
    driver.memory = driver.used[0] + 1000
    assert_fails_or_falls_back("cuda:0 is full")


@pytest.mark.parametrize("status", [ILLEGAL_ADDRESS, TIMED_OUT])
def check_a_gpu_that_fails_in_the_middle_of_a_run(driver, status):
    sample(ideal(30), device="cuda", **SHOTS)
    driver.launch_error = lambda kernel: status * (kernel == "run_programs")
    assert_fails_or_falls_back("cuda:0 failed")


def check_memory_that_another_program_takes_in_the_middle_of_a_run(driver):
    sample(ideal(30), device="cuda", **SHOTS)
    memory = driver.memory

    def take_memory(kernel):
        driver.memory = driver.used[0]

    driver.launch_error = take_memory
    with pytest.raises(DeviceError, match="ran out of memory"):
        sample(ideal(30), 2000, photons=16, device="cuda")
    driver.memory = memory
    with pytest.warns(UserWarning, match="using the CPU.*ran out of memory"):
        found = sample(ideal(30), 2000, photons=16, seed=1)
    assert np.array_equal(found, sample(ideal(30), 2000, photons=16, seed=1, device="cpu"))


def in_a_worker(device):
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        return sample(ideal(30), device=device, **SHOTS), [str(each.message) for each in notices]


def check_a_pool_that_is_forked_after_the_gpu_was_used(driver):
    sample(ideal(30), device="cuda", **SHOTS)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        with pytest.raises(DeviceError, match="spawn"):
            pool.submit(in_a_worker, "cuda").result()
        found, (notice,) = pool.submit(in_a_worker, "auto").result()
        assert "spawn" in notice and np.array_equal(found, expected_shots())
        assert np.array_equal(sample(ideal(30), executor=pool, **SHOTS), found)


def check_the_second_gpu_needs_nothing_of_the_first(driver):
    driver.errors[0] = TAKEN
    assert np.array_equal(sample(ideal(30), device="cuda:1", **SHOTS), expected_shots())
    stack = random_symmetric(3, 8)
    assert hafnian(stack, device="cuda:1") == pytest.approx(hafnian(stack, device="cpu"))
    assert driver.contexts == {1} and driver.getDevice() == 0


def check_the_pools_limit_is_kept(driver):
    """It is where CuPy keeps CUPY_GPU_MEMORY_LIMIT."""
    sys.modules["cupy"].get_default_memory_pool().set_limit(4 << 20)
    options = {"photons": 20, "seed": 1}
    found = sample(ideal(100), 100, device="cuda", **options)
    assert np.array_equal(found, sample(ideal(100), 100, device="cpu", **options))
    with pytest.raises(CapacityError, match="cuda:0 has"):
        sample(ideal(100), 1, photons=34, method="marginal", device="cuda")


def check_the_matrices_count_in_the_fit(driver):
    driver.memory = driver.used[0] + (4 << 20)
    with pytest.raises(CapacityError, match="the state's matrices need"):
        sample(ideal(600), device="cuda", **SHOTS)
    assert np.array_equal(sample(ideal(600), **SHOTS), sample(ideal(600), device="cpu", **SHOTS))
    assert not driver.launches


@pytest.mark.parametrize("precision", ["double", "single"])
def check_w_is_sent_once(driver, precision):
    state = gpugbs.GaussianState.from_interferometer(gpugbs.haar_unitary(90, seed=2))
    for _ in range(2):
        sample(state, device="cuda", precision=precision, **SHOTS)
    assert [size for size in driver.sent if size in (8 * 90**2, 16 * 90**2)] == [16 * 90**2]


@pytest.mark.parametrize("memory", [None, 48 << 20])
def check_the_pool_keeps_to_its_grant_and_is_given_back(driver, monkeypatch, memory):
    """Shots of each size need other arrays. Nothing has to be computed to show that."""
    state, before = ideal(100, 0.45), driver.used[0]
    sample(state, 1, photons=4, device="cuda")
    monkeypatch.setattr(driver, "launch", None)
    driver.memory, peaks = before + (512 << 20), []
    driver.launch_error = lambda _: peaks.append(driver.used[0] - before)
    sample(state, 20_000, max_photons=30, method="pairs", device="cuda", memory=memory, seed=1)
    assert 20 << 20 < max(peaks) <= (memory or 256 << 20) + (8 << 20)
    assert driver.used[0] - before <= 20 << 20


def check_an_interrupted_job_gives_its_memory_back(driver, monkeypatch):
    state, before = ideal(100), driver.used[0]
    sample(state, 1, photons=4, device="cuda")
    monkeypatch.setattr(driver, "launch", None)
    driver.memory = before + (256 << 20)

    def interrupt(_):
        if driver.used[0] > before + (20 << 20):
            raise KeyboardInterrupt

    driver.launch_error = interrupt
    with pytest.raises(KeyboardInterrupt) as kept:
        sample(state, 2000, photons=30, device="cuda")
    assert kept.traceback and driver.used[0] - before <= 12 << 20


def check_the_callers_pool_is_left_alone(driver):
    cupy = sys.modules["cupy"]
    pool = cupy.get_default_memory_pool()
    cupy.empty(64 << 20, np.uint8)  # which is freed at once, and stays in the pool
    held, used = pool.total_bytes(), []
    driver.launch_error = lambda _: used.append(pool.used_bytes())
    assert np.array_equal(sample(ideal(30), device="cuda", **SHOTS), expected_shots())
    assert pool.total_bytes() == held >= 64 << 20 and set(used) == {0} and not pool.get_limit()


def check_a_second_call_allocates_nothing_and_copies_only_pinned_memory(driver):
    state = ideal(30)
    for _ in range(2):
        allocations, pageable = driver.allocations, driver.pageable
        sample(state, device="cuda", method="marginal", **SHOTS)
    assert (driver.allocations, driver.pageable) == (allocations, pageable)


def check_the_limit_holds_for_both_pools_together(driver):
    cupy, before, peaks = sys.modules["cupy"], driver.used[0], []
    cupy.get_default_memory_pool().set_limit(12 << 20)
    theirs = cupy.empty(8 << 20, np.uint8)
    driver.launch_error = lambda _: peaks.append(driver.used[0] - before)
    sample(ideal(100), 300, photons=20, device="cuda")
    assert theirs.nbytes + (1 << 20) < max(peaks) <= 12 << 20


def check_cupys_tf32_is_never_asked_and_one_handle_serves_all_runs(driver, monkeypatch):
    cupy, state = sys.modules["cupy"], ideal(5, 0.5)
    monkeypatch.delattr(cupy, "dot")  # it, and the handle of each thread, are what CUPY_TF32 sets
    for _ in range(3):
        sample(state, 5, method="mps", bond=20, device="cuda", precision="single")
    assert cupy.cuda.cublas.handles == 1 and cupy.cuda.cublas.products


def check_cublas_has_the_names_that_are_called():
    text = (Path(importlib.util.find_spec("cupy").origin).parent / "cublas.py").read_text()
    sizes, operands = "transa, transb, m, n, k", "a.data.ptr, lda, b.data.ptr, ldb"
    assert f"func(handle, {sizes}, alpha_ptr, {operands}, beta_ptr," in " ".join(text.split())
    assert all(
        f"cublas.{name}" in text for name in ("cgemm", "zgemm", "CUBLAS_OP_T", "CUBLAS_OP_N")
    )


def check_a_stack_of_mixed_structure_on_the_second_gpu(driver):
    cupy, stack = sys.modules["cupy"], np.stack([np.tri(30), np.ones((30, 30))]).astype("f4")
    with cupy.cuda.Device(1):
        on_device = cupy.asarray(stack)
    found = gpugbs.permanent(on_device)
    assert found.device.id == 1 and driver.getDevice() == 0
    with found.device:
        assert found.get() == pytest.approx([1, math.factorial(30)])
