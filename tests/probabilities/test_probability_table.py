"""`probability_table`, against The Walrus and against many digits."""

import itertools

import mpmath
import numpy as np
import pytest
from helpers import STATES, example, ideal, walrus_probabilities
from scipy import stats

import gpugbs
from gpugbs import CapacityError, GaussianState, probability, probability_table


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
        probability_table(optics(gpugbs.haar_unitary(4, seed=1), 2.5, transmission=0.5), 70)
    with pytest.raises(ValueError, match="without squeezing"):
        probability_table(ideal(2), 3)
    with pytest.raises(ValueError, match="cutoff must be"):
        probability_table(ideal(2, 0.3), 0)
