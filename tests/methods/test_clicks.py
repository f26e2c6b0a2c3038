"""Threshold detectors by the method `clicks`, and the conditions on clicks."""

import functools
import math
import re

import numpy as np
import pytest
import scipy.sparse
from helpers import (
    FIVE_SIGMA,
    STATES,
    assert_follows,
    click_law,
    dark_probability,
    data_folder,
    example,
    given,
    ideal,
    p_value,
    slow,
    walrus_click_probabilities,
    walrus_optics,
    walrus_probabilities,
)
from scipy import linalg, stats

import gpugbs
from gpugbs import CapacityError, GaussianState
from gpugbs._backends.cpu.backend import CpuBackend
from gpugbs._cli import main
from gpugbs._core.compiled import jit
from gpugbs._gaussian_state import state_of
from gpugbs._methods import sizes
from gpugbs._methods.mode_by_mode import by_hafnians, one_mode, steps
from gpugbs._methods.options import Options
from gpugbs._planning import capacity, trial
from gpugbs._planning.choice import choose_method
from gpugbs._probabilities import vacuum

sample = functools.partial(gpugbs.sample, detector="threshold", seed=1)

_U = gpugbs.haar_unitary(6, seed=5)
OPTICS = {
    "pure": (_U, np.linspace(0.4, 1.1, 6), 1.0, 0.0),
    "lossy": (_U[:, :4], 1.0, 0.6, 0.0),
    "displaced": (_U, 0.7, 0.8, [0.6, -0.5j, 0, 0.3 + 0.3j, 0, -0.4]),
    "bright": (_U[:, :2], [2.5, 2.0], 1.0, 0.0),
    "two groups": (linalg.block_diag(_U[:3, :3], [[1]], _U[3:5, :2]), 1.0, 1.0, 0.0),
    "laser": (_U, [0.8, 0.5, 0, 0, 0.9, 0], 1.0, [60, 0, 0.2, 0, 2j, 0]),
}
CONDITIONS = {
    "none": ({}, lambda s: True),
    "clicks": ({"clicks": 4}, lambda s: sum(s) == 4),
    "max_clicks": ({"max_clicks": 3}, lambda s: sum(s) <= 3),
}


def optics(matrix, squeezing, transmission=1.0, displacement=0.0):
    return GaussianState.from_interferometer(
        matrix, squeezing, transmission=transmission, displacement=displacement
    )


@functools.cache
def state_and_law(name):
    return optics(*OPTICS[name]), click_law(*walrus_optics(*OPTICS[name]))


@pytest.fixture
def no_tables(monkeypatch):
    monkeypatch.setattr(vacuum, "MAX_LISTED_MODES", 0)


@pytest.mark.slow_on_host
@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("name", [slow(name) if name == "bright" else name for name in OPTICS])
def test_the_chain_against_the_walrus(device, no_tables, name, condition):
    (state, law), (options, holds) = state_and_law(name), CONDITIONS[condition]
    shots = (8000 if condition != "none" else 20_000) if device == "cpu" else 600
    samples = sample(state, shots, method="clicks", device=device, **options)
    assert_follows(samples, given(law, holds))


@pytest.mark.parametrize("name", ["thermal", "graph"])
def test_the_chain_for_other_constructors(no_tables, name):
    samples = sample(example(name)[0], 40_000, method="clicks")
    assert_follows(samples, walrus_click_probabilities(name))


@pytest.mark.slow
def test_the_test_rejects_a_detector_that_absorbs_nothing_before_its_click(no_tables, monkeypatch):
    """It takes more shots for a lossy state, in which most clicks are classical."""
    monkeypatch.setattr(one_mode, "surviving_share", jit.inlined(lambda count, uniform: 1.0))
    monkeypatch.setattr(steps, "draw_reading", jit.helper(steps.draw_reading.py_func))
    monkeypatch.setattr(steps, "_measure", jit.helper(steps._measure.py_func))
    monkeypatch.setattr(steps, "measure_mode", jit._compile(steps.measure_mode.py_func, nogil=True))
    for name, shots in [("pure", 20_000), ("lossy", 200_000), ("displaced", 200_000)]:
        state, law = state_and_law(name)
        assert p_value(sample(state, shots, method="clicks"), law) < FIVE_SIGMA


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("name", OPTICS)
def test_the_tables_against_the_walrus(name, condition):
    (state, law), (options, holds) = state_and_law(name), CONDITIONS[condition]
    assert_follows(sample(state, 50_000, method="clicks", **options), given(law, holds))


@pytest.mark.slow
def test_tables_under_a_condition_far_below_rounding():
    state = optics(linalg.block_diag(_U, _U[:2, :2]), 0.003, 0.5)
    patterns = [s for s in np.ndindex(*[2] * 8) if sum(s) == 6]
    chances = gpugbs.probability(state, patterns, detector="threshold")
    assert chances.sum() < 1e-15
    law = dict(zip(patterns, chances / chances.sum(), strict=True))
    assert_follows(sample(state, 20_000, clicks=6), law)


@pytest.mark.parametrize("name", [*STATES[1:4], *map(slow, STATES[:1] + STATES[4:])])
def test_counting_photons_meets_conditions_on_clicks_too(name):
    state, law = example(name)[0], walrus_click_probabilities(name)
    samples = sample(state, 10_000, clicks=2, method="rotation")
    assert_follows(samples, given(law, lambda s: sum(s) == 2))
    both = {}
    for s, p in given(
        walrus_probabilities(name), lambda s: sum(s) == 4 and np.count_nonzero(s) <= 2
    ).items():
        both[tuple(np.sign(s))] = both.get(tuple(np.sign(s)), 0) + p
    assert_follows(sample(state, 10_000, photons=4, max_clicks=2), both)


@pytest.mark.parametrize(
    ("modes", "squeezing", "transmission", "displacement"),
    [
        (20, 1.0, 1.0, 0.0),
        slow(24, 0.8, 0.6, 0.3j),
        (30, [2.0, 1.0] + [0] * 28, 0.3, 0.0),
        slow(24, 0.9, 1.0, [100, 30, 8, 6, 4, 2] + [0] * 18),
    ],
)
def test_sets_of_modes_are_dark_as_often_as_they_should_be(
    modes, squeezing, transmission, displacement
):
    given_optics = gpugbs.haar_unitary(modes, seed=1), squeezing, transmission, displacement
    samples, (mean, cov) = (
        sample(optics(*given_optics), 3000, method="clicks"),
        walrus_optics(*given_optics),
    )
    random = np.random.default_rng(0)
    for size in np.repeat(range(1, 6), 12):
        chosen = random.choice(modes, size, replace=False)
        darks = int((samples[:, chosen].sum(axis=1) == 0).sum())
        assert stats.binomtest(darks, 3000, dark_probability(mean, cov, chosen)).pvalue > FIVE_SIGMA


def graph(name):
    return scipy.sparse.load_npz(data_folder() / "graphs" / f"{name}_A.npz")


def test_the_planted_graph_at_its_usual_settings():
    state = GaussianState.from_graph(graph("planted"), 8)
    clicks = sample(state, 1000).sum(axis=1)
    assert state.click_probabilities().sum() == pytest.approx(5.8470, abs=1e-4)
    assert abs(clicks.mean() - 5.8470) < 5 * np.sqrt(state.click_covariance().sum() / 1000)


def test_a_graph_of_300_nodes_with_a_limit():
    clicks = sample(GaussianState.from_graph(graph("p_hat300-1"), 10), 60, max_clicks=20).sum(
        axis=1
    )
    assert 10 < clicks.max() <= 20


@pytest.mark.parametrize("listed", [16, 0])
def test_bright_twins_never_click_alone(monkeypatch, listed):
    monkeypatch.setattr(vacuum, "MAX_LISTED_MODES", listed)
    samples = sample(GaussianState.from_graph([[0, 1], [1, 0]], 120), 20_000, method="clicks")
    assert_follows(samples, {(0, 0): 1 / 61, (1, 1): 60 / 61, (0, 1): 0, (1, 0): 0})


@pytest.mark.parametrize(("modes", "squeezing", "transmission"), [(8, 1.5, 0.5), (4, 2.0, 1.0)])
def test_few_bright_modes(modes, squeezing, transmission):
    given_optics = gpugbs.haar_unitary(modes, seed=1), squeezing, transmission
    assert_follows(sample(optics(*given_optics), 100_000), click_law(*walrus_optics(*given_optics)))


@pytest.mark.parametrize(
    ("state", "options", "method"),
    [
        (ideal(12, 1.0), {}, "clicks"),
        (ideal(20, 1.5), {}, "clicks"),
        (GaussianState.from_graph(1 - np.eye(30), 8), {}, "clicks"),  # by its tail alone
        (ideal(100, 0.3), {}, "pairs"),
        (optics(gpugbs.haar_unitary(60, seed=1), 0.3, 0.5), {}, "pairs"),
        (optics(gpugbs.haar_unitary(60, seed=1), 0.3, np.linspace(0.4, 0.6, 60)), {}, "rotation"),
        (ideal(20, 1.5), {"max_photons": 20}, "pairs"),
    ],
)
def test_what_auto_takes(state, options, method):
    assert choose_method(state_of(state), Options(detector="threshold", **options)).name == method


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "clicks", "detector": "pnr"}, "needs detector='threshold'"),
        ({"clicks": 1, "detector": "pnr"}, "clicks=1 needs detector='threshold'"),
        ({"method": "clicks", "max_photons": 4}, "no condition on them"),
        ({"method": "clicks", "collision_free": True}, "no condition on them"),
        ({"clicks": 3}, "impossible in 2 modes"),
        ({"clicks": 2, "max_clicks": 1}, "exceeds max_clicks=1"),
        ({"clicks": 2, "max_photons": 1}, "exceeds max_photons=1"),
        ({"clicks": 1}, "its probability is 0"),
        ({"max_clicks": -1}, "max_clicks must be"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        sample(GaussianState.from_graph([[0, 1], [1, 0]], 2), 1, **options)


def test_a_condition_that_is_too_rare(monkeypatch):
    monkeypatch.setattr(trial, "MOST_WORK", 1e9)
    with pytest.raises(CapacityError, match="max_clicks=0 is too rare"):
        sample(ideal(24, 1.5), 1, max_clicks=0)
    monkeypatch.setattr(trial, "trial_run", lambda *_: pytest.fail("it would take minutes"))
    with pytest.raises(CapacityError, match="max_clicks=30 is too rare"):
        sample(ideal(90, 1.5), 1, max_clicks=30)


@pytest.fixture
def little_memory(monkeypatch, no_splitting):
    """Room for the hafnians of 18 clicks, and no more."""
    room = int(CpuBackend().footprint(by_hafnians.hafnian_task(18)) / 0.95) + 1
    monkeypatch.setattr(CpuBackend, "memory", lambda _: room)
    monkeypatch.setattr("gpugbs._backends.bounded.SURELY_FITS", 0)


def test_a_risky_run_is_refused_with_a_limit_that_works(little_memory):
    state = optics(gpugbs.haar_unitary(30, seed=1), 1.1, 0.5)
    with pytest.raises(CapacityError, match="max_clicks=18 would fit") as error:
        sample(state, 100, method="clicks")
    left_out = float(re.search(r"probability of about ([^;]*)", str(error.value))[1])
    assert left_out == pytest.approx(
        gpugbs.click_number_distribution(state, seed=1)[0][19:].sum(), rel=0.15
    )
    assert sample(state, 100, method="clicks", max_clicks=18).sum(axis=1).max() <= 18
    dimmer = optics(gpugbs.haar_unitary(30, seed=1), 0.6, 0.5)
    assert sample(dimmer, 100, method="clicks").any()
    with pytest.raises(CapacityError, match="with a chance of"):
        gpugbs.sample_batches(dimmer, 10**9, detector="threshold", method="clicks")


def test_a_shot_that_is_too_large_stops_the_run_and_keeps_the_rest(
    little_memory, monkeypatch, tmp_path, capsys
):
    monkeypatch.setattr(capacity, "MOST_RISK", 1)
    monkeypatch.setattr(sizes, "BATCH_BYTES", 0)
    flags = "sample --modes 30 --squeezing 0.8 --transmission 0.9 --detector threshold --seed 1"
    flags = [
        *flags.split(),
        "--method",
        "clicks",
        "--shots",
        "1000",
        "--out",
        str(tmp_path / "s.npy"),
    ]
    assert main(flags) == 2
    saved = re.search(r"the most that fit are 18; (\d+) shots are saved", capsys.readouterr().err)
    assert int(saved[1]) > 0
    monkeypatch.undo()
    assert main([*flags, "--resume"]) == 0
    state = optics(gpugbs.haar_unitary(30, seed=0), 0.8, 0.9)
    assert np.array_equal(np.load(tmp_path / "s.npy"), sample(state, 1000, method="clicks"))


@pytest.mark.parametrize("degree", [10, 30, 50])
def test_interpolating_a_high_degree_in_a_dim_mode_keeps_its_digits(degree):
    """p = (1 + w/10)^degree has the Fock amplitudes C(degree, n)·√n!/10ⁿ."""
    roots = np.array([math.factorial(n) ** 0.5 for n in range(degree + 1)])
    exact = np.array([math.comb(degree, n) / 10**n for n in range(degree + 1)]) * roots
    radius, powers = jit._compile(one_mode.radius.py_func)(0j, 0j, degree), np.arange(degree + 1)
    values = (1 + radius * np.exp(2j * np.pi * powers / (degree + 1)) / 10) ** degree
    found = np.fft.fft(values) / (degree + 1) * roots / radius**powers
    assert np.linalg.norm(found - exact) < 1e-9 * np.linalg.norm(exact)
