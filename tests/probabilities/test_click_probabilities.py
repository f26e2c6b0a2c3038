"""The torontonian in each arithmetic, and the distribution of the number of clicks."""

import itertools

import mpmath
import numpy as np
import pytest
from experiments import load_experiment
from helpers import click_law, data_folder, ideal, walrus_optics

import gpugbs
from gpugbs import CapacityError, GaussianState, click_number_distribution
from gpugbs._backends.select import select_backend
from gpugbs._backends.tasks.task import Shared
from gpugbs._backends.tasks.torontonian import StateStack, Torontonian
from gpugbs._backends.tasks.widths import rounding_of
from gpugbs._gaussian_state import state_of
from gpugbs._probabilities import phase_space, vacuum


def chance(state, pattern, device="auto"):
    return gpugbs.probability(state, pattern, detector="threshold", device=device)


def haar(modes, squeezing, transmission=1.0, displacement=0.0):
    return GaussianState.from_interferometer(
        gpugbs.haar_unitary(modes, seed=1),
        squeezing,
        transmission=transmission,
        displacement=displacement,
    )


def by_mpmath(excess, centre, clicked, unlit=()):
    """Inclusion and exclusion, in 150 digits. Mode i has the quadratures 2i and 2i + 1."""
    with mpmath.workdps(150):
        total = mpmath.mpf(0)
        for size in range(len(clicked) + 1):
            for subset in itertools.combinations(clicked, size):
                own = [2 * mode + side for mode in (*subset, *unlit) for side in (0, 1)]
                if not own:
                    total += 1
                    continue
                matrix = mpmath.matrix(excess[np.ix_(own, own)]) + mpmath.eye(len(own))
                d = mpmath.matrix(centre[own])
                exponent = (d.T * mpmath.lu_solve(matrix, d))[0]
                total += (-1) ** size * mpmath.exp(-exponent) / mpmath.sqrt(mpmath.det(matrix))
        return float(total)


def interleaved(state):
    own = vacuum.quadratures(np.arange(state.modes), state.modes)
    excess = state_of(state).moments.excess[np.ix_(own, own)]
    return (excess + excess.T) / 2, state_of(state).moments.centre[own]


@pytest.mark.parametrize("displacement", [0, 0.5])
@pytest.mark.parametrize(
    ("width", "size"), [(1, 0.7), (2, 0.7), (2, 1e-3), (6, 3.0), (6, 1e-4), (9, 1e-7), (20, 1e-15)]
)
def test_each_arithmetic_keeps_within_its_rounding(device, width, size, displacement):
    excess, centre = interleaved(haar(5, size, 0.7, displacement * size * (1 + 2j)))
    expected = by_mpmath(excess, centre, range(5))
    backend = select_backend(device, "double").device
    for copies in (1, 70):  # lanes take subsets, and then matrices
        stack = StateStack(np.array([excess] * copies), np.array([centre] * copies))
        backend.execute(Torontonian(width), Shared(), stack)
        bound = 1000 * rounding_of(np.array(width)) * (1 + excess.max()) ** 2 + 3e-16 * expected
        assert bound < 1e-5 * expected and np.abs(stack.chances - expected).max() <= bound


@pytest.mark.parametrize(
    "state",
    [
        haar(8, 1.0),
        haar(8, 1e-2),
        haar(8, 1e-5, 0.5),
        haar(8, 4.0),
        haar(8, np.linspace(0, 6, 8), 0.9, 40j),
        haar(8, 0.3, 0.1, 0.05j),
        haar(8, 0.5, 1.0, [25, 0, 0, 1, 0, 0, 0, 0]),
        haar(8, 0.5, np.logspace(0, -9, 8)),
    ],
    ids=["pure", "dim", "very dim", "bright", "very bright", "displaced", "laser", "unequal"],
)
def test_nine_digits(device, state):
    expected = by_mpmath(*interleaved(state), [0, 2, 3, 4, 6, 7], [1, 5])
    found = chance(state, [1, 0, 1, 1, 1, 0, 1, 1], device)
    assert found == pytest.approx(expected, rel=1e-9, abs=0)


def split_thermal_light(modes, photons):
    """Thermal light split evenly: the state, and the chance that all modes click."""
    state = GaussianState.from_covariance(
        np.eye(2 * modes) + np.kron(np.eye(2), np.full((modes, modes), 2 * photons))
    )
    with mpmath.workdps(100):
        terms = (
            (-1) ** k * mpmath.binomial(modes, k) / (1 + k * mpmath.mpf(photons))
            for k in range(modes + 1)
        )
        return state, float(mpmath.fsum(terms))


@pytest.mark.parametrize(
    ("modes", "photons"), [(19, 2**-10), (22, 0.25), pytest.param(32, 8, marks=pytest.mark.slow)]
)
def test_many_coupled_clicks(modes, photons):
    state, expected = split_thermal_light(modes, photons)
    assert chance(state, [1] * modes) == pytest.approx(expected, rel=1e-9, abs=0)


def test_independent_groups_are_multiplied():
    state = GaussianState.from_interferometer(np.eye(24), 1.5)
    assert chance(state, [1] * 24) == pytest.approx((1 - 1 / np.cosh(1.5)) ** 24, rel=1e-12)
    twins = GaussianState.from_graph(np.kron(np.eye(30), [[0, 1], [1, 0]]), 60)
    assert chance(twins, [1] * 58 + [0, 0]) == pytest.approx(0.5**30, rel=1e-9, abs=0)
    assert chance(twins, [1] * 59 + [0]) == 0


def test_a_dim_state_of_too_many_clicks_is_refused():
    with pytest.raises(CapacityError, match=r"needs \d+ digits, and with those the limit is"):
        chance(haar(32, 0.05, 0.5), [1] * 32)


def test_the_numbers_of_clicks_of_few_modes_are_exact():
    law = click_law(*walrus_optics(gpugbs.haar_unitary(6, seed=1), 1.0, 0.8, 0.2))
    chances, errors = click_number_distribution(haar(6, 1.0, 0.8, 0.2))
    expected = np.bincount([sum(pattern) for pattern in law], list(law.values()))
    assert chances == pytest.approx(expected, abs=1e-12) and not errors.any()


@pytest.mark.parametrize(
    ("state", "by_phase_space"),
    [(haar(12, 1.2, 0.3, 0.3j), True), (haar(12, 1.0), False)],
    ids=["lossy", "heavy tails"],
)
def test_the_estimate_has_honest_errors(monkeypatch, state, by_phase_space):
    exact, _ = click_number_distribution(state)
    monkeypatch.setattr(vacuum, "MAX_LISTED_MODES", 0)
    scores = []
    for seed in range(6):
        assert phase_space.estimate(state_of(state), 4000, seed).is_reliable == by_phase_space
        chances, errors = click_number_distribution(state, draws=4000, seed=seed)
        scores += ((chances - exact) / errors)[exact > 1e-2].tolist()
    assert np.abs(scores).max() < 5 and 0.6 < np.std(scores) < 1.5


def test_heavy_tails_that_cannot_be_avoided_give_a_warning():
    with pytest.warns(UserWarning, match="unreliable"):
        click_number_distribution(ideal(90, 1.5), draws=3000, seed=1)


def test_the_clicks_of_jiuzhang():
    state = GaussianState.from_interferometer(*load_experiment(data_folder() / "jiuzhang2_1650mW"))
    chances, errors = click_number_distribution(state, draws=10_000, seed=1)
    mean = chances @ np.arange(145)
    assert errors.max() < 0.01 * chances.max() and mean == pytest.approx(66.866, abs=0.4)
    variance = chances @ (np.arange(145) - mean) ** 2
    assert variance == pytest.approx(state.click_covariance().sum(), rel=0.05)
