"""Every kind of source behind every kind of detector, against the oracle."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import FIVE_SIGMA, assert_follows, example, p_value, slow
from oracle import DETECTORS, DEVICES, THREE_DETECTORS, Device
from scipy import signal, stats
from thewalrus import quantum, symplectic

import gpugbs
from gpugbs import CapacityError, Detector, GaussianState, probability, sample, validate
from gpugbs._gaussian_state import state_of
from gpugbs._measurement.cumulants.moments import ReadingMoments
from gpugbs._measurement.detectors import Readout

SPLITTER = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def as_law(table):
    return dict(np.ndenumerate(table / table.sum()))


@pytest.mark.parametrize("kind", DETECTORS)
@pytest.mark.parametrize("name", DEVICES)
def test_samples_probabilities_and_moments(name, kind):
    device, detector = DEVICES[name], DETECTORS[kind]
    table = device.law(detector)
    assert_follows(sample(device.state, 20_000, detector=detector, seed=1), as_law(table))
    patterns = np.array(list(np.ndindex(table[:5, :4].shape)))
    found = probability(device.state, patterns, detector=detector)
    assert found == pytest.approx(table[:5, :4].ravel(), rel=1e-6, abs=1e-8)
    total = sum(chance for pattern, chance in np.ndenumerate(table) if sum(pattern) == 2)
    given = probability(device.state, [1, 1], detector=detector, given_total=True)
    assert given == pytest.approx(table[1, 1] / total, rel=1e-6)
    readings = np.indices(table.shape).reshape(2, -1)
    means, covariance = ReadingMoments(state_of(device.state), Readout(detector)).pairs()
    assert means == pytest.approx(readings @ table.ravel(), abs=1e-5)
    expected = (readings * table.ravel()) @ readings.T - np.outer(means, means)
    assert covariance == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["partly alike", "spectral"])
def test_the_states_own_figures_concern_its_detectors(name):
    state, counts, clicks = (
        DEVICES[name].state,
        DEVICES[name].counts,
        DEVICES[name].law(DETECTORS["threshold"]),
    )
    readings, lit = (
        np.indices(counts.shape).reshape(2, -1),
        np.array([clicks[1].sum(), clicks[:, 1].sum()]),
    )
    assert state.modes == 2 and "internal" in repr(state)
    assert state.mean_counts() == pytest.approx(readings @ counts.ravel(), abs=1e-5)
    assert state.count_covariance() == pytest.approx(
        np.cov(readings, aweights=counts.ravel().clip(0), ddof=0), abs=1e-4
    )
    assert state.click_probabilities() == pytest.approx(lit)
    assert state.click_covariance()[0, 1] == pytest.approx(clicks[1, 1] - lit.prod())
    numbers, errors = gpugbs.click_number_distribution(state)
    assert numbers == pytest.approx([clicks[0, 0], clicks[0, 1] + clicks[1, 0], clicks[1, 1]])
    assert not errors.any()
    assert probability(state.reduced([1]), np.arange(6)[:, None]) == pytest.approx(
        counts.sum(axis=0)[:6]
    )
    assert probability(state.reduced([1, 0]), [2, 1]) == pytest.approx(counts[1, 2])
    assert_follows(sample(state.reduced([1]), 20_000, seed=1), as_law(counts.sum(axis=0)))
    with pytest.raises(ValueError, match="internal modes"):
        state.quadratures()


@pytest.mark.parametrize("kind", DETECTORS)
def test_third_cumulants(kind):
    table = THREE_DETECTORS.law(DETECTORS[kind])
    readings = np.indices(table.shape).reshape(3, -1)
    centred = readings - (readings @ table.ravel())[:, None]
    found = ReadingMoments(state_of(THREE_DETECTORS.state), Readout(DETECTORS[kind])).triples()
    assert found == pytest.approx([centred.prod(axis=0) @ table.ravel()], rel=2e-3)


def test_an_indistinguishability_that_is_slightly_off_is_rejected():
    device = DEVICES["partly alike twins"]
    near = Device(
        device.matrix, device.squeezings, device.keywords | {"indistinguishability": 0.63}
    )
    law = as_law(device.counts)
    assert p_value(sample(near.state, 10**6, seed=1), law) < FIVE_SIGMA
    assert_follows(sample(device.state, 10**6, seed=1), law)


@pytest.mark.parametrize("name", ["partly alike", "spectral"])
@pytest.mark.parametrize("method", ["rotation", "clicks", "cavity", "mps"])
def test_both_back_ends(name, method, device):
    detector = DETECTORS["dark threshold" if method == "clicks" else "everything"]
    options = {"cavity": {"focus": 14}, "mps": {"bond": 200}}.get(method, {})
    options |= {"method": method, "detector": detector, "device": device, "seed": 1}
    if (name, method) == ("partly alike", "clicks"):
        with pytest.raises(ValueError, match="distinguishable sources"):
            sample(DEVICES[name].state, 1, **options)
        return
    assert_follows(
        sample(DEVICES[name].state, 2000, **options), as_law(DEVICES[name].law(detector))
    )


@pytest.mark.parametrize(
    "conditions", [{}, {"clicks": 2}, {"min_clicks": 1, "max_clicks": 1}], ids=str
)
def test_the_chain_of_clicks_behind_shared_detectors(conditions, monkeypatch):
    monkeypatch.setattr("gpugbs._probabilities.vacuum.MAX_LISTED_MODES", 1)
    device, detector = DEVICES["spectral"], DETECTORS["dark threshold"]
    patterns = sample(
        device.state, 20_000, method="clicks", detector=detector, seed=1, **conditions
    )
    totals, wanted = np.indices((2, 2)).sum(axis=0), max(conditions.values(), default=None)
    if wanted == 2:
        assert patterns.all()
    else:
        assert_follows(patterns, as_law(device.law(detector) * ((totals == 1) if wanted else 1)))


PHOTON_CONDITIONS = {
    "photons": (3, lambda counts: counts.sum(axis=0) == 3),
    "max_photons": (3, lambda counts: counts.sum(axis=0) <= 3),
    "collision_free": (True, lambda counts: counts.max(axis=0) <= 1),
}
CLICK_CONDITIONS = {
    "clicks": (2, np.equal),
    "max_clicks": (2, np.less_equal),
    "min_clicks": (1, np.greater_equal),
}
METHODS = [
    {},
    {},
    {"method": "rotation"},
    {"method": "pairs"},
    {"method": "clicks"},
    {"method": "cavity", "focus": 14},
    {"method": "mps", "bond": 200},
]


@pytest.mark.parametrize("seed", [*range(40), *map(slow, range(40, 300))])
def test_a_random_combination_is_right_or_refused_with_its_reason(seed):
    random = np.random.default_rng(seed)

    def any_of(choices):
        return choices[random.integers(len(choices))]

    device, detector = any_of([*DEVICES.values(), THREE_DETECTORS]), any_of([*DETECTORS.values()])
    if random.random() < 0.3:
        detector = Detector(
            detector.pixels, detector.max_count, random.random(device.state.modes) / 3
        )
    conditions, table = {}, device.law(detector)
    if name := any_of([None, None, *PHOTON_CONDITIONS]):
        conditions[name], table = (
            PHOTON_CONDITIONS[name][0],
            device.law(detector, PHOTON_CONDITIONS[name][1]),
        )
    if name := any_of([None, None, None, *CLICK_CONDITIONS]):
        conditions[name], meets = CLICK_CONDITIONS[name]
        table = table * meets(np.indices(table.shape).sum(axis=0), conditions[name])
    method = any_of(METHODS)
    reasons = {
        "impossible|too rare": table.sum() < 1e-9,
        "or a detector with pixels": name and not detector.pixels and detector.max_count != 1,
        "needs an ideal state": method.get("method") == "pairs",
        "does not count photons": method.get("method") == "clicks",
    }
    try:
        patterns = sample(device.state, 6000, detector=detector, seed=seed, **conditions, **method)
    except (ValueError, CapacityError) as error:
        assert any(re.search(words, str(error)) for words, holds in reasons.items() if holds), error
        return
    if np.sum(table > 1e-3 * table.sum()) > 1:
        assert_follows(patterns, as_law(table))
    else:
        assert (table[tuple(patterns.T)] > 1e-9).all()
    assert validate(device.state, patterns, detector=detector, **conditions).passed


def test_shots_do_not_depend_on_their_batch():
    options = {"detector": DETECTORS["everything"], "min_clicks": 2, "seed": 1}
    state = DEVICES["partly alike"].state
    later = np.vstack(list(gpugbs.sample_batches(state, 300, start=117, threads=1, **options)))
    assert np.array_equal(later, sample(state, 500, **options)[117:300])


@pytest.mark.parametrize("kind", DETECTORS)
@pytest.mark.slow
def test_validate_tells_the_detector_and_the_sources(kind):
    optics, detector = gpugbs.haar_unitary(6, seed=1)[:, :4], DETECTORS[kind]
    state, other = (
        GaussianState.from_interferometer(optics, 0.6, transmission=0.8, indistinguishability=each)
        for each in (0.8, 0)
    )
    patterns = sample(state, 20_000, detector=detector, seed=1)
    report = validate(state, patterns, detector=detector)
    assert report.passed and len(report.deviations) == 5, report
    assert not validate(other, patterns, detector=detector).passed
    noisier = Detector(detector.pixels, detector.max_count, detector.dark_counts + 0.03)
    assert not validate(state, patterns, detector=noisier).passed


def test_known_probabilities():
    twins = GaussianState.from_interferometer(np.eye(4), [0.6, 0.7], two_mode=True)
    assert probability(twins, [1, 1, 0, 0]) == pytest.approx(0.130271, abs=1e-6)
    laser = GaussianState.from_interferometer([[1]], 0, displacement=2**0.5)
    assert probability(laser, [3], detector=Detector(pixels=8)) == pytest.approx(0.173648, abs=1e-6)
    apart = GaussianState.from_interferometer(SPLITTER, 0.5, indistinguishability=0)
    assert probability(apart, [1, 1]) == pytest.approx(0.0839738, abs=1e-7)


@pytest.mark.parametrize("alike", [0, 0.3, 0.9, 1])
def test_indistinguishability_is_the_visibility_of_the_hong_ou_mandel_dip(alike):
    optics = np.eye(4)
    optics[1:3, 1:3] = SPLITTER
    state = GaussianState.from_interferometer(
        optics, 1e-3, two_mode=True, indistinguishability=alike
    )
    chances = probability(state, [[1, 1, 1, 1], [1, 2, 0, 1], [1, 0, 2, 1]])
    assert chances[0] / chances.sum() == pytest.approx((1 - alike) / 2, abs=1e-5)


BRIGHT_AND_DIM = np.array([[0.9, 0.3], [0.003, -0.001j]])


@pytest.mark.parametrize("keywords", [{}, {"indistinguishability": 0.8}], ids=str)
@pytest.mark.parametrize(
    ("matrix", "readings", "pixels", "dark"),
    [
        (SPLITTER, [8, 0], 100, 0),
        (0.8 * SPLITTER, [8, 3], 100, 0.01),
        (0.8 * SPLITTER, [3, 2], 100, 0),
        (BRIGHT_AND_DIM, [3, 3], 100, 0),
        (BRIGHT_AND_DIM, [4, 4], 8, 1e-6),
        (BRIGHT_AND_DIM, [1, 1], 1, 1e-9),
        (BRIGHT_AND_DIM, [4, 4], None, 0),
        (BRIGHT_AND_DIM, [4, 4], None, 1e-5),
    ],
)
def test_no_digits_are_lost(matrix, readings, pixels, dark, keywords):
    device = Device(matrix, [[1.5, 1.2]], keywords)
    expected = device.precise(readings, SimpleNamespace(pixels=pixels or 10**10, dark_counts=dark))
    found = probability(device.state, readings, detector=Detector(pixels, dark_counts=dark))
    assert found == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("pixels", [None, 50])
def test_a_clipped_reading_of_a_dim_detector_keeps_its_digits(pixels):
    laser = GaussianState.from_interferometer([[1]], 0, displacement=1e-3)
    expected = stats.binom.sf(4, 50, -np.expm1(-1e-6 / 50)) if pixels else stats.poisson.sf(4, 1e-6)
    assert probability(laser, [5], detector=Detector(pixels, 5)) == pytest.approx(
        expected, rel=1e-7, abs=0
    )


def test_independent_detectors_are_multiplied():
    lasers = GaussianState.from_interferometer(np.eye(200), 0, displacement=0.9)
    found = probability(lasers, np.ones(200), detector=Detector(dark_counts=0.19))
    assert found == pytest.approx(np.exp(-200), rel=1e-9, abs=0)


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_a_probability_that_would_take_too_long_is_refused(detector):
    state = GaussianState.from_interferometer(
        gpugbs.haar_unitary(40, seed=1), 0.5, indistinguishability=0.9
    )
    with pytest.raises(CapacityError, match="takes too long"):
        probability(state, np.arange(40) < 30, detector=detector)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Detector(pixels=0), "pixels must be an integer of at least 1"),
        (lambda: Detector(max_count=1.5), "max_count must be an integer"),
        (lambda: Detector(dark_counts=-1), "dark_counts must be"),
        (
            lambda: sample(DEVICES["squeezed"].state, 1, detector=Detector(dark_counts=[1, 2, 3])),
            "each of the 2 detectors",
        ),
        (lambda: sample(DEVICES["squeezed"].state, 1, detector=8), "or a Detector"),
        (
            lambda: sample(DEVICES["squeezed"].state, 1, detector=Detector(4), min_clicks=9),
            "impossible",
        ),
        (
            lambda: sample(
                DEVICES["squeezed"].state, 1, detector="threshold", min_clicks=2, max_clicks=1
            ),
            "exceeds max_clicks=1",
        ),
        (lambda: probability(DEVICES["squeezed"].state, [5, 0], detector=Detector(4)), "at most 4"),
        (lambda: GaussianState.from_interferometer(SPLITTER, 1, light="laser"), "light must be"),
        (
            lambda: GaussianState.from_interferometer(SPLITTER, 1, thermalisation=2),
            "between 0 and 1",
        ),
        (
            lambda: GaussianState.from_interferometer(
                SPLITTER, 1, light="thermal", thermalisation=0.1
            ),
            "is for squeezed",
        ),
        (
            lambda: GaussianState.from_interferometer(SPLITTER, indistinguishability=0.5),
            "squeezing must be given",
        ),
        (lambda: GaussianState.combined([]), "one or more"),
        (
            lambda: GaussianState.combined([DEVICES["squeezed"].state, THREE_DETECTORS.state]),
            "equally many",
        ),
        (
            lambda: GaussianState.combined([GaussianState.from_interferometer(SPLITTER)] * 2),
            "without squeezing",
        ),
        (lambda: GaussianState.from_graph(1 - np.eye(3), scale=0.5), "scale must be below 0.5"),
        (lambda: GaussianState.from_graph(1 - np.eye(3), 1, scale=0.1), "give one"),
        (lambda: GaussianState.from_graph(1 - np.eye(3), transmission=0.5), "must be given"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_states_of_any_form_can_be_combined():
    graph = GaussianState.from_graph([[0, 1], [1, 0]], 1)
    thermal = GaussianState.from_covariance(np.diag([2, 1.5, 2, 1.5]))
    state = GaussianState.combined([graph, thermal, DEVICES["partly alike"].state])
    patterns = np.array(list(np.ndindex(14, 14)))
    table = DEVICES["partly alike"].counts[:14, :14]
    for each in (graph, thermal):
        table = signal.convolve(table, probability(each, patterns).reshape(14, 14))[:14, :14]
    assert probability(state, [2, 1]) == pytest.approx(table[2, 1])
    assert_follows(sample(state, 20_000, seed=1), dict(np.ndenumerate(table)))


@pytest.mark.parametrize("kept", [1, 0.6, [0.9, 0.5, 0.7, 0]])
def test_a_graph_with_a_scale_and_loss(kept):
    graph = np.array([[0, 1, 1, 0], [1, 0, 1, 0.5], [1, 1, 0, -1], [0, 0.5, -1, 0]])
    exchange = np.roll(np.eye(8), 4, axis=0)
    cov = quantum.Covmat(
        np.linalg.inv(np.eye(8) - exchange @ np.kron(np.eye(2), 0.3 * graph)), hbar=1
    )
    mean, cov = symplectic.passive_transformation(
        np.zeros(8), cov, np.diag(np.sqrt(kept) * np.ones(4)), hbar=1
    )
    found = GaussianState.from_graph(graph, scale=0.3, transmission=kept).quadratures(hbar=1)
    assert np.vstack(found) == pytest.approx(np.vstack([mean, cov]), abs=1e-12)
    assert GaussianState.from_graph(
        graph, 2, transmission=0.6
    ).mean_counts().sum() == pytest.approx(1.2)


def test_quadratures_are_the_walruses():
    state, mean, cov = example("lossy-displaced")
    assert np.vstack(state.quadratures()) == pytest.approx(np.vstack([mean, cov]))
