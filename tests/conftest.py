import os
import shutil
import sys

import psutil
import pytest
from host_gpu.imitation import HostCupy
from hypothesis import settings

from gpugbs import DeviceError
from gpugbs._backends import fallback, worth
from gpugbs._backends.cuda import discovery
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._methods.few_inputs.cheapest import Cheapest

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_configure(config):
    # Inherited by the test processes, whose idle BLAS threads would spin against each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _is_slow(item):
    """On the host runner, the quick loop compares the kernels with the CPU, shot for shot. Their
    distribution tests, and the second thread order but for the self-checks, are slow.
    """
    runner = "host-" if item.path.parent.name in ("methods", "backends") else "host-falling"
    is_long_on_host = runner in item.name and "self_checks" not in item.name
    return is_long_on_host or item.get_closest_marker("slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        for item in filter(_is_slow, items):
            item.add_marker(pytest.mark.skip(reason="left out of the quick loop; run with --slow"))


@pytest.fixture(autouse=True, scope="module")
def no_process_is_left_behind():
    yield
    children = psutil.Process().children(recursive=True)
    _, alive = psutil.wait_procs([each for each in children if not _is_pythons(each)], timeout=10)
    for process in alive:
        process.kill()
    assert not alive


def _is_pythons(process):
    """multiprocessing keeps one helper for as long as this process lives."""
    try:
        return "resource_tracker" in " ".join(process.cmdline())
    except psutil.Error:
        return False


@pytest.fixture
def only_strategy(monkeypatch):
    """A function that overrules the choice of "hafnians", "_one_by_one" or "_listing"."""
    return lambda strategy: monkeypatch.setattr(
        Cheapest, "_for", lambda self, _: getattr(self, strategy)
    )


@pytest.fixture
def no_splitting(monkeypatch):
    monkeypatch.setattr("gpugbs._backends.split.halvings.MOST_HALVINGS", 0)


@pytest.fixture
def host_gpu(monkeypatch):
    """A function that makes device="cuda" mean the host runner, and returns its stand-in CuPy."""
    if shutil.which("g++") is None or sys.platform != "linux":
        assert not os.environ.get("CI"), "CI must run the kernels on the host"
        pytest.skip("running the kernels on the host needs g++ on Linux")

    def install(**options):
        open_gpus.cache_clear()
        monkeypatch.setitem(sys.modules, "cupy", HostCupy(**options))
        monkeypatch.setattr(discovery, "gpu_is_present", lambda: True)
        monkeypatch.setattr(fallback, "reported", set())
        monkeypatch.setattr(worth, "is_faster", lambda *_: True)
        return sys.modules["cupy"]

    yield install
    open_gpus.cache_clear()


def _device(request):
    if request.param == "cpu":
        return "cpu"
    if request.param == "gpu":
        try:
            discovery.import_cupy()
        except DeviceError as error:
            pytest.skip(f"needs a GPU: {error}")
    else:
        request.getfixturevalue("host_gpu")(reverse=request.param == "host-falling")
    return "cuda"


_CUDA = ["host-rising", "host-falling", pytest.param("gpu", marks=pytest.mark.gpu)]


@pytest.fixture(params=["cpu", *_CUDA])
def device(request):
    """The CPU, the kernels on the host in both thread orders, and a real GPU."""
    return _device(request)


@pytest.fixture(params=_CUDA)
def cuda(request):
    return _device(request)
