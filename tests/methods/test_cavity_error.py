"""The cavity method's stated error, against exact loop hafnians and against exact samples."""

import numpy as np
import pytest
from cavity_references import exact_chances, monte_carlo_chances, whitened_normals
from cavity_trust import least_distance
from helpers import slow

import gpugbs
from gpugbs import GaussianState, cavity_error, haar_unitary, sample
from gpugbs._gaussian_state import state_of
from gpugbs._methods.cavity import audit
from gpugbs._methods.cavity.paths import audited
from gpugbs._methods.cavity.trials import Trials

pytestmark = pytest.mark.filterwarnings("ignore:these samples are poor")


def haar(modes, inputs, squeezing, transmission, displacement=0):
    unitary = haar_unitary(modes, seed=modes)[:, :inputs]
    return GaussianState.from_interferometer(
        unitary, squeezing, transmission=transmission, displacement=displacement
    )


def twins(squeezing, transmission, displacement=0):
    return GaussianState.from_interferometer(
        np.eye(2), squeezing, transmission=transmission, displacement=displacement, two_mode=True
    )


@pytest.mark.parametrize(
    "optics",
    [
        (12, 6, 1.5, 0.5),
        slow((24, 8, 1.5, 0.5)),
        slow((16, 16, 1.2, 0.6)),
        slow((10, 10, 1.3, 0.7)),
        slow((30, 20, 1.3, 0.3)),
        slow((6, 4, 1.7, 0.6)),
        slow((20, 10, 1.1, 0.8)),
        slow((16, 8, 1.2, 0.5, 0.7)),
        slow((18, 12, 1.4, np.linspace(0.3, 0.7, 18))),
        slow((4, 4, 1.8, 0.4)),
        slow((8, 2, 2.2, 0.5)),
    ],
    ids=lambda optics: f"{optics[1]} in {optics[0]}",
)
def test_the_audit_agrees_with_exact_loop_hafnians(optics):
    """It takes the shots that are too large for the audit to be exact, and still quick."""
    trials = Trials(state_of(state := haar(*optics)), 4, threads=2)
    assert 12 < state.mean_counts().sum() <= 22
    stated, exact, matrices = [], [], trials.matrices
    distances, _ = audited(trials, np.arange(100), 100, heralded=np.arange(0))
    for path, used, distance in zip(*trials.paths(np.arange(100)), distances, strict=True):
        if 12 < path.counts[:-1].sum() <= 28:
            chances = np.array([exact_chances(matrices, path, k) for k in range(state.modes)])
            exact.append(
                np.sqrt(-np.expm1(-2 * audit.hellinger(chances, audit.count_chances(used)).sum()))
            )
            stated.append(distance)
    assert len(exact) > 10 and 1 / 1.5 < np.mean(stated) / np.mean(exact) < 1.5


def test_the_monte_carlo_reference_agrees_with_exact_loop_hafnians():
    trials = Trials(state_of(haar(12, 6, 1.7, 0.3)), 4, threads=2)
    matrices, (paths, _) = trials.matrices, trials.paths(np.arange(20))
    path = next(path for path in paths if 12 < path.counts[:11].sum() < 20)
    (solved,) = audit.solve(matrices, path, np.array([11]))
    found = monte_carlo_chances(solved, 0, whitened_normals(400_000, 6, seed=1))
    exact = exact_chances(matrices, path, 11)[None]
    alone = exact_chances(matrices, path._replace(counts=0 * path.counts), 11)[None]
    assert audit.hellinger(found, exact) < 1e-5 and audit.hellinger(alone, exact) > 1e-3


def test_sampler_and_audit_are_exact_while_the_focus_holds_every_photon():
    trials = Trials(state_of(haar(5, 5, 0.9, 0.9, 0.4)), 12, threads=2)
    matrices, (paths, used) = trials.matrices, trials.paths(np.arange(20))
    small = [shot for shot, path in enumerate(paths) if 4 < path.counts.sum() <= 12]
    for shot in small:
        exact = np.array([exact_chances(matrices, paths[shot], k, 150) for k in range(5)])
        (solved,) = audit.solve(matrices, paths[shot], np.arange(5))
        for found in (audit.count_chances(used[shot]), solved.chances(12, 2)):
            assert audit.hellinger(found, exact).max() < 1e-10
    assert len(small) > 4


def judged(state, shots, focus=4):
    """The stated error, which must not be below the true one, and a lower bound on that."""
    found = sample(state, shots, method="cavity", focus=focus, precision="single", seed=1)
    exact = sample(state, shots, method="rotation", seed=2)
    (stated, spread), (least, noise) = cavity_error(state, focus), least_distance(found, exact)
    assert stated + 3 * np.hypot(spread, noise) >= least
    assert found.max() < 2 * exact.max() + 20  # no count runs away
    return stated, least


@pytest.mark.parametrize("focus", [0, 2])
@pytest.mark.parametrize(
    "optics", [(3, 2, 0.8, 1.0), slow((3, 3, 1.0, 0.8)), slow((4, 2, 1.2, 0.9, 0.5))], ids=str
)
def test_it_is_not_below_the_true_distance(optics, focus):
    stated, least = judged(haar(*optics), 100_000 if optics[0] < 4 else 600_000, focus)
    assert stated / 10 < least  # so the bound is no empty one


@pytest.mark.parametrize(
    ("state", "most"),
    [
        slow(twins(0.5, 0.8, 20), 0.01),
        (twins(0.5, 0.8, 6), 0.03),
        (twins(3, 0.5), 0.03),
        slow(twins(1, 1, [0, 30]), 0.2),
    ],
    ids=["lasers of 400", "lasers of 36", "r = 3", "one laser"],
)
def test_bright_twins(state, most):
    assert 0 < judged(state, 8000)[0] < most


@pytest.mark.slow
def test_lossless_twins_have_a_large_error_beyond_the_focus():
    """Their counts are always equal, so the share of unequal ones is a true distance."""
    for squeezing, least in [(1, 0.02), (2, 0.4)]:
        samples = sample(twins(squeezing, 1), 50_000, method="cavity", seed=1)
        stated, spread = cavity_error(twins(squeezing, 1))
        assert least < (samples[:, 0] != samples[:, 1]).mean() < stated + 3 * spread
        assert (samples[:, 1] < 3 * samples[:, 0] + 50).all()
        assert samples[:, 1].mean() == pytest.approx(np.sinh(squeezing) ** 2, rel=0.1)


@pytest.mark.parametrize(
    "state",
    [
        haar(3, 3, 0, 1),
        GaussianState.from_covariance(5 * np.eye(6)),
        haar(5, 5, 1e-5, 0.5),
        haar(1, 1, 2.5, 1),
    ],
    ids=["vacuum", "classical", "dim", "one mode"],
)
def test_states_with_no_error(state):
    assert cavity_error(state)[0] < 1e-9
    assert gpugbs.validate(state, sample(state, 20_000, method="cavity", seed=1)).passed


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 30))])
def test_random_bright_states(seed):
    random = np.random.default_rng(seed)
    modes = int(random.integers(2, 5))
    inputs = min(modes, 2)
    lasers = random.standard_normal(2 * modes).view(complex) * random.uniform(0, 3) * (seed % 2)
    unitary = haar_unitary(modes, seed=seed)[:, :inputs]
    state = GaussianState.from_interferometer(
        unitary,
        random.uniform(0.8, 2, inputs),
        transmission=random.uniform(0.3, 1),
        displacement=lasers,
    )
    assert 0 <= judged(state, 8000)[0] <= 1
