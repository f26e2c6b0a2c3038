"""Sweeps that do not fit are split."""

import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import ideal, random_symmetric, run_python, slow
from scipy import linalg

import gpugbs
from gpugbs import CapacityError, GaussianState, haar_unitary, hafnian, sample
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._backends.cuda.backend import CudaBackend
from gpugbs._backends.select import select_backend
from gpugbs._backends.split import series, shot
from gpugbs._backends.split.terms import Problem
from gpugbs._backends.tasks import program
from gpugbs._backends.tasks.batch import Batch, Graph
from gpugbs._backends.tasks.task import CORE_RATE
from gpugbs._cli import main
from gpugbs._core.compiled.threads import default_threads

N = 20
_rows, _random = haar_unitary(60, seed=1)[:N], np.random.default_rng(1)
_sizes, _upper = 10 ** _random.uniform(-6, 6, N), np.triu(_random.random((N, N)) < 0.5)
MATRICES = {
    "Haar": _rows @ _rows.T,
    "graph": 0.7 * (_upper | _upper.T) + 0j,
    "ones": np.full((N, N), 0.7, dtype=complex),
    "badly scaled": random_symmetric(N) * np.outer(_sizes, _sizes),
    "nearly in blocks": linalg.block_diag(*random_symmetric(5, 4)) + random_symmetric(N) / 1000,
}


@pytest.fixture
def halvings(monkeypatch):
    """A list of the q of each sweep that is taken out of its program."""
    real, seen = series.cofactors, []

    def recording(problem, *rest):
        seen.append(problem.q)
        return real(problem, *rest)

    monkeypatch.setattr(series, "cofactors", recording)
    return seen


@pytest.mark.slow_on_host
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("memory", [30_000, 13_000])
def test_hafnians_in_tiny_memory(device, halvings, name, loop, memory):
    found = hafnian(MATRICES[name], loop=loop, memory=memory, device=device)
    assert found == pytest.approx(hafnian(MATRICES[name], loop=loop), rel=1e-9, abs=0)
    assert len(halvings) == 1 and halvings[0] > 0


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("q", [0, 1, 3, slow(6), slow(8)])
def test_cofactors(name, loop, q):
    matrix, backend = MATRICES[name], select_backend("cpu", "double")
    batch = Batch.placed(np.arange(N)[None], matrix.diagonal()[None] if loop else None)
    task = program.hafnian(N // 2, loop)
    shot.run(task, Graph(matrix[None]), batch, lambda *_: q, backend.terms)
    scaled = matrix[:-1, :-1] * np.outer(*[batch.scales[0, :-1]] * 2)
    np.fill_diagonal(scaled, matrix.diagonal()[:-1] * batch.scales[0, :-1])
    minors = [np.delete(np.delete(scaled, v, 0), v, 1) for v in range(N - 1)]
    expected = np.append(hafnian(minors, loop=loop), [0, hafnian(scaled, loop=loop)])
    weights = np.append(
        np.abs(matrix[-1, :-1]) * batch.scales[0, :-1], [0, loop * abs(matrix[-1, -1])]
    )
    weights = weights.clip(weights[weights > 0].min())
    error = np.linalg.norm((batch.cofactors[0] - expected) * weights)
    assert error < 1e-9 * np.linalg.norm(expected * weights)


def test_hafnians_that_are_truly_zero():
    lopsided = np.ones((N, N))
    lopsided[:11, :11] = 0
    cancelling = random_symmetric(N)
    cancelling[:4], cancelling[:, :4] = 0, 0
    cancelling[:4, :4] = [[0, 1, 0, -1], [1, 0, 1, 0], [0, 1, 0, 1], [-1, 0, 1, 0]]
    assert hafnian(lopsided, memory=9000) == 0
    for matrix in (cancelling, cancelling[::-1, ::-1]):
        assert abs(hafnian(matrix, memory=9000)) < 1e-9 * abs(hafnian(cancelling[4:, 4:]))


def test_too_few_terms_are_noticed(monkeypatch):
    expected = hafnian(MATRICES["ones"])
    monkeypatch.setattr(series, "PHASES", (1, *[3] * 10))
    assert hafnian(MATRICES["ones"], memory=4000) == pytest.approx(expected, rel=1e-9)
    monkeypatch.setattr(series, "_TRIES", 1)
    with pytest.raises(CapacityError, match="nine digits"):
        hafnian(MATRICES["ones"], memory=4000)


def uneven(modes, inputs, transmission):
    unitary, squeezing = haar_unitary(modes, seed=1)[:, :inputs], np.linspace(0.6, 0.9, inputs)
    return GaussianState.from_interferometer(unitary, squeezing, transmission=transmission)


RUNS = {
    "pairs": (ideal(60), 6, {"photons": 20}),
    "pairs, counted": (ideal(10), 2, {"photons": 22}),
    "pairs, collision-free": (ideal(200), 3, {"photons": 18, "collision_free": True}),
    "pairs, single": (ideal(60), 2, {"photons": 20, "precision": "single"}),
    "rotation": (uneven(60, 30, 1), 2, {"photons": 18}),
    "rotation, loops": (uneven(60, 30, 0.8), 2, {"photons": 17}),
    "clicks": (ideal(20, 1.8), 1, {"detector": "threshold", "method": "clicks"}),
}


@pytest.mark.slow_on_host
@pytest.mark.parametrize("run", [slow(run) if run == "clicks" else run for run in RUNS])
def test_every_method_draws_the_same_shots(device, halvings, run):
    state, shots, options = RUNS[run]
    found = sample(state, shots, memory=20_000, device=device, seed=1, **options)
    assert max(halvings) > 0
    assert np.array_equal(found, sample(state, shots, seed=1, **options))


@pytest.mark.parametrize("transmission", [1, 0.8])
def test_probabilities(halvings, transmission):
    state = uneven(30, 20, transmission)
    patterns = sample(state, 4, photons=20 if transmission == 1 else 10, seed=1)
    found = gpugbs.probability(state, patterns, memory=15_000)
    assert found == pytest.approx(gpugbs.probability(state, patterns), rel=3e-9, abs=0)
    assert max(halvings) > 0


def test_brute_force(halvings):
    state, options = uneven(3, 3, 0.8), {"photons": 8, "method": "brute-force", "seed": 1}
    assert np.array_equal(sample(state, 99, memory=5000, **options), sample(state, 99, **options))
    assert max(halvings) > 0


def test_the_terms_go_to_every_gpu(host_gpu, monkeypatch):
    host_gpu(devices=2)
    matrix, real, taken = MATRICES["Haar"], CudaBackend.execute, []
    hafnian(matrix, device="cuda:0,1", memory=20_000)  # the self-checks

    def recording(self, task, graph, batch, limit):
        taken.extend([self.name] * len(batch) * (task.pairs < N // 2))
        real(self, task, graph, batch, limit)

    monkeypatch.setattr(CudaBackend, "execute", recording)
    assert hafnian(matrix, device="cuda:0,1", memory=20_000) == pytest.approx(hafnian(matrix), 1e-9)
    assert taken.count("cuda:0") == taken.count("cuda:1") > 1


def test_the_terms_go_to_an_executors_workers(monkeypatch):
    real, threads = Problem.terms, set()

    def recording(self, *arguments):
        threads.update([threading.current_thread().name] * (self.q > 0))
        return real(self, *arguments)

    monkeypatch.setattr(Problem, "terms", recording)
    with ThreadPoolExecutor(2, "worker") as pool:
        found = sample(ideal(200), 2, photons=32, memory=300_000, executor=pool, seed=1)
    assert threads == {"worker_0", "worker_1"}
    assert np.array_equal(found, sample(ideal(200), 2, photons=32, seed=1))


def set_rate(monkeypatch, rate):
    """Model the machine as doing this much work in a second, however many cores it has."""
    monkeypatch.setitem(CORE_RATE, "double", rate / default_threads())


@pytest.fixture
def steady_machine(monkeypatch):
    monkeypatch.setattr(CpuBackend, "memory", lambda _: 8 << 30)
    set_rate(monkeypatch, 3e9)


def test_a_split_shot_of_over_a_day_needs_memory(steady_machine, monkeypatch):
    set_rate(monkeypatch, 3e8)
    state = ideal(600, 0.34)
    gpugbs.sample_batches(state, 1, photons=62)
    with pytest.raises(
        CapacityError, match=r"take about .* (hours|days).*up to 6\d photons would fit"
    ):
        gpugbs.sample_batches(state, 1, photons=70)
    gpugbs.sample_batches(state, 1, photons=70, memory=8 << 30)
    with pytest.raises(CapacityError, match="too little even if it is split"):
        gpugbs.sample_batches(state, 1, photons=90, memory=8 << 30)
    with ThreadPoolExecutor(100) as pool:
        gpugbs.sample_batches(state, 1, photons=70, executor=pool)


def test_a_shot_that_fits_is_never_refused_for_its_time(steady_machine, monkeypatch):
    set_rate(monkeypatch, 1.0)
    gpugbs.sample_batches(ideal(600), 1, photons=52)


@pytest.mark.parametrize(
    ("state", "shots", "options"),
    [
        (uneven(84, 30, 1), 10_000, {"max_photons": 64}),
        (
            GaussianState.from_graph(1 - np.eye(50), 12),
            10_000,
            {"detector": "threshold", "method": "clicks"},
        ),
    ],
)
def test_a_long_run_names_a_quick_cap(steady_machine, state, shots, options):
    with pytest.warns(UserWarning, match="mostly for its largest shots") as notices:
        gpugbs.sample_batches(state, shots, seed=1, **options)
    name, cap, left_out = re.search(
        r"(max_\w+)=(\d+) .* of (\S+)$", str(notices[0].message)
    ).groups()
    assert 0 < float(left_out) < 0.1
    if name == "max_photons":
        within = gpugbs.photon_number_distribution(state, int(cap)).sum()
        assert float(left_out) == pytest.approx(1 - within, rel=0.05)


@pytest.mark.filterwarnings("error")
def test_a_run_that_is_long_for_all_its_shots_gets_no_notice(steady_machine):
    gpugbs.sample_batches(ideal(100, 0.1), 10**12, seed=1)
    gpugbs.sample_batches(ideal(600), 10**4, photons=44, seed=1)


@pytest.mark.parametrize("size", ["20kB", "0.02 MiB", "2e4", "20000b"])
def test_the_flag(halvings, capsys, size):
    flags = ["sample", "--modes", "60", "--photons", "20", "--seed", "1"]
    assert main([*flags, "--memory", size]) == main(flags) == 0
    first, second = capsys.readouterr().out.split()
    assert first == second and max(halvings) > 0


@pytest.mark.parametrize("memory", [0, -1, "8GB", True, float("nan")])
def test_bad_bounds(memory):
    for call in (
        lambda: hafnian(np.ones((2, 2)), memory=memory),
        lambda: sample(ideal(2, 0.1), 1, memory=memory),
        lambda: gpugbs.probability(ideal(2, 0.1), [0, 0], memory=memory),
    ):
        with pytest.raises(ValueError, match="memory must be"):
            call()


PEAK = """
import numpy as np, gpugbs
def status(name):
    return 1024 * int(open("/proc/self/status").read().split(name)[1].split()[0])
unitary = gpugbs.haar_unitary(300, seed=1)
state, matrix = gpugbs.GaussianState.from_interferometer(unitary), unitary @ unitary.T
def job(n, memory):
    return {call}
job(26, 100_000)
open("/proc/self/clear_refs", "w").write("5")
before = status("VmRSS:")
job({size}, 40 << 20)
print(status("VmHWM:") - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize(
    ("call", "size"),
    [
        slow("gpugbs.hafnian(matrix[:n, :n], loop=True, memory=memory)", 40),
        slow("gpugbs.sample(state, 1, photons=n, memory=memory, seed=1)", 42),
        slow(
            "gpugbs.sample(state, 200 if n > 30 else 1, photons=n, memory=memory, threads=16)", 32
        ),
    ],
)
def test_the_peak_stays_within_the_bound(call, size):
    assert 5 << 20 < int(run_python(PEAK.format(call=call, size=size))) <= 40 << 20
