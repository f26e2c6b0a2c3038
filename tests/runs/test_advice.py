"""A refusal offers what would serve, with its time, and a dry run gives one time."""

import json
import re

import numpy as np
import pytest
from helpers import ideal
from scipy.linalg import block_diag

import gpugbs
from gpugbs import CapacityError, GaussianState, haar_unitary, sample
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._cli import main
from gpugbs._cli.inputs import InputFiles
from gpugbs._gaussian_state import state_of
from gpugbs._methods.mps.prepared import prepared
from gpugbs._methods.options import Options
from gpugbs._planning.approximate.mps import MpsAdviser

TIME = r"about \S+ (\w*seconds|minutes|hours|days|years)"


@pytest.fixture(autouse=True)
def steady_memory(monkeypatch):
    monkeypatch.setattr(CpuBackend, "memory", lambda _: 8 << 30)


def refusal(state, **options):
    with pytest.raises(CapacityError) as error:
        gpugbs.sample_batches(state, 1000, seed=1, **options)
    return str(error.value)


@pytest.mark.slow
@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_a_lossy_experiment_is_sent_to_cavity_and_offered_no_useless_cap(detector):
    state = GaussianState.from_interferometer(haar_unitary(160, seed=1), 1.3, transmission=0.5)
    message = refusal(state, detector=detector)
    assert re.search(f"method='cavity' would sample it approximately in {TIME}", message)
    assert "would fit" not in message


def test_nothing_is_offered_where_nothing_would_serve():
    message = refusal(ideal(100, 1.2))
    assert "would" not in message and "method='mps' with bond=1000 fails here" in message


def test_a_cut_whose_states_are_all_lighter_than_rounding_drops_everything():
    assert prepared(state_of(ideal(100, 1.2))).truncation(10).schmidts[50].dropped > 0.999


def test_the_most_entangled_cut_alone_drops_what_the_whole_truncation_says():
    state = state_of(GaussianState.from_interferometer(haar_unitary(24, seed=1), 1.0))
    proposal = MpsAdviser().proposal(state, Options())
    assert not proposal.serves
    stated = float(proposal.error.split()[-1])
    assert stated == pytest.approx(prepared(state).truncation(1000).worst_cut, abs=0.002)


def test_a_cap_comes_with_its_time():
    message = refusal(ideal(100, 0.66))
    assert re.search(r"max_photons=\d+ would fit and take about \S+ (hours|days|years)", message)


@pytest.mark.slow
def test_a_nearly_shallow_circuit_is_sent_to_mps():
    even = block_diag(*(haar_unitary(2, seed=seed) for seed in range(200)))
    odd = block_diag(1, *(haar_unitary(2, seed=seed) for seed in range(200, 399)), 1)
    assert sample(GaussianState.from_interferometer(odd @ even, 0.5), 1, seed=1).sum() > 50
    state = GaussianState.from_interferometer(odd @ even + 1e-15, 0.5)  # which has no zeros
    bond = re.search(rf"method='mps' with bond=(\d+) .* in {TIME}", refusal(state))[1]
    assert gpugbs.discarded_weight(state, int(bond)) < 0.05


def test_a_refused_dry_run_gives_the_time_of_an_exact_shot(capsys):
    flags = "sample --modes 120 --unitary-seed 1 --squeezing 1.3 --transmission 0.5 --dry-run"
    assert main([*flags.split(), "--seed", "1"]) == 2  # a lucky shot would fit
    out, err = capsys.readouterr()
    assert re.search(r"method +pairs.*totals .*exact shot +about \S+ (days|years)", out, re.S)
    assert "--method cavity" in err


def test_a_hopeless_dry_run_says_that_the_approximate_methods_fail(tmp_path, capsys):
    np.save(tmp_path / "u.npy", haar_unitary(144, seed=1)[:, :50])
    flags = "sample --squeezing 1.3 --transmission 0.9 --seed 1 --dry-run --matrix"
    assert main([*flags.split(), str(tmp_path / "u.npy")]) == 2
    out, err = capsys.readouterr()
    assert re.search(r"exact shot +about \S+ years", out)
    cavity = re.search(r"--method cavity fails here, .*? distance of roughly ([\d.]+)", err)
    mps = re.search(r"--method mps with --bond 1000 fails here, .* weight of ([\d.]+)", err)
    assert float(cavity[1]) > 0.2 and float(mps[1]) > 0.99


def test_a_dry_run_of_one_shot_describes_the_shots_of_any_seed(capsys):
    flags, totals = "sample --modes 40 --unitary-seed 1 --squeezing 0.5 --dry-run --seed", []
    for seed in (1, 2):
        assert main([*flags.split(), str(seed)]) == 0
        out = capsys.readouterr().out
        assert float(re.search(r"totals .* mean (\S+),", out)[1]) == pytest.approx(
            40 * np.sinh(0.5) ** 2, abs=0.8
        )
        assert re.search(f"other seeds +a median shot takes {TIME}", out)
        totals.append(int(re.search(r"this seed .* (\d+) photons", out)[1]))
    assert totals == [sample(ideal(40, 0.5), 1, seed=seed).sum() for seed in (1, 2)]


@pytest.mark.slow
def test_a_dry_run_of_years_names_the_approximate_methods(capsys):
    flags = "sample --modes 60 --unitary-seed 1 --squeezing 0.9 --transmission 0.5 --dry-run"
    assert main([*flags.split(), "--max-photons", "44", "--shots", "1e11", "--seed", "1"]) == 0
    assert re.search(f"instead +--method cavity would .* in {TIME}", capsys.readouterr().out)


@pytest.mark.slow
def test_a_dry_run_gives_one_time(capsys):
    flags = "sample --modes 12 --unitary-seed 3 --squeezing 1,1,1,1,2,2,0,0,0,0,0,0 --shots 1e5"
    assert main([*flags.split(), "--memory", "8GiB", "--seed", "1", "--dry-run"]) == 0
    out, err = capsys.readouterr()
    assert not err and re.search(f"time +{TIME}.*with a cap +--max-photons", out, re.S)


def test_split_shots_come_a_few_at_a_time():
    batches = gpugbs.sample_batches(ideal(60), 2500, photons=20, memory=30_000, seed=1)
    first = [next(batches) for _ in range(3)]
    assert len(first[0]) == 1 and len(first[2]) <= 4
    whole = gpugbs.sample(ideal(60), sum(map(len, first)), photons=20, seed=1)
    assert np.array_equal(np.vstack(first), whole)


def test_a_named_method_that_fails_is_told_of_an_exact_one():
    message = refusal(ideal(100), photons=30, method="brute-force")
    assert re.search(f"method='auto' would sample it exactly in {TIME}", message)
    assert "approximately" not in message


def test_other_options_are_checked_before_dark_counts_make_the_state(tmp_path, capsys, monkeypatch):
    np.save(tmp_path / "dark.npy", np.full(3, 0.1))
    monkeypatch.setattr(InputFiles, "state", lambda _: pytest.fail("the state was built"))
    flags = ["sample", "--modes", "3", "--squeezing", "1", "--bond", "3", "--dark-counts"]
    assert main([*flags, str(tmp_path / "dark.npy")]) == 2
    assert "--bond 3 needs --method mps" in capsys.readouterr().err


@pytest.mark.parametrize(("stored", "is_kept"), [(1e-9, False), (0.99, True)])
def test_a_run_of_another_release_states_the_larger_error(stored, is_kept, tmp_path):
    flags = "sample --modes 4 --unitary-seed 1 --squeezing 0.6 --method mps --bond 3 --seed 1"
    line, path = [*flags.split(), "--out", str(tmp_path / "s.npy")], tmp_path / "s.npy.json"
    assert main([*line, "--shots", "5"]) == 0
    own = json.loads(path.read_text())["stated_error"]["discarded_weight"]
    path.write_text(
        path.read_text().replace(repr(own), repr(stored)).replace(gpugbs.__version__, "0.0.1")
    )
    assert main([*line, "--shots", "9", "--resume"]) == 0
    stated = json.loads(path.read_text())["stated_error"]["discarded_weight"]
    assert stated == (stored if is_kept else own)
