"""The amplifier, classical light and few inputs."""

import functools
import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    FIVE_SIGMA,
    assert_follows,
    click_law,
    given,
    p_value,
    patterns_with,
    slow,
    walrus_optics,
)
from scipy import linalg, stats
from thewalrus import quantum, symplectic

import gpugbs
from gpugbs import GaussianState, haar_unitary, sample
from gpugbs._gaussian_state import state_of
from gpugbs._methods.options import Options
from gpugbs._planning.choice import choose_method
from gpugbs._states import mixture
from gpugbs._states.state import State

U, BALANCED = haar_unitary(3, seed=5), np.array([[1, 1j], [1j, 1]]) / np.sqrt(2)
OPTICS = {
    "uniform loss": (U, 0.7, 0.5, 0.0),
    "amplified": (U, [0.8, 0.7, -0.75], [0.5, 0.6, 0.55], [0.3, -0.2j, 0.1]),
    "two amplifiers": (linalg.block_diag(BALANCED, 1), [0.8, -0.6, 0.7], [0.5, 0.5, 0.7], 0.0),
    "one input": (U[:, :1], 1.0, 0.7, 0.0),
    "two inputs": (U[:, :2], [0.8, 0.6], [0.9, 0.5, 0.7], [0.4, 0.0, -0.3j]),
    "pure inputs": (U[:, :2], [0.8, -0.6], 1.0, 0.0),
}
CLASSICAL = {"thermal": [2, 1.5, 3, 2, 1.5, 3], "squashed": [1, 1, 1, 4, 3, 1]}
AMPLIFIED = ["uniform loss", "amplified", "two amplifiers"]
CONDITIONS = {
    "none": ({}, None),
    "photons": ({"photons": 4}, lambda s: sum(s) == 4),
    "max_photons": ({"max_photons": 3}, lambda s: sum(s) <= 3),
    "collision_free": ({"collision_free": True}, lambda s: max(s) <= 1),
    "both": ({"photons": 2, "collision_free": True}, lambda s: max(s) <= 1 and sum(s) == 2),
}


def passive(unitary, variances):
    rotation = symplectic.interferometer(unitary)
    return rotation * variances @ rotation.T


def moments(name):
    if name in CLASSICAL:
        return np.array([0.6, 0, 0, 0, -0.4, 0]), passive(U, CLASSICAL[name])
    return walrus_optics(*OPTICS[name])


def named_state(name, by_covariance=False):
    if by_covariance or name in CLASSICAL:
        return GaussianState.from_covariance(*moments(name)[::-1])
    matrix, squeezing, transmission, displacement = OPTICS[name]
    return GaussianState.from_interferometer(
        matrix, squeezing, transmission=transmission, displacement=displacement
    )


@functools.cache
def law(name, condition="none"):
    table = np.einsum("aabbcc->abc", quantum.density_matrix(*moments(name), cutoff=7)).real
    holds = CONDITIONS[condition][1]
    return given(dict(np.ndenumerate(table)), holds) if holds else dict(np.ndenumerate(table))


def draw(state, condition="none", shots=40_000, **options):
    return sample(state, shots, seed=1, **CONDITIONS[condition][0], **options)


@pytest.mark.slow_on_host
@pytest.mark.parametrize("name", [*AMPLIFIED, *CLASSICAL])
@pytest.mark.parametrize("condition", CONDITIONS)
def test_amplified_and_classical_light_against_the_walrus(device, name, condition):
    state = named_state(name)
    assert state_of(state).amplifiers if name in AMPLIFIED else not state_of(state).mixture.coupled
    samples = draw(state, condition, 40_000 if device == "cpu" else 2500, device=device)
    assert_follows(samples, law(name, condition))


@pytest.mark.parametrize("name", OPTICS)
@pytest.mark.parametrize("condition", CONDITIONS)
def test_one_photon_after_another_against_the_walrus(name, condition, only_strategy):
    only_strategy("one by one")
    state = named_state(name, by_covariance=condition in ("none", "photons"))
    assert_follows(draw(state, condition), law(name, condition))


@pytest.mark.parametrize("name", ["uniform loss", "pure inputs"])
@pytest.mark.parametrize("condition", CONDITIONS)
def test_lists_of_patterns_against_the_walrus(name, condition, only_strategy):
    only_strategy("listing")
    assert_follows(draw(named_state(name), condition), law(name, condition))


@pytest.mark.slow_on_host
@pytest.mark.parametrize("method", ["pairs", "rotation", "marginal", "marginal-polyspace"])
@pytest.mark.parametrize("condition", ["photons", "max_photons", slow("both")])
def test_every_method_takes_uniform_loss(device, method, condition):
    state = named_state("uniform loss", by_covariance=condition == "photons")
    samples = draw(
        state, condition, 20_000 if device == "cpu" else 1500, method=method, device=device
    )
    assert_follows(samples, law("uniform loss", condition))


@pytest.mark.parametrize("name", [*OPTICS, *CLASSICAL])
@pytest.mark.parametrize("method", ["rotation", "clicks"])
@pytest.mark.parametrize("condition", [{}, {"clicks": 2}, {"max_clicks": 1}])
def test_threshold_detectors(name, method, condition, monkeypatch):
    monkeypatch.setattr("gpugbs._probabilities.vacuum.MAX_LISTED_MODES", 0)
    accepted = range(condition.get("clicks", 0), min(condition.values(), default=3) + 1)
    samples = draw(
        named_state(name), shots=10_000, detector="threshold", method=method, **condition
    )
    assert_follows(samples, given(click_law(*moments(name)), lambda s: sum(s) in accepted))


@pytest.mark.parametrize("name", AMPLIFIED)
def test_a_condition_on_photons_counts_the_added_ones(name):
    clicks = Counter()
    for pattern, p in law(name, "photons").items():
        clicks[tuple(min(count, 1) for count in pattern)] += p
    assert_follows(draw(named_state(name), "photons", detector="threshold"), clicks)


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_a_gain_that_is_off_is_rejected(condition, factor, monkeypatch):
    state = named_state("uniform loss")
    wrong = replace(state_of(state).amplifiers, d=1 - (1 - state_of(state).amplifiers.d) / factor)
    monkeypatch.setattr(State, "amplifiers", wrong)
    assert p_value(draw(state, condition), law("uniform loss", condition)) < FIVE_SIGMA


def test_the_inner_state_of_uniform_loss():
    state = GaussianState.from_interferometer(haar_unitary(100, seed=1), 0.88, transmission=0.5)
    sinh, cosh = math.sinh(0.88), math.cosh(0.88)
    assert state_of(state).inner.ideal == pytest.approx(sinh * cosh / (2 + sinh**2))
    assert state_of(state).amplifiers.d == pytest.approx([sinh**2 / (4 + 3 * sinh**2)])
    assert state_of(state).inner.totals.mean() == pytest.approx(28.5, abs=0.05)
    assert choose_method(state_of(state), Options()).name == "pairs"


@pytest.mark.slow
def test_the_advice_goes_by_the_inner_photons():
    state = GaussianState.from_interferometer(haar_unitary(216, seed=1), 1.4, transmission=0.3)
    with pytest.raises(gpugbs.CapacityError, match="before its amplifier") as error:
        sample(state, 10, method="marginal", photons=230, seed=1)
    most = int(str(error.value).split("up to ")[1].split()[0])
    gpugbs.sample_batches(state, 10, method="marginal", photons=most, seed=1)
    assert most > 50  # the tables of 50 photons would take a terabyte


@pytest.mark.parametrize("photons", [2, slow(2000)])
def test_squashed_light_of_any_brightness(photons):
    variances = np.ones(200)
    variances[100:140] += 4 * photons
    state = GaussianState.from_covariance(passive(haar_unitary(100, seed=1), variances))
    samples = sample(state, 10_000, seed=1)
    assert not state_of(state).mixture.coupled and gpugbs.validate(state, samples).passed
    assert samples.sum(axis=1).mean() == pytest.approx(40 * photons, rel=0.01)


def test_the_all_ones_graph_is_one_squeezer_split_evenly():
    samples = sample(GaussianState.from_graph(np.ones((9, 9)), 12), 10_000, seed=1)
    pairs, totals = stats.nbinom(0.5, 1 / 13), samples.sum(axis=1, keepdims=True)
    assert_follows(totals, {(n,): pairs.pmf(n / 2) for n in range(400)})
    assert stats.chisquare(samples.sum(axis=0)).pvalue > FIVE_SIGMA
    assert samples.mean(axis=0) == pytest.approx(4 / 3, rel=0.06)


@pytest.mark.slow
def test_auto_lists_the_patterns_of_three_ideal_modes():
    state, options = GaussianState.from_interferometer(U), Options(photons=100)
    assert "a list of all patterns" in choose_method(state_of(state), options).explanation()
    patterns = patterns_with(3, 100)
    chances = gpugbs.probability(state, patterns, given_total=True)
    expected = dict(zip(map(tuple, patterns.tolist()), chances, strict=True))
    assert_follows(sample(state, 100_000, photons=100, seed=1), expected)


@pytest.mark.parametrize("transmission", [1.0, slow(0.8)])
def test_many_photons_of_three_inputs_in_many_modes(transmission):
    state = GaussianState.from_interferometer(
        haar_unitary(30, seed=1)[:, :3], [2.0, 1.8, 1.6], transmission=transmission
    )
    samples = sample(state, 1500, seed=1)
    assert samples.sum(axis=1).max() > 100 and gpugbs.validate(state, samples).passed


@pytest.fixture
def decompositions(monkeypatch):
    """The name and the smaller side of every matrix that LAPACK gets."""
    calls = []

    def record(name, function, matrix, *arguments, **options):
        calls.append((name, min(np.shape(matrix)[-2:])))
        return function(matrix, *arguments, **options)

    for name in ("eigh", "eigvalsh", "svd", "qr", "cholesky", "inv", "solve"):
        monkeypatch.setattr(
            np.linalg, name, functools.partial(record, name, getattr(np.linalg, name))
        )
    return calls


def isometry(modes, inputs):
    return np.linalg.qr(np.random.default_rng(1).standard_normal((modes, inputs, 2)) @ [1, 1j])[0]


@pytest.mark.parametrize("transmission", [0.5, np.linspace(0.4, 0.6, 2000)], ids=["even", "uneven"])
def test_few_squeezers_are_decomposed_in_few_dimensions(decompositions, transmission):
    state = GaussianState.from_interferometer(isometry(2000, 20), 0.5, transmission=transmission)
    totals = sample(state, 300, seed=1).sum(axis=1)
    assert max(size for _, size in decompositions) <= 42
    assert totals.mean() == pytest.approx(10 * math.sinh(0.5) ** 2, rel=0.15)


def test_uniform_loss_needs_no_decomposition(decompositions):
    unitary = haar_unitary(700, seed=1)
    decompositions.clear()
    sample(GaussianState.from_interferometer(unitary, 0.12, transmission=0.7), 10, seed=1)
    assert not decompositions


def test_no_state_is_decomposed_twice(decompositions):
    state = GaussianState.from_interferometer(
        haar_unitary(12, seed=1), 0.4, transmission=np.linspace(0.4, 0.8, 12)
    )
    samples = sample(state, 100, seed=1)
    decompositions.clear()
    for options in ({}, {"photons": 6}, {"max_photons": 1}, {"method": "rotation"}):
        sample(state, 10, seed=2, **options)
    gpugbs.photon_number_distribution(state, 10)
    gpugbs.probability(state, samples)
    assert not [name for name, _ in decompositions if name in ("eigh", "eigvalsh", "svd", "qr")]


@pytest.mark.slow_on_host
@pytest.mark.parametrize("transmission", [1.0, 0.6])
def test_edges_from_factors_give_the_same_shots(device, transmission, monkeypatch, only_strategy):
    only_strategy("hafnians")
    shots = []
    for narrow_from in (512, 10):
        monkeypatch.setattr(mixture, "_NARROW_MODES", narrow_from)
        state = GaussianState.from_interferometer(isometry(50, 4), 0.7, transmission=transmission)
        assert state_of(state).mixture.coupled[0].coupling.is_narrow == (narrow_from == 10)
        shots.append(sample(state, 100, max_photons=12, device=device, seed=1))
    assert np.array_equal(*shots)
