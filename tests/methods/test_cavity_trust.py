"""The cavity method where its mean fields are strained: bright modes, tails and conditions."""

import numpy as np
import pytest
from cavity_trust import KINDS, combination_chances, judge, least_distance_from, random_case
from helpers import slow
from scipy import stats
from scipy.linalg import block_diag

from gpugbs import CapacityError, GaussianState, cavity_error, haar_unitary, sample, validate
from gpugbs._gaussian_state import state_of
from gpugbs._methods.cavity import error, marginals, paths
from gpugbs._methods.cavity.trials import Trials
from gpugbs._methods.options import Options
from gpugbs._planning.exact_shots import exact_shots

pytestmark = pytest.mark.filterwarnings("ignore:these samples are poor")

CAVITY = {"method": "cavity", "seed": 1}


def bright_twins(squeezing, transmission, laser, dark_modes=0):
    """Two twin beams, with one splitter across their first arms and one across their second."""
    matrix = np.zeros((4 + dark_modes, 4), dtype=complex)
    matrix[:2, ::2], matrix[2:4, 1::2] = haar_unitary(2, seed=1), haar_unitary(2, seed=2)
    lasers = [laser] * 4 + [0] * dark_modes
    return GaussianState.from_interferometer(
        matrix, squeezing, transmission=transmission, displacement=lasers, two_mode=True
    )


def twins(squeezing, transmission=1):
    return GaussianState.from_interferometer(
        np.eye(2), squeezing, transmission=transmission, two_mode=True
    )


def haar(modes, squeezing, transmission):
    unitary = haar_unitary(modes, seed=4)
    return GaussianState.from_interferometer(unitary, squeezing, transmission=transmission)


def twins_beside_a_large_state(squeezing):
    splitter = np.array([[1, 1j], [1j, 1]]) / 2**0.5
    matrix = block_diag(splitter, 0.4**0.5 * haar_unitary(24, seed=5))
    return GaussianState.from_interferometer(matrix, [squeezing] * 2 + [1.2] * 24)


def tails(state, mode):
    """P(count ≥ n) of one mode, from the state's generating function."""
    chances = combination_chances(state, np.arange(state.modes) == mode, 512)
    return chances[::-1].cumsum()[::-1]


@pytest.mark.parametrize(
    "optics", [(0.6, 1, 20), slow((1.5, 0.7, 30)), slow((1.3, 0.9, 8))], ids=str
)
def test_bright_modes_have_the_right_means_and_an_honest_error(optics):
    shots = sample(state := bright_twins(*optics), 8000, **CAVITY)
    noise = shots.std(axis=0) / len(shots) ** 0.5
    assert (np.abs(shots.mean(axis=0) - state.mean_counts()) < 5 * noise).all()
    assert least_distance_from(state, shots)[0] < cavity_error(state)[0] < 0.3


@pytest.mark.parametrize(
    ("state", "shots"),
    [
        (haar(4, 1.2, 0.7), 200_000),
        slow(haar(4, 1.2, 0.7), 10**6),
        slow(haar(3, 1.2, 1), 200_000),
    ],
    ids=["lossy", "a million", "lossless"],
)
def test_no_count_runs_away(state, shots):
    largest = sample(state, shots, **CAVITY).max(axis=0)
    assert min(tails(state, mode)[count] for mode, count in enumerate(largest)) > 1e-4 / shots


def test_a_ceiling_lies_far_out_in_its_modes_own_tail():
    state = GaussianState.from_interferometer(
        haar_unitary(4, seed=1)[:, :2],
        1.2,
        transmission=[0.9, 0.5, 0.1, 0],
        displacement=[0, 9, 2j, 4],
    )
    for mode, ceiling in enumerate(Trials(state_of(state), 4, 1).matrices.ceilings):
        assert tails(state, mode)[ceiling + 1] < 1e-7 and tails(state, mode)[ceiling] > 1e-10


@pytest.mark.slow_on_host
@pytest.mark.parametrize(
    "state", [bright_twins(1, 0.9, 4), haar(3, 1.5, 1)], ids=["bright", "lossless"]
)
def test_a_gpu_caps_and_guards_as_the_cpu_does(state, cuda):
    """Low ceilings, which the two devices share, let that guard act in so few shots."""
    state = GaussianState.from_covariance(*state.quadratures()[::-1])  # with a set-up of its own
    ceilings = Trials(state_of(state), 0, 1).matrices.ceilings
    ceilings[:] = 1.5 * state.mean_counts()
    found, expected = (sample(state, 400, focus=0, device=each, **CAVITY) for each in (cuda, "cpu"))
    assert np.array_equal(found, expected)
    is_rough = found[:, :-1].any(axis=1)
    assert found[is_rough, -1].max() == ceilings[-1]


def test_the_second_source_finds_nothing_in_exact_shots():
    lasers = GaussianState.from_interferometer(np.eye(3), 0, displacement=[40, 3, 0])
    for state in (twins(1, 0.8), twins(0.5), haar(4, 0.5, 0.7), lasers):
        first, second = (sample(state, 10_000, seed=seed) for seed in (1, 2))
        assert marginals.distance_from_state(state_of(state), first) == (0, 0)
        assert marginals.distance_between(first, second) == (0, 0)


def test_the_second_source_measures_a_wrong_mode_pair_and_parity():
    random = np.random.default_rng(1)
    laser = GaussianState.from_interferometer(np.eye(1), 0, displacement=20)
    shifted, counts = random.poisson(408, (20_000, 1)), np.arange(1000)
    shift = np.abs(stats.poisson.pmf(counts, 400) - stats.poisson.pmf(counts, 408)).sum() / 2
    # Twin beams have equal counts, and the geometric distribution with the ratio q = tanh² r.
    q = np.tanh(1) ** 2
    apart = random.geometric(1 - q, (20_000, 2)) - 1
    odd = apart[:, [0, 0]]
    odd[:100, 0] += 1
    for state, shots, gap in [
        (laser, shifted, shift),
        (twins(1), apart, 2 * q / (1 + q)),
        (twins(1), odd, 0.005),
    ]:
        exact = sample(state, 20_000, seed=1)
        for found, spread in (
            marginals.distance_from_state(state_of(state), shots),
            marginals.distance_between(shots, exact),
        ):
            assert found == pytest.approx(1 - (1 - gap) ** 2, abs=5 * spread) and spread < gap / 4


def test_the_second_source_is_stated_where_the_audit_fails():
    """Neither the sampler nor the audit keeps the total even among so many photons."""
    state = GaussianState.from_interferometer(haar_unitary(3, seed=4)[:, :2], 2.0)
    odd = (sample(state, 5000, **CAVITY).sum(axis=1) % 2).mean()
    distances, _ = paths.audited(Trials(state_of(state), 4, 1), np.arange(500), 500, np.arange(0))
    assert distances.mean() < odd < cavity_error(state)[0]


@pytest.mark.parametrize(
    ("squeezing", "conditions"),
    [(0.85, {"herald": {0: 5}}), slow(0.85, {"herald": {1: 6}}), slow(0.85, {"photons": 14})],
    ids=str,
)
def test_a_condition_has_the_error_of_its_own_shots(squeezing, conditions):
    """Exact twins are always equal, so the share of unequal ones is a true distance."""
    shots = sample(state := twins(squeezing), 500, **conditions, **CAVITY)
    unequal = (shots[:, 0] != shots[:, 1]).mean()
    assert cavity_error(state)[0] < unequal < cavity_error(state, **conditions)[0]


def test_shots_that_fit_into_the_focus_have_no_error():
    assert cavity_error(twins(1.5), max_photons=4) == (0, 0)
    unstated = GaussianState.from_interferometer(haar_unitary(4, seed=1))
    assert cavity_error(unstated, photons=4) == (0, 0)


def test_a_wrong_tail_counts_although_the_conditionals_are_close():
    assert paths.excess_shares(np.log(np.repeat([1.0, 3.0], 50))).mean() == pytest.approx(0.25)
    assert paths.excess_shares(np.append(np.full(99, 0.7), 12.0)).mean() == 0


@pytest.mark.slow
def test_a_heralds_partners_are_compared_with_exact_shots_in_a_large_state():
    state, options = (
        state_of(twins_beside_a_large_state(1.5)),
        Options(herald={0: 15}, method="cavity"),
    )
    trials = Trials(state, 4, 1)
    readings = trials.accepted(options.measurement, 200, 200, 0).readings
    shown, _ = error._shown_under_conditions(
        trials, options, error.Effort(8, 2000, 0, exact_shots), readings
    )
    assert 0.7 < (readings[:, 1] != 15).mean() < shown


def test_bad_conditions_are_refused():
    with pytest.raises(TypeError, match="unexpected keyword argument 'method'"):
        cavity_error(twins(1), method="mps")
    with pytest.raises(ValueError, match="needs detector='threshold'"):
        cavity_error(twins(1), clicks=1)
    with pytest.raises(ValueError, match="is impossible"):
        cavity_error(twins(1), herald={0: 1, 1: 2})
    with pytest.raises(CapacityError, match="too rare"):
        cavity_error(twins(0.1), herald={0: 8})


@pytest.mark.slow
def test_validate_takes_no_reference_that_is_poor_under_the_herald():
    state = twins_beside_a_large_state(0.85)
    rest = GaussianState.from_interferometer(haar_unitary(24, seed=5), 1.2, transmission=0.4)
    exact = np.hstack([np.full((800, 2), 6), sample(rest, 800, seed=1)])
    assert cavity_error(state)[0] < 0.05 < 0.5 < cavity_error(state, herald={0: 6})[0]
    report = validate(state, exact, herald={0: 6})
    assert report.passed and "drawn by the approximate method" not in str(report)


@pytest.mark.slow
def test_a_herald_on_a_dark_mode_does_not_change_the_verdict():
    shots = sample(state := bright_twins(0.6, 1, 10, dark_modes=1), 2000, **CAVITY)
    assert validate(state, shots).passed == validate(state, shots, herald={4: 0}).passed


@pytest.mark.parametrize("number", [0, 1, *map(slow, range(2, 2 * len(KINDS)))])
def test_no_proved_distance_exceeds_the_stated_error(number):
    stated, proved = judge(random_case(number))
    assert proved <= stated <= 1
