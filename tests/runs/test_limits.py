import contextlib
import re
import sys

import numpy as np
import pytest
from helpers import example, ideal, run_python
from scipy import linalg

import gpugbs
from gpugbs import CapacityError, GaussianState, sample
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._core.memory import available_memory
from gpugbs._gaussian_state import state_of
from gpugbs._methods import sizes
from gpugbs._methods.options import Options
from gpugbs._methods.total_first.group import Group
from gpugbs._methods.total_first.inputs import Inputs
from gpugbs._planning import caps, trial
from gpugbs._planning.cost import spans_of
from gpugbs._runs.run import Run

STAR = np.array([[0, 1, 1, 1], [1, 0, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0]])
FRUSTRATED_CYCLE = np.array([[0, 1, 0, -1], [1, 0, 1, 0], [0, 1, 0, 1], [-1, 0, 1, 0]])


@pytest.mark.parametrize(
    ("state", "options", "message"),
    [
        (ideal(4), {}, "without squeezing"),
        (ideal(4), {"photons": 3}, "must be even"),
        (ideal(4, 0.0), {"photons": 2}, "vacuum"),
        (ideal(4), {"photons": 6, "collision_free": True}, "impossible in 4 modes"),
        (GaussianState.from_graph(STAR), {"photons": 4, "collision_free": True}, "matching"),
        (GaussianState.from_graph(STAR), {}, "without mean_photons"),
        (ideal(4), {"photons": 4, "max_photons": 2}, "exceeds"),
        (ideal(4), {"photons": -2}, "photons must be an integer"),
        (ideal(4), {"photons": 2.5}, "photons must be an integer"),
        (ideal(4, 0.1), {"shots": -1}, "shots must be"),
        (ideal(4, 0.1), {"seed": -1}, "seed must be"),
        (ideal(4, 0.1), {"threads": 0}, "threads must be"),
        (ideal(4, 0.1), {"method": "fast"}, "method must be one of"),
        (ideal(4, 0.1), {"precision": "half"}, "precision must be one of"),
        (ideal(4, 0.1), {"device": "gpu"}, "device must be"),
        (ideal(4, 0.1), {"device": "cuda:0,0"}, "device must be"),
        (ideal(4, 0.1), {"collision_free": "no"}, "True or False"),
        (ideal(4, 0.1), {"executor": 4}, "executor must be"),
        (ideal(4, 0.1), {"method": "brute-force", "device": "cuda"}, "CPU only"),
        (example("lossy")[0], {"method": "pairs"}, "needs an ideal state"),
        (example("pure")[0], {"method": "marginal"}, "needs an ideal state"),
        (np.eye(2), {}, "GaussianState"),
    ],
)
@pytest.mark.parametrize("function", [sample, gpugbs.sample_batches])
def test_bad_requests(function, state, options, message):
    with pytest.raises(ValueError, match=message):
        function(state, **{"shots": 1, **options})


@pytest.mark.parametrize("method", ["pairs", "rotation", "marginal", "brute-force"])
def test_too_many_photons(method):
    with pytest.raises(CapacityError, match=r"needs .*(iB|bytes).* up to \d+ photons would fit"):
        sample(ideal(100), 1, photons=60 if method == "marginal" else 200, method=method)


def test_the_advised_limit_works(monkeypatch, no_splitting):
    monkeypatch.setattr(CpuBackend, "memory", lambda _: 20 << 20)
    state = ideal(80, 0.6)
    with pytest.raises(CapacityError) as error:
        sample(state, 50, seed=1)
    offer = (
        r"max_photons=(\d+) would fit and take about \S+ \w*seconds.* probability of about ([^;]*)"
    )
    limit, left_out = re.search(offer, str(error.value)).groups()
    within = gpugbs.photon_number_distribution(state, int(limit)).sum()
    assert float(left_out) == pytest.approx(1 - within, rel=0.01)
    assert sample(state, 20, max_photons=int(limit), seed=1).sum(axis=1).max() <= int(limit)


@pytest.fixture
def totals_drawn(monkeypatch):
    """A list of the numbers of shots whose totals were drawn at once."""
    real, drawn = Inputs.draw, []

    def counting(self, key, shots, *others):
        drawn.append(len(shots))
        return real(self, key, shots, *others)

    monkeypatch.setattr(Inputs, "draw", counting)
    monkeypatch.setattr(caps, "for_refusal", lambda *_: "")  # it draws another run's totals
    return drawn


TWO_GROUPS = linalg.block_diag(*(gpugbs.haar_unitary(60, seed=seed) for seed in (1, 2)))


@pytest.mark.parametrize(
    "state", [ideal(100, 1.2), ideal(60, 0.6), GaussianState.from_interferometer(TWO_GROUPS, 0.7)]
)
def test_a_hopeless_run_is_refused_after_one_batch_of_totals(state, totals_drawn):
    with pytest.raises(CapacityError, match="photons in coupled modes"):
        gpugbs.sample_batches(state, 10**15, seed=1)
    assert len(totals_drawn) == 1


def test_a_safe_run_starts_at_once_and_draws_each_total_once(totals_drawn):
    stream = gpugbs.sample_batches(ideal(100, 0.03), 10**12, seed=1)
    shots = sum(len(next(stream)) for _ in range(3))
    assert shots == sum(totals_drawn)


def test_a_run_in_doubt_is_refused_just_if_it_holds_a_shot_that_is_too_large(
    monkeypatch, totals_drawn
):
    monkeypatch.setattr(sizes, "BATCH_BYTES", 0)
    state, refused = ideal(12, 0.5), []
    for seed in range(8):
        too_large = sample(state, 400, seed=seed).sum(axis=1) > 14
        totals_drawn.clear()
        with monkeypatch.context() as patch, contextlib.suppress(CapacityError):
            patch.setattr(Group, "limit", 14)
            refused.append(True)
            gpugbs.sample_batches(state, 400, seed=seed)
            refused[-1] = False
        assert refused[-1] == too_large.any()
        assert not refused[-1] or sum(totals_drawn) <= too_large.argmax() + 16
    assert set(refused) == {False, True}


def test_the_work_of_a_long_run_includes_its_tail():
    run = Run(
        state_of(GaussianState.from_graph(1 - np.eye(20), 2)), Options(max_photons=24), 10**6, 1
    )
    spans = spans_of(run.method.sizes, run.cost.shots)
    priced = sum(span.work for some in spans for span in some)
    assert run.cost.rest and run.cost.work == pytest.approx(priced, rel=0.05)


def test_too_many_shots_for_memory():
    with pytest.raises(CapacityError, match="sample_batches"):
        sample(ideal(100, 0.1), 10**12)


@pytest.mark.parametrize(
    ("state", "photons"),
    [
        (GaussianState.from_graph(FRUSTRATED_CYCLE), 4),
        (ideal(20), 20),
        (ideal(110), 44),
        (ideal(44, 1.3), None),
        (GaussianState.from_graph(np.ones((40, 40)) + 30 * np.eye(40)), 40),
    ],
)
def test_collision_free_never_loops_for_ever(state, photons, monkeypatch):
    monkeypatch.setattr(trial, "MOST_WORK", 2e9)
    with pytest.raises(CapacityError, match=r"too rare.*probability is below"):
        sample(state, 1, photons=photons, collision_free=True)


def test_a_total_that_is_too_rare(monkeypatch):
    monkeypatch.setattr("gpugbs._methods.total_first.inputs._RARELY_ODD", 0)
    state = GaussianState.from_interferometer(np.eye(2), 0.5, transmission=1 - 1e-8)
    with pytest.raises(CapacityError, match=r"too rare.*probability is \d"):
        sample(state, 1, photons=3)


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/step/memory.max": "max",
            "sys/fs/cgroup/job/memory.max": "5000",
            "sys/fs/cgroup/job/memory.current": "2000",
            "sys/fs/cgroup/job/memory.stat": "anon 1500\ninactive_file 500",
        },
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/abc",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "4000",
            "sys/fs/cgroup/memory/memory.usage_in_bytes": "500",
        },
    ],
    ids=["cgroup v2", "cgroup v1"],
)
def test_a_containers_limit_is_respected(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_memory(tmp_path) == 3500


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("photons", [42, pytest.param(50, marks=pytest.mark.slow)])
def test_the_memory_estimate_is_close_to_the_peak(photons):
    from scaling import MEMORY_PROBE

    estimate, peak, _ = map(
        int, run_python(MEMORY_PROBE.format(photons=photons, modes=1000)).split()
    )
    assert estimate == pytest.approx(peak, rel=0.25)
