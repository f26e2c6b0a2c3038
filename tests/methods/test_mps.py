"""The approximate method: exact with a full bond, and honest about its error with a small one."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from experiments import load_experiment
from helpers import (
    FIVE_SIGMA,
    STATES,
    assert_follows,
    data_folder,
    example,
    given,
    ideal,
    p_value,
    run_python,
    slow,
    walrus_click_probabilities,
    walrus_probabilities,
)
from thewalrus import quantum, symplectic
from truncated_law import variation_distance

import gpugbs
from gpugbs import CapacityError, GaussianState, discarded_weight, sample
from gpugbs._gaussian_state import state_of
from gpugbs._methods.mps.method import Mps
from gpugbs._methods.mps.prepared import prepared
from gpugbs._methods.options import Options
from gpugbs._planning.choice import choose_method

FULL = {"method": "mps", "bond": 2000}
LOSSY = GaussianState.from_interferometer(gpugbs.haar_unitary(10, seed=1), 0.9, transmission=0.6)


@pytest.mark.slow_on_host
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("name", STATES)
def test_a_full_bond_follows_the_walrus(name, precision, device):
    samples = sample(example(name)[0], 20_000, precision=precision, device=device, seed=1, **FULL)
    assert_follows(samples, walrus_probabilities(name))
    assert discarded_weight(example(name)[0], FULL["bond"]) < 1e-12


def test_the_test_rejects_a_small_bond():
    samples = sample(example("pure")[0], 20_000, method="mps", bond=2, seed=1)
    assert p_value(samples, walrus_probabilities("pure")) < FIVE_SIGMA


@pytest.mark.parametrize(
    ("conditions", "holds"),
    [
        ({"photons": 3}, lambda s: sum(s) == 3),
        ({"max_photons": 2}, lambda s: sum(s) <= 2),
        ({"collision_free": True}, lambda s: max(s) <= 1),
        ({"collision_free": True, "photons": 2}, lambda s: max(s) <= 1 and sum(s) == 2),
        ({"detector": "threshold"}, lambda s: True),
        ({"detector": "threshold", "clicks": 2}, lambda s: sum(s) == 2),
        ({"detector": "threshold", "max_clicks": 1}, lambda s: sum(s) <= 1),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_conditions(conditions, holds):
    law = walrus_click_probabilities if "detector" in conditions else walrus_probabilities
    samples = sample(example("lossy-displaced")[0], 10_000, seed=2, **conditions, **FULL)
    assert all(map(holds, samples.tolist()))
    assert_follows(samples, given(law("lossy-displaced"), holds))


def test_a_condition_that_truncation_rules_out_is_refused():
    with pytest.raises(CapacityError, match=r"photons=40 is too rare.* with bond=1,"):
        sample(ideal(4, 0.5), 1, photons=40, method="mps", bond=1)


@pytest.mark.parametrize("name", ["lossy", "lossy-displaced", "thermal"])
def test_the_pure_part_and_its_displacements_make_up_the_state(name):
    state, mean, cov = example(name)
    cuts = prepared(state_of(state)).cuts
    kicks = 2 * np.hstack([cuts.kicks.real, cuts.kicks.imag])
    assert quantum.is_pure_cov(cov - kicks.T @ kicks)
    assert np.trace(cov - kicks.T @ kicks) / 4 - state.modes / 2 == pytest.approx(cuts.photons)
    assert 2 * np.append(cuts.mean.real, cuts.mean.imag) == pytest.approx(mean)


def test_the_true_error_falls_with_the_bond_and_the_weight_bounds_it():
    state = GaussianState.from_interferometer(gpugbs.haar_unitary(5, seed=1), 0.35)
    bonds = [1, 3, 9, 27, 81]
    distances = np.array([variation_distance(state, bond, 14) for bond in bonds])
    weights = np.array([discarded_weight(state, bond) for bond in bonds])
    assert (np.diff(distances) < 0).all() and (np.diff(weights) < 0).all()
    assert distances[0] > 0.1 and distances[-1] < 1e-3
    assert (weights / 2 < distances).all() and (distances < np.sqrt(weights) + 1e-5).all()


@pytest.mark.parametrize(
    ("name", "photons", "bond", "worst_cut", "weight"),
    [
        ("borealis16", 0.549, 200, 5.2e-6, 1.4e-5),
        ("borealis72", 1.740, 300, 0.020, 0.045),
        slow("borealis216_high", 6.541, 1000, 0.036, 0.19),
        slow("jiuzhang2_1650mW", 4.965, 400, 0.16, 0.35),
    ],
)
def test_published_experiments(name, photons, bond, worst_cut, weight):
    """The photons are those of Oh et al.'s semidefinite program."""
    state = GaussianState.from_interferometer(*load_experiment(data_folder() / name))
    assert prepared(state_of(state)).cuts.photons == pytest.approx(photons, abs=6e-4)
    assert prepared(state_of(state)).truncation(bond).worst_cut == pytest.approx(
        worst_cut, rel=0.04
    )
    assert 0.6 * weight < discarded_weight(state, bond) < 1.15 * weight


@pytest.mark.slow_on_host
@pytest.mark.parametrize("precision", ["double", "single"])
def test_bright_laser_light_has_no_cut_off(precision, device):
    amplitudes = 20 * np.exp(1j * np.arange(8))
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(8, seed=1), 0.15, displacement=amplitudes
    )
    shots = 4000 if device == "cpu" else 400
    samples = sample(
        state, shots, method="mps", bond=60, precision=precision, device=device, seed=1
    )
    means, variances = state.mean_counts(), state.count_covariance().diagonal()
    assert (np.abs(samples.mean(axis=0) - means) < 5 * np.sqrt(variances / shots)).all()
    assert samples.var(axis=0) == pytest.approx(variances, rel=5 * np.sqrt(2 / shots))
    assert gpugbs.validate(state, samples).passed


@pytest.mark.parametrize(
    "optics",
    [
        {"matrix": np.eye(3), "squeezing": 0},
        slow({"matrix": [[1]], "squeezing": 2.5}),
        slow({"matrix": np.eye(2), "squeezing": 0.3, "displacement": [300, 0]}),
        {"matrix": np.eye(4)[[0, 2, 1, 3], :2], "squeezing": [1, 0.2], "transmission": 0.5},
    ],
    ids=["vacuum", "one bright squeezer", "90,000 photons", "uncoupled"],
)
def test_states_without_entanglement_need_no_bond(optics):
    state = GaussianState.from_interferometer(**optics)
    assert discarded_weight(state, 1) < 1e-9
    samples, variances = sample(state, 1000, method="mps", bond=1, seed=1), state.count_covariance()
    errors = np.sqrt(variances.diagonal() / len(samples))
    assert (np.abs(samples.mean(axis=0) - state.mean_counts()) <= 5 * errors).all()
    assert samples.var(axis=0) == pytest.approx(variances.diagonal(), rel=0.6)


@pytest.mark.slow_on_host
def test_a_shot_that_truncation_empties_starts_again(device):
    twins = [symplectic.two_mode_squeezing(r, 0) for r in (0.8, 0.7, 0.75)]
    squeezer = np.linalg.multi_dot(
        [symplectic.expand(each, [k, k + 3], 6) for k, each in enumerate(twins)]
    )
    state = GaussianState.from_covariance(squeezer @ squeezer.T)
    samples = sample(state, 1000, method="mps", bond=3, device=device, seed=1)
    assert (samples[:, :3] == samples[:, 3:]).all() and samples.any()
    assert 0.3 < discarded_weight(state, 3) < 0.9


def test_a_pure_part_too_bright_for_the_recurrence_is_refused():
    for state in (ideal(3, 2.3), ideal(6, 7, seed=3)):
        with pytest.raises(CapacityError, match="too bright for method='mps'"):
            sample(state, 10, method="mps", bond=300)
    options = Options(method="mps", bond=1000, precision="single")
    assert Mps(state_of(ideal(4, 1.5)), options, seed=0).precision == "double"


@pytest.mark.parametrize("conditions", [{}, {"max_photons": 5}], ids=str)
@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_seed_promise(precision, conditions):
    options = {"method": "mps", "bond": 50, "seed": 3, "precision": precision, **conditions}
    whole = sample(LOSSY, 3000, **options)
    assert np.array_equal(sample(LOSSY, 77, threads=1, **options), whole[:77])
    rest = np.concatenate(list(gpugbs.sample_batches(LOSSY, 3000, start=1234, **options)))
    assert np.array_equal(rest, whole[1234:])
    assert np.array_equal(sample(LOSSY, 700, memory=2 << 20, **options), whole[:700])
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(sample(LOSSY, 3000, executor=pool, **options), whole)


@pytest.mark.slow_on_host
@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_gpu_draws_the_cpus_shots_in_several_tiles(precision, cuda):
    options = {"method": "mps", "bond": 150, "seed": 4, "precision": precision}
    found = sample(LOSSY, 2100, device=cuda, **options)
    assert np.array_equal(
        sample(LOSSY, 1100, device=cuda, memory=26 << 20, **options), found[:1100]
    )
    same = found == sample(LOSSY, 2100, device="cpu", **options)
    assert same.all(axis=1).mean() > (0.99 if precision == "single" else 0.9999)


def test_memory_is_bounded_or_refused_at_the_start():
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(14, seed=1), 1.0, transmission=0.7
    )
    with pytest.raises(CapacityError, match=r"bond=3000 needs .* square of the bond"):
        gpugbs.sample_batches(state, 10, method="mps", bond=3000, memory=20 << 20)
    sample(LOSSY, 1, method="mps", bond=5)  # compiles
    sample(state, 1, method="mps", bond=400, memory=20 << 20)
    tracemalloc.start()
    sample(state, 2000, method="mps", bond=400, memory=20 << 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 5 << 20 < peak < 20 << 20


def test_it_runs_only_when_it_is_named():
    with pytest.raises(ValueError, match="approximate, and needs bond="):
        sample(LOSSY, 1, method="mps")
    with pytest.raises(ValueError, match="bond=10 needs method='mps'"):
        sample(LOSSY, 1, bond=10)
    with pytest.raises(ValueError, match="bond must be an integer of at least 1"):
        discarded_weight(LOSSY, 0)
    with pytest.raises(ValueError, match="without squeezing, which method='mps' needs"):
        sample(ideal(4), 1, photons=2, method="mps", bond=10)
    assert choose_method(state_of(LOSSY), Options()).name != "mps"


@pytest.mark.parametrize(
    ("transmission", "conditions", "is_named"),
    [(np.linspace(0.2, 0.3, 100), {}, True), (0.99, {}, False), (0.3, {"photons": 400}, False)],
    ids=["lossy", "nearly pure", "a rare total"],
)
def test_a_refusal_names_it_where_it_would_do_well(transmission, conditions, is_named):
    unitary = gpugbs.haar_unitary(100, seed=1)[:, :60]
    state = GaussianState.from_interferometer(unitary, 1.6, transmission=transmission)
    with pytest.raises(CapacityError) as error:
        sample(state, 100, seed=1, **conditions)
    assert ("method='mps' with bond=1000 would sample it approx" in str(error.value)) == is_named


def test_loading_it_costs_an_exact_run_no_scipy():
    code = "import sys, gpugbs._methods.mps.method; print('scipy.linalg' in sys.modules)"
    assert run_python(code) == "False\n"
