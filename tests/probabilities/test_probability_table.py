"""`probability_table`, against The Walrus and against many digits."""

import itertools

import mpmath
import numpy as np
import pytest
from helpers import STATES, example, ideal, slow, walrus_probabilities
from scipy import stats

import gpugbs
from gpugbs import CapacityError, Detector, GaussianState, probability, probability_table


def optics(matrix, squeezing, **options):
    return GaussianState.from_interferometer(matrix, squeezing, **options)


@pytest.mark.parametrize("name", STATES)
def test_it_agrees_with_the_walrus(name):
    table, expected = probability_table(example(name)[0], 7), walrus_probabilities(name)
    assert table.ravel() == pytest.approx(list(expected.values()), rel=1e-8, abs=1e-17)
    assert probability_table(example(name)[0], 1).item() == pytest.approx(table.flat[0])


@pytest.mark.parametrize(
    "state",
    [
        optics(gpugbs.haar_unitary(3, seed=1), 0.5, indistinguishability=0.8, transmission=0.9),
        optics(np.diag([1, 0, 0.5]), 0.5, displacement=[0, 0, 1]),
        optics(np.eye(3)[[0, 2, 1]][:, :2], 0.5, two_mode=True, transmission=[0.5, 1, 0.9]),
        optics(np.eye(3), 0.0),
    ],
    ids=["routed", "lone modes", "groups", "vacuum"],
)
def test_it_agrees_with_probability(state):
    patterns = list(itertools.product(range(4), repeat=3))
    expected = probability(state, patterns)
    assert probability_table(state, 4).ravel() == pytest.approx(expected, rel=1e-8, abs=1e-17)


@pytest.mark.parametrize("transmission", [1.0, 0.6])
@pytest.mark.parametrize(
    ("alpha", "cutoff"), [(4, 80), (4j, 130), pytest.param(10, 200, marks=pytest.mark.slow)]
)
def test_bright_states(alpha, cutoff, transmission):
    state = optics(
        gpugbs.haar_unitary(2, seed=1), 1.0, displacement=alpha, transmission=transmission
    )
    table = probability_table(state, cutoff)
    totals = np.bincount(np.add.outer(range(cutoff), range(cutoff)).ravel(), table.ravel())[:cutoff]
    assert totals == pytest.approx(gpugbs.photon_number_distribution(state, cutoff - 1), abs=1e-10)
    peak = np.unravel_index(table.argmax(), table.shape)
    assert table.sum() < 1 + 1e-9 and table[peak] == pytest.approx(
        probability(state, peak), rel=1e-6
    )


def test_one_mode_against_many_digits():
    r, alpha = 1, 10
    with mpmath.workdps(200):
        b, amplitudes = -mpmath.tanh(r), [0, mpmath.mpf(1)]
        for n in range(199):
            amplitudes.append(
                (alpha * (1 - b) * amplitudes[-1] + mpmath.sqrt(n) * b * amplitudes[-2])
                / mpmath.sqrt(n + 1)
            )
        vacuum = mpmath.exp(-(alpha**2) * (1 - b)) / mpmath.cosh(r)
        expected = [float(vacuum * each**2) for each in amplitudes[1:]]
    assert probability_table(optics([[1]], r, displacement=alpha), 200) == pytest.approx(
        expected, abs=1e-11
    )


@pytest.mark.parametrize("light", ["squeezed", "thermal"])
def test_a_vacuum_that_underflows(light):
    table = probability_table(optics([[1]], 1e-5, displacement=40, light=light), 2000)
    assert table == pytest.approx(stats.poisson.pmf(np.arange(2000), 1600), abs=1e-6)


def test_refusals():
    for modes, cutoff in [(12, 10), (40, 5), (100, 1)]:
        with pytest.raises(CapacityError, match=f"a table of {cutoff}\\^{modes} patterns"):
            probability_table(ideal(modes, 0.3), cutoff)
    with pytest.raises(CapacityError, match="would take hours"):
        one = optics(gpugbs.haar_unitary(4, seed=1), 2.5, transmission=0.5)
        probability_table(GaussianState.combined([one] * 10), 50)
    with pytest.raises(ValueError, match="without squeezing"):
        probability_table(ideal(2), 3)
    with pytest.raises(ValueError, match="cutoff must be"):
        probability_table(ideal(2, 0.3), 0)


DEVICES = {
    "pure": optics(gpugbs.haar_unitary(3, seed=1), 0.5, displacement=0.3),
    "lossy": optics(gpugbs.haar_unitary(3, seed=1), 0.5, transmission=0.7),
    "dim": optics(gpugbs.haar_unitary(3, seed=1), 1e-4, transmission=0.7),
    "routed": optics(gpugbs.haar_unitary(3, seed=1), 0.5, indistinguishability=0.8),
    "groups": optics(np.eye(3)[[0, 2, 1]][:, :2], 0.5, two_mode=True, displacement=[0, 0.5, 0]),
}
DETECTORS = {
    "counts": {},
    "dark counts": {"dark_counts": [0.1, 0.2, 0.3]},
    "clicks": {"pixels": 1},
    "pixels": {"pixels": 3, "dark_counts": 0.01},
    "clipped": {"max_count": 2},
    "clipped pixels": {"pixels": 6, "max_count": 2},
}


@pytest.mark.parametrize("kind", DETECTORS)
@pytest.mark.parametrize("name", ["lossy", *map(slow, ["pure", "dim", "routed", "groups"])])
def test_heralds_and_detectors_agree_with_probability(name, kind):
    state, detector = DEVICES[name], Detector(**DETECTORS[kind])
    most = detector.max_count or detector.pixels or 9
    shape = tuple(min(each, most + 1) for each in (4, 3, 5))
    patterns = np.moveaxis(np.indices(shape), 0, -1)
    expected = probability(state, patterns, detector=detector)
    table = probability_table(state, [4, 3, 5], detector=detector)
    assert table.shape == shape and table == pytest.approx(expected, rel=1e-6, abs=0)
    own = Detector(**vars(detector) | {"dark_counts": np.resize(detector.dark_counts, 3)[0]})
    for reading in 0, 1, shape[0] - 1:
        given = probability_table(state, [3, 5], herald={0: reading}, detector=detector)
        chance = probability(state.reduced([0]), [reading], detector=own)
        assert given == pytest.approx(expected[reading] / chance, rel=1e-6, abs=0)


def test_a_long_table_of_pixels_is_summed_from_the_counts():
    """Each of 40 pixels sees thermal light from one mode, so their hits have a closed form."""
    state = optics([[1]], np.arcsinh(1.0), light="thermal")
    hits = np.arange(41)
    expected = np.cumprod(np.append(1, (40 - hits[:-1]) / (80 - hits[:-1]))) * 40 / (80 - hits)
    table = probability_table(state, 100, detector=Detector(pixels=40))
    assert table == pytest.approx(expected, rel=1e-7, abs=0)


def test_many_partly_distinguishable_sources():
    state = optics(gpugbs.haar_unitary(12, seed=1), 0.5, indistinguishability=0.8).reduced([0, 1])
    expected = probability(state, [[2, n] for n in range(5)]) / probability(state.reduced([0]), [2])
    assert probability_table(state, 5, herald={0: 2}) == pytest.approx(expected, rel=1e-8)


def test_a_herald_in_many_modes_needs_no_table_of_its_lower_patterns():
    state, herald = (
        optics(gpugbs.haar_unitary(17, seed=1), 0.5, transmission=0.9),
        dict.fromkeys(range(16), 1),
    )
    table = probability_table(state, 1, herald=herald)
    chance = probability(state.reduced(range(16)), [1] * 16)
    assert table == pytest.approx([probability(state, [1] * 16 + [0]) / chance])
