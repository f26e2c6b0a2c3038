"""The CUDA back end: its driver, launcher and self-check. Tests that take `device` add more."""

import os
import subprocess
import sys
import threading
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ROOT, example, ideal, random_symmetric, slow

import gpugbs
from gpugbs import CapacityError, DeviceError, GaussianState, hafnian, sample
from gpugbs import _reference as reference
from gpugbs._backends import select, selfcheck
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cuda import discovery, sources
from gpugbs._backends.cuda.launcher import Kernel, Launcher
from gpugbs._backends.cuda.team import Team, open_gpus
from gpugbs._backends.tasks.batch import Batch, Graph
from gpugbs._backends.tasks.marginals import Marginals
from gpugbs._backends.tasks.program import hafnian as hafnian_program
from gpugbs._cli import main


def first_gpu(precision="double"):
    return open_gpus((0,), precision).members[0]


def lossy(modes):
    unitary = gpugbs.haar_unitary(modes, seed=1)
    return GaussianState.from_interferometer(unitary, 0.5, transmission=0.6)


RUNS = {
    "pairs": (ideal(33), 130, {"photons": 8}),
    "pairs, wide": (ideal(300), 3, {"photons": 22}),
    "pairs, layered": (ideal(65), 2, {"photons": 28}),
    "pairs, counted": (ideal(3), 5, {"photons": 40}),
    "rotation": (lossy(31), 40, {"max_photons": 11}),
    "rotation, collision-free": (lossy(12), 20, {"photons": 5, "collision_free": True}),
    "clicks": (ideal(18, 0.9), 12, {"detector": "threshold", "method": "clicks", "max_clicks": 11}),
    "marginal": (ideal(257), 3, {"photons": 16, "method": "marginal"}),
    "marginal, crowded": (ideal(3), 9, {"photons": 12, "method": "marginal"}),
    "polyspace": (ideal(4), 1, {"photons": 12, "method": "marginal-polyspace"}),
    "mps": (lossy(7), 60, {"method": "mps", "bond": 150}),
}


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("run", RUNS)
def test_the_gpu_draws_the_cpus_shots(cuda, run, precision):
    state, shots, options = RUNS[run]
    expected = sample(state, shots, device="cpu", seed=1, **options)
    found = sample(state, shots, device=cuda, precision=precision, seed=1, **options)
    assert np.array_equal(found, expected)


def test_rotation_with_counted_pairs_and_loops(cuda, monkeypatch, only_strategy):
    only_strategy("hafnians")
    monkeypatch.setattr(Launcher, "launch_work", 2e5)  # so that a shot takes several launches
    state, options = example("displaced")[0], {"photons": 31, "seed": 1}
    assert np.array_equal(sample(state, 3, device=cuda, **options), sample(state, 3, **options))


@pytest.mark.parametrize("check", selfcheck.CHECKS)
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize(
    "cuda",
    ["host-rising", "host-falling", pytest.param("gpu", marks=pytest.mark.gpu)],
    indirect=True,
)
def test_self_checks_pass(cuda, check, precision):
    assert selfcheck.run(check, first_gpu(precision)) is None


@pytest.mark.parametrize("n", [0, 2, 4, 6, 8, 10, 12])
def test_small_hafnians(cuda, n):
    stack = random_symmetric(3, n)
    expected = [reference.hafnian(matrix) for matrix in stack]
    assert selfcheck.small_hafnians(first_gpu(), stack) == pytest.approx(expected, rel=1e-11)


def test_collision_permanents(cuda):
    prefixes = np.random.default_rng(0).integers(3, size=(4, 6))
    masks = [m for m in range(64) if m.bit_count() == 4]
    pairs = [(a, b) for a in masks for b in masks]
    found = selfcheck.collision_permanents(first_gpu(), prefixes, np.array([pairs] * 4))

    def members(prefix, subset):
        return [mode for bit, mode in enumerate(prefix) if subset >> bit & 1]

    for prefix, row in zip(prefixes, found.tolist(), strict=True):
        assert row == [
            reference.collision_permanent(members(prefix, a), members(prefix, b)) for a, b in pairs
        ]


@pytest.mark.parametrize("polyspace", [False, True])
@pytest.mark.parametrize("prefix", [[], [2], [1, 1], [0, 2, 0], [1, 1, 1, 0, 2]])
def test_marginals(cuda, polyspace, prefix):
    unitary = gpugbs.haar_unitary(3, seed=1)
    w, task = unitary @ unitary.T, Marginals(8, 3, len(prefix) + 1, polyspace)
    batch = Batch.unplaced(np.zeros((1, len(prefix) + 1)))
    batch.vertices[0, :-1], batch.weights = prefix, np.zeros((1, 3))
    first_gpu().execute(task, Graph(w[None], 3, True), batch)
    found = task.probabilities(batch.weights[0])
    expected = [reference.marginal_folded(w, [*prefix, mode], 8) for mode in range(3)]
    assert found == pytest.approx(expected, rel=1e-10)


def test_counted_hafnians(cuda):
    edges, vertices = random_symmetric(1, 2), np.array([[0] * 7 + [1] * 3])
    task = selfcheck._Counting(hafnian_program(5, True).steps, 5, True, 2, (3, 1))
    batch = Batch.placed(vertices, edges[0].diagonal()[None])
    first_gpu().execute(task, Graph(edges), batch)
    expected = reference.hafnian(edges[0][np.ix_(vertices[0], vertices[0])], loop=True)
    assert batch.amplitudes[0] / batch.scales.prod() == pytest.approx(expected)


@pytest.mark.parametrize("check", ["sweep", "repeated pairs"])
def test_a_check_of_the_sweep_fits_or_says_that_the_gpu_is_full(host_gpu, check):
    host_gpu(memory=int(selfcheck._LEAST_FREE / 0.9) + 2)  # a tenth is kept as a margin
    selfcheck.run(check, first_gpu())
    host_gpu(memory=selfcheck._LEAST_FREE // 2)
    with pytest.raises(DeviceError, match="cuda:0 is full"):
        selfcheck.run(check, first_gpu())


def test_work_is_cut_to_fit_the_memory_the_grid_and_the_watchdog(host_gpu, monkeypatch):
    gpu = host_gpu(memory=2 << 20)
    monkeypatch.setattr(Launcher, "max_blocks", 7)
    monkeypatch.setattr(Launcher, "launch_work", 30_000)
    state, options = ideal(20), {"photons": 12, "seed": 1}
    assert np.array_equal(
        sample(state, 150, device="cuda", **options), sample(state, 150, **options)
    )
    assert max(launch.blocks for launch in gpu.launches) == 7
    stack = random_symmetric(70, 16)
    gpu.launches.clear()
    assert hafnian(stack, device="cuda") == pytest.approx(hafnian(stack, device="cpu"))
    assert sum(launch.kernel == "run_programs" for launch in gpu.launches) > 70 / 7


@pytest.mark.parametrize("photons", [6, 16])
def test_a_batch_of_small_shots_is_one_launch_after_its_random_numbers(host_gpu, photons):
    gpu, draw = host_gpu(), partial(sample, ideal(300), 20, photons=photons, device="cuda")
    draw()  # with the self-check
    gpu.launches.clear()
    draw()
    assert [launch.kernel for launch in gpu.launches] == ["fill_uniforms", "run_programs"]


def test_the_host_prepares_a_batch_while_the_gpu_runs_another(host_gpu, monkeypatch):
    host_gpu()
    monkeypatch.setattr("gpugbs._runs.run._BATCH_WORK", 1)
    monkeypatch.setattr("gpugbs._planning.cost.SMALLEST_SPAN", 1)
    both_ready, run = threading.Barrier(2, timeout=60), Team.execute
    monkeypatch.setattr(Team, "execute", lambda *arguments: (both_ready.wait(), run(*arguments)))
    draw = partial(sample, ideal(30), 2, photons=6, seed=1)
    assert np.array_equal(draw(device="cuda"), draw(device="cpu"))


@pytest.mark.parametrize("loops", [False, True])
def test_counted_pairs_of_every_shape(cuda, loops):
    """Rows range from one kind to nine. With little room, the largest ones start again alone."""
    generator, edges = np.random.default_rng(0), random_symmetric(1, 9)
    vertices = np.array([generator.integers(1 + row % 9, size=20) for row in range(18)])
    task = selfcheck._Counting(hafnian_program(10, loops).steps, 10, loops, 9, (9,))
    gpu, values = first_gpu(), []
    for backend, limit in [(CpuBackend(), None), (gpu, None), (gpu, 2 * gpu.footprint(task))]:
        batch = Batch.placed(vertices, edges[0].diagonal()[None] if loops else None)
        backend.execute(task, Graph(edges), batch, limit)
        assert not batch.status.any()
        values.append(batch.amplitudes / batch.scales.prod(axis=1))
    assert values[1] == pytest.approx(values[0], rel=1e-9)
    assert np.array_equal(values[2], values[1])


def test_a_job_that_cannot_fit(host_gpu, monkeypatch):
    host_gpu(memory=8 << 20)
    with pytest.raises(CapacityError, match="cuda:0 has"):
        sample(ideal(50), 1, photons=100, device="cuda")
    with pytest.raises(CapacityError, match="limit of 24"):
        sample(ideal(50), 1, photons=26, method="marginal-polyspace", device="cuda")
    monkeypatch.setattr(select, "GPU_WORK", 0)
    assert sample(ideal(50), 1, photons=38).sum() == 38


def test_several_gpus_share_a_batch(host_gpu):
    gpu = host_gpu(devices=3)
    state, options = lossy(6), {"max_photons": 8, "seed": 1}
    assert np.array_equal(
        sample(state, 99, device="cuda:2,0", **options), sample(state, 99, **options)
    )
    stack = random_symmetric(3, 8)
    assert hafnian(stack, device="cuda:2,0") == pytest.approx(hafnian(stack, device="cpu"))
    assert {launch.device for launch in gpu.launches} == {0, 2}
    with pytest.raises(DeviceError, match="cuda:3 does not exist"):
        hafnian(stack, device="cuda:3")


def test_auto_takes_the_gpu_only_for_large_jobs(host_gpu, monkeypatch):
    gpu = host_gpu()
    sample(ideal(8), 10, photons=4)
    assert not gpu.launches
    monkeypatch.setattr(select, "GPU_WORK", 1000)
    sample(ideal(8), 10, photons=4)
    assert gpu.launches


def test_the_launcher_checks_its_arguments(host_gpu):
    gpu, launcher = host_gpu(), first_gpu().gpu
    numbers = {"count": 4, "modes": 2, "row_step": 2, "mode_step": 1}
    good = {"edges": gpu.zeros(8, complex), "output_edges": gpu.zeros(4, complex), **numbers}
    for wrong, error in [
        ({"edges": np.zeros(8, complex)}, TypeError),
        ({"edges": gpu.zeros(8, np.complex64)}, TypeError),
        ({"edges": good["edges"][::2]}, TypeError),
        ({"modes": 2.0}, TypeError),
        ({"modes": 2**40}, OverflowError),
    ]:
        with pytest.raises(error):
            Kernel(launcher, "lay_out_outputs", "double", good | wrong)
    with pytest.raises(TypeError, match=r"lacks \['edges', 'output_edges'\]"):
        Kernel(launcher, "lay_out_outputs", "double", numbers).launch(1, 32, work=1)
    Kernel(launcher, "lay_out_outputs", "double", good).launch(0, 32, work=1)
    assert not gpu.launches


def replacing(old, new):
    assert any(old in sources.source(file, "double") for file in sources.kernel_files().values())
    return lambda code: code.replace(old, new)


@pytest.mark.parametrize(
    ("barrier", "without"),
    [
        ("stage_weights();\n        __syncthreads();", "stage_weights();"),
        ("__syncthreads();  \n            finish_layer", "finish_layer"),
        ("__syncthreads();  \n        if (!extends)", "if (!extends)"),
        ("if (sources == 2) __syncthreads();", ""),
    ],
    ids=["weights", "layer", "inner cells", "closing"],
)
@pytest.mark.parametrize("reverse", [slow(False), True])
def test_the_self_check_sees_a_race_between_warps(host_gpu, barrier, without, reverse):
    host_gpu(reverse=reverse, edit=replacing(barrier, without))
    with pytest.raises(DeviceError, match="failed its self-check"):
        hafnian(np.ones((4, 4)), device="cuda")


@pytest.mark.parametrize(
    "check", ["sweep", "repeated pairs", "marginal", "marginal-polyspace", "mps", "cavity"]
)
def test_the_self_check_covers_warps_blocks_layers_and_cut_grids(host_gpu, check):
    gpu = host_gpu()
    selfcheck.run(check, first_gpu())
    kernels = {"marginal": ["marginal_sums"], "marginal-polyspace": ["polyspace_terms"]}
    kernels |= {"mps": ["fill_columns", "draw_counts"], "cavity": ["cavity_begin", "cavity_steps"]}
    kernels |= {"sweep": ["run_programs", "sweep_layer_2"], "repeated pairs": ["sweep_layer_2"]}
    for kernel in kernels[check]:
        launches = [launch for launch in gpu.launches if launch.kernel == kernel]
        assert any(launch.blocks > 1 for launch in launches)
        assert any(launch.threads > 32 for launch in launches) or kernel == "polyspace_terms"
    assert any(launch.first_block > 0 for launch in gpu.launches)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("__syncthreads();\n        if (joins)", "if (joins)"),
        (
            "if (!goes_further) continue;\n            __syncthreads();",
            "if (!goes_further) continue;",
        ),
        ("plane(HEARD)[j] - echo * y", "plane(HEARD)[j]"),
    ],
    ids=["join", "second order", "echo"],
)
def test_the_self_check_sees_a_fault_in_the_cavity_kernel(host_gpu, right, wrong):
    host_gpu(reverse=True, edit=replacing(right, wrong))
    with pytest.raises(DeviceError, match="failed its self-check"):
        selfcheck.run("cavity", first_gpu())


def test_the_runner_catches_a_barrier_that_some_threads_miss(host_gpu):
    host_gpu(edit=replacing("(sources == 2) __sync", "(threadIdx.x) __sync"))
    with pytest.raises(DeviceError, match="not all threads reached a barrier"):
        hafnian(np.ones((4, 4)), device="cuda")


def test_a_gpu_that_miscomputes_is_never_used(host_gpu, monkeypatch):
    host_gpu(edit=replacing("tile.row[2 * row + 1]", "tile.row[2 * row]"))
    state, options = ideal(8), {"photons": 6, "seed": 1}
    with pytest.raises(DeviceError, match="failed its self-check"):
        sample(state, 5, device="cuda", **options)
    monkeypatch.setattr(select, "GPU_WORK", 0)
    with pytest.warns(UserWarning, match="using the CPU") as notices:
        runs = [sample(state, 5, **options) for _ in range(2)]
    assert len(notices) == 1
    assert np.array_equal(runs[0], sample(state, 5, device="cpu", **options))


def under_address_sanitizer(*arguments):
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    return subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        cwd=ROOT,
    )


@pytest.mark.slow
def test_the_kernels_pass_under_address_sanitizer(host_gpu):
    tests = "(host-rising or host-falling) and not walrus or to_fit or several_gpus"
    flags = ["-q", "-n0", "--slow", "--capture=sys", "-k", tests]
    files = __file__, __file__.replace("test_cuda", "test_alternating_sums")
    result = under_address_sanitizer("-m", "pytest", *files, *flags)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    assert " skipped" not in result.stdout


@pytest.mark.slow
def test_address_sanitizer_catches_an_index_that_is_off_by_one(host_gpu):
    code = (
        "import sys; sys.path.insert(0, 'tests')\n"
        "import gpugbs, host_gpu.imitation\n"
        "edit = lambda code: code.replace('[shot.index] =', '[shot.index + 1] =')\n"
        "sys.modules['cupy'] = host_gpu.imitation.HostCupy(edit=edit)\n"
        "gpugbs.hafnian([[0, 1], [1, 0]], device='cuda')"
    )
    report = under_address_sanitizer("-c", code).stderr
    assert "heap-buffer-overflow" in report and "shot_step" in report


@pytest.fixture
def without_gpu(monkeypatch):
    open_gpus.cache_clear()
    monkeypatch.setattr(discovery, "_driver", lambda: None)
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setitem(sys.modules, "pynvml", None)


@pytest.mark.filterwarnings("error")
def test_without_cupy(without_gpu, monkeypatch, capsys):
    monkeypatch.setattr(select, "GPU_WORK", 0)
    assert hafnian(np.ones((4, 4))) == 3
    assert main(["sample", "--modes", "4", "--photons", "2", "--device", "cuda"]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert "CuPy is not installed" in message and "cuda12" in message
    assert main(["info"]) == 0
    assert "nvidia-ml-py is not installed" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("driver", "status", "message"),
    [(None, 35, "no NVIDIA driver"), (object(), 35, "too old"), (object(), 100, "sees no GPU")],
)
def test_driver_problems_are_told_apart(without_gpu, monkeypatch, driver, status, message):
    def fail():
        raise type("CUDARuntimeError", (RuntimeError,), {"status": status})

    runtime = SimpleNamespace(getDeviceCount=fail)
    monkeypatch.setitem(sys.modules, "cupy", SimpleNamespace(cuda=SimpleNamespace(runtime=runtime)))
    monkeypatch.setattr(discovery, "_driver", lambda: driver)
    with pytest.raises(DeviceError, match=message):
        discovery.import_cupy()


def test_info_matches_gpus_by_bus_and_checks_every_kernel(host_gpu, monkeypatch, capsys):
    pynvml = pytest.importorskip("pynvml", reason="needs nvidia-ml-py, from the dev extra")
    gpu = host_gpu(devices=1)
    for name, answer in {
        "Init": lambda: None,
        "Shutdown": lambda: None,
        "DeviceGetCount": lambda: 2,
        "DeviceGetHandleByIndex": lambda index: index,
        "DeviceGetHandleByPciBusId": {"0000:00:00.0": 1}.get,
        "DeviceGetIndex": lambda handle: handle,
        "DeviceGetName": "Card {}".format,
        "DeviceGetMemoryInfo": lambda _: pynvml.c_nvmlMemory_t(total=8 << 30, free=6 << 30),
        "DeviceGetUtilizationRates": lambda _: pynvml.c_nvmlUtilization_t(gpu=12),
        "DeviceGetCudaComputeCapability": lambda _: (8, 9),
    }.items():
        monkeypatch.setattr(pynvml, f"nvml{name}", answer)
    assert main(["info", "--check"]) == 0
    out = capsys.readouterr().out
    assert "cuda:0: Card 1, 6 GiB of 8 GiB free, 12% load, compute capability 8.9" in out
    assert "not usable: Card 0" in out
    assert {launch.kernel for launch in gpu.launches} == set(sources.kernel_files())


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_probability_takes_a_device(host_gpu, monkeypatch, tmp_path, capsys, detector):
    gpu, state, options = host_gpu(), lossy(9), {"detector": detector}
    patterns = sample(state, 30, max_photons=9, seed=1, **options)
    expected = gpugbs.probability(state, patterns, **options)
    assert not gpu.launches
    found = gpugbs.probability(state, patterns, device="cuda:0,1", **options)
    assert found == pytest.approx(expected, rel=1e-9, abs=0)
    monkeypatch.setattr(select, "GPU_WORK", 1000)
    gpugbs.probability(state, patterns, **options)
    gpu.launches.clear()
    gpugbs.probability(state, patterns, **options)
    assert gpu.launches
    with pytest.raises(ValueError, match="device must be"):
        gpugbs.probability(state, patterns, device="gpu", **options)

    monkeypatch.chdir(tmp_path)
    np.save("u.npy", gpugbs.haar_unitary(9, seed=1))
    np.save("s.npy", patterns)
    flags = ["--matrix=u.npy", "--squeezing=0.5", "--transmission=0.6", "--samples=s.npy"]
    assert main(["probability", *flags, "--detector", detector, "--device", "cuda:1"]) == 0
    assert np.loadtxt(capsys.readouterr().out.splitlines()) == pytest.approx(expected, rel=1e-6)
    assert gpu.launches[-1].device == 1
