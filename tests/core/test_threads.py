"""Threads under a limit on memory, and BLAS's threads during a set-up."""

import errno
import sys
import threading

import numpy as np
import pytest
from helpers import random_symmetric, run_python
from threadpoolctl import threadpool_info, threadpool_limits

import gpugbs
from gpugbs._core.background import detach, in_threads
from gpugbs._core.blas import blas_threads_for
from gpugbs._core.compiled import threads


def test_a_thread_that_cannot_start_is_a_capacity_error(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_pool", threads._pool.__wrapped__)  # one without idle threads
    monkeypatch.setattr(threading.Thread, "start", refuse)
    for call in (
        lambda: threads.share(lambda *_: None, 2, 0),
        lambda: list(in_threads([int], 1)),
        lambda: detach(int),
    ):
        with pytest.raises(gpugbs.CapacityError, match="ulimit -v"):
            call()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
@pytest.mark.parametrize("mebibytes", [100, 200])
def test_a_hafnian_that_could_fill_the_address_space_is_right_or_refused(mebibytes):
    code = f"""
import resource, numpy as np, psutil, gpugbs
matrix = np.random.default_rng(1).normal(size=(42, 42))
matrix += matrix.T
gpugbs.hafnian(matrix[None, :24, :24])
limit = psutil.Process().memory_info().vms + ({mebibytes} << 20)
resource.setrlimit(resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))
try:
    limited = gpugbs.hafnian(matrix)
except gpugbs.CapacityError:
    print("refused")
else:
    resource.setrlimit(resource.RLIMIT_AS, (resource.RLIM_INFINITY,) * 2)
    print("right" if abs(limited / gpugbs.hafnian(matrix) - 1) < 1e-6 else "wrong")
"""
    allowed = {"right", "refused"} if mebibytes < 200 else {"right"}
    assert run_python(code, NUMBA_NUM_THREADS="2").strip() in allowed


def test_a_table_that_cannot_be_mapped_is_a_capacity_error(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOMEM, "Cannot allocate memory")

    monkeypatch.setattr("gpugbs._backends.cpu.programs.mapped_empty", refuse)
    with pytest.raises(gpugbs.CapacityError, match="ran out of memory"):
        gpugbs.hafnian(random_symmetric(30, 30), memory=1 << 30)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    import scipy.linalg  # noqa: F401 (it may load a BLAS of its own)

    with threadpool_limits(2, user_api="blas"):
        if blas_threads() != {2}:
            pytest.skip("needs a BLAS that can run two threads")
        yield
        assert blas_threads() == {2}  # the user's setting is back


def test_large_matrices_keep_their_threads(two_blas_threads):
    with blas_threads_for(4000):
        assert blas_threads() == {2}


def test_a_middling_state_is_decomposed_on_one_thread(two_blas_threads, monkeypatch):
    seen = []

    def watched(name, decompose):
        def call(matrix, *rest, **options):
            if min(np.shape(matrix)[-2:]) > 16:
                seen.append((name, max(blas_threads())))
            return decompose(matrix, *rest, **options)

        return call

    for name in ("cholesky", "eigh", "eigvalsh", "inv", "qr", "slogdet", "solve", "svd"):
        monkeypatch.setattr(np.linalg, name, watched(name, getattr(np.linalg, name)))

    def fresh():
        optics, kept = gpugbs.haar_unitary(40, seed=1), np.linspace(0.4, 0.8, 40)
        return gpugbs.GaussianState.from_interferometer(optics, 0.2, transmission=kept)

    shots = gpugbs.sample(fresh(), 5, seed=1)
    gpugbs.probability(fresh(), shots)
    gpugbs.probability(fresh(), shots.clip(0, 1), detector="threshold")
    gpugbs.photon_number_distribution(fresh(), 10)
    mean, cov = sorted(fresh().quadratures(), key=np.ndim)
    gpugbs.sample(gpugbs.GaussianState.from_covariance(cov, mean), 5, seed=1, herald={0: 1})
    assert len(seen) > 5 and [each for each in seen if each[1] > 1] == []
