import os
import shutil
import sys

import psutil
import pytest
from frameworks import framework
from host_gpu.imitation import HostCupy
from hypothesis import settings

from gpugbs import DeviceError
from gpugbs._backends import fallback, worth
from gpugbs._backends.cuda import discovery
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._methods.registry import METHODS

_LEFT_OUT = "left out of the quick loop; run with --slow"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_configure(config):
    # Inherited by the test processes, whose idle BLAS threads would spin against each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    config.addinivalue_line("markers", "slow_on_host: slow where the kernels run on the host")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason=_LEFT_OUT))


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
def overrule(monkeypatch):
    """A function that registers a method with keywords for its class."""
    return lambda name, **arguments: monkeypatch.setitem(
        METHODS, name, METHODS[name]._replace(arguments=arguments)
    )


@pytest.fixture
def only_strategy(overrule):
    """A function that has all photons placed by "hafnians", "one by one" or "listing"."""
    return lambda strategy: [overrule(name, strategy=strategy) for name in ("pairs", "rotation")]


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
        monkeypatch.setenv("CUPY_CACHE_IN_MEMORY", "1")  # which keeps notes out of the real cache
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
    elif request.node.get_closest_marker("slow_on_host") and not request.config.getoption("--slow"):
        pytest.skip(_LEFT_OUT)
    else:
        request.getfixturevalue("host_gpu")(reverse=request.param == "host-falling")
    return "cuda"


_CUDA = [
    "host-rising",
    pytest.param("host-falling", marks=pytest.mark.slow),
    pytest.param("gpu", marks=pytest.mark.gpu),
]


@pytest.fixture(params=["cpu", *_CUDA])
def device(request):
    """The CPU, the kernels on the host in both thread orders, and a real GPU."""
    return _device(request)


@pytest.fixture(params=_CUDA)
def cuda(request):
    return _device(request)


@pytest.fixture(scope="module")
def torch():
    return framework("torch")


@pytest.fixture
def jax():
    """JAX in double precision. The context `enable_x64` would not reach its callbacks' threads."""
    (jax := framework("jax")).config.update("jax_enable_x64", True)
    yield jax
    jax.config.update("jax_enable_x64", False)
