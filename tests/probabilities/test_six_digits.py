"""Every probability has six digits, in states with very dim, bright or nearly lossless modes."""

import itertools
import math

import exact_probabilities as exact
import numpy as np
import pytest
from helpers import slow

import gpugbs
from gpugbs import CapacityError, Detector, GaussianState, probability

DETECTORS = {
    "counts": {},
    "clicks": {"pixels": 1},
    "pixels": {"pixels": 5},
    "many pixels": {"pixels": 10**6},
    "clipped": {"max_count": 2},
    "clipped pixels": {"pixels": 7, "max_count": 2},
    "dark counts": {"dark_counts": 1e-18},
    "dark clicks": {"pixels": 1, "dark_counts": 1e-13},
}
SQUEEZING = [1e-20, 1e-13, 1e-8, 1e-3, 0.5, 1.0, 3.0, 6.0]
TRANSMISSIONS = [1.0, 1 - 1e-15, 1 - 1e-12, 1 - 1e-7, 0.6, 1e-12]


def random_light(seed, internal_modes=False):
    """A state of up to three modes in which anything may be extreme, and its exact moments."""
    rng = np.random.default_rng(seed)
    m = 2 if internal_modes else int(rng.integers(2, 4))

    def some(values, count):
        return rng.choice(values, count if rng.random() < 0.6 else 1) * np.ones(count)

    options = {"transmission": some(TRANSMISSIONS, m)}
    if not internal_modes and rng.random() < 0.25:
        edges = np.triu(
            some([0, 1e-20, 1e-11, 1, 1], m * m).reshape(m, m) * rng.normal(size=(m, m))
        )
        edges[0, 1] = 1
        edges = edges + edges.T
        scale = rng.choice([1e-12, 1e-4, 0.5, 0.9999]) / np.linalg.norm(edges, 2)
        state = GaussianState.from_graph(edges, scale=scale, **options)
        return state, exact.of_graph(edges, scale, **options)
    matrix = gpugbs.haar_unitary(m, seed=seed)
    if rng.random() < 0.5:  # the modes are separate, or hardly coupled
        angle, matrix = rng.choice([0, 1e-11, 1e-5]), np.eye(m, dtype=complex)
        matrix[np.ix_([0, -1], [0, -1])] = [
            [math.cos(angle), 1j * math.sin(angle)],
            [1j * math.sin(angle), math.cos(angle)],
        ]
    options["two_mode"] = bool(rng.random() < 0.3)
    inputs = 2 if options["two_mode"] else int(rng.integers(m - 1, m + 1))
    squeezing = some(SQUEEZING, 1 if options["two_mode"] else inputs)
    if rng.random() < 0.35:
        options["displacement"] = some([0, 1e-14, 1e-6, 0.7, 20], m) * np.exp(1j * rng.random(m))
    if rng.random() < 0.2:
        options["thermalisation"] = rng.choice([1e-13, 0.2, 1.0])
    if internal_modes:
        options["indistinguishability"] = rng.choice([1 - 1e-12, 0.8, 1e-6])
    arguments = matrix[:, :inputs], squeezing
    state = GaussianState.from_interferometer(*arguments, **options)
    return state, exact.of_interferometer(*arguments, **options)


def assert_six_digits(found, logs_for):
    """Compare logarithms. The finite differences of a true zero shrink with their step."""
    found, expected = np.asarray(found), logs_for(70)
    is_right = np.isclose(found, expected, rtol=0, atol=1e-6)
    if not is_right.all():
        coarse, expected = expected, logs_for(200)
        is_right = np.isclose(found, expected, rtol=0, atol=1e-6)
        # A zero may come out as noise, of under 1e-25 of the chance for one photon more.
        is_right |= (found <= coarse + math.log(1e45)) & ~(expected > coarse - 250)
        is_right |= (found == -np.inf) & (coarse == -np.inf)
    assert is_right.all(), (np.flatnonzero(~is_right), found[~is_right], expected[~is_right])


def log(values):
    with np.errstate(divide="ignore"):
        return np.log(values)


def patterns_for(state, detector):
    every = np.array(list(itertools.product(range(4), repeat=state.modes)))
    most = min(detector.get("pixels", 3), detector.get("max_count", 3))
    return every[(every.max(axis=1) <= most) & (every.sum(axis=1) <= 4)]


def seeds(quick, more):
    return [*range(quick), *map(slow, range(quick, quick + more))]


def check_patterns(state, light, detector):
    patterns, options = patterns_for(state, detector), {"detector": Detector(**detector)}
    found = probability(state, patterns, log=True, **options)
    assert_six_digits(
        found, lambda step: exact.log_chances(light, patterns, **detector, decades=step)
    )
    singly = [probability(state, each, log=True, **options) for each in patterns[1::3]]
    assert singly == pytest.approx(found[1::3], abs=1e-6)
    totals = patterns.sum(axis=1)
    if len(rows := np.flatnonzero((totals == 3 - state.modes % 2 * 2) & (found > -np.inf))):
        given = probability(state, patterns[rows], given_total=True, log=True, **options)
        assert given == pytest.approx(found[rows] - np.logaddexp.reduce(found[rows]), abs=1e-6)


@pytest.mark.parametrize("seed", seeds(3, 6))
@pytest.mark.parametrize("name", DETECTORS)
def test_patterns(name, seed):
    check_patterns(*random_light(8 * seed + list(DETECTORS).index(name)), DETECTORS[name])


@pytest.mark.parametrize("seed", seeds(1, 3))
@pytest.mark.parametrize("name", DETECTORS)
def test_patterns_with_internal_modes(name, seed):
    state, light = random_light(8 * seed + list(DETECTORS).index(name), internal_modes=True)
    check_patterns(state, light, DETECTORS[name])


@pytest.mark.parametrize("seed", seeds(8, 24))
def test_totals_and_tables(seed):
    state, light = random_light(seed, internal_modes=seed % 4 == 3)
    patterns = patterns_for(state, {})
    if probability(state, patterns[0]) < 1e-100:  # only a logarithm could show the rarer ones
        return
    totals = gpugbs.photon_number_distribution(state, 5)
    assert_six_digits(log(totals), lambda step: exact.log_total_chances(light, 5, step))
    table = gpugbs.probability_table(state, 4)[tuple(patterns.T)]
    assert_six_digits(log(table), lambda step: exact.log_chances(light, patterns, decades=step))


@pytest.mark.parametrize("seed", seeds(12, 60))
def test_the_statistics_of_clicks_and_counts(seed):
    state, light = random_light(seed, internal_modes=seed % 4 == 3)
    patterns = patterns_for(state, DETECTORS["clicks"])
    chances = exact.chances(light, patterns, pixels=1)
    numbers, errors = gpugbs.click_number_distribution(state)
    for found, expected in [
        (numbers, [chances[patterns.sum(axis=1) == c].sum() for c in range(state.modes + 1)]),
        (state.click_probabilities(), exact.means(patterns, chances)),
        (state.click_covariance(), exact.covariance(patterns, chances)),
        (state.mean_counts(), exact.count_moments(light)[0]),
        (state.count_covariance(), exact.count_moments(light)[1]),
    ]:
        expected, means = np.array(expected, dtype=float), state.mean_counts()
        noise = 1e-28 * np.outer(means, means) if expected.ndim == 2 else 0  # of a zero
        assert (np.abs(found - expected) <= 1e-6 * np.abs(expected) + noise + 1e-180).all()
    assert not errors.any()


def haar(modes, squeezing, **options):
    arguments = gpugbs.haar_unitary(modes, seed=1), squeezing
    state = GaussianState.from_interferometer(*arguments, **options)
    return state, exact.of_interferometer(*arguments, **options)


def test_a_dim_mode_beside_a_bright_one():
    state = GaussianState.from_interferometer(np.eye(2), [1, 1e-8], transmission=0.5)
    assert probability(state, [0, 1], log=True) == pytest.approx(-38.583, abs=5e-4)
    assert probability(state, [[0, 1]] * 2, log=True) == pytest.approx([-38.583] * 2, abs=5e-4)


def test_one_photon_is_as_likely_as_the_loss():
    chances = {}
    for eta in (1 - 1e-12, 1 - 1e-9):
        state, light = haar(4, 1.0, transmission=eta)
        chances[eta] = probability(state, [1, 0, 0, 0])
        expected = exact.chances(light, [[1, 0, 0, 0]])[0]
        assert chances[eta] == pytest.approx(float(expected), rel=1e-9, abs=0)
    # The nearest double to 1 − 1e-12 loses 0.99998e-12.
    assert chances[1 - 1e-12] / chances[1 - 1e-9] == pytest.approx(1e-3, rel=1e-4)


def test_a_loss_that_is_part_of_the_matrix_keeps_the_digits_that_the_matrix_has():
    state = GaussianState.from_interferometer(gpugbs.haar_unitary(4, seed=1) * (1 - 5e-13), 1.0)
    expected = probability(haar(4, 1.0, transmission=1 - 1e-12)[0], [1, 0, 0, 0])
    assert probability(state, [1, 0, 0, 0]) == pytest.approx(expected, rel=2e-3, abs=0)


@pytest.mark.slow
def test_a_bipartite_graph_whose_terms_cancel():
    block = np.kron(np.eye(12), [[7, 9], [11, -14]]) + 1e-11
    state = GaussianState.from_graph(
        np.block([[0 * block, block], [block.T, 0 * block]]), scale=0.04
    )
    one_each, vacuum = probability(state, [[1] * 48, [0] * 48], log=True)
    assert one_each - vacuum == pytest.approx(48 * math.log(0.04), abs=1e-6)


@pytest.mark.parametrize("loss", [0, 1e-12, 1e-6])
@pytest.mark.parametrize("name", ["counts", "clicks", "clipped"])
def test_a_suppressed_pattern_is_noise_or_what_loss_leaves(name, loss):
    """A Fourier interferometer never sends a pair to two modes whose labels do not add up to 3."""
    fourier = np.fft.fft(np.eye(3), norm="ortho")
    options = {"transmission": [1 - loss, 1 - 2 * loss, 1 - 3 * loss]}
    state = GaussianState.from_interferometer(fourier, 0.7, **options)
    patterns, detector = [[1, 1, 0], [0, 1, 0], [1, 0, 1]], DETECTORS[name]
    expected = exact.chances(exact.of_interferometer(fourier, 0.7, **options), patterns, **detector)
    found = probability(state, patterns, detector=Detector(**detector))
    assert found == pytest.approx(expected.astype(float), rel=1e-6, abs=1e-30)


def test_covariance_matrices_keep_what_they_can_tell():
    noise = 2.0**-27  # in a thermal mode beside a squeezer of 3e5 photons
    state = GaussianState.from_covariance(np.diag([2.0**-20, 1 + noise, 2.0**20, 1 + noise]))
    n = noise / 2
    assert state.mean_counts()[1] == pytest.approx(n, rel=1e-6)
    found = probability(state, [0, 1]) / probability(state, [0, 0])
    assert found == pytest.approx(n / (1 + n), rel=1e-6)
    pure = haar(3, 1.0)[0].quadratures()[1]
    for loss, tolerance in [(1e-8, 1e-6), (3e-12, 1e-3)]:  # each entry is rounded by 1e-16
        given, _ = haar(3, 1.0, transmission=1 - loss)
        state = GaussianState.from_covariance((1 - loss) * pure + loss * np.eye(6))
        expected = probability(given, [1, 0, 0])
        assert probability(state, [1, 0, 0]) == pytest.approx(expected, rel=tolerance, abs=0)
    for cov in (pure, pure.round(12)):
        assert probability(GaussianState.from_covariance(cov), [1, 0, 0]) == 0


def test_reduced_and_combined_states_keep_a_slight_loss():
    options = {"transmission": [1 - 1e-13, 1 - 1e-14, 1, 0.5], "two_mode": True}
    twins = GaussianState.from_interferometer(np.eye(4), [0.8, 0.3], **options).reduced([1, 0])
    light = exact.of_interferometer(np.eye(2), [0.8], [1 - 1e-14, 1 - 1e-13], two_mode=True)
    expected = exact.chances(light, [[1, 0], [0, 0]])
    assert probability(twins, [1, 0]) == pytest.approx(float(expected[0]), rel=1e-9, abs=0)
    both = probability(GaussianState.combined([twins, twins]), [1, 0])
    assert both == pytest.approx(float(2 * expected.prod()), rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("pixels", "most", "reading"),
    [(10**6, None, 10**5), (10**6, 10**5, 10**5), (10**9, None, 5000)],
)
def test_a_huge_reading_is_refused_before_any_term_is_made(monkeypatch, pixels, most, reading):
    monkeypatch.setattr("gpugbs._probabilities.differences.nodes_of", None)
    laser = GaussianState.from_interferometer([[1]], 0.1, displacement=reading**0.5)
    with pytest.raises(CapacityError, match=r"takes too long.* digits"):
        probability(laser, [reading], detector=Detector(pixels=pixels, max_count=most))


def test_light_too_dim_for_double_precision_is_refused():
    state = GaussianState.from_interferometer(np.eye(2), [1, 1e-170], transmission=0.5)
    assert probability(state, [1, 0]) > 0.1
    with pytest.raises(CapacityError, match="mode 1 has a mean of under 1e-280 photons"):
        probability(state, [0, 1], log=True)


def test_the_clicks_of_a_faint_star():
    """Three leaves click only if the centre holds three photons."""
    star = np.zeros((4, 4))
    star[0, 1:] = star[1:, 0] = 1
    found = probability(GaussianState.from_graph(star, scale=1e-9), [1] * 4, detector="threshold")
    assert found == pytest.approx(6e-54, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("r", "alpha", "eta", "cutoff"),
    [
        (1, 10, 1, 200),
        (1, 4, 0.9, 60),
        (2, 3, 1 - 1e-12, 50),
        (1e-9, 0, 0.5, 12),
        slow(1, 10, 0.9, 200),
    ],
)
def test_every_count_of_one_crowded_mode(r, alpha, eta, cutoff):
    """Loss thins out the counts of a pure state, whose amplitudes follow a short recurrence."""
    expected = exact.counts_of_one_mode(r, alpha, eta, cutoff)
    state = GaussianState.from_interferometer([[1]], r, transmission=eta, displacement=alpha)
    for found in (
        gpugbs.probability_table(state, cutoff),
        gpugbs.photon_number_distribution(state, cutoff - 1),
    ):
        assert found == pytest.approx(expected, rel=1e-6, abs=0)
    counts = np.arange(1, cutoff, cutoff // 5)
    assert probability(state, counts[:, None]) == pytest.approx(expected[counts], rel=1e-6, abs=0)


def test_an_odd_total_of_lossless_internal_modes_is_zero_given_that_total_too():
    state, _ = haar(2, 1.0, indistinguishability=0.5)
    for given_total in (False, True):
        assert not probability(state, [[1, 0], [2, 1]], given_total=given_total).any()


def test_a_very_weak_edge_with_clipped_counts():
    edges = np.array([[0, 1, 0], [1, 0.04, 1e-20], [0, 1e-20, 0.5]])
    options = {"scale": 1e-12, "transmission": [1, 1, 1 - 1e-7]}
    state, light = GaussianState.from_graph(edges, **options), exact.of_graph(edges, **options)
    check_patterns(state, light, DETECTORS["clipped"])


def test_a_very_weak_edge_keeps_its_digits_in_a_combined_state():
    """The counts of independent states add up, and so do their means and covariances."""
    weak = 1e-13
    edges = np.array([[0, weak, 0, 0], [weak, 0, 1, 0.3], [0, 1, 0, 0.5], [0, 0.3, 0.5, 0.2]])
    graph = GaussianState.from_graph(edges, scale=0.5)
    other = GaussianState.from_interferometer(np.eye(4)[:, 1:], 0.4)
    pairs = np.linalg.solve(np.eye(4) - edges @ edges / 4, edges / 2)
    means = (edges / 2 @ pairs).diagonal() + other.mean_counts()
    both = GaussianState.combined([graph, other])
    assert both.mean_counts() == pytest.approx(means, rel=1e-6, abs=0)
    expected = graph.count_covariance() + other.count_covariance()
    assert both.count_covariance() == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(("eta", "cutoff"), [(0.6, 45), slow(0.6, 90), (1 - 1e-12, 8)])
def test_the_smallest_entries_of_a_table(eta, cutoff):
    state, _ = haar(2, 1.0, transmission=eta, displacement=4 * (cutoff > 8))
    table, top = gpugbs.probability_table(state, cutoff), cutoff - 1
    patterns = np.array([[top, top], [top, 0], [0, top], [top, top - 1], [1, 0], [3, top // 2]])
    assert table[tuple(patterns.T)] == pytest.approx(probability(state, patterns), rel=1e-6, abs=0)


def test_rare_numbers_of_clicks_have_six_digits_or_an_error():
    state, light = haar(4, 1e-3, transmission=0.5)
    patterns = patterns_for(state, DETECTORS["clicks"])
    expected = np.bincount(
        patterns.sum(axis=1), exact.chances(light, patterns, pixels=1).astype(float)
    )
    numbers, errors = gpugbs.click_number_distribution(state)
    assert numbers == pytest.approx(expected, rel=1e-6, abs=0) and not errors.any()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpugbs._probabilities.click_numbers._MOST_WORK", 0)
        numbers, errors = gpugbs.click_number_distribution(state)
    assert errors[-1] > 0 and (np.abs(numbers - expected) <= errors + 1e-6 * expected).all()
