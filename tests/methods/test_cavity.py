"""The cavity method: exact while its focus holds every photon, and a full member of a run."""

import json
import re
import signal
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from experiments import stand_in
from helpers import (
    FIVE_SIGMA,
    STATES,
    assert_follows,
    data_folder,
    example,
    given,
    ideal,
    ideal_probabilities,
    p_value,
    started,
    walrus_click_probabilities,
    walrus_probabilities,
)

import gpugbs
from gpugbs import CapacityError, GaussianState, cavity_error, sample
from gpugbs._backends.select import cpu_backend
from gpugbs._cli import main
from gpugbs._gaussian_state import state_of
from gpugbs._methods.cavity.set_up import set_up
from gpugbs._methods.options import Options
from gpugbs._planning.choice import choose_method
from gpugbs._runs.run import Run
from gpugbs._states import interruptible, linalg

FULL = {"method": "cavity", "focus": 14}
LOSSY = GaussianState.from_interferometer(
    gpugbs.haar_unitary(24, seed=1)[:, :8], 1.5, transmission=0.5
)
FLAGS = ["sample", "--modes", "6", "--squeezing", "1.1", "--transmission", "0.5", "--seed", "1"]
FLAGS += ["--method", "cavity"]


@pytest.mark.slow_on_host
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("name", STATES)
def test_a_full_focus_follows_the_walrus(name, precision, device):
    shots = 20_000 if device == "cpu" else 6000
    samples = sample(example(name)[0], shots, precision=precision, device=device, seed=1, **FULL)
    assert_follows(samples, walrus_probabilities(name))


@pytest.mark.filterwarnings("ignore:these samples are poor")
def test_the_test_rejects_no_focus_on_a_lossless_state():
    samples = sample(example("pure")[0], 20_000, method="cavity", focus=0, seed=1)
    assert p_value(samples, walrus_probabilities("pure")) < FIVE_SIGMA


@pytest.mark.parametrize(
    ("conditions", "holds"),
    [
        ({"photons": 3}, lambda s: sum(s) == 3),
        ({"collision_free": True, "max_photons": 2}, lambda s: max(s) <= 1 and sum(s) <= 2),
        ({"detector": "threshold", "clicks": 2}, lambda s: sum(s) == 2),
    ],
)
def test_conditions(conditions, holds):
    law = walrus_click_probabilities if "detector" in conditions else walrus_probabilities
    samples = sample(example("lossy-displaced")[0], 10_000, seed=2, **conditions, **FULL)
    assert_follows(samples, given(law("lossy-displaced"), holds))


def test_a_fixed_total_needs_no_strength():
    assert_follows(sample(ideal(4), 5000, photons=4, seed=1, **FULL), ideal_probabilities(4, 4))
    with pytest.raises(ValueError, match="without squeezing, which the error depends on"):
        cavity_error(ideal(4))


def test_lone_modes_between_coupled_ones():
    matrix = np.eye(5, dtype=complex)
    matrix[np.ix_([1, 3], [1, 3])] = gpugbs.haar_unitary(2, seed=1)
    state = GaussianState.from_interferometer(matrix, [0.6, 0.7, 0, 0.2, 0.5], displacement=0.3)
    assert gpugbs.validate(state, sample(state, 30_000, seed=1, **FULL)).passed


@pytest.mark.parametrize("options", [{}, {"precision": "single", "max_photons": 15, "focus": 8}])
def test_the_seed_promise(options):
    options = {"method": "cavity", "seed": 3, **options}
    whole = sample(LOSSY, 1500, **options)
    assert np.array_equal(sample(LOSSY, 77, threads=1, **options), whole[:77])
    rest = np.concatenate(list(gpugbs.sample_batches(LOSSY, 1500, start=1234, **options)))
    assert np.array_equal(rest, whole[1234:])
    least = cpu_backend(options.get("precision", "double")).footprint(
        set_up(state_of(LOSSY)).task(options.get("focus", 4))
    )
    for memory in (least, least + 15_000):  # with room for no row of B, and for some
        assert np.array_equal(sample(LOSSY, 300, memory=memory, **options), whole[:300])
    with pytest.raises(CapacityError, match=r"method='cavity' with focus=. needs"):
        sample(LOSSY, 300, memory=least - 1, **options)
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(sample(LOSSY, 1500, executor=pool, **options), whole)


def test_memory_is_bounded():
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(900, seed=1)[:, :20], 1, transmission=0.3
    )
    state, options = state_of(state), Options(method="cavity", memory=20 << 20)
    run = Run(state, options, 300, seed=1)
    tracemalloc.start()
    assert sum(len(patterns) for _, patterns in run.batches()) == 300
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 5 << 20 < peak < 20 << 20


@pytest.mark.slow_on_host
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("focus", [0, 4, 8, 11])
def test_a_gpu_draws_the_cpus_shots(focus, precision, cuda):
    options = {"method": "cavity", "focus": focus, "seed": 4, "precision": precision}
    found = sample(LOSSY, 150, device=cuda, **options)
    assert np.array_equal(sample(LOSSY, 50, device=cuda, memory=200_000, **options), found[:50])
    same = found == sample(LOSSY, 150, device="cpu", **options)
    assert same.all(axis=1).mean() > (0.98 if precision == "single" else 0.999)


@pytest.mark.slow_on_host
def test_a_gpu_halves_the_focus_against_a_bright_mode_and_refuses_a_brighter(cuda):
    def twins(laser):
        return GaussianState.from_interferometer(
            np.eye(2), 1, displacement=[0, laser], two_mode=True
        )

    found, expected = (
        sample(twins(100), 60, device=each, seed=1, **FULL) for each in (cuda, "cpu")
    )
    assert (found == expected).all(axis=1).mean() > 0.9
    with pytest.raises(CapacityError, match="on a GPU has a limit"):
        sample(twins(400), 1, device=cuda, method="cavity")


def test_the_set_up_follows_the_rank(monkeypatch):
    sizes, real = [], interruptible.interruptible
    monkeypatch.setattr(
        linalg, "interruptible", lambda call, a: (sizes.append(min(a.shape)), real(call, a))[1]
    )
    inputs = np.linalg.qr(np.random.default_rng(1).standard_normal((1100, 20)).view(complex))[0]
    state = GaussianState.from_interferometer(inputs, 1.2, transmission=np.linspace(0.3, 0.6, 1100))
    totals = sample(state, 200, method="cavity", precision="single", seed=1).sum(axis=1)
    assert abs(totals.mean() - state.mean_counts().sum()) < 5 * totals.std() / 200**0.5
    assert max(sizes) == 20 and "moments" not in vars(state_of(state))


def test_it_runs_only_when_it_is_named():
    assert choose_method(state_of(LOSSY), Options()).name != "cavity"
    with pytest.raises(ValueError, match="focus=0 needs method='cavity', which is approximate"):
        sample(LOSSY, 1, focus=0)
    for focus in (-1, 15, 2.5):
        with pytest.raises(ValueError, match="focus must be"):
            cavity_error(LOSSY, focus)
    assert np.array_equal(
        *(sample(LOSSY, 99, method="cavity", focus=each, seed=1) for each in (None, 4))
    )


def test_poor_samples_are_warned_of():
    with pytest.warns(
        UserWarning, match=r"samples are poor: .* about 0\.[3-9].* focus=8, method='mps'"
    ):
        sample(ideal(8, 1.0), 1, method="cavity")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sample(LOSSY, 1, method="cavity")


@pytest.mark.slow
@pytest.mark.parametrize(("transmission", "is_named"), [(0.3, True), (0.95, False)])
def test_a_refusal_names_it_where_it_would_do_well(transmission, is_named):
    unitary = gpugbs.haar_unitary(500, seed=1)[:, :100]
    state = GaussianState.from_interferometer(unitary, 1.6, transmission=transmission)
    with pytest.raises(CapacityError) as error:
        sample(state, 100, seed=1)
    assert ("method='cavity' would sample it approximately" in str(error.value)) == is_named


def test_the_command_prints_and_records_the_error_and_resumes(tmp_path, capsys):
    expected, spread = cavity_error(
        GaussianState.from_interferometer(gpugbs.haar_unitary(6, seed=0), 1.1, transmission=0.5)
    )
    line = [*FLAGS, "--out", str(tmp_path / "s.npy"), "--resume"]
    for shots in ("50", "300"):
        assert main([*line, "--shots", shots]) == 0
        assert (
            f"approximate: the variation distance is an estimated {expected:.2g}"
            in capsys.readouterr().err
        )
    record = json.loads((tmp_path / "s.npy.json").read_text())
    assert record["stated_error"] == {"variation_distance": expected, "standard_error": spread}
    assert (record["format_version"], record["options"]["focus"]) == (4, 4)
    assert main([*FLAGS, "--shots", "300", "--out", str(tmp_path / "whole.npy")]) == 0
    assert (tmp_path / "whole.npy").read_bytes() == (tmp_path / "s.npy").read_bytes()
    assert main([*FLAGS[:-2], *line[-3:], "--shots", "400"]) == 2
    assert "--focus was 4 and is now None" in capsys.readouterr().err
    assert main(["validate", *FLAGS[1:7], "--samples", str(tmp_path / "s.npy")]) == 0
    assert f"with a variation distance of {expected:.2g}" in capsys.readouterr().err


def test_under_a_condition_it_states_the_accepted_shots_error(tmp_path, capsys):
    state = GaussianState.from_interferometer(gpugbs.haar_unitary(6, seed=0), 1.1, transmission=0.5)
    assert main([*FLAGS, "--photons", "9", "--out", str(tmp_path / "s.npy")]) == 0
    (line,) = (each for each in capsys.readouterr().err.splitlines() if "approximate" in each)
    expected, spread = cavity_error(state, photons=9)
    assert f"given --photons 9, the variation distance is an estimated {expected:.2g}" in line
    record = json.loads((tmp_path / "s.npy.json").read_text())
    assert record["stated_error"] == {"variation_distance": expected, "standard_error": spread}
    assert float(line.split()[-1]) == pytest.approx(
        gpugbs.photon_number_distribution(state, 9)[9], rel=0.4
    )


@pytest.mark.slow
def test_the_dry_run_shows_a_smaller_and_a_larger_focus(capsys):
    assert main([*FLAGS, "--shots", "1e6", "--dry-run"]) == 0
    found = re.findall(
        r"focus (\d+) .* an estimated (\S+) .*; about \S+ (?:sec|min)", capsys.readouterr().out
    )
    assert [focus for focus, _ in found] == ["0", "4", "8"]
    assert float(found[0][1]) > float(found[1][1]) > float(found[2][1]) > 0


@pytest.mark.slow
@pytest.mark.parametrize(("flag", "seconds"), [("--focus", 1), ("--block", 0.5)])
def test_ctrl_c_is_heard_within_a_long_batch(tmp_path, flag, seconds):
    line = ["sample", "--modes", 300, "--squeezing", 1, "--transmission", 0.3, "--method", "cavity"]
    with started(*line, flag, 8, "--shots", 10**6, "--out", tmp_path / "s.npy") as run:
        while b"approximate" not in run.stderr.readline():
            assert run.poll() is None
        time.sleep(seconds)
        run.send_signal(signal.SIGINT)
        assert run.wait(timeout=3) == 130


@pytest.mark.slow
def test_jiuzhang_from_its_published_files(tmp_path, capsys):
    folder, out = data_folder() / "jiuzhang2_1650mW", str(tmp_path / "clicks.npy")
    files = {"matrix": "matrix_re", "matrix-imag": "matrix_im", "squeezing": "squeezing"}
    state = [f"--{flag}={folder / name}.csv" for flag, name in files.items()]
    state += ["--transpose", "--two-mode"]
    options = ["--detector", "threshold", "--method", "cavity", "--precision", "single"]
    assert main(["sample", *state, *options, "--shots", "1e5", "--seed", "1", "--out", out]) == 0
    assert float(re.search(r"estimated (\S+)", capsys.readouterr().err)[1]) < 0.025
    assert np.load(out).sum(axis=1).mean() == pytest.approx(66.866, abs=0.2)
    assert main(["validate", *state, "--samples", out]) == 0


@pytest.mark.slow
def test_the_smallest_stand_in():
    samples = sample(state := stand_in(16), 300, method="cavity", precision="single", seed=1)
    totals = samples.sum(axis=1)
    assert abs(totals.mean() - state.mean_counts().sum()) < 5 * totals.std() / 300**0.5
    assert 0 < cavity_error(state)[0] < 0.03
