import os
import shutil
import sys

import pytest
from host_gpu import HostCupy
from hypothesis import settings

from gpugbs import DeviceError
from gpugbs._backends import select
from gpugbs._backends.cuda import discovery

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason="takes minutes; run with --slow"))


@pytest.fixture
def host_gpu(monkeypatch):
    """A function that makes device="cuda" mean the host runner, and returns its stand-in CuPy."""
    if shutil.which("g++") is None or sys.platform != "linux":
        assert not os.environ.get("CI"), "CI must run the kernels on the host"
        pytest.skip("running the kernels on the host needs g++ on Linux")

    def install(**options):
        discovery.open_backend.cache_clear()
        monkeypatch.setitem(sys.modules, "cupy", HostCupy(**options))
        monkeypatch.setattr(discovery, "gpu_is_present", lambda: True)
        monkeypatch.setattr(select, "_reported", set())
        return sys.modules["cupy"]

    yield install
    discovery.open_backend.cache_clear()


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
