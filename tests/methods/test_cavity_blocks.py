"""The cavity method by blocks: its shots, its half precision, its stated error and its offers."""

import json
import re
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest
from cavity_trust import KINDS, judge, least_distance_from, random_case
from helpers import slow
from scipy import stats

import gpugbs
from gpugbs import CapacityError, GaussianState, cavity_error, haar_unitary, sample
from gpugbs._backends import selfcheck
from gpugbs._backends.cpu import cavity_block_steps
from gpugbs._backends.cuda.team import open_gpus
from gpugbs._backends.select import cpu_backend
from gpugbs._backends.tasks.cavity import CavityBatch
from gpugbs._backends.tasks.cavity_blocks import BlockState, CavityBlocks, rows_of
from gpugbs._backends.tasks.task import panels
from gpugbs._cli import main
from gpugbs._core import random
from gpugbs._gaussian_state import state_of
from gpugbs._methods.attempts import first_successes
from gpugbs._methods.cavity import paths
from gpugbs._methods.cavity.retries import fill_with_first_successes
from gpugbs._methods.cavity.set_up import set_up
from gpugbs._methods.cavity.trials import Trials, checked
from gpugbs._methods.options import Options
from gpugbs._planning.advice import alternatives
from gpugbs._planning.approximate.cavity import CavityAdviser

pytestmark = pytest.mark.filterwarnings("ignore:these samples are poor")

BLOCKS = {"method": "cavity", "block": 8, "seed": 1}
FLAGS = ["sample", "--modes", "12", "--squeezing", "0.9", "--transmission", "0.4", "--seed", "1"]
FLAGS += ["--method", "cavity"]


def haar(modes, inputs, squeezing=1.5, transmission=0.5, **others):
    numbers = np.random.default_rng(1).standard_normal((modes, 2 * inputs)).view(complex)
    columns = np.linalg.qr(numbers)[0]
    return GaussianState.from_interferometer(
        columns, squeezing, transmission=transmission, **others
    )


LOSSY = haar(21, 6)
# With a real matrix and a real laser, the background's responses add up in phase.
IN_PHASE = GaussianState.from_interferometer(
    np.linalg.qr(np.random.default_rng(1).standard_normal((48, 24)))[0],
    0.4,
    transmission=0.9,
    displacement=1,
)


def task_and_matrices(state, block, gpu_panel=16):
    own = set_up(state_of(state))
    task = replace(own.task(4, block), gpu_panel=gpu_panel)
    return task, own.matrices_for(task, "single", 1)


def drawn(backend, task, matrices, shots, reports=True, limit=None):
    batch = CavityBatch.of(task, random.key_of(1), shots, 0 * shots, reports)
    backend.execute(task, matrices, batch, limit)
    return batch


def deviations(state, counts):
    """Return the standard errors by which the worst click mean, their sum and the slope are off."""
    chances, exact = state.click_probabilities(), np.triu(state.click_covariance(), 1)
    clicks = (counts > 0) - chances
    slopes = ((clicks @ exact) * clicks).sum(axis=1) / (exact**2).sum()
    found = np.column_stack([clicks, clicks.sum(axis=1), slopes - 1])
    *means, total, slope = np.abs(found.mean(axis=0) / stats.sem(found))
    assert stats.sem(slopes) < 0.05, "too few shots to see the pairs"
    return max(means), total, slope


def audited(state, block, shots):
    trials = Trials(state_of(state), 4, 1, block)
    return paths.audited(trials, np.arange(shots), shots, np.arange(0))[0]


@pytest.mark.parametrize(
    ("state", "block", "shots"),
    [
        (IN_PHASE, 8, 25_000),
        slow(haar(150, 20), 32, 30_000),
        slow(haar(70, 70, 1.3, 0.4), 16, 30_000),
    ],
    ids=["in phase", "through the inputs", "full rank"],
)
def test_click_means_and_the_pair_slope_are_exact(state, block, shots):
    assert max(deviations(state, sample(state, shots, **BLOCKS | {"block": block}))) < 5


def test_the_clicks_are_wrong_without_r(monkeypatch):
    monkeypatch.setattr(cavity_block_steps, "fill_pair_table", lambda *_: None)
    assert max(deviations(IN_PHASE, sample(IN_PHASE, 25_000, **BLOCKS))) > 5


def leave_out_the_echo(monkeypatch):
    restart = cavity_block_steps.answer_and_restart

    def without_echo(modes, shots, *others):
        shots.echoes[:] = 0
        restart(modes, shots, *others)

    monkeypatch.setattr(cavity_block_steps, "answer_and_restart", without_echo)


def test_the_audit_finds_the_steps_wrong_without_the_echo(monkeypatch):
    with_echo = audited(IN_PHASE, 8, 64)
    leave_out_the_echo(monkeypatch)
    assert np.median(with_echo) < 0.021 < np.median(audited(IN_PHASE, 8, 64))


@pytest.mark.slow
def test_the_clicks_are_wrong_without_the_echo(monkeypatch):
    """The echo is of a higher order in B, so it takes many shots to show in clicks."""
    with_echo = deviations(IN_PHASE, sample(IN_PHASE, 800_000, **BLOCKS))
    leave_out_the_echo(monkeypatch)
    without = deviations(IN_PHASE, sample(IN_PHASE, 800_000, **BLOCKS))
    assert max(with_echo) < 5 < max(without), (with_echo, without)


@pytest.mark.slow
def test_among_many_modes_a_block_adds_little_to_the_error():
    state = haar(2048, 256, 1.8, 0.51)
    assert np.median(audited(state, 32, 40)) < 1.3 * np.median(audited(state, None, 40)) < 0.026


def test_lone_lasers_are_exact_and_have_no_cut_off(device):
    lasers = GaussianState.from_interferometer(np.eye(10), 0, displacement=[30, *[0] * 8, 20j])
    backend = cpu_backend() if device == "cpu" else open_gpus((0,), "double")
    counts = drawn(backend, *task_and_matrices(lasers, 8), np.arange(300)).counts
    assert not counts[:, 1:9].any()
    for column, mean in ((0, 900), (9, 400)):
        assert stats.kstest(counts[:, column], stats.norm(mean, mean**0.5).cdf).pvalue > 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"min_clicks": 12, "detector": gpugbs.Detector(pixels=2, dark_counts=0.01)},
        slow({"herald": {3: 1}, "max_photons": 15, "block": 16}),
    ],
    ids=str,
)
def test_the_seed_promise(options):
    options = BLOCKS | options
    whole = sample(LOSSY, 700, **options)
    assert np.array_equal(sample(LOSSY, 77, threads=1, precision="single", **options), whole[:77])
    rest = np.concatenate(list(gpugbs.sample_batches(LOSSY, 700, start=555, **options)))
    assert np.array_equal(rest, whole[555:])
    least = cpu_backend().footprint(task_and_matrices(LOSSY, options["block"])[0])
    assert np.array_equal(sample(LOSSY, 300, memory=least, **options), whole[:300])
    with pytest.raises(CapacityError, match=r"and block=\d+ needs .* without block it needs far"):
        sample(LOSSY, 300, memory=least - 1, **options)
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(sample(LOSSY, 700, executor=pool, **options), whole)


@pytest.mark.slow
def test_other_processes_draw_the_same_shots_of_partly_distinguishable_photons():
    state, options = haar(12, 4, 0.9, 0.4, indistinguishability=0.8), BLOCKS | {"max_photons": 3}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        shots = sample(state, 3000, executor=pool, **options)
    assert np.array_equal(shots, sample(state, 3000, **options))
    assert gpugbs.validate(state, shots, max_photons=3).passed


@pytest.mark.parametrize("chance", [0.99, 0.5, 0.02])
def test_further_attempts_fill_whole_panels_and_keep_the_first_success(chance):
    used, shots = [], range(100, 100 + round(8 * 256 * chance))

    def attempt(shots, numbers):
        used.append(len(panels(rows_of(shots, numbers, 256), 256)))
        uniforms = random.uniforms(random.key_of(1), shots, numbers, 0, 1)[:, 0]
        return np.column_stack([shots, numbers]), uniforms < chance

    expected = first_successes(attempt, attempt, shots, (256, 2048), "it")
    blindly, used[:] = sum(used), []
    fill_with_first_successes(found := np.zeros_like(expected), attempt, shots, (2, 256), "it")
    assert np.array_equal(found, expected) and max(used) <= 2
    assert sum(used) <= min(blindly, 18)  # 8 would hold the attempts that count


def test_the_cpu_keeps_within_its_footprint():
    task, matrices = task_and_matrices(haar(300, 40), 32)
    drawn(backend := cpu_backend("single", 2), task, matrices, np.arange(1))
    batch = CavityBatch.of(task, random.key_of(1), np.arange(256), np.zeros(256, int))
    tracemalloc.start()
    backend.execute(task, matrices, batch, limit := backend.footprint(task))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert limit / 2 < peak < limit


@pytest.mark.parametrize(
    ("state", "block"),
    [
        (haar(70, 12, displacement=0.2), 32),
        slow(haar(150, 20), 16),
        slow(haar(29, 29, 0.7), 8),
        slow(haar(19, 4, 1.2, 0.9, displacement=6), 8),
        slow(GaussianState.from_interferometer(np.eye(18), 0.9, two_mode=True), 8),
    ],
    ids=["displaced", "large", "full rank", "bright", "lossless twins"],
)
def test_a_gpu_draws_the_cpus_shots_but_for_its_rounding(state, block, cuda):
    task, matrices = task_and_matrices(state, block)
    gpu, shots = open_gpus((0,), "single"), np.arange(40)
    found, expected = (drawn(each, task, matrices, shots) for each in (gpu, cpu_backend()))
    assert (found.counts == expected.counts).all(axis=1).mean() > 0.7
    errors = np.abs(found.conditionals - expected.conditionals)[..., :3].max(axis=(1, 2))
    assert 0 < np.median(errors) < 3e-3
    # A shot is the same to its last bit in any batch, and in any memory.
    some = drawn(gpu, task, matrices, picked := np.array([3, 19, 20, 35]), limit=1)
    assert np.array_equal(some.conditionals, found.conditionals[picked])


def test_a_gpu_guards_as_the_cpu_does(cuda):
    """Low ceilings and narrow edges let the guards act in so few shots."""
    task, matrices = task_and_matrices(haar(12, 6, 1.3, 0.8), 8)
    ceilings, widest = np.full(12, 2, np.int32), np.full(12, 0.15, np.float32)
    guarded, shots = replace(matrices, ceilings=ceilings, widest_edges=widest), np.arange(60)
    backends = open_gpus((0,), "single"), cpu_backend()
    found, expected = (drawn(each, task, guarded, shots) for each in backends)
    assert (found.counts == expected.counts).all(axis=1).mean() > 0.9
    is_rough = found.counts[:, :-1].sum(axis=1) > 4
    assert (
        found.counts[is_rough, -1].max()
        == 2
        < drawn(backends[1], task, matrices, shots).counts[:, -1].max()
    )
    assert np.abs(found.conditionals[is_rough, -1, 0]).max() == pytest.approx(0.15)


def test_an_overflow_in_half_precision_is_an_error(cuda):
    task, matrices = task_and_matrices(LOSSY, 8)
    pairing = matrices.pairing.copy()
    pairing[2, 13] = pairing[13, 2] = 4  # which the scale of a table takes beyond 65,504
    broken = BlockState.sharing(replace(matrices, pairing=pairing))
    batch = drawn(open_gpus((0,), "single"), task, broken, np.arange(8))
    assert (batch.counts.min(axis=1) < 0).all()
    with pytest.raises(CapacityError, match="left the range of numbers; leave out block"):
        checked(task, batch)


def test_a_gpu_needs_the_host_only_at_the_end_and_keeps_within_its_footprint(host_gpu):
    task, matrices = task_and_matrices(haar(90, 10), 8, gpu_panel=512)
    cupy, gpu = host_gpu(), open_gpus((0,), "single")
    cupy.memory = gpu.footprint(task) + gpu.matrix_bytes(task)
    batch = drawn(gpu, task, matrices, np.arange(2), reports=False)
    assert cupy.waits == 1 and cupy.fetched == [batch.counts.nbytes]


def test_the_largest_experiment_fits_in_8_gib(host_gpu):
    task = CavityBlocks(8176, 1024, 2048, 4, 4500.0, 0.03, 1500.0, 2.0, 32)
    host_gpu(memory=7 << 30)  # the driver and a display take the rest
    gpu = open_gpus((0,), "single")
    assert gpu.matrix_bytes(task) + gpu.footprint(task) < gpu.memory()


@pytest.mark.slow
@pytest.mark.parametrize(
    "cuda", ["host-falling", pytest.param("gpu", marks=pytest.mark.gpu)], indirect=True
)
def test_a_run_on_a_gpu_keeps_its_seed_and_states_that_gpus_error(cuda):
    state, options = haar(5, 3, 1.2), BLOCKS | {"device": cuda, "min_clicks": 2}
    whole = sample(state, 150, detector="threshold", **options)
    rest = gpugbs.sample_batches(state, 120, start=70, detector="threshold", **options)
    assert np.array_equal(np.concatenate(list(rest)), whole[70:120])
    found, expected = (cavity_error(state, block=8, device=each) for each in (cuda, "cpu"))
    assert found != expected and found[0] == pytest.approx(expected[0], abs=expected[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("unpacked(fields.at[i]) - echo;", "unpacked(fields.at[i]);"),
        ("left[j] * right[j]", "left[j] * real(0)"),
        ("responses[row * pairs + pair];\n    __syncwarp();", "responses[row * pairs + pair];"),
    ],
    ids=["echo", "R", "barrier"],
)
def test_the_self_check_sees_a_fault(host_gpu, right, wrong):
    host_gpu(edit=lambda code: code.replace(right, wrong))
    with pytest.raises(gpugbs.DeviceError, match="failed its self-check"):
        selfcheck.run("cavity blocks", open_gpus((0,), "single").members[0])


def test_bad_blocks_and_too_bright_modes_are_refused():
    for block in (0, 4, 64, 8.0, True, "8"):
        with pytest.raises(ValueError, match="block must be 8, 16 or 32"):
            cavity_error(LOSSY, block=block)
    with pytest.raises(ValueError, match="block=8 needs method='cavity'"):
        sample(LOSSY, 1, block=8)
    with pytest.raises(ValueError, match="block=8 has a focus of 4, so focus=6 cannot"):
        sample(LOSSY, 1, focus=6, **BLOCKS)
    with pytest.raises(CapacityError, match=r"up to 1000 photons in a mode .* leave out block"):
        sample(haar(2, 1, displacement=40), 1, **BLOCKS)


def test_few_lossless_modes_are_warned_of():
    twins = GaussianState.from_interferometer(np.eye(2), 1, two_mode=True)
    with pytest.warns(UserWarning, match="samples are poor.* leaving out block"):
        shots = sample(twins, 2000, **BLOCKS)
    assert 0.1 < (shots[:, 0] != shots[:, 1]).mean() < cavity_error(twins, block=8)[0]


@pytest.mark.slow
def test_bright_modes_in_several_blocks_have_an_honest_error():
    shots = sample(state := haar(18, 6, 1.3, 0.9, displacement=8), 8000, **BLOCKS)
    distance, noise = least_distance_from(state, shots)
    assert distance - 3 * noise < cavity_error(state, block=8)[0]


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(KINDS)))
def test_no_proved_distance_exceeds_the_stated_error(number):
    stated, proved = judge(random_case(number), block=8)
    assert proved <= stated <= 1


@pytest.mark.slow
def test_the_command_records_the_block_and_its_error_and_resumes(tmp_path, capsys):
    line = [*FLAGS, "--out", str(tmp_path / "s.npy"), "--resume"]
    for shots in ("50", "300"):
        assert main([*line, "--block", "8", "--shots", shots]) == 0
    state = GaussianState.from_interferometer(haar_unitary(12, seed=0), 0.9, transmission=0.4)
    record = json.loads((tmp_path / "s.npy.json").read_text())
    assert record["options"]["block"] == 8
    assert record["stated_error"]["variation_distance"] == cavity_error(state, block=8)[0]
    assert np.array_equal(np.load(tmp_path / "s.npy"), sample(state, 300, **BLOCKS))
    assert main([*line, "--shots", "400"]) == 2
    assert "--block was 8 and is now None" in capsys.readouterr().err


@pytest.mark.slow
def test_a_refusal_offers_a_block_only_where_it_pays(host_gpu):
    def offers(state, shots=10**6, **options):
        clauses = alternatives(state_of(state), Options(**options), shots)
        return [clause for clause in clauses if "block" in clause]

    host_gpu()
    (clause,) = offers(state := haar(1000, 100, 1.6, 0.4))
    pattern = r"method='cavity' with block=32 would .* on this GPU .* distance of roughly 0\.0"
    assert re.match(pattern, clause)
    assert not offers(state, device="cpu") + offers(state, shots=10) + offers(haar(60, 10))


@pytest.mark.slow
def test_the_dry_run_times_a_block_where_it_pays(host_gpu, monkeypatch, capsys):
    line = ["sample", "--modes", "4", *FLAGS[3:], "--shots", "1000", "--dry-run"]
    pattern = r"\nblock (\d+) .* an estimated 0\.\d+ .*; about"
    assert main([*line, "--block", "8"]) == 0
    assert re.findall(pattern, capsys.readouterr().out) == ["8", "16"]
    host_gpu()
    monkeypatch.setattr(CavityAdviser, "modes_for_blocks", 4)
    assert main([*line, "--device", "cuda"]) == 0
    assert re.findall(pattern, capsys.readouterr().out) == ["32"]
