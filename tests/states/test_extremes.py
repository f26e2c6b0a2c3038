"""States that are very dim, very bright, very wide, or given in other units."""

import numpy as np
import pytest
from helpers import assert_follows, patterns_with, slow, walrus_optics
from thewalrus import quantum, symplectic

import gpugbs
from gpugbs import CapacityError, GaussianState, probability, sample
from gpugbs._gaussian_state import state_of
from gpugbs._methods.options import Options
from gpugbs._methods.total_first.inputs import Inputs

CLICKS = {"detector": "threshold"}


@pytest.mark.parametrize("hbar", [1.05e-34, 1e-5, 0.1, 2, 3e7])
def test_no_tolerance_depends_on_the_unit(hbar):
    for photons in (1, 1e-3):
        thermal = GaussianState.from_covariance((photons + 0.5) * hbar * np.eye(2), hbar=hbar)
        assert thermal.mean_counts() == pytest.approx([photons])
    with pytest.raises(ValueError, match="not physical"):
        GaussianState.from_covariance(0.45 * hbar * np.eye(2), hbar=hbar)
    with pytest.raises(ValueError, match="symmetric"):
        GaussianState.from_covariance(hbar * np.array([[1, 0.005], [0, 1]]), hbar=hbar)


@pytest.mark.parametrize("angle", [0.001, 0.7])
def test_a_dim_thermal_mode_is_not_lost_beside_a_bright_squeezer(angle):
    turn = symplectic.beam_splitter(angle, 0)
    cov = turn @ np.diag([np.exp(-13), 1.02, np.exp(13), 1.02]) @ turn.T
    expected = 0.01 / 1.01**2 / np.cosh(6.5) * np.cos(angle) ** 2
    state = GaussianState.from_covariance(cov)
    assert probability(state, [0, 1]) == pytest.approx(expected, rel=1e-4)
    pure = turn @ np.diag([np.exp(-13), 1, np.exp(13), 1]) @ turn.T
    assert "pure" in repr(GaussianState.from_covariance(pure))


@pytest.mark.parametrize("squeezing", [0, 0.1])
def test_a_condition_on_clicks_may_be_too_rare_for_a_float(squeezing):
    symmetric = np.full((3, 1), 3**-0.5)
    state = GaussianState.from_interferometer(symmetric, squeezing, displacement=20)
    assert probability(state, [1, 0, 0], **CLICKS) == 0
    assert probability(state, [1, 0, 0], given_total=True, **CLICKS) == pytest.approx(1 / 3)
    law = dict.fromkeys(map(tuple, np.eye(3, dtype=int).tolist()), 1 / 3)
    assert_follows(sample(state, 600, clicks=1, seed=1, **CLICKS), law)


def test_clicks_too_dim_for_a_float_have_their_conditional_probability():
    optics = gpugbs.haar_unitary(4, seed=1)
    dim, dimmer = (GaussianState.from_interferometer(optics, r) for r in (1e-6, 1e-90))
    for pattern in ([1, 1, 0, 0], [1, 1, 1, 0], [1, 1, 1, 1]):
        expected = probability(dim, pattern, given_total=True, **CLICKS)
        assert probability(dimmer, pattern, given_total=True, **CLICKS) == pytest.approx(expected)


def narrow(modes, **optics):
    inputs = np.linalg.qr(np.random.default_rng(1).standard_normal((modes, 6)).view(complex))[0]
    return inputs, GaussianState.from_interferometer(inputs, [0.5, 0.6, 0.7], **optics)


@pytest.fixture
def no_large_decomposition(monkeypatch):
    def guarded(name, real):
        def decompose(matrix, *others, **keywords):
            assert min(np.shape(matrix)[-2:]) < 200, name
            return real(matrix, *others, **keywords)

        return decompose

    for name in ("eigh", "eigvalsh", "svd", "qr", "cholesky", "solve", "inv", "slogdet"):
        monkeypatch.setattr(np.linalg, name, guarded(name, getattr(np.linalg, name)))


@pytest.mark.parametrize("transmission", [1, 0.6])
@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_a_narrow_state_has_the_probabilities_of_the_whole(transmission, detector, monkeypatch):
    _, state = narrow(260, transmission=transmission, displacement=np.linspace(0, 0.1j, 260))
    patterns = sample(state, 40, max_photons=6, detector=detector, seed=1)
    found = probability(state, patterns, detector=detector, given_total=detector == "pnr")
    assert state_of(state).expansion.is_narrow
    monkeypatch.setattr(state_of(state).expansion, "is_narrow", False)
    whole = probability(state, patterns, detector=detector, given_total=detector == "pnr")
    assert found == pytest.approx(whole, rel=1e-8, abs=0)


@pytest.mark.usefixtures("no_large_decomposition")
@pytest.mark.slow
def test_twenty_thousand_modes():
    inputs, state = narrow(20_000, transmission=0.6)
    pattern = np.bincount([7, 4000], minlength=20_000)
    rest = np.linalg.qr(inputs[pattern == 0], mode="r")
    mean, cov = walrus_optics(np.vstack([inputs[pattern > 0], rest]), [0.5, 0.6, 0.7], 0.6)
    expected = quantum.density_matrix_element(mean, cov, *[[1, 1, 0, 0, 0]] * 2).real
    assert probability(state, pattern) == pytest.approx(expected, rel=1e-6, abs=0)
    assert probability(state, pattern, **CLICKS) == pytest.approx(expected, rel=0.01, abs=0)
    chances, errors = gpugbs.click_number_distribution(state, draws=1000, seed=1)
    photons = gpugbs.photon_number_distribution(state, 3)  # they hardly ever collide
    assert len(chances) == 20_001 and (np.abs(chances[:4] - photons) < 5 * errors[:4]).all()


@pytest.mark.usefixtures("no_large_decomposition")
@pytest.mark.parametrize("form", ["optics", "covariance", slow("graph")])
def test_every_form_of_a_state_follows_the_rank(form):
    inputs, state = narrow(300, transmission=0.6)
    if form == "covariance":
        state = GaussianState.from_covariance(2 * state_of(state).moments.excess + np.eye(600))
    elif form == "graph":
        state = GaussianState.from_graph(inputs @ inputs.T, mean_photons=1)
    for options in ({"photons": 2}, CLICKS | {"method": "clicks"}):
        patterns, options = sample(state, 30, seed=1, **options), options.copy()
        options.pop("method", None)
        assert gpugbs.validate(state, patterns, **options).passed


@pytest.mark.parametrize("transmission", [1, 0.5])
@pytest.mark.parametrize("options", [{}, {"method": "chain"}], ids=str)
def test_a_wide_state_keeps_the_light_outside_its_few_squeezers(transmission, options):
    """Two squeezers and unequal thermal light in all inputs, so that only B has a low rank."""
    r = np.pad([1.0, 0.8], (0, 258))
    thermal = np.linspace(0.001, 0.02, 260)
    variances = 1 + transmission * (np.exp(np.append(2 * r, -2 * r)) - 1) + 2 * np.tile(thermal, 2)
    turn = symplectic.interferometer(gpugbs.haar_unitary(260, seed=1))
    state = GaussianState.from_covariance((turn * variances) @ turn.T)
    mean, variance = np.sum(variances - 1) / 4, np.sum(variances**2 - 1) / 8
    totals = sample(state, 400, seed=1, **options).sum(axis=1)
    # The thermal light, which is 2.7 photons, is over 15 standard errors.
    assert abs(totals.mean() - mean) < 5 * np.sqrt(variance / len(totals)) < thermal.sum() / 3


def test_what_needs_all_pairs_of_too_many_modes_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("gpugbs._core.memory.available_memory", lambda: 1 << 30)
    _, state = narrow(20_000, transmission=0.6)
    for call in (
        state.count_covariance,
        state.click_covariance,
        lambda: sample(state, 1, method="clicks", **CLICKS),
        lambda: gpugbs.discarded_weight(state, 10),
    ):
        with pytest.raises(CapacityError, match=r"20000 modes.* needs .*GiB"):
            call()


def test_an_unforeseen_lack_of_memory_is_a_capacity_error(monkeypatch):
    state = narrow(5)[1]
    stream = gpugbs.sample_batches(state, 10)
    for name in ("zeros", "full"):
        monkeypatch.setattr(np, name, lambda *_, **__: np.empty(1 << 58))
    for call in (lambda: probability(state, [[1] * 5] * 2), lambda: next(stream)):
        with pytest.raises(CapacityError, match=r"ran out of memory\. Unable to allocate"):
            call()


def assert_exact_at(state, photons):
    patterns = patterns_with(3, photons)
    chances = probability(state, patterns, given_total=True)
    law = dict(zip(map(tuple, patterns.tolist()), chances, strict=True))
    assert_follows(sample(state, 60_000, photons=photons, seed=1), law)


@pytest.mark.parametrize("photons", [1, 3, 5])
@pytest.mark.parametrize("displacement", [0, [2e-4, 0, 4e-4j]])
@pytest.mark.parametrize("strength", [1e-3, 0.03])
def test_rare_odd_totals_are_quick_and_exact(photons, displacement, strength):
    optics = gpugbs.haar_unitary(3, seed=1)[:, :2], strength * np.array([1, 0.6])
    keywords = {"transmission": [0.5, 0.8, 0.9], "displacement": np.multiply(displacement, 20)}
    state = GaussianState.from_interferometer(*optics, **keywords)
    assert Inputs(state_of(state), Options(photons=photons)).acceptance > 0.02
    assert_exact_at(state, photons)


def test_several_odd_inputs_at_once_are_exact(monkeypatch):
    """In a bright state they are common, so the weight of each such shot shows."""
    monkeypatch.setattr("gpugbs._methods.total_first.inputs._RARELY_ODD", 1)
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(3, seed=1), 0.8, transmission=[0.5, 0.8, 0.9], displacement=[0.4, 0, 1j]
    )
    assert_exact_at(state, 5)
