"""What a real GPU's owner meets first: the choice of `auto`, cuBLAS, NVML and the benchmark."""

import ctypes
import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ideal
from host_gpu.imitation import Cublas

from gpugbs import DeviceError, sample
from gpugbs._backends import selfcheck
from gpugbs._backends.cuda import discovery
from gpugbs._backends.cuda.discovery import Card
from gpugbs._backends.cuda.launcher import Launcher
from gpugbs._cli import main
from gpugbs._runs import benchmark


def test_a_card_is_read_without_cupy(monkeypatch):
    def attribute(value, number, _):
        ctypes.cast(value, ctypes.POINTER(ctypes.c_int))[0] = {16: 108, 75: 8, 76: 0, 87: 2}.get(
            number, 0
        )
        return number == 13  # the clock is not told

    driver = SimpleNamespace(cuInit=int, cuDeviceGet=lambda *_: 0, cuDeviceGetAttribute=attribute)
    monkeypatch.setattr(discovery, "_driver", lambda: driver)
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert discovery.card(0) == Card(108, Card().kilohertz, 8, 0, 2)
    assert discovery.card(0).peak == 108 * 64 * 1.7e9 / 4


def test_products_keep_to_the_launch_budget(host_gpu, monkeypatch):
    cublas, options = host_gpu().cuda.cublas, {"method": "mps", "bond": 60, "seed": 1}
    monkeypatch.setattr(Launcher, "launch_work", 1e5)
    found = sample(ideal(5, 0.5), 20, device="cuda", **options)
    assert np.array_equal(found, sample(ideal(5, 0.5), 20, device="cpu", **options))
    assert 6e5 < max(cublas.products) <= 8e5


def test_a_library_that_rounds_to_tf32_fails_the_self_check(host_gpu):
    def to_tf32(matrix):
        return (np.array(matrix, order="C").view(np.uint32) & 0xFFFFE000).view(np.complex64)

    host_gpu().cuda.cublas = Cublas(to_tf32)
    with pytest.raises(DeviceError, match="its matrix products differ"):
        sample(ideal(5, 0.5), 5, method="mps", bond=20, device="cuda", precision="single")


def test_info_lists_a_card_that_answers_few_queries(host_gpu, monkeypatch, capsys):
    pynvml = pytest.importorskip("pynvml", reason="needs nvidia-ml-py, from the dev extra")
    host_gpu(devices=1)

    def unsupported(_):
        raise pynvml.NVMLError(pynvml.NVML_ERROR_NOT_SUPPORTED)

    answers = {"Init": int, "Shutdown": int, "DeviceGetCount": lambda: 1}
    answers |= {"DeviceGetHandleByIndex": int, "DeviceGetName": lambda _: "GB10"}
    for query in ("MemoryInfo", "UtilizationRates", "HandleByPciBusId", "CudaComputeCapability"):
        answers[f"DeviceGet{query}"] = unsupported
    for name, answer in answers.items():
        monkeypatch.setattr(pynvml, f"nvml{name}", answer)
    assert main(["info"]) == 0
    assert "cuda:0: GB10, memory unknown, load unknown" in capsys.readouterr().out


@pytest.mark.parametrize("set_up", [0, 0.01, 0.2])
def test_a_set_up_does_not_pass_for_the_benchmarks_rate(monkeypatch, set_up):
    spent = []
    monkeypatch.setattr(benchmark, "time", SimpleNamespace(perf_counter=lambda: sum(spent)))
    job = benchmark.Job("", lambda count, **_: spent.append(set_up + count / 4000), 1 << 17)
    assert 3500 <= benchmark.rate(job, "cpu", "double") < 4001
    assert sum(spent) < 6


@pytest.fixture
def few_jobs(monkeypatch):
    jobs = [job._replace(most=2) for job in benchmark.jobs() if "hafnians" in job.name]
    monkeypatch.setattr(benchmark, "jobs", lambda: jobs)


def test_the_benchmark_without_a_gpu_says_why(few_jobs, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert main(["benchmark"]) == 0
    out = capsys.readouterr().out
    assert "Only the CPU is measured: CuPy is not installed" in out and "numba" in out
    assert float(out.split()[-1].replace(",", "")) > 0 and "cuda:0" not in out
    assert main(["benchmark", "--device", "cuda"]) == 2


@pytest.mark.slow
def test_the_benchmark_checks_and_times_every_kernel(host_gpu, monkeypatch, capsys):
    gpu, jobs = (
        host_gpu(),
        [job._replace(most=1) for job in benchmark.jobs() if " 40 " not in job.name],
    )
    monkeypatch.setattr(benchmark, "jobs", lambda: jobs)
    monkeypatch.setattr(benchmark, "_PATIENCE", 600)
    assert main(["benchmark", "--json", "--device", "cuda:1"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert len(report["checks"]) == 2 * len(selfcheck.CHECKS) and report["versions"]["CuPy"]
    assert {each["device"] for each in report["throughput"]} == {"cpu", "cuda:1"}
    assert all(each["per_second"] > 0 for each in report["throughput"])
    assert {launch.device for launch in gpu.launches} == {1}


def test_the_benchmark_reports_a_kernel_that_miscomputes(host_gpu, few_jobs, monkeypatch, capsys):
    host_gpu(edit=lambda code: code.replace("tile.row[2 * row + 1]", "tile.row[2 * row]"))
    for name in selfcheck.CHECKS.keys() - {"random numbers", "sweep", "repeated pairs"}:
        monkeypatch.delitem(selfcheck.CHECKS, name)
    assert main(["benchmark", "--json"]) == 1
    report = json.loads(capsys.readouterr().out)
    assert [each["failure"] is None for each in report["checks"][:2]] == [True, False]
    assert [each["failure"] is None for each in report["throughput"]] == [True, False, False]
