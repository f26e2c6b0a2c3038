"""`state_vector` and `density_matrix`, against closed forms, The Walrus and many digits."""

import itertools
import math
import warnings

import exact_probabilities as exact
import mpmath
import numpy as np
import pytest
from helpers import ideal, slow, walrus_optics
from mpmath import mp
from scipy import special, stats
from test_six_digits import random_light
from thewalrus import quantum

import gpugbs
from gpugbs import (
    CapacityError,
    Detector,
    GaussianState,
    density_matrix,
    probability,
    probability_table,
    state_vector,
)

optics = GaussianState.from_interferometer
THREE = gpugbs.haar_unitary(3, seed=1), np.array([0.5, 0.3, 0.4])
SHIFTS = np.array([0.3, 0.2j, -0.4 + 0.1j])
DETECTORS = {
    "clicks": Detector(pixels=1),
    "dark counts": Detector(dark_counts=[0.1, 0.7, 0.3]),
    "dark clicks": Detector(pixels=1, dark_counts=0.05),
    "pixels": Detector(pixels=3),
    "clipped": Detector(max_count=2),
    "everything": Detector(pixels=5, max_count=2, dark_counts=[0.02, 0.5, 0]),
}


def twins(r, **options):
    return optics(np.eye(2), r, two_mode=True, **options)


def assert_is_a_state(rho, within=1e-12):
    matrix = rho.reshape(math.isqrt(rho.size), -1)
    assert abs(matrix - matrix.conj().T).max() < 1e-15
    assert np.linalg.eigvalsh(matrix)[0] > -within and matrix.trace().real < 1 + within


def in_many_digits(light, shape):
    """The table ρ of all modes, by the recurrence along the first occupied axis alone."""
    n, m, alpha, _ = light
    modes, conj = len(alpha), np.frompyfunc(mp.conj, 1, 1)
    husimi = mp.matrix(np.block([[n.T, m], [conj(m), n]]).tolist()) + mp.eye(2 * modes)
    inverse, centre = np.array((husimi**-1).tolist()), np.append(alpha, conj(alpha))
    a, b = np.roll(np.eye(2 * modes, dtype=int) - inverse, modes, axis=1), inverse @ centre
    table, roots = np.zeros(shape * 2, dtype=object), [mp.sqrt(k) for k in range(max(shape))]
    table.flat[0] = mp.exp(-conj(centre) @ b / 2) / mp.sqrt(mp.det(husimi))

    def lowered(index, axis):
        return (*index[:axis], index[axis] - 1, *index[axis + 1 :])

    for index in list(np.ndindex(table.shape))[1:]:
        below = lowered(index, i := next(axis for axis, k in enumerate(index) if k))
        pairs = (a[i, j] * roots[k] * table[lowered(below, j)] for j, k in enumerate(below) if k)
        table[index] = (b[i] * table[below] + mp.fsum(pairs)) / roots[index[i]]
    return table


def test_twin_beams_given_one_photon_behind_a_loss():
    rho, n = density_matrix(twins(0.5, transmission=[0.6, 1]), 12, herald={0: 1}), np.arange(12)
    q = 0.4 * np.tanh(0.5) ** 2
    assert rho == pytest.approx(np.diag(n * q ** (n - 1) * (1 - q) ** 2), rel=1e-12, abs=1e-30)
    assert rho[1, 1] == pytest.approx(0.836455, abs=5e-7)


def test_a_photon_subtracted_from_a_squeezed_vacuum():
    state = optics(np.sqrt([[0.1], [0.9]]), 0.5)
    pairs, expected = np.arange(1, 31), np.zeros(60)
    squeezed = (-0.9 * np.tanh(0.5) / 2) ** pairs * np.sqrt(special.binom(2 * pairs, pairs))
    expected[1::2] = np.sqrt(2 * pairs) * squeezed
    expected /= np.linalg.norm(expected)
    found = state_vector(state, 60, herald={0: 1})
    assert found * expected[1] / found[1] == pytest.approx(expected, rel=1e-12, abs=0)
    assert np.linalg.norm(found) == pytest.approx(1, rel=1e-12)
    assert density_matrix(state, 60, herald={0: 1}) == pytest.approx(np.outer(expected, expected))


@pytest.mark.parametrize("herald", [None, {0: 2, 2: 1}, {1: 1}, {0: 0, 1: 0}])
@pytest.mark.parametrize(("eta", "shifts"), [(0.8, SHIFTS), (0.8, 0), (1, SHIFTS)])
@pytest.mark.slow
def test_they_agree_with_the_walrus(eta, shifts, herald):
    mean, cov = walrus_optics(*THREE, eta, shifts)
    state, free = GaussianState.from_covariance(cov, mean), 3 - len(herald or {})
    theirs = quantum.density_matrix(mean, cov, post_select=herald, cutoff=3)
    theirs = theirs.transpose([*range(0, 2 * free, 2), *range(1, 2 * free, 2)])
    chance = probability(state.reduced(list(herald)), list(herald.values())) if herald else 1
    rho = density_matrix(state, 3, herald=herald)
    assert rho * chance == pytest.approx(theirs, abs=1e-13)
    assert_is_a_state(rho)
    if eta == 1:
        ket = state_vector(state, 3, herald=herald)
        assert np.multiply.outer(ket, ket.conj()) * chance == pytest.approx(theirs, abs=1e-13)


@pytest.mark.parametrize("seed", [*range(6), *map(slow, range(6, 40))])
def test_extreme_states_against_many_digits(seed):
    state, light = random_light(seed)
    counts = [2, 1][: state.modes - 1]
    with mpmath.workdps(400):
        table = in_many_digits(light, (*(each + 1 for each in counts), 3))
        (chance,) = exact.chances(light._replace(routes=light.routes[:-1]), [counts])
        try:
            rho = density_matrix(state, 3, herald=dict(enumerate(counts)))
        except ValueError:
            (again,) = exact.chances(light._replace(routes=light.routes[:-1]), [counts], decades=90)
            assert again <= 1e-15 * chance
            return
        expected = (table[(*counts, slice(None), *counts)] / chance).astype(complex)
    assert abs(rho - expected).max() <= 1e-6 * abs(expected).max()
    found = probability_table(state, 3, herald=dict(enumerate(counts)))
    for entry, value in zip(found, expected.diagonal().real, strict=True):
        assert entry == pytest.approx(value, rel=1e-6, abs=0) or value < 1e-280


@pytest.mark.parametrize(("r", "alpha", "eta"), [(2, 7, 0.9), slow(1, 9 + 8j, 0.999)])
def test_a_bright_mode_against_many_digits(r, alpha, eta):
    options = {"transmission": eta, "displacement": alpha}
    with mpmath.workdps(150):
        expected = in_many_digits(exact.of_interferometer([[1]], r, **options), (130,))
    rho = density_matrix(optics([[1]], r, **options), 130)
    assert abs(rho - expected.astype(complex)).max() < 1e-13


def displacing(alpha, cutoff, counts):
    """⟨m|D(α)|n⟩ for a real α, from Laguerre's polynomials."""
    m, n = np.ogrid[:cutoff, :counts]
    low, gap = np.minimum(m, n), abs(m - n)
    logs = (special.gammaln(low + 1) - special.gammaln(low + gap + 1) - alpha**2) / 2
    signs = np.where(m < n, (-1) ** gap, 1)
    return signs * np.exp(logs + gap * np.log(alpha)) * special.eval_genlaguerre(low, gap, alpha**2)


@pytest.mark.parametrize(("pixels", "reading"), [(None, 3), (None, 10), (1, 1), (16, 3)])
def test_a_heralded_state_that_is_displaced_far(pixels, reading):
    n, eta = np.arange(60), 0.9
    if pixels is None:
        weights = stats.binom.pmf(reading, n, eta)
    else:
        hit = np.arange(reading + 1)
        signs = (-1) ** (reading - hit) * special.binom(reading, hit)
        weights = signs @ (1 - eta + eta * hit[:, None] / pixels) ** n * (n >= reading)
    weights *= np.tanh(0.5) ** (2 * n)
    columns = displacing(10, 220, len(n))
    expected = (columns * weights / weights.sum()) @ columns.T
    state = twins(0.5, transmission=[eta, 1], displacement=[0, 10])
    rho = density_matrix(state, 220, herald={0: reading}, detector=Detector(pixels=pixels))
    assert abs(rho - expected).max() < 1e-7 * expected.max()


def test_two_bright_modes_have_the_product_of_their_vectors():
    alone = state_vector(optics([[1]], 2, displacement=7), 300)
    both = state_vector(optics(np.eye(2), 2, displacement=7), 300)
    assert abs(both - np.outer(alone, alone)).max() < 1e-13


def test_what_would_lose_its_digits_or_its_range_is_refused():
    mixer = gpugbs.haar_unitary(2, seed=1)
    with pytest.raises(CapacityError, match="cancel too heavily"):
        state_vector(optics(mixer, 2, displacement=mixer @ [10, 10]), 400)
    with pytest.raises(CapacityError, match="so bright a state"):
        density_matrix(twins(0.1, transmission=0.5, displacement=[0, 30]), 1000, herald={0: 1})
    with pytest.raises(CapacityError, match="so bright a state"):
        density_matrix(optics([[1]], 0.3, transmission=0.8, displacement=40), 1700)


@pytest.mark.slow
def test_two_modes_whose_vacuum_underflows():
    state, counts = optics(np.eye(2), 0, displacement=[25, 41]), [np.arange(700), np.arange(1700)]
    expected = np.outer(stats.poisson.pmf(counts[0], 25**2), stats.poisson.pmf(counts[1], 41**2))
    assert abs(probability_table(state, [700, 1700]) - expected).max() < 1e-12
    with pytest.raises(CapacityError, match="so bright a state"):
        state_vector(state, [700, 1700])


@pytest.mark.parametrize("eta", [1, 0.5])
def test_a_herald_that_is_rarer_than_any_double(eta):
    state = twins(1e-60, transmission=[eta, 1])
    assert density_matrix(state, 8, herald={0: 6}) == pytest.approx(np.diag(np.arange(8) == 6) + 0j)
    assert probability_table(state, 8, herald={0: 6})[6:] == pytest.approx(
        [1, 7e-120 * (1 - eta)], rel=1e-9, abs=0
    )
    rho = density_matrix(state, 3, herald={0: 1}, detector="threshold")
    assert rho.diagonal() == pytest.approx([0, 1, 1e-120 * (2 - eta)], rel=1e-9, abs=0)


def reading_chances(detector, mode, reading, counts):
    """The chance of a reading for each count, by inclusion and exclusion over the pixels."""
    total, dark = np.arange(counts + 20), np.broadcast_to(detector.dark_counts, 3)[mode]
    chances = np.eye(len(total))
    if pixels := detector.pixels:
        hit, of = np.ogrid[: pixels + 1, : pixels + 1]
        signs = (-1.0) ** (hit - of) * special.binom(hit, of) * special.binom(pixels, hit)
        chances = signs @ (of.T / pixels) ** total
    own = chances[reading:].sum(axis=0) if reading == detector.max_count else chances[reading]
    return stats.poisson.pmf(total - np.arange(counts)[:, None], dark) @ own


@pytest.mark.parametrize("kind", DETECTORS)
@pytest.mark.parametrize("eta", [0.8, slow(1)])
def test_a_reading_is_a_weighted_sum_over_the_counts(kind, eta):
    state = optics(THREE[0], THREE[1] / 2, transmission=eta, displacement=SHIFTS)
    detector, whole = DETECTORS[kind], density_matrix(state, [18, 3, 18])
    for readings in itertools.product(range(2 if detector.pixels == 1 else 3), repeat=2):
        herald = dict(zip((0, 2), readings, strict=True))
        weights = [reading_chances(detector, *each, 18) for each in herald.items()]
        expected = np.einsum("a,b,ambanb->mn", *weights, whole)
        own = Detector(**vars(detector) | {"dark_counts": np.resize(detector.dark_counts, 3)[::2]})
        expected /= probability(state.reduced([0, 2]), readings, detector=own)
        rho = density_matrix(state, 3, herald=herald, detector=detector)
        assert rho == pytest.approx(expected, abs=1e-9)


def test_two_kept_modes_with_their_own_cutoffs():
    state = optics(*THREE, transmission=0.8, displacement=SHIFTS)
    rho, whole = density_matrix(state, [3, 5], herald={1: 2}), density_matrix(state, 5)
    expected = whole[:3, 2, :, :3, 2] / probability(state.reduced([1]), [2])
    assert rho.shape == (3, 5, 3, 5) and rho == pytest.approx(expected, abs=1e-14)
    assert_is_a_state(rho)


def test_other_light_may_fall_on_the_heralds_detector():
    """Twin beams whose herald also sees a thermal mode, which has geometric counts."""
    noise = optics([[1], [0]], 0.4, light="thermal")
    state, n = GaussianState.combined([twins(0.5), noise]), np.arange(4)
    weights = np.tanh(0.5) ** (2 * n) * np.tanh(0.4) ** (2 * (3 - n))
    rho = density_matrix(state, 4, herald={0: 3})
    assert rho == pytest.approx(np.diag(weights / weights.sum()))
    with pytest.raises(ValueError, match=r"mixed.*density_matrix"):
        state_vector(state, 4, herald={0: 3})
    for blurred in state, optics(THREE[0], 0.5, indistinguishability=0.9):
        with pytest.raises(ValueError, match="mode 0 has light in several internal modes"):
            density_matrix(blurred, 4, herald={1: 1})


@pytest.mark.parametrize("decimals", [6, 16])
def test_a_pure_covariance_has_a_state_vector(decimals):
    mean, cov = walrus_optics(*THREE, 1.0, SHIFTS)
    with warnings.catch_warnings(action="ignore"):
        state = GaussianState.from_covariance(cov.round(decimals), mean)
    expected = state_vector(optics(*THREE, displacement=SHIFTS), 4)
    assert state_vector(state, 4) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("function", [state_vector, density_matrix, probability_table])
def test_bad_arguments(function):
    splitter = optics(np.array([[1, 1], [1, -1]]) / np.sqrt(2), 0.5, two_mode=True)
    for state, cutoff, herald, words in [
        (twins(0.5), [3, 3], {0: 1}, "one for each of the 1 modes that are not heralded"),
        (twins(0.5), 2.5, None, "cutoff must be an integer"),
        (twins(0.5), [3, 0], None, "cutoff must be an integer of at least 1"),
        (twins(0.5), 3, {2: 1}, "must lie in 0 … 1"),
        (twins(0.5), 3, {0: 1, 1: 1}, "must leave at least one mode"),
        (twins(0.5), 3, [1], "must map modes to readings"),
        (twins(0.0), 3, {0: 1}, "impossible"),
        (splitter, 3, {0: 1}, "impossible"),
        (ideal(2), 3, None, "without squeezing"),
    ]:
        with pytest.raises(ValueError, match=words):
            function(state, cutoff, herald=herald)
    for modes, herald in (12, None), (100, None), (40, dict.fromkeys(range(39), 1)):
        with pytest.raises(CapacityError, match=r"needs .* free|too large for any array"):
            function(ideal(modes, 0.3), 10, herald=herald)


def test_a_mixed_state_has_no_vector_and_a_reading_must_exist():
    with pytest.raises(ValueError, match=r"mixed.*density_matrix"):
        state_vector(twins(0.5, transmission=0.99), 3)
    with pytest.raises(ValueError, match="reads at most 1"):
        density_matrix(twins(0.5), 3, herald={0: 2}, detector="threshold")
