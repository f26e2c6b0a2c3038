"""`device="auto"` takes the faster device, by the times that were measured on an H100's machine."""

import math
import sys
import threading
from functools import partial

import numpy as np
import pytest
from experiments import published, stand_in
from helpers import data_folder, ideal, slow

import gpugbs
from gpugbs import GaussianState, haar_unitary
from gpugbs._backends import devices, select, worth
from gpugbs._backends.cuda import discovery, sources
from gpugbs._backends.cuda.discovery import Card
from gpugbs._backends.cuda.launcher import Launcher
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._backends.tasks import program
from gpugbs._backends.tasks.permanent import Permanents
from gpugbs._backends.worth import H100, is_faster

RTX_3070 = Card(46, 1_725_000, 8, 6, 64)
SWEEP = program.hafnian(16, False)
CLICKS = {"detector": "threshold"}
CAVITY = {"method": "cavity", "precision": "single", **CLICKS}


class Chosen(BaseException):
    """It ends a call as soon as the device is known."""


@pytest.fixture
def takes_gpu(monkeypatch, tmp_path):
    """A function that says whether a call to `sample` would open the given card."""
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("CUPY_CACHE_IN_MEMORY", raising=False)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    monkeypatch.setattr(discovery, "gpu_is_present", lambda: True)

    def stop(is_gpu, *_):
        raise Chosen(is_gpu)

    def takes_gpu(state, shots, card=H100, threads=16, **options):
        monkeypatch.setattr(discovery, "card", lambda _: card)
        monkeypatch.setattr(select, "open_gpus", partial(stop, True))
        monkeypatch.setattr("gpugbs._runs.run.check_run", partial(stop, False))
        with pytest.raises(Chosen) as chosen:
            gpugbs.sample_batches(state, shots, seed=1, threads=threads, **options)
        return chosen.value.args[0]

    return takes_gpu


def uneven():
    optics, loss = haar_unitary(100, seed=1)[:, :50], np.linspace(0.4, 0.8, 100)
    return GaussianState.from_interferometer(optics, 0.8, transmission=loss)


def real(name):
    return lambda: published(data_folder() / name)


# Each job has its state, shots and options, and its seconds for a shot on the GPU and on 16 cores.
# The calls were timed after a first one, so they include no start-up.
@pytest.mark.parametrize(
    ("state", "shots", "options", "on_gpu", "on_cpu"),
    [
        (partial(ideal, 324), 1_000_000, {"photons": 18}, 0.67e-6, 2.2e-6),
        (partial(ideal, 324), 30_000, {"photons": 18, "method": "marginal"}, 2.1e-6, 172e-6),
        slow(partial(ideal, 900), 30_000, {"photons": 30}, 16e-6, 230e-6),
        slow(partial(ideal, 1600), 1000, {"photons": 40}, 0.99e-3, 32e-3),
        slow(partial(ideal, 1600), 10, {"photons": 50}, 57e-3, 807e-3),
        (uneven, 2000, {"photons": 30}, 302e-6, 2650e-6),
        (uneven, 50, {"photons": 40}, 32e-3, 346e-3),
        (partial(ideal, 24, 1.5), 10_000, CLICKS, 174e-6, 431e-6),
        (real("borealis16"), 1_000_000, {}, 3.2e-6, 4.0e-6),
        (real("borealis72"), 10_000, {}, 468e-6, 1090e-6),
        (real("borealis216_low"), 10_000, {}, 428e-6, 1110e-6),
        (real("jiuzhang2_300mW"), 10_000, CLICKS, 490e-6, 1060e-6),
        (real("jiuzhang2_1650mW"), 200_000, CAVITY, 2.3e-6, 25e-6),
        slow(stand_in, 256, CAVITY, 7.0e-3, 19e-3),
    ],
)
def test_it_is_near_the_faster_device_on_the_measured_jobs(
    takes_gpu, monkeypatch, state, shots, options, on_gpu, on_cpu
):
    monkeypatch.setattr(worth, "start_seconds", lambda *_: 0.0)
    taken = on_gpu if takes_gpu(state(), shots, **options) else on_cpu
    assert taken <= 1.3 * min(on_gpu, on_cpu)


def test_a_stack_goes_to_the_gpu_if_its_kernels_are_cached(takes_gpu, monkeypatch):
    """8,192 hafnians of 32 rows took 0.28 s on the GPU, and 2.5 s on 16 cores."""
    monkeypatch.setattr(discovery, "card", lambda _: H100)
    judged = 8192 * SWEEP.work, [SWEEP], "double", 16, 0.0
    assert not is_faster(*judged)
    worth.note_compiled(set(SWEEP.self_checks), "double", 0)
    assert is_faster(*judged)


def test_a_new_process_knows_which_kernels_are_cached(takes_gpu):
    """With its start-up, such a run took 2.6 s on the GPU, and 6.1 s on 16 cores."""
    job = partial(takes_gpu, ideal(100), 30_000, photons=30)
    assert not job()
    worth.note_compiled(set(SWEEP.self_checks), "double", 0)
    assert job() and not job(precision="single") and not job(card=H100._replace(major=10))


def test_a_checked_kernel_is_noted_and_starts_at_once(host_gpu, monkeypatch, tmp_path):
    start = partial(worth.start_seconds, [Permanents()], "double")
    host_gpu()
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("CUPY_CACHE_IN_MEMORY")
    compiling = start()
    select.select_backend("cuda", "double", tasks=[Permanents()])
    assert start() == 0
    open_gpus.cache_clear()
    assert 0 < start() < compiling / 10


@pytest.mark.parametrize(
    ("card", "shots", "options", "expected"),
    [
        (RTX_3070, 10**7, {}, False),
        (RTX_3070, 10**7, {"precision": "single"}, True),
        (RTX_3070, 10**7, {"threads": 1}, True),
        (H100, 10**7, {}, True),
        (H100, 10**7, {"threads": 128}, True),
        (H100, 10**4, {}, False),
    ],
)
def test_the_rates_follow_the_card_and_the_threads(takes_gpu, card, shots, options, expected):
    assert takes_gpu(ideal(100), shots, card, photons=30, **options) == expected


def test_a_long_run_of_large_shots_of_mixed_totals_goes_to_a_smaller_card(takes_gpu):
    assert takes_gpu(ideal(100, 0.5), 10**5, Card(108, 1_410_000, 8, 0, 2), max_photons=50)


def test_work_that_stays_on_the_host_counts(takes_gpu):
    few = GaussianState.from_interferometer(haar_unitary(50, seed=1)[:, :2], 2.0)
    assert not takes_gpu(few, 10**9, threads=2, photons=100)
    options = {"method": "clicks", "precision": "single", **CLICKS}  # which it does not obey
    assert not takes_gpu(ideal(30, 1.0), 10**7, RTX_3070, **options)
    assert takes_gpu(ideal(30, 1.0), 10**7, H100, **options)


def test_data_on_the_gpu_stay_there():
    assert is_faster(math.inf, [SWEEP], "double", 16, 0.0)


def test_all_kernels_are_compiled_in_parallel(host_gpu, monkeypatch):
    host_gpu()
    both_at_work, compiled = threading.Barrier(2, timeout=60), []

    def function(_, kernel, precision):
        both_at_work.wait()
        compiled.append((sources.kernel_files()[kernel], precision))

    monkeypatch.setattr(Launcher, "function", function)
    devices.compile_all((0,), threads=2)
    files = set(sources.kernel_files().values())
    assert sorted(compiled) == [
        (file, each) for file in sorted(files) for each in ("double", "single")
    ]
